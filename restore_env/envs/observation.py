"""The observation: the island's features, then each line's, load's, unit's and battery's, then the mask."""

import numpy as np

from restore_env._aids.hints import count_hops, dead_bus
from restore_env._arrays.grid import Grid
from restore_env._arrays.layout import (
    BATTERY,
    FIRST_SETPOINT,
    LINE,
    LOAD,
    NONE,
    ONLINE,
    RAMPING,
    SERVED_MW,
    STEP,
    UNIT,
    WEIGHT_OFF,
)
from restore_env._arrays.vectors import age, cranking_steps, is_on, phase, stage_mw
from restore_env._compiling.jit import Array, jit_inner
from restore_env._compiling.lanes import least, most
from restore_env._physics.frequency import disturbance
from restore_env._rules.switching import reachable
from restore_env.envs.layout import FIRST_LEVEL_STAGE, SEQUENTIAL, Episode

BOUND = 10.0


@jit_inner
def put_all(out: Array, at: int, values: tuple[float, ...]) -> int:
    for value in values:
        out[np.uint64(at)] = least(BOUND, most(-BOUND, value))
        at += 1
    return at


@jit_inner
def as_flag(value: bool) -> float:
    return 1.0 if value else 0.0


@jit_inner
def observe(grid: Grid, episode: Episode) -> None:
    state, move, out, scale = episode.state, episode.move, episode.observation, episode.options[0]
    spec, step, line = grid.spec[0], state[STEP], int(episode.move[LINE])
    inertia = valves = capacity = room_mw = 0.0
    for unit in grid.units:
        coming = phase(state, unit, step + 1)
        inertia += unit.inertia_mws * (coming >= RAMPING)
        valves, capacity = valves + unit.open_rate * (coming == ONLINE), capacity + unit.max_mw * (coming == ONLINE)
    for index, battery in enumerate(grid.batteries):
        if is_on(state, battery) or move[BATTERY] == index:
            room_mw += battery.discharge_mw - state[battery.setpoint_slot]
    # The leading term of the paper's g0: a hint at the secure step that costs no simulation.
    limit_mw = np.sqrt(-4 * valves * inertia * spec.nadir_limit_hz / spec.frequency_hz)
    pending_mw = disturbance(grid, state, state, grid.loads[int(move[LOAD])].mw if move[LOAD] != NONE else 0.0)
    if move[UNIT] != NONE:
        pending_mw += stage_mw(state, grid.units[int(move[UNIT])])
    stage = episode.progress[0].stage
    at = put_all(
        out, 0, (step / spec.max_steps, state[SERVED_MW] / scale.served_mw, state[WEIGHT_OFF] / scale.reward_scale)
    )
    at = put_all(out, at, (inertia / scale.inertia_mws, capacity / scale.capacity_mw))
    at = put_all(out, at, (limit_mw / scale.block_mw, room_mw / scale.block_mw, pending_mw / scale.block_mw))
    at = put_all(
        out, at, (as_flag(stage == 1), as_flag(stage == 2), as_flag(stage == 3), as_flag(stage >= FIRST_LEVEL_STAGE))
    )
    at = put_all(out, at, ((spec.max_steps - step <= scale.startup_steps) * 1.0,))

    hops, heaviest, total, stored = (
        episode.observation_hops,
        episode.observation_heaviest,
        episode.observation_total,
        episode.observation_stored,
    )
    count_hops(grid, state, hops)
    for bus in range(len(hops)):
        heaviest[bus] = total[bus] = stored[bus] = 0.0
    for load in grid.loads:
        at_bus, weight = np.uint64(load.bus), load.weight / scale.load_weight
        heaviest[at_bus], total[at_bus] = max(heaviest[at_bus], weight), total[at_bus] + weight / 4
    for battery in grid.batteries:
        stored[battery.bus] = 1.0
    for index, branch in enumerate(grid.lines):
        closable = reachable(grid, state, LINE, index, NONE)
        bus = dead_bus(state, branch) if closable else NONE
        at = put_all(out, at, (as_flag(branch.goal > is_on(state, branch)), as_flag(closable), as_flag(line == index)))
        at = put_all(out, at, (branch.weight / scale.line_weight, as_flag(bus != NONE)))
        nearness = 1 / (1 + hops[bus]) if hops[bus] < len(hops) else 0.0
        at = put_all(
            out, at, (nearness, heaviest[bus], total[bus], stored[bus]) if bus != NONE else (0.0, 0.0, 0.0, 0.0)
        )

    for index, load in enumerate(grid.loads):
        off, excess = as_flag(load.goal > is_on(state, load)), pending_mw + load.mw - limit_mw
        at = put_all(out, at, (off, as_flag(reachable(grid, state, LOAD, index, line)), as_flag(move[LOAD] == index)))
        at = put_all(out, at, (off * load.mw / scale.block_mw, off * load.weight / scale.load_weight))
        at = put_all(out, at, (off * excess / scale.block_mw,))

    for index, unit in enumerate(grid.units):
        steps_old = age(state, unit, step) if is_on(state, unit) else -1.0
        cranking_left = max(cranking_steps(state, unit) - steps_old, 0.0) / scale.startup_steps
        startup_left = max(cranking_steps(state, unit) + unit.ramping_steps - steps_old, 0.0) / scale.startup_steps
        at = put_all(
            out, at, (as_flag(unit.goal and not is_on(state, unit)), as_flag(reachable(grid, state, UNIT, index, NONE)))
        )
        at = put_all(out, at, (as_flag(move[UNIT] == index), as_flag(phase(state, unit, step) == ONLINE)))
        at = put_all(out, at, (cranking_left, startup_left, as_flag(0 <= steps_old == cranking_steps(state, unit) - 1)))
        at = put_all(out, at, (state[unit.output_slot] / unit.max_mw, unit.cranking_mw / scale.block_mw))
        at = put_all(out, at, (unit.inertia_mws / scale.inertia_mws, unit.open_rate / scale.open_rate))
        at = put_all(out, at, (unit.weight / scale.unit_weight, (stage_mw(state, unit) - limit_mw) / scale.block_mw))

    for index, battery in enumerate(grid.batteries):
        held, asked = state[battery.setpoint_slot], move[FIRST_SETPOINT + index]
        at = put_all(out, at, (as_flag(battery.goal and not is_on(state, battery)), as_flag(move[BATTERY] == index)))
        at = put_all(out, at, (held / battery.charge_mw, (held if np.isnan(asked) else asked) / battery.charge_mw))
        at = put_all(
            out, at, (state[battery.charge_slot] / battery.capacity_mwh, battery.weight / scale.battery_weight)
        )
        at = put_all(out, at, (as_flag(stage == FIRST_LEVEL_STAGE + index),))

    if scale.encoding == SEQUENTIAL:
        for index, allowed in enumerate(episode.mask):
            out[at + index] = allowed

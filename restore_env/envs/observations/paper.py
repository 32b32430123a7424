"""The columns for the paper's problem. They need no simulation, and are scaled by the figures of one case."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import (
    BATTERY,
    END,
    FINE,
    FIRST_SETPOINT,
    LINE,
    LOAD,
    NONE,
    ONLINE,
    RAMPING,
    RUNNING,
    STEP,
    UNIT,
)
from restore_env._engine.arrays.vectors import age, cranking_steps, is_live, is_on, phase, stage_mw
from restore_env._engine.frequency.response import disturbance
from restore_env._engine.queries.hints import count_hops, dead_bus
from restore_env._engine.rules.switching import bus_rule, line_rule, unit_rule
from restore_env._jit.jit import jit_inner, jit_on_demand
from restore_env.envs.layout import FIRST_LEVEL_STAGE, Episode, Padded, stage_count
from restore_env.envs.observations.columns import PaperBattery, PaperGrid, PaperLine, PaperLoad, PaperUnit, index_of
from restore_env.envs.observations.rows import Rows, as_flag, is_wanted, put_row, rows_of

_GRID, _LINES, _LOADS, _UNITS, _BATTERIES = map(index_of, (PaperGrid, PaperLine, PaperLoad, PaperUnit, PaperBattery))


@jit_inner
def _stage(grid: Grid, episode: Episode) -> int:
    """A step in which nothing can be chosen shows the last stage, and an episode that is over the first."""
    if episode.state[END] != RUNNING:
        return 0
    return stage_count(grid, episode) - 1 if episode.progress[0].no_choice else episode.progress[0].stage


@jit_inner
def _write_grid(grid: Grid, episode: Episode, rows: Rows) -> tuple[float, float]:
    """Returns the rough secure step, and the disturbance that has been chosen so far, in MW."""
    spec, state, move, scale = grid.spec[0], episode.state, episode.move, episode.options[0]
    inertia = valves = capacity = room_mw = 0.0
    for unit in grid.units:
        coming = phase(state, unit, state[STEP] + 1)
        inertia += unit.inertia_mws * (coming >= RAMPING)
        valves += unit.open_rate * (coming == ONLINE)
        capacity += unit.max_mw * (coming == ONLINE)
    for index, battery in enumerate(grid.batteries):
        if is_on(state, battery) or move[BATTERY] == index:
            room_mw += battery.discharge_mw - state[battery.setpoint_slot]
    limit_mw = np.sqrt(-4 * valves * inertia * spec.nadir_limit_hz / spec.frequency_hz)
    pending_mw = disturbance(grid, state, state, grid.loads[int(move[LOAD])].mw if move[LOAD] != NONE else 0.0)
    if move[UNIT] != NONE:
        pending_mw += stage_mw(state, grid.units[int(move[UNIT])])
    stage = _stage(grid, episode)
    values = PaperGrid(
        inertia=inertia / scale.inertia_mws,
        online_capacity=capacity / scale.capacity_mw,
        rough_secure_step=limit_mw / scale.block_mw,
        battery_room=room_mw / scale.block_mw,
        pending_disturbance=pending_mw / scale.block_mw,
        at_storage_stage=as_flag(stage == 1),
        at_generator_stage=as_flag(stage == 2),
        at_load_stage=as_flag(stage == 3),
        at_level_stage=as_flag(stage >= FIRST_LEVEL_STAGE),
        end_is_near=as_flag(spec.max_steps - state[STEP] <= scale.startup_steps),
    )
    put_row(rows, 0, values)
    return limit_mw, pending_mw


def sum_up_buses(grid: Grid, episode: Episode) -> None:
    """Once an episode, per bus: the heaviest block, all blocks, and whether it has a battery."""
    episode.paper_by_bus[:] = 0.0
    _, heaviest, total, stored = episode.paper_by_bus
    weights = grid.loads["weight"] / episode.options["load_weight"].item()
    np.maximum.at(heaviest, grid.loads["bus"], weights)
    np.add.at(total, grid.loads["bus"], weights / 4)
    stored[grid.batteries["bus"]] = 1.0


@jit_inner
def _write_lines(grid: Grid, episode: Episode, rows: Rows) -> None:
    state, scale, by_bus = episode.state, episode.options[0], episode.paper_by_bus
    hops, heaviest, total, stored = by_bus[0], by_bus[1], by_bus[2], by_bus[3]
    any_dead = False
    for bus in range(len(hops)):
        any_dead |= not is_live(state, bus)
    if any_dead:
        count_hops(grid, state, hops)
    for index, line in enumerate(grid.lines):
        closable = line_rule(state, line) == FINE
        bus = dead_bus(state, line) if closable else NONE
        energises = bus != NONE
        values = PaperLine(
            still_off=as_flag(line.goal > is_on(state, line)),
            has_live_end=as_flag(closable),
            in_step=as_flag(episode.move[LINE] == index),
            case_weight=line.weight / scale.line_weight,
            energises=as_flag(energises),
            nearness_to_unit=1 / (1 + hops[bus]) if energises and hops[bus] < len(hops) else 0.0,
            heaviest_block_there=heaviest[bus] if energises else 0.0,
            blocks_there=total[bus] if energises else 0.0,
            battery_there=stored[bus] if energises else 0.0,
        )
        put_row(rows, index, values)


@jit_inner
def _write_loads(grid: Grid, episode: Episode, rows: Rows, limit_mw: float, pending_mw: float) -> None:
    state, line, chosen = episode.state, int(episode.move[LINE]), episode.move[LOAD]
    per_mw, per_weight = 1 / episode.options[0].block_mw, 1 / episode.options[0].load_weight
    for index, load in enumerate(grid.loads):
        off = as_flag(load.goal > is_on(state, load))
        values = PaperLoad(
            still_off=off,
            has_live_bus=as_flag(bus_rule(grid, state, load, line) == FINE),
            in_step=as_flag(chosen == index),
            case_size=off * load.mw * per_mw,
            case_weight=off * load.weight * per_weight,
            excess=off * (pending_mw + load.mw - limit_mw) * per_mw,
        )
        put_row(rows, index, values)


@jit_inner
def _write_units(grid: Grid, episode: Episode, rows: Rows, limit_mw: float) -> None:
    state, scale = episode.state, episode.options[0]
    for index, unit in enumerate(grid.units):
        steps_old = age(state, unit, state[STEP]) if is_on(state, unit) else -1.0
        cranking = cranking_steps(state, unit)
        values = PaperUnit(
            still_off=as_flag(unit.goal and not is_on(state, unit)),
            has_live_bus=as_flag(unit_rule(grid, state, unit) == FINE),
            in_step=as_flag(episode.move[UNIT] == index),
            is_online=as_flag(phase(state, unit, state[STEP]) == ONLINE),
            cranking_timer=max(cranking - steps_old, 0.0) / scale.startup_steps,
            startup_timer=max(cranking + unit.ramping_steps - steps_old, 0.0) / scale.startup_steps,
            ends_cranking=as_flag(0 <= steps_old == cranking - 1),
            output_share=state[unit.output_slot] / unit.max_mw,
            case_cranking_power=unit.cranking_mw / scale.block_mw,
            inertia_share=unit.inertia_mws / scale.inertia_mws,
            case_valve_rate=unit.open_rate / scale.open_rate,
            case_weight=unit.weight / scale.unit_weight,
            excess=(stage_mw(state, unit) - limit_mw) / scale.block_mw,
        )
        put_row(rows, index, values)


@jit_inner
def _write_batteries(grid: Grid, episode: Episode, rows: Rows) -> None:
    state, move = episode.state, episode.move
    for index, battery in enumerate(grid.batteries):
        held, asked = state[battery.setpoint_slot], move[FIRST_SETPOINT + index]
        values = PaperBattery(
            still_off=as_flag(battery.goal and not is_on(state, battery)),
            in_step=as_flag(move[BATTERY] == index),
            last_setpoint=held / battery.charge_mw,
            next_setpoint=(held if np.isnan(asked) else asked) / battery.charge_mw,
            state_of_charge=state[battery.charge_slot] / battery.capacity_mwh,
            case_weight=battery.weight / episode.options[0].battery_weight,
            at_own_stage=as_flag(_stage(grid, episode) == FIRST_LEVEL_STAGE + index),
        )
        put_row(rows, index, values)


@jit_on_demand("paper columns")
def write_paper(grid: Grid, episode: Episode, padded: Padded) -> None:
    limit_mw, pending_mw = _write_grid(grid, episode, rows_of(padded, _GRID))
    if is_wanted(padded, _LINES):
        _write_lines(grid, episode, rows_of(padded, _LINES))
    if is_wanted(padded, _LOADS):
        _write_loads(grid, episode, rows_of(padded, _LOADS), limit_mw, pending_mw)
    if is_wanted(padded, _UNITS):
        _write_units(grid, episode, rows_of(padded, _UNITS), limit_mw)
    if is_wanted(padded, _BATTERIES):
        _write_batteries(grid, episode, rows_of(padded, _BATTERIES))

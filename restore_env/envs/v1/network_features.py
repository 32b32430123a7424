"""The features of the whole grid, of its buses and of its lines."""

import numpy as np

from restore_env._aids.fallback.guide import Guide
from restore_env._aids.hints import dead_bus
from restore_env._arrays.grid import Grid
from restore_env._arrays.islands import stands
from restore_env._arrays.layout import LINE, NONE, REACTIVE, SERVED_MW, SETPOINT, STEP, WEIGHT_OFF
from restore_env._arrays.vectors import bus_slot, is_live
from restore_env._arrays.work import Work
from restore_env._compiling.jit import jit_inner
from restore_env._rules.controls import voltage_at
from restore_env.envs.layout import FIRST_LEVEL_STAGE, Episode
from restore_env.envs.observation import as_flag, put_all
from restore_env.envs.v1.layout import CAPACITY_BEHIND, FEATURES, LOADS, STARTABLE, UNITS, Member
from restore_env.envs.v1.overview import FAR
from restore_env.envs.v1.ratios import heaviest_off, island_near, ratio, reached_by, switching_status

_SHUNT = FEATURES["bus"].split().index("shunt")


@jit_inner
def write_grid(grid: Grid, episode: Episode, member: Member) -> None:
    spec, state, room, progress = grid.spec[0], episode.state, member.room[0], episode.progress[0]
    islands, stage = 0, progress.stage
    for island in range(len(grid.origins)):
        islands += stands(grid, state, island)
    values = (
        state[STEP] / spec.max_steps,
        (spec.max_steps - state[STEP]) / (2 * room.startup_steps),
        state[SERVED_MW] / room.load_mw,
        state[WEIGHT_OFF] / episode.options[0].reward_scale,
        heaviest_off(state, grid.lines)[1],
        heaviest_off(state, grid.units)[1],
        1 / max(islands, 1),
        1 / spec.operators,
        progress.seat / spec.operators,
        as_flag(stage == 0),
        as_flag(stage == 1),
        as_flag(stage == 2),
        as_flag(stage == 3),
        as_flag(stage >= FIRST_LEVEL_STAGE),
        spec.forecast_error,
        as_flag(spec.banded != 0),
        spec.reference_delay_s / 30,
        spec.load_damping / 2,
    )
    put_all(member.observation, 0, values)


@jit_inner
def write_buses(grid: Grid, work: Work, guide: Guide, episode: Episode, member: Member) -> None:
    spec, state, out = grid.spec[0], episode.state, member.observation
    first, width = member.room[0].bus_first, member.room[0].bus_width
    for bus in range(len(grid.bus_order)):
        island, live = island_near(guide, bus), is_live(state, bus)
        budget, area, voltage, setpoint, reactive = guide.budgets[island], member.areas[island], 0.0, 0.0, 0.0
        if live and spec.banded:
            band = spec.voltage_max_pu - spec.voltage_min_pu
            voltage = 2 * (abs(voltage_at(grid, state, bus)) - spec.voltage_min_pu) / band - 1
            setpoint = 20 * (state[bus_slot(grid, bus, SETPOINT)] - 1) * (state[bus_slot(grid, bus, SETPOINT)] > 0)
            reactive = ratio(state[bus_slot(grid, bus, REACTIVE)], area.capacity_mw)
        values = (
            as_flag(live),
            island / len(grid.origins),
            voltage,
            member.angle[bus] * live,
            setpoint,
            reactive,
            0.0,
            ratio(10 * budget.limit_mw, area.capacity_mw),
            ratio(work.islands[island].switched_mw, budget.allowed_mw),
            ratio(budget.allowed_mw, budget.limit_mw) - 1,
            ratio(budget.headroom_mw, budget.allowed_mw),
            ratio(budget.need_mw, budget.rate_mw),
            ratio(area.floor_mw, max(budget.served_mw, budget.rate_mw)),
            ratio(area.absorb_mvar, area.capacity_mw),
            ratio(area.give_mvar, area.capacity_mw),
            budget.waiting_blocks / (4.0 * spec.operators),
            ratio(area.cranking_mw, budget.headroom_mw),
            ratio(budget.rate_mw, budget.allowed_mw),
        )
        put_all(out, first + bus * width, values)
    for shunt in grid.shunts:
        at = first + shunt.bus * width + _SHUNT
        put_all(out, at, (out[at] + ratio(state[shunt.slot], max(shunt.max_mvar, -shunt.min_mvar)),))


@jit_inner
def _per_line(member: Member, bus: int, kind: int) -> float:
    return member.behind[bus, kind] / member.costs[bus, kind] if bus != NONE else 0.0


@jit_inner
def write_lines(grid: Grid, guide: Guide, episode: Episode, member: Member) -> None:
    spec, state, out = grid.spec[0], episode.state, member.observation
    units = capacity = startable = loads = 0.0
    nearest = FAR
    for index in range(len(grid.lines)):
        bus = reached_by(grid, episode, member, index)
        if bus != NONE:
            units, capacity = (
                max(units, _per_line(member, bus, UNITS)),
                max(capacity, _per_line(member, bus, CAPACITY_BEHIND)),
            )
            startable, loads = (
                max(startable, _per_line(member, bus, STARTABLE)),
                max(loads, _per_line(member, bus, LOADS)),
            )
            nearest = min(nearest, member.routes[bus].unit_hops)
    line_weight, load_weight = heaviest_off(state, grid.lines)[0], heaviest_off(state, grid.loads)[0]
    unit_weight = heaviest_off(state, grid.units)[0]
    for index, line in enumerate(grid.lines):
        off, closable, chosen = switching_status(grid, episode, LINE, index, line.goal)
        bus, one, other = dead_bus(state, line) if closable else NONE, line.from_bus, line.to_bus
        bus = NONE if bus != NONE and is_live(member.trial_state, bus) else bus
        area, both = (
            member.areas[island_near(guide, one if is_live(state, one) else other)],
            is_live(state, one) and is_live(state, other),
        )
        tie, voltage_gap, charging = both and island_near(guide, one) != island_near(guide, other), 0.0, 0.0
        if spec.banded:
            charging = ratio(grid.branches[index].charging_pu * spec.base_mva, area.absorb_mvar)
            voltage_gap = tie * abs(abs(voltage_at(grid, state, one)) - abs(voltage_at(grid, state, other)))
        angle_gap = np.degrees(abs(member.angle[one] - member.angle[other])) * (both and not tie)
        hops = member.routes[bus].unit_hops if bus != NONE else FAR
        battery_hops = member.routes[bus].battery_hops if bus != NONE else FAR
        values = (
            off,
            closable,
            chosen,
            off * ratio(line.weight, line_weight),
            as_flag(bus != NONE),
            as_flag(tie),
            member.flow_mw[index] / line.capacity_mw,
            min(line.capacity_mw / member.room[0].load_mw, 1.0),
            charging,
            area.capacity_mw / spec.base_mva / line.susceptance,
            angle_gap / min(spec.max_angle_deg, 30.0),
            voltage_gap / min(spec.sync_voltage_pu, 0.1),
            ratio(_per_line(member, bus, UNITS), unit_weight),
            ratio(_per_line(member, bus, UNITS), units),
            ratio(_per_line(member, bus, CAPACITY_BEHIND), capacity),
            ratio(_per_line(member, bus, STARTABLE), startable),
            ratio(_per_line(member, bus, LOADS), 4 * load_weight),
            ratio(_per_line(member, bus, LOADS), loads),
            (hops < FAR) / (1 + hops),
            (hops < FAR) * (1 + nearest) / (1 + hops),
            (battery_hops < FAR) / (1 + battery_hops),
            0.0 if bus == NONE else ratio(member.routes[bus].heaviest, load_weight),
        )
        put_all(out, member.room[0].line_first + index * member.room[0].line_width, values)

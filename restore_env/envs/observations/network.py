"""The columns of the whole grid, of its buses and of its lines."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.islands import stands
from restore_env._engine.arrays.layout import LINE, NONE, REACTIVE, SETPOINT, STEP
from restore_env._engine.arrays.vectors import bus_slot, is_live
from restore_env._engine.arrays.work import Work
from restore_env._engine.queries.hints import dead_bus
from restore_env._engine.rules.controls import voltage_at
from restore_env._greedy.guide import Guide
from restore_env._jit.jit import jit_inner
from restore_env.envs.layout import FIRST_LEVEL_STAGE, Episode, Padded
from restore_env.envs.observations.columns import BusColumns, GridColumns, LineColumns, index_of
from restore_env.envs.observations.layout import CAPACITY_BEHIND, LOADS, STARTABLE, UNITS, Overview
from restore_env.envs.observations.overview import FAR
from restore_env.envs.observations.ratios import heaviest_off, island_near, ratio, reached_by, switching_status
from restore_env.envs.observations.rows import Rows, as_flag, is_wanted, put_row, rows_of

_GRID, _BUSES, _LINES = map(index_of, (GridColumns, BusColumns, LineColumns))


@jit_inner
def _write_grid(grid: Grid, episode: Episode, rows: Rows) -> None:
    spec, state, progress = grid.spec[0], episode.state, episode.progress[0]
    islands, stage = 0, progress.stage
    for island in range(len(grid.origins)):
        islands += stands(grid, state, island)
    values = GridColumns(
        time_left=(spec.max_steps - state[STEP]) / (2 * episode.options[0].longest_startup),
        lines_off=heaviest_off(state, grid.lines)[1],
        units_off=heaviest_off(state, grid.units)[1],
        one_over_islands=1 / max(islands, 1),
        one_over_operators=1 / spec.operators,
        seat=progress.seat / spec.operators,
        choosing_line=as_flag(stage == 0),
        choosing_storage=as_flag(stage == 1),
        choosing_generator=as_flag(stage == 2),
        choosing_load=as_flag(stage == 3),
        choosing_level=as_flag(stage >= FIRST_LEVEL_STAGE),
        forecast_error=spec.forecast_error,
        has_band=as_flag(spec.banded != 0),
        reference_delay=spec.reference_delay_s / 30,
        load_damping=spec.load_damping / 2,
    )
    put_row(rows, 0, values)


@jit_inner
def _write_buses(grid: Grid, work: Work, guide: Guide, episode: Episode, overview: Overview, rows: Rows) -> None:
    spec, state = grid.spec[0], episode.state
    for bus in range(len(grid.bus_order)):
        island, live = island_near(guide, bus), is_live(state, bus)
        budget, area, voltage, setpoint, reactive = guide.budgets[island], overview.areas[island], 0.0, 0.0, 0.0
        if live and spec.banded:
            band = spec.voltage_max_pu - spec.voltage_min_pu
            voltage = 2 * (abs(voltage_at(grid, state, bus)) - spec.voltage_min_pu) / band - 1
            setpoint = 20 * (state[bus_slot(grid, bus, SETPOINT)] - 1) * (state[bus_slot(grid, bus, SETPOINT)] > 0)
            reactive = ratio(state[bus_slot(grid, bus, REACTIVE)], area.capacity_mw)
        values = BusColumns(
            live=as_flag(live),
            island=island / len(grid.origins),
            voltage=voltage,
            angle=overview.angle[bus] * live,
            setpoint=setpoint,
            reactive=reactive,
            shunt=overview.shunts[bus],
            secure_step=ratio(10 * budget.limit_mw, area.capacity_mw),
            step_so_far=ratio(work.islands[island].switched_mw, budget.allowed_mw),
            battery_step_up=ratio(budget.allowed_mw, budget.limit_mw) - 1,
            headroom=ratio(budget.headroom_mw, budget.allowed_mw),
            load_needed=ratio(budget.need_mw, budget.rate_mw),
            minimum_outputs=ratio(area.floor_mw, max(budget.served_mw, budget.rate_mw)),
            can_absorb=ratio(area.absorb_mvar, area.capacity_mw),
            can_give=ratio(area.give_mvar, area.capacity_mw),
            load_waiting=budget.waiting_blocks / (4.0 * spec.operators),
            cranking_waiting=ratio(area.cranking_mw, budget.headroom_mw),
            load_rate=ratio(budget.rate_mw, budget.allowed_mw),
        )
        put_row(rows, bus, values)


@jit_inner
def _per_line(overview: Overview, bus: int, kind: int) -> float:
    return overview.behind[bus, kind] / overview.costs[bus, kind] if bus != NONE else 0.0


@jit_inner
def _write_lines(grid: Grid, guide: Guide, episode: Episode, overview: Overview, rows: Rows) -> None:
    spec, state = grid.spec[0], episode.state
    units = capacity = startable = loads = 0.0
    nearest = FAR
    for index in range(len(grid.lines)):
        bus = reached_by(grid, episode, overview, index)
        if bus != NONE:
            units, capacity = (
                max(units, _per_line(overview, bus, UNITS)),
                max(capacity, _per_line(overview, bus, CAPACITY_BEHIND)),
            )
            startable, loads = (
                max(startable, _per_line(overview, bus, STARTABLE)),
                max(loads, _per_line(overview, bus, LOADS)),
            )
            nearest = min(nearest, overview.routes[bus].unit_hops)
    line_weight, load_weight = heaviest_off(state, grid.lines)[0], heaviest_off(state, grid.loads)[0]
    unit_weight = heaviest_off(state, grid.units)[0]
    for index, line in enumerate(grid.lines):
        off, closable, chosen = switching_status(grid, episode, LINE, index, line.goal)
        bus, one, other = dead_bus(state, line) if closable else NONE, line.from_bus, line.to_bus
        bus = NONE if bus != NONE and is_live(overview.trial_state, bus) else bus
        area, both = (
            overview.areas[island_near(guide, one if is_live(state, one) else other)],
            is_live(state, one) and is_live(state, other),
        )
        tie, voltage_gap, charging = both and island_near(guide, one) != island_near(guide, other), 0.0, 0.0
        if spec.banded:
            charging = ratio(grid.branches[index].charging_pu * spec.base_mva, area.absorb_mvar)
            voltage_gap = tie * abs(abs(voltage_at(grid, state, one)) - abs(voltage_at(grid, state, other)))
        angle_gap = np.degrees(abs(overview.angle[one] - overview.angle[other])) * (both and not tie)
        hops = overview.routes[bus].unit_hops if bus != NONE else FAR
        battery_hops = overview.routes[bus].battery_hops if bus != NONE else FAR
        heaviest_block = 0.0 if bus == NONE else ratio(overview.routes[bus].heaviest, load_weight)
        values = LineColumns(
            off=off,
            closable=closable,
            chosen=chosen,
            weight=off * ratio(line.weight, line_weight),
            reaches=as_flag(bus != NONE),
            tie=as_flag(tie),
            flow=overview.flow_mw[index] / line.capacity_mw,
            rating=min(line.capacity_mw / episode.options[0].served_mw, 1.0),
            charging=charging,
            reactance=area.capacity_mw / spec.base_mva / line.susceptance,
            angle_gap=angle_gap / min(spec.max_angle_deg, 30.0),
            voltage_gap=voltage_gap / min(spec.sync_voltage_pu, 0.1),
            units_behind=ratio(_per_line(overview, bus, UNITS), unit_weight),
            units_behind_rank=ratio(_per_line(overview, bus, UNITS), units),
            capacity_behind_rank=ratio(_per_line(overview, bus, CAPACITY_BEHIND), capacity),
            startable_behind_rank=ratio(_per_line(overview, bus, STARTABLE), startable),
            load_behind=ratio(_per_line(overview, bus, LOADS), 4 * load_weight),
            load_behind_rank=ratio(_per_line(overview, bus, LOADS), loads),
            unit_nearness=(hops < FAR) / (1 + hops),
            unit_nearness_rank=(hops < FAR) * (1 + nearest) / (1 + hops),
            battery_nearness=(battery_hops < FAR) / (1 + battery_hops),
            heaviest_block=heaviest_block,
        )
        put_row(rows, index, values)


@jit_inner
def write_network(grid: Grid, work: Work, guide: Guide, episode: Episode, overview: Overview, padded: Padded) -> None:
    if is_wanted(padded, _GRID):
        _write_grid(grid, episode, rows_of(padded, _GRID))
    if is_wanted(padded, _BUSES):
        _write_buses(grid, work, guide, episode, overview, rows_of(padded, _BUSES))
    if is_wanted(padded, _LINES):
        _write_lines(grid, guide, episode, overview, rows_of(padded, _LINES))

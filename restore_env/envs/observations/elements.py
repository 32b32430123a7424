"""The columns of loads, units and batteries."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import BATTERY, CRANKING, FIRST_SETPOINT, LOAD, NONE, ONLINE, RAMPING, STEP, UNIT
from restore_env._engine.arrays.vectors import (
    age,
    clip,
    cranking_steps,
    draw,
    is_live,
    is_on,
    order_at,
    phase,
    stage_mw,
)
from restore_env._engine.arrays.work import Work
from restore_env._governors.table import model_index
from restore_env._greedy.guide import Guide
from restore_env._jit.jit import Array, Row, jit_inner
from restore_env.envs.layout import FIRST_LEVEL_STAGE, Episode, Padded
from restore_env.envs.observations.columns import BatteryColumns, LoadColumns, UnitColumns, index_of
from restore_env.envs.observations.layout import Overview
from restore_env.envs.observations.ratios import heaviest_off, island_near, ratio, switching_status
from restore_env.envs.observations.rows import Rows, as_flag, is_wanted, put_row, rows_of

_LOADS, _UNITS, _BATTERIES = map(index_of, (LoadColumns, UnitColumns, BatteryColumns))
_HYDRO = model_index("HYGOV")


@jit_inner
def _write_loads(grid: Grid, work: Work, guide: Guide, episode: Episode, overview: Overview, rows: Rows) -> None:
    state, fitting, per_mw = episode.state, 0.0, 0.0
    heaviest = heaviest_off(state, grid.loads)[0]
    for load in grid.loads:
        island = island_near(guide, load.bus)
        if not is_on(overview.trial_state, load) and is_live(overview.trial_state, load.bus):
            per_mw = max(per_mw, ratio(load.weight, load.most_mw))
            if work.islands[island].switched_mw + load.most_mw <= guide.budgets[island].allowed_mw:
                fitting = max(fitting, load.weight)
    for index, load in enumerate(grid.loads):
        off, reachable, chosen = switching_status(grid, episode, LOAD, index, load.goal)
        budget, so_far = guide.budgets[island_near(guide, load.bus)], work.islands[island_near(guide, load.bus)]
        values = LoadColumns(
            off=off,
            reachable=reachable,
            chosen=chosen,
            weight=off * ratio(load.weight, heaviest),
            weight_rank=off * ratio(load.weight, fitting),
            weight_per_mw=off * ratio(ratio(load.weight, load.most_mw), per_mw),
            size=10 * load.mw / episode.options[0].served_mw,
            size_over_secure_step=off * ratio(load.most_mw, budget.limit_mw),
            step_with_it=off * ratio(so_far.switched_mw + load.most_mw, budget.allowed_mw),
            size_over_headroom=off * ratio(load.most_mw, budget.headroom_mw - so_far.picked_mw),
            cold_excess=draw(state, load) - 1 if is_on(state, load) else load.cold_excess,
            cold_rate=load.cold_rate * (load.cold_excess > 0),
            mvar=ratio(load.mvar, load.mw) * grid.spec[0].banded,
        )
        put_row(rows, index, values)


@jit_inner
def _due_within(state: Array, unit: Row, steps: int) -> float:
    """Of the minimum output of a unit that is started in this step."""
    ramped = steps - 1 - cranking_steps(state, unit)
    return unit.min_mw * clip((ramped + 1) / (unit.ramping_steps + 1), 0.0, 1.0)


@jit_inner
def _load_needed(grid: Grid, guide: Guide, episode: Episode, index: int) -> tuple[float, float]:
    """With a unit's start and those chosen so far: the minimum outputs, and the load a step that keeps up with them."""
    state, unit = episode.state, grid.units[index]
    island, floor_mw, coming_mw, needed_mw = island_near(guide, unit.bus), 0.0, 0.0, 0.0
    for ahead, mw in enumerate(guide.due_mw[island]):
        floor_mw, coming_mw = floor_mw + mw, _due_within(state, unit, ahead)
        own = coming_mw > 0
        for seat in range(grid.spec[0].operators):
            other = order_at(grid, episode.move, UNIT, seat)
            if other not in (NONE, index) and island_near(guide, grid.units[other].bus) == island:
                coming_mw += _due_within(state, grid.units[other], ahead)
        if own:
            needed_mw = max(needed_mw, (floor_mw + coming_mw - guide.budgets[island].served_mw) / max(ahead - 1, 1))
    return floor_mw + coming_mw, needed_mw


@jit_inner
def _write_units(grid: Grid, work: Work, guide: Guide, episode: Episode, overview: Overview, rows: Rows) -> None:
    spec, state = grid.spec[0], episode.state
    heaviest, step, longest = heaviest_off(state, grid.units)[0], state[STEP], episode.options[0].longest_startup
    for index, unit in enumerate(grid.units):
        off, reachable, chosen = switching_status(grid, episode, UNIT, index, unit.goal)
        island, now, cranking = island_near(guide, unit.bus), phase(state, unit, step), cranking_steps(state, unit)
        budget, steps_old = guide.budgets[island], age(state, unit, step) if is_on(state, unit) else -1.0
        floor_mw, needed_mw = _load_needed(grid, guide, episode, index) if off else (0.0, 0.0)
        until_cold = off / (1 + unit.hot_until_step - step) if step < unit.hot_until_step else 0.0
        values = UnitColumns(
            off=off,
            reachable=reachable,
            chosen=chosen,
            weight=off * ratio(unit.weight, heaviest),
            cranking=as_flag(now == CRANKING),
            ramping=as_flag(now == RAMPING),
            online=as_flag(now == ONLINE),
            cranking_left=max(cranking - steps_old, 0.0) / longest,
            startup_left=max(cranking + unit.ramping_steps - steps_old, 0.0) / longest,
            output=state[unit.output_slot] / unit.max_mw,
            minimum=unit.min_mw / unit.max_mw,
            size=ratio(unit.max_mw, overview.areas[island].capacity_mw),
            ramp=unit.ramp_mw / unit.max_mw,
            cranking_power=ratio(stage_mw(state, unit), budget.limit_mw),
            step_with_it=off * ratio(work.islands[island].switched_mw + stage_mw(state, unit), budget.allowed_mw),
            cranking_over_headroom=off * ratio(stage_mw(state, unit), budget.headroom_mw),
            minimum_over_load=ratio(floor_mw, budget.served_mw + budget.waiting_mw),
            minimum_over_rate=off
            * ratio(unit.min_mw / max(unit.ramping_steps, 1), budget.rate_mw + budget.headroom_mw),
            load_rate_needed=ratio(needed_mw, budget.rate_mw),
            inertia=unit.inertia_mws / unit.max_mw / 5,
            droop=unit.gain * spec.frequency_hz / unit.max_mw / 20,
            valve_rate=np.sqrt(10 * unit.open_rate / unit.max_mw),
            hydro=as_flag(grid.governors[index].model == _HYDRO),
            until_earliest=off * max(unit.earliest_step - step - 1, 0.0) / longest,
            until_cold=until_cold,
            cold_cranking=off * (unit.cold_cranking_steps - cranking) / longest,
        )
        put_row(rows, index, values)


@jit_inner
def _write_batteries(grid: Grid, guide: Guide, episode: Episode, rows: Rows) -> None:
    state, heaviest = episode.state, heaviest_off(episode.state, grid.batteries)[0]
    for index, battery in enumerate(grid.batteries):
        off, reachable, chosen = switching_status(grid, episode, BATTERY, index, battery.goal)
        held, asked = state[battery.setpoint_slot], episode.move[FIRST_SETPOINT + index]
        values = BatteryColumns(
            off=off,
            reachable=reachable,
            chosen=chosen,
            weight=off * ratio(battery.weight, heaviest),
            held=held / battery.charge_mw,
            asked=(held if np.isnan(asked) else asked) / battery.charge_mw,
            charge=state[battery.charge_slot] / battery.capacity_mwh,
            size=ratio(battery.discharge_mw, guide.budgets[island_near(guide, battery.bus)].limit_mw),
            hours=battery.capacity_mwh / battery.discharge_mw,
            being_set=as_flag(episode.progress[0].stage == FIRST_LEVEL_STAGE + index),
        )
        put_row(rows, index, values)


@jit_inner
def write_elements(grid: Grid, work: Work, guide: Guide, episode: Episode, overview: Overview, padded: Padded) -> None:
    if is_wanted(padded, _LOADS):
        _write_loads(grid, work, guide, episode, overview, rows_of(padded, _LOADS))
    if is_wanted(padded, _UNITS):
        _write_units(grid, work, guide, episode, overview, rows_of(padded, _UNITS))
    if is_wanted(padded, _BATTERIES):
        _write_batteries(grid, guide, episode, rows_of(padded, _BATTERIES))

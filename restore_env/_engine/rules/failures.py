"""Starts that fail, and those that a `STRICT` step must be able to do without, since their odds say that they may."""

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.history import source_slot
from restore_env._engine.arrays.layout import FAILED_START, FINE, LAST_FAILED, NO_EVENT, NONE, STARTS, STEP, UNIT
from restore_env._engine.arrays.vectors import age, cranking_steps, held_for, is_on, order_at
from restore_env._engine.arrays.work import Work
from restore_env._engine.rules.forecast_margin import is_due
from restore_env._engine.rules.outages import lose_source
from restore_env._jit.jit import Array, jit_inner, jit_on_demand

_FEW_STARTS = 4
"""Up to so many in one step, every mix of failures is tried. With more, each alone and all together."""


@jit_on_demand("events")
def fail_starts(grid: Grid, work: Work, after: Array, plants: bool) -> None:
    """Of the plants or the machines: count the step's starts, and take off those that fail as their cranking ends."""
    for index, unit in enumerate(grid.units):
        if (unit.plant != 0) != plants:
            continue
        work.events[index].kind, starts = NO_EVENT, source_slot(grid, index, STARTS)
        if unit.black_start or not is_on(after, unit):
            continue
        after[starts] += after[unit.slot] == after[STEP]
        assumed = work.step_events[0].assumed != 0 and work.failing[index]
        ends = age(after, unit, after[STEP]) == cranking_steps(after, unit) and held_for(after, unit) == FINE
        if ends and (assumed or after[starts] <= unit.failed_starts):
            lose_source(grid, after, index)
            work.events[index].kind, after[source_slot(grid, index, LAST_FAILED)] = FAILED_START, after[starts]


@jit_inner
def _is_in_doubt(grid: Grid, state: Array, move: Array, index: int) -> bool:
    unit, started = grid.units[index], False
    if unit.start_failure == 0 or is_on(state, unit):
        return unit.start_failure > 0 and is_due(state, unit)
    for seat in range(grid.spec[0].operators):
        started |= order_at(grid, move, UNIT, seat) == index
    return started and cranking_steps(state, unit) == 0


@jit_on_demand("events")
def assume_failures(grid: Grid, work: Work, state: Array, move: Array, mix: int) -> bool:
    """Have the next steps worked out with the nth mix of failures, counted from 0. Past the last: False, and none."""
    doubts = 0
    for index in range(len(grid.units)):
        work.failing[index] = _is_in_doubt(grid, state, move, index)
        doubts += work.failing[index]
    work.step_events[0].assumed = mix < ((1 << doubts) - 1 if doubts <= _FEW_STARTS else doubts + 1)
    place = NONE
    for index in range(len(grid.units)):
        if work.failing[index]:
            place += 1
            work.failing[index] = (mix + 1) >> place & 1 == 1 if doubts <= _FEW_STARTS else mix in (place, doubts)
    return work.step_events[0].assumed != 0

"""Which start-ups stand still in a step, in a case whose units may wait.

`switch` calls `hold_units`, which holds the units marked in `work.waiting_reasons`, and those whose output would lack
lasting load. The marks are searched for by trying the step: `try_other_holds` is told how each try went, and says
whether to make another. One search mends the dispatch, and one around it mends the AC limits.
"""

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.islands import island_of
from restore_env._engine.arrays.layout import (
    AC_LIMIT,
    CRANKING,
    FINE,
    ISLAND_FAULT,
    MINIMUM_OUTPUT,
    ONLINE,
    RAMPING,
    RATING,
    STEP,
    TOLERANCE_MW,
)
from restore_env._engine.arrays.vectors import cranking_share, is_on, phase, startup_output
from restore_env._engine.arrays.work import Work
from restore_env._jit.jit import Array, Row, jit_inner, jit_on_demand

FOR_DISPATCH, FOR_AC_LIMITS = range(2)
"""The two searches. Each has a row in `work.waiting_reasons` and `work.waiting_held`."""
_NOT_BEGUN, _HOLDING, _RELEASING, _LAST_TRY = range(4)


@jit_inner
def _would_move(state: Array, after: Array, unit: Row) -> bool:
    """Whether its start-up changes anything in this step. A start's first draw is an order, and is never held."""
    was, now = phase(state, unit, state[STEP]), phase(after, unit, after[STEP])
    if now == CRANKING:
        return was == CRANKING and cranking_share(state, unit, state[STEP]) != cranking_share(after, unit, after[STEP])
    return now == RAMPING or (now == ONLINE and was != ONLINE)


@jit_inner
def _list_movers(grid: Grid, work: Work, state: Array, after: Array) -> int:
    """In the order of their starts, each with the MW that it would add to the island. Returns how many they are."""
    movers, count = work.waiting_movers, 0
    for index, unit in enumerate(grid.units):
        if not (unit.goal and is_on(after, unit) and _would_move(state, after, unit)):
            continue
        at, count = count, count + 1
        while at > 0 and after[grid.units[movers[at - 1].unit].slot] > after[unit.slot]:
            movers[at], at = movers[at - 1], at - 1
        movers[at].unit, movers[at].island = index, island_of(grid, after, unit.bus)
        movers[at].rise_mw = startup_output(after, unit, after[STEP]) - startup_output(state, unit, state[STEP])
    return count


@jit_inner
def _hold_for_load(grid: Grid, work: Work, after: Array, movers: Array) -> None:
    """An island's least output may not rise past its load at full warmth, as cold load and charging come to an end."""
    surplus_mw = work.waiting_surplus_mw
    for island in range(len(surplus_mw)):
        surplus_mw[island] = -TOLERANCE_MW
    for load in grid.loads:
        if is_on(after, load):
            surplus_mw[island_of(grid, after, load.bus)] -= load.mw
    for unit in grid.units:
        if is_on(after, unit):
            surplus_mw[island_of(grid, after, unit.bus)] += startup_output(after, unit, after[STEP])
    for mover in movers:
        if mover.rise_mw > 0 or mover.reason != FINE:
            surplus_mw[mover.island] -= mover.rise_mw
    for mover in movers:
        if mover.rise_mw > 0 and mover.reason == FINE:
            if surplus_mw[mover.island] + mover.rise_mw > 0:
                mover.reason = MINIMUM_OUTPUT
            else:
                surplus_mw[mover.island] += mover.rise_mw


@jit_on_demand("waiting")
def hold_units(grid: Grid, work: Work, state: Array, after: Array) -> None:
    """Once the step's orders are in `after`, and before any start fails."""
    for unit in grid.units:
        after[unit.held_slot] *= is_on(state, unit)
        after[unit.held_slot + 1] = FINE
    work.waiting_count[0] = _list_movers(grid, work, state, after)
    movers, reasons = work.waiting_movers[: work.waiting_count[0]], work.waiting_reasons
    if len(movers) == 0:
        return
    for mover in movers:
        mover.reason = reasons[FOR_AC_LIMITS, mover.unit] or reasons[FOR_DISPATCH, mover.unit]
    _hold_for_load(grid, work, after, movers)
    for mover in movers:
        after[grid.units[mover.unit].held_slot] += mover.reason != FINE
        after[grid.units[mover.unit].held_slot + 1] = mover.reason


@jit_inner
def _mark(work: Work, search: int, unit: int, reason: int) -> None:
    own = work.waiting_searches[search]
    held = work.waiting_held[search, own.count]
    held.unit, held.reason, own.count = unit, reason, own.count + 1
    work.waiting_reasons[search, unit] = reason


@jit_inner
def _hold_more(work: Work, search: int) -> bool:
    """For a dispatch, the last started unit that moves the wrong way. For AC limits, which are costly to try, all."""
    fault, before = work.faults[ISLAND_FAULT], work.waiting_searches[search].count
    for mover in work.waiting_movers[: work.waiting_count[0]][::-1]:
        if mover.reason != FINE:
            continue
        if search == FOR_AC_LIMITS:
            if work.voltages[0].checked and work.islands[mover.island].voltages_fail:
                _mark(work, search, mover.unit, AC_LIMIT)
        elif mover.island == work.outcome[0].failed_island:
            if fault.reason == RATING or mover.rise_mw * (fault.allowed_mw - fault.needed_mw) > 0:
                _mark(work, search, mover.unit, fault.reason)
                break
    return work.waiting_searches[search].count > before


@jit_inner
def _set_marks(work: Work, search: int, first: int, count: int, on: bool) -> None:
    for held in work.waiting_held[search, first : first + count]:
        work.waiting_reasons[search, held.unit] = held.reason if on else FINE


@jit_inner
def _release_some(work: Work, search: int) -> bool:
    """The next group, from the earliest started on. Releasing all is known to fail. False once each has had its try."""
    own = work.waiting_searches[search]
    own.group = min(own.group, own.left)
    if own.group == own.left and not own.kept:
        own.group //= 2
    _set_marks(work, search, own.left - own.group, own.group, False)
    return own.group > 0


@jit_inner
def _next_try(work: Work, search: int, works: bool, hurried: bool) -> bool:
    own = work.waiting_searches[search]
    if own.stage == _LAST_TRY:
        return False
    fault = work.faults[ISLAND_FAULT]
    surplus = search == FOR_DISPATCH and fault.reason != RATING and fault.needed_mw < fault.allowed_mw
    if own.stage == _RELEASING:
        if not works:
            _set_marks(work, search, own.left - own.group, own.group, True)
        if works or own.group == 1:
            own.left, own.kept = own.left - own.group, own.kept + (not works)
        else:
            own.group //= 2
    elif works:
        own.stage, own.left, own.group, own.kept = _RELEASING, own.count, own.count, 0
    elif _hold_more(work, search):
        own.stage = _HOLDING
        return True
    elif surplus:  # which no unit is left to mend
        own.stage, work.outcome[0].backing_off = _LAST_TRY, True
        return True
    else:
        # No holds are enough. A balance is reported with them, as its fault is then the orders'. A limit is not.
        own.stage, again = _LAST_TRY, own.count > 0 and work.waiting_held[search, 0].reason in (RATING, AC_LIMIT)
        _set_marks(work, search, 0, own.count, False)
        return again and not hurried
    if _release_some(work, search):
        return True
    own.stage = _LAST_TRY
    return not works


@jit_on_demand("waiting")
def try_other_holds(work: Work, search: int, works: bool, hurried: bool) -> bool:
    """After each try of a step. True if the marks have changed, and it is to be tried again. Else they are cleared.

    A `hurried` step that no holds can mend is left as it was last tried.
    """
    own = work.waiting_searches[search]
    if _next_try(work, search, works, hurried):
        return True
    _set_marks(work, search, 0, own.count, False)
    own.stage, own.count, work.outcome[0].backing_off = _NOT_BEGUN, 0, False
    return False

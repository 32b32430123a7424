"""What is left out of a move that no dispatch can carry: the loads, else the starts, else both, and last the lines.

Only orders in the island that fails are touched. Of several of a kind the last goes first, and at the end each gets
another try.
"""

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.islands import focus, is_dark, island_of, stands
from restore_env._engine.arrays.layout import DISPATCH_FAULT, FINE, ISLAND_FAULT, LAST_FAULT, LINE, LOAD, NONE, UNIT
from restore_env._engine.arrays.vectors import copy_fault, copy_into, order_at, order_fault, set_order
from restore_env._engine.arrays.work import Work
from restore_env._engine.dc.dispatch import keep_ratings
from restore_env._engine.rules.balance import balance, fix_outputs
from restore_env._engine.rules.switching import bus_of, switch
from restore_env._engine.rules.waiting import FOR_DISPATCH, try_other_holds
from restore_env._jit.jit import Array, jit_inner, jit_shared

_PARTS = (LINE, LOAD, UNIT)


@jit_inner
def _switch_and_dispatch(grid: Grid, work: Work, state: Array, move: Array, after: Array) -> bool:
    outcome, refused = work.outcome[0], 0
    outcome.disturbance_mw = outcome.switched_mw = switch(grid, work, state, move, after)
    outcome.failed_island = NONE
    for island, fault in enumerate(work.dispatch_faults):
        fault.reason = FINE
        # While nothing is live, an empty island refuses the setpoints and the dispatch.
        if not (stands(grid, after, island) or (island == 0 and is_dark(grid, after))):
            continue
        focus(grid, work, after, island)
        found = balance(grid, work, state, move, after) and keep_ratings(grid, work, after)
        if fix_outputs(grid, work, state, move, after, found):
            copy_fault(fault, work.faults[DISPATCH_FAULT])
            refused = refused if fault.reason == FINE else island
        elif outcome.failed_island == NONE:
            outcome.failed_island = island
            copy_fault(work.faults[ISLAND_FAULT], work.faults[LAST_FAULT])
    copy_fault(work.faults[DISPATCH_FAULT], work.dispatch_faults[refused])
    return outcome.failed_island == NONE


@jit_shared
def carry(grid: Grid, work: Work, state: Array, move: Array, after: Array) -> bool:
    """Switch, and dispatch every island. If one fails, it is `outcome.failed_island`, and `ISLAND_FAULT` says why."""
    while True:
        balanced = _switch_and_dispatch(grid, work, state, move, after)
        if not (grid.spec[0].may_wait and try_other_holds(work, FOR_DISPATCH, balanced, False)):
            return balanced


@jit_inner
def _to_drop(attempt: int, lines: int, loads: int, units: int) -> tuple[int, int, int]:
    """How many of an island's orders of each kind to leave out in its nth attempt. `NONE` when all is tried."""
    ways = 1 + loads + units * (1 + (loads > 0))
    if attempt >= (2 * ways + lines - 1 if lines > 0 else ways):
        return NONE, NONE, NONE
    if ways <= attempt < ways + lines - 1:
        return attempt - ways + 1, 0, 0
    lines, attempt = (0, attempt) if attempt < ways else (lines, attempt - (ways + lines - 1))
    if attempt <= loads + units:
        return (lines, attempt, 0) if attempt <= loads else (lines, 0, attempt - loads)
    return lines, loads, attempt - loads - units


@jit_inner
def _count(grid: Grid, work: Work, part: int, group: int) -> int:
    count = 0
    for seat in range(grid.spec[0].operators):
        count += work.trimming_groups[part, seat] == group
    return count


@jit_inner
def _leave_out_more(grid: Grid, work: Work, move: Array, less: Array) -> bool:
    """Islands are grouped as the whole move would have tied them."""
    group = work.islands[work.outcome[0].failed_island].group
    work.islands[group].attempts += 1
    attempt = work.islands[group].attempts
    lines, loads = _count(grid, work, LINE, group), _count(grid, work, LOAD, group)
    counts = _to_drop(attempt, lines, loads, _count(grid, work, UNIT, group))
    if counts[0] == NONE:
        return False
    for part in _PARTS:
        left = counts[part]
        for seat in range(grid.spec[0].operators - 1, -1, -1):
            if work.trimming_groups[part, seat] == group:
                set_order(grid, less, part, seat, NONE if left > 0 else order_at(grid, move, part, seat))
                left -= 1
                if attempt == 1:
                    copy_fault(work.trimming_causes[part, seat], work.faults[ISLAND_FAULT])
    return True


@jit_inner
def _try_each_again(grid: Grid, work: Work, state: Array, move: Array, after: Array, less: Array) -> None:
    for part in (LINE, UNIT, LOAD):
        for seat in range(grid.spec[0].operators):
            if order_at(grid, less, part, seat) != order_at(grid, move, part, seat):
                set_order(grid, less, part, seat, order_at(grid, move, part, seat))
                if not carry(grid, work, state, less, after):
                    copy_fault(work.trimming_causes[part, seat], work.faults[ISLAND_FAULT])
                    set_order(grid, less, part, seat, NONE)
    carry(grid, work, state, less, after)


@jit_inner
def trim(grid: Grid, work: Work, state: Array, move: Array, after: Array) -> bool:
    """After `carry` has failed on the whole move: carry as much of it as can be. False if nothing can."""
    less, seats = work.trimming_move, grid.spec[0].operators
    copy_into(less, move)
    for index, origin in enumerate(grid.origins):
        work.islands[index].group, work.islands[index].attempts = island_of(grid, after, origin.bus), 0
    for part in _PARTS:
        for seat in range(seats):
            index = order_at(grid, move, part, seat)
            done = index != NONE and order_fault(grid, work.faults, part, seat).reason == FINE
            work.trimming_groups[part, seat] = island_of(grid, after, bus_of(grid, part, index)) if done else NONE
    balanced = False
    while not balanced and _leave_out_more(grid, work, move, less):
        balanced = carry(grid, work, state, less, after)
    if balanced and seats > 1:
        _try_each_again(grid, work, state, move, after, less)
    for part in _PARTS:
        for seat in range(seats):
            if order_at(grid, less, part, seat) != order_at(grid, move, part, seat):
                copy_fault(order_fault(grid, work.faults, part, seat), work.trimming_causes[part, seat])
    return balanced

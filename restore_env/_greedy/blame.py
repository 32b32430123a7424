"""After a step has failed: which order is to rest, or which budget to shrink. Each returns False if it finds none."""

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.islands import focus, island_of, stands
from restore_env._engine.arrays.layout import (
    HURRIED,
    LAST_FAULT,
    LINE,
    LOAD,
    NONE,
    RATING,
    SOLVED,
    STEP,
    TOLERANCE_MW,
    UNIT,
)
from restore_env._engine.arrays.vectors import clip, copy_into, is_on, order_at, set_order
from restore_env._engine.arrays.work import Work
from restore_env._engine.dc.congestion import find_harm
from restore_env._engine.dc.dispatch import keep_ratings
from restore_env._engine.dc.flows import flow
from restore_env._engine.queries.hints import dead_bus, load_is_suspect
from restore_env._engine.queries.setpoints import attempt
from restore_env._engine.rules.balance import balance
from restore_env._engine.rules.switching import bus_of, slot_of, strike_refused, switch
from restore_env._greedy.guide import Guide
from restore_env._jit.jit import Array, jit_inner

_EXPLAINED = 0.3
"""The share of an excess that the orders' harm must come to. A loop's is more than its flow shows."""


@jit_inner
def refuse(guide: Guide, state: Array, slot: int) -> bool:
    element = guide.elements[slot]
    element.rest_until = state[STEP] + 1 + min(2.0 ** (element.refusals // 2), guide.settings[0].longest_rest)
    element.refusals = min(element.refusals + 1, 20)
    return True


@jit_inner
def _refuse_last(grid: Grid, guide: Guide, state: Array, move: Array, after: Array, part: int, bus: int) -> bool:
    """The last order of one kind in the island that `bus` is in."""
    for seat in range(grid.spec[0].operators - 1, -1, -1):
        index = order_at(grid, move, part, seat)
        if index != NONE and island_of(grid, after, bus_of(grid, part, index)) == island_of(grid, after, bus):
            return refuse(guide, state, slot_of(grid, part, index))
    return False


@jit_inner
def refuse_pick_up(grid: Grid, guide: Guide, state: Array, move: Array, after: Array, bus: int) -> bool:
    found = _refuse_last(grid, guide, state, move, after, LOAD, bus)
    return found or _refuse_last(grid, guide, state, move, after, UNIT, bus)


@jit_inner
def refuse_any(grid: Grid, guide: Guide, state: Array, move: Array, after: Array, bus: int) -> bool:
    """A planner's ranks lose least by a load, unless the step is short of load."""
    sparing = guide.settings[0].ranked and not guide.progress[0].short_of_load
    for part in (LOAD, UNIT, LINE) if sparing else (UNIT, LINE, LOAD):
        if _refuse_last(grid, guide, state, move, after, part, bus):
            return True
    return False


@jit_inner
def new_loop_that_binds(grid: Grid, work: Work, state: Array) -> int:
    for limit in work.limits[min(work.relief[0].limits, 1) : work.relief[0].limits + 1][::-1]:
        line = grid.lines[limit.line]
        if limit.rate > 1e-6 and not is_on(state, line) and dead_bus(state, line) == NONE:
            return line.slot
    return NONE


@jit_inner
def _worst_pick_up(grid: Grid, guide: Guide, state: Array, move: Array) -> tuple[int, float, float]:
    """Of the move's loads and starts that are not refused yet: the most harmful, its harm, and that of all."""
    worst, most, total = NONE, 0.0, 0.0
    for part in (LOAD, UNIT):
        for seat in range(grid.spec[0].operators):
            index = order_at(grid, move, part, seat)
            if index == NONE or guide.elements[slot_of(grid, part, index)].rest_until > state[STEP] + 1:
                continue
            mw = grid.loads[index].most_mw if part == LOAD else grid.units[index].cranking_mw
            harm = mw * guide.harm[bus_of(grid, part, index)]
            total += max(harm, 0.0)
            if harm > max(most, TOLERANCE_MW) and (part == LOAD or worst == NONE):
                worst, most = slot_of(grid, part, index), harm
    return worst, most, total


@jit_inner
def worst_loop(grid: Grid, work: Work, guide: Guide, state: Array, move: Array) -> int:
    worst, most = NONE, TOLERANCE_MW
    for seat in range(grid.spec[0].operators):
        index = order_at(grid, move, LINE, seat)
        if index != NONE and dead_bus(state, grid.lines[index]) == NONE:
            line = grid.lines[index]
            harm = flow(work, line) * (guide.harm[line.from_bus] - guide.harm[line.to_bus])
            worst, most = (line.slot, harm) if harm > most else (worst, most)
    return worst


@jit_inner
def _note_pressure(guide: Guide) -> None:
    guide.progress[0].congested = True
    for bus, place in enumerate(guide.places):
        place.pressure = 0.7 * place.pressure + guide.harm[bus]
        place.relief = clip(-guide.harm[bus], 0.0, 1.0) if guide.progress[0].short_of_load else place.relief


@jit_inner
def _blame_rating(grid: Grid, work: Work, guide: Guide, state: Array, move: Array, after: Array) -> bool:
    """The proof that no dispatch exists tells what each order adds to the bottleneck, and which others would too."""
    excess = find_harm(grid, work, after, guide.harm)
    _note_pressure(guide)
    loop = new_loop_that_binds(grid, work, state)
    worst, harm, total = _worst_pick_up(grid, guide, state, move)
    if loop == NONE and total < excess:
        loop = worst_loop(grid, work, guide, state, move)
    if loop != NONE or total < excess:
        return loop != NONE and refuse(guide, state, loop)
    found = worst != NONE
    while excess > 0 and worst != NONE:
        refuse(guide, state, worst)
        excess -= harm
        worst, harm, _ = _worst_pick_up(grid, guide, state, move)
    for load in grid.loads:
        element = guide.elements[load.slot]
        if not is_on(after, load) and load.most_mw * guide.harm[load.bus] > max(-excess, TOLERANCE_MW):
            element.rest_until = max(element.rest_until, state[STEP] + 2)
    return found


@jit_inner
def blame_dispatch(grid: Grid, work: Work, guide: Guide, state: Array, move: Array, after: Array) -> bool:
    island = work.outcome[0].failed_island
    fault, bus = work.faults[LAST_FAULT], grid.origins[island].bus
    found, rated = False, fault.reason == RATING
    if work.island[0].index != island or len(grid.batteries) > 0:  # another dispatch may have come after it
        focus(grid, work, after, island)
        found = balance(grid, work, state, move, after) and keep_ratings(grid, work, after)
        rated = not found and fault.reason == RATING
    if rated:
        last_resort = guide.progress[0].short_of_load != 0 or guide.settings[0].ranked != 0
        return _blame_rating(grid, work, guide, state, move, after) or (
            last_resort and refuse_any(grid, guide, state, move, after, bus)
        )
    if found or fault.needed_mw > fault.allowed_mw:
        return refuse_pick_up(grid, guide, state, move, after, bus)
    return _refuse_last(grid, guide, state, move, after, UNIT, bus)


@jit_inner
def take_ac_harm(work: Work, guide: Guide) -> float:
    """As the harm of a rating on DC flows, which is at most about 1. Returns what it was divided by."""
    largest = 0.0
    for harm in work.harm:
        largest = max(largest, abs(harm.real))
    for bus, harm in enumerate(work.harm):
        guide.harm[bus] = harm.real / largest if largest else 0.0
    return largest


@jit_inner
def _ac_harm(grid: Grid, work: Work, part: int, index: int) -> float:
    if part == LINE:
        return work.line_harm[index]
    if part == UNIT:
        unit = grid.units[index]
        return unit.cranking_mw * work.harm[unit.bus].real + unit.cranking_mvar * work.harm[unit.bus].imag
    load = grid.loads[index]
    return (
        (load.mw * work.harm[load.bus].real + load.mvar * work.harm[load.bus].imag) * load.most_mw / max(load.mw, 1e-9)
    )


@jit_inner
def _worst_order(grid: Grid, work: Work, guide: Guide, state: Array, move: Array) -> tuple[int, float, float]:
    """Of the move's orders that are not refused yet: the most harmful to the AC limits, its harm, and that of all."""
    worst, most, total = NONE, 0.0, 0.0
    for part in (LOAD, UNIT, LINE):
        for seat in range(grid.spec[0].operators):
            index = order_at(grid, move, part, seat)
            if index != NONE and guide.elements[slot_of(grid, part, index)].rest_until <= state[STEP] + 1:
                harm = _ac_harm(grid, work, part, index)
                total += max(harm, 0.0)
                worst, most = (slot_of(grid, part, index), harm) if harm > most else (worst, most)
    return worst, most, total


@jit_inner
def blame_by_prices(grid: Grid, work: Work, guide: Guide, state: Array, move: Array, after: Array) -> bool:
    """As `_blame_rating`, by the proof that no controls hold the AC limits, where that shows enough harm."""
    excess = work.network[0].excess
    if not excess > 0:
        return False
    take_ac_harm(work, guide)
    _note_pressure(guide)
    worst, harm, total = _worst_order(grid, work, guide, state, move)
    if total < _EXPLAINED * excess:
        return False
    slight = harm / 10
    while excess > 0 and harm > slight:
        refuse(guide, state, worst)
        excess -= harm
        worst, harm, _ = _worst_order(grid, work, guide, state, move)
    for index, load in enumerate(grid.loads):
        element = guide.elements[load.slot]
        if not is_on(after, load) and _ac_harm(grid, work, LOAD, index) > max(-excess, slight):
            element.rest_until = max(element.rest_until, state[STEP] + 2)
    return True


@jit_inner
def _holds_with_first(
    grid: Grid, work: Work, guide: Guide, state: Array, move: Array, after: Array, part: int, kept: int, bus: int
) -> bool:
    less = guide.blame_move
    copy_into(less, move)
    for seat in range(kept, grid.spec[0].operators):
        set_order(grid, less, part, seat, NONE)
    switch(grid, work, state, less, after)
    strike_refused(grid, work, less)
    attempt(grid, work, state, less, after, SOLVED | HURRIED)
    return work.voltages[0].checked != 0 and not work.islands[island_of(grid, after, bus)].voltages_fail


@jit_inner
def _failing_island(grid: Grid, work: Work, after: Array) -> int:
    for island in range(len(grid.origins)):
        if stands(grid, after, island) and work.islands[island].voltages_fail:
            return island
    return NONE


@jit_inner
def blame_voltage(grid: Grid, work: Work, guide: Guide, state: Array, move: Array, after: Array) -> bool:
    """By halving: the first load, or the first line, with which an island's voltages fail."""
    if _failing_island(grid, work, after) == NONE:  # a trip has darkened it since
        switch(grid, work, state, move, after)
    island = _failing_island(grid, work, after)
    if island == NONE:
        return False
    bus = grid.origins[island].bus
    sags = load_is_suspect(grid, work, state, order_at(grid, move, LINE, 0))
    for part in (LOAD, UNIT, LINE) if sags else (LINE, UNIT, LOAD):
        holds, fails = 0, 0
        while fails < grid.spec[0].operators and order_at(grid, move, part, fails) != NONE:
            fails += 1
        if fails == 0 or not _holds_with_first(grid, work, guide, state, move, after, part, 0, bus):
            continue
        while fails - holds > 1:
            middle = (holds + fails) // 2
            if _holds_with_first(grid, work, guide, state, move, after, part, middle, bus):
                holds = middle
            else:
                fails = middle
        return refuse(guide, state, slot_of(grid, part, order_at(grid, move, part, holds)))
    switch(grid, work, state, move, after)
    return refuse_any(grid, guide, state, move, after, bus)


@jit_inner
def blame_frequency(grid: Grid, work: Work, guide: Guide, state: Array, move: Array, after: Array) -> bool:
    found = False
    for index, island in enumerate(work.islands):
        budget = guide.budgets[index]
        if not stands(grid, state, index) or island.secure:
            continue
        work.outcome[0].failed_island = index
        if budget.step_mw > 0 and budget.ordered_mw > 0:
            share = clip(grid.spec[0].nadir_limit_hz / min(island.nadir_hz, -1e-9), 0.6, 0.98)
            share = share if island.nadir_hz < grid.spec[0].nadir_limit_hz else 0.75
            budget.allowed_mw = share * min(budget.allowed_mw, budget.step_mw)
            budget.measured_mw *= min(budget.allowed_mw / max(budget.limit_mw, 1e-9), 1.0)
            budget.limit_mw, found = min(budget.limit_mw, budget.allowed_mw), True
        elif not (island.switched_mw >= 0 and refuse_any(grid, guide, state, move, after, grid.origins[index].bus)):
            return False
        else:
            found = True
    return found

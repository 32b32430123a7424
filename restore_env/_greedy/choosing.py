"""A step's orders, best first, for as long as there are operators and the islands' budgets last."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.islands import apart_island, island_of
from restore_env._engine.arrays.layout import (
    BATTERY,
    FINE,
    FIRST_BUS,
    LINE,
    LOAD,
    NONE,
    OFF,
    SERVED_MW,
    STEP,
    SYNC_VOLTAGE,
    TOLERANCE_MW,
    UNIT,
)
from restore_env._engine.arrays.vectors import (
    clip,
    copy_into,
    cranking_steps,
    forms,
    is_live,
    is_on,
    order_fault,
    set_move,
    set_order,
    stage_mw,
)
from restore_env._engine.arrays.work import Work
from restore_env._engine.queries.hints import dead_bus, is_cooling, is_too_weak
from restore_env._engine.queries.setpoints import safe_range
from restore_env._engine.rules.controls import first_battery_control, first_control, is_synchronised, voltage_at
from restore_env._engine.rules.switching import battery_rule, slot_of, switch, unit_rule
from restore_env._greedy.budgets import add_due
from restore_env._greedy.endurance import outlasts_start
from restore_env._greedy.guide import Guide
from restore_env._jit.jit import Array, Row, jit_inner
from restore_env.case.elements import SETPOINTS_PU

BOTH, RAISING, LOWERING, NO_NUDGE = range(4)
_URGENT_STEPS = 3
"""So near its deadline a load comes before all else. One more than it needs leaves room for a second that is due."""


@jit_inner
def _is_eligible(guide: Guide, state: Array, slot: int) -> bool:
    element, step = guide.elements[slot], state[STEP] + 1
    if state[slot] != OFF or element.rest_until > step or element.not_before > step:
        return False
    if (
        element.waits_for
        and state[element.waits_for] == OFF
        and guide.settings[0].heeds_order
        and not guide.progress[0].short_of_load
    ):
        return False
    return not guide.progress[0].frozen or element.chosen_at == step


@jit_inner
def _is_urgent(state: Array, load: Row) -> bool:
    return 0 < load.overdue_step - state[STEP] - 1 <= _URGENT_STEPS and not is_on(state, load)


@jit_inner
def _give(grid: Grid, guide: Guide, state: Array, move: Array, part: int, seat: int, index: int) -> None:
    set_order(grid, move, part, seat, index)
    guide.elements[slot_of(grid, part, index)].chosen_at = state[STEP] + 1


@jit_inner
def _take_best(grid: Grid, guide: Guide, part: int, count: int) -> int:
    """Take the candidate of most merit out of the first `count`. Of equals, the first in the case."""
    candidates, best, most = guide.choosing_candidates, 0, -np.inf
    for at in range(count):
        merit = guide.elements[slot_of(grid, part, candidates[at])].merit
        if merit > most or (merit == most and candidates[at] < candidates[best]):
            best, most = at, merit
    chosen, candidates[best] = candidates[best], candidates[count - 1]
    return chosen


@jit_inner
def _nudged_pu(grid: Grid, state: Array, bus: int, line: Row, shift: float, nudge: int) -> float:
    """0 for a bus that is to stay as it is."""
    island = island_of(grid, state, bus)
    side = int(island == island_of(grid, state, line.to_bus)) - int(island == island_of(grid, state, line.from_bus))
    if shift * side == 0 or nudge == (RAISING if shift * side < 0 else LOWERING):
        return 0.0
    return abs(voltage_at(grid, state, bus)) + shift * side


@jit_inner
def _nudge(grid: Grid, guide: Guide, state: Array, move: Array, line: Row, fault: Row) -> None:
    """Move the setpoints on both sides of a tie that their voltages refuse, so that it can close in the next step."""
    nudge, first = guide.progress[0].nudge, first_control(grid)
    if nudge == NO_NUDGE or fault.needed_mw == np.inf:
        return
    shift = (fault.needed_mw - np.sign(fault.needed_mw) * fault.allowed_mw / 2) / (2 if nudge == BOTH else 1)
    for at, unit in enumerate(grid.units, first):
        pu = _nudged_pu(grid, state, unit.bus, line, shift, nudge)
        if pu > 0 and is_synchronised(state, unit):
            move[at] = clip(pu, unit.min_setpoint_pu, unit.max_setpoint_pu)
    for at, battery in enumerate(grid.may_form, first + first_battery_control(grid)):
        pu = _nudged_pu(grid, state, battery.bus, line, shift, nudge)
        if pu > 0 and forms(state, battery):
            move[at] = clip(pu, SETPOINTS_PU[0], SETPOINTS_PU[1])


@jit_inner
def _choose_lines(grid: Grid, work: Work, guide: Guide, state: Array, move: Array, after: Array) -> None:
    """Leaves the switching of these lines in `after`."""
    count, seat, nudged = 0, 0, False
    for index, line in enumerate(grid.lines):
        if guide.elements[line.slot].merit > 0 and _is_eligible(guide, state, line.slot):
            guide.choosing_candidates[count], count = index, count + 1
    switch(grid, work, state, move, after)
    while count > 0 and seat < grid.spec[0].operators:
        index, count = _take_best(grid, guide, LINE, count), count - 1
        line, bus = grid.lines[index], dead_bus(state, grid.lines[index])
        if bus != NONE and is_live(after, bus):
            if not guide.settings[0].ranked:
                continue
            bus = NONE
        set_order(grid, move, LINE, seat, index)
        if bus != NONE:
            after[FIRST_BUS + bus] = after[STEP]
        elif len(grid.origins) > 1 or grid.spec[0].max_angle_deg < np.inf:
            switch(grid, work, state, move, after)
            fault = order_fault(grid, work.faults, LINE, seat)
            if fault.reason != FINE:
                if fault.reason == SYNC_VOLTAGE and not nudged:
                    _nudge(grid, guide, state, move, line, fault)
                nudged |= fault.reason == SYNC_VOLTAGE
                set_order(grid, move, LINE, seat, NONE)
                continue
        _give(grid, guide, state, move, LINE, seat, index)
        seat += 1
    switch(grid, work, state, move, after)


@jit_inner
def _fits(budget: Row, mw: float) -> bool:
    return mw == 0 or (
        budget.step_mw + mw <= budget.allowed_mw and budget.ordered_mw + mw <= budget.headroom_mw + budget.joining_mw
    )


@jit_inner
def _stages_fit(guide: Guide, budget: Row, mw: float, later_mw: float) -> bool:
    """Whether a start's later stages fit beside the others', when no unit or battery happens to make room."""
    secure = budget.rising_mw + budget.new_rising_mw + mw <= guide.settings[0].stretch * budget.limit_mw
    return secure and budget.ordered_mw + budget.new_later_mw + mw + later_mw <= budget.unstaged_mw


@jit_inner
def _spend(budget: Row, mw: float) -> None:
    budget.step_mw, budget.ordered_mw = budget.step_mw + mw, budget.ordered_mw + mw


@jit_inner
def _finds_load(grid: Grid, guide: Guide, state: Array, unit: Row, island: int) -> bool:
    """Whether the load can be expected to keep up with the minimum outputs, this unit's too.

    The boldest count on the batteries' charging as well.
    """
    budget, due_mw, floor_mw = guide.budgets[island], guide.choosing_due_mw[island], unit.min_mw
    online = 1 + cranking_steps(state, unit) + unit.ramping_steps
    for battery in grid.batteries[: len(grid.batteries) * (guide.settings[0].load_optimism > 1)]:
        floor_mw -= battery.charge_mw * (is_on(state, battery) and island_of(grid, state, battery.bus) == island)
    for ahead, mw in enumerate(due_mw):
        floor_mw += mw
        if ahead >= min(online, len(due_mw) - 1) and state[STEP] + ahead <= grid.spec[0].max_steps:
            expected_mw = min(max(ahead, online) * budget.rate_mw * guide.settings[0].load_optimism, budget.waiting_mw)
            if floor_mw > budget.served_mw + expected_mw + TOLERANCE_MW:
                return unit.min_mw == 0
    return True


@jit_inner
def _choose_units(grid: Grid, work: Work, guide: Guide, state: Array, move: Array) -> None:
    count = seat = 0
    for index, unit in enumerate(grid.units[: len(grid.units) * (state[STEP] < guide.settings[0].starts_until)]):
        if unit_rule(grid, state, unit) == FINE and _is_eligible(guide, state, unit.slot):
            cooling = state[STEP] < unit.hot_until_step < np.inf and not guide.settings[0].ranked
            guide.elements[unit.slot].merit = guide.elements[unit.slot].weight * (1 + cooling) - 1e-9 * unit.cranking_mw
            guide.choosing_candidates[count], count = index, count + 1
    while count > 0 and seat < grid.spec[0].operators:
        index, count = _take_best(grid, guide, UNIT, count), count - 1
        unit, island = grid.units[index], island_of(grid, state, grid.units[index].bus)
        budget, steps = guide.budgets[island], cranking_steps(state, unit)
        mw = stage_mw(state, unit) * (steps > 0)
        later_mw = unit.cranking_mw * (steps > 0) - mw
        if later_mw > 0 and not _stages_fit(guide, budget, mw, later_mw):
            continue
        if is_too_weak(grid, work, state, unit, budget.plants_mva) or (
            mw and grid.spec[0].forming and not outlasts_start(guide, budget, state, unit)
        ):
            continue
        fits = _fits(budget, mw + budget.urgent_mw * (mw > 0))
        unchecked = guide.settings[0].skips_load_check or grid.spec[0].may_wait
        if fits and (unchecked or _finds_load(grid, guide, state, unit, island)):
            budget.new_rising_mw += mw * (later_mw > 0)
            budget.new_later_mw += later_mw
            budget.plants_mva += unit.rating_mva * unit.plant
            _give(grid, guide, state, move, UNIT, seat, index)
            add_due(guide.choosing_due_mw[island], unit, 1 + steps + unit.ramping_steps)
            _spend(budget, mw)
            seat += 1


@jit_inner
def _paced_mw(grid: Grid, guide: Guide, after: Array) -> float:
    """How much more load the pace allows."""
    if guide.settings[0].pace == 0:
        return np.inf
    lines = still_open = load_mw = 0.0
    for line in grid.lines:
        lines, still_open = lines + line.goal, still_open + (line.goal and not is_on(after, line))
    for load in grid.loads:
        load_mw += load.mw * load.goal
    return load_mw * (1 - guide.settings[0].pace * still_open / lines) - after[SERVED_MW] if still_open else np.inf


@jit_inner
def _keep_room_for_refused(grid: Grid, guide: Guide, state: Array) -> None:
    """A limit that a bus's whole load only just keeps is broken by a large last block's cold draw. So while a refused
    block may yet fit, as the others warm up, its smaller neighbours are kept for the end.
    """
    places = guide.places
    for place in places:
        place.free_mw = 0.0
    for load in grid.loads:
        if not is_on(state, load) and guide.elements[load.slot].rest_until > state[STEP] + 1:
            places[load.bus].free_mw = min(places[load.bus].free_mw, -load.first_mw)
    for place in places:
        place.free_mw = place.free_mw or np.inf
    for load in grid.loads:
        places[load.bus].free_mw += load.mw * (not is_on(state, load))


@jit_inner
def _choose_loads(grid: Grid, work: Work, guide: Guide, state: Array, move: Array, after: Array) -> None:
    """A deadline that is near comes first. Then an island that needs load for its minimum outputs, with no reserve."""
    candidates, count, short_of_load, paced_mw = (
        guide.choosing_candidates,
        0,
        guide.progress[0].short_of_load,
        _paced_mw(grid, guide, after),
    )
    orderly = grid.spec[0].may_wait and not short_of_load and is_cooling(grid, state)
    if orderly:
        _keep_room_for_refused(grid, guide, state)
    for index, load in enumerate(grid.loads):
        if orderly and load.mw > guide.places[load.bus].free_mw and not _is_urgent(state, load):
            continue
        urgent = _is_urgent(state, load) and guide.elements[load.slot].rest_until <= state[STEP] + 1
        if is_live(after, load.bus) and (urgent or _is_eligible(guide, state, load.slot)):
            element, relief = guide.elements[load.slot], 1 + 100 * guide.places[load.bus].relief
            element.merit = relief * (load.most_mw if short_of_load else element.weight)
            candidates[count], count = index, count + 1
    for seat in range(grid.spec[0].operators):
        best, most = NONE, (0.0, -np.inf)
        for at in range(count):
            load = grid.loads[candidates[at]]
            budget = guide.budgets[apart_island(grid, work, load.bus)]
            needy = budget.picked_mw < budget.need_mw or guide.places[load.bus].relief > 0.05
            urgent, ordered_mw = _is_urgent(state, load), budget.ordered_mw + load.most_mw
            spared = needy or (ordered_mw <= budget.reserve_mw and load.mw <= paced_mw)
            spared = (spared and ordered_mw <= budget.unowed_mw) or load.overdue_step < np.inf
            if budget.rising_mw + budget.new_rising_mw > 0:
                spared &= ordered_mw + budget.new_later_mw <= budget.unstaged_mw
            spared = short_of_load or (spared and ordered_mw <= budget.lasting_mw)
            rank = (2 + 1 / load.overdue_step) * urgent + needy * (not urgent), guide.elements[load.slot].merit
            if rank > most and spared and _fits(budget, load.most_mw):
                best, most = at, rank
        if best == NONE:
            return
        load = grid.loads[candidates[best]]
        _give(grid, guide, state, move, LOAD, seat, candidates[best])
        budget = guide.budgets[apart_island(grid, work, load.bus)]
        _spend(budget, load.most_mw)
        budget.picked_mw, paced_mw = budget.picked_mw + load.mw, paced_mw - load.mw
        for later in range(best + 1, count):
            candidates[later - 1] = candidates[later]
        count -= 1


@jit_inner
def _choose_batteries(grid: Grid, work: Work, guide: Guide, state: Array, move: Array, after: Array) -> None:
    """A planner's ranks count on them from this very step, and any pass on those that form."""
    count = 0
    for index, battery in enumerate(grid.batteries):
        if battery_rule(grid, after, battery, NONE) == FINE:
            guide.elements[battery.slot].merit = guide.elements[battery.slot].weight
            guide.choosing_candidates[count], count = index, count + 1
    for seat in range(min(count, grid.spec[0].operators)):
        index = _take_best(grid, guide, BATTERY, count - seat)
        set_order(grid, move, BATTERY, seat, index)
        battery = grid.batteries[index]
        if guide.settings[0].ranked or battery.forming:
            budget = guide.budgets[apart_island(grid, work, battery.bus)]
            mw = safe_range(grid, state, battery, max(budget.limit_mw, 1e-3))[1]
            mw = min(mw, -grid.spec[0].nadir_limit_hz * battery.gain) if battery.forming else mw
            budget.step_mw, budget.joining_mw = (
                budget.step_mw - guide.settings[0].storage_effect * mw,
                budget.joining_mw + mw,
            )


@jit_inner
def choose(grid: Grid, work: Work, guide: Guide, state: Array, move: Array, after: Array) -> None:
    set_move(move, NONE, NONE, NONE, NONE)
    _choose_lines(grid, work, guide, state, move, after)
    for island, budget in enumerate(guide.budgets):
        budget.step_mw, budget.ordered_mw, budget.picked_mw = work.islands[island].switched_mw, 0.0, 0.0
        budget.joining_mw = budget.urgent_mw = budget.plants_mva = budget.new_rising_mw = budget.new_later_mw = 0.0
        copy_into(guide.choosing_due_mw[island], guide.due_mw[island])
    for load in grid.loads[: len(grid.loads) * (state[STEP] < grid.spec[0].last_overdue)]:
        if _is_urgent(state, load) and is_live(after, load.bus):
            budget = guide.budgets[apart_island(grid, work, load.bus)]
            budget.urgent_mw = max(budget.urgent_mw, load.most_mw * _fits(budget, load.most_mw))
    _choose_batteries(grid, work, guide, state, move, after)
    if not guide.progress[0].short_of_load:
        _choose_units(grid, work, guide, state, move)
    _choose_loads(grid, work, guide, state, move, after)

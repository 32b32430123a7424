"""What each island can roughly take in the next step. The transition function has the last word."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.islands import focus, stands
from restore_env._engine.arrays.layout import CRANKING, NONE, ONLINE, STEP, TOLERANCE_MW
from restore_env._engine.arrays.ranges import available, battery_range, unit_range
from restore_env._engine.arrays.vectors import (
    clip,
    cranking_share,
    forms,
    is_live,
    is_on,
    phase,
    set_move,
    stage_mw,
    steps_to_online,
)
from restore_env._engine.arrays.work import Work
from restore_env._engine.frequency.response import gather, served_inside
from restore_env._engine.queries.secure_step import droop_help_mw, island_limit
from restore_env._engine.queries.setpoints import drawn_inside, set_levers
from restore_env._engine.rules.switching import switch
from restore_env._greedy.endurance import weigh_endurance
from restore_env._greedy.guide import Guide
from restore_env._greedy.ranking import spread_from_live, weigh_deadlines
from restore_env._greedy.traps import SOON, is_trapped
from restore_env._jit.jit import Array, Row, jit_inner

_MANY_MACHINES = 12
_GROWTH = 1.3
"""How far a larger island's strength may change before its limit is found again, which takes about five simulations."""


@jit_inner
def _find_limit(grid: Grid, work: Work, guide: Guide, budget: Row) -> None:
    island, gain = work.island[0], 0.0
    for machine in work.machines[: island.machines]:
        gain += grid.units[machine.unit].gain
    strength, settings = np.sqrt(gain / island.swing_rate), guide.settings[0]
    change = strength / budget.measured_at
    ample = budget.measured_mw * min(change, 1.0) > 1.5 * grid.spec[0].operators * settings.block_mw
    near = ample or 1 / _GROWTH < change < _GROWTH
    if not (near and settings.longest_rest > 1 and island.machines > _MANY_MACHINES):
        budget.measured_mw, budget.measured_at, change = island_limit(grid, work, 1.0), strength, 1.0
    budget.limit_mw = budget.measured_mw * (change if change < _GROWTH else _GROWTH)


@jit_inner
def add_due(due_mw: Array, unit: Row, steps_left: int) -> None:
    """Half of a minimum output falls due half-way through its ramp."""
    for ahead in (steps_left - unit.ramping_steps // 2, steps_left):
        due_mw[min(max(ahead, 0), len(due_mw) - 1)] += unit.min_mw / 2


@jit_inner
def _owed_mw(grid: Grid, work: Work, guide: Guide, state: Array) -> float:
    """To loads that can still meet their deadlines, or −inf for none. A planner's ranks answer for the distant ones."""
    owed_mw, last = 0.0, state[STEP] + guide.due_mw.shape[1] if guide.settings[0].ranked else grid.spec[0].last_overdue
    for load in grid.loads[: len(grid.loads) * (state[STEP] < grid.spec[0].last_overdue)]:
        if load.goal and not is_on(state, load) and state[STEP] + 1 < load.overdue_step <= last:
            owed_mw += load.most_mw * (work.inside[load.bus] or not is_live(state, load.bus))
    return owed_mw or -np.inf


@jit_inner
def _weigh_units(grid: Grid, work: Work, guide: Guide, state: Array, after: Array, index: int) -> None:
    budget, due_mw, capacity_mw, cranking_mw = guide.budgets[index], guide.due_mw[index], 0.0, 0.0
    for ahead in range(len(due_mw)):
        due_mw[ahead] = 0.0
    least_mw = budget.headroom_mw = -drawn_inside(grid, work, after)
    for unit in grid.units:
        if unit.goal and not is_on(state, unit):
            cranking_mw += unit.cranking_mw * (work.inside[unit.bus] or not is_live(state, unit.bus))
        elif work.inside[unit.bus] and (is_on(state, unit) or not unit.black_start):
            low, high = unit_range(grid, state, after, unit)
            least_mw, capacity_mw = (
                least_mw + low,
                capacity_mw + available(grid, unit, after[STEP]) * (phase(after, unit, after[STEP]) == ONLINE),
            )
            budget.headroom_mw += high
            add_due(due_mw, unit, int(steps_to_online(state, unit)))
    budget.served_mw, budget.need_mw = served_inside(grid, work, state), least_mw
    drawn_mw = drawn_inside(grid, work, after)
    budget.reserve_mw = capacity_mw - drawn_mw - min(cranking_mw, guide.settings[0].reserve * capacity_mw)
    budget.reserve_mw = budget.reserve_mw if cranking_mw and guide.settings[0].reserve else np.inf
    budget.lasting_mw, budget.unowed_mw = np.inf, capacity_mw - drawn_mw
    if grid.spec[0].forming or grid.spec[0].varying:
        weigh_endurance(grid, work, guide, state, index, drawn_mw)
        budget.reserve_mw += max(budget.lasting_mw - budget.unowed_mw, 0.0)
        budget.unowed_mw = budget.lasting_mw
    budget.unowed_mw -= _owed_mw(grid, work, guide, state)
    floor_mw = 0.0
    for ahead, mw in enumerate(due_mw):
        floor_mw += mw
        budget.need_mw = max(budget.need_mw, (floor_mw - budget.served_mw) / max(ahead - 1, 1))


@jit_inner
def _weigh_stages(grid: Grid, work: Work, state: Array, after: Array, budget: Row) -> None:
    """What the cranking stages that are still to come need of the secure step, and leave of the capacity."""
    budget.rising_mw, budget.unstaged_mw = 0.0, -drawn_inside(grid, work, after)
    for unit in grid.units:
        if not (is_on(state, unit) and work.inside[unit.bus]):
            continue
        if phase(after, unit, after[STEP]) == CRANKING and cranking_share(after, unit, after[STEP]) < 1:
            budget.rising_mw += stage_mw(state, unit)
            budget.unstaged_mw -= unit.cranking_mw
        else:
            budget.unstaged_mw += available(grid, unit, after[STEP])
        budget.unstaged_mw -= 2 * state[unit.loss_slot] if grid.spec[0].banded else 0.0  # cranking adds to the losses
    for battery in grid.may_form:
        if forms(state, battery) and work.inside[battery.bus]:
            budget.unstaged_mw += battery_range(grid, state, battery)[1]


@jit_inner
def _weigh_loads(grid: Grid, work: Work, guide: Guide, state: Array, budget: Row, islands: int) -> None:
    """How much load the island can pick up in all and in a step, if it has its share of operators and dead buses."""
    count, squares, budget.waiting_blocks, budget.waiting_mw = 0.0, 0.0, 0, 0.0
    for load in grid.loads:
        if load.goal and not is_on(state, load) and load.most_mw <= budget.allowed_mw:
            live = is_live(state, load.bus)
            share = 1.0 * work.inside[load.bus] if live else 0.5 / islands
            budget.waiting_blocks += live and work.inside[load.bus]
            budget.waiting_mw, count, squares = (
                budget.waiting_mw + share * load.mw,
                count + share,
                squares + share * load.mw**2,
            )
    usual_mw = np.sqrt(squares / count) if count else 0.0
    budget.rate_mw = min(0.9 * budget.allowed_mw, usual_mw * grid.spec[0].operators / islands)


@jit_inner
def survey(grid: Grid, work: Work, guide: Guide, state: Array, move: Array, after: Array) -> None:
    set_move(move, NONE, NONE, NONE, NONE)
    switch(grid, work, state, move, after)
    islands = 0
    for place in guide.places:
        place.relief = 0.0
    if grid.spec[0].forming or grid.spec[0].varying or grid.spec[0].last_overdue:
        spread_from_live(grid, guide, state)
    if grid.spec[0].last_overdue and not guide.settings[0].ranked:
        weigh_deadlines(grid, guide, state)
    for index in range(len(grid.origins)):
        islands += stands(grid, state, index)
    for index, budget in enumerate(guide.budgets):
        if not stands(grid, state, index):
            continue
        focus(grid, work, state, index)
        gather(grid, work, state, after)
        _find_limit(grid, work, guide, budget)
        budget.droop_mw = droop_help_mw(grid, work, 1.0)
        step_up_mw = max(set_levers(grid, work, state, budget.limit_mw)[1], 0.0)
        budget.allowed_mw = guide.settings[0].stretch * budget.limit_mw + guide.settings[0].storage_effect * step_up_mw
        _weigh_units(grid, work, guide, state, after, index)
        if grid.spec[0].staged:
            _weigh_stages(grid, work, state, after, budget)
        budget.headroom_mw += step_up_mw + TOLERANCE_MW
        for battery in grid.batteries:
            mw = battery_range(grid, state, battery)[1] if forms(state, battery) else state[battery.setpoint_slot]
            budget.headroom_mw += mw * work.inside[battery.bus]
        _weigh_loads(grid, work, guide, state, budget, islands)
        budget.trapped = is_trapped(grid, work, guide, after, SOON)
        for bus in range(len(guide.places) * budget.trapped):
            guide.places[bus].relief += clip(-guide.harm[bus], 0.0, 1.0)

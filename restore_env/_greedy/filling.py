"""One step: choose, ask the transition function, take out what is to blame, and choose again."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.islands import focus, island_of, stands
from restore_env._engine.arrays.layout import (
    CRANKING,
    EASY,
    END,
    FINE,
    HURRIED,
    ISLAND_FAULT,
    LINE,
    LOAD,
    NONE,
    RAMPING,
    RATING,
    SIMULATED,
    SOLVED,
    STEP,
    UNBALANCED,
    UNIT,
)
from restore_env._engine.arrays.vectors import cranking_share, held_for, is_on, mix, order_at, phase, set_move
from restore_env._engine.arrays.work import Work
from restore_env._engine.queries.hints import dead_bus
from restore_env._engine.queries.setpoints import batteries_rest, choose_setpoints
from restore_env._engine.rules.balance import island_on_batteries
from restore_env._engine.rules.controls import first_battery_control, first_control
from restore_env._engine.rules.limits import losses, voltages_fail
from restore_env._engine.rules.switching import switch
from restore_env._greedy.blame import (
    blame_by_prices,
    blame_dispatch,
    blame_frequency,
    blame_voltage,
    new_loop_that_binds,
    refuse,
    refuse_pick_up,
    take_ac_harm,
    worst_loop,
)
from restore_env._greedy.budgets import survey
from restore_env._greedy.choosing import choose
from restore_env._greedy.guide import Guide
from restore_env._greedy.ranking import rank_lines
from restore_env._greedy.traps import SOON, is_trapped
from restore_env._jit.jit import Array, jit_inner, jit_on_demand

_TRUSTED = 0.4
"""Of the limit. No such step has failed on the public grids, and one that does costs only another pass."""


@jit_inner
def _refuse_trap(grid: Grid, work: Work, guide: Guide, state: Array, move: Array, after: Array) -> bool:
    """Refuse the starts, or else a loop, after which some minimum output could not be carried away. False if none."""
    switch(grid, work, state, move, after)
    refused = False
    for island in range(len(grid.origins)):
        if not stands(grid, after, island):
            continue
        focus(grid, work, after, island)
        starts = loops = False
        for seat in range(grid.spec[0].operators):
            unit, line = order_at(grid, move, UNIT, seat), order_at(grid, move, LINE, seat)
            starts |= unit != NONE and work.inside[grid.units[unit].bus] and grid.units[unit].min_mw > 0
            loops |= (
                line != NONE and work.inside[grid.lines[line].from_bus] and dead_bus(state, grid.lines[line]) == NONE
            )
        if not ((starts or loops) and is_trapped(grid, work, guide, after, 10**6 if starts else SOON)):
            continue
        loop, blamed = new_loop_that_binds(grid, work, state), False
        for unit in grid.units:
            if unit.min_mw > 0 and not is_on(state, unit) and guide.harm[unit.bus] < -0.05:
                blamed |= is_on(after, unit)
                refuse(guide, state, unit.slot)
        if not (blamed or guide.budgets[island].trapped or starts):
            loop = worst_loop(grid, work, guide, state, move) if loop == NONE else loop
        if not blamed and loop != NONE:
            blamed = refuse(guide, state, loop)
        for unit in grid.units[: len(grid.units) * (starts and not blamed and guide.settings[0].trap_checks > 1)]:
            if unit.min_mw > 0 and not is_on(state, unit) and work.inside[unit.bus]:
                guide.elements[unit.slot].rest_until, refused = state[STEP] + 2, True
        refused |= blamed
    return refused


@jit_inner
def _lines_and_starts(grid: Grid, move: Array) -> np.uint64:
    key = np.uint64(1)
    for seat in range(grid.spec[0].operators):
        key = mix(mix(key, order_at(grid, move, LINE, seat)), order_at(grid, move, UNIT, seat))
    return key


@jit_inner
def _has_nudge(grid: Grid, move: Array) -> bool:
    first, nudged = first_control(grid), False
    for setpoint in move[first : first + len(grid.units) * grid.spec[0].banded]:
        nudged |= not np.isnan(setpoint)
    for setpoint in move[first + first_battery_control(grid) : grid.spec[0].first_switching_slot * grid.spec[0].banded]:
        nudged |= not np.isnan(setpoint)
    return nudged


@jit_inner
def _rests_later(grid: Grid, work: Work, state: Array, move: Array, after: Array) -> bool:
    """Whether every island could do without its batteries' discharge, which will end. Asked only of a pick-up."""
    picks = order_at(grid, move, LOAD, 0) != NONE or order_at(grid, move, UNIT, 0) != NONE
    island = island_on_batteries(grid, work, state, move, after) if picks and not batteries_rest(grid, after) else NONE
    if island != NONE:
        work.outcome[0].failed_island = island
    return island == NONE


@jit_inner
def _yields_to_cranking(grid: Grid, guide: Guide, state: Array, move: Array, after: Array) -> bool:
    """Refuse a pick-up beside which a cranking stage has been held, or load could keep that unit waiting for good."""
    for unit in grid.units[: len(grid.units) * (grid.spec[0].staged and grid.spec[0].may_wait)]:
        newly_held = held_for(after, unit) != FINE and held_for(state, unit) == FINE
        if newly_held and 0 < cranking_share(after, unit, after[STEP]) < 1:
            if refuse_pick_up(grid, guide, state, move, after, unit.bus):
                return True
    return False


@jit_inner
def _flags(grid: Grid, guide: Guide, state: Array) -> int:
    unseen = guide.settings[0].trusting != 0
    for island, budget in enumerate(guide.budgets):
        unseen &= not stands(grid, state, island) or abs(budget.step_mw) < _TRUSTED * budget.limit_mw
    guide.progress[0].unseen = unseen
    easy = guide.settings[0].easy and not (guide.progress[0].short_of_load or guide.progress[0].tries_hard_steps)
    return (SOLVED if unseen else SIMULATED) | (EASY if easy else HURRIED)


@jit_inner
def _find_step(grid: Grid, work: Work, guide: Guide, state: Array, move: Array, after: Array) -> bool:
    settings, progress = guide.settings[0], guide.progress[0]
    rated = grid.spec[0].lowest_rating_mw < np.inf or grid.spec[0].ac_rated != 0
    checks_traps = settings.trap_checks > 0 and rated and not grid.spec[0].may_wait
    rank_lines(grid, guide, state)
    cleared = np.uint64(0)
    for attempts in range(2 * settings.patience + 4 * grid.spec[0].operators + 8):
        progress.frozen = attempts > settings.patience
        choose(grid, work, guide, state, move, after)
        key = _lines_and_starts(grid, move)
        trapped = checks_traps and key != cleared and _refuse_trap(grid, work, guide, state, move, after)
        cleared = cleared if trapped else key
        if trapped:
            mended = True
        elif choose_setpoints(grid, work, state, move, after, settings.aim, _flags(grid, guide, state)):
            if _yields_to_cranking(grid, guide, state, move, after):
                progress.refusals += 1
                continue
            if settings.skips_load_check or _rests_later(grid, work, state, move, after):
                return True
            mended = refuse_pick_up(grid, guide, state, move, after, grid.origins[work.outcome[0].failed_island].bus)
            if not mended:
                return True
        elif after[END] == UNBALANCED:
            mended = blame_dispatch(grid, work, guide, state, move, after)
        elif _has_nudge(grid, move):
            progress.nudge, mended = progress.nudge + 1, True
        elif voltages_fail(grid, work):
            # With no ratings the prices blame the longest line, which may be the only way to a unit. Halving keeps the
            # best-ranked: with two operators, 8 of 11 scenarios of ieee9-ac are then completed, against 2.
            mended = grid.spec[0].ac_rated != 0 and blame_by_prices(grid, work, guide, state, move, after)
            if not mended and settings.easy and not (progress.short_of_load or progress.tries_hard_steps):
                mended = progress.tries_hard_steps = True
            mended = mended or blame_voltage(grid, work, guide, state, move, after)
        else:
            mended = work.outcome[0].whole != 0 and blame_frequency(grid, work, guide, state, move, after)
        progress.refusals += 1
        if not mended:
            break
    return False


@jit_inner
def _culprit(grid: Grid, work: Work, guide: Guide, state: Array, after: Array) -> int:
    """After a wait has failed: the unit whose start-up is most likely the cause, or `NONE`."""
    rated = after[END] == UNBALANCED and work.faults[ISLAND_FAULT].reason == RATING and guide.progress[0].congested
    island = work.outcome[0].failed_island
    if voltages_fail(grid, work) and work.network[0].excess > 0:
        rated = guide.progress[0].congested = take_ac_harm(work, guide) > 0
    for index, own in enumerate(work.islands):
        failed = own.voltages_fail if voltages_fail(grid, work) else not own.secure
        island = index if after[END] != UNBALANCED and stands(grid, state, index) and failed else island
    worst, most = NONE, (False, False, -np.inf)
    for index, unit in enumerate(grid.units):
        if unit.goal and is_on(state, unit) and island_of(grid, state, unit.bus) == island:
            was, now = phase(state, unit, state[STEP]), phase(state, unit, state[STEP] + 1)
            rising = cranking_share(state, unit, state[STEP] + 1) > cranking_share(state, unit, state[STEP])
            moving = now == RAMPING or now != was or rising
            own = (
                (now != CRANKING or rising) and (not rated or guide.harm[unit.bus] < -1e-6),
                moving,
                state[unit.slot],
            )
            worst, most = (index, own) if own > most else (worst, most)
    return worst


@jit_on_demand("large")
def fill_step(grid: Grid, work: Work, guide: Guide, state: Array, move: Array, after: Array) -> bool:
    """Write a secure move, and the state after it. If none is found it is a wait, and `progress.culprit` is set."""
    progress = guide.progress[0]
    progress.refusals = progress.nudge = progress.congested = progress.tries_hard_steps = 0
    for short_of_load in (False, True):
        progress.short_of_load = short_of_load
        survey(grid, work, guide, state, move, after)
        if _find_step(grid, work, guide, state, move, after):
            return True
        for load in grid.loads:
            guide.elements[load.slot].rest_until = 0
    set_move(move, NONE, NONE, NONE, NONE)
    progress.unseen = False
    if choose_setpoints(grid, work, state, move, after, guide.settings[0].aim, SIMULATED):
        return True
    fault, fading = work.faults[ISLAND_FAULT], grid.spec[0].forming or grid.spec[0].varying
    short = (
        fault.reason != RATING and fault.needed_mw > fault.allowed_mw
        if after[END] == UNBALANCED
        else losses(grid, work) > 0
    )
    progress.ran_short = fading and short
    progress.culprit = _culprit(grid, work, guide, state, after)
    return False

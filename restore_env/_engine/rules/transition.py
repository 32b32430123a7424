"""The transition function. Everything that plays, masks, plans or replays goes through `transition`.

Its stages are: switch, balance, flows (`keep_ratings`), voltage, frequency, judge, trips, score. Each works on one
island at a time. Four loops repeat some of them, each in a function of its own, from the outermost in:

1. `transition`: the whole step, for each mix of failed starts that a `STRICT` step must hold under.
2. `_at_each_corner`: the whole step, at each corner of a forecast's margin.
3. `_as_on_replay`: the whole step once more, if a hurried search for controls was cut short and yet held.
4. `_with_fewest_holds`: the stages up to the voltage, with other start-ups held.

A plain step of the paper's model passes through each once. `carry` is the first three stages, and `trim` repeats
those with less of a move that no dispatch can carry.
"""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.history import total_slot
from restore_env._engine.arrays.islands import focus_apart, stands
from restore_env._engine.arrays.layout import (
    COLLAPSED,
    DISPATCH_FAULT,
    EASY,
    END,
    FINE,
    FIRST_SETPOINT,
    HURRIED,
    LEGAL,
    MISSED,
    NONE,
    SCREENED,
    SIMULATED,
    SOLVED,
    STEP,
    STRICT,
)
from restore_env._engine.arrays.vectors import clip
from restore_env._engine.arrays.work import Work
from restore_env._engine.frequency.memo import hold_still, respond
from restore_env._engine.frequency.response import gather
from restore_env._engine.rules.arrivals import arrive
from restore_env._engine.rules.controls import take_controls
from restore_env._engine.rules.events import trip_due_units
from restore_env._engine.rules.failures import assume_failures
from restore_env._engine.rules.forecast_margin import assume_corner, assume_forecast, count_corners
from restore_env._engine.rules.limits import frequency_fails, judge, voltages_fail
from restore_env._engine.rules.scoring import count_overdue, score
from restore_env._engine.rules.trimming import carry, trim
from restore_env._engine.rules.voltage import hold_voltage
from restore_env._engine.rules.waiting import FOR_AC_LIMITS, try_other_holds
from restore_env._jit.jit import Array, Row, jit_inner, jit_shared

_LADDER = 2.0


@jit_shared
def transition(grid: Grid, work: Work, state: Array, move: Array, after: Array, flags: int) -> bool:
    """Write the state that `move` leads to into `after`, and its outcome into `work`.

    Returns whether the move was done whole and was secure, deadlines aside: a step cannot help those. Callers that ask
    only what is legal leave `SIMULATED` out of `flags`, and the frequency and the voltages are then taken to hold.

    A `STRICT` step must also hold if the starts that may fail in it do, and under a forecast at each corner of the
    margin. If it does not, `after` and `work` are left as in the truth that failed.
    """
    doubtful, mix = flags & STRICT != 0 and grid.spec[0].doubtful_starts != 0, 0
    while True:
        assumed = doubtful and assume_failures(grid, work, state, move, mix)
        works = _at_each_corner(grid, work, state, move, after, flags)
        work.step_events[0].assumed, mix = False, mix + 1
        if not (assumed and (works or (flags & LEGAL and work.outcome[0].whole))):
            return works


@jit_inner
def _at_each_corner(grid: Grid, work: Work, state: Array, move: Array, after: Array, flags: int) -> bool:
    corners = count_corners(grid, state, move) if flags & STRICT and grid.spec[0].forecast_error else 0
    works = True
    for corner in range(corners + 1):
        if corner < corners:
            assume_corner(grid, work, state, move, corner)
        works = _as_on_replay(grid, work, state, move, after, flags)
        assume_forecast(work)
        if not (works or (flags & LEGAL and work.outcome[0].whole)):
            break
    return works


@jit_inner
def _as_on_replay(grid: Grid, work: Work, state: Array, move: Array, after: Array, flags: int) -> bool:
    """A hurried flow may end within the tolerances all the same, but with other controls than a replay would set."""
    works = False
    for own_flags in (flags, flags & ~EASY):
        works = _stages(grid, work, state, move, after, own_flags)
        if not (works and own_flags & HURRIED and grid.spec[0].banded and work.network[0].cut_short):
            break
    return works


@jit_inner
def _with_fewest_holds(grid: Grid, work: Work, state: Array, move: Array, after: Array, flags: int) -> None:
    """The stages up to the voltages, which are done again for as long as holding other units may mend those."""
    outcome, network, cut_short, first_whole = work.outcome[0], work.network[0], False, NONE
    while True:
        outcome.balanced = carry(grid, work, state, move, after)
        if not (outcome.balanced or flags & STRICT):
            outcome.balanced = trim(grid, work, state, move, after)
        outcome.whole = outcome.balanced != 0 and _as_asked(grid, work, move)
        _voltage(grid, work, state, move, after, flags)
        if not (grid.spec[0].may_wait and grid.spec[0].banded):
            return
        network.cut_short = cut_short = cut_short or network.cut_short != 0
        first_whole = outcome.whole if first_whole == NONE else first_whole
        works = outcome.balanced != 0 and outcome.whole >= first_whole and not voltages_fail(grid, work)
        if not try_other_holds(work, FOR_AC_LIMITS, works, flags & HURRIED != 0):
            return


@jit_inner
def _stages(grid: Grid, work: Work, state: Array, move: Array, after: Array, flags: int) -> bool:
    outcome = work.outcome[0]
    _with_fewest_holds(grid, work, state, move, after, flags)
    _draw_on_batteries(grid, work, state, after)
    _frequency(grid, work, state, after, flags)
    missed = count_overdue(grid, work, state, after)
    judge(grid, work)
    if grid.spec[0].eventful:
        after[total_slot(grid, MISSED)] += missed
        _events(grid, work, after)
    score(grid, work, after)
    if (after[STEP] <= grid.spec[0].last_arrival or grid.spec[0].eventful) and outcome.balanced:
        arrive(grid, work, after)
    return outcome.whole != 0 and outcome.holds != 0 and after[END] != COLLAPSED


@jit_inner
def _events(grid: Grid, work: Work, after: Array) -> None:
    """Nothing trips in a step that ends the episode by itself, or in a truth that is only assumed."""
    outcome, cut_short = work.outcome[0], work.network[0].cut_short
    work.step_events[0].trips = 0
    goes_on = outcome.balanced != 0 and work.response[0].nadir_hz >= grid.spec[0].trip_hz
    if goes_on and not (outcome.assumes_corner or work.step_events[0].assumed):
        trip_due_units(grid, work, after)
        work.network[0].cut_short = cut_short


@jit_inner
def _as_asked(grid: Grid, work: Work, move: Array) -> bool:
    for at, fault in enumerate(work.faults[:DISPATCH_FAULT]):
        forced = FIRST_SETPOINT <= at < FIRST_SETPOINT + len(grid.batteries) and np.isnan(move[at])
        if fault.reason != FINE and not forced:
            return False
    return work.faults[DISPATCH_FAULT].reason == FINE


@jit_inner
def _draw_on_batteries(grid: Grid, work: Work, state: Array, after: Array) -> None:
    work.outcome[0].storage_step_mw = 0.0
    for battery in grid.batteries:
        setpoint = after[battery.setpoint_slot]
        if not battery.forming:
            work.outcome[0].storage_step_mw += setpoint - state[battery.setpoint_slot]
        elif grid.spec[0].banded:
            setpoint += after[battery.loss_slot]
        drawn = setpoint / battery.efficiency if setpoint > 0 else setpoint * battery.efficiency
        charge = state[battery.charge_slot] - drawn * grid.spec[0].step_minutes / 60
        after[battery.charge_slot] = clip(charge, 0.0, battery.capacity_mwh)


@jit_inner
def _voltage(grid: Grid, work: Work, state: Array, move: Array, after: Array, flags: int) -> None:
    outcome = work.outcome[0]
    work.voltages[0].checked, outcome.loss_change_mw = False, 0.0
    if grid.spec[0].banded:
        for figures in work.inner_figures:
            figures.checked = False
        outcome.whole &= take_controls(grid, work, move, after)
        for island in range(len(grid.origins)):
            after[grid.spec[0].solved_slot + island] = False
        if (flags & SOLVED or grid.spec[0].judges_ends) and outcome.balanced and (outcome.whole or not flags & STRICT):
            hold_voltage(grid, work, state, move, after, flags)


@jit_inner
def _frequency(grid: Grid, work: Work, state: Array, after: Array, flags: int) -> None:
    outcome = work.outcome[0]
    given_up = flags & STRICT != 0 and (not outcome.whole or voltages_fail(grid, work))
    worst, response = work.transition_worst[0], work.response[0]
    hold_still(response)  # which stays so if nothing is live
    if flags & SIMULATED != SIMULATED or given_up:
        return
    hold_still(worst)
    for index, island in enumerate(work.islands):
        if not stands(grid, state, index):
            continue
        focus_apart(grid, work, index)
        gather(grid, work, state, after)
        _respond(grid, work, island.switched_mw, island.loss_change_mw, flags)
        island.nadir_hz, island.secure = response.nadir_hz, not frequency_fails(grid, work)
        _keep_worse(worst, response)
    _keep_worse(response, worst)


@jit_inner
def _keep_worse(worst: Row, found: Row) -> None:
    if found.nadir_hz < worst.nadir_hz:
        worst.nadir_hz, worst.nadir_time_s = found.nadir_hz, found.nadir_time_s
    if abs(found.rocof_hz_per_s) > abs(worst.rocof_hz_per_s):
        worst.rocof_hz_per_s = found.rocof_hz_per_s
    worst.zenith_hz, worst.residual_hz = (
        max(worst.zenith_hz, found.zenith_hz),
        max(worst.residual_hz, found.residual_hz),
    )


@jit_inner
def rounded_up(grid: Grid, loss_change_mw: float, switched_mw: float) -> float:
    """A change in losses on a grid of about 1% of the step, so that steps that are nearly alike share a simulation."""
    spacing = max(grid.origins[0].rating_mva / 4000, abs(switched_mw) / 100)
    return np.ceil(loss_change_mw / spacing) * spacing


@jit_inner
def _respond(grid: Grid, work: Work, switched_mw: float, loss_change_mw: float, flags: int) -> None:
    if flags & SCREENED != SCREENED or loss_change_mw == 0:
        respond(grid, work, switched_mw + loss_change_mw)
        return
    rounded_mw = switched_mw + rounded_up(grid, loss_change_mw, switched_mw)
    if work.outcome[0].storage_step_mw == 0 and grid.spec[0].monotone:
        # Most steps are far from the limit, and one of a few larger ones shows that.
        spacing = rounded_up(grid, 1e-9, 0.0)
        rungs = np.ceil(np.log(max(abs(rounded_mw) / spacing, _LADDER)) / np.log(_LADDER))
        respond(grid, work, np.sign(rounded_mw) * spacing * _LADDER**rungs)
        if not frequency_fails(grid, work):
            return
    respond(grid, work, rounded_mw)

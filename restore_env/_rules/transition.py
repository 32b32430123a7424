"""The transition function. Everything that plays, masks, plans or replays goes through `transition`.

Its stages are: switch, balance, flows (`keep_ratings`), voltage, frequency, judge. The first three are done again
with less of the move for as long as no dispatch can carry it.
"""

import numpy as np

from restore_env._arrays.grid import Grid
from restore_env._arrays.layout import (
    BATTERY,
    COLLAPSED,
    COMPLETED,
    DELAY,
    DISPATCH_FAULT,
    END,
    FINE,
    FIRST_SETPOINT,
    ISLAND_FAULT,
    LAST_FAULT,
    LINE,
    LOAD,
    NONE,
    OUT_OF_STEPS,
    RUNNING,
    SCREENED,
    SIMULATED,
    SOLVED,
    STEP,
    STILL_OFF,
    STRICT,
    UNBALANCED,
    UNIT,
    WEIGHT_OFF,
)
from restore_env._arrays.vectors import clip, copy_fault, starting_up
from restore_env._arrays.work import Work
from restore_env._compiling.jit import Array, jit_inner, jit_shared
from restore_env._physics.dispatch import keep_ratings
from restore_env._physics.frequency import gather
from restore_env._physics.memo import hold_still, respond
from restore_env._rules.balance import balance, fix_outputs
from restore_env._rules.controls import take_controls
from restore_env._rules.limits import judge, voltages_fail
from restore_env._rules.switching import switch
from restore_env._rules.voltage import hold_voltage, rounded_up

_LINE_BIT, _LOAD_BIT, _UNIT_BIT = 1 << LINE, 1 << LOAD, 1 << UNIT
_FALLBACKS = tuple(line | rest for line in (0, _LINE_BIT) for rest in (0, _LOAD_BIT, _UNIT_BIT, _LOAD_BIT | _UNIT_BIT))
"""What to leave out when no dispatch exists, least first. A line can be the cause by closing a loop."""
_LADDER = 2.0


@jit_shared
def transition(grid: Grid, work: Work, state: Array, move: Array, after: Array, flags: int) -> bool:
    """Write the state that `move` leads to into `after`, and its outcome into `work`.

    Returns whether the move was done whole and was secure. Callers that ask only what is legal
    leave `SIMULATED` out of `flags`, and the frequency and the voltages are then taken to hold.
    """
    outcome, dropped = work.outcome[0], 0
    while dropped != NONE:
        outcome.disturbance_mw = outcome.switched_mw = switch(grid, work, state, move, dropped, after)
        found = balance(grid, work, state, move, after)
        found = found and keep_ratings(grid, work, after)
        outcome.balanced = fix_outputs(grid, work, state, move, after, found)
        dropped = NONE if outcome.balanced else _less_to_do(work, move, dropped, flags)
    outcome.whole = outcome.balanced != 0 and _as_asked(grid, work, move)
    _draw_on_batteries(grid, work, state, after)
    _voltage(grid, work, state, move, after, flags)
    _frequency(grid, work, state, after, flags)
    judge(grid, work)
    _score(grid, work, after)
    return outcome.whole != 0 and outcome.secure != 0 and after[END] != COLLAPSED


@jit_inner
def _less_to_do(work: Work, move: Array, dropped: int, flags: int) -> int:
    """The parts to leave out next, now that leaving out `dropped` gave no dispatch. `NONE` gives up."""
    outcome = work.outcome[0]
    if dropped == 0:
        copy_fault(work.faults[ISLAND_FAULT], work.faults[LAST_FAULT])
        outcome.droppable = 0
        for part in range(0 if flags & STRICT else BATTERY):
            outcome.droppable |= (move[part] != NONE and work.faults[part].reason == FINE) << part
    tried = True
    for fallback in _FALLBACKS:
        if not tried and fallback & ~outcome.droppable == 0:
            return fallback
        tried &= fallback != dropped
    copy_fault(work.faults[ISLAND_FAULT], work.faults[LAST_FAULT])
    work.faults[DISPATCH_FAULT].reason = FINE
    return NONE


@jit_inner
def _as_asked(grid: Grid, work: Work, move: Array) -> bool:
    for part in range(FIRST_SETPOINT + len(grid.batteries)):
        if work.faults[part].reason != FINE and not np.isnan(move[part]):
            return False
    return work.faults[DISPATCH_FAULT].reason == FINE


@jit_inner
def _draw_on_batteries(grid: Grid, work: Work, state: Array, after: Array) -> None:
    work.outcome[0].storage_step_mw = 0.0
    for battery in grid.batteries:
        setpoint = after[battery.setpoint_slot]
        work.outcome[0].storage_step_mw += setpoint - state[battery.setpoint_slot]
        drawn = setpoint / battery.efficiency if setpoint > 0 else setpoint * battery.efficiency
        charge = state[battery.charge_slot] - drawn * grid.spec[0].step_minutes / 60
        after[battery.charge_slot] = clip(charge, 0.0, battery.capacity_mwh)


@jit_inner
def _voltage(grid: Grid, work: Work, state: Array, move: Array, after: Array, flags: int) -> None:
    outcome = work.outcome[0]
    work.voltages[0].checked, outcome.loss_change_mw = False, 0.0
    if grid.spec[0].banded:
        outcome.whole &= take_controls(grid, work, move, after)
        after[grid.spec[0].solved_slot] = False
        if flags & SOLVED and outcome.balanced and (outcome.whole or not flags & STRICT):
            hold_voltage(grid, work, state, after)


@jit_inner
def _frequency(grid: Grid, work: Work, state: Array, after: Array, flags: int) -> None:
    outcome = work.outcome[0]
    given_up = flags & STRICT != 0 and (not outcome.whole or voltages_fail(grid, work))
    if flags & SIMULATED != SIMULATED or given_up:
        hold_still(work.response[0])
        return
    gather(grid, work, state, after)
    if flags & SCREENED != SCREENED or outcome.loss_change_mw == 0:
        respond(grid, work, outcome.disturbance_mw)
        return
    rounded_mw = outcome.switched_mw + rounded_up(grid, outcome.loss_change_mw, outcome.switched_mw)
    if outcome.storage_step_mw == 0 and grid.spec[0].monotone:
        # Most steps are far from the limit, and one of a few larger ones shows that.
        spacing = rounded_up(grid, 1e-9, 0.0)
        respond(
            grid,
            work,
            np.sign(rounded_mw)
            * spacing
            * _LADDER ** np.ceil(np.log(max(abs(rounded_mw) / spacing, _LADDER)) / np.log(_LADDER)),
        )
        judge(grid, work)
        if outcome.secure:
            return
    respond(grid, work, rounded_mw)


@jit_inner
def _score(grid: Grid, work: Work, after: Array) -> None:
    """Say whether the episode ends here, and add the step's delay, which at the end includes the steps skipped."""
    spec = grid.spec[0]
    if not work.outcome[0].balanced:
        after[END] = UNBALANCED
    elif work.response[0].nadir_hz < spec.trip_hz:
        after[END] = COLLAPSED
    elif after[STILL_OFF] == 0 and not starting_up(grid, after):
        after[END] = COMPLETED
    elif after[STEP] >= spec.max_steps:
        after[END] = OUT_OF_STEPS
    if after[STILL_OFF] == 0:
        after[WEIGHT_OFF] = 0.0  # rather than the subtractions' rounding
    after[DELAY] += after[WEIGHT_OFF] * (1 if after[END] == RUNNING else spec.max_steps - after[STEP] + 1)

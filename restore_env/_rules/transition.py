"""The transition function. Everything that plays, masks, plans or replays goes through `transition`.

Its stages are: switch, balance, flows (`keep_ratings`), frequency, judge. The first three are done again with less
of the move for as long as no dispatch can carry it.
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
    SIMULATED,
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
from restore_env._rules.limits import judge
from restore_env._rules.switching import switch

_LINE_BIT, _LOAD_BIT, _UNIT_BIT = 1 << LINE, 1 << LOAD, 1 << UNIT
_FALLBACKS = tuple(line | rest for line in (0, _LINE_BIT) for rest in (0, _LOAD_BIT, _UNIT_BIT, _LOAD_BIT | _UNIT_BIT))
"""What to leave out when no dispatch exists, least first. A line can be the cause by closing a loop."""


@jit_shared
def transition(grid: Grid, work: Work, state: Array, move: Array, after: Array, flags: int) -> bool:
    """Write the state that `move` leads to into `after`, and its outcome into `work`.

    Returns whether the move was done whole and was secure. Callers that ask only what is legal
    leave `SIMULATED` out of `flags`, and the frequency is then taken to hold.
    """
    outcome, dropped = work.outcome[0], 0
    while dropped != NONE:
        outcome.disturbance_mw = switch(grid, work, state, move, dropped, after)
        found = balance(grid, work, state, move, after)
        found = found and keep_ratings(grid, work, after)
        outcome.balanced = fix_outputs(grid, work, state, move, after, found)
        dropped = NONE if outcome.balanced else _less_to_do(work, move, dropped, flags)
    whole = outcome.balanced != 0 and _as_asked(grid, work, move)
    _draw_on_batteries(grid, work, state, after)
    _frequency(grid, work, state, after, flags & SIMULATED != 0 and (whole or flags & STRICT == 0))
    judge(grid, work)
    _score(grid, work, after)
    return whole and outcome.secure != 0 and after[END] != COLLAPSED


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
def _frequency(grid: Grid, work: Work, state: Array, after: Array, simulated: bool) -> None:
    if simulated:
        gather(grid, work, state, after)
        respond(grid, work, work.outcome[0].disturbance_mw)
    else:
        hold_still(work.response[0])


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

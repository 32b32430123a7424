"""The last stage of a step: its missed deadlines, whether the episode ends, and the weighted delay."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import (
    BLACKOUT_ENDS,
    COLLAPSED,
    COMPLETED,
    DELAY,
    END,
    OUT_OF_STEPS,
    RUNNING,
    STEP,
    STILL_OFF,
    UNBALANCED,
    WEIGHT_OFF,
)
from restore_env._engine.arrays.vectors import is_on, starting_up
from restore_env._engine.arrays.work import Work
from restore_env._engine.rules.limits import judge
from restore_env._jit.jit import Array, jit_inner


@jit_inner
def count_overdue(grid: Grid, work: Work, state: Array, after: Array) -> int:
    """Put the deadlines that the step reports into its outcome. Returns how many of them a plan could have met."""
    outcome, reachable = work.outcome[0], 0
    outcome.overdue = 0
    if after[STEP] <= grid.spec[0].last_change:
        for load in grid.loads:
            if load.overdue_step == after[STEP] and not is_on(state, load):
                outcome.overdue += 1
                reachable += load.goal
    return reachable


@jit_inner
def _weight(elements: Array) -> float:
    total = 0.0
    for element in elements:
        total += element.weight
    return total


@jit_inner
def blackout_delay(grid: Grid, state: Array) -> float:
    """What a blackout in the step of `state` costs: the whole goal's weight, in that step and in each later one."""
    whole = _weight(grid.lines) + _weight(grid.loads) + _weight(grid.units) + _weight(grid.batteries)
    return whole * (grid.spec[0].max_steps - state[STEP] + 1)


@jit_inner
def is_blackout(state: Array) -> bool:
    """Whether the episode has ended in a blackout."""
    return int(state[END]) in BLACKOUT_ENDS


@jit_inner
def _report_later_deadlines(grid: Grid, work: Work, after: Array) -> None:
    """A load that no line reaches misses its deadline, even if the episode ends before that."""
    later = 0
    for load in grid.loads:
        later += not load.goal and after[STEP] < load.overdue_step < np.inf
    if later:
        work.outcome[0].overdue += later
        judge(grid, work)


@jit_inner
def score(grid: Grid, work: Work, after: Array) -> None:
    """Say whether the episode ends here, and add the step's delay."""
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
    after[DELAY] += blackout_delay(grid, after) if is_blackout(after) else after[WEIGHT_OFF]
    if after[END] != RUNNING:
        _report_later_deadlines(grid, work, after)

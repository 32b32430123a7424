"""Many questions to the transition function in one compiled call."""

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import LEGAL, SIMULATED, STRICT
from restore_env._engine.arrays.work import Work
from restore_env._engine.queries.setpoints import choose_setpoints
from restore_env._engine.rules.switching import reachable
from restore_env._engine.rules.transition import transition
from restore_env._jit.jit import Array, jit, record

AS_GIVEN = -1
"""In place of an aim for the batteries: the move's own setpoints."""
TRIAL = record("parent works", "nadir_hz")


@jit
def try_moves(
    grid: Grid, work: Work, trials: Array, states: Array, moves: Array, afters: Array, aim: int, flags: int
) -> None:
    """Make each move from its trial's `parent` among `states`. A move that `works` is done whole, and is secure."""
    flags |= LEGAL * (flags & SIMULATED != SIMULATED)
    for index, trial in enumerate(trials):
        state, move, after = states[trial.parent], moves[index], afters[index]
        if aim == AS_GIVEN:
            trial.works = transition(grid, work, state, move, after, flags | STRICT)
        else:
            trial.works = choose_setpoints(grid, work, state, move, after, aim, flags)
        if flags & SIMULATED != SIMULATED:
            trial.works = work.outcome[0].whole
        trial.nadir_hz = work.response[0].nadir_hz


@jit
def mark_reachable(grid: Grid, state: Array, part: int, line: int, marks: Array) -> None:
    for index in range(len(marks)):
        marks[index] |= reachable(grid, state, part, index, line)

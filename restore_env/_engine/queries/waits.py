"""The plainest way to play on: give no order."""

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import END, HURRIED, NONE, RUNNING, SIMULATED, STEP
from restore_env._engine.arrays.vectors import copy_into, set_move
from restore_env._engine.arrays.work import Work
from restore_env._engine.queries.hints import could_go_wrong
from restore_env._engine.queries.setpoints import RESTING, choose_setpoints
from restore_env._jit.jit import Array, jit


@jit
def set_wait(grid: Grid, work: Work, state: Array, move: Array, after: Array) -> bool:
    """Write a move with no order, and the state after it. Returns whether that is secure."""
    set_move(move, NONE, NONE, NONE, NONE)
    return choose_setpoints(grid, work, state, move, after, RESTING, SIMULATED | HURRIED)


@jit
def waits_through(grid: Grid, work: Work, now: Array, move: Array, after: Array, steps: float) -> bool:
    """Whether waiting is secure for so many `steps`, or until no start-up could go wrong. All three are overwritten."""
    holds, last = True, now[STEP] + steps
    while holds and now[END] == RUNNING and now[STEP] < last and could_go_wrong(grid, now):
        holds = set_wait(grid, work, now, move, after)
        copy_into(now, after)
    return holds

"""Reading the history in a state of a case with events. A source is known by its place among units and batteries."""

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import (
    HISTORY_TOTALS,
    OFF,
    ONLINE,
    RESTART,
    SOURCE_SLOTS,
    STEP,
    STEPS_ONLINE,
    TRIPPED_AFTER,
)
from restore_env._engine.arrays.vectors import is_on, phase, steps_to_online
from restore_env._jit.jit import Array, jit, jit_inner


@jit_inner
def total_slot(grid: Grid, which: int) -> int:
    return grid.spec[0].first_history_slot + which


@jit_inner
def source_slot(grid: Grid, source: int, which: int) -> int:
    return grid.spec[0].first_history_slot + HISTORY_TOTALS + SOURCE_SLOTS * source + which


@jit_inner
def served_before_slot(grid: Grid, load: int) -> int:
    """It holds 1 once the block has been on and has gone off again."""
    return source_slot(grid, len(grid.units) + len(grid.batteries), 0) + load


@jit_inner
def steps_online(grid: Grid, state: Array, index: int) -> float:
    """Of a unit, over all its runs. The step in which it comes online counts as none."""
    unit, earlier = grid.units[index], state[source_slot(grid, index, STEPS_ONLINE)]
    if phase(state, unit, state[STEP]) != ONLINE:
        return earlier
    return earlier - steps_to_online(state, unit)


@jit_inner
def has_tripped(grid: Grid, state: Array, index: int) -> bool:
    return state[source_slot(grid, index, TRIPPED_AFTER)] != OFF


@jit_inner
def awaits_restart(grid: Grid, state: Array) -> bool:
    """Whether some black-start source is to come live again."""
    for source in range((len(grid.units) + len(grid.batteries)) * grid.spec[0].eventful):
        if state[source_slot(grid, source, RESTART)] > state[STEP]:
            return True
    return False


@jit
def awaits_event(grid: Grid, state: Array) -> bool:
    """Whether waiting will bring a restart, or a trip before the episode ends."""
    for index, unit in enumerate(grid.units[: len(grid.units) * grid.spec[0].eventful]):
        if is_on(state, unit) and not has_tripped(grid, state, index):
            if unit.trip_steps - steps_online(grid, state, index) <= grid.spec[0].max_steps - state[STEP]:
                return True
    return awaits_restart(grid, state)

"""Which island a bus is in, and the one island that the physics is looking at.

An island is known by the index of the first of `grid.origins` in it. Balance, flows, voltage and frequency each work
on the buses marked in `work.inside`. In a case with one origin that is every bus, and is never changed.
"""

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import NONE
from restore_env._engine.arrays.vectors import is_live
from restore_env._engine.arrays.work import Work
from restore_env._jit.jit import Array, jit, jit_inner


@jit_inner
def island_of(grid: Grid, state: Array, bus: int) -> int:
    """`NONE` for a dead bus."""
    if len(grid.origins) == 1:
        return 0 if is_live(state, bus) else NONE
    return int(state[grid.spec[0].first_island_slot + bus])


@jit_inner
def stands(grid: Grid, state: Array, island: int) -> bool:
    """Whether it has not been tied into one that comes before it."""
    return island_of(grid, state, grid.origins[island].bus) == island


@jit_inner
def is_dark(grid: Grid, state: Array) -> bool:
    """Whether there is no island at all."""
    for origin in grid.origins:  # noqa: SIM110
        if is_live(state, origin.bus):
            return False
    return True


@jit_inner
def apart_island(grid: Grid, work: Work, bus: int) -> int:
    """That of a live bus after the last `switch`, if its ties had not been made."""
    return 0 if len(grid.origins) == 1 else work.apart[bus]


@jit
def focus(grid: Grid, work: Work, state: Array, island: int) -> None:
    work.island[0].index = island
    for bus in range(len(work.inside) if len(grid.origins) > 1 else 0):
        work.inside[bus] = island_of(grid, state, bus) == island


@jit
def focus_apart(grid: Grid, work: Work, island: int) -> None:
    work.island[0].index = island
    for bus in range(len(work.inside) if len(grid.origins) > 1 else 0):
        work.inside[bus] = work.apart[bus] == island


@jit_inner
def slack_bus(grid: Grid, work: Work) -> int:
    return grid.origins[work.island[0].index].bus

"""LU factors of a matrix of 2 × 2 blocks, one per live bus and two per entry of the grid's pattern.

A vector holds a pair per bus as a complex number. `lower[entry]` is the block in the entry's row and its column, and
`upper[entry]` the one mirrored to it. The order is fixed, so there is no pivoting beyond the blocks.
"""

import numpy as np

from restore_env._arrays.grid import Grid
from restore_env._compiling.jit import Array, Row, jit_inner, jit_numeric

_LEAST_PIVOT = 1e-12


@jit_numeric
def set_block(block: Row, a: float, b: float, c: float, d: float) -> None:
    block.a, block.b, block.c, block.d = a, b, c, d


@jit_numeric
def _product(x: Row, y: Row) -> tuple[float, float, float, float]:
    return x.a * y.a + x.b * y.c, x.a * y.b + x.b * y.d, x.c * y.a + x.d * y.c, x.c * y.b + x.d * y.d


@jit_numeric
def _subtract_product(target: Row, left: Row, right: Row) -> None:
    a, b, c, d = _product(left, right)
    set_block(target, target.a - a, target.b - b, target.c - c, target.d - d)


@jit_numeric
def _times(x: Row, pair: complex) -> complex:
    return complex(x.a * pair.real + x.b * pair.imag, x.c * pair.real + x.d * pair.imag)


@jit_numeric
def _transposed_times(x: Row, pair: complex) -> complex:
    return complex(x.a * pair.real + x.c * pair.imag, x.b * pair.real + x.d * pair.imag)


@jit_inner
def factorise_blocks(grid: Grid, buses: Array, diagonal: Array, lower: Array, upper: Array) -> bool:
    """In place, for the live `buses` in the grid's order. Returns whether the determinant is positive.

    The diagonal is left inverted.
    """
    rows, starts, positive = grid.entry_row, grid.column_start, True
    for bus in buses:
        pivot, column = diagonal[bus], np.uint64(grid.bus_column[bus])
        determinant = pivot.a * pivot.d - pivot.b * pivot.c
        positive ^= determinant < 0
        scale = 1 / (determinant if abs(determinant) > _LEAST_PIVOT else _LEAST_PIVOT)
        set_block(pivot, pivot.d * scale, -pivot.b * scale, -pivot.c * scale, pivot.a * scale)
        first, last = np.uint64(starts[column]), np.uint64(starts[column + np.uint64(1)])
        for at in range(first, last):
            set_block(lower[at], *_product(lower[at], pivot))
        for at in range(first, last):
            if lower[at].a == 0.0 and lower[at].b == 0.0:  # a line that is not closed yet
                continue
            row = np.uint64(rows[at])
            _subtract_product(diagonal[row], lower[at], upper[at])
            target = np.uint64(starts[np.uint64(grid.bus_column[row])])
            for later in range(at + np.uint64(1), last):
                while rows[target] != rows[later]:
                    target += np.uint64(1)
                _subtract_product(upper[target], lower[at], upper[later])
                _subtract_product(lower[target], lower[later], upper[at])
    return positive


@jit_numeric
def _entries(grid: Grid, bus: int) -> range:
    column = np.uint64(grid.bus_column[bus])
    return range(np.uint64(grid.column_start[column]), np.uint64(grid.column_start[column + np.uint64(1)]))


@jit_inner
def solve_blocks(grid: Grid, buses: Array, diagonal: Array, lower: Array, upper: Array, vector: Array) -> None:
    rows = grid.entry_row
    for bus in buses:
        own = vector[bus]
        for at in _entries(grid, bus):
            vector[np.uint64(rows[at])] -= _times(lower[at], own)
    for bus in buses[::-1]:
        rest = vector[bus]
        for at in _entries(grid, bus):
            rest -= _times(upper[at], vector[np.uint64(rows[at])])
        vector[bus] = _times(diagonal[bus], rest)


@jit_inner
def solve_blocks_transposed(
    grid: Grid, buses: Array, diagonal: Array, lower: Array, upper: Array, vector: Array
) -> None:
    rows = grid.entry_row
    for bus in buses:
        own = vector[bus] = _transposed_times(diagonal[bus], vector[bus])
        for at in _entries(grid, bus):
            vector[np.uint64(rows[at])] -= _transposed_times(upper[at], own)
    for bus in buses[::-1]:
        for at in _entries(grid, bus):
            vector[bus] -= _transposed_times(lower[at], vector[np.uint64(rows[at])])

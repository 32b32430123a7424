"""LU factors of a matrix of 2 × 2 blocks, one per live bus and two per entry of the grid's pattern.

A vector holds a pair per bus as a complex number. `lower[entry]` is the block in the entry's row and its column, and
`upper[entry]` the one mirrored to it. The order is fixed, so there is no pivoting beyond the blocks.

Solving runs down one flat list of the `couplings` that are not 0. Loops over each bus's two or three entries were
mostly mispredicted branches.
"""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._jit.jit import Array, Row, jit_inner, jit_numeric
from restore_env._jit.lanes import Lanes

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
def _transposed_times(x: Row, pair: Row) -> tuple[Lanes, Lanes]:
    return x.a * pair.active + x.c * pair.reactive, x.b * pair.active + x.d * pair.reactive


@jit_numeric
def _subtract_transposed(target: Row, x: Row, pair: Row) -> None:
    active, reactive = _transposed_times(x, pair)
    target.active, target.reactive = target.active - active, target.reactive - reactive


@jit_inner
def factorise_blocks(
    grid: Grid, buses: Array, diagonal: Array, lower: Array, upper: Array, couplings: Array
) -> tuple[bool, int]:
    """In place, for the live `buses` in the grid's order. Returns whether the determinant is positive, and how many
    couplings there are.

    The diagonal is left inverted, and the upper blocks divided by it.
    """
    rows, starts, positive, count = grid.entry_row, grid.column_start, True, 0
    for bus in buses:
        pivot, column = diagonal[bus], np.uint64(grid.bus_column[bus])
        determinant = pivot.a * pivot.d - pivot.b * pivot.c
        positive ^= determinant < 0
        scale = 1 / (determinant if abs(determinant) > _LEAST_PIVOT else _LEAST_PIVOT)
        set_block(pivot, pivot.d * scale, -pivot.b * scale, -pivot.c * scale, pivot.a * scale)
        first, last = np.uint64(starts[column]), np.uint64(starts[column + np.uint64(1)])
        for at in range(first, last):
            set_block(lower[at], *_product(lower[at], pivot))
        first_coupling = count
        for at in range(first, last):
            if lower[at].a == 0.0 and lower[at].b == 0.0:  # a line that is not closed yet
                continue
            row = np.uint64(rows[at])
            coupling, count = couplings[count], count + 1
            coupling.entry, coupling.row, coupling.column = at, row, bus
            _subtract_product(diagonal[row], lower[at], upper[at])
            target = np.uint64(starts[np.uint64(grid.bus_column[row])])
            for later in range(at + np.uint64(1), last):
                while rows[target] != rows[later]:
                    target += np.uint64(1)
                _subtract_product(upper[target], lower[at], upper[later])
                _subtract_product(lower[target], lower[later], upper[at])
        for coupling in couplings[first_coupling:count]:
            set_block(upper[coupling.entry], *_product(pivot, upper[coupling.entry]))
    return positive, count


@jit_inner
def solve_blocks(buses: Array, couplings: Array, diagonal: Array, lower: Array, upper: Array, vector: Array) -> None:
    for at in couplings:
        vector[at.row] -= _times(lower[at.entry], vector[at.column])
    for bus in buses:
        vector[bus] = _times(diagonal[bus], vector[bus])
    for at in couplings[::-1]:
        vector[at.column] -= _times(upper[at.entry], vector[at.row])


@jit_inner
def solve_blocks_transposed(
    buses: Array, couplings: Array, diagonal: Array, lower: Array, upper: Array, vectors: Array
) -> None:
    """For a vector in each lane."""
    for at in couplings:
        _subtract_transposed(vectors[at.row], upper[at.entry], vectors[at.column])
    for bus in buses:
        vectors[bus].active, vectors[bus].reactive = _transposed_times(diagonal[bus], vectors[bus])
    for at in couplings[::-1]:
        _subtract_transposed(vectors[at.column], lower[at.entry], vectors[at.row])

"""The nearest point within linear limits, by the dual active-set method of Goldfarb and Idnani (1983).

Distance is measured in `work.point` over `work.scale`. The caller finds a violated limit, puts its gradient times the
scale into `work.normal`, and calls `enforce`, until none is left. So only limits that bind are ever looked at
closely. The active limits' normals are kept as an orthonormal basis and a triangular factor.
"""

import numpy as np

from restore_env._arrays.layout import NONE
from restore_env._arrays.work import Work
from restore_env._compiling.jit import Array, jit_inner, jit_shared


@jit_shared
def enforce(work: Work, size: int, active: int, shortfall: float, equalities: int) -> int:
    """Move the point by `shortfall` along the normal, keeping or releasing the active constraints.

    Returns their new number, or `NONE` if that cannot be done. The first `equalities` are never released.
    """
    basis, triangle, residual = work.projection_basis, work.projection_triangle, work.projection_residual
    coordinates, shift, multiplier = work.projection_coordinates, work.projection_shift, work.projection_multiplier
    own = 0.0
    while True:
        length = _orthogonalise(work, size, active) * (active < size)  # a full basis leaves only rounding
        released, step = NONE, shortfall / length if length > 1e-16 else np.inf
        for row in range(active - 1, -1, -1):
            shift[row] = coordinates[row]
            for later in range(row + 1, active):
                shift[row] -= triangle[row, later] * shift[later]
            shift[row] /= triangle[row, row]
            if row >= equalities and shift[row] > 1e-10 and multiplier[row] / shift[row] < step:
                released, step = row, multiplier[row] / shift[row]
        if step == np.inf:
            return NONE
        if length > 1e-16:
            shortfall -= step * length
            for at in range(size):
                work.point[at] += step * residual[at] * work.scale[at]
        for row in range(active):
            multiplier[row] -= step * shift[row]
        own += step
        if released == NONE:
            for at in range(size):
                basis[active, at] = residual[at] / np.sqrt(length)
            for row in range(active):
                triangle[row, active] = coordinates[row]
            triangle[active, active], multiplier[active] = np.sqrt(length), own
            return active + 1
        _release(work, size, active, released)
        active -= 1


@jit_inner
def _orthogonalise(work: Work, size: int, active: int) -> float:
    """Split the normal into its coordinates in the basis and a residual, whose squared length is returned."""
    basis, residual, coordinates = work.projection_basis, work.projection_residual, work.projection_coordinates
    for at in range(size):
        residual[at], coordinates[at] = work.normal[at], 0.0
    length = _dot(residual, residual, size)
    for _ in range(2):
        for row in range(active):
            along, direction = _dot(basis[row], residual, size), basis[row]
            for at in range(np.uint64(size)):
                residual[at] -= along * direction[at]
            coordinates[row] += along
        before, length = length, _dot(residual, residual, size)
        if length > before / 2:  # only after cancellation is there rounding for a second pass to remove
            break
    return length


@jit_inner
def _dot(one: Array, other: Array, size: int) -> float:
    """In four running sums, which the processor can keep side by side."""
    a = b = c = d = 0.0
    for group in range(np.uint64(size // 4)):
        at = np.uint64(4) * group
        a += one[at] * other[at]
        b += one[at + np.uint64(1)] * other[at + np.uint64(1)]
        c += one[at + np.uint64(2)] * other[at + np.uint64(2)]
        d += one[at + np.uint64(3)] * other[at + np.uint64(3)]
    for last in range(size - size % 4, size):
        a += one[last] * other[last]
    return (a + b) + (c + d)


@jit_inner
def _release(work: Work, size: int, active: int, released: int) -> None:
    """Remove a column of the triangular factor, and make it triangular again by rotations."""
    basis, triangle = work.projection_basis, work.projection_triangle
    for column in range(released, active - 1):
        work.projection_multiplier[column] = work.projection_multiplier[column + 1]
        for row in range(column + 2):
            triangle[row, column] = triangle[row, column + 1]
    for row in range(released, active - 1):
        upper, lower = triangle[row, row], triangle[row + 1, row]
        cosine, sine = upper / np.hypot(upper, lower), lower / np.hypot(upper, lower)
        _rotate(triangle, row, row, active - 1, cosine, sine)
        _rotate(basis, row, 0, size, cosine, sine)


@jit_inner
def _rotate(matrix: Array, row: int, start: int, stop: int, cosine: float, sine: float) -> None:
    """Turn part of a row and of the one below it."""
    for at in range(start, stop):
        one, other = matrix[row, at], matrix[row + 1, at]
        matrix[row, at], matrix[row + 1, at] = cosine * one + sine * other, cosine * other - sine * one

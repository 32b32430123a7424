"""A lower Cholesky factor that follows small changes of its matrix. Each takes the factor, and its size."""

import numpy as np

from restore_env._jit.jit import Array, jit_inner

_MOST_CANCELLED = 1e-6
"""The share of a squared pivot below which taking away has lost too many digits."""


@jit_inner
def forward(factor: Array, size: int, vector: Array) -> None:
    for row in range(size):
        rest, own = vector[row], factor[row]
        for column in range(np.uint64(row)):
            rest -= own[column] * vector[column]
        vector[row] = rest / own[row]


@jit_inner
def backward(factor: Array, size: int, vector: Array) -> None:
    for row in range(size - 1, -1, -1):
        own = factor[row]
        solved = vector[row] = vector[row] / own[row]
        for column in range(np.uint64(row)):
            vector[column] -= own[column] * solved


@jit_inner
def add_square(factor: Array, first: int, size: int, vector: Array, sign: float) -> bool:
    """Add or take away `vector` times itself, from row `first` on. False if the factor must be made anew."""
    for column in range(first, size):
        pivot = factor[column, column]
        square = pivot * pivot + sign * vector[column] ** 2
        if not square > _MOST_CANCELLED * pivot * pivot:
            return False
        factor[column, column] = np.sqrt(square)
        cosine, sine = factor[column, column] / pivot, vector[column] / pivot
        for row in range(column + 1, size):
            factor[row, column] = (factor[row, column] + sign * sine * vector[row]) / cosine
            vector[row] = cosine * vector[row] - sine * factor[row, column]
    return True


@jit_inner
def remove_row(factor: Array, size: int, gone: int, spare: Array) -> None:
    for row in range(gone, size - 1):
        spare[row] = factor[row + 1, gone]
        for column in range(row + 1):
            factor[row, column] = factor[row + 1, column + (column >= gone)]
    add_square(factor, gone, size - 1, spare, 1.0)

"""Putting a group's values where the observation has its columns."""

from typing import NamedTuple

import numpy as np

from restore_env._jit.jit import Array, jit_inline, jit_inner
from restore_env._jit.lanes import least, most
from restore_env.envs.layout import FIRST_ENTRY, FIRST_PLACE, IN_ORDER, ROW_LENGTH, Padded

BOUND = 10.0
"""Every value is clipped to this, either way."""


class Rows(NamedTuple):
    """Where one group's columns are in an observation. Read once per group, and not per row, they stay in registers."""

    out: Array
    first: int
    length: int
    in_order: bool
    places: Array


@jit_inner
def is_wanted(padded: Padded, group: int) -> bool:
    return padded.places[group, ROW_LENGTH] > 0


@jit_inner
def rows_of(padded: Padded, group: int) -> Rows:
    own = padded.places[group]
    in_order = own[IN_ORDER] != 0
    first = own[FIRST_ENTRY] + (own[FIRST_PLACE] if in_order else 0)
    return Rows(padded.observation, first, own[ROW_LENGTH], in_order, own[FIRST_PLACE:])


@jit_inline
def put_row(rows: Rows, index: int, values: tuple[float, ...]) -> None:
    """Write those of a group's values that were asked for, into the row of element `index`."""
    first = rows.first + index * rows.length
    if rows.in_order:  # as in the versions' own observations
        for value in values:
            rows.out[np.uint64(first)], first = least(BOUND, most(-BOUND, value)), first + 1
        return
    for at, value in enumerate(values):
        if rows.places[at] >= 0:
            rows.out[first + rows.places[at]] = least(BOUND, most(-BOUND, value))


@jit_inner
def as_flag(value: bool) -> float:
    return 1.0 if value else 0.0

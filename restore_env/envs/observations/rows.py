"""Putting a group's values where the observation has its columns."""

import numpy as np

from restore_env._jit.jit import jit_inner
from restore_env._jit.lanes import least, most
from restore_env.envs.layout import FIRST_ENTRY, FIRST_PLACE, ROW_LENGTH, Padded

BOUND = 10.0
"""Every value is clipped to this, either way."""


@jit_inner
def is_wanted(padded: Padded, group: int) -> bool:
    return padded.places[group, ROW_LENGTH] > 0


@jit_inner
def put_row(padded: Padded, group: int, index: int, values: tuple[float, ...]) -> None:
    """Write those of a group's values that were asked for, into the row of element `index`."""
    places, out = padded.places[group], padded.observation
    first, at = places[FIRST_ENTRY] + index * places[ROW_LENGTH], FIRST_PLACE
    for value in values:
        if places[at] >= 0:
            out[np.uint64(first + places[at])] = least(BOUND, most(-BOUND, value))
        at += 1


@jit_inner
def as_flag(value: bool) -> float:
    return 1.0 if value else 0.0

"""Copies of an env whose hidden future is drawn afresh."""

import copy
from typing import Self

import numpy as np
from gymnasium.utils import seeding

from restore_env._basics.errors import InputError


class Forkable:
    """It goes before Gymnasium's class among an env's bases, whose `np_random` it extends."""

    _np_random: np.random.Generator | None
    _np_random_seed: int | None

    def _redraw(self, random: np.random.Generator) -> None:
        raise NotImplementedError

    @property
    def np_random(self) -> np.random.Generator:
        """The env's generator. Giving it a new one draws the hidden future afresh, as `fork` does."""
        return super().np_random  # type: ignore[misc]

    @np_random.setter
    def np_random(self, random: np.random.Generator) -> None:
        if not isinstance(random, np.random.Generator):
            raise InputError(f"np_random: got {type(random).__name__}. Give numpy.random.default_rng(seed).")
        self._np_random, self._np_random_seed = random, -1  # Gymnasium's mark for a seed that is not known
        self._redraw(random)

    def fork(self, seed: int | None = None) -> Self:
        """A copy in the same state, whose hidden future is drawn afresh from `seed`, given all that has been seen.

        That is the trips and failed starts to come, and the truth behind a forecast. So a tree search on forks knows
        no more than the agent does. A plain `copy.deepcopy` meets the same future as this env.
        """
        if seed is not None and (isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0):
            raise InputError(f"seed: {seed!r} is not allowed. Give a whole number of at least 0.")
        random, used = seeding.np_random(None if seed is None else int(seed))
        twin = copy.deepcopy(self)
        twin.np_random, twin._np_random_seed = random, used
        return twin

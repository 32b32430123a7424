"""The scratch space in which an env's steps are worked out. Each thread has its own, and copies of the env share it."""

import threading
import weakref
from collections.abc import Hashable
from typing import Any, Self

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.work import build_work, new_memo


class _Memo(threading.local):
    """The simulations that one thread remembers."""

    def __init__(self, entries: int) -> None:
        self.answers = new_memo(entries)


class Works(threading.local):
    """For grids of one shape. Steps are made in the first of the `pair`, and masks in the second."""

    def __init__(self, truth: Grid, known: Grid, memo: _Memo) -> None:
        self.pair = build_work(truth, memo=memo.answers), build_work(known, memo=memo.answers)


class Scratch:
    def __init__(self, memo_entries: int) -> None:
        self._memo_entries, self._memo = memo_entries, _Memo(memo_entries)
        self._by_shape = weakref.WeakValueDictionary[Hashable, Works]()

    def works_for(self, shape: Hashable, truth: Grid, known: Grid) -> Works:
        """They last for as long as the caller keeps them."""
        return self._by_shape.get(shape) or self._by_shape.setdefault(shape, Works(truth, known, self._memo))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Scratch, (self._memo_entries,)

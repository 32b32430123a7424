"""Search on large and wide cases: a whole pass under one tactic, and then passes under changes of the best so far."""

import itertools
import logging
import random
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from restore_env import State
from restore_env.compiled import (
    BANKING,
    RESTING,
    Array,
    CompiledCase,
    Played,
    Tactic,
    greedy_tactic,
    layout,
    play_pass,
    unpack,
)

_log = logging.getLogger(__name__)
_AT_ONCE = 2
"""Passes side by side. It is fixed, so that the plan does not depend on the machine."""
_TRIALS_PER_STEP = 12
"""At effort 1, trial steps per step of the plan. It makes planning about that many times as long as a replay."""
_TRIALS_BY_ELEMENTS = 4_000_000
"""Divided by the number of elements, the least number of trial steps at effort 1: some seconds' worth."""
_MOST_PASSES = 300
_LEAST_SECONDS = 1.0
"""The first passes have this long under any time limit. It sees a hundred buses through."""
_FEW_KINDS, _AMPLE_SECONDS = 100, 300
"""With more kinds of machine, simulating is most of a pass, at about 20 ms a step on ACTIVSg2000. Only the passes that
win are then simulated in full, unless a time limit leaves no room for that."""
_MOST_DARING = 100
"""Elements, past which going back from each start that fails takes too long."""
_CHANGES: dict[str, tuple[Any, ...]] = {
    "aim": (BANKING, RESTING),
    "daring": (True, False),
    "battery_pull": (1.0, 0.0, 5.0),
    "wariness": (1, 0, 2),
    "load_pull": (0.5, 0.03, 2.0),
    "relief_pull": (30.0, 0.0, 3.0),
    "boldness": (0.45, 1.0, 0.2),
    "tie_pull": (0.0, 1.0, 0.3),
    "size_pull": (0.3, -0.3, 0.0),
    "reserve": (0.05, 0.5, 0.0),
    "thrift": (0.5, 0.0, 0.9),
    "pace": (0.7, 0.0, 1.0),
    "evenness": (0.1, 0.9, 0.5),
}
"""The values that are tried, with those first that helped most often."""
_BOLDER = Tactic(wariness=1, load_pull=0.5, relief_pull=30.0, aim=BANKING)
"""Beside the default in the first round. On most public grids it has a tenth to a half less delay, and takes longer."""
_SLOWER: dict[str, Any] = {"pace": 1.5, "wariness": 1}
"""In its place with `ac_dispatch`."""
_CAUTIOUS: tuple[dict[str, Any], ...] = (
    {"pace": 1.0, "relief_pull": 30.0, "boldness": 0.4},
    {"thrift": 0.9, "load_pull": 0.5, "reserve": 0.5},
    {"pace": 3.0, "boldness": 0.2, "tie_pull": 0.0},
    {"thrift": 0.5, "load_pull": 3.0, "boldness": 0.2, "size_pull": 0.5},
    {"pace": 1.0, "thrift": 1.0, "size_pull": -0.5, "wariness": 0},
    {"pace": 30.0, "boldness": 0.0},
)
"""Tried, whatever the effort, for as long as no pass is complete."""
_DARING: tuple[dict[str, Any], ...] = ({"daring": True}, {"daring": True, "reserve": 0.0})
"""Likewise, and first, on a small case."""


def rank(played: Played, max_steps: int) -> tuple[bool, bool, float]:
    end = played.end
    rest = end[layout.WEIGHT_OFF] * (max_steps - end[layout.STEP]) * (end[layout.END] == layout.RUNNING)
    return end[layout.END] != layout.COMPLETED, played.stuck, round(end[layout.DELAY] + rest, 8)


def _matters(key: str, compiled: CompiledCase) -> bool:
    case = compiled.case
    rated = compiled.rated
    needs = {"tie_pull": len(compiled.island_names) > 1, "thrift": compiled.banded, "aim": bool(case.storage)}
    needs |= dict.fromkeys(("pace", "evenness"), case.ac_dispatch)
    small = sum(map(len, compiled.records.values())) <= _MOST_DARING
    needs["daring"] = small and any(unit.min_mw for unit in case.generators)
    return (needs | {"relief_pull": rated, "wariness": rated, "battery_pull": bool(case.storage)}).get(key, True)


def _changes(compiled: CompiledCase, best: list[Tactic]) -> Iterator[Tactic]:
    """Each value in turn, and then random ones along with random urges, always from the last in `best`."""
    keys = [key for key in _CHANGES if _matters(key, compiled)]
    for at, key in itertools.product(range(3), keys):
        if at < len(_CHANGES[key]) and getattr(best[-1], key) != _CHANGES[key][at]:
            yield replace(best[-1], **{key: _CHANGES[key][at]})
    stream, groups = (
        random.Random(0),
        [records["slot"].tolist() for records in compiled.records.values() if len(records)],
    )
    while True:
        urges = np.ones(compiled.state_size) if best[-1].urges is None else best[-1].urges.copy()
        slots = groups[int(stream.random() * len(groups))]
        for _ in range(1 + int(stream.random() * len(slots) / 3)):
            urges[slots[int(stream.random() * len(slots))]] *= 4 ** (2 * stream.random() - 1)
        key = keys[int(stream.random() * len(keys))]
        change = {key: _CHANGES[key][int(stream.random() * len(_CHANGES[key]))]} if stream.random() < 0.3 else {}
        yield replace(best[-1], urges=urges, **change)


class Passes:
    """`improve` yields each pass that beats all before it, even one that the deadline has cut short."""

    def __init__(self, state: State, effort: float, deadline: float) -> None:
        self._compiled, self._values = unpack(state)
        self._effort, self._deadline, self._stop = effort, deadline, threading.Event()
        self._trials = self._rounds = 0
        grid = self._compiled.grid
        costly = len(np.unique(grid.governors["likeness"])) > _FEW_KINDS and not len(grid.batteries)
        self._trusting = costly and deadline - time.perf_counter() > _AMPLE_SECONDS
        self._budget, self._started, self._told = 0.0, time.perf_counter(), time.perf_counter()

    def _go_on(self, state: Array) -> bool:
        now = time.perf_counter()
        if now - self._told > 1 and not self._rounds:
            self._told, done = now, 1 - state[layout.STILL_OFF] / self._values[layout.STILL_OFF]
            left = (now - self._started) * (1 - done) / max(done, 0.02)
            _log.info(
                "first passes: step %d, %.0f%% switched, about %.0f s to go", state[layout.STEP], 100 * done, left
            )
        first = not self._rounds and now < self._started + _LEAST_SECONDS
        return (first or now < self._deadline) and not self._stop.is_set()

    def _play(self, tactic: Tactic) -> Played:
        tactic = replace(tactic, trusting=self._trusting)
        return play_pass(self._compiled.grid, self._compiled.work, self._values, tactic, go_on=self._go_on)

    def _checked(self, played: Played, tactic: Tactic) -> Played:
        """With every step simulated. Unlike a pass, that can be shared among threads."""

        def holds(share: int) -> bool:
            return played.holds(self._compiled.grid, self._compiled.work, self._values, share, _AT_ONCE)

        if not any(unseen for _, _, unseen in played.packed):
            return played
        _log.info("simulating the %d steps of a better plan", len(played.packed))
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            if all(pool.map(holds, range(_AT_ONCE))):
                return played
        self._trusting = False
        return self._play(tactic)

    def improve(self) -> Iterator[Played]:
        first, ac_dispatch = greedy_tactic(self._compiled.grid), self._compiled.case.ac_dispatch
        tactics, elements = [first], sum(map(len, self._compiled.records.values()))
        daring = _DARING * _matters("daring", self._compiled)
        changes, cautious = _changes(self._compiled, tactics), (replace(first, **own) for own in (*daring, *_CAUTIOUS))
        batch, best = [first, replace(first, **_SLOWER) if ac_dispatch else _BOLDER], None
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            try:
                while batch:
                    for tactic, played in zip(batch, pool.map(self._play, batch), strict=True):
                        self._trials += played.trials
                        if self._beats(played, best) and self._beats(played := self._checked(played, tactic), best):
                            best = played
                            tactics.append(tactic)
                            yield played
                    assert best is not None
                    self._rounds += 1
                    self._budget = self._effort * max(
                        _TRIALS_PER_STEP * len(best.packed), _TRIALS_BY_ELEMENTS / elements
                    )
                    batch = self._next_batch(best, cautious, changes)
            finally:
                self._stop.set()

    def _beats(self, played: Played, best: Played | None) -> bool:
        return best is None or rank(played, self._compiled.case.max_steps) < rank(best, self._compiled.case.max_steps)

    def _next_batch(self, best: Played, cautious: Iterator[Tactic], changes: Iterator[Tactic]) -> list[Tactic]:
        if time.perf_counter() >= self._deadline:
            return []
        if best.end[layout.END] != layout.COMPLETED and (batch := list(itertools.islice(cautious, _AT_ONCE))):
            return batch
        if (
            self._trials * (1 + 1 / self._rounds) > self._budget
            or _AT_ONCE * self._rounds >= self._effort * _MOST_PASSES
        ):
            return []
        self._tell_of(best)
        return list(itertools.islice(changes, _AT_ONCE))

    def _tell_of(self, best: Played) -> None:
        left = (time.perf_counter() - self._started) * (self._budget / max(self._trials, 1) - 1)
        delay = rank(best, self._compiled.case.max_steps)[2]
        _log.info("improving on a delay of %.1f, at most about %.0f s to go", delay, max(left, 0))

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
from restore_env.compiled import BANKING, RESTING, Array, CompiledCase, Played, Tactic, layout, play_pass, unpack

_log = logging.getLogger(__name__)
_AT_ONCE = 2
"""Passes side by side. It is fixed, so that the plan does not depend on the machine."""
_TRIALS_PER_STEP = 12
"""At effort 1, trial steps per step of the plan. It makes planning about that many times as long as a replay."""
_TRIALS_BY_ELEMENTS = 4_000_000
"""Divided by the number of elements, the least number of trial steps at effort 1: some seconds' worth."""
_MOST_PASSES = 300
_CHANGES: dict[str, tuple[Any, ...]] = {
    "aim": (BANKING, RESTING),
    "battery_pull": (1.0, 0.0, 5.0),
    "wariness": (1, 0, 2),
    "load_pull": (0.5, 0.03, 2.0),
    "relief_pull": (30.0, 0.0, 3.0),
    "boldness": (0.45, 1.0, 0.2),
    "tie_pull": (0.0, 1.0, 0.3),
    "size_pull": (0.3, -0.3, 0.0),
    "reserve": (0.05, 0.5, 0.0),
    "thrift": (0.5, 0.0, 0.9),
}
"""The values that are tried, with those first that helped most often."""
_BOLDER = Tactic(wariness=1, load_pull=0.5, relief_pull=30.0, aim=BANKING)
"""Beside the default in the first round. On most public grids it has a tenth to a half less delay, and takes longer."""
_CAUTIOUS: tuple[dict[str, Any], ...] = (
    {"pace": 1.0, "relief_pull": 30.0, "boldness": 0.4},
    {"thrift": 0.9, "load_pull": 0.5, "reserve": 0.5},
    {"pace": 3.0, "boldness": 0.2, "tie_pull": 0.0},
    {"thrift": 0.5, "load_pull": 3.0, "boldness": 0.2, "size_pull": 0.5},
    {"pace": 1.0, "thrift": 1.0, "size_pull": -0.5, "wariness": 0},
    {"pace": 30.0, "boldness": 0.0},
)
"""Tried, whatever the effort, for as long as no pass is complete."""


def rank(played: Played, max_steps: int) -> tuple[bool, bool, float]:
    end = played.end
    rest = end[layout.WEIGHT_OFF] * (max_steps - end[layout.STEP]) * (end[layout.END] == layout.RUNNING)
    return end[layout.END] != layout.COMPLETED, played.stuck, round(end[layout.DELAY] + rest, 8)


def _matters(key: str, compiled: CompiledCase) -> bool:
    case = compiled.case
    rated = any(line.rating_mw for line in case.lines)
    needs = {"tie_pull": len(compiled.island_names) > 1, "thrift": compiled.banded, "aim": bool(case.storage)}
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
    """`improve` yields each pass that beats all before it, also those that time or an interrupt has cut short."""

    def __init__(self, state: State, effort: float, deadline: float) -> None:
        self._compiled, self._values = unpack(state)
        self._effort, self._deadline, self._stop = effort, deadline, threading.Event()
        self._trials = self._rounds = 0
        self._budget, self._started, self._told = 0.0, time.perf_counter(), time.perf_counter()

    def _go_on(self, state: Array) -> bool:
        now = time.perf_counter()
        if now - self._told > 1 and not self._rounds:
            self._told, done = now, 1 - state[layout.STILL_OFF] / self._values[layout.STILL_OFF]
            left = (now - self._started) * (1 - done) / max(done, 0.02)
            _log.info("first plan: step %d, %.0f%% switched, about %.0f s to go", state[layout.STEP], 100 * done, left)
        return now < self._deadline and not self._stop.is_set()

    def _play(self, tactic: Tactic) -> Played:
        return play_pass(self._compiled.grid, self._compiled.work, self._values, tactic, go_on=self._go_on)

    def improve(self) -> Iterator[Played]:
        case, tactics, best = self._compiled.case, [Tactic()], None
        elements = sum(map(len, self._compiled.records.values()))
        changes, cautious = _changes(self._compiled, tactics), (Tactic(**own) for own in _CAUTIOUS)
        batch = [tactics[0], _BOLDER]
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            while batch:
                futures, interrupt = [pool.submit(self._play, tactic) for tactic in batch], None
                for tactic, future in zip(batch, futures, strict=True):
                    try:
                        played = future.result()
                    except KeyboardInterrupt as error:
                        self._stop.set()
                        played, interrupt = future.result(), error
                    self._trials += played.trials
                    if best is None or rank(played, case.max_steps) < rank(best, case.max_steps):
                        best = played
                        tactics.append(tactic)
                        yield played
                if interrupt:
                    raise interrupt
                assert best is not None
                self._rounds += 1
                self._budget = self._effort * max(_TRIALS_PER_STEP * len(best.packed), _TRIALS_BY_ELEMENTS / elements)
                batch = list(itertools.islice(cautious, _AT_ONCE * rank(best, case.max_steps)[0]))
                affordable = self._trials * (1 + 1 / self._rounds) <= self._budget
                if not batch and affordable and _AT_ONCE * self._rounds < self._effort * _MOST_PASSES:
                    batch = list(itertools.islice(changes, _AT_ONCE))
                    self._tell_of(best)
                batch *= time.perf_counter() < self._deadline

    def _tell_of(self, best: Played) -> None:
        left = (time.perf_counter() - self._started) * (self._budget / max(self._trials, 1) - 1)
        delay = rank(best, self._compiled.case.max_steps)[2]
        _log.info("improving on a delay of %.1f, at most about %.0f s to go", delay, max(left, 0))

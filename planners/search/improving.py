"""The search itself: change a stretch of the best priorities, play on from the state before it, and keep the better."""

import logging
import random
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from planners.search import limits
from planners.search.annealing import annealed
from planners.search.changes import Change, blind_change, next_change
from planners.search.plays import Play, play_on
from planners.search.priorities import as_ranks, by_weight, in_order_of, still_off
from planners.search.sketch import HOPEFUL, build_sketch, sketched_delay
from restore_env import State
from restore_env.compiled import Array, fallback, layout, unpack

_log = logging.getLogger(__name__)
_AT_ONCE = 2
"""Attempts side by side. It is fixed, so that the plan does not depend on the machine."""
_ROUNDS_BY_ELEMENTS, _MOST_WORK = 16_000, 1.5e7
"""At effort 1: the most rounds times the elements, and the most trial steps on a thread times the buses."""
_STEERING_BUSES = 1000
"""With `ac_dispatch` a trial step costs as much as so many more buses: 10 ms on 162 of them, and 14 ms on 2,869."""
_FRUITLESS_ROUNDS, _FRUITLESS_STEPS = 8, 750
"""At effort 1: the rounds in a row that may gain less than `_GAIN`, and more where plans are short and so quick."""
_GAIN = 0.002
_WANDERING = 1.01
"""The second attempt goes on from any play that is within this of the best."""
_LEAST_SECONDS = 2.0
"""The first round has this long under any time limit. It sees a hundred buses through."""
_LOOK_EVERY = 8
"""Steps after which a play is given up if even a hopeful sketch of its rest is no gain."""


class _Tried(NamedTuple):
    play: Play | None
    promised: float = np.inf
    """The delay that the sketch foresaw."""
    key: int = 0


class Improver:
    """More effort goes through the same rounds and then further, so it never gives a worse plan."""

    def __init__(self, state: State, effort: float, deadline: float, *, trusting: bool = False) -> None:
        self._compiled, values = unpack(state)
        self._effort, self._deadline, self._trusting, self._stop = effort, deadline, trusting, threading.Event()
        self._started = time.perf_counter()
        self._told = self._started if effort else np.inf
        self._responses, self._corrections = limits.responses(self._compiled), limits.corrections([])
        start = by_weight(self._compiled.grid, values)
        self._elements = max(len(start.lines) + len(start.units) + len(start.loads), 1)
        self._best = self._other = Play(
            fallback.Played([], values, True, 0), start, {state.step: values}, state.case.max_steps
        )
        self._rounds, self._trials, self._fruitless, self._seen = 0, 0, 0.0, set[int]()
        self._most_trials, self._plain_trials = (
            _MOST_WORK / (len(state.case.buses) + _STEERING_BUSES * state.case.ac_dispatch),
            0,
        )

    def improve(self) -> Iterator[Play]:
        """Each play that beats all before it, even one that the deadline has cut short."""
        measured: list[tuple[float, float]] = []
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            try:
                while not self._rounds or (self._effort and self._goes_on()):
                    before, numbers = self._best.rank, range(_AT_ONCE * self._rounds, _AT_ONCE * (self._rounds + 1))
                    attempts = list(pool.map(self._attempt, numbers))
                    for number, (play, _, key) in zip(numbers, attempts, strict=True):
                        self._seen.add(key)
                        measured += play.limits if play else []
                        if play and (number == 0 or play.rank < self._best.rank):
                            self._best = self._other = play
                            yield play
                        elif play and play.rank <= (*self._best.rank[:2], self._best.rank[2] * _WANDERING):
                            self._other = play
                    self._corrections, self._rounds = limits.corrections(measured), self._rounds + 1
                    self._plain_trials = self._plain_trials or attempts[0].play.played.trials
                    self._trials += max(tried.play.played.trials if tried.play else 0 for tried in attempts)
                    self._count_fruit(before, min(tried.promised for tried in attempts))
            finally:
                self._stop.set()

    def _count_fruit(self, before: tuple[bool, bool, float], promised: float) -> None:
        """A round counts for less while the sketch sees a gain that no play has made."""
        delay = self._best.rank[2]
        if self._best.rank < (*before[:2], before[2] * (1 - _GAIN)):
            self._fruitless = 0.0
        else:
            self._fruitless += 0.25 if promised < delay * (1 - _GAIN) or not self._best.completed else 1.0

    def _goes_on(self) -> bool:
        effort = self._effort if self._best.completed else max(2 * self._effort, 1.0)
        patience = max(_FRUITLESS_ROUNDS, _FRUITLESS_STEPS / max(len(self._best.played.packed), 5))
        most_rounds = min(4 * patience, _ROUNDS_BY_ELEMENTS / self._elements)
        work = (self._trials + self._plain_trials) / self._most_trials  # with the next round's
        done = max(self._rounds / most_rounds, work) / effort
        left = (time.perf_counter() - self._started) * max(1 / done - 1, 0)
        _log.info("improving on a delay of %.1f, at most about %.0f s to go", self._best.rank[2], left)
        return done < 1 and self._fruitless < effort * patience and time.perf_counter() < self._deadline

    def _has_time(self, state: Array) -> bool:
        now = time.perf_counter()
        if now - self._told > 1 and not self._rounds:
            self._told, done = now, 1 - state[layout.STILL_OFF] / self._best.played.end[layout.STILL_OFF]
            left = (now - self._started) * (1 - done) / max(done, 0.02)
            _log.info("first plans: step %d, %.0f%% switched, about %.0f s to go", state[layout.STEP], 100 * done, left)
        at_first = not self._rounds and now < self._started + _LEAST_SECONDS
        return (at_first or now < self._deadline) and not self._stop.is_set()

    def _attempt(self, number: int) -> _Tried:
        if number < 1 + self._compiled.case.ac_dispatch:
            return _Tried(self._plain_play(wariness=2 - number))
        earlier = self._other if number % _AT_ONCE else self._best
        if number > 3 and random.Random(-number).random() < P.get("b", 50) / (self._elements + P.get("b", 50)) + 0.1:
            return self._try(earlier, blind_change(self._compiled, earlier, number), number)
        return self._try(earlier, next_change(self._compiled, earlier, number, int(4 * self._fruitless)), number)

    def _plain_play(self, wariness: int) -> Play:
        """By the env's own ranking, which is there at once, and wary."""
        grid, (step, state) = self._compiled.grid, *self._best.saved.items()
        guide, priorities = fallback.build_guide(grid), still_off(grid, self._best.priorities, state)
        guide.settings["wariness"] = wariness
        guide.settings["trusting"], priorities.habits["pace"] = self._trusting, guide.settings["pace"]
        play = play_on(self._compiled, self._best, step, priorities, guide, self._responses, self._has_time)
        if DEBUG:
            print(
                "   plain",
                time.perf_counter() - self._started,
                play.played.trials,
                play.played.end[0],
                play.rank,
                flush=True,
            )
        for kind in ("units", "loads")[: 1 + self._compiled.case.ac_dispatch]:
            in_order_of(grid, play.priorities, kind, play.played.end)
        return play

    def _try(self, earlier: Play, change: Change, number: int) -> _Tried:
        compiled, grid, state = self._compiled, self._compiled.grid, earlier.saved[change.step]
        sketch = build_sketch(compiled, state, self._responses, self._corrections, change.beliefs)
        share = change.annealing * self._has_time(state)
        found, promised = annealed(grid, sketch, change.priorities, share, change.heat, change.stretch, seed=number)
        key = hash((change.step, *sketch.on_at.tolist(), *found.habits[["banks", "relief_pull"]].item()))
        if key in self._seen and change.annealing:
            return _Tried(None)
        guide = fallback.build_guide(grid, as_ranks(grid, found, sketch.held_until))
        guide.settings["trusting"] = self._trusting
        enough = self._best.rank[2] * _WANDERING if self._best.completed else np.inf

        trials, most_trials = 0, max(self._most_trials / 4, 2 * self._plain_trials)

        def go_on(now: Array) -> bool:
            nonlocal trials
            trials += 1 + guide.progress["refusals"].item()
            if enough < np.inf and now[layout.STEP] % _LOOK_EVERY == 0 and now[layout.STEP] > change.step:
                rest = still_off(grid, found, now)
                rest.traits["blocked_until"] = 0
                hopeful = build_sketch(compiled, now, self._responses, self._corrections, HOPEFUL)
                hopeful.first_tally["shortfall_price"] = 0
                if sketched_delay(grid, hopeful, rest, enough) > enough:
                    return False
            return trials < most_trials and self._has_time(now)

        t = time.perf_counter()
        play = play_on(compiled, earlier, change.step, found, guide, self._responses, go_on)
        if DEBUG:
            e = play.played.end
            print(
                f"   {number} {change.kind} cut {change.step} {found.habits[0]} {tuple(vars(change.beliefs).values())} sketch {promised:.1f} at {t - self._started:.1f} real {time.perf_counter() - t:.1f}s trials {play.played.trials} end {e[0]} off {[int(((e[r['slot']] < 0) & (r['goal'] > 0)).sum()) for r in compiled.records.values()]} {play.rank}",
                flush=True,
            )
        return _Tried(play, promised, key)


DEBUG = False
P = {}

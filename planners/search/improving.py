"""The search itself: change a stretch of the best priorities, play on from the state before it, and keep the better."""

import itertools
import logging
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from planners.search.changes import FIRST_HABITS, Change, next_change, with_other_habits
from planners.search.plays import Play, play_of, play_on
from planners.search.priorities import as_ranks, by_weight, in_order_of, still_off
from planners.search.risk.failures import price_of_failures, with_expected_starts
from planners.search.risk.guarding import Guard, prices_along
from planners.search.risk.stakes import Stakes
from planners.search.sketch import secure_steps
from planners.search.sketch.annealing import annealed
from planners.search.sketch.playing import sketched_delay
from planners.search.sketch.start import HOPEFUL, Beliefs, build_sketch
from planners.whole_plans import Candidate
from restore_env import State
from restore_env.compiled import Array, fallback, layout, to_move, unpack

_log = logging.getLogger(__name__)
_AT_ONCE = 2
"""Attempts in a round, side by side. It is fixed, so that the plan does not depend on the machine."""
_ROUNDS_BY_ELEMENTS, _MOST_WORK = 24_000, 1.5e7
"""At effort 1: the most rounds times elements, and trial steps times buses. The second is about 100 s."""
_STEERING_BUSES = 1000
"""With ratings in AC a trial step costs as much as so many more buses: 10 ms on 162 of them, and 14 ms on 2,869."""
_GAIN, _ROUNDS_WITHOUT_GAIN, _STEPS_WITHOUT_GAIN = 0.002, 22, 1500
"""At effort 1 so many rounds in a row may gain less, or so many over a plan's steps, since short plans are quick."""
_LEAST_TO_FINISH = 0.3
"""The least effort while no play is complete and on time. It finishes every small mesh that brute force does."""
_WANDERING = 1.03
"""A round's second attempt goes on from any play that is within this of the best. With 1.01 small cases got stuck."""
_LEAST_SECONDS = 2.0
"""The first round has this long under any time limit. It sees a hundred buses through."""
_LOOK_EVERY = 8
"""Steps after which a play is given up if even a hopeful sketch of its rest is no gain."""
_SURE_RISK = 0.8
"""The share of the best play's risk that any other is taken to have too, before it is played."""


class _Tried(NamedTuple):
    play: Play | None
    promised: float = np.inf
    """The delay that the sketch foresaw."""
    key: int = 0


@dataclass
class _Spent:
    """What one call of `improve` has used. It counts trial steps, not seconds, so that any machine plays alike."""

    started: float
    rounds: int = 0
    trials: int = 0
    rounds_without_gain: float = 0.0
    sketches: set[int] = field(default_factory=set)
    """The keys of the sketched plans that have been played, so that none is played twice."""


class Improver:
    """Rounds of two attempts each. An attempt changes the priorities of an earlier play, and plays them for real.

    The first attempt of a round goes on from the best play. The second goes on from any that is nearly as good, which
    lets the search leave a local optimum. More effort goes through the same rounds and then further, so it never ranks
    its best play lower. A `trusting` one leaves the steps that are far below the frequency's limit unsimulated.
    """

    def __init__(self, state: State, effort: float, deadline: float, *, trusting: bool = False) -> None:
        (self._compiled, values), case = unpack(state), state.case
        self._effort, self._deadline, self._trusting = effort, deadline, trusting
        self._elements = max(values[layout.STILL_OFF], 1)
        self._most_trials = _MOST_WORK / (len(case.buses) + _STEERING_BUSES * self._compiled.ac_rated)
        self._trials_of_a_play = 0
        self._last_logged = time.perf_counter()
        self._spent, self._stop = _Spent(self._last_logged), threading.Event()
        unplayed, start = fallback.Played([], values, True, 0), by_weight(self._compiled.grid, values)
        self._best = self._nearly_best = Play(unplayed, start, {state.step: values}, case.max_steps, np.zeros(0))
        self._has_played = False
        self._stakes: Stakes | None = None
        # The sketch's formula for the secure step, and how real plays have corrected it.
        self._responses = secure_steps.responses(self._compiled)
        self._corrections = self._corrections_for_prices = secure_steps.corrections([])

    def weigh(self, stakes: Stakes, best: Candidate, effort: float, deadline: float) -> None:
        """Have the next `improve` go on from the `best` plan so far, by its expected delay."""
        compiled, play = self._compiled, self._best
        if best.complete_first() < (play.rank[0], *play.rank[2:]):
            play = play_of(compiled, play, (to_move(compiled, action) for action in best.actions))
        self._stakes, self._effort, self._deadline, self._trusting = stakes, effort, deadline, False
        self._corrections_for_prices = self._corrections  # which stay, so that all plays are priced alike
        priced = prices_along(compiled, stakes, play.saved[min(play.saved)], play.played.moves(compiled.grid))
        prices = dict(itertools.takewhile(lambda _: time.perf_counter() < deadline, priced))
        self._best = self._nearly_best = self._with_failures(replace(play, prices=prices))
        self._spent, self._stop = _Spent(time.perf_counter()), threading.Event()
        self._has_played = True

    def _with_failures(self, play: Play) -> Play:
        compiled = self._compiled
        if not (self._stakes and self._stakes.odds and compiled.grid.spec["doubtful_starts"].item()):
            return play
        sketch = build_sketch(
            compiled, play.saved[min(play.saved)], self._responses, self._corrections_for_prices, Beliefs()
        )
        a_step = float(np.mean(list(play.prices.values()) or [0.0]))
        return replace(play, price_of_failures=price_of_failures(compiled.grid, sketch, play.priorities, a_step))

    def improve(self) -> Iterator[Play]:
        """Each play that beats all before it, even one that the deadline has cut short."""
        spent, measured = self._spent, list[tuple[float, float]]()
        least_rounds = FIRST_HABITS // _AT_ONCE if self._stakes else 1
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            try:
                while spent.rounds < least_rounds or (self._effort and self._goes_on()):
                    earlier, numbers = self._best, range(_AT_ONCE * spent.rounds, _AT_ONCE * (spent.rounds + 1))
                    attempts = list(pool.map(self._attempt, numbers))
                    for play in (tried.play for tried in attempts if tried.play):
                        measured += play.limits
                        self._keep(play)
                    if self._best is not earlier:
                        yield self._best
                    self._corrections = secure_steps.corrections(measured)
                    self._count_round(attempts, earlier)
            finally:
                self._stop.set()

    def _keep(self, play: Play) -> None:
        *ahead_of_delay, delay = self._best.rank
        if play.rank < self._best.rank or not self._has_played:
            self._best = self._nearly_best = play
            self._has_played = True
        elif play.rank <= (*ahead_of_delay, delay * _WANDERING):
            self._nearly_best = play

    def _count_round(self, attempts: list[_Tried], earlier: Play) -> None:
        """A round without a gain counts for a quarter while the sketch sees one, or the best play is unsound."""
        spent, best = self._spent, self._best
        spent.rounds += 1
        spent.trials += max((tried.play.played.trials for tried in attempts if tried.play), default=0)
        spent.sketches.update(tried.key for tried in attempts)
        self._trials_of_a_play = self._trials_of_a_play or best.played.trials
        promised = min(tried.promised for tried in attempts) + best.risk
        if best.rank < (*earlier.rank[:-1], earlier.rank[-1] * (1 - _GAIN)):
            spent.rounds_without_gain = 0.0
        else:
            spent.rounds_without_gain += 0.25 if promised < best.rank[-1] * (1 - _GAIN) or not best.sound else 1.0

    def _goes_on(self) -> bool:
        """Whether the effort allows another round: by their number, their trial steps, and the last gain."""
        spent, effort = self._spent, self._effort if self._best.sound else max(2 * self._effort, _LEAST_TO_FINISH)
        patience = max(_ROUNDS_WITHOUT_GAIN, _STEPS_WITHOUT_GAIN / max(len(self._best.played.packed), 12))
        most_rounds = min(3 * patience, _ROUNDS_BY_ELEMENTS / self._elements)
        done = max(spent.rounds / most_rounds, (spent.trials + self._trials_of_a_play) / self._most_trials) / effort
        left = (time.perf_counter() - spent.started) * max(1 / done - 1, 0)
        _log.info("improving on a delay of %.1f, at most about %.0f s to go", self._best.rank[-1], left)
        return bool(done < 1 and spent.rounds_without_gain < effort * patience and time.perf_counter() < self._deadline)

    def _has_time(self, state: Array) -> bool:
        """Asked at each step of a play. In the first round it also logs how far that has come."""
        spent, now = self._spent, time.perf_counter()
        if now - self._last_logged > 1 and self._effort and not spent.rounds:
            self._last_logged, done = now, 1 - state[layout.STILL_OFF] / self._elements
            left = (now - spent.started) * (1 - done) / max(done, 0.02)
            _log.info("first plans: step %d, %.0f%% switched, about %.0f s to go", state[layout.STEP], 100 * done, left)
        at_first = not (spent.rounds or self._stakes) and now < spent.started + _LEAST_SECONDS
        return (at_first or now < self._deadline) and not self._stop.is_set()

    def _attempt(self, number: int) -> _Tried:
        """Under AC limits a sketch needs a real play to learn from, so the first round has two plain ones."""
        if number < 1 + self._compiled.ac_rated and not self._stakes:
            return _Tried(self._plain_play(trap_checks=2 - number))
        if self._stakes and (number < FIRST_HABITS or number % _AT_ONCE == 0):
            return self._try(self._best, with_other_habits(self._compiled, self._best, number), number)
        earlier, failures = (
            self._nearly_best if number % _AT_ONCE else self._best,
            int(4 * self._spent.rounds_without_gain),
        )
        return self._try(earlier, next_change(self._compiled, earlier, number, failures), number)

    def _plain_play(self, trap_checks: int) -> Play:
        """By the env's own ranking, which is there at once."""
        grid, (step, state) = self._compiled.grid, *self._best.saved.items()
        guide, priorities = fallback.build_guide(grid), still_off(grid, self._best.priorities, state)
        guide.settings["trap_checks"], guide.settings["trusting"] = trap_checks, self._trusting
        priorities.habits["pace"] = guide.settings["pace"]
        play = play_on(self._compiled, self._best, step, priorities, guide, self._responses, self._has_time)
        for kind in ("units", "loads")[: 1 + (self._compiled.ac_rated or grid.spec["last_overdue"].item() > 0)]:
            in_order_of(grid, play.priorities, kind, play.played.end)
        play.priorities.traits["held_until"][grid.units["slot"]] = play.played.end[grid.units["slot"]]
        return play

    def _try(self, earlier: Play, change: Change, number: int) -> _Tried:
        """Anneal the changed priorities on the sketch, if the change has one, and play them while they may win."""
        compiled, grid, state = self._compiled, self._compiled.grid, earlier.saved[change.step]
        found, promised, key = change.priorities, np.inf, 0
        if change.beliefs:
            sketch = build_sketch(compiled, state, self._responses, self._corrections, change.beliefs)
            share = change.annealing * self._has_time(state)
            believed = with_expected_starts(grid) if self._stakes and self._stakes.odds else grid
            found, promised = annealed(believed, sketch, found, share, change.heat, change.stretch, seed=number)
            key = hash(
                (
                    change.step,
                    *sketch.on_at.tolist(),
                    *found.habits[["banks", "relief_pull", "trust", "caution", "loading"]].item(),
                )
            )
            if key in self._spent.sketches and change.annealing:
                return _Tried(None)
        guide = fallback.build_guide(grid, as_ranks(grid, found))
        guide.settings["trusting"], trials_left = self._trusting, max(self._most_trials / 4, 2 * self._trials_of_a_play)
        enough = self._best.rank[-1] * _WANDERING - _SURE_RISK * self._best.risk if self._best.sound else np.inf

        def go_on(now: Array) -> bool:
            nonlocal trials_left
            trials_left -= 1 + guide.progress["refusals"].item()
            if (
                change.beliefs
                and enough < np.inf
                and now[layout.STEP] % _LOOK_EVERY == 0
                and now[layout.STEP] > change.step
            ):
                rest = still_off(grid, found, now)
                hopeful = build_sketch(compiled, now, self._responses, self._corrections, HOPEFUL)
                rest.traits["blocked_until"] = hopeful.first_tally["shortfall_price"] = 0
                if sketched_delay(grid, hopeful, rest, enough) > enough:
                    return False
            return trials_left > 0 and now[layout.DELAY] < enough and self._has_time(now)

        guard = Guard(compiled, self._stakes, guide, found.habits, number) if self._stakes else None
        play = self._with_failures(play_on(compiled, earlier, change.step, found, guide, self._responses, go_on, guard))
        _log.debug("attempt %d from step %d: %.1f sketched, %s played", number, change.step, promised, play.rank)
        return _Tried(play, promised, key)

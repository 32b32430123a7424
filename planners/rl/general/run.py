"""A training run of the general agent in a folder: cloning, learning, evaluation and checkpoints."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from stable_baselines3.common.logger import configure

from planners.rl.agent_file import CHECKPOINT_FILE, GeneralRecipe, Header, Point, read_archive
from planners.rl.checkpoints import restore, save
from planners.rl.general.episodes import play_groups, shortened
from planners.rl.general.improving import FAILURE, costs_to_come, improve
from planners.rl.general.network import GeneralScorer
from planners.rl.general.teaching import imitate, lessons_of
from restore_env import Case

_log = logging.getLogger(__name__)
INTERVAL_STEPS = 200_000
VALIDATION_GRIDS, LEAST_GRIDS = 48, 32
_FIRST_SEED = 10**6
"""Validation has the training split's first seeds, and each run's grids a range from here on."""
_GRIDS_AT_ONCE, _GROUP = 8, 8
_UNSEEN_SPREAD, _LEAST_SPREAD = 0.15, 0.01
_Made = TypeVar("_Made")


def _each(title: str, count: int, make: Callable[[int], _Made]) -> list[_Made]:
    def one(at: int) -> _Made:
        _log.info("%s %d of %d", title, at + 1, count)
        return make(at)

    pool = ThreadPoolExecutor(torch.get_num_threads())
    try:
        return list(pool.map(one, range(count)))
    finally:
        pool.shutdown(cancel_futures=True)


class GeneralRun:
    """`agent.npz` holds the best agent so far on validation grids, `checkpoint.npz` the latest learner."""

    def __init__(self, recipe: GeneralRecipe, folder: Path, *, on_steps: Callable[[int], None]) -> None:
        self._recipe, self._folder, self._on_steps = recipe, folder, on_steps
        self._started, self._env_seconds, self._steps = time.perf_counter(), 0.0, 0
        self._first_seed = _FIRST_SEED * (1 + recipe.seed)
        torch.manual_seed(recipe.seed)
        self._scorer = GeneralScorer()
        self._optimiser = torch.optim.Adam(self._scorer.parameters())
        self.history: list[Point] = []

    def _cases(self, title: str, count: int, first_seed: int) -> list[Case]:
        recipe = self._recipe
        count = len(recipe.cases) if recipe.cases and not recipe.scenarios else count
        return _each(title, count, lambda at: recipe.draw(first_seed + at, "train"))

    def train(self, *, resume: bool) -> None:
        recipe = self._recipe
        if resume:
            header, arrays = read_archive(self._folder / CHECKPOINT_FILE)
            restore(self._scorer, self._optimiser, arrays)
            self.history, last = list(header.history), header.history[-1]
            self._started, self._env_seconds, self._steps = self._started - last.seconds, last.env_seconds, last.steps
        self._validation = list(map(shortened, self._cases("validation grid", VALIDATION_GRIDS, 0)))
        grids = self._cases("grid", max(recipe.demonstrations, LEAST_GRIDS), self._first_seed)
        self._logger = configure(str(self._folder / "tensorboard"), ["tensorboard"])
        try:
            if not resume:
                self._begin(grids[: recipe.demonstrations])
            self._learn(list(map(shortened, grids)))
        finally:
            self._logger.close()

    def _begin(self, grids: list[Case]) -> None:
        if teacher := self._recipe.teacher:
            shown = _each("demonstration", len(grids), lambda at: lessons_of(grids[at], teacher))
            imitate(self._scorer, [lesson for lessons in shown for lesson in lessons])
        self._checkpoint()

    def _learn(self, grids: list[Case]) -> None:
        """A grid is played more often the more its last episodes differed or failed, and the smaller it is."""
        recipe, random = self._recipe, np.random.default_rng([self._recipe.seed, self._steps])
        sizes = np.array([len(case.lines) + len(case.loads) + 1 for case in grids])
        spreads = np.full(len(grids), _UNSEEN_SPREAD)
        while self._steps < recipe.steps:
            chances = (spreads + _LEAST_SPREAD) / sizes
            picked = random.choice(len(grids), _GRIDS_AT_ONCE, p=chances / chances.sum())
            started = time.perf_counter()
            groups = play_groups(self._scorer, [grids[at] for at in picked], _GROUP, drawn=True)
            self._env_seconds += time.perf_counter() - started
            rate = (3e-4 if recipe.teacher else 1e-3) * max(1 - self._steps / recipe.steps, 0.1)
            self._optimiser.param_groups[0]["lr"] = rate
            improve(self._scorer, self._optimiser, groups)
            spreads[picked] = [costs_to_come(group)[:, 0].std() + _UNSEEN_SPREAD * group[0].failed for group in groups]
            self._steps += sum(episode.count for group in groups for episode in group)
            self._on_steps(self._steps)
            if self._steps >= min(self.history[-1].steps + INTERVAL_STEPS, recipe.steps):
                self._checkpoint()

    def _checkpoint(self) -> None:
        """The grids' delays differ a hundredfold, so the figure is their geometric mean, with failures raised."""
        episodes = [group[0] for group in play_groups(self._scorer, self._validation, 1, drawn=False)]
        validation = float(np.expm1(np.log1p([x.delays[-1] * (1 + FAILURE * x.failed) for x in episodes]).mean()))
        seconds = time.perf_counter() - self._started
        self.history.append(
            Point(steps=self._steps, seconds=seconds, env_seconds=self._env_seconds, validation=validation)
        )
        header = Header(recipe=self._recipe, history=tuple(self.history))
        save(self._folder, header, self._scorer, self._scorer, self._optimiser)
        self._logger.record("validation/with_penalties", validation)
        self._logger.record("validation/failed", sum(episode.failed for episode in episodes))
        self._logger.dump(self._steps)

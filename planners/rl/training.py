"""A training run in a folder: cloning, learning, evaluation and checkpoints."""

import logging
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter

from planners.registry import make_planner
from planners.rl.agent_file import AGENT_FORMAT, CHECKPOINT_FILE, QUICK_TEACHERS, Header, Point, Recipe, read_archive
from planners.rl.checkpoints import restore, save, set_aside
from planners.rl.cloning import Lessons, imitate, lessons_of
from planners.rl.dqn import Dqn
from planners.rl.episodes import Group, play_group
from planners.rl.network import Scorer
from planners.rl.objective import Objective
from planners.rl.ppo import Ppo
from restore_env import Case, Planner, play

_log = logging.getLogger(__name__)
LEAST_INTERVAL, _CHECKPOINTS = 16_384, 16
_VALIDATION_GRIDS, _VALIDATION_SCENARIOS = 96, 48
_LEAST_GRIDS, _STEPS_PER_GRID, _MOST_GRIDS = 32, 128, 1500
_FIRST_SEED = 10**6
"""Validation has the training split's first seeds, and each run's grids a range from here on."""
_GROUP = 8
_WHOLE_ONE_IN = 4
"""On generated grids, the other groups stop once little is left to do."""
_ROUND_ON_CASES, _ROUND_ON_GRIDS = (4, 6, 256), (24, 2, 1024)
"""Groups in a round, passes over its choices, and choices in an update. Runs on given cases are short."""
_QUICK_TEACHER = {"effort": 0.1}
"""For `search` on several grids. That is within 1% of full effort in most plans, and five times as quick."""
_SHARPNESS = 1.5
"""A clone's scores are multiplied by it. Its own doubts would make episodes too unlike its best play."""
_VALIDATION_ELEMENTS = 2000
"""Lines and loads in all the validation scenarios of a case, so that a checkpoint takes as long on any."""
_EFFORT_EXPONENT = 0.7
"""At 1 every grid would get the same time, and the largest would hardly be played."""
_FRESH_RATE, _CLONE_RATE = 1e-3, 3e-4
"""Adam's default, and Stable-Baselines3's for PPO. Neither was tuned."""
_Made = TypeVar("_Made")


class Run:
    """`agent.npz` holds the best agent so far on validation grids, `checkpoint.npz` the latest learner."""

    def __init__(
        self, recipe: Recipe, folder: Path, *, threads: int, test_scenarios: int, on_steps: Callable[[int], None]
    ) -> None:
        self._recipe, self._folder, self._threads, self._on_steps = recipe, folder, threads, on_steps
        self._tested = test_scenarios * (len(recipe.cases) == 1)
        self._started, self._env_seconds, self._steps = time.perf_counter(), 0.0, 0
        torch.set_num_threads(threads)
        torch.manual_seed(recipe.seed)
        self._scorer = Scorer()
        self._optimiser = torch.optim.Adam(self._scorer.parameters())
        constrained = recipe.algorithm == "ppo-lagrangian"
        self._objective = Objective(0.0, 0.0) if constrained else Objective(recipe.env.insecure_penalty)
        self.history: list[Point] = []

    def _each(self, count: int, make: Callable[[int], _Made], title: str = "", *, alone: bool = False) -> list[_Made]:
        def one(at: int) -> _Made:
            if title:
                _log.info("%s %d of %d", title, at + 1, count)
            return make(at)

        return [one(at) for at in range(count)] if alone else list(self._pool.map(one, range(count)))

    def _cases(self, title: str, count: int, first_seed: int, split: str = "train") -> list[Case]:
        recipe = self._recipe
        count = min(count, len(recipe.cases)) if recipe.cases and not recipe.scenarios else count
        return self._each(count, lambda at: recipe.draw(first_seed + at, split), title)

    def train(self, *, resume: bool) -> None:
        self._pool = ThreadPoolExecutor(self._threads, initializer=torch.set_num_threads, initargs=(1,))
        self._writer = SummaryWriter(str(self._folder / "tensorboard"))
        try:
            self._train(resume)
        finally:
            self._pool.shutdown(cancel_futures=True)
            self._writer.close()

    def _train(self, resume: bool) -> None:
        recipe, lessons, older = self._recipe, self._recipe.demonstrations, self._resume() if resume else None
        size = max(len(case.lines) + len(case.loads) + 1 for case in recipe.cases) if recipe.cases else 0
        count = (
            max(min(_VALIDATION_ELEMENTS // size, _VALIDATION_SCENARIOS), 4, len(recipe.cases))
            if size
            else _VALIDATION_GRIDS
        )
        self._validation = self._cases("validation grid", count, 0)
        self._test = self._cases("test grid", self._tested, 0, "test")
        count = max(lessons, min(recipe.steps // _STEPS_PER_GRID, _MOST_GRIDS), _LEAST_GRIDS, len(recipe.cases))
        grids = self._cases("grid", count, _FIRST_SEED * (1 + recipe.seed))
        if older:
            self._clone(grids, lambda: make_planner("ppo", agent=older))
        elif recipe.teacher and not resume:
            self._clone(grids[:lessons], self._teacher)
        if not self.history:
            self._checkpoint()
        self._learn(grids, cloned=bool(recipe.teacher or older))

    def _resume(self) -> Path | None:
        """A run of an older format has another network. Its agent is set aside, and returned to be the teacher."""
        header, arrays = read_archive(self._folder / CHECKPOINT_FILE)
        last = header.history[-1]
        self._started, self._env_seconds, self._steps = self._started - last.seconds, last.env_seconds, last.steps
        if header.format < AGENT_FORMAT:
            return set_aside(self._folder, header.format)
        restore(self._scorer, self._optimiser, arrays)
        self.history, self._objective.multiplier = list(header.history), last.multiplier
        return None

    def _teacher(self) -> Planner:
        """`search` shows its quickest plan. What the odds call for is left to learning."""
        name, several = str(self._recipe.teacher), len(self._recipe.cases) != 1
        return make_planner(
            name, **{"ignore_odds": True} | (_QUICK_TEACHER if several else {}) if name == "search" else {}
        )

    def _clone(self, grids: list[Case], teacher: Callable[[], Planner]) -> None:
        def shown(at: int) -> list[Lessons]:
            return lessons_of(grids[at], play(grids[at], teacher()), self._recipe.env)

        # HiGHS cannot be run from two threads, and a user's planner may not bear it either.
        alone = self._recipe.teacher not in QUICK_TEACHERS or self._steps > 0
        parts = self._each(len(grids), shown, "demonstration", alone=alone)
        imitate(self._scorer, [own for part in parts for own in part], np.random.default_rng(self._recipe.seed))
        self._scorer.sharpen(_SHARPNESS)

    def _learn(self, grids: list[Case], *, cloned: bool) -> None:
        """A grid is played the more often the less work that is, so that each kind gets a like share of the time."""
        recipe, random = self._recipe, np.random.default_rng([self._recipe.seed, self._steps])
        groups_at_once, epochs, batch = _ROUND_ON_CASES if recipe.cases else _ROUND_ON_GRIDS
        learner: Dqn | Ppo = Ppo(self._scorer, self._optimiser, epochs=epochs, batch=batch)
        if recipe.algorithm == "dqn":
            learner = Dqn(self._scorer, self._optimiser, cloned=cloned)
        efforts = np.array([_effort(case) for case in grids])
        while self._steps < recipe.steps:
            done, chances = self._steps / recipe.steps, efforts**-_EFFORT_EXPONENT
            picked = random.choice(len(grids), groups_at_once, p=chances / chances.sum())
            cases = [grids[at] for at in picked[np.argsort(-efforts[picked], kind="stable")]]
            seeds = random.integers(_FIRST_SEED, 2**62, len(cases)).tolist()
            groups = self._play(cases, seeds, size=_GROUP, drawn=True, exploring=learner.exploring(done))
            self._env_seconds += sum(group.env_seconds for group in groups) / self._threads
            self._optimiser.param_groups[0]["lr"] = (_CLONE_RATE if cloned else _FRESH_RATE) * max(1 - done, 0.05)
            learner.learn(groups, self._objective, random)
            self._objective.ascend(groups)
            self._steps += sum(group.count for group in groups)
            self._on_steps(self._steps)
            if self._steps >= min(
                self.history[-1].steps + max(recipe.steps // _CHECKPOINTS, LEAST_INTERVAL), recipe.steps
            ):
                self._checkpoint()

    def _play(self, cases: list[Case], seeds: Sequence[int], **options: Any) -> list[Group]:
        def one(at: int) -> Group:
            short = "drawn" in options and not self._recipe.cases and seeds[at] % _WHOLE_ONE_IN > 0
            return play_group(self._scorer, cases[at], self._recipe.env, seeds[at], short=short, **options)

        return self._each(len(cases), one)

    def _checkpoint(self) -> None:
        """The grids' delays differ a hundredfold, so the figure is their geometric mean, with the penalties."""
        played, penalty = self._play(self._validation, range(len(self._validation))), self._recipe.env.insecure_penalty
        delays = [x.delays + penalty * x.whole_weight * x.insecure.sum() for x in played]
        tested = [group.delays for group in self._play(self._test, range(len(self._test)), split="test")]
        point = Point(
            steps=self._steps,
            seconds=time.perf_counter() - self._started,
            env_seconds=self._env_seconds,
            validation=float(np.expm1(np.log1p(delays).mean())),
            test_delay=float(np.mean(tested)) if tested else None,
            test_scenarios=len(tested),
            multiplier=self._objective.multiplier,
        )
        self.history.append(point)
        save(self._folder, Header(recipe=self._recipe, history=tuple(self.history)), self._scorer, self._optimiser)
        figures = {
            "with_penalties": point.validation,
            "weighted_delay": np.mean([group.delays for group in played]),
            "failed": sum(group.failed.item() for group in played),
            "insecure_steps": sum(group.insecure.sum() for group in played),
        }
        for name, figure in figures.items():
            self._writer.add_scalar(f"validation/{name}", figure, self._steps)


def _effort(case: Case) -> float:
    """Roughly, of an episode."""
    elements = len(case.lines) + len(case.loads) + 1
    return elements * (1 + elements / 200) * (1 + 4 * bool(case.voltage_min_pu))

"""A training run in a folder: cloning, learning, evaluation and checkpoints."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import configure

from planners.imitation import demonstrations
from planners.registry import make_planner
from planners.rl.agent_file import CHECKPOINT_FILE, Header, Point, Recipe, read_archive
from planners.rl.algorithms import ENVS, ROLLOUT_STEPS, heads_of, make_model
from planners.rl.checkpoints import restore, save
from planners.rl.cloning import clone
from planners.rl.network import Scorer, best_choices
from planners.rl.shaping import ShapedEnv, Shaping
from planners.rl.vec_env import RestorationVecEnv
from restore_env.compiled import Batch, Seeds, layout

INTERVAL_STEPS = 4 * ROLLOUT_STEPS
_FIRST_DEMONSTRATION_SEED = 10**6
"""Validation has the training split's first seeds, and each run's demonstrations a range from here on."""


class _Trial:
    """Some fixed scenarios, or the case itself where scenarios are off, played with the best-scored choices."""

    def __init__(self, recipe: Recipe, split: str, count: int) -> None:
        varied = recipe.env.scenarios is not None
        settings = recipe.env.replace(scenarios=split if varied else None)
        self.batch = Batch(recipe.case, settings, count if varied else 1)
        self._members = np.arange(self.batch.size)
        self.batch.restart(self._members, list(map(Seeds, self._members.tolist())))

    def play(self, scorer: Scorer) -> tuple[float, float]:
        """The mean weighted delay, and the same with the env's penalty for each insecure step."""
        batch, episodes, total = self.batch, self.batch.episodes, 0.0
        batch.restart(self._members)
        while (episodes.state[:, layout.END] == layout.RUNNING).any():
            batch.set_actions(best_choices(scorer, episodes.observation).numpy())
            batch.advance(0, batch.size)
            total -= episodes.progress["reward"].mean() * episodes.options["reward_scale"][0]
        return float(episodes.state[:, layout.DELAY].mean()), float(total)


class Run(BaseCallback):
    """`agent.npz` holds the best agent so far on validation scenarios, `checkpoint.npz` the latest learner."""

    def __init__(self, recipe: Recipe, folder: Path, *, test_scenarios: int, on_steps: Callable[[int], None]) -> None:
        super().__init__()
        self._recipe, self._folder, self._on_steps = recipe, folder, on_steps
        self._started = time.perf_counter()
        case = recipe.case
        self._validation = _Trial(recipe, "train", min(max(2000 // (len(case.lines) + len(case.loads) + 1), 4), 64))
        self._test = _Trial(recipe, "test", test_scenarios) if test_scenarios else None
        batch = self._validation.batch
        self._shaping = Shaping(batch.shape, batch.episodes.options)
        envs = RestorationVecEnv(ENVS, case, threads=torch.get_num_threads(), **recipe.env.model_dump())
        self._env = ShapedEnv(envs, self._shaping)
        self.history: list[Point] = []

    def train(self, *, resume: bool) -> None:
        recipe = self._recipe
        if resume:
            header, arrays = read_archive(self._folder / CHECKPOINT_FILE)
            self.history = list(header.history)
            self._started -= self.history[-1].seconds
            self._env.seconds = self.history[-1].env_seconds
        steps = self.history[-1].steps if resume else 0
        # The envs take this seed and the next ones, so it must stay clear of validation and of other runs.
        seed = int(np.random.default_rng([recipe.seed, steps]).integers(2**31, 2**32 - ENVS))
        self.model = model = make_model(recipe, self._validation.batch.shape, self._env, seed)
        model.set_logger(configure(str(self._folder / "tensorboard"), ["tensorboard"]))
        model.num_timesteps = steps
        try:
            if resume:
                restore(model.policy, model.policy.optimizer, arrays)
            else:
                self._begin()
            if recipe.steps > steps:
                model.learn(recipe.steps - steps, callback=self, reset_num_timesteps=False)
                self._checkpoint()
        finally:
            model.logger.close()
            self._env.close()

    def _begin(self) -> None:
        recipe, model = self._recipe, self.model
        if recipe.teacher:
            teacher, seed = make_planner(recipe.teacher), _FIRST_DEMONSTRATION_SEED * (1 + recipe.seed)
            options = recipe.env.model_dump()
            shown = demonstrations(recipe.case, teacher, episodes=recipe.demonstrations, seed=seed, **options)
            clone(heads_of(model), shown, self._shaping)
            if target := getattr(model, "q_net_target", None):
                target.q_net.load_state_dict(heads_of(model).state_dict())
        self._checkpoint()

    def _on_step(self) -> bool:
        self._on_steps(self.model.num_timesteps)
        return True

    def _on_rollout_start(self) -> None:
        if self.model.num_timesteps >= self.history[-1].steps + INTERVAL_STEPS:
            self._checkpoint()

    def _checkpoint(self) -> None:
        model, scorer = self.model, heads_of(self.model).scorer
        delay, validation = self._validation.play(scorer)
        test_delay = self._test.play(scorer)[0] if self._test else None
        self.history.append(
            Point(
                steps=model.num_timesteps,
                seconds=time.perf_counter() - self._started,
                env_seconds=self._env.seconds,
                validation=validation,
                test_delay=test_delay,
                test_scenarios=self._test.batch.size if self._test else 0,
            )
        )
        header = Header(recipe=self._recipe, history=tuple(self.history))
        save(self._folder, header, scorer, model.policy, model.policy.optimizer)
        model.logger.record("validation/weighted_delay", delay)
        model.logger.record("validation/with_penalties", validation)
        model.logger.dump(model.num_timesteps)

"""The batch env behind `gymnasium.make_vec`."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar

import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from restore_env._basics.cores import cores
from restore_env._basics.errors import InputError
from restore_env._engine.arrays import layout
from restore_env._jit.jit import Array
from restore_env._play.state import State
from restore_env.case.whole import Case
from restore_env.envs.batch import Batch
from restore_env.envs.forking import Forkable
from restore_env.envs.settings import Settings
from restore_env.envs.source import Cases, Seeds, Source
from restore_env.files.text import PathLike

_MOST_ENVS = 65_536
_FIGURES, _FLAGS = ("cost", "nadir_hz", "zenith_hz"), ("secure", "replaced", "struck", "shielded")
_GIVEN = [f"_{key}" for key in (*_FIGURES, *_FLAGS, "weighted_delay", "completed")]
"""Gymnasium's keys that say which episodes have each entry of `info`."""


class RestorationVectorEnv(Forkable, VectorEnv[Array, Array, Array]):
    """`num_envs` episodes stepped by one compiled call, each as `RestorationEnv` would play it.

    It takes that env's options, but neither the dict encoding nor rendering. `threads` defaults to one per 16
    episodes, up to the number of cores, and changes no result. `max_episode_steps` truncates an episode after so many
    calls of `step`. `info` holds arrays: `cost`, `secure`, `nadir_hz`, `zenith_hz`, `weighted_delay`, `completed`,
    `replaced`, `struck` and `shielded`.
    """

    _version: ClassVar = 0

    def __init__(
        self,
        num_envs: int = 1,
        case: Cases = "ieee9",
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int | None = None,
        max_episode_steps: int | None = None,
        buses: Sequence[int] | None = None,
        forecast: Case | PathLike | None = None,
        **options: Any,
    ) -> None:
        if options.pop("render_mode", None) is not None or options.get("encoding") == "dict":
            raise InputError("the batch env has no rendering and no dict encoding. Pass vectorization_mode='sync'.")
        if not 1 <= num_envs <= _MOST_ENVS:
            raise InputError(f"num_envs: {num_envs} is not allowed. Give 1 to {_MOST_ENVS}.")
        if max_episode_steps is not None and not (isinstance(max_episode_steps, int) and max_episode_steps > 0):
            raise InputError(f"max_episode_steps: {max_episode_steps!r} is not allowed. Give a whole number above 0.")
        options.setdefault("version", self._version)
        settings = Settings(**options)
        self._batch = Batch(Source(case, settings, forecast, buses), num_envs)
        self._terminates, self._most_calls = settings.terminate_at_max_steps, max_episode_steps
        self._calls, self._over = np.zeros(num_envs, np.int64), np.zeros(num_envs, np.bool_)
        self.num_envs, self.metadata = num_envs, {"autoreset_mode": AutoresetMode(autoreset_mode)}
        self.single_observation_space = self._batch.shape.observation_space()
        self.single_action_space = self._batch.shape.action_space()
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._threads = max(min(threads or num_envs // 16, threads or cores()), 1)
        self._pool: ThreadPoolExecutor | None = None
        self._streams: list[np.random.Generator | None] = [None] * num_envs

    @property
    def columns(self) -> dict[str, tuple[str, ...]]:
        """As `RestorationEnv.columns`."""
        return dict(self._batch.shape.columns)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_pool": None}

    def _redraw(self, random: np.random.Generator) -> None:
        """Later episodes are part of the future too."""
        with self._batch.turn:
            self._batch.redraw(random)
        if self._batch.source.varies:
            self._streams = [np.random.default_rng(seed) for seed in random.integers(2**63, size=self.num_envs)]

    def close_extras(self, **kwargs: Any) -> None:
        if self._pool:
            self._pool.shutdown()
            self._pool = None

    def _spread(self, count: int, job: Callable[[int, int], object]) -> None:
        """Run `job(first, last)` over shares of `range(count)`, this thread taking the first."""
        shares = min(self._threads, count)
        edges = [count * share // shares for share in range(shares + 1)]
        if shares > 1 and self._pool is None:
            self._pool = ThreadPoolExecutor(self._threads - 1)
        others = [self._pool.submit(job, *edges[at : at + 2]) for at in range(1, shares) if self._pool]
        try:
            job(*edges[:2])
        finally:
            for other in others:
                other.result()

    def _restart(self, members: Array, seeds: Sequence[int | None] | None = None) -> None:
        self._calls[members], self._over[members] = 0, False
        if not self._batch.source.varies:
            self._batch.restart(members)
            return
        drawn = []
        for member in members.tolist():
            seed, stream = seeds[member] if seeds else None, self._streams[member]
            if seed is not None or stream is None:
                stream = self._streams[member] = seeding.np_random(None if seed is None else int(seed))[0]
            drawn.append(self._batch.source.next_seeds(stream) if seed is None else Seeds(seed))
        if drawn:
            self._spread(len(drawn), lambda first, last: self._batch.restart(members[first:last], drawn[first:last]))

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Episode i gets `seed + i`, or `seed[i]`. `options={"reset_mask": ...}` resets only some."""
        seed = seed.tolist() if isinstance(seed, np.ndarray | np.integer) else seed
        seeds = range(seed, seed + self.num_envs) if isinstance(seed, int) else seed
        if unknown := [key for key in options or () if key != "reset_mask"]:
            raise InputError(
                f"options: reset takes only reset_mask, and got {unknown}. Give them when you make the env."
            )
        if seeds is not None and len(seeds) != self.num_envs:
            raise InputError(f"seed: {len(seeds)} seeds for {self.num_envs} envs. Give one each, or a single number.")
        if not all(x is None or (isinstance(x, int | np.integer) and x >= 0) for x in seeds or ()):
            raise InputError(f"seed: {seed!r} is not allowed. Give whole numbers of at least 0.")
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs)))
        if mask.shape != (self.num_envs,) or mask.dtype.kind not in "biuf":
            raise InputError(
                f"reset_mask: {mask.dtype} of shape {mask.shape} is not allowed. Give {self.num_envs} booleans."
            )
        super().reset(seed=seed if isinstance(seed, int) else None)
        with self._batch.turn:
            self._restart(np.flatnonzero(mask), seeds)
        return self._batch.observations(), {}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        with self._batch.turn:
            result = self._step(actions)
        if result[4]["replaced"].any():
            self._batch.warn_of_replaced_choice()
        return result

    def _step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        batch, mode = self._batch, self.metadata["autoreset_mode"]
        if mode == AutoresetMode.DISABLED and self._over.any():
            ended = np.flatnonzero(self._over).tolist()
            raise InputError(f"the episodes {ended} have ended. Call reset with options={{'reset_mask': ...}} first.")
        batch.set_actions(actions)
        self._spread(self.num_envs, batch.advance)
        if self._most_calls:
            self._calls += 1
        if self._over.any():  # with the next step's autoreset, whose action counts for nothing
            self._restart(np.flatnonzero(self._over))
        progress = batch.progress
        end = progress["end"]
        terminated, truncated = end != layout.RUNNING, np.zeros(self.num_envs, np.bool_)
        if not self._terminates:
            truncated = end == layout.OUT_OF_STEPS
            terminated &= ~truncated
        if self._most_calls:
            truncated |= self._calls >= self._most_calls
        self._over = done = terminated | truncated
        values = {key: progress[key].copy() for key in _FIGURES}
        values |= {key: progress[key] != 0 for key in _FLAGS}
        values |= {"weighted_delay": progress["delay"].copy(), "completed": end == layout.COMPLETED}
        rewards = progress["reward"].copy()
        info: dict[str, Any] = values | dict(zip(_GIVEN, np.ones((len(_GIVEN), self.num_envs), np.bool_), strict=True))
        if mode == AutoresetMode.SAME_STEP and done.any():
            members, last = np.flatnonzero(done), np.full(self.num_envs, None, object)
            for member in members.tolist():
                last[member] = batch.observations(member)
            final = {key: value.copy() if key[0] != "_" else done.copy() for key, value in info.items()}
            info |= {"final_obs": last, "_final_obs": done.copy(), "final_info": final, "_final_info": done.copy()}
            self._restart(members)
        return batch.observations(), rewards, terminated, truncated, info

    def action_masks(self) -> Array:
        """A row of `RestorationEnv.action_masks` per episode."""
        return self._batch.masks.copy()

    def state(self, index: int) -> State:
        """The state of one episode."""
        return self._batch.state(index)


class RestorationVectorEnvV1(RestorationVectorEnv):
    """`RestorationVectorEnv` with `version=1`."""

    _version = 1


class RestorationVectorEnvV2(RestorationVectorEnv):
    """`RestorationVectorEnv` with `version=2`."""

    _version = 2

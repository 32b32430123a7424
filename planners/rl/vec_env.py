"""The batch env as a Stable-Baselines3 `VecEnv`."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from restore_env import RestorationVectorEnv
from restore_env.compiled import Array


class RestorationVecEnv(VecEnv):
    """`RestorationVectorEnv`, with its options, under Stable-Baselines3's conventions.

    `terminate_at_max_steps` is on, since Stable-Baselines3 would add a value estimate to a score that has ended.
    """

    def __init__(self, num_envs: int, case: Any, **options: Any) -> None:
        options = {"terminate_at_max_steps": True} | options
        self._env = RestorationVectorEnv(num_envs, case, autoreset_mode=AutoresetMode.SAME_STEP, **options)
        self._actions = np.zeros(0)
        super().__init__(num_envs, self._env.single_observation_space, self._env.single_action_space)

    def reset(self) -> Array:
        observations, _ = self._env.reset(seed=self._seeds)
        self._reset_seeds()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self._env.step(self._actions)
        done = terminated | truncated
        keys = [key for key in info if not key.startswith(("_", "final_"))]
        infos = [dict(zip(keys, row, strict=True)) for row in zip(*(info[key].tolist() for key in keys), strict=True)]
        for index in np.flatnonzero(done).tolist():
            infos[index]["terminal_observation"] = info["final_obs"][index]
            infos[index]["TimeLimit.truncated"] = bool(truncated[index])
        return observations, rewards.astype(np.float32), done, infos

    def action_masks(self) -> Array:
        return self._env.action_masks()

    def close(self) -> None:
        self._env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self._env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        setattr(self._env, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        if method_name != "action_masks":
            raise AttributeError(f"the episodes of a batch have no method {method_name!r}")
        return list(self.action_masks()[list(self._get_indices(indices))])

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

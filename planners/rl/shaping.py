"""The learner's reward: the delay that a step adds beyond what was unavoidable.

The env's reward for a good and a poor pick-up differs by a thousandth of an episode's return. Adding
the change in a potential (Ng, Harada and Russell, 1999) leaves the best policy as it is, and charges
a poor order at once. The potential is the delay still to come if one element of each kind came on per step.
"""

import time

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from restore_env.compiled import Array, Shape, episode_layout

_WEIGHT_AT = (
    episode_layout.LINE_WEIGHT,
    episode_layout.LOAD_WEIGHT,
    episode_layout.UNIT_WEIGHT,
    episode_layout.BATTERY_WEIGHT,
)
_SCALES = ("line_weight", "load_weight", "unit_weight", "battery_weight")
_GAIN = 5.0


class Shaping:
    def __init__(self, shape: Shape, options: Array) -> None:
        self._shape, self._scales = shape, [float(options[key][0] / options["reward_scale"][0]) for key in _SCALES]

    def _unavoidable(self, observations: Array) -> Array:
        total, at = np.zeros(len(observations)), episode_layout.ISLAND_FEATURES
        for count, size, column, scale in zip(
            self._shape.counts, self._shape.features, _WEIGHT_AT, self._scales, strict=True
        ):
            features = observations[:, at : at + count * size].reshape(len(observations), count, size)
            total += scale * np.sort(features[..., 0] * features[..., column]) @ np.arange(count)[::-1]
            at += count * size
        return total

    def rewards(self, before: Array, rewards: Array, after: Array, done: Array) -> Array:
        shaped = rewards + self._unavoidable(before) - self._unavoidable(after) * ~done
        return (_GAIN * shaped).astype(np.float32)


class ShapedEnv(VecEnvWrapper):
    """Also keeps count of the seconds spent in the env."""

    def __init__(self, env: VecEnv, shaping: Shaping) -> None:
        super().__init__(env)
        self._shaping, self._before, self.seconds = shaping, np.zeros(0), 0.0

    def reset(self) -> Array:
        self._before = np.asarray(self.venv.reset())
        return self._before

    def step_wait(self) -> VecEnvStepReturn:
        started = time.perf_counter()
        after, rewards, done, infos = self.venv.step_wait()
        self.seconds += time.perf_counter() - started
        before, self._before = self._before, np.asarray(after)
        return after, self._shaping.rewards(before, rewards, self._before, done), done, infos

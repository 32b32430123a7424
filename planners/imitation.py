"""A planner's episodes as arrays, for imitation and offline RL."""

import logging
from typing import Any

import numpy as np

from planners.options import check_option
from restore_env import Case, InputError, Planner, RestorationEnv
from restore_env.compiled import Array
from restore_env.envs import nearest_action
from restore_env.files import PathLike

_log = logging.getLogger(__name__)


def demonstrations(
    case: Case | PathLike, planner: Planner, *, episodes: int = 1, seed: int = 0, **options: Any
) -> dict[str, Array]:
    """Let `planner` play the env with these `options`, episode i from `reset(seed=seed + i)`.

    Returns arrays with a row per env step: `observations`, `action_masks`, `actions`, `rewards`,
    `costs`, `next_observations`, `terminated`, `truncated` and `episode`. Each action is the allowed
    one nearest to the planner's, and is the one that was played: setpoints are rounded to levels.
    """
    check_option("episodes", episodes, 1, whole=True)
    if options.get("encoding") == "dict":
        raise InputError("encoding: dict actions do not fit in an array. Choose 'sequential' or 'multi_discrete'.")
    env, rows = RestorationEnv(case, **options), []
    for episode in range(episodes):
        _log.info("demonstration %d of %d", episode + 1, episodes)
        observation, _ = env.reset(seed=seed + episode)
        planner.reset(env.case)
        wanted, over = planner.act(env.state), False
        while not over:
            mask, action = env.action_masks(), nearest_action(env, wanted)
            following, reward, terminated, truncated, info = env.step(action)
            rows.append((observation, mask, action, reward, info["cost"], following, terminated, truncated, episode))
            observation, over = following, terminated or truncated
            if "step" in info and not over:
                wanted = planner.act(env.state)
    keys = "observations action_masks actions rewards costs next_observations terminated truncated episode"
    return dict(zip(keys.split(), map(np.array, zip(*rows, strict=True)), strict=True))

"""The Gymnasium envs, and what it takes to go between a planner's states and actions and a policy's."""

from restore_env.envs.driving import fits, last_action, nearest_action, resume
from restore_env.envs.observations.columns import COLUMN_MEANINGS
from restore_env.envs.settings import Settings
from restore_env.envs.single import RestorationEnv
from restore_env.envs.vector import RestorationVectorEnv

__all__ = [
    "COLUMN_MEANINGS",
    "RestorationEnv",
    "RestorationVectorEnv",
    "Settings",
    "fits",
    "last_action",
    "nearest_action",
    "resume",
]

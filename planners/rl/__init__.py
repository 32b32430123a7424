"""RL agents, and the batch env for Stable-Baselines3. All of it needs the `rl` extra."""

from typing import TYPE_CHECKING, Any

from restore_env.compiled import require_extra

if TYPE_CHECKING:
    from planners.rl.vec_env import RestorationVecEnv

__all__ = ["RestorationVecEnv"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'planners.rl' has no attribute {name!r}")
    require_extra("rl")
    from planners.rl import vec_env

    return getattr(vec_env, name)

"""A planner's episodes as arrays, for imitation and offline RL."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from planners.options import check_option
from restore_env import Action, Case, InputError, Planner, RestorationEnv, State, step
from restore_env.compiled import Array
from restore_env.envs import Settings, last_action, nearest_action, resume
from restore_env.files import PathLike
from restore_env.toolkit import try_steps

_log = logging.getLogger(__name__)
_LEVEL_SHIFTS = (1, -1, 2, -2)
"""How many levels from the nearest the batteries are tried at next, in turn."""
_LEFT_FOR_LATER = ((), ("load",), ("generator",), ("load", "generator"), ("load", "generator", "line", "storage"))


def demonstrations(
    case: Case | PathLike, planner: Planner, *, episodes: int = 1, seed: int = 0, **options: Any
) -> dict[str, Array]:
    """Let `planner` play the env with these `options`, episode i from `reset(seed=seed + i)`.

    Returns arrays with a row per env step: `observations`, `action_masks`, `actions`, `rewards`,
    `costs`, `next_observations`, `terminated`, `truncated` and `episode`. Each action is the one that
    was played. The env has only levels for setpoints, so it is the allowed one nearest to the planner's that breaks no
    limit which the planner's keeps. Where no level will do, a pick-up or a start waits, and the planner is asked again.
    """
    check_option("episodes", episodes, 1, whole=True)
    if options.get("encoding") == "dict":
        raise InputError("encoding: dict actions do not fit in an array. Choose 'sequential' or 'multi_discrete'.")
    env, rows = RestorationEnv(case, **options), []
    trial_env, levels = RestorationEnv(case, **options), options.get("setpoint_levels", Settings().setpoint_levels)
    for episode in range(episodes):
        _log.info("demonstration %d of %d", episode + 1, episodes)
        observation, _ = env.reset(seed=seed + episode)
        planner.reset(env.case)
        while not (state := env.state).end:
            for action in _as_secure(trial_env, state, planner.act(state), levels):
                mask = env.action_masks()
                following, reward, terminated, truncated, info = env.step(action)
                rows.append(
                    (observation, mask, action, reward, info["cost"], following, terminated, truncated, episode)
                )
                observation = following
    keys = "observations action_masks actions rewards costs next_observations terminated truncated episode"
    return dict(zip(keys.split(), map(np.array, zip(*rows, strict=True)), strict=True))


def _as_secure(trial_env: RestorationEnv, state: State, wanted: Action, levels: int) -> list[Array]:
    """The env's actions for one step. They are tried on what is known, so they tell nothing of events to come."""
    broken = set(step(state, wanted)[1].violations)
    keeps_margin = try_steps([(state, wanted)])[0] is not None
    for candidate in _variants(state, wanted, levels):
        actions, info = _encoded(trial_env, state, candidate)
        if set(info["violations"]) <= broken and not (keeps_margin and info["rejected"]):
            if not keeps_margin or try_steps([(state, last_action(trial_env))])[0]:
                return actions
    return _encoded(trial_env, state, wanted)[0]


def _variants(state: State, wanted: Action, levels: int) -> Iterator[Action]:
    """`wanted`, and then actions that are ever further from it."""
    batteries = [x for x in state.case.storage if x.name in state.storage_on or x.name in wanted.names("storage")]
    for parts in _LEFT_FOR_LATER:
        dropped: dict[str, Any] = dict.fromkeys(parts)
        less = replace(wanted, **dropped)
        yield less
        for shift in _LEVEL_SHIFTS if batteries else ():
            asked_mw = {**state.storage_mw, **wanted.storage_mw}
            shifted = {x.name: asked_mw[x.name] + shift * 2 * x.max_mw / (levels - 1) for x in batteries}
            yield replace(less, storage_mw=shifted)


def _encoded(trial_env: RestorationEnv, state: State, action: Action) -> tuple[list[Array], dict[str, Any]]:
    """The allowed actions of the env that are nearest to `action`, and the `info` of the step that they make."""
    resume(trial_env, state)
    actions, info = [], dict[str, Any]()
    while "step" not in info:
        actions.append(nearest_action(trial_env, action))
        info = trial_env.step(actions[-1])[4]
    return actions, info

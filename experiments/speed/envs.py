"""How fast the env steps."""

import copy
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from experiments.speed.reference_model import reference_response
from planners import Search, demonstrations
from restore_env import RestorationEnv, RestorationVectorEnv, RestorationVectorEnvV1, step
from restore_env.envs import last_action

Rows = Iterator[tuple[str, str]]


def _without_memo(env: Any) -> Any:
    env._batch.source.scratch = type(env._batch.source.scratch)(memo_entries=0)
    return copy.deepcopy(env)  # which takes up the new scratch space


def _step_seconds(env: RestorationEnv, actions: Any, repeats: int) -> np.ndarray:
    """Each step's median time over some plays of the same episode."""
    seconds = np.zeros((repeats, len(actions)))
    for row in seconds:
        env.reset()
        for at, action in enumerate(actions):
            started = time.perf_counter()
            env.step(action)
            row[at] = time.perf_counter() - started
    return np.median(seconds, axis=0)


def step_against_lsoda() -> Rows:
    """Whole `env.step` calls with the memo off, over the steps of a plan in which the frequency moves."""
    for case in ("ieee9", "ieee9-storage", "ieee9-hydro"):
        env, actions = _without_memo(RestorationEnv(case)), demonstrations(case, Search())["actions"]
        ours, theirs, error = [], [], 0.0
        seconds = _step_seconds(env, actions, 31)
        env.reset()
        for action, own in zip(actions, seconds, strict=True):
            before = env.state
            env.step(action)
            outcome = step(before, last_action(env))[1]
            if outcome.rocof_hz_per_s:
                started = time.perf_counter()
                nadir, zenith, _ = reference_response(before, outcome, rtol=1e-6)
                theirs.append(time.perf_counter() - started)
                ours.append(own)
                error = max(error, abs(nadir - outcome.nadir_hz), abs(zenith - outcome.zenith_hz))
        times = f"{1e6 * np.mean(ours):.0f} µs against {1e3 * np.mean(theirs):.0f} ms"
        yield (
            f"{case}: env.step against LSODA",
            f"{sum(theirs) / sum(ours):.0f}x ({times}), within {1e3 * error:.2f} mHz",
        )


def batch_against_single() -> Rows:
    """Steps per second under random allowed actions. Only the time inside `step` and `reset` counts."""
    variants: list[tuple[str, dict[str, Any]]] = [
        ("ieee9", {}),
        ("ieee9-storage", {}),
        ("ieee9-storage", {"encoding": "sequential", "shield": True, "auto_setpoints": True}),
        ("ieee9-storage", {"encoding": "sequential", "shield": True, "auto_setpoints": True, "scenarios": "train"}),
    ]
    for case, options in variants:
        single, batch = RestorationEnv(case, **options), RestorationVectorEnv(256, case, **options)
        rates = [_rate(single, 1, 20_000 // (1 + 3 * bool(options))), _rate(batch, 256, 150)]
        batch.close()
        label = ", ".join([case, *(key for key in options if key != "encoding")])
        yield f"{label}: 256 against 1", f"{rates[1] / rates[0]:.1f}x ({rates[1]:.0f} against {rates[0]:.0f} steps/s)"
    for when, warm_up in (("its first 150 steps", 0), ("once its pool is drawn", 600)):
        newer = RestorationVectorEnvV1(256, case, **options)
        rate = _rate(newer, 256, 150, warm_up)
        newer.close()
        yield f"the same, v1's 256 against v0's 1, {when}", f"{rate / rates[0]:.1f}x ({rate:.0f} steps/s)"


def _rate(env: Any, members: int, steps: int, warm_up: int | None = None) -> float:
    """By default as many steps again come first and warm the memo, as the start of a training run does."""
    warm_up = steps if warm_up is None else warm_up
    stream, shape, seconds = np.random.default_rng(0), env._batch.shape, 0.0
    edges = [] if shape.sequential else np.cumsum(shape.part_sizes)[:-1].tolist()
    env.reset(seed=0)
    for at in range(warm_up + steps):
        masks = env.action_masks().reshape(members, -1)
        actions = np.stack([part.argmax(1) for part in np.split(masks * (1 + stream.random(masks.shape)), edges, 1)], 1)
        started = time.perf_counter()
        _, _, terminated, truncated, _ = env.step(actions)
        if members == 1 and (terminated or truncated):
            env.reset()
        seconds += (time.perf_counter() - started) * (at >= warm_up)
    return members * steps / seconds

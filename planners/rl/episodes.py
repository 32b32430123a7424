"""A group of episodes on one grid, with the record that learning needs."""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from planners.rl.network import Scorer
from planners.rl.playing import new_batch
from planners.rl.views import Viewer, Views, joined
from restore_env import Case, risk_scenario
from restore_env.case import has_odds
from restore_env.compiled import Array, CompiledCase, fallback, layout
from restore_env.envs import Settings

_SETTLED = 0.995
"""Where one choice is at least so likely there is next to nothing to learn from the draw, and PPO is not shown it."""
_LITTLE_LEFT = 0.12
"""Of the whole weight. With every unit started, what remains seldom adds to the delay beyond what is unavoidable."""


class Choices(NamedTuple):
    """For each view: the row that was picked, the log of its chance, the episode, and the steps that it had made."""

    views: Views
    picks: Array
    logs: Array
    episodes: Array
    steps: Array


@dataclass
class Group:
    """The tables have a row per episode and a column per step, and are 0 once it has ended."""

    choices: Choices | None
    count: int
    """Of all the choices that were made."""
    regrets: Array
    """The delay that a step adds beyond what was unavoidable."""
    costs: Array
    insecure: Array
    strikes: Array
    """How often the shield has struck a choice, or taken the step over."""
    delays: Array
    """By episode, the env's weighted delay. One that was stopped short counts what was still unavoidable."""
    failed: Array
    whole_weight: float
    risky: bool
    env_seconds: float


def unavoidable(compiled: CompiledCase, states: Array) -> Array:
    """For each state, the delay still to come if each operator brought on the heaviest of each kind in every step.

    Charging a step with the change in such a potential leaves the best policy as it is (Ng, Harada and Russell, 1999),
    and a poor order then costs at once.
    """
    total = np.zeros(len(states))
    for records in compiled.records.values():
        heaviest = records[np.argsort(-records["weight"], kind="stable")]
        off = states[:, heaviest["slot"]] == layout.OFF
        total += (off * ((off.cumsum(1) - 1) // compiled.operators)) @ heaviest["weight"]
    return total


def _patience(compiled: CompiledCase) -> float:
    """Steps with no switching after which an episode is given up, so that one which has got stuck costs little time."""
    waits = compiled.grid.spec[["last_opening", "last_arrival", "restart_steps"]].item()
    return 20 + fallback.longest_startup(compiled.grid) + sum(waits)


def _pick(logs: Array, random: np.random.Generator | None, exploring: float | None) -> Array:
    if random is None:
        return logs.argmax(1)
    noise = random.gumbel(size=logs.shape)
    if exploring is None:
        return (logs + noise).argmax(1)
    return np.where(random.random((len(logs), 1)) < exploring, noise - 1e6 * (logs < -1e6), logs).argmax(1)


@torch.inference_mode()
def play_group(
    scorer: Scorer,
    case: Case,
    settings: Settings,
    seed: int,
    *,
    size: int = 1,
    drawn: bool = False,
    exploring: float | None = None,
    short: bool = False,
    split: str = "train",
) -> Group:
    """With the best choices, or with ones that are `drawn`: by their scores, or at random in the share `exploring`.

    All episodes meet the same events, so that what differs between them is their own doing.
    `short` ones stop together once little is left to do in any.
    """
    truth, forecast = risk_scenario(case, seed, split=split) if has_odds(case) else (case, None)
    batch, random = new_batch(truth, settings, size, forecast), np.random.default_rng(seed) if drawn else None
    viewer, progress, compiled = Viewer(batch), batch.progress, batch.member(0).drawn.forecast
    states = [[batch.member(at).episode.state.copy()] for at in range(size)]
    marks: list[list[tuple[float, bool, int]]] = [[] for _ in range(size)]
    running, idle, strikes, patience = list(range(size)), [0] * size, [0] * size, _patience(compiled)
    kept, stopped, count, env_seconds, last_step = list[Choices](), list[int](), 0, 0.0, math.inf
    while running:
        views, choices = viewer(running)
        logs = scorer(views).log_softmax(1).numpy()
        picks, members = _pick(logs, random, exploring), np.array(running)
        batch.actions[members, 0], count = choices[views.starts[:-1] + picks], count + len(running)
        if drawn and len(own := np.flatnonzero((logs.max(1) < np.log(_SETTLED)) | (exploring is not None))):
            steps = np.array([len(marks[at]) for at in running])
            kept.append(Choices(views.take(own), picks[own], logs[own, picks[own]], members[own], steps[own]))
        started = time.perf_counter()
        batch.advance_some(members)
        env_seconds += time.perf_counter() - started
        told = progress[["stepped", "cost", "secure", "struck", "shielded"]].tolist()
        for at in running:
            stepped, cost, secure, struck, shielded = told[at]
            strikes[at] += struck + shielded
            if stepped:
                states[at].append(batch.member(at).episode.state.copy())
                marks[at].append((cost, not secure, strikes[at]))
                switched = states[at][-1][layout.STILL_OFF] != states[at][-2][layout.STILL_OFF]
                idle[at], strikes[at] = 0 if switched else idle[at] + 1, 0
        running = [at for at in running if states[at][-1][layout.END] == layout.RUNNING and idle[at] < patience]
        if short and last_step == math.inf and all(_has_little_left(compiled, states[at]) for at in running):
            last_step = 1 + max(map(len, marks))
        stopped += [at for at in running if len(marks[at]) >= last_step]
        running = [at for at in running if at not in stopped]
    return _summed_up(compiled, [np.array(own) for own in states], stopped, marks, kept, count, env_seconds)


def _has_little_left(compiled: CompiledCase, states: list[Array]) -> bool:
    if states[-1][layout.WEIGHT_OFF] > _LITTLE_LEFT * states[0][layout.WEIGHT_OFF]:
        return False
    return bool((states[-1][compiled.grid.units["slot"]] != layout.OFF).all())


def _summed_up(
    compiled: CompiledCase,
    states: list[Array],
    stopped: list[int],
    marks: list[list[tuple[float, bool, int]]],
    kept: list[Choices],
    count: int,
    env_seconds: float,
) -> Group:
    tables, delays = np.zeros((4, len(states), max(map(len, marks)))), np.zeros(len(states))
    for at, (own, marked) in enumerate(zip(states, marks, strict=True)):
        delay, potentials, last = own[:, layout.DELAY].copy(), unavoidable(compiled, own), own[-1]
        if at not in stopped:
            potentials[-1] = 0.0
            if last[layout.END] == layout.RUNNING:  # it was given up, and scores as if it had waited to the end
                delay[-1] += last[layout.WEIGHT_OFF] * (compiled.case.max_steps - last[layout.STEP])
        tables[0, at, : len(marked)] = np.diff(delay + potentials)
        tables[1:, at, : len(marked)] = np.transpose(marked)
        delays[at] = delay[-1] + potentials[-1]
    ends = np.array([own[-1] for own in states])
    return Group(
        choices=joined_choices(kept) if kept else None,
        count=count,
        regrets=tables[0],
        costs=tables[1],
        insecure=tables[2],
        strikes=tables[3],
        delays=delays,
        failed=(ends[:, layout.END] != layout.COMPLETED) & ~np.isin(np.arange(len(ends)), stopped),
        whole_weight=max(states[0][0, layout.WEIGHT_OFF], 1e-9),
        risky=has_odds(compiled.case),
        env_seconds=env_seconds,
    )


def joined_choices(parts: list[Choices]) -> Choices:
    views, *columns = zip(*parts, strict=True)
    return Choices(joined(views), *map(np.concatenate, columns))

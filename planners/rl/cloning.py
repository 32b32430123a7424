"""A start for the learner: a teacher's choices on many grids or scenarios."""

import logging
from typing import NamedTuple

import numpy as np
import torch

from planners.rl.network import Scorer, descend
from planners.rl.playing import new_batch
from planners.rl.views import WEIGHT_OFF, Viewer, Views, joined
from restore_env import Case, Plan
from restore_env.compiled import Array, course_of, episode_layout, nearest_choices
from restore_env.envs import Settings

_log = logging.getLogger(__name__)
_EPOCHS, _BATCH, _LEAST_UPDATES = 10, 256, 150
_LATE_WEIGHT, _START_WEIGHT = 0.1, 3.0
"""A choice is drawn by how much weight is still off, plus the first. Starts are few, and decide most."""


class Lessons(NamedTuple):
    views: Views
    right: Array
    """By row: the teacher's choices that are still to make. With several operators, any may come first."""
    weights: Array


def lessons_of(case: Case, plan: Plan, settings: Settings) -> list[Lessons]:
    """None from a plan that is not complete. The teacher's steps need no look ahead."""
    batch, lessons = new_batch(case, settings.replace(shield=settings.shield and "lazy")), []
    viewer = Viewer(batch)
    for state, planned, _, _ in course_of(case, plan) if plan.summary.completed else ():
        batch.resume(0, state)
        while not batch.progress["stepped"][0]:
            (views, choices), wanted = viewer([0]), nearest_choices(batch, state, planned.action)
            right = np.array([any(x == y or viewer.is_twin(0, x, y) for y in wanted) for x in choices.tolist()])
            if right.any() and not right.all():
                starts = batch.progress["stage"][0] == episode_layout.UNIT_STAGE
                weight = (_LATE_WEIGHT + views.heads[:, WEIGHT_OFF]) * (_START_WEIGHT if starts else 1.0)
                lessons.append(Lessons(views._replace(rows=views.rows.astype(np.float16)), right, weight))
            batch.actions[0, 0] = wanted[0]
            batch.choose_only(0)
            if batch.progress["struck"][0]:
                break
    return [_joined(lessons)] if lessons else []


def _joined(parts: list[Lessons]) -> Lessons:
    views, right, weights = zip(*parts, strict=True)
    return Lessons(joined(views), np.concatenate(right), np.concatenate(weights))


def imitate(scorer: Scorer, parts: list[Lessons], random: np.random.Generator) -> None:
    if not parts:
        return
    lessons = _joined(parts)
    updates, bounds = max(_EPOCHS * len(lessons.weights) // _BATCH, _LEAST_UPDATES), lessons.weights.cumsum(dtype=float)
    optimiser = torch.optim.AdamW(scorer.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 2e-3, total_steps=updates)
    for update in range(updates):
        drawn = np.searchsorted(bounds, bounds[-1] * random.random(_BATCH))
        logs, (rows, starts) = scorer(lessons.views.take(drawn)).log_softmax(1), lessons.views.rows_of(drawn)
        wrong = np.ones(logs.shape, np.bool_)
        wrong[np.arange(logs.shape[1]) < np.diff(starts)[:, None]] = ~lessons.right[rows]
        loss = -logs.masked_fill(torch.from_numpy(wrong), -torch.inf).logsumexp(1).mean()
        descend(scorer, optimiser, loss)
        schedule.step()
        if update % 50 == 0:
            _log.info("cloning, update %d of %d, loss %.3f", update, updates, loss.item())

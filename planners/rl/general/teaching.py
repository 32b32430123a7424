"""A start for the general agent: a teacher's choices on many grids."""

import logging
from typing import NamedTuple

import numpy as np
import torch

from planners.registry import make_planner
from planners.rl.general.network import GeneralScorer
from planners.rl.general.playing import new_batch
from planners.rl.general.view import CANDIDATES, KINDS, WEIGHT_OFF, Packed, packed, padded, view
from restore_env import Case, play
from restore_env.compiled import Array, course_of
from restore_env.toolkit import SWITCHING_PARTS

_log = logging.getLogger(__name__)
_EPOCHS, _BATCH, _LEAST_UPDATES = 10, 256, 100
_SEARCH_OPTIONS = {"effort": 0.1}
"""On generated grids that is within 1% of full effort in most plans, and several times as quick."""
_LATE_WEIGHT, _START_WEIGHT = 0.1, 3.0
"""A choice is drawn by the share of the weight that is still off, plus the first. Starts are few, and decide most."""


class Lesson(NamedTuple):
    seen: Packed
    right: Array
    """The teacher's choices that are still to make: with several operators, any may come first."""
    weight: float


def lessons_of(case: Case, teacher: str) -> list[Lesson]:
    plan = play(case, make_planner(teacher, **_SEARCH_OPTIONS if teacher == "search" else {}))
    batch, lessons = new_batch(case, 1), []
    for state, planned, _, _ in course_of(case, plan) if plan.summary.completed else ():
        batch.resume(0, state)
        compiled, places = batch.place(0).drawn.forecast, np.cumsum([1, *batch.shape.counts])
        while not batch.progress["stepped"][0]:
            (seen, choices), kind = view(batch, 0), KINDS[batch.progress["stage"][0]]
            wanted = [
                places[SWITCHING_PARTS.index(kind)] + compiled.indices[kind][x] for x in planned.action.names(kind)
            ]
            wanted = [choice for choice in wanted if batch.masks[0, choice]] or [0]
            right = np.flatnonzero(np.isin(choices, wanted) & (seen[-1 - CANDIDATES :] > 0))
            if len(right) and seen[-CANDIDATES]:
                weight = (_LATE_WEIGHT + seen[WEIGHT_OFF]) * (_START_WEIGHT if kind == "generator" else 1.0)
                lessons.append(Lesson(packed(seen), right, float(weight)))
            batch.actions[0, 0] = wanted[0]
            batch.choose_only(0)
            if batch.progress["struck"][0]:
                break
    return lessons


def imitate(scorer: GeneralScorer, lessons: list[Lesson]) -> None:
    updates = max(_EPOCHS * len(lessons) // _BATCH, _LEAST_UPDATES) * bool(lessons)
    optimiser = torch.optim.AdamW(scorer.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 2e-3, total_steps=max(updates, _LEAST_UPDATES))
    bounds = np.cumsum([lesson.weight for lesson in lessons])
    for update in range(updates):
        drawn = [lessons[at] for at in np.searchsorted(bounds, bounds[-1] * torch.rand(_BATCH).numpy())]
        wrong = np.ones((_BATCH, 1 + CANDIDATES), np.bool_)
        for own, lesson in zip(wrong, drawn, strict=True):
            own[lesson.right] = False
        chances = scorer(torch.as_tensor(padded([lesson.seen for lesson in drawn]))).log_softmax(1)
        loss = -chances.masked_fill(torch.as_tensor(wrong), -torch.inf).logsumexp(1).mean()
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(scorer.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        if update % 50 == 0:
            _log.info("cloning, update %d of %d, loss %.3f", update, updates, loss.item())

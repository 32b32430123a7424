"""Episodes of the general agent on several grids at once, each with the record that learning needs."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from planners.rl.general.network import GeneralScorer
from planners.rl.general.playing import new_batch
from planners.rl.general.view import Packed, packed, view
from restore_env import Case
from restore_env.case import startup_steps
from restore_env.compiled import layout

SHARPNESS = 1.5
"""Scores are multiplied by it before a choice is drawn. A clone's own doubts make episodes too unlike its best play."""
_SETTLED = 0.99
"""A choice that was at least so likely teaches next to nothing, and is not kept."""


@dataclass
class Episode:
    delays: list[float] = field(default_factory=lambda: [0.0])
    """So far, after each step."""
    choices: list[tuple[Packed, int, float, int]] = field(default_factory=list)
    """What was seen, what was chosen, the log of its chance, and how many steps had been made."""
    count: int = 0
    failed: bool = False
    """Whether it was incomplete, or had an insecure step."""


def shortened(case: Case) -> Case:
    """With few enough steps that an episode which has got stuck costs little time."""
    startups = (sum(startup_steps(unit, case.step_minutes, started=np.inf)) for unit in case.generators)
    opening = max(unit.earliest_minutes for unit in case.generators) / case.step_minutes
    steps = 1.3 * (len(case.lines) + len(case.loads)) / case.operators**0.5 + 3 * max(startups) + opening + 10
    return case.replace(max_steps=min(case.max_steps, int(steps)))


@torch.no_grad()
def play_groups(scorer: GeneralScorer, cases: Sequence[Case], size: int, *, drawn: bool) -> list[list[Episode]]:
    """`size` episodes on each case, with choices that are `drawn` by their scores, or the best."""
    batches, groups = [new_batch(case, size) for case in cases], [[Episode() for _ in range(size)] for _ in cases]
    for batch in batches:
        batch.restart(np.arange(size))
    running = [
        (batch, at, episode) for batch, group in zip(batches, groups, strict=True) for at, episode in enumerate(group)
    ]
    while running:
        views, choices = zip(*(view(batch, at) for batch, at, _ in running), strict=True)
        logs = (SHARPNESS * scorer(torch.as_tensor(np.array(views)))).log_softmax(1)
        picks = torch.multinomial(logs.exp(), 1) if drawn else logs.argmax(1, keepdim=True)
        rows = zip(running, views, choices, picks[:, 0].tolist(), logs.gather(1, picks)[:, 0].tolist(), strict=True)
        for (batch, at, episode), seen, own, pick, log in rows:
            batch.actions[at, 0], episode.count = own[pick], episode.count + 1
            if drawn and log < np.log(_SETTLED):
                episode.choices.append((packed(seen), pick, log, len(episode.delays) - 1))
        for batch in dict.fromkeys(batch for batch, _, _ in running):
            batch.advance(0, size)
        for batch, at, episode in running:
            progress = batch.progress[at]
            episode.delays += [float(progress["delay"])] * bool(progress["stepped"])
            episode.failed |= not progress["secure"] or progress["end"] not in (layout.RUNNING, layout.COMPLETED)
        running = [entry for entry in running if entry[0].progress["end"][entry[1]] == layout.RUNNING]
    return groups

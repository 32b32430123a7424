"""What one attempt changes: from which step, what it forgets and which habits, and how it takes the network to be."""

import random
from dataclasses import dataclass

import numpy as np

from planners.search.dead_ends import mended
from planners.search.plays import Play
from planners.search.priorities import Priorities, by_weight, in_order_of, kinds, still_off
from planners.search.sketch import Beliefs
from restore_env.compiled import CompiledCase

_THOROUGH_AT_FIRST, _THOROUGH_SHARE = 4, 0.25
_AFRESH_SHARE = 0.6
_MENDING_SHARE = 0.8
"""Of the attempts, while the play is incomplete."""


@dataclass(frozen=True)
class Change:
    kind: str
    step: int
    priorities: Priorities
    beliefs: Beliefs
    annealing: float
    """As a share of a thorough one."""
    heat: float = 0.0
    """Its first temperature, as a share of the weight that is off."""
    stretch: float = 1.0
    """The share of the remaining steps that it works on."""


def blind_change(compiled: CompiledCase, play: Play, number: int) -> Change:
    """A few elements near the front move or wait, with no sketch to say whether that is good."""
    stream, steps, grid = random.Random(number), sorted(play.saved), compiled.grid
    last = max(play.played.end[records["slot"]].max(initial=0) for records in kinds(grid).values())
    steps = [step for step in steps if step < last] or steps
    step = steps[int(len(steps) * stream.random() ** 2.5)]
    priorities = still_off(grid, play.priorities, play.saved[step])
    priorities.traits["blocked_until"] = 0
    for key in ("units", "loads"):
        in_order_of(grid, priorities, key, play.played.end) if stream.random() < 0.5 else None
    for _ in range(1 + int(3 * stream.random() ** 2)):
        key = ("lines", "lines", "loads", "loads", "units")[int(5 * stream.random())]
        if not len(order := getattr(priorities, key)):
            continue
        one, other = (int((len(order) + 1) ** stream.random()) - 1 for _ in range(2))
        traits, kind = priorities.traits[kinds(grid)[key]["slot"][order[one]]], stream.random()
        traits["needed"], traits["waits_for"], traits["not_before"] = True, 0, 0
        if kind < 0.2:
            traits["not_before"] = step + 1 + 5 ** stream.random() + one // compiled.operators
        elif kind < 0.3:
            priorities.traits["not_before"][kinds(grid)[key]["slot"]] = step + 1 + 4 ** stream.random()
        else:
            traits["boldness"] *= 4 ** (stream.random() - 0.3)
            order[:] = np.insert(np.delete(order, one), other, order[one])
    return Change("blind", step, priorities, Beliefs(rating_share=np.inf, charging_share=0.0, limit_share=1.05), 0.0)


def next_change(compiled: CompiledCase, play: Play, number: int, failures: int) -> Change:
    """The same for the same `number`. Only `random` is drawn on, whose values no version of Python changes."""
    stream = random.Random(number)

    def one_of(*values: float) -> float:
        return values[int(stream.random() * len(values))]

    beliefs = Beliefs(
        limit_share=one_of(1.0, 1.0, 1.02, 0.98, 0.95),
        rating_share=one_of(1.0, 1.0, 1.2, 1.6, np.inf),
        charging_share=one_of(0.9, 0.9, 0.8, 1.05, 1.3),
        reach=one_of(0.2, 0.3, 0.45, np.inf),
        loss_share=one_of(0.005, 0.015, 0.03),
        lines_in_turn=stream.random() < 0.6,
    )
    if number > 1 and not play.completed and stream.random() < _MENDING_SHARE:
        return Change("mending", *mended(compiled, play, stream, failures), beliefs, 0.0)
    if number == 1:
        beliefs = Beliefs(rating_share=1.1)
    at_first, steps = number < _THOROUGH_AT_FIRST, sorted(play.saved)
    thorough = at_first or stream.random() < _THOROUGH_SHARE
    step = steps[0 if at_first else int(0.9 * len(steps) * stream.random() ** (4 if thorough else 2))]
    priorities = still_off(compiled.grid, play.priorities, play.saved[step])
    traits, habits, forgotten = (
        priorities.traits,
        priorities.habits,
        one_of(0, 0.3, 1) if thorough else one_of(0, 0.1, 0.3, 1),
    )
    for trait, share in (("blocked_until", forgotten), ("waits_for", forgotten / 2), ("needed", forgotten / 2)):
        for slot in np.flatnonzero(traits[trait]):
            traits[trait][slot] *= stream.random() >= share
    if stream.random() < 0.1:
        habits["banks"] = not habits["banks"].item() or not compiled.case.storage
    if stream.random() < 0.3 and compiled.rated:
        habits["relief_pull"] = one_of(0.0, 0.1, 0.5, 2.0)
    if stream.random() < 0.4 and play.completed:
        habits["pace"] *= one_of(0.0, 0.7)
    if thorough:
        if stream.random() < _AFRESH_SHARE and not habits["pace"].item():
            priorities = by_weight(compiled.grid, play.saved[step])
        return Change("thorough", step, priorities, beliefs, 1.0, one_of(0.02, 0.006))
    return Change("slight", step, priorities, beliefs, 0.1, one_of(0.002, 0.0002), one_of(0.5, 0.25, 0.1))

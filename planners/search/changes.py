"""What one attempt changes: from which step, what it forgets and which habits, and how it takes the network to be."""

import random
from dataclasses import dataclass, replace

import numpy as np

from planners.search.dead_ends import hastened, mended
from planners.search.plays import Play
from planners.search.priorities import Priorities, by_weight, in_order_of, kinds, still_off
from planners.search.sketch.start import Beliefs
from restore_env.compiled import CompiledCase, layout

_THOROUGH_AT_FIRST, _THOROUGH_SHARE, _AFRESH_SHARE = 4, 0.35, 0.6
"""Of the thorough attempts most begin afresh, since those that go on from a play seldom change its order of starts."""
_MENDING_SHARE = 0.8
"""Of the attempts, while the play is incomplete."""
_HASTENING_SHARE = 0.3
"""Of the attempts, while the play misses a deadline."""
_AT_A_WAIT_SHARE = 0.15
"""Of the others. They gained 1.5% on a grid where one far load takes the voltage that all others need."""
_BLIND_ELEMENTS = 25
"""With so many, half the attempts are blind. Among more, a change at random is seldom a gain."""
_HABITS = ((1.0, 1.0), (1.0, 0.2))
"""Pairs of a guard's caution and loading, for the first attempts under risk."""
FIRST_HABITS = len(_HABITS)


@dataclass(frozen=True)
class Change:
    step: int
    priorities: Priorities
    beliefs: Beliefs | None = None
    """None for a blind one."""
    annealing: float = 0.0
    """As a share of a thorough one."""
    heat: float = 0.0
    """Its first temperature, as a share of the weight that is off."""
    stretch: float = 1.0
    """The share of the remaining steps that it works on."""


def next_change(compiled: CompiledCase, play: Play, number: int, failures: int) -> Change:
    """The same for the same `number`. Only `random` is drawn on, whose values no version of Python changes."""
    stream, steps = random.Random(number), sorted(play.saved)

    def one_of(*values: float) -> float:
        return values[int(stream.random() * len(values))]

    beliefs = Beliefs(
        limit_share=one_of(1.0, 1.0, 1.02, 0.98, 0.95, 1.0 if compiled.grid.spec["monotone"].item() else 1.1),
        rating_share=one_of(1.0, 1.0, 1.2, 1.6, np.inf),
        charging_share=one_of(0.9, 0.9, 0.8, 1.05, 1.3),
        reach=one_of(0.25, 0.5, 0.7, 1.0, np.inf, np.inf),
        loss_share=one_of(0.005, 0.015, 0.03),
        lines_in_turn=stream.random() < 0.6,
    )
    if compiled.grid.spec["last_overdue"].item():
        beliefs = replace(beliefs, lead_steps=one_of(0, 0, 1, 2, 4, 8), lateness=one_of(0.0, 0.02, 0.2))
        if number > 1 and play.missed and stream.random() < _HASTENING_SHARE:
            return Change(*hastened(compiled, play, stream))
    at_first, elements = number < _THOROUGH_AT_FIRST, play.saved[steps[0]][layout.STILL_OFF]
    if not at_first and stream.random() < 0.1 + 0.8 * _BLIND_ELEMENTS / (elements + _BLIND_ELEMENTS):
        return _blind_change(compiled, play, stream)
    if number > 1 and not play.completed and stream.random() < _MENDING_SHARE:
        return Change(*mended(compiled, play, stream, failures), beliefs)
    picked = play.played.end[compiled.grid.loads["slot"]]
    waits = np.setdiff1d(np.arange(steps[0] + 1, picked.max(initial=0)), picked)
    if not at_first and len(waits) and stream.random() < _AT_A_WAIT_SHARE:
        before = waits[int(len(waits) * stream.random() ** 3)] - 1 - int(3 * stream.random())
        return _with_a_bus_held(compiled, play, max([steps[0], *(step for step in steps if step <= before)]), stream)
    thorough = at_first or stream.random() < _THOROUGH_SHARE
    step = steps[0 if at_first else int(0.9 * len(steps) * stream.random() ** (4 if thorough else 2))]
    priorities = still_off(compiled.grid, play.priorities, play.saved[step])
    traits, habits, forgotten = priorities.traits, priorities.habits, one_of(0, 0.1, 0.3, 1)
    for trait, share in (("blocked_until", forgotten), ("waits_for", forgotten / 2), ("needed", forgotten / 2)):
        for slot in np.flatnonzero(traits[trait]):
            traits[trait][slot] *= stream.random() >= share
    if stream.random() < 0.1:
        habits["banks"] = not habits["banks"].item() or not compiled.case.storage
    if stream.random() < 0.3 and compiled.rated:
        habits["relief_pull"] = one_of(0.0, 0.1, 0.5, 2.0)
    if stream.random() < 0.4 and play.completed:
        habits["pace"] *= one_of(0.0, 0.7)
    if compiled.forming or compiled.grid.spec["varying"].item():
        habits["trust"] = one_of(habits["trust"].item(), 0.5, 0.8, 1.0, 1.2, 1.6)
    habits["stretch"] = beliefs.limit_share
    if not thorough:
        return Change(step, priorities, beliefs, 0.1, one_of(0.002, 0.0002), one_of(0.5, 0.25, 0.1))
    if stream.random() < _AFRESH_SHARE and not habits["pace"].item():
        priorities = by_weight(compiled.grid, play.saved[step])
    return Change(step, priorities, beliefs if number > 1 else Beliefs(rating_share=1.1), 1.0, one_of(0.02, 0.006))


def with_other_habits(compiled: CompiledCase, play: Play, number: int) -> Change:
    """Under risk: the same priorities with a guard of another caution and loading, often only from some later step."""
    stream, steps = random.Random(f"habits {number}"), sorted(play.saved)
    step = steps[0 if number < FIRST_HABITS else int(len(steps) * max(1.4 * stream.random() - 0.5, 0))]
    priorities = still_off(compiled.grid, play.priorities, play.saved[step])
    drawn = (0.0, 1.0, 2.0, 5.0)[int(4 * stream.random())], min(1.3 * stream.random() ** 1.5, 1.0)
    priorities.habits["caution"], priorities.habits["loading"] = _HABITS[number] if number < FIRST_HABITS else drawn
    return Change(step, priorities)


def _blind_change(compiled: CompiledCase, play: Play, stream: random.Random) -> Change:
    """A few elements near the front move or wait, with no sketch to judge that. This finds what sketches get wrong."""
    grid, end = compiled.grid, play.played.end
    last = max(end[records["slot"]].max(initial=0) for records in kinds(grid).values())
    steps = [step for step in sorted(play.saved) if step < last] or [min(play.saved)]
    step = steps[int(len(steps) * stream.random() ** 2.5)]
    priorities = still_off(grid, play.priorities, play.saved[step])
    for key in ("units", "loads")[: int(3 * stream.random())]:
        in_order_of(grid, priorities, key, end)
    if stream.random() < 0.2:
        priorities.habits["stretch"] = 1 + 0.1 * stream.random() ** 2
    if stream.random() < 0.2:
        priorities.traits["not_before"] = 0
    for _ in range(1 + int(3 * stream.random() ** 2)):
        key = ("lines", "lines", "loads", "loads", "units")[int(5 * stream.random())]
        if not len(order := getattr(priorities, key)):
            continue
        one, other = (int((len(order) + 1) ** stream.random()) - 1 for _ in range(2))
        traits, kind = priorities.traits[kinds(grid)[key]["slot"][order[one]]], stream.random()
        traits["waits_for"] = traits["not_before"] = 0
        traits["held_until"] -= int(4 * stream.random())
        if kind < 0.2:
            traits["not_before"] = step + 1 + 5 ** stream.random() + one // compiled.operators
        elif kind < 0.3:
            priorities.traits["not_before"][kinds(grid)[key]["slot"]] = step + 1 + 4 ** stream.random()
        else:
            count = 1 + int(3 * stream.random() ** 2)
            moved, rest = order[one : one + count], np.delete(order, slice(one, one + count))
            order[:] = np.concatenate([rest[:other], moved, rest[other:]])
    return Change(step, priorities)


def _with_a_bus_held(compiled: CompiledCase, play: Play, step: int, stream: random.Random) -> Change:
    """A step with no pick-up is often the fault of one just before it, so that bus's loads wait for a while."""
    loads, priorities = compiled.grid.loads, still_off(compiled.grid, play.priorities, play.saved[step])
    in_order_of(compiled.grid, priorities, "loads", play.played.end)
    held = loads["slot"][np.isin(loads["bus"], loads["bus"][priorities.loads[:1]])]
    priorities.traits["not_before"][held] = step + 2 + 6 * stream.random()
    priorities.habits["stretch"] = 1 + 0.1 * stream.random()
    return Change(step, priorities)

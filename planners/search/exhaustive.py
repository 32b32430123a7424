"""Every switching order of a tiny case, as far as a budget of trial steps goes.

This second method stays because priorities cannot say everything, such as that no load may come on until a loop is
within its angle. Without it the search missed brute force's optimum on 2 of 12 tiny cases with two islands.
"""

import itertools
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from planners.whole_plans import Candidate
from restore_env import Action, State
from restore_env.compiled import layout, unpack
from restore_env.toolkit import SWITCHING_PARTS, legal_moves, try_steps

_Line = tuple[Action, "_Line"] | None
"""The last action, and those before it."""
_TRIALS = 100_000


def _subsets(names: list[str], most: int) -> Iterator[tuple[str, ...]]:
    return itertools.chain.from_iterable(itertools.combinations(names, size) for size in range(most + 1))


def _actions(state: State) -> Iterator[Action]:
    seats = state.case.operators
    for lines in _subsets(legal_moves(state, network_only=True)["line"], seats):
        names = legal_moves(state, Action(line=lines), network_only=True)
        for others in itertools.product(*(_subsets(names[part], seats) for part in SWITCHING_PARTS[1:])):
            orders: dict[str, Any] = dict(zip(SWITCHING_PARTS, (lines, *others), strict=True))
            yield Action(**orders)


def _least_delay(state: State) -> float:
    """If nothing but the number of operators stood in the way."""
    compiled, values = unpack(state)
    delay, left = state.weighted_delay, state.case.max_steps - state.step
    for records in () if state.end else compiled.records.values():
        weights = -np.sort(-records["weight"][values[records["slot"]] == layout.OFF])
        delay += weights @ np.minimum(np.arange(len(weights)) // compiled.operators, left)
    return float(delay)


def _future(state: State) -> tuple[Any, ...]:
    """Equal for states that differ only in what has no bearing on the steps to come."""
    powers = (state.output_mw, state.storage_mw, state.charge_mwh, state.draw_mw)
    starting = {name: step for name, step in state.generators_on.items() if state.phases[name] != "online"}
    on = (frozenset(names) for names in (state.lines_on, state.loads_on, state.generators_on, state.storage_on))
    missed = Candidate.ending([], state).missed if unpack(state)[0].last_change else 0
    return (missed, *on, *starting.items(), *(round(mw, 6) for values in powers for mw in values.values()))


def better_plan(state: State, to_beat: tuple[bool, float, float], deadline: float) -> list[Action] | None:
    """One that ranks before `to_beat`, which is a `Candidate.complete_first`.

    Each step's states are tried in the order of their least delay, so a budget that runs out leaves a beam search.
    """
    layer: dict[State, _Line] = {state: None}
    best: _Line = None
    trials = _TRIALS
    per_step = trials / min(state.case.max_steps - state.step, 10)
    while layer and trials > 0 and time.perf_counter() < deadline:
        following: dict[tuple[Any, ...], tuple[State, _Line]] = {}
        until = trials - per_step
        for now in sorted(layer, key=_least_delay):
            if trials < until or (not any(to_beat[:2]) and _least_delay(now) >= to_beat[2] - 1e-9):
                break
            steps = [(now, action) for action in itertools.islice(_actions(now), int(per_step) + 1)]
            trials -= len(steps)
            for trial in filter(None, try_steps(steps, setpoints="bank")):
                after, line = trial.state, (trial.action, layer[now])
                if after.end and (own := Candidate.ending([], after).complete_first()) < to_beat:
                    best, to_beat = line, own
                elif not after.end:
                    rival = following.setdefault(key := _future(after), (after, line))[0]
                    if after.weighted_delay < rival.weighted_delay:
                        following[key] = after, line
        layer = dict(following.values())
    actions = []
    while best:
        actions.append(best[0])
        best = best[1]
    return actions[::-1] or None

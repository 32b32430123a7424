"""Making room behind a rating, by moving the units' outputs some steps ahead of a switching.

The env's own dispatch moves only when it must, and then by no more than one step's ramp.
"""

import math
import time
from dataclasses import replace

import numpy as np

from planners.following import follow
from planners.whole_plans import Candidate
from restore_env import Action, State
from restore_env.compiled import Array, CompiledCase, layout, unpack

_ANY_RAMP = 1e6


def with_room_made(state: State, actions: list[Action], deadline: float) -> Candidate:
    """`actions` until they have nothing more to switch or see through, and then what redispatch allows."""
    count = max((step for step, x in enumerate(actions, 1) if x.line or x.load or x.generator or x.storage), default=0)
    end = follow(state, actions[:count])
    while end and not end.end and count < len(actions) and {"cranking", "ramping"} & set(end.phases.values()):
        end, count = follow(end, [actions[count]]), count + 1
    rest = _rest(end, deadline) if end and not end.end else []
    return Candidate.played(state, actions[:count] + rest, secure=True) if rest else Candidate.ending([], None)


def _rest(state: State, deadline: float) -> list[Action]:
    """Switch on the lines and loads that are left, as far as each can be after some steps of redispatch."""
    compiled, values = unpack(state)
    if {"cranking", "ramping"} & set(state.phases.values()):
        return []
    quick = [unit.replace(ramp_mw_per_minute=_ANY_RAMP) for unit in state.case.generators]
    unramped = compiled.like(state.case.replace(generators=quick))
    left = [
        Action(**{part: name})  # type: ignore[arg-type]
        for part in ("line", "load")
        for name, record in zip(compiled.names[part], compiled.records[part], strict=True)
        if record["goal"] and values[record["slot"]] == layout.OFF
    ]
    actions: list[Action] = []
    while left and time.perf_counter() < deadline:
        tried, left = left, []
        for action in tried:
            steps = _prepared(state, unramped, action) if not state.end and time.perf_counter() < deadline else []
            if steps and (following := follow(state, steps, secure=True)):
                state, actions = following, actions + steps
            else:
                left.append(action)
        if len(left) == len(tried):
            break
    return actions


def _prepared(state: State, unramped: CompiledCase, action: Action) -> list[Action]:
    """Steps that end in `action`, or none if no dispatch at all would carry it."""
    in_ac = unpack(state)[0].ac_rated  # where a rating makes a step insecure, and not illegal
    if follow(state, [action], secure=in_ac):
        return [action]
    compiled, values = unpack(state)
    slots, now = compiled.grid.units["output_slot"], values.copy()
    after = follow(State(unramped, values), [action], secure=in_ac)
    if after is None:
        return []
    values[slots] = goal = unpack(after)[1][slots]
    # A wait from the goal's outputs gives ones that fit today's island, and are within a ramp of the goal.
    ready = follow(State(compiled, values), [Action()])
    if ready is None:
        return []
    start, end = now[slots], unpack(ready)[1][slots]
    count = max(math.ceil((np.abs(end - start) / compiled.grid.units["ramp_mw"]).max()), 1)

    def named(outputs: Array) -> dict[str, float]:
        pairs = zip(compiled.names["generator"], outputs.tolist(), strict=True)
        return {name: mw for name, mw in pairs if name in state.generators_on}

    way = [Action(dispatch_mw=named(start + (end - start) * (at + 1) / count)) for at in range(count)]
    return [*way, replace(action, dispatch_mw=named(goal))]

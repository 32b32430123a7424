"""Once a wait changes nothing, every later wait is the same, and need not be worked out again."""

import numpy as np

from restore_env._arrays import layout
from restore_env._arrays.grid import plain_state_size
from restore_env._play.state import State, unpack

_ROUNDING = 1e-9
"""A dispatch against ratings is solved anew in each step, and its last digits wander."""


def alike(one: State, other: State, *, voltages: bool = True) -> bool:
    """Whether two states differ in nothing but the time and rounding."""
    if one.case is not other.case and one.case != other.case:
        return False
    last = None if voltages else plain_state_size(unpack(one)[0].grid)
    ours, theirs = (unpack(state)[1][layout.FIRST_BUS : last] for state in (one, other))
    return bool(np.abs(ours - theirs).max() <= _ROUNDING)


def stands_still(before: State, after: State) -> bool:
    """Whether the wait that led from `before` to `after` changed nothing, with no unit starting up."""
    return alike(before, after) and not {"cranking", "ramping"} & {*before.phases.values(), *after.phases.values()}


def waited(state: State, steps: int) -> State:
    """A state that stands still, some steps later but before the last."""
    compiled, values = unpack(state)
    values[layout.STEP] += steps
    values[layout.DELAY] += steps * values[layout.WEIGHT_OFF]
    return State(compiled, values)


def same_switching(one: State, other: State) -> bool:
    """Whether the same elements came on at the same steps, though the cases may differ in what has been learned."""
    (ours, values), (theirs, others) = unpack(one), unpack(other)
    if one.step != other.step or ours.names != theirs.names or ours.state_size != theirs.state_size:
        return False
    return all(np.array_equal(values[own["slot"]], others[own["slot"]]) for own in ours.records.values())

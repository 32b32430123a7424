"""Once a wait changes nothing, every later wait is the same, and need not be worked out again."""

import numpy as np

from restore_env._engine.arrays import layout
from restore_env._engine.arrays.grid import plain_state_size
from restore_env._engine.arrays.history import awaits_event
from restore_env._engine.queries.hints import is_advancing, worth_waiting
from restore_env._greedy.single_steps import RETRY_STEPS
from restore_env._jit.jit import Array
from restore_env._play.compiled_case import CompiledCase
from restore_env._play.state import State, unpack

_ROUNDING = 1e-9
"""A dispatch against ratings is solved anew in each step, and its last digits wander."""


def _without_time(compiled: CompiledCase, values: Array) -> Array:
    """A state's vector, past its header. A held unit's count of holds grows with the step, so that is taken off it."""
    if compiled.case.units_may_wait:
        values, held = values.copy(), compiled.grid.units["held_slot"]
        values[held] -= values[layout.STEP] * (compiled.held_for(values) != layout.FINE)
    return values[layout.FIRST_BUS :]


def alike(one: State, other: State, *, voltages: bool = True) -> bool:
    """Whether two states differ in nothing but the time and rounding."""
    if one.case is not other.case and one.case != other.case:
        return False
    last = None if voltages else plain_state_size(unpack(one)[0].grid) - layout.FIRST_BUS
    ours, theirs = (_without_time(*unpack(state))[:last] for state in (one, other))
    return bool(np.abs(ours - theirs).max() <= _ROUNDING)


def stands_still(before: State, after: State) -> bool:
    """Whether the wait that led from `before` to `after` changed nothing, with nothing that time will yet change."""
    compiled, values = unpack(after)
    if after.step <= compiled.last_change or (compiled.eventful and awaits_event(compiled.grid, values)):
        return False
    return alike(before, after) and not any(is_advancing(compiled.grid, unpack(x)[1]) for x in (before, after))


def waited(state: State, steps: int) -> State:
    """A state that stands still, some steps later but before the last."""
    compiled, values = unpack(state)
    values[layout.STEP] += steps
    values[layout.DELAY] += steps * values[layout.WEIGHT_OFF]
    values[compiled.grid.units["held_slot"][compiled.held_for(values) != layout.FINE]] += steps
    return State(compiled, values)


def same_switching(one: State, other: State) -> bool:
    """Whether the same elements came on at the same steps, though the cases may differ in what has been learned."""
    (ours, values), (theirs, others) = unpack(one), unpack(other)
    if one.step != other.step or ours.names != theirs.names or ours.state_size != theirs.state_size:
        return False
    return all(np.array_equal(values[own["slot"]], others[own["slot"]]) for own in ours.records.values())


class IdleWatch:
    """Tells a policy that it has come to a standstill, so that it can stop looking for things to do."""

    def __init__(self, patience: int = RETRY_STEPS) -> None:
        self._last: Array | None = None
        self._patience, self._step, self._steps_idle = patience, 0, 0

    def stuck(self, state: State) -> bool:
        """Call once per step. True once more than `patience` steps have changed nothing, and waiting will not."""
        compiled, whole = unpack(state)
        values = _without_time(compiled, whole)
        same = self._last is not None and self._last.shape == values.shape and state.step == self._step + 1
        same = same and abs(values - self._last).max() < 1e-7
        quiet = same and not worth_waiting(compiled.grid, whole) and state.step > compiled.last_change
        self._last, self._step, self._steps_idle = values, state.step, self._steps_idle + 1 if quiet else 0
        return self._steps_idle > self._patience

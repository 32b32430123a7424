"""What a planner can ask before it commits to an action. Ours ask the same.

Every answer comes from the transition function, and none changes a state. Under a forecast it keeps the margin for the
state's `forecast_error`, which `docs/forecasts.md` states.
"""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from restore_env._basics.errors import InputError, suggest
from restore_env._engine.arrays import layout
from restore_env._engine.queries.pickup import largest_pickup
from restore_env._engine.queries.setpoints import BANKING, RESTING
from restore_env._engine.queries.trials import AS_GIVEN, TRIAL, mark_reachable, try_moves
from restore_env._engine.rules.switching import switch
from restore_env._greedy.passes import sees_through
from restore_env._greedy.single_steps import viable
from restore_env._jit.jit import Array
from restore_env._plans.action import SWITCHING_PARTS, Action, Event
from restore_env._play.compiled_case import CompiledCase
from restore_env._play.events import largest_sources, running_sources, tried_trip
from restore_env._play.knowledge import far_truths
from restore_env._play.moves import orders_of, to_action, to_move, unstaffed
from restore_env._play.state import State, unpack
from restore_env.case.whole import sources_of

__all__ = [
    "SWITCHING_PARTS",
    "Trial",
    "exposure",
    "is_dead_end",
    "largest_pickup_mw",
    "legal_moves",
    "try_steps",
    "try_trip",
    "with_setpoints",
]

_AIMS = {None: AS_GIVEN, "bank": BANKING, "rest": RESTING}
_MOST_AT_ONCE = 2**22
"""Numbers in the states of one compiled call, which bounds its memory."""


@dataclass(frozen=True, kw_only=True)
class Trial:
    """A step that works. `action` includes any setpoints that were chosen, and `state` is the one after it."""

    action: Action
    state: State
    nadir_hz: float


def legal_moves(state: State, beside: Action | None = None, *, network_only: bool = False) -> dict[str, list[str]]:
    """For each of `SWITCHING_PARTS`, the names that can join `beside` with nothing rejected.

    Where `beside` leaves no operator free for a part, they take the place of its last name.
    Legal is not secure: frequency and voltage are not looked at. `network_only` asks only for a live path, and not
    whether a dispatch exists, which is much quicker on a large grid.
    """
    compiled, values = _running(state)
    base, found = to_move(compiled, beside or Action()), {}
    lines = orders_of(compiled, base, layout.LINE)
    for at, part in enumerate(SWITCHING_PARTS):
        marks, own = np.zeros(len(compiled.names[part]), np.bool_), orders_of(compiled, base, at)
        for line in (layout.NONE, *lines):
            mark_reachable(compiled.grid, values, at, line, marks)
        if at == layout.LINE:
            lines = [line for line in lines if marks[line]]
        seat = min(len(own), compiled.operators - 1)
        marks[own[:seat]] = False
        indices = np.flatnonzero(marks)
        if not network_only:
            moves = np.tile(base, (len(indices), 1))
            moves[:, compiled.order_slot(at, seat)] = indices
            tried = _tried(compiled, values[None], np.zeros(len(indices)), moves, AS_GIVEN, 0)
            indices = indices[[trial is not None for trial in tried]]
        found[part] = [compiled.names[part][index] for index in indices.tolist()]
    return found


def largest_pickup_mw(state: State, beside: Action | None = None, *, bus: str | None = None) -> float:
    """The largest load that can come on securely along with the switching of `beside`, in place of its own load.

    It is the first draw of a cold block. With hydro, a smaller step is not always secure: try it.
    The batteries step up as far as they can. Ratings, voltage and the load's own losses depend on the bus, and are
    left out. It is for the island of `bus`, by default for the strongest.
    """
    compiled, values = _running(state)
    move = to_move(compiled, replace(beside or Action(), load=None))
    grid, work, after, islands = compiled.grid, compiled.work, np.empty_like(values), compiled.standing(values)
    if bus is not None:
        if str(bus) not in state.case.buses:
            raise InputError(f"bus: {state.case.name} has no bus {bus!r}. {suggest(str(bus), state.case.buses)}")
        switch(grid, work, values, move, after)
        at = state.case.buses.index(str(bus))
        islands = [] if after[layout.FIRST_BUS + at] == layout.OFF else [int(work.apart[at])]
    return max((largest_pickup(grid, work, values, move, after, island) for island in islands), default=0.0)


def with_setpoints(state: State, action: Action, *, aim: Literal["bank", "rest"] = "bank") -> Action | None:
    """`action` with battery setpoints that make it legal and secure, or None if none were found.

    "bank" takes the lowest, since charging now makes room to step up under a later pick-up; "rest" the nearest to 0.
    A grid-forming battery is left to the dispatch, and banks only as far as its droop can use the room.
    """
    (trial,) = try_steps([(state, action)], setpoints=aim)
    return trial.action if trial else None


def is_dead_end(state: State, *, largest_step_mw: float | None = None) -> bool:
    """Whether the episode has failed, or greedy play cannot see the start-ups that are under way through.

    That is so when a unit will find too little load for its minimum output, or its cranking cannot end securely;
    or when a grid-forming battery will be empty, or a plant's share fall, before other units have taken over.
    With `units_may_wait` too little load is no dead end, and it looks only as far as some unit cranks.
    Cleverer play may still get out of a True. False is certain if the case is the true one; under a forecast it has
    been found for that, and for the truths at the ends of its bound. `largest_step_mw` replaces the simulator by
    that cap on each step, for a planner that follows a rule of its own.
    """
    if state.end:
        return state.blacked_out
    compiled, values = unpack(state)
    cap_mw, work = math.nan if largest_step_mw is None else float(largest_step_mw), compiled.work
    return not all(
        sees_through(grid, work, values.copy()) if compiled.plays_passes(cap_mw) else viable(grid, work, values, cap_mw)
        for grid in itertools.chain([compiled.grid], far_truths(compiled, values))
    )


def try_steps(
    steps: Iterable[tuple[State, Action]], *, setpoints: Literal["bank", "rest"] | None = None, simulate: bool = True
) -> list[Trial | None]:
    """Try many actions, each from its own state of one case, in one compiled call.

    Each gives a `Trial`, or None if any part is rejected or the step is insecure; `restore_env.step` tells why.
    A deadline does not count, since it is missed or met before the step that reports it.
    `setpoints` has the batteries' setpoints chosen as by `with_setpoints`. Without `simulate`, legal is enough.
    """
    if setpoints not in _AIMS:
        raise InputError(f"setpoints: {setpoints!r} is not allowed. Give 'bank' or 'rest'.")
    pairs = list(steps)
    if not pairs:
        return []
    states = {id(state): state for state, _ in pairs}
    cases, vectors = zip(*map(_running, states.values()), strict=True)
    compiled, row = cases[0], {key: at for at, key in enumerate(states)}
    if any(other is not compiled and other.identity != compiled.identity for other in cases):
        raise InputError("these states are of different cases. Try each case's in a call of its own.")
    parents = np.array([row[id(state)] for state, _ in pairs])
    moves = np.array([to_move(compiled, action) for _, action in pairs])
    tried = _tried(
        compiled, np.array(vectors), parents, moves, _AIMS[setpoints], layout.SIMULATED if simulate else layout.SOLVED
    )
    return [
        Trial(action=to_action(compiled, move) if setpoints else action, state=found[0], nadir_hz=found[1])
        if found and not unstaffed(compiled, action)
        else None
        for (_, action), move, found in zip(pairs, moves, tried, strict=True)
    ]


def try_trip(state: State, generator: str) -> Event:
    """What would follow if a ramping or online unit, or a connected battery, tripped now. Any case can be asked."""
    names = [source.name for source in sources_of(state.case)]
    if str(generator) not in names:
        raise InputError(f"generator: {state.case.name} has no unit {generator!r}. {suggest(str(generator), names)}")
    if not running_sources(state)[source := names.index(str(generator))]:
        raise InputError(f"generator: {generator} is not running after step {state.step}. Give one that is.")
    return tried_trip(state, source)[0]


def exposure(state: State) -> dict[str, Event]:
    """For each island by name, `try_trip` of the unit or battery that gives most MW there."""
    return {island: tried_trip(state, source)[0] for island, source in largest_sources(state).items()}


def _running(state: State) -> tuple[CompiledCase, Array]:
    if state.end:
        raise InputError(f"the episode ended at step {state.step} ({state.end}), so there is no step to try.")
    return unpack(state)


def _tried(
    compiled: CompiledCase, states: Array, parents: Array, moves: Array, aim: int, flags: int
) -> list[tuple[State, float] | None]:
    """Each move's state and nadir. Setpoints that are chosen go into `moves`."""
    found: list[tuple[State, float] | None] = []
    at_once = max(_MOST_AT_ONCE // compiled.state_size, 1)
    for first in range(0, len(moves), at_once):
        some = moves[first : first + at_once]
        trials, afters = np.zeros(len(some), TRIAL), np.empty((len(some), compiled.state_size))
        trials["parent"] = parents[first : first + at_once]
        try_moves(compiled.grid, compiled.work, trials, states, some, afters, aim, flags)
        results = zip(trials.tolist(), afters, strict=True)
        found += [(State(compiled, after), nadir) if works else None for (_, works, nadir), after in results]
    return found

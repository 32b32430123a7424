"""A step's events by name, and what a trip would do in any state."""

import numpy as np

from restore_env._engine.arrays import layout
from restore_env._engine.arrays.build import load_trips
from restore_env._engine.arrays.work import Work
from restore_env._engine.rules.trips import trip
from restore_env._jit.jit import Array
from restore_env._plans.action import Event
from restore_env._play.compiled_case import CompiledCase
from restore_env._play.state import State, unpack
from restore_env.case.whole import sources_of


def before_trips(compiled: CompiledCase, work: Work, after: Array) -> Array:
    """The state that the last transition's own work left, which is `after` unless something tripped."""
    return work.before_trips[: len(after)] if compiled.eventful and work.step_events["trips"].item() else after


def _trip_event(compiled: CompiledCase, work: Work, at_rest: Array, source: int) -> Event:
    _, blackout, _, lost_mw, nadir_hz, shed_mw = work.events[source].item()
    blocks = np.flatnonzero(work.shed_by == source)
    blocks = blocks[np.argsort(at_rest[compiled.grid.loads["slot"][blocks]], kind="stable")][::-1]
    return Event(
        kind="trip",
        generator=sources_of(compiled.case)[source].name,
        lost_mw=lost_mw,
        nadir_hz=nadir_hz,
        shed=tuple(compiled.names["load"][index] for index in blocks.tolist()),
        shed_mw=shed_mw,
        blackout=bool(blackout),
    )


def events_of(compiled: CompiledCase, work: Work) -> tuple[Event, ...]:
    """Of the last transition, in a case that has them."""
    names = compiled.names["generator"]
    kinds = work.events["kind"][: len(names)].tolist()
    failed = (
        Event(kind="failed start", generator=x)
        for x, kind in zip(names, kinds, strict=True)
        if kind == layout.FAILED_START
    )
    tripped = (source for source, kind in enumerate(kinds) if kind == layout.TRIP)
    return *failed, *(_trip_event(compiled, work, work.before_trips, source) for source in tripped)


def tried_trip(state: State, source: int, samples: int = 0) -> tuple[Event, State, Array]:
    """What the loss of a source would do, the state after it, and even samples of the frequency."""
    (compiled, values), trace = unpack(state), np.zeros(samples)
    load_trips(state.case)
    after, work = values.copy(), compiled.work
    work.shed_by[:] = layout.NONE
    trip(compiled.grid, work, after, source, trace)
    return _trip_event(compiled, work, values, source), State(compiled, after), trace


def running_sources(state: State) -> Array:
    """Whether each unit is ramping or online, and then whether each battery is connected."""
    compiled, values = unpack(state)
    units = np.array([phase in ("ramping", "online") for phase in state.phases.values()], bool)
    return np.append(units, values[compiled.grid.batteries["slot"]] != layout.OFF)


def largest_sources(state: State) -> dict[str, int]:
    """For each island the source that gives most. Of equals it is one that holds the frequency, and the largest."""
    compiled, values = unpack(state)
    units, batteries, running = compiled.grid.units, compiled.grid.batteries, running_sources(state)
    mw = values[np.append(units["output_slot"], batteries["setpoint_slot"])]
    holding_mva = np.append(units["rating_mva"] * (1 - units["plant"]), batteries["rating_mva"] * batteries["forming"])
    islands = compiled.islands(values)[np.append(units["bus"], batteries["bus"])]
    order = np.lexsort((-np.arange(len(mw)), holding_mva, np.maximum(mw, 0.0).round(9)))
    largest = {int(islands[source]): int(source) for source in order[running[order]]}
    return {compiled.island_names[island]: largest[island] for island in sorted(largest)}

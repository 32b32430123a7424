"""The trips that a case has in store, which come once a step's own work is judged."""

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.history import has_tripped, source_slot, steps_online
from restore_env._engine.arrays.layout import NONE, ONLINE, STEP, TRIPPED_AFTER
from restore_env._engine.arrays.vectors import copy_into, phase
from restore_env._engine.arrays.work import Work
from restore_env._engine.rules.trips import trip
from restore_env._jit.jit import Array, jit_inner, jit_on_demand


@jit_inner
def _copy(aside: Array, own: Array, back: bool) -> None:
    copy_into(own if back else aside, aside if back else own)


@jit_inner
def _set_figures_aside(work: Work, back: bool) -> None:
    """The step's own, which a trip overwrites."""
    _copy(work.events_response, work.response, back)
    _copy(work.events_voltages, work.voltages, back)
    _copy(work.events_faults, work.faults, back)
    _copy(work.events_control_faults, work.control_faults, back)
    _copy(work.events_dispatch_faults, work.dispatch_faults, back)


@jit_on_demand("events")
def trip_due_units(grid: Grid, work: Work, after: Array) -> None:
    """One after the other, in the case's order. If any does, `work.before_trips` has the state before the first."""
    step_events = work.step_events[0]
    for index, unit in enumerate(grid.units):
        online = steps_online(grid, after, index)
        if online < unit.trip_steps or phase(after, unit, after[STEP]) != ONLINE or has_tripped(grid, after, index):
            continue
        if step_events.trips == 0:
            _set_figures_aside(work, False)
            copy_into(work.before_trips, after)
            for load in range(len(grid.loads)):
                work.shed_by[load] = NONE
        after[source_slot(grid, index, TRIPPED_AFTER)], step_events.trips = online, step_events.trips + 1
        trip(grid, work, after, index, work.before_trips[:0])
    if step_events.trips:
        _set_figures_aside(work, True)

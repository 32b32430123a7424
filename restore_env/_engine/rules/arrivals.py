"""The state before step 1, and black-start sources coming live, in that state or at the end of a later step."""

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.history import source_slot
from restore_env._engine.arrays.islands import island_of
from restore_env._engine.arrays.layout import (
    FIRST_BUS,
    NONE,
    OFF,
    REAL,
    RESTART,
    SETPOINT,
    STEP,
    STILL_OFF,
    TRIPPED_AFTER,
    WEIGHT_OFF,
)
from restore_env._engine.arrays.vectors import bus_slot, clip, is_on
from restore_env._engine.arrays.work import Work
from restore_env._engine.rules.controls import shunt_value
from restore_env._jit.jit import Array, jit, jit_inner, jit_on_demand


@jit_inner
def _enlist(state: Array, elements: Array) -> None:
    for element in elements:
        state[WEIGHT_OFF] += element.weight
        state[STILL_OFF] += element.goal


@jit_inner
def _switch_on_due(grid: Grid, state: Array, sources: Array, first: int) -> None:
    """`first` is the place of the first among all sources."""
    for index, source in enumerate(sources, first):
        again = grid.spec[0].eventful != 0 and state[source_slot(grid, index, RESTART)] == state[STEP]
        if source.black_start and (again or source.arrival_step == state[STEP]):
            state[source.slot] = state[STEP]


@jit_inner
def _begin_island(grid: Grid, state: Array, island: int) -> None:
    spec, bus = grid.spec[0], grid.origins[island].bus
    state[FIRST_BUS + bus] = state[STEP]
    if spec.banded:
        state[spec.solved_slot + island], level = True, 1.0
        for unit in grid.units:
            if is_on(state, unit) and unit.bus == bus:
                level = clip(level, unit.min_setpoint_pu, unit.max_setpoint_pu)
        state[bus_slot(grid, bus, REAL)] = state[bus_slot(grid, bus, SETPOINT)] = level
    if len(grid.origins) > 1:
        state[spec.first_island_slot + bus] = island


@jit
def start(grid: Grid, state: Array) -> None:
    """Write the state before step 1: only the black-start sources that do not come late, and their buses, are live."""
    for at in range(len(state)):
        state[at] = 0.0 if at < FIRST_BUS else OFF
    _enlist(state, grid.lines)
    _enlist(state, grid.loads)
    _enlist(state, grid.units)
    _enlist(state, grid.batteries)
    for unit in grid.units:
        state[unit.output_slot] = 0.0
        if unit.held_slot:
            state[unit.held_slot] = state[unit.held_slot + 1] = 0.0
    for battery in grid.batteries:
        state[battery.setpoint_slot], state[battery.charge_slot] = 0.0, battery.initial_mwh
    spec = grid.spec[0]
    if spec.banded:
        for at in range(spec.first_bus_slot, spec.first_island_slot):
            state[at] = 0.0
        for shunt in grid.shunts:
            state[shunt.slot] = shunt_value(shunt, 0.0)
        for tap in grid.taps:
            state[tap.slot] = tap.first
    for at in range(spec.first_history_slot, len(state)):
        state[at] = 0.0
    for source in range((len(grid.units) + len(grid.batteries)) * spec.eventful):
        state[source_slot(grid, source, TRIPPED_AFTER)] = state[source_slot(grid, source, RESTART)] = OFF
    _switch_on_due(grid, state, grid.units, 0)
    _switch_on_due(grid, state, grid.batteries, len(grid.units))
    for island, origin in enumerate(grid.origins):
        if is_on(state, origin) and island_of(grid, state, origin.bus) == NONE:
            _begin_island(grid, state, island)


@jit_inner
def _rename(grid: Grid, work: Work, state: Array, old: int, new: int) -> None:
    spec = grid.spec[0]
    for slot in range(spec.first_island_slot, spec.first_island_slot + len(grid.bus_order)):
        state[slot] = new if state[slot] == old else state[slot]
    if spec.banded:
        state[spec.solved_slot + new] = state[spec.solved_slot + old]
        work.islands[new].voltages_fail = work.islands[old].voltages_fail


@jit_inner
def _any_on(state: Array, sources: Array, bus: int) -> bool:
    found = False
    for source in sources:
        found |= source.bus == bus and is_on(state, source)
    return found


@jit_on_demand("sources")
def arrive(grid: Grid, work: Work, after: Array) -> None:
    """At a step's end. A source begins an island, or joins that of its bus and names it if it comes first."""
    _switch_on_due(grid, after, grid.units, 0)
    _switch_on_due(grid, after, grid.batteries, len(grid.units))
    for island, origin in enumerate(grid.origins):
        if after[origin.slot] == after[STEP]:
            joined = island_of(grid, after, origin.bus)
            if joined == NONE:
                _begin_island(grid, after, island)
            elif joined > island:
                _rename(grid, work, after, joined, island)
    for island, origin in enumerate(grid.origins[: len(grid.origins) * grid.spec[0].eventful]):
        # After a blackout a source may be back before the one on its bus that gives the name.
        back = _any_on(after, grid.units, origin.bus) or _any_on(after, grid.batteries, origin.bus)
        if back and island_of(grid, after, origin.bus) == NONE:
            _begin_island(grid, after, island)

"""Switching off, which only events do: a block, a unit or a battery, or a whole island."""

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.history import served_before_slot, source_slot, steps_online, total_slot
from restore_env._engine.arrays.layout import (
    BUS_SLOTS,
    EARNED,
    FIRST_BUS,
    NONE,
    OFF,
    REACTIVE,
    RESTART,
    SERVED_MW,
    SETPOINT,
    STEP,
    STEPS_ONLINE,
    STILL_OFF,
    WEIGHT_OFF,
)
from restore_env._engine.arrays.vectors import bus_slot, forms, is_on
from restore_env._engine.arrays.work import Work
from restore_env._engine.rules.controls import is_synchronised, shunt_value
from restore_env._jit.jit import Array, Row, jit_inner


@jit_inner
def _switch_off(grid: Grid, state: Array, element: Row) -> None:
    if grid.spec[0].eventful:
        state[total_slot(grid, EARNED)] += element.weight * (state[STEP] - state[element.slot])
    state[element.slot] = OFF
    state[WEIGHT_OFF] += element.weight
    state[STILL_OFF] += element.goal


@jit_inner
def shed_block(grid: Grid, state: Array, index: int) -> None:
    """`count_served` is to follow."""
    _switch_off(grid, state, grid.loads[index])
    if grid.spec[0].eventful:
        state[served_before_slot(grid, index)] = 1.0


@jit_inner
def count_served(grid: Grid, state: Array) -> None:
    """Afresh, since subtracting would leave rounding where nothing is served."""
    state[SERVED_MW] = 0.0
    for load in grid.loads:
        state[SERVED_MW] += load.mw * is_on(state, load)


@jit_inner
def _release_bus(grid: Grid, state: Array, bus: int) -> None:
    """A bus that nothing holds any more has no setpoint, so that the next unit joins at the voltage that it finds."""
    held = False
    for unit in grid.units:
        held |= unit.bus == bus and is_synchronised(state, unit)
    for battery in grid.may_form:
        held |= battery.bus == bus and forms(state, battery)
    if not held:
        state[bus_slot(grid, bus, SETPOINT)] = state[bus_slot(grid, bus, REACTIVE)] = 0.0


@jit_inner
def _lose(grid: Grid, state: Array, source: int, record: Row) -> None:
    spec = grid.spec[0]
    _switch_off(grid, state, record)
    if spec.eventful and record.black_start:
        state[source_slot(grid, source, RESTART)] = state[STEP] + spec.restart_steps
    if spec.banded:
        _release_bus(grid, state, record.bus)
        if record.loss_slot != NONE:
            state[record.loss_slot] = 0.0


@jit_inner
def lose_source(grid: Grid, state: Array, source: int) -> None:
    """A unit, or past their count a battery, which keeps its charge."""
    if source >= len(grid.units):
        battery = grid.batteries[source - len(grid.units)]
        state[battery.setpoint_slot] = 0.0
        _lose(grid, state, source, battery)
        return
    if grid.spec[0].eventful:
        state[source_slot(grid, source, STEPS_ONLINE)] = steps_online(grid, state, source)
    state[grid.units[source].output_slot] = 0.0
    _lose(grid, state, source, grid.units[source])


@jit_inner
def _reset_voltages(grid: Grid, work: Work, state: Array) -> None:
    """Of the island in focus, to what they are before a bus is first live."""
    state[grid.spec[0].solved_slot + work.island[0].index] = False
    for bus, inside in enumerate(work.inside):
        for which in range(BUS_SLOTS * inside):
            state[bus_slot(grid, bus, which)] = 0.0
    for shunt in grid.shunts:
        state[shunt.slot] = shunt_value(shunt, 0.0) if work.inside[shunt.bus] else state[shunt.slot]
    for tap in grid.taps:
        line = grid.lines[tap.line]
        state[tap.slot] = tap.first if work.inside[line.from_bus] and is_on(state, line) else state[tap.slot]


@jit_inner
def darken(grid: Grid, work: Work, state: Array) -> None:
    """Everything in the island in focus goes off."""
    for index, load in enumerate(grid.loads):
        if work.inside[load.bus] and is_on(state, load):
            shed_block(grid, state, index)
    for source, unit in enumerate(grid.units):
        if work.inside[unit.bus] and is_on(state, unit):
            lose_source(grid, state, source)
    for source, battery in enumerate(grid.batteries, len(grid.units)):
        if work.inside[battery.bus] and is_on(state, battery):
            lose_source(grid, state, source)
    if grid.spec[0].banded:
        _reset_voltages(grid, work, state)
    for line in grid.lines:
        if work.inside[line.from_bus] and is_on(state, line):
            _switch_off(grid, state, line)
    for bus, inside in enumerate(work.inside):
        if inside:
            state[FIRST_BUS + bus] = OFF
            if len(grid.origins) > 1:
                state[grid.spec[0].first_island_slot + bus] = NONE

"""The setpoints and shunts that a move asks for, and those that it leaves to the env."""

import numpy as np

from restore_env._arrays.grid import Grid
from restore_env._arrays.layout import (
    FINE,
    FIRST_SETPOINT,
    HIGHEST_SETPOINT_PU,
    IMAGINARY,
    LOWEST_SETPOINT_PU,
    NO_LIVE_PATH,
    NONE,
    NOT_ONLINE,
    OUT_OF_RANGE,
    RAMPING,
    REAL,
    ROUNDING_MW,
    ROUNDING_PU,
    SETPOINT,
    SHARED_BUS,
    STEP,
)
from restore_env._arrays.vectors import bus_slot, clip, is_live, phase, set_fault
from restore_env._arrays.work import Work
from restore_env._compiling.jit import Array, Row, jit_inner, jit_on_demand
from restore_env._physics.regulation import nearest_step


@jit_inner
def is_synchronised(state: Array, unit: Row) -> bool:
    return phase(state, unit, state[STEP]) >= RAMPING


@jit_inner
def voltage_at(grid: Grid, state: Array, bus: int) -> complex:
    """0 for a bus that no power flow has reached yet."""
    return complex(state[bus_slot(grid, bus, REAL)], state[bus_slot(grid, bus, IMAGINARY)])


@jit_inner
def _take_setpoint(grid: Grid, work: Work, after: Array, index: int, asked: float) -> None:
    unit, fault = grid.units[index], work.control_faults[index]
    slot, setpoint = bus_slot(grid, unit.bus, SETPOINT), clip(asked, LOWEST_SETPOINT_PU, HIGHEST_SETPOINT_PU)
    if not is_synchronised(after, unit):
        set_fault(fault, NOT_ONLINE, index, asked, 0.0)
    elif work.nodes[unit.bus].given and abs(after[slot] - setpoint) > ROUNDING_PU:
        set_fault(fault, SHARED_BUS, index, asked, after[slot])
    else:
        set_fault(fault, OUT_OF_RANGE if abs(setpoint - asked) > ROUNDING_PU else FINE, index, asked, setpoint)
        after[slot], work.nodes[unit.bus].given = setpoint, True


@jit_inner
def _offer(control: Row, bus: int, shunt: int, slot: int, value: float, low: float, high: float, scale: float) -> None:
    control.bus, control.shunt, control.slot, control.value = bus, shunt, slot, value
    control.low, control.high, control.scale = low, high, scale


@jit_on_demand("voltage")
def take_controls(grid: Grid, work: Work, move: Array, after: Array) -> bool:
    """Write the move's controls into `after`, list the others that are in focus, and say if none is rejected."""
    first, count, fine = FIRST_SETPOINT + len(grid.batteries) + len(grid.units), 0, True
    for unit in grid.units:
        work.nodes[unit.bus].given = False
    for index, unit in enumerate(grid.units):
        slot, work.control_faults[index].reason = bus_slot(grid, unit.bus, SETPOINT), FINE
        if is_synchronised(after, unit) and after[slot] == 0:  # it joins at the voltage that it finds
            found = abs(voltage_at(grid, after, unit.bus))
            after[slot] = clip(found if found > 0 else 1.0, LOWEST_SETPOINT_PU, HIGHEST_SETPOINT_PU)
        if not np.isnan(move[first + index]):
            _take_setpoint(grid, work, after, index, move[first + index])
    for unit in grid.units:
        if is_synchronised(after, unit) and work.inside[unit.bus] and not work.nodes[unit.bus].given:
            slot, work.nodes[unit.bus].given = bus_slot(grid, unit.bus, SETPOINT), True
            _offer(
                work.controls[count], unit.bus, NONE, slot, after[slot], LOWEST_SETPOINT_PU, HIGHEST_SETPOINT_PU, 1.0
            )
            count += 1
    for index, shunt in enumerate(grid.shunts):
        asked, fault = move[first + len(grid.units) + index], work.control_faults[len(grid.units) + index]
        fault.reason = FINE
        if np.isnan(asked):
            if is_live(after, shunt.bus) and work.inside[shunt.bus] and shunt.max_mvar > shunt.min_mvar:
                # A tenth of its range, or of a unit's reactive power, weighs as much as 0.01 pu of setpoint.
                scale = 10 * min(shunt.max_mvar - shunt.min_mvar, grid.spec[0].base_mva)
                _offer(
                    work.controls[count],
                    shunt.bus,
                    index,
                    shunt.slot,
                    after[shunt.slot],
                    shunt.min_mvar,
                    shunt.max_mvar,
                    scale,
                )
                count += 1
        elif is_live(after, shunt.bus):
            after[shunt.slot] = nearest_step(shunt, asked)
            reason = OUT_OF_RANGE if abs(after[shunt.slot] - asked) > ROUNDING_MW else FINE
            set_fault(fault, reason, index, asked, after[shunt.slot])
        else:
            set_fault(fault, NO_LIVE_PATH, index, asked, 0.0)
    work.network[0].controls = count
    for fault in work.control_faults:
        fine &= fault.reason == FINE
    return fine

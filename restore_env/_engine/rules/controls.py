"""The setpoints, shunts and taps that a move asks for."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import (
    FINE,
    FIRST_SETPOINT,
    IMAGINARY,
    NO_LIVE_PATH,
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
from restore_env._engine.arrays.vectors import (
    bus_slot,
    clip,
    forms,
    is_live,
    is_on,
    nearest_step,
    phase,
    set_fault,
)
from restore_env._engine.arrays.work import Work
from restore_env._jit.jit import Array, Row, jit_inner, jit_on_demand
from restore_env.case.elements import SETPOINTS_PU


@jit_inner
def is_synchronised(state: Array, unit: Row) -> bool:
    return phase(state, unit, state[STEP]) >= RAMPING


@jit_inner
def voltage_at(grid: Grid, state: Array, bus: int) -> complex:
    """0 for a bus that no power flow has reached yet."""
    return complex(state[bus_slot(grid, bus, REAL)], state[bus_slot(grid, bus, IMAGINARY)])


@jit_inner
def tap_ratio(grid: Grid, state: Array, line: int) -> float:
    branch = grid.branches[line]
    return abs(branch.tap) if branch.changer < 0 else state[grid.taps[branch.changer].slot]


@jit_inner
def voltage_across(grid: Grid, state: Array, line: int) -> float:
    """In pu, over an open line's breaker: its first bus's voltage through the tap, less its second's."""
    one, other = voltage_at(grid, state, grid.lines[line].from_bus), voltage_at(grid, state, grid.lines[line].to_bus)
    return abs(one) / tap_ratio(grid, state, line) - abs(other)


@jit_inner
def shunt_value(shunt: Row, mvar: float) -> float:
    """The nearest that it can take."""
    return nearest_step(mvar, shunt.min_mvar, shunt.max_mvar, shunt.min_mvar, shunt.step_mvar)


@jit_inner
def first_control(grid: Grid) -> int:
    """Where a move's setpoints begin. Its shunts and taps follow, and `work.control_faults` is in the same order."""
    return FIRST_SETPOINT + len(grid.batteries) + len(grid.units)


@jit_inner
def first_battery_control(grid: Grid) -> int:
    """Where the setpoints of forming batteries begin, counted from `first_control`."""
    return len(grid.units) + len(grid.shunts) + len(grid.taps)


@jit_inner
def _take_setpoint(grid: Grid, work: Work, move: Array, after: Array, at: int, bus: int, holding: bool) -> None:
    """`at` is the place of a unit or a battery among the controls."""
    node, slot, fault = work.nodes[bus], bus_slot(grid, bus, SETPOINT), work.control_faults[at]
    if holding:
        held = after[slot] or abs(voltage_at(grid, after, bus)) or 1.0  # it joins at the voltage that it finds
        after[slot] = clip(held, node.lowest, node.highest)
    asked = move[first_control(grid) + at]
    if np.isnan(asked):
        return
    setpoint = clip(asked, node.lowest, node.highest)
    if not holding:
        set_fault(fault, NOT_ONLINE, at, asked, 0.0)
    elif node.given and abs(after[slot] - setpoint) > ROUNDING_PU:
        set_fault(fault, SHARED_BUS, at, asked, after[slot])
    else:
        set_fault(fault, OUT_OF_RANGE if abs(setpoint - asked) > ROUNDING_PU else FINE, at, asked, setpoint)
        after[slot], node.given = setpoint, True


@jit_inner
def find_setpoint_ranges(grid: Grid, work: Work, state: Array) -> None:
    """A bus's range is what its synchronised units and forming batteries have in common. None is `given` yet."""
    for unit in grid.units:
        node = work.nodes[unit.bus]
        node.given, node.lowest, node.highest = False, 0.0, np.inf
    for battery in grid.may_form:
        if forms(state, battery):
            node = work.nodes[battery.bus]
            node.given, node.lowest, node.highest = False, SETPOINTS_PU[0], SETPOINTS_PU[1]
    for unit in grid.units:
        node = work.nodes[unit.bus]
        if is_synchronised(state, unit):
            node.lowest, node.highest = max(node.lowest, unit.min_setpoint_pu), min(node.highest, unit.max_setpoint_pu)


@jit_inner
def _take_setpoints(grid: Grid, work: Work, move: Array, after: Array) -> None:
    find_setpoint_ranges(grid, work, after)
    for at, unit in enumerate(grid.units):
        _take_setpoint(grid, work, move, after, at, unit.bus, is_synchronised(after, unit))
    for at, battery in enumerate(grid.may_form, first_battery_control(grid)):
        _take_setpoint(grid, work, move, after, at, battery.bus, forms(after, battery))


@jit_on_demand("voltage")
def take_controls(grid: Grid, work: Work, move: Array, after: Array) -> bool:
    """Write the move's controls into `after`, and say if none is rejected."""
    faults, asked, first = work.control_faults, move[first_control(grid) :], len(grid.units)
    for fault in faults:
        fault.reason = FINE
    _take_setpoints(grid, work, move, after)
    for at, shunt in enumerate(grid.shunts, first):
        if not np.isnan(asked[at]):
            live, value = is_live(after, shunt.bus), shunt_value(shunt, asked[at])
            reason = OUT_OF_RANGE if abs(value - asked[at]) > ROUNDING_MW else FINE
            set_fault(faults[at], reason if live else NO_LIVE_PATH, at - first, asked[at], value * live)
            after[shunt.slot] = value if live else after[shunt.slot]
    for at, tap in enumerate(grid.taps, first + len(grid.shunts)):
        if not np.isnan(asked[at]):
            live, value = (
                is_on(after, grid.lines[tap.line]),
                nearest_step(asked[at], tap.low, tap.high, tap.first, tap.step),
            )
            reason = OUT_OF_RANGE if abs(value - asked[at]) > ROUNDING_PU else FINE
            set_fault(faults[at], reason if live else NO_LIVE_PATH, tap.line, asked[at], value * live)
            after[tap.slot] = value if live else after[tap.slot]
    fine = True
    for fault in faults:
        fine &= fault.reason == FINE
    return fine

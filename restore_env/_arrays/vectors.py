"""Reading and writing states and moves in compiled code."""

import numpy as np

from restore_env._arrays.grid import Grid
from restore_env._arrays.layout import (
    BATTERY,
    BUS_SLOTS,
    CRANKING,
    FIRST_BUS,
    FIRST_SETPOINT,
    LINE,
    LOAD,
    OFF,
    OFFLINE,
    ONLINE,
    RAMPING,
    STEP,
    UNIT,
)
from restore_env._compiling.jit import Array, Row, jit_inner


@jit_inner
def is_live(state: Array, bus: int) -> bool:
    return state[FIRST_BUS + bus] != OFF


@jit_inner
def is_on(state: Array, element: Row) -> bool:
    return state[element.slot] != OFF


@jit_inner
def bus_slot(grid: Grid, bus: int, which: int) -> int:
    return grid.spec[0].first_bus_slot + BUS_SLOTS * bus + which


@jit_inner
def phase(state: Array, unit: Row, step: float) -> int:
    """A unit's phase during `step`, given the starts in `state`."""
    if not is_on(state, unit):
        return OFFLINE
    age = step - state[unit.slot]
    if age < unit.cranking_steps:
        return CRANKING
    return RAMPING if age < unit.cranking_steps + unit.ramping_steps else ONLINE


@jit_inner
def startup_output(state: Array, unit: Row, step: float) -> float:
    """What a unit gives during `step` before it is online, and its minimum output after."""
    now = phase(state, unit, step)
    if now == CRANKING:
        return -unit.cranking_mw
    if now == RAMPING:
        return (step - state[unit.slot] - unit.cranking_steps + 0.5) * unit.min_mw / unit.ramping_steps
    return unit.min_mw if now == ONLINE else 0.0


@jit_inner
def starting_up(grid: Grid, state: Array) -> bool:
    """Whether any unit is cranking or ramping."""
    for unit in grid.units:  # noqa: SIM110
        if OFFLINE < phase(state, unit, state[STEP]) < ONLINE:
            return True
    return False


@jit_inner
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@jit_inner
def copy_into(target: Array, source: Array) -> None:
    for at in range(min(len(source), len(target))):
        target[at] = source[at]


@jit_inner
def set_move(move: Array, line: int, load: int, unit: int, battery: int) -> None:
    """Make `move` this switching, with no setpoint, dispatch or control."""
    move[LINE], move[LOAD], move[UNIT], move[BATTERY] = line, load, unit, battery
    for at in range(FIRST_SETPOINT, len(move)):
        move[at] = np.nan


@jit_inner
def set_fault(fault: Row, reason: int, element: int, needed_mw: float, allowed_mw: float) -> None:
    fault.reason, fault.element = reason, element
    fault.needed_mw, fault.allowed_mw = needed_mw, allowed_mw


@jit_inner
def copy_fault(target: Row, source: Row) -> None:
    set_fault(target, source.reason, source.element, source.needed_mw, source.allowed_mw)

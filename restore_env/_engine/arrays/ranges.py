"""The least and the most that a unit or a battery can give in one step."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import END, ENERGY, FINE, ONLINE, POWER_LIMIT, RAMP, STEP, UNRAMPED
from restore_env._engine.arrays.vectors import clip, phase, startup_output
from restore_env._jit.jit import Array, Row, jit_inner


@jit_inner
def _by_profile(grid: Grid, unit: Row, step: float) -> float:
    low, high = unit.first_point, unit.first_point + unit.points - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if grid.points[middle].step <= step else (low, middle)
    first, last = grid.points[low], grid.points[high]
    if step >= last.step or low == high:
        return last.mw
    return first.mw + (last.mw - first.mw) * max(step - first.step, 0.0) / (last.step - first.step)


@jit_inner
def available(grid: Grid, unit: Row, step: float) -> float:
    """A unit's capacity in `step`."""
    return _by_profile(grid, unit, step) if unit.points else unit.max_mw


@jit_inner
def least_available(grid: Grid, unit: Row, first: float, last: float) -> float:
    """From the step `first` to `last`."""
    least = min(available(grid, unit, first), available(grid, unit, last))
    for point in grid.points[unit.first_point : unit.first_point + unit.points]:
        least = min(least, point.mw) if first < point.step < last else least
    return least


@jit_inner
def unit_range(grid: Grid, before: Array, after: Array, unit: Row) -> tuple[float, float]:
    """In the step that follows `before`. What is available beats a plant's ramp and its minimum output."""
    if phase(after, unit, before[STEP] + 1) != ONLINE:
        low = high = startup_output(after, unit, before[STEP] + 1)
    elif before[END] == UNRAMPED:
        low, high = unit.min_mw, unit.max_mw
    else:
        last = max(before[unit.output_slot], 0.0)
        low, high = max(unit.min_mw, last - unit.ramp_mw), min(unit.max_mw, last + unit.ramp_mw)
    if unit.points:
        high = min(high, _by_profile(grid, unit, before[STEP] + 1))
        low = min(low, high)
    return low, high


@jit_inner
def energy_range(grid: Grid, state: Array, battery: Row) -> tuple[float, float]:
    """The setpoints that would fill and empty a battery in exactly one step."""
    hours, charge = grid.spec[0].step_minutes / 60, state[battery.charge_slot]
    return (charge - battery.capacity_mwh) / battery.efficiency / hours, charge * battery.efficiency / hours


@jit_inner
def allowed_setpoint(grid: Grid, state: Array, battery: Row, asked: float) -> tuple[float, int]:
    """The nearest setpoint within rating, ramp and energy, and the limit that decided. Energy beats the ramp."""
    held, ramp_mw = state[battery.setpoint_slot], np.inf if state[END] == UNRAMPED else battery.ramp_mw
    filling, emptying = energy_range(grid, state, battery)
    setpoint, reason = asked, FINE
    for low, high, limit in (
        (-battery.charge_mw, battery.discharge_mw, POWER_LIMIT),
        (held - ramp_mw, held + ramp_mw, RAMP),
        (filling, emptying, ENERGY),
    ):
        if not low <= setpoint <= high:
            setpoint, reason = clip(setpoint, low, high), limit
    return setpoint, reason


@jit_inner
def battery_range(grid: Grid, state: Array, battery: Row) -> tuple[float, float]:
    """In the step that follows `state`."""
    return allowed_setpoint(grid, state, battery, -np.inf)[0], allowed_setpoint(grid, state, battery, np.inf)[0]

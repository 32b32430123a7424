"""Balancing one step: what units and batteries may do, and the dispatch that results."""

import numpy as np

from restore_env._arrays.grid import Grid
from restore_env._arrays.layout import (
    CAPACITY,
    DISPATCH_FAULT,
    ENERGY,
    FINE,
    FIRST_SETPOINT,
    IMBALANCE,
    LAST_FAULT,
    MINIMUM_OUTPUT,
    NONE,
    NOT_CONNECTED,
    NOT_ONLINE,
    ONLINE,
    POWER_LIMIT,
    RAMP,
    RAMPING,
    ROUNDING_MW,
    STEP,
)
from restore_env._arrays.vectors import (
    clip,
    copy_fault,
    draw,
    is_live,
    is_on,
    phase,
    set_fault,
    startup_output,
)
from restore_env._arrays.work import Work
from restore_env._compiling.jit import Array, Row, jit_inner
from restore_env._physics.congestion import relieve_roughly
from restore_env._physics.dispatch import dispatch, meet_demand
from restore_env._rules.margin import draw_error

_STIFF = 1e-6
"""The spread, relative to a unit's, of a value that gives way only when nothing else can."""


@jit_inner
def energy_range(grid: Grid, state: Array, battery: Row) -> tuple[float, float]:
    """The setpoints that would fill and empty a battery in exactly one step."""
    hours, charge = grid.spec[0].step_minutes / 60, state[battery.charge_slot]
    return (charge - battery.capacity_mwh) / battery.efficiency / hours, charge * battery.efficiency / hours


@jit_inner
def allowed_setpoint(grid: Grid, state: Array, battery: Row, asked: float) -> tuple[float, int]:
    """The nearest setpoint within rating, ramp and energy, and the limit that decided. Energy beats the ramp."""
    held = state[battery.setpoint_slot]
    filling, emptying = energy_range(grid, state, battery)
    setpoint, reason = asked, FINE
    for low, high, limit in (
        (-battery.charge_mw, battery.discharge_mw, POWER_LIMIT),
        (held - battery.ramp_mw, held + battery.ramp_mw, RAMP),
        (filling, emptying, ENERGY),
    ):
        if not low <= setpoint <= high:
            setpoint, reason = clip(setpoint, low, high), limit
    return setpoint, reason


@jit_inner
def unit_range(before: Array, after: Array, unit: Row) -> tuple[float, float]:
    """The least and the most that a unit can give in the step that follows `before`."""
    if phase(after, unit, before[STEP] + 1) != ONLINE:
        output = startup_output(after, unit, before[STEP] + 1)
        return output, output
    last = max(before[unit.output_slot], 0.0)
    high = min(unit.max_mw, last + unit.ramp_mw)
    return max(unit.min_mw, last - unit.ramp_mw), high


@jit_inner
def offer(source: Row, bus: int, low: float, high: float, target: float, spread: float) -> None:
    source.bus, source.low, source.high, source.target, source.spread = bus, low, high, target, spread


@jit_inner
def _is_elsewhere(work: Work, state: Array, bus: int) -> bool:
    """In another island than the one in focus. Orders for a dead bus are refused in each."""
    return not work.inside[bus] and is_live(state, bus)


@jit_inner
def _write_outputs(grid: Grid, work: Work, after: Array) -> None:
    for index, unit in enumerate(grid.units):
        if work.inside[unit.bus]:
            after[unit.output_slot] = work.sources[index].mw


@jit_inner
def _offer_units(grid: Grid, work: Work, before: Array, after: Array) -> None:
    for index, unit in enumerate(grid.units):
        low, high = unit_range(before, after, unit) if work.inside[unit.bus] else (0.0, 0.0)
        offer(work.sources[index], unit.bus, low, high, unit.min_mw, unit.max_mw - unit.min_mw)


@jit_inner
def _name_shortage(grid: Grid, work: Work, after: Array) -> None:
    """Restate an `IMBALANCE` in terms of the online units, and say which of their limits is in the way."""
    fault = work.faults[LAST_FAULT]
    if fault.reason != IMBALANCE:
        return
    shortage = fault.needed_mw - fault.allowed_mw
    given = least = most = 0.0
    for index, unit in enumerate(grid.units):
        if phase(after, unit, after[STEP]) == ONLINE and work.inside[unit.bus]:
            given, least, most = given + work.sources[index].mw, least + unit.min_mw, most + unit.max_mw
    needed = given + shortage
    if needed > most:
        set_fault(fault, CAPACITY, NONE, needed, most)
    elif needed < least:
        set_fault(fault, MINIMUM_OUTPUT, NONE, needed, least)
    else:
        set_fault(fault, RAMP, NONE, needed, given)


@jit_inner
def pose_demand(grid: Grid, work: Work, after: Array) -> None:
    demand_mw, inside = work.demand_mw, work.inside
    as_sized, everywhere = not (work.outcome[0].erring or grid.spec[0].cold), len(grid.origins) == 1
    for bus in range(len(demand_mw)):
        demand_mw[bus] = 0.0
    for index, load in enumerate(grid.loads):
        if is_on(after, load) and (everywhere or inside[load.bus]):
            mw = load.mw if as_sized else load.mw * (draw(after, load) * (1 + draw_error(work, index).real))
            demand_mw[np.uint64(load.bus)] += mw


@jit_inner
def balance(grid: Grid, work: Work, before: Array, move: Array, after: Array) -> bool:
    """Meet the demand of the island in focus, once switched, at the move's setpoints. Ratings come later."""
    units = len(grid.units)
    pose_demand(grid, work, after)
    _offer_units(grid, work, before, after)
    for index, battery in enumerate(grid.batteries):
        if _is_elsewhere(work, after, battery.bus):
            offer(work.sources[units + index], battery.bus, 0.0, 0.0, 0.0, 0.0)
            continue
        asked, held = move[FIRST_SETPOINT + index], before[battery.setpoint_slot]
        asked = held if np.isnan(asked) else asked
        setpoint, reason = allowed_setpoint(grid, before, battery, asked)
        if not is_on(after, battery):
            setpoint, reason = 0.0, NOT_CONNECTED
        reason = reason if abs(setpoint - asked) > ROUNDING_MW else FINE
        set_fault(work.faults[FIRST_SETPOINT + index], reason, NONE, asked, setpoint)
        offer(work.sources[units + index], battery.bus, setpoint, setpoint, setpoint, 0.0)
    return meet_demand(work)


@jit_inner
def fix_outputs(grid: Grid, work: Work, before: Array, move: Array, after: Array, balanced: bool) -> bool:
    """Write setpoints and outputs into `after`, given whether a dispatch was found. False if none exists.

    Setpoints that no dispatch can carry fall back towards the ones held before.
    """
    units, changed = len(grid.units), False
    _write_outputs(grid, work, after)
    if not balanced:
        for index, battery in enumerate(grid.batteries):
            changed |= work.inside[battery.bus] and not np.isnan(move[FIRST_SETPOINT + index])
        _name_shortage(grid, work, after)
        balanced = changed and _yield_setpoints(grid, work, before, after)
    for index, battery in enumerate(grid.batteries):
        source = work.sources[units + index]
        if work.inside[battery.bus]:
            after[battery.setpoint_slot] = source.mw if balanced else source.target
    if balanced:
        _follow_dispatch(grid, work, before, move, after)
    return balanced


@jit_inner
def _yield_setpoints(grid: Grid, work: Work, before: Array, after: Array) -> bool:
    units, cause = len(grid.units), work.faults[DISPATCH_FAULT]
    copy_fault(cause, work.faults[LAST_FAULT])
    for index, battery in enumerate(grid.batteries):
        source = work.sources[units + index]
        held, _ = allowed_setpoint(grid, before, battery, before[battery.setpoint_slot])
        asked, held = source.target, held * work.inside[battery.bus]
        offer(source, battery.bus, min(held, asked), max(held, asked), asked, _STIFF * battery.discharge_mw)
    if not dispatch(grid, work, after):
        copy_fault(work.faults[LAST_FAULT], cause)
        return False
    for index in range(len(grid.batteries)):
        source = work.sources[units + index]
        if abs(source.mw - source.target) > ROUNDING_MW:
            fault = work.faults[FIRST_SETPOINT + index]
            set_fault(fault, IMBALANCE, cause.element, fault.needed_mw, source.mw)
        source.low = source.high = source.mw
    _write_outputs(grid, work, after)
    return True


@jit_inner
def _follow_dispatch(grid: Grid, work: Work, before: Array, move: Array, after: Array) -> None:
    """Replace the default dispatch by the move's, if it has one and that is legal. Unnamed units follow."""
    fault, first = work.faults[DISPATCH_FAULT], FIRST_SETPOINT + len(grid.batteries)
    fault.reason = FINE
    for rounding in (0.0, ROUNDING_MW):
        named = False
        for index, unit in enumerate(grid.units):
            asked = move[first + index]
            if np.isnan(asked) or _is_elsewhere(work, after, unit.bus):
                continue
            low, high = unit_range(before, after, unit)
            mw, named = clip(asked, low, high), True
            if abs(mw - asked) > ROUNDING_MW:
                reason = CAPACITY if asked > unit.max_mw else MINIMUM_OUTPUT if asked < unit.min_mw else RAMP
                online = phase(after, unit, after[STEP]) == ONLINE
                set_fault(fault, reason if online else NOT_ONLINE, index, asked, mw)
                return
            offer(work.sources[index], unit.bus, max(low, mw - rounding), min(high, mw + rounding), mw, 1.0)
        if not named:
            return
        if dispatch(grid, work, after):
            _write_outputs(grid, work, after)
            return
    copy_fault(fault, work.faults[LAST_FAULT])


@jit_inner
def balances_in_time(grid: Grid, work: Work, after: Array, steps: float) -> bool:
    """Whether the island in focus could meet `work.demand_mw` without its batteries, given time to ramp.

    With `steps` above 0, cranking is left out, and the units that will be ramping by then count as online.
    """
    for index, battery in enumerate(grid.batteries):
        offer(work.sources[len(grid.units) + index], battery.bus, 0.0, 0.0, 0.0, 0.0)
    for index, unit in enumerate(grid.units):
        low = high = after[unit.output_slot] * work.inside[unit.bus] * (steps == 0)
        if work.inside[unit.bus] and phase(after, unit, after[STEP] + steps) >= (RAMPING if steps else ONLINE):
            low, high = unit.min_mw, unit.max_mw
        offer(work.sources[index], unit.bus, low, high, low, high - low)
    if grid.spec[0].ac_dispatch:
        return meet_demand(work) and relieve_roughly(grid, work, after)
    return dispatch(grid, work, after)


@jit_inner
def balances_at_rest(grid: Grid, work: Work, after: Array) -> bool:
    """Whether the island that was last balanced could, given time to ramp, do without its batteries' discharge."""
    leaning = False
    for battery in grid.batteries:
        leaning |= work.inside[battery.bus] and after[battery.setpoint_slot] > 0.0
    return not leaning or balances_in_time(grid, work, after, 0.0)

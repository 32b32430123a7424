"""Balancing one step: what units and batteries may do, and the dispatch that results."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.islands import focus, stands
from restore_env._engine.arrays.layout import (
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
    RAMP,
    RAMPING,
    ROUNDING_MW,
    STEP,
    TOLERANCE_MW,
)
from restore_env._engine.arrays.ranges import allowed_setpoint, available, battery_range, energy_range, unit_range
from restore_env._engine.arrays.vectors import (
    clip,
    copy_fault,
    draw,
    forms,
    is_live,
    is_on,
    phase,
    set_fault,
)
from restore_env._engine.arrays.work import Work
from restore_env._engine.dc.congestion import relieve_roughly
from restore_env._engine.dc.dispatch import dispatch, meet_demand
from restore_env._engine.rules.forecast_margin import draw_error
from restore_env._engine.rules.forming import emptied, is_left_out, offer_forming
from restore_env._jit.jit import Array, Row, jit_inner

_STIFF = 1e-6
"""The spread, relative to a unit's, of a value that gives way only when nothing else can."""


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
        low, high = unit_range(grid, before, after, unit) if work.inside[unit.bus] else (0.0, 0.0)
        offer(work.sources[index], unit.bus, low, high, unit.min_mw, unit.max_mw - unit.min_mw)


@jit_inner
def _name_shortage(grid: Grid, work: Work, before: Array, after: Array) -> None:
    """Restate an `IMBALANCE` in terms of the online units and forming batteries, and say which limit is in the way."""
    fault = work.faults[LAST_FAULT]
    if fault.reason != IMBALANCE:
        return
    shortage = fault.needed_mw - fault.allowed_mw
    given = least = most = 0.0
    for index, unit in enumerate(grid.units):
        if phase(after, unit, after[STEP]) == ONLINE and work.inside[unit.bus]:
            most_mw = available(grid, unit, after[STEP])
            given, least, most = given + work.sources[index].mw, least + min(unit.min_mw, most_mw), most + most_mw
    for index, battery in enumerate(grid.may_form):
        if forms(after, battery) and work.inside[battery.bus]:
            filling, emptying = energy_range(grid, before, battery)
            given += work.sources[len(grid.units) + index].mw
            least, most = least + max(filling, -battery.charge_mw), most + min(emptying, battery.discharge_mw)
    needed, (empty, held_mw) = given + shortage, emptied(grid, work, before, after)
    if empty != NONE and 0 < shortage <= held_mw + TOLERANCE_MW:
        set_fault(fault, ENERGY, empty, needed, given)
    elif needed > most:
        set_fault(fault, CAPACITY, NONE, needed, most)
    elif needed < least:
        set_fault(fault, MINIMUM_OUTPUT, NONE, needed, least)
    else:
        set_fault(fault, RAMP, NONE, needed, given)


@jit_inner
def pose_demand(grid: Grid, work: Work, after: Array) -> None:
    demand_mw, inside = work.demand_mw, work.inside
    as_sized, everywhere = not (work.outcome[0].assumes_corner or grid.spec[0].cold), len(grid.origins) == 1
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
        left_out = battery.forming and np.isnan(move[FIRST_SETPOINT + index])
        reason = reason if abs(setpoint - asked) > ROUNDING_MW and not left_out else FINE
        set_fault(work.faults[FIRST_SETPOINT + index], reason, NONE, asked, setpoint)
        offer(work.sources[units + index], battery.bus, setpoint, setpoint, setpoint, 0.0)
    if grid.spec[0].forming:
        offer_forming(grid, work, before, move, after)
    return meet_demand(work)


@jit_inner
def fix_outputs(grid: Grid, work: Work, before: Array, move: Array, after: Array, balanced: bool) -> bool:
    """Write setpoints and outputs into `after`, given whether a dispatch was found. False if none exists.

    Setpoints that no dispatch can carry fall back towards the ones held before, and those of forming batteries to
    wherever a dispatch exists.
    """
    units, changed = len(grid.units), False
    _write_outputs(grid, work, after)
    if not balanced:
        for index, battery in enumerate(grid.batteries):
            asked = not np.isnan(move[FIRST_SETPOINT + index])
            changed |= work.inside[battery.bus] and (asked or forms(after, battery) or work.outcome[0].backing_off != 0)
        _name_shortage(grid, work, before, after)
        balanced = changed and _yield_setpoints(grid, work, before, move, after)
    for index, battery in enumerate(grid.batteries):
        source = work.sources[units + index]
        if work.inside[battery.bus]:
            after[battery.setpoint_slot] = source.mw if balanced else source.target
    if balanced:
        _follow_dispatch(grid, work, before, move, after)
    return balanced


@jit_inner
def _yield_setpoints(grid: Grid, work: Work, before: Array, move: Array, after: Array) -> bool:
    units, cause = len(grid.units), work.faults[DISPATCH_FAULT]
    copy_fault(cause, work.faults[LAST_FAULT])
    for index, battery in enumerate(grid.batteries):
        source = work.sources[units + index]
        held, _ = allowed_setpoint(grid, before, battery, before[battery.setpoint_slot])
        asked, held = source.target, held * work.inside[battery.bus]
        low, high, stiffness = min(held, asked), max(held, asked), _STIFF
        if work.outcome[0].backing_off and low > 0:
            low = min(low, allowed_setpoint(grid, before, battery, 0.0)[0])
        if forms(after, battery) and work.inside[battery.bus]:
            low, high = battery_range(grid, before, battery)
            stiffness = _STIFF if np.isnan(move[FIRST_SETPOINT + index]) else _STIFF / 1000
        offer(source, battery.bus, low, high, asked, stiffness * battery.discharge_mw)
    if not dispatch(grid, work, after):
        copy_fault(work.faults[LAST_FAULT], cause)
        return False
    for index in range(len(grid.batteries)):
        source = work.sources[units + index]
        if abs(source.mw - source.target) > ROUNDING_MW and not is_left_out(grid, work, move, after, index):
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
            low, high = unit_range(grid, before, after, unit)
            mw, named = clip(asked, low, high), True
            if abs(mw - asked) > ROUNDING_MW:
                most_mw = available(grid, unit, after[STEP])
                reason = CAPACITY if asked > most_mw else MINIMUM_OUTPUT if asked < unit.min_mw else RAMP
                online = phase(after, unit, after[STEP]) == ONLINE
                set_fault(fault, reason if online else NOT_ONLINE, index, asked, mw)
                return
            offer(work.sources[index], unit.bus, max(low, mw - rounding), min(high, mw + rounding), mw, 1.0)
        if not named:
            return
        if grid.spec[0].forming:
            offer_forming(grid, work, before, move, after)
        if dispatch(grid, work, after):
            _write_outputs(grid, work, after)
            for index, battery in enumerate(grid.may_form):
                if is_left_out(grid, work, move, after, index):
                    after[battery.setpoint_slot] = work.sources[len(grid.units) + index].mw
            return
    copy_fault(fault, work.faults[LAST_FAULT])


@jit_inner
def balances_in_time(grid: Grid, work: Work, after: Array, steps: float) -> bool:
    """Whether the island in focus could meet `work.demand_mw` without its following batteries, given time to ramp.

    With `steps` above 0, cranking is left out, and the units that will be ramping by then count as online.
    """
    for index, battery in enumerate(grid.batteries):
        low, high = (
            battery_range(grid, after, battery) if forms(after, battery) and work.inside[battery.bus] else (0.0, 0.0)
        )
        offer(work.sources[len(grid.units) + index], battery.bus, low, high, 0.0, high - low)
    for index, unit in enumerate(grid.units):
        low = high = after[unit.output_slot] * work.inside[unit.bus] * (steps == 0)
        if work.inside[unit.bus] and phase(after, unit, after[STEP] + steps) >= (RAMPING if steps else ONLINE):
            high = available(grid, unit, after[STEP])
            low = min(unit.min_mw, high)
        offer(work.sources[index], unit.bus, low, high, low, high - low)
    if grid.spec[0].ac_rated:
        return meet_demand(work) and relieve_roughly(grid, work, after)
    return dispatch(grid, work, after)


@jit_inner
def balances_at_rest(grid: Grid, work: Work, after: Array) -> bool:
    """Whether the island that was last balanced could, given time to ramp, do without its batteries' discharge."""
    leaning = False
    for battery in grid.batteries:
        leaning |= not battery.forming and work.inside[battery.bus] and after[battery.setpoint_slot] > 0.0
    return not leaning or balances_in_time(grid, work, after, 0.0)


@jit_inner
def island_on_batteries(grid: Grid, work: Work, before: Array, move: Array, after: Array) -> int:
    """The first island that could not do without its batteries' discharge, or `NONE`."""
    for island in range(len(grid.origins)):
        if stands(grid, after, island):
            focus(grid, work, after, island)
            balance(grid, work, before, move, after)
            if not balances_at_rest(grid, work, after):
                return island
    return NONE

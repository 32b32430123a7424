"""The settings that a step's switching controls may begin from. Each is written into the state `work.prepared`."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.islands import focus, island_of, stands
from restore_env._engine.arrays.layout import ONLINE, SETPOINT, STEP
from restore_env._engine.arrays.ranges import available
from restore_env._engine.arrays.vectors import bus_slot, clip, forms, is_live, is_on, nearest_step, phase
from restore_env._engine.arrays.work import Work
from restore_env._engine.dc.dispatch import share_out
from restore_env._engine.rules.balance import offer
from restore_env._engine.rules.controls import first_battery_control, is_synchronised, shunt_value
from restore_env._jit.jit import Array, jit_inner, jit_on_demand

GIVEN, AS_LAST_STEP, AS_AT_END = range(3)
"""Those that the move gives, the last step's, and those of the step's own end with the last step's outputs."""


@jit_inner
def is_part(grid: Grid, before: Array, after: Array, part: int, island: int) -> bool:
    """Whether an island of `before` is, or is tied into, one of `after`."""
    return stands(grid, before, part) and island_of(grid, after, grid.origins[part].bus) == island


@jit_inner
def gives_any(grid: Grid, move: Array) -> bool:
    found = False
    for value in move[grid.spec[0].first_switching_slot : grid.spec[0].first_order_slot]:
        found |= not np.isnan(value)
    return found


@jit_inner
def find_switching_ranges(grid: Grid, work: Work, before: Array, after: Array) -> None:
    """An output goes from the last step's to its switching value and on to the end's, all within one step's ramp."""
    for index, unit in enumerate(grid.units):
        own, first, last = work.output_ranges[index], before[unit.output_slot], after[unit.output_slot]
        own.low = own.high = first
        if phase(before, unit, before[STEP]) == ONLINE:
            detour = max(unit.ramp_mw - abs(last - first), 0.0) / 2
            own.low = min(max(min(first, last) - detour, unit.min_mw), first)
            own.high = max(min(max(first, last) + detour, available(grid, unit, before[STEP])), first)


@jit_inner
def _take_given_outputs(grid: Grid, work: Work, before: Array, given: Array) -> None:
    """In the island in focus: the nearest that are within their ranges and add up to the last step's."""
    sources, total_mw = work.switching_controls_outputs[: len(grid.units)], 0.0
    for index, unit in enumerate(grid.units):
        own, mw = work.output_ranges[index], before[unit.output_slot]
        offer(sources[index], unit.bus, 0.0, 0.0, 0.0, 0.0)
        if work.inside[unit.bus]:
            wanted = mw if np.isnan(given[index]) else given[index]
            offer(sources[index], unit.bus, own.low, own.high, clip(wanted, own.low, own.high), unit.max_mw)
            total_mw += mw
    share_out(sources, total_mw)
    for index, unit in enumerate(grid.units):
        if work.inside[unit.bus] and abs(sources[index].mw - before[unit.output_slot]) > 1e-9:
            work.prepared[unit.output_slot] = sources[index].mw


@jit_inner
def _set_setpoint(grid: Grid, work: Work, bus: int, value: float) -> None:
    if work.inside[bus] and not np.isnan(value):
        work.prepared[bus_slot(grid, bus, SETPOINT)] = clip(value, work.nodes[bus].lowest, work.nodes[bus].highest)


@jit_inner
def _take_given(grid: Grid, work: Work, before: Array, move: Array, after: Array, island: int) -> None:
    """They are only to be tried, so each is brought to the nearest value that it can take."""
    outputs = move[grid.spec[0].first_switching_slot :]
    given = outputs[len(grid.units) :]
    for at, unit in enumerate(grid.units):
        if is_synchronised(before, unit):
            _set_setpoint(grid, work, unit.bus, given[at])
    for at, battery in enumerate(grid.may_form, first_battery_control(grid)):
        if forms(before, battery):
            _set_setpoint(grid, work, battery.bus, given[at])
    for at, shunt in enumerate(grid.shunts, len(grid.units)):
        if work.inside[shunt.bus] and not np.isnan(given[at]):
            work.prepared[shunt.slot] = shunt_value(shunt, given[at])
    for at, tap in enumerate(grid.taps, len(grid.units) + len(grid.shunts)):
        line = grid.lines[tap.line]
        if work.inside[line.from_bus] and is_on(after, line) and not np.isnan(given[at]):
            work.prepared[tap.slot] = nearest_step(given[at], tap.low, tap.high, tap.first, tap.step)
    find_switching_ranges(grid, work, before, after)
    for part in range(len(grid.origins)):
        if is_part(grid, before, after, part, island):
            focus(grid, work, before, part)
            _take_given_outputs(grid, work, before, outputs)


@jit_inner
def _take_setpoint(grid: Grid, work: Work, before: Array, after: Array, bus: int, at_end: bool) -> None:
    """A source that has only just come live has none yet, and takes that of the end."""
    slot = bus_slot(grid, bus, SETPOINT)
    _set_setpoint(grid, work, bus, after[slot] if at_end or not before[slot] else before[slot])


@jit_on_demand("voltage")
def begin_controls(grid: Grid, work: Work, before: Array, move: Array, after: Array, island: int, setting: int) -> None:
    """For one island of `after`. A shunt on a bus that the step makes live is set as the end has it."""
    prepared, at_end = work.prepared, setting == AS_AT_END
    focus(grid, work, after, island)
    for unit in grid.units:
        if work.inside[unit.bus] and is_synchronised(before, unit):
            prepared[unit.output_slot] = before[unit.output_slot]
            _take_setpoint(grid, work, before, after, unit.bus, at_end)
    for battery in grid.may_form:
        if forms(before, battery):
            _take_setpoint(grid, work, before, after, battery.bus, at_end)
    for shunt in grid.shunts:
        if work.inside[shunt.bus]:
            prepared[shunt.slot] = after[shunt.slot] if at_end or not is_live(before, shunt.bus) else before[shunt.slot]
    for tap in grid.taps:
        if work.inside[grid.lines[tap.line].from_bus]:
            prepared[tap.slot] = after[tap.slot] if at_end else before[tap.slot]
    if setting == GIVEN:
        _take_given(grid, work, before, move, after, island)


@jit_inner
def is_as_before(grid: Grid, work: Work, before: Array) -> bool:
    """Whether the island in focus has a solution in `before`, and the same controls in `work.prepared`."""
    prepared, same = work.prepared, before[grid.spec[0].solved_slot + work.island[0].index] != 0
    for unit in grid.units:
        if work.inside[unit.bus]:
            slot = bus_slot(grid, unit.bus, SETPOINT)
            same &= before[slot] == prepared[slot] and before[unit.output_slot] == prepared[unit.output_slot]
            same &= not (unit.black_start and before[unit.slot] == before[STEP])
    for battery in grid.may_form:
        if work.inside[battery.bus]:
            slot = bus_slot(grid, battery.bus, SETPOINT)
            same &= before[slot] == prepared[slot] and not (
                battery.black_start and before[battery.slot] == before[STEP]
            )
    for shunt in grid.shunts:
        same &= before[shunt.slot] == prepared[shunt.slot] or not (
            work.inside[shunt.bus] and is_live(before, shunt.bus)
        )
    for tap in grid.taps:
        line = grid.lines[tap.line]
        same &= before[tap.slot] == prepared[tap.slot] or not (work.inside[line.from_bus] and is_on(before, line))
    return same

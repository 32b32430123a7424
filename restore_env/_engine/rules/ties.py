"""What a line does to the islands: it reaches a dead bus, ties two of them, or closes a loop."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.islands import apart_island, island_of
from restore_env._engine.arrays.layout import ANGLE, FINE, LINE, NONE, ROUNDING_PU, SYNC_VOLTAGE, TWO_ISLANDS
from restore_env._engine.arrays.vectors import is_live, order_at, order_fault, set_fault
from restore_env._engine.arrays.work import Work
from restore_env._engine.dc.flows import solve_state
from restore_env._engine.rules.controls import tap_ratio, voltage_across, voltage_at
from restore_env._jit.jit import Array, Row, jit, jit_inner, jit_on_demand


@jit_inner
def _has_voltages(grid: Grid, work: Work, state: Array, bus: int) -> bool:
    return grid.spec[0].banded != 0 and state[grid.spec[0].solved_slot + apart_island(grid, work, bus)] != 0


@jit_inner
def _angle(grid: Grid, work: Work, state: Array, bus: int) -> float:
    """In radians before the step, with its island turned as the step's ties so far have turned it.

    A bus that the step has reached has the angle of the one that it was reached from, through any phase shift.
    """
    turn, base_mva = work.islands[apart_island(grid, work, bus)].turn, grid.spec[0].base_mva
    if not is_live(state, bus):
        line = grid.lines[work.ties_way_in[bus]]
        turn, bus = (
            turn + line.shift / base_mva * (1 if bus == line.from_bus else -1),
            line.from_bus + line.to_bus - bus,
        )
    if _has_voltages(grid, work, state, bus):
        voltage = voltage_at(grid, state, bus)
        return turn + np.arctan2(voltage.imag, voltage.real)
    if not work.ties_progress[0].flows_solved:
        solve_state(grid, work, state)
        work.ties_progress[0].flows_solved = True
    return turn + work.angle[bus] / base_mva


@jit_inner
def _angle_across(grid: Grid, work: Work, state: Array, line: Row) -> float:
    """Over the open breaker."""
    ends = _angle(grid, work, state, line.from_bus) - _angle(grid, work, state, line.to_bus)
    return ends - line.shift / grid.spec[0].base_mva


@jit_inner
def _magnitude(grid: Grid, work: Work, state: Array, bus: int) -> float:
    """A bus that the step has reached has that of the one that it was reached from, through the tap. NaN for none."""
    if not _has_voltages(grid, work, state, bus):
        return np.nan
    if is_live(state, bus):
        return abs(voltage_at(grid, state, bus))
    line, ratio = grid.lines[work.ties_way_in[bus]], tap_ratio(grid, state, work.ties_way_in[bus])
    return abs(voltage_at(grid, state, line.from_bus + line.to_bus - bus)) * (
        ratio if bus == line.from_bus else 1 / ratio
    )


@jit
def across_breaker(grid: Grid, work: Work, state: Array, index: int) -> tuple[float, float]:
    """After `switch`, for a loop or a tie that it has closed: the degrees and the pu across its breaker in `state`."""
    line = grid.lines[index]
    work.ties_progress[0].flows_solved = False
    degrees = (np.degrees(_angle_across(grid, work, state, line)) + 180) % 360 - 180
    if not grid.spec[0].banded:
        return degrees, np.nan
    one, other = _magnitude(grid, work, state, line.from_bus), _magnitude(grid, work, state, line.to_bus)
    return degrees, one / tap_ratio(grid, state, index) - other


@jit_inner
def _tie(grid: Grid, work: Work, state: Array, after: Array, line: Row) -> None:
    """The later island is turned until the line's ends agree, and takes the other's name."""
    one, other = island_of(grid, after, line.from_bus), island_of(grid, after, line.to_bus)
    kept, gone, first = min(one, other), max(one, other), grid.spec[0].first_island_slot
    gap = 0.0
    if grid.spec[0].banded or grid.spec[0].max_angle_deg < np.inf:
        gap = _angle_across(grid, work, state, line)
    for index, origin in enumerate(grid.origins):
        if island_of(grid, after, origin.bus) == gone:
            work.islands[index].turn += gap if gone == other else -gap
    for slot in range(first, first + len(grid.bus_order)):
        after[slot] = kept if after[slot] == gone else after[slot]


@jit_inner
def _join(grid: Grid, work: Work, state: Array, after: Array, index: int, fault: Row) -> None:
    spec, line = grid.spec[0], grid.lines[index]
    ends = line.from_bus, line.to_bus
    for near, far in (ends, (line.to_bus, line.from_bus)):
        if not is_live(after, far):
            work.ties_way_in[far] = index
            if len(grid.origins) > 1:
                work.apart[far], after[spec.first_island_slot + far] = work.apart[near], island_of(grid, after, near)
            return
    known = _has_voltages(grid, work, state, ends[0]) and _has_voltages(grid, work, state, ends[1])
    if apart_island(grid, work, ends[0]) != apart_island(grid, work, ends[1]):
        if not (is_live(state, ends[0]) and is_live(state, ends[1])):
            set_fault(fault, TWO_ISLANDS, NONE, 0.0, 0.0)
            return
        if spec.sync_voltage_pu < np.inf:
            gap = voltage_across(grid, state, index)
            if not known or abs(gap) > spec.sync_voltage_pu + ROUNDING_PU:
                set_fault(fault, SYNC_VOLTAGE, NONE, gap if known else np.inf, spec.sync_voltage_pu)
                return
    if island_of(grid, after, ends[0]) != island_of(grid, after, ends[1]):
        _tie(grid, work, state, after, line)
    elif spec.max_angle_deg < np.inf:
        gap = np.degrees(_angle_across(grid, work, state, line))
        gap = (gap + 180) % 360 - 180 if known else gap
        if abs(gap) > spec.max_angle_deg + 1e-6:
            set_fault(fault, ANGLE, NONE, gap, spec.max_angle_deg)


@jit_on_demand("large")
def join(grid: Grid, work: Work, state: Array, move: Array, after: Array, seat: int) -> None:
    """Let the line of one operator reach, tie or close a loop, or note in its fault why not. Seat 0 begins a step."""
    if seat == 0:
        work.ties_progress[0].flows_solved = False
        for bus in range(len(work.apart) if len(grid.origins) > 1 else 0):
            work.apart[bus] = island_of(grid, state, bus)
        for island in work.islands:
            island.turn = 0.0
    line, fault = order_at(grid, move, LINE, seat), order_fault(grid, work.faults, LINE, seat)
    if line != NONE and fault.reason == FINE:
        _join(grid, work, state, after, line, fault)

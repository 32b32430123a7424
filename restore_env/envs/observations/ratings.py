"""How near the ratings are, for v2's columns: by line, and as the room for more load at each bus."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import NONE, ONLINE, STEP
from restore_env._engine.arrays.ranges import available
from restore_env._engine.arrays.vectors import forms, is_on, phase
from restore_env._engine.arrays.work import Work
from restore_env._engine.dc.flows import solve_for_line
from restore_env._engine.rules.controls import voltage_at
from restore_env._greedy.guide import Guide
from restore_env._jit.jit import Array, jit_inner
from restore_env.envs.observations.layout import Overview

_TIGHTEST = 12
"""Lines that are looked at, each at the cost of a DC flow."""
_FAR_STEPS = 8
"""A line that has room for so many of its island's largest steps is not."""


@jit_inner
def _ac_loading(grid: Grid, state: Array, index: int) -> float:
    """Of a closed line in a case with a band: the larger end's apparent power, over the lower of its ratings."""
    line, branch, turned = grid.lines[index], grid.branches[index], 1.0
    if branch.changer != NONE:
        turned = grid.taps[branch.changer].first / state[grid.taps[branch.changer].slot]
    one, other = voltage_at(grid, state, line.from_bus) * turned, voltage_at(grid, state, line.to_bus)
    at_one = abs(one) * abs(branch.from_from * one + branch.from_to * other)
    at_other = abs(other) * abs(branch.to_from * one + branch.to_to * other)
    return max(at_one, at_other) * grid.spec[0].base_mva / line.capacity_mw


@jit_inner
def _measure_lines(grid: Grid, guide: Guide, overview: Overview, state: Array) -> None:
    for index, line in enumerate(grid.lines):
        overview.loading[index] = 0.0
        if is_on(state, line):
            loading = abs(overview.flow_mw[index]) / line.capacity_mw
            if grid.spec[0].banded:
                overview.loading[index] = _ac_loading(grid, state, index)
            loading = max(loading, overview.loading[index] * grid.spec[0].banded)
            outlook = overview.outlooks[guide.places[line.from_bus].island]
            outlook.worst_loading = max(outlook.worst_loading, loading)
            for bus in (line.from_bus, line.to_bus):
                overview.prospects[bus].loading = max(overview.prospects[bus].loading, loading)


@jit_inner
def _left_mw(grid: Grid, overview: Overview, index: int) -> float:
    capacity_mw = grid.lines[index].capacity_mw
    return capacity_mw - max(abs(overview.flow_mw[index]), overview.loading[index] * capacity_mw * grid.spec[0].banded)


@jit_inner
def _next_tightest(grid: Grid, guide: Guide, overview: Overview, state: Array, last: int) -> int:
    best, least = NONE, (np.inf, 0)
    before = (-np.inf, 0) if last == NONE else (_left_mw(grid, overview, last), last)
    for index, line in enumerate(grid.lines):
        if is_on(state, line) and line.capacity_mw < np.inf:
            own = _left_mw(grid, overview, index), index
            if (
                before < own < least
                and own[0] < _FAR_STEPS * guide.budgets[guide.places[line.from_bus].island].allowed_mw
            ):
                best, least = index, own
    return best


@jit_inner
def _best_source(grid: Grid, work: Work, guide: Guide, state: Array, island: int, sign: float) -> float:
    """After `solve_for_line`: the least that a MW from a source with some to spare adds to the flow."""
    least, step = np.inf, state[STEP] + 1
    for unit in grid.units:
        if phase(state, unit, step) == ONLINE and guide.places[unit.bus].island == island:
            if state[unit.output_slot] < 0.99 * available(grid, unit, step):
                least = min(least, sign * work.angle[unit.bus])
    for battery in grid.may_form:
        if forms(state, battery) and guide.places[battery.bus].island == island:
            least = min(least, sign * work.angle[battery.bus])
    return least if least < np.inf else 0.0


@jit_inner
def weigh_ratings(grid: Grid, work: Work, guide: Guide, overview: Overview, state: Array, reached: int) -> None:
    """Each bus's `room_mw` for more load, and its `pressure`: what a MW there adds to the lines that are nearly full.

    A dead bus has the room of the shortest path to it. The state's DC flows must be factorised.
    """
    _measure_lines(grid, guide, overview, state)
    index = NONE
    for _ in range(_TIGHTEST):
        index = _next_tightest(grid, guide, overview, state, index)
        if index == NONE:
            break
        island, left_mw = guide.places[grid.lines[index].from_bus].island, max(_left_mw(grid, overview, index), 0.0)
        solve_for_line(grid, work, state, grid.lines[index])
        for sign in (-1.0, 1.0):
            own_mw = left_mw + 2 * abs(overview.flow_mw[index]) * (sign * overview.flow_mw[index] < 0)
            source, full = (
                _best_source(grid, work, guide, state, island, sign),
                own_mw < guide.budgets[island].allowed_mw,
            )
            for bus, prospect in enumerate(overview.prospects):
                if guide.places[bus].hops == 0 and guide.places[bus].island == island:
                    added = source - sign * work.angle[bus]
                    prospect.room_mw = min(prospect.room_mw, own_mw / added if added > 1e-3 else np.inf)
                    prospect.pressure += added * full
    for bus in guide.order[:reached]:
        if guide.places[bus].hops > 0:
            parent, widest_mw = guide.places[bus].parent, 0.0
            for at in range(guide.neighbour_start[bus], guide.neighbour_start[bus + 1]):
                if guide.neighbours[at] == parent:
                    widest_mw = max(widest_mw, grid.lines[guide.neighbour_lines[at]].capacity_mw)
            overview.prospects[bus].room_mw = min(overview.prospects[parent].room_mw, widest_mw)

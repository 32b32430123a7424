"""Ratings on DC flows: finding the one that is broken, relieving it, and saying why that cannot be done."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import LAST_FAULT, NONE, RATING, TOLERANCE_MW
from restore_env._engine.arrays.vectors import is_on, set_fault
from restore_env._engine.arrays.work import Work
from restore_env._engine.dc.flows import factorise, flow, inject_shifts, solve, solve_for_line
from restore_env._engine.dc.relief import begin_relief, relieve
from restore_env._jit.jit import Array, Row, jit_inner, jit_on_demand, jit_shared

_ROUGH_SHARE = 0.95
"""Of a rating in MVA, what is taken to be left for MW."""


@jit_inner
def _rating(work: Work, line: Row) -> float:
    return _ROUGH_SHARE * line.capacity_mw if work.relief[0].roughly else line.capacity_mw


@jit_shared
def most_overloaded(grid: Grid, work: Work, state: Array) -> int:
    """The line furthest past its rating, also noted as `LAST_FAULT` with its signed flow, or `NONE`."""
    injection = work.injection_mw
    for bus in range(len(injection)):
        injection[bus] = -work.demand_mw[bus]
    for source in work.sources:
        injection[source.bus] += source.mw
    inject_shifts(grid, work, state, False)
    solve(grid, work, state)
    worst, excess = NONE, TOLERANCE_MW
    for index, line in enumerate(grid.lines):
        over = abs(flow(work, line)) - _rating(work, line)
        if over > excess and is_on(state, line) and work.inside[line.from_bus]:
            worst, excess = index, over
    if worst != NONE:
        set_fault(work.faults[LAST_FAULT], RATING, worst, flow(work, grid.lines[worst]), grid.lines[worst].capacity_mw)
    return worst


@jit_inner
def _relieve_line(grid: Grid, work: Work, state: Array, index: int) -> bool:
    line, row = grid.lines[index], work.relief[0].limits
    # Half the tolerance is given away, so that a rating met exactly is not lost to rounding.
    shortfall, sign = abs(flow(work, line)) - _rating(work, line) - TOLERANCE_MW / 2, -np.sign(flow(work, line))
    solve_for_line(grid, work, state, line)
    work.limits[row].line, work.limits[row].sign = index, sign
    for at, mover in enumerate(work.movers[: work.relief[0].movers]):
        work.slopes[row, at] = sign * work.angle[work.sources[mover.source].bus]
    return relieve(work, shortfall)


@jit_on_demand("ratings")
def relieve_all(grid: Grid, work: Work, state: Array) -> bool:
    """After `factorise`. It ends at the optimum, or with a proof that no dispatch exists."""
    worst = most_overloaded(grid, work, state)
    if worst != NONE:
        begin_relief(work)
    for _ in range(100 * (len(work.sources) + 10)):
        if worst == NONE or not _relieve_line(grid, work, state, worst):
            break
        worst = most_overloaded(grid, work, state)
    return worst == NONE


@jit_inner
def relieve_roughly(grid: Grid, work: Work, state: Array) -> bool:
    """Whether some dispatch is likely to keep the AC ratings, for a look ahead that cannot afford the power flow."""
    work.relief[0].roughly = True
    factorise(grid, work, state)
    found = relieve_all(grid, work, state)
    work.relief[0].roughly = False
    return found


@jit_inner
def find_harm(grid: Grid, work: Work, state: Array, harm: Array) -> float:
    """Straight after a rating has stopped a dispatch: how much a MW drawn at each bus adds to what stopped it.

    Returns the harm that has to go before a dispatch can exist, and leaves the flows of the nearest one.
    """
    injection, limits = work.injection_mw, work.limits[: work.relief[0].limits + 1]
    for bus in range(len(injection)):
        injection[bus] = 0.0
    balanced = work.relief[0].movers > 0
    for limit in limits[int(balanced) :]:
        line = grid.lines[limit.line]
        injection[line.from_bus] += limit.rate * limit.sign * line.susceptance
        injection[line.to_bus] -= limit.rate * limit.sign * line.susceptance
    solve(grid, work, state)
    for bus in range(len(harm)):
        harm[bus] = (work.angle[bus] + limits[0].rate * balanced) * work.inside[bus]
    most_overloaded(grid, work, state)
    return work.relief[0].shortfall

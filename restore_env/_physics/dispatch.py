"""Dispatch: the outputs nearest their targets that balance the island within limits and ratings.

The problem is to minimise Σ (mw − target)² / spread over `work.sources`. With the target at a unit's
minimum and the spread at its range, that puts all units at the same fraction of their range.
"""

import numpy as np

from restore_env._arrays.grid import Grid
from restore_env._arrays.layout import IMBALANCE, LAST_FAULT, NONE, TOLERANCE_MW
from restore_env._arrays.vectors import clip, set_fault
from restore_env._arrays.work import Work
from restore_env._compiling.jit import Array, jit_inner, jit_shared
from restore_env._physics.congestion import most_overloaded, relieve_all
from restore_env._physics.flows import factorise, flow, solve_for_line
from restore_env._physics.projection import enforce


@jit_inner
def dispatch(grid: Grid, work: Work, state: Array) -> bool:
    """Set each source's `mw` to meet `work.demand_mw`. On failure `LAST_FAULT` says why."""
    return meet_demand(work) and keep_ratings(grid, work, state)


@jit_inner
def _totals(work: Work) -> tuple[float, float, float]:
    """The demand, and the least and the most that the sources can give."""
    demand = low = high = 0.0
    for mw in work.demand_mw:
        demand += mw
    for source in work.sources:
        low, high = low + source.low, high + source.high
    return demand, low, high


@jit_inner
def meet_demand(work: Work) -> bool:
    """The dispatch if there were no ratings."""
    demand, low, high = _totals(work)
    share_out(work.sources, clip(demand, low, high))
    if low - TOLERANCE_MW <= demand <= high + TOLERANCE_MW:
        return True
    set_fault(work.faults[LAST_FAULT], IMBALANCE, NONE, demand, clip(demand, low, high))
    return False


@jit_shared
def keep_ratings(grid: Grid, work: Work, state: Array) -> bool:
    """After `meet_demand`, work out the flows, and move the dispatch as little as brings them within the ratings."""
    spec = grid.spec[0]
    if spec.lowest_rating_mw == np.inf:
        return True
    drawn = 0.0
    for mw in work.demand_mw:
        drawn += max(mw, 0.0)
    for source in work.sources:
        drawn += max(-source.low, 0.0)
    # With positive reactances and no phase shift, no line carries more than the island draws.
    if drawn <= spec.lowest_rating_mw and not (spec.negative_reactance or spec.shifted):
        return True
    factorise(grid, work, state)
    if spec.large:
        return relieve_all(grid, work, state)
    return most_overloaded(grid, work, state) == NONE or _project(grid, work, state, clip(*_totals(work)))


@jit_inner
def share_out(sources: Array, total: float) -> None:
    """Solve without ratings, by pegging sources at their bounds until the rest fit."""
    for source in sources:
        source.mw = source.low if source.high <= source.low else np.nan
    while True:
        rest, spread = total, 0.0
        for source in sources:
            free = np.isnan(source.mw)
            rest -= source.target if free else source.mw
            spread += source.spread * free
        if spread == 0.0:
            return
        excess = 0.0
        for source in sources:
            if np.isnan(source.mw):
                wish = source.target + source.spread * rest / spread
                excess += wish - clip(wish, source.low, source.high)
        for source in sources:
            if np.isnan(source.mw):
                wish = source.target + source.spread * rest / spread
                within = clip(wish, source.low, source.high)
                if excess == 0.0 or (wish > within if excess > 0 else wish < within):
                    source.mw = within


@jit_inner
def _project(grid: Grid, work: Work, state: Array, total: float) -> bool:
    """As `relieve_all`, with the ranges among the limits. Released scores on small grids rest on its last digits."""
    sources, scale, point, normal = work.sources, work.scale, work.point, work.normal
    for index, source in enumerate(sources):
        free = source.high > source.low
        scale[index] = np.sqrt(source.spread) if free else 0.0
        point[index] = source.target if free else source.low
        normal[index] = scale[index]
        total -= point[index]
    active = enforce(work, len(sources), 0, total, 1)
    for _ in range(100 * (len(sources) + 10)):
        if active == NONE:
            return False
        worst, shortfall, sign = NONE, 1e-9, 0.0
        for index, source in enumerate(sources):
            source.mw = clip(point[index], source.low, source.high)
            normal[index] = 0.0
            if abs(source.mw - point[index]) > shortfall:
                worst, shortfall, sign = (
                    index,
                    abs(source.mw - point[index]),
                    np.sign(source.mw - point[index]),
                )
        if worst != NONE:
            normal[worst] = sign * scale[worst]
        else:
            worst = most_overloaded(grid, work, state)
            if worst == NONE:
                return True
            line = grid.lines[worst]
            # Half the tolerance is given away, so that a rating met exactly is not lost to rounding.
            shortfall = abs(flow(work, line)) - line.rating_mw - TOLERANCE_MW / 2
            sign = -np.sign(flow(work, line))
            solve_for_line(grid, work, state, line)
            for index, source in enumerate(sources):
                normal[index] = sign * scale[index] * work.angle[source.bus]
        active = enforce(work, len(sources), active, shortfall, 1)
    return False

"""Dispatch: the outputs nearest their targets that balance the island within limits and ratings.

The problem is to minimise Σ (mw − target)² / spread over `work.sources`. With the target at a unit's
minimum and the spread at its range, that puts all units at the same fraction of their range.
"""

import numpy as np

from restore_env._arrays.grid import Grid
from restore_env._arrays.layout import IMBALANCE, LAST_FAULT, NONE, RATING, TOLERANCE_MW
from restore_env._arrays.vectors import clip, is_on, set_fault
from restore_env._arrays.work import Work
from restore_env._compiling.jit import Array, jit_inner, jit_shared
from restore_env._physics.flows import factorise, flow, solve
from restore_env._physics.relief import begin_relief, relieve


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
    # With positive reactances no line carries more than the island draws.
    if drawn <= spec.lowest_rating_mw and not spec.negative_reactance:
        return True
    factorise(grid, work, state)
    worst = _most_overloaded(grid, work, state)
    if worst != NONE:
        begin_relief(work)
    for _ in range(100 * (len(work.sources) + 10)):
        if worst == NONE or not _relieve_line(grid, work, state, worst):
            break
        worst = _most_overloaded(grid, work, state)
    return worst == NONE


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
def _most_overloaded(grid: Grid, work: Work, state: Array) -> int:
    """The line furthest past its rating, also noted as `LAST_FAULT` with its signed flow, or `NONE`."""
    injection = work.injection_mw
    for bus in range(len(injection)):
        injection[bus] = -work.demand_mw[bus]
    for source in work.sources:
        injection[source.bus] += source.mw
    solve(grid, work, state)
    worst, excess = NONE, TOLERANCE_MW
    for index, line in enumerate(grid.lines):
        over = abs(flow(work, line)) - line.rating_mw
        if over > excess and is_on(state, line):
            worst, excess = index, over
    if worst != NONE:
        set_fault(work.faults[LAST_FAULT], RATING, worst, flow(work, grid.lines[worst]), grid.lines[worst].rating_mw)
    return worst


@jit_inner
def _relieve_line(grid: Grid, work: Work, state: Array, index: int) -> bool:
    line, injection, row = grid.lines[index], work.injection_mw, work.relief[0].limits
    # Half the tolerance is given away, so that a rating met exactly is not lost to rounding.
    shortfall, sign = abs(flow(work, line)) - line.rating_mw - TOLERANCE_MW / 2, -np.sign(flow(work, line))
    for bus in range(len(injection)):
        injection[bus] = 0.0
    injection[line.from_bus], injection[line.to_bus] = line.susceptance, -line.susceptance
    solve(grid, work, state)
    work.limits[row].line, work.limits[row].sign = index, sign
    for at, mover in enumerate(work.movers[: work.relief[0].movers]):
        work.slopes[row, at] = sign * work.angle[work.sources[mover.source].bus]
    return relieve(work, shortfall)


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
    _most_overloaded(grid, work, state)
    return work.relief[0].shortfall

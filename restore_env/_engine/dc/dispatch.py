"""Dispatch: the outputs nearest their targets that balance the island within limits and ratings.

The problem is to minimise Σ (mw − target)² / spread over `work.sources`. With the target at a unit's
minimum and the spread at its range, that puts all units at the same fraction of their range.
"""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import IMBALANCE, LAST_FAULT, NONE, TOLERANCE_MW
from restore_env._engine.arrays.vectors import clip, set_fault
from restore_env._engine.arrays.work import Work
from restore_env._engine.dc.congestion import relieve_all
from restore_env._engine.dc.flows import factorise
from restore_env._jit.jit import Array, jit_inner, jit_shared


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
    """After `meet_demand`, work out the flows, and move the dispatch as little as brings them within the ratings.

    With a band they are held by the voltage stage instead.
    """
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
    return relieve_all(grid, work, state)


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

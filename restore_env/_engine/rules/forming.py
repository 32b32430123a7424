"""The setpoints of grid-forming batteries that a move leaves out: the nearest to 0 that balance the island."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import FIRST_SETPOINT, NONE, TOLERANCE_MW
from restore_env._engine.arrays.ranges import battery_range, energy_range
from restore_env._engine.arrays.vectors import clip, forms
from restore_env._engine.arrays.work import Work
from restore_env._engine.dc.dispatch import share_out
from restore_env._jit.jit import Array, jit_inner, jit_on_demand


@jit_inner
def is_left_out(grid: Grid, work: Work, move: Array, after: Array, index: int) -> bool:
    """Whether a battery forms in the island in focus, and has no setpoint in `move`."""
    battery = grid.batteries[index]
    return forms(after, battery) and work.inside[battery.bus] and np.isnan(move[FIRST_SETPOINT + index])


@jit_on_demand("sources")
def offer_forming(grid: Grid, work: Work, before: Array, move: Array, after: Array) -> None:
    """Fix them among `work.sources`, once the demand and all other sources are posed."""
    units, shares = len(grid.units), work.forming_shares
    resting_mw = least_mw = most_mw = lacking_mw = 0.0
    for index, battery in enumerate(grid.batteries):
        share, source = shares[index], work.sources[units + index]
        share.low, share.high, share.target, share.spread = 0.0, 0.0, 0.0, battery.max_mw
        if is_left_out(grid, work, move, after, index):
            (share.low, share.high), source.low, source.high = battery_range(grid, before, battery), 0.0, 0.0
        resting_mw += clip(0.0, share.low, share.high)
        least_mw, most_mw = least_mw + share.low, most_mw + share.high
    for mw in work.demand_mw:
        lacking_mw += mw
    low = high = lacking_mw
    for source in work.sources:
        low, high = low - source.high, high - source.low
    share_out(shares, clip(clip(resting_mw, low, high), least_mw, most_mw))
    for index, share in enumerate(shares):
        if is_left_out(grid, work, move, after, index):
            source = work.sources[units + index]
            source.low = source.high = source.target = share.mw if abs(share.mw) > 1e-12 else 0.0


@jit_inner
def emptied(grid: Grid, work: Work, before: Array, after: Array) -> tuple[int, float]:
    """Of the forming batteries in focus: the one whose charge holds it back most, and by how many MW all are held."""
    worst, most_mw, held_mw = NONE, TOLERANCE_MW, 0.0
    for index, battery in enumerate(grid.may_form):
        if forms(after, battery) and work.inside[battery.bus]:
            full_mw = min(battery.discharge_mw, before[battery.setpoint_slot] + battery.ramp_mw)
            mw = max(full_mw - energy_range(grid, before, battery)[1], 0.0)
            worst, most_mw, held_mw = index if mw > most_mw else worst, max(mw, most_mw), held_mw + mw
    return worst, held_mw

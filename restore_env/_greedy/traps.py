"""Whether today's lines will carry away the minimum outputs of the units that are starting up."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import LAST_FAULT, ONLINE, RAMPING, RATING, STEP
from restore_env._engine.arrays.vectors import is_live, is_on, phase
from restore_env._engine.arrays.work import Work
from restore_env._engine.dc.congestion import find_harm
from restore_env._engine.rules.balance import balances_in_time
from restore_env._greedy.guide import Guide
from restore_env._jit.jit import Array, jit_inner

SOON = 6
"""Steps. With 3, ACTIVSg2000 had too little time to find load near a unit."""
_ABOVE_FLOOR = 1.05
"""Of the minimum outputs, the load at which an island that has less is looked at."""
_ROUNDS = 4


@jit_inner
def _pose_loads(grid: Grid, work: Work, guide: Guide, after: Array, floor_mw: float) -> bool:
    """Today's load, and an even share of what waits at the buses that are not barred. False if that is too little."""
    served_mw = waiting_mw = 0.0
    for load in grid.loads:
        if work.inside[load.bus] and is_on(after, load):
            served_mw += load.mw
        elif work.inside[load.bus] and is_live(after, load.bus) and not guide.outlook_barred[load.bus]:
            waiting_mw += load.mw
    share = min(max(_ABOVE_FLOOR * floor_mw - served_mw, 0.0) / max(waiting_mw, 1e-9), 1.0)
    for bus in range(len(work.demand_mw)):
        work.demand_mw[bus] = 0.0
    for load in grid.loads:
        if work.inside[load.bus] and is_live(after, load.bus):
            work.demand_mw[load.bus] += load.mw * (
                1.0 if is_on(after, load) else share * (not guide.outlook_barred[load.bus])
            )
    return served_mw + waiting_mw >= floor_mw


@jit_inner
def is_trapped(grid: Grid, work: Work, guide: Guide, after: Array, steps: int) -> bool:
    """For the island in focus, with the units that will be ramping within `steps`. If so, `guide.harm` says where.

    Load that is still to come is moved away from where it would do harm, a few times.
    """
    floor_mw = coming_mw = 0.0
    for unit in grid.units:
        if work.inside[unit.bus] and phase(after, unit, after[STEP] + steps) >= RAMPING:
            floor_mw, coming_mw = (
                floor_mw + unit.min_mw,
                coming_mw + unit.min_mw * (phase(after, unit, after[STEP]) < ONLINE),
            )
    spec = grid.spec[0]
    if coming_mw == 0 or not (spec.ac_rated or (spec.large and spec.lowest_rating_mw < np.inf)):
        return False
    for bus in range(len(guide.outlook_barred)):
        guide.outlook_barred[bus] = False
    for attempt in range(_ROUNDS):
        if not _pose_loads(grid, work, guide, after, floor_mw):
            return attempt > 0 and guide.settings[0].trap_checks > 1
        if balances_in_time(grid, work, after, steps):
            return False
        if work.faults[LAST_FAULT].reason != RATING:
            return attempt > 0 and guide.settings[0].trap_checks > 1
        excess, avoidable = find_harm(grid, work, after, guide.harm), 0.0
        for load in grid.loads:
            work.demand_mw[load.bus] -= load.mw * (is_on(after, load) and work.inside[load.bus])
        for bus, harm in enumerate(guide.harm):
            avoidable += max(harm, 0.0) * work.demand_mw[bus]
            guide.outlook_barred[bus] |= harm > 0.02
        if avoidable < excess:
            break
    return True

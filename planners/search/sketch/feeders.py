"""The sketch's idea of ratings: the live lines as a tree, in which each loop adds to the ratings that it goes round."""

import numpy as np

from restore_env.compiled import Array, Grid, jit, jit_inner, layout, record

FEEDER = record("parent depth", "rating_mw reactance_pu surplus_mw forced_mw")
"""A bus, with the line to its `parent` and the reactance back to the source. With all that lies behind it, it could
give `surplus_mw` and must give `forced_mw`: its units' most and least output, less its loads, as far as the lines
there carry them."""
_NO_RATING_MW = 1e7
_LOOP_SHARE = 0.7
"""Of its rating, what a loop is taken to carry. Flows part by reactance, so it is never sure to be all."""


@jit
def give(feeders: Array, bus: int, most_mw: float, least_mw: float, more_rating_mw: float) -> float:
    """Add to what a bus can and must give, or to its line's rating. Returns the added output that is trapped."""
    trapped_mw = 0.0
    while bus != layout.NONE and (most_mw or least_mw or more_rating_mw):
        own = feeders[bus]
        surplus, forced, rating = own.surplus_mw, own.forced_mw, own.rating_mw
        own.surplus_mw, own.forced_mw, own.rating_mw = surplus + most_mw, forced + least_mw, rating + more_rating_mw
        most_mw = min(own.surplus_mw, own.rating_mw) - min(surplus, rating)
        least_mw = min(max(own.forced_mw, -own.rating_mw), own.rating_mw) - min(max(forced, -rating), rating)
        trapped_mw += (max(own.forced_mw - own.rating_mw, 0.0) - max(forced - rating, 0.0)) * (own.depth > 0)
        bus, more_rating_mw = own.parent, 0.0
    return trapped_mw


@jit
def connect(feeders: Array, one: int, other: int, rating_mw: float, reactance_pu: float, reach_mw: float) -> float:
    """Close a line, which for the voltage's sake carries at most `reach_mw` over its path's reactance. As `give`."""
    reactance_pu += max(feeders[one].reactance_pu, feeders[other].reactance_pu) * (
        min(feeders[one].depth, feeders[other].depth) < 0
    )
    rating_mw = min(rating_mw, reach_mw / reactance_pu, _NO_RATING_MW)
    for near, far in ((one, other), (other, one)):
        if feeders[far].depth == layout.NONE:
            feeders[far].parent, feeders[far].depth = near, feeders[near].depth + 1
            feeders[far].reactance_pu = reactance_pu
            return give(feeders, far, 0.0, 0.0, rating_mw)
    trapped_mw = 0.0
    while one != other and feeders[one].depth + feeders[other].depth > 0:
        one, other = (one, other) if feeders[one].depth >= feeders[other].depth else (other, one)
        trapped_mw, one = trapped_mw + give(feeders, one, 0.0, 0.0, _LOOP_SHARE * rating_mw), feeders[one].parent
    return trapped_mw


@jit_inner
def room_mw(feeders: Array, bus: int) -> float:
    """For load at a bus, by the ratings between it and the units."""
    own = feeders[bus]
    room, nearer = np.inf, own.surplus_mw
    while own.depth > 0:
        room = min(room, nearer + own.rating_mw)
        nearer, own = nearer + feeders[own.parent].surplus_mw - min(own.surplus_mw, own.rating_mw), feeders[own.parent]
    return room


def feeders_of(grid: Grid, state: Array, rating_mw: Array, reach_mw: float) -> Array:
    """With the lines, loads and batteries of `state`. The sketch adds the units."""
    lines, loads, batteries, feeders = grid.lines, grid.loads, grid.batteries, np.zeros(len(grid.bus_order), FEEDER)
    feeders["depth"] = feeders["parent"] = layout.NONE
    feeders["depth"][grid.origins["bus"]] = 0
    load_mw = np.bincount(loads["bus"], loads["mw"] * (state[loads["slot"]] != layout.OFF), len(feeders))
    feeders["surplus_mw"] = np.bincount(batteries["bus"], batteries["discharge_mw"], len(feeders)) - load_mw
    feeders["forced_mw"] = -np.bincount(batteries["bus"], batteries["charge_mw"], len(feeders)) - load_mw
    closed = np.flatnonzero(state[lines["slot"]] != layout.OFF)
    for index in closed[np.argsort(state[lines["slot"][closed]], kind="stable")]:
        line = lines[index]
        connect(feeders, line["from_bus"], line["to_bus"], rating_mw[index], abs(1 / line["susceptance"]), reach_mw)
    return feeders

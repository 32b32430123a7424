"""What v2's further columns need that changes only once a step."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.history import has_tripped
from restore_env._engine.arrays.islands import island_of, stands
from restore_env._engine.arrays.layout import NONE, OFFLINE, ONLINE, RAMPING, STEP
from restore_env._engine.arrays.ranges import available
from restore_env._engine.arrays.vectors import cranking_steps, draw, forms, is_on, phase, stage_mw, steps_to_online
from restore_env._engine.arrays.work import Work
from restore_env._engine.rules.strength import room_for_plants
from restore_env._greedy.guide import Guide
from restore_env._greedy.ranking import rank_lines, spread_from_live
from restore_env._jit.jit import Array, jit_inner, jit_on_demand
from restore_env.envs.observations.layout import GAIN, LATER, UNIT_WEIGHT, WORTH, Overview
from restore_env.envs.observations.ratings import weigh_ratings
from restore_env.envs.observations.ratios import fits_now
from restore_env.envs.observations.trees import tree_density

_SOON = 4
"""Steps, for which the heaviest blocks that fit set the usual weight."""
_TREE_LINES = (24, 24, 6, 6)
"""By stake. A tree of 8 lines for the units costs 0.4% in their delay, and one of over 32 gains nothing."""


@jit_inner
def _sum_up_sources(grid: Grid, work: Work, guide: Guide, overview: Overview, state: Array) -> None:
    step = state[STEP] + 1
    for index, unit in enumerate(grid.units):
        if guide.places[unit.bus].island == NONE:
            continue
        outlook, now = overview.outlooks[guide.places[unit.bus].island], phase(state, unit, step)
        if now == OFFLINE:
            outlook.least_cranking_mw = min(outlook.least_cranking_mw, unit.cranking_mw if unit.goal else np.inf)
        elif now == ONLINE:
            outlook.spare_mw += available(grid, unit, step)
            outlook.largest_mw = max(outlook.largest_mw, state[unit.output_slot])
            outlook.gain += unit.gain
            outlook.trip_chance += unit.trip_chance * (unit.trip_chance > 0 and not has_tripped(grid, state, index))
        else:
            left = steps_to_online(state, unit) + state[STEP] - step
            outlook.coming_mw, outlook.next_steps = outlook.coming_mw + unit.max_mw, min(outlook.next_steps, left)
            outlook.spare_mw += state[unit.output_slot]
        outlook.inertia_mws += unit.inertia_mws * (now >= RAMPING)
    for battery in grid.may_form:
        if forms(state, battery):
            outlook = overview.outlooks[island_of(grid, state, battery.bus)]
            outlook.inertia_mws, outlook.gain = outlook.inertia_mws + battery.inertia_mws, outlook.gain + battery.gain
    for island, origin in enumerate(grid.origins):
        if grid.spec[0].strength_ratio and stands(grid, state, island):
            overview.outlooks[island].plants_room_mva = room_for_plants(grid, work, state, origin.bus)


@jit_inner
def _usual_weight(grid: Grid, guide: Guide, overview: Overview, state: Array, island: int) -> float:
    """That of the last block which the operators would pick up soon, heaviest first. 0 if they would run out."""
    wanted, weight = _SOON * grid.spec[0].operators, np.inf
    while wanted > 0 and weight > 0:
        lighter, count = 0.0, 0
        for load in grid.loads:
            if lighter <= load.weight < weight and not is_on(state, load) and guide.places[load.bus].hops == 0:
                if guide.places[load.bus].island == island and fits_now(guide, overview, load):
                    lighter, count = load.weight, 1 + count * (load.weight == lighter)
        wanted, weight = wanted - count, lighter
    return weight


@jit_inner
def _value_dead_buses(grid: Grid, guide: Guide, overview: Overview, state: Array) -> None:
    places, prospects, stakes = guide.places, overview.prospects, overview.stakes
    for load in grid.loads:
        place, prospect = places[load.bus], prospects[load.bus]
        if place.hops == 0 and not is_on(state, load):
            overview.outlooks[place.island].blocks_with_room += fits_now(guide, overview, load)
        if place.hops > 0:
            if fits_now(guide, overview, load):
                prospect.waiting_mw += load.mw
                stakes[GAIN, load.bus] += max(load.weight - overview.outlooks[place.island].usual_weight, 0.0)
            else:
                stakes[LATER, load.bus] += load.weight
            slack = load.overdue_step - state[STEP] - 1 - place.hops
            if slack >= 0:
                prospect.urgency = max(prospect.urgency, 1 / (1 + slack / 4))
    for bus, prospect in enumerate(prospects):
        stakes[GAIN, bus] *= min(prospect.room_mw / max(prospect.waiting_mw, 1e-9), 1.0)
        stakes[WORTH, bus], prospect.relief = stakes[GAIN, bus], places[bus].relief
    for unit in grid.units:
        place, prospect = places[unit.bus], prospects[unit.bus]
        if place.hops > 0 and unit.goal:
            steps = max(place.hops, unit.earliest_step - state[STEP]) + cranking_steps(state, unit) + unit.ramping_steps
            stakes[WORTH, unit.bus] += unit.weight
            stakes[UNIT_WEIGHT, unit.bus] += unit.weight
            if stage_mw(state, unit) <= guide.budgets[place.island].allowed_mw:
                prospect.unit_steps = min(prospect.unit_steps, steps)
                prospect.capacity_rate += available(grid, unit, state[STEP] + steps) / steps


@jit_inner
def _gather_behind(guide: Guide, overview: Overview, reached: int) -> None:
    places = guide.places
    for bus in guide.order[:reached][::-1]:
        own = overview.prospects[bus]
        for other in guide.neighbours[guide.neighbour_start[bus] : guide.neighbour_start[bus + 1]]:
            if places[other].island not in (NONE, places[bus].island):
                own.tie_lines = min(own.tie_lines, places[other].hops + 1)
        if places[bus].hops > 1:
            parent = overview.prospects[places[bus].parent]
            parent.tie_lines = min(parent.tie_lines, own.tie_lines + 1)
            parent.urgency, parent.relief = max(parent.urgency, own.urgency), max(parent.relief, own.relief)
            parent.unit_steps = min(parent.unit_steps, own.unit_steps)
            parent.capacity_rate = max(parent.capacity_rate, own.capacity_rate)


@jit_inner
def _grow_trees(guide: Guide, overview: Overview) -> None:
    for stake, most_lines in enumerate(_TREE_LINES):
        values, total = overview.stakes[stake], 0.0
        for value in values:
            total += value
        for bus, place in enumerate(guide.places):
            if place.hops == 1 and total > 0:
                overview.densities[stake, bus] = tree_density(guide, overview, values, bus, most_lines)


@jit_on_demand("prospects")
def find_prospects(grid: Grid, work: Work, guide: Guide, overview: Overview, state: Array) -> None:
    """After `overview`."""
    for outlook in overview.outlooks:
        outlook.spare_mw = outlook.coming_mw = outlook.largest_mw = outlook.trip_chance = 0.0
        outlook.worst_loading = outlook.inertia_mws = outlook.gain = outlook.blocks_with_room = 0.0
        outlook.least_cranking_mw = outlook.next_steps = outlook.plants_room_mva = np.inf
    for bus, prospect in enumerate(overview.prospects):
        for stake in range(len(_TREE_LINES)):
            overview.stakes[stake, bus] = overview.densities[stake, bus] = 0.0
        prospect.urgency = prospect.loading = 0.0
        prospect.pressure = prospect.waiting_mw = prospect.capacity_rate = 0.0
        prospect.room_mw = prospect.unit_steps = prospect.tie_lines = np.inf
    for load in grid.loads:
        if is_on(state, load):
            overview.outlooks[guide.places[load.bus].island].spare_mw -= load.mw * draw(state, load)
    reached = spread_from_live(grid, guide, state)
    weigh_ratings(grid, work, guide, overview, state, reached)
    _sum_up_sources(grid, work, guide, overview, state)
    for island, outlook in enumerate(overview.outlooks):
        outlook.usual_weight = _usual_weight(grid, guide, overview, state, island)
    _value_dead_buses(grid, guide, overview, state)
    _gather_behind(guide, overview, reached)
    _grow_trees(guide, overview)
    rank_lines(grid, guide, state)

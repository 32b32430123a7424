"""What the observation needs that changes only once a step: each island's figures, and what lies behind dead buses."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.islands import stands
from restore_env._engine.arrays.layout import NONE, OFFLINE, ONLINE, RAMPING, REACTIVE, STEP
from restore_env._engine.arrays.vectors import bus_slot, is_live, is_on, phase, stage_mw
from restore_env._engine.arrays.work import Work
from restore_env._engine.dc.flows import flow, solve_state
from restore_env._engine.rules.controls import voltage_at
from restore_env._greedy.budgets import survey
from restore_env._greedy.guide import Guide
from restore_env._greedy.ranking import spread_from_live
from restore_env._jit.jit import Array, jit_inner, jit_on_demand
from restore_env.envs.observations.layout import CAPACITY_BEHIND, LOADS, STARTABLE, UNITS, Overview
from restore_env.envs.observations.ratios import ratio

FAR = 1000


@jit_inner
def _sum_up_islands(grid: Grid, guide: Guide, overview: Overview, state: Array) -> None:
    for area in overview.areas:
        area.capacity_mw = area.floor_mw = area.absorb_mvar = area.give_mvar = area.cranking_mw = 0.0
    for unit in grid.units:
        island, now = guide.places[unit.bus].island, phase(state, unit, state[STEP] + 1)
        if island == NONE:
            continue
        area = overview.areas[island]
        area.capacity_mw += unit.max_mw * (now == ONLINE)
        area.floor_mw += unit.min_mw * (now != OFFLINE)
        area.cranking_mw += unit.cranking_mw * (now == OFFLINE and is_live(state, unit.bus))
        if now >= RAMPING:
            area.absorb_mvar -= max(unit.min_mvar, -unit.max_mw)
            area.give_mvar += min(unit.max_mvar, unit.max_mw)
    for bus in range(len(grid.bus_order) * grid.spec[0].banded):
        if is_live(state, bus):
            overview.areas[guide.places[bus].island].absorb_mvar += state[bus_slot(grid, bus, REACTIVE)]
            overview.areas[guide.places[bus].island].give_mvar -= state[bus_slot(grid, bus, REACTIVE)]


@jit_inner
def _trace_routes(grid: Grid, guide: Guide, overview: Overview, state: Array, reached: int) -> None:
    """A dead bus takes in those behind it that raise what it has per line."""
    places, routes, behind, costs = guide.places, overview.routes, overview.behind, overview.costs
    for bus, route in enumerate(routes):
        route.unit_hops, route.battery_hops, route.heaviest = FAR, FAR, 0.0
        for kind in range(behind.shape[1]):
            behind[bus, kind], costs[bus, kind] = 0.0, 1.0
    for unit in grid.units:
        if places[unit.bus].hops > 0:
            routes[unit.bus].unit_hops = 0
            behind[unit.bus, UNITS] += unit.weight
            behind[unit.bus, CAPACITY_BEHIND] += unit.max_mw
            behind[unit.bus, STARTABLE] += unit.weight * (
                stage_mw(state, unit) <= guide.budgets[places[unit.bus].island].allowed_mw
            )
    for load in grid.loads:
        if places[load.bus].hops > 0 and load.most_mw <= guide.budgets[places[load.bus].island].allowed_mw:
            behind[load.bus, LOADS] += load.weight
            routes[load.bus].heaviest = max(routes[load.bus].heaviest, load.weight)
    for battery in grid.batteries:
        routes[battery.bus].battery_hops = 0
    for bus in guide.order[:reached][::-1]:
        if places[bus].hops > 1:
            parent = places[bus].parent
            routes[parent].unit_hops = min(routes[parent].unit_hops, routes[bus].unit_hops + 1)
            routes[parent].battery_hops = min(routes[parent].battery_hops, routes[bus].battery_hops + 1)
            for kind in range(behind.shape[1]):
                if behind[bus, kind] / costs[bus, kind] > behind[parent, kind] / costs[parent, kind]:
                    behind[parent, kind] += behind[bus, kind]
                    costs[parent, kind] += costs[bus, kind]


@jit_inner
def _forget_first_island(guide: Guide) -> None:
    """Buses that no island can reach show its figures, which must not be those from before it went dark."""
    budget = guide.budgets[0]
    budget.limit_mw = budget.allowed_mw = budget.headroom_mw = budget.need_mw = budget.rate_mw = 0.0
    budget.served_mw = budget.waiting_mw = budget.droop_mw = budget.waiting_blocks = budget.trapped = 0
    for ahead in range(guide.due_mw.shape[1]):
        guide.due_mw[0, ahead] = 0.0


@jit_on_demand("overview")
def take_overview(grid: Grid, work: Work, guide: Guide, overview: Overview, state: Array) -> None:
    survey(grid, work, guide, state, overview.trial_move, overview.trial_state)
    if not stands(grid, state, 0):
        _forget_first_island(guide)
    _trace_routes(grid, guide, overview, state, spread_from_live(grid, guide, state))
    _sum_up_islands(grid, guide, overview, state)
    solve_state(grid, work, state)
    for index, line in enumerate(grid.lines):
        overview.flow_mw[index] = flow(work, line) if is_on(state, line) else 0.0
    for bus in range(len(overview.angle)):
        overview.shunts[bus] = 0.0
        overview.angle[bus] = work.angle[bus] / grid.spec[0].base_mva
        if grid.spec[0].banded:
            overview.angle[bus] = np.arctan2(voltage_at(grid, state, bus).imag, voltage_at(grid, state, bus).real)
    for shunt in grid.shunts:
        overview.shunts[shunt.bus] += ratio(state[shunt.slot], max(shunt.max_mvar, -shunt.min_mvar))

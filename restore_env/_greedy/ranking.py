"""The merit of each line that can close: the most weight per line that lies behind it."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.islands import island_of
from restore_env._engine.arrays.layout import FINE, NONE, STEP
from restore_env._engine.arrays.vectors import stage_mw
from restore_env._engine.queries.hints import dead_bus
from restore_env._engine.rules.switching import line_rule
from restore_env._greedy.guide import Guide
from restore_env._jit.jit import Array, jit_inner

_LOAD_PULL = 0.1
"""What a dead bus's load counts, as a share of its weight, while other loads are waiting."""
_URGENCY = 100.0
"""With it, a load that has a deadline pulls harder than any unit, and as hard if it is too large for today's step."""


@jit_inner
def _ranks_itself(guide: Guide) -> bool:
    """A planner's ranks give way only where a step is short of load."""
    return guide.progress[0].short_of_load != 0 or not guide.settings[0].ranked


@jit_inner
def spread_from_live(grid: Grid, guide: Guide, state: Array) -> int:
    """Give each dead bus to the nearest live one, breadth first. Returns how many are in `guide.order`."""
    places, queue, tail = guide.places, guide.order, 0
    for bus, place in enumerate(places):
        place.island, place.value, place.cost = island_of(grid, state, bus), 0.0, 1.0
        place.hops = NONE if place.island == NONE else 0
        if place.hops == 0:
            queue[tail], tail = bus, tail + 1
    head = 0
    while head < tail:
        bus, head = queue[head], head + 1
        for at in range(guide.neighbour_start[bus], guide.neighbour_start[bus + 1]):
            other = guide.neighbours[at]
            place = places[other]
            if place.hops == NONE and grid.lines[guide.neighbour_lines[at]].in_service:  # it may have been a surprise
                place.hops, place.parent, place.island = places[bus].hops + 1, bus, places[bus].island
                place.relief = places[bus].relief
                queue[tail], tail = other, tail + 1
    return tail


@jit_inner
def weigh_deadlines(grid: Grid, guide: Guide, state: Array) -> None:
    """After `spread_from_live`. A load that can still meet its deadline outweighs all else, the more so the sooner."""
    for load in grid.loads:
        if load.overdue_step <= grid.spec[0].last_overdue:
            steps_left, element = load.overdue_step - state[STEP] - 1, guide.elements[load.slot]
            element.weight = load.weight + 1e-6
            if steps_left >= max(guide.places[load.bus].hops, 1):
                element.weight += _URGENCY * guide.settings[0].heaviest * grid.spec[0].last_overdue / steps_left


@jit_inner
def _value_dead_buses(grid: Grid, guide: Guide, state: Array, reached: int) -> None:
    """What cannot be used yet counts for little. A bus takes in the buses behind it that raise its weight per line."""
    places, elements, own = guide.places, guide.elements, _ranks_itself(guide)
    for unit in grid.units[: len(grid.units) * own]:
        place = places[unit.bus]
        if place.hops > 0:
            usable = (
                stage_mw(state, unit) <= guide.budgets[place.island].allowed_mw and not guide.progress[0].short_of_load
            )
            hot = state[STEP] + place.hops < unit.hot_until_step < np.inf
            place.value += elements[unit.slot].weight * (1 + hot if usable else 0.02)
    for load in grid.loads:
        place = places[load.bus]
        if place.hops > 0:
            budget = guide.budgets[place.island]
            pull = _LOAD_PULL if load.most_mw <= budget.allowed_mw else 0.01
            if budget.waiting_blocks < 2 * grid.spec[0].operators and load.most_mw <= budget.allowed_mw:
                pull = 1000.0 if budget.need_mw > 0 else 1.0
            place.value += elements[load.slot].weight * max(pull * own, 1000 * place.relief)
    for battery in grid.batteries[: len(grid.batteries) * own]:
        places[battery.bus].value += elements[battery.slot].weight
    for bus in guide.order[:reached][::-1]:
        place = places[bus]
        if place.hops > 1 and place.value / place.cost > places[place.parent].value / places[place.parent].cost:
            places[place.parent].value += place.value
            places[place.parent].cost += place.cost


@jit_inner
def rank_lines(grid: Grid, guide: Guide, state: Array) -> None:
    places, settings, best = guide.places, guide.settings[0], 0.0
    _value_dead_buses(grid, guide, state, spread_from_live(grid, guide, state))
    for line in grid.lines:
        element, bus = guide.elements[line.slot], dead_bus(state, line)
        element.merit = element.weight if line_rule(state, line) == FINE else -np.inf
        if bus != NONE and element.merit > 0:
            element.merit += (places[bus].value / places[bus].cost + 1e-7) * element.weight / (line.weight + 1e-6)
            best = max(best, element.merit)
    for line in grid.lines:
        element, one, other = guide.elements[line.slot], places[line.from_bus], places[line.to_bus]
        if element.merit > 0 and dead_bus(state, line) == NONE:
            if one.island != other.island:
                element.merit += 1.01 * best * _ranks_itself(guide) * element.weight / (line.weight + 1e-6)
            else:
                element.merit += 10 * best * abs(one.relief - other.relief)
                element.merit += (settings.relief_pull + 1e-8) * min(abs(one.pressure - other.pressure), 1.0)

"""How much an island can take on from sources that do not last: forming batteries, and plants whose share falls."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.islands import island_of, stands
from restore_env._engine.arrays.layout import CRANKING, ONLINE, STEP, STILL_OFF, TOLERANCE_MW
from restore_env._engine.arrays.ranges import battery_range, energy_range, least_available
from restore_env._engine.arrays.vectors import age, cranking_steps, draw, forms, is_on, phase
from restore_env._engine.arrays.work import Work
from restore_env._greedy.guide import Guide
from restore_env._jit.jit import Array, Row, jit_inner, jit_on_demand


@jit_inner
def steps_to_relieve(state: Array, unit: Row) -> float:
    """From a start in the next step, or from `state` for a started unit, until it is half-way up its ramp."""
    gone = age(state, unit, state[STEP]) if is_on(state, unit) else -1.0
    return max(cranking_steps(state, unit) + unit.ramping_steps / 2 - gone, 1.0)


@jit_inner
def _next_start(grid: Grid, guide: Guide, state: Array, island: int, most_mw: float) -> tuple[float, float, float]:
    """Of the unit that would relieve an island soonest: in how many steps, its cranking power and its capacity."""
    steps, cranking_mw, capacity_mw = np.inf, 0.0, 0.0
    for unit in grid.units:
        place = guide.places[unit.bus]
        if unit.goal and not is_on(state, unit) and place.island == island and unit.cranking_mw <= most_mw:
            own = max(place.hops, unit.earliest_step - state[STEP] - 1) + steps_to_relieve(state, unit)
            if own < steps:
                steps, cranking_mw, capacity_mw = own, unit.cranking_mw, unit.max_mw
    return steps, cranking_mw, capacity_mw


@jit_on_demand("sources")
def weigh_endurance(grid: Grid, work: Work, guide: Guide, state: Array, island: int, drawn_mw: float) -> None:
    """For the island in focus, after `spread_from_live`: its `lacking_mw`, `stored_mw` and `lasting_mw`."""
    budget, trust, step = guide.budgets[island], guide.settings[0].trust, state[STEP] + 1
    to_the_end = state[STILL_OFF] + 1
    budget.lacking_mw, budget.stored_mw, budget.relief_steps, most_mw, coming_mw = drawn_mw, 0.0, np.inf, 0.0, 0.0
    for unit in grid.units:
        if not (is_on(state, unit) and work.inside[unit.bus]):
            continue
        if phase(state, unit, step) == ONLINE:
            ahead = min(guide.due_mw.shape[1], to_the_end) / trust if trust else grid.spec[0].max_steps
            budget.lacking_mw -= least_available(grid, unit, step, step + ahead)
        else:
            budget.lacking_mw += unit.cranking_mw if phase(state, unit, step) == CRANKING else -state[unit.output_slot]
            budget.relief_steps = min(budget.relief_steps, steps_to_relieve(state, unit))
            coming_mw += unit.max_mw + unit.cranking_mw
    for battery in grid.batteries:
        if forms(state, battery) and work.inside[battery.bus]:
            most_mw += battery_range(grid, state, battery)[1]
            budget.stored_mw += energy_range(grid, state, battery)[1]
    steps, kept_mw = budget.relief_steps, 0.0
    if steps == np.inf:
        steps, kept_mw, coming_mw = _next_start(grid, guide, state, island, most_mw - budget.lacking_mw + drawn_mw)
    if steps == np.inf:
        steps, coming_mw = to_the_end, np.inf
    kept_mw = kept_mw * (most_mw > 0)
    spared_mw = max(min(most_mw - kept_mw, trust * budget.stored_mw / steps - kept_mw, coming_mw), 0.0)
    budget.lasting_mw = spared_mw - budget.lacking_mw + TOLERANCE_MW


@jit_inner
def outlasts_start(guide: Guide, budget: Row, state: Array, unit: Row) -> bool:
    """Whether the batteries keep up its cranking, beside the step's orders so far, until some unit relieves them."""
    lacking_mw = budget.lacking_mw + budget.ordered_mw + unit.cranking_mw
    trust = guide.settings[0].trust if budget.relief_steps < np.inf else 1.0
    return (
        lacking_mw * min(budget.relief_steps, steps_to_relieve(state, unit)) <= trust * budget.stored_mw + TOLERANCE_MW
    )


@jit_on_demand("sources")
def is_leaning(grid: Grid, state: Array) -> bool:
    """Whether some island draws more than its online units are sure to have for good."""
    for island in range(len(grid.origins)):
        lacking_mw = 0.0
        for load in grid.loads:
            if is_on(state, load) and island_of(grid, state, load.bus) == island:
                lacking_mw += load.mw * draw(state, load)
        for unit in grid.units:
            if phase(state, unit, state[STEP]) == ONLINE and island_of(grid, state, unit.bus) == island:
                lacking_mw -= least_available(grid, unit, state[STEP], grid.spec[0].max_steps)
        if stands(grid, state, island) and lacking_mw > TOLERANCE_MW:
            return True
    return False

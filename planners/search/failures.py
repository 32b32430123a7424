"""The delay that failed starts are expected to add to a play."""

import copy

import numpy as np

from planners.search.priorities import Priorities, still_off
from planners.search.sketch import sketched_delay
from planners.search.sketch_start import Sketch
from planners.search.stakes import Stakes
from restore_env.compiled import Array, CompiledCase, Grid, layout


def with_expected_starts(grid: Grid) -> Grid:
    """A copy in which each unit cranks for as long as all its tries are expected to take."""
    slower, tries = copy.copy(grid), 1 / np.maximum(1 - grid.units["start_failure"], 0.1)
    for key in ("hot_cranking_steps", "cold_cranking_steps"):
        slower.units[key] = np.rint((grid.units[key] + 1) * tries - 1)
    return slower


def price_of_failures(grid: Grid, sketch: Sketch, priorities: Priorities, price_a_step: float) -> float:
    """By the sketch: what each start's failure would add to the delay, and to the steps in which a unit can trip."""
    slower, off = copy.copy(grid), still_off(grid, priorities, sketch.first_on_at)
    off.traits["not_before"] = off.traits["blocked_until"] = 0
    delay, steps, price = sketched_delay(grid, sketch, off, np.inf), sketch.tally["step"].item(), 0.0
    for index in off.units[grid.units["start_failure"][off.units] > 0]:
        unit, retry = grid.units[index], grid.units["hot_cranking_steps"][index] + 1
        slower.units["hot_cranking_steps"][index] += retry
        slower.units["cold_cranking_steps"][index] += retry
        more = np.clip(
            sketched_delay(slower, sketch, off, np.inf) - delay, 0, retry * sketch.first_tally["weight_off"].item()
        )
        more += price_a_step * np.clip(sketch.tally["step"].item() - steps, 0, retry)
        price, slower.units[index] = price + unit["start_failure"] * (more + unit["weight"]), unit
    return float(price)


def price_of_no_retry(compiled: CompiledCase, stakes: Stakes, state: Array) -> float:
    """For the units whose cranking has just ended, if load has taken the capacity that a second try would need."""
    units, step = compiled.grid.units, state[layout.STEP]
    started = state[units["slot"]]
    past = np.where(started == layout.OFF, -np.inf, step - started - compiled.cranking_steps(state))
    due, price = np.flatnonzero((past == 0) & (units["start_failure"] > 0)), 0.0
    if not (stakes.odds and len(due)):
        return 0.0
    islands = compiled.islands(state)[units["bus"]]
    spare_mw = np.where(past > 0, units["max_mw"], 0.0) - np.where(past >= 0, state[units["output_slot"]], 0.0)
    for index in due:
        coming = (islands == islands[index]) & np.isfinite(past) & (past < 0)
        if spare_mw[islands == islands[index]].sum() < units["cranking_mw"][index] and not coming.any():
            price += (
                units["start_failure"][index] * stakes.record["whole_weight"].item() * (compiled.case.max_steps - step)
            )
    return float(price)

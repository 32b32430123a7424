"""The delay that failed starts are expected to add to a play."""

import copy
from functools import cache

import numpy as np

from planners.search.priorities import Priorities, still_off
from planners.search.risk.exposure import UNFINISHED
from planners.search.risk.stakes import Stakes
from planners.search.sketch.playing import sketched_delay
from planners.search.sketch.start import Sketch
from restore_env.compiled import Array, CompiledCase, Grid, carry, layout

_KEPT_FOR_LOSSES = 0.005
"""Of the capacity, since cranking again adds to them."""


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


def _needs_them_for_a_rating(compiled: CompiledCase, stakes: Stakes, state: Array, doubted: Array) -> bool:
    """Whether no outputs would keep the ratings with the `doubted` units cranking on, and the batteries empty."""
    units, batteries, waiting = compiled.grid.units[doubted], compiled.grid.batteries, state.copy()
    following = batteries[batteries["forming"] == 0]
    waiting[units["slot"]], waiting[units["output_slot"]] = state[layout.STEP], -units["cranking_mw"]
    waiting[units["held_slot"][units["held_slot"] != 0]] = 0
    waiting[following["setpoint_slot"]] = waiting[following["charge_slot"]] = 0.0
    if carry(stakes.unramped, compiled.work, waiting, compiled.blank_move, np.empty_like(state)):
        return False
    return bool(compiled.work.faults[layout.ISLAND_FAULT]["reason"] == layout.RATING)


def price_of_no_retry(compiled: CompiledCase, stakes: Stakes, state: Array, *, ahead: bool = False) -> float:
    """For the units whose cranking has just ended, if their island could not have waited for a second try.

    Load may have taken the capacity or the ratings that this needs. Another unit that cranks would make room in time,
    unless a following battery has to last until then. Looking `ahead`, it is for the units that still crank too.
    """
    units, batteries, step = compiled.grid.units, compiled.grid.batteries, state[layout.STEP]
    past = compiled.past_cranking(state)
    cranking, in_doubt = np.isfinite(past) & (past < 0), np.isfinite(past) & (past <= 0) & (units["start_failure"] > 0)
    doubted, price = np.flatnonzero(in_doubt & ((past == 0) | ahead)), 0.0
    if not (stakes.odds and len(doubted)):
        return 0.0
    island_of = compiled.islands(state)
    given_mw = state[units["output_slot"]] + (state[units["loss_slot"]] if compiled.banded else 0.0)
    capacity_mw = np.where(past > 0, (1 - _KEPT_FOR_LOSSES * compiled.banded) * units["max_mw"], 0.0)
    spare_mw = capacity_mw - given_mw * (past >= 0)
    lent_mw = state[batteries["setpoint_slot"]] * (batteries["forming"] == 0)
    congested = cache(lambda: compiled.rated and _needs_them_for_a_rating(compiled, stakes, state, in_doubt))
    for index in doubted:
        own, lending = (island_of[x["bus"]] == island_of[units["bus"][index]] for x in (units, batteries))
        left_mw = spare_mw[own].sum() - lent_mw[lending].sum() - units["cranking_mw"][index] * (past[index] == 0)
        unrelieved = (cranking & own).sum() == cranking[index] or (lent_mw[lending] > 1e-6).any()
        if unrelieved and (left_mw < -1e-6 or congested()):
            price += units["start_failure"][index] * UNFINISHED * stakes.record["whole_weight"].item()
    return float(price * (compiled.case.max_steps - step))

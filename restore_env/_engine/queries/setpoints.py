"""Battery setpoints that make a switching secure, for callers that choose only the switching.

That is the business of following batteries. A forming one is left to the dispatch, unless it is to bank.
"""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.islands import focus_apart, island_of, stands
from restore_env._engine.arrays.layout import (
    END,
    FIRST_SETPOINT,
    IMBALANCE,
    ISLAND_FAULT,
    RAMPING,
    RATING,
    ROUNDING_MW,
    SOLVED,
    STEP,
    STRICT,
    UNBALANCED,
)
from restore_env._engine.arrays.ranges import allowed_setpoint, battery_range, energy_range, unit_range
from restore_env._engine.arrays.vectors import clip, draw, drawn_mw, forms, is_on, phase
from restore_env._engine.arrays.work import Work
from restore_env._engine.frequency.response import gather
from restore_env._engine.queries.secure_step import farthest_secure, island_limit, share_storage_step
from restore_env._engine.rules.forecast_margin import assume_forecast, assume_timing, is_due
from restore_env._engine.rules.limits import no_solution, overload, reactive, voltage
from restore_env._engine.rules.switching import switch
from restore_env._engine.rules.transition import rounded_up, transition
from restore_env._jit.jit import Array, Row, jit_inner, jit_on_demand, jit_shared

# What the batteries aim for, as far as security lets them.
RESTING = 0
"""Zero output."""
BANKING = 1
"""The lowest setpoint: charging now makes room to step up under a later pick-up. Rest, if none will need it."""
OFFSETTING = 2
"""Meeting the disturbance exactly, which is the safest choice and the quickest to find."""
_BEST, _SAFEST, _MOST, _CENTRED = range(4)
_LOSS_ROUNDS = 3
_MENDABLE_PU = 0.01
_CHARGING_SHARE = 0.5
"""Of what the units could give beyond a step's dispatch. The rest is for losses, and for the next pick-up."""


@jit_inner
def _sustainable(one_step_mw: float, decline_mw: float) -> float:
    """The highest power that can be wound down by `decline_mw` a step on the energy of `one_step_mw` for one step."""
    steps = max(np.ceil((np.sqrt(1 + 8 * one_step_mw / decline_mw) - 1) / 2), 1.0)
    return one_step_mw / steps + decline_mw * (steps - 1) / 2


@jit_inner
def safe_range(grid: Grid, state: Array, battery: Row, limit_mw: float) -> tuple[float, float]:
    """The legal setpoints from which the battery can still come to rest in secure steps."""
    spec, total_mw = grid.spec[0], 0.0
    for other in grid.batteries:
        total_mw += other.discharge_mw * (other.forming == battery.forming)
    decline = 0.8 * limit_mw * battery.discharge_mw / total_mw
    rise = decline * min(1.0, -spec.zenith_limit_hz / spec.nadir_limit_hz)
    filling, emptying = energy_range(grid, state, battery)
    low = -_sustainable(-filling, clip(rise, 1e-6, battery.ramp_mw))
    high = _sustainable(emptying, clip(decline, 1e-6, battery.ramp_mw))
    return allowed_setpoint(grid, state, battery, low)[0], allowed_setpoint(grid, state, battery, high)[0]


@jit_inner
def set_levers(grid: Grid, work: Work, state: Array, limit_mw: float) -> tuple[float, float, float]:
    """Bound each gathered battery's step. Returns the least and most in total, and the step to rest."""
    least = most = to_rest = 0.0
    for index in range(work.island[0].batteries):
        battery, lever = grid.batteries[work.lags[index].battery], work.levers[index]
        held = state[battery.setpoint_slot]
        low, high = safe_range(grid, state, battery, limit_mw)
        lever.low, lever.high, lever.target, lever.spread = (
            low - held,
            high - held,
            -held,
            battery.discharge_mw,
        )
        least, most, to_rest = least + lever.low, most + lever.high, to_rest - held
    return least, most, to_rest


@jit_inner
def attempt(grid: Grid, work: Work, state: Array, move: Array, after: Array, flags: int) -> bool:
    """A strict transition that first lets the move adopt any setpoint that the dispatch clips."""
    if transition(grid, work, state, move, after, flags | STRICT):
        return True
    clipped = False
    for index, battery in enumerate(grid.batteries):
        if after[END] != UNBALANCED and work.faults[FIRST_SETPOINT + index].reason == IMBALANCE:
            move[FIRST_SETPOINT + index], clipped = after[battery.setpoint_slot], True
    return clipped and transition(grid, work, state, move, after, flags | STRICT)


@jit_inner
def batteries_rest(grid: Grid, state: Array) -> bool:
    """Whether the following ones do."""
    for battery in grid.batteries:  # noqa: SIM110
        if state[battery.setpoint_slot] != 0.0 and not battery.forming:
            return False
    return True


@jit_inner
def _largest_to_come(grid: Grid, state: Array) -> float:
    """The largest disturbance that the loads and units still off could make in one step."""
    load_mw = cranking_mw = 0.0
    for load in grid.loads:
        load_mw = max(load_mw, load.most_mw * load.goal * (not is_on(state, load)))
    for unit in grid.units:
        cranking_mw = max(cranking_mw, unit.cranking_mw * unit.goal * (not is_on(state, unit)))
    return load_mw + cranking_mw


@jit_inner
def _beyond_batteries(grid: Grid, work: Work) -> bool:
    """Whether the last transition failed on voltage by more than a battery, which gives no Mvar, is likely to mend."""
    return max(voltage(grid, work), reactive(grid, work), no_solution(grid, work)) > _MENDABLE_PU


@jit_inner
def look_at(grid: Grid, work: Work, state: Array, after: Array, index: int) -> bool:
    """Gather an island as it was before the step's ties. False if there is none, or it has no following battery."""
    if not stands(grid, state, index):
        return False
    focus_apart(grid, work, index)
    gather(grid, work, state, after)
    return work.island[0].batteries > 0


@jit_inner
def _set_storage_steps(grid: Grid, work: Work, state: Array, move: Array, after: Array, choice: int) -> None:
    for index, island in enumerate(work.islands):
        if look_at(grid, work, state, after, index):
            set_levers(grid, work, state, island.limit_mw)
            share_storage_step(work, (island.best_mw, island.safest_mw, island.most_mw, island.centred_mw)[choice])
            for lag in work.lags[: work.island[0].batteries]:
                setpoint = state[grid.batteries[lag.battery].setpoint_slot] + lag.step_mw
                move[FIRST_SETPOINT + lag.battery] = setpoint if abs(setpoint) > 1e-9 else 0.0


@jit_inner
def drawn_inside(grid: Grid, work: Work, state: Array) -> float:
    if len(grid.origins) == 1:
        return drawn_mw(grid, state)
    total = 0.0
    for load in grid.loads:
        total += load.mw * draw(state, load) if work.inside[load.bus] and is_on(state, load) else 0.0
    return total


@jit_inner
def balancing_steps(grid: Grid, work: Work, state: Array, after: Array) -> tuple[float, float]:
    """The least and the most storage step with which the gathered island's dispatch can meet its demand."""
    held_mw = 0.0
    for lag in work.lags[: work.island[0].batteries]:
        held_mw += state[grid.batteries[lag.battery].setpoint_slot]
    lowest = highest = drawn_inside(grid, work, after) - held_mw
    for unit in grid.units:
        low, high = unit_range(grid, state, after, unit) if work.inside[unit.bus] else (0.0, 0.0)
        lowest, highest = lowest - high, highest - low
    for droop in work.droops[: work.island[0].droops]:
        low, high = battery_range(grid, state, grid.batteries[droop.battery])
        lowest, highest = lowest - high, highest - low
    return lowest, highest


@jit_shared
def centred_step(grid: Grid, work: Work, state: Array, move: Array, after: Array, index: int, more_mw: float) -> float:
    """An island's storage step that is nearest to the middle of the margin's disturbances, and balances at its ends.

    `more_mw` is a block beside the move's.
    """
    island, middle, least, most = work.islands[index], 0.0, -np.inf, np.inf
    for late in (False, True):
        assume_timing(work, late)
        switch(grid, work, state, move, after)
        look_at(grid, work, state, after, index)
        doubt_mw = grid.spec[0].forecast_error * (island.picked_mw + more_mw)
        lowest, highest = balancing_steps(grid, work, state, after)
        least, most = max(least, lowest + more_mw + doubt_mw), min(most, highest + more_mw - doubt_mw)
        middle += (island.switched_mw + more_mw) / 2
    assume_forecast(work)
    can_fall, can_rise, _ = set_levers(grid, work, state, island.limit_mw)
    return clip(clip(middle, least, most), can_fall, can_rise)


@jit_inner
def _attempt_centred(grid: Grid, work: Work, state: Array, move: Array, after: Array, flags: int) -> bool:
    """The other candidates are for units that are on time, and may leave too little room for one that is late."""
    for index, island in enumerate(work.islands):
        if stands(grid, state, index):
            island.centred_mw = centred_step(grid, work, state, move, after, index, 0.0)
    switch(grid, work, state, move, after)
    _set_storage_steps(grid, work, state, move, after, _CENTRED)
    return attempt(grid, work, state, move, after, flags)


@jit_inner
def _attempt_holding(grid: Grid, work: Work, state: Array, move: Array, after: Array, flags: int) -> bool:
    """The other candidates charge to make room for start-ups. This one lets them wait, and meets the disturbance."""
    switch(grid, work, state, move, after)
    for index, island in enumerate(work.islands):
        if look_at(grid, work, state, after, index):
            can_fall, can_rise, _ = set_levers(grid, work, state, island.limit_mw)
            island.safest_mw = clip(island.switched_mw + island.allowance_mw, can_fall, can_rise)
    _set_storage_steps(grid, work, state, move, after, _SAFEST)
    return attempt(grid, work, state, move, after, flags)


@jit_inner
def _weigh_storage_steps(grid: Grid, work: Work, state: Array, after: Array, aim: int, island: Row) -> None:
    """Find the gathered island's best, safest and largest storage step."""
    limit_mw, disturbance_mw = island.limit_mw, island.switched_mw + island.allowance_mw
    least, most, to_rest = set_levers(grid, work, state, limit_mw)
    lowest, highest = balancing_steps(grid, work, state, after)
    doubt_mw = grid.spec[0].forecast_error * island.picked_mw
    late_mw = max(island.picked_mw - island.switched_mw, 0.0) * (grid.spec[0].forecast_error > 0)
    least, most = clip(lowest + doubt_mw + late_mw, least, most), clip(highest - doubt_mw, least, most)
    safest = best = clip(disturbance_mw, least, most)
    if aim != OFFSETTING:
        banking = aim == BANKING and _largest_to_come(grid, after) > limit_mw
        wish = least if banking else clip(to_rest, least, most)
        disturbance_mw += -doubt_mw if wish > safest else doubt_mw + late_mw
        guess = disturbance_mw + (limit_mw if wish > safest else -limit_mw)
        best = farthest_secure(grid, work, disturbance_mw, safest, wish, guess, limit_mw)
    island.best_mw, island.safest_mw, island.most_mw = safest if np.isnan(best) else best, safest, most


@jit_inner
def _set_following(grid: Grid, work: Work, state: Array, move: Array, after: Array, aim: int, flags: int) -> bool:
    connected = False
    if len(grid.batteries) > 0:
        switch(grid, work, state, move, after)
    for index, battery in enumerate(grid.batteries):
        move[FIRST_SETPOINT + index] = np.nan
        connected |= is_on(after, battery) and not battery.forming
    if not connected or (aim == RESTING and batteries_rest(grid, state)):
        done = transition(grid, work, state, move, after, flags | STRICT)
        if done or not connected or _beyond_batteries(grid, work):
            return done
        switch(grid, work, state, move, after)

    for attempts in range(_LOSS_ROUNDS):
        # The losses depend on the setpoints, and the setpoints that are secure on the losses.
        for index, island in enumerate(work.islands):
            if attempts == 0:
                island.allowance_mw = island.best_mw = island.safest_mw = island.most_mw = 0.0
            if look_at(grid, work, state, after, index):
                island.limit_mw = island.limit_mw if attempts else max(island_limit(grid, work, 1.0), 1e-3)
                _weigh_storage_steps(grid, work, state, after, aim, island)
        if not (grid.spec[0].banded and flags & SOLVED) or aim == OFFSETTING:
            break
        _set_storage_steps(grid, work, state, move, after, _BEST)
        attempt(grid, work, state, move, after, SOLVED)
        if _beyond_batteries(grid, work):
            return False
        grown = False
        for island in work.islands:
            found_mw = rounded_up(grid, island.loss_change_mw, island.switched_mw)
            grown, island.allowance_mw = grown or found_mw > island.allowance_mw, max(found_mw, island.allowance_mw)
        if not grown:
            break
    for choice in (_BEST, _SAFEST, _MOST):
        new = choice == _BEST
        for island in work.islands:
            new |= island.safest_mw != (island.best_mw if choice == _SAFEST else island.most_mw)
        # Full discharge is tried only against a rating, which a battery behind the line can relieve.
        rated = overload(grid, work) > 0 or (after[END] == UNBALANCED and work.faults[ISLAND_FAULT].reason == RATING)
        if new and (choice != _MOST or rated):
            _set_storage_steps(grid, work, state, move, after, choice)
            if attempt(grid, work, state, move, after, flags):
                return True
    due = False
    for unit in grid.units[: len(grid.units) * (grid.spec[0].forecast_error > 0 and not grid.spec[0].drawing)]:
        due |= is_due(state, unit)
    if due and _attempt_centred(grid, work, state, move, after, flags):
        return True
    ramping = False
    for unit in grid.units[: len(grid.units) * (grid.spec[0].may_wait > 0)]:
        ramping |= phase(after, unit, state[STEP] + 1) == RAMPING
    return ramping and _attempt_holding(grid, work, state, move, after, flags)


@jit_on_demand("sources")
def bank_forming(grid: Grid, work: Work, state: Array, move: Array, after: Array) -> bool:
    """After a step that holds, have forming batteries charge until their whole droop has room. False if none need."""
    banks = False
    for island in work.islands:
        island.spare_mw = 0.0
    for unit in grid.units:
        if is_on(after, unit) and is_on(state, unit):
            spare_mw = unit_range(grid, state, after, unit)[1] - after[unit.output_slot]
            work.islands[island_of(grid, after, unit.bus)].spare_mw += _CHARGING_SHARE * spare_mw
    for index, battery in enumerate(grid.may_form):
        if forms(after, battery) and (battery.goal or is_on(state, battery)):
            island, held = work.islands[island_of(grid, after, battery.bus)], after[battery.setpoint_slot]
            roomy_mw = battery_range(grid, after, battery)[1] + battery.gain * grid.spec[0].nadir_limit_hz
            mw = max(roomy_mw, battery_range(grid, state, battery)[0], held - island.spare_mw)
            if mw < held - ROUNDING_MW:
                move[FIRST_SETPOINT + index], island.spare_mw, banks = mw, island.spare_mw - (held - mw), True
    return banks


@jit_shared
def choose_setpoints(grid: Grid, work: Work, state: Array, move: Array, after: Array, aim: int, flags: int) -> bool:
    """Give `move` setpoints and make its transition. False if none were found that make it legal and secure.

    Without `SIMULATED` in `flags`, legal is enough.
    """
    found = _set_following(grid, work, state, move, after, aim, flags)
    if not (found and grid.spec[0].forming and aim == BANKING and _largest_to_come(grid, after) > 0):
        return found
    if not bank_forming(grid, work, state, move, after) or attempt(grid, work, state, move, after, flags):
        return True
    for index, battery in enumerate(grid.batteries):
        move[FIRST_SETPOINT + index] = np.nan if battery.forming else move[FIRST_SETPOINT + index]
    return attempt(grid, work, state, move, after, flags)

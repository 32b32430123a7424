"""The sketch's budgets and balance of one island."""

import numpy as np

from planners.search.sketch.feeders import room_mw
from planners.search.sketch.sources import settle_forming
from planners.search.sketch.start import Sketch
from restore_env.compiled import Grid, Row, jit_inner


@jit_inner
def _storage_range(grid: Grid, island: Row) -> tuple[float, float]:
    """From which it could come to rest over some steps."""
    hours = grid.spec[0].step_minutes / 60
    low = max(
        -island.charge_mw,
        island.setpoint_mw - island.battery_ramp_mw,
        (island.stored_mwh - island.capacity_mwh) / (2 * hours),
    )
    high = min(island.discharge_mw, island.setpoint_mw + island.battery_ramp_mw, island.stored_mwh / (2 * hours))
    return min(low, high), high


@jit_inner
def _most_output_mw(island: Row) -> float:
    return island.starting_mw + min(
        island.ceiling_mw + island.full_mw, island.floor_mw + island.flexible_mw + island.ramp_mw
    )


@jit_inner
def budget(grid: Grid, sketch: Sketch, island: Row) -> None:
    strength = island.inertia * island.response
    if strength != island.strength:
        foreseen, sizes, at = np.sqrt(strength), sketch.foreseen_mw, 0
        while at < len(sizes) - 1 and sizes[at + 1] <= foreseen:
            at += 1
        after = min(at + 1, len(sizes) - 1)
        share = min(max((foreseen - sizes[at]) / max(sizes[after] - sizes[at], 1e-12), 0.0), 1.0)
        correction = sketch.corrections[at] + share * (sketch.corrections[after] - sketch.corrections[at])
        island.strength, island.limit_mw = strength, foreseen * correction
        # A battery gives its lag's average over the time in which such a step would reach the nadir.
        spec = grid.spec[0]
        lags = -4 * island.inertia * spec.nadir_limit_hz / (spec.frequency_hz * island.limit_mw * sketch.tally[0].lag_s)
        island.storage_effect = 1 - (1 - np.exp(-lags)) / lags
    if strength == 0:  # inverters alone, beside which a following battery is too slow to count
        island.storage_effect = 1e-9
    high, drawn_mw = _storage_range(grid, island)[1], island.served_mw + island.cold_mw
    island.allowed_mw = island.limit_mw + island.storage_effect * (high - island.setpoint_mw)
    island.room_mw = (
        min(
            _most_output_mw(island),
            island.starting_mw
            + island.capacity_mw
            - sketch.tally[0].loss_share * drawn_mw * (sketch.tally[0].unit_count + sketch.tally[0].starting > 0),
        )
        + high
        - drawn_mw
        + 1e-6
    )


@jit_inner
def spend(sketch: Sketch, island: Row, bus: int, mw: float) -> bool:
    if mw and (island.step_mw + mw > island.allowed_mw or mw > island.room_mw):
        return False
    if mw and sketch.tally[0].rated and mw > room_mw(sketch.feeders, bus):
        return False
    island.step_mw, island.room_mw = island.step_mw + mw, island.room_mw - mw
    return True


@jit_inner
def settle(grid: Grid, sketch: Sketch, island: Row, banks: bool) -> float:
    """Set its batteries and outputs. Returns the MW by which it cannot balance, or passes its zenith."""
    tally, (low, high), drawn_mw = sketch.tally[0], _storage_range(grid, island), island.served_mw + island.cold_mw
    least_mw = island.starting_mw + island.floor_mw + max(island.flexible_mw - island.ramp_mw, 0.0)
    limit_mw = island.limit_mw
    if island.forming_mw:
        limit_mw += min(island.droop_mw, island.forming_mw)
        drawn_mw -= settle_forming(grid, island, drawn_mw - _most_output_mw(island) - high, drawn_mw - least_mw - low)
    wish = min(low if banks and tally.largest_mw > limit_mw else 0.0, drawn_mw - least_mw)
    secure = island.setpoint_mw + (island.step_mw - limit_mw) / island.storage_effect
    setpoint = min(max(wish, secure, drawn_mw - _most_output_mw(island), low), high)
    surplus_mw = (setpoint - island.setpoint_mw) * (setpoint < island.setpoint_mw) - island.step_mw
    unwanted_mw = 0.0 if grid.spec[0].may_wait else least_mw + setpoint - drawn_mw
    lacking_mw = max(unwanted_mw, surplus_mw - tally.zenith_share * limit_mw - 1e-9, 0.0)
    lacking_mw += max(drawn_mw - setpoint - _most_output_mw(island), 0.0)
    island.flexible_mw = max(drawn_mw - setpoint - island.starting_mw - island.floor_mw, 0.0)
    island.stored_mwh -= setpoint * grid.spec[0].step_minutes / 60
    island.setpoint_mw, island.cold_mw = setpoint, island.cold_mw * tally.cold_kept
    return lacking_mw

"""How far a disturbance or a storage step can go and stay secure, found by asking the simulator."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.vectors import clip
from restore_env._engine.arrays.work import Work
from restore_env._engine.dc.dispatch import share_out
from restore_env._engine.frequency.memo import respond
from restore_env._engine.frequency.response import gather
from restore_env._engine.rules.limits import SETTLING_BAND
from restore_env._jit.jit import Array, jit, jit_inner, jit_shared

_AIM = 0.9997
_CLOSE_ENOUGH = 0.9994


@jit_inner
def _strain(grid: Grid, work: Work) -> float:
    """A measure that is 1 at the edge of security, and about proportional to the disturbance.

    It keeps half the settling band in hand, since a swing that barely settles is close to one that does not.
    """
    spec, response = grid.spec[0], work.response[0]
    excursion = max(response.nadir_hz / spec.nadir_limit_hz, response.zenith_hz / spec.zenith_limit_hz)
    return np.sqrt(max(excursion, -2 / SETTLING_BAND * response.residual_hz / spec.nadir_limit_hz))


@jit_inner
def share_storage_step(work: Work, total_mw: float) -> None:
    """Split a storage step over the gathered batteries, within the bounds in `work.levers`."""
    count = work.island[0].batteries
    if count == 1:
        work.levers[0].mw = total_mw  # to the last bit, so that the memo knows the question again
    else:
        share_out(work.levers[:count], total_mw)
    for index in range(count):
        work.lags[index].step_mw = work.levers[index].mw


@jit_shared
def farthest_secure(
    grid: Grid, work: Work, disturbance_mw: float, near: float, far: float, guess: float, scale_mw: float
) -> float:
    """The secure value between `near` and `far` that is closest to `far`, or NaN if none is found.

    The value is the storage step that meets `disturbance_mw` on the gathered island. If that is NaN,
    the value is the disturbance itself. `scale_mw` is roughly the step that the machines take alone.
    """
    sign = 1.0 if far >= near else -1.0
    near, far = sign * near, sign * far
    x, good, bad, slope = clip(sign * guess, near, far), -np.inf, np.inf, 1 / scale_mw
    last_x = last_strain = np.nan
    for attempt in range(24):
        if np.isnan(disturbance_mw):
            respond(grid, work, sign * x)
        else:
            share_storage_step(work, sign * x)
            respond(grid, work, disturbance_mw)
        strain = _strain(grid, work)
        if strain <= 1:
            good = x
        else:
            bad = x
        if good == far or bad == near or _CLOSE_ENOUGH < strain <= 1:
            break
        if bad - good < 1e-3 * min(scale_mw, max(abs(good), 0.01 * scale_mw)):
            break
        if (strain - last_strain) / (x - last_x) > 0:
            slope = (strain - last_strain) / (x - last_x)
        last_x, last_strain = x, strain
        x = clip(x + (_AIM - strain) / slope, near, far)
        if bad - good < np.inf:
            if attempt >= 5 or not good < x < bad:
                x = (good + bad) / 2
        elif attempt >= 5:
            x = near if good == -np.inf else far
    return sign * good if good > -np.inf else np.nan


@jit_inner
def droop_help_mw(grid: Grid, work: Work, sign: float) -> float:
    """About what the gathered forming batteries add to a secure shortage (`sign` 1) or surplus (−1)."""
    spec, help_mw = grid.spec[0], 0.0
    at_once = work.island[0].machines == 0 and spec.reference_delay_s == 0
    for droop in work.droops[: work.island[0].droops]:
        room_mw = droop.room_up if sign > 0 else droop.room_down
        help_mw += room_mw if at_once else min(room_mw, -spec.nadir_limit_hz * droop.gain)
    return help_mw


@jit_inner
def island_limit(grid: Grid, work: Work, sign: float) -> float:
    """The size of the largest secure shortage (`sign` 1) or surplus (−1) on the gathered island.

    It is on top of the storage step that the island holds, and 0 if even that is insecure.
    """
    island, limit_hz = work.island[0], -grid.spec[0].nadir_limit_hz
    valves = gain = rating = storage_mw = 0.0
    for machine in work.machines[: island.machines]:
        unit = grid.units[machine.unit]
        valves, gain, rating = valves + unit.open_rate, gain + unit.gain, rating + machine.rating_mva
    for lag in work.lags[: island.batteries]:
        storage_mw += lag.step_mw
    guess, far = min(np.sqrt(2 * valves * limit_hz / island.swing_rate), gain * limit_hz / 2), 2 * rating
    if island.droops:
        guess = max(guess + droop_help_mw(grid, work, sign), 1e-6)
        for droop in work.droops[: island.droops]:
            far += droop.room_up if sign > 0 else droop.room_down
    near = min(storage_mw, storage_mw / 2)
    found = farthest_secure(grid, work, np.nan, near, storage_mw + sign * far, storage_mw + sign * guess, guess)
    return 0.0 if np.isnan(found) else abs(found)


@jit
def step_limit(grid: Grid, work: Work, before: Array, after: Array) -> float:
    """The largest disturbance that is secure in the step after `before`, with the setpoints of `after`."""
    gather(grid, work, before, after)
    return island_limit(grid, work, 1.0)

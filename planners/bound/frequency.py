"""What the nadir limit lets any set of machines pick up.

If the frequency stays above the limit for some seconds, the energy that a disturbance takes in them has come from
inertia, turbines, batteries and damping. Each of those has a ceiling of its own, whatever the others do, so the
ceilings add up. That also holds for the sum over islands.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from restore_env import Case, Generator, Storage
from restore_env.case import rating_of
from restore_env.compiled import Array, layout

_TICK_S, _LONGEST_S = 0.002, 30.0
_SIMULATOR_ERROR_HZ = 0.002
_SPANS = 6


class Allowance(NamedTuple):
    """The MW of disturbance that each source can meet, with a row for each span of time. Every row must hold."""

    inertia_mw: Array
    turbine_mw: Array
    battery_share: Array
    """Of a battery's step."""
    damping_share: float
    """Of the served load."""
    forming_mw: Array
    """From a grid-forming battery's inertia and droop."""


def allowance(case: Case, inertia_mws: Array) -> Allowance | None:
    """None with a voltage band, where a fall in losses can offset any part of a pick-up."""
    if case.voltage_min_pu is not None:
        return None
    dip = (layout.TOLERANCE_HZ + _SIMULATOR_ERROR_HZ - case.nadir_limit_hz) / case.frequency_hz
    seconds = _TICK_S * np.arange(1, int(min(_LONGEST_S, 60 * case.step_minutes) / _TICK_S) + 1)
    looked_at = np.unique(np.geomspace(1, len(seconds), 200).astype(int)) - 1
    spans = seconds[looked_at]
    turbine = np.array(
        [_most_energy(unit, seconds, dip, case.reference_delay_s)[looked_at] for unit in case.generators]
    ).reshape(-1, len(spans))
    inertia, turbine = np.outer(2 * dip * inertia_mws, 1 / spans), turbine / spans
    each, first = inertia + turbine, np.array([unit.black_start for unit in case.generators], bool)
    tightest = spans[np.argmin(np.vstack([each + each[first].sum(0), each.sum(0)]), axis=1)]
    wanted = np.geomspace(tightest.min() / (2 if case.storage else 1), tightest.max(), _SPANS)
    kept = np.unique(np.searchsorted(spans, wanted).clip(max=len(spans) - 1))
    lags = np.outer(spans[kept], [1 / max(battery.time_constant_s, 1e-12) for battery in case.storage])
    shares = (1 + np.expm1(-lags) / lags) * [not battery.grid_forming for battery in case.storage]
    forming = np.array([_forming_mw(case, battery, spans[kept], dip) for battery in case.storage])
    return Allowance(inertia.T[kept], turbine.T[kept], shares, case.load_damping * dip, forming.T)


def _forming_mw(case: Case, battery: Storage, spans: Array, dip: float) -> Array:
    """Where a battery can begin an island, one may have no governor, and then the references give more than droop."""
    rating = rating_of(battery)
    swing_mw = battery.max_mw * (battery.converter_efficiency + 1 / battery.converter_efficiency)
    droop_mw = np.inf if any(other.black_start for other in case.storage) else rating * dip / battery.droop
    return (2 * dip * battery.inertia_s * rating / spans + min(swing_mw, droop_mw)) * battery.grid_forming


def _lagged(ceiling: Array, lag_s: float) -> Array:
    """Of a rising ceiling. Each tick is taken at its end's value, which errs upwards."""
    kept = np.exp(-_TICK_S / lag_s) if lag_s else 0.0
    return np.asarray(lfilter([1 - kept], [1, -kept], ceiling))


def _most_energy(unit: Generator, seconds: Array, dip: float, delay_s: float) -> Array:
    """In MW s by each of `seconds`, while the speed is never more than `dip` pu down."""
    keys, rating = unit.governor, rating_of(unit)
    if keys is None:
        return np.zeros(len(seconds))
    stages: list[tuple[float, float]]  # each one's lag and its share of the power
    droop, damping_mw, stored = np.inf, 0.0, 0.0
    if keys.model == "IEEEG1":
        opening, closing = keys.uo, -keys.uc
        stages = [(keys.t4, keys.k1), (keys.t5, keys.k3), (keys.t6, keys.k5), (keys.t7, keys.k7)]
        droop = keys.k * dip if keys.t2 <= keys.t1 else np.inf
    elif keys.model == "GAST":
        opening = closing = (1 + keys.kt) * keys.at / keys.t1
        stages, droop, damping_mw = [(keys.t2, 1.0)], dip / keys.r, keys.dturb * rating * dip
    elif keys.model == "GGOV1":
        opening, closing, lead = keys.ropen * keys.kturb, -keys.rclose * keys.kturb, keys.tc / keys.tb if keys.tb else 1
        stages = [(0.0, lead), (keys.tb, 1 - lead)]
    else:  # The flow never passes the gate, and a closing gate frees energy from the water column.
        opening = closing = keys.velm * keys.at
        stages, stored = [(keys.tg, 1.0)], keys.tw * unit.max_mw / (keys.at * rating)
        damping_mw = keys.dturb * dip * (unit.max_mw / keys.at + rating)
    opened = rating * np.minimum(opening * seconds, droop + opening * np.maximum(seconds - delay_s, 0))
    up, down = np.minimum(opened, unit.max_mw), np.minimum(rating * closing * seconds, unit.max_mw)
    power = np.full(len(seconds), damping_mw)
    for lag_s, share in stages:
        up, down = _lagged(up, lag_s), _lagged(down, lag_s)
        power += share * (up if share > 0 else -down)
    return np.asarray(np.cumsum(power) * _TICK_S + stored * down)

"""A true case beside its forecast: where they may differ, and the case that a planner knows at some point."""

from collections.abc import Collection
from typing import Any

from restore_env._basics.errors import InputError
from restore_env.case.elements import EVENT_KEYS, Element
from restore_env.case.reach import reachable_buses
from restore_env.case.whole import DESCRIPTIVE_KEYS, Case

MAY_DIFFER = {
    "lines": ("in_service",),
    "loads": ("mw", "mvar", "cold_factor", "weight"),
    "generators": ("cranking_minutes", "cold_cranking_minutes", *EVENT_KEYS),
    "storage": (),
    "shunts": (),
}
_ROUNDING = 1e-9


def check_error(error: Any) -> float:
    if isinstance(error, bool) or not isinstance(error, int | float) or not 0 <= error < 1:
        raise InputError(f"forecast_error: {error!r} is not allowed. Give a share from 0 to below 1, such as 0.15.")
    return float(error)


def _differing(one: Any, other: Any, skipped: Collection[str]) -> str | None:
    keys = (key for key in type(one).model_fields if key not in skipped)
    return next((key for key in keys if getattr(one, key) != getattr(other, key)), None)


def check_forecast(truth: Case, forecast: Case, error: float) -> None:
    """An `error` of 0 states no bound, so the blocks may then differ by anything."""
    place, error = f"the forecast {forecast.name}", check_error(error)
    if key := _differing(truth, forecast, ("name", "coordinates", *DESCRIPTIVE_KEYS, *MAY_DIFFER)):
        raise InputError(f"{place} differs from {truth.name} in {key}. Give both the same.")
    for group, keys in MAY_DIFFER.items():
        ours, theirs = getattr(truth, group), getattr(forecast, group)
        if [x.name for x in ours] != [x.name for x in theirs]:
            raise InputError(f"{place} has other {group} than {truth.name}. Give both the same, in the same order.")
        for one, other in zip(ours, theirs, strict=True):
            if key := _differing(one, other, keys):
                may = f"Only {', '.join(keys)} may differ there" if keys else "Give both the same"
                raise InputError(f"{place}, {group}, {one.name!r}: its {key} is not that of {truth.name}. {may}.")
    for real, told in zip(truth.loads, forecast.loads, strict=True) if error else ():
        draws = [(real.mw, told.mw, "MW"), (real.mw * real.cold_factor, told.mw * told.cold_factor, "MW")]
        for draw, expected, unit in draws + [(real.mvar, told.mvar, "Mvar")] * bool(truth.voltage_min_pu):
            if abs(draw - expected) > (error + _ROUNDING) * abs(expected):
                raise InputError(
                    f"{place}, loads, {real.name!r}: it draws {draw:g} {unit}, more than {100 * error:g}% off the "
                    f"{expected:g} {unit} forecast. Raise forecast_error, or correct the block."
                )
    if hidden := reachable_buses(truth) - reachable_buses(forecast):
        raise InputError(f"{place} has no path to bus {min(hidden)!r}, and {truth.name} has. Put a line in service.")


def known_case(forecast: Case, truth: Case, learned: dict[str, Collection[int]], units: list[dict[str, Any]]) -> Case:
    """`learned` holds the indices of lines and loads that are known whole, and `units` the keys known of each."""
    groups: dict[str, list[Element]] = {
        group: [getattr(truth if at in indices else forecast, group)[at] for at in range(len(getattr(truth, group)))]
        for group, indices in learned.items()
    }
    groups["generators"] = [
        told.replace(**keys) if any(getattr(told, key) != value for key, value in keys.items()) else told
        for told, keys in zip(forecast.generators, units, strict=True)
    ]
    return forecast.replace(**groups)

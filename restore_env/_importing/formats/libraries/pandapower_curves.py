"""A pandapower net's curves: a transformer's impedance by its tap, and a unit's Mvar limits by its output."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from restore_env._basics.errors import InputError
from restore_env._importing.formats.libraries.sketch import given
from restore_env._importing.notes import Notes

_CURVE_COLUMNS = {
    "characteristic": ("object",),
    "q_capability_characteristic": ("q_min_characteristic", "q_max_characteristic"),
}


def rebuild_curves(net: Any) -> None:
    """Make functions again of the points that `plain_json` has left in place of pandapower's curve objects."""
    for table, columns in _CURVE_COLUMNS.items():
        for column in columns:
            if column in getattr(net.get(table), "columns", ()):
                net[table][column] = [_curve(json.loads(x)) if isinstance(x, str) else None for x in net[table][column]]


def _curve(state: dict[str, Any]) -> Callable[[float], Any]:
    """The defaults are those of pandapower's `SplineCharacteristic`."""
    from scipy.interpolate import PchipInterpolator, interp1d

    def at(x: float) -> Any:
        points = state["x_vals"], state["y_vals"]
        if not state["spline"]:
            return np.interp(x, *points)
        if state.get("interpolator_kind") == "Pchip":
            return PchipInterpolator(*points)(x)
        options = state.get("kwargs") or state
        return interp1d(*points, kind=options.get("kind", "quadratic"), fill_value="extrapolate")(x)

    return at


def apply_capability_curves(net: Any, notes: Notes) -> None:
    """Write each curve's limits at its machine's output into `min_q_mvar` and `max_q_mvar`, which they overrule."""
    for table in ("gen", "sgen"):
        for index, row in net[table].to_dict("index").items():
            if not (row["in_service"] and given(row.get("reactive_capability_curve"), 0)):
                continue
            least, most = _limits_mvar(net, f"{table} {index}", row)
            net[table].loc[index, "min_q_mvar"] = least
            net[table].loc[index, "max_q_mvar"] = most
            notes.add(
                "Mvar limits from a capability curve are those at the file's output",
                f"{table} {index} ({least:g} to {most:g} Mvar at {row['p_mw']:g} MW)",
            )
    net.pop("q_capability_characteristic", None)


def _limits_mvar(net: Any, name: str, row: dict[str, Any]) -> tuple[float, float]:
    """pandapower uses the curve's objects. A net may hold only the table from which it would make them."""
    curve, mw = given(row.get("id_q_capability_characteristic"), -1), row["p_mw"]
    objects, table = net.get("q_capability_characteristic"), net.get("q_capability_curve_table")
    if objects is not None and curve in objects.index:
        least, most = (objects[column][int(curve)] for column in _CURVE_COLUMNS["q_capability_characteristic"])
        if callable(least) and callable(most):
            return float(least(mw)), float(most(mw))
    if table is not None and len(points := table[table.id_q_capability_curve == curve].sort_values("p_mw")):
        least, most = (np.interp(mw, points.p_mw, points[column]) for column in ("q_min_mvar", "q_max_mvar"))
        return float(least), float(most)
    raise InputError(
        f"{name} has a reactive capability curve that is not in q_capability_curve_table. "
        "Add it there, or set reactive_capability_curve to False."
    )

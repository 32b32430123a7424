"""The branches of a pandapower net, from the matrix that its power flow has built."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

from restore_env._importing.formats.libraries.sketch import Pi, Sketch, given
from restore_env._importing.notes import Notes

_WINDINGS = ("hv", "mv", "lv")
_MOST_POSITIONS = 1000
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
"""A switch's `et` names the table of the branch that it is at."""


def switch_off_empty_branches(net: Any, notes: Notes) -> None:
    """A branch of no circuits, or one that is derated to nothing, would else have a rating of 0, which is no limit."""
    for table in ("line", "trafo"):
        empty = (net[table].parallel == 0) | (net[table].df == 0)
        for index in net[table].index[empty & net[table].in_service]:
            notes.add("Branches whose parallel or df is 0 carry nothing, so are out of service", f"{table} {index}")
        net[table].loc[empty, "in_service"] = False
        net[table].loc[empty, ["parallel", "df"]] = 1  # pandapower divides by them


def add_branches(net: Any, sketch: Sketch, voltage: Callable[[int], tuple[float, float]]) -> None:
    """The matrix has a bus of its own for each star point, and for each end that is open."""
    from pandapower.pypower import idx_brch as at

    stars: dict[int, str] = {}
    switch_ratings = _switch_ratings(net)
    for table, index, winding, element, row in _with_rows(net):
        name, ends = f"{table} {index}", [int(row[at.F_BUS]), int(row[at.T_BUS])]
        buses = [sketch.get(end) for end in ends]
        in_service, star_side = bool(row[at.BR_STATUS]), int(winding == "hv")
        if winding and in_service:
            if index not in stars:
                stars[index] = sketch.add_star_point(name, *voltage(ends[star_side]))
            buses[star_side] = stars[index]
        if in_service and buses.count(None) == 1:
            buses[buses.index(None)] = sketch.add_open_end(name, *voltage(ends[buses.index(None)]))
        if row[at.BR_R_ASYM] or row[at.BR_X_ASYM]:
            sketch.notes.add("Impedances that differ by direction have that from their first bus", name)
        if given(element.get("tap2_min"), 0.0) < given(element.get("tap2_max"), 0.0):
            sketch.notes.add("Second tap changers stay where the file has them", name)
        limits = [_rating_mva(net, table, element, winding)]
        limits += [mva for bus, mva in switch_ratings[table, index] if not winding or bus == element[f"{winding}_bus"]]
        earth, ratio = complex(row[at.BR_G], row[at.BR_B]) / 2, float(row[at.TAP]) or 1.0
        sketch.add_branch(
            name,
            Pi(
                from_bus=buses[0],
                to_bus=buses[1],
                in_service=in_service,
                series=complex(row[at.BR_R], row[at.BR_X]),
                from_earth=earth,
                to_earth=earth + complex(row[at.BR_G_ASYM], row[at.BR_B_ASYM]) / 2,
                transformer=table.startswith("trafo"),
                ratio=ratio,
                shift_deg=float(row[at.SHIFT]),
                ratios=_ratios(name, element, winding, ratio, sketch) if table.startswith("trafo") else (),
                ratings_mva=(min((mva for mva in limits if mva), default=0.0),),
            ),
        )


def _with_rows(net: Any) -> Iterator[tuple[str, int, str, dict[str, Any], Any]]:
    """Each element, or each winding of three, with its row of the matrix."""
    for table, (first, end) in net._pd2ppc_lookups["branch"].items():
        elements = (net.switch[net._impedance_bb_switches] if table == "switch" else net[table]).to_dict("index")
        windings = _WINDINGS if table == "trafo3w" else ("",)
        own = [(table, index, winding, element) for winding in windings for index, element in elements.items()]
        if table != "xward":
            yield from ((*item, row) for item, row in zip(own, net._ppc["branch"][first:end], strict=True))


def _switch_ratings(net: Any) -> dict[tuple[str, int], list[tuple[int, float]]]:
    """For each branch, the bus and the MVA of every closed switch at its ends that states a rated current."""
    found = defaultdict(list)
    for row in net.switch.to_dict("records"):
        if row["et"] in _SWITCHED and row["closed"] and given(row.get("in_ka"), 0.0) > 0:
            mva = round(math.sqrt(3) * net.bus.vn_kv[row["bus"]] * row["in_ka"], 9)
            found[_SWITCHED[row["et"]], row["element"]].append((row["bus"], mva))
    return found


def _rating_mva(net: Any, table: str, element: dict[str, Any], winding: str) -> float:
    if table in ("line", "switch"):
        bus, current = ("from_bus", "max_i_ka") if table == "line" else ("bus", "in_ka")
        mva = math.sqrt(3) * net.bus.vn_kv[element[bus]] * given(element.get(current), 0.0)
    elif table == "impedance":  # its sn_mva is only the base of its figures
        mva = 0.0
    else:
        mva = given(element[f"sn_{winding}_mva" if winding else "sn_mva"], 0.0)
    factors = (given(element.get(key), 1.0) for key in ("df", "parallel"))
    return round(mva * math.prod(factors) * given(element.get("max_loading_percent"), 100.0) / 100, 9)


def _ratios(name: str, element: dict[str, Any], winding: str, ratio: float, sketch: Sketch) -> tuple[float, ...]:
    """At each position of a tap changer that moves the ratio alone, by even steps."""
    low, high, neutral, now = (given(element.get(f"tap_{key}"), math.nan) for key in ("min", "max", "neutral", "pos"))
    side, kind, step = str(element.get("tap_side")), str(element.get("tap_changer_type")), element["tap_step_percent"]
    if not low < high or winding not in ("", side):
        return ()
    others = ("tap_step_degree", "tap_dependency_table", "tap_at_star_point")
    plain = kind == "Ratio" and side in _WINDINGS and not any(given(element.get(key), 0.0) for key in others)
    if not (plain and high - low < _MOST_POSITIONS and math.isfinite(neutral + now + given(step, math.nan))):
        sketch.notes.add("Tap changers that shift the phase, follow a table or are not fully given are fixed", name)
        return ()
    turns = [1 + (position - neutral) * step / 100 for position in (now, *range(int(low), int(high) + 1))]
    return tuple(ratio * (own / turns[0]) ** (1 if side == "hv" else -1) for own in turns[1:])

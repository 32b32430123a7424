"""The lines and transformers of a CGMES model, with their ratings."""

import math
from collections import defaultdict
from typing import Any

from restore_env._importing.formats.grid_data import DROPPED_OUTSIDE
from restore_env._importing.formats.libraries.cgmes_model import NO_LIMIT, SIDES, Model, Row
from restore_env._importing.formats.libraries.sketch import Pi, given

_PERMANENT = -1
"""pypowsybl gives this as the duration of a permanent limit."""


def add_branches(model: Model) -> None:
    branches = _Branches(model)
    branches.add_lines()
    branches.add_boundary_lines()
    branches.add_transformers()


def _highest(limits: list[Row]) -> float:
    """What all sets of one kind allow in an emergency. A set may hold only the permanent limit of the others."""
    by_set: dict[str, float] = defaultdict(float)
    for limit in limits:
        if limit["acceptable_duration"] != _PERMANENT:
            by_set[limit["group_name"]] = max(by_set[limit["group_name"]], limit["value"])
    return min(by_set.values(), default=min(limit["value"] for limit in limits))


class _Branches:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._sketch = model.sketch
        self._notes = model.notes
        self._noted: set[tuple[str, str]] = set()
        self._limits: dict[tuple[str, str], dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
        # pypowsybl selects none of a terminal's sets if it has several.
        for limit in model.records("operational_limits", show_inactive_sets=True):
            if 0 < limit["value"] < NO_LIMIT:
                self._limits[limit["element_id"], limit["side"]][limit["type"]].append(limit)
        self._changers = {(x["id"], x["side"]): x for x in model.records("ratio_tap_changers") if x["oltc"]}
        self._steps: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)
        for step in model.records("ratio_tap_changer_steps"):
            self._steps[step["id"], step["side"]][step["position"]] = step["rho"]

    def _ratings(self, row: Row, *sides: str) -> tuple[float, ...]:
        """The least permanent limit and the least emergency limit, of every side, kind and set."""
        normal, highest = [], []
        for side in sides:
            for kind, limits in self._limits[row["id"], SIDES.get(side, "NONE")].items():
                to_mva = math.sqrt(3) * self._model.kv(row, side) / 1000 if kind == "CURRENT" else 1.0
                permanent = {limit["value"] for limit in limits if limit["acceptable_duration"] == _PERMANENT}
                normal += [to_mva * value for value in permanent]
                highest.append(to_mva * _highest(limits))
                if len(permanent) > 1:
                    self._note_once("Branches with several sets of limits, as for seasons, have the least", row)
                if kind == "ACTIVE_POWER":
                    self._note_once("Limits in MW count as so many MVA", row)
        rated = given(row.get("rated_s", row.get(f"rated_s{sides[0]}")), 0.0)
        rating = min(normal, default=rated)
        return round(rating, 6), round(min(highest, default=rating), 6)

    def _note_once(self, sentence: str, row: Row) -> None:
        """Both ends of a branch may give cause for the same note."""
        if (sentence, row["id"]) not in self._noted:
            self._noted.add((sentence, row["id"]))
            self._notes.add(sentence, row["name"][:40])

    def _pi(self, kv: float, series: complex, from_earth: complex, to_earth: complex = 0j, /, **rest: Any) -> Pi:
        ohms = kv**2 / self._sketch.grid.base_mva
        return Pi(series=series / ohms, from_earth=from_earth * ohms, to_earth=to_earth * ohms, **rest)

    def add_lines(self) -> None:
        model = self._model
        for row in model.rows("lines").values():
            one, other = model.kv(row, "1"), model.kv(row, "2")
            figures = (complex(row[a], row[b]) for a, b in (("r", "x"), ("g1", "b1"), ("g2", "b2")))
            ends = {"from_bus": model.bus(row, "1"), "to_bus": model.bus(row, "2")}
            pi = self._pi(other, *figures, ratio=other / one, ratings_mva=self._ratings(row, "1", "2"), **ends)
            self._sketch.add_branch(row["name"], pi)

    def add_boundary_lines(self) -> None:
        model = self._model
        borders: dict[str, tuple[str, float]] = {}
        generation = {row["id"]: row for row in model.records("boundary_lines_generation")}
        for bus, row in model.connected(model.rows("boundary_lines"), "lines to the boundary"):
            if not row["paired"]:
                beyond = generation.get(row["id"], {})
                mw, mvar = (given(row[x], row[f"{x}0"] - given(beyond.get(f"target_{x}"), 0.0)) for x in "pq")
                self._sketch.leave_out(DROPPED_OUTSIDE, row["name"], bus, mw, mvar)
                continue
            if row["tie_line_id"] not in borders:
                borders[row["tie_line_id"]] = self._sketch.add_own_bus("border"), model.kv(row)
                self._notes.add("The halves of tie lines meet at a new bus", borders[row["tie_line_id"]][0])
            border, kv = borders[row["tie_line_id"]]
            series, earth = complex(row["r"], row["x"]), complex(row["g"], row["b"])
            own = {"ratio": kv / model.kv(row), "ratings_mva": self._ratings(row, "")}
            self._sketch.add_branch(row["name"], self._pi(kv, series, earth, from_bus=bus, to_bus=border, **own))

    def add_transformers(self) -> None:
        model = self._model
        for row in model.rows("2_windings_transformers").values():
            self._add_winding(row, "", model.bus(row, "2"), model.kv(row, "2"), self._ratings(row, "1", "2"))
        for row in model.rows("3_windings_transformers").values():
            if not any(model.bus(row, side) for side in SIDES):
                self._notes.add("Dropped branches that are out of service or lead nowhere", row["name"][:40])
                continue
            star = self._sketch.add_star_point(row["name"])
            for side in SIDES:
                self._add_winding(row, side, star, row["rated_u0"], self._ratings(row, side))

    def _add_winding(self, row: Row, leg: str, to_bus: str | None, to_kv: float, ratings: tuple[float, ...]) -> None:
        """`leg` is empty for a transformer with two windings."""
        r, x, g, b = (row[f"{key}{leg}_at_current_tap"] for key in "rxgb")
        ratio = to_kv / (row[f"rho{leg}"] * self._model.kv(row, leg or "1"))
        key = row["id"], SIDES.get(leg, "")
        steps = self._steps[key] if key in self._changers else {}
        pi = self._pi(
            to_kv,
            complex(r, x),
            complex(g, b),
            from_bus=self._model.bus(row, leg or "1"),
            to_bus=to_bus,
            in_service=not leg or self._model.bus(row, leg) is not None,
            transformer=True,
            ratio=ratio,
            shift_deg=-row[f"alpha{leg}"],
            ratios=tuple(ratio * steps[self._changers[key]["tap"]] / rho for rho in steps.values()),
            ratings_mva=ratings,
        )
        self._sketch.add_branch(row["name"], pi)

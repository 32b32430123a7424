"""CGMES, by pypowsybl: its buses with closed switches joined, and the file's own solution."""

import math
import re
from collections import Counter, defaultdict
from typing import Any

from restore_env._basics.errors import InputError
from restore_env._basics.extras import require_extra
from restore_env._importing.formats.grid_data import (
    DROPPED_LINKS,
    DROPPED_OUTSIDE,
    Bank,
    Demand,
    GridData,
    add_fixed_shunt,
    switchable,
)
from restore_env._importing.formats.libraries.calling import listening, reading_with
from restore_env._importing.formats.libraries.cgmes_files import bundle
from restore_env._importing.formats.libraries.sketch import Pi, Sketch, base_mva_for, given
from restore_env._importing.notes import Notes
from restore_env.files.text import PathLike

_MEND = "Give the EQ, SSH, TP and SV files of one model together, with its boundary files."
_SIDES = {"1": "ONE", "2": "TWO", "3": "THREE"}
_PERMANENT, _NO_LIMIT = -1, 1e9
_INVERTER = re.compile(rb"<\w+:PowerElectronicsConnection\s+rdf:ID=")
_IDLE_TALK = ("Location of boundaries", "does not match any Country")
_CONVERTER_LEEWAY = 0.03 + 0.6j
"""Of its link's MW, for a converter whose flow the file does not give: the usual most of its losses and its Mvar."""
Row = dict[str, Any]


def read_cgmes(path: PathLike, notes: Notes) -> GridData:
    require_extra("cgmes")
    files = bundle(path)
    if count := len(_INVERTER.findall(files.getvalue())):  # the bundle is not compressed
        notes.add(
            f"Warning: pypowsybl does not read the file's {count} PowerElectronicsConnection(s), so those plants and "
            "batteries were dropped. Add a battery again with --battery"
        )
    with listening("powsybl", "pypowsybl", Notes()):  # it speaks of its own extras
        from pypowsybl.network import load_from_binary_buffer

    with listening("powsybl", "pypowsybl", notes, but=_IDLE_TALK), reading_with("pypowsybl", _MEND):
        network = load_from_binary_buffer(files)
        if network.source_format != "CGMES":
            raise InputError(f"it is {network.source_format}, not CGMES. {_MEND}")
        reader = _Reader(network, notes)
        reader.add_buses()
        reader.add_lines()
        reader.add_transformers()
        reader.add_loads_and_links()
        reader.add_machines()
        reader.add_shunts()
    return reader.sketch.grid


class _Reader:
    """pypowsybl has ohms, siemens and kV, and powers that are drawn."""

    def __init__(self, network: Any, notes: Notes) -> None:
        self._network, self._notes = network, notes
        self._levels = self._rows("voltage_levels")
        if not self._levels:
            raise InputError(f"it describes no equipment. {_MEND}")
        notes.add("CGMES gives no frequency; 50 Hz is assumed, unless another is asked for")
        self.sketch = Sketch(base_mva_for(max(x["nominal_v"] for x in self._levels.values())), 50.0, notes)
        self._limits: dict[tuple[str, str], list[tuple[str, int, float]]] = defaultdict(list)
        for (element, side, kind, seconds, _), value in network.get_operational_limits()["value"].items():
            self._limits[element, side].append((kind, seconds, value))
        self._changers = {(x["id"], x["side"]): x for x in self._records("ratio_tap_changers") if x["oltc"]}
        self._steps: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)
        for step in self._records("ratio_tap_changer_steps"):
            self._steps[step["id"], step["side"]][step["position"]] = step["rho"]

    def _records(self, table: str) -> list[Row]:
        return getattr(self._network, f"get_{table}")(all_attributes=True).reset_index().to_dict("records")

    def _rows(self, table: str) -> dict[str, Row]:
        return {row["id"]: row | {"name": row["name"] or row["id"]} for row in self._records(table)}

    def _kv(self, row: Row, side: str = "") -> float:
        return self._levels[row[f"voltage_level{side}_id"]]["nominal_v"]

    def _bus(self, row: Row, side: str = "") -> str | None:
        return self.sketch[row[f"bus{side}_id"]] if row[f"connected{side}"] and row[f"bus{side}_id"] else None

    def _connected(self, table: str, what: str) -> list[tuple[str, Row]]:
        found = [(self._bus(row), row) for row in self._rows(table).values()]
        for row in (row for bus, row in found if bus is None):
            mw = given(row.get("max_p", row.get("p0")), 0.0)
            self._notes.add(f"Dropped {what} that are out of service", row["name"][:40] + f" ({mw:g} MW)" * bool(mw))
        return [(bus, row) for bus, row in found if bus is not None]

    def add_buses(self) -> None:
        self._notes.add("Buses are named by substation and kV. Closed switches join them, and open ones are dropped")
        stations, seen = self._rows("substations"), Counter[str]()
        for key, row in self._rows("buses").items():
            level = self._levels[row["voltage_level_id"]]
            name = f"{stations.get(level['substation_id'], level)['name'][:30].strip()}_{level['nominal_v']:g}"
            seen[name] += 1
            name += f"_{seen[name]}" * (seen[name] > 1)
            self.sketch.add_bus(key, name, row["v_mag"] / level["nominal_v"], row["v_angle"])

    def _ratings(self, row: Row, *sides: tuple[str, float]) -> tuple[float, ...]:
        """The least permanent limit of any side, and the least of each side's highest."""
        normal, highest = [], []
        for side, kv in sides:
            own = [
                (seconds, value * (math.sqrt(3) * kv / 1000 if kind == "CURRENT" else 1))
                for kind, seconds, value in self._limits[row["id"], _SIDES.get(side, "NONE")]
                if kind != "ACTIVE_POWER" and value < _NO_LIMIT
            ]
            normal += [mva for seconds, mva in own if seconds == _PERMANENT]
            highest += [max(mva for _, mva in own)] if own else []
        rated = given(row.get("rated_s", row.get(f"rated_s{sides[0][0]}")), 0.0)
        return round(min(normal, default=rated), 6), round(min(highest, default=rated), 6)

    def _pi(self, kv: float, series: complex, from_earth: complex, to_earth: complex = 0j, /, **rest: Any) -> Pi:
        ohms = kv**2 / self.sketch.grid.base_mva
        return Pi(series=series / ohms, from_earth=from_earth * ohms, to_earth=to_earth * ohms, **rest)

    def add_lines(self) -> None:
        for row in self._rows("lines").values():
            one, other = self._kv(row, "1"), self._kv(row, "2")
            figures = (complex(row[a], row[b]) for a, b in (("r", "x"), ("g1", "b1"), ("g2", "b2")))
            ends = {"from_bus": self._bus(row, "1"), "to_bus": self._bus(row, "2")}
            ratings = self._ratings(row, ("1", one), ("2", other))
            self.sketch.add_branch(
                row["name"], self._pi(other, *figures, ratio=other / one, ratings_mva=ratings, **ends)
            )
        borders: dict[str, tuple[str, float]] = {}
        for bus, row in self._connected("boundary_lines", "lines to the boundary"):
            if not row["paired"]:
                mw, mvar = given(row["p"], row["p0"]), given(row["q"], row["q0"])
                self.sketch.leave_out(DROPPED_OUTSIDE, row["name"], bus, mw, mvar)
                continue
            if row["tie_line_id"] not in borders:
                borders[row["tie_line_id"]] = self.sketch.add_own_bus("border"), self._kv(row)
                self._notes.add("The halves of tie lines meet at a new bus", borders[row["tie_line_id"]][0])
            border, kv = borders[row["tie_line_id"]]
            series, earth = complex(row["r"], row["x"]), complex(row["g"], row["b"])
            own = {"ratio": kv / self._kv(row), "ratings_mva": self._ratings(row, ("", self._kv(row)))}
            self.sketch.add_branch(row["name"], self._pi(kv, series, earth, from_bus=bus, to_bus=border, **own))

    def add_transformers(self) -> None:
        for row in self._rows("2_windings_transformers").values():
            ratings = self._ratings(row, ("1", self._kv(row, "1")), ("2", self._kv(row, "2")))
            self._add_winding(row, "", self._bus(row, "2"), self._kv(row, "2"), ratings)
        for row in self._rows("3_windings_transformers").values():
            if not any(self._bus(row, side) for side in _SIDES):
                self._notes.add("Dropped branches that are out of service or lead nowhere", row["name"][:40])
                continue
            star = self.sketch.add_star_point(row["name"])
            for side in _SIDES:
                self._add_winding(row, side, star, row["rated_u0"], self._ratings(row, (side, self._kv(row, side))))

    def _add_winding(self, row: Row, leg: str, to_bus: str | None, to_kv: float, ratings: tuple[float, ...]) -> None:
        """`leg` is empty for a transformer with two windings."""
        r, x, g, b = (row[f"{key}{leg}_at_current_tap"] for key in "rxgb")
        ratio, key = to_kv / (row[f"rho{leg}"] * self._kv(row, leg or "1")), (row["id"], _SIDES.get(leg, ""))
        steps = self._steps[key] if key in self._changers else {}
        pi = self._pi(
            to_kv,
            complex(r, x),
            complex(g, b),
            from_bus=self._bus(row, leg or "1"),
            to_bus=to_bus,
            in_service=not leg or self._bus(row, leg) is not None,
            transformer=True,
            ratio=ratio,
            shift_deg=-row[f"alpha{leg}"],
            ratios=tuple(ratio * steps[self._changers[key]["tap"]] / rho for rho in steps.values()),
            ratings_mva=ratings,
        )
        self.sketch.add_branch(row["name"], pi)

    def add_loads_and_links(self) -> None:
        for bus, row in self._connected("loads", "loads"):
            if math.isnan(row["p0"] + row["q0"]):
                raise InputError(f"the load {row['name'][:40]!r} has no power, which the SSH file gives. {_MEND}")
            self.sketch.grid.demands.append(Demand(bus=bus, in_service=True, mw=row["p0"], mvar=row["q0"]))
        sent: dict[str, float] = {}
        for link in self._records("hvdc_lines"):
            mw = given(link["target_p"], 0.0) * (1 if link["converters_mode"].startswith("SIDE_1_RECTIFIER") else -1)
            sent |= {link["converter_station1_id"]: mw, link["converter_station2_id"]: -mw}
        for table in ("vsc_converter_stations", "lcc_converter_stations"):
            for bus, row in self._connected(table, "HVDC converters"):
                mw = given(row["p"], sent.get(row["id"], 0.0))
                unsure = _CONVERTER_LEEWAY * abs(mw) * math.isnan(row["p"])
                self.sketch.leave_out(DROPPED_LINKS, row["name"], bus, mw, row["q"], unsure)

    def add_machines(self) -> None:
        for bus, row in self._connected("generators", "units"):
            mw, mvar = (-given(row[key], -given(row[f"target_{key}"], 0.0)) for key in "pq")
            if row.get("CGMES.originalClass") in ("EquivalentInjection", "ExternalNetworkInjection"):
                self.sketch.leave_out(DROPPED_OUTSIDE, row["name"], bus, -mw, -mvar)
                continue
            self.sketch.add_machine(
                bus,
                row["name"],
                rated_mva=row["rated_s"],
                in_service=True,
                inverter=row["energy_source"] in ("WIND", "SOLAR"),
                output_mw=mw,
                output_mvar=mvar,
                setpoint_pu=abs(self.sketch.grid.voltages.get(bus, 1.0)),
                max_mw=row["max_p"] if row["max_p"] < _NO_LIMIT else math.inf,
                min_mw=row["min_p"] if row["min_p"] > -_NO_LIMIT else 0.0,
                min_mvar=given(row["min_q_at_target_p"], -math.inf),
                max_mvar=given(row["max_q_at_target_p"], math.inf),
            )

    def add_shunts(self) -> None:
        grid = self.sketch.grid
        sections = {row["id"]: row["b_per_section"] for row in self._records("linear_shunt_compensator_sections")}
        for bus, row in self._connected("shunt_compensators", "shunts"):
            square, even = self._kv(row) ** 2, row["id"] in sections
            add_fixed_shunt(grid, bus, row["g"] * square, row["b"] * square * (not even))
            if not even:
                self._notes.add("Shunts with a table of steps keep the one that they are at", row["name"][:40])
            else:
                grid.shunts += switchable(
                    bus, sections[row["id"]] * square, row["max_section_count"], row["b"] * square
                )
        for bus, row in self._connected("static_var_compensators", "shunts"):
            low, high = (row[key] * self._kv(row) ** 2 for key in ("b_min", "b_max"))
            mvar = -given(row["q"], 0.0) / abs(grid.voltages.get(bus, 1.0)) ** 2
            grid.shunts.append(
                Bank(bus=bus, min_mvar=low, max_mvar=high, given_mvar=mvar, unstated=math.isnan(row["q"]))
            )

"""A PyPSA network's AC grid, at the snapshot of its highest load."""

import contextlib
import math
import re
from typing import Any

from restore_env._basics.errors import InputError
from restore_env._importing.formats.grid_data import DROPPED_LINKS, Demand, GridData, add_fixed_shunt
from restore_env._importing.formats.libraries.calling import listening, one_line, reading_with
from restore_env._importing.formats.libraries.sketch import Pi, Sketch, base_mva_for, given
from restore_env._importing.notes import Notes
from restore_env.case.whole import MAX_ELEMENTS

MEND = "Check it with consistency_check, and save it with export_to_csv_folder or export_to_netcdf."
IDLE_TALK = ("The attribute", "Importing network from PyPSA version")
_PLANTS, _TURBINES = re.compile(r"wind|solar|\bpv\b", re.I), re.compile(r"hydro(?!gen)|phs|pump", re.I)
_SHEDDING = re.compile(r"^load([ _-]?shed\w*)?$", re.I)
_SIZES = {"generators": "p_nom", "storage_units": "p_nom", "lines": "s_nom"}
"""Not a transformer's, whose impedance is given on it."""
_LEAST_MW = 1e-3
Row = dict[str, Any]


def read_network(network: Any, notes: Notes) -> GridData:
    with listening("pypsa", "PyPSA", notes, but=IDLE_TALK), reading_with("PyPSA", MEND):
        if not 0 < (count := (network.buses.carrier == "AC").sum()) <= MAX_ELEMENTS:
            raise InputError(f"it has {count} buses whose carrier is AC. Give a network with 1 to {MAX_ELEMENTS}.")
        if network.has_scenarios:
            raise InputError("it has several scenarios. Give one, from get_scenario.")
        if network.has_investment_periods:
            raise InputError("it has investment periods. Give a network with the assets and snapshots of one.")
        reader = _Reader(_at_peak(network, notes), notes)
        reader.add_buses()
        reader.add_branches()
        reader.add_loads_and_shunts()
        reader.add_machines()
        reader.leave_out_the_rest()
    return reader.sketch.grid


def _at_peak(network: Any, notes: Notes) -> Any:
    """A copy with that snapshot alone, and with the sizes and dispatch of its optimisation if it has had one."""
    on_ac = network.loads.active & network.loads.bus.isin(network.buses.index[network.buses.carrier == "AC"])
    at = int(network.get_switchable_as_dense("Load", "p_set").loc[:, on_ac].sum(axis=1).to_numpy().argmax())
    if len(network.snapshots) > 1:
        notes.add(f"Loads are those of the snapshot with the most, {one_line(network.snapshots[at])}")
    copy = _copied(network, at)
    optimised = any(getattr(copy, table)[f"{size}_opt"].any() for table, size in _SIZES.items())
    for table, size in _SIZES.items():
        static = getattr(copy, table)
        extendable = static[f"{size}_extendable"]
        if optimised and extendable.any():
            static.loc[extendable, size] = static.loc[extendable, f"{size}_opt"]
            notes.add("Extendable elements have their optimal sizes", f"{extendable.sum()} {table}")
        # A line's size of 0 may only say that it has no rating, before an optimisation.
        if (unbuilt := extendable & (static[size] < _LEAST_MW) & (optimised or table != "lines")).any():
            static.loc[unbuilt, "active"] = False
            notes.add("Extendable elements of size 0 are out of service", f"{unbuilt.sum()} {table}")
    for table in ("generators", "storage_units", "stores"):
        static, series = getattr(copy, table), getattr(copy, f"{table}_t")
        static["p_set"], series["p_set"] = static.p_set.fillna(0.0), series["p"].combine_first(series["p_set"])
    if len(copy.links) and copy.links_t["p0"].empty:
        sent = copy.links_t["p0"] = copy.get_switchable_as_dense("Link", "p_set").fillna(0.0)
        for port in _ports(copy)[1:]:
            copy.links_t[f"p{port}"] = -sent * copy.get_switchable_as_dense("Link", "efficiency" + port * (port != "1"))
    return copy


def _copied(network: Any, snapshot: int) -> Any:
    """PyPSA copies no network that still holds the model of its optimisation."""
    model, network._model = network._model, None
    try:
        return network.copy(snapshots=network.snapshots[snapshot : snapshot + 1])
    finally:
        network._model = model


def _ports(network: Any) -> list[str]:
    return sorted(column[3:] for column in network.links if re.fullmatch(r"bus\d+", column))


class _Reader:
    def __init__(self, network: Any, notes: Notes) -> None:
        self._network, self._notes = network, notes
        self._buses = {key: row for key, row in network.buses.to_dict("index").items() if row["carrier"] == "AC"}
        notes.add("PyPSA gives no frequency; 50 Hz is assumed, unless another is asked for")
        highest_kv = max(row["v_nom"] for row in self._buses.values())
        self.sketch = Sketch(base_mva_for(highest_kv), 50.0, notes)
        self._solved = self._solve()

    def _solve(self) -> set[str]:
        """The buses of the parts that PyPSA's own power flow solves. It fails on a part with no generator."""
        network, solved = self._network, set[str]()
        network.determine_network_topology()
        network.calculate_dependent_values()
        parts = network.buses.sub_network
        for part in dict.fromkeys(parts[bus] for bus in network.generators.bus if bus in self._buses):
            buses = set(parts.index[parts == part])
            with contextlib.suppress(ArithmeticError, ValueError, RuntimeError):
                solved |= buses if len(buses) > 1 and network.sub_networks.obj[part].pf()[2].all() else set()
        if not solved >= self._buses.keys():
            self._notes.add("PyPSA's own power flow finds no solution for some or all of the grid")
        return solved

    def _now(self, table: str, key: str) -> dict[str, float]:
        """The snapshot's values, else the static ones."""
        static, series = getattr(self._network, table), getattr(self._network, f"{table}_t")[key]
        own = {} if series.empty else series.iloc[0].dropna().to_dict()
        return (static[key].dropna().to_dict() if key in static else {}) | own

    def _rows(self, table: str, *ends: str) -> dict[str, Row]:
        """Those on the AC grid."""
        rows = getattr(self._network, table).to_dict("index")
        for name, row in rows.items():
            for bus in (row[end] for end in ends if row[end] not in self._network.buses.index):
                raise InputError(
                    f"{table}: {one_line(name)!r} is on bus {one_line(bus)!r}, which is not there. Add it."
                )
        kept = {name: row for name, row in rows.items() if all(row[end] in self._buses for end in ends)}
        if len(kept) < len(rows):
            self._notes.add("Dropped what is on buses of other carriers than AC", f"{len(rows) - len(kept)} {table}")
        return kept

    def add_buses(self) -> None:
        magnitudes, angles = self._now("buses", "v_mag_pu"), self._now("buses", "v_ang")
        placed = any(row["x"] or row["y"] for row in self._buses.values())
        for key, row in self._buses.items():
            pu = magnitudes.get(key, math.nan) if key in self._solved else math.nan
            name = self.sketch.add_bus(key, key, pu, math.degrees(angles.get(key, math.nan)))
            if placed:
                self.sketch.place(name, row["x"], row["y"])
        if others := len(self._network.buses) - len(self._buses):
            self._notes.add("Dropped what is on buses of other carriers than AC", f"{others} buses")

    def add_branches(self) -> None:
        """PyPSA's figures are per unit on 1 MVA, after it has applied the standard types and the T model."""
        base = self.sketch.grid.base_mva
        for table in ("lines", "transformers"):
            shares = self._now(table, "s_max_pu")
            for name, row in self._rows(table, "bus0", "bus1").items():
                earth, at_low_side = complex(row["g_pu"], row["b_pu"]) / (2 * base), row.get("tap_side") == 1
                pi = Pi(
                    from_bus=self.sketch[row["bus1" if at_low_side else "bus0"]],
                    to_bus=self.sketch[row["bus0" if at_low_side else "bus1"]],
                    in_service=bool(row["active"]),
                    series=complex(row["r_pu"], row["x_pu"]) * base,
                    from_earth=earth,
                    to_earth=earth,
                    transformer=table == "transformers",
                    ratio=given(row.get("tap_ratio"), 1.0) or 1.0,
                    shift_deg=given(row.get("phase_shift"), 0.0) * (-1 if at_low_side else 1),
                    ratings_mva=(row["s_nom"] * shares.get(name, 1.0),),
                )
                self.sketch.add_branch(name, pi)

    def add_loads_and_shunts(self) -> None:
        grid, active, reactive = self.sketch.grid, self._now("loads", "p_set"), self._now("loads", "q_set")
        for name, row in self._rows("loads", "bus").items():
            mw, mvar = (-row["sign"] * own.get(name, 0.0) for own in (active, reactive))
            demand = Demand(bus=self.sketch[row["bus"]], in_service=bool(row["active"]), mw=mw, mvar=mvar)
            grid.demands += [demand] * bool(mw or mvar)
        for name, row in self._rows("shunt_impedances", "bus").items():
            if row["active"]:
                add_fixed_shunt(grid, self.sketch[row["bus"]], row["g_pu"], row["b_pu"])
            else:
                self._notes.add("Dropped shunts that are out of service", one_line(name))

    def _powers(self, table: str) -> dict[str, complex]:
        """What each gives, by the power flow where that has a solution."""
        found, asked = ([self._now(table, key + end) for key in "pq"] for end in ("", "_set"))
        return {
            name: row["sign"] * complex(*(x.get(name, 0.0) for x in (found if row["bus"] in self._solved else asked)))
            for name, row in getattr(self._network, table).to_dict("index").items()
        }

    def add_machines(self) -> None:
        setpoints = self._now("buses", "v_mag_pu_set")
        for table in ("generators", "storage_units"):
            powers = self._powers(table)
            for name, row in self._rows(table, "bus").items():
                bus, power, carrier = self.sketch[row["bus"]], powers[name], str(row["carrier"])
                share = 1.0 if name in getattr(self._network, f"{table}_t")["p_max_pu"] else row["p_max_pu"]
                if row["sign"] != 1 or share <= 0 or _SHEDDING.match(carrier):
                    reason = "Dropped generators that stand for load, exports or shedding, which draw"
                    self.sketch.leave_out(reason, name, bus, -power.real, -power.imag)
                    continue
                if not (row["p_nom"] or power) and (row["control"] == "PQ" or table == "storage_units"):
                    self._notes.add("Dropped generators and storage units with no size and no output", one_line(name))
                    continue
                battery = table == "storage_units" and not _TURBINES.search(carrier)
                self.sketch.add_machine(
                    bus,
                    name,
                    rated_mva=None,
                    slack=row["control"] == "Slack",
                    in_service=bool(row["active"]),
                    inverter=battery or bool(_PLANTS.search(carrier)),
                    storage=battery,
                    energy_mwh=row["p_nom"] * row["max_hours"] if battery else 0.0,
                    output_mw=power.real,
                    output_mvar=power.imag,
                    setpoint_pu=setpoints.get(row["bus"], 1.0),
                    max_mw=share * row["p_nom"] or abs(power.real) * battery,
                    min_mw=max(row["p_min_pu"], 0.0) * row["p_nom"],
                    min_mvar=-math.inf,
                    max_mvar=math.inf,
                )
                if table == "storage_units" and not battery:
                    self._notes.add("Hydro storage units are units, with no limit to their water", one_line(name))
        self._notes.add(
            "A unit's capacity is its p_nom, times any static p_max_pu. Give what plants have available as --profiles"
        )

    def leave_out_the_rest(self) -> None:
        powers = self._powers("stores")
        for name, row in self._rows("stores", "bus").items():
            reason = "Dropped stores, which state no power, and draw"
            self.sketch.leave_out(reason, name, self.sketch[row["bus"]], -powers[name].real, -powers[name].imag)
        links = self._network.links
        for port in _ports(self._network):
            drawn = self._now("links", f"p{port}") if f"p{port}" in self._network.links_t else {}
            for name, bus in links[f"bus{port}"][links.active].items():
                if bus in self._buses:
                    self.sketch.leave_out(DROPPED_LINKS, name, self.sketch[bus], drawn.get(name), 0.0)
        if count := len(getattr(self._network, "processes", ())):
            self._notes.add(f"Dropped {count} processes, which a case does not hold")

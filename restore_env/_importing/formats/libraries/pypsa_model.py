"""A PyPSA network at the snapshot of its highest load, with its sizes settled and its own power flow run."""

import contextlib
import math
import re
from typing import Any

from restore_env._basics.errors import InputError
from restore_env._importing.formats.libraries.calling import one_line
from restore_env._importing.formats.libraries.pypsa_tables import BUS_COLUMNS
from restore_env._importing.formats.libraries.sketch import Sketch, base_mva_for, given
from restore_env._importing.notes import Notes

Row = dict[str, Any]
CONVERTERS = ("links", "processes")
LEAST_MW = 1e-3
"""A solver leaves sizes below this where it builds nothing."""
_BRANCHES = ("lines", "transformers")
_INJECTIONS = ("generators", "storage_units", "stores")
_SIZES = {"stores": "e_nom"} | dict.fromkeys(_BRANCHES, "s_nom")
_SIZES |= dict.fromkeys(("generators", "storage_units", *CONVERTERS), "p_nom")


def ports(row: Row) -> dict[str, str]:
    """The buses of a link or a process, by the number of their port."""
    return {key[3:]: bus for key, bus in row.items() if re.fullmatch(r"bus\d+", key) and isinstance(bus, str) and bus}


def rate(row: Row, port: str) -> float:
    """What a link or a process gives a port's bus, for each MW of its own dispatch."""
    if f"rate{port}" in row:
        return given(row[f"rate{port}"], 0.0)
    return -1.0 if port == "0" else given(row.get("efficiency" if port == "1" else f"efficiency{port}"), 1.0)


class Model:
    """`tables` holds each element's row with the snapshot's values in place of the static ones, and its `size`.

    `homes` gives the bus of the AC grid for each bus that takes AC power.
    """

    def __init__(self, network: Any, homes: dict[str, str], notes: Notes) -> None:
        self.homes = homes
        self.notes = notes
        self.network = _copied(network, _peak(network, homes, notes))
        self.varying = _varying(network)
        self.optimised = any(self._static(table)[f"{size}_opt"].any() for table, size in _SIZES.items())
        self._check_buses()
        self.network.calculate_dependent_values()  # a standard type gives a transformer its s_nom
        self._set_sizes()
        self.network.calculate_dependent_values()
        self.tables = {table: self._rows(table) for table in BUS_COLUMNS}
        self._switch_off_empty_branches()
        notes.add("PyPSA gives no frequency; 50 Hz is assumed, unless another is asked for")
        highest_kv = max(self.tables["buses"][bus]["v_nom"] for bus in homes.values())
        self.sketch = Sketch(base_mva_for(highest_kv), 50.0, notes)
        self._prepare_injections()
        self._prepare_converters()
        self.solved = self._solve()

    def now(self, table: str, key: str) -> dict[str, float]:
        """The snapshot's values of a series, for the elements that have one."""
        series = self.network.components[table].dynamic.get(key)
        return {} if series is None or series.empty else series.iloc[0].dropna().to_dict()

    def bus(self, key: str) -> str:
        return self.sketch[self.homes[key]]

    def on_grid(self, table: str) -> dict[str, Row]:
        """The rows whose buses all take AC power."""
        ends = BUS_COLUMNS[table]
        return {name: row for name, row in self.tables[table].items() if all(row[end] in self.homes for end in ends)}

    def powers(self, table: str) -> dict[str, complex]:
        """What each element on the grid gives, by the power flow where that has a solution."""
        found_mw, found_mvar, powers = self.now(table, "p"), self.now(table, "q"), {}
        for name, row in self.on_grid(table).items():
            power = complex(given(row["dispatch"], 0.0), given(row["q_set"], 0.0))
            if self.homes[row["bus"]] in self.solved and row["active"]:
                power = complex(found_mw.get(name, 0.0), found_mvar.get(name, 0.0))
            powers[name] = row["sign"] * power
        return powers

    def _static(self, table: str) -> Any:
        return self.network.components[table].static

    def _check_buses(self) -> None:
        for table, ends in BUS_COLUMNS.items():
            for end in ends:
                buses = self._static(table)[end]
                for name, bus in buses[~buses.isin(self.network.buses.index)].items():
                    raise InputError(
                        f"{table}: {one_line(name)!r} is on bus {one_line(bus)!r}, which is not there. Add it."
                    )

    def _set_sizes(self) -> None:
        """An extendable element has its optimal size, or before an optimisation the least that it must have."""
        for table, size in _SIZES.items():
            static = self._static(table)
            extendable = static[f"{size}_extendable"].astype(bool)
            least = static[f"{size}_set"].fillna(static[[size, f"{size}_min"]].max(axis=1))
            static["size"] = (static[f"{size}_opt"] if self.optimised else least).where(extendable, math.nan)
            if self.optimised and extendable.any():
                self.notes.add("Extendable elements have their optimal sizes", f"{extendable.sum()} {table}")
            # A line's size of 0 may only say that it has no rating, before an optimisation.
            unbuilt = static["size"] < LEAST_MW
            if unbuilt.any() and (self.optimised or table != "lines"):
                static.loc[unbuilt, "active"] = False
                self.notes.add("Extendable elements of size 0 are out of service", f"{unbuilt.sum()} {table}")
        # A transformer's impedance is per unit on its s_nom, so that stays unless there is none.
        transformers = self._static("transformers")
        transformers["s_nom"] = transformers.s_nom.where(transformers.s_nom > 0, transformers["size"].fillna(0.0))

    def _rows(self, table: str) -> dict[str, Row]:
        static = self._static(table)
        rows: dict[str, Row] = static.to_dict("index")
        for key in self.network.components[table].dynamic.keys() & set(static.columns):
            for name, value in self.now(table, key).items():
                if name in rows:
                    rows[name] |= {key: value, f"static_{key}": rows[name][key]}
        for row in rows.values():
            if table in _SIZES:
                row["size"] = given(row["size"], row[_SIZES[table]])
        return rows

    def _switch_off_empty_branches(self) -> None:
        """In a case a rating of 0 is no limit, so a branch that may carry nothing must not get one."""
        for table in _BRANCHES:
            for name, row in self.tables[table].items():
                no_circuits = row["num_parallel"] == 0 and (row["type"] or not row["size"])
                no_size = not row["size"] and (self.optimised or table == "transformers")
                if row["active"] and (row["s_max_pu"] == 0 or no_circuits or no_size or math.isinf(row["x_pu"])):
                    row["active"] = False
                    self.notes.add(
                        "Branches with no circuits, or whose s_max_pu or size lets them carry nothing, were dropped",
                        one_line(name),
                    )

    def _prepare_injections(self) -> None:
        """A row's `dispatch` is its optimal one, else its setpoint, else NaN. The power flow begins from those."""
        for table in _INJECTIONS:
            optimal = self.now(table, "p")
            for name, row in self.tables[table].items():
                row["dispatch"] = optimal.get(name, row["p_set"])
            dispatch = [given(row["dispatch"], 0.0) for row in self.tables[table].values()]
            self._static(table)["p_set"] = dispatch
            series = self.network.components[table].dynamic
            series["p_set"] = series["p_set"].iloc[:, :0]
        for table in ("loads", *_INJECTIONS):
            static = self._static(table)
            static["bus"] = [self.homes.get(bus, bus) for bus in static.bus]

    def _prepare_converters(self) -> None:
        """A row's `drawn` has the MW that it takes from each port's bus. Those within one bus leave the power flow."""
        for table in CONVERTERS:
            rows, static = self.tables[table], self._static(table)
            numbers = [column[3:] for column in static if re.fullmatch(r"bus\d+", column)]
            optimal = {port: self.now(table, f"p{port}") for port in numbers}
            for name, row in rows.items():
                row["stated"] = name in optimal["0"] or not math.isnan(row["p_set"])
                asked = {port: -rate(row, port) * given(row["p_set"], 0.0) for port in ports(row)}
                row["drawn"] = {port: optimal[port].get(name, mw) for port, mw in asked.items()}
                row["within"] = row["bus0"] in self.homes and self.homes[row["bus0"]] == self.homes.get(row["bus1"])
            flowing: list[Row] = [row["drawn"] if row["active"] and not row["within"] else {} for row in rows.values()]
            for port in numbers if rows else ():
                static[f"bus{port}"] = [self.homes.get(bus, bus) for bus in static[f"bus{port}"]]
                series = self.network.components[table].dynamic
                series[f"p{port}"] = series["p0"].reindex(columns=static.index)
                series[f"p{port}"].iloc[0] = [drawn.get(port, 0.0) for drawn in flowing]

    def _solve(self) -> set[str]:
        """The buses of the parts that PyPSA's own power flow solves. It fails on a part with no generator."""
        network, grid, solved = self.network, set(self.homes.values()), set[str]()
        network.buses.loc[list(grid), "carrier"] = "AC"
        for table in (*_BRANCHES, "shunt_impedances", "generators"):  # its power flow would count some that are off
            off = [name for name, row in self.tables[table].items() if not row["active"]]
            network.remove(network.components[table].name, off)
        network.determine_network_topology()
        parts = network.buses.sub_network
        for part in dict.fromkeys(parts[bus] for bus in network.generators.bus if bus in grid):
            buses = set(parts.index[parts == part])
            with contextlib.suppress(ArithmeticError, ValueError, RuntimeError):
                if len(buses) > 1 and network.sub_networks.obj[part].pf()[2].all():
                    solved |= buses
        if not solved >= grid:
            self.notes.add("PyPSA's own power flow finds no solution for some or all of the grid")
        for name, control in network.generators.control.items():  # it has chosen one slack for each part
            self.tables["generators"][name]["control"] = control
        return solved


def _peak(network: Any, homes: dict[str, str], notes: Notes) -> int:
    loads = network.loads[network.loads.active.astype(bool) & network.loads.bus.isin(homes)]
    drawn = network.get_switchable_as_dense("Load", "p_set")[loads.index] * -loads.sign
    at = int(drawn.sum(axis=1).to_numpy().argmax())
    if len(network.snapshots) > 1:
        notes.add(f"Loads are those of the snapshot with the most, {one_line(network.snapshots[at])}")
    return at


def _copied(network: Any, snapshot: int) -> Any:
    """PyPSA copies no network that still holds the model of its optimisation."""
    model, network._model = network._model, None
    try:
        return network.copy(snapshots=network.snapshots[snapshot : snapshot + 1])
    finally:
        network._model = model


def _varying(network: Any) -> set[str]:
    """The generators whose availability moves as the weather's does: it changes, and not just between 0 and 1."""
    shares = network.generators_t["p_max_pu"]
    partial = ((shares > 0) & (shares < 1)).any()
    return set(shares.columns[partial & ((shares.nunique() > 1) | (len(shares) == 1))])

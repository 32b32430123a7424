"""pandapower nets. Branches come from the matrices of its own power flow, so its models of them are kept."""

import contextlib
import copy
import json
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from restore_env._basics.errors import InputError
from restore_env._basics.extras import require_extra
from restore_env._importing.formats.grid_data import (
    DROPPED_LINKS,
    DROPPED_OUTSIDE,
    Demand,
    GridData,
    add_fixed_shunt,
    is_placeholder,
    switchable,
)
from restore_env._importing.formats.libraries.calling import listening, reading_with
from restore_env._importing.formats.libraries.pandapower_branches import add_branches
from restore_env._importing.formats.libraries.pandapower_json import plain_json
from restore_env._importing.formats.libraries.sketch import Sketch, base_mva_for, given
from restore_env._importing.notes import Notes
from restore_env.case.whole import MAX_ELEMENTS
from restore_env.files.text import PathLike, read_text

_MEND = "Check that pandapower.runpp takes the net, and save it with to_json."
_MODEL_OPTIONS = ("trafo_model", "trafo3w_losses", "switch_rx_ratio", "consider_line_temperature", "enforce_q_lims")
"""Of a net's own options for its power flow."""
_COMPENSATORS = "Dropped static compensators, which draw"
_LEFT_OUT = {"ward": DROPPED_OUTSIDE, "xward": DROPPED_OUTSIDE, "svc": _COMPENSATORS, "ssc": _COMPENSATORS}
_LEFT_OUT |= dict.fromkeys(("vsc", "vsc_stacked", "vsc_bipolar"), DROPPED_LINKS)
_READ = ("load", "asymmetric_load", "motor", "ext_grid", "gen", "sgen", "asymmetric_sgen", "storage", "shunt", "switch")


def read_json(path: PathLike, notes: Notes) -> GridData:
    require_extra("pandapower")
    text = plain_json(read_text(path), notes)
    with listening("pandapower", "pandapower", notes), reading_with("pandapower", _MEND):
        from pandapower import from_json_string

        net = from_json_string(text, convert=True, ignore_version_conflicts=True)
    return _read(net, notes)


def read_net(net: Any, notes: Notes) -> GridData:
    if len(net.get("controller", ())):
        notes.add("Controllers were not run", *sorted({type(x).__name__ for x in net.controller["object"]}))
    return _read(copy.deepcopy(net), notes)


def _read(net: Any, notes: Notes) -> GridData:
    with listening("pandapower", "pandapower", notes), reading_with("pandapower", _MEND):
        if not 0 < len(net.bus) <= MAX_ELEMENTS:
            raise InputError(f"it has {len(net.bus)} buses. Give a net with 1 to {MAX_ELEMENTS}.")
        if any(row["in_service"] for _, row in _rows(net, "tcsc")):
            raise InputError("it has a TCSC, which a case cannot hold. Put an impedance of its reactance in its place.")
        net.sn_mva = base_mva_for(net.bus.vn_kv.max())
        sketch = Sketch(net.sn_mva, float(net.f_hz), notes)
        reader = _Reader(net, sketch, _solve(net, notes))
        reader.add_buses()
        add_branches(net, sketch, reader.voltage)
        reader.add_loads()
        reader.add_machines()
        reader.add_shunts()
        reader.leave_out_the_rest()
    return sketch.grid


def _rows(net: Any, table: str) -> Iterator[tuple[int, dict[str, Any]]]:
    yield from net[table].to_dict("index").items() if table in net else ()


def _solve(net: Any, notes: Notes) -> bool:
    """That also builds the matrices, even where it finds no solution."""
    import pandapower

    options, net.user_pf_options = net.get("user_pf_options") or {}, {}
    live = net.bus.index[net.bus.in_service]
    units = net.gen[net.gen.in_service & net.gen.bus.isin(live)]
    fed = units.slack.any() or (net.ext_grid.in_service & net.ext_grid.bus.isin(live)).any()
    if not fed and len(units):
        net.gen.loc[units.p_mw.idxmax(), "slack"] = True
    stand_in = None if fed or len(units) else pandapower.create_ext_grid(net, live[0])
    try:
        own = {key: options[key] for key in _MODEL_OPTIONS if key in options}
        pandapower.runpp(net, numba=False, lightsim2grid=False, voltage_depend_loads=False, max_iteration=30, **own)
    except pandapower.LoadflowNotConverged:
        notes.add("pandapower's own power flow finds no solution")
        return False
    finally:
        net.ext_grid = net.ext_grid[net.ext_grid.index != stand_in]
    return stand_in is None


class _Reader:
    """The sketch's keys are rows of pandapower's own matrix of buses, in which closed switches have joined them."""

    def __init__(self, net: Any, sketch: Sketch, solved: bool) -> None:
        self._net, self._sketch, self._solved = net, sketch, solved
        self._grid, self._notes, self._row_of = sketch.grid, sketch.notes, net._pd2ppc_lookups["bus"]

    def voltage(self, row: int) -> tuple[float, float]:
        from pandapower.pypower.idx_bus import BUS_TYPE, NONE, VA, VM

        bus = self._net._ppc["bus"][row]
        return (float(bus[VM]), float(bus[VA])) if self._solved and bus[BUS_TYPE] != NONE else (math.nan, math.nan)

    def _bus(self, index: int) -> str:
        return self._sketch[self._row_of[index] if index in self._net.bus.index else f"{index}"]

    def _result(self, table: str, index: int, bus: int, mw: float, mvar: float) -> complex:
        """From the power flow, else the figures given."""
        if math.isnan(self.voltage(self._row_of[bus])[0]):
            return complex(mw, mvar)
        found = self._net[f"res_{table}"].loc[index]
        return complex(given(found.get("p_mw"), mw), given(found.get("q_mvar"), mvar))

    def add_buses(self) -> None:
        joined = defaultdict(list)
        self._notes.add("Buses are named by their index in net.bus")
        for index, row in sorted(_rows(self._net, "bus")):
            if first := self._sketch.get(key := self._row_of[index]):
                joined[first].append(str(index))
                continue
            name = self._sketch.add_bus(key, index, *self.voltage(key), in_service=row["in_service"])
            with contextlib.suppress(KeyError, TypeError, ValueError):  # it has no place
                geo = json.loads(row["geo"]) if isinstance(row["geo"], str) else row["geo"]
                self._sketch.place(name, *geo["coordinates"][:2])
        for name, others in joined.items():
            self._notes.add("Buses that closed switches join became the first of them", "+".join([name, *others]))
        for index, row in _rows(self._net, "switch"):
            if row["et"] == "b" and not row["closed"]:
                self._notes.add("Dropped open switches between buses", f"{index} ({row['bus']}-{row['element']})")

    def add_loads(self) -> None:
        def add(row: dict[str, Any], power: complex) -> None:
            power *= given(row.get("scaling"), 1.0)
            bus, in_service = self._bus(row["bus"]), bool(row["in_service"])
            self._grid.demands += [Demand(bus=bus, in_service=in_service, mw=power.real, mvar=power.imag)] * bool(power)

        for index, row in _rows(self._net, "load"):
            add(row, complex(row["p_mw"], row["q_mvar"]))
            if any(given(share, 0.0) for key, share in row.items() if key.startswith("const_")):
                self._notes.add("Constant-current and constant-impedance loads count as at 1 pu", f"load {index}")
        for index, row in _rows(self._net, "asymmetric_load"):
            add(row, _all_phases(row))
            self._notes.add("Unbalanced elements count as the sum of their phases", f"asymmetric_load {index}")
        for index, row in _rows(self._net, "motor"):
            mw = row["pn_mech_mw"] * row["loading_percent"] / row["efficiency_percent"]
            add(row, complex(mw, mw * math.tan(math.acos(row["cos_phi"]))))
            self._notes.add("Motors are loads", f"motor {index}")

    def add_machines(self) -> None:
        for index, row in _rows(self._net, "ext_grid"):
            infinite = is_placeholder(given(row.get("max_p_mw"), math.inf), given(row.get("min_p_mw"), 0.0))
            self._add_machine("ext_grid", index, row, 0j, slack=True, infinite=infinite)
            if row["in_service"] and not infinite:
                self._notes.add("An external grid with a max_p_mw is a unit", f"ext_grid {index}")
        for index, row in _rows(self._net, "gen"):
            self._add_machine("gen", index, row, row["p_mw"], slack=bool(row["slack"]))
        # pandapower's converters keep one unit of a bus as its gen, and make the others controllable sgens.
        with_unit = {machine.bus for machine in self._grid.machines if not machine.infinite}
        for table in ("sgen", "asymmetric_sgen"):
            for index, row in _rows(self._net, table):
                power = complex(row["p_mw"], row["q_mvar"]) if table == "sgen" else _all_phases(row)
                synchronous = self._bus(row["bus"]) in with_unit and bool(given(row.get("controllable"), 0))
                most_mw = given(row.get("max_p_mw"), 0.0) or power.real or given(row.get("sn_mva"), 0.0)
                self._add_machine(table, index, row, power, inverter=not synchronous, max_mw=most_mw)
                if synchronous:
                    self._notes.add("A controllable sgen beside a unit is synchronous too", f"{table} {index}")
        for index, row in _rows(self._net, "storage"):
            mwh = given(row.get("max_e_mwh"), 0.0)
            sizes = [abs(given(row.get(key), 0.0)) for key in ("min_p_mw", "sn_mva", "max_p_mw", "p_mw")]
            if not any(sizes):
                self._notes.add("Storage that states no power gives its energy in a synthetic hour", f"storage {index}")
            most_mw = next(filter(None, sizes), mwh)
            own = {"storage": bool(most_mw), "max_mw": most_mw, "min_mw": 0.0, "energy_mwh": mwh}
            self._add_machine("storage", index, row, complex(row["p_mw"], row["q_mvar"]), inverter=True, **own)

    def _add_machine(self, table: str, index: int, row: dict[str, Any], asked: complex, **own: Any) -> None:
        """One that holds no voltage, and states no reactive limits, has just the Mvar that it gives."""
        asked *= given(row.get("scaling"), 1.0)
        power = self._result(table, index, row["bus"], asked.real, asked.imag) * (-1 if table == "storage" else 1)
        least, most = (-math.inf, math.inf) if "vm_pu" in row else (min(power.imag, 0.0), max(power.imag, 0.0))
        stated = {} if table == "storage" else row  # whose signs are a load's
        figures: dict[str, Any] = {
            "inverter": False,
            "max_mw": given(row.get("max_p_mw"), math.inf),
            "min_mw": given(row.get("min_p_mw"), 0.0),
            "min_mvar": given(stated.get("min_q_mvar"), least),
            "max_mvar": given(stated.get("max_q_mvar"), most),
        }
        self._sketch.add_machine(
            self._bus(row["bus"]),
            row["name"] if isinstance(row.get("name"), str) and row["name"] else f"{table} {index}",
            rated_mva=row.get("sn_mva"),
            in_service=bool(row["in_service"]),
            output_mw=power.real,
            output_mvar=power.imag,
            setpoint_pu=given(row.get("vm_pu"), 1.0),
            **figures | own,
        )

    def add_shunts(self) -> None:
        for index, row in _rows(self._net, "shunt"):
            bus, bus_kv = self._bus(row["bus"]), self._net.bus.vn_kv[row["bus"]]
            scale, steps = (bus_kv / given(row["vn_kv"], bus_kv)) ** 2, row["step"]
            if not row["in_service"]:
                self._notes.add("Dropped shunts that are out of service", f"shunt {index}")
            elif given(row.get("step_dependency_table"), 0):
                table = self._net.shunt_characteristic_table
                own = table[(table.id_characteristic == row["id_characteristic_table"]) & (table.step == steps)]
                add_fixed_shunt(self._grid, bus, scale * own.p_mw.sum(), -scale * own.q_mvar.sum())
                self._notes.add("Shunts with a table of steps keep the one that they are at", f"shunt {index}")
            else:
                add_fixed_shunt(self._grid, bus, scale * row["p_mw"] * steps, 0.0)
                mvar, most = -scale * row["q_mvar"], max(given(row.get("max_step"), 1.0), steps)
                self._grid.shunts += switchable(bus, mvar, most, mvar * steps)

    def leave_out_the_rest(self) -> None:
        net, sketch = self._net, self._sketch
        for table, reason in _LEFT_OUT.items():
            for index, row in (item for item in _rows(net, table) if item[1]["in_service"]):
                mw, mvar = (
                    sum(row.get(key, 0.0) for key in keys) for keys in (("ps_mw", "pz_mw"), ("qs_mvar", "qz_mvar"))
                )
                draw = self._result(table, index, row["bus"], mw, mvar)
                sketch.leave_out(reason, f"{table} {index}", self._bus(row["bus"]), draw.real, draw.imag)
        for index, row in (item for item in _rows(net, "dcline") if item[1]["in_service"]):
            found = net.res_dcline.loc[index] if self._solved else {"p_from_mw": row["p_mw"], "p_to_mw": -row["p_mw"]}
            for end in ("from", "to"):
                mw, mvar = found.get(f"p_{end}_mw"), found.get(f"q_{end}_mvar")
                sketch.leave_out(DROPPED_LINKS, f"dcline {index}", self._bus(row[f"{end}_bus"]), mw, mvar)
        for name, table in net.items():
            if "bus" in getattr(table, "columns", ()) and len(table) and name not in (*_READ, *_LEFT_OUT):
                self._notes.add("Dropped the net's other tables, which a case does not hold", name[:40])


def _all_phases(row: dict[str, Any]) -> complex:
    return sum(complex(row[f"p_{phase}_mw"], row[f"q_{phase}_mvar"]) for phase in "abc")

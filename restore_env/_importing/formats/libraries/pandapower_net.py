"""pandapower nets. Branches come from the matrices of its own power flow, so its models of them are kept."""

import contextlib
import copy
import json
import math
from collections import defaultdict
from typing import Any

from restore_env._basics.errors import InputError
from restore_env._basics.extras import require_extra
from restore_env._importing.formats.grid_data import (
    DROPPED_LINKS,
    DROPPED_OUTSIDE,
    Demand,
    GridData,
    add_fixed_shunt,
    name_bus,
    switchable,
)
from restore_env._importing.formats.libraries.calling import listening, reading_with
from restore_env._importing.formats.libraries.pandapower_branches import add_branches, switch_off_empty_branches
from restore_env._importing.formats.libraries.pandapower_curves import apply_capability_curves, rebuild_curves
from restore_env._importing.formats.libraries.pandapower_json import plain_json
from restore_env._importing.formats.libraries.pandapower_machines import add_machines
from restore_env._importing.formats.libraries.pandapower_model import Model, Row, all_phases, text
from restore_env._importing.formats.libraries.sketch import base_mva_for, given
from restore_env._importing.notes import Notes
from restore_env.case.whole import MAX_ELEMENTS
from restore_env.files.text import PathLike, read_text

_MEND = "Check that pandapower.runpp takes the net, and save it with to_json."
_COMPENSATORS = "Dropped static compensators, which draw"
_LEFT_OUT = {"ward": DROPPED_OUTSIDE, "xward": DROPPED_OUTSIDE, "svc": _COMPENSATORS, "ssc": _COMPENSATORS}
_LEFT_OUT |= dict.fromkeys(("vsc", "vsc_stacked", "vsc_bipolar"), DROPPED_LINKS)
_READ = ("load", "asymmetric_load", "motor", "ext_grid", "gen", "sgen", "asymmetric_sgen", "storage", "shunt", "switch")


def read_json(path: PathLike, notes: Notes) -> GridData:
    require_extra("pandapower")
    plain = plain_json(read_text(path), notes)
    with listening("pandapower", "pandapower", notes), reading_with("pandapower", _MEND):
        from pandapower import from_json_string

        net = from_json_string(plain, convert=True, ignore_version_conflicts=True)
        rebuild_curves(net)
    return _read(net, notes)


def read_net(net: Any, notes: Notes) -> GridData:
    if len(net.get("controller", ())):
        notes.add("Controllers were not run", *sorted({type(x).__name__ for x in net.controller["object"]}))
    return _read(copy.deepcopy(net), notes)


def _read(net: Any, notes: Notes) -> GridData:
    with listening("pandapower", "pandapower", notes), reading_with("pandapower", _MEND):
        if not 0 < len(net.bus) <= MAX_ELEMENTS:
            raise InputError(f"it has {len(net.bus)} buses. Give a net with 1 to {MAX_ELEMENTS}.")
        if "tcsc" in net and net.tcsc.in_service.any():
            raise InputError("it has a TCSC, which a case cannot hold. Put an impedance of its reactance in its place.")
        net.sn_mva = base_mva_for(net.bus.vn_kv.max())
        apply_capability_curves(net, notes)
        switch_off_empty_branches(net, notes)
        model = Model(net, notes)
        _add_buses(model)
        add_branches(net, model.sketch, model.voltage)
        _add_loads(model)
        add_machines(model)
        _add_shunts(model)
        _leave_out_the_rest(model)
    return model.sketch.grid


def _add_buses(model: Model) -> None:
    sketch, notes, joined = model.sketch, model.notes, defaultdict(list)
    notes.add("Buses are named by their index in net.bus")
    for index, row in sorted(model.rows("bus")):
        if first := sketch.get(key := model.matrix_row[index]):
            joined[first].append(str(index))
            continue
        bus = sketch.add_bus(key, index, *model.voltage(key), in_service=row["in_service"])
        name_bus(sketch.grid, bus, name=text(row.get("name")), station=text(row.get("substation")))
        with contextlib.suppress(KeyError, TypeError, ValueError):  # it has no place
            geo = json.loads(row["geo"]) if isinstance(row["geo"], str) else row["geo"]
            sketch.place(bus, *geo["coordinates"][:2])
        if given(row.get("min_vm_pu"), 0.0):
            notes.add("The buses' min_vm_pu and max_vm_pu are not read, as a case has one band for all")
    for name, others in joined.items():
        notes.add("Buses that closed switches join became the first of them", "+".join([name, *others]))
    for index, row in model.rows("switch"):
        if row["et"] != "b":
            continue
        if not row["closed"]:
            notes.add("Dropped open switches between buses", f"{index} ({row['bus']}-{row['element']})")
        elif given(row.get("in_ka"), 0.0) and model.bus(row["bus"]) == model.bus(row["element"]):
            mva = math.sqrt(3) * model.net.bus.vn_kv[row["bus"]] * row["in_ka"]
            notes.add("Closed switches that join buses into one lose their rating", f"{index} ({mva:.4g} MVA)")


def _add_loads(model: Model) -> None:
    def add(row: Row, power: complex) -> None:
        bus = model.bus(row["bus"])
        if power := power * given(row.get("scaling"), 1.0):
            demand = Demand(bus=bus, in_service=bool(row["in_service"]), mw=power.real, mvar=power.imag)
            model.sketch.grid.demands.append(demand)

    for index, row in model.rows("load"):
        add(row, complex(row["p_mw"], row["q_mvar"]))
        if any(given(share, 0.0) for key, share in row.items() if key.startswith("const_")):
            model.notes.add("Constant-current and constant-impedance loads count as at 1 pu", f"load {index}")
        if given(row.get("controllable"), 0) and given(row.get("max_p_mw"), row["p_mw"]) != row["p_mw"]:
            label = f"load {index} ({row['p_mw']:g} of {row['max_p_mw']:g} MW)"
            model.notes.add("Controllable loads count at their p_mw, and not their max_p_mw", label)
    for index, row in model.rows("asymmetric_load"):
        add(row, all_phases(row))
        model.notes.add("Unbalanced elements count as the sum of their phases", f"asymmetric_load {index}")
    for index, row in model.rows("motor"):
        mw = row["pn_mech_mw"] * row["loading_percent"] / row["efficiency_percent"]
        add(row, complex(mw, mw * math.tan(math.acos(row["cos_phi"]))))
        model.notes.add("Motors are loads", f"motor {index}")


def _add_shunts(model: Model) -> None:
    net, grid = model.net, model.sketch.grid
    for index, row in model.rows("shunt"):
        bus, bus_kv = model.bus(row["bus"]), net.bus.vn_kv[row["bus"]]
        scale, steps = (bus_kv / given(row["vn_kv"], bus_kv)) ** 2, row["step"]
        if not row["in_service"]:
            model.notes.add("Dropped shunts that are out of service", f"shunt {index}")
        elif given(row.get("step_dependency_table"), 0):
            table = net.shunt_characteristic_table
            own = table[(table.id_characteristic == row["id_characteristic_table"]) & (table.step == steps)]
            add_fixed_shunt(grid, bus, scale * own.p_mw.sum(), -scale * own.q_mvar.sum())
            model.notes.add("Shunts with a table of steps keep the one that they are at", f"shunt {index}")
        else:
            add_fixed_shunt(grid, bus, scale * row["p_mw"] * steps, 0.0)
            mvar, most = -scale * row["q_mvar"], max(given(row.get("max_step"), 1.0), steps)
            grid.shunts += switchable(bus, mvar, most, mvar * steps)


def _leave_out_the_rest(model: Model) -> None:
    def in_service(table: str) -> list[tuple[int, Row]]:
        return [(index, row) for index, row in model.rows(table) if row["in_service"]]

    net, sketch = model.net, model.sketch
    for table, reason in _LEFT_OUT.items():
        for index, row in in_service(table):
            stated = sum(complex(row.get(f"p{part}_mw", 0.0), row.get(f"q{part}_mvar", 0.0)) for part in "sz")
            draw = model.result(table, index, row["bus"], stated)
            sketch.leave_out(reason, f"{table} {index}", model.bus(row["bus"]), draw.real, draw.imag)
    for index, row in in_service("dcline"):
        found = net.res_dcline.loc[index] if model.solved else {"p_from_mw": row["p_mw"], "p_to_mw": -row["p_mw"]}
        for end in ("from", "to"):
            mw, mvar = found.get(f"p_{end}_mw"), found.get(f"q_{end}_mvar")
            sketch.leave_out(DROPPED_LINKS, f"dcline {index}", model.bus(row[f"{end}_bus"]), mw, mvar)
    for index, row in in_service("load_dc"):
        mw = row["p_dc_mw"] * given(row.get("scaling"), 1.0)
        model.notes.add("Dropped the loads of DC buses", f"load_dc {index} ({mw:g} MW)")
    for name, table in net.items():
        on_buses = {"bus", "bus_dc"}.intersection(getattr(table, "columns", ()))
        if on_buses and len(table) and name not in (*_READ, *_LEFT_OUT, "load_dc"):
            model.notes.add("Dropped the net's other tables, which a case does not hold", name[:40])

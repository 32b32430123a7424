"""The external grids, units, plants and batteries of a pandapower net."""

import math
from typing import Any

from restore_env._importing.formats.grid_data import is_placeholder
from restore_env._importing.formats.libraries.fuels import Kind, kind_of
from restore_env._importing.formats.libraries.pandapower_model import Model, Row, all_phases, text
from restore_env._importing.formats.libraries.sketch import given

_CONNECTIONS = ("wye", "delta")
"""pandapower's own default for an sgen's `type` is its connection, which is no fuel."""


def add_machines(model: Model) -> None:
    for index, row in model.rows("ext_grid"):
        infinite = is_placeholder(given(row.get("max_p_mw"), math.inf), given(row.get("min_p_mw"), 0.0))
        stated = model.is_solved_at(row["bus"])  # only the power flow gives its output
        _add(model, "ext_grid", index, row, 0j, slack=True, infinite=infinite, output_stated=stated)
        if row["in_service"] and not infinite:
            model.notes.add("An external grid with a max_p_mw is a unit", f"ext_grid {index}")
    for index, row in model.rows("gen"):
        _add_gen(model, index, row)
    with_unit = {x.bus for x in model.sketch.grid.machines if not (x.infinite or x.inverter)}
    for table in ("sgen", "asymmetric_sgen"):
        for index, row in model.rows(table):
            _add_sgen(model, table, index, row, beside_unit=model.bus(row["bus"]) in with_unit)
    for index, row in model.rows("storage"):
        _add_storage(model, index, row)


def _add_gen(model: Model, index: int, row: Row) -> None:
    kind = kind_of(row.get("type"), row.get("name")) or Kind.MACHINE
    if kind is Kind.SHEDDING:
        _leave_out_shedding(model, "gen", index, row, row["p_mw"])
        return
    if kind is not Kind.MACHINE:
        word = row["type"] if kind_of(row.get("type")) else row["name"]
        model.notes.add(
            "A gen whose type or name says so is a plant or a battery. Give it the type sync if it is a machine",
            f"gen {index} ({word[:40]!r}, {given(row.get('max_p_mw'), row['p_mw']):g} MW)",
        )
    own = {"slack": bool(row["slack"]), "inverter": kind is not Kind.MACHINE, "storage": kind is Kind.BATTERY}
    _add(model, "gen", index, row, row["p_mw"], **own)


def _add_sgen(model: Model, table: str, index: int, row: Row, *, beside_unit: bool) -> None:
    """pandapower's converters keep one unit of a bus as its gen, and make the others controllable sgens."""
    power = complex(row["p_mw"], row["q_mvar"]) if table == "sgen" else all_phases(row)
    kind = kind_of(row.get("type"), row.get("name"))
    if kind is Kind.SHEDDING:
        _leave_out_shedding(model, table, index, row, power)
        return
    synchronous = beside_unit and bool(given(row.get("controllable"), 0)) and kind in (None, Kind.MACHINE)
    most_mw = given(row.get("max_p_mw"), 0.0) or given(power.real, 0.0) or given(row.get("sn_mva"), 0.0)
    _add(model, table, index, row, power, inverter=not synchronous, max_mw=most_mw)
    if synchronous:
        model.notes.add("A controllable sgen beside a unit is synchronous too", f"{table} {index}")
    elif kind is Kind.MACHINE and row["in_service"]:
        model.notes.add(
            "An sgen is a plant, though these name a fuel. Make one a gen if it is a synchronous machine",
            f"{table} {index} ({most_mw:g} MW)",
        )


def _leave_out_shedding(model: Model, table: str, index: int, row: Row, asked: complex) -> None:
    if row["in_service"]:
        power = model.result(table, index, row["bus"], asked)
        reason = "Dropped generators that stand for load shedding, which draw"
        name = f"{table} {index}, up to {given(row.get('max_p_mw'), asked.real):g} MW"
        model.sketch.leave_out(reason, name, model.bus(row["bus"]), -power.real, -power.imag)


def _add_storage(model: Model, index: int, row: Row) -> None:
    full_mwh, empty_mwh = given(row.get("max_e_mwh"), 0.0), given(row.get("min_e_mwh"), 0.0)
    mwh = full_mwh - empty_mwh
    sizes = [abs(given(row.get(key), 0.0)) for key in ("min_p_mw", "sn_mva", "max_p_mw", "p_mw")]
    if not any(sizes):
        model.notes.add("Storage that states no power gives its energy in a synthetic hour", f"storage {index}")
    most_mw = next(filter(None, sizes), mwh)
    if not math.isnan(percent := given(row.get("soc_percent"), math.nan)):
        label = f"storage {index} ({percent:g}% of {full_mwh:g} MWh, {most_mw:g} MW)"
        model.notes.add("The state of charge is not read. Set initial_mwh in the case", label)
    own = {"storage": bool(most_mw), "max_mw": most_mw, "min_mw": 0.0, "energy_mwh": mwh}
    _add(model, "storage", index, row, complex(row["p_mw"], row["q_mvar"]), inverter=True, **own)


def _add(model: Model, table: str, index: int, row: Row, asked: complex, **own: Any) -> None:
    """One that holds no voltage, and states no reactive limits, has just the Mvar that it gives."""
    power = model.result(table, index, row["bus"], asked * given(row.get("scaling"), 1.0))
    stated = row
    if table == "storage":  # its signs are a load's
        power, stated = -power, {}
    least, most = (-math.inf, math.inf) if "vm_pu" in row else (min(power.imag, 0.0), max(power.imag, 0.0))
    fuel = text(row.get("type"))
    figures: dict[str, Any] = {
        "inverter": False,
        "output_stated": not math.isnan(asked.real),
        "max_mw": given(row.get("max_p_mw"), math.inf),
        "min_mw": given(row.get("min_p_mw"), 0.0),
        "min_mvar": given(stated.get("min_q_mvar"), least),
        "max_mvar": given(stated.get("max_q_mvar"), most),
    }
    model.sketch.add_machine(
        model.bus(row["bus"]),
        row["name"] if isinstance(row.get("name"), str) and row["name"] else f"{table} {index}",
        rated_mva=row.get("sn_mva"),
        in_service=bool(row["in_service"]),
        fuel="" if fuel in _CONNECTIONS else fuel,
        output_mw=power.real,
        output_mvar=power.imag,
        setpoint_pu=given(row.get("vm_pu"), 1.0),
        **figures | own,
    )

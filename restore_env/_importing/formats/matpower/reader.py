"""MATPOWER cases, by the conventions of its `caseformat`, `ext2int` and `isload`."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from restore_env._basics.errors import InputError
from restore_env._importing.formats.grid_data import (
    Branch,
    Demand,
    GridData,
    Machine,
    add_bus,
    add_voltage,
    bus_name,
    is_placeholder,
    switchable,
)
from restore_env._importing.formats.matpower.mat_file import read_variables
from restore_env._importing.formats.matpower.script import read_script
from restore_env._importing.notes import Notes
from restore_env.files.text import naming

_LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11}
_INVERTERS = {
    "genfuel": ("wind", "solar", "ess"),
    "gentype": ("wt", "ws", "w1", "w2", "w3", "w4", "pv", "ba", "es", "fc"),
}
_NO_GRID = ("version", "gencost", "areas", "bus_name", "gen_name", "branch_name", "order", "internal", *_INVERTERS)
"""Fields that hold no equipment, so that leaving them out needs no note."""


def read_m(text: str, notes: Notes) -> GridData:
    return _grid(read_script(text), notes)


def read_mat(data: bytes, notes: Notes) -> GridData:
    variables = read_variables(data)
    cases = {name: value for name, value in variables.items() if isinstance(value, dict) and "bus" in value}
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"it holds the cases {' and '.join(cases)}. Save one alone, or call one mpc.")
    return _grid(cases.get("mpc") or next(iter(cases.values()), variables), notes)


def _field(fields: Mapping[str, Any], name: str) -> np.ndarray[Any, Any]:
    value = fields.get(name)
    if isinstance(value, InputError):
        raise value
    if not isinstance(value, np.ndarray):
        raise InputError(f"it sets no numbers as mpc.{name}. Give a MATPOWER case, with baseMVA, bus, gen and branch.")
    if len(value) and value.shape[1] < _LEAST_COLUMNS.get(name, 0):
        raise InputError(f"mpc.{name} has {value.shape[1]} columns. Give MATPOWER's first {_LEAST_COLUMNS[name]}.")
    return value


def _grid(fields: Mapping[str, Any], notes: Notes) -> GridData:
    buses, units, branches, base = (_field(fields, name) for name in (*_LEAST_COLUMNS, "baseMVA"))
    if base.size != 1 or not 0 < base.item() < math.inf:
        raise InputError("mpc.baseMVA is not a number above 0. Give one, such as 100.")
    grid = GridData(base_mva=base.item())
    for row, (bus, kind, mw, mvar, conductance, susceptance, _, pu, degrees, *_) in enumerate(buses.tolist(), 1):
        with naming(f"mpc.bus, row {row}"):
            name = add_bus(grid, bus, kind)
        add_voltage(grid, name, pu, degrees)
        grid.demands += [Demand(bus=name, in_service=True, mw=mw, mvar=mvar)] * bool(mw or mvar)
        grid.shunts += switchable(name, susceptance)
        grid.shunt_mw += conductance
    for row, (one, other, r, x, b, rate_a, rate_b, rate_c, tap, shift, status, *_) in enumerate(branches.tolist(), 1):
        with naming(f"mpc.branch, row {row}"):
            if status not in (0, 1):  # MATPOWER multiplies the admittance by it
                raise InputError(f"the status is {status:g}. Give 1 for in service, or 0.")
            grid.branches.append(
                Branch(
                    from_bus=bus_name(grid, one),
                    to_bus=bus_name(grid, other),
                    in_service=status == 1,
                    resistance_pu=r,
                    reactance_pu=x,
                    charging_pu=b,
                    ratings_mva=(rate_a, rate_b, rate_c),
                    tap_ratio=tap or 1.0,
                    shift_deg=shift,
                )
            )
    _add_machines(grid, units.tolist(), _inverter_rows(fields, len(units), notes), notes)
    for name, value in fields.items():
        if name not in (*_LEAST_COLUMNS, "baseMVA", *_NO_GRID) and not (
            isinstance(value, np.ndarray) and not value.size
        ):
            notes.add("Dropped the file's other fields, which a case does not hold", name[:40])
    return grid


def _inverter_rows(fields: Mapping[str, Any], units: int, notes: Notes) -> set[int]:
    rows = set()
    for name, kinds in _INVERTERS.items():
        labels = fields.get(name)
        if isinstance(labels, list) and len(labels) == units:
            rows |= {row for row, label in enumerate(labels, 1) if str(label).strip().lower() in kinds}
        elif name in fields:
            notes.add(f"mpc.{name} is not a list with an entry per unit, so it marks no inverter plant")
    return rows


def _add_machines(grid: GridData, rows: list[list[float]], inverters: set[int], notes: Notes) -> None:
    seen = Counter[str]()
    for row, (number, output, output_mvar, most_mvar, least_mvar, setpoint, base, status, most, least, *_) in enumerate(
        rows, 1
    ):
        with naming(f"mpc.gen, row {row}"):
            bus = bus_name(grid, number)
            if not math.isfinite(output + status):
                raise InputError("Pg or the status is not a finite number. Correct it.")
        seen[bus] += 1
        if is_load := least < 0 and most == 0:
            # Its limits are its whole demand, and Pg only what was served.
            mw, mvar = (-output, 0.0) if is_placeholder(-least, least) else (-least, -(least_mvar or most_mvar))
            grid.demands.append(Demand(bus=bus, in_service=status > 0, mw=mw, mvar=mvar if math.isfinite(mvar) else 0))
            notes.add("Dispatchable loads (Pmin below 0, Pmax 0) count as load in full", f"{mw:g} MW at bus {bus}")
        grid.machines.append(
            Machine(
                bus=bus,
                id=str(seen[bus]),
                in_service=status > 0 and not is_load,
                is_load=is_load,
                inverter=row in inverters,
                output_mw=output,
                output_mvar=output_mvar,
                setpoint_pu=setpoint,
                max_mw=most,
                min_mw=least,
                min_mvar=least_mvar,
                max_mvar=most_mvar,
                base_mva=base if 0 < base < math.inf else grid.base_mva,
            )
        )

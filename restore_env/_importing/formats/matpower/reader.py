"""MATPOWER cases, by the conventions of its `caseformat`, `ext2int` and `isload`."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from restore_env._basics.errors import InputError
from restore_env._basics.schema import MAX_MW
from restore_env._importing.formats.grid_data import (
    Apart,
    Branch,
    Demand,
    GridData,
    Machine,
    add_bus,
    add_fixed_shunt,
    add_voltage,
    bus_name,
    is_placeholder,
    leave_out_link,
)
from restore_env._importing.formats.matpower.labels import LABEL_FIELDS, add_commented_fuels, add_labels
from restore_env._importing.formats.matpower.mat_file import read_variables
from restore_env._importing.formats.matpower.script import read_script
from restore_env._importing.notes import Notes
from restore_env.files.text import PathLike, naming, read_bytes, read_text

_LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11}
_LINK_COLUMNS = 7
_NO_GRID = ("version", "gencost", "areas", "branch_name", "order", "internal", *LABEL_FIELDS)
"""Fields that hold no equipment, so that leaving them out needs no note."""


def read_m(path: PathLike, notes: Notes) -> GridData:
    text = read_text(path)
    grid = _grid(read_script(text), notes)
    add_commented_fuels(grid, text)
    return grid


def read_mat(path: PathLike, notes: Notes) -> GridData:
    variables = read_variables(read_bytes(path))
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
    if base.size != 1 or not 0 < base.item() <= MAX_MW:
        raise InputError("mpc.baseMVA is not a number from above 0 to a million. Give one, such as 100.")
    grid = GridData(base_mva=base.item())
    for row, (bus, kind, mw, mvar, conductance, susceptance, _, pu, degrees, *_) in enumerate(buses.tolist(), 1):
        with naming(f"mpc.bus, row {row}"):
            name = add_bus(grid, bus, kind, notes)
        add_voltage(grid, name, pu, degrees)
        grid.demands += [Demand(bus=name, in_service=True, mw=mw, mvar=mvar)] * bool(mw or mvar)
        add_fixed_shunt(grid, name, conductance, susceptance)
    for row, (one, other, r, x, b, rate_a, rate_b, rate_c, tap, shift, status, *_) in enumerate(branches.tolist(), 1):
        with naming(f"mpc.branch, row {row}"):
            if status not in (0, 1):
                notes.add("Branches whose status is neither 0 nor 1 are in service if it is above 0", f"row {row}")
            grid.branches.append(
                Branch(
                    from_bus=bus_name(grid, one),
                    to_bus=bus_name(grid, other),
                    in_service=status > 0,
                    resistance_pu=r,
                    reactance_pu=x,
                    charging_pu=b,
                    ratings_mva=(rate_a, rate_b, rate_c),
                    tap_ratio=tap or 1.0,
                    shift_deg=shift,
                )
            )
    _add_machines(grid, units.tolist(), notes)
    add_labels(grid, fields, notes)
    links_read = _leave_out_links(grid, fields.get("dcline"), notes)
    for name, value in fields.items():
        if name not in (*_LEAST_COLUMNS, "baseMVA", *_NO_GRID, *["dcline"] * links_read) and not (
            isinstance(value, np.ndarray) and not value.size
        ):
            notes.add("Dropped the file's other fields, which a case does not hold", name[:40])
    return grid


def _leave_out_links(grid: GridData, table: Any, notes: Notes) -> bool:
    if not isinstance(table, np.ndarray) or table.shape[1] < _LINK_COLUMNS:
        return False
    for row, (one, other, status, sent, received, from_mvar, to_mvar, *_) in enumerate(table.tolist(), 1):
        try:
            for bus, draw in ((one, complex(sent, -from_mvar)), (other, -complex(received, to_mvar))) * (status > 0):
                leave_out_link(grid, f"mpc.dcline row {row}", bus_name(grid, bus), draw)
        except InputError as error:
            notes.add("Skipped rows of mpc.dcline that could not be read", f"{row} ({str(error).partition('. ')[0]})")
    return True


def _add_machines(grid: GridData, rows: list[list[float]], notes: Notes) -> None:
    seen = Counter[str]()
    for row, (number, output, output_mvar, most_mvar, least_mvar, setpoint, base, status, most, least, *_) in enumerate(
        rows, 1
    ):
        with naming(f"mpc.gen, row {row}"):
            bus = bus_name(grid, number)
            if math.isnan(status):
                raise InputError("the status is not a number. Give 1 for in service, or 0.")
        seen[bus] += 1
        if is_load := least < 0 and most == 0:
            # Its limits are its whole demand, and Pg only what was served.
            mw, mvar = (-output, 0.0) if is_placeholder(-least, least) else (-least, -(least_mvar or most_mvar))
            mvar = mvar if math.isfinite(mvar) else 0.0
            grid.demands.append(Demand(bus=bus, in_service=status > 0, mw=mw, mvar=mvar))
            grid.apart += [Apart(bus=bus, draw=-complex(output + mw, output_mvar + mvar))] * (status > 0)
            notes.add("Dispatchable loads (Pmin below 0, Pmax 0) count as load in full", f"{mw:g} MW at bus {bus}")
        grid.machines.append(
            Machine(
                bus=bus,
                id=str(seen[bus]),
                in_service=status > 0 and not is_load,
                is_load=is_load,
                inverter=False,
                output_mw=output,
                output_stated=not math.isnan(output),
                output_mvar=output_mvar,
                setpoint_pu=setpoint,
                max_mw=most,
                min_mw=least,
                min_mvar=least_mvar,
                max_mvar=most_mvar,
                base_mva=base if 0 < base < math.inf else grid.base_mva,
            )
        )

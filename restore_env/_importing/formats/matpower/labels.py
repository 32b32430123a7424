"""The words of a MATPOWER case: the names of its buses and units, and the units' types and fuels."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from restore_env._importing.formats.grid_data import GridData, name_bus
from restore_env._importing.notes import Notes

LABEL_FIELDS = ("bus_name", "gen_name", "genfuel", "gentype")
_STORES = {"ess", "storage", "battery", "ba", "es"}
_INVERTERS = _STORES | {"wind", "solar", "wt", "ws", "w1", "w2", "w3", "w4", "pv", "fc"}
"""These entries of `genfuel` and `gentype` mark a unit that is no synchronous machine."""
_NO_FUEL = ("", "unknown", "un")
"""MATPOWER writes these for a fuel and a type that it does not know."""
_UNIT_TABLE = re.compile(r"^mpc\.gen *= *\[([^\]]*)", re.MULTILINE)
_UNIT_ROW = re.compile(r"^[ \t]*(\d+)[ \t][^%\n]*(?:%(.*))?", re.MULTILINE)
_PGLIB_FUELS = ("COW", "NG", "NUC", "PEL", "SYNC")
"""PGLib-OPF ends a unit's row with one of these as a comment. Any other comment may be about anything."""


def add_labels(grid: GridData, fields: Mapping[str, Any], notes: Notes) -> None:
    for bus, name in zip(grid.bus_types, _column(fields, "bus_name", len(grid.bus_types), notes), strict=True):
        name_bus(grid, bus, name=name)
    count = len(grid.machines)
    fuels, types = _column(fields, "genfuel", count, notes), _column(fields, "gentype", count, notes)
    for at, (label, *more) in enumerate(_name_rows(fields.get("gen_name"), count)):
        words = [word for word in (fuels[at], types[at], *reversed(more)) if word.lower() not in _NO_FUEL]
        kinds = {word.lower() for word in words}
        grid.machines[at] = replace(
            grid.machines[at],
            label=label,
            fuel=words[0] if words else "",
            inverter=bool(kinds & _INVERTERS),
            storage=bool(kinds & _STORES),
        )


def add_commented_fuels(grid: GridData, text: str) -> None:
    """Take PGLib's fuels from the comments of a `.m` file, unless a statement has changed the rows since."""
    table = _UNIT_TABLE.search(text)
    rows = _UNIT_ROW.findall(table[1]) if table else []
    if [bus for bus, _ in rows] != [machine.bus for machine in grid.machines]:
        return
    for at, (_, comment) in enumerate(rows):
        if comment.strip() in _PGLIB_FUELS and not grid.machines[at].fuel:
            grid.machines[at] = replace(grid.machines[at], fuel=comment.strip())


def _column(fields: Mapping[str, Any], name: str, count: int, notes: Notes) -> list[str]:
    """A field's word for each of `count` rows, which is blank where the file has none."""
    cells = fields.get(name)
    cells = [cells] if isinstance(cells, str) else cells
    if isinstance(cells, list) and len(cells) == count:
        return [_word(cell) for cell in cells]
    if name in fields and name == "bus_name":
        notes.add("mpc.bus_name is not a list with an entry per bus, so it names none")
    elif name in fields:
        notes.add(f"mpc.{name} is not a list with an entry per unit, so it marks no inverter plant")
    return [""] * count


def _name_rows(cells: Any, units: int) -> list[list[str]]:
    """For each unit its name, which some files follow with its type and fuel."""
    if not (isinstance(cells, list) and cells and units) or len(cells) % units:
        return [[""]] * units
    width = len(cells) // units
    return [[_word(cell) for cell in cells[at : at + width]] for at in range(0, len(cells), width)]


def _word(cell: Any) -> str:
    return cell.strip() if isinstance(cell, str) else ""

"""PyPSA's CSV tables as people edit them, read by the types that PyPSA gives their columns.

PyPSA leaves the types to pandas. That takes the name 01 for the number 1, and FALSE in a column with a gap for true.
"""

import csv
import io
import math
import re
from collections.abc import Collection
from typing import Any

from restore_env._basics.errors import InputError
from restore_env._importing.formats.libraries.calling import one_line
from restore_env._importing.notes import Notes
from restore_env.files.table import header_key

BUS_COLUMNS: dict[str, tuple[str, ...]] = {
    "buses": (),
    **dict.fromkeys(("lines", "transformers", "links", "processes"), ("bus0", "bus1")),
    **dict.fromkeys(("generators", "loads", "storage_units", "stores", "shunt_impedances"), ("bus",)),
}
"""The tables of elements, with the columns of buses that each must have. The buses come first."""
_FURTHER_PORT = re.compile(r"(bus|efficiency|rate)\d+")
"""Links and processes may have any number of these columns."""
_SWITCH = dict.fromkeys(("true", "1", "1.0", "yes"), True) | dict.fromkeys(("false", "0", "0.0", "no"), False)
_EMPTY = "Empty cells have PyPSA's defaults"


def check_separator(text: str) -> None:
    first_row = text.lstrip("\n").partition("\n")[0]
    if "," not in first_row and (";" in first_row or "\t" in first_row):
        raise InputError("its columns are parted by semicolons or tabs. Save it with commas, and decimal points.")


def add_elements(network: Any, table: str, text: str, notes: Notes) -> None:
    """Add a table's rows to the network, or raise an error that names the cell."""
    import pandas as pd  # type: ignore[import-untyped]

    attributes = network.components[table].defaults
    known = {key: (row["typ"], row["default"]) for key, row in attributes[attributes.static].iterrows()}
    (_, given), *rows = _rows(text) or [(0, [""])]
    header = _header(table, given, known)
    for column in filter(_FURTHER_PORT.fullmatch, header):
        known.setdefault(column, (str, "") if column.startswith("bus") else (float, 1.0))
    buses, at = set(network.buses.index), header.index("name") if "name" in header else 0
    elements: dict[str, dict[str, Any]] = {}
    for number, cells in rows:
        if "".join(cells[len(header) :]).strip():
            raise InputError(f"row {number}: it has more cells than the header. Write decimals with a point.")
        cells += [""] * (len(header) - len(cells))
        if cells[at] in elements:
            raise InputError(f"row {number}: the name {cells[at][:40]!r} is there twice. Give each row its own.")
        elements[cells[at]] = element = {}
        for place, (column, cell) in enumerate(zip(header, cells, strict=False)):
            if place == at or column not in known:
                continue
            where, (kind, default) = f"row {number}, {column}", known[column]
            if not column.startswith("bus"):
                element[column] = _value(cell.strip(), kind, default, where)
            elif cell in buses or not (cell or column in BUS_COLUMNS[table]):
                element[column] = cell
            else:
                raise InputError(f"{where}: {cell[:40]!r} is not in buses.csv. Write it as it is there, or add it.")
            if not cell.strip() and default != "" and not pd.isna(default):
                notes.add(_EMPTY, f"{table}.csv {where}")
    if elements:
        frame = pd.DataFrame(list(elements.values()), index=list(elements))
        network.add(network.components[table].name, frame.index, **{column: frame[column] for column in frame})


def add_series(network: Any, table: str, key: str, text: str, notes: Notes) -> None:
    """Add a table with a row per snapshot and a column per element. As in PyPSA, the rows count by their order."""
    import numpy as np
    import pandas as pd

    component = network.components[table]
    if key not in component.dynamic:
        notes.add("Skipped files that name none of PyPSA's series", f"{table}-{key}.csv")
        return
    (_, (_, *names)), *rows = _rows(text) or [(0, [""])]
    while names and not names[-1].strip():  # a spreadsheet may save empty columns
        names.pop()
    if len(rows) != len(network.snapshots):
        raise InputError(f"it has {len(rows)} rows for {len(network.snapshots)} snapshots. Match snapshots.csv.")
    if len(set(names)) < len(names):
        raise InputError("its header has a name twice. Give each element one column.")
    values = np.full((len(rows), len(names)), math.nan)
    for at, (number, (_, *cells)) in enumerate(rows):
        if "".join(cells[len(names) :]).strip():
            raise InputError(f"row {number}: it has more cells than the header. Write decimals with a point.")
        own = [
            _value(x.strip(), float, math.nan, f"row {number}, {y[:40]}") for x, y in zip(cells, names, strict=False)
        ]
        values[at, : len(own)] = own
    frame = pd.DataFrame(values, index=network.snapshots, columns=pd.Index(names, name="name"))
    for name in frame.columns.difference(component.static.index):
        label = f"{one_line(name)[:40]} in {table}-{key}.csv (up to {frame[name].max():g})"
        notes.add("Warning: skipped series whose header names no element", label)
    frame = frame.loc[:, frame.columns.isin(component.static.index)]
    if key in component.static and frame.isna().any(axis=None):
        notes.add("Empty cells of a series have the element's static value", f"{table}-{key}.csv")
        frame = frame.fillna(component.static[key])
    component.dynamic[key] = frame


def _value(cell: str, kind: type, default: Any, place: str) -> Any:
    if not cell:
        return default
    if kind is str:
        return cell
    if kind is bool:
        if cell.lower() not in _SWITCH:
            raise InputError(f"{place}: {cell[:40]!r} is neither True nor False. Write one of those.")
        return _SWITCH[cell.lower()]
    try:
        number = float(cell) if cell.isascii() and "_" not in cell else math.nan
    except ValueError:
        number = math.nan
    if math.isinf(number) and "inf" not in cell.lower():
        raise InputError(f"{place}: {cell[:12]}... is too large for any figure. Correct it.")
    if math.isnan(number) and not (cell.lower() == "nan" and math.isnan(default)):
        raise InputError(f"{place}: {cell[:40]!r} is not a number. Write it with no unit, such as -1250.5.")
    return number


def _rows(text: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), skipinitialspace=bool(re.match(r"[^\n]*, ", text)))
    try:
        return [(reader.line_num, cells) for cells in reader if "".join(cells).strip()]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}. Check its quotes.") from None


def _header(table: str, given: list[str], known: Collection[str]) -> list[str]:
    header = [key if (key := header_key(cell)) in known and key not in given else cell for cell in given]
    named = table != "buses" or "name" in header or header[0].lower() in ("bus", "")
    if not (named and set(BUS_COLUMNS[table]) <= set(header[0 if "name" in header else 1 :])):
        wanted = ", ".join(("name", *BUS_COLUMNS[table]))
        raise InputError(f"its first row is not a header with {wanted}. Add that, or remove the rows above it.")
    return header

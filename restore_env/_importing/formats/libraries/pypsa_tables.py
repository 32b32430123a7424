"""PyPSA's tables of elements as people edit them. PyPSA gives whatever it cannot find or read its default, silently."""

import csv
import io
import math
import re

from restore_env._basics.errors import InputError
from restore_env._importing.notes import Notes
from restore_env.files.table import header_key

_BUS_COLUMNS: dict[str, tuple[str, ...]] = {"buses": (), "lines": ("bus0", "bus1"), "transformers": ("bus0", "bus1")}
_BUS_COLUMNS |= dict.fromkeys(("generators", "loads", "storage_units", "shunt_impedances"), ("bus",))
_NUMBERS = (
    *("v_nom", "v_mag_pu_set", "sign", "length", "r", "x", "g", "b", "s_nom", "s_max_pu", "num_parallel"),
    *("tap_ratio", "tap_side", "phase_shift", "p_set", "q_set", "p_nom", "p_min_pu", "p_max_pu", "max_hours"),
)
_COLUMNS = (*_NUMBERS, "name", "bus", "bus0", "bus1", "carrier", "control", "active", "type", "model")
"""Those that an import depends on."""


class Tables:
    """Of one folder, with its buses first."""

    def __init__(self, notes: Notes) -> None:
        self._notes, self._buses = notes, set[str]()

    def tidy(self, table: str, text: str) -> str:
        """The text with PyPSA's own headers, the names first and no empty rows, or an error that names the cell."""
        first_row = text.lstrip("\n").partition("\n")[0]
        if "," not in first_row and (";" in first_row or "\t" in first_row):
            raise InputError("its columns are parted by semicolons or tabs. Save it with commas, and decimal points.")
        if table not in _BUS_COLUMNS:
            return text
        (_, given), *rows = _rows(text) or [(0, [""])]
        header = _header(table, given)
        at = header.index("name") if "name" in header else 0
        for number, cells in rows:
            cells += [""] * (len(header) - len(cells))
            for column, cell in zip(header, cells, strict=False):
                self._check(table, f"row {number}, {column}", column, cell)
        if table == "buses":
            self._buses = {cells[at] for _, cells in rows}
        out = io.StringIO()
        csv.writer(out, lineterminator="\n").writerows(
            [x[at], *x[:at], *x[at + 1 :]] for x in (header, *(cells for _, cells in rows))
        )
        return out.getvalue()

    def _check(self, table: str, place: str, column: str, cell: str) -> None:
        if column in _BUS_COLUMNS[table] and cell not in self._buses:
            raise InputError(f"{place}: {cell[:40]!r} is not in buses.csv. Write it as it is there, or add it.")
        if column not in _NUMBERS:
            return
        if not cell.strip():
            self._notes.add("Empty cells have PyPSA's defaults", f"{table}.csv {place}")
        elif not _is_number(cell):
            raise InputError(f"{place}: {cell[:40]!r} is not a number. Write it with no unit, such as -1250.5.")


def _rows(text: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), skipinitialspace=bool(re.match(r"[^\n]*, ", text)))
    try:
        return [(reader.line_num, cells) for cells in reader if "".join(cells).strip()]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}. Check its quotes.") from None


def _header(table: str, given: list[str]) -> list[str]:
    header = [key if (key := header_key(cell)) in _COLUMNS and key not in given else cell for cell in given]
    named = table != "buses" or "name" in header or header[0] in ("bus", "")
    if not (named and set(_BUS_COLUMNS[table]) <= set(header)):
        wanted = ", ".join(("name", *_BUS_COLUMNS[table]))
        raise InputError(f"its first row is not a header with {wanted}. Add that, or remove the rows above it.")
    return header


def _is_number(cell: str) -> bool:
    try:
        return cell.isascii() and "_" not in cell and not math.isnan(float(cell))
    except ValueError:
        return False

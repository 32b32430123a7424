"""The start-up table that users keep in a spreadsheet."""

import difflib
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

from restore_env.errors import InputError, suggest
from restore_env.files.table import Cells, Table, header_key, read_table
from restore_env.files.text import PathLike, naming
from restore_env.importing.network import Machine
from restore_env.importing.notes import Notes

_HEADERS = {
    "unit": r"(unit|generator|gen|machine)(_?(name|id|no|number))?|name",
    "bus": r"bus(_?(number|no|nr|id|num))?",
    "id": r"id",
    "cranking_mw": r"crank(ing)?_?((power|load|draw|demand)(_?mw)?|mw)",
    "cranking_minutes": r"crank(ing)?_?(time|duration|((time|duration)_?)?min(s|utes)?)",
    "ramp_mw_per_minute": r"ramp(ing)?(_?rate)?(_?mw_?(per_?)?min(ute)?)?",
    "min_mw": r"(min(imum)?(_?(output|power|load|generation))?|p_?min)(_?mw)?",
    "inertia_s": r"(inertia(_?constant)?(_?h)?|h)(_?(s|sec|seconds))?",
    "black_start": r"(is_?)?black_?start(_?(unit|capable))?(_y(es)?_no?)?|bsu",
}
_STEMS = re.compile(r"crank|ramp|inert|black|start|(^|_)p?min")
_YES, _NO = ("yes", "y", "true", "1", "1.0", "x", "✓"), ("no", "n", "false", "0", "0.0")


@dataclass(frozen=True)
class Entry:
    """One unit's figures, by the case file's keys, and the place that gave them."""

    place: str
    values: dict[str, Any]


class Roster:
    """Finds machines by what people call them: a name, a bus, or a bus and an id."""

    def __init__(self, machines: list[Machine]) -> None:
        self._named = {machine.name.upper(): machine for machine in machines}
        self._at: dict[str, list[Machine]] = defaultdict(list)
        for machine in machines:
            self._at[machine.key[0]].append(machine)

    def find(self, unit: str, bus: str = "", machine_id: str = "") -> list[Machine]:
        """The machines that fit all that is given."""
        unit, bus, machine_id = (
            re.sub(r"^(\d+)[.,]0{1,2}$", r"\1", text.strip().upper()) for text in (unit, bus, machine_id)
        )
        if not machine_id:
            return self._find(unit, bus)
        labelled = bus and unit not in self._named
        found = self._find("" if labelled else unit, bus)
        if not (fitting := [machine for machine in found if machine.key[1] == machine_id]):
            raise InputError(f"the id {machine_id!r} does not fit. Use one of: {', '.join(m.key[1] for m in found)}.")
        return fitting

    def _find(self, unit: str, bus: str) -> list[Machine]:
        bus = bus.lstrip("0") or bus
        if bus and bus not in self._at:
            raise InputError(f"bus {bus!r} has no generator. {suggest(bus, self._at)}")
        if not unit:
            return self._at[bus]
        if not bus:
            found = [self._named[unit]] if unit in self._named else self._at.get(unit)
            if not found:
                raise InputError(f"there is no unit or generator bus {unit!r}. {suggest(unit, self._named)}")
            return found
        here = self._at[bus]
        found = [machine for machine in here if unit in (machine.name.upper(), machine.key[1])]
        # Beside the bus of a single unit, a label of the user's own is harmless, unless it is another unit's.
        if not found and (len(here) > 1 or unit in self._named):
            raise InputError(f"bus {bus} has no unit {unit!r}. Use one of: {', '.join(m.name for m in here)}.")
        return found or here


def read_units(path: PathLike, roster: Roster, notes: Notes) -> dict[str, Entry]:
    """By machine name. A row that gives only a bus applies to every unit on it."""
    entries: dict[str, Entry] = {}
    with naming(path):
        table = read_table(path, _is_header, 'the column "unit" or "bus", and one such as "cranking_mw",')
        keys = _columns(table.header, notes)
        if not table.rows:
            raise InputError("there is no row under the header. Add a row per unit.")
        for number, cells in table.rows:
            row = {key: cell for key, cell in zip(keys, cells, strict=True) if key and cell}
            with naming(f"row {number}"):
                if stray := [cell for title, cell in zip(table.header, cells, strict=True) if cell and not title]:
                    raise InputError(f"{stray[0]!r} stands under no header. Name the column, or remove it.")
                if not row:
                    continue
                unit, bus, machine_id = (row.pop(key, "") for key in ("unit", "bus", "id"))
                if not (unit or bus):
                    raise InputError("no unit or bus is given. Give one, or remove the row.")
                values = {key: _value(table, key, cell) for key, cell in row.items()}
                for machine in roster.find(unit, bus, machine_id):
                    if machine.name in entries:
                        raise InputError(f"{machine.name} already has a row ({entries[machine.name].place}). Keep one.")
                    entries[machine.name] = Entry(f"{path}: row {number}", values)
    return entries


def _key(title: str) -> str:
    if "%" in title:
        return ""
    return next((key for key, pattern in _HEADERS.items() if re.fullmatch(pattern, header_key(title))), "")


def _is_header(cells: Cells) -> bool:
    return len(cells) > 1 and any(_key(cell) in ("unit", "bus") for cell in cells)


def _columns(header: Cells, notes: Notes) -> list[str]:
    keys = [_key(title) for title in header]
    for title, key in zip(header, keys, strict=True):
        if title and not key:
            typed = header_key(title)
            if _STEMS.search(typed) or difflib.get_close_matches(typed, _HEADERS, cutoff=0.75):
                raise InputError(
                    f"the column {title!r} is not understood, or is in other units. {suggest(typed, _HEADERS)}"
                )
            notes.add("Skipped columns of the units table", repr(title))
    for key, count in Counter(filter(None, keys)).items():
        if count > 1:
            titles = " and ".join(repr(title) for title, own in zip(header, keys, strict=True) if own == key)
            raise InputError(f"the columns {titles} both give {key}. Keep one.")
    if not set(keys) - {"", "unit", "bus", "id"}:
        raise InputError(f"no column gives a figure. Use some of: {', '.join(list(_HEADERS)[3:])}.")
    return keys


def _value(table: Table, key: str, cell: str) -> float | bool:
    with naming(key):
        if key != "black_start":
            return table.number(cell)
        if cell.lower() not in _YES + _NO:
            raise InputError(f"{cell!r} is not allowed. Write yes or no.")
        return cell.lower() in _YES

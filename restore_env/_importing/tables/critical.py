"""The table of critical loads, with their weights and deadlines."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from restore_env._basics.errors import InputError, suggest
from restore_env._basics.schema import MAX_MW
from restore_env._importing.notes import Notes
from restore_env._importing.tables.reading import refuse_stray_cells
from restore_env._importing.tables.times import minutes_of, words_of
from restore_env.files.table import NOT_GIVEN, Cells, Table, read_table
from restore_env.files.text import PathLike, naming

_COLUMNS = {
    "deadline": {"deadline", "within", "due"},
    "weight": {"weight"},
    "mw": {"mw", "kw"},
    "bus": {"bus", "node"},
    "name": {"name", "load", "site", "customer"},
}
"""The first whose words a header has is what it gives."""
_LONGEST_MINUTES = 1e5


@dataclass(frozen=True, kw_only=True)
class Critical:
    place: str
    bus: str
    name: str
    mw: float | None
    """None for all the load of its bus."""
    weight: float | None
    deadline_minutes: float | None


def _key(title: str) -> str:
    words = words_of(title)
    return "" if {"bus", "name"} <= words else next((key for key, own in _COLUMNS.items() if words & own), "")


def _is_header(cells: Cells) -> bool:
    return len(cells) > 1 and "bus" in map(_key, cells)


def read_critical(path: PathLike, buses: Collection[str], notes: Notes) -> list[Critical]:
    with naming(path):
        table = read_table(path, _is_header, 'the column "bus", and "weight" or "deadline (min)",')
        columns = _columns(table, notes)
        found = []
        for row, cells in table.rows:
            with naming(f"row {row}"):
                refuse_stray_cells(table, cells)
                given = {
                    key: (table.header[at], cells[at])
                    for key, at in columns.items()
                    if cells[at].lower() not in ("", "none", *NOT_GIVEN)
                }
                found.append(_critical(f"{path}: row {row}", table, given, buses))
        if not found:
            raise InputError("there is no row under the header. Add a row per load.")
    return found


def _columns(table: Table, notes: Notes) -> dict[str, int]:
    columns: dict[str, int] = {}
    for at, title in enumerate(table.header):
        key = _key(title)
        if "priority" in words_of(title) and not key and "weight" not in map(_key, table.header):
            raise InputError(
                f"{title!r} does not say whether 1 is high or low. Head it 'weight', with the highest first."
            )
        if key == "weight" and words_of(title) & {"per", "mw", "kw"}:
            raise InputError(
                f"{title!r} is not read, as a weight is that of the whole load. Multiply it, and head it 'weight'."
            )
        if key in columns:
            raise InputError(f"the columns {table.header[columns[key]]!r} and {title!r} both give the {key}. Keep one.")
        if key:
            columns[key] = at
        elif title:
            notes.add("Skipped columns of the table of critical loads", repr(title))
    if columns.keys().isdisjoint(("weight", "deadline")):
        raise InputError('no column says what is critical about them. Add "weight", "deadline (min)" or both.')
    if "name" in columns and "mw" not in columns and "name" not in words_of(title := table.header[columns["name"]]):
        if any(re.fullmatch(r"[\d.,]+", cells[columns["name"]]) for _, cells in table.rows):
            raise InputError(f"the column {title!r} has numbers and no unit. Head it 'MW' or 'name'.")
    return columns


def _critical(place: str, table: Table, given: dict[str, tuple[str, str]], buses: Collection[str]) -> Critical:
    if "bus" not in given:
        raise InputError("no bus is given. Give one, or remove the row.")
    bus = re.sub(r"(?i)^(?:bus[ _]?)?0*(\d+)(?:[.,]0{1,2})?$", r"\1", typed := given["bus"][1])
    bus = next((name for name in buses if name.upper() == typed.upper()), bus)
    if bus not in buses:
        raise InputError(f"there is no bus {bus!r}. {suggest(bus, buses)}")
    values: dict[str, float] = {}
    for key, least, most in (("mw", 1e-6, MAX_MW), ("weight", 0, 1e9), ("deadline", 0, _LONGEST_MINUTES)):
        if key in given:
            title, cell = given[key]
            with naming(repr(title)):
                value = minutes_of(table, title, cell) if key == "deadline" else table.number(cell)
                values[key] = value * (1e-3 if key == "mw" and "kw" in words_of(title) else 1)
                if not least <= values[key] <= most:
                    wanted = "a time since the blackout" if key == "deadline" else f"a value from {least:g} to {most:g}"
                    raise InputError(f"{cell} is not allowed. Give {wanted}.")
    return Critical(
        place=place,
        bus=bus,
        name=given.get("name", ("", ""))[1],
        mw=values.get("mw"),
        weight=values.get("weight"),
        deadline_minutes=values.get("deadline"),
    )

"""The start-up table that users keep in a spreadsheet."""

import math
import re
from dataclasses import dataclass, field, replace

from restore_env._basics.errors import InputError
from restore_env._importing.notes import Notes
from restore_env._importing.tables.headers import FIGURES, REACTIVE_FIGURES, Meaning, is_unit, meaning
from restore_env._importing.tables.reading import refuse_stray_cells
from restore_env._importing.tables.roster import Mention, Roster
from restore_env.files.table import NOT_GIVEN, Cells, Table, read_table
from restore_env.files.text import PathLike, naming

_YES, _NO = ("yes", "y", "true", "t", "1", "1.0", "x", "✓"), ("no", "n", "false", "f", "0", "0.0")
_KIND_OF_UNIT = re.compile(r"(n|non?[ _-]?)?(bs[ug]?|black[ _-]?start( unit)?)")
_NEVER = re.compile(r"9{4,}([.,]0*)?")
_SIZES = {"max_mw": "Pmax", "rating_mva": "rating"}
_IN_GRID_FILES = {"max_mw": "Pmax", "min_mw": "Pmin", "max_mvar": "Qmax", "min_mvar": "Qmin", "inertia_s": "H"}


@dataclass(frozen=True)
class Entry:
    """One unit's figures, by the case file's keys, and the place that gave them."""

    place: str
    values: dict[str, float] = field(default_factory=dict)
    shares: dict[str, float] = field(default_factory=dict)
    """Figures that are given as a share of Pmax."""
    black_start: bool | None = None
    fuel: str = ""
    """The words of all its columns on fuel and type."""
    titles: dict[str, str] = field(default_factory=dict)
    """The header of each key's column."""

    def in_its_own_words(self, message: str) -> str:
        """A unit's own checks name the keys of a case file, where the files have their own."""
        words = _IN_GRID_FILES | {key: repr(title) for key, title in self.titles.items()}
        return re.sub(r"\w+", lambda word: words.get(word[0], word[0]), message)


def read_units(path: PathLike, roster: Roster, notes: Notes, *, voltage: bool = False) -> dict[str, Entry]:
    """By machine name."""
    with naming(path):
        table = _with_units_row(
            read_table(path, _is_header, 'the column "unit" or "bus", and one such as "cranking_mw",')
        )
        columns = _columns(table, roster, FIGURES + REACTIVE_FIGURES * voltage, notes)
        fuels = [at for at, column in columns.items() if column.key == "fuel"]
        columns = {at: column for at, column in columns.items() if at not in fuels}
        if not table.rows:
            raise InputError("there is no row under the header. Add a row per unit.")
        mentions, by_row, titles = [], {}, {x.key: table.header[at] for at, x in columns.items()}
        for number, cells in table.rows:
            with naming(f"row {number}"):
                refuse_stray_cells(table, cells)
                row = {x.key: (x, cells[at]) for at, x in columns.items() if cells[at].lower() not in ("", *NOT_GIVEN)}
                for key in [
                    key for key, (_, cell) in row.items() if key.endswith("minutes") and _NEVER.fullmatch(cell)
                ]:
                    notes.add(
                        "Times of 9999 in the table are placeholders, and count as not given",
                        f"row {number} ({titles[key]!r})",
                    )
                    del row[key]
                fuel = " ".join(cells[at] for at in fuels if cells[at].lower() not in NOT_GIVEN).strip()
                if not row:
                    continue
                unit, bus, machine_id = (row.pop(key, (None, ""))[1] for key in ("unit", "bus", "id"))
                if not (unit or bus):
                    raise InputError("no unit or bus is given. Give one, or remove the row.")
                mentions.append(Mention(number, unit, bus, machine_id))
                by_row[number] = _entry(
                    Entry(f"{path}: row {number}", fuel=fuel, titles=titles), table, [*row.values()]
                )
        entries: dict[str, Entry] = {}
        for number, machines in roster.assign(mentions, notes).items():
            entry = by_row[number]
            for size in sorted(_SIZES.keys() & entry.values.keys()) if len(machines) > 1 else ():
                notes.add(f"Skipped the table's {_SIZES[size]} where one row stands for several units", f"row {number}")
                entry = replace(entry, values={key: mw for key, mw in entry.values.items() if key != size})
            for machine in machines:
                if machine.name in entries:
                    earlier = entries[machine.name].place
                    raise InputError(f"row {number}: {machine.name} already has a row ({earlier}). Keep one.")
                entries[machine.name] = entry
    return entries


def _is_header(cells: Cells) -> bool:
    return len(cells) > 1 and any(meaning(cell).key in ("unit", "bus") for cell in cells[:200])


def _with_units_row(table: Table) -> Table:
    """A first row of units alone, such as ",MW,min", belongs to the header."""
    if not (table.rows and all(map(is_unit, table.rows[0][1])) and not any(map(_is_answer, table.rows[0][1]))):
        return table
    units = zip(table.header, table.rows[0][1], strict=True)
    header = [f"{title} ({unit})" if unit not in ("", *NOT_GIVEN) else title for title, unit in units]
    return replace(table, header=header, rows=table.rows[1:])


def _is_answer(cell: str) -> bool:
    return cell.lower() in _YES + _NO


def _columns(table: Table, roster: Roster, figures: tuple[str, ...], notes: Notes) -> dict[int, Meaning]:
    """The columns that are read, by their place."""
    cells = [[row[at] for _, row in table.rows if row[at]] for at in range(len(table.header))]
    meanings = [_meaning(title, own) for title, own in zip(table.header, cells, strict=True)]

    def merit(at: int) -> tuple[bool, ...]:
        names_units = meanings[at].key == "unit" and bool(cells[at]) and all(map(roster.knows, cells[at]))
        return not meanings[at].doubt, names_units, meanings[at].exact

    columns = {at: column for at, column in enumerate(meanings) if column.key == "fuel"}
    for key in ("unit", "bus", "id", *figures):
        best, *others = sorted((at for at, x in enumerate(meanings) if x.key == key), key=merit, reverse=True) or [-1]
        if best < 0:
            continue
        if meanings[best].doubt:
            raise InputError(
                f"the column {table.header[best]!r} is not read as {key}, as {meanings[best].doubt}. "
                f"Head it {key!r} and give it in that unit, or remove it."
            )
        if others and merit(others[0]) == merit(best):
            raise InputError(
                f"the columns {table.header[best]!r} and {table.header[others[0]]!r} both give {key}. Keep one."
            )
        columns[best] = meanings[best]
    if not any(column.key in (*figures, "fuel") for column in columns.values()):
        raise InputError(f"no column gives a figure. Use some of: {', '.join(figures)}, fuel.")
    for at, title in enumerate(table.header):
        if column := columns.get(at):
            how = f" ({column.unit})" if column.unit else " (yes means no)" * column.inverted
            notes.add(f"The table's column {title!r} is read as {column.key}{how}")
        elif meanings[at].key not in ("", "unit", "bus", "id", *figures):
            notes.add("Skipped columns of the units table that only the voltage model uses", repr(title))
        elif title:
            notes.add("Skipped columns of the units table", repr(title))
    return columns


def _meaning(title: str, cells: list[str]) -> Meaning:
    """A column such as "type" is known by its cells, if they say BS and NBS."""
    found = meaning(title)
    if title and found.key in ("", "fuel") and any(_KIND_OF_UNIT.fullmatch(cell.lower()) for cell in cells):
        plain = all(_KIND_OF_UNIT.fullmatch(cell.lower()) for cell in cells)
        return Meaning(
            "black_start", exact=False, doubt="" if plain else "only some of its cells are about black start"
        )
    return found


def _entry(entry: Entry, table: Table, row: list[tuple[Meaning, str]]) -> Entry:
    for column, cell in row:
        with naming(repr(entry.titles[column.key])):
            if column.key == "black_start":
                entry = replace(entry, black_start=_black_starts(cell, column.inverted))
                continue
            share = column.unit.startswith("%")
            if column.key == "start_failure" and cell.endswith("%"):
                column, cell = replace(column, factor=0.01), cell.removesuffix("%").rstrip()
            value = table.number(cell.removesuffix("%").rstrip() if share else cell)
            (entry.shares if share else entry.values)[column.key] = float(f"{value * column.factor:.15g}")
            if column.key == "max_mw" and not 0 <= value < math.inf:
                raise InputError(f"{cell} is not allowed. Give a value above 0, or leave the cell empty.")
    return entry


def _black_starts(cell: str, inverted: bool) -> bool:
    if kind := _KIND_OF_UNIT.fullmatch(cell.lower()):
        return not kind[1]
    if not _is_answer(cell):
        raise InputError(f"{cell!r} is not allowed. Write yes or no.")
    return (cell.lower() in _YES) != inverted

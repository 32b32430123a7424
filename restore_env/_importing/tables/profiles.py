"""The table of what wind and solar plants have available: a column per plant, or a row per plant and time."""

import re
from collections import defaultdict
from typing import NamedTuple

from restore_env._basics.errors import InputError
from restore_env._importing.notes import Notes
from restore_env._importing.tables.roster import Roster
from restore_env._importing.tables.times import MINUTES_IN, is_clock, minutes_of, minutes_of_date, words_of
from restore_env.case.elements import MAX_PROFILE_POINTS, Generator
from restore_env.files.table import NOT_GIVEN, Cells, Table, read_table
from restore_env.files.text import PathLike, naming

_TIME = {"time", "timestamp", "datetime", "t", *(word for word, minutes in MINUTES_IN.items() if 1 <= minutes <= 60)}
_PLANT = {"unit", "plant", "generator", "gen", "name", "bus"}
_VALUE = {"available", "availability", "share", "factor", "output", "power", "mw", "kw", "percent", "pu"}
_UNIT = re.compile(r"(?i)(?:[\s_]*[(\[]|[\s_]+)([mk]w|%|percent|pu|p\.u\.|share)[)\]]?$")
_OVER_PMAX = 1.001


class _Figure(NamedTuple):
    row: int
    plant: str
    """As the table calls it."""
    title: str
    minutes: float
    cell: str


def _is_time(title: str) -> bool:
    words = words_of(title)
    return bool(words & _TIME) and words <= {*_TIME, *MINUTES_IN, "in", "since", "after", "blackout", "start", "date"}


def _is_header(cells: Cells) -> bool:
    return len(cells) > 1 and any(map(_is_time, cells))


def with_profiles(path: PathLike, units: list[Generator], roster: Roster, notes: Notes) -> list[Generator]:
    plants = {unit.name: unit for unit in units if not unit.governor}
    points = defaultdict[str, dict[float, float]](dict)
    with naming(path):
        table = read_table(path, _is_header, 'the column "minute", and one per plant,')
        for figure in _figures(table, roster, notes):
            with naming(f"row {figure.row}, {figure.title!r}"):
                named = [machine.name for machine in roster.find(figure.plant)]
                own = [plants[name] for name in named if name in plants]
                if not own and figure.plant not in points:
                    notes.add("Skipped profiles of units that are no plants of the case", figure.plant)
                    points[figure.plant] = {}
                for plant in own:
                    if figure.minutes in points[plant.name]:
                        raise InputError(f"{plant.name} has minute {figure.minutes:g} twice. Keep one.")
                    if len(points[plant.name]) == MAX_PROFILE_POINTS:
                        raise InputError(f"more than the limit of {MAX_PROFILE_POINTS} times. Keep the first days.")
                    points[plant.name][figure.minutes] = _share(table, figure, sum(x.max_mw for x in own))
        if not any(points.values()):
            raise InputError(
                "it has no figure for a plant of the grid. Name wind or solar plants; an inertia of 0 in the units "
                "table marks one."
            )
    for name in plants:
        notes.add(
            f"Plants {'that follow the table of profiles' if points[name] else 'with no profile give up to Pmax'}", name
        )
    return [x.replace(available=sorted(points[x.name].items())) if x.name in plants else x for x in units]


def _figures(table: Table, roster: Roster, notes: Notes) -> list[_Figure]:
    time, *others = (at for at, title in enumerate(table.header) if _is_time(title))
    if others:
        raise InputError(f"{table.header[time]!r} and {table.header[others[0]]!r} both give the time. Keep one.")
    dates = [at for at, title in enumerate(table.header) if words_of(title) == {"date"}][:1]
    rest = [at for at in range(len(table.header)) if at not in (time, *dates)]
    naming_columns = [at for at in rest if set() < words_of(table.header[at]) <= _PLANT]
    if naming_columns:
        rest = [at for at in rest if words_of(table.header[at]) & _VALUE]
        if len(rest) != 1:
            raise InputError('a table with a row per plant needs one column of figures. Head it "share" or "MW".')
    for at in [] if naming_columns else rest.copy():
        if not (roster.knows(table.header[at]) or any(re.match(r"[-+.,]?\d", cells[at]) for _, cells in table.rows)):
            notes.add("Skipped columns of the profiles that hold no figures", repr(table.header[at]))
            rest.remove(at)
    figures, times = [], []
    for row, cells in table.rows:
        with naming(f"row {row}"):
            if not cells[time]:
                raise InputError(f"{table.header[time]!r} is empty. Give a time, or remove the row.")
            minutes = minutes_of(table, table.header[time], cells[time]) + sum(
                minutes_of_date(cells[at]) for at in dates
            )
        times.append(minutes)
        for at in (at for at in rest if cells[at].lower() not in ("", *NOT_GIVEN)):
            plant = cells[naming_columns[0]] if naming_columns else _UNIT.sub("", table.header[at])
            figures.append(_Figure(row, plant, table.header[at], minutes, cells[at]))
    if not (table.rows and (dates or any(is_clock(cells[time]) for _, cells in table.rows))):
        return figures
    first, words = times[0], " ".join(table.rows[0][1][at] for at in (*dates, time))
    notes.add(f"The restoration begins at the first time of the profiles, {words}")
    for figure in (figure for figure in figures if figure.minutes < first):
        raise InputError(f"row {figure.row}: its time is before the first row's. Past midnight, give dates too.")
    return [figure._replace(minutes=round(figure.minutes - first, 6)) for figure in figures]


def _share(table: Table, figure: _Figure, max_mw: float) -> float:
    words, value = words_of(figure.title), table.number(figure.cell.removesuffix("%").rstrip())
    wholes = {"percent": 100.0, "mw": max_mw, "kw": 1000 * max_mw}
    whole = 100.0 if figure.cell.endswith("%") else next((size for word, size in wholes.items() if word in words), 1.0)
    if not 0 <= value <= _OVER_PMAX * whole:
        mend = f"Give 0 to {whole:g}"
        mend += f", or head the column '{figure.title} (MW)' or '{figure.title} (%)'" * (whole == 1 and value > 0)
        raise InputError(f"{figure.cell} is not allowed. {mend}.")
    return min(round(value / whole, 9), 1.0)

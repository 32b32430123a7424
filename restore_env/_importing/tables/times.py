"""Times as people write them in a table."""

import re
from datetime import UTC, datetime

from restore_env._basics.errors import InputError
from restore_env.files.table import Table, header_key

_SPELLINGS = {1 / 60: "s sec seconds", 1: "min mins minute minutes", 60: "h hr hrs hour hours", 1440: "d day days"}
MINUTES_IN = {word: minutes for minutes, words in _SPELLINGS.items() for word in words.split()}
_CLOCK = re.compile(r"(?:(\d{1,3}) days?, )?(\d{1,4}):([0-5]\d)(?::([0-5]\d))?", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)


def words_of(title: str) -> set[str]:
    return set(header_key(title.replace("%", " percent ")).split("_")) - {""}


def is_clock(cell: str) -> bool:
    return ":" in cell or bool(_DATE.match(cell))


def minutes_of_date(cell: str) -> float:
    """Since some fixed day."""
    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        raise InputError(f"{cell!r} is not read as a date. Write it as 2030-01-31, or 2030-01-31 14:00.") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() / 60


def minutes_of(table: Table, title: str, cell: str) -> float:
    """A number in the unit of its cell or its header, or hours and minutes, or a date and time."""
    headed = {MINUTES_IN[word] for word in words_of(title) & MINUTES_IN.keys()}
    if clock := _CLOCK.fullmatch(cell):
        if headed and 60 not in headed:
            raise InputError(f"{cell} would be hours and minutes, and the header has another unit. Write a number.")
        days, hours, minutes, seconds = (int(part or 0) for part in clock.groups())
        return 60 * (24 * days + hours) + minutes + seconds / 60
    if is_clock(cell):
        return minutes_of_date(cell)
    parts = re.fullmatch(r"([^a-z]*(?:e[+-]?\d+)?)\s*([a-z]*)", cell.lower())
    if not (parts and parts[1] and parts[2] in ("", *MINUTES_IN)):
        raise InputError(f"{cell!r} is not a time. Write it as 90 min, 1.5 h or 1:30.")
    value, factors = table.number(parts[1].strip()), {MINUTES_IN[parts[2]]} if parts[2] else headed
    if len(factors) != 1:
        raise InputError(f"{cell} has no unit. Put one in the header: (min) or (h).")
    if not 0 <= value * min(factors) < 1e6:
        raise InputError(f"{cell} is not allowed. Give a time from 0 on.")
    return float(f"{value * min(factors):.12g}")

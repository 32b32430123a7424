"""Times as people write them in a table."""

import re
from datetime import datetime

from restore_env._basics.errors import InputError
from restore_env.files.table import Table, header_key

MINUTES_IN = dict.fromkeys(("min", "mins", "minute", "minutes"), 1.0) | dict.fromkeys(
    ("h", "hr", "hrs", "hour", "hours"), 60.0
)
_CLOCK = re.compile(r"(?:(\d{1,3}) days?, )?(\d{1,4}):([0-5]\d)(?::([0-5]\d))?", re.ASCII)


def words_of(title: str) -> set[str]:
    return set(header_key(title.replace("%", " percent ")).split("_")) - {""}


def is_clock(cell: str) -> bool:
    return ":" in cell


def minutes_of(table: Table, title: str, cell: str) -> float:
    """A number in the unit of its cell or its header, or hours and minutes, or a date and time."""
    if clock := _CLOCK.fullmatch(cell):
        days, hours, minutes, seconds = (int(part or 0) for part in clock.groups())
        return 60 * (24 * days + hours) + minutes + seconds / 60
    if is_clock(cell):
        try:
            return (datetime.fromisoformat(cell).replace(tzinfo=None) - datetime(2000, 1, 1)).total_seconds() / 60
        except ValueError:
            raise InputError(f"{cell!r} is not a time. Write minutes, or 1:30, or 2030-01-31 14:00.") from None
    number = cell.lower().rstrip("abcdefghijklmnopqrstuvwxyz")
    units = {cell.lower()[len(number) :]} & MINUTES_IN.keys()
    value = table.number(number.strip() if units else cell)
    factors = {MINUTES_IN[word] for word in units or words_of(title) & MINUTES_IN.keys()}
    if len(factors) != 1:
        raise InputError(f"{cell} has no unit. Head the column '{title} (min)' or '{title} (h)'.")
    if not 0 <= value < 1e6:
        raise InputError(f"{cell} is not allowed. Give a time from 0 on.")
    return float(f"{value * factors.pop():.12g}")

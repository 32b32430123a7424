"""A line of a RAW file, as fields."""

import math
import re
from dataclasses import dataclass

from restore_env._basics.errors import InputError
from restore_env._importing.formats.grid_data import GridData, bus_name

ON_OFF = range(2)
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|/.*|,|[^\s,/'"]+|['"]""")
_END_LABEL = re.compile(r"END OF ([A-Z -]+?) DATA")


@dataclass(frozen=True)
class Row:
    """One line's fields. Text keeps its quotes, and a field that is left to its default is empty."""

    line: int
    fields: list[str]
    comment: str

    def number(self, at: int, name: str, default: float | None = None) -> float:
        word = self.fields[at] if at < len(self.fields) else ""
        if not word and default is not None:
            return default
        try:
            value = float(word.upper().replace("D", "E"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            found = f"is {word[:40]}" if word else "is missing"
            raise InputError(f"{name}, field {at + 1}, {found}. Give a number, and check the version in the header.")
        return value

    def code(self, at: int, name: str, default: int, allowed: range) -> int:
        value = self.number(at, name, default)
        if value not in allowed:
            raise InputError(
                f"{name}, field {at + 1}, is {value:g}. Give {allowed[0]} to {allowed[-1]}, write decimals with a "
                "point, and check the version in the header."
            )
        return int(value)

    def bus(self, at: int, grid: GridData) -> str:
        """A minus sign only marks the metered end."""
        return bus_name(grid, abs(self.number(at, "the bus number")))

    def ratings(self, first: int) -> tuple[float, ...]:
        words = ("first", "second", "third")
        return tuple(self.number(at, f"the {word} rating", 0) for at, word in enumerate(words, first))

    def as_written(self, at: int) -> str:
        """A field without its quotes and padding, or nothing if the line leaves it out."""
        word = "".join(self.fields[at : at + 1])
        return (word[1:-1] if self.is_text(at) else word).strip()

    def text(self, at: int) -> str:
        return self.as_written(at).upper()

    def is_text(self, at: int) -> bool:
        return "".join(self.fields[at : at + 1]).startswith(("'", '"'))

    @property
    def ends_file(self) -> bool:
        return self.fields[0].upper() == "Q"

    @property
    def label(self) -> str:
        """The section that an end mark's comment names."""
        found = _END_LABEL.search(self.comment.upper())
        return found[1].lower() if found else ""


def split_row(number: int, line: str) -> Row:
    fields, comment, open_field = [], "", True
    for token in _TOKEN.findall(line):
        if token[0] == "/":
            comment = token
        elif token != "," or open_field:
            fields.append("" if token == "," else token)
        open_field = token == ","
    return Row(number, fields, comment)

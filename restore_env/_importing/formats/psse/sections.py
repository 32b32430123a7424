"""A PSS/E RAW file as sections of records.

As in PSS/E, a section is known by its place. The words after an end mark are a comment, and serve only to tell
whether an optional section is there, and to catch a file that has lost one.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from restore_env._basics.errors import InputError

VERSIONS = range(30, 37)
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|/.*|,|[^\s,/'"]+|['"]""")
_STATED_VERSION = re.compile(r"PSS\S{0,4}E[- ]?(\d\d)", re.IGNORECASE)
_END_LABEL = re.compile(r"END OF ([A-Z -]+?) DATA")
_READ = ("bus", "load", "fixed shunt", "generator", "branch", "transformer")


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

    def text(self, at: int) -> str:
        return "".join(self.fields[at : at + 1]).strip("'\"").strip().upper()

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


@dataclass
class RawFile:
    version: int
    header: Row
    sections: dict[str, list[list[Row]]] = field(default_factory=dict)
    """Each record is a row, or for a transformer four or five."""
    skipped: list[str] = field(default_factory=list)
    """The sections after the transformers that hold something."""


def split_raw(text: str) -> RawFile:
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if not line.lstrip().startswith("@!")]
    while lines and not lines[0][1].strip():
        del lines[0]
    if not lines:
        raise InputError("it is empty. Give a PSS/E RAW file.")
    header = _row(*lines[0])
    raw = RawFile(_version(header, [line for _, line in lines[1:3]]), header)
    rows = [row for number, line in lines[:2:-1] if (row := _row(number, line)).fields]  # the next one is last
    if raw.version >= 34 and rows and not (rows[-1].fields[0].isdecimal() and len(rows[-1].fields) > 1):
        list(_records(rows, "system-wide"))
    names = ["bus", "load", *["fixed shunt"] * (raw.version > 30), "voltage droop control", "generator"]
    for name in [*names, "switching device rating set", "branch", "system switching device", "transformer"]:
        raw.sections[name] = list(_records(rows, name)) if _is_next(raw, rows, name) else []
    for name, held in _later_sections(rows[::-1], raw.version):
        if name == "switched shunt":
            raw.sections[name] = [[row] for row in held]
        elif name == "substation":
            raw.sections[name] = _substations(held)
            raw.skipped.append(name)
        elif name not in ("area", "zone", "owner", "inter-area transfer"):  # these hold no equipment
            raw.skipped.append(name)
    return raw


def _row(number: int, line: str) -> Row:
    fields, comment, open_field = [], "", True
    for token in _TOKEN.findall(line):
        if token[0] == "/":
            comment = token
        elif token != "," or open_field:
            fields.append("" if token == "," else token)
        open_field = token == ","
    return Row(number, fields, comment)


def _version(header: Row, titles: list[str]) -> int:
    """The header's third field, which version 30 may lack; its comment then names the program that wrote it."""
    stated = _STATED_VERSION.search(header.comment)
    # A file from before version 30 may repeat a fuller header as its title.
    repeated = [row.text(2) for row in (_row(0, title) for title in titles) if row.text(0) == "0"]
    word = header.text(2) or (stated[1] if stated else "".join(repeated[:1]))
    if not re.fullmatch(r"\d{1,3}(\.\d*)?", word, re.ASCII) or header.text(0) not in ("0", "1"):
        raise InputError(
            "this file states no PSS/E RAW version in its first line. Begin it as in '0, 100.0, 33' for version 33."
        )
    if int(float(word)) not in VERSIONS:
        raise InputError(
            f"this file is PSS/E RAW version {word}, and versions {VERSIONS[0]} to {VERSIONS[-1]} can be read. "
            "Save it again as version 33."
        )
    return int(float(word))


def _is_next(raw: RawFile, rows: list[Row], name: str) -> bool:
    """Whether the section comes now. Programs other than PSS/E leave out those that are new in 34 and 36."""
    if name in _READ:
        return True
    if not rows or raw.version < (34 if name == "system switching device" else 36):
        return False
    first = rows[-1]
    if name == "system switching device":
        # A transformer's third field is a bus, and its second line, unlike a switch's, has no circuit id.
        return first.fields[0] == "0" or first.is_text(2) or not (first.is_text(3) or first.text(2) == "0")
    if first.fields[0] != "0":
        return first.is_text(0)
    if name == "voltage droop control":
        return first.label != "generator"
    following = rows[-2] if len(rows) > 1 else first
    return first.label != "branch" and (bool(first.label) or following.is_text(2))


def _records(rows: list[Row], name: str) -> Iterator[list[Row]]:
    """Take one section off `rows`. A Q ends the data, and the sections after it are empty."""
    empty = True
    while rows and not rows[-1].ends_file:
        first = rows.pop()
        if first.fields[0] == "0":
            if first.label in _READ and first.label != name and not empty:
                raise InputError(
                    f"line {first.line}: the {first.label} data end where the {name} data should. "
                    "Check the version in the header, and that each section ends with a line of 0."
                )
            return
        if "'" in first.fields or '"' in first.fields:
            raise InputError(f"line {first.line}: a quote is not closed. Close it, or remove it from the name.")
        more = 0 if name != "transformer" else 3 if first.text(2) in ("", "0") else 4
        if len(rows) < more:
            rows.clear()
            break
        empty = False
        yield [first, *(rows.pop() for _ in range(more))]
    if not rows:
        raise InputError(f"it ends in its {name} data. The file may be cut short; give the whole file.")


def _later_sections(rows: list[Row], version: int) -> Iterator[tuple[str, list[Row]]]:
    names = ["area", "two-terminal dc", "vsc dc line", "impedance correction", "multi-terminal dc"]
    names += ["multi-section line", "zone", "inter-area transfer", "owner", "facts device"]
    names.insert(3 if version == 30 else len(names), "switched shunt")
    names += ["gne device"] * (version >= 32) + ["induction machine"] * (version >= 33) + ["substation"]
    held: list[Row] = []
    for at, row in enumerate(rows):
        if row.ends_file or not names:
            break
        if row.fields != ["0"]:
            held.append(row)
            continue
        # Some programs leave out sections here, and then only the end mark's comment tells.
        name = row.label.removesuffix(" node") if row.label.removesuffix(" node") in names else names[0]
        del names[: names.index(name) + 1]
        if held:
            yield name, held + rows[at:] * (name == "substation")
        held = []


def _substations(rows: list[Row]) -> list[list[Row]]:
    """Each one's record with those of its nodes. Its switching devices and its terminals follow them, each to a 0."""
    parts: list[list[Row]] = [[]]
    for row in rows:
        if row.ends_file:
            break
        if row.fields == ["0"]:
            parts.append([])
        else:
            parts[-1].append(row)
    return [part for part in parts[::3] if part]

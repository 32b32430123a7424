"""A PSS/E RAW file as sections of records.

As in PSS/E, a section is known by its place. The words after an end mark are a comment, and serve only to tell
whether an optional section is there, and to catch a file that has lost one.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from restore_env._basics.errors import InputError
from restore_env._importing.formats.psse.rows import Row, split_row

VERSIONS = range(30, 37)
_STATED_VERSION = re.compile(
    r"(?:PSS\S{0,4}E|RAWD?|\b(?:V|VER|VERSION|REV|REVISION))[-_ .:=]*(\d\d)(?![\d:/-])", re.IGNORECASE
)
_READ = ("bus", "load", "fixed shunt", "generator", "branch", "transformer")
_NO_EQUIPMENT = (
    "area",
    "multi-section line",
    "zone",
    "inter-area transfer",
    "owner",
    "load type",
    "interface",
    "interface element",
)


@dataclass
class RawFile:
    version: int
    header: Row
    sections: dict[str, list[list[Row]]] = field(default_factory=dict)
    """Those that may hold equipment. A record is one row, or for some kinds several."""
    ends_before: str = ""
    """The next section, in a file that stops with no Q where more equipment could follow."""


def split_raw(text: str) -> RawFile:
    lines = [
        (number, line)
        for number, line in enumerate(text.partition("\x1a")[0].split("\n"), 1)
        if not line.lstrip().startswith("@!")
    ]
    while lines and not lines[0][1].strip():
        del lines[0]
    if not lines:
        raise InputError("it is empty. Give a PSS/E RAW file.")
    header = split_row(*lines[0])
    raw = RawFile(_version(header, [split_row(*line) for line in lines[1:4]]), header)
    rows = [row for number, line in lines[:2:-1] if (row := split_row(number, line)).fields]  # the next one is last
    if raw.version >= 34 and rows and not (rows[-1].fields[0].isdecimal() and len(rows[-1].fields) > 1):
        list(_records(rows, "system-wide"))
    names = ["bus", "load", *["fixed shunt"] * (raw.version > 30), "voltage droop control", "generator"]
    for name in [*names, "switching device rating set", "branch", "system switching device", "transformer"]:
        raw.sections[name] = list(_records(rows, name)) if _is_next(raw, rows, name) else []
    _add_later_sections(raw, rows[::-1])
    return raw


def _version(header: Row, following: list[Row]) -> int:
    """The header's third field, which version 30 may lack; its comment then names the program that wrote it."""
    stated = _STATED_VERSION.search(header.comment)
    # A file from before version 30 may repeat a fuller header as its title.
    repeated = [row.text(2) for row in following[:2] if row.text(0) == "0"]
    word = header.text(2) or (stated[1] if stated else "".join(repeated[:1]))
    if not re.fullmatch(r"\d{1,3}(\.\d*)?", word, re.ASCII) or header.text(0) not in ("0", "1"):
        likely = _likely_version(following[-1]) if following else 33
        raise InputError(
            f"this file states no PSS/E RAW version in its first line. Give it as the third field, as in "
            f"'0, 100.0, {likely}' for version {likely}."
        )
    if int(float(word)) not in VERSIONS:
        raise InputError(
            f"this file is PSS/E RAW version {word}, and versions {VERSIONS[0]} to {VERSIONS[-1]} can be read. "
            "Save it again as version 33."
        )
    return int(float(word))


def _likely_version(first: Row) -> int:
    """By the first line of data. Version 30 has a bus's shunt among its 11 fields, and 34 begins with settings."""
    if not "".join(first.fields[:1]).isdecimal() or first.fields[0] == "0":
        return 34
    return 30 if len(first.fields) in (10, 11) else 33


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
        raise _cut_short(name)


def _cut_short(name: str) -> InputError:
    return InputError(
        f"it ends in its {name} data. The file may be cut short; give the whole file, or end it with a Q."
    )


def _add_later_sections(raw: RawFile, rows: list[Row]) -> None:
    names = ["area", "two-terminal dc", "vsc dc line", "impedance correction", "multi-terminal dc"]
    names += ["multi-section line", "zone", "inter-area transfer", "owner", "facts device"]
    names.insert(3 if raw.version == 30 else len(names), "switched shunt")
    names += ["gne device"] * (raw.version >= 32) + ["induction machine"] * (raw.version >= 33)
    names += ["load type", "interface", "interface element"] * (raw.version >= 36) + ["substation"]
    held: list[Row] = []
    for at, row in enumerate(rows):
        if not (row.ends_file or row.fields == ["0"]):
            held.append(row)
            continue
        name = _named_section(row.label, names)
        del names[: names.index(name) + 1]
        if held and name not in _NO_EQUIPMENT:
            raw.sections[name] = _grouped(name, held + rows[at:] * (name == "substation"), raw.version)
        if row.ends_file or not names:
            return
        held = []
    promised = bool(rows) and "BEGIN" in rows[-1].comment.upper() and "switched shunt" in names
    if promised or (held and held[0].fields[0].upper() != "END"):
        raise _cut_short(names[0])
    raw.ends_before = names[0] if "switched shunt" in names else ""


def _named_section(label: str, coming: list[str]) -> str:
    """Some programs leave out sections, and then only the end mark's comment tells which one ends."""
    alike = [name for name in coming if label and label.split()[0] == name.split()[0]]
    return label if label in coming else (alike or coming)[0]


def _grouped(name: str, rows: list[Row], version: int) -> list[list[Row]]:
    """A later section's rows, as records."""
    if name == "substation":
        return _substations(rows)
    if name in ("two-terminal dc", "vsc dc line"):
        return [rows[at : at + 3] for at in range(0, len(rows), 3)]
    records: list[list[Row]] = []
    for row in rows:
        if records and _goes_on(name, records[-1], row, version):
            records[-1].append(row)
        else:
            records.append([row])
    return records


def _goes_on(name: str, record: list[Row], row: Row, version: int) -> bool:
    if name == "multi-terminal dc":
        return len(record) <= sum(int(count) for count in record[0].fields[1:4] if re.fullmatch("[0-9]{1,4}", count))
    if name == "impedance correction":  # a table's first line has its number before the points
        return version >= 34 and len(row.fields) % 3 == 0
    return name == "gne device" and not (row.is_text(0) and row.is_text(1) and len(row.fields) > 5)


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

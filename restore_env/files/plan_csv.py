"""A plan as a switching order: a row per step and operator, a column per part, and one per number that it gives."""

import itertools
from collections import Counter
from typing import Any

from restore_env._basics.errors import InputError, suggest
from restore_env._plans.action import CONTROL_PARTS, SWITCHING_PARTS, Event, event_words
from restore_env.files.table import MAX_ROWS, Cells, Table, csv_line, header_key, read_table
from restore_env.files.text import PathLike, naming

_POWERS = ("storage_mw", "dispatch_mw", *CONTROL_PARTS)
_OCCASIONAL = ("voltage_min_pu", "voltage_max_pu", "loading", "events", "held")
"""The columns that are there only if some step fills them."""
_MOST_REASONS = 32_000
"""Letters in a cell of reasons. Excel takes 32,767, and a step of many operators can have more."""
_LABELS = ("format", "case", "planner")
_RESULTS = ("nadir_hz", "asf_nadir_hz", "zenith_hz", *_OCCASIONAL, "secure", "rejected")
_IGNORED = (*_RESULTS, "minute", "note", "notes", "comment", "comments", "remark", "remarks", "description")


def document_text(document: dict[str, Any]) -> str:
    steps = document["steps"]
    powers = [(part, name) for part in _POWERS for name in dict.fromkeys(n for s in steps for n in s.get(part, ()))]
    outcomes = [step["outcome"] for step in steps if "outcome" in step]
    results = [key for key in _RESULTS if any(key in x and (x[key] or key not in _OCCASIONAL) for x in outcomes)]
    header = ["step", *SWITCHING_PARTS, *(f"{part}:{name}" for part, name in powers), *results, *_LABELS]
    # In a column of notes, which every release passes over, and in the first row only.
    note = [f"Synthetic data: {', '.join(x)}"] if (x := document.get("summary", {}).get("synthetic")) else []
    lines = [csv_line(header + ["note"] * len(note))]
    for step in steps:
        shown = [_result_cell(key, step["outcome"][key]) for key in results]
        figures = [step.get(part, {}).get(name) for part, name in powers] + shown
        orders = (step[part] if isinstance(step[part], list) else [step[part]] for part in SWITCHING_PARTS)
        for names in itertools.zip_longest(*orders):
            lines.append(csv_line([step["step"], *names, *figures, *(document[key] for key in _LABELS), *note]))
            figures, note = [None] * len(figures), [""] * len(note)
    if len(lines) > MAX_ROWS:
        raise InputError(f"it would pass the limit of {MAX_ROWS} rows. Write it as .json.")
    # The byte-order mark makes spreadsheets read names as UTF-8.
    text = "".join(lines)
    return text if text.isascii() else "\ufeff" + text


def _result_cell(key: str, value: Any) -> Any:
    if key == "rejected":
        return "; ".join(f"{x['part']} {x['name']}: {x['reason']}" for x in value)[:_MOST_REASONS]
    if key == "held":
        return "; ".join(value)[:_MOST_REASONS]
    if key == "events":
        return "; ".join(event_words(Event(**x)) for x in value)[:_MOST_REASONS]
    return round(value, 4) if isinstance(value, float) else value


def read_document(path: PathLike, limit: int) -> dict[str, Any]:
    """The table in the shape of a JSON plan."""
    table = read_table(path, lambda cells: "step" in map(header_key, cells), 'the column "step"', limit=limit)
    columns = _columns(table.header)
    document: dict[str, Any] = {}
    steps: dict[float, dict[str, Any]] = {}
    for number, cells in table.rows:
        step: dict[str, Any] = {}
        for (key, name), title, cell in zip(columns, table.header, cells, strict=True):
            if cell and key not in _IGNORED:
                with naming(f"row {number}, column {title!r}"):
                    _put(document, step, table, key, name, cell)
        if "step" not in step:
            raise InputError(f"row {number} has no step. Give its number, or remove the row.")
        with naming(f"row {number}"):
            _merge(steps.setdefault(step["step"], {"step": step["step"]}), step)
    return document | {"steps": list(steps.values())}


def _merge(whole: dict[str, Any], row: dict[str, Any]) -> None:
    """Rows with one step's number are the orders of several operators."""
    for part in row.keys() & set(SWITCHING_PARTS):
        whole.setdefault(part, []).append(row[part])
    for part in row.keys() & set(_POWERS):
        for name, value in row[part].items():
            if whole.setdefault(part, {}).setdefault(name, value) != value:
                raise InputError(f"{part}:{name} differs from an earlier row of step {row['step']:g}. Give it once.")


def _put(document: dict[str, Any], step: dict[str, Any], table: Table, key: str, name: str, cell: str) -> None:
    if not key:
        raise InputError(f"{cell!r} stands under no header. Name the column, or remove it.")
    if key in _POWERS:
        step.setdefault(key, {})[name] = table.number(cell)
    elif key in _LABELS:
        value = table.number(cell) if key == "format" else cell
        if document.setdefault(key, value) != value:
            raise InputError(f"{cell!r} differs from the rows above. Keep one plan per file.")
    else:
        step[key] = table.number(cell) if key == "step" else cell


def _columns(header: Cells) -> list[tuple[str, str]]:
    columns = []
    known = ("step", *SWITCHING_PARTS, *_LABELS, *_IGNORED)
    for title in header:
        part, _, name = title.partition(":")
        key, name = header_key(part), name.strip()
        if key in _POWERS and not name:
            raise InputError(f"column {title!r} names no battery, unit, shunt or line. Write it as {key}:NAME.")
        if title and key not in _POWERS and (name or key not in known):
            raise InputError(f"unknown column {title!r}. {suggest(key, (*known, *(f'{p}:NAME' for p in _POWERS)))}")
        columns.append((key, name))
    for (key, name), count in Counter(columns).items():
        if key and count > 1:
            raise InputError(f"the column {key + ':' * bool(name) + name!r} is given twice. Keep one.")
    return columns

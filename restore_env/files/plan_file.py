"""Plans as files: JSON with every outcome, which may be gzipped, or a CSV switching order."""

import gzip
import io
import json
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from restore_env._basics.errors import InputError
from restore_env._basics.schema import Count, Name, Number, Record, check_format
from restore_env._plans.action import CONTROL_PARTS, SWITCHING_PARTS, Action, Outcome
from restore_env._plans.plan import Plan
from restore_env.case.whole import MAX_STEPS
from restore_env.files import plan_csv
from restore_env.files.text import PathLike, decode, name_from, naming, read_bytes
from restore_env.files.writing import encoded, write_whole

PLAN_FORMAT = 4
MAX_PLAN_BYTES = 512 * 2**20
"""Of the file, and of what a gzipped one unpacks to."""
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xls")
_ORDER_PARTS = (*SWITCHING_PARTS, "storage_mw", "dispatch_mw", *CONTROL_PARTS)
_WITHOUT_OUTCOMES = "The steps' outcomes are left out, as the file would be too large. Replay works them out."


def _listed(value: Any) -> Any:
    return [] if value in ("", None) else value if isinstance(value, list) else [value]


_Part = Annotated[list[Name], BeforeValidator(_listed)]


class _Step(Record):
    step: Annotated[Count, Field(ge=1, le=MAX_STEPS)]
    line: _Part = Field(default_factory=list)
    load: _Part = Field(default_factory=list)
    generator: _Part = Field(default_factory=list)
    storage: _Part = Field(default_factory=list)
    storage_mw: dict[Name, Number] | None = None
    dispatch_mw: dict[Name, Number] | None = None
    setpoint_pu: dict[Name, Number] | None = None
    shunt_mvar: dict[Name, Number] | None = None
    tap_ratio: dict[Name, Number] | None = None
    switching_dispatch_mw: dict[Name, Number] | None = None
    switching_setpoint_pu: dict[Name, Number] | None = None
    switching_shunt_mvar: dict[Name, Number] | None = None
    switching_tap_ratio: dict[Name, Number] | None = None
    outcome: Any = None


class _Orders(Record):
    """What replay reads. Outcomes, the summary and notes are let through unchecked."""

    case: str | None = None
    planner: str | None = None
    steps: list[_Step]
    summary: Any = None
    notes: Any = None


def _unzipped(data: bytes) -> bytes:
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_PLAN_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"not a whole gzip file ({error}). Copy it again, or take .gz off its name.") from None
    if len(data) > MAX_PLAN_BYTES:
        raise InputError(f"unpacks to more than the limit of {MAX_PLAN_BYTES // 2**20} MiB. Give a smaller plan.")
    return data


def _read_document(path: PathLike) -> dict[str, Any]:
    suffix = Path(path).suffix.lower()
    if suffix in _TABLE_SUFFIXES:
        return plan_csv.read_document(path, MAX_PLAN_BYTES)
    data = read_bytes(path, limit=MAX_PLAN_BYTES)
    document = parse_json(decode(_unzipped(data) if suffix == ".gz" else data))
    if not isinstance(document, dict):
        raise InputError('a plan is a JSON object. Write {"format": 1, "steps": [...]}.')
    return document


def is_plan_file(path: PathLike) -> bool:
    """Whether a file holds a plan, of any format and for any case."""
    try:
        document = _read_document(path)
    except InputError:
        return False
    return isinstance(document.get("steps"), list) and document.keys() <= {"format", *_Orders.model_fields}


def read_orders(path: PathLike) -> tuple[str | None, str, dict[int, Action]]:
    """A plan file's case name, planner name and actions by step. Errors do not name the file."""
    return read_steps(path)[:3]


def read_steps(path: PathLike) -> tuple[str | None, str, dict[int, Action], dict[int, dict[str, Any]]]:
    """As `read_orders`, and then the outcomes that it holds, by step and unchecked."""
    document = _read_document(path)
    check_format(document, PLAN_FORMAT, "plan")
    orders = _Orders(**document)
    for number, count in Counter(step.step for step in orders.steps).items():
        if count > 1:
            raise InputError(f"step {number} is given {count} times. Merge them, or renumber one.")
    actions = {
        step.step: Action(**step.model_dump(exclude={"step", "outcome"}, exclude_none=True)) for step in orders.steps
    }
    outcomes = {step.step: step.outcome for step in orders.steps if isinstance(step.outcome, dict)}
    return orders.case, orders.planner or name_from(path), actions, outcomes


def parse_json(text: str) -> Any:
    """Bad text is an `InputError` that names its line."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found = dict(pairs)
        if len(found) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            place = f"step {found['step']}: " if "step" in found else ""
            raise InputError(f"{place}the key {key!r} is given twice. Keep one.")
        return found

    try:
        return json.loads(text, object_pairs_hook=unique)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"not valid JSON: {error}. Use straight double quotes and decimal points, "
            "with no comments and no comma before a closing bracket."
        ) from None


def outcome_document(outcome: Outcome) -> dict[str, Any]:
    """An outcome as a plan's file has it."""
    records = ("rejected", "forced", "islands", "surprises")
    plain: dict[str, Any] = {key: [asdict(item) for item in getattr(outcome, key)] for key in records}
    plain["events"] = [asdict(event) | {"shed": list(event.shed)} for event in outcome.events]
    plain["switching"] = outcome.switching and dict(vars(outcome.switching))
    return vars(outcome) | plain | {key: list(getattr(outcome, key)) for key in ("violations", "held")}


def plan_document(plan: Plan) -> dict[str, Any]:
    """A plan as the contents of its JSON file."""
    steps = []
    for step in plan.steps:
        action = {
            key: value for key, value in vars(step.action).items() if value or key in (*SWITCHING_PARTS, "storage_mw")
        }
        steps.append({"step": step.step, **action, "outcome": outcome_document(step.outcome)})
    summary = asdict(plan.summary) | {key: list(getattr(plan.summary, key)) for key in ("unfinished", "synthetic")}
    if plan.summary.objective_bound is None:
        del summary["objective_bound"]
    head = {"format": PLAN_FORMAT, "case": plan.case, "planner": plan.planner}
    return head | {"summary": summary, "notes": list(plan.notes), "steps": steps}


def save_plan(plan: Plan, path: PathLike) -> None:
    """Write a plan as JSON, gzipped if `path` ends in .gz, or as a switching order if it ends in .csv.

    `replay` reads each. The idle steps at the end of an incomplete plan are left out.
    """
    save_document(plan_document(plan), path)


def check_plan_path(path: PathLike) -> None:
    """Refuse a path whose suffix promises a form that a plan is not written in."""
    name = Path(path).name.lower()
    if name.endswith((*_TABLE_SUFFIXES[1:], *(f"{suffix}.gz" for suffix in _TABLE_SUFFIXES))):
        raise InputError(f"{path}: plans are written as JSON or CSV. End the name in .json, .json.gz or .csv.")


def _is_idle(step: dict[str, Any], earlier: dict[str, Any]) -> bool:
    """Whether a step gives no order, and nothing happens in it that the one before does not tell."""
    outcome, before = step["outcome"], earlier["outcome"]
    moving = outcome["startup_mw"].keys() - set(outcome["held"])
    happenings = (moving, *(outcome[key] for key in ("events", "forced", "surprises")))
    if any(map(step.get, _ORDER_PARTS)) or any(happenings) or outcome["end"] not in (None, "out of steps"):
        return False
    return (
        outcome["violations"] == before["violations"] and outcome["dispatch_mw"].keys() == before["dispatch_mw"].keys()
    )


def _without_idle_end(document: dict[str, Any]) -> dict[str, Any]:
    steps, count = document["steps"], len(document["steps"])
    while count > 1 and _is_idle(steps[count - 1], steps[count - 2]):
        count -= 1
    return document | {"steps": steps[:count]}


def orders_alone(document: dict[str, Any]) -> dict[str, Any]:
    """What `plan_document` gives, without the outcomes and the steps that only wait."""
    steps = [{key: value for key, value in step.items() if key != "outcome"} for step in document["steps"]]
    return document | {"steps": [step for step in steps if any(map(step.get, _ORDER_PARTS))]}


def _json_parts(document: dict[str, Any]) -> Iterator[str]:
    """The JSON text, with a line per step."""
    head = json.dumps({key: value for key, value in document.items() if key != "steps"}, indent=1, ensure_ascii=False)
    yield f'{head.removesuffix("}").rstrip()},\n "steps": ['
    for at, step in enumerate(document["steps"]):
        yield f"{',' if at else ''}\n  {json.dumps(step, ensure_ascii=False)}"
    yield "\n ]\n}\n"


def _within_limit(parts: Iterable[str]) -> bytes | None:
    data = io.BytesIO()
    for part in parts:
        data.write(encoded(part))
        if data.tell() > MAX_PLAN_BYTES:
            return None
    return data.getvalue()


def save_document(document: dict[str, Any], path: PathLike) -> None:
    """Write what `plan_document` gives, as `save_plan` does. Where it would be too large, only its orders are."""
    check_plan_path(path)
    suffix, document = Path(path).suffix.lower(), _without_idle_end(document)

    def contents(own: dict[str, Any]) -> bytes | None:
        return _within_limit([plan_csv.document_text(own)] if suffix == ".csv" else _json_parts(own))

    with naming(path):
        data = contents(document) or contents(
            orders_alone(document) | {"notes": [*document["notes"], _WITHOUT_OUTCOMES]}
        )
        if data is None:
            raise InputError(f"its orders alone pass the limit of {MAX_PLAN_BYTES // 2**20} MiB. Give fewer.")
    # With no time stamp, the same plan gives the same file. Level 6 is the gzip program's own default.
    write_whole(path, gzip.compress(data, 6, mtime=0) if suffix == ".gz" else data)

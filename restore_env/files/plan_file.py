"""Plans as files: JSON with every outcome, or a CSV switching order."""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from restore_env._basics.errors import InputError
from restore_env._basics.schema import Count, Name, Number, Record, check_format
from restore_env._plans.action import SWITCHING_PARTS, Action
from restore_env._plans.plan import Plan, PlanStep
from restore_env.case.whole import MAX_STEPS
from restore_env.files import plan_csv
from restore_env.files.text import PathLike, read_text, write_whole

PLAN_FORMAT = 3
MAX_PLAN_BYTES = 512 * 2**20
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xls")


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
    outcome: Any = None


class _Orders(Record):
    """What replay reads. Outcomes, the summary and notes are let through and ignored."""

    case: str | None = None
    planner: str | None = None
    steps: list[_Step]
    summary: Any = None
    notes: Any = None


def read_orders(path: PathLike) -> tuple[str | None, str, dict[int, Action]]:
    """A plan file's case name, planner name and actions by step. Errors do not name the file."""
    if Path(path).suffix.lower() in _TABLE_SUFFIXES:
        document = plan_csv.read_document(path)
    else:
        document = parse_json(read_text(path, limit=MAX_PLAN_BYTES))
        if not isinstance(document, dict):
            raise InputError('a plan is a JSON object. Write {"format": 1, "steps": [...]}.')
    check_format(document, PLAN_FORMAT, "plan")
    orders = _Orders(**document)
    for number, count in Counter(step.step for step in orders.steps).items():
        if count > 1:
            raise InputError(f"step {number} is given {count} times. Merge them, or renumber one.")
    actions = {
        step.step: Action(**step.model_dump(exclude={"step", "outcome"}, exclude_none=True)) for step in orders.steps
    }
    return orders.case, orders.planner or Path(path).stem, actions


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


def _oldest_format(step: PlanStep) -> int:
    if step.outcome.events:
        return 3
    if step.action.tap_ratio or step.outcome.tap_ratio or {"overload", "deadline"} & {*step.outcome.violations}:
        return 3
    return 2 if step.outcome.islands or any(len(step.action.names(part)) > 1 for part in SWITCHING_PARTS) else 1


def plan_document(plan: Plan) -> dict[str, Any]:
    """A plan as the contents of its JSON file."""
    steps = []
    for step in plan.steps:
        action = {
            key: value for key, value in vars(step.action).items() if value or key in (*SWITCHING_PARTS, "storage_mw")
        }
        faults = {
            key: [asdict(item) for item in getattr(step.outcome, key)]
            for key in ("rejected", "forced", "islands", "surprises")
        }
        faults["events"] = [asdict(event) | {"shed": list(event.shed)} for event in step.outcome.events]
        outcome = vars(step.outcome) | faults | {"violations": list(step.outcome.violations)}
        steps.append({"step": step.step, **action, "outcome": outcome})
    summary = asdict(plan.summary) | {"unfinished": list(plan.summary.unfinished)}
    if plan.summary.objective_bound is None:
        del summary["objective_bound"]
    head = {"format": max(map(_oldest_format, plan.steps), default=1), "case": plan.case, "planner": plan.planner}
    return head | {"summary": summary, "notes": list(plan.notes), "steps": steps}


def save_plan(plan: Plan, path: PathLike) -> None:
    """Write a plan as JSON, or as a switching order if `path` ends in .csv. `replay` reads both."""
    save_document(plan_document(plan), path)


def check_plan_path(path: PathLike) -> None:
    """Refuse a path whose suffix is a spreadsheet's, which a plan is not written as."""
    if Path(path).suffix.lower() in _TABLE_SUFFIXES[1:]:
        raise InputError(f"{path}: plans are written as JSON or CSV. End the name in .json or .csv.")


def _step_lines(steps: list[dict[str, Any]]) -> Iterator[str]:
    """An incomplete plan may end in thousands of equal waits, which are spelt out once."""
    last, text = None, ""
    for step in steps:
        rest = {key: value for key, value in step.items() if key != "step"}
        last, text = rest, text if rest == last else json.dumps(rest, ensure_ascii=False)
        yield f'{{"step": {step["step"]}, {text[1:]}'


def save_document(document: dict[str, Any], path: PathLike) -> None:
    """Write what `plan_document` gives, as JSON or CSV by the suffix of `path`."""
    check_plan_path(path)
    if Path(path).suffix.lower() == ".csv":
        write_whole(path, plan_csv.document_text(document))
        return
    head = json.dumps({key: value for key, value in document.items() if key != "steps"}, indent=1, ensure_ascii=False)
    steps = ",\n  ".join(_step_lines(document["steps"]))
    write_whole(path, f'{head.removesuffix("}").rstrip()},\n "steps": [\n  {steps}\n ]\n}}\n')

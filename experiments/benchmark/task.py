"""One run, from its scenario to its score. Local threads and Dask workers call the same `perform`."""

import functools
import importlib
import json
import platform
import threading
import time
from dataclasses import dataclass, replace
from typing import Any

import planners
from experiments.benchmark.store import EVENT_COUNTS, MILESTONE_KEYS, Finished, Run
from experiments.benchmark.suite import Drawing, digest, versions
from experiments.running.entry import Entry
from experiments.running.worker import Job, PlannerFailure, Played, Workers
from restore_env import Case, InputError, forecast_scenario, generate_case, replay, risk_scenario, scenario
from restore_env.case import has_events, has_odds, without_events, without_odds
from restore_env.files import case_text, orders_alone, plan_document

_SHARE_OF_BUDGET = 0.8
"""A planner with a `time_limit` option gets this much, so that it can hand in what it has."""
_SCORES = (
    "completed insecure_steps rejected_actions weighted_delay objective restoration_minutes energy_not_served_mwh "
    "worst_nadir_hz planning_seconds blackouts unreachable_mw"
)


class NoScenario(Exception):
    """A seed gives no variation that can be finished, which is no planner's fault."""


@dataclass(frozen=True)
class Task:
    key: str
    entry: Entry
    case: Case
    seed: int | None
    budget_seconds: float
    folder: str
    versions: dict[str, str]
    drawing: Drawing
    bounded: bool


_Drawn = tuple[Case, Case | None]


@functools.lru_cache(maxsize=8)
def _slot(case: Case, seed: int, drawing: Drawing) -> tuple[threading.Lock, list[_Drawn]]:
    return threading.Lock(), []


def _draw(case: Case, seed: int, drawing: Drawing) -> _Drawn:
    if drawing.buses:
        case = generate_case(seed, buses=drawing.buses, version=drawing.generator)
        return risk_scenario(case, seed) if has_odds(case) else (case, None)
    if not drawing.vary:
        return risk_scenario(case, seed)
    if drawing.error or drawing.surprises or has_odds(case):
        return forecast_scenario(case, seed, forecast_error=drawing.error, surprises=drawing.surprises)
    return scenario(case, seed), None


def _cases_of(task: Task) -> _Drawn:
    """The truth, and any forecast. Neighbouring tasks share a scenario, which is drawn once."""
    if task.seed is None:
        return task.case, task.drawing.forecast
    lock, drawn = _slot(task.case, task.seed, task.drawing)
    with lock:
        try:
            drawn[:] = drawn or [_draw(task.case, task.seed, task.drawing)]
        except InputError as error:
            raise NoScenario(str(error)) from None
    return drawn[0]


_proving = threading.Lock()
"""A scenario's tasks share one proof, and HiGHS is never run from two threads."""


@functools.lru_cache(maxsize=64)
def _proved(case: Case) -> "planners.Bound":
    return planners.lower_bound(case)


def _bound_fields(case: Case, risky: bool) -> dict[str, Any]:
    with _proving:
        bound = _proved(without_odds(without_events(case)) if risky else case)
    return {"calm_bound" if risky else "delay_bound": bound.weighted_delay, "bound_cut_short": bound.cut_short}


_process_workers = functools.cache(Workers)


def perform(task: Task, workers: Workers | None = None) -> Finished:
    """Without `workers` it uses this process's own, whose children end with it."""
    if task.versions != versions():
        raise InputError(f"a worker has {versions()}, and this command {task.versions}. Install the same on both.")
    if task.bounded:  # each thread waits for one import: two that enter scipy by different modules find it half made
        importlib.import_module("planners.bound.proof")
    case, forecast = _cases_of(task)
    played_on, forecast, error = case, forecast or (case if has_events(case) else None), task.drawing.error
    if task.entry.knows_truth:
        played_on, forecast, error = without_odds(case), None, 0.0
    defaults: dict[str, Any] = {"seed": task.seed or 0, "time_limit": _SHARE_OF_BUDGET * task.budget_seconds}
    base = without_events(task.drawing.forecast or task.case) if task.entry.policy and not task.drawing.buses else None
    if task.entry.policy and task.drawing.buses:
        defaults |= {"buses": task.drawing.buses, "generator": task.drawing.generator}
    started = time.perf_counter()
    try:
        played = (workers or _process_workers()).run(
            Job(task.entry, played_on, base, defaults, task.budget_seconds, task.folder, None, forecast, error)
        )
    except PlannerFailure as failure:
        return failed(task, str(failure), time.perf_counter() - started)
    return _finished(task, case, played, None)


def failed(task: Task, error: str, seconds: float) -> Finished:
    case, _ = _cases_of(task)
    idle = replay(case, [])
    return _finished(
        task,
        case,
        Played(replace(idle, summary=replace(idle.summary, planning_seconds=seconds, completed=False))),
        error,
    )


def _finished(task: Task, case: Case, played: Played, error: str | None) -> Finished:
    plan, text = played.plan, case_text(case)
    case_file, plan_file = (
        f"cases/{digest(text)}.toml",
        f"plans/{task.key}-{'case' if task.seed is None else task.seed}.json",
    )
    files, risky = {case_file: text}, has_odds(case) or has_events(case)
    if error is None:
        files[plan_file] = json.dumps(orders_alone(plan_document(plan)))
    run = Run(
        key=task.key,
        case=task.case.name,
        planner=task.entry.name,
        seed=task.seed,
        error=error and error[:1000],
        **{key: getattr(plan.summary, key) for key in _SCORES.split()},
        notes=tuple(note[:1000] for note in plan.notes[:20]),
        aids=played.aids,
        cut_short=played.cut_short,
        violations=tuple(dict.fromkeys(name for step in plan.steps for name in step.outcome.violations)),
        **_bound_fields(case, risky) if task.bounded else {},
        **{key: getattr(plan.summary, key) for key in EVENT_COUNTS if risky},
        **dict[str, Any](zip(MILESTONE_KEYS, plan.summary.milestones.values(), strict=True)),
        case_file=case_file,
        plan_file=plan_file if error is None else None,
        settings=task.entry.model_dump(exclude_none=True, exclude={"name", "knows_truth"})
        | ({"knows_truth": True} if task.entry.knows_truth else {})
        | {"budget_seconds": task.budget_seconds}
        | ({"forecast_error": task.drawing.error} if task.drawing.error or task.drawing.forecast else {}),
        versions=task.versions | {"python": platform.python_version()},
    )
    return Finished(run, files)

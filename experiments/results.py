"""A plan with its case and label, and what follows from it step by step."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from restore_env import Case, Event, Generator, Load, Plan, PlanStep, State, Storage
from restore_env.case import overdue_step, reachable_buses
from restore_env.compiled import course_of
from restore_env.files import plan_document
from restore_env.toolkit import exposure


@dataclass(frozen=True)
class Check:
    """One step in ANDES. Figures are None where `status` says what failed."""

    status: str
    secure: bool = False
    settled: bool = False
    nadir_hz: float | None = None
    zenith_hz: float | None = None
    voltage_min_pu: float | None = None
    voltage_max_pu: float | None = None
    violations: tuple[str, ...] = ()
    trace_hz: tuple[float, ...] = ()
    """Evenly sampled over the step."""


VOLTAGE_LIMITS = ("voltage", "reactive", "no solution", "losses", "overload")
_MOST_EXPOSED = 40_000
"""Steps times units. Past it only every nth step's exposure is worked out, which keeps that to some ten seconds."""
_ASF_ONLY = ("nadir_time_s", "rocof_hz_per_s", "cost")


@dataclass(frozen=True)
class Result:
    name: str
    case: Case
    plan: Plan
    checks: tuple[Check, ...] = ()
    """One per step, if the plan was validated."""

    def states(self) -> Iterator[tuple[State, PlanStep, State]]:
        """Each step between the states before it and after its own work, which is before any trip."""
        return (course[:3] for course in self.course())

    def course(self) -> Iterator[tuple[State, PlanStep, State, State]]:
        """The same, and last the state after any trip."""
        return course_of(self.case, self.plan)

    @functools.cached_property
    def exposures(self) -> dict[int, dict[str, Event]]:
        """By step and island, the loss of the largest source once the step has settled. A large plan has only some."""
        every, found = 1 + len(self.plan.steps) * len(self.case.generators) // _MOST_EXPOSED, {}
        for _, planned, after in self.states():
            if planned.step % every == 0 and after.end != "unbalanced":
                found[planned.step] = exposure(after)
        return found

    def document(self) -> dict[str, Any]:
        """The plan's file. Where it was validated, the frequency figures are ANDES', and ours begin with asf_."""
        document = plan_document(self.plan)
        if not self.checks:
            return document
        for entry, check in zip(document["steps"], self.checks, strict=True):
            outcome, found = entry["outcome"], {key: value for key, value in vars(check).items() if key != "trace_hz"}
            own = {f"asf_{key}": outcome.pop(key) for key in (*found, *_ASF_ONLY) if key in outcome}
            found["violations"] = list(check.violations)
            entry["outcome"] = found | own | outcome
        document["summary"] |= {
            "simulator": "andes",
            "worst_nadir_hz": min((c.nadir_hz for c in self.checks if c.nadir_hz is not None), default=None),
            "insecure_steps": sum(not check.secure for check in self.checks),
            "failed_steps": sum(check.nadir_hz is None for check in self.checks),
        }
        return document


def overdue(after: State) -> list[Load]:
    """The loads whose deadlines the step that led to `after` reports."""
    case = after.case
    due = [x for x in case.loads if overdue_step(x, case.step_minutes) == after.step]
    reached = reachable_buses(case) if due else set()
    return [x for x in due if x.bus in reached and after.loads_on.get(x.name, after.step) == after.step]


def arrivals(after: State) -> list[Generator | Storage]:
    """The black-start sources that come live at the end of the step that led to `after`."""
    groups = (after.case.generators, after.generators_on), (after.case.storage, after.storage_on)
    return [x for sources, on in groups for x in sources if x.black_start and on.get(x.name) == after.step]

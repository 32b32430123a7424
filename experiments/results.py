"""A plan with its case and label, and what follows from it step by step."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from restore_env import Case, Event, Generator, Load, Plan, PlanStep, State, Storage
from restore_env.case import overdue_step, reachable_buses, sources_of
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


VOLTAGE_LIMITS = ("voltage", "reactive", "no solution", "losses", "overload", "collapse margin", "switching")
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
            if planned.step % every == 0 and not after.blacked_out:
                found[planned.step] = exposure(after)
        return found

    @functools.cached_property
    def dark_steps(self) -> frozenset[int]:
        """The steps after which nothing is live. Step 0 is among them where every source comes late."""
        late = all(x.live_from_minutes for x in sources_of(self.case) if x.black_start)
        if not (late or self.plan.summary.blackouts):
            return frozenset()
        steps = [planned.step for _, planned, _, left in self.course() if is_dark(left)]
        return frozenset([0, *steps] if late else steps)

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


def is_dark(state: State) -> bool:
    """Whether nothing is live."""
    return state.blacked_out or not state.live_buses


def overdue(after: State, *, last: bool) -> list[Load]:
    """The loads whose deadlines the step that led to `after` reports. The `last` adds those that no line reaches."""
    case = after.case
    steps = {x.name: overdue_step(x, case.step_minutes) for x in case.loads if x.deadline_minutes is not None}
    due = [x for x in case.loads if steps.get(x.name) == after.step]
    missed = [x for x in due if after.loads_on.get(x.name, after.step) == after.step]
    if last:
        reached = reachable_buses(case)
        missed += [x for x in case.loads if x.bus not in reached and steps.get(x.name, 0) > after.step]
    return missed


def arrivals(after: State) -> list[Generator | Storage]:
    """The black-start sources that come live at the end of the step that led to `after`."""
    groups = (after.case.generators, after.generators_on), (after.case.storage, after.storage_on)
    return [x for sources, on in groups for x in sources if x.black_start and on.get(x.name) == after.step]

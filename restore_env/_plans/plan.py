"""A played plan: its steps, their outcomes and its score."""

import importlib.metadata
from dataclasses import dataclass, field
from typing import Any

from restore_env._plans.action import Action, Outcome
from restore_env.case.whole import Case


@dataclass(frozen=True, kw_only=True)
class PlanStep:
    """What was ordered in a step, and what came of it. Steps count from 1."""

    step: int
    action: Action
    outcome: Outcome


@dataclass(frozen=True, kw_only=True)
class Summary:
    """A plan's score, worked out from its steps. No planner has a say in it, `objective_bound` aside."""

    completed: bool
    """Whether all that a line can reach is on. See `unreachable_mw` for the rest."""
    restoration_minutes: float
    """The minute of the last switching."""
    objective: float
    """The paper's J over `max_steps`."""
    weighted_delay: float
    """The weight that is off after each step, summed up to `max_steps`. From a final blackout on, all of it is."""
    energy_not_served_mwh: float
    worst_nadir_hz: float
    """That of the steps' own switching. Each trip has its nadir in its `Event`."""
    insecure_steps: int
    rejected_actions: int
    planning_seconds: float
    end: str
    objective_bound: float | None = None
    """The planner's claim of an upper bound on `objective`, for its own model."""
    unfinished: tuple[str, ...] = ()
    """For an incomplete plan, what was left and the limit in its way."""
    milestones: dict[str, float | None] = field(default_factory=dict, hash=False)
    """By "50", "90" and "100": the minute at which so many percent of the case's load were first served, or None."""
    trips: int = 0
    failed_starts: int = 0
    blackouts: int = 0
    """How many times an island went dark. An end that is "unbalanced" or "collapsed" counts as one."""
    unreachable_mw: float = 0.0
    """The load that no line reaches. It is not served, even by a plan that is `completed`."""
    synthetic: tuple[str, ...] = ()
    """Which of the case's data are made up or assumed."""


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What `play` and `replay` return. `case` and `planner` are names; `notes` are the planner's remarks.

    In a notebook it shows its replay.
    """

    case: str
    planner: str
    steps: tuple[PlanStep, ...]
    summary: Summary
    notes: tuple[str, ...] = ()

    @property
    def actions(self) -> tuple[Action, ...]:
        return tuple(step.action for step in self.steps)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_played_on"}

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        shown = {"text/plain": f"Plan of {self.planner!r} for {self.case!r}: {self.summary}"}
        for drawer in importlib.metadata.entry_points(group="restore_env.display", name="plan"):
            if self.steps and (case := vars(self).get("_played_on")):
                shown["text/html"] = drawer.load()(case, self)
        return shown


def showable(plan: Plan, case: Case) -> Plan:
    """Its replay needs the case. That is no field, so that comparing, copying and storing a plan leave it out."""
    vars(plan)["_played_on"] = case
    return plan

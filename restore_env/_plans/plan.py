"""A played plan: its steps, their outcomes and its score."""

from dataclasses import dataclass, field
from typing import Any

from restore_env._plans.action import Action, Outcome, restore_fields


@dataclass(frozen=True, kw_only=True)
class PlanStep:
    step: int
    action: Action
    outcome: Outcome


@dataclass(frozen=True, kw_only=True)
class Summary:
    """A plan's score, worked out from its steps. No planner has a say in it, `objective_bound` aside."""

    completed: bool
    restoration_minutes: float
    """The minute of the last switching."""
    objective: float
    """The paper's J over `max_steps`."""
    weighted_delay: float
    """The weight that is off after each step, summed up to `max_steps`."""
    energy_not_served_mwh: float
    worst_nadir_hz: float
    insecure_steps: int
    rejected_actions: int
    planning_seconds: float
    end: str
    objective_bound: float | None = None
    """The planner's claim of an upper bound on `objective`, for its own model."""
    unfinished: tuple[str, ...] = ()
    """For an incomplete plan, what was left and the limit in its way."""
    milestones: dict[str, float | None] = field(default_factory=dict, hash=False)
    """By "50", "90" and "100": the minute at which so many percent of the goal's MW were first served, or None."""
    trips: int = 0
    failed_starts: int = 0
    blackouts: int = 0
    """How many times an island went dark."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore_fields(self, state)


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What `play` and `replay` return. `case` and `planner` are names; `notes` are the planner's remarks."""

    case: str
    planner: str
    steps: tuple[PlanStep, ...]
    summary: Summary
    notes: tuple[str, ...] = ()

    @property
    def actions(self) -> tuple[Action, ...]:
        return tuple(step.action for step in self.steps)

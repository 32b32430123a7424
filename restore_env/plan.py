"""A played plan: its steps, their outcomes and its score."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from restore_env._kernel import layout
from restore_env.action import Action, Outcome
from restore_env.case import Case
from restore_env.state import State, initial_state, unpack
from restore_env.transition import step as take_step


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
    """Σ weight × (step on − 1), with step `max_steps` + 1 for what never comes on."""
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


def summarise(final: State, steps: Sequence[PlanStep], planning_seconds: float) -> Summary:
    compiled, values = unpack(final)
    case = compiled.case
    objective = delay = energy = last = 0.0
    for part, records in compiled.records.items():
        goal = records[records["goal"] == 1]
        on = values[goal["slot"]]
        last = max(last, on.max(initial=0.0))
        on[on == layout.OFF] = case.max_steps + 1
        objective += (goal["weight"] * (case.max_steps + 1 - on)).sum()
        delay += (goal["weight"] * (on - 1)).sum()
        if part == "load":
            energy = (goal["mw"] * on).sum() * case.step_minutes / 60
    return Summary(
        completed=final.end == "completed",
        restoration_minutes=_tidy(last * case.step_minutes),
        objective=_tidy(objective),
        weighted_delay=_tidy(delay),
        energy_not_served_mwh=_tidy(energy),
        worst_nadir_hz=min(step.outcome.nadir_hz for step in steps),
        insecure_steps=sum(not step.outcome.secure for step in steps),
        rejected_actions=sum(len(step.outcome.rejected) for step in steps),
        planning_seconds=planning_seconds,
        end=str(final.end),
    )


def _tidy(value: float) -> float:
    """Without the last bits of rounding, so that equal scores compare equal."""
    return float(f"{value:.13g}")


def states_of(case: Case, plan: Plan) -> Iterator[tuple[State, PlanStep, State]]:
    """Each step of `plan` between the states before and after it."""
    state = initial_state(case)
    for planned in plan.steps:
        before, (state, _) = state, take_step(state, planned.action)
        yield before, planned, state

"""A played plan's score, and its states."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from restore_env._arrays import layout
from restore_env._plans.action import SWITCHING_PARTS
from restore_env._plans.plan import Plan, PlanStep, Summary
from restore_env._play.events import before_trips
from restore_env._play.moves import to_move
from restore_env._play.state import State, initial_state, unpack
from restore_env._rules.transition import transition
from restore_env.case.whole import Case

_PERCENTS = (50, 90, 100)


def summarise(final: State, steps: Sequence[PlanStep], served_mw: Sequence[float]) -> Summary:
    """`served_mw` is that of each step's state, after any trip."""
    events = [event for played in steps for event in played.outcome.events]
    last, objective, delay, energy = _step_by_step(final, steps, served_mw) if events else _by_element(final)
    return Summary(
        completed=final.end == "completed",
        restoration_minutes=_tidy(last * final.case.step_minutes),
        objective=_tidy(objective),
        weighted_delay=_tidy(delay),
        energy_not_served_mwh=_tidy(energy),
        worst_nadir_hz=min(played.outcome.nadir_hz for played in steps),
        insecure_steps=sum(not played.outcome.secure for played in steps),
        rejected_actions=sum(len(played.outcome.rejected) for played in steps),
        planning_seconds=0.0,
        end=str(final.end),
        milestones=_milestones(final, steps),
        trips=sum(event.kind == "trip" for event in events),
        failed_starts=sum(event.kind == "failed start" for event in events),
        blackouts=sum(event.blackout for event in events),
    )


def _by_element(final: State) -> tuple[float, float, float, float]:
    """The last step with a switching, the objective, the delay and the MWh not served, where nothing went off again."""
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
    return last, objective, delay, energy


def _step_by_step(
    final: State, steps: Sequence[PlanStep], served_mw: Sequence[float]
) -> tuple[float, float, float, float]:
    """The same where something did. Released scores rest on the other's last digits."""
    compiled, case = unpack(final)[0], final.case
    weight, loads = sum(records["weight"].sum() for records in compiled.records.values()), compiled.grid.loads
    served = np.pad([0.0, *served_mw], (0, case.max_steps - len(steps)), "edge")
    unserved_mwh = (loads["mw"] @ loads["goal"] - served).round(9).sum() * case.step_minutes / 60
    last = max((played.step for played in steps if any(carried_out(played).values())), default=0)
    return last, weight * case.max_steps - final.weighted_delay, final.weighted_delay, unserved_mwh


def carried_out(played: PlanStep) -> dict[str, list[str]]:
    """A step's orders of each kind that were not rejected."""
    refused = Counter((item.part, item.name) for item in played.outcome.rejected)
    orders = {part: Counter(played.action.names(part)) for part in SWITCHING_PARTS}
    return {part: [x for x, times in own.items() if times > refused[part, x]] for part, own in orders.items()}


def _milestones(final: State, steps: Sequence[PlanStep]) -> dict[str, float | None]:
    """A block counts in a step whose trip sheds it again. What cannot be reached is never on."""
    loads = unpack(final)[0].grid.loads
    goal_mw = loads["mw"] @ loads["goal"]
    most_mw = np.maximum.accumulate([0.0, *(played.outcome.served_mw for played in steps)])
    first = np.searchsorted(most_mw, goal_mw * (np.array(_PERCENTS) / 100 - 1e-12)).tolist()
    minutes = (_tidy(step * final.case.step_minutes) if step <= len(steps) else None for step in first)
    return dict(zip(map(str, _PERCENTS), minutes, strict=True))


def _tidy(value: float) -> float:
    """Without the last bits of rounding, so that equal scores compare equal."""
    return float(f"{value:.13g}")


def course_of(case: Case, plan: Plan) -> Iterator[tuple[State, PlanStep, State, State]]:
    """Each step of `plan` with the states before it, after its own work, and after its trips."""
    state = initial_state(case)
    for planned in plan.steps:
        compiled, values = unpack(state)
        after = np.empty_like(values)
        transition(compiled.grid, compiled.work, values, to_move(compiled, planned.action), after, layout.SOLVED)
        at_rest = before_trips(compiled, compiled.work, after)
        before, state = state, State(compiled, after)
        yield before, planned, state if at_rest is after else State(compiled, at_rest), state

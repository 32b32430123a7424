"""A played plan's score, and its states."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from restore_env._engine.arrays import layout
from restore_env._engine.rules.transition import transition
from restore_env._plans.action import SWITCHING_PARTS
from restore_env._plans.plan import Plan, PlanStep, Summary
from restore_env._play.events import before_trips
from restore_env._play.moves import to_move
from restore_env._play.state import State, initial_state, unpack
from restore_env.case.reach import unreachable_mw
from restore_env.case.synthetic import synthetic_data
from restore_env.case.whole import Case

_PERCENTS = (50, 90, 100)
_DIGITS = 13
"""The significant digits of a score. A float has 16, and a sum over the steps may lose three."""


def summarise(final: State, steps: Sequence[PlanStep], served_mw: Sequence[float]) -> Summary:
    """`served_mw` is that of each step's state, after any trip."""
    compiled, case = unpack(final)[0], final.case
    events = [event for played in steps for event in played.outcome.events]
    last_switching = next((played.step for played in reversed(steps) if any(carried_out(played).values())), 0)
    most_delay = case.max_steps * sum(records["weight"].sum() for records in compiled.records.values())
    load_mw, hours = compiled.grid.loads["mw"].sum(), case.step_minutes / 60
    served = np.pad([0.0, *served_mw], (0, case.max_steps - len(steps)), "edge")
    return Summary(
        completed=final.end == "completed",
        restoration_minutes=_tidy(last_switching * case.step_minutes),
        objective=_tidy(most_delay - final.weighted_delay, most_delay),
        weighted_delay=_tidy(final.weighted_delay),
        energy_not_served_mwh=_tidy((load_mw - served).round(9).sum() * hours),
        worst_nadir_hz=min(played.outcome.nadir_hz for played in steps),
        insecure_steps=sum(not played.outcome.secure for played in steps),
        rejected_actions=sum(len(played.outcome.rejected) for played in steps),
        planning_seconds=0.0,
        end=str(final.end),
        milestones=_milestones(final, steps),
        trips=sum(event.kind == "trip" for event in events),
        failed_starts=sum(event.kind == "failed start" for event in events),
        blackouts=sum(event.blackout for event in events) + final.blacked_out,
        unreachable_mw=_tidy(unreachable_mw(case)),
        synthetic=synthetic_data(case),
    )


def carried_out(played: PlanStep) -> dict[str, list[str]]:
    """A step's orders of each kind that were not rejected."""
    refused = Counter((item.part, item.name) for item in played.outcome.rejected)
    orders = {part: Counter(played.action.names(part)) for part in SWITCHING_PARTS}
    return {part: [x for x, times in own.items() if times > refused[part, x]] for part, own in orders.items()}


def _milestones(final: State, steps: Sequence[PlanStep]) -> dict[str, float | None]:
    """A block counts in a step whose trip sheds it again. Load that no line reaches counts in the total."""
    load_mw = unpack(final)[0].grid.loads["mw"].sum()
    most_mw = np.maximum.accumulate([0.0, *(played.outcome.served_mw for played in steps)])
    first = np.searchsorted(most_mw, load_mw * (np.array(_PERCENTS) / 100 - 1e-12)).tolist()
    minutes = (_tidy(step * final.case.step_minutes) if step <= len(steps) else None for step in first)
    return dict(zip(map(str, _PERCENTS), minutes, strict=True))


def _tidy(value: float, whole: float = 0.0) -> float:
    """`value` without the last bits of rounding, so that equal scores compare equal. It may be part of a `whole`."""
    scale = max(abs(value), whole)
    return round(float(value), _DIGITS - 1 - math.floor(math.log10(scale))) + 0.0 if scale else 0.0


def course_of(case: Case, plan: Plan) -> Iterator[tuple[State, PlanStep, State, State]]:
    """Each step of `plan` with the states before it, after its own work, and after its trips."""
    state = initial_state(case)
    for planned in plan.steps:
        compiled, values = unpack(state)
        after = np.empty_like(values)
        transition(compiled.grid, compiled.work, values, to_move(compiled, planned.action), after, layout.SOLVED)
        at_rest = before_trips(compiled, compiled.work, after)
        if planned.outcome.end == "collapsed":  # by the play's `trip_hz`, and before any trip
            after = at_rest = at_rest.copy()
            after[layout.END] = layout.COLLAPSED
        before, state = state, State(compiled, after)
        yield before, planned, state if at_rest is after else State(compiled, at_rest), state

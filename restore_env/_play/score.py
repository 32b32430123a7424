"""A played plan's score, and its states."""

from collections.abc import Iterator, Sequence

import numpy as np

from restore_env._arrays import layout
from restore_env._plans.plan import Plan, PlanStep, Summary
from restore_env._play.moves import to_move
from restore_env._play.state import State, initial_state, unpack
from restore_env._rules.transition import transition
from restore_env.case.whole import Case

_PERCENTS = (50, 90, 100)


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
        worst_nadir_hz=min(played.outcome.nadir_hz for played in steps),
        insecure_steps=sum(not played.outcome.secure for played in steps),
        rejected_actions=sum(len(played.outcome.rejected) for played in steps),
        planning_seconds=planning_seconds,
        end=str(final.end),
        milestones=_milestones(final),
    )


def _milestones(final: State) -> dict[str, float | None]:
    compiled, values = unpack(final)
    loads = compiled.grid.loads[compiled.grid.loads["goal"] == 1]
    steps = np.where(values[loads["slot"]] == layout.OFF, np.inf, values[loads["slot"]])
    order = np.argsort(steps)
    steps, served_mw = np.append(0, steps[order]), np.cumsum(np.append(0, loads["mw"][order]))
    first = (steps[np.searchsorted(served_mw, served_mw[-1] * (percent / 100 - 1e-12))] for percent in _PERCENTS)
    minutes = (_tidy(step * final.case.step_minutes) if step < np.inf else None for step in first)
    return dict(zip(map(str, _PERCENTS), minutes, strict=True))


def _tidy(value: float) -> float:
    """Without the last bits of rounding, so that equal scores compare equal."""
    return float(f"{value:.13g}")


def states_of(case: Case, plan: Plan) -> Iterator[tuple[State, PlanStep, State]]:
    """Each step of `plan` between the states before and after it, which take no simulation to find."""
    state = initial_state(case)
    for planned in plan.steps:
        compiled, values = unpack(state)
        after = np.empty_like(values)
        transition(compiled.grid, compiled.work, values, to_move(compiled, planned.action), after, layout.SOLVED)
        before, state = state, State(compiled, after)
        yield before, planned, state

"""The whole horizon under the unlinearised nadir bound, with a bound on the optimum."""

import math

from planners.bound.proof import lower_bound
from planners.clock import Deadline
from planners.following import follow, greedy_actions, with_secure_setpoints
from planners.milp.islands import unmodelled
from planners.milp.rules import ConeNadirRule
from planners.milp.whole import WholeHorizon
from planners.search.planner import Search
from planners.whole_plans import AheadPlanner, Candidate
from restore_env import Action, Case, State
from restore_env.case import has_events
from restore_env.compiled import unpack

_BOUND_SECONDS = 55.0


def _objective(state: State, delay: float) -> float:
    weight = sum(float(records["weight"].sum()) for records in unpack(state)[0].records.values())
    return float(f"{weight * state.case.max_steps - delay:.13g}")


class Optimal(WholeHorizon):
    """Improves on `Search`'s plan by MILP, and bounds how much better any plan could be.

    `objective_bound` holds for the paper's closed-form model of the nadir, not for the simulator.
    The plan is the best one found that the simulator finds secure. On a case that the MILP does not model it is
    `Search`'s, and the bound is `lower_bound`'s, which does hold for the simulator.

    Args:
        gap: the relative gap on the weighted delay at which to stop.
        solver: any MILP solver that Pyomo has.
        time_limit: seconds, after which the best plan and bound so far are returned.
    """

    _rule = ConeNadirRule()

    def __init__(self, *, gap: float = 0.0, solver: str = "highs", time_limit: float = 300.0) -> None:
        super().__init__(gap=gap, solver=solver, time_limit=time_limit)
        self._search = Search(time_limit=time_limit)
        self.objective_bound: float | None = None

    def reset(self, case: Case) -> None:
        AheadPlanner.reset(self, case)
        self._search.reset(case)
        self.objective_bound = None

    def act(self, state: State) -> Action:
        return AheadPlanner.act(self, state)

    def _plan(self, state: State) -> list[Action]:
        case = state.case
        unknown = sorted({str(unit.governor.model) for unit in case.generators if unit.governor} - {"IEEEG1"})
        unknown += ["reference_delay_s"] * bool(case.reference_delay_s) + ["voltage"] * bool(case.voltage_min_pu)
        unknown += [key for key in ("max_angle_deg", "units_may_wait") if getattr(case, key)]
        unknown += unmodelled(case) + ["events"] * has_events(case)
        unknown += ["deadlines"] * any(load.deadline_minutes is not None for load in case.loads)
        if not unknown:
            return super()._plan(state)
        deadline, self._search.on_plan = Deadline(self._time_limit), self.on_plan
        actions = self._search.plan(state)
        if has_events(case):
            self.cut_short = self._search.cut_short
            self.notes[:] = [
                *self._search.notes,
                "The MILP does not model events, so this is search's plan, with no bound.",
            ]
            return actions
        bound = lower_bound(case, time_limit=min(max(deadline.left, 0.0), _BOUND_SECONDS))
        self.cut_short = self._search.cut_short or bound.cut_short
        self.objective_bound = _objective(state, bound.weighted_delay)
        self.notes += [
            *self._search.notes,
            f"The MILP does not model {' or '.join(unknown)}, so this is search's plan. "
            f"No secure plan has a weighted delay below {math.floor(10 * bound.weighted_delay) / 10}.",
        ]
        return actions

    def _first_plan(self, state: State, deadline: Deadline) -> Candidate:
        self._search.on_plan = self.on_plan
        return Candidate.played(state, self._search.plan(state), secure=True)

    def _finish(self, state: State, actions: list[Action], deadline: Deadline) -> Candidate:
        versions = []
        for version in (actions, with_secure_setpoints(state, actions)):
            end = follow(state, version, secure=True)
            rest = greedy_actions(end, deadline=deadline.end_of_grace) if end else []
            versions.append(Candidate.played(state, version + rest, secure=True))
        return min(versions, key=Candidate.rank)

    def _report(self, state: State, best: Candidate, bound: float) -> None:
        proved = self._is_proved(best, bound)
        self.objective_bound = _objective(state, best.delay if proved else bound)
        verdict = "Proved: no plan scores more" if proved else self._why_unproved()
        self.notes += self._search.notes
        self.cut_short |= self._search.cut_short
        self.notes.append(
            f"{verdict}. The bound of {self.objective_bound:.1f} on the objective is for the closed-form nadir "
            "model; the simulator may allow other plans."
        )

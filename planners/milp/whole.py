"""The MILP over the whole horizon: the paper's two baselines."""

import logging
import math
import time

from planners.clock import Deadline
from planners.following import follow, greedy_actions, unaware
from planners.milp.horizon import Horizon, priority
from planners.milp.islands import refuse_unmodelled
from planners.milp.rules import FivePercentRule, Rule
from planners.milp.schedule import Scheduler
from planners.milp.solver import Solver
from planners.options import check_option
from planners.whole_plans import AheadPlanner, Candidate
from restore_env import Action, Case, State
from restore_env.case import weight_of
from restore_env.toolkit import SWITCHING_PARTS

_log = logging.getLogger(__name__)
_MOST_VARIABLES = 150_000
_VARIABLES_PER_SECOND = 1000
"""A model is built only if it is small enough for its budget, since building cannot be interrupted."""
_SPARE_STEPS = 3


class WholeHorizon(AheadPlanner):
    """Solves to the end of the episode, starting from a quick plan under the same rule.

    The model is first cut off a little after the quick plan's last switching. That is a relaxation,
    so a solution that switches everything on by then is optimal for `max_steps` too.
    """

    _rule: Rule
    _ran_out = False

    def __init__(self, *, gap: float = 0.0, solver: str = "highs", time_limit: float = 120.0) -> None:
        super().__init__()
        check_option("gap", gap, 0, 1)
        check_option("time_limit", time_limit, 0)
        Solver(solver)
        self._gap, self._solver, self._time_limit = gap, solver, time_limit

    def reset(self, case: Case) -> None:
        refuse_unmodelled(case, "the whole-horizon MILP")
        super().reset(case)

    def act(self, state: State) -> Action:
        return super().act(unaware(state))

    def _first_plan(self, state: State, deadline: Deadline) -> Candidate:
        return self._finish(state, [], deadline)

    def _finish(self, state: State, actions: list[Action], deadline: Deadline) -> Candidate:
        """A whole plan from the model's actions, which may stop short of the episode's end."""
        end, latest = follow(state, actions), deadline.end_of_grace
        actions = actions + (greedy_actions(end, self._rule.cap_mw, deadline=latest) if end else [])
        return (Candidate.played if time.perf_counter() < latest else Candidate.salvaged)(state, actions)

    def _plan(self, state: State) -> list[Action]:
        refuse_unmodelled(state.case, "the whole-horizon MILP")
        if not state.live_buses:  # the model begins once a black-start unit is back
            waits = [Action()] * (min(state.restarts.values()) - state.step)
            back = follow(state, waits)
            return waits + (self._plan(back) if back and not back.end else [])
        best, bound = self._solve(state)
        self.cut_short = self._ran_out and not self._is_proved(best, bound)
        self._report(state, best, bound)
        return best.actions

    def _solve(self, state: State) -> tuple[Candidate, float]:
        """The best plan found, and a lower bound on the delay of any plan under the rule."""
        deadline = Deadline(self._time_limit)
        best = self._first_plan(state, deadline)
        self.on_plan(best.actions)
        whole = Horizon(state, state.case.max_steps)
        switched = [t for t, a in enumerate(best.actions, 1) if any(getattr(a, part) for part in SWITCHING_PARTS)]
        lengths = [max(switched, default=0) + _SPARE_STEPS] if best.completed else []
        affordable = min(_MOST_VARIABLES, 5000 + _VARIABLES_PER_SECOND * self._time_limit)
        longest = max(int(whole.length * affordable / whole.size), 1)
        bound = state.weighted_delay + _one_per_step_delay(whole)
        # Elements that weigh nothing are given a little weight in the model, which the bound must not count.
        weightless = sum(priority(element) - weight_of(element) for element in whole.still_off)
        scheduler = Scheduler(Solver(self._solver), deadline, self._gap)
        for length in sorted({min(length, whole.length, longest) for length in (*lengths, whole.length)}):
            if self._is_proved(best, bound) and (best.completed or not weightless):
                break
            _log.info("solving %d steps at once, for at most %.0f s", length, max(deadline.left, 0))
            schedule = scheduler.schedule(Horizon(state, length), self._rule, start=best.actions)
            self._ran_out = not schedule.proved or length == longest < whole.length
            if schedule.bound < math.inf:
                bound = max(bound, state.weighted_delay + schedule.bound - weightless * length)
            if schedule.actions is not None:
                found = self._finish(state, schedule.actions, deadline)
                best = min(found, best, key=Candidate.rank)
                self.on_plan(best.actions)
                if (
                    schedule.proved
                    and length < whole.length
                    and len(set(_names(schedule.actions))) == len(whole.still_off)
                ):
                    break
            if not schedule.proved:
                break
        return best, min(bound, best.delay)

    def _is_proved(self, best: Candidate, bound: float) -> bool:
        return best.delay - bound <= 1e-4 + 1e-7 * bound

    def _report(self, state: State, best: Candidate, bound: float) -> None:
        if math.isinf(best.delay):
            self.notes.append("No plan was found that keeps the island balanced to the end.")
        elif not self._is_proved(best, bound):
            self.notes.append(
                f"{self._why_unproved()}: the weighted delay is {best.delay:.1f}, and no plan under this rule has "
                f"less than {bound:.1f}."
            )

    def _why_unproved(self) -> str:
        if self._ran_out:
            return f"Not proved optimal within the time limit of {self._time_limit:g} s"
        return "Not proved optimal" + f" beyond the gap of {self._gap:g}" * bool(self._gap)


def _names(actions: list[Action]) -> list[tuple[str, str]]:
    return [(part, getattr(action, part)) for action in actions for part in SWITCHING_PARTS if getattr(action, part)]


def _one_per_step_delay(horizon: Horizon) -> float:
    """The delay if nothing but the rule of one element of each kind per step stood in the way."""
    delay = 0.0
    for kind in {type(element) for element in horizon.still_off}:
        weights = sorted((weight_of(element) for element in horizon.still_off if type(element) is kind), reverse=True)
        delay += sum(weight * min(waited, horizon.length) for waited, weight in enumerate(weights))
    return delay


class Unconstrained(WholeHorizon):
    """The fastest plan if frequency did not matter.

    Args:
        gap: the relative gap on the weighted delay at which to stop.
        solver: any MILP solver that Pyomo has.
        time_limit: seconds, after which the best plan so far is returned with a note.
    """

    _rule = Rule()


class FivePercent(WholeHorizon):
    """The best plan in which no step is larger than 5% of the online capacity. Options as for `Unconstrained`."""

    _rule = FivePercentRule()

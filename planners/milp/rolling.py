"""The paper's rolling-horizon MILP."""

import logging
import time
from dataclasses import replace

from planners.clock import Deadline
from planners.following import follow, greedy_action, greedy_actions, load_kernels, unaware, with_secure_setpoints
from planners.milp.horizon import Horizon, steps_to_settle
from planners.milp.islands import refuse_unmodelled
from planners.milp.rules import FrozenNadirRule, Rule
from planners.milp.schedule import Schedule, Scheduler
from planners.milp.solver import Solver
from planners.options import check_option
from restore_env import Action, Case, ClosedForm, InputError, State
from restore_env.compiled import standstill, unpack
from restore_env.toolkit import is_dead_end

_log = logging.getLogger(__name__)
_FEW_LINES, _MOST_FLOWS = 20, 150
"""On a larger grid a window with more flow variables takes minutes. It is solved without them, and only if
its first step breaks a rating is a shorter one solved with them."""
_LONGEST_CHECK = 3000
"""Variables, past which a window as long as a start-up would take minutes to solve."""


class Rolling:
    """Algorithm 1 of Zou et al.: solve a window under the linearised nadir bound, and commit its first step.

    It acts from any state, so it can take over from any other planner. All that it keeps between
    steps is the rest of the last window's solution, as the next solve's warm start.

    Args:
        horizon: steps in a window.
        gap: the relative gap on a window's delay at which its solve stops.
        nodes: branch-and-bound nodes at which a window's solve stops; None for no limit.
        margin_hz: how much tighter than the case's nadir limit to plan.
        solver: any MILP solver that Pyomo has.
        time_limit: seconds for the whole plan. After that, steps are chosen greedily under the same bound,
            for at most a tenth as long or 3 s.
    """

    _stopped_at = 0
    _polished, _checks_steps = True, False
    _fallback_words = "greedy's under the same bound: not optimal, and not the paper's algorithm"

    def __init__(
        self,
        *,
        horizon: int = 10,
        gap: float = 1e-4,
        nodes: int | None = 100,
        margin_hz: float = 0.0,
        solver: str = "highs",
        time_limit: float = 1800.0,
    ) -> None:
        check_option("horizon", horizon, 1, 1000, whole=True)
        check_option("gap", gap, 0, 1)
        check_option("nodes", 1 if nodes is None else nodes, 1, 2**31 - 1, whole=True)
        check_option("margin_hz", margin_hz, 0, 500)
        check_option("time_limit", time_limit, 0)
        Solver(solver)
        load_kernels()
        self._horizon, self._gap, self._nodes, self._margin_hz = horizon, gap, nodes, margin_hz
        self._solver, self._rule = solver, FrozenNadirRule(margin_hz)
        self._begin(time_limit)

    def _begin(self, time_limit: float) -> None:
        self._deadline, self._idle = Deadline(time_limit), standstill.IdleWatch(patience=0)
        self._windows = self._unproved = 0
        self._left_over: tuple[State | None, list[Action]] = (None, [])
        self._unsolved: list[int] = []
        self._late: list[int] = []
        self._stopped_at = 0

    def reset(self, case: Case) -> None:
        if self._margin_hz >= -case.nadir_limit_hz:
            raise InputError(f"margin_hz: {self._margin_hz:g} leaves no room. Give less than {-case.nadir_limit_hz:g}.")
        self._check(case)
        self._begin(self._deadline.seconds)

    def _check(self, case: Case) -> None:
        refuse_unmodelled(case, "rolling")
        for unit in case.generators:
            ClosedForm.unit_terms(unit)  # refuses a governor that it does not hold for

    @property
    def cut_short(self) -> bool:
        return bool(self._late)

    @property
    def notes(self) -> list[str]:
        notes = []
        if self._unproved:
            notes.append(f"{self._unproved} of {self._windows} windows stopped at a limit, not proved optimal.")
        if self._unsolved:
            steps = ", ".join(map(str, self._unsolved[:10])) + ", ..." * (len(self._unsolved) > 10)
            notes.append(f"No window solution was found at step {steps}; the action there is greedy's.")
        if self._late:
            notes.append(
                f"The time limit of {self._deadline.seconds:g} s ran out at step {self._late[0]}. From there on the "
                f"plan is {self._fallback_words}."
            )
        if self._stopped_at:
            notes.append(f"Greedy play ran out of time too, so from step {self._stopped_at} on the plan only waits.")
        return notes

    def act(self, state: State) -> Action:
        if state.end or self._stopped_at or self._idle.stuck(state) or not state.live_buses:
            return Action()
        with self._deadline:
            if self._late and time.perf_counter() > self._deadline.end_of_grace:
                self._stopped_at = state.step + 1
                return Action()
            action = self._first_action(state) if self._deadline.left > 0 else None
            if action is None:
                (self._unsolved if self._deadline.left > 0 else self._late).append(state.step + 1)
                action = self._fallback(state)
            return action

    def _fallback(self, state: State) -> Action:
        action = greedy_action(state, cap_mw=self._rule.cap_mw(state))
        return action if self._sees_through(follow(state, [action])) else greedy_action(state)

    def _sees_through(self, state: State | None) -> bool:
        """Whether greedy pick-ups, under today's bound or under the simulator, carry every start-up to its end."""
        return state is not None and not (
            is_dead_end(state, largest_step_mw=self._rule.cap_mw(state)) and is_dead_end(state)
        )

    def _first_action(self, state: State) -> Action | None:
        """A window's first action, unless it leads to a start-up with too little load for its minimum output.

        A window can be shorter than a start-up. Where no quick look ahead sees the start-ups through,
        a window as long as they are decides; if that has no solution or is too large, the start is ruled out.
        """
        barred, state = frozenset[str](), unaware(state)
        while True:
            actions = self._solve(Horizon(state, self._horizon, barred=barred), self._rule, None).actions
            if actions is None:
                return None
            ends = [follow(state, actions[:1]), follow(state, actions)]
            if any(map(self._sees_through, ends)):
                return actions[0]
            starting, following = next(iter(actions[0].names("generator")), None), ends[0]
            assert following is not None
            length = max(self._horizon, steps_to_settle(following) + 1)
            window = Horizon(state, length, last_start=int(starting is not None))
            affordable = window.size <= _LONGEST_CHECK
            longer = (
                self._solve(window, FrozenNadirRule(self._margin_hz, starting), starting).actions
                if affordable
                else None
            )
            if longer is not None:
                return longer[0]
            if starting is None:
                return actions[0] if affordable else None
            barred |= {starting}

    def _solving_deadline(self) -> Deadline:
        return self._deadline

    def _solve(self, horizon: Horizon, rule: Rule, starting: str | None) -> Schedule:
        _log.info("window of %d steps from step %d", horizon.length, horizon.state.step + 1)
        scheduler = Scheduler(
            Solver(self._solver), self._solving_deadline(), self._gap, self._nodes, polished=self._polished
        )
        scheduler = replace(scheduler, checked_later=unpack(horizon.state)[0].by_passes and self._checks_steps)
        flow_steps = max(_MOST_FLOWS // max(len(horizon.case.lines), 1), 1)
        state, (expected, start) = horizon.state, self._left_over
        if not (expected and standstill.same_switching(state, expected)):
            start = []
        elif not standstill.alike(state, expected, voltages=False):
            start = with_secure_setpoints(state, start)
        if end := follow(state, start):
            start = start + greedy_actions(end, rule.cap_mw, horizon.length - len(start))
        large = horizon.length > flow_steps and len(horizon.case.lines) > _FEW_LINES
        schedule = replace(scheduler, with_flows=not large).schedule(horizon, rule, start=start, starting=starting)
        if large and schedule.actions is None and not schedule.proved and starting is None:
            schedule = replace(scheduler.schedule(horizon.cut_to(flow_steps), rule, start=start), proved=False)
        if schedule.actions:
            self._left_over = follow(state, schedule.actions[:1]), schedule.actions[1:]
        self._windows += 1
        self._unproved += not schedule.proved
        return schedule

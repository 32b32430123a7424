"""The rolling-horizon MILP, held to the transition function."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from planners.clock import Deadline
from planners.following import follow, greedy_action, pass_actions, unaware
from planners.milp.horizon import Horizon
from planners.milp.rolling import Rolling
from planners.milp.secure_rule import Cut, Order, SecureRule
from planners.whole_plans import Candidate
from restore_env import Action, Case, State
from restore_env.compiled import standstill, unpack
from restore_env.toolkit import SWITCHING_PARTS, Trial, is_dead_end, legal_moves, try_steps

_MOST_SOLVES = 25
_SHARE_OF_STEP = 0.5
"""Of a step's time, what its solves get where events can come. The rest is for checks and greedy."""


class RollingSecure(Rolling):
    """The windows of `Rolling`, with frequency limits from the simulator and a linear reactive balance.

    The step to commit is put through the transition function, with the simulator's battery setpoints. If it is
    insecure or a dead end, it and its like are cut off and the window is solved again. So every step is secure
    wherever `Greedy`'s would be, which it falls back on. A window meets the deadlines within it. For the later ones, a
    step gives way to greedy's if greedy play after it would miss more of them. It plans each step afresh, so after
    an event too, and then within the step's time. It does not weigh the odds.

    Args:
        horizon: steps in a window.
        gap: the relative gap on a window's delay at which its solve stops.
        nodes: branch-and-bound nodes at which a window's solve stops; None for no limit.
        solver: any MILP solver that Pyomo has.
        time_limit: seconds for the whole plan. After that, steps are chosen greedily for at most a tenth as long.
    """

    _polished, _checks_steps = False, True
    _on_time: tuple[State, Candidate] | None = None
    _step_deadline: Deadline | None = None
    _fallback_words = "greedy's"

    def __init__(
        self,
        *,
        horizon: int = 10,
        gap: float = 1e-4,
        nodes: int | None = 100,
        solver: str = "highs",
        time_limit: float = 1800.0,
    ) -> None:
        super().__init__(horizon=horizon, gap=gap, nodes=nodes, solver=solver, time_limit=time_limit)

    def _check(self, case: Case) -> None:
        """It takes every case."""

    def _solving_deadline(self) -> Deadline:
        return self._step_deadline or self._deadline

    def _fallback(self, state: State) -> Action:
        return greedy_action(state)

    def act(self, state: State) -> Action:
        action = super().act(state)
        if state.end or self._stopped_at or state.step >= unpack(state)[0].grid.spec["last_overdue"].item():
            return action
        with self._deadline:
            return self._kept_on_time(state, action)

    def _kept_on_time(self, state: State, action: Action) -> Action:
        """It keeps a whole plan in hand, and leaves that only for one that is as complete and misses no more."""
        expected, kept = self._on_time or (None, None)
        if not (expected and kept and expected.step == state.step and standstill.alike(expected, state)):
            kept = Candidate.played(state, pass_actions(state, deadline=self._deadline.end_of_grace))
        if after := follow(state, [action]):
            own = Candidate.played(after, pass_actions(after, deadline=self._deadline.end_of_grace))
            if own.complete_first()[:2] <= kept.complete_first()[:2]:
                self._on_time = after, own
                return action
        action = next(iter(kept.actions), Action())
        after = follow(state, [action])
        self._on_time = (after, replace(kept, actions=kept.actions[1:])) if after else None
        return action

    def _first_action(self, state: State) -> Action | None:
        cuts: list[Cut] = []
        step_seconds = _SHARE_OF_STEP * 60 * state.case.step_minutes
        self._step_deadline = Deadline(min(step_seconds, self._deadline.left)) if unpack(state)[0].eventful else None
        horizon, doomed = Horizon(unaware(state), self._horizon, waits=state.case.units_may_wait), is_dead_end(state)

        def is_safe(trial: Trial | None) -> bool:
            return trial is not None and ((doomed and not trial.action.generator) or not is_dead_end(trial.state))

        def works(orders: Sequence[Order]) -> bool:
            return is_safe(_secured(state, _action(orders)))

        for _ in range(_MOST_SOLVES):
            actions = self._solve(horizon, SecureRule(cuts), None).actions
            if actions is None:
                return None
            first = actions[0]
            trial = _secured(state, first) or try_steps([(state, first)])[0]
            orders = [(part, name) for part in SWITCHING_PARTS for name in first.names(part)]
            if trial and is_safe(trial):
                self._left_over = trial.state, actions[1:]
                # Greedy knows how to bring the voltages of two islands together.
                nudged = horizon.several_islands and state.case.sync_voltage_pu and cuts and not orders
                return self._fallback(state) if nudged else trial.action
            cuts += _cuts(orders, [blocks.first.name for blocks in horizon.blocks], state, works)
            self._left_over = None, []
        return None


def _action(orders: Sequence[Order]) -> Action:
    parts: dict[str, Any] = {part: [name for kind, name in orders if kind == part] for part in SWITCHING_PARTS}
    return Action(**parts)


def _secured(state: State, action: Action) -> Trial | None:
    return try_steps([(state, replace(action, dispatch_mw={}))], setpoints="bank")[0]


def _cuts(orders: list[Order], loads: list[str], state: State, works: Callable[[Sequence[Order]], bool]) -> list[Cut]:
    """Against the fewest of `orders` that fail together, and against the same with any other load that fails too."""
    for order in orders[::-1]:
        rest = [other for other in orders if other != order]
        if order[0] == "line" and not try_steps([(state, _action(rest))], simulate=False)[0]:
            continue  # a load or a battery may need it
        orders = orders if works(rest) else rest
    if last := next((order for order in orders[::-1] if order[0] == "load"), None):
        rest = [order for order in orders if order != last]
        legal = legal_moves(state, _action(rest), network_only=True)["load"]
        others = [("load", name) for name in loads if name in legal and ("load", name) not in orders]
        return [Cut((*rest, load), ()) for load in (last, *(x for x in others if not works([*rest, x])))]
    return [Cut(tuple(orders), tuple(name for name in loads if works([*orders, ("load", name)])))]

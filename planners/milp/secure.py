"""The rolling-horizon MILP, held to the transition function."""

from dataclasses import replace

from planners.lookahead import greedy_action
from planners.milp.horizon import Horizon
from planners.milp.rolling import Rolling
from planners.milp.secure_rule import Cut, SecureRule
from restore_env import Action, Case, State
from restore_env.toolkit import Trial, is_dead_end, try_steps

_MOST_SOLVES = 25


class RollingSecure(Rolling):
    """The windows of `Rolling`, with frequency limits from the simulator and a linear reactive balance.

    The step to commit is put through the transition function, with the simulator's battery setpoints. If it is
    insecure or a dead end, it and its like are cut off and the window is solved again. So every step is secure
    wherever `Greedy`'s would be, which it falls back on.

    Args:
        horizon: steps in a window.
        gap: the relative gap on a window's delay at which its solve stops.
        nodes: branch-and-bound nodes at which a window's solve stops; None for no limit.
        solver: any MILP solver that Pyomo has.
        time_limit: seconds for the whole plan. After that, steps are chosen greedily for at most a tenth as long.
    """

    _polished = False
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

    def _fallback(self, state: State) -> Action:
        return greedy_action(state)

    def _first_action(self, state: State) -> Action | None:
        cuts: list[Cut] = []
        barred: frozenset[str] = frozenset()
        for _ in range(_MOST_SOLVES):
            horizon = Horizon(state, self._horizon, barred=barred)
            actions = self._solve(horizon, SecureRule(cuts), None).actions
            if actions is None:
                return None
            first = actions[0]
            trial = _secured(state, [first])[0] or try_steps([(state, first)])[0]
            if trial and (not is_dead_end(trial.state) or (first.generator is None and is_dead_end(state))):
                self._left_over = trial.state, actions[1:]
                return trial.action
            if trial and first.generator:
                barred |= {first.generator}
                continue
            loads = [None, *(blocks.first.name for blocks in horizon.blocks)]
            others = _secured(state, [replace(first, load=load) for load in loads])
            working = {
                load
                for load, other in zip(loads, others, strict=True)
                if other and not (trial and is_dead_end(other.state))
            }
            cuts.append(Cut(first, frozenset(working - {first.load})))
            self._left_over = None, []
        return None


def _secured(state: State, actions: list[Action]) -> list[Trial | None]:
    return try_steps([(state, replace(action, dispatch_mw={})) for action in actions], setpoints="bank")

"""The base of planners that work out a whole plan at once."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from planners.following import follow, load_kernels, wait_out
from restore_env import Action, Case, State
from restore_env.compiled import fallback, standstill, unpack


@dataclass(frozen=True)
class Candidate:
    actions: list[Action]
    delay: float
    """Infinite for a plan that the env does not take, or that is insecure where that was asked."""
    completed: bool
    missed: float = 0
    """How many deadlines."""

    @classmethod
    def played(cls, state: State, actions: list[Action], *, secure: bool = False) -> "Candidate":
        end = follow(state, actions, secure=secure)
        end = end and wait_out(end, secure=secure)
        return cls.ending(actions, end)

    @classmethod
    def ending(cls, actions: list[Action], end: State | None) -> "Candidate":
        if end is None:
            return cls(actions, math.inf, False, math.inf)
        compiled, values = unpack(end)
        return cls(
            actions, end.weighted_delay, end.end == "completed", fallback.missed_deadlines(compiled.grid, values)
        )

    @classmethod
    def salvaged(cls, state: State, actions: list[Action], *, secure: bool = False) -> "Candidate":
        """For a plan that was cut short: as much of it as can be left to wait, with its start-ups under way."""
        kept = len(actions)
        while math.isinf((found := cls.played(state, actions[:kept], secure=secure)).delay) and kept:
            kept = max(kept - max(len(actions) - kept, len(actions) // 16, 1), 0)
        return found

    def rank(self) -> tuple[float, bool]:
        """Sorts the better score first."""
        return round(self.delay, 8), not self.completed

    def complete_first(self) -> tuple[bool, float, float]:
        """Sorts a complete plan first, then that which misses fewer deadlines, then that with less delay."""
        return not self.completed, self.missed, round(self.delay, 8)


class Best:
    """The best plan so far. `on_plan` is told of each."""

    def __init__(self, on_plan: Callable[[list[Action]], None]) -> None:
        self.plan, self._on_plan = Candidate.ending([], None), on_plan

    def consider(self, found: Candidate, *, ties: bool = True) -> None:
        """With `ties`, a plan as good as the best takes its place."""
        if min((found, self.plan) if ties else (self.plan, found), key=Candidate.complete_first) is found:
            self.take(found)

    def take(self, found: Candidate) -> None:
        self.plan = found
        self._on_plan(found.actions)


class AheadPlanner(ABC):
    """Plays its plan while the states that it is shown are those that it expects, and plans afresh otherwise."""

    cut_short = False
    _standing = False
    on_plan: Callable[[list[Action]], None] = staticmethod(lambda actions: None)
    """Is told of each better plan, for a caller that may have to stop the planner."""

    def __init__(self) -> None:
        load_kernels()
        self.notes: list[str] = []
        self._expected: State | None = None
        self._actions: list[Action] = []

    @abstractmethod
    def _plan(self, state: State) -> list[Action]:
        """The actions from `state` on. Waits follow the last."""

    def _plan_again(self, state: State, rest: list[Action]) -> list[Action]:
        """After the last action was done as planned, and something was learned. `rest` is what was to follow."""
        return self._plan(state)

    def plan(self, state: State) -> list[Action]:
        return self._plan(state)

    def reset(self, case: Case) -> None:
        self.notes, self._expected, self.cut_short = [], None, False

    def act(self, state: State) -> Action:
        if state.end:
            return Action()
        if not (
            self._expected
            and state.step == self._expected.step
            and standstill.alike(state, self._expected, voltages=False)
        ):
            learned = self._expected is not None and standstill.same_switching(state, self._expected)
            actions = self._plan_again(state, self._actions[::-1]) if learned else self._plan(state)
            self._actions, self._standing = actions[::-1], False
        if self._standing:
            self._expected = standstill.waited(state, 1)
            return Action()
        waiting = not self._actions
        action = Action() if waiting else self._actions.pop()
        self._expected = follow(state, [action])
        self._standing = waiting and self._expected is not None and standstill.stands_still(state, self._expected)
        return action

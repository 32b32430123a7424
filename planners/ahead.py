"""The base of planners that work out a whole plan at once."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from planners.lookahead import delay_of, follow, load_kernels
from restore_env import Action, Case, State


@dataclass(frozen=True)
class Candidate:
    actions: list[Action]
    delay: float
    """Infinite for a plan that the env does not take, or that is insecure where that was asked."""
    completed: bool

    @classmethod
    def played(cls, state: State, actions: list[Action], *, secure: bool = False) -> "Candidate":
        waits = [Action()] * (state.case.max_steps - state.step - len(actions))
        end = follow(state, actions + waits, secure=secure)
        return cls(actions, delay_of(end), end.end == "completed") if end else cls(actions, math.inf, False)

    def rank(self) -> tuple[float, bool]:
        """Sorts the better plan first."""
        return round(self.delay, 8), not self.completed


class AheadPlanner(ABC):
    """Plays its plan while the states that it is shown are those that it expects, and plans afresh otherwise."""

    def __init__(self) -> None:
        load_kernels()
        self.notes: list[str] = []
        self._expected: State | None = None
        self._actions: list[Action] = []

    @abstractmethod
    def _plan(self, state: State) -> list[Action]:
        """The actions from `state` on. Waits follow the last."""

    def reset(self, case: Case) -> None:
        self.notes, self._expected = [], None

    def act(self, state: State) -> Action:
        if state != self._expected:
            self._actions = self._plan(state)[::-1]
        action = self._actions.pop() if self._actions else Action()
        self._expected = follow(state, [action])
        return action

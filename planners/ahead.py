"""The base of planners that work out a whole plan at once."""

from abc import ABC, abstractmethod

from planners.lookahead import follow
from restore_env import Action, Case, State


class AheadPlanner(ABC):
    """Plays its plan while the states that it is shown are those that it expects, and plans afresh otherwise."""

    def __init__(self) -> None:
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

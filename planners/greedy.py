"""The floor that looks no further than the next step."""

from planners.lookahead import IdleWatch, greedy_action
from restore_env import Action, Case, State


class Greedy:
    """The best secure action now: the heaviest unit that can start, then the heaviest load and line.

    Batteries stay as near to rest as that allows. Its one look ahead is to skip a start that greedy
    play could not see through securely.
    """

    def __init__(self) -> None:
        self._idle = IdleWatch()

    def reset(self, case: Case) -> None:
        self._idle = IdleWatch()

    def act(self, state: State) -> Action:
        return Action() if self._idle.stuck(state) else greedy_action(state)

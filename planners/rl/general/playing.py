"""The general agent as a planner."""

import numpy as np

from planners.rl.general.network import GeneralScorer
from planners.rl.general.view import OPTIONS, view
from planners.rl.network import best_choices
from restore_env import Action, Case, State
from restore_env.compiled import BatchV1, SettingsV1, Source, to_action, unpack


def new_batch(case: Case | str, size: int) -> BatchV1:
    settings = SettingsV1(**OPTIONS)
    return BatchV1(Source(case, settings, None, None), settings, size, one_thread=True)


class GeneralPolicy:
    """The network's best choice that the shield lets through, and no look ahead."""

    notes = ["A general agent. Shield on; automatic setpoints on."]  # noqa: RUF012
    aids = ("shield", "setpoints")

    def __init__(self, scorer: GeneralScorer) -> None:
        self._scorer, self._batch = scorer, new_batch("ieee9", 1)
        self._batch.restart(np.arange(1))  # loads the compiled code before any clock runs

    def reset(self, case: Case) -> None:
        self._batch = new_batch(case, 1)

    def act(self, state: State) -> Action:
        if state.end:
            return Action()
        if not self._batch.has_room_for(state.case):
            self.reset(state.case)
        batch = self._batch
        batch.resume(0, state)
        while not batch.progress["stepped"][0]:
            seen, choices = view(batch, 0)
            batch.actions[0, 0] = choices[int(best_choices(self._scorer, seen[None]))]
            batch.choose_only(0)
        return to_action(unpack(state)[0], batch.place(0).episode.last_move)

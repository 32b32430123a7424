"""An agent that plays any grid, as a planner."""

from collections.abc import Callable

import torch

from planners.policy import aids_and_note
from planners.rl.network import Scorer
from planners.rl.views import Viewer
from restore_env import Action, Case, State
from restore_env.compiled import Batch, Source, to_action, unpack
from restore_env.envs import Settings

Chooser = Callable[[Batch], Callable[[], int]]
"""Given a batch of one, what makes its next choice."""


def new_batch(case: Case | str, settings: Settings, size: int = 1, forecast: Case | None = None) -> Batch:
    return Batch(Source(case, settings, forecast, None), size)


def best_choice_of(scorer: Scorer, batch: Batch) -> Callable[[], int]:
    viewer = Viewer(batch)

    @torch.inference_mode()
    def choose() -> int:
        views, choices = viewer([0])
        return int(choices[int(scorer(views).argmax()) if len(choices) > 1 else 0])

    return choose


class AnyGridPolicy:
    """The network's best choice that the shield lets through. No two orders are ever tried and compared."""

    def __init__(self, chooser: Chooser, settings: Settings) -> None:
        self._chooser, self._settings = chooser, settings
        self.aids, note = aids_and_note(settings.shield, settings.auto_setpoints)
        self.notes = [f"A general agent. {note}"]
        self.reset("ieee9")
        self.act(self._batch.state(0))  # loads the compiled code before any clock runs

    def __reduce__(self) -> tuple[type, tuple[Chooser, Settings]]:
        """A copy gets its own env, and `act` puts that in the state that it is given."""
        return AnyGridPolicy, (self._chooser, self._settings)

    def reset(self, case: Case | str) -> None:
        self._batch = new_batch(case, self._settings)
        self._choose = self._chooser(self._batch)

    def act(self, state: State) -> Action:
        if state.end:
            return Action()
        if not self._batch.has_room_for(state.case):
            self.reset(state.case)
        batch = self._batch
        batch.resume(0, state)
        while not batch.progress["stepped"][0]:
            batch.actions[0, 0] = self._choose()
            batch.choose_only(0)
        return to_action(unpack(state)[0], batch.member(0).episode.last_move)

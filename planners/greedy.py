"""The floor that looks no further than the next step."""

import math

import numpy as np

from restore_env import Action, Case, State
from restore_env._kernel import layout
from restore_env._kernel.build import new_move
from restore_env._kernel.greedy import RETRY_STEPS, greedy_step
from restore_env.moves import to_action
from restore_env.state import unpack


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


def greedy_action(state: State, *, cap_mw: float = math.nan) -> Action:
    """The greedy action. With `cap_mw`, that cap on the disturbance stands in for the simulator."""
    compiled, values = unpack(state)
    move = new_move(compiled.grid)
    greedy_step(compiled.grid, compiled.work, values, move, np.empty_like(values), cap_mw)
    return to_action(compiled, move)


class IdleWatch:
    """Tells a policy that it has come to a standstill, so that it can stop looking for things to do."""

    def __init__(self) -> None:
        self._last: layout.Array | None = None
        self._step = self._steps_idle = 0

    def stuck(self, state: State) -> bool:
        """Call once per step. True once several steps in a row have changed nothing, with no start-up under way."""
        values = unpack(state)[1][layout.FIRST_BUS :]
        same = self._last is not None and state.step == self._step + 1 and np.allclose(values, self._last, 0, 1e-7)
        quiet = same and not {"cranking", "ramping"} & set(state.phases.values())
        self._last, self._step, self._steps_idle = values, state.step, self._steps_idle + 1 if quiet else 0
        return self._steps_idle > RETRY_STEPS

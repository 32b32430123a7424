"""The baselines: planners that search for nothing."""

import random
from dataclasses import replace

import numpy as np

from planners.following import follow, greedy_action, load_kernels, pass_actions
from planners.options import check_option
from planners.whole_plans import AheadPlanner
from restore_env import Action, Case, State
from restore_env.compiled import Array, standstill, unpack
from restore_env.toolkit import legal_moves


class _WholePass(AheadPlanner):
    def _plan(self, state: State) -> list[Action]:
        return pass_actions(state)


class Greedy:
    """The best secure action now: the heaviest unit that can start, then the heaviest load and line.

    Batteries stay as near to rest as that allows. Its one look ahead is to skip a start that greedy
    play could not see through securely. With several islands or operators, grid-forming batteries, profiles,
    deadlines, cranking stages or units that may wait, it fills each step from the top of such lists, with the loads
    that have a deadline first. It then ties islands as soon as they meet, and goes back on a start or a pick-up that
    has led to a dead end.
    """

    _whole: _WholePass | None = None

    def __init__(self) -> None:
        load_kernels()
        self._idle = standstill.IdleWatch()

    def reset(self, case: Case) -> None:
        self._idle, self._whole = standstill.IdleWatch(), None

    def act(self, state: State) -> Action:
        if unpack(state)[0].by_passes:
            self._whole = self._whole or _WholePass()
            return self._whole.act(state)
        return Action() if state.end or self._idle.stuck(state) else greedy_action(state)


class Random:
    """A random legal action, with no regard for frequency. Batteries are connected and left at rest.

    Args:
        seed: fixes the choices.
    """

    def __init__(self, *, seed: int = 0) -> None:
        check_option("seed", seed, 0, whole=True)
        load_kernels()
        self._seed = int(seed)
        self._stream = random.Random(self._seed)

    def reset(self, case: Case) -> None:
        self._stream = random.Random(self._seed)

    def act(self, state: State) -> Action:
        if state.end:
            return Action()
        action = Action()
        for part, names in legal_moves(state, network_only=True).items():
            for _ in range(state.case.operators):
                pick = int(self._stream.random() * (len(names) + 1))
                if pick < len(names):
                    trial = replace(action, **{part: [*action.names(part), names[pick]]})  # type: ignore[arg-type]
                    action = trial if follow(state, [trial]) else action
        return action


def masked_random(observation: Array, action_masks: Array) -> int:
    """A policy for the sequential encoding that takes any allowed choice. It shows what the masks alone give."""
    return int(np.random.choice(np.flatnonzero(action_masks)))

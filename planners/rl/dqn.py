"""Q-learning on the same network and episodes: double DQN, with returns over three choices."""

import copy
from collections import deque
from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional

from planners.rl.episodes import Choices, Group, joined_choices
from planners.rl.network import Scorer, descend
from planners.rl.objective import Objective
from restore_env.compiled import Array

_MOST_KEPT, _BATCH, _CHOICES_PER_UPDATE, _UPDATES_PER_TARGET = 100_000, 256, 32, 64
_AHEAD = 3
_GAIN = 20.0
"""It brings the gaps between good and poor choices near 1, where the loss turns linear."""


class _Transitions(NamedTuple):
    choices: Choices
    rewards: Array
    ahead: Array
    """How far on the view is that follows those rewards, or 0 if the episode ends first."""


def _transitions(group: Group, choices: Choices, objective: Objective) -> _Transitions:
    """A step is paid for by its last choice."""
    charges, rewards, ahead = objective.charges(group), np.zeros(len(choices.picks)), np.zeros_like(choices.picks)
    for episode in range(len(charges)):
        own = np.flatnonzero(choices.episodes == episode)
        paid = np.append(0.0, charges[episode].cumsum())[np.append(choices.steps[own], -1)]
        later = np.minimum(np.arange(len(own)) + _AHEAD, len(own))
        rewards[own], ahead[own] = -_GAIN * (paid[later] - paid[:-1]), np.append(own, 0)[later] - own
        ahead[own[later == len(own)]] = 0
    return _Transitions(choices, rewards, ahead)


class Dqn:
    def __init__(self, scorer: Scorer, optimiser: torch.optim.Optimizer, *, cloned: bool) -> None:
        self._scorer, self._optimiser, self._first_exploring = scorer, optimiser, 0.05 if cloned else 1.0
        self._kept = deque[_Transitions]()

    def exploring(self, done: float) -> float:
        """The share of random choices, once the share `done` of the run is."""
        return float(np.interp(done, (0, 0.3), (self._first_exploring, 0.02)))

    def learn(self, groups: list[Group], objective: Objective, random: np.random.Generator) -> None:
        self._kept += [_transitions(group, group.choices, objective) for group in groups if group.choices]
        while sum(len(own.rewards) for own in self._kept) - len(self._kept[0].rewards) > _MOST_KEPT:
            self._kept.popleft()
        choices = joined_choices([own.choices for own in self._kept])
        rewards, ahead = (np.concatenate([own[at] for own in self._kept]) for at in (1, 2))
        for update in range(max(sum(group.count for group in groups) // _CHOICES_PER_UPDATE, 1)):
            if update % _UPDATES_PER_TARGET == 0:
                target = copy.deepcopy(self._scorer)
            part = random.integers(len(rewards), size=_BATCH)
            with torch.no_grad():
                later = choices.views.take(part + ahead[part])
                values = target.action_values(later).gather(1, self._scorer(later).argmax(1, keepdim=True))[:, 0]
                aims = torch.from_numpy(rewards[part]).float() + values * torch.from_numpy(ahead[part] > 0)
            found = self._scorer.action_values(choices.views.take(part))
            found = found.gather(1, torch.from_numpy(choices.picks[part, None]))[:, 0]
            descend(self._scorer, self._optimiser, functional.smooth_l1_loss(found, aims))

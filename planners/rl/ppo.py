"""PPO's clipped update, with the other episodes on the same grid as the baseline.

Delays differ far more between grids than between choices, so a learned value function would drown what there is to
learn. Stable-Baselines3 has no such baseline. It is that of POMO (Kwon et al., 2020), taken step by step.
"""

import numpy as np
import torch
from scipy.signal import lfilter

from planners.rl.episodes import Group, joined_choices
from planners.rl.network import Scorer, descend
from planners.rl.objective import Objective
from restore_env.compiled import Array

_DISCOUNT = 0.985
_LEAST_SPREAD, _RISKY_SPREAD, _MOST_ADVANTAGE = 0.003, 0.03, 5.0
"""Of the delay. Advantages are divided by their group's spread plus the first, so that each grid counts alike. Under
odds that would make a rare blackout count as little as a small gain, so there it is the second."""
_CLIP = 0.2


def advantages(group: Group, objective: Objective) -> Array:
    """By episode and step: how much less than the group's mean was still to pay."""
    to_come = lfilter([1], [1, -_DISCOUNT], objective.charges(group)[:, ::-1])[:, ::-1]
    gains = to_come.mean(0) - to_come
    spread = _RISKY_SPREAD if group.risky else np.sqrt(np.square(gains).mean()) + _LEAST_SPREAD
    return np.clip(gains / spread, -_MOST_ADVANTAGE, _MOST_ADVANTAGE)


class Ppo:
    def __init__(self, scorer: Scorer, optimiser: torch.optim.Optimizer, *, epochs: int, batch: int) -> None:
        self._scorer, self._optimiser, self._epochs, self._batch = scorer, optimiser, epochs, batch

    def exploring(self, done: float) -> None:
        """It draws by the scores."""

    def learn(self, groups: list[Group], objective: Objective, random: np.random.Generator) -> None:
        shown = [(group.choices, advantages(group, objective)) for group in groups if group.choices]
        if not shown:
            return
        choices = joined_choices([own for own, _ in shown])
        gains = torch.from_numpy(np.concatenate([table[own.episodes, own.steps] for own, table in shown])).float()
        picks, before = torch.from_numpy(choices.picks), torch.from_numpy(choices.logs)
        for _ in range(self._epochs):
            for part in np.array_split(random.permutation(len(gains)), max(len(gains) // self._batch, 1)):
                logs = self._scorer(choices.views.take(part)).log_softmax(1)
                ratios = (logs.gather(1, picks[part, None])[:, 0] - before[part]).exp()
                loss = -torch.minimum(ratios * gains[part], ratios.clamp(1 - _CLIP, 1 + _CLIP) * gains[part]).mean()
                descend(self._scorer, self._optimiser, loss)

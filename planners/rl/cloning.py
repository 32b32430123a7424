"""A start for the learner: the teacher's choices, and the returns that they earned."""

import logging

import numpy as np
import torch
from torch.nn import functional

from planners.rl.algorithms import Heads
from planners.rl.shaping import Shaping
from restore_env.compiled import Array

_log = logging.getLogger(__name__)
_EPOCHS, _BATCH, _LEAST_UPDATES = 20, 256, 300


def clone(heads: Heads, shown: dict[str, Array], shaping: Shaping) -> None:
    done = shown["terminated"] | shown["truncated"]
    returns = shaping.rewards(shown["observations"], shown["rewards"], shown["next_observations"], done)
    for row in np.flatnonzero(~done)[::-1]:
        returns[row] += returns[row + 1]
    observations, actions, targets = map(torch.as_tensor, (shown["observations"], shown["actions"], returns))
    updates = max(_EPOCHS * len(actions) // _BATCH, _LEAST_UPDATES)
    optimiser = torch.optim.Adam(heads.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, total_steps=updates)
    for update in range(updates):
        rows = torch.randint(len(actions), (_BATCH,))
        loss = functional.cross_entropy(heads.scorer(observations[rows]), actions[rows])
        loss = loss + functional.smooth_l1_loss(heads.critic(observations[rows])[:, 0], targets[rows])
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(heads.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        if update % 50 == 0:
            _log.info("cloning, update %d of %d, loss %.3f", update, updates, loss.item())

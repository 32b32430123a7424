"""PPO's clipped update, with the other episodes on the same grid as the baseline.

Delays differ far more between grids than between choices, so a learned value function would drown what there is to
learn. Stable-Baselines3 has no such baseline. It is that of POMO (Kwon et al., 2020), taken step by step.
"""

import numpy as np
import torch

from planners.rl.general.episodes import SHARPNESS, Episode
from planners.rl.general.network import GeneralScorer
from planners.rl.general.view import padded
from restore_env.compiled import Array

FAILURE = 0.5
"""What an incomplete or insecure episode costs beyond its delay, as a share of a good one's."""
_LEAST_SPREAD = 0.1
"""Of the delay. Advantages are divided by their group's spread plus this, so failures weigh more than small gains."""
_CLIP, _BATCH = 0.2, 512


def costs_to_come(group: list[Episode]) -> Array:
    """A row per episode and a column per step, as shares of the least delay. A failure counts at most double."""
    longest = max(len(episode.delays) for episode in group)
    delays = np.array([np.pad(x.delays, (0, longest - len(x.delays)), "edge") for x in group])
    shares = delays / max(delays[:, -1].min(), 1e-9)
    totals = np.minimum(shares[:, -1], 1 + FAILURE) + FAILURE * np.array([x.failed for x in group])
    return totals[:, None] - np.minimum(shares, 1 + FAILURE)


def improve(scorer: GeneralScorer, optimiser: torch.optim.Optimizer, groups: list[list[Episode]]) -> None:
    rows = []
    for group in groups:
        costs = costs_to_come(group)
        advantages = (costs.mean(0) - costs) / (costs[:, 0].std() + _LEAST_SPREAD)
        rows += [
            (seen, pick, log, own[step])
            for episode, own in zip(group, advantages, strict=True)
            for seen, pick, log, step in episode.choices
        ]
    for part in torch.randperm(len(rows)).tensor_split(max(len(rows) // _BATCH, 1)) if rows else ():
        views, *columns = zip(*(rows[at] for at in part.tolist()), strict=True)
        picks, before, gains = map(torch.tensor, columns)
        logs = (SHARPNESS * scorer(torch.as_tensor(padded(views)))).log_softmax(1)
        ratios = (logs.gather(1, picks[:, None])[:, 0] - before).exp()
        loss = -torch.minimum(ratios * gains, ratios.clamp(1 - _CLIP, 1 + _CLIP) * gains).mean()
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(scorer.parameters(), 0.5)
        optimiser.step()

"""The agents' network: each open choice is scored by itself, given a summary of all."""

import numpy as np
import torch
from torch import Tensor, nn

from planners.rl.views import HEAD_SIZE, ROW_SIZE, Views

_WIDTH = 128
_PADDING = -1e8


class Scorer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.head, self.row, self.second = (
            nn.Linear(HEAD_SIZE, _WIDTH),
            nn.Linear(ROW_SIZE, _WIDTH),
            nn.Linear(_WIDTH, _WIDTH),
        )
        self.summary = nn.Sequential(nn.Linear(3 * _WIDTH, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, _WIDTH))
        self.third, self.score, self.value = nn.Linear(_WIDTH, _WIDTH), nn.Linear(_WIDTH, 1), nn.Linear(_WIDTH, 1)

    def _scores_and_summaries(self, views: Views) -> tuple[Tensor, Tensor]:
        counts = np.diff(views.starts)
        owners = np.repeat(np.arange(len(counts)), counts)
        owner, place = torch.from_numpy(owners), torch.from_numpy(np.arange(len(owners)) - views.starts[owners])
        heads = self.head(torch.from_numpy(views.heads))
        own = self.second((self.row(torch.from_numpy(views.rows).float()) + heads.index_select(0, owner)).relu()).relu()
        # The root of the sum of fourth powers stands in for the maximum, and is smooth.
        sums, fourths = (torch.zeros_like(heads).index_add(0, owner, x) for x in (own, own.square().square()))
        means = sums / torch.from_numpy(counts)[:, None]
        summaries = self.summary(torch.cat([heads.relu(), means, (fourths + 1e-6).sqrt().sqrt()], 1))
        scores = self.score((self.third(own) + summaries.index_select(0, owner)).relu())[:, 0]
        return scores.new_full((len(counts), counts.max()), _PADDING).index_put((owner, place), scores), summaries

    def forward(self, views: Views) -> Tensor:
        """A row of scores for each view, padded to the longest."""
        return self._scores_and_summaries(views)[0]

    def action_values(self, views: Views) -> Tensor:
        """For DQN: the view's value, less each choice's gap to the best score."""
        scores, summaries = self._scores_and_summaries(views)
        return self.value(summaries) + scores - scores.max(1, keepdim=True).values

    @torch.no_grad()
    def sharpen(self, factor: float) -> None:
        self.score.weight *= factor


def descend(scorer: Scorer, optimiser: torch.optim.Optimizer, loss: Tensor) -> None:
    optimiser.zero_grad()
    loss.backward()
    nn.utils.clip_grad_norm_(scorer.parameters(), 1.0)
    optimiser.step()

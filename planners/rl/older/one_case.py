"""The network of format 1, for one case in `Restoration-v0`: a small scorer per kind of element."""

import torch
from torch import Tensor, nn

from restore_env.compiled import Array, Shape

ISLAND_FEATURES = 13
WIDTH = 64
_MASKED = -1e8


class _Trunk(nn.Module):
    """An embedding per element, and one of the whole island from their means and maxima."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self._kinds = [(count, size) for _, count, size in list(shape.rows.values())[1:] if count and size]
        self.island = nn.Linear(ISLAND_FEATURES, WIDTH)
        self.first = nn.ModuleList(nn.Linear(size, WIDTH) for _, size in self._kinds)
        self.second = nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in self._kinds)
        self.whole = nn.Sequential(
            nn.Linear((1 + 2 * len(self._kinds)) * WIDTH, 2 * WIDTH), nn.ReLU(), nn.Linear(2 * WIDTH, WIDTH), nn.ReLU()
        )

    def forward(self, observations: Tensor) -> tuple[list[Tensor], Tensor]:
        island, at = self.island(observations[:, :ISLAND_FEATURES]), ISLAND_FEATURES
        elements, pooled = [], [island.relu()]
        for (count, size), first, second in zip(self._kinds, self.first, self.second, strict=True):
            # Neighbouring choices differ by a few hundredths in weight or size, which the factor brings out.
            features = 3 * observations[:, at : at + count * size].reshape(-1, count, size)
            elements.append(second((first(features) + island[:, None]).relu()).relu())
            pooled += [elements[-1].mean(1), elements[-1].max(1).values]
            at += count * size
        return elements, self.whole(torch.cat(pooled, 1))


class Scorer(nn.Module):
    """A score per choice of the sequential encoding. The mask is read from the observation's end."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self._choices = shape.mask_size
        self.trunk = _Trunk(shape)
        kinds = range(len(self.trunk.first))
        self.context = nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in kinds)
        self.own = nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in kinds)
        self.score = nn.ModuleList(nn.Linear(WIDTH, 1) for _ in kinds)
        self.others = nn.Linear(WIDTH, 1 + shape.levels)

    def forward(self, observations: Tensor) -> Tensor:
        elements, whole = self.trunk(observations)
        scores = [
            score((own(embedded) + context(whole)[:, None]).relu())[..., 0]
            for embedded, context, own, score in zip(elements, self.context, self.own, self.score, strict=True)
        ]
        others = self.others(whole)
        ordered = torch.cat([others[:, :1], *scores, others[:, 1:]], 1)
        return ordered.masked_fill(observations[:, -self._choices :] < 0.5, _MASKED)

    @torch.no_grad()
    def best_choice(self, observation: Array) -> int:
        return int(self(torch.as_tensor(observation[None])).argmax(1))

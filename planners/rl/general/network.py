"""The general agent's network: each open choice is scored by itself, given a summary of all."""

import torch
from torch import Tensor, nn

from planners.rl.general.view import CANDIDATES, FIRST_STAGE, GRID_SIZE, KINDS, ROW_SIZE

_WIDTH = 96
_MASKED = -1e8


def _squashed(ratios: Tensor) -> Tensor:
    return 2 * ratios.sign() * ratios.abs().log1p()


class _Trunk(nn.Module):
    """An embedding per open choice, with the view that it is in, and a summary per view. Padding costs nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.grid, self.first = nn.Linear(GRID_SIZE, _WIDTH), nn.ModuleList(nn.Linear(ROW_SIZE, _WIDTH) for _ in KINDS)
        self.second = nn.Linear(_WIDTH, _WIDTH)
        self.whole = nn.Sequential(nn.Linear(3 * _WIDTH, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, _WIDTH), nn.ReLU())

    def forward(self, views: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor], Tensor]:
        owner, place = (views[:, -CANDIDATES:] > 0.5).nonzero(as_tuple=True)
        rows = _squashed(views[:, GRID_SIZE : -1 - CANDIDATES].unflatten(1, (CANDIDATES, ROW_SIZE))[owner, place])
        grid, kinds = (
            self.grid(_squashed(views[:, :GRID_SIZE])),
            views[owner, FIRST_STAGE : FIRST_STAGE + len(KINDS)].argmax(1),
        )
        own = grid[owner]
        for kind, first in enumerate(self.first):
            if len(which := (kinds == kind).nonzero()[:, 0]):
                own = own.index_add(0, which, first(rows[which]))
        own, empty = self.second(own.relu()).relu(), torch.zeros_like(grid)
        most = empty.scatter_reduce(0, owner[:, None].expand_as(own), own, "amax")
        mean = empty.index_add(0, owner, own) / views[:, -CANDIDATES:].sum(1, keepdim=True).clamp(min=1)
        return own, (owner, place), self.whole(torch.cat([grid.relu(), most, mean], 1))


class GeneralScorer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.trunk, self.own, self.context = _Trunk(), nn.Linear(_WIDTH, _WIDTH), nn.Linear(_WIDTH, _WIDTH)
        self.score, self.nothing = nn.Linear(_WIDTH, 1), nn.Linear(_WIDTH, 1)

    def forward(self, views: Tensor) -> Tensor:
        own, (owner, place), whole = self.trunk(views)
        scores = self.score((self.own(own) + self.context(whole)[owner]).relu())[:, 0]
        padded = views.new_full((len(views), CANDIDATES), _MASKED).index_put((owner, place), scores)
        return torch.cat([self.nothing(whole).masked_fill(views[:, -1 - CANDIDATES, None] < 0.5, _MASKED), padded], 1)

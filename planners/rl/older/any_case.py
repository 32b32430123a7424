"""The network of format 2, for any case in `Restoration-v1`, and what it sees.

A view has the grid's features, then those of each open choice with its bus's, then the mask. Choice 0 is "nothing".
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from restore_env.compiled import VERSIONS, Array, Batch, by_kind
from restore_env.toolkit import SWITCHING_PARTS

CANDIDATES = 40
"""Of more, those are left out that weigh least or lead to least."""
KINDS = ("line", "storage", "generator", "load")
"""In the order of the stages."""
_COLUMN = {kind: {name: at for at, name in enumerate(names)} for kind, names in by_kind(VERSIONS[1].columns).items()}
GRID_SIZE, FIRST_STAGE = len(_COLUMN["grid"]), _COLUMN["grid"]["choosing_line"]
_OWN_SIZE = max(len(_COLUMN[kind]) for kind in KINDS)
ROW_SIZE = _OWN_SIZE + len(_COLUMN["bus"])
VIEW_SIZE = GRID_SIZE + CANDIDATES * ROW_SIZE + 1 + CANDIDATES
_HIDDEN = [_COLUMN["grid"][name] for name in ("time", "time_left", "forecast_error")]
"""`max_steps` says nothing of a grid, and a forecast's margin is in the sizes of the blocks already."""


def _promise(kind: str, rows: Array) -> Array:
    column = _COLUMN[kind]
    if kind == "line":
        return rows[:, [column[key] for key in ("units_behind_rank", "load_behind_rank", "tie")]].sum(1)
    return rows[:, column["weight"]] - (0 if kind == "storage" else np.maximum(rows[:, column["step_with_it"]], 1))


def _view(batch: Batch, member: int) -> tuple[Array, Array]:
    """A member's view, and the env's choice for each of its choices."""
    shape, flat, mask = batch.shape, batch.flat[member], batch.masks[member]
    seen, kind = np.zeros(VIEW_SIZE, np.float32), KINDS[min(batch.progress["stage"][member], len(KINDS) - 1)]
    first = 1 + sum(shape.counts[: SWITCHING_PARTS.index(kind)])
    indices, table = np.flatnonzero(mask[first : first + shape.rows[kind][1]]), shape.table(flat, kind)
    if len(indices) > CANDIDATES:
        indices = np.sort(indices[np.argsort(-_promise(kind, table[indices]), kind="stable")[:CANDIDATES]])
    buses, at_bus = (
        shape.table(flat, "bus"),
        batch.links["line_buses" if kind == "line" else f"{kind}_bus"][member, indices],
    )
    if kind == "line":
        at_bus = np.where(buses[at_bus[:, 0], _COLUMN["bus"]["live"]] > 0, at_bus[:, 0], at_bus[:, 1])
    rows = seen[GRID_SIZE : -1 - CANDIDATES].reshape(CANDIDATES, ROW_SIZE)
    rows[: len(indices), : table.shape[1]], rows[: len(indices), _OWN_SIZE:] = table[indices], buses[at_bus]
    seen[:GRID_SIZE], seen[-1 - CANDIDATES] = flat[:GRID_SIZE], mask[0]
    seen[_HIDDEN] = 0
    seen[VIEW_SIZE - CANDIDATES :][: len(indices)] = 1
    choices = np.zeros(1 + CANDIDATES, np.int64)
    choices[1 : 1 + len(indices)] = first + indices
    return seen, choices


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

    def chooser(self, batch: Batch) -> Callable[[], int]:
        return partial(self._best_choice, batch)

    @torch.no_grad()
    def _best_choice(self, batch: Batch) -> int:
        seen, choices = _view(batch, 0)
        return int(choices[int(self(torch.as_tensor(seen[None])).argmax(1))])

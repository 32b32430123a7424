"""What the general agent sees: the grid's features, and those of each choice that is open, with its bus's.

So its input has one size on any grid. Choice 0 is "nothing", and the mask comes last.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from restore_env.compiled import COLUMNS, Array, BatchV1
from restore_env.toolkit import SWITCHING_PARTS

OPTIONS: dict[str, Any] = {"encoding": "sequential", "shield": "lazy", "auto_setpoints": True}
CANDIDATES = 40
"""Of more, those are left out that weigh least or lead to least."""
KINDS = ("line", "storage", "generator", "load")
"""In the order of the stages."""
_COLUMN = {kind: {name: at for at, name in enumerate(names)} for kind, names in COLUMNS[1].items()}
GRID_SIZE, FIRST_STAGE = len(_COLUMN["grid"]), _COLUMN["grid"]["choosing_line"]
WEIGHT_OFF = _COLUMN["grid"]["weight_off"]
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


def view(batch: BatchV1, member: int) -> tuple[Array, Array]:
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


class Packed(NamedTuple):
    """A view without its padding."""

    head: Array
    rows: Array
    nothing_allowed: bool


def packed(seen: Array) -> Packed:
    rows = seen[GRID_SIZE : GRID_SIZE + int(seen[-CANDIDATES:].sum()) * ROW_SIZE].astype(np.float16)
    return Packed(seen[:GRID_SIZE].copy(), rows, bool(seen[-1 - CANDIDATES]))


def padded(views: Sequence[Packed]) -> Array:
    whole = np.zeros((len(views), VIEW_SIZE), np.float32)
    for seen, (head, rows, nothing_allowed) in zip(whole, views, strict=True):
        seen[:GRID_SIZE], seen[GRID_SIZE : GRID_SIZE + len(rows)], seen[-1 - CANDIDATES] = head, rows, nothing_allowed
        seen[-CANDIDATES:][: len(rows) // ROW_SIZE] = 1
    return whole

"""What an agent sees when it chooses: the grid's row of `Restoration-v2`, and a row for each choice that is open.

A choice's row has its element's features in the columns of its kind, then those of its bus, then `_OWN`.
So the input means the same on any grid, and nothing is padded.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from restore_env.compiled import VERSIONS, Array, Batch, Row, by_kind, episode_layout, jit, jit_inner, layout, record
from restore_env.toolkit import SWITCHING_PARTS

_COLUMNS = by_kind(VERSIONS[2].columns)
_OWN = "nothing", "place", "struck_here", "over_struck", "sharp_worth", "sharp_units", "level", "level_change"
"""`place` is by promise. The next two say that the shield has struck a choice at its bus, and one that was smaller.
The `sharp` ones are a line's ranks to a high power, since a few percent between the best decide."""
_NOTHING, _PLACE, _STRUCK_HERE, _OVER_STRUCK, _SHARP_WORTH, _SHARP_UNITS, _LEVEL, _LEVEL_CHANGE = range(-len(_OWN), 0)
_WIDTHS = [len(_COLUMNS[kind]) for kind in (*SWITCHING_PARTS, "bus")]
_FIRST_BUS_COLUMN, _GRID_WIDTH = sum(_WIDTHS[:-1]), len(_COLUMNS["grid"])
ROW_SIZE, HEAD_SIZE = sum(_WIDTHS) + len(_OWN), _GRID_WIDTH + 2
"""A head is the grid's row, how many choices are open, and how many have been struck."""
WEIGHT_OFF = _COLUMNS["grid"].index("weight_off")
_HIDDEN = tuple(_COLUMNS["grid"].index(name) for name in ("time", "time_left", "forecast_error"))
"""`max_steps` says nothing of a grid, and a forecast's margin is in the sizes of the blocks already."""
_CANDIDATES = 24
"""Of more, the least promising are left out."""
_MOST_STRUCK = 12
"""In one stage, after which only "nothing" is shown. Each costs a power flow."""

_LINE, _LOAD, _UNIT, _BATTERY = layout.LINE, layout.LOAD, layout.UNIT, layout.BATTERY
_STAGE_PARTS, _LEVEL_STAGE = episode_layout.STAGE_PARTS, episode_layout.FIRST_LEVEL_STAGE
_REACHABLE, _CHOSEN, _WEIGHT = 1, 2, 3
"""Every kind of element has these columns in the same places."""
_LIVE, _RELIEF = map(_COLUMNS["bus"].index, ("live", "relief"))
_LINE_PROMISES = tuple(
    map(
        _COLUMNS["line"].index,
        (
            "fallback_rank",
            "worth_behind_rank",
            "gain_behind_rank",
            "tie",
            "island_behind",
            "deadline_behind",
            "relieves",
        ),
    )
)
_WORTH_RANK, _UNITS_RANK = map(_COLUMNS["line"].index, ("worth_behind_rank", "unit_tree_rank"))
_WEIGHT_RANK, _SIZE_RANK, _SIZE, _STEP_WITH_IT, _OVER_HEADROOM, _DEADLINE, _COLD = map(
    _COLUMNS["load"].index,
    ("weight_rank", "size_rank", "size", "step_with_it", "size_over_headroom", "deadline_nearness", "cold_excess"),
)
_OVER_ROOM = _COLUMNS["load"].index("size_over_room")
_CRANKING, _UNIT_STEP, _CRANKING_OVER_HEADROOM, _RATE_NEEDED = map(
    _COLUMNS["generator"].index, ("cranking_power", "step_with_it", "cranking_over_headroom", "load_rate_needed")
)
_EASY_RATE = 0.8
"""A start that fits, and needs at most this share of the load rate, is easy. On 60 generated grids `search` passed
over 16% of all starts, and 7% of the easy ones whose minimum outputs had load within reach."""
_HELD = _COLUMNS["storage"].index("held")
_PART = record("first count width first_choice first_link column")
"""Where a kind is in the observation, among the env's choices, among the links to buses, and in a choice's row."""


class Views(NamedTuple):
    """Several. The rows of the nth are those from `starts[n]` to `starts[n + 1]`."""

    heads: Array
    rows: Array
    starts: Array

    def rows_of(self, which: Array) -> tuple[Array, Array]:
        """The rows of some views, and where each view's begin among those."""
        counts = self.starts[which + 1] - self.starts[which]
        starts = np.concatenate([[0], np.cumsum(counts)])
        return np.repeat(self.starts[which] - starts[:-1], counts) + np.arange(starts[-1]), starts

    def take(self, which: Array) -> "Views":
        rows, starts = self.rows_of(which)
        return Views(self.heads[which], self.rows[rows], starts)


def joined(parts: Sequence[Views]) -> Views:
    counts = np.concatenate([[0], *(np.diff(part.starts) for part in parts)])
    heads, rows = (np.concatenate([part[at] for part in parts]) for at in range(2))
    return Views(heads, rows, np.cumsum(counts))


@jit_inner
def _copy_squashed(target: Array, source: Array) -> None:
    """The features are ratios of up to 10, and most of what matters lies below 1."""
    for at in range(len(source)):
        target[at] = 2 * source[at] / np.sqrt(np.float32(1) + abs(source[at]))


@jit_inner
def _at(part: Row, index: int) -> int:
    """Where an element's features begin."""
    return part.first + index * part.width


@jit_inner
def _bus_of(flat: Array, parts: Array, links: Array, kind: int, index: int) -> int:
    """Of a line, an end that is live."""
    if kind != _LINE:
        return links[parts[kind].first_link + index]
    one = links[2 * index]
    return one if flat[_at(parts[-1], one) + _LIVE] > 0 else links[2 * index + 1]


@jit_inner
def _promise(kind: int, own: Array, bus: Array) -> float:
    promise = 0.01 * own[_WEIGHT]
    if kind == _LINE:
        for column in _LINE_PROMISES:
            promise += own[column]
    elif kind == _LOAD:
        promise += min(max(own[_WEIGHT_RANK], 0.8 * own[_SIZE_RANK]), 1.0) + bus[_RELIEF] + 2.0 * (own[_DEADLINE] > 0)
        promise -= 3 * max(own[_STEP_WITH_IT] - 1, 0.0) + (own[_OVER_HEADROOM] > 1.001) + 0.7 * (own[_OVER_ROOM] > 1)
    elif kind == _UNIT:
        promise -= max(own[_UNIT_STEP], 1.0)
    return promise


@jit_inner
def _is_easy_start(own: Array) -> bool:
    return own[_UNIT_STEP] <= 1 and own[_CRANKING_OVER_HEADROOM] <= 1 and own[_RATE_NEEDED] <= _EASY_RATE


@jit
def _is_twin(flat: Array, parts: Array, links: Array, one: int, other: int) -> bool:
    """Whether two blocks are on one bus, and alike."""
    ours, theirs, first = (
        flat[_at(parts[_LOAD], one) :],
        flat[_at(parts[_LOAD], other) :],
        parts[_LOAD].first_link,
    )
    alike = links[first + one] == links[first + other]
    for column in (_SIZE, _WEIGHT, _DEADLINE, _COLD):
        alike &= abs(ours[column] - theirs[column]) <= 1e-3 * ours[column]
    return alike


@jit_inner
def _shortlist(
    flat: Array, mask: Array, parts: Array, links: Array, kind: int, listed: Array, promises: Array, struck: Array
) -> tuple[int, int, int]:
    """Fill `listed`, best first, and `struck`. Returns how many each has, and how many choices are open."""
    count = strikes = open_ones = 0
    last = -1
    for index in range(parts[kind].count):
        own = flat[_at(parts[kind], index) :]
        if own[_REACHABLE] == 0 or own[_CHOSEN] > 0:
            continue
        twin, last = kind == _LOAD and last >= 0 and _is_twin(flat, parts, links, last, index), index
        if not mask[parts[kind].first_choice + index]:
            struck[min(strikes, _MOST_STRUCK - 1)], strikes = index, strikes + 1
        elif not twin:
            promise = _promise(kind, own, flat[_at(parts[-1], _bus_of(flat, parts, links, kind, index)) :])
            at, count, open_ones = count, min(count + 1, _CANDIDATES), open_ones + 1
            while at > 0 and promises[at - 1] < promise:
                listed[at], promises[at], at = listed[at - 1], promises[at - 1], at - 1
            listed[at], promises[at] = index, promise
    return count, strikes, open_ones


@jit_inner
def _write_row(row: Array, flat: Array, parts: Array, kind: int, index: int, bus: int) -> None:
    """With a negative `index`, that of "nothing"."""
    for at in range(len(row)):
        row[at] = 0.0
    if index >= 0:
        _copy_squashed(row[parts[kind].column :], flat[_at(parts[kind], index) : _at(parts[kind], index + 1)])
    if index >= 0 and kind == _LINE:
        own = flat[_at(parts[kind], index) :]
        row[_SHARP_WORTH], row[_SHARP_UNITS] = 2 * own[_WORTH_RANK] ** 16, 2 * own[_UNITS_RANK] ** 16
    _copy_squashed(row[_FIRST_BUS_COLUMN:], flat[_at(parts[-1], bus) : _at(parts[-1], bus + 1)])
    row[_NOTHING] = 2.0 * (index < 0)


@jit_inner
def _write_levels(
    flat: Array, mask: Array, parts: Array, links: Array, battery: int, rows: Array, choices: Array
) -> int:
    first, count = parts[_BATTERY].first_choice + parts[_BATTERY].count, 0
    for choice in range(first - 1, len(mask)):
        if mask[choice if choice >= first else 0]:
            _write_row(rows[count], flat, parts, _BATTERY, battery, _bus_of(flat, parts, links, _BATTERY, battery))
            held = flat[_at(parts[_BATTERY], battery) + _HELD]
            level = 2 * (choice - first) / (len(mask) - first - 1) - 1 if choice >= first else held
            rows[count, _LEVEL], rows[count, _LEVEL_CHANGE] = 2 * level, 2 * (level - held)
            rows[count, _NOTHING], choices[count], count = 2.0 * (choice < first), choice * (choice >= first), count + 1
    return count


@jit
def _write_view(
    flat: Array,
    mask: Array,
    parts: Array,
    links: Array,
    stage: int,
    lazy: bool,
    head: Array,
    rows: Array,
    choices: Array,
    listed: Array,
    promises: Array,
    struck: Array,
) -> int:
    """Returns how many rows it has. Only under a `lazy` shield does a masked choice count as struck."""
    _copy_squashed(head, flat[:_GRID_WIDTH])
    for column in _HIDDEN:
        head[column] = 0.0
    head[-2] = head[-1] = 0.0
    if stage >= _LEVEL_STAGE:
        return _write_levels(flat, mask, parts, links, stage - _LEVEL_STAGE, rows, choices)
    kind = _STAGE_PARTS[stage]
    count, strikes, open_ones = _shortlist(flat, mask, parts, links, kind, listed, promises, struck)
    strikes, size = min(strikes * lazy, _MOST_STRUCK), _SIZE if kind == _LOAD else _CRANKING
    head[-2], head[-1], bus = np.log1p(open_ones) / 2, np.sqrt(strikes), 0
    if count == 0 and not mask[0]:  # only the twins of struck blocks are left
        listed[0], count = np.argmax(mask) - parts[kind].first_choice, 1
    count *= strikes < _MOST_STRUCK or not mask[0]
    for at in range(count - 1, -1, -1):
        bus = _bus_of(flat, parts, links, kind, listed[at])
        _write_row(rows[at], flat, parts, kind, listed[at], bus)
        rows[at, _PLACE], choices[at] = 2 / np.sqrt(1 + at), parts[kind].first_choice + listed[at]
        for other in struck[:strikes]:
            if bus == _bus_of(flat, parts, links, kind, other):
                rows[at, _STRUCK_HERE] = 1.0
            if kind in (_LOAD, _UNIT):
                larger = flat[_at(parts[kind], listed[at]) + size] >= flat[_at(parts[kind], other) + size]
                rows[at, _OVER_STRUCK] = np.sqrt(rows[at, _OVER_STRUCK] ** 2 + larger)
    # Agents that could leave out a line, a battery or an easy start unrefused came to wait for no reason on real grids.
    may_wait = kind == _LOAD or not lazy or strikes > 0 or count == 0
    may_wait = mask[0] and (may_wait or (kind == _UNIT and not _is_easy_start(flat[_at(parts[kind], listed[0]) :])))
    if may_wait:
        _write_row(rows[count], flat, parts, kind, -1, bus)
        choices[count] = 0
    return count + may_wait


class Viewer:
    """Of the members of one batch of v2, which all play one case."""

    def __init__(self, batch: Batch) -> None:
        shape, self._batch, self._parts = batch.shape, batch, np.zeros(len(_WIDTHS), _PART)
        for key, values in zip(
            ("first", "count", "width"),
            zip(*(shape.rows[x] for x in (*SWITCHING_PARTS, "bus")), strict=True),
            strict=True,
        ):
            self._parts[key] = values
        self._parts["first_choice"], self._parts["column"] = (
            np.cumsum([1, *shape.counts]),
            np.cumsum([0, *_WIDTHS[:-1]]),
        )
        self._parts["first_link"] = np.cumsum([0, *(own[0].size for own in batch.links.values())])
        self._most_rows = 1 + max(_CANDIDATES, shape.levels)
        self._lists = np.zeros(_CANDIDATES + 1, np.int64), np.zeros(_CANDIDATES + 1), np.zeros(_MOST_STRUCK, np.int64)

    def _links(self) -> Array:
        return np.concatenate([own[0] for own in self._batch.links.values()], None)

    def __call__(self, members: Sequence[int]) -> tuple[Views, Array]:
        """Their views, and the env's choice for each row."""
        batch, starts, stages = self._batch, [0], self._batch.progress["stage"].tolist()
        heads, rows = (
            np.empty(shape, np.float32)
            for shape in ((len(members), HEAD_SIZE), (len(members) * self._most_rows, ROW_SIZE))
        )
        choices, lazy = np.empty(len(rows), np.int64), bool(batch.shape.settings.shield)
        links = self._links()
        for head, at in zip(heads, members, strict=True):
            given = batch.flat[at], batch.masks[at], self._parts, links, stages[at], lazy
            starts.append(
                starts[-1] + _write_view(*given, head, rows[starts[-1] :], choices[starts[-1] :], *self._lists)
            )
        return Views(heads, rows[: starts[-1]], np.array(starts)), choices[: starts[-1]]

    def is_twin(self, member: int, one: int, other: int) -> bool:
        """Whether two of the env's choices are blocks of which a view shows only the first."""
        first, count = self._parts[["first_choice", "count"]][_LOAD].item()
        loads = first <= min(one, other) and max(one, other) < first + count
        return loads and _is_twin(self._batch.flat[member], self._parts, self._links(), one - first, other - first)

"""The sizes and the spaces of actions, masks and observations."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from gymnasium import spaces

from restore_env._basics.errors import InputError
from restore_env._jit.jit import Array
from restore_env._plans.action import SWITCHING_PARTS
from restore_env.case.whole import Case
from restore_env.envs import layout
from restore_env.envs.observations.columns import ANY_GRID, FURTHER, GROUPS, PAPER, names_in
from restore_env.envs.observations.rows import BOUND
from restore_env.envs.settings import Settings
from restore_env.envs.versions import by_kind

_MOST_LEVEL_COMBINATIONS = 2000


class Room(NamedTuple):
    """How many of each the spaces have room for. `seats` is the number of orders of one kind in an action."""

    buses: int
    lines: int
    loads: int
    units: int
    batteries: int
    seats: int

    @classmethod
    def for_cases(cls, cases: Iterable[Case]) -> "Room":
        sizes = [(*map(len, (x.buses, x.lines, x.loads, x.generators, x.storage)), x.operators) for x in cases]
        return cls(*map(max, zip(*sizes, strict=True)))


def choice_sizes(counts: tuple[int, ...], seats: int, settings: Settings) -> tuple[list[int], int]:
    """For so many lines, loads, units and batteries: the sizes of the MultiDiscrete parts, and that of the mask."""
    steered = 0 if settings.auto_setpoints else counts[-1]
    parts = [count + 1 for count in counts for _ in range(seats)] + [settings.setpoint_levels + 1] * steered
    if settings.encoding != "sequential":
        return parts, sum(parts)
    if (settings.setpoint_levels + 1) ** steered > _MOST_LEVEL_COMBINATIONS:
        raise InputError(
            f"encoding: exact masks over {steered} batteries at {settings.setpoint_levels} levels each would take too "
            "long. Set auto_setpoints=True, or lower setpoint_levels."
        )
    return parts, 1 + sum(counts) + settings.setpoint_levels * bool(steered)


class Shape:
    """Those of one env. It never changes, so copies of the env share it."""

    def __init__(self, room: Room, settings: Settings) -> None:
        self.room = room = room._replace(seats=1) if settings.row.for_one_case else room
        self.settings, self.counts, self.columns = settings, room[1:5], by_kind(settings.columns)
        self.key = settings.model_dump_json()
        """Stands for the settings, and is quicker to look up."""
        self.sequential, self.is_flat = settings.encoding == "sequential", settings.observation == "flat"
        self.looks_ahead = settings.shield == "ahead"
        self.levels = settings.setpoint_levels if room.batteries and not settings.auto_setpoints else 0
        self.part_sizes, self.mask_size = choice_sizes(self.counts, room.seats, settings)
        self.action_limits = [self.mask_size] if self.sequential else self.part_sizes
        self.rows: dict[str, tuple[int, int, int]] = {}
        """For each kind, where its rows begin in a flat observation, their number, and their length."""
        at = 0
        for (kind, names), count in zip(self.columns.items(), (1, *room[:5]), strict=True):
            self.rows[kind], at = (at, count, len(names)), at + count * len(names)
        self.mask_first, self.observation_size = at, at + self.mask_size * self.sequential
        self.links: dict[str, tuple[int, ...]] = {"line_buses": (room.lines, 2)}
        self.links |= {f"{kind}_bus": (self.rows[kind][1],) for kind in SWITCHING_PARTS[1:]}
        self.needs_paper_columns = self._has_any(PAPER)
        self.needs_prospects = self._has_any(FURTHER) or self.looks_ahead
        self.needs_overview = self._has_any(ANY_GRID) or self.needs_prospects
        self.compiled_features = ["paper columns"] * self.needs_paper_columns
        self.compiled_features += ["large", "overview"] * self.needs_overview + [
            "sources",
            "prospects",
        ] * self.needs_prospects

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def _has_any(self, groups: dict[Any, str]) -> bool:
        return not set(self.settings.columns).isdisjoint(names_in(groups))

    def _places(self) -> Array:
        places = np.full((len(GROUPS), layout.FIRST_PLACE + max(len(group._fields) for group in GROUPS)), -1)
        for own, (group, kind) in zip(places, GROUPS.items(), strict=True):
            names, (first, _, length) = self.columns[kind], self.rows[kind]
            found = [names.index(name) if name in names else -1 for name in group._fields]
            in_order = found[0] >= 0 and found == list(range(found[0], found[0] + len(found)))
            own[: layout.FIRST_PLACE + len(found)] = first, length if max(found) >= 0 else 0, in_order, *found
        return places

    def new_rows(self, members: int) -> layout.Padded:
        needs = self.needs_paper_columns, self.needs_overview, self.needs_prospects
        return layout.Padded(
            members=members,
            room=np.array([(*self.room, self.mask_first, *needs)], layout.ROOM),
            places=self._places(),
            action=np.zeros((members, len(self.action_limits)), np.int64),
            progress=np.zeros((members, 1), layout.PROGRESS),
            observation=np.zeros((members, self.observation_size), np.float32),
            mask=np.zeros((members, self.mask_size), np.bool_),
        )

    def table(self, observations: Array, kind: str) -> Array:
        """A view of one kind's rows in flat observations."""
        at, count, size = self.rows[kind]
        return observations[..., at : at + count * size].reshape(*observations.shape[:-1], count, size)

    def entry_names(self) -> list[str]:
        """A name for each entry of a flat observation, such as `grid.time`, `load[3].size` or `mask[0]`."""
        names = [f"grid.{name}" for name in self.columns["grid"]]
        for kind, (_, count, _) in list(self.rows.items())[1:]:
            names += [f"{kind}[{at}].{name}" for at in range(count) for name in self.columns[kind]]
        return names + [f"mask[{at}]" for at in range(self.observation_size - self.mask_first)]

    def observation_space(self) -> spaces.Space[Any]:
        if self.is_flat:
            return spaces.Box(-BOUND, BOUND, (self.observation_size,), np.float32)
        parts: dict[str, spaces.Space[Any]] = {"action_mask": spaces.MultiBinary(self.mask_size)}
        for kind, (_, count, size) in self.rows.items():
            if count and size:
                parts[kind] = spaces.Box(-BOUND, BOUND, (size,) if kind == "grid" else (count, size), np.float32)
        for key, shape in (self.links | {"bus_island": (self.room.buses,)}).items():
            if shape[0]:
                parts[key] = spaces.Box(-1, self.room.buses - 1, shape, np.int64)
        return spaces.Dict(parts)

    def action_space(self) -> spaces.Space[Any]:
        """For the two encodings that are whole numbers."""
        return spaces.Discrete(self.mask_size) if self.sequential else spaces.MultiDiscrete(self.part_sizes)

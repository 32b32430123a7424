"""The options of v1 and v2, and the spaces that follow from them."""

from collections.abc import Iterable
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from gymnasium import spaces
from pydantic import Field, model_validator

from restore_env._basics.schema import Count, Number, Record
from restore_env._compiling.jit import Array
from restore_env._plans.action import SWITCHING_PARTS
from restore_env.case.whole import Case
from restore_env.envs.observation import BOUND
from restore_env.envs.settings import Settings, check_batteries
from restore_env.envs.v1.layout import COLUMNS


class SettingsV1(Record):
    """See `RestorationEnvV1` for what each option does."""

    version: ClassVar = 1
    encoding: Literal["multi_discrete", "dict", "sequential"] = "multi_discrete"
    observation: Literal["flat", "graph"] = "flat"
    scenarios: Literal["train", "test"] | None = None
    scenario_pool: Annotated[Count, Field(ge=1)] | None = 512
    forecast_error: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    surprises: bool = False
    shield: bool | Literal["lazy"] = False
    auto_setpoints: bool = False
    setpoint_levels: int = 21
    trip_hz: float | None = None
    insecure_penalty: float = 10.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.shared()
        return self

    def shared(self) -> Settings:
        """Those that v0 has too."""
        own: dict[str, Any] = {key: getattr(self, key) for key in Settings.model_fields} | {"shield": bool(self.shield)}
        return Settings(**own)


class SettingsV2(SettingsV1):
    """See `RestorationEnvV2`."""

    version: ClassVar = 2
    shield: bool | Literal["lazy", "ahead"] = False  # type: ignore[assignment]


class Room(NamedTuple):
    """How many of each the spaces have room for."""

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


class ShapeV1:
    """The sizes of actions, masks and observations."""

    def __init__(self, room: Room, settings: SettingsV1) -> None:
        self.room, self.settings, self.counts = room, settings, room[1:5]
        steered = 0 if settings.auto_setpoints else room.batteries
        check_batteries(settings.shared(), steered)
        self.levels, self.sequential = settings.setpoint_levels if steered else 0, settings.encoding == "sequential"
        self.part_sizes = [count + 1 for count in self.counts for _ in range(room.seats)] + [self.levels + 1] * steered
        self.mask_size = 1 + sum(self.counts) + self.levels if self.sequential else sum(self.part_sizes)
        self.rows: dict[str, tuple[int, int, int]] = {}
        """For each kind, where its features begin, its rows, and their length."""
        at = 0
        for (kind, names), count in zip(COLUMNS[settings.version].items(), (1, *room[:5]), strict=True):
            self.rows[kind], at = (at, count, len(names)), at + count * len(names)
        self.mask_first, self.observation_size = at, at + self.mask_size * self.sequential
        self.links = {"line_buses": (room.lines, 2)} | {
            f"{kind}_bus": (self.rows[kind][1],) for kind in SWITCHING_PARTS[1:]
        }

    def table(self, observations: Array, kind: str) -> Array:
        """A view of one kind's features in flat observations, with a row per element."""
        at, count, size = self.rows[kind]
        return observations[..., at : at + count * size].reshape(*observations.shape[:-1], count, size)

    def observation_space(self) -> spaces.Space[Any]:
        if self.settings.observation == "flat":
            return spaces.Box(-BOUND, BOUND, (self.observation_size,), np.float32)
        parts: dict[str, spaces.Space[Any]] = {"action_mask": spaces.MultiBinary(self.mask_size)}
        for kind, (_, count, size) in self.rows.items():
            if count:
                parts[kind] = spaces.Box(-BOUND, BOUND, (size,) if kind == "grid" else (count, size), np.float32)
        for key, shape in (self.links | {"bus_island": (self.room.buses,)}).items():
            if shape[0]:
                parts[key] = spaces.Box(-1, self.room.buses - 1, shape, np.int64)
        return spaces.Dict(parts)

    def action_space(self) -> spaces.Space[Any]:
        if self.sequential:
            return spaces.Discrete(self.mask_size)
        if self.settings.encoding == "multi_discrete":
            return spaces.MultiDiscrete(self.part_sizes)
        return spaces.Dict(
            {
                part: spaces.MultiDiscrete([count + 1] * self.room.seats)
                for part, count in zip(SWITCHING_PARTS, self.counts, strict=True)
            }
        )

"""The env's options, and the spaces that follow from them."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from gymnasium import spaces
from pydantic import Field, model_validator

from restore_env._arrays.grid import Grid
from restore_env._basics.errors import InputError
from restore_env._basics.schema import Count, Number, Record
from restore_env._compiling.jit import Array
from restore_env._plans.action import SWITCHING_PARTS
from restore_env.envs import layout
from restore_env.envs.observation import BOUND

ENCODINGS = {"multi_discrete": layout.MULTI_DISCRETE, "dict": layout.DICT, "sequential": layout.SEQUENTIAL}
_MOST_LEVEL_COMBINATIONS = 2000


class Settings(Record):
    """See `RestorationEnv` for what each option does."""

    encoding: Literal["multi_discrete", "dict", "sequential"] = "multi_discrete"
    scenarios: Literal["train", "test"] | None = None
    shield: bool = False
    auto_setpoints: bool = False
    setpoint_levels: Annotated[Count, Field(ge=3, le=201)] = 21
    trip_hz: Annotated[Number, Field(lt=0)] | None = None
    insecure_penalty: Annotated[Number, Field(ge=0)] = 10.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.shield and self.encoding != "sequential":
            raise ValueError("shield: only exact masks can shield. Add encoding='sequential'.")
        if self.auto_setpoints and self.encoding == "dict":
            raise ValueError("auto_setpoints: the dict encoding gives exact setpoints. Choose another encoding.")
        if self.setpoint_levels % 2 == 0:
            raise ValueError("setpoint_levels: give an odd number, so that one level is rest.")
        return self


def check_batteries(settings: Settings, steered: int) -> None:
    if settings.encoding == "sequential" and (settings.setpoint_levels + 1) ** steered > _MOST_LEVEL_COMBINATIONS:
        raise InputError(
            f"encoding: exact masks over {steered} batteries at {settings.setpoint_levels} levels each would take too "
            "long. Set auto_setpoints=True, or lower setpoint_levels."
        )


class Shape:
    """The sizes of a case's actions, masks and observations under some settings."""

    def __init__(self, grid: Grid, settings: Settings) -> None:
        self.settings = settings
        self.counts = (len(grid.lines), len(grid.loads), len(grid.units), len(grid.batteries))
        self.features = (layout.LINE_FEATURES, layout.LOAD_FEATURES, layout.UNIT_FEATURES, layout.BATTERY_FEATURES)
        steered = 0 if settings.auto_setpoints else len(grid.batteries)
        self.levels = settings.setpoint_levels if steered else 0
        self.part_sizes = [count + 1 for count in self.counts] + [self.levels + 1] * steered
        self.sequential = settings.encoding == "sequential"
        check_batteries(settings, steered)
        self.mask_size = 1 + sum(self.counts) + self.levels if self.sequential else sum(self.part_sizes)
        described = sum(count * features for count, features in zip(self.counts, self.features, strict=True))
        self.observation_size = layout.ISLAND_FEATURES + described + self.mask_size * self.sequential

    def observation_space(self) -> spaces.Box:
        return spaces.Box(-BOUND, BOUND, (self.observation_size,), np.float32)

    def action_space(self) -> spaces.Space[Any]:
        if self.sequential:
            return spaces.Discrete(self.mask_size)
        if self.settings.encoding == "multi_discrete":
            return spaces.MultiDiscrete(self.part_sizes)
        parts: dict[str, spaces.Space[Any]] = {
            part: spaces.Discrete(count + 1) for part, count in zip(SWITCHING_PARTS, self.counts, strict=True)
        }
        for key, low, count in (("setpoint", -1.0, self.counts[3]), ("dispatch", 0.0, self.counts[2])):
            if count:
                parts[key] = spaces.Box(low, 1.0, (count,), np.float64)
                parts[f"use_{key}"] = spaces.MultiBinary(count)
        return spaces.Dict(parts)


def options_record(grid: Grid, settings: Settings) -> Array:
    """The kernel's copy of the settings, with the observation's scales taken from `grid`."""
    units, loads = grid.units, grid.loads
    scales = {
        "reward_scale": sum(records["weight"].sum() for records in (grid.lines, loads, units, grid.batteries)),
        "block_mw": max(loads["mw"].max(initial=0), units["cranking_mw"].max(initial=0)),
        "served_mw": loads["mw"].sum(),
        "load_weight": loads["weight"].max(initial=0),
        "line_weight": grid.lines["weight"].max(initial=0),
        "unit_weight": units["weight"].max(initial=0),
        "battery_weight": grid.batteries["weight"].max(initial=0),
        "inertia_mws": units["inertia_mws"].sum(),
        "open_rate": units["open_rate"].max(initial=0),
        "capacity_mw": units["max_mw"].sum(),
        "startup_steps": (units["hot_cranking_steps"] + units["ramping_steps"]).max(initial=0),
    }
    options = np.zeros(1, layout.OPTIONS)
    for key, value in scales.items():
        options[key] = value or 1.0
    options["encoding"], options["levels"] = ENCODINGS[settings.encoding], settings.setpoint_levels
    for key in ("shield", "auto_setpoints", "insecure_penalty"):
        options[key] = getattr(settings, key)
    return options

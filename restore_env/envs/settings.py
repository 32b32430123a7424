"""The env's options."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from restore_env._basics.errors import suggest
from restore_env._basics.schema import Count, Number, Record
from restore_env._engine.arrays.grid import Grid
from restore_env._greedy.guide import longest_startup
from restore_env._jit.jit import Array
from restore_env.envs import layout
from restore_env.envs.observations.columns import COLUMN_MEANINGS
from restore_env.envs.versions import VERSIONS, Version

_ENCODINGS = {"multi_discrete": layout.MULTI_DISCRETE, "dict": layout.DICT, "sequential": layout.SEQUENTIAL}
_MOST_TRIES = 32
"""Ways to complete a step that a mask tries, on a grid too large to try all."""


class Settings(Record):
    """See `RestorationEnv` for what each option does. The defaults of the next three follow from `version`."""

    version: Annotated[Count, Field(ge=0, lt=len(VERSIONS))] = 0
    columns: tuple[str, ...] = ()
    terminate_at_max_steps: bool = False
    scenario_pool: Annotated[Count, Field(ge=1)] | None = None
    encoding: Literal["multi_discrete", "dict", "sequential"] = "multi_discrete"
    observation: Literal["flat", "graph"] = "flat"
    scenarios: Literal["train", "test"] | None = None
    forecast_error: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    surprises: bool = False
    shield: Literal[False, True, "lazy", "ahead"] = False
    auto_setpoints: bool = False
    setpoint_levels: Annotated[Count, Field(ge=3, le=201)] = 21
    trip_hz: Annotated[Number, Field(lt=0)] | None = None
    insecure_penalty: Annotated[Number, Field(ge=0)] = 10.0

    @model_validator(mode="before")
    @classmethod
    def _with_the_versions_defaults(cls, fields: Any) -> Any:
        if not isinstance(fields, dict) or fields.get("version", 0) not in range(len(VERSIONS)):
            return fields
        row = VERSIONS[int(fields.get("version", 0))]
        return {key: getattr(row, key) for key in ("columns", "terminate_at_max_steps", "scenario_pool")} | fields

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.shield and self.encoding != "sequential":
            raise ValueError("shield: only exact masks can shield. Add encoding='sequential'.")
        if self.auto_setpoints and self.encoding == "dict":
            raise ValueError("auto_setpoints: the dict encoding gives exact setpoints. Choose another encoding.")
        if self.setpoint_levels % 2 == 0:
            raise ValueError("setpoint_levels: give an odd number, so that one level is rest.")
        for name in self.columns:
            if name not in COLUMN_MEANINGS:
                raise ValueError(f"columns: there is none called {name!r}. {suggest(name, COLUMN_MEANINGS)}")
        if len(set(self.columns)) < max(len(self.columns), 1):
            raise ValueError("columns: give at least one, and none twice.")
        return self

    @property
    def row(self) -> Version:
        return VERSIONS[self.version]


def options_record(grid: Grid, settings: Settings) -> Array:
    """Compiled code's copy of the settings, with the observation's scales taken from `grid`."""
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
        "longest_startup": longest_startup(grid),
    }
    options = np.zeros(1, layout.OPTIONS)
    for key, value in scales.items():
        options[key] = value or 1.0
    options["encoding"], options["levels"] = _ENCODINGS[settings.encoding], settings.setpoint_levels
    options["auto_setpoints"], options["insecure_penalty"] = settings.auto_setpoints, settings.insecure_penalty
    options["shield"] = bool(settings.shield)
    options["lazy"], options["ahead"] = settings.shield in ("lazy", "ahead"), settings.shield == "ahead"
    if len(units) * len(loads) > 2 * _MOST_TRIES and not settings.row.for_one_case:
        options["most_tries"] = _MOST_TRIES
    return options

"""What a case is made of: lines, loads, generators, batteries and shunts."""

import math
from itertools import pairwise
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from restore_env._basics.schema import MAX_MW, Count, Lag, Name, Number, Positive, Record, Size
from restore_env._governors.table import AnyGovernor

_ROUNDING_STEPS = 1e-9
"""Keeps a quotient such as 2.0000000000000004 at two steps."""
MIN_BLACK_START_INERTIA_S = 0.05
MAX_IMPEDANCE_PU = 1e4
TAP_RATIOS = (0.1, 10)
MAX_PROFILE_POINTS = 10_000
MAX_FAILED_STARTS = 1_000
MAX_CRANKING_STAGES = 10_000
SETPOINTS_PU = (0.95, 1.05)
"""A grid-forming battery's range, and by default a unit's."""
EVENT_KEYS = {"failed_starts": 0, "trip_after_minutes": None}
ODDS_KEYS = {"start_failure": 0.0, "trips_per_hour": 0.0}
"""A unit's, each with the value that stands for none."""

_Efficiency = Annotated[Number, Field(gt=0, le=1)]
_Weight = Annotated[Number, Field(ge=0, le=1e9)]
_Ratio = Annotated[Number, Field(ge=TAP_RATIOS[0], le=TAP_RATIOS[1])]
_Setpoint = Annotated[Number, Field(ge=0.5, le=2)]
_Mvar = Annotated[Number, Field(ge=-MAX_MW, le=MAX_MW)]


def _as_pairs(value: Any) -> Any:
    """One share stands for all minutes."""
    if isinstance(value, int | float):
        return () if value == 1 and value is not True else ((0, value),)
    if isinstance(value, list | tuple) and not all(isinstance(x, list | tuple) and len(x) == 2 for x in value):
        raise ValueError("it is not a list of pairs. Give each minute with its share, such as [[0, 0.4], [60, 0.7]].")
    return value


_Point = tuple[Size, Annotated[Number, Field(ge=0, le=1)]]
_Profile = Annotated[tuple[_Point, ...], Field(max_length=MAX_PROFILE_POINTS), BeforeValidator(_as_pairs)]


def _check_black_start(black_start: bool, inertia_s: float, live_from_minutes: float, kind: str) -> None:
    if black_start and inertia_s < MIN_BLACK_START_INERTIA_S:
        raise ValueError(
            f"inertia_s is {inertia_s:g}, but a black-start {kind} holds the frequency alone. "
            f"Give at least {MIN_BLACK_START_INERTIA_S}."
        )
    if live_from_minutes and not black_start:
        other = "give earliest_minutes instead" if kind == "unit" else "remove it"
        raise ValueError(f"live_from_minutes is for a black-start {kind}. Set black_start = true, or {other}.")


def _check_mvar_range(least: float, most: float) -> None:
    if least > most:
        raise ValueError(f"min_mvar {least:g} is above max_mvar {most:g}. Lower min_mvar; absorbing is negative.")


class Line(Record):
    """A line or transformer. Impedances are per unit on the case's `base_mva`, and a tap is at the from end.

    With `tap_step` it has an on-load tap changer, which takes `tap_ratio` plus whole steps within its range.
    """

    name: Name
    from_bus: Name
    to_bus: Name
    reactance_pu: Annotated[Number, Field(ge=-MAX_IMPEDANCE_PU, le=MAX_IMPEDANCE_PU)]
    resistance_pu: Number = 0.0
    charging_pu: Number = 0.0
    rating_mw: Positive | None = None
    in_service: bool = True
    weight: _Weight | None = None
    tap_ratio: _Ratio = 1.0
    shift_deg: Annotated[Number, Field(ge=-360, le=360)] = 0.0
    rating_mva: Positive | None = None
    min_tap_ratio: _Ratio | None = None
    max_tap_ratio: _Ratio | None = None
    tap_step: Annotated[Number, Field(ge=1e-6, le=10)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.from_bus == self.to_bus:
            raise ValueError(f"both ends are bus {self.from_bus!r}. Give two different buses.")
        if abs(self.reactance_pu) < 1e-7:
            raise ValueError("reactance_pu is zero, so its flow is undefined. Give a small one, such as 0.0001.")
        low, high = self.min_tap_ratio, self.max_tap_ratio
        if (low, high, self.tap_step).count(None) not in (0, 3):
            raise ValueError("min_tap_ratio, max_tap_ratio and tap_step belong together. Give all three, or none.")
        if low and high and not low <= self.tap_ratio <= high:
            raise ValueError(
                f"tap_ratio {self.tap_ratio:g} is not within min_tap_ratio {low:g} and max_tap_ratio {high:g}. "
                "Widen that range, or give a tap_ratio in it."
            )
        return self


class Load(Record):
    """A feeder block, picked up whole. It first draws `cold_factor` times its size, decaying over `cold_minutes`."""

    name: Name
    bus: Name
    mw: Size
    mvar: Number = 0.0
    weight: _Weight | None = None
    cold_factor: Annotated[Number, Field(ge=1, le=20)] = 1.0
    cold_minutes: Positive = 30.0
    deadline_minutes: Size | None = None


class Generator(Record):
    """A synchronous unit. `inertia_s` and the governor are on `rating_mva`, which defaults to `max_mw`.

    With no governor it is a grid-following plant, whose `available` holds pairs of a minute and a share of `max_mw`.
    Its `cranking_mw` come on in `cranking_stages` equal parts, a step apart.
    `failed_starts` and `trip_after_minutes` are what happens to it, and `start_failure` and `trips_per_hour` the odds.
    """

    name: Name
    bus: Name
    black_start: bool = False
    max_mw: Positive
    min_mw: Size = 0.0
    ramp_mw_per_minute: Annotated[Number, Field(ge=1e-3, le=MAX_MW)]
    cranking_mw: Size = 0.0
    cranking_minutes: Size = 0.0
    cranking_stages: Annotated[Count, Field(ge=1, le=MAX_CRANKING_STAGES)] = 1
    inertia_s: Annotated[Number, Field(ge=0, le=10_000)]
    rating_mva: Positive | None = None
    weight: _Weight | None = None
    min_mvar: _Mvar | None = None
    max_mvar: _Mvar | None = None
    cranking_mvar: _Mvar = 0.0
    earliest_minutes: Size = 0.0
    hot_until_minutes: Size | None = None
    cold_cranking_minutes: Size | None = None
    min_setpoint_pu: _Setpoint = SETPOINTS_PU[0]
    max_setpoint_pu: _Setpoint = SETPOINTS_PU[1]
    live_from_minutes: Size = 0.0
    available: _Profile = ()
    failed_starts: Annotated[Count, Field(ge=0, le=MAX_FAILED_STARTS)] = 0
    trip_after_minutes: Size | None = None
    start_failure: Annotated[Number, Field(ge=0, le=1)] = 0.0
    trips_per_hour: Annotated[Number, Field(ge=0, le=1000)] = 0.0
    governor: AnyGovernor | None = None

    @model_validator(mode="before")
    @classmethod
    def _plants_need_no_inertia(cls, fields: Any) -> Any:
        return {"inertia_s": 0.0} | fields if isinstance(fields, dict) and fields.get("governor") is None else fields

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min_mw > self.max_mw:
            raise ValueError(f"min_mw {self.min_mw:g} is above max_mw {self.max_mw:g}. Lower min_mw.")
        _check_mvar_range(*reactive_range(self))
        if self.min_setpoint_pu > self.max_setpoint_pu:
            raise ValueError(
                f"min_setpoint_pu {self.min_setpoint_pu:g} is above max_setpoint_pu {self.max_setpoint_pu:g}. "
                "Lower the first, or raise the second."
            )
        if (self.hot_until_minutes is None) != (self.cold_cranking_minutes is None):
            raise ValueError("hot_until_minutes and cold_cranking_minutes belong together. Give both, or neither.")
        if self.black_start and not self.governor:
            raise ValueError(
                "it has no governor, so it is a grid-following plant and cannot black-start. Add its governor, or "
                "remove black_start."
            )
        if self.available and self.governor:
            raise ValueError("available is for a grid-following plant. Remove it, or remove the governor.")
        for (earlier, _), (later, _) in pairwise(self.available):
            if later <= earlier:
                raise ValueError(f"available: minute {later:g} follows minute {earlier:g}. Give each once, in order.")
        _check_black_start(self.black_start, self.inertia_s, self.live_from_minutes, "unit")
        return self


class Storage(Record):
    """A battery behind a converter. `max_mw` is on the battery's side of the converter.

    For a `grid_forming` one, `droop` and `inertia_s` are on `rating_mva`, which defaults to `max_mw`.
    """

    name: Name
    bus: Name
    max_mw: Positive
    capacity_mwh: Positive
    initial_mwh: Size
    converter_efficiency: _Efficiency = 1.0
    storage_efficiency: _Efficiency = 1.0
    time_constant_s: Lag
    ramp_mw_per_minute: Positive | None = None
    weight: _Weight | None = None
    grid_forming: bool = False
    black_start: bool = False
    rating_mva: Positive | None = None
    droop: Annotated[Number, Field(ge=1e-3, le=1)] = 0.02
    inertia_s: Annotated[Number, Field(ge=0, le=10_000)] = 1.0
    live_from_minutes: Size = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.initial_mwh > self.capacity_mwh:
            raise ValueError(f"initial_mwh {self.initial_mwh:g} is above capacity_mwh {self.capacity_mwh:g}. Lower it.")
        if self.black_start and not self.grid_forming:
            raise ValueError("only a grid-forming battery can black-start. Set grid_forming = true too.")
        _check_black_start(self.black_start, self.inertia_s, self.live_from_minutes, "battery")
        return self


class Shunt(Record):
    """A susceptance, in Mvar at 1 pu with capacitors positive, that acts once its bus is live.

    It takes `min_mvar` plus whole steps of `step_mvar`, or with no step any value in its range.
    """

    name: Name
    bus: Name
    min_mvar: _Mvar
    max_mvar: _Mvar
    step_mvar: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_mvar_range(self.min_mvar, self.max_mvar)
        return self


class Relay(Record):
    """A stage of load shedding. Where a trip takes the frequency's deviation down to `hz`, it sheds a `share`."""

    hz: Number
    share: Number

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.hz >= 0:
            raise ValueError(f"hz is {self.hz:g}. Give the deviation from the nominal frequency, such as -1.2.")
        if not 0 < self.share <= 1:
            raise ValueError(f"share is {self.share:g}. Give a share of the load above 0 and up to 1, such as 0.1.")
        return self


class Position(Record):
    """Where a bus is drawn, with `x` to the east and `y` to the north, in any one unit."""

    bus: Name
    x: Annotated[Number, Field(ge=-1e12, le=1e12)]
    y: Annotated[Number, Field(ge=-1e12, le=1e12)]


class BusLabel(Record):
    """What a bus and its station are called in the grid's own files. Reports show both."""

    bus: Name
    name: Name | None = None
    station: Name | None = None


def reactive_range(unit: Generator) -> tuple[float, float]:
    return -math.inf if unit.min_mvar is None else unit.min_mvar, math.inf if unit.max_mvar is None else unit.max_mvar


Source = Generator | Storage
Element = Line | Load | Source


def buses_of(element: Element | Shunt) -> tuple[str, ...]:
    return (element.from_bus, element.to_bus) if isinstance(element, Line) else (element.bus,)


def kind_of(element: Element) -> str:
    """The part of an action that switches it: "line", "load", "generator" or "storage"."""
    return type(element).__name__.lower()


def weight_of(element: Element) -> float:
    """What the element earns for each step that it is on: its own `weight`, or the default of its kind."""
    if element.weight is not None:
        return element.weight
    if isinstance(element, Load):
        return 0.1 * element.mw
    return 100.0 if isinstance(element, Generator) else 1.0


def rating_of(source: Source) -> float:
    """The MVA on which a unit's or a forming battery's inertia and droop are given."""
    return source.rating_mva or source.max_mw


def start_window(unit: Generator, step_minutes: float) -> tuple[int, float]:
    """The first step in which a unit may be started, and the last in which it is still hot."""
    hot = math.inf if unit.hot_until_minutes is None else _steps_within(unit.hot_until_minutes, step_minutes)
    return max(steps_for(unit.earliest_minutes, step_minutes), 1), hot


def steps_for(minutes: float, step_minutes: float) -> int:
    """How many steps take at least so long."""
    return math.ceil(minutes / step_minutes - _ROUNDING_STEPS)


def _steps_within(minutes: float, step_minutes: float) -> int:
    return math.floor(minutes / step_minutes + _ROUNDING_STEPS)


def arrival_step(source: Source, step_minutes: float) -> int:
    """The step from whose end a black-start source is live. 0 is for one that is live from the first."""
    return steps_for(source.live_from_minutes, step_minutes)


def overdue_step(load: Load, step_minutes: float) -> float:
    """The first step after a load's deadline, before which it is to be on. Infinite for none."""
    return math.inf if load.deadline_minutes is None else _steps_within(load.deadline_minutes, step_minutes) + 1


def available_mw(unit: Generator, minutes: float) -> float:
    """The most that a unit can give at some minute."""
    times, shares = zip(*unit.available or ((0.0, 1.0),), strict=True)
    return unit.max_mw * float(np.interp(minutes, times, shares))


def draw_factor(load: Load, minutes: float) -> float:
    """How many times its size a block draws, some minutes after its pick-up."""
    return 1 + (load.cold_factor - 1) * math.exp(-minutes / load.cold_minutes)


def startup_steps(unit: Generator, step_minutes: float, *, started: float = 0) -> tuple[int, int]:
    """How many steps a unit cranks if it is started in that step, and how many it then ramps."""
    if unit.black_start:
        return 0, 0
    cold = unit.hot_until_minutes is not None and started > start_window(unit, step_minutes)[1]
    cranking = (unit.cold_cranking_minutes or 0.0) if cold else unit.cranking_minutes
    return steps_for(cranking, step_minutes), steps_for(unit.min_mw, unit.ramp_mw_per_minute * step_minutes)

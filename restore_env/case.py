"""A restoration case: the grid, its machines and the limits that a plan must keep."""

import math
from collections import Counter, defaultdict
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from restore_env.errors import InputError, suggest
from restore_env.schema import Count, Name, Number, Record

MAX_STEPS = 50_000
MAX_ELEMENTS = 50_000
"""Of each of buses, lines and loads."""
MAX_GENERATORS = 5_000
MAX_STORAGE = 100
MAX_MW = 1e6
MIN_TIME_CONSTANT_S = 0.001
MIN_BLACK_START_INERTIA_S = 0.05

_Size = Annotated[Number, Field(ge=0, le=MAX_MW)]
_Positive = Annotated[Number, Field(gt=0, le=MAX_MW)]
_Seconds = Annotated[Number, Field(ge=0, le=10_000)]
_Share = Annotated[Number, Field(ge=-2, le=2)]
_Efficiency = Annotated[Number, Field(gt=0, le=1)]
_Weight = Annotated[Number, Field(ge=0, le=1e9)]


def _check_lag(seconds: float) -> float:
    if 0 < seconds < MIN_TIME_CONSTANT_S:
        raise ValueError(f"{seconds:g} s is too short to simulate. Give 0, or {MIN_TIME_CONSTANT_S} or more.")
    return seconds


class Line(Record):
    """A line or transformer. Impedances are per unit on the case's `base_mva`."""

    name: Name
    from_bus: Name
    to_bus: Name
    reactance_pu: Annotated[Number, Field(ge=-1e4, le=1e4)]
    resistance_pu: Number = 0.0
    charging_pu: Number = 0.0
    rating_mw: _Positive | None = None
    in_service: bool = True
    weight: _Weight | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.from_bus == self.to_bus:
            raise ValueError(f"both ends are bus {self.from_bus!r}. Give two different buses.")
        if abs(self.reactance_pu) < 1e-7:
            raise ValueError("reactance_pu is zero, so its flow is undefined. Give a small one, such as 0.0001.")
        return self


class Load(Record):
    """A feeder block, picked up whole."""

    name: Name
    bus: Name
    mw: _Size
    mvar: Number = 0.0
    weight: _Weight | None = None


class Governor(Record):
    """An IEEEG1 governor and turbine. Times are in seconds, all else per unit on the machine's rating."""

    model: Literal["IEEEG1"] = "IEEEG1"
    k: Annotated[Number, Field(gt=0, le=1000)]
    t1: _Seconds
    t2: _Seconds
    t3: Annotated[Number, Field(ge=MIN_TIME_CONSTANT_S, le=10_000)]
    uo: _Positive
    uc: Annotated[Number, Field(lt=0, ge=-MAX_MW)]
    t4: _Seconds
    t5: _Seconds
    t6: _Seconds
    t7: _Seconds
    k1: _Share
    k3: _Share
    k5: _Share
    k7: _Share

    _lags = field_validator("t1", "t4", "t5", "t6", "t7")(_check_lag)

    @field_validator("model", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.strip().upper() if isinstance(value, str) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        total = self.k1 + self.k3 + self.k5 + self.k7
        if abs(total - 1) > 0.0101:
            raise ValueError(f"the shares k1, k3, k5 and k7 add up to {total:g}. Scale them to add up to 1.")
        return self


class Generator(Record):
    """A synchronous unit. `inertia_s` and the governor are on `rating_mva`, which defaults to `max_mw`."""

    name: Name
    bus: Name
    black_start: bool = False
    max_mw: _Positive
    min_mw: _Size = 0.0
    ramp_mw_per_minute: Annotated[Number, Field(ge=1e-3, le=MAX_MW)]
    cranking_mw: _Size = 0.0
    cranking_minutes: _Size = 0.0
    inertia_s: Annotated[Number, Field(ge=0, le=10_000)]
    rating_mva: _Positive | None = None
    weight: _Weight | None = None
    governor: Governor

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min_mw > self.max_mw:
            raise ValueError(f"min_mw {self.min_mw:g} is above max_mw {self.max_mw:g}. Lower min_mw.")
        if self.black_start and self.inertia_s < MIN_BLACK_START_INERTIA_S:
            raise ValueError(
                f"inertia_s is {self.inertia_s:g}, but the black-start unit holds the frequency alone. "
                f"Give at least {MIN_BLACK_START_INERTIA_S}."
            )
        return self


class Storage(Record):
    """A battery behind a converter. `max_mw` is on the battery's side of the converter."""

    name: Name
    bus: Name
    max_mw: _Positive
    capacity_mwh: _Positive
    initial_mwh: _Size
    converter_efficiency: _Efficiency = 1.0
    storage_efficiency: _Efficiency = 1.0
    time_constant_s: _Seconds
    ramp_mw_per_minute: _Positive | None = None
    weight: _Weight | None = None

    _lag = field_validator("time_constant_s")(_check_lag)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.initial_mwh > self.capacity_mwh:
            raise ValueError(f"initial_mwh {self.initial_mwh:g} is above capacity_mwh {self.capacity_mwh:g}. Lower it.")
        return self


Element = Line | Load | Generator | Storage


class Case(Record):
    """One island to restore. Immutable: `replace` gives a changed, validated copy."""

    name: Name
    frequency_hz: Annotated[Number, Field(ge=10, le=1000)]
    base_mva: _Positive = 100.0
    step_minutes: Annotated[Number, Field(ge=0.05, le=60)]
    max_steps: Annotated[Count, Field(ge=1, le=MAX_STEPS)]
    nadir_limit_hz: Number
    zenith_limit_hz: Number | None = None
    load_damping: Annotated[Number, Field(ge=0, le=100)] = 0.0
    buses: Annotated[tuple[Name, ...], Field(max_length=MAX_ELEMENTS)]
    lines: Annotated[tuple[Line, ...], Field(max_length=MAX_ELEMENTS)] = ()
    loads: Annotated[tuple[Load, ...], Field(max_length=MAX_ELEMENTS)] = ()
    generators: Annotated[tuple[Generator, ...], Field(max_length=MAX_GENERATORS)]
    storage: Annotated[tuple[Storage, ...], Field(max_length=MAX_STORAGE)] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_limits()
        self._check_names()
        starters = [unit.name for unit in self.generators if unit.black_start]
        if not starters:
            raise ValueError("generators: there is no black-start unit. Set black_start = true on one.")
        if len(starters) > 1:
            raise ValueError(
                f"generators: {' and '.join(map(repr, starters[:5]))} are each a black-start unit. "
                "Keep black_start = true on exactly one."
            )
        return self

    def _check_limits(self) -> None:
        half = self.frequency_hz / 2
        for key, sign in (("nadir_limit_hz", -1), ("zenith_limit_hz", 1)):
            value = getattr(self, key)
            if value is not None and not 0 < sign * value <= half:
                raise ValueError(
                    f"{key}: {value:g} is not allowed. Give the deviation from {self.frequency_hz:g} Hz, "
                    f"between 0 and {sign * half:g}, such as {sign:.1f}."
                )

    def _check_names(self) -> None:
        groups = {key: getattr(self, key) for key in ("lines", "loads", "generators", "storage")}
        names = {"buses": self.buses} | {key: [item.name for item in items] for key, items in groups.items()}
        for key, used in names.items():
            for name, count in Counter(used).items():
                if count > 1:
                    raise ValueError(f"{key}: duplicate name {name!r}. Give each entry its own name.")
        buses = set(self.buses)
        for key, items in groups.items():
            for number, item in enumerate(items, 1):
                for bus in buses_of(item):
                    if bus not in buses:
                        raise ValueError(
                            f"{key}, entry {number} ({item.name!r}): unknown bus {bus!r}. "
                            f"Add it to buses, or correct it. {suggest(bus, self.buses)}"
                        )

    def replace_element(self, name: str, /, **changes: Any) -> Self:
        """A copy in which the line, load, generator or battery called `name` has some fields changed."""
        keys = ("lines", "loads", "generators", "storage")
        found = [key for key in keys if any(item.name == name for item in getattr(self, key))]
        if not found:
            names = (item.name for key in keys for item in getattr(self, key))
            raise InputError(f"{self.name} has no element {name!r}. {suggest(name, names)}")
        if len(found) > 1:
            raise InputError(f"{name!r} is a name in both {found[0]} and {found[1]}. Use replace instead.")
        items = [item.replace(**changes) if item.name == name else item for item in getattr(self, found[0])]
        return self.replace(**{found[0]: items})


def buses_of(element: Element) -> tuple[str, ...]:
    return (element.from_bus, element.to_bus) if isinstance(element, Line) else (element.bus,)


def kind_of(element: Element) -> str:
    """The part of an action that switches it: "line", "load", "generator" or "storage"."""
    return type(element).__name__.lower()


def elements(case: Case) -> tuple[Element, ...]:
    return (*case.lines, *case.loads, *case.generators, *case.storage)


def sources_of(case: Case) -> tuple[Generator | Storage, ...]:
    return (*case.generators, *case.storage)


def black_start_unit(case: Case) -> Generator:
    return next(unit for unit in case.generators if unit.black_start)


def weight_of(element: Element) -> float:
    """What the element earns for each step that it is on: its own `weight`, or the default of its kind."""
    if element.weight is not None:
        return element.weight
    if isinstance(element, Load):
        return 0.1 * element.mw
    return 100.0 if isinstance(element, Generator) else 1.0


def startup_steps(unit: Generator, step_minutes: float) -> tuple[int, int]:
    """How many steps a unit cranks, and how many it then ramps."""
    if unit.black_start:
        return 0, 0
    cranking = unit.cranking_minutes / step_minutes
    ramping = unit.min_mw / (unit.ramp_mw_per_minute * step_minutes)
    # The allowance keeps a quotient such as 2.0000000000000004 at two steps.
    return math.ceil(cranking - 1e-9), math.ceil(ramping - 1e-9)


def reachable_buses(case: Case) -> set[str]:
    """The buses that lines in service connect to the black-start unit."""
    neighbours = defaultdict(list)
    for line in case.lines:
        if line.in_service:
            neighbours[line.from_bus].append(line.to_bus)
            neighbours[line.to_bus].append(line.from_bus)
    queue = [black_start_unit(case).bus]
    reached = set(queue)
    while queue:
        fresh = set(neighbours[queue.pop()]) - reached
        reached |= fresh
        queue += fresh
    return reached


def unreachable(case: Case) -> tuple[Element, ...]:
    """The elements that no line can reach. They are left out of the goal and the score."""
    reached = reachable_buses(case)
    return tuple(item for item in elements(case) if reached.isdisjoint(buses_of(item)))

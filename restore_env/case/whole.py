"""A restoration case: the grid, its machines and the limits that a plan must keep."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from restore_env._basics.errors import InputError, suggest
from restore_env._basics.schema import Count, Name, Number, Positive, Record, Seconds, Size
from restore_env.case.elements import (
    SETPOINTS_PU,
    BusLabel,
    Element,
    Generator,
    Line,
    Load,
    Position,
    Relay,
    Shunt,
    Source,
    Storage,
    arrival_step,
    buses_of,
)

MAX_STEPS = 50_000
MAX_ELEMENTS = 50_000
"""Of each of buses, lines and loads."""
MAX_GENERATORS = 5_000
MAX_STORAGE = 100
MAX_SHUNTS = 5_000
MAX_OPERATORS = 1_000
MAX_RELAYS = 100
MAX_SYNTHETIC = 100
DESCRIPTIVE_KEYS = ("bus_labels", "synthetic")
"""They are only shown, and change no step."""
_GROUPS = ("lines", "loads", "generators", "storage", "shunts")


class Case(Record):
    """A grid to restore. Immutable: `replace` gives a changed, validated copy."""

    name: Name
    frequency_hz: Annotated[Number, Field(ge=10, le=1000)]
    base_mva: Positive = 100.0
    step_minutes: Annotated[Number, Field(ge=0.05, le=60)]
    max_steps: Annotated[Count, Field(ge=1, le=MAX_STEPS)]
    nadir_limit_hz: Number
    zenith_limit_hz: Number | None = None
    load_damping: Annotated[Number, Field(ge=0, le=100)] = 0.0
    reference_delay_s: Seconds = 0.0
    voltage_min_pu: Annotated[Number, Field(ge=0.5, le=1.05)] | None = None
    voltage_max_pu: Annotated[Number, Field(ge=0.95, le=2)] | None = None
    ac_dispatch: bool = True
    collapse_margin: Annotated[Number, Field(ge=0, le=1)] = 0.025
    switching_margin_pu: Annotated[Number, Field(ge=0, le=0.5)] = 0.05
    switching_overload: Annotated[Number, Field(ge=1, le=100)] = 1.3
    operators: Annotated[Count, Field(ge=1, le=MAX_OPERATORS)] = 1
    sync_voltage_pu: Annotated[Number, Field(gt=0, le=1)] | None = None
    max_angle_deg: Annotated[Number, Field(gt=0, le=180)] | None = None
    strength_ratio: Annotated[Number, Field(ge=0, le=1000)] = 0.0
    relay_delay_s: Seconds = 0.2
    blackout_hz: Annotated[Number, Field(gt=0, le=500)] = 2.5
    restart_minutes: Size = 30.0
    units_may_wait: bool = False
    relays: Annotated[tuple[Relay, ...], Field(max_length=MAX_RELAYS)] = ()
    buses: Annotated[tuple[Name, ...], Field(max_length=MAX_ELEMENTS)]
    lines: Annotated[tuple[Line, ...], Field(max_length=MAX_ELEMENTS)] = ()
    loads: Annotated[tuple[Load, ...], Field(max_length=MAX_ELEMENTS)] = ()
    generators: Annotated[tuple[Generator, ...], Field(max_length=MAX_GENERATORS)] = ()
    storage: Annotated[tuple[Storage, ...], Field(max_length=MAX_STORAGE)] = ()
    shunts: Annotated[tuple[Shunt, ...], Field(max_length=MAX_SHUNTS)] = ()
    coordinates: Annotated[tuple[Position, ...], Field(max_length=MAX_ELEMENTS)] = ()
    bus_labels: Annotated[tuple[BusLabel, ...], Field(max_length=MAX_ELEMENTS)] = ()
    synthetic: Annotated[tuple[Name, ...], Field(max_length=MAX_SYNTHETIC)] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_limits()
        self._check_names()
        self._check_once_a_bus("coordinates", self.coordinates)
        self._check_once_a_bus("bus_labels", self.bus_labels)
        self._check_ac_keys()
        self._check_relays()
        if not black_start_sources(self):
            raise ValueError(
                "generators: there is no black-start unit. Set black_start = true on one, or on a grid-forming battery."
            )
        return self

    def _check_limits(self) -> None:
        low, high = self.voltage_min_pu, self.voltage_max_pu
        if (low is None) != (high is None) or (low and high and low >= high):
            raise ValueError(
                "voltage_min_pu, voltage_max_pu: give both, the first below the second, such as 0.9 and 1.1."
            )
        half = self.frequency_hz / 2
        for key, sign in (("nadir_limit_hz", -1), ("zenith_limit_hz", 1)):
            value = getattr(self, key)
            if value is not None and not 0 < sign * value <= half:
                raise ValueError(
                    f"{key}: {value:g} is not allowed. Give the deviation from {self.frequency_hz:g} Hz, "
                    f"between 0 and {sign * half:g}, such as {sign:.1f}."
                )

    def _check_relays(self) -> None:
        levels = {f"relays, entry {number}, hz": relay.hz for number, relay in enumerate(self.relays, 1)}
        for place, hz in (levels | {"blackout_hz": self.blackout_hz}).items():
            if abs(hz) > self.frequency_hz / 2:
                raise ValueError(f"{place}: {hz:g} is not allowed. Give the deviation from {self.frequency_hz:g} Hz.")
        for number, (earlier, later) in enumerate(pairwise(self.relays), 2):
            if later.hz > earlier.hz:
                raise ValueError(
                    f"relays, entry {number}: {later.hz:g} Hz follows {earlier.hz:g} Hz. Give the highest first."
                )

    def _check_ac_keys(self) -> None:
        for number, line in enumerate(self.lines if self.voltage_min_pu is None else (), 1):
            if line.tap_step:
                raise ValueError(
                    f"lines, entry {number} ({line.name!r}): a tap changer needs a band. Give voltage_min_pu and "
                    "voltage_max_pu at the top, such as 0.9 and 1.1."
                )
        shared: dict[str, tuple[float, float]] = {x.bus: SETPOINTS_PU for x in self.storage if x.grid_forming}
        for number, unit in enumerate(self.generators, 1):
            low, high = shared.get(unit.bus, (unit.min_setpoint_pu, unit.max_setpoint_pu))
            low, high = shared[unit.bus] = max(low, unit.min_setpoint_pu), min(high, unit.max_setpoint_pu)
            if low > high:
                raise ValueError(
                    f"generators, entry {number} ({unit.name!r}): the units at bus {unit.bus!r} share a setpoint, and "
                    "their ranges have none in common. Widen its min_setpoint_pu or max_setpoint_pu."
                )

    def _check_names(self) -> None:
        groups = {key: getattr(self, key) for key in _GROUPS}
        names = {"buses": self.buses} | {key: [item.name for item in items] for key, items in groups.items()}
        for key, used in names.items():
            for name, count in Counter(used).items():
                if count > 1:
                    raise ValueError(f"{key}: duplicate name {name!r}. Give each entry its own name.")
        for name in sorted({x.name for x in self.storage if x.grid_forming}.intersection(names["generators"])):
            raise ValueError(f"storage: the grid-forming battery {name!r} has the name of a generator. Rename one.")
        buses = set(self.buses)
        for key, items in groups.items():
            for number, item in enumerate(items, 1):
                for bus in buses_of(item):
                    if bus not in buses:
                        raise ValueError(
                            f"{key}, entry {number} ({item.name!r}): unknown bus {bus!r}. "
                            f"Add it to buses, or correct it. {suggest(bus, self.buses)}"
                        )

    def _check_once_a_bus(self, key: str, entries: Sequence[Position | BusLabel]) -> None:
        left = set(self.buses) if entries else set()
        for number, place in enumerate(entries, 1):
            if place.bus not in left:
                mend = "Give each bus once." if place.bus in self.buses else suggest(place.bus, self.buses)
                raise ValueError(f"{key}, entry {number}: bus {place.bus!r} is unknown or repeated. {mend}")
            left.remove(place.bus)

    def replace_element(self, name: str, /, **changes: Any) -> Self:
        """A copy in which the line, load, generator, battery or shunt called `name` has some fields changed."""
        keys = _GROUPS
        found = [key for key in keys if any(item.name == name for item in getattr(self, key))]
        if not found:
            names = (item.name for key in keys for item in getattr(self, key))
            raise InputError(f"{self.name} has no element {name!r}. {suggest(name, names)}")
        if len(found) > 1:
            raise InputError(f"{name!r} is a name in both {found[0]} and {found[1]}. Use replace instead.")
        items = [item.replace(**changes) if item.name == name else item for item in getattr(self, found[0])]
        return self.replace(**{found[0]: items})


def elements_of(case: Case) -> tuple[Element, ...]:
    return (*case.lines, *case.loads, *case.generators, *case.storage)


def sources_of(case: Case) -> tuple[Source, ...]:
    """The generators, and then the batteries."""
    return (*case.generators, *case.storage)


def black_start_sources(case: Case) -> list[Source]:
    return [source for source in sources_of(case) if source.black_start]


def origins_of(case: Case) -> list[Source]:
    """The black-start sources that can give an island its name: each is live before all that precede it on its bus."""
    origins, earliest = [], dict[str, int]()
    for source in black_start_sources(case):
        step = arrival_step(source, case.step_minutes)
        if step < earliest.get(source.bus, step + 1):
            origins.append(source)
            earliest[source.bus] = step
    return origins


def bus_titles(case: Case) -> dict[str, str]:
    """For each bus with a label, its name and its station as one text."""
    parts = {x.bus: dict.fromkeys(filter(None, (x.name, x.station))) for x in case.bus_labels}
    return {bus: ", ".join(own) for bus, own in parts.items() if own}

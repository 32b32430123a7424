"""What a power-flow file holds, in the same terms for every format."""

import cmath
import math
from dataclasses import dataclass, field

from restore_env._basics.errors import InputError
from restore_env._importing.notes import Notes
from restore_env.case.whole import MAX_ELEMENTS


@dataclass(frozen=True, kw_only=True)
class TapChanger:
    """Its ratios, in the terms of its branch's `tap_ratio`."""

    low: float
    high: float
    step: float


@dataclass(frozen=True, kw_only=True)
class Branch:
    """A line, switch or transformer winding. Impedances are per unit on the file's MVA base."""

    from_bus: str
    to_bus: str
    in_service: bool
    reactance_pu: float
    ratings_mva: tuple[float, ...]
    """The normal one, and up to two for emergencies. 0 is for none."""
    resistance_pu: float = 0.0
    charging_pu: float = 0.0
    tap_ratio: float = 1.0
    shift_deg: float = 0.0
    to_ratio: float = 1.0
    """A tap at the other end, which `tap_ratio` includes. Moving it across scales the impedance by its square."""
    changer: TapChanger | None = None
    magnetising_pu: complex = 0j
    """A transformer's admittance to earth, which the file has at `from_bus`."""


@dataclass(frozen=True, kw_only=True)
class Bank:
    """A shunt, in Mvar at 1 pu. A step of 0 is for one that varies freely."""

    bus: str
    min_mvar: float
    max_mvar: float
    step_mvar: float = 0.0
    given_mvar: float = 0.0
    """Its value in the file's own power flow."""
    unstated: bool = False
    """The file does not say what it gives, which may be anything in its range."""


def switchable(bus: str, mvar: float, steps: float = 1, given_mvar: float | None = None) -> list[Bank]:
    """Equal capacitors or reactors, any number of which can be on. By default all are in the file."""
    whole = round(mvar * steps, 9)
    given = whole if given_mvar is None else given_mvar
    bank = Bank(bus=bus, min_mvar=min(whole, 0.0), max_mvar=max(whole, 0.0), step_mvar=abs(mvar), given_mvar=given)
    return [bank] * bool(whole)


@dataclass(frozen=True, kw_only=True)
class Demand:
    bus: str
    in_service: bool
    mw: float
    mvar: float


@dataclass(frozen=True, kw_only=True)
class Apart:
    """Power that a bus draws in the file's own power flow, and not in the case. Its MW are real, its Mvar imaginary."""

    bus: str
    draw: complex
    by_voltage: bool = False
    """It is an admittance, which draws so much at 1 pu."""
    unsure: complex = 0j
    """By how many MW and Mvar it may be more or less, where the file does not state it."""
    reason: str = ""
    """The note that lists it, if it needs one."""
    name: str = ""


@dataclass(frozen=True, kw_only=True)
class Machine:
    """A generator as the file gives it. DYR records name it by its bus and id."""

    bus: str
    id: str
    in_service: bool
    inverter: bool
    output_mw: float
    max_mw: float
    min_mw: float
    base_mva: float
    min_mvar: float = 0.0
    max_mvar: float = 0.0
    output_mvar: float = 0.0
    setpoint_pu: float = 1.0
    storage: bool = False
    energy_mwh: float = 0.0
    """What a battery can hold, where the file says."""
    infinite: bool = False
    """The file says that it stands for an outside grid."""
    is_load: bool = False
    """A dispatchable load. It is among the demands, and here only keeps its place in the numbering."""
    label: str = ""
    """What the file calls it, by which a table may call it too."""
    fuel: str = ""
    """The file's own word for its fuel or prime mover, as written."""
    output_stated: bool = True
    """False where the file gives it no output, so that `output_mw` is a stand-in."""
    inertia_s: float | None = None
    """H on `base_mva`, where the grid file itself holds dynamics."""
    name: str = ""
    """Its name in the case, which it gets once all machines are known."""

    @property
    def key(self) -> tuple[str, str]:
        return self.bus, self.id


DROPPED_LINKS = "Dropped HVDC links, which draw"
DROPPED_OUTSIDE = "Dropped equivalents of outside grids and lines to them, which draw"
DROPPED_CONDUCTANCES = "Dropped the conductances of shunts and transformers, which at 1 pu draw"
LOAD_BUS, GENERATOR_BUS, SLACK_BUS, ISOLATED_BUS = BUS_TYPES = (1, 2, 3, 4)
"""MATPOWER and PSS/E number them alike."""


@dataclass(kw_only=True)
class GridData:
    base_mva: float
    frequency_hz: float | None = None
    bus_types: dict[str, int] = field(default_factory=dict)
    branches: list[Branch] = field(default_factory=list)
    demands: list[Demand] = field(default_factory=list)
    machines: list[Machine] = field(default_factory=list)
    shunts: list[Bank] = field(default_factory=list)
    apart: list[Apart] = field(default_factory=list)
    star_points: set[str] = field(default_factory=set)
    """The buses that a reader has added, and the file gives no voltage for."""
    voltages: dict[str, complex] = field(default_factory=dict)
    """Those of the file's own power flow, in pu, where it gives any."""
    written: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The same in pu and degrees, with just the digits of the file."""
    embedded: list[Demand] = field(default_factory=list)
    """What is generated within loads, as a demand below 0."""
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Longitude and latitude, by bus."""
    bus_names: dict[str, str] = field(default_factory=dict)
    """The file's own name of each bus that has one other than its id."""
    stations: dict[str, str] = field(default_factory=dict)
    """The file's name of each bus's station, likewise."""
    emergency_voltage_pu: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The lowest and the highest voltage of each bus for which the file states emergency limits."""


def add_bus(grid: GridData, number: float, kind: float, notes: Notes) -> str:
    if not 0 <= number < 1e15 or number % 1:
        raise InputError(f"{number:g} is not a bus number. Give a whole number above 0.")
    name = str(int(number))
    if name in grid.bus_types:
        raise InputError(f"bus {name} is listed twice. Keep one.")
    if kind not in BUS_TYPES:
        notes.add("Buses of a type other than 1 to 4 count as load buses", f"{name} (type {kind:g})")
        kind = LOAD_BUS
    if len(grid.bus_types) == MAX_ELEMENTS:
        raise InputError(f"more than the limit of {MAX_ELEMENTS} buses. Cut out an area.")
    grid.bus_types[name] = int(kind)
    return name


def name_bus(grid: GridData, bus: str, *, name: str = "", station: str = "") -> None:
    """Keep the file's names for a bus and its station, unless they are blank or only repeat its id."""
    for names, text in ((grid.bus_names, name), (grid.stations, station)):
        trimmed = "".join(letter if letter.isprintable() else " " for letter in text).strip()
        if trimmed not in ("", bus):
            names[bus] = trimmed


def add_voltage(grid: GridData, bus: str, pu: float, degrees: float) -> None:
    """One that is out of all reason is left out."""
    if is_plausible_pu(pu) and math.isfinite(degrees):
        grid.voltages[bus] = cmath.rect(pu, math.radians(degrees))
        grid.written[bus] = pu, degrees


def add_fixed_shunt(grid: GridData, bus: str, mw: float, mvar: float) -> None:
    """By what it draws and what it gives at 1 pu."""
    grid.shunts += switchable(bus, mvar)
    grid.apart += [Apart(bus=bus, draw=mw, by_voltage=True, reason=DROPPED_CONDUCTANCES)] * bool(mw)


def leave_out_link(grid: GridData, name: str, bus: str, draw: complex, unsure: complex = 0j) -> None:
    """One end of an HVDC link."""
    if not math.isfinite(abs(draw) + abs(unsure)):
        raise InputError("its power is not a finite number")
    grid.apart.append(Apart(bus=bus, draw=draw, unsure=unsure, reason=DROPPED_LINKS, name=name[:40]))


def is_plausible_pu(pu: float) -> bool:
    return 0.5 <= pu <= 2


def bus_name(grid: GridData, number: float) -> str:
    name = f"{number:.15g}"
    if name not in grid.bus_types:
        raise InputError(f"bus {name} is not among the file's buses. Add it, or correct the number.")
    return name


def is_placeholder(max_mw: float, min_mw: float) -> bool:
    """Whether Pmax stands for "no limit": 9999, 99999 and more, or a large one that Pmin mirrors."""
    return not max_mw < 99_999 or 9999 <= max_mw < 10_000 or (max_mw >= 9999 and min_mw <= -9999)

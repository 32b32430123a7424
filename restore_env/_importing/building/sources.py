"""Batteries and neighbours."""

import numbers
from collections.abc import Iterable
from typing import Any

from restore_env._basics.errors import InputError, suggest
from restore_env._basics.schema import MAX_MW
from restore_env._importing.building.capacities import is_battery, is_infinite_bus
from restore_env._importing.building.fleet import Fleet
from restore_env._importing.building.network import Network
from restore_env._importing.dynamics.governors import DEFAULT_GOVERNOR
from restore_env._importing.dynamics.machines import Dynamics
from restore_env._importing.formats.grid_data import DROPPED_LINKS, DROPPED_OUTSIDE, Machine
from restore_env._importing.notes import Notes
from restore_env._importing.tables.roster import Roster
from restore_env.case.elements import Generator, Storage
from restore_env.case.whole import MAX_STORAGE
from restore_env.files.text import naming

Neighbour = tuple[str | int, float, float]
"""A bus, the MW that may be imported there, and the minute from which they may."""

_HOURS = 2.0
_SYNTHETIC = f"a synthetic {_HOURS:g} hours"
_NEIGHBOUR_SIZE, _NEIGHBOUR_RAMP, _NEIGHBOUR_MVAR = 20, 0.2, 0.5
"""Times the import: its rating, its ramp in a minute, and its Mvar either way."""
_SUGGESTED_MW, _SUGGESTED_MINUTES = 100, 30


def file_batteries(fleet: Fleet, asked: list[str], notes: Notes) -> tuple[list[Storage], list[str]]:
    """The file's storage units and grid-forming inverters, and what is left of `asked` for the units."""
    network, dynamics, sizes, table = fleet
    stores = {x.name: x for x in network.machines if x.name in sizes and is_battery(x, dynamics[x.name])}
    starting, rest = {name for name in stores if name in table and table[name].black_start and not asked}, []
    for name in asked:
        with naming("black-start unit"):
            found = {machine.name for machine in Roster(network.machines).find(str(name))}
        if found.isdisjoint(stores) or found & (sizes.keys() - stores.keys()):
            rest.append(name)
        else:
            starting |= found.intersection(stores)
    if len(stores) > MAX_STORAGE:
        raise InputError(f"the file has {len(stores)} batteries, past the limit of {MAX_STORAGE}. Cut out an area.")
    return [
        _battery(x, sizes[name], dynamics[name].forming, name in starting, notes) for name, x in stores.items()
    ], rest


def _battery(machine: Machine, mw: float, forming: bool, black_start: bool, notes: Notes) -> Storage:
    if black_start and not forming:
        raise InputError(
            f"black-start unit: {machine.name} is a grid-following battery, which cannot. Choose another, or add "
            f"--battery {machine.bus}:MW:MWH:black-start."
        )
    kind = "Grid-forming inverters became grid-forming batteries with a droop of 2% and 1 s of inertia,"
    kind = kind if forming else "Storage units became batteries,"
    stated = 0 < machine.energy_mwh <= MAX_MW
    energy, mwh = ("what the file gives", machine.energy_mwh) if stated else (_SYNTHETIC, min(_HOURS * mw, MAX_MW))
    notes.assume("batteries", f"{kind} lossless and half full of {energy}", f"{machine.name} ({mw:g} MW)")
    sizes = {"max_mw": mw, "capacity_mwh": mwh, "initial_mwh": mwh / 2}
    own: dict[str, Any] = {"grid_forming": forming, "black_start": black_start, **sizes}
    own["rating_mva"] = machine.base_mva if forming and mw < machine.base_mva <= 2 * mw else None
    return Storage(name=machine.name, bus=machine.bus, time_constant_s=1.0, **own)


def neighbour(name: str, bus: str, mw: float, minutes: float, voltage: bool) -> Generator:
    unit = Generator(
        name=name,
        bus=bus,
        black_start=True,
        live_from_minutes=minutes,
        max_mw=mw,
        ramp_mw_per_minute=max(_NEIGHBOUR_RAMP * mw, 1e-3),
        rating_mva=min(_NEIGHBOUR_SIZE * mw, MAX_MW),
        inertia_s=5.0,
        governor=DEFAULT_GOVERNOR,
    )
    return unit.replace(min_mvar=-_NEIGHBOUR_MVAR * mw, max_mvar=_NEIGHBOUR_MVAR * mw) if voltage else unit


def make_neighbours(given: Iterable[Neighbour], network: Network, voltage: bool, notes: Notes) -> list[Generator]:
    made: list[Generator] = []
    for entry in given:
        if not (isinstance(entry, tuple | list) and len(entry) == 3 and isinstance(entry[1], numbers.Real)):
            raise InputError(
                f"neighbours: {entry!r} is not allowed. Give a bus, MW and minutes, such as ('5', 100, 30)."
            )
        bus, mw, minutes = str(entry[0]).strip(), entry[1], entry[2]
        twins = sum(other.bus == bus for other in made)
        with naming(f"the neighbour at bus {bus}"):
            if bus not in network.buses:
                raise InputError(f"there is no such bus. {suggest(bus, network.buses)}")
            if not (0 < mw <= MAX_MW and isinstance(minutes, numbers.Real) and 0 <= minutes <= MAX_MW):
                raise InputError(
                    f"{mw} MW from minute {minutes} is not allowed. Give MW above 0, and a minute from 0 on."
                )
            unit = neighbour(f"N{bus}" + f"-{twins + 1}" * bool(twins), bus, mw, minutes, voltage)
        made.append(unit)
        notes.assume(
            "neighbours",
            f"Neighbours are synthetic black-start units: {_NEIGHBOUR_SIZE} times the import in size, with 5 s of "
            f"inertia, the default governor and a ramp of {_NEIGHBOUR_RAMP:.0%} of the import per minute"
            + f", and {_NEIGHBOUR_MVAR:.0%} of it in Mvar either way"
            * voltage,
            f"{unit.name} ({mw:g} MW from minute {minutes:g})",
        )
    return made


def suggest_neighbours(network: Network, dynamics: dict[str, Dynamics], taken: set[str], notes: Notes) -> None:
    """Where an infinite bus was dropped, or a link to the outside that gave power."""
    dropped = [
        (x.bus, x.output_mw) for x in network.machines if x.in_service and is_infinite_bus(x, dynamics[x.name], network)
    ]
    outside = [x for x in network.apart if x.reason in (DROPPED_LINKS, DROPPED_OUTSIDE)]
    dropped += [(x.bus, -x.draw.real) for x in outside if x.draw.real <= 0]
    for bus, mw in dict(dropped).items():
        if bus not in taken:
            notes.add(
                "To restore from the grid behind a dropped infinite bus or HVDC link, give the agreed MW and the "
                "minute from which it is live",
                f"--neighbour {bus}:{round(mw) if mw >= 1 else _SUGGESTED_MW}:{_SUGGESTED_MINUTES}",
            )

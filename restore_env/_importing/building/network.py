"""From a power-flow file to the buses, lines, loads and machines that are in service."""

import math
import unicodedata
from collections import Counter, defaultdict
from dataclasses import dataclass, replace

from restore_env._basics.errors import InputError
from restore_env._basics.schema import MAX_MW, MAX_NAME_LENGTH
from restore_env._importing.building.lines import make_lines
from restore_env._importing.formats.grid_data import (
    ISOLATED_BUS,
    SLACK_BUS,
    Apart,
    Bank,
    GridData,
    Machine,
    switchable,
)
from restore_env._importing.formats.table import place_of, read_grid
from restore_env._importing.notes import Notes, power
from restore_env.case.elements import BusLabel, Line, Position
from restore_env.case.whole import MAX_ELEMENTS
from restore_env.files.text import naming

_LEAST_BASE_MVA = 1e-3
DROPPED_NEGATIVE_LOADS = "Dropped negative and zero loads, as embedded generation is off after a blackout"


@dataclass(frozen=True)
class Network:
    base_mva: float
    frequency_hz: float | None
    buses: list[str]
    slack_buses: set[str]
    lines: list[Line]
    loads: dict[str, tuple[float, float]]
    """MW and Mvar by bus."""
    machines: list[Machine]
    shunts: list[Bank]
    coordinates: list[Position]
    islands: dict[str, int]
    """For each bus, a number that it shares with those that lines join it to."""
    voltages: dict[str, complex]
    plants: list[Machine]
    """The embedded generation, a plant per bus. It is not among the machines."""
    apart: list[Apart]
    """All that the file's power flow draws beside these lines, loads, machines and shunts."""
    written: dict[str, tuple[float, float]]
    star_points: set[str]
    labels: list[BusLabel]
    emergency_voltage_pu: dict[str, tuple[float, float]]
    with_voltage: "Network | None" = None
    """Where this one leaves out taps and shunts, the same network with them. Only that can be checked to balance."""


def read_network(source: object, notes: Notes, *, voltage: bool = False, emergency_ratings: bool = False) -> Network:
    with naming(place_of(source)):
        grid = read_grid(source, notes)
        if len(grid.branches) > MAX_ELEMENTS:
            raise InputError(f"more than the limit of {MAX_ELEMENTS} branches. Cut out an area.")
        network = _network(grid, voltage, emergency_ratings, notes)
        return network if voltage else replace(network, with_voltage=_network(grid, True, False, Notes()))


def _network(grid: GridData, voltage: bool, emergency_ratings: bool, notes: Notes) -> Network:
    buses = [bus for bus, kind in grid.bus_types.items() if kind != ISOLATED_BUS]
    live = set(buses)
    for bus in grid.bus_types:
        if bus not in live:
            notes.add("Dropped isolated buses, with all that is on them", bus)
    lines, apart = make_lines(grid, live, voltage, emergency_ratings, notes)
    shunts = _shunts(grid, live, voltage, apart, notes)
    loads = _loads(grid, live, voltage, apart, notes)
    apart = [x for x in (*grid.apart, *apart) if x.bus in live]
    for x in apart:
        if x.reason:
            notes.add(x.reason, f"{power(x.draw, x.unsure)} at bus {x.bus}" + f" ({x.name})" * bool(x.name))
    return Network(
        base_mva=grid.base_mva,
        frequency_hz=grid.frequency_hz,
        buses=buses,
        slack_buses={bus for bus in buses if grid.bus_types[bus] == SLACK_BUS},
        lines=lines,
        loads=loads,
        machines=_machines(grid, live, notes),
        shunts=shunts,
        coordinates=[Position(bus=bus, x=x, y=y) for bus, (x, y) in grid.coordinates.items() if bus in live],
        islands=_islands(buses, lines),
        voltages=grid.voltages,
        plants=_plants(grid, live),
        apart=apart,
        written=grid.written,
        star_points=grid.star_points,
        labels=[_label(grid, bus) for bus in buses if bus in grid.bus_names or bus in grid.stations],
        emergency_voltage_pu={bus: limits for bus, limits in grid.emergency_voltage_pu.items() if bus in live},
    )


def _label(grid: GridData, bus: str) -> BusLabel:
    texts = (unicodedata.normalize("NFC", names.get(bus, "")) for names in (grid.bus_names, grid.stations))
    name, station = (text[:MAX_NAME_LENGTH] or None for text in texts)
    return BusLabel(bus=bus, name=name, station=station)


def _shunts(grid: GridData, live: set[str], voltage: bool, apart: list[Apart], notes: Notes) -> list[Bank]:
    shunts = []
    for bank in grid.shunts:
        label = f"{bank.min_mvar:g} to {bank.max_mvar:g} Mvar at bus {bank.bus}"
        if bank.bus not in live:
            notes.add("Dropped the shunts of isolated buses", label)
        elif not voltage:
            notes.add("Dropped the file's shunts, which only the voltage model uses", label)
        elif not (bank.min_mvar >= -MAX_MW and bank.max_mvar <= MAX_MW):
            notes.add(f"Dropped shunts that are not within {MAX_MW:g} Mvar", label)
        else:
            shunts.append(bank)
    for load in grid.demands if voltage else ():
        if load.in_service and load.bus in live and not load.mw and abs(load.mvar) <= MAX_MW:
            shunts += switchable(load.bus, -load.mvar)
            apart += [
                Apart(bus=load.bus, draw=1j * load.mvar),
                Apart(bus=load.bus, draw=-1j * load.mvar, by_voltage=True),
            ]
    return shunts


def _plants(grid: GridData, live: set[str]) -> list[Machine]:
    given = defaultdict[str, complex](complex)
    for load in (*grid.demands, *grid.embedded):
        if load.in_service and load.bus in live and load.mw < 0:
            given[load.bus] -= complex(load.mw, load.mvar)
    return [
        Machine(
            name=f"E{bus}",
            bus=bus,
            id="embedded",
            in_service=True,
            inverter=True,
            output_mw=power.real,
            output_mvar=power.imag,
            min_mw=0.0,
            max_mw=power.real,
            min_mvar=min(power.imag, 0.0),
            max_mvar=max(power.imag, 0.0),
            base_mva=power.real,
        )
        for bus, power in given.items()
    ]


def _loads(
    grid: GridData, live: set[str], voltage: bool, apart: list[Apart], notes: Notes
) -> dict[str, tuple[float, float]]:
    loads: dict[str, tuple[float, float]] = {}
    for load in grid.demands:
        if not abs(load.mw) + abs(load.mvar) <= MAX_MW:
            raise InputError(f"the load at bus {load.bus} is not a number within {MAX_MW:g} MW and Mvar. Correct it.")
        label = f"{load.mw:g} MW at bus {load.bus} ({load.mvar:g} Mvar)"
        if not (load.in_service and load.bus in live):
            notes.add("Dropped loads that are out of service", label)
        elif voltage and load.mvar and not load.mw:
            notes.add("Loads of Mvar alone became shunts", f"bus {load.bus}")
        elif load.mw <= 0:
            notes.add(DROPPED_NEGATIVE_LOADS, label)
            apart.append(Apart(bus=load.bus, draw=complex(load.mw, load.mvar)))
        else:
            mw, mvar = loads.get(load.bus, (0.0, 0.0))
            loads[load.bus] = mw + load.mw, mvar + load.mvar
    apart += [Apart(bus=x.bus, draw=complex(x.mw, x.mvar)) for x in grid.embedded]
    return loads


def _machines(grid: GridData, live: set[str], notes: Notes) -> list[Machine]:
    machines, at_bus, seen = [], Counter(machine.bus for machine in grid.machines), Counter[tuple[str, str]]()
    for machine in grid.machines:
        seen[machine.key] += 1
        own_id = machine.id + f"#{seen[machine.key]}" * (seen[machine.key] > 1)
        name = f"G{machine.bus}" + f"-{own_id}" * (at_bus[machine.bus] > 1)
        if own_id != machine.id:
            notes.add("Machines with another's bus and id were numbered, and DYR records go to the first", name)
        machine = replace(machine, id=own_id, name=name, in_service=machine.in_service and machine.bus in live)
        machines.append(_within_reason(machine, grid.base_mva, notes) if machine.in_service else machine)
    return machines


def _within_reason(machine: Machine, base_mva: float, notes: Notes) -> Machine:
    if machine.min_mvar > machine.max_mvar:
        notes.add("Where Qmin is above Qmax, the two were swapped", machine.name)
        machine = replace(machine, min_mvar=machine.max_mvar, max_mvar=machine.min_mvar)
    if math.isnan(machine.min_mvar) or math.isnan(machine.max_mvar):
        notes.add("Where Qmin or Qmax is no number, there are no reactive limits", machine.name)
        machine = replace(machine, min_mvar=-math.inf, max_mvar=math.inf)
    if not (abs(machine.output_mw) <= MAX_MW / 2 and abs(machine.output_mvar) <= MAX_MW):
        notes.add("Where Pg or Qg is out of all reason, both count as 0", machine.name)
        machine = replace(machine, output_mw=0.0, output_mvar=0.0)
    if not _LEAST_BASE_MVA <= machine.base_mva <= MAX_MW:
        notes.add("Where a machine's MVA base is out of all reason, it is the system's", machine.name)
        machine = replace(machine, base_mva=base_mva)
    return machine


def _islands(buses: list[str], lines: list[Line]) -> dict[str, int]:
    from scipy.cluster.hierarchy import DisjointSet

    joined = DisjointSet(buses)
    for line in lines:
        joined.merge(line.from_bus, line.to_bus)
    return {bus: number for number, island in enumerate(joined.subsets()) for bus in island}

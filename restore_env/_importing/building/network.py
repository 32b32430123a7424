"""From a power-flow file to the buses, lines, loads and machines that are in service."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

from restore_env._basics.errors import InputError
from restore_env._basics.schema import MAX_MW
from restore_env._importing.formats.grid_data import (
    ISOLATED_BUS,
    SLACK_BUS,
    Bank,
    GridData,
    Machine,
    TapChanger,
    switchable,
)
from restore_env._importing.formats.matpower.reader import read_m, read_mat
from restore_env._importing.formats.psse.reader import read_raw
from restore_env._importing.notes import Notes
from restore_env.case.elements import Line, Position
from restore_env.case.whole import MAX_ELEMENTS
from restore_env.files.text import PathLike, naming, read_bytes, read_text

_LEAST_REACTANCE_PU = 1e-5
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


def read_network(path: PathLike, notes: Notes, *, voltage: bool = False, emergency_ratings: bool = False) -> Network:
    with naming(path):
        grid = _read(path, notes)
        if len(grid.branches) > MAX_ELEMENTS:
            raise InputError(f"more than the limit of {MAX_ELEMENTS} branches. Cut out an area.")
        buses = [bus for bus, kind in grid.bus_types.items() if kind != ISOLATED_BUS]
        live = set(buses)
        for bus in grid.bus_types:
            if bus not in live:
                notes.add("Dropped isolated buses, with all that is on them", bus)
        lines = _lines(grid, live, voltage, emergency_ratings, notes)
        shunts = [bank for bank in grid.shunts if bank.bus in live]
        if voltage:
            shunts += [
                bank
                for x in grid.demands
                if x.in_service and x.bus in live and not x.mw
                for bank in switchable(x.bus, -x.mvar)
            ]
        elif shunts:
            notes.add(f"Dropped the file's shunts ({len(shunts)}), which only --voltage keeps")
        if grid.shunt_mw:
            notes.add(f"Dropped the conductance of shunts, which draws {grid.shunt_mw:g} MW at 1 pu")
        return Network(
            base_mva=grid.base_mva,
            frequency_hz=grid.frequency_hz,
            buses=buses,
            slack_buses={bus for bus in buses if grid.bus_types[bus] == SLACK_BUS},
            lines=lines,
            loads=_loads(grid, live, voltage, notes),
            machines=_machines(grid, live),
            shunts=shunts * voltage,
            coordinates=[Position(bus=bus, x=x, y=y) for bus, (x, y) in grid.coordinates.items() if bus in live],
            islands=_islands(buses, lines),
            voltages=grid.voltages,
            plants=_plants(grid, live),
        )


def _read(path: PathLike, notes: Notes) -> GridData:
    suffix = Path(path).suffix.lower()
    if suffix == ".mat":
        return read_mat(read_bytes(path), notes)
    if suffix not in (".m", ".raw"):
        raise InputError("not a grid file that can be read. Give a MATPOWER .m or .mat, or a PSS/E .raw.")
    text = read_text(path, fallback="latin-1")  # only comments and bus labels could be misread
    return (read_m if suffix == ".m" else read_raw)(text, notes)


def _lines(grid: GridData, live: set[str], voltage: bool, emergency_ratings: bool, notes: Notes) -> list[Line]:
    lines, seen = [], Counter[str]()
    for branch in grid.branches:
        one, other = branch.from_bus, branch.to_bus
        name = f"{one}-{other}"
        seen[name] += 1
        name += f"#{seen[name]}" * (seen[name] > 1)
        if not (branch.in_service and one in live and other in live and one != other):
            notes.add("Dropped branches that are out of service or lead nowhere", name)
            continue
        ratings = branch.ratings_mva[: None if emergency_ratings and branch.ratings_mva[0] else 1]
        for rating in ratings:
            if not rating >= 0:
                raise InputError(f"branch {name}: its rating is {rating:g}. Give its MVA, or 0 for no limit.")
        scale, rating = branch.to_ratio**2 if voltage else 1.0, max(ratings)
        reactance, rated = scale * branch.reactance_pu, 0 < rating < MAX_MW
        off_nominal = not math.isclose(branch.tap_ratio, 1) or branch.shift_deg != 0
        if abs(reactance) < _LEAST_REACTANCE_PU:
            reactance = _LEAST_REACTANCE_PU
        for applies, sentence in (
            (reactance != scale * branch.reactance_pu, f"Branches without reactance got {_LEAST_REACTANCE_PU:g} pu"),
            (reactance < 0, "Negative reactances are kept as given"),
            (not rated, "Branches with a zero or infinite rate A have no rating"),
            (off_nominal and not voltage, "Tap ratios and phase shifts are ignored"),
            (off_nominal and voltage and not branch.changer, "Taps and phase shifts stay where the file has them"),
            (branch.changer and voltage, "Tap changers begin where the file has them, and move when they must"),
            (rated and emergency_ratings and rating == ratings[0], "Branches with no higher rate B or C keep rate A"),
            ("#" in name, "Parallel branches stay separate lines, numbered"),
        ):
            if applies:
                notes.add(sentence, name)
        if rated:
            source = "the highest of its rates A, B and C" if emergency_ratings else "its rate A"
            notes.add(f"A line's rating is {source}" if voltage else f"A line's rating in MW is {source} in MVA")
        keys = {"rating_mva" if voltage else "rating_mw": rating if rated else None}
        keys |= {"tap_ratio": branch.tap_ratio, "shift_deg": branch.shift_deg} if voltage and off_nominal else {}
        keys |= _changer_keys(branch.changer, keys.get("tap_ratio") or 1.0) if voltage and branch.changer else {}
        with naming(f"branch {name}"):
            lines.append(
                Line(
                    name=name,
                    from_bus=one,
                    to_bus=other,
                    reactance_pu=reactance,
                    resistance_pu=scale * branch.resistance_pu,
                    charging_pu=branch.charging_pu,
                ).replace(**keys)
            )
    return lines


def _changer_keys(changer: TapChanger, ratio: float) -> dict[str, float | None]:
    low, high = min(round(changer.low, 9), ratio), max(round(changer.high, 9), ratio)
    return {"min_tap_ratio": low, "max_tap_ratio": high, "tap_step": round(changer.step, 12)}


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


def _loads(grid: GridData, live: set[str], voltage: bool, notes: Notes) -> dict[str, tuple[float, float]]:
    loads: dict[str, tuple[float, float]] = {}
    for load in grid.demands:
        if not math.isfinite(load.mw + load.mvar):
            raise InputError(f"the load at bus {load.bus} is not a finite number. Correct it.")
        label = f"{load.mw:g} MW at bus {load.bus}"
        if not (load.in_service and load.bus in live):
            notes.add("Dropped loads that are out of service", label)
        elif voltage and load.mvar and not load.mw:
            notes.add("Loads of Mvar alone became shunts", f"bus {load.bus}")
        elif load.mw <= 0:
            notes.add(DROPPED_NEGATIVE_LOADS, label)
        else:
            mw, mvar = loads.get(load.bus, (0.0, 0.0))
            loads[load.bus] = mw + load.mw, mvar + load.mvar
    return loads


def _machines(grid: GridData, live: set[str]) -> list[Machine]:
    for (bus, machine_id), count in Counter(machine.key for machine in grid.machines).items():
        if count > 1:
            raise InputError(f"bus {bus} has two machines with the id {machine_id!r}. Give each its own.")
    at_bus = Counter(machine.bus for machine in grid.machines)
    return [
        replace(
            machine,
            name=f"G{machine.bus}" + f"-{machine.id}" * (at_bus[machine.bus] > 1),
            in_service=machine.in_service and machine.bus in live,
        )
        for machine in grid.machines
    ]


def _islands(buses: list[str], lines: list[Line]) -> dict[str, int]:
    from scipy.cluster.hierarchy import DisjointSet

    joined = DisjointSet(buses)
    for line in lines:
        joined.merge(line.from_bus, line.to_bus)
    return {bus: number for number, island in enumerate(joined.subsets()) for bus in island}

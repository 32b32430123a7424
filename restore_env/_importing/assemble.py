"""Putting an imported case together."""

import copy
import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from restore_env._basics.errors import InputError
from restore_env._importing.building.capacities import capacities, with_table_and_records
from restore_env._importing.building.fitness import safe_step_mw, unstable_units
from restore_env._importing.building.fleet import Fleet
from restore_env._importing.building.loading import with_loads
from restore_env._importing.building.network import DROPPED_NEGATIVE_LOADS, Network, read_network
from restore_env._importing.building.odds import with_odds
from restore_env._importing.building.reactive import BAND, SYNC_VOLTAGE_PU, make_shunts, with_own_setpoint
from restore_env._importing.building.sources import Neighbour, file_batteries, make_neighbours, suggest_neighbours
from restore_env._importing.building.starter import choose_starters
from restore_env._importing.building.units import build_unit, fit_minimum_outputs, note_governors
from restore_env._importing.checks.balance import note_balance
from restore_env._importing.checks.obstacles import on_the_way, when_restored
from restore_env._importing.checks.restored import Solution
from restore_env._importing.dynamics.governors import DEFAULT_GOVERNOR
from restore_env._importing.dynamics.machines import Dynamics, read_dynamics
from restore_env._importing.formats.grid_data import Machine
from restore_env._importing.formats.table import place_of
from restore_env._importing.notes import Notes
from restore_env._importing.tables.critical import read_critical
from restore_env._importing.tables.profiles import with_profiles
from restore_env._importing.tables.roster import Roster
from restore_env._importing.tables.units import Entry, read_units
from restore_env.case.elements import Generator, Load, Relay, Source, Storage
from restore_env.case.reach import unreachable
from restore_env.case.regions import nearest_source
from restore_env.case.whole import MAX_STEPS, Case
from restore_env.files.text import PathLike, name_from, naming

_STEP_MINUTES = 2.0
_MOST_ISLANDS = 200
_STAND_IN = Generator(
    name="any", bus="any", black_start=True, max_mw=1, ramp_mw_per_minute=1, inertia_s=1, governor=DEFAULT_GOVERNOR
)
"""Lets the options be checked as a case before there is a black-start unit."""


@dataclass(frozen=True, kw_only=True)
class Imported:
    """A case, and a sentence for each default, dropped element and mapping behind it.

    Notes that begin with "Warning" name unstable units, and last what may keep plans from being complete.
    """

    case: Case
    notes: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class _Request:
    """The options of `import_case`, once checked."""

    grid: PathLike
    dyr: PathLike | None
    units: PathLike | None
    asked: list[str]
    islands: int | None
    block_mw: float | None
    storage: list[Storage]
    neighbours: list[Neighbour]
    profiles: PathLike | None
    critical_loads: PathLike | None
    frequency_hz: float | None
    voltage: bool
    cold: Load
    steam_window: dict[str, float]
    odds: dict[str, float]
    case_keys: dict[str, Any]


def import_case(
    grid: PathLike | Any,
    *,
    dyr: PathLike | None = None,
    units: PathLike | None = None,
    black_start: str | Iterable[str] | None = None,
    islands: int | None = None,
    operators: int = 1,
    block_mw: float | None = None,
    storage: Iterable[Storage] = (),
    frequency_hz: float | None = None,
    nadir_limit_hz: float = -1.0,
    voltage: bool = False,
    emergency_ratings: bool = False,
    reference_delay_s: float = 0.0,
    cold_factor: float = 1.0,
    cold_minutes: float = 30.0,
    hot_until_minutes: float | None = None,
    cold_cranking_minutes: float | None = None,
    neighbours: Iterable[Neighbour] = (),
    profiles: PathLike | None = None,
    critical_loads: PathLike | None = None,
    strength_ratio: float = 0.0,
    start_failure: float = 0.0,
    trips_per_hour: float = 0.0,
    relays: Iterable[Relay] = (),
    relay_delay_s: float = 0.2,
    blackout_hz: float = 2.5,
    restart_minutes: float = 30.0,
) -> Imported:
    """Make a case from a grid of MATPOWER, PSS/E, pandapower, CGMES or PyPSA.

    Args:
        grid: a file or folder, a pandapower net or a PyPSA network.
        dyr: a PSS/E dynamics file, for inertia and governors.
        units: a CSV or xlsx table of start-up figures.
        black_start: a unit's name or bus, or several. By default the table's, else the largest synchronous unit;
            but none beside a black-start battery.
        islands: how many buses are to have a black-start unit. Those not given are spread over the grid.
            0 leaves the restoration to batteries and neighbours.
        operators: how many elements of each kind a step may switch.
        block_mw: asks for equal feeder blocks of at most this size. By default they grow as units come online.
        storage: batteries to add.
        frequency_hz: by default the file's own; else 50 for CGMES and PyPSA, and 60 for the others.
        voltage: keep taps, shunts, condensers and reactive limits, set a voltage band of 0.9 to 1.1 pu, and hold
            the ratings in MVA on the AC power flow.
        emergency_ratings: take the highest of each branch's first three ratings, in place of the first.
        reference_delay_s: how long after a step the governors' references move.
        cold_factor, cold_minutes: cold load pick-up, for every block.
        hot_until_minutes, cold_cranking_minutes: the start window of steam units that the table gives none.
        neighbours: for each, its bus, the MW that may be imported, and the minute from which it is live.
        profiles: a CSV or xlsx table of what wind and solar plants have available.
        critical_loads: a CSV or xlsx table of loads with their weights and deadlines.
        strength_ratio: the MVA of machines and grid-forming batteries that each MVA of plants needs.
        start_failure, trips_per_hour: the odds of each unit that the table gives none.
        relays: stages of load shedding, in any order.
        relay_delay_s, blackout_hz, restart_minutes: as in a case.
    """
    if block_mw is not None and not 0 < block_mw < math.inf:
        raise InputError(f"block_mw: {block_mw:g} is not allowed. Give a size above 0.")
    if islands is not None and not (isinstance(islands, numbers.Integral) and 0 <= islands <= _MOST_ISLANDS):
        raise InputError(f"islands: {islands!r} is not allowed. Give a whole number from 0 to {_MOST_ISLANDS}.")
    asked = [] if black_start is None else [black_start] if isinstance(black_start, str | int) else list(black_start)
    cold = Load(name="any", bus="any", mw=0, cold_factor=cold_factor, cold_minutes=cold_minutes)
    odds = {"start_failure": start_failure, "trips_per_hour": trips_per_hour}
    _STAND_IN.replace(**odds)
    notes, sources = Notes(), (place_of(grid), dyr, units, profiles, critical_loads)
    notes.add(f"Imported from {', '.join(Path(path).absolute().name for path in sources if path)}")
    network = read_network(grid, notes, voltage=voltage, emergency_ratings=emergency_ratings)
    window = {"hot_until_minutes": hot_until_minutes, "cold_cranking_minutes": cold_cranking_minutes}
    request = _Request(
        grid=place_of(grid),
        dyr=dyr,
        units=units,
        asked=asked,
        islands=islands,
        block_mw=block_mw,
        storage=list(storage),
        neighbours=list(neighbours),
        profiles=profiles,
        critical_loads=critical_loads,
        frequency_hz=frequency_hz,
        voltage=voltage,
        cold=cold,
        steam_window={key: minutes for key, minutes in window.items() if minutes is not None},
        odds={key: value for key, value in odds.items() if value},
        case_keys={"nadir_limit_hz": nadir_limit_hz, "reference_delay_s": reference_delay_s, "operators": operators}
        | {"strength_ratio": strength_ratio, "relays": sorted(relays, key=lambda relay: -relay.hz)}
        | {"relay_delay_s": relay_delay_s, "blackout_hz": blackout_hz, "restart_minutes": restart_minutes}
        | (BAND | {"ac_dispatch": True} if voltage else {}),
    )
    made, holds = _assemble(request, network, [], copy.deepcopy(notes))
    if holds or not network.plants:
        return made
    notes.withdraw(DROPPED_NEGATIVE_LOADS)
    notes.add(
        "The grid cannot hold its limits without its embedded generation, so that is kept, as plants that "
        "must be started",
        *(f"{plant.name} ({plant.max_mw:g} MW)" for plant in network.plants),
    )
    with_plants, holds = _assemble(request, network, network.plants, notes)
    return with_plants if holds else made


def _assemble(request: _Request, network: Network, plants: list[Machine], notes: Notes) -> tuple[Imported, bool]:
    """The case, and whether it holds its limits with everything on."""
    grid, voltage, frequency_hz = request.grid, request.voltage, request.frequency_hz
    dynamics = read_dynamics(request.dyr, network.machines, notes) if request.dyr else {}
    roster, as_read, network = Roster(network.machines), network, replace(network, machines=network.machines + plants)
    machines = network.machines
    dynamics = {machine.name: dynamics.get(machine.name) or Dynamics() for machine in machines}
    for machine in machines:  # a DYR record stands before the grid file's own inertia
        dynamics[machine.name].inertia_s = dynamics[machine.name].inertia_s or machine.inertia_s
    table = read_units(request.units, roster, notes, voltage=voltage) if request.units else {}
    for name, entry in table.items():
        dynamics[name].inverter |= entry.values.get("inertia_s") == 0 and not dynamics[name].governor
    sizes = capacities(network, dynamics, voltage, notes)
    condensers = [machine for machine in machines if sizes.get(machine.name) == 0]
    sizes = {name: mw for name, mw in sizes.items() if mw}
    sizes = with_table_and_records(sizes, machines, table, dynamics, notes)
    neighbours = make_neighbours(request.neighbours, network, voltage, notes)
    added = {x.name for x in neighbours} | {x.name for x in request.storage if x.black_start}
    storage, asked = file_batteries(
        Fleet(network, dynamics, sizes, table), [x for x in request.asked if x not in added], notes
    )
    islands = 0 if request.asked and not asked and request.islands is None else request.islands
    sizes = {name: mw for name, mw in sizes.items() if name not in {battery.name for battery in storage}}
    storage += request.storage
    suggest_neighbours(network, dynamics, {unit.bus for unit in neighbours}, notes)
    others: list[Source] = [*neighbours, *(battery for battery in storage if battery.black_start)]

    def build(machine: Machine, starts: bool, step_mw: float, record: Notes) -> Generator:
        name = machine.name
        entry = table.get(name, Entry(f"{grid}: unit {name}"))
        unit = build_unit(
            machine, sizes[name], dynamics[name], entry, starts, step_mw, voltage, request.steam_window, record
        )
        return with_own_setpoint(unit, machine, network, record) if voltage else unit

    if frequency_hz is None and not network.frequency_hz:
        notes.add("The file gives no frequency; 60 Hz is assumed")
    with naming(grid):
        settings = Case(
            name=name_from(grid),
            frequency_hz=network.frequency_hz or 60.0 if frequency_hz is None else frequency_hz,
            base_mva=network.base_mva,
            step_minutes=_STEP_MINUTES,
            max_steps=MAX_STEPS,
            buses=(_STAND_IN.bus,),
            generators=(_STAND_IN,),
            **request.case_keys,
        )
    own = [build(x, False, 0.0, Notes()) for x in machines if x.name in sizes and dynamics[x.name].model]
    unstable = unstable_units(settings, own, [x for x in machines if x.name in sizes], dynamics, notes)
    starters = choose_starters(
        grid, asked, islands, Fleet(network, dynamics, sizes, table), unstable, voltage, others, notes
    )
    sources = [*(build(x, True, 0.0, Notes()) for x in starters), *others]
    # Blocks are not graded for a neighbour that only helps, so that plans with and without it can be compared.
    helping = neighbours if len(sources) > len(neighbours) else []
    leading = [source for source in sources if source not in helping]
    first_buses, all_buses = (list(dict.fromkeys(source.bus for source in own)) for own in (leading, sources))
    with naming(grid):
        settings.replace(buses=network.buses, generators=[_STAND_IN.replace(bus=network.buses[0])], storage=storage)
    steps_mw = [safe_step_mw(settings, [x for x in leading if x.bus == bus]) for bus in first_buses]
    region, starting = nearest_source(first_buses, network.buses, network.lines), {x.name for x in starters}
    generators = [build(x, x.name in starting, steps_mw[region[x.bus]], notes) for x in machines if x.name in sizes]
    note_governors(generators, dynamics, notes)
    generators = fit_minimum_outputs(generators, all_buses, network, notes) + neighbours
    if request.profiles:
        generators = with_profiles(request.profiles, generators, Roster(machines), notes)
    critical = read_critical(request.critical_loads, network.buses, notes) if request.critical_loads else []
    with naming(grid):
        unloaded = settings.replace(
            buses=network.buses,
            lines=network.lines,
            generators=generators[: len(generators) - len(helping)],
            storage=storage,
        )
        case = with_loads(
            unloaded,
            network.loads,
            region,
            dict(zip(first_buses, steps_mw, strict=True)),
            request.block_mw,
            request.cold,
            notes,
            critical,
        )
        waits = math.ceil(max((unit.live_from_minutes for unit in helping), default=0) / _STEP_MINUTES)
        case = case.replace(generators=generators, max_steps=min(case.max_steps + waits, MAX_STEPS))
        shunts = make_shunts(network, condensers, notes) if voltage else []
        case = case.replace(coordinates=network.coordinates, shunts=[shunt for shunt, _ in shunts])
    if voltage:
        notes.add("The voltage band is {voltage_min_pu} to {voltage_max_pu} pu".format(**BAND))
        notes.add("The env may move the dispatch to hold the band and the ratings (ac_dispatch)")
    if voltage and len(all_buses) > 1:
        case = case.replace(sync_voltage_pu=SYNC_VOLTAGE_PU)
        notes.add(f"Islands are tied only where their voltages are within {SYNC_VOLTAGE_PU} pu (sync_voltage_pu)")
    for item in unreachable(case):
        notes.add("No line joins these to a black-start unit, so they are left out of the goal", item.name)
    solution = Solution(
        voltages=network.voltages,
        output_mw={machine.name: machine.output_mw for machine in machines},
        shunt_mvar={shunt.name: mvar for shunt, mvar in shunts},
    )
    if voltage:
        note_balance(as_read, notes)
    broken = when_restored(case, solution)
    obstacles = (*on_the_way(case), *broken)
    case = with_odds(case, table, request.odds, {unit.name for unit in neighbours}, notes)
    for sentence in obstacles:
        notes.add(sentence)
    return Imported(case=case, notes=notes.lines()), not broken

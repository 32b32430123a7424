"""Putting an imported case together."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

from restore_env._basics.errors import InputError
from restore_env._importing.building.assumptions import Assumptions
from restore_env._importing.building.capacities import capacities, with_table_and_records
from restore_env._importing.building.fitness import safe_step_mw, unstable_units
from restore_env._importing.building.fleet import Fleet
from restore_env._importing.building.loading import with_loads
from restore_env._importing.building.network import DROPPED_NEGATIVE_LOADS, Network
from restore_env._importing.building.odds import with_odds
from restore_env._importing.building.prime_movers import Mover, mover_of
from restore_env._importing.building.reactive import SYNC_VOLTAGE_PU, make_shunts, with_own_setpoint
from restore_env._importing.building.sizing import Sizing, in_stages, sizings
from restore_env._importing.building.sources import Neighbour, file_batteries, make_neighbours, suggest_neighbours
from restore_env._importing.building.starter import Candidates, choose_starters
from restore_env._importing.building.units import (
    UnitRules,
    at_the_file_output,
    build_unit,
    minimum_output_factors,
    note_governors,
)
from restore_env._importing.checks.obstacles import on_the_way, reachable_part, when_restored
from restore_env._importing.checks.restored import Solution, tight_buses
from restore_env._importing.dynamics.governors import DEFAULT_GOVERNOR
from restore_env._importing.dynamics.machines import Dynamics, read_dynamics
from restore_env._importing.formats.grid_data import Machine
from restore_env._importing.formats.libraries.fuels import Kind, kind_of
from restore_env._importing.notes import Notes
from restore_env._importing.tables.critical import read_critical
from restore_env._importing.tables.profiles import with_profiles
from restore_env._importing.tables.roster import Roster
from restore_env._importing.tables.units import Entry, read_units
from restore_env.case.elements import Generator, Load, Shunt, Source, Storage
from restore_env.case.reach import unreachable
from restore_env.case.regions import nearest_source
from restore_env.case.whole import MAX_STEPS, Case, black_start_sources
from restore_env.files.text import PathLike, name_from, naming

_STEP_MINUTES = 2.0
STAND_IN = Generator(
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
class Request:
    """The options of `import_case`, once checked."""

    grid: PathLike
    dyr: PathLike | None
    units: PathLike | None
    asked: list[str]
    islands: int | None
    block_mw: float | None
    blocks_for: str | None
    storage: list[Storage]
    neighbours: list[Neighbour]
    profiles: PathLike | None
    critical_loads: PathLike | None
    frequency_hz: float | None
    assumed: Assumptions
    cold: Load
    steam_window: dict[str, float]
    odds: dict[str, float]
    case_keys: dict[str, Any]


def assemble(request: Request, network: Network, notes: Notes) -> tuple[Case, Notes]:
    """The case, and `notes` with what was done for it. Embedded generation is kept only if the grid needs it."""
    first_notes = copy.deepcopy(notes)
    case, holds = _Assembly(request, network, [], first_notes).case()
    if holds or not network.plants:
        return case, first_notes
    notes.withdraw(DROPPED_NEGATIVE_LOADS)
    notes.add(
        "The grid cannot hold its limits without its embedded generation, so that is kept, as plants that "
        "must be started",
        *(f"{plant.name} ({plant.max_mw:g} MW)" for plant in network.plants),
    )
    with_plants, holds = _Assembly(request, network, network.plants, notes).case()
    return (with_plants, notes) if holds else (case, first_notes)


def _read_fleet(request: Request, network: Network, plants: list[Machine], notes: Notes) -> tuple[Fleet, list[Machine]]:
    """All that the files say of the machines, and those of them that are condensers."""
    voltage = request.assumed.voltage
    records = read_dynamics(request.dyr, network.machines, notes) if request.dyr else {}
    table = read_units(request.units, Roster(network.machines), notes, voltage=voltage) if request.units else {}
    machines, dynamics = [], {}
    for machine in (*network.machines, *plants):
        known = dynamics[machine.name] = records.get(machine.name) or Dynamics()
        known.inertia_s = known.inertia_s or machine.inertia_s  # a DYR record stands before the grid file's own
        entry = table.get(machine.name, Entry(""))
        inertia_s = entry.values.get("inertia_s")
        is_plant = inertia_s == 0 or (inertia_s is None and kind_of(entry.fuel) == Kind.PLANT)
        known.inverter |= is_plant and not known.governor
        by_table = replace(machine, fuel=entry.fuel)
        machines.append(by_table if mover_of(by_table, Dynamics()) else machine)
        if entry.fuel and not (mover_of(by_table, Dynamics()) or kind_of(entry.fuel)):
            sentence = "The table's fuel is not nuclear, hydro, gas, steam, coal, wind or solar, so it tells nothing"
            notes.add(sentence, f"{machine.name} ({entry.fuel[:40]!r})")
    network = replace(network, machines=machines)
    sizes = capacities(network, dynamics, voltage, notes)
    condensers = [machine for machine in machines if sizes.get(machine.name) == 0]
    sizes = with_table_and_records({name: mw for name, mw in sizes.items() if mw}, machines, table, dynamics, notes)
    return Fleet(network, dynamics, sizes, table), condensers


def _settings(request: Request, network: Network, notes: Notes) -> Case:
    """A case with all the keys at its top, and a stand-in for the grid."""
    if request.frequency_hz is None and not network.frequency_hz:
        notes.assume("the nominal frequency", "The file gives no frequency; 60 Hz is assumed")
    with naming(request.grid):
        return Case(
            name=name_from(request.grid),
            frequency_hz=network.frequency_hz or 60.0 if request.frequency_hz is None else request.frequency_hz,
            base_mva=network.base_mva,
            step_minutes=_STEP_MINUTES,
            max_steps=MAX_STEPS,
            buses=(STAND_IN.bus,),
            generators=(STAND_IN,),
            **request.case_keys,
        )


class _Assembly:
    """Blocks, cranking stages and minimum outputs are worked out for the grid alone, whoever black-starts."""

    def __init__(self, request: Request, network: Network, plants: list[Machine], notes: Notes) -> None:
        self._request, self._notes = request, notes
        fleet, self._condensers = _read_fleet(request, network, plants, notes)
        self._neighbours = make_neighbours(request.neighbours, fleet.network, request.assumed.voltage, notes)
        added = {x.name for x in self._neighbours} | {x.name for x in request.storage if x.black_start}
        self._file_storage, self._asked = file_batteries(fleet, [x for x in request.asked if x not in added], notes)
        batteries = {battery.name for battery in self._file_storage}
        self._fleet = fleet._replace(sizes={name: mw for name, mw in fleet.sizes.items() if name not in batteries})
        self._network, self._machines = (
            fleet.network,
            [x for x in fleet.network.machines if x.name in self._fleet.sizes],
        )
        suggest_neighbours(self._network, fleet.dynamics, {unit.bus for unit in self._neighbours}, notes)
        self._settings = _settings(request, self._network, notes)
        self._rules = UnitRules(
            request.assumed,
            request.steam_window,
            shared_base=len(network.machines) > 1 and len({machine.base_mva for machine in network.machines}) == 1,
            outputs_given=any(machine.output_mw and machine.output_stated for machine in network.machines),
        )

    def _unit(self, machine: Machine, black_start: bool, notes: Notes | None = None) -> Generator:
        _, dynamics, sizes, table = self._fleet
        name, notes = machine.name, notes or Notes()
        entry = table.get(name, Entry(f"{self._request.grid}: unit {name}"))
        unit = build_unit(machine, sizes[name], dynamics[name], entry, black_start, self._rules, notes)
        return with_own_setpoint(unit, machine, self._network, notes) if self._rules.assumed.voltage else unit

    def _choose(self, storage: list[Storage]) -> tuple[set[str], dict[int, Sizing]]:
        """The names of the black-start units, and what each connected part is sized for."""
        request, dynamics, notes = self._request, self._fleet.dynamics, self._notes
        own = [self._unit(machine, False) for machine in self._machines if dynamics[machine.name].model]
        unstable = unstable_units(self._settings, own, self._machines, dynamics, notes)
        ranking = Candidates(self._fleet, unstable, request.assumed.voltage)
        others: list[Source] = [*self._neighbours, *(battery for battery in storage if battery.black_start)]
        islands = 0 if request.asked and not self._asked and request.islands is None else request.islands
        starters = choose_starters(request.grid, self._asked, islands, ranking, others, notes)
        for reactor in (machine for machine in starters if ranking.mover(machine) == Mover.NUCLEAR):
            notes.add("Warning: a nuclear unit black-starts as asked, which no real one may", reactor.name)
        with naming(request.grid):  # which refuses a battery on no bus
            buses = self._network.buses
            self._settings.replace(buses=buses, generators=[STAND_IN.replace(bus=buses[0])], storage=storage)
        units = [self._unit(machine, True) for machine in starters]
        sources = [*units, *others[::-1]]
        sized = sizings(self._settings, ranking, lambda x: self._unit(x, True), sources, self._asked_for(others))
        leading = [source for source in sources if source not in self._neighbours] or sources
        steps_mw = {x: safe_step_mw(self._settings, [y for y in leading if y.bus == x.bus]) for x in leading}
        best = max(leading, key=steps_mw.__getitem__)
        usual = sized[self._network.islands[best.bus]].usual
        if usual.name not in {source.name for source in leading}:
            notes.add(
                f"Blocks and cranking stages are sized for {usual.name}, whoever black-starts. If {best.name}, which "
                f"takes {steps_mw[best]:g} MW in a step, finds too few small blocks, give --blocks-for {best.name}"
            )
        return {unit.name for unit in units}, sized

    def _asked_for(self, others: list[Source]) -> list[Source]:
        """The source that `blocks_for` names, if any."""
        if self._request.blocks_for is None:
            return []
        name = str(self._request.blocks_for)
        if named := [source for source in others if source.name == name]:
            return named
        with naming("blocks_for"):
            machines = [x for x in Roster(self._network.machines).find(name) if x.name in self._fleet.sizes]
            if not machines:
                raise InputError(f"{name} is no unit of the case. Name one that could black-start.")
            return [self._unit(machines[0], True)]

    def _units(self, black_start: set[str], sized: dict[int, Sizing], notes: Notes) -> list[Generator]:
        request, islands, table = self._request, self._network.islands, self._fleet.table
        units = [self._unit(machine, machine.name in black_start, notes) for machine in self._machines]
        note_governors(units, self._fleet.dynamics, notes)
        started = [
            self._unit(x, False) if unit.black_start else unit for x, unit in zip(self._machines, units, strict=True)
        ]
        factors = minimum_output_factors(started, self._network, notes)
        if request.profiles:
            units = with_profiles(request.profiles, units, Roster(self._network.machines), notes)
        for at, (machine, unit) in enumerate(zip(self._machines, units, strict=True)):
            if (factor := factors.get(islands[unit.bus])) is not None:
                unit = unit.replace(min_mw=round(unit.min_mw * factor, 6))
            if not (unit.governor or unit.available):
                unit = at_the_file_output(unit, machine, self._rules, notes)
            if not (request.assumed.cranking_stages or "cranking_stages" in table.get(unit.name, Entry("")).values):
                unit = unit if unit.black_start else in_stages(unit, sized.get(islands[unit.bus]), _STEP_MINUTES, notes)
            units[at] = unit
        return units

    def _loaded(self, sized: dict[int, Sizing], shunts: list[Shunt], solution: Solution) -> Case:
        """The grid with its blocks and `max_steps`, and in each part the source that those are sized for."""
        request, network, usual = self._request, self._network, [sizing.usual for sizing in sized.values()]
        units = self._units({x.name for x in usual}, sized, Notes()) + [x for x in self._neighbours if x in usual]
        storage = [x.replace(black_start=x in usual) for x in self._file_storage]
        storage += [battery for battery in request.storage if battery in usual]
        critical = read_critical(request.critical_loads, network.buses, self._notes) if request.critical_loads else []

        def loaded(halvings: dict[str, int], notes: Notes) -> Case:
            return with_loads(
                self._settings.replace(buses=network.buses, lines=network.lines, generators=units, storage=storage),
                network.loads,
                nearest_source([x.bus for x in usual], network.buses, network.lines),
                {sizing.usual.bus: sizing.usual_mw for sizing in sized.values()},
                request.block_mw,
                request.cold,
                notes,
                critical,
                [sizing.weakest_mw for sizing in sized.values()],
                halvings,
            ).replace(shunts=shunts)

        with naming(request.grid):
            case = loaded({}, notes := Notes())
            if halvings := {} if request.block_mw else tight_buses(reachable_part(case), solution):
                case = loaded(halvings, notes := Notes())
        self._notes.extend(notes)
        return case

    def case(self) -> tuple[Case, bool]:
        """The case, and whether it holds its limits with everything on."""
        request, network, notes = self._request, self._network, self._notes
        storage = self._file_storage + request.storage
        black_start, sized = self._choose(storage)
        units = self._units(black_start, sized, notes) + self._neighbours
        with naming(request.grid):
            shunts = make_shunts(network, self._condensers, notes) if request.assumed.voltage else []
        solution = Solution(
            voltages=network.voltages,
            output_mw={machine.name: machine.output_mw for machine in network.machines},
            shunt_mvar={shunt.name: mvar for shunt, mvar in shunts},
        )
        case, sources = self._loaded(sized, [shunt for shunt, _ in shunts], solution), list[Source](units) + storage
        waits = math.ceil(max(source.live_from_minutes for source in sources) / _STEP_MINUTES)
        with naming(request.grid):
            case = case.replace(
                generators=units,
                storage=storage,
                max_steps=min(case.max_steps + waits, MAX_STEPS),
                coordinates=network.coordinates,
                bus_labels=network.labels,
            )
        if request.assumed.voltage and len({source.bus for source in black_start_sources(case)}) > 1:
            case = case.replace(sync_voltage_pu=SYNC_VOLTAGE_PU)
            sentence = f"Islands are tied only where their voltages are within {SYNC_VOLTAGE_PU} pu (sync_voltage_pu)"
            notes.assume("the limit on a tie's voltages", sentence)
        for item in unreachable(case):
            notes.add("No line joins these to a black-start unit, so they are left out of the goal", item.name)
        broken = when_restored(case, solution)
        obstacles = (*on_the_way(case), *broken)
        case = with_odds(case, self._fleet.table, request.odds, {unit.name for unit in self._neighbours}, notes)
        synthetic = [*notes.synthetic, *["batteries"] * bool(request.storage)]
        case = case.replace(synthetic=list(dict.fromkeys(synthetic)))
        notes.add(f"Synthetic, and marked so in the case and its plans: {', '.join(case.synthetic)}")
        for sentence in obstacles:
            notes.add(sentence)
        return case, not broken

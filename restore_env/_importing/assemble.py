"""Putting an imported case together."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from restore_env._basics.errors import InputError
from restore_env._importing.blocks import make_blocks
from restore_env._importing.dynamics import Dynamics, read_dynamics
from restore_env._importing.grading import IN_HAND, Grading, grade
from restore_env._importing.grid_data import Machine
from restore_env._importing.machines import capacities
from restore_env._importing.network import Network, read_network
from restore_env._importing.notes import Notes
from restore_env._importing.obstacles import obstacles
from restore_env._importing.reactive import BAND, make_shunts
from restore_env._importing.roster import Roster
from restore_env._importing.starter import choose_starter
from restore_env._importing.strength import strength
from restore_env._importing.units import build_unit, fit_minimum_outputs
from restore_env._importing.units_table import Entry, read_units
from restore_env.case.elements import Generator, Storage, startup_steps
from restore_env.case.reach import unreachable
from restore_env.case.whole import MAX_STEPS, Case, black_start_unit
from restore_env.files.text import PathLike, naming

_STEP_MINUTES = 2.0


@dataclass(frozen=True, kw_only=True)
class Imported:
    """A case, and a sentence for each default, dropped element and mapping behind it.

    The last notes, which begin with "Warning", say why no plan will be complete, if that can be seen.
    """

    case: Case
    notes: tuple[str, ...]


def import_case(
    grid: PathLike,
    *,
    dyr: PathLike | None = None,
    units: PathLike | None = None,
    black_start: str | None = None,
    block_mw: float | None = None,
    storage: Iterable[Storage] = (),
    frequency_hz: float | None = None,
    nadir_limit_hz: float = -1.0,
    voltage: bool = False,
) -> Imported:
    """Make a case from a MATPOWER `.m` or `.mat`, or a PSS/E `.raw` of version 30 to 36.

    Args:
        dyr: a PSS/E dynamics file, for inertia and governors.
        units: a CSV or xlsx table of start-up figures.
        black_start: a unit's name or bus. By default the table's choice, else the largest synchronous unit.
        block_mw: asks for equal feeder blocks of at most this size. By default they grow as units come online.
        storage: batteries to add.
        frequency_hz: by default a RAW file's own, and 60 for MATPOWER.
        voltage: keep taps, shunts, condensers and reactive limits, and set a voltage band of 0.9 to 1.1 pu.
    """
    if block_mw is not None and not 0 < block_mw < math.inf:
        raise InputError(f"block_mw: {block_mw:g} is not allowed. Give a size above 0.")
    notes = Notes()
    notes.add(f"Imported from {', '.join(Path(path).name for path in (grid, dyr, units) if path)}")
    network = read_network(grid, notes, voltage=voltage)
    machines, roster = network.machines, Roster(network.machines)
    dynamics = read_dynamics(dyr, machines, notes) if dyr else {machine.name: Dynamics() for machine in machines}
    table = read_units(units, roster, notes, voltage=voltage) if units else {}
    sizes = capacities(network, dynamics, voltage, notes)
    condensers = [machine for machine in machines if sizes.get(machine.name) == 0]
    sizes = {name: mw for name, mw in sizes.items() if mw}
    for name, entry in table.items():
        if name not in sizes:
            notes.add("Skipped the table's rows for dropped units", name)
        elif "max_mw" in entry.values:
            sizes[name] = entry.values["max_mw"]
    starter = choose_starter(grid, black_start, network, dynamics, table, sizes, voltage, notes)

    def build(machine: Machine, step_mw: float, record: Notes) -> Generator:
        name = machine.name
        entry = table.get(name, Entry(f"{grid}: unit {name}"))
        return build_unit(machine, sizes[name], dynamics[name], entry, machine is starter, step_mw, voltage, record)

    if frequency_hz is None and not network.frequency_hz:
        notes.add("The file gives no frequency; 60 Hz is assumed")
    first = build(starter, 0.0, Notes())
    with naming(grid):
        alone = Case(
            name="".join(filter(str.isprintable, Path(grid).stem)).strip()[:100] or "imported",
            frequency_hz=network.frequency_hz or 60.0 if frequency_hz is None else frequency_hz,
            base_mva=network.base_mva,
            step_minutes=_STEP_MINUTES,
            nadir_limit_hz=nadir_limit_hz,
            max_steps=1,
            buses=(starter.bus,),
            generators=(first,),
        )
    step_mw = _safe_step_mw(alone)
    generators = [build(machine, step_mw, notes) for machine in machines if machine.name in sizes]
    generators = fit_minimum_outputs(generators, network, notes)
    with naming(grid):
        unloaded = alone.replace(buses=network.buses, lines=network.lines, generators=generators, storage=list(storage))
        case = _with_loads(unloaded, network, step_mw, block_mw, notes)
        if voltage:
            case = case.replace(shunts=make_shunts(network, condensers, notes), **BAND)
            notes.add("The voltage band is {voltage_min_pu} to {voltage_max_pu} pu".format(**BAND))
    for item in unreachable(case):
        notes.add("No line joins these to the black-start unit, so they are left out of the goal", item.name)
    for sentence in obstacles(case):
        notes.add(sentence)
    return Imported(case=case, notes=notes.lines())


def _safe_step_mw(alone: Case) -> float:
    (starter,) = alone.generators
    limit = strength(alone, [starter]).step_mw
    if limit < 1e-4 * starter.max_mw:
        raise InputError(f"{starter.name} cannot hold the frequency alone. Choose another unit with --black-start.")
    return float(f"{IN_HAND * limit:.3g}")


def _with_loads(case: Case, network: Network, step_mw: float, block_mw: float | None, notes: Notes) -> Case:
    """The case with its blocks, and with steps enough for them."""
    if block_mw:
        grading = Grading({block_mw: 0.0}, network.buses)
    else:
        grading = grade(case, {bus: mw for bus, (mw, _) in network.loads.items()}, step_mw)
    loads = make_blocks(network.loads, grading.grades, grading.order)
    sizes = list(grading.grades)
    counts = Counter(next((size for size in sizes if load.mw <= size * 1.001), sizes[-1]) for load in loads)
    alone = f"{black_start_unit(case).name} alone takes {step_mw:g} MW with a fifth in hand"
    if len(counts) > 1:
        graded = ", ".join(f"{counts[size]} of at most {size:g} MW" for size in sizes if size in counts)
        notes.add(f"Bus loads are split into blocks that grow as units come online: {graded}; {alone}")
    else:
        notes.add(f"Bus loads are split into equal blocks of at most {max(counts, default=sizes[0]):g} MW; {alone}")
    longest = max(sum(startup_steps(unit, case.step_minutes)) for unit in case.generators)
    steps = len(case.lines) + len(loads) + len(case.generators) + max(3 * longest, 2 * grading.idle_steps) + 10
    notes.add(
        f"Steps are {case.step_minutes:g} minutes, the nadir limit is {case.nadir_limit_hz:g} Hz, weights are the "
        "defaults, and max_steps allows a step per line, block and unit plus at least three of the longest start-ups"
    )
    return case.replace(loads=loads, max_steps=min(10 * math.ceil(steps / 10), MAX_STEPS))

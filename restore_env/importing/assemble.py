"""Putting an imported case together."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from restore_env._kernel.limits import step_limit
from restore_env.case import MAX_ELEMENTS, MAX_STEPS, Case, Generator, Load, Storage, startup_steps, unreachable
from restore_env.errors import InputError
from restore_env.files.text import PathLike, naming
from restore_env.importing.dynamics import NO_RESPONSE, Dynamics, read_dynamics
from restore_env.importing.network import Machine, Network, read_network
from restore_env.importing.notes import Notes
from restore_env.importing.units import build_unit, capacity_mw, fit_minimum_outputs, is_inverter
from restore_env.importing.units_table import Entry, Roster, read_units
from restore_env.state import initial_state, unpack

_STEP_MINUTES = 2.0


@dataclass(frozen=True, kw_only=True)
class Imported:
    """A case, and a sentence for each default, dropped element and mapping behind it."""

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
) -> Imported:
    """Make a case from a MATPOWER `.m` or a PSS/E `.raw` of version 32 to 35.

    Args:
        dyr: a PSS/E dynamics file, for inertia and governors.
        units: a CSV or xlsx table of start-up figures.
        black_start: a unit's name or bus. By default the table's choice, else the largest synchronous unit.
        block_mw: the largest feeder block. By default, 80% of what the black-start unit alone can pick up.
        storage: batteries to add.
        frequency_hz: by default a RAW file's own, and 60 for MATPOWER.
    """
    if block_mw is not None and not 0 < block_mw < math.inf:
        raise InputError(f"block_mw: {block_mw:g} is not allowed. Give a size above 0.")
    notes = Notes()
    notes.add(f"Imported from {', '.join(Path(path).name for path in (grid, dyr, units) if path)}")
    network = read_network(grid, notes)
    machines, roster = network.machines, Roster(network.machines)
    dynamics = read_dynamics(dyr, machines, notes) if dyr else {machine.name: Dynamics() for machine in machines}
    table = read_units(units, roster, notes) if units else {}
    capacities = {machine.name: mw for machine in machines if (mw := capacity_mw(machine, notes))}
    for name in sorted(table.keys() - capacities.keys()):
        notes.add("Skipped the table's rows for dropped units", name)
    kept = [machine for machine in machines if machine.name in capacities]
    starter = _asked_starter(black_start, roster, table, capacities)
    if starter is None:
        able = [m for m in kept if not is_inverter(m, dynamics[m.name]) and dynamics[m.name].governor != NO_RESPONSE]
        able = [m for m in able if m.name not in table or table[m.name].values.get("black_start") is not False]
        starter = _default_starter(grid, network, able, capacities)
        notes.add(f"The black-start unit is {starter}, the largest eligible unit of the largest island")

    def build(machine: Machine, step_mw: float, record: Notes) -> Generator:
        name = machine.name
        entry = table.get(name, Entry(f"{grid}: unit {name}", {}))
        return build_unit(machine, capacities[name], dynamics[name], entry, name == starter, step_mw, record)

    if frequency_hz is None and not network.frequency_hz:
        notes.add("The file gives no frequency; 60 Hz is assumed")
    settings = {
        "name": "".join(filter(str.isprintable, Path(grid).stem)).strip()[:100] or "imported",
        "frequency_hz": network.frequency_hz or 60.0 if frequency_hz is None else frequency_hz,
        "base_mva": network.base_mva,
        "step_minutes": _STEP_MINUTES,
        "nadir_limit_hz": nadir_limit_hz,
    }
    step_mw = _safe_step_mw(settings, build(next(m for m in kept if m.name == starter), 0.0, Notes()))
    load_mw = sum(mw for mw, _ in network.loads.values())
    generators = fit_minimum_outputs([build(machine, step_mw, notes) for machine in kept], load_mw, notes)
    loads = _blocks(network, block_mw or step_mw)
    notes.add(
        f"Bus loads are split into equal blocks of at most {block_mw or step_mw:g} MW; {starter} alone takes "
        f"{step_mw:g} MW with a fifth in hand"
    )
    longest = max(sum(startup_steps(unit, _STEP_MINUTES)) for unit in generators)
    steps = 10 * math.ceil((len(network.lines) + len(loads) + len(generators) + 3 * longest + 10) / 10)
    notes.add(
        f"Steps are {_STEP_MINUTES:g} minutes, the nadir limit is {nadir_limit_hz:g} Hz, weights are the defaults, "
        "and max_steps allows a step per line, block and unit plus three of the longest start-ups"
    )
    parts = {"buses": network.buses, "lines": network.lines, "loads": loads, "generators": generators}
    with naming(grid):
        case = Case(**settings, **parts, storage=tuple(storage), max_steps=min(steps, MAX_STEPS))  # type: ignore[arg-type]
    _note_obstacles(case, notes)
    return Imported(case=case, notes=notes.lines())


def _asked_starter(asked: str | None, roster: Roster, table: dict[str, Entry], kept: dict[str, float]) -> str | None:
    marked = [name for name, entry in table.items() if entry.values.get("black_start")]
    if asked is None and not marked:
        return None
    with naming("black-start unit" if asked is not None else table[marked[-1]].place):
        named = marked if asked is None else [machine.name for machine in roster.find(str(asked))]
        usable = [name for name in named if name in kept]
        if not usable:
            raise InputError(f"{named[0] if named else asked!r} is out of service or gives no power. Choose another.")
        if len(usable) > 1:
            raise InputError(
                f"a case has one black-start unit, not {' and '.join(usable[:5])}. Name one with --black-start."
            )
    return usable[0]


def _default_starter(grid: PathLike, network: Network, able: list[Machine], capacities: dict[str, float]) -> str:
    from scipy.cluster.hierarchy import DisjointSet

    if not able:
        raise InputError(f"{grid}: no synchronous unit in service may black-start. Name one with --black-start.")
    islands = DisjointSet(network.buses)
    for line in network.lines:
        islands.merge(line.from_bus, line.to_bus)
    return max(able, key=lambda machine: (islands.subset_size(machine.key[0]), capacities[machine.name])).name


def _safe_step_mw(settings: dict[str, Any], starter: Generator) -> float:
    compiled, state = unpack(initial_state(Case(**settings, max_steps=1, buses=(starter.bus,), generators=(starter,))))
    limit = min(step_limit(compiled.grid, compiled.work, state), starter.ramp_mw_per_minute * _STEP_MINUTES)
    if limit < 1e-4 * starter.max_mw:
        raise InputError(f"{starter.name} cannot hold the frequency alone. Choose another unit with --black-start.")
    return float(f"{0.8 * limit:.3g}")


def _blocks(network: Network, most_mw: float) -> list[Load]:
    counts = {bus: max(math.ceil(min(mw / most_mw, 1e9) - 1e-9), 1) for bus, (mw, _) in network.loads.items()}
    if sum(counts.values()) > MAX_ELEMENTS:
        raise InputError(
            f"blocks of {most_mw:g} MW would be more than the limit of {MAX_ELEMENTS} loads. Give a larger --block-mw."
        )
    return [load for bus, count in counts.items() for load in split_load(bus, *network.loads[bus], [1.0] * count)]


def split_load(bus: str, mw: float, mvar: float, shares: list[float]) -> list[Load]:
    """Blocks named 5A, 5B and so on, in proportion to `shares`, that add up to the bus's load."""
    loads, whole, left, digits = [], sum(shares), mw, 3 if mw / len(shares) > 1 else 9
    for index, share in enumerate(shares):
        size = min(round(math.ceil(mw * share / whole * 10**digits - 1e-6) / 10**digits, digits), left)
        size, letters = left if index == len(shares) - 1 else size, ""
        while index >= 0:
            letters, index = chr(ord("A") + index % 26) + letters, index // 26 - 1
        loads.append(Load(name=bus + letters, bus=bus, mw=round(size, 12), mvar=round(mvar * size / mw, 6)))
        left = round(left - size, 12)
    return loads


def _note_obstacles(case: Case, notes: Notes) -> None:
    lost = unreachable(case)
    for item in lost:
        notes.add("No line joins these to the black-start unit, so they are left out of the goal", item.name)
    load_mw = sum(x.mw for x in case.loads) - sum(x.mw for x in lost if isinstance(x, Load))
    most_mw = sum(x.max_mw for x in case.generators) - sum(x.max_mw for x in lost if isinstance(x, Generator))
    if load_mw > most_mw:
        notes.add(f"The load of {load_mw:g} MW exceeds the capacity of {most_mw:g} MW, so no plan can serve all of it")

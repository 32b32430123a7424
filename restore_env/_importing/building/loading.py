"""An imported case's blocks, and steps enough for them."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from restore_env._importing.building.blocks import make_blocks
from restore_env._importing.building.critical import carve_out, mark_buses
from restore_env._importing.building.grading import Grading, grade, largest_useful_mw
from restore_env._importing.notes import Notes
from restore_env._importing.tables.critical import Critical
from restore_env.case.elements import Load, startup_steps
from restore_env.case.regions import hops_from
from restore_env.case.whole import MAX_STEPS, Case, black_start_sources, sources_of


def with_loads(
    case: Case,
    bus_loads: dict[str, tuple[float, float]],
    region: dict[str, int],
    steps_mw: dict[str, float],
    block_mw: float | None,
    cold: Load,
    notes: Notes,
    critical: Sequence[Critical] = (),
) -> Case:
    """`steps_mw` has what each bus's black-start sources take alone. A `region` is graded for its own, by its index."""
    loads: list[Load] = []
    idle_steps, largest_mw = 0, largest_useful_mw(case, {bus: mw for bus, (mw, _) in bus_loads.items()})
    own_blocks, bus_loads = carve_out(critical, bus_loads, notes)
    for at, (first_bus, step_mw) in enumerate(steps_mw.items()):
        own = {bus: size for bus, size in bus_loads.items() if region[bus] == at}
        part = case.replace(
            lines=[x for x in case.lines if region[x.from_bus] == region[x.to_bus] == at],
            generators=[x for x in case.generators if region[x.bus] == at],
            storage=[x for x in case.storage if region[x.bus] == at],
        )
        grading = Grading({block_mw: 0.0}, list(case.buses)) if block_mw else None
        grading = grading or grade(
            part, {bus: mw for bus, (mw, _) in own.items()}, step_mw, largest_mw, cold.cold_factor
        )
        blocks = make_blocks(own, grading.grades, grading.order)
        starter = next(unit.name for unit in black_start_sources(case) if unit.bus == first_bus)
        _note_sizes(blocks, list(grading.grades), starter, step_mw, f" near {starter}" * (len(steps_mw) > 1), notes)
        loads, idle_steps = loads + blocks, max(idle_steps, grading.idle_steps)
    loads = mark_buses(critical, loads, notes) + own_blocks
    if cold.cold_factor != 1:
        loads = [load.replace(cold_factor=cold.cold_factor, cold_minutes=cold.cold_minutes) for load in loads]
        notes.add(
            f"Blocks first draw {cold.cold_factor:g} times their size, which decays over {cold.cold_minutes:g} minutes"
        )
    longest = max((sum(startup_steps(x, case.step_minutes, started=math.inf)) for x in case.generators), default=0)
    firsts = [*(x.earliest_minutes for x in case.generators), *(x.live_from_minutes for x in sources_of(case))]
    waits = max(firsts) + 5 * cold.cold_minutes * (cold.cold_factor != 1)
    steps = len(loads) + (len(case.lines) + len(case.generators)) / case.operators + waits / case.step_minutes
    steps += max(3 * longest, 2 * idle_steps) + 10
    if case.operators > 1:
        hops = hops_from(list(steps_mw), case.buses, case.lines).min(0)
        steps += hops[np.isfinite(hops)].max()
    notes.add(
        f"Steps are {case.step_minutes:g} minutes, the nadir limit is {case.nadir_limit_hz:g} Hz, weights are the "
        "defaults, and max_steps allows a step per block, an operator's step per line and unit, and at least three of "
        "the longest start-ups"
    )
    return case.replace(loads=loads, max_steps=min(10 * math.ceil(steps / 10), MAX_STEPS))


def _note_sizes(blocks: list[Load], sizes: list[float], starter: str, step_mw: float, where: str, notes: Notes) -> None:
    counts = Counter(next((size for size in sizes if load.mw <= size * 1.001), sizes[-1]) for load in blocks)
    alone = f"{starter} alone takes {step_mw:g} MW with a fifth in hand"
    if len(counts) > 1:
        graded = ", ".join(f"{counts[size]} of at most {size:g} MW" for size in sizes if size in counts)
        notes.add(f"Bus loads{where} are split into blocks that grow as units come online: {graded}; {alone}")
    else:
        notes.add(
            f"Bus loads{where} are split into equal blocks of at most {max(counts, default=sizes[0]):g} MW; {alone}"
        )

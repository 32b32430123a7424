"""An imported case's blocks, and steps enough for them."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from restore_env._importing.building.blocks import make_blocks
from restore_env._importing.building.critical import carve_out, mark_buses
from restore_env._importing.building.grading import Grading, grade, largest_useful_mw, with_smaller_blocks
from restore_env._importing.notes import Notes
from restore_env._importing.tables.critical import Critical
from restore_env.case.elements import Load, startup_steps
from restore_env.case.regions import hops_from
from restore_env.case.whole import MAX_STEPS, Case, black_start_sources, sources_of

_SMALL_START_UP = 40
"""Steps, for each size of block below the usual ones: a small unit must start others before a large one."""


def with_loads(
    case: Case,
    bus_loads: dict[str, tuple[float, float]],
    region: dict[str, int],
    steps_mw: dict[str, float],
    block_mw: float | None,
    cold: Load,
    notes: Notes,
    critical: Sequence[Critical] = (),
    weakest_mw: Sequence[float] = (),
    halvings: Mapping[str, int] | None = None,
    unloaded_steam: bool = False,
) -> Case:
    """`steps_mw` has what each bus's black-start sources take alone. A `region` is graded for its own, by its index.

    `weakest_mw` has for each region a smaller step that is to find some blocks too. `halvings` is as in
    `make_blocks`, and `unloaded_steam` as in `strength`.
    """
    loads: list[Load] = []
    idle_steps, smaller, largest_mw = 0, 0, largest_useful_mw(case, {bus: mw for bus, (mw, _) in bus_loads.items()})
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
            part, {bus: mw for bus, (mw, _) in own.items()}, step_mw, largest_mw, cold.cold_factor, unloaded_steam
        )
        grades = grading.grades
        if weakest_mw and not block_mw:
            grades = with_smaller_blocks(grades, weakest_mw[at] / cold.cold_factor)
        blocks, smaller = (
            make_blocks(own, grades, grading.order, halvings or {}),
            max(smaller, len(grades) - len(grading.grades)),
        )
        starter = next(unit.name for unit in black_start_sources(case) if unit.bus == first_bus)
        _note_sizes(blocks, list(grades), starter, step_mw, f" near {starter}" * (len(steps_mw) > 1), notes)
        loads, idle_steps = loads + blocks, max(idle_steps, grading.idle_steps)
    if halvings:
        notes.add("The last block of these buses is split further, as its cold draw would break a limit", *halvings)
    loads = mark_buses(critical, loads, notes) + own_blocks
    if cold.cold_factor != 1:
        loads = [load.replace(cold_factor=cold.cold_factor, cold_minutes=cold.cold_minutes) for load in loads]
        notes.assume(
            "cold load",
            f"Blocks first draw {cold.cold_factor:g} times their size, which decays over {cold.cold_minutes:g} minutes "
            "(--cold-factor, --cold-minutes)",
        )
    longest = max((sum(startup_steps(x, case.step_minutes, started=math.inf)) for x in case.generators), default=0)
    firsts = [*(x.earliest_minutes for x in case.generators), *(x.live_from_minutes for x in sources_of(case))]
    coolings = 5 + 2 * max((halvings or {}).values(), default=0)
    waits = max(firsts) + coolings * cold.cold_minutes * (cold.cold_factor != 1)
    steps = len(loads) + (len(case.lines) + len(case.generators)) / case.operators + waits / case.step_minutes
    steps += max(3 * longest, 2 * idle_steps) + smaller * min(longest, _SMALL_START_UP) + 10
    if case.operators > 1:
        hops = hops_from(list(steps_mw), case.buses, case.lines).min(0)
        steps += hops[np.isfinite(hops)].max()
    notes.assume(
        "weights",
        f"Steps are {case.step_minutes:g} minutes, the nadir limit is {case.nadir_limit_hz:g} Hz, weights are the "
        "defaults, and max_steps allows a step per block, an operator's step per line and unit, and at least three of "
        "the longest start-ups",
    )
    return case.replace(loads=loads, max_steps=min(10 * math.ceil(steps / 10), MAX_STEPS))


def _note_sizes(blocks: list[Load], sizes: list[float], starter: str, step_mw: float, where: str, notes: Notes) -> None:
    counts = Counter(next((size for size in sizes if load.mw <= size * 1.001), sizes[-1]) for load in blocks)
    alone = f"{starter} alone takes {step_mw:g} MW with a fifth in hand"
    how = f"equal blocks of at most {max(counts, default=sizes[0]):g} MW"
    if len(counts) > 1:
        graded = ", ".join(f"{counts[size]} of at most {size:g} MW" for size in sizes if size in counts)
        how = f"blocks that grow as units come online: {graded}"
    notes.assume("feeder blocks", f"Bus loads{where} are split into {how}; {alone}")

"""The sizes of the default blocks: small ones until the first units are up, and larger ones after.

They come from a rough run of the restoration, which closes a line a step towards the nearest unit, starts each
unit as soon as it can be cranked, and picks up a block in every step that has room for one.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

from restore_env._importing.building.blocks import Grades
from restore_env._importing.building.strength import Strength, makes_room, stage_mw, steady_mw, strength
from restore_env.case.elements import Generator, start_window, startup_steps
from restore_env.case.reach import reachable_buses
from restore_env.case.whole import MAX_STEPS, Case, black_start_sources

IN_HAND = 0.8
"""The share of a secure step that a default block takes."""
_RAMP_SHARE = 0.5
"""Of the units' joint ramp, since those that are full or behind a rating cannot help."""
_GROWTH = 1.5
"""How much the online capacity must grow for the next size to be worked out, and the size to be worth a grade."""
_BLOCKS_A_SIZE = 4
"""Each adds a step to every plan. Of 31 black-start units on six public grids, greedy play finished from 26 with eight,
from 25 with four, and from 20 with two."""


@dataclass(frozen=True)
class Grading:
    grades: Grades
    order: list[str]
    """The buses in the order in which the run makes them live."""
    idle_steps: int = 0
    """Steps in which the run could only wait for a unit."""


def grade(
    case: Case, loads: dict[str, float], smallest_mw: float, largest_mw: float, cold_factor: float, unloaded_steam: bool
) -> Grading:
    """`case` has no loads yet; `loads` holds the MW at each bus. The black-start unit alone takes `smallest_mw`."""
    order, smallest_mw = _energising_order(case), float(f"{smallest_mw / cold_factor:.3g}")
    live_at = {bus: step for step, bus in enumerate(order)}
    load_mw = sum(mw for bus, mw in loads.items() if bus in live_at)
    online = black_start_sources(case)
    waiting = sorted(
        (unit for unit in case.generators if unit.bus in live_at and not unit.black_start),
        key=lambda unit: live_at[unit.bus],
    )
    grades: Grades = {smallest_mw: 0.0}
    size, found, served_mw, idle_steps = smallest_mw, strength(case, online, unloaded_steam=unloaded_steam), 0.0, 0
    capacity_mw = measured_mw = sum(unit.max_mw for unit in online)
    floor_mw, due = 0.0, defaultdict[int, list[Generator]](list)
    for step in range(1, MAX_STEPS):
        if served_mw >= load_mw or _GROWTH * size > largest_mw or not (waiting or due):
            break
        joining = due.pop(step, [])
        online += joining
        capacity_mw += sum(map(steady_mw, joining))
        stuck = not due and not any(_can_start(case, found, unit, size) for unit in waiting)
        if capacity_mw >= _GROWTH * measured_mw or (stuck and capacity_mw > measured_mw):
            found, measured_mw = strength(case, online, unloaded_steam=unloaded_steam), capacity_mw
            first_mw = min(IN_HAND * found.frequency_mw, _RAMP_SHARE * found.ramp_mw)
            larger = float(f"{min(first_mw / cold_factor, largest_mw):.3g}")
            if larger >= _GROWTH * size or (stuck and larger > size):
                size, grades[larger] = larger, 0.0
        elif stuck:
            break
        for unit in waiting:
            steps = sum(startup_steps(unit, case.step_minutes, started=step))
            if live_at[unit.bus] >= step or step < start_window(unit, case.step_minutes)[0]:
                continue
            if _can_start(case, found, unit, size) and floor_mw + unit.min_mw <= served_mw + steps * size:
                waiting.remove(unit)
                due[step + steps + 1].append(unit)
                floor_mw += unit.min_mw
                break
        if served_mw + size <= max(capacity_mw, floor_mw) or not due:
            served_mw, grades[size] = served_mw + size, grades[size] + size
        else:
            idle_steps += 1
    return Grading(grades, order, idle_steps)


def with_smaller_blocks(grades: Grades, weakest_mw: float) -> Grades:
    """A few blocks of each halving of the first size, down to `weakest_mw`, with which a smaller unit can begin."""
    sizes, size = list[float](), weakest_mw
    while _GROWTH * size <= min(grades) or (not sizes and size < IN_HAND * min(grades)):
        sizes.append(float(f"{size:.3g}"))
        size *= 2
    return {size: _BLOCKS_A_SIZE * size for size in sizes} | grades


def _can_start(case: Case, found: Strength, unit: Generator, block_mw: float) -> bool:
    return stage_mw(case, unit) <= found.step_mw and makes_room(case, found, unit, block_mw)


def largest_useful_mw(case: Case, loads: dict[str, float]) -> float:
    """A plan has an order per line, whatever its blocks. And its last block needs the valves to have room."""
    reached = reachable_buses(case)
    load_mw = sum(mw for bus, mw in loads.items() if bus in reached)
    spare_mw = sum(steady_mw(unit) for unit in case.generators if unit.bus in reached) - load_mw
    return min(load_mw / max(len(case.lines), 1), spare_mw if spare_mw >= 0 else math.inf)


def _energising_order(case: Case) -> list[str]:
    """The buses that can be reached: the paths to the units, nearest unit first, and then the rest."""
    neighbours = defaultdict(list)
    for line in case.lines:
        neighbours[line.from_bus].append(line.to_bus)
        neighbours[line.to_bus].append(line.from_bus)
    nearest_first = [black_start_sources(case)[0].bus]
    way_back = {nearest_first[0]: nearest_first[0]}
    for bus in nearest_first:
        for other in neighbours[bus]:
            if other not in way_back:
                way_back[other] = bus
                nearest_first.append(other)
    with_unit = {unit.bus for unit in case.generators}
    order = dict.fromkeys(nearest_first[:1])
    for bus in sorted(nearest_first, key=lambda bus: bus not in with_unit):
        path = []
        while bus not in order:
            path.append(bus)
            bus = way_back[bus]
        order |= dict.fromkeys(reversed(path))
    return list(order)

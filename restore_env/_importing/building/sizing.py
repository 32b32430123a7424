"""The steps that blocks and cranking stages are sized for. They follow from the grid, and not from who black-starts."""

import math
from collections import defaultdict
from collections.abc import Callable
from heapq import nsmallest
from operator import attrgetter
from typing import NamedTuple

from restore_env._importing.building.fitness import safe_step_mw
from restore_env._importing.building.grading import IN_HAND
from restore_env._importing.building.starter import Candidates
from restore_env._importing.building.strength import strength
from restore_env._importing.formats.grid_data import Machine
from restore_env._importing.notes import Notes
from restore_env.case.elements import Generator, Source, steps_for
from restore_env.case.whole import Case

_WEAKEST_SHARE = 1 / 32
"""Of the usual unit's step, the least that is provided for. RTS-GMLC's smallest steam units take about that."""
_WEAKEST_TRIED = 4
"""Of the smallest units and of the slowest, so many each are simulated to find the weakest."""


class Sizing(NamedTuple):
    """For one connected part of the grid."""

    usual: Source
    """The source that the blocks are graded for, by default the one that black-starts if nothing is asked."""
    usual_mw: float
    """What that takes alone, with some in hand."""
    weakest_mw: float
    """The same for the weakest unit that could black-start."""


def sizings(
    settings: Case,
    candidates: Candidates,
    as_starter: Callable[[Machine], Generator],
    chosen: list[Source],
    asked: list[Source],
) -> dict[int, Sizing]:
    """By the network's number of each part. A source that is `asked` for takes the place of its part's usual unit.

    A part in which no unit could black-start is sized for its `chosen` source.
    """
    islands, able, found = candidates.fleet.network.islands, defaultdict(list), {}
    for machine in candidates.able():
        able[islands[machine.bus]].append(machine)
    for island, machines in able.items():
        usual = next((x for x in asked if islands[x.bus] == island), None) or as_starter(candidates.best(machines))
        units, usual_mw = list(map(as_starter, machines)), safe_step_mw(settings, [usual])
        weak = {
            x for key in ("max_mw", "ramp_mw_per_minute") for x in nsmallest(_WEAKEST_TRIED, units, attrgetter(key))
        }
        weakest_mw = IN_HAND * min(strength(settings, [unit]).step_mw for unit in weak)
        found[island] = Sizing(usual, usual_mw, min(max(weakest_mw, _WEAKEST_SHARE * usual_mw), usual_mw))
    for source in (*asked, *chosen):
        if islands[source.bus] not in found:
            step_mw = safe_step_mw(settings, [source])
            found[islands[source.bus]] = Sizing(source, step_mw, step_mw)
    return found


def in_stages(unit: Generator, sizing: Sizing | None, step_minutes: float, notes: Notes) -> Generator:
    """With as many cranking stages as let the smallest black-start unit start it, and at most one a step."""
    steps = steps_for(max(unit.cranking_minutes, unit.cold_cranking_minutes or 0), step_minutes)
    stages = min(math.ceil(unit.cranking_mw / sizing.weakest_mw), steps) if sizing else 1
    if stages <= 1:
        return unit
    assert sizing
    notes.assume(
        "cranking stages",
        f"Cranking power comes on in stages of at most {sizing.weakest_mw:.3g} MW, which a small black-start unit "
        "can take too, or else in one a step (--cranking-stages)",
        f"{unit.name} ({stages})",
    )
    return unit.replace(cranking_stages=stages)

"""The delay that trips are expected to add in one state.

Each trip is simulated by the env's own rules. What it would cost afterwards is a rough estimate.
"""

import numpy as np

from planners.search.risk.stranding import is_stranded
from restore_env.compiled import (
    Array,
    Bundle,
    Grid,
    Work,
    available,
    copy_into,
    history,
    island_of,
    jit,
    jit_inner,
    layout,
    phase,
    record,
    trip,
)

_MOST_PRICED = 12
"""Sources in one state, the largest first. A trip takes as long as some three steps."""
UNFINISHED = 5.0
"""Times all the weight for all the steps left, the cost of an episode that fails, since completing comes first."""
_EACH_FATAL = 0.1
"""Where a step with a fatal trip counts as a certain blackout, each such trip adds this share, so fewer are better."""
_LEAD_STEPS = 8
"""A trip that is known to come is guarded against for so long before, which lets the units ramp."""

STAKES = record("survives knows", "whole_weight fresh_delay")
"""`fresh_delay` is that of a restoration from the start. If it `survives`, any fatal trip counts as certain. If it
`knows` the truth, the trips that are to come take the place of the odds."""
VERDICT = record("fatal", "price")
"""A trip is `fatal` if its island would not get over it."""
SOURCE = record("island flexible priced fatal culprit", "chance low high shed_mw dark_cost price best_price")
"""With the best outputs so far it has its `best_price`, and is a `culprit` if its trip is fatal. The relays would shed
`shed_mw`, and a blackout would cost `dark_cost`."""


class Exposure(
    Bundle,
    stakes=(STAKES, 1),
    verdict=(VERDICT, 1),
    best=(VERDICT, 1),
    sources=(SOURCE, 1),
    aimed_mw=(np.float64, 1),
    tried_mw=(np.float64, 1),
    trial=(np.float64, 1),
    tripped=(np.float64, 1),
    ahead=(np.float64, 1),
):
    """`aimed_mw` are the outputs that the units are steered to, or NaN. `trial`, `tripped` and `ahead` are states."""


def build_exposure(grid: Grid, state_size: int, stakes: Array) -> Exposure:
    return Exposure(
        stakes=stakes,
        sources=np.zeros(len(grid.units) + len(grid.batteries), SOURCE),
        aimed_mw=np.full(len(grid.units), np.nan),
        tried_mw=np.zeros(len(grid.units)),
        trial=np.zeros(state_size),
        tripped=np.zeros(state_size),
        ahead=np.zeros(state_size),
        verdict=np.zeros(1, VERDICT),
        best=np.zeros(1, VERDICT),
    )


@jit_inner
def _chance(grid: Grid, own: Exposure, state: Array, index: int) -> float:
    unit = grid.units[index]
    if not grid.spec[0].eventful or history.has_tripped(grid, state, index):
        return 0.0
    if own.stakes[0].knows:
        return 1.0 * (unit.trip_steps - history.steps_online(grid, state, index) <= _LEAD_STEPS)
    return unit.trip_chance


@jit_inner
def list_sources(grid: Grid, own: Exposure, state: Array) -> None:
    """Those that are not running have no island."""
    for index, unit in enumerate(grid.units):
        source, now = own.sources[index], phase(state, unit, state[layout.STEP])
        source.island = island_of(grid, state, unit.bus) if now >= layout.RAMPING else layout.NONE
        source.flexible = now == layout.ONLINE
        source.chance = _chance(grid, own, state, index) * source.flexible
        source.high = available(grid, unit, state[layout.STEP])
        source.low = min(unit.min_mw, source.high)
    for index, battery in enumerate(grid.batteries, len(grid.units)):
        connected = state[battery.slot] != layout.OFF
        own.sources[index].island = island_of(grid, state, battery.bus) if connected else layout.NONE


@jit_inner
def _output_mw(grid: Grid, state: Array, source: int) -> float:
    if source < len(grid.units):
        return state[grid.units[source].output_slot]
    return state[grid.batteries[source - len(grid.units)].setpoint_slot]


@jit_inner
def _blackout_cost(grid: Grid, own: Exposure, state: Array) -> float:
    """The wait and a whole restoration, less what was left of this one, for the island's share of what is on."""
    stakes, off = own.stakes[0], state[layout.WEIGHT_OFF]
    share = (own.tripped[layout.WEIGHT_OFF] - off + 1e-6) / (stakes.whole_weight - off + 1e-6)
    again = stakes.whole_weight * grid.spec[0].restart_steps + stakes.fresh_delay * (
        1 - (off / stakes.whole_weight) ** 2
    )
    return share * again


@jit_inner
def _shedding_cost(grid: Grid, work: Work, own: Exposure, state: Array, source: int) -> float:
    """Blocks come back one by one, ahead of the others. What the other units cannot carry waits for the lost one."""
    event, spare_mw, waiting = work.events[source], 0.0, 0.0
    if event.shed == 0:
        return 0.0
    for index, unit in enumerate(grid.units):
        if own.sources[index].flexible and own.sources[index].island == own.sources[source].island and index != source:
            spare_mw += own.sources[index].high - own.tripped[unit.output_slot]
    shed = own.tripped[layout.WEIGHT_OFF] - state[layout.WEIGHT_OFF] - grid.units[source].weight
    for load in grid.loads:
        waiting += load.weight * (state[load.slot] == layout.OFF)
    steps, lost = event.shed / grid.spec[0].operators, grid.units[source]
    startup = grid.spec[0].restart_steps if lost.black_start else lost.hot_cranking_steps + lost.ramping_steps
    return steps * (shed / 2 + waiting) + shed * startup * max(1 - spare_mw / max(event.shed_mw, 1e-9), 0.0)


@jit_inner
def _next_to_price(grid: Grid, own: Exposure, state: Array) -> int:
    best, most = layout.NONE, -np.inf
    for index, source in enumerate(own.sources):
        counts = source.island != layout.NONE and (source.chance > 0 or own.stakes[0].survives != 0)
        mw = _output_mw(grid, state, index)
        if counts and not source.priced and mw > most:
            best, most = index, mw
    return best


@jit_inner
def price_trip(grid: Grid, work: Work, own: Exposure, state: Array, index: int) -> float:
    """Of one source, which is left with what its trip would do."""
    source, stakes = own.sources[index], own.stakes[0]
    copy_into(own.tripped, state)
    trip(grid, work, own.tripped, index, own.tripped[:0])
    source.fatal, source.shed_mw, source.dark_cost = True, work.events[index].shed_mw, 0.0
    if work.events[index].blackout:
        source.dark_cost = _blackout_cost(grid, own, state)
        return (source.chance + _EACH_FATAL * stakes.survives) * source.dark_cost
    if source.chance and not grid.spec[0].may_wait and is_stranded(grid, work, own.tripped, own.ahead, index):
        return UNFINISHED * source.chance * stakes.whole_weight * (grid.spec[0].max_steps - state[layout.STEP])
    source.fatal = False
    return source.chance * _shedding_cost(grid, work, own, state, index) if source.chance else 0.0


@jit_inner
def price_all(grid: Grid, work: Work, own: Exposure, state: Array, enough: float) -> float:
    """After `list_sources`. It fills `own.verdict`, and stops early once the price is `enough`."""
    verdict, certain = own.verdict[0], 0.0
    verdict.price, verdict.fatal = 0.0, False
    for source in own.sources:
        source.priced, source.fatal, source.price = False, False, 0.0
    for _ in range(_MOST_PRICED):
        index = _next_to_price(grid, own, state)
        if index == layout.NONE or verdict.price >= enough:
            break
        source = own.sources[index]
        source.priced, source.price = True, price_trip(grid, work, own, state, index)
        verdict.price += source.price + max(source.dark_cost - certain, 0.0) * own.stakes[0].survives
        verdict.fatal, certain = verdict.fatal or source.fatal, max(certain, source.dark_cost)
    return verdict.price


@jit
def price_of(grid: Grid, work: Work, own: Exposure, state: Array) -> float:
    """`own.verdict` is left with its parts."""
    list_sources(grid, own, state)
    return price_all(grid, work, own, state, np.inf)

"""A tactic, and the arrays in which a pass follows it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from restore_env._aids.setpoints import RESTING
from restore_env._arrays.grid import Grid, new_move, state_size
from restore_env._compiling.bundle import Bundle
from restore_env._compiling.jit import Array, record

_FEW_ELEMENTS = 100
"""Up to which nothing is remembered from step to step, and every candidate is tried."""
_MANY_BUSES = 1000
"""Past which steps are to be `easy`. That halves the time on case2736sp, and costs 7% in delay."""
_MOST_AHEAD = 400
"""Steps of a start-up that are told apart."""


@dataclass(frozen=True, kw_only=True)
class Tactic:
    """How a pass chooses. The defaults are `greedy`'s, but see `greedy_tactic`."""

    aim: int = RESTING
    boldness: float = 0.7
    """The share of the load that could be picked up during a start-up that its minimum output may count on."""
    wariness: int = 2
    """At 1, no unit is started whose minimum output today's lines could not carry away. At 2, none is while any
    unit's could not be, or while the load that it would take is still out of reach."""
    battery_pull: float = 0.0
    """What a battery counts beyond its weight, as a share of a unit's."""
    reserve: float = 0.2
    """The most of an island's capacity that is kept from loads, for cranking."""
    load_pull: float = 0.1
    """What a dead bus's load counts, as a share of its weight, while other loads are waiting."""
    tie_pull: float = 1.0
    """A tie's merit, as a share of the best line's."""
    relief_pull: float = 0.0
    """The merit of a loop that bridges the last bottleneck."""
    pace: float = 0.0
    """At 1, no larger share of the load is served than that of the lines which are closed."""
    evenness: float = 0.0
    """The share of its weight that a bus's last block loses, and the others in proportion, so that buses take turns."""
    thrift: float = 0.0
    """While units wait, a line with charging needs this share of the best merit in its island."""
    size_pull: float = 0.0
    """A unit's weight counts times its capacity to this power."""
    daring: bool = False
    """Whether units are started with no load in sight for them. It may come within reach once they add inertia."""
    easy: bool = False
    """Whether a step is given up once its AC limits take much work to hold, for as long as another can be made."""
    trusting: bool = False
    """Whether steps far below the limit are left unsimulated, for the caller to check."""
    urges: Array | None = field(default=None, compare=False)
    """A factor on each element's weight, by its slot in a state."""


def greedy_tactic(grid: Grid) -> Tactic:
    """Under AC limits, load on a tree of lines soon meets them, and then keeps the loops open. So it is paced.

    That took PGLib's grids of up to 300 buses from 14 complete passes of 18 to 17.
    """
    if not grid.spec["ac_dispatch"].item():
        return Tactic()
    return Tactic(pace=1.0, relief_pull=30.0, evenness=0.5, easy=len(grid.bus_order) > _MANY_BUSES)


_COPIED = "boldness reserve load_pull tie_pull relief_pull pace thrift"
SETTINGS = record("aim daring trusting easy wariness starts_until patience longest_rest", f"{_COPIED} block_mw")
PROGRESS = record("refusals frozen hungry striving nudge culprit pressed unseen")
"""Of one step. Once `frozen`, nothing takes a refused order's place. `hungry` is a second try, which is after load.
`nudge` says which islands move their voltage for a tie, `culprit` is the unit to blame if no step is found, and
`pressed` is set once a rating has been in the way, and `striving` once an easy step has failed with nothing to blame.
An `unseen` step was not simulated."""
BUDGET = record(
    "waiting_blocks thrifty trapped",
    "limit_mw measured_mw measured_at step_mw ordered_mw picked_mw allowed_mw headroom_mw reserve_mw "
    "served_mw need_mw waiting_mw rate_mw best_merit",
)
"""An island's. `limit_mw` is its secure step, `measured_mw` that at a strength of `measured_at`. In a step it may take
`allowed_mw`, and has taken `step_mw`: `ordered_mw` by its orders, `picked_mw` by its loads. Loads may take up to
`reserve_mw`. `need_mw` is the load that it must gain a step for its minimum outputs."""
PLACE = record("hops parent island", "value cost pressure relief")
"""A bus. A dead one and the best of what lies behind it are worth `value`, and take `cost` lines. `pressure` is the
harm of load there at the last bottlenecks, and `relief` how much load there would help a unit that is soon trapped."""
ELEMENT = record("not_before rest_until refusals chosen_at", "weight merit")
"""By its slot in a state. One that was refused rests, for longer each time."""


class Guide(
    Bundle,
    settings=(SETTINGS, 1),
    progress=(PROGRESS, 1),
    budgets=(BUDGET, 1),
    due_mw=(np.float64, 2),
    places=(PLACE, 1),
    elements=(ELEMENT, 1),
    neighbour_start=(np.int64, 1),
    neighbours=(np.int64, 1),
    neighbour_lines=(np.int64, 1),
    order=(np.int64, 1),
    choosing_due_mw=(np.float64, 2),
    choosing_candidates=(np.int64, 1),
    blame_move=(np.float64, 1),
    outlook_barred=(np.bool_, 1),
    harm=(np.float64, 1),
):
    """`due_mw` holds, per island and step ahead, the minimum output that falls due. `order` has the buses, live ones
    first and then by their distance from those.
    """


def build_guide(grid: Grid, tactic: Tactic) -> Guide:
    groups, buses = (grid.lines, grid.loads, grid.units, grid.batteries), len(grid.bus_order)
    small = sum(map(len, groups)) <= _FEW_ELEMENTS
    settings, seats = np.zeros(1, SETTINGS), grid.spec["operators"].item()
    for key in ("aim", "daring", "trusting", "easy", "wariness", *_COPIED.split()):
        settings[key] = getattr(tactic, key)
    settings["starts_until"], settings["block_mw"] = grid.spec["max_steps"], grid.loads["most_mw"].max(initial=0)
    # On case2869pegase with ten operators, 14 refusals a step gave 5% less delay than 4, in four times as long.
    settings["patience"], settings["longest_rest"] = (_FEW_ELEMENTS, 1) if small else (4 + seats // 3, 16)
    elements = np.zeros(state_size(grid), ELEMENT)
    for records in groups:
        elements["weight"][records["slot"]] = records["weight"] + 1e-6  # what weighs nothing must come on too
    elements["weight"][grid.units["slot"]] *= (grid.units["max_mw"] / grid.units["max_mw"].mean()) ** tactic.size_pull
    elements["weight"][grid.batteries["slot"]] += tactic.battery_pull * grid.units["weight"].max()
    if tactic.evenness:
        elements["weight"][grid.loads["slot"]] *= 1 - tactic.evenness * _share_before(grid.loads)
    elements["weight"] *= 1.0 if tactic.urges is None else tactic.urges
    lines = np.flatnonzero(grid.lines["goal"])
    ends = np.stack([grid.lines["from_bus"], grid.lines["to_bus"]])[:, lines]
    by_bus = np.argsort(ends.ravel(), kind="stable")
    due: dict[str, Any] = {
        name: np.zeros((len(grid.origins), min(longest_startup(grid), _MOST_AHEAD) + 3))
        for name in ("due_mw", "choosing_due_mw")
    }
    return Guide(
        settings=settings,
        progress=np.zeros(1, PROGRESS),
        budgets=np.zeros(len(grid.origins), BUDGET),
        places=np.zeros(buses, PLACE),
        elements=elements,
        neighbour_start=np.searchsorted(np.sort(ends.ravel()), np.arange(buses + 1)),
        neighbours=ends[::-1].ravel()[by_bus],
        neighbour_lines=np.tile(lines, 2)[by_bus],
        order=np.zeros(buses, np.int64),
        choosing_candidates=np.zeros(max(map(len, groups)), np.int64),
        blame_move=new_move(grid),
        outlook_barred=np.zeros(buses, np.bool_),
        harm=np.zeros(buses),
        **due,
    )


def _share_before(loads: Array) -> Array:
    """For each block, the share of its bus's load that is in heavier or earlier blocks, and half its own."""
    order = np.lexsort((-loads["weight"], loads["bus"]))
    buses, mw, shares = loads["bus"][order], loads["mw"][order], np.empty(len(loads))
    at_bus = np.bincount(buses, mw)
    shares[order] = (np.cumsum(mw) - mw / 2 - (np.cumsum(at_bus) - at_bus)[buses]) / np.maximum(at_bus[buses], 1e-9)
    return shares


def longest_startup(grid: Grid) -> int:
    units = grid.units
    return int((np.maximum(units["hot_cranking_steps"], units["cold_cranking_steps"]) + units["ramping_steps"]).max())

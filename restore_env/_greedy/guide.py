"""What a pass goes by, and the arrays in which it keeps what it has found."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from restore_env._engine.arrays.grid import Grid, new_move, state_size
from restore_env._engine.queries.setpoints import BANKING, RESTING
from restore_env._jit.bundle import Bundle
from restore_env._jit.jit import Array, record

_FEW_ELEMENTS = 100
"""Up to which nothing is remembered from step to step, and every candidate is tried."""
_MANY_BUSES = 1000
"""Past which steps are to be `easy`. That halves the time on case2736sp, and costs 7% in delay."""
_MOST_AHEAD = 400
"""Steps of a start-up that are told apart."""
_PLAIN = {
    "aim": RESTING,
    "load_optimism": 0.7,
    "trap_checks": 2,
    "reserve": 0.2,
    "stretch": 1.002,
    "storage_effect": 0.9,
}
_PLAIN_TRUST = 0.8
_UNDER_AC_LIMITS = {"pace": 1.0, "relief_pull": 30.0}
"""Load on a tree of lines soon meets them, and then keeps the loops open. So it is paced, and the buses take turns.
That took PGLib's grids of up to 300 buses from 14 complete passes of 18 to 17."""
_EVENNESS = 0.5
"""The share of its weight that a bus's last block then loses, and the others in proportion."""


@dataclass(frozen=True, kw_only=True)
class Ranks:
    """A planner's own ranking, in place of the plain one. Its arrays are by an element's slot in a state."""

    merit: Array
    """From above 0 to 1. Of each kind, the highest that can come on does."""
    not_before: Array
    waits_for: Array
    """The slot of an element that is to come on first, or 0."""
    banks: bool
    reserve: float
    pace: float
    relief_pull: float
    stretch: float
    trust: float
    patience: int
    """Refusals in one step, after which nothing takes a refused order's place."""


SETTINGS = record(
    "aim ranked skips_load_check trusting easy trap_checks starts_until patience longest_rest heeds_order",
    "load_optimism reserve relief_pull pace stretch storage_effect block_mw trust heaviest",
)
"""How a pass plays.

- `load_optimism`: the share of the load that could be picked up during a start-up that its minimum output may count
  on. With `skips_load_check` that is not asked.
- `trap_checks`: at 1, no unit is started whose minimum output today's lines could not carry away. At 2, none is while
  any unit's could not be, or while the load that it would take is still out of reach.
- `reserve`: the most of an island's capacity that is kept from loads, for cranking.
- `relief_pull`: the merit of a loop that bridges the last bottleneck.
- `pace`: at 1, no larger share of the load is served than that of the lines which are closed.
- `easy`: a step is given up once its AC limits take much work to hold, while another can be made.
- `ranked`: the pass has a planner's `Ranks`.
- `stretch`: an island's budget is this times its secure step.
- `trusting`: steps that are far below the limit are left unsimulated, for the caller to check.
- `trust`: the share of the forming batteries' charge that load may take until a unit relieves them. With less, a
  plant's profile is also looked at further ahead.
"""
PROGRESS = record("refusals frozen short_of_load tries_hard_steps nudge culprit congested unseen ran_short")
"""How the search for one step stands.

- `frozen`: nothing takes a refused order's place any more.
- `short_of_load`: this is the second try, which picks up all the load that it can.
- `tries_hard_steps`: an easy step has failed with nothing to blame.
- `nudge`: which islands move their voltage for a tie.
- `culprit`: the unit to blame if no step is found.
- `congested`: a rating has been in the way.
- `unseen`: the step was not simulated.
- `ran_short`: it has failed because a battery or a plant has too little left.
"""
BUDGET = record(
    "waiting_blocks trapped",
    "limit_mw measured_mw measured_at step_mw ordered_mw picked_mw allowed_mw headroom_mw reserve_mw "
    "served_mw need_mw waiting_mw rate_mw joining_mw droop_mw lacking_mw stored_mw relief_steps lasting_mw "
    "unowed_mw urgent_mw plants_mva rising_mw unstaged_mw new_rising_mw new_later_mw",
)
"""An island's. `limit_mw` is its secure step, `measured_mw` that at a strength of `measured_at`. In a step it may take
`allowed_mw`, and has taken `step_mw`: `ordered_mw` by its orders, `picked_mw` by its loads. Loads may take up to
`reserve_mw`. `need_mw` is the load that it must gain a step for its minimum outputs.

`droop_mw` is the forming batteries' part of the secure step. They must give `lacking_mw` for `relief_steps`, and hold
`stored_mw` for one step, so that `lasting_mw` more can be kept up. `unowed_mw` leaves room for the loads that have a
deadline, and `urgent_mw` is the largest that is nearly due. The step's orders start plants of `plants_mva`.

Units that crank in stages will add up to `rising_mw` in a later step, and leave `unstaged_mw` of the capacity. The
step's own starts will add up to `new_rising_mw` in a later step, and `new_later_mw` in all."""
PLACE = record("hops parent island", "value cost pressure relief free_mw")
"""A bus. A dead one and the best of what lies behind it are worth `value`, and take `cost` lines. `pressure` is the
harm of load there at the last bottlenecks, and `relief` how much load there would help a unit that is soon trapped.
Blocks of `free_mw` can come on there and leave enough off for a refused one to come on cold."""
ELEMENT = record("not_before waits_for rest_until refusals chosen_at", "weight merit")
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


def _settings(grid: Grid, ranks: Ranks | None, small: bool) -> Array:
    settings, seats, ac_limits = np.zeros(1, SETTINGS), grid.spec["operators"].item(), grid.spec["ac_rated"].item()
    given: dict[str, Any] = _PLAIN | {"trust": _PLAIN_TRUST} | (_UNDER_AC_LIMITS if ac_limits else {})
    if ranks:
        given |= {key: getattr(ranks, key) for key in ("reserve", "pace", "relief_pull", "trust")}
        given |= {
            "aim": BANKING if ranks.banks else RESTING,
            "load_optimism": 1.0,
            "trap_checks": 1,
            "storage_effect": 0.96,
        }
        given["stretch"] = max(given["stretch"], ranks.stretch)
        given |= dict.fromkeys(("ranked", "skips_load_check", "heeds_order"), True)
    for key, value in given.items():
        settings[key] = value
    settings["easy"] = ac_limits and len(grid.bus_order) > _MANY_BUSES
    settings["starts_until"], settings["block_mw"] = grid.spec["max_steps"], grid.loads["most_mw"].max(initial=0)
    # On case2869pegase with ten operators, 14 refusals a step gave 5% less delay than 4, in four times as long.
    settings["patience"], settings["longest_rest"] = (_FEW_ELEMENTS, 1) if small else (4 + seats // 3, 16)
    if ranks and not small:
        settings["patience"], settings["longest_rest"] = max(settings["patience"].item(), ranks.patience), 4
    return settings


def build_guide(grid: Grid, ranks: Ranks | None = None) -> Guide:
    groups, buses = (grid.lines, grid.loads, grid.units, grid.batteries), len(grid.bus_order)
    settings, elements = (
        _settings(grid, ranks, sum(map(len, groups)) <= _FEW_ELEMENTS),
        np.zeros(state_size(grid), ELEMENT),
    )
    for records in groups:
        elements["weight"][records["slot"]] = records["weight"] + 1e-6  # what weighs nothing must come on too
    if ranks:
        elements["weight"], elements["not_before"], elements["waits_for"] = (
            ranks.merit,
            ranks.not_before,
            ranks.waits_for,
        )
    elif grid.spec["ac_rated"].item():
        elements["weight"][grid.loads["slot"]] *= 1 - _EVENNESS * share_before(grid.loads)
    settings["heaviest"] = elements["weight"].max()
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


def share_before(loads: Array) -> Array:
    """For each block, the share of its bus's load that is in heavier or earlier blocks, and half its own."""
    order = np.lexsort((-loads["weight"], loads["bus"]))
    buses, mw, shares = loads["bus"][order], loads["mw"][order], np.empty(len(loads))
    at_bus = np.bincount(buses, mw)
    shares[order] = (np.cumsum(mw) - mw / 2 - (np.cumsum(at_bus) - at_bus)[buses]) / np.maximum(at_bus[buses], 1e-9)
    return shares


def longest_startup(grid: Grid) -> int:
    units = grid.units
    cranking = np.maximum(units["hot_cranking_steps"], units["cold_cranking_steps"])
    return int((cranking + units["ramping_steps"]).max(initial=0))

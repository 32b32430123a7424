"""A plan as priorities: an order for each kind of element, and what holds some of them back."""

from typing import Any

import numpy as np

from restore_env.compiled import Array, Bundle, Grid, fallback, layout, record

_MOST_REFUSALS, _REFUSALS_BY_BUSES = 30, 6000
HABITS = record("banks", "reserve pace relief_pull stretch trust caution loading")
"""As in `Ranks`, and the last two as in `Guard`."""
TRAITS = record("not_before waits_for needed blocked_until held_until", "load_optimism")
"""By an element's slot. A loop is closed in its turn only if it is `needed`, and otherwise when an operator is free.
The network kept an element off in the last play that it was `blocked_until`. A unit's minimum output counts on its
`load_optimism` times the load that could be picked up during its start-up. The sketch `held_until` some
step a start for want of load, or a line for want of Mvar."""


class Priorities(
    Bundle, lines=(np.int64, 1), units=(np.int64, 1), loads=(np.int64, 1), traits=(TRAITS, 1), habits=(HABITS, 1)
):
    """`lines`, `units` and `loads` hold the indices of those that are still off, the most urgent first."""


def kinds(grid: Grid) -> dict[str, Array]:
    return {"lines": grid.lines, "units": grid.units, "loads": grid.loads}


def by_weight(grid: Grid, state: Array) -> Priorities:
    orders: dict[str, Any] = {
        key: np.lexsort((records["slot"], -records["weight"])) for key, records in kinds(grid).items()
    }
    traits, habits = np.zeros(len(state), TRAITS), np.zeros(1, HABITS)
    traits["load_optimism"], habits["banks"], habits["reserve"], habits["relief_pull"] = 0.8, True, 0.05, 0.0
    habits["trust"], habits["loading"] = 0.9, 1.0
    return still_off(grid, Priorities(**orders, traits=traits, habits=habits), state)


def still_off(grid: Grid, priorities: Priorities, state: Array) -> Priorities:
    """A copy, for playing on from `state`. What an event has switched off again comes last."""
    orders: dict[str, Any] = {}
    for key, records in kinds(grid).items():
        order = getattr(priorities, key)
        if grid.spec["eventful"].item():
            by_weight = np.argsort(-records["weight"], kind="stable")
            order = np.append(order, by_weight[~np.isin(by_weight, order)])
        orders[key] = order[(state[records["slot"][order]] == layout.OFF) & (records["goal"][order] != 0)]
    return Priorities(**orders, traits=priorities.traits.copy(), habits=priorities.habits.copy())


def joined(grid: Grid, before: Priorities, after: Priorities) -> Priorities:
    """What only `before` has, and then `after`."""
    orders: dict[str, Any] = {}
    for key in kinds(grid):
        first, rest = getattr(before, key), getattr(after, key)
        orders[key] = np.concatenate([first[~np.isin(first, rest)], rest])
    return Priorities(**orders, traits=after.traits, habits=after.habits)


def in_order_of(grid: Grid, priorities: Priorities, key: str, end: Array) -> None:
    """Put one kind in the order in which they came on in a play."""
    order = getattr(priorities, key)
    on_at = end[kinds(grid)[key]["slot"][order]]
    order[:] = order[np.argsort(np.where(on_at == layout.OFF, np.inf, on_at), kind="stable")]


def as_ranks(grid: Grid, priorities: Priorities) -> fallback.Ranks:
    merit, traits, habits = np.ones(len(priorities.traits)), priorities.traits, priorities.habits[0]
    for key, records in kinds(grid).items():
        order = getattr(priorities, key)
        merit[records["slot"][order]] = 1 - np.arange(len(order)) / (len(order) + 1)
    merit[grid.batteries["slot"]] = (grid.batteries["weight"] + 1) / (grid.batteries["weight"].max(initial=0) + 1)
    return fallback.Ranks(
        merit=merit,
        not_before=np.maximum(traits["not_before"], traits["held_until"]),
        waits_for=traits["waits_for"],
        banks=bool(habits["banks"]),
        patience=min(_REFUSALS_BY_BUSES // len(grid.bus_order), _MOST_REFUSALS),
        **{key: float(habits[key]) for key in ("reserve", "pace", "relief_pull", "stretch", "trust")},
    )

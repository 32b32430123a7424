"""From an incomplete or a late play back to its cause: what must come first, and from which step to play again."""

import random

import numpy as np

from planners.search.plays import Play
from planners.search.priorities import Priorities, kinds, still_off
from restore_env import Action, State
from restore_env.compiled import Array, CompiledCase, fallback, layout
from restore_env.toolkit import legal_moves, try_steps

_PARTS = {"lines": "line", "units": "generator", "loads": "load"}


def mended(compiled: CompiledCase, play: Play, stream: random.Random, failures: int) -> tuple[int, Priorities]:
    """The step to play again from, and the priorities for that. After more `failures` it goes further back."""
    grid, end, steps = compiled.grid, play.played.end, np.array(sorted(play.saved))
    stuck = _stuck_element(compiled, end, stream)
    on_at = np.concatenate([end[records["slot"]] for records in kinds(grid).values()])
    span = max(on_at.max(initial=0) - steps[0], 0)
    back = 1 - (1 - stream.random()) ** (1 + failures / 3)
    step = int(steps[max(np.searchsorted(steps, steps[0] + span * (1 - back), "right") - 1, 0)])
    if stuck is None or stream.random() < 0.35:
        step = step if stream.random() < 0.5 else int(steps[0])
        return step, _with_care(compiled, still_off(grid, play.priorities, play.saved[step]), stream)
    priorities = still_off(grid, play.priorities, play.saved[step])
    _put_first(compiled, priorities, play, *stuck, stream)
    return step, priorities


def hastened(compiled: CompiledCase, play: Play, stream: random.Random) -> tuple[int, Priorities]:
    """A load that has missed its deadline comes first, with its path. Sometimes so does a unit, or other loads wait."""
    grid, end, steps = compiled.grid, play.played.end, sorted(play.saved)
    on_at = np.where(end[grid.loads["slot"]] == layout.OFF, np.inf, end[grid.loads["slot"]])
    due = (grid.loads["overdue_step"] <= play.max_steps) & (grid.loads["goal"] != 0)
    late = np.flatnonzero(due & (on_at >= grid.loads["overdue_step"]))
    index = late[int(len(late) * stream.random())]
    load, earlier = grid.loads[index], [step for step in steps if step < grid.loads["overdue_step"][index]] or steps[:1]
    step = earlier[int(len(earlier) * stream.random() ** 2)]
    priorities = still_off(grid, play.priorities, play.saved[step])
    units = [priorities.units[int(len(priorities.units) * stream.random())]] if len(priorities.units) else []
    units = units[: stream.random() < 0.4]
    path = _paths(compiled, end, [load["bus"], *grid.units["bus"][units]])
    for order, first in ((priorities.lines, path), (priorities.units, units), (priorities.loads, [index])):
        _to_front(order, first)
    if stream.random() < 0.3:
        others = grid.loads[grid.loads["overdue_step"] > play.max_steps]
        priorities.traits["waits_for"][others["slot"]] = load["slot"]
    for trait in ("waits_for", "not_before", "blocked_until", "held_until"):
        priorities.traits[trait][[load["slot"], *grid.lines["slot"][path], *grid.units["slot"][units]]] = 0
    return step, priorities


def _stuck_element(compiled: CompiledCase, end: Array, stream: random.Random) -> tuple[str, int] | None:
    """One that has a live path. Lines and units come first, since the rest often waits for them."""
    running = end.copy()
    running[layout.END] = layout.RUNNING
    moves = legal_moves(State(compiled, running), network_only=True)
    for key, part in _PARTS.items():
        if moves[part] and (stream.random() < 0.7 or key == "loads"):
            return key, compiled.indices[part][moves[part][int(stream.random() * len(moves[part]))]]
    return None


def _with_care(compiled: CompiledCase, priorities: Priorities, stream: random.Random) -> Priorities:
    """With little load every line can close. And if all the load fits the whole mesh, so does an even share of it."""
    grid, habits = compiled.grid, priorities.habits
    habits["pace"] = max(habits["pace"].item(), 0.5) * (1.5, 2.0, 4.0, 30.0)[int(4 * stream.random() ** 2)]
    habits["relief_pull"], habits["reserve"] = 2.0, max(habits["reserve"].item(), 0.2)
    priorities.traits["load_optimism"] *= 0.5 + stream.random() / 2
    priorities.traits["not_before"] = 0
    if stream.random() < 0.7:
        priorities.loads[:] = priorities.loads[
            np.argsort(fallback.share_before(grid.loads)[priorities.loads], kind="stable")
        ]
    return priorities


def _put_first(
    compiled: CompiledCase, priorities: Priorities, play: Play, key: str, index: int, stream: random.Random
) -> None:
    """The stuck element and its path, then what relieves it; and what weighs on it waits until it is on."""
    grid, end = compiled.grid, play.played.end
    record = kinds(grid)[key][index]
    buses = [record["from_bus"], record["to_bus"]] if key == "lines" else [record["bus"]]
    load_harm, line_harm, unit_relief = _harm(compiled, play, key, index)
    helpers = priorities.units[np.argsort(-unit_relief[priorities.units], kind="stable")][:2]
    helpers = helpers[unit_relief[helpers] > 0]
    path = _paths(compiled, end, [*buses, *grid.units["bus"][helpers]]) + [index] * (key == "lines")
    share = stream.random() ** 2
    for records, order, harm in ((grid.loads, priorities.loads, load_harm), (grid.lines, priorities.lines, line_harm)):
        heavy = order[harm[order] > share * harm.max(initial=0)]
        heavy = heavy[~np.isin(heavy, path)] if records is grid.lines else heavy
        priorities.traits["waits_for"][records["slot"][heavy]] = record["slot"]
    _to_front(priorities.lines, path)
    _to_front(priorities.units, [*[index] * (key == "units"), *helpers])
    _to_front(
        priorities.loads, [*[index] * (key == "loads"), *np.flatnonzero(load_harm < share * load_harm.min(initial=0))]
    )
    first = [record["slot"], *grid.lines["slot"][path]]
    for trait, value in {"waits_for": 0, "not_before": 0, "blocked_until": 0, "needed": True}.items():
        priorities.traits[trait][first] = value


def _harm(compiled: CompiledCase, play: Play, key: str, index: int) -> tuple[Array, Array, Array]:
    """What each load and each line adds to the limit that stops an element, and how much each unit could take off it.

    The AC power flow has the prices of its limits, and the dispatch those of its ratings. Else all load is to blame.
    """
    grid, work, running = compiled.grid, compiled.work, play.played.end.copy()
    running[layout.END], work.network["excess"] = layout.RUNNING, 0.0
    order = {_PARTS[key]: compiled.names[_PARTS[key]][index]}
    try_steps([(State(compiled, running), Action(**order))])  # type: ignore[arg-type]
    at_bus, of_lines = play.pressure + 0j, np.zeros(len(grid.lines))
    if compiled.banded and work.network["excess"].item() > 0:
        at_bus, of_lines = work.harm.copy(), work.line_harm.copy()
    elif not at_bus.any():
        at_bus += 1
    at_loads, at_units = at_bus[grid.loads["bus"]], at_bus[grid.units["bus"]]
    relief = np.maximum(at_units.real, 0) + abs(at_units.imag)
    return (
        grid.loads["mw"] * at_loads.real + grid.loads["mvar"] * at_loads.imag,
        of_lines,
        relief * grid.units["max_mw"],
    )


def _paths(compiled: CompiledCase, end: Array, buses: list[int]) -> list[int]:
    """The lines by which these buses became live, the earliest first."""
    lines, way_in, found = compiled.grid.lines, {}, set()
    for index, (one, other, closed) in enumerate(
        zip(lines["from_bus"], lines["to_bus"], end[lines["slot"]], strict=True)
    ):
        for near, far in ((one, other), (other, one)):
            if layout.OFF < end[layout.FIRST_BUS + near] < closed == end[layout.FIRST_BUS + far]:
                way_in[far] = index, near
    for bus in buses:
        while bus in way_in:
            index, bus = way_in[bus]
            found.add(index)
    return sorted(found, key=lambda index: (end[lines["slot"][index]], index))


def _to_front(order: Array, first: list[int]) -> None:
    place = {index: at for at, index in enumerate(dict.fromkeys(first))}
    order[:] = sorted(order.tolist(), key=lambda index: place.get(index, len(place)))

"""Priorities played for real, from the start or from a saved state of an earlier play."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from planners.search.priorities import Priorities, by_weight, in_order_of, joined, kinds
from planners.search.risk.guarding import Guard
from planners.search.sketch.secure_steps import foreseen_mw
from restore_env.compiled import Array, CompiledCase, fallback, layout, transition

_MOST_SAVED = 2**22
"""Numbers in the states that a play saves."""


@dataclass
class Play:
    played: fallback.Played
    """All its steps, those before the saved state that it began at included."""
    priorities: Priorities
    saved: dict[int, Array]
    """States by their step."""
    max_steps: int
    pressure: Array
    """By bus, the harm of load there at the last bottlenecks."""
    limits: Sequence[tuple[float, float]] = ()
    """Secure steps, as foreseen and as measured."""
    missed: int = 0
    """How many deadlines."""
    prices: dict[int, float] = field(default_factory=dict)
    """Where the odds are weighed: by step, the delay that trips are expected to add."""
    price_of_failures: float = 0.0

    @property
    def risk(self) -> float:
        return sum(self.prices.values()) + self.price_of_failures

    @property
    def completed(self) -> bool:
        return bool(self.played.end[layout.END] == layout.COMPLETED)

    @property
    def sound(self) -> bool:
        return self.completed and not self.missed

    @property
    def rank(self) -> tuple[bool, bool, int, float]:
        """Sorts the better first."""
        end = self.played.end
        rest = end[layout.WEIGHT_OFF] * (self.max_steps - end[layout.STEP]) * (end[layout.END] == layout.RUNNING)
        return not self.completed, self.played.stuck, self.missed, round(float(end[layout.DELAY] + rest + self.risk), 8)


def play_on(
    compiled: CompiledCase,
    earlier: Play,
    step: int,
    priorities: Priorities,
    guide: fallback.Guide,
    responses: Array,
    go_on: Callable[[Array], bool],
    guard: Guard | None = None,
) -> Play:
    """From the state that `earlier` has saved at `step`. `priorities` are those of `guide`, and learn from the play."""
    grid, first = compiled.grid, min(earlier.saved)
    saved, limits = {at: state for at, state in earlier.saved.items() if at <= step}, list[tuple[float, float]]()
    expected = len(grid.lines) + len(grid.loads)
    every = 1 + expected * compiled.state_size // (compiled.operators * _MOST_SAVED)
    budgets = guide.budgets
    last, measured = earlier.saved[step], budgets["limit_mw"].copy()

    def watch(state: Array) -> bool:
        nonlocal last, measured
        at = int(state[layout.STEP])
        if (at - first) % every == 0:
            saved[at] = state
        machines_mw = budgets["limit_mw"] - budgets["droop_mw"]
        if at == last[layout.STEP] + 1 and (changed := abs(machines_mw - measured) > 1e-3 * measured).any():
            measured = machines_mw
            limits.extend(zip(foreseen_mw(compiled, responses, last)[changed], measured[changed], strict=True))
        last = state
        return go_on(state)

    planned = guide.elements["not_before"].copy()
    own = fallback.play_pass(grid, compiled.work, last, guide, go_on=watch, amend=guard.amend if guard else None)
    played = fallback.Played(earlier.played.packed[: step - first] + own.packed, own.end, own.stuck, own.trials)
    whole = joined(grid, earlier.priorities, priorities)
    _learn(compiled, whole, guide, planned, own.end, step)
    saved = {at: state for at, state in saved.items() if at < own.end[layout.STEP] or at == first}
    missed = fallback.missed_deadlines(grid, own.end)
    prices = {at: price for at, price in earlier.prices.items() if at <= step} | (guard.prices if guard else {})
    last_exposed = own.end[layout.STEP] - (own.end[layout.END] == layout.COMPLETED)
    prices = {at: price for at, price in prices.items() if at <= last_exposed}
    return Play(played, whole, saved, earlier.max_steps, guide.places["pressure"].copy(), limits, missed, prices)


def play_of(compiled: CompiledCase, like: Play, moves: Iterable[Array]) -> Play:
    """Secure moves that were found in another way, from the first state of `like`, with priorities in their order."""
    grid, first = compiled.grid, min(like.saved)
    state, saved, packed = like.saved[first], {}, list[tuple[Array, Array, bool]]()
    for move in moves:
        saved[int(state[layout.STEP])], state = state, np.empty_like(state)
        transition(grid, compiled.work, saved[first + len(packed)], move, state, layout.SOLVED)
        packed.append((places := np.flatnonzero(~np.isnan(move)), move[places], False))
    priorities = by_weight(grid, like.saved[first])
    for key, records in kinds(grid).items():
        in_order_of(grid, priorities, key, state)
        priorities.traits["held_until"][records["slot"]] = state[records["slot"]]
    missed, played = fallback.missed_deadlines(grid, state), fallback.Played(packed, state, False, 0)
    return Play(played, priorities, saved or like.saved, like.max_steps, like.pressure, missed=missed)


def _learn(
    compiled: CompiledCase, priorities: Priorities, guide: fallback.Guide, planned: Array, end: Array, step: int
) -> None:
    """What the network held back, and which loops it called for."""
    grid, traits = compiled.grid, priorities.traits
    for records in kinds(grid).values():
        slots = records["slot"][(end[records["slot"]] > step) | (end[records["slot"]] == layout.OFF)]
        refused = (guide.elements["refusals"][slots] > 0) | (guide.elements["not_before"][slots] > planned[slots])
        traits["blocked_until"][slots] = refused * np.maximum(end[slots], 0)
    lines = grid.lines[priorities.lines]
    closed = end[lines["slot"]]
    ends = np.maximum(end[layout.FIRST_BUS + lines["from_bus"]], end[layout.FIRST_BUS + lines["to_bus"]])
    grown = end[layout.FIRST_BUS : layout.FIRST_BUS + len(grid.bus_order)].max()
    congested = guide.places["pressure"].any()
    traits["needed"][lines["slot"]] = np.where(
        closed > step, congested & (ends < closed) & (closed < grown), traits["needed"][lines["slot"]]
    )
    in_order_of(grid, priorities, "lines", end)

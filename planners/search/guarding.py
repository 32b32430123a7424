"""A play's steps, changed where that lowers the expected delay: outputs are spread, and pick-ups and ties wait."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from planners.search.exposure import STAKES, aim_outputs, build_exposure, price_of, steer
from planners.search.priorities import Priorities, still_off
from planners.search.sketch import sketched_delay
from planners.search.sketch_start import Sketch
from restore_env.compiled import Array, CompiledCase, Grid, Row, fallback, layout, load_trips, transition

_SECURE = layout.SIMULATED | layout.STRICT
_REST_STEPS = 2
"""For which an order that was held back is not given again, so that others get their turn."""
_EASY_NEED = 0.6
"""No block waits while an island needs more than this share of the load that it can pick up, for minimum outputs."""

_Held = dict[int, int]
"""Orders that wait: their places in a move, and their slots."""
_Priced = tuple[float, Array, Array]
"""A price, a move, and the state after it."""


@dataclass(frozen=True)
class Stakes:
    """What a search weighs, as in `exposure.STAKES`. Its `believed` grid has only the odds that count."""

    record: Array
    believed: Grid
    untripped: Grid
    odds: bool

    @property
    def counted(self) -> bool:
        """Whether prices add to a play's delay. A trip that is known to come is in that already."""
        return not self.record["knows"].item()


def stakes_of(compiled: CompiledCase, state: Array, mean_wait: float, *, odds: bool, survives: bool) -> Stakes | None:
    """None if there is nothing to weigh. A restoration from the start keeps its weight off for `mean_wait` steps."""
    grid, knows = compiled.grid, False
    if compiled.eventful:
        own = compiled.histories(state)[: len(grid.units)]
        trips = (np.isfinite(grid.units["trip_steps"]) & (own[:, layout.TRIPPED_AFTER] == layout.OFF)).any()
        odds = odds and not (trips or (grid.units["failed_starts"] > own[:, layout.LAST_FAILED]).any())
        knows = bool(trips) and not survives
    odds = odds and bool(grid.units["trip_chance"].any() or grid.units["start_failure"].any())
    if not (odds or knows or survives):
        return None
    load_trips(compiled.case)
    weight = max(sum(records["weight"].sum() for records in compiled.records.values()), 1e-9)
    believed, untripped = copy.copy(grid), copy.copy(grid)
    believed.units["trip_chance"], untripped.units["trip_steps"] = grid.units["trip_chance"] * odds, np.inf
    return Stakes(np.array([(survives, knows, weight, mean_wait * weight)], STAKES), believed, untripped, odds)


def prices_along(
    compiled: CompiledCase, stakes: Stakes, state: Array, moves: Iterable[Array]
) -> Iterator[tuple[int, float]]:
    """Each step of an unguarded play, with the price of the state after it."""
    own = build_exposure(stakes.believed, compiled.state_size, stakes.record)
    for move in moves if stakes.counted else ():
        before, state = state, np.empty_like(state)
        transition(compiled.grid, compiled.work, before, move, state, layout.SOLVED)
        if state[layout.END] != layout.COMPLETED:
            yield int(state[layout.STEP]), price_of(stakes.believed, compiled.work, own, state)


def with_expected_starts(grid: Grid) -> Grid:
    """A copy in which each unit cranks for as long as all its tries are expected to take."""
    slower, tries = copy.copy(grid), 1 / np.maximum(1 - grid.units["start_failure"], 0.1)
    for key in ("hot_cranking_steps", "cold_cranking_steps"):
        slower.units[key] = np.rint((grid.units[key] + 1) * tries - 1)
    return slower


def price_of_failures(grid: Grid, sketch: Sketch, priorities: Priorities, price_a_step: float) -> float:
    """By the sketch: what each start's failure would add to the delay, and to the steps in which a unit can trip."""
    slower, off = copy.copy(grid), still_off(grid, priorities, sketch.first_on_at)
    off.traits["not_before"] = off.traits["blocked_until"] = 0
    delay, steps, price = sketched_delay(grid, sketch, off, np.inf), sketch.tally["step"].item(), 0.0
    for index in off.units[grid.units["start_failure"][off.units] > 0]:
        unit, retry = grid.units[index], grid.units["hot_cranking_steps"][index] + 1
        slower.units["hot_cranking_steps"][index] += retry
        slower.units["cold_cranking_steps"][index] += retry
        more = np.clip(
            sketched_delay(slower, sketch, off, np.inf) - delay, 0, retry * sketch.first_tally["weight_off"].item()
        )
        more += price_a_step * np.clip(sketch.tally["step"].item() - steps, 0, retry)
        price, slower.units[index] = price + unit["start_failure"] * (more + unit["weight"]), unit
    return float(price)


class Guard:
    """For one pass. An order waits if the habits' `caution` times the risk that it adds is more than its weight.

    A block cannot be taken off again, and may add risk only later. So while a unit is starting up, blocks also wait
    once the load has reached the share `loading` of the online capacity.
    """

    def __init__(self, compiled: CompiledCase, stakes: Stakes, guide: fallback.Guide, habits: Array, seed: int) -> None:
        self._compiled, self._stakes, self._guide, self._seed = compiled, stakes, guide, seed
        self._caution, self._loading = habits[["caution", "loading"]].item()
        self._own = build_exposure(stakes.believed, compiled.state_size, stakes.record)
        first = layout.FIRST_SETPOINT + len(compiled.grid.batteries)
        self._dispatch = slice(first, first + len(compiled.grid.units))
        self.prices: dict[int, float] = {}
        """Of the state after each step."""

    def amend(self, now: Array, move: Array, after: Array) -> None:
        compiled, best = self._compiled, move
        state = self._made(now, move) if compiled.eventful and compiled.work.mishaps["trips"].item() else after
        if state is None:
            return
        starting, online_mw = self._units(state)
        if starting and state[layout.SERVED_MW] > self._loading * online_mw and (held := self._blocks(now, move)):
            if (other := self._made(now, less := self._without(move, held))) is not None:
                best, state = less, other
        price, steered, state = self._spread(now, best, state)
        may_wait = (
            starting or not self._stakes.counted or (state[compiled.grid.lines["slot"]] == state[layout.STEP]).any()
        )
        if may_wait and self._caution and self._own.best["fatal"].item():
            for held in filter(None, (self._blocks(now, best), self._ties(now, best) if starting else {})):
                if found := self._if_worth_waiting(now, self._without(best, held), price, state):
                    price, steered, state = found
                    self._guide.elements["rest_until"][list(held.values())] = now[layout.STEP] + 1 + _REST_STEPS
                    break
        self.prices[int(now[layout.STEP]) + 1] = price * self._stakes.counted
        if steered is not move and transition(compiled.grid, compiled.work, now, steered, state, _SECURE):
            move[:], after[:] = steered, state

    def _units(self, state: Array) -> tuple[bool, float]:
        """Whether any is starting up, and the capacity of those that are online."""
        units = self._compiled.grid.units
        started = state[units["slot"]]
        online = started + self._compiled.cranking_steps(state) + units["ramping_steps"] <= state[layout.STEP]
        return bool(((started != layout.OFF) & ~online).any()), units["max_mw"] @ ((started != layout.OFF) & online)

    def _orders(self, move: Array, part: int, records: Array) -> Iterator[tuple[int, Row]]:
        places = (self._compiled.order_slot(part, seat) for seat in range(self._compiled.operators))
        return ((place, records[int(move[place])]) for place in places if move[place] >= 0)

    def _blocks(self, now: Array, move: Array) -> _Held:
        budgets = self._guide.budgets[self._compiled.standing(now)]
        if self._guide.progress["hungry"].item() or (budgets["need_mw"] > _EASY_NEED * budgets["rate_mw"]).any():
            return {}
        orders = self._orders(move, layout.LOAD, self._compiled.grid.loads)
        return {place: load["slot"] for place, load in orders if np.isinf(load["overdue_step"])}

    def _ties(self, now: Array, move: Array) -> _Held:
        islands, orders = self._compiled.islands(now), self._orders(move, layout.LINE, self._compiled.grid.lines)
        ends = ((place, line, {islands[line["from_bus"]], islands[line["to_bus"]]}) for place, line in orders)
        return {place: line["slot"] for place, line, own in ends if len(own - {layout.NONE}) == 2}

    def _without(self, move: Array, held: _Held) -> Array:
        less = move.copy()
        less[list(held)], less[layout.FIRST_SETPOINT : self._dispatch.start] = layout.NONE, np.nan
        return less

    def _made(self, now: Array, move: Array) -> Array | None:
        """The state after a secure move, before any trip."""
        after = np.empty_like(now)
        return after if transition(self._stakes.untripped, self._compiled.work, now, move, after, _SECURE) else None

    def _if_worth_waiting(self, now: Array, less: Array, price: float, state: Array) -> _Priced | None:
        aimed_mw, other = self._own.aimed_mw.copy(), self._made(now, less)
        if other is not None:
            found = self._spread(now, less, other)
            if self._caution * (price - found[0]) > other[layout.WEIGHT_OFF] - state[layout.WEIGHT_OFF] + 1e-9:
                return found
        self._own.aimed_mw[:] = aimed_mw
        return None

    def _spread(self, now: Array, move: Array, after: Array) -> _Priced:
        """A move's switching, with outputs that are on their way to the cheapest that were found."""
        grid, work, own = self._stakes.believed, self._compiled.work, self._own
        if not aim_outputs(grid, work, own, after, self._seed):
            return own.best["price"].item(), move, after
        steered = move.copy()
        steer(grid, own, now, after, steered[self._dispatch])
        if (state := self._made(now, steered)) is None:
            return price_of(grid, work, own, after), move, after
        arrived = not (abs(state[grid.units["output_slot"]] - own.aimed_mw) > 1e-6).any()
        return own.best["price"].item() if arrived else price_of(grid, work, own, state), steered, state

"""A play's steps, changed where that lowers the expected delay: outputs are spread, and pick-ups and ties wait."""

from collections.abc import Iterable, Iterator

import numpy as np

from planners.search.risk.exposure import build_exposure, price_of
from planners.search.risk.failures import price_of_no_retry
from planners.search.risk.spreading import aim_outputs, steer
from planners.search.risk.stakes import Stakes
from restore_env.compiled import Array, CompiledCase, Row, fallback, layout, transition

_SECURE = layout.SIMULATED | layout.STRICT
_REST_STEPS = 2
"""For which an order that was held back is not given again, so that others get their turn."""
_EASY_NEED = 0.6
"""No block waits while an island needs more than this share of the load that it can pick up, for minimum outputs."""

_Held = dict[int, int]
"""Orders that wait: their places in a move, and their slots."""
_Priced = tuple[float, Array, Array]
"""A price, a move, and the state after it."""


def prices_along(
    compiled: CompiledCase, stakes: Stakes, state: Array, moves: Iterable[Array]
) -> Iterator[tuple[int, float]]:
    """Each step of an unguarded play, with the price of the state after it."""
    own = build_exposure(stakes.believed, compiled.state_size, stakes.record)
    for move in moves if stakes.counted else ():
        before, state = state, np.empty_like(state)
        transition(compiled.grid, compiled.work, before, move, state, layout.SOLVED)
        if state[layout.END] != layout.COMPLETED:
            price = price_of(stakes.believed, compiled.work, own, state)
            yield int(state[layout.STEP]), price + price_of_no_retry(compiled, stakes, state)


class Guard:
    """For one pass. An order waits if the habits' `caution` times the risk that it adds is more than its weight.

    A block cannot be taken off again, and may add risk only later. So while a unit is starting up, blocks also wait
    once the load has reached the share `loading` of the online capacity, or would leave none for a second try.
    """

    def __init__(self, compiled: CompiledCase, stakes: Stakes, guide: fallback.Guide, habits: Array, seed: int) -> None:
        self._compiled, self._stakes, self._guide, self._seed = compiled, stakes, guide, seed
        self._caution, self._loading = habits["caution"].item(), habits["loading"].item()
        self._own = build_exposure(stakes.believed, compiled.state_size, stakes.record)
        first = layout.FIRST_SETPOINT + len(compiled.grid.batteries)
        self._dispatch = slice(first, first + len(compiled.grid.units))
        self.prices: dict[int, float] = {}
        """Of the state after each step."""

    def amend(self, now: Array, move: Array, after: Array) -> None:
        compiled, best = self._compiled, move
        state = self._made(now, move) if compiled.eventful and compiled.work.step_events["trips"].item() else after
        if state is None:
            return
        starting, online_mw = self._units(state)
        laden = starting and state[layout.SERVED_MW] > self._loading * online_mw
        if (laden or price_of_no_retry(compiled, self._stakes, state, ahead=True)) and (
            held := self._blocks(now, move)
        ):
            if (other := self._made(now, less := self._without(move, held))) is not None:
                best, state = less, other
        price, steered, state = self._spread(now, best, state)
        may_wait = (
            starting or not self._stakes.counted or (state[compiled.grid.lines["slot"]] == state[layout.STEP]).any()
        )
        if may_wait and self._caution and self._own.best["fatal"].item():
            choices = filter(None, (self._blocks(now, best), self._ties(now, best) if starting else {}))
            price, steered, state = self._best_wait(now, best, choices, (price, steered, state))
        price += price_of_no_retry(compiled, self._stakes, state)
        self.prices[int(now[layout.STEP]) + 1] = price * self._stakes.counted
        if steered is not move and transition(compiled.grid, compiled.work, now, steered, state, _SECURE):
            move[:], after[:] = steered, state

    def _units(self, state: Array) -> tuple[bool, float]:
        """Whether any is starting up, and the capacity of those that are online."""
        units = self._compiled.grid.units
        past = self._compiled.past_cranking(state)
        online = past >= units["ramping_steps"]
        return bool((np.isfinite(past) & ~online).any()), units["max_mw"] @ online

    def _orders(self, move: Array, part: int, records: Array) -> Iterator[tuple[int, Row]]:
        places = (self._compiled.order_slot(part, seat) for seat in range(self._compiled.operators))
        return ((place, records[int(move[place])]) for place in places if move[place] >= 0)

    def _blocks(self, now: Array, move: Array) -> _Held:
        budgets = self._guide.budgets[self._compiled.standing(now)]
        if self._guide.progress["short_of_load"].item() or (budgets["need_mw"] > _EASY_NEED * budgets["rate_mw"]).any():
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

    def _best_wait(self, now: Array, move: Array, choices: Iterable[_Held], whole: _Priced) -> _Priced:
        """The move without whichever orders gain most by waiting, which then rest. `whole` if none do."""
        first_aim_mw = self._own.aimed_mw.copy()
        best, most, resting, aimed_mw = whole, 1e-9, list[int](), first_aim_mw
        for held in choices:
            self._own.aimed_mw[:], less = first_aim_mw, self._without(move, held)
            if (state := self._made(now, less)) is not None:
                found, weight = self._spread(now, less, state), state[layout.WEIGHT_OFF] - whole[2][layout.WEIGHT_OFF]
                if (gain := self._caution * (whole[0] - found[0]) - weight) > most:
                    best, most, resting, aimed_mw = found, gain, list(held.values()), self._own.aimed_mw.copy()
        self._own.aimed_mw[:] = aimed_mw
        self._guide.elements["rest_until"][resting] = now[layout.STEP] + 1 + _REST_STEPS
        return best

    def _spread(self, now: Array, move: Array, after: Array) -> _Priced:
        """A move's switching, with outputs that are on their way to the cheapest that were found."""
        grid, work, own = self._stakes.believed, self._compiled.work, self._own
        if aim_outputs(grid, work, own, after, self._seed):
            steered = move.copy()
            steer(grid, own, now, after, steered[self._dispatch])
            if (state := self._made(now, steered)) is not None:
                move, after = steered, state
            if (abs(after[grid.units["output_slot"]] - own.aimed_mw) > 1e-6).any():
                price_of(grid, work, own, after)
                own.best[:] = own.verdict
        return own.best["price"].item(), move, after

"""The least move within ranges that keeps some linear limits, where each limit can give way at a cost of its own.

Row i of `work.watch_slopes` times the move, plus what limit i gives up, must reach what it is `missing`. Row 0 is an
equation. At a price p a limit gives up min(`softness` × p, `cap`) + `firmness` × p, and each control moves by its
slopes times the prices, as far as its range allows. So the prices decide all, and are found by Newton's method with an
exact line search. Unlike `relief.py` it lets any number of controls reach their ends in one step,
and begins at the last prices, which is what thousands of controls need.
"""

import numpy as np

from restore_env._engine.arrays.work import Work
from restore_env._engine.cholesky import backward, forward, remove_row
from restore_env._jit.jit import Array, Row, jit_inner, jit_numeric, jit_on_demand
from restore_env._jit.lanes import STRIDE, WIDTH, in_every_lane, lanes_at, total

_MET = 2e-3
"""Rooms."""
_LEAST_PIVOT = 1e-11
"""Of a row's own overlap, below which what is left of it is rounding."""


@jit_numeric
def dot(one: Array, other: Array, size: int) -> float:
    """`size` is whole strides."""
    a = b = c = d = in_every_lane(0.0)
    for at in range(0, size, STRIDE):
        a = a + lanes_at(one, at) * lanes_at(other, at)
        b = b + lanes_at(one, at + WIDTH) * lanes_at(other, at + WIDTH)
        c = c + lanes_at(one, at + 2 * WIDTH) * lanes_at(other, at + 2 * WIDTH)
        d = d + lanes_at(one, at + 3 * WIDTH) * lanes_at(other, at + 3 * WIDTH)
    return total((a + b) + (c + d))


@jit_numeric
def _short_dot(one: Array, other: Array, size: int) -> float:
    sums, whole = in_every_lane(0.0), size - size % WIDTH
    for at in range(0, whole, WIDTH):
        sums = sums + lanes_at(one, at) * lanes_at(other, at)
    rest = total(sums)
    for last in range(np.uint64(whole), np.uint64(size)):
        rest += one[last] * other[last]
    return rest


@jit_numeric
def _add_multiple(target: Array, source: Array, factor: float, size: int) -> None:
    for at in range(np.uint64(size)):
        target[at] += factor * source[at]


@jit_inner
def _find_overlaps(work: Work, row: int) -> None:
    """Of a row with itself and those before it, over the controls that are free to move."""
    size, slopes, masked = work.problem[0].columns, work.watch_slopes, work.pricing_masked
    own, free = slopes[row], work.pricing_free
    while size > 0 and not dot(free[size - STRIDE :], free[size - STRIDE :], STRIDE):
        size -= STRIDE
    for at in range(np.uint64(size)):
        masked[at] = own[at] * free[at]
    for other in range(row + 1):
        work.pricing_overlap[row, other] = dot(masked, slopes[other], size)


@jit_inner
def _move_controls(work: Work, known: int) -> None:
    """To where the prices draw them. The first `known` rows have overlaps, which follow each control that changes."""
    problem, wish, free, column = work.problem[0], work.pricing_wish, work.pricing_free, work.pricing_column
    low, high, now, changed = work.least_move, work.most_move, work.pricing_masked, 0
    for at in range(np.uint64(problem.columns)):
        work.move[at] = min(max(wish[at], low[at]), high[at])
        now[at] = 1.0 if (low[at] < wish[at]) & (wish[at] < high[at]) else 0.0
        changed += now[at] != free[at]
    known = 0 if 6 * changed > problem.columns else known
    for at in range(np.uint64(problem.columns if changed else 0)):
        if now[at] != free[at]:
            sign, free[at] = now[at] - free[at], now[at]
            for row in range(known):
                column[row] = work.watch_slopes[row, at]
                _add_multiple(work.pricing_overlap[row], column, sign * column[row], row + 1)
    for row in range(known, problem.rows):
        _find_overlaps(work, row)


@jit_inner
def _find_gradient(work: Work) -> float:
    """What each limit still misses. Returns the most that the prices are off by."""
    problem, worst = work.problem[0], 0.0
    for row, limit in enumerate(work.watched[: problem.rows]):
        limit.given_up = min(limit.softness * limit.price, limit.cap) + limit.firmness * limit.price
        left = limit.missing - limit.given_up - dot(work.watch_slopes[row], work.move, problem.columns)
        work.pricing_gradient[row], worst = left, max(worst, abs(left) if row == 0 or limit.price > 0 else left)
    return worst


@jit_inner
def _factorise(work: Work) -> int:
    """The overlaps of the rows whose prices may move, which are listed. Returns their number."""
    binding, factor, size = work.pricing_binding, work.pricing_factor, 0
    for row, limit in enumerate(work.watched[: work.problem[0].rows]):
        if row > 0 and limit.price <= 0 and work.pricing_gradient[row] <= 0:
            continue
        own, overlaps, binding[size] = factor[size], work.pricing_overlap[row], row
        for at in range(size):
            own[at] = overlaps[binding[at]]
        for at in range(size):
            own[at] = (own[at] - _short_dot(factor[at], own, at)) / factor[at, at]
        left = overlaps[row] - _short_dot(own, own, size)
        yielding = limit.firmness + limit.softness * (limit.softness * limit.price < limit.cap)
        own[size], size = np.sqrt(max(left + yielding, _LEAST_PIVOT * overlaps[row], limit.firmness)), size + 1
    return size


@jit_inner
def _find_direction(work: Work) -> int:
    """Newton's, without the prices of 0 that it would lower. Returns how many rows it has."""
    binding, factor, direction, size = (
        work.pricing_binding,
        work.pricing_factor,
        work.pricing_direction,
        _factorise(work),
    )
    while True:
        for at in range(size):
            direction[at] = work.pricing_gradient[binding[at]]
        forward(factor, size, direction)
        backward(factor, size, direction)
        before = size
        for at in range(size - 1, 0, -1):
            if direction[at] < 0 and work.watched[binding[at]].price <= 0:
                remove_row(factor, size, at, work.pricing_column)
                size -= 1
                for later in range(at, size):
                    binding[later] = binding[later + 1]
        if size == before:
            return size


@jit_inner
def _set_stretch(stretch: Row, value: float, rate: float, low: float, high: float, bend: float) -> bool:
    """From when to when a value that changes at `rate` is within its range. False if it never will be."""
    one, other = (low - value) / rate, (high - value) / rate
    stretch.start, stretch.stop, stretch.bend = max(min(one, other), 0.0), max(one, other), bend
    return stretch.stop > stretch.start


@jit_inner
def _best_length(stretches: Array, gain: float, bend: float, longest: float) -> float:
    """Where the gain has fallen to 0. It falls by `bend` per unit of length, and by each stretch's while within it."""
    low, high, count, guess = 0.0, longest, len(stretches), min(1.0, longest)
    while True:
        left = gain - bend * (guess - low)
        for stretch in stretches[:count]:
            left -= stretch.bend * max(min(guess, stretch.stop) - max(low, stretch.start), 0.0)
        if left > 0:
            low, gain = guess, left
        else:
            high = guess
        kept = 0
        for stretch in stretches[:count]:
            start, stop, own = stretch.start, stretch.stop, stretch.bend
            if start <= low and stop >= high:
                bend += own
            elif stop > low and start < high:
                stretches[kept].start, stretches[kept].stop, stretches[kept].bend, kept = start, stop, own, kept + 1
        if kept == 0 or low >= high:
            return min(low + gain / bend, high)
        count, middle = kept, stretches[kept // 2]
        guess = middle.start if middle.start > low else middle.stop


@jit_inner
def _advance(work: Work, size: int) -> bool:
    """Move the prices along the direction for as long as that gains. False if it does not."""
    columns, stretches, wish, rate = (
        work.problem[0].columns,
        work.pricing_stretches,
        work.pricing_wish,
        work.pricing_wish_rate,
    )
    gain, bend, longest, count = 0.0, 0.0, 1e6, 0
    for at in range(columns):
        rate[at] = 0.0
    for at, row in enumerate(work.pricing_binding[:size]):
        limit, own = work.watched[row], work.pricing_direction[at]
        _add_multiple(rate, work.watch_slopes[row], own, columns)
        gain, bend = gain + own * work.pricing_gradient[row], bend + limit.firmness * own * own
        if row > 0 and own != 0:
            longest = min(longest, -limit.price / own) if own < 0 else longest
            soft = limit.softness * own
            count += _set_stretch(stretches[count], limit.softness * limit.price, soft, 0.0, limit.cap, soft * own)
    if not gain > 0:
        return False
    for at in range(np.uint64(columns)):
        if rate[at] != 0 and work.least_move[at] < work.most_move[at]:
            count += _set_stretch(
                stretches[count], wish[at], rate[at], work.least_move[at], work.most_move[at], rate[at] ** 2
            )
    length = _best_length(stretches[:count], gain, bend, longest)
    for at, row in enumerate(work.pricing_binding[:size]):
        limit = work.watched[row]
        price = limit.price + length * work.pricing_direction[at]
        limit.price = price if row == 0 or price > 1e-12 * limit.price else 0.0
    _add_multiple(wish, rate, length, columns)
    return True


@jit_inner
def missed_at_best(work: Work) -> float:
    """After `find_prices`: weighted rooms by which some limit is past its cap under any move, if that is above 0."""
    missed = prices = 0.0
    for row, limit in enumerate(work.watched[: work.problem[0].rows]):
        missed += limit.price * (limit.missing - limit.cap)
        prices += limit.price / limit.weight if row and limit.given_up >= limit.cap else 0.0
    for at, wish in enumerate(work.pricing_wish[: work.problem[0].columns]):
        missed -= wish * min(max(work.most_move[at] if wish > 0 else work.least_move[at], -1.0), 1.0)
    return missed / prices if prices else 0.0


@jit_on_demand("voltage")
def find_prices(work: Work, known: int) -> None:
    """Set `work.move`, and each limit's `price` and `given_up`. The first `known` rows are as in the last call.

    With none known, the number of columns may have changed too.
    """
    problem = work.problem[0]
    if known == 0:
        for at in range(problem.columns):
            work.pricing_wish[at] = 0.0
        for row, limit in enumerate(work.watched[: problem.rows]):
            _add_multiple(work.pricing_wish, work.watch_slopes[row], limit.price, problem.columns * (limit.price != 0))
    _move_controls(work, known)
    for _ in range(30 + 2 * problem.rows):
        if _find_gradient(work) < _MET or not _advance(work, _find_direction(work)):
            return
        _move_controls(work, problem.rows)
    _find_gradient(work)

"""The dispatch nearest its targets that keeps some linear limits, found by adding the limits one at a time.

Each limit that binds has a price, and a source gives its target plus its spread times the price that it sees, as far
as its range allows. A new limit's price is raised from 0 until it is met, along a path that bends wherever a source
reaches or leaves an end of its range, or another limit's price falls to 0. This is the dual method of Goldfarb and
Idnani (1983) with the ranges kept out of the matrix, so its size is the few ratings that bind and not the many ramps.
"""

import numpy as np

from restore_env._engine.arrays.layout import NONE, TOLERANCE_MW
from restore_env._engine.arrays.vectors import clip
from restore_env._engine.arrays.work import Work
from restore_env._engine.cholesky import add_square, backward, forward, remove_row
from restore_env._jit.jit import Array, Row, jit_inner

_NO_EFFECT = 1e-9
"""MW on a limit per MW of a source. Rounding leaves about 1e-14."""


@jit_inner
def begin_relief(work: Work) -> None:
    """From the balanced dispatch in `work.sources`. The balance is limit 0."""
    movers, count, price, marginal, cheapest = work.movers, 0, -np.inf, NONE, 0
    for index, source in enumerate(work.sources):
        if source.high > source.low:
            mover, own = movers[count], (source.mw - source.target) / source.spread
            mover.source, mover.free, mover.wish = index, source.low < source.mw < source.high, own
            work.slopes[0, count] = 1.0
            if source.mw > source.low and own > price:
                price, marginal = own, count
            cheapest, count = count if own < movers[cheapest].wish else cheapest, count + 1
    work.relief[0].movers, work.relief[0].limits = count, min(count, 1)
    if count > 0:
        marginal = cheapest if marginal == NONE else marginal
        movers[marginal].free, price = True, movers[marginal].wish
        for mover in movers[:count]:
            source = work.sources[mover.source]
            mover.wish = source.mw if mover.free else source.target + source.spread * price
        _factorise(work)


@jit_inner
def _product(work: Work, one: int, other: int) -> float:
    total = 0.0
    for at, mover in enumerate(work.movers[: work.relief[0].movers]):
        if mover.free:
            total += work.slopes[one, at] * work.slopes[other, at] * work.sources[mover.source].spread
    return total


@jit_inner
def _factorise(work: Work) -> None:
    factor = work.relief_factor
    for row in range(work.relief[0].limits):
        own, square = factor[row], _product(work, row, row)
        for column in range(row):
            own[column] = _product(work, row, column)
        forward(factor, row, own)
        left = square
        for column in range(row):
            left -= own[column] ** 2
        own[row] = np.sqrt(max(left, 1e-16 * square, 1e-300))
    _project_new_limit(work)


@jit_inner
def _project_new_limit(work: Work) -> None:
    for row in range(work.relief[0].limits):
        work.limits[row].overlap = _product(work, row, work.relief[0].limits)


@jit_inner
def _direction(work: Work) -> float:
    """How prices move with the new limit's, so that the others stay met. Returns how fast that meets the new one."""
    count, size, change, effect = work.relief[0].movers, work.relief[0].limits, work.relief_change, work.effects
    for row in range(size):
        change[row] = -work.limits[row].overlap
    forward(work.relief_factor, size, change)
    backward(work.relief_factor, size, change)
    for at in range(count):
        effect[at] = work.slopes[size, at]
    for row in range(size):
        rate, slopes = change[row], work.slopes[row]
        work.limits[row].rate = rate
        for at in range(np.uint64(count)):
            effect[at] += rate * slopes[at]
    speed, largest = 0.0, 0.0
    for at, mover in enumerate(work.movers[:count]):
        if mover.free:
            speed, largest = speed + work.sources[mover.source].spread * effect[at] ** 2, max(largest, abs(effect[at]))
    return speed if largest > _NO_EFFECT and work.relief[0].free > size else 0.0


@jit_inner
def _distance_to_bend(mover: Row, source: Row, effect: float) -> float:
    if abs(effect) <= _NO_EFFECT:
        return np.inf
    if mover.free:
        end = source.high if effect > 0 else source.low
    elif (source.mw == source.low) == (effect > 0):
        end = source.mw
    else:
        return np.inf
    return max((end - mover.wish) / (effect * source.spread), 0.0)


@jit_inner
def _toggle(work: Work, at: int) -> None:
    """A source reaches an end of its range, or leaves it."""
    mover, size, column = work.movers[at], work.relief[0].limits, work.relief_change
    source, sign = work.sources[mover.source], -1.0 if mover.free else 1.0
    if mover.free:
        source.mw = source.high if work.effects[at] > 0 else source.low
    mover.free, mover.wish = not mover.free, source.mw
    work.relief[0].free += int(sign)
    for row in range(size):
        column[row] = np.sqrt(source.spread) * work.slopes[row, at]
        work.limits[row].overlap += sign * source.spread * work.slopes[row, at] * work.slopes[size, at]
    if not add_square(work.relief_factor, 0, size, column, sign):
        _factorise(work)


@jit_inner
def _release(work: Work, gone: int) -> None:
    size, limits = work.relief[0].limits, work.limits
    remove_row(work.relief_factor, size, gone, work.relief_change)
    for row in range(gone, size):
        own, later = limits[row], limits[row + 1]
        own.line, own.sign, own.price, own.overlap = later.line, later.sign, later.price, later.overlap
        for at in range(work.relief[0].movers):
            work.slopes[row, at] = work.slopes[row + 1, at]
    work.relief[0].limits -= 1


@jit_inner
def _admit(work: Work, speed: float) -> None:
    size = work.relief[0].limits
    own: Array = work.relief_factor[size]
    for row in range(size):
        own[row] = work.limits[row].overlap
    forward(work.relief_factor, size, own)
    own[size], work.relief[0].limits = np.sqrt(speed), size + 1


@jit_inner
def relieve(work: Work, shortfall: float) -> bool:
    """Meet the limit whose slopes follow those of the binding ones, and which is missed by `shortfall`.

    False if no dispatch can. The limits' `rate`s then weigh them into one that is missed by `relief.shortfall`
    whatever the sources do.
    """
    relief, movers = work.relief[0], work.movers[: work.relief[0].movers]
    relief.free, work.limits[relief.limits].price = 0, 0.0
    for mover in movers:
        relief.free += mover.free
    _project_new_limit(work)
    for _ in range(20 * len(movers) + 100):
        speed = _direction(work)
        step, bent, released = shortfall / speed if speed > 0 else np.inf, NONE, NONE
        for at, mover in enumerate(movers):
            if speed > 0 or not mover.free:
                distance = _distance_to_bend(mover, work.sources[mover.source], work.effects[at])
                step, bent = (distance, at) if distance < step else (step, bent)
        for row, limit in enumerate(work.limits[1 : relief.limits], 1):
            if limit.rate < -_NO_EFFECT and limit.price < -step * limit.rate:
                step, bent, released = max(-limit.price / limit.rate, 0.0), NONE, row
        relief.shortfall, work.limits[relief.limits].rate = shortfall, 1.0
        if step == np.inf:
            return shortfall < TOLERANCE_MW / 4
        shortfall -= step * speed
        for limit in work.limits[: relief.limits + 1]:
            limit.price += step * limit.rate
        for at, mover in enumerate(movers):
            source = work.sources[mover.source]
            if speed > 0 or not mover.free:
                mover.wish += step * source.spread * work.effects[at]
            source.mw = clip(mover.wish, source.low, source.high) if mover.free else source.mw
        if bent != NONE:
            _toggle(work, bent)
        elif released != NONE:
            _release(work, released)
        else:
            _admit(work, speed)
            return True
    return False

"""Outputs of the units that lower the price of trips in a state, and the dispatch that leads to them."""

import numpy as np

from planners.search.risk.exposure import Exposure, list_sources, price_all, price_trip
from restore_env.compiled import Array, Grid, Work, copy_into, jit, jit_inner, layout

_TRIES_BY_UNITS, _LEAST_TRIES, _MOST_FULL_TRIES = 60, 8, 3
"""In a step with a fatal trip: other outputs for such a unit, and how many of those that help it are priced in full."""
_GOLDEN = 0.6180339887498949
"""Its multiples spread the tries evenly."""
_HALVINGS = 30


@jit_inner
def _rebalance(grid: Grid, own: Exposure, state: Array, outputs: Array, fixed: int) -> bool:
    """Bring `outputs` within their ranges and to each island's total in `state`, by their room. False if too little."""
    fits = True
    for island in range(len(grid.origins)):
        lacking_mw = up_mw = down_mw = 0.0
        for index, unit in enumerate(grid.units):
            source = own.sources[index]
            if source.flexible and source.island == island:
                wish = state[unit.output_slot] if np.isnan(outputs[index]) else outputs[index]
                outputs[index] = min(max(wish, source.low), source.high)
                lacking_mw += state[unit.output_slot] - outputs[index]
                up_mw += (source.high - outputs[index]) * (index != fixed)
                down_mw += (outputs[index] - source.low) * (index != fixed)
        fits &= -down_mw - 1e-9 <= lacking_mw <= up_mw + 1e-9
        for index in range(len(grid.units) * (abs(lacking_mw) > 1e-9)):
            source = own.sources[index]
            if source.flexible and source.island == island and index != fixed:
                room = (
                    (source.high - outputs[index]) / up_mw
                    if lacking_mw > 0
                    else (outputs[index] - source.low) / down_mw
                )
                outputs[index] += lacking_mw * room
    return fits


@jit_inner
def _pose_trial(grid: Grid, own: Exposure, state: Array, fixed: int) -> bool:
    """`state` with the outputs `own.tried_mw`, if they can be balanced."""
    fits = _rebalance(grid, own, state, own.tried_mw, fixed)
    copy_into(own.trial, state)
    for index, unit in enumerate(grid.units):
        own.trial[unit.output_slot] = own.tried_mw[index] if own.sources[index].flexible else state[unit.output_slot]
    return fits


@jit_inner
def _keep_as_best(own: Exposure) -> None:
    copy_into(own.best, own.verdict)
    copy_into(own.aimed_mw, own.tried_mw)
    for source in own.sources:
        source.culprit, source.best_price = source.fatal and source.flexible, source.price


@jit_inner
def _is_cheaper(grid: Grid, work: Work, own: Exposure) -> bool:
    """If the trial is, it becomes the aim."""
    enough = own.best[0].price - 1e-9
    cheaper = price_all(grid, work, own, own.trial, enough) < enough
    if cheaper:
        _keep_as_best(own)
    return cheaper


@jit_inner
def _gain(grid: Grid, work: Work, own: Exposure, source: int) -> float:
    """On one source's trip in the trial, which is a quick sign of whether all are worth pricing."""
    return own.sources[source].best_price - price_trip(grid, work, own, own.trial, source) - 1e-9


@jit_inner
def _one_of(grid: Grid, own: Exposure, draw: float, beside: int) -> int:
    """A culprit, or another flexible unit in the island of the culprit `beside`. `NONE` if there is none."""
    count, wanted = 0, layout.NONE
    for _ in range(2):
        for index, source in enumerate(own.sources[: len(grid.units)]):
            partner = source.flexible != 0 and index != beside and source.island == own.sources[beside].island
            if source.culprit != 0 if beside == layout.NONE else partner:
                if count == wanted:
                    return index
                count += 1
        count, wanted = 0, int(draw % 1 * count)
    return layout.NONE


@jit_inner
def _move_a_culprit(grid: Grid, work: Work, own: Exposure, state: Array, number: int) -> bool:
    """Pose a trial with it at another output, which one other unit or all make up for. False if that is no gain."""
    culprit = _one_of(grid, own, number * _GOLDEN, layout.NONE)
    partner = layout.NONE if culprit == layout.NONE else _one_of(grid, own, number * _GOLDEN**2 * 2**0.5, culprit)
    if partner == layout.NONE:
        return False
    source, mw, draw = own.sources[culprit], own.aimed_mw[culprit], number * 2**0.5 % 1
    copy_into(own.tried_mw, own.aimed_mw)
    wish = (source.shed_mw, mw * (0.7 + 0.6 * draw), mw * (0.85 + 0.3 * draw), mw * draw**2, source.high * draw)[
        number % 5
    ]
    own.tried_mw[culprit] = min(max(wish, source.low), source.high)
    own.tried_mw[partner] += (mw - own.tried_mw[culprit]) * (number % 3 > 0)
    gain = _gain(grid, work, own, culprit) if _pose_trial(grid, own, state, culprit) else 0.0
    return gain > 0 and gain + _gain(grid, work, own, partner) > 0


@jit_inner
def _fill_to(grid: Grid, own: Exposure, state: Array, island: int, level_mw: float) -> float:
    """Try each flexible unit of an island as near to one level as it can go. Returns the MW that are then lacking."""
    lacking_mw = 0.0
    for index, unit in enumerate(grid.units):
        source = own.sources[index]
        if source.flexible and source.island == island:
            own.tried_mw[index] = min(max(level_mw, source.low), source.high)
            lacking_mw += state[unit.output_slot] - own.tried_mw[index]
    return lacking_mw


@jit_inner
def _level(grid: Grid, work: Work, own: Exposure, state: Array, number: int) -> bool:
    """Pose a trial with even outputs in a culprit's island, below its own. The largest units take what is left."""
    culprit = _one_of(grid, own, number * _GOLDEN, layout.NONE)
    if culprit == layout.NONE:
        return False
    island, low_mw, high_mw = (
        own.sources[culprit].island,
        0.0,
        own.aimed_mw[culprit] * (1 - 0.25 * (number * 2**0.5 % 1)),
    )
    copy_into(own.tried_mw, own.aimed_mw)
    for _ in range(_HALVINGS * (_fill_to(grid, own, state, island, high_mw) < 0)):
        middle_mw = (low_mw + high_mw) / 2
        low_mw, high_mw = (
            (middle_mw, high_mw) if _fill_to(grid, own, state, island, middle_mw) > 0 else (low_mw, middle_mw)
        )
    lacking_mw = _fill_to(grid, own, state, island, high_mw)
    while lacking_mw > 1e-6:
        largest, room_mw = layout.NONE, 1e-9
        for index, source in enumerate(own.sources[: len(grid.units)]):
            if source.flexible and source.island == island and source.high - own.tried_mw[index] > room_mw:
                largest, room_mw = index, source.high - own.tried_mw[index]
        if largest == layout.NONE:
            return False
        own.tried_mw[largest], lacking_mw = own.tried_mw[largest] + min(room_mw, lacking_mw), lacking_mw - room_mw
    return _pose_trial(grid, own, state, layout.NONE) and _gain(grid, work, own, culprit) > 0


@jit
def aim_outputs(grid: Grid, work: Work, own: Exposure, state: Array, seed: int) -> bool:
    """Look for cheaper outputs than those of `state`, free of ramps. If there are, they are `aimed_mw`.

    It goes on from the last step's aim, so a few tries in each step add up. `own.best` is left with the lowest price.
    """
    list_sources(grid, own, state)
    found, own.best[0].price, own.best[0].fatal = False, np.inf, True
    for mw in own.aimed_mw:
        found |= not np.isnan(mw)
    copy_into(own.tried_mw, own.aimed_mw)
    found = found and _pose_trial(grid, own, state, layout.NONE) and _is_cheaper(grid, work, own)
    if own.best[0].fatal:
        for index, unit in enumerate(grid.units):
            own.tried_mw[index] = state[unit.output_slot]
        copy_into(own.trial, state)
        found &= not _is_cheaper(grid, work, own)
    tries = max(_TRIES_BY_UNITS // max(len(grid.units), 1), _LEAST_TRIES)
    priced, first = 0, tries * (int(state[layout.STEP]) + grid.spec[0].max_steps * seed)
    for number in range(first, first + tries):
        if priced == _MOST_FULL_TRIES:
            break
        if (
            _level(grid, work, own, state, number)
            if number < first + 2
            else _move_a_culprit(grid, work, own, state, number)
        ):
            found, priced = _is_cheaper(grid, work, own) or found, priced + 1
    for index in range(len(grid.units)):
        own.aimed_mw[index] = own.aimed_mw[index] if found and own.sources[index].flexible else np.nan
    return found


@jit
def steer(grid: Grid, own: Exposure, before: Array, after: Array, dispatch_mw: Array) -> None:
    """Fill a move's dispatch with outputs on the way to the aim. In each island one unit is left to balance it."""
    list_sources(grid, own, after)
    for index, unit in enumerate(grid.units):
        source, last_mw = own.sources[index], max(before[unit.output_slot], 0.0)
        source.flexible &= before[unit.slot] != layout.OFF
        source.high = min(source.high, last_mw + unit.ramp_mw)
        source.low = min(max(source.low, last_mw - unit.ramp_mw), source.high)
        dispatch_mw[index] = own.aimed_mw[index] if source.flexible else np.nan
    _rebalance(grid, own, after, dispatch_mw, layout.NONE)
    for island in range(len(grid.origins)):
        freest, most_mw = layout.NONE, -np.inf
        for index, source in enumerate(own.sources[: len(grid.units)]):
            room_mw = min(source.high - dispatch_mw[index], dispatch_mw[index] - source.low)
            if source.flexible and source.island == island and room_mw > most_mw:
                freest, most_mw = index, room_mw
        if freest != layout.NONE:
            dispatch_mw[freest] = np.nan

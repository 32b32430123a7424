"""The margin under a forecast: the truths in which a `STRICT` step must hold. `docs/forecasts.md` states the promise.

What is in doubt in a step is each block that it picks up, and each unit that is due to stop cranking. A *corner* puts
each of those at its high or its low end, where a unit that is high runs late.
"""

import math

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import CRANKING, LOAD, NONE, STEP
from restore_env._engine.arrays.vectors import is_on, order_at, phase
from restore_env._engine.arrays.work import Work
from restore_env._jit.jit import Array, Row, jit_inner

_FEW_DOUBTS = 3
"""Up to so many, every mix of ends is tried. With more, enough mixes that any two are seen at opposite ends."""


@jit_inner
def is_due(state: Array, unit: Row) -> bool:
    return phase(state, unit, state[STEP]) == CRANKING and phase(state, unit, state[STEP] + 1) != CRANKING


@jit_inner
def _is_new(grid: Grid, state: Array, load: int) -> bool:
    return load != NONE and not is_on(state, grid.loads[load])


@jit_inner
def _doubts(grid: Grid, state: Array, move: Array) -> tuple[int, int]:
    blocks = units = 0
    for seat in range(grid.spec[0].operators):
        blocks += _is_new(grid, state, order_at(grid, move, LOAD, seat))
    for unit in grid.units:
        units += is_due(state, unit)
    return blocks, units


@jit_inner
def _families(grid: Grid, blocks: int, units: int) -> tuple[int, int, int]:
    """How many corners have all blocks alike and all units alike, how many also the Mvar opposite, and how many mix."""
    spec, doubts = grid.spec[0], blocks + units
    if spec.drawing or doubts == 0:
        return 2 * (doubts > 0), 0, 0
    alike = 4 if blocks and units else 2
    places_matter = spec.banded or math.isfinite(spec.lowest_rating_mw)
    mixed = (1 << doubts) - 2 if doubts <= _FEW_DOUBTS else 2 * math.ceil(math.log2(doubts))
    return alike, alike if spec.banded and blocks else 0, mixed if places_matter and max(blocks, units) > 1 else 0


@jit_inner
def count_corners(grid: Grid, state: Array, move: Array) -> int:
    blocks, units = _doubts(grid, state, move)
    alike, opposite, mixed = _families(grid, blocks, units)
    return alike + opposite + mixed


@jit_inner
def _is_high_in_mix(mix: int, place: int, doubts: int) -> bool:
    if doubts <= _FEW_DOUBTS:
        return (mix + 1) >> place & 1 == 1
    return (place >> mix // 2) + mix & 1 == 1


@jit_inner
def assume_corner(grid: Grid, work: Work, state: Array, move: Array, corner: int) -> None:
    """Until `assume_forecast`, steps are worked out as in that truth."""
    spec, (blocks, units) = grid.spec[0], _doubts(grid, state, move)
    alike, opposite, _ = _families(grid, blocks, units)
    mix, place = corner - alike - opposite, 0
    blocks_high = corner % 2 == 0
    assume_timing(work, blocks_high == (corner % alike < 2))
    for seat in range(spec.operators):
        index = order_at(grid, move, LOAD, seat)
        if _is_new(grid, state, index):
            high = blocks_high if mix < 0 else _is_high_in_mix(mix, place, blocks + units)
            mw_error = mvar_error = spec.forecast_error if high else -spec.forecast_error
            # Mvar that are high pull the voltage down, as MW do. So a capacitive block then has less of them.
            if (alike <= corner < alike + opposite) != (grid.loads[index].mvar < 0 and not spec.drawing):
                mvar_error = -mw_error
            work.draw_errors[index], place = complex(mw_error, mvar_error), place + 1
    for index, unit in enumerate(grid.units[: len(grid.units) * (mix >= 0)]):
        if is_due(state, unit):
            work.late[index], place = _is_high_in_mix(mix, place, blocks + units), place + 1


@jit_inner
def assume_timing(work: Work, late: bool) -> None:
    """Until `assume_forecast`, blocks are as forecast, and the units that are due all run late or none does."""
    work.outcome[0].assumes_corner = True
    for index in range(len(work.draw_errors)):
        work.draw_errors[index] = 0j
    for index in range(len(work.late)):
        work.late[index] = late


@jit_inner
def assume_forecast(work: Work) -> None:
    work.outcome[0].assumes_corner = False


@jit_inner
def draw_error(work: Work, load: int) -> complex:
    """The shares by which a block's MW and its Mvar are taken to be off their forecast."""
    return work.draw_errors[load] if work.outcome[0].assumes_corner else 0j

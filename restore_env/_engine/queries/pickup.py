"""The largest load that an island can take in one step."""

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import TOLERANCE_MW
from restore_env._engine.arrays.ranges import battery_range, unit_range
from restore_env._engine.arrays.work import Work
from restore_env._engine.frequency.memo import respond
from restore_env._engine.queries.secure_step import island_limit, share_storage_step
from restore_env._engine.queries.setpoints import (
    balancing_steps,
    batteries_rest,
    centred_step,
    drawn_inside,
    look_at,
    set_levers,
)
from restore_env._engine.rules.forecast_margin import assume_forecast, assume_timing
from restore_env._engine.rules.limits import frequency_fails
from restore_env._engine.rules.switching import switch
from restore_env._jit.jit import Array, jit, jit_inner

_SIZES, _HALVINGS = 16, 8
"""Under a forecast so many sizes are tried, from the top, and the first that holds is then raised to within 0.03%."""


@jit
def largest_disturbance(grid: Grid, work: Work, state: Array, move: Array, after: Array, island: int) -> float:
    """The largest secure disturbance in an island beside the move's switching, with its batteries stepping up fully."""
    switch(grid, work, state, move, after)
    with_batteries = look_at(grid, work, state, after, island)
    limit_mw = island_limit(grid, work, 1.0)
    if not with_batteries:
        return limit_mw
    share_storage_step(work, set_levers(grid, work, state, limit_mw)[1])
    return max(island_limit(grid, work, 1.0), limit_mw * batteries_rest(grid, state))


@jit_inner
def _room_mw(grid: Grid, work: Work, state: Array, move: Array, after: Array, island: int) -> float:
    secure_mw = largest_disturbance(grid, work, state, move, after, island) - work.islands[island].switched_mw
    spare_mw = -drawn_inside(grid, work, after)
    for unit in grid.units:
        if work.inside[unit.bus]:
            spare_mw += unit_range(grid, state, after, unit)[1] - (
                state[unit.loss_slot] if grid.spec[0].banded else 0.0
            )
    for index in range(work.island[0].batteries):
        spare_mw += state[grid.batteries[work.lags[index].battery].setpoint_slot] + work.levers[index].high
    for droop in work.droops[: work.island[0].droops]:
        battery = grid.batteries[droop.battery]
        spare_mw += battery_range(grid, state, battery)[1] - (state[battery.loss_slot] if grid.spec[0].banded else 0.0)
    return max(min(secure_mw, spare_mw), 0.0)


@jit_inner
def _holds_margin(grid: Grid, work: Work, state: Array, move: Array, after: Array, island: int, mw: float) -> bool:
    """Whether one storage step carries a block of this forecast size at both ends, with units on time and late."""
    step_mw, holds = centred_step(grid, work, state, move, after, island, mw), True
    for late in (False, True):
        assume_timing(work, late)
        switch(grid, work, state, move, after)
        with_batteries = look_at(grid, work, state, after, island)
        lowest, highest = balancing_steps(grid, work, state, after)
        if with_batteries:
            set_levers(grid, work, state, work.islands[island].limit_mw)
            share_storage_step(work, step_mw)
        for drawn_mw in (mw * (1 - grid.spec[0].forecast_error), mw * (1 + grid.spec[0].forecast_error)):
            respond(grid, work, work.islands[island].switched_mw + drawn_mw)
            balances = lowest - TOLERANCE_MW <= step_mw - drawn_mw <= highest + TOLERANCE_MW
            holds &= balances and not frequency_fails(grid, work)
    assume_forecast(work)
    return holds


@jit
def largest_pickup(grid: Grid, work: Work, state: Array, move: Array, after: Array, island: int) -> float:
    """The largest further load that an island's frequency, ramps and capacity allow beside the move's switching."""
    most_mw = _room_mw(grid, work, state, move, after, island)
    if grid.spec[0].forecast_error == 0:
        return most_mw
    switch(grid, work, state, move, after)
    look_at(grid, work, state, after, island)
    work.islands[island].limit_mw = max(island_limit(grid, work, 1.0), 1e-3)
    assume_timing(work, True)
    most_mw = min(most_mw, _room_mw(grid, work, state, move, after, island)) / (1 + grid.spec[0].forecast_error)
    assume_forecast(work)
    for count in range(_SIZES):
        mw, gap_mw = most_mw * (1 - count / _SIZES), most_mw / _SIZES
        if _holds_margin(grid, work, state, move, after, island, mw):
            for _ in range(_HALVINGS * (count > 0)):
                gap_mw /= 2
                mw += gap_mw * _holds_margin(grid, work, state, move, after, island, mw + gap_mw)
            return mw
    return 0.0

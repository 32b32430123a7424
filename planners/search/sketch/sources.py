"""The sketch's idea of grid-forming batteries, of sources that come late, and of deadlines."""

import numpy as np

from planners.search.sketch.orders import (
    enlist,
)
from planners.search.sketch.start import Sketch
from restore_env.compiled import Grid, Row, jit_inner, layout

_CLOSE_CALLS_PER_MISS = 50
"""A step near a deadline with its load still off costs a little, as the real play may be slower than the sketch."""


@jit_inner
def add_forming(grid: Grid, island: Row, battery: Row) -> None:
    island.forming_mw += battery.discharge_mw
    island.forming_charge_mw += battery.charge_mw
    island.droop_mw -= grid.spec[0].nadir_limit_hz * battery.gain
    island.formed_mwh += battery.initial_mwh * battery.efficiency
    island.holding_mva += battery.rating_mva
    island.absorbing_mvar += battery.rating_mva


@jit_inner
def _most_forming_mw(grid: Grid, island: Row) -> float:
    return min(island.forming_mw, max(island.formed_mwh, 0.0) * 60 / grid.spec[0].step_minutes)


@jit_inner
def budget_forming(grid: Grid, sketch: Sketch, island: Row, trust: float) -> None:
    """Add them to an island's budgets. Load takes only what they can keep up until a unit relieves them."""
    tally, most_mw = sketch.tally[0], _most_forming_mw(grid, island)
    room_mw = max(most_mw - island.forming_setpoint_mw, 0.0)
    at_once = island.capacity_mw == 0 and grid.spec[0].reference_delay_s == 0
    steps, kept_mw = island.relief_steps, 0.0
    if steps == np.inf and tally.unit_count:
        steps, kept_mw = tally.first_relief_steps, tally.cranking_mw / tally.unit_count
    elif steps == np.inf:
        steps = tally.line_count + (tally.load_mw - tally.served_mw) / max(tally.block_mw, 1e-9) + 1
    kept_up_mw = trust * island.formed_mwh * 60 / (grid.spec[0].step_minutes * steps)
    island.lasting_mw = island.room_mw + max(min(most_mw, kept_up_mw) - kept_mw, 0.0)
    island.allowed_mw += room_mw if at_once else min(room_mw, island.droop_mw)
    island.room_mw += most_mw


@jit_inner
def settle_forming(grid: Grid, island: Row, least_mw: float, most_mw: float) -> float:
    """Returns the setpoint nearest 0 from `least_mw` to `most_mw`, as far as they can give it."""
    mw = min(max(min(max(0.0, least_mw), most_mw), -island.forming_charge_mw), _most_forming_mw(grid, island))
    island.forming_setpoint_mw, island.formed_mwh = mw, island.formed_mwh - mw * grid.spec[0].step_minutes / 60
    return mw


@jit_inner
def _wake_buses(grid: Grid, sketch: Sketch) -> None:
    """Those of the black-start sources that come live at the end of the step."""
    for island, origin in enumerate(grid.origins):
        if sketch.on_at[origin.slot] == sketch.tally[0].step and sketch.island_of[origin.bus] == layout.NONE:
            sketch.island_of[origin.bus], sketch.islands[island].stands = island, True
            sketch.on_at[layout.FIRST_BUS + origin.bus] = sketch.tally[0].step


@jit_inner
def price_of_lateness(grid: Grid, sketch: Sketch) -> float:
    """After a step's switching."""
    tally, price = sketch.tally[0], 0.0
    for index in sketch.due_loads:
        load = grid.loads[index]
        if sketch.on_at[load.slot] == layout.OFF:
            past = tally.step + 1 - load.overdue_step
            price += tally.miss_price * (past == 0) + tally.late_price * (past > 0)
            price += tally.miss_price / _CLOSE_CALLS_PER_MISS * (-tally.lead_steps <= past < 0)
    return price * (tally.lead_steps >= 0)


@jit_inner
def arrive(grid: Grid, sketch: Sketch) -> None:
    """The black-start sources that come live at the end of the step."""
    step, arrivals = sketch.tally[0].step, sketch.arrivals
    for index, unit in enumerate(grid.units):
        sketch.on_at[unit.slot] = step if arrivals[index] == step else sketch.on_at[unit.slot]
    for index, battery in enumerate(grid.batteries, len(grid.units)):
        sketch.on_at[battery.slot] = step if arrivals[index] == step else sketch.on_at[battery.slot]
    _wake_buses(grid, sketch)
    for index, unit in enumerate(grid.units):
        if arrivals[index] == step and sketch.island_of[unit.bus] != layout.NONE:
            enlist(grid, sketch, index)
    for index, battery in enumerate(grid.batteries, len(grid.units)):
        if arrivals[index] == step and sketch.island_of[battery.bus] != layout.NONE:
            add_forming(grid, sketch.islands[sketch.island_of[battery.bus]], battery)

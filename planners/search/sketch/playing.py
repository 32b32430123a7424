"""A quick, rough play of some priorities, by which they are compared before any is played for real.

It knows the network's paths, start-ups, capacity, ramps, minimum outputs, batteries and a foreseen secure step. Of
ratings and voltages it has a rough idea, and knows what they held back in the last play.
Nothing in a plan rests on it.
"""

import numpy as np

from planners.search.priorities import Priorities
from planners.search.sketch.feeders import give
from planners.search.sketch.lines import close_lines, tie
from planners.search.sketch.orders import (
    CRANKING,
    ONLINE,
    PATIENCE,
    RAMPING,
    enlist,
    is_free,
    switch_on,
    take_out,
    was_live,
)
from planners.search.sketch.power import budget, settle, spend
from planners.search.sketch.sources import add_forming, arrive, budget_forming, price_of_lateness
from planners.search.sketch.start import Sketch
from restore_env.compiled import (
    Grid,
    Row,
    available,
    copy_into,
    cranking_from,
    jit_inner,
    jit_on_demand,
    layout,
    staged_share,
)


@jit_inner
def _give(sketch: Sketch, bus: int, most_mw: float, least_mw: float) -> None:
    if sketch.tally[0].rated:
        sketch.tally[0].trapped_mw += give(sketch.feeders, bus, most_mw, least_mw, 0.0)


@jit_inner
def _least_mw(unit: Row, cranking_steps: int, steps_old: float) -> float:
    past = steps_old - cranking_steps
    if past < 0:
        return -unit.cranking_mw * staged_share(unit, cranking_steps, steps_old)
    return (past + 0.5) * unit.min_mw / unit.ramping_steps if past < unit.ramping_steps else unit.min_mw


@jit_inner
def _move_on(grid: Grid, sketch: Sketch) -> bool:
    """Make each start-up a step older, unless it waits for load. Whether any goes on that is not online yet."""
    advancing = False
    for own in sketch.starting[: sketch.tally[0].starting]:
        unit = grid.units[own.unit]
        if own.next_age <= own.cranking_steps + unit.ramping_steps:
            island = sketch.islands[sketch.island_of[unit.bus]]
            rise_mw = _least_mw(unit, own.cranking_steps, own.next_age)
            rise_mw -= _least_mw(unit, own.cranking_steps, own.next_age - 1)
            if grid.spec[0].may_wait and rise_mw > 0 and island.least_mw + rise_mw > island.served_mw + 1e-6:
                continue
            island.least_mw += rise_mw
            island.step_mw -= rise_mw * (own.next_age < own.cranking_steps)
            advancing |= own.next_age < own.cranking_steps + unit.ramping_steps
        own.next_age += 1
    return advancing


@jit_inner
def _advance_units(grid: Grid, sketch: Sketch) -> bool:
    """Whether any is on its way to coming online."""
    tally, pending = sketch.tally[0], _move_on(grid, sketch)
    for at in range(tally.starting - 1, -1, -1):
        own = sketch.starting[at]
        unit = grid.units[own.unit]
        island, past = sketch.islands[sketch.island_of[unit.bus]], own.next_age - 1 - own.cranking_steps
        if own.stage == CRANKING and past >= 0:
            own.stage, island.inertia = RAMPING, island.inertia + unit.inertia_mws
            island.absorbing_mvar -= unit.min_mvar
            island.holding_mva += unit.rating_mva * (not unit.plant)
            island.step_mw -= unit.cranking_mw * (past == 0 and own.cranking_steps > 0)
        capacity_mw = available(grid, unit, tally.step + unit.ramping_steps)
        if own.stage == RAMPING and past >= unit.ramping_steps:
            own.stage, island.response = ONLINE, island.response + sketch.responses[own.unit]
            island.capacity_mw, island.floor_mw = island.capacity_mw + capacity_mw, island.floor_mw + unit.min_mw
            island.ramp_mw += min(unit.ramp_mw, unit.max_mw - unit.min_mw)
        least_mw, most_mw = unit.min_mw, min(unit.min_mw + unit.ramp_mw * (past - unit.ramping_steps + 1), capacity_mw)
        if own.stage < ONLINE:
            least_mw = most_mw = _least_mw(unit, own.cranking_steps, own.next_age - 1)
        _give(sketch, unit.bus, most_mw - own.most_mw, least_mw - own.least_mw)
        own.most_mw, own.least_mw = most_mw, least_mw
        if own.stage < ONLINE:
            island.starting_mw += most_mw
            island.relief_steps = min(island.relief_steps, max(unit.ramping_steps / 2 - past + 1, 1.0))
        elif most_mw < unit.max_mw or unit.points:
            island.ceiling_mw += most_mw
        else:
            island.full_mw, tally.starting = island.full_mw + unit.max_mw, tally.starting - 1
            sketch.starting[at] = sketch.starting[tally.starting]
    return pending


@jit_inner
def _start_units(grid: Grid, sketch: Sketch, priorities: Priorities) -> None:
    tally, waiting, seats = sketch.tally[0], sketch.waiting_units, grid.spec[0].operators
    for at in range(len(priorities.units) - tally.unit_count, len(priorities.units)):
        index = waiting[at]
        unit = grid.units[index]
        if not (
            seats
            and was_live(sketch, unit.bus)
            and unit.earliest_step <= tally.step
            and is_free(sketch, priorities, unit.slot)
        ):
            continue
        island = sketch.islands[sketch.island_of[unit.bus]]
        cranking = cranking_from(unit, tally.step)
        if unit.plant and grid.spec[0].strength_ratio * (island.plants_mva + unit.rating_mva) > island.holding_mva:
            continue
        mw = unit.cranking_mw * staged_share(unit, cranking, 0.0) * (cranking > 0)
        rate_mw = min(
            0.9 * (island.limit_mw + min(island.droop_mw, island.forming_mw)), tally.block_mw * grid.spec[0].operators
        )
        coming_mw = priorities.traits[unit.slot].load_optimism * rate_mw * (1 + cranking + unit.ramping_steps)
        if (
            unit.min_mw
            and not grid.spec[0].may_wait
            and island.promised_mw + unit.min_mw
            > island.served_mw + coming_mw + island.charge_mw + island.forming_charge_mw
        ):
            sketch.held_until[unit.slot] = tally.step + 1
        elif spend(sketch, island, unit.bus, mw):
            switch_on(sketch, unit)
            enlist(grid, sketch, index)
            island.promised_mw, island.starting_mw = island.promised_mw + unit.min_mw, island.starting_mw - mw
            island.least_mw += _least_mw(unit, cranking, 0.0)
            island.plants_mva, island.lasting_mw = (
                island.plants_mva + unit.rating_mva * unit.plant,
                island.lasting_mw - mw,
            )
            take_out(waiting, len(priorities.units) - tally.unit_count, at)
            tally.unit_count, tally.cranking_mw, seats = (
                tally.unit_count - 1,
                tally.cranking_mw - unit.cranking_mw,
                seats - 1,
            )


@jit_inner
def _pick_up_loads(grid: Grid, sketch: Sketch, priorities: Priorities) -> None:
    tally, waiting, seats, habits = sketch.tally[0], sketch.waiting_loads, grid.spec[0].operators, priorities.habits[0]
    still_open, most_mw = len(priorities.lines) - tally.closed_lines, 0.0
    paced_mw = tally.load_mw * (1 - habits.pace * still_open / max(tally.all_lines, 1)) if still_open else np.inf
    for island in sketch.islands:
        kept_mw = min(tally.cranking_mw, habits.reserve * island.capacity_mw) if tally.unit_count else 0.0
        island.spared_mw = island.capacity_mw - island.served_mw - island.cold_mw - kept_mw if kept_mw else np.inf
        island.spared_mw += island.forming_mw
        most_mw = max(most_mw, min(island.allowed_mw - island.step_mw, island.room_mw) * island.stands)
    full_bus, full_mw = layout.NONE, 0.0
    for at in range(tally.first_load, len(priorities.loads) * (most_mw >= tally.smallest_mw)):
        load = grid.loads[waiting[at]]
        if (
            (load.bus == full_bus and load.most_mw >= full_mw)
            or load.most_mw > most_mw
            or sketch.island_of[load.bus] == layout.NONE
            or not is_free(sketch, priorities, load.slot)
        ):
            continue
        island = sketch.islands[sketch.island_of[load.bus]]
        spared = load.most_mw <= island.spared_mw and tally.served_mw + load.mw <= paced_mw
        spared = spared or island.promised_mw > island.served_mw or load.overdue_step < np.inf
        if spared and load.most_mw <= island.lasting_mw and spend(sketch, island, load.bus, load.most_mw):
            island.lasting_mw -= load.most_mw
            switch_on(sketch, load)
            island.served_mw, island.cold_mw = island.served_mw + load.mw, island.cold_mw + load.first_mw - load.mw
            island.absorbing_mvar += load.mvar
            _give(sketch, load.bus, -load.mw, -load.mw)
            island.spared_mw, tally.served_mw = island.spared_mw - load.most_mw, tally.served_mw + load.mw
            take_out(waiting, tally.first_load, at)
            tally.first_load, seats = tally.first_load + 1, seats - 1
            if seats == 0:
                return
        else:
            full_bus, full_mw = load.bus, load.most_mw


@jit_inner
def _connect_batteries(grid: Grid, sketch: Sketch) -> None:
    seats = grid.spec[0].operators
    for battery in grid.batteries:
        if (
            seats
            and battery.goal
            and sketch.on_at[battery.slot] == layout.OFF
            and sketch.island_of[battery.bus] != layout.NONE
        ):
            island, seats = sketch.islands[sketch.island_of[battery.bus]], seats - 1
            switch_on(sketch, battery)
            if battery.forming:
                add_forming(grid, island, battery)
                continue
            island.discharge_mw, island.charge_mw = (
                island.discharge_mw + battery.discharge_mw,
                island.charge_mw + battery.charge_mw,
            )
            island.stored_mwh, island.capacity_mwh = (
                island.stored_mwh + battery.initial_mwh,
                island.capacity_mwh + battery.capacity_mwh,
            )
            island.battery_ramp_mw += battery.ramp_mw


@jit_on_demand("search")
def sketched_delay(grid: Grid, sketch: Sketch, priorities: Priorities, enough: float) -> float:
    """The weighted delay, with a price on each step that lacks load. It stops early once that is past `enough`."""
    copy_into(sketch.tally, sketch.first_tally)
    copy_into(sketch.islands, sketch.first_islands)
    copy_into(sketch.island_of, sketch.first_island_of)
    copy_into(sketch.feeders, sketch.first_feeders)
    copy_into(sketch.on_at, sketch.first_on_at)
    tally = sketch.tally[0]
    tally.line_count, tally.unit_count = len(priorities.lines), len(priorities.units)
    copy_into(sketch.waiting_lines, priorities.lines)
    copy_into(sketch.waiting_units, priorities.units)
    copy_into(sketch.waiting_loads, priorities.loads)
    for index, unit in enumerate(grid.units):
        sketch.held_until[unit.slot] = 0
        if sketch.on_at[unit.slot] != layout.OFF:
            enlist(grid, sketch, index)
    while tally.step < grid.spec[0].max_steps and tally.step - tally.last_switched < PATIENCE and tally.delay <= enough:
        tally.step, tally.switched = tally.step + 1, False
        for island in sketch.islands:
            island.step_mw = island.starting_mw = island.ceiling_mw = 0.0
            island.relief_steps = island.lasting_mw = np.inf
        pending = _advance_units(grid, sketch)
        closed = close_lines(grid, sketch, priorities)
        _connect_batteries(grid, sketch)
        for island in sketch.islands:
            if island.stands:
                budget(grid, sketch, island)
                if island.forming_mw:
                    budget_forming(grid, sketch, island, priorities.habits[0].trust)
        _start_units(grid, sketch, priorities)
        _pick_up_loads(grid, sketch, priorities)
        for island in sketch.islands:
            lacking_mw = settle(grid, sketch, island, priorities.habits[0].banks != 0) if island.stands else 0.0
            if lacking_mw > 1e-6:
                tally.delay += tally.shortfall_price * (lacking_mw + tally.block_mw / 4)
        for one, other in sketch.joins[: closed * (len(sketch.islands) > 1)]:
            if sketch.island_of[one] != sketch.island_of[other]:
                tie(sketch, sketch.island_of[one], sketch.island_of[other])
        if tally.step <= max(grid.spec[0].last_change, tally.last_arrival):
            tally.delay += price_of_lateness(grid, sketch)
            arrive(grid, sketch)
        left = tally.unit_count + len(priorities.loads) - tally.first_load + len(priorities.lines) - tally.closed_lines
        if not (left or pending or tally.switched):
            break
        if pending or tally.switched or tally.step < max(grid.spec[0].last_opening, tally.last_arrival):
            tally.last_switched = tally.step
        tally.delay += tally.weight_off + tally.shortfall_price / 4 * tally.trapped_mw * (tally.trapped_mw > 1e-3)
    return tally.delay + max(tally.weight_off, 0.0) * (grid.spec[0].max_steps - tally.step) * (
        tally.step - tally.last_switched >= PATIENCE
    )

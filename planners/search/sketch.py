"""A quick, rough play of some priorities, by which they are compared before any is played for real.

It knows the network's paths, start-ups, capacity, ramps, minimum outputs, batteries and a foreseen secure step. Of
ratings and voltages it has a rough idea, and knows what they held back in the last play.
Nothing in a plan rests on it.
"""

import numpy as np

from planners.search.feeders import connect, give, room_mw
from planners.search.priorities import Priorities
from planners.search.sketch_sources import add_forming, budget_forming, price_of_lateness, settle_forming, wake_buses
from planners.search.sketch_start import SUM_FIELDS, Sketch
from restore_env.compiled import Array, Grid, Row, available, jit, jit_inner, layout

_OFF, _NONE = layout.OFF, layout.NONE
_CRANKING, _RAMPING, _ONLINE, _AT_FULL = range(4)
_PATIENCE = 40
"""Steps with no switching and no start-up after which nothing more is expected. Batteries and cold load need them."""


@jit_inner
def copy_into(target: Array, source: Array) -> int:
    for at in range(len(source)):
        target[at] = source[at]
    return len(source)


@jit_inner
def _take_out(waiting: Array, first: int, at: int) -> None:
    """Those before it move up, so the list then begins one later."""
    for later in range(at, first, -1):
        waiting[later] = waiting[later - 1]


@jit_inner
def _switch_on(sketch: Sketch, element: Row) -> None:
    tally = sketch.tally[0]
    sketch.on_at[element.slot], tally.weight_off, tally.switched = tally.step, tally.weight_off - element.weight, True


@jit_inner
def _is_free(sketch: Sketch, priorities: Priorities, slot: int) -> bool:
    traits, step = priorities.traits[slot], sketch.tally[0].step
    follows = traits.waits_for == 0 or _OFF < sketch.on_at[traits.waits_for] < step
    return follows and traits.not_before <= step and traits.blocked_until <= step


@jit_inner
def _was_live(sketch: Sketch, bus: int) -> bool:
    return _OFF < sketch.on_at[layout.FIRST_BUS + bus] < sketch.tally[0].step


@jit_inner
def _close(grid: Grid, sketch: Sketch, index: int, seat: int) -> bool:
    """False if its island could not absorb its charging, with the help of any reactor that it reaches."""
    line, tally, island_of = grid.lines[index], sketch.tally[0], sketch.island_of
    island, mvar = sketch.islands[max(island_of[line.from_bus], island_of[line.to_bus])], sketch.charging_mvar[index]
    for bus in (line.from_bus, line.to_bus):
        mvar -= sketch.reactor_mvar[bus] * (island_of[bus] == _NONE)
    if mvar > max(island.absorbing_mvar, 0.0) and tally.step - tally.last_switched < _PATIENCE // 2:
        tally.lines_held_until = tally.step + 1
        return False
    island.absorbing_mvar, sketch.held_until[line.slot] = island.absorbing_mvar - mvar, tally.lines_held_until
    if tally.in_turn and tally.unit_count:
        tally.lines_held_until = max(tally.lines_held_until, tally.step)
    _switch_on(sketch, line)
    sketch.closed_lines[tally.closed_lines], tally.closed_lines = index, tally.closed_lines + 1
    for near, far in ((line.from_bus, line.to_bus), (line.to_bus, line.from_bus)):
        if island_of[far] == _NONE:
            island_of[far], sketch.on_at[layout.FIRST_BUS + far] = island_of[near], tally.step
    if tally.rated:
        tally.trapped_mw += connect(
            sketch.feeders,
            line.from_bus,
            line.to_bus,
            sketch.rating_mw[index],
            abs(1 / line.susceptance),
            tally.reach_mw,
        )
    sketch.joins[seat, 0], sketch.joins[seat, 1] = line.from_bus, line.to_bus
    return True


@jit_inner
def _close_lines(grid: Grid, sketch: Sketch, priorities: Priorities) -> int:
    tally, waiting, seat, seats = sketch.tally[0], sketch.waiting_lines, 0, grid.spec[0].operators
    for at in range(len(priorities.lines) - tally.line_count, len(priorities.lines)):
        if seat == seats:
            break
        index = waiting[at]
        line = grid.lines[index]
        if not (_was_live(sketch, line.from_bus) or _was_live(sketch, line.to_bus)):
            continue
        is_loop = sketch.island_of[line.from_bus] == sketch.island_of[line.to_bus]
        if is_loop and not priorities.traits[line.slot].needed:
            pass
        elif sketch.on_at[line.slot] == _OFF:
            if not _is_free(sketch, priorities, line.slot):
                continue
            if not _close(grid, sketch, index, seat):
                return seat
            seat += 1
        _take_out(waiting, len(priorities.lines) - tally.line_count, at)
        tally.line_count -= 1
    for at in range(tally.first_loop, len(grid.lines)):
        line = grid.lines[sketch.lines_by_weight[at]]
        if seat == seats:
            break
        if sketch.on_at[line.slot] != _OFF or not line.goal:
            tally.first_loop += at == tally.first_loop
        elif _was_live(sketch, line.from_bus) and sketch.island_of[line.from_bus] == sketch.island_of[line.to_bus]:
            if _is_free(sketch, priorities, line.slot):
                if not _close(grid, sketch, sketch.lines_by_weight[at], seat):
                    break
                seat += 1
    return seat


@jit_inner
def _tie(sketch: Sketch, one: int, other: int) -> None:
    kept, gone = min(one, other), max(one, other)
    for field in range(1, 1 + SUM_FIELDS):
        sketch.island_sums[kept, field] += sketch.island_sums[gone, field]
    sketch.islands[gone].stands = False
    for bus, island in enumerate(sketch.island_of):
        sketch.island_of[bus] = kept if island == gone else island


@jit_inner
def _enlist(grid: Grid, sketch: Sketch, index: int) -> None:
    unit, tally = grid.units[index], sketch.tally[0]
    own, tally.starting = sketch.starting[tally.starting], tally.starting + 1
    hot = sketch.on_at[unit.slot] <= unit.hot_until_step
    own.unit, own.stage, own.cranking_steps = (
        index,
        _CRANKING,
        unit.hot_cranking_steps if hot else unit.cold_cranking_steps,
    )
    own.most_mw = own.least_mw = 0.0


@jit_inner
def _give(sketch: Sketch, bus: int, most_mw: float, least_mw: float) -> None:
    if sketch.tally[0].rated:
        sketch.tally[0].trapped_mw += give(sketch.feeders, bus, most_mw, least_mw, 0.0)


@jit_inner
def _advance_units(grid: Grid, sketch: Sketch) -> bool:
    """Whether any has yet to come online."""
    tally, pending = sketch.tally[0], False
    for at in range(tally.starting - 1, -1, -1):
        own = sketch.starting[at]
        unit = grid.units[own.unit]
        island, past = (
            sketch.islands[sketch.island_of[unit.bus]],
            tally.step - sketch.on_at[unit.slot] - own.cranking_steps,
        )
        if own.stage == _CRANKING and past >= 0:
            own.stage, island.inertia = _RAMPING, island.inertia + unit.inertia_mws
            island.absorbing_mvar -= unit.min_mvar
            island.holding_mva += unit.rating_mva * (not unit.plant)
            island.step_mw -= unit.cranking_mw * (past == 0 and own.cranking_steps > 0)
        capacity_mw = available(grid, unit, tally.step + unit.ramping_steps)
        if own.stage == _RAMPING and past >= unit.ramping_steps:
            own.stage, island.response = _ONLINE, island.response + sketch.responses[own.unit]
            island.capacity_mw, island.floor_mw = island.capacity_mw + capacity_mw, island.floor_mw + unit.min_mw
            island.ramp_mw += min(unit.ramp_mw, unit.max_mw - unit.min_mw)
        least_mw, most_mw = unit.min_mw, min(unit.min_mw + unit.ramp_mw * (past - unit.ramping_steps + 1), capacity_mw)
        if own.stage < _ONLINE:
            least_mw = most_mw = -unit.cranking_mw if past < 0 else (past + 0.5) * unit.min_mw / unit.ramping_steps
        _give(sketch, unit.bus, most_mw - own.most_mw, least_mw - own.least_mw)
        own.most_mw, own.least_mw = most_mw, least_mw
        if own.stage < _ONLINE:
            island.starting_mw, pending = island.starting_mw + most_mw, True
            island.relief_steps = min(island.relief_steps, max(unit.ramping_steps / 2 - past + 1, 1.0))
        elif most_mw < unit.max_mw or unit.points:
            island.ceiling_mw += most_mw
        else:
            island.full_mw, tally.starting = island.full_mw + unit.max_mw, tally.starting - 1
            sketch.starting[at] = sketch.starting[tally.starting]
    return pending


@jit_inner
def _storage_range(grid: Grid, island: Row) -> tuple[float, float]:
    """From which it could come to rest over some steps."""
    hours = grid.spec[0].step_minutes / 60
    low = max(
        -island.charge_mw,
        island.setpoint_mw - island.battery_ramp_mw,
        (island.stored_mwh - island.capacity_mwh) / (2 * hours),
    )
    high = min(island.discharge_mw, island.setpoint_mw + island.battery_ramp_mw, island.stored_mwh / (2 * hours))
    return min(low, high), high


@jit_inner
def _most_output_mw(island: Row) -> float:
    return island.starting_mw + min(
        island.ceiling_mw + island.full_mw, island.floor_mw + island.flexible_mw + island.ramp_mw
    )


@jit_inner
def _budget(grid: Grid, sketch: Sketch, island: Row) -> None:
    strength = island.inertia * island.response
    if strength != island.strength:
        foreseen, sizes, at = np.sqrt(strength), sketch.foreseen_mw, 0
        while at < len(sizes) - 1 and sizes[at + 1] <= foreseen:
            at += 1
        after = min(at + 1, len(sizes) - 1)
        share = min(max((foreseen - sizes[at]) / max(sizes[after] - sizes[at], 1e-12), 0.0), 1.0)
        correction = sketch.corrections[at] + share * (sketch.corrections[after] - sketch.corrections[at])
        island.strength, island.limit_mw = strength, foreseen * correction
        # A battery gives its lag's average over the time in which such a step would reach the nadir.
        spec = grid.spec[0]
        lags = -4 * island.inertia * spec.nadir_limit_hz / (spec.frequency_hz * island.limit_mw * sketch.tally[0].lag_s)
        island.storage_effect = 1 - (1 - np.exp(-lags)) / lags
    if strength == 0:  # inverters alone, beside which a following battery is too slow to count
        island.storage_effect = 1e-9
    high, drawn_mw = _storage_range(grid, island)[1], island.served_mw + island.cold_mw
    island.allowed_mw = island.limit_mw + island.storage_effect * (high - island.setpoint_mw)
    island.room_mw = (
        min(
            _most_output_mw(island),
            island.starting_mw
            + island.capacity_mw
            - sketch.tally[0].loss_share * drawn_mw * (sketch.tally[0].unit_count + sketch.tally[0].starting > 0),
        )
        + high
        - drawn_mw
        + 1e-6
    )


@jit_inner
def _spend(sketch: Sketch, island: Row, bus: int, mw: float) -> bool:
    if mw and (island.step_mw + mw > island.allowed_mw or mw > island.room_mw):
        return False
    if mw and sketch.tally[0].rated and mw > room_mw(sketch.feeders, bus):
        return False
    island.step_mw, island.room_mw = island.step_mw + mw, island.room_mw - mw
    return True


@jit_inner
def _start_units(grid: Grid, sketch: Sketch, priorities: Priorities) -> None:
    tally, waiting, seats = sketch.tally[0], sketch.waiting_units, grid.spec[0].operators
    for at in range(len(priorities.units) - tally.unit_count, len(priorities.units)):
        index = waiting[at]
        unit = grid.units[index]
        if not (
            seats
            and _was_live(sketch, unit.bus)
            and unit.earliest_step <= tally.step
            and _is_free(sketch, priorities, unit.slot)
        ):
            continue
        island = sketch.islands[sketch.island_of[unit.bus]]
        cranking = unit.hot_cranking_steps if tally.step <= unit.hot_until_step else unit.cold_cranking_steps
        if unit.plant and grid.spec[0].strength_ratio * (island.plants_mva + unit.rating_mva) > island.holding_mva:
            continue
        mw = unit.cranking_mw * (cranking > 0)
        rate_mw = min(
            0.9 * (island.limit_mw + min(island.droop_mw, island.forming_mw)), tally.block_mw * grid.spec[0].operators
        )
        coming_mw = priorities.traits[unit.slot].boldness * rate_mw * (1 + cranking + unit.ramping_steps)
        if (
            unit.min_mw
            and island.promised_mw + unit.min_mw
            > island.served_mw + coming_mw + island.charge_mw + island.forming_charge_mw
        ):
            sketch.held_until[unit.slot] = tally.step + 1
        elif _spend(sketch, island, unit.bus, mw):
            _switch_on(sketch, unit)
            _enlist(grid, sketch, index)
            island.promised_mw, island.starting_mw = island.promised_mw + unit.min_mw, island.starting_mw - mw
            island.plants_mva, island.lasting_mw = (
                island.plants_mva + unit.rating_mva * unit.plant,
                island.lasting_mw - mw,
            )
            _take_out(waiting, len(priorities.units) - tally.unit_count, at)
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
    full_bus, full_mw = _NONE, 0.0
    for at in range(tally.first_load, len(priorities.loads) * (most_mw >= tally.smallest_mw)):
        load = grid.loads[waiting[at]]
        if (
            (load.bus == full_bus and load.most_mw >= full_mw)
            or load.most_mw > most_mw
            or sketch.island_of[load.bus] == _NONE
            or not _is_free(sketch, priorities, load.slot)
        ):
            continue
        island = sketch.islands[sketch.island_of[load.bus]]
        spared = load.most_mw <= island.spared_mw and tally.served_mw + load.mw <= paced_mw
        spared = spared or island.promised_mw > island.served_mw or load.overdue_step < np.inf
        if spared and load.most_mw <= island.lasting_mw and _spend(sketch, island, load.bus, load.most_mw):
            island.lasting_mw -= load.most_mw
            _switch_on(sketch, load)
            island.served_mw, island.cold_mw = island.served_mw + load.mw, island.cold_mw + load.first_mw - load.mw
            island.absorbing_mvar += load.mvar
            _give(sketch, load.bus, -load.mw, -load.mw)
            island.spared_mw, tally.served_mw = island.spared_mw - load.most_mw, tally.served_mw + load.mw
            _take_out(waiting, tally.first_load, at)
            tally.first_load, seats = tally.first_load + 1, seats - 1
            if seats == 0:
                return
        else:
            full_bus, full_mw = load.bus, load.most_mw


@jit_inner
def _connect_batteries(grid: Grid, sketch: Sketch) -> None:
    seats = grid.spec[0].operators
    for battery in grid.batteries:
        if seats and battery.goal and sketch.on_at[battery.slot] == _OFF and sketch.island_of[battery.bus] != _NONE:
            island, seats = sketch.islands[sketch.island_of[battery.bus]], seats - 1
            _switch_on(sketch, battery)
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


@jit_inner
def _arrive(grid: Grid, sketch: Sketch) -> None:
    """The black-start sources that come live at the end of the step."""
    step, arrivals = sketch.tally[0].step, sketch.arrivals
    for index, unit in enumerate(grid.units):
        sketch.on_at[unit.slot] = step if arrivals[index] == step else sketch.on_at[unit.slot]
    for index, battery in enumerate(grid.batteries, len(grid.units)):
        sketch.on_at[battery.slot] = step if arrivals[index] == step else sketch.on_at[battery.slot]
    wake_buses(grid, sketch)
    for index, unit in enumerate(grid.units):
        if arrivals[index] == step and sketch.island_of[unit.bus] != _NONE:
            _enlist(grid, sketch, index)
    for index, battery in enumerate(grid.batteries, len(grid.units)):
        if arrivals[index] == step and sketch.island_of[battery.bus] != _NONE:
            add_forming(grid, sketch.islands[sketch.island_of[battery.bus]], battery)


@jit_inner
def _settle(grid: Grid, sketch: Sketch, island: Row, banks: bool) -> float:
    """Set its batteries and outputs. Returns the MW by which it cannot balance, or passes its zenith."""
    tally, (low, high), drawn_mw = sketch.tally[0], _storage_range(grid, island), island.served_mw + island.cold_mw
    least_mw = island.starting_mw + island.floor_mw + max(island.flexible_mw - island.ramp_mw, 0.0)
    limit_mw = island.limit_mw
    if island.forming_mw:
        limit_mw += min(island.droop_mw, island.forming_mw)
        drawn_mw -= settle_forming(grid, island, drawn_mw - _most_output_mw(island) - high, drawn_mw - least_mw - low)
    wish = min(low if banks and tally.largest_mw > limit_mw else 0.0, drawn_mw - least_mw)
    secure = island.setpoint_mw + (island.step_mw - limit_mw) / island.storage_effect
    setpoint = min(max(wish, secure, drawn_mw - _most_output_mw(island), low), high)
    surplus_mw = (setpoint - island.setpoint_mw) * (setpoint < island.setpoint_mw) - island.step_mw
    lacking_mw = max(least_mw + setpoint - drawn_mw, surplus_mw - tally.zenith_share * limit_mw - 1e-9, 0.0)
    lacking_mw += max(drawn_mw - setpoint - _most_output_mw(island), 0.0)
    island.flexible_mw = max(drawn_mw - setpoint - island.starting_mw - island.floor_mw, 0.0)
    island.stored_mwh -= setpoint * grid.spec[0].step_minutes / 60
    island.setpoint_mw, island.cold_mw = setpoint, island.cold_mw * tally.cold_kept
    return lacking_mw


@jit
def sketched_delay(grid: Grid, sketch: Sketch, priorities: Priorities, enough: float) -> float:
    """The weighted delay, with a price on each step that lacks load. It stops early once that is past `enough`."""
    copy_into(sketch.tally, sketch.first_tally)
    copy_into(sketch.islands, sketch.first_islands)
    copy_into(sketch.island_of, sketch.first_island_of)
    copy_into(sketch.feeders, sketch.first_feeders)
    copy_into(sketch.on_at, sketch.first_on_at)
    tally = sketch.tally[0]
    tally.line_count, tally.unit_count = (
        copy_into(sketch.waiting_lines, priorities.lines),
        copy_into(sketch.waiting_units, priorities.units),
    )
    copy_into(sketch.waiting_loads, priorities.loads)
    for index, unit in enumerate(grid.units):
        sketch.held_until[unit.slot] = 0
        if sketch.on_at[unit.slot] != _OFF:
            _enlist(grid, sketch, index)
    while (
        tally.step < grid.spec[0].max_steps and tally.step - tally.last_switched < _PATIENCE and tally.delay <= enough
    ):
        tally.step, tally.switched = tally.step + 1, False
        for island in sketch.islands:
            island.step_mw = island.starting_mw = island.ceiling_mw = 0.0
            island.relief_steps = island.lasting_mw = np.inf
        pending = _advance_units(grid, sketch)
        closed = _close_lines(grid, sketch, priorities)
        _connect_batteries(grid, sketch)
        for island in sketch.islands:
            if island.stands:
                _budget(grid, sketch, island)
                if island.forming_mw:
                    budget_forming(grid, sketch, island, priorities.habits[0].trust)
        _start_units(grid, sketch, priorities)
        _pick_up_loads(grid, sketch, priorities)
        for island in sketch.islands:
            lacking_mw = _settle(grid, sketch, island, priorities.habits[0].banks != 0) if island.stands else 0.0
            if lacking_mw > 1e-6:
                tally.delay += tally.shortfall_price * (lacking_mw + tally.block_mw / 4)
        for one, other in sketch.joins[: closed * (len(sketch.islands) > 1)]:
            if sketch.island_of[one] != sketch.island_of[other]:
                _tie(sketch, sketch.island_of[one], sketch.island_of[other])
        if tally.step <= max(grid.spec[0].last_change, tally.last_arrival):
            tally.delay += price_of_lateness(grid, sketch)
            _arrive(grid, sketch)
        left = tally.unit_count + len(priorities.loads) - tally.first_load + len(priorities.lines) - tally.closed_lines
        if not (left or pending or tally.switched):
            break
        if pending or tally.switched or tally.step < max(grid.spec[0].last_opening, tally.last_arrival):
            tally.last_switched = tally.step
        tally.delay += tally.weight_off + tally.shortfall_price / 4 * tally.trapped_mw * (tally.trapped_mw > 1e-3)
    return tally.delay + max(tally.weight_off, 0.0) * (grid.spec[0].max_steps - tally.step) * (
        tally.step - tally.last_switched >= _PATIENCE
    )

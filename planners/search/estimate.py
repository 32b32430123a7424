"""An estimate of the delay still to come, from a quick schedule that ignores dispatch and ratings.

It only ranks nodes. It is no bound, and nothing in a plan rests on it. Times count the steps after
the state that is being estimated.
"""

import numpy as np

from planners.search.layout import Beam
from restore_env.compiled import NONE, Array, Grid, cranking_from, is_live, is_on, jit_inner, layout

_DOOMED = 1e4
"""Times the weight of all units, the cost of a start whose minimum output is likely to find no load."""


@jit_inner
def _spread_from(beam: Beam, tail: int) -> None:
    """Update each bus's distance from the live network, breadth first from the buses in the queue."""
    head = 0
    while head < tail:
        bus, head = beam.estimate_queue[head], head + 1
        for other in beam.neighbours[beam.neighbour_start[bus] : beam.neighbour_start[bus + 1]]:
            if beam.estimate_places[other].hops > beam.estimate_places[bus].hops + 1:
                beam.estimate_places[other].hops, beam.estimate_places[other].via = (
                    beam.estimate_places[bus].hops + 1,
                    bus,
                )
                beam.estimate_queue[tail], tail = other, tail + 1


@jit_inner
def _connect(beam: Beam, bus: int, time: int) -> int:
    """Energise the shortest path to `bus`, a line a step after `time`. Returns when that ends."""
    hops = beam.estimate_places[bus].hops
    for at in range(hops):
        place = beam.estimate_places[bus]
        beam.estimate_queue[at], place.live_at, place.hops = bus, time + hops - at, 0
        bus = place.via
    _spread_from(beam, hops)
    return time + hops


@jit_inner
def schedule_lines(grid: Grid, beam: Beam, state: Array, reach_mw: float) -> float:
    """Give each bus a time: paths to the nearest units first, then to batteries, then to the heaviest loads.

    Units that need more than `reach_mw` to crank are in no hurry. Returns the lines' delay.
    """
    tail, far = 0, len(beam.estimate_places) + 1
    for bus, place in enumerate(beam.estimate_places):
        place.live_at = place.hops = 0 if is_live(state, bus) else far
        if is_live(state, bus):
            beam.estimate_queue[tail], tail = bus, tail + 1
    _spread_from(beam, tail)
    time = 0
    while True:
        best, best_rate = NONE, -1.0
        for unit in grid.units:
            hops = beam.estimate_places[unit.bus].hops
            if 0 < hops < far:
                rate = unit.weight / hops * (1.0 if unit.cranking_mw <= reach_mw else 1e-3)
                if rate > best_rate:
                    best, best_rate = unit.bus, rate
        for battery in grid.batteries:
            hops = beam.estimate_places[battery.bus].hops
            if 0 < hops < far and beam.settings[0].battery_urge / hops > max(best_rate, 0.0):
                best, best_rate = battery.bus, beam.settings[0].battery_urge / hops
        if best == NONE:
            break
        time = _connect(beam, best, time)
    for battery in grid.batteries:
        if 0 < beam.estimate_places[battery.bus].hops < far:
            time = _connect(beam, battery.bus, time)
    for index in beam.load_order:
        if beam.estimate_places[grid.loads[index].bus].hops > 0:
            time = _connect(beam, grid.loads[index].bus, time)
    delay, waited, left = 0.0, 0, grid.spec[0].max_steps - state[layout.STEP]
    for index in beam.line_order:
        if not is_on(state, grid.lines[index]):
            delay, waited = delay + grid.lines[index].weight * min(waited, left), waited + 1
    return delay


@jit_inner
def _enter(grid: Grid, beam: Beam, index: int, now: int, start: int, span: int) -> int:
    """Put the phases of a unit started at `start` into the forecast, and return the forecast's new length."""
    unit = grid.units[index]
    spinning = start + cranking_from(unit, now + start)
    online, last = spinning + unit.ramping_steps, len(beam.forecast) - 2
    span = _extend(beam, span, min(online, last))
    beam.forecast[min(max(spinning, 0), last)].inertia += unit.inertia_mws
    beam.forecast[min(max(online, 0), last)].response += beam.responses[index]
    beam.forecast[min(max(start, 0), last)].cranking_mw += unit.cranking_mw
    beam.forecast[min(max(spinning, 0), last)].cranking_mw -= unit.cranking_mw
    return span


@jit_inner
def _extend(beam: Beam, span: int, time: int) -> int:
    for step in beam.forecast[span + 1 : time + 1]:
        step.inertia = step.response = step.cranking_mw = step.floor_mw = 0.0
    return max(span, time)


@jit_inner
def schedule_units(grid: Grid, beam: Beam, state: Array, limit_mw: float) -> tuple[float, int]:
    """Start a unit a step as buses and the limit allow, and forecast the limit, which is `limit_mw` now.

    As in the closed form, it grows with the root of inertia times governor response. Returns the
    delay of units and batteries, and the time from which the forecast stays as it is.
    """
    now, left = int(state[layout.STEP]), int(grid.spec[0].max_steps - state[layout.STEP])
    span, waiting, delay = _extend(beam, -1, 0), 0, 0.0
    for index, unit in enumerate(grid.units):
        beam.estimate_unit_marks[index] = unit.goal and not is_on(state, unit)
        waiting += beam.estimate_unit_marks[index]
        if is_on(state, unit):
            start = int(state[unit.slot]) - now
            span = _enter(grid, beam, index, now, start, span)
            online = start + cranking_from(unit, now + start) + unit.ramping_steps
            if online <= left:
                beam.forecast[max(online, 0)].floor_mw += unit.min_mw
        elif unit.goal:
            span = _extend(
                beam, span, min(max(beam.estimate_places[unit.bus].live_at + 1, unit.earliest_step - now), left)
            )
    for battery in grid.batteries:
        if battery.goal and not is_on(state, battery):
            span = _extend(beam, span, min(max(beam.estimate_places[battery.bus].live_at, 1), left))
            weight = battery.weight + beam.settings[0].battery_urge
            delay += weight * min(max(beam.estimate_places[battery.bus].live_at - 1, 0), left)
    inertia = response = 0.0
    scale = limit_mw / np.sqrt(beam.forecast[0].inertia * beam.forecast[0].response)
    time = 0
    while time <= min(span, left):
        step = beam.forecast[time]
        step.most_bank_mw = step.step_up_mw = 0.0
        for battery in grid.batteries:
            if battery.goal and beam.estimate_places[battery.bus].live_at <= time:
                step.most_bank_mw += battery.charge_mw + battery.discharge_mw
                step.step_up_mw += min(battery.charge_mw + battery.discharge_mw, battery.ramp_mw)
        step.limit_mw = scale * np.sqrt((inertia + step.inertia) * (response + step.response))
        best = NONE
        for index in range(len(grid.units) if waiting and time else 0):
            unit = grid.units[index]
            if (
                beam.estimate_unit_marks[index]
                and beam.estimate_places[unit.bus].live_at < time
                and now + time >= unit.earliest_step
            ):
                fits = unit.cranking_mw <= step.limit_mw + 0.9 * step.step_up_mw
                if fits and (best == NONE or unit.weight > grid.units[best].weight):
                    best = index
        if best != NONE:
            beam.estimate_unit_marks[best], waiting = 0, waiting - 1
            delay += grid.units[best].weight * (time - 1)
            span = _extend(beam, _enter(grid, beam, best, now, time, span), time + 1)
        elif waiting and time == 0:
            span = _extend(beam, span, 1)
        inertia, response, time = inertia + step.inertia, response + step.response, time + 1
    for index, unit in enumerate(grid.units):
        delay += unit.weight * left * beam.estimate_unit_marks[index]
    return delay, min(span, left)


@jit_inner
def _first_fit(beam: Beam, span: int, mw: float) -> int:
    """The first time at which a block of `mw` can be picked up, or `NONE`."""
    low, high = 0, span + 1
    while low < high:
        middle = (low + high) // 2
        if beam.forecast[middle].limit_mw + 0.9 * beam.forecast[middle].step_up_mw >= mw:
            high = middle
        else:
            low = middle + 1
    return low if low <= span else NONE


@jit_inner
def schedule_loads(
    grid: Grid, beam: Beam, state: Array, taken: int, span: int, served_mw: float, bank_mw: float
) -> float:
    """The delay of the loads still off, `taken` aside: heaviest first, each in the first free step that suits it.

    Blocks above the limit draw on the batteries' room to step up, `bank_mw` now, and smaller ones
    restore it. When it runs out, all that follows comes later by the fraction of a step that is missing.
    """
    left, forecast = int(grid.spec[0].max_steps - state[layout.STEP]), beam.forecast
    delay, used = 0.0, 0
    for index in beam.load_order:
        load = grid.loads[index]
        if index == taken or is_on(state, load):
            continue
        fit = _first_fit(beam, span, load.most_mw) if load.most_mw > forecast[0].limit_mw else 0
        time = first = max(fit, beam.estimate_places[load.bus].live_at, 1)
        while time <= used and forecast[time].next_free != time:
            time = forecast[time].next_free
        if fit == NONE or time > left:
            delay += load.weight * left
            continue
        for empty in range(used + 1, time + 1):
            forecast[empty].next_free, forecast[empty].mw, forecast[empty].weight = empty, 0.0, 0.0
        used = max(used, time)
        while first != time:
            forecast[first].next_free, first = time + 1, forecast[first].next_free
        forecast[time].next_free, forecast[time].mw, forecast[time].weight = time + 1, load.most_mw, load.weight
        forecast[time].plain_mw = load.mw

    lag, floor_mw, doomed = 0.0, forecast[0].floor_mw, False
    for time in range(1, max(used, span) + 1):
        step, mw = forecast[min(time, span)], forecast[time].mw if time <= used else 0.0
        bank_mw += (step.most_bank_mw - forecast[min(time - 1, span)].most_bank_mw) / 2
        bank_mw = min(bank_mw + step.limit_mw - mw - step.cranking_mw * (time <= span), step.most_bank_mw)
        if bank_mw < 0:
            lag, bank_mw = lag - bank_mw / max(step.limit_mw, 1e-3), 0.0
        elif mw == 0.0:
            lag = max(lag - 1, 0.0)
        if time <= used:
            delay += forecast[time].weight * min(time - 1 + lag, left)
        served_mw, floor_mw = (
            served_mw + (forecast[time].plain_mw if mw else 0.0),
            floor_mw + step.floor_mw * (time <= span),
        )
        doomed |= floor_mw > served_mw + step.most_bank_mw / 2 + 1e-6
    return delay + _doom(grid) * doomed


@jit_inner
def _doom(grid: Grid) -> float:
    cost = 0.0
    for unit in grid.units:
        cost += _DOOMED * (unit.weight + 1)
    return cost


@jit_inner
def fit_loads(grid: Grid, beam: Beam, state: Array, taken: int, span: int, served_mw: float, bank_mw: float) -> float:
    """As `schedule_loads`, but each step takes the heaviest block that the limit and the batteries' room allow.

    That is nearer the truth where small blocks can fill the steps in which the batteries recover.
    """
    left, forecast, waiting = int(grid.spec[0].max_steps - state[layout.STEP]), beam.forecast, beam.estimate_load_marks
    count, weight = 0, 0.0
    for index in beam.load_order:
        if index != taken and not is_on(state, grid.loads[index]):
            waiting[count], count, weight = index, count + 1, weight + grid.loads[index].weight
    delay, first, floor_mw, doomed = 0.0, 0, forecast[0].floor_mw, False
    for time in range(1, left + 1):
        step, mw = forecast[min(time, span)], 0.0
        bank_mw += (step.most_bank_mw - forecast[min(time - 1, span)].most_bank_mw) / 2
        free_mw = step.limit_mw - step.cranking_mw * (time <= span)
        for at in range(first, count):
            load = grid.loads[waiting[at]]
            if (
                load.most_mw <= free_mw + 0.9 * min(bank_mw, step.step_up_mw)
                and beam.estimate_places[load.bus].live_at <= time
            ):
                for later in range(at, first, -1):
                    waiting[later] = waiting[later - 1]
                first, mw, weight = first + 1, load.most_mw, weight - load.weight
                served_mw += load.mw
                break
        bank_mw = min(max(bank_mw + (free_mw - mw) / 0.9, 0.0), step.most_bank_mw)
        floor_mw += step.floor_mw * (time <= span)
        doomed |= floor_mw > served_mw + step.most_bank_mw / 2 + 1e-6
        delay += weight
        if first == count and time >= span:
            break
    return delay + _doom(grid) * doomed


@jit_inner
def thrift_terms(grid: Grid, state: Array, thrift: float) -> tuple[float, float, float]:
    """While units wait: a price per Mvar of charging, the Mvar that no load absorbs, and the MW free for more load.

    At a `thrift` of 1, using up all that the started units can absorb costs as much as a step's delay to the others.
    """
    if thrift == 0:
        return 0.0, 0.0, np.inf
    weight = absorbed = capacity = cranking = charging = 0.0
    for unit in grid.units:
        if is_on(state, unit):
            absorbed, capacity = absorbed + min(max(-unit.min_mvar, 0.0), 0.3 * unit.max_mw), capacity + unit.max_mw
        elif unit.goal:
            weight, cranking = weight + unit.weight, max(cranking, unit.cranking_mw)
    for index, line in enumerate(grid.lines):
        charging += is_on(state, line) * grid.branches[index].charging_pu * grid.spec[0].base_mva
    for load in grid.loads:
        charging -= is_on(state, load) * load.mvar
    spare_mw = 0.95 * capacity - cranking - state[layout.SERVED_MW] if cranking else np.inf
    return thrift * weight / max(absorbed, 1e-3 * capacity), charging, spare_mw

"""What the network lets come on, and the state in which it has."""

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.islands import apart_island
from restore_env._engine.arrays.layout import (
    ALREADY_ON,
    BATTERY,
    FINE,
    FIRST_BUS,
    FIRST_SETPOINT,
    LINE,
    LOAD,
    NO_LIVE_PATH,
    NONE,
    OUT_OF_SERVICE,
    SERVED_MW,
    STEP,
    STILL_OFF,
    TOO_EARLY,
    UNIT,
    WEIGHT_OFF,
)
from restore_env._engine.arrays.vectors import (
    copy_into,
    is_live,
    is_on,
    order_at,
    order_fault,
    set_fault,
    set_order,
)
from restore_env._engine.arrays.work import Work
from restore_env._engine.frequency.response import cranking_change, disturbance
from restore_env._engine.rules.failures import fail_starts
from restore_env._engine.rules.forecast_margin import draw_error, is_due
from restore_env._engine.rules.strength import refuse_weak_starts
from restore_env._engine.rules.ties import join
from restore_env._engine.rules.waiting import hold_units
from restore_env._jit.jit import Array, Row, jit_inner, jit_shared


@jit_inner
def line_rule(state: Array, line: Row) -> int:
    """`FINE` if one of the line's ends was live before this step."""
    # All is read first, here and below, so that masks need no branch. Those were mostly mispredicted.
    on, live = is_on(state, line), is_live(state, line.from_bus) | is_live(state, line.to_bus)
    return OUT_OF_SERVICE if not line.in_service else ALREADY_ON if on else FINE if live else NO_LIVE_PATH


@jit_inner
def bus_rule(grid: Grid, state: Array, element: Row, line: int) -> int:
    """`FINE` if the element's bus is live, or is an end of `line`, this step's."""
    on, live = is_on(state, element), is_live(state, element.bus)
    if line != NONE:
        live |= (element.bus == grid.lines[line].from_bus) | (element.bus == grid.lines[line].to_bus)
    return ALREADY_ON if on else FINE if live else NO_LIVE_PATH


@jit_inner
def unit_rule(grid: Grid, state: Array, unit: Row) -> int:
    """`FINE` if the unit's bus was live before this step, and its earliest start has come."""
    reason = bus_rule(grid, state, unit, NONE)
    return TOO_EARLY if reason == FINE and (state[STEP] + 1 < unit.earliest_step) | unit.black_start else reason


@jit_inner
def battery_rule(grid: Grid, state: Array, battery: Row, line: int) -> int:
    """As `bus_rule`. A black-start source that is off comes live by itself, and cannot be switched."""
    reason = bus_rule(grid, state, battery, line)
    return TOO_EARLY if reason == FINE and battery.black_start else reason


@jit_inner
def reachable(grid: Grid, state: Array, part: int, index: int, line: int) -> bool:
    """Whether these rules let an element come on in the next step, along with `line`."""
    if part == LINE:
        return line_rule(state, grid.lines[index]) == FINE
    if part == LOAD:
        return bus_rule(grid, state, grid.loads[index], line) == FINE
    if part == UNIT:
        return unit_rule(grid, state, grid.units[index]) == FINE
    return battery_rule(grid, state, grid.batteries[index], line) == FINE


@jit_inner
def can_join(grid: Grid, state: Array, move: Array, part: int, index: int) -> bool:
    """Whether an element is `reachable` along with the move's lines, and not in it yet."""
    found = False
    for seat in range(grid.spec[0].operators):
        if order_at(grid, move, part, seat) == index:
            return False
        found |= reachable(grid, state, part, index, order_at(grid, move, LINE, seat))
    return found


@jit_inner
def _switch_on(after: Array, element: Row) -> None:
    after[element.slot] = after[STEP]
    after[WEIGHT_OFF] -= element.weight
    after[STILL_OFF] -= 1


@jit_inner
def bus_of(grid: Grid, part: int, index: int) -> int:
    """Of a line, its first."""
    if part == LINE:
        return grid.lines[index].from_bus
    if part == LOAD:
        return grid.loads[index].bus
    return grid.units[index].bus if part == UNIT else grid.batteries[index].bus


@jit_inner
def slot_of(grid: Grid, part: int, index: int) -> int:
    if part == LINE:
        return grid.lines[index].slot
    if part == LOAD:
        return grid.loads[index].slot
    return grid.units[index].slot if part == UNIT else grid.batteries[index].slot


@jit_inner
def _close_lines(grid: Grid, work: Work, state: Array, move: Array, after: Array) -> None:
    for seat in range(grid.spec[0].operators):
        index, fault = order_at(grid, move, LINE, seat), order_fault(grid, work.faults, LINE, seat)
        set_fault(fault, FINE, NONE, 0.0, 0.0)
        if index != NONE:
            fault.reason = ALREADY_ON if is_on(after, grid.lines[index]) else line_rule(state, grid.lines[index])
        if grid.spec[0].wide:
            join(grid, work, state, move, after, seat)
        if index != NONE and fault.reason == FINE:
            _switch_on(after, grid.lines[index])
            for bus in (grid.lines[index].from_bus, grid.lines[index].to_bus):
                if not is_live(after, bus):
                    after[FIRST_BUS + bus] = after[STEP]


@jit_shared
def switch(grid: Grid, work: Work, state: Array, move: Array, after: Array) -> float:
    """Write `state` one step on into `after`, with the move's switching as far as the network allows it.

    Returns the disturbance in MW, and leaves each island's part of it in `work.islands`.
    """
    copy_into(after, state)
    after[STEP] += 1
    _close_lines(grid, work, state, move, after)
    for island in work.islands:
        island.switched_mw = island.picked_mw = island.loss_change_mw = 0.0
    first_mw = 0.0
    for index in range(len(grid.units) * work.outcome[0].assumes_corner):
        if work.late[index] and is_due(state, grid.units[index]):
            after[grid.units[index].slot] += 1  # it cranks on, and gives no relief
    for seat in range(grid.spec[0].operators):
        for part in (LOAD, UNIT, BATTERY):
            index, reason = order_at(grid, move, part, seat), FINE
            if index == NONE:
                pass
            elif part == LOAD:
                load = grid.loads[index]
                reason = bus_rule(grid, after, load, NONE)
                if reason == FINE:
                    _switch_on(after, load)
                    own = work.islands[apart_island(grid, work, load.bus)]
                    mw = load.first_mw * (1 + draw_error(work, index).real)
                    after[SERVED_MW], first_mw = after[SERVED_MW] + load.mw, first_mw + mw
                    own.switched_mw, own.picked_mw = own.switched_mw + mw, own.picked_mw + mw
            elif part == UNIT:
                reason = ALREADY_ON if is_on(after, grid.units[index]) else unit_rule(grid, state, grid.units[index])
                if reason == FINE:
                    _switch_on(after, grid.units[index])
            else:
                reason = battery_rule(grid, after, grid.batteries[index], NONE)
                if reason == FINE:
                    _switch_on(after, grid.batteries[index])
            set_fault(order_fault(grid, work.faults, part, seat), reason, NONE, 0.0, 0.0)
    if grid.spec[0].may_wait:
        hold_units(grid, work, state, after)
    if grid.spec[0].eventful:  # a machine that has failed gives a plant no strength
        fail_starts(grid, work, after, False)
    if grid.spec[0].strength_ratio:
        refuse_weak_starts(grid, work, move, after)
    if grid.spec[0].eventful:
        fail_starts(grid, work, after, True)
    total_mw = disturbance(grid, state, after, first_mw)
    if len(grid.origins) == 1:
        work.islands[0].switched_mw = total_mw
    for unit in grid.units[: len(grid.units) * (len(grid.origins) > 1)]:
        if is_on(after, unit) or is_on(state, unit):
            work.islands[work.apart[unit.bus]].switched_mw += cranking_change(state, after, unit)
    return total_mw


@jit_inner
def strike_refused(grid: Grid, work: Work, move: Array) -> None:
    """Take out of `move` the orders that the last switching did not carry out."""
    for seat in range(grid.spec[0].operators):
        for part in range(FIRST_SETPOINT):
            if order_fault(grid, work.faults, part, seat).reason != FINE:
                set_order(grid, move, part, seat, NONE)

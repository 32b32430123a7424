"""The greedy policy: the heaviest secure action now, unless it leads into a dead end.

It lives in the kernel because it is also the witness that a scenario can be finished, and the
look-ahead with which other planners check a start.

A `cap_mw` of NaN means that the simulator judges each step. A number replaces the simulator by
that cap on the disturbance, for planners that follow a rule of their own.
"""

import numpy as np

from restore_env._kernel.balance import allowed_setpoint, balances_at_rest
from restore_env._kernel.flows import HOPS, WAY_IN
from restore_env._kernel.frequency import gather
from restore_env._kernel.jit import jit, jit_inner, jit_shared
from restore_env._kernel.layout import (
    BATTERY,
    CAPACITY,
    COMPLETED,
    END,
    FINE,
    FIRST_SETPOINT,
    ISLAND_FAULT,
    NONE,
    RAMP,
    RATING,
    RUNNING,
    SERVED_MW,
    SIMULATED,
    STEP,
    STILL_OFF,
    TOLERANCE_MW,
    UNBALANCED,
    Array,
    Grid,
    Row,
    Work,
    clip,
    copy_into,
    is_live,
    is_on,
    set_move,
    starting_up,
)
from restore_env._kernel.limits import island_limit, step_limit
from restore_env._kernel.setpoints import RESTING, at_rest, attempt, choose_setpoints, set_levers
from restore_env._kernel.transition import bus_rule, line_rule, switch

# Rows of `work.spare`.
_BARRED, _UNITS_TRIED, _AHEAD, _FURTHER, _AHEAD_MOVE = range(5)
FIRST_FREE_ROW = 5
RETRY_STEPS = 8
"""After several refusals in one step, the other candidates of that kind are looked at only once in so many steps."""
_MANY_UNITS = 12
"""An island with more is large, and looks at less in a step, since each look costs far more."""


@jit_inner
def count_hops(grid: Grid, state: Array, hops: Array) -> None:
    """Fill `hops` with the lines from each dead bus to the nearest dead bus with a unit, through dead buses."""
    for bus in range(len(hops)):
        hops[bus] = len(hops)
    for unit in grid.units:
        if not is_live(state, unit.bus):
            hops[unit.bus] = 0
    changed = True
    while changed:
        changed = False
        for line in grid.lines:
            one, other = line.from_bus, line.to_bus
            if line.goal and abs(hops[one] - hops[other]) > 1 and not (is_live(state, one) or is_live(state, other)):
                hops[one if hops[one] > hops[other] else other] = min(hops[one], hops[other]) + 1
                changed = True


@jit_inner
def dead_end(state: Array, line: Row) -> int:
    """The bus that closing `line` would energise, or `NONE`."""
    return line.to_bus if not is_live(state, line.to_bus) else NONE if is_live(state, line.from_bus) else line.from_bus


@jit_inner
def heaviest_battery(grid: Grid, state: Array, line: int) -> int:
    """The battery to connect along with `line`, or `NONE`."""
    best = NONE
    for index, battery in enumerate(grid.batteries):
        if bus_rule(grid, state, battery, line) == FINE and (
            best == NONE or battery.weight > grid.batteries[best].weight
        ):
            best = index
    return best


@jit_inner
def _line_value(grid: Grid, work: Work, state: Array, line: int) -> float:
    """Its weight and that of the battery that it allows. Ties go to the line that leads soonest to a unit."""
    if line == NONE:
        return -1e-7
    bus, battery = dead_end(state, grid.lines[line]), heaviest_battery(grid, state, line)
    value = grid.lines[line].weight + (grid.batteries[battery].weight if battery != NONE else 0.0)
    return value + (1e-7 / (1 + work.nodes[HOPS, bus]) if bus != NONE else 0.0)


@jit_inner
def _heaviest_choice(grid: Grid, work: Work, state: Array, ceilings: tuple[float, float]) -> tuple[int, int]:
    """The line and load that weigh most together. A load must be under the first ceiling, or under
    the second if a battery is connected with it."""
    barred, way_in, free_line = work.spare[_BARRED], work.nodes[WAY_IN], NONE
    for bus in range(len(way_in)):
        way_in[bus] = NONE
    for index, line in enumerate(grid.lines):
        if line_rule(state, line) == FINE and not barred[line.slot]:
            value, bus = _line_value(grid, work, state, index), dead_end(state, line)
            if value > _line_value(grid, work, state, free_line):
                free_line = index
            if bus != NONE and value > _line_value(grid, work, state, int(way_in[bus])):
                way_in[bus] = index
    best, best_value = (free_line, NONE), -np.inf
    for index, load in enumerate(grid.loads):
        if is_on(state, load) or barred[load.slot] or not (is_live(state, load.bus) or way_in[load.bus] != NONE):
            continue
        line = free_line if is_live(state, load.bus) else int(way_in[load.bus])
        value = load.weight + _line_value(grid, work, state, line)
        if value > best_value and load.mw < ceilings[int(heaviest_battery(grid, state, line) != NONE)]:
            best, best_value = (line, index), value
    return best


@jit_inner
def _accept(grid: Grid, work: Work, state: Array, move: Array, after: Array, cap_mw: float, sure_mw: float) -> bool:
    """Complete `move` with setpoints, make its transition, and say whether it will do."""
    disturbance_mw = switch(grid, work, state, move, 0, after)
    work.faults[ISLAND_FAULT].reason = FINE
    if np.isnan(cap_mw):
        if 0 <= disturbance_mw < sure_mw and at_rest(grid, state):
            done = attempt(grid, work, state, move, after, 0)
            if done or len(grid.batteries) == 0:  # else a battery may yet carry it, as it would in real play
                return done
        return choose_setpoints(grid, work, state, move, after, RESTING, SIMULATED) and balances_at_rest(
            grid, work, after
        )
    room = cap_mw - disturbance_mw
    if room < -TOLERANCE_MW:
        return False
    for index, battery in enumerate(grid.batteries):
        held = state[battery.setpoint_slot]
        if held != 0.0:
            setpoint, _ = allowed_setpoint(grid, state, battery, clip(0.0, held - 0.8 * room, held + 0.8 * room))
            move[FIRST_SETPOINT + index], room = setpoint, max(room - abs(setpoint - held), 0.0)
    return attempt(grid, work, state, move, after, 0)


@jit_inner
def _nadir_ceiling(grid: Grid, work: Work, state: Array, move: Array, after: Array, cap_mw: float) -> float:
    """A disturbance above which nothing is worth trying with the move's batteries."""
    if not np.isnan(cap_mw):
        return cap_mw + TOLERANCE_MW
    switch(grid, work, state, move, 0, after)
    gather(grid, work, state, after)
    limit_mw = island_limit(grid, work, 1.0)
    return 1.02 * (limit_mw + max(set_levers(grid, work, state, limit_mw)[1], 0.0))


@jit_inner
def _bar_all_but_due(grid: Grid, state: Array, barred: Array) -> None:
    for load in grid.loads:
        if is_live(state, load.bus) and (load.bus + int(state[STEP])) % RETRY_STEPS != 0:
            barred[load.slot] = 1.0
    for index, line in enumerate(grid.lines):
        if dead_end(state, line) == NONE and (index + int(state[STEP])) % RETRY_STEPS != 0:
            barred[line.slot] = 1.0


@jit_shared
def _best_with(
    grid: Grid, work: Work, state: Array, unit: int, move: Array, after: Array, cap_mw: float, sure_mw: float
) -> bool:
    """The heaviest acceptable move that starts `unit`, or no unit. False if there is none."""
    barred, ceilings, checked_line = work.spare[_BARRED], (np.inf, np.inf), NONE
    for at in range(len(barred)):
        barred[at] = 0.0
    count_hops(grid, state, work.nodes[HOPS])
    refusals, patience = 0, 3 if len(grid.units) > _MANY_UNITS else 12
    while True:
        line, load = _heaviest_choice(grid, work, state, ceilings)
        set_move(grid, move, line, load, unit, heaviest_battery(grid, state, line))
        if _accept(grid, work, state, move, after, cap_mw, sure_mw):
            return True
        fault, disturbance_mw = work.faults[ISLAND_FAULT], switch(grid, work, state, move, 0, work.spare[-1])
        reason = fault.reason if after[END] == UNBALANCED else FINE
        refusals += reason == RATING
        if refusals == patience and reason == RATING:
            _bar_all_but_due(grid, state, barred)
        if load == NONE:
            if line == NONE or reason != RATING:
                return False
            barred[grid.lines[line].slot] = 1.0
            continue
        mw = grid.loads[load].mw
        if reason == RATING and line not in (NONE, checked_line) and dead_end(state, grid.lines[line]) == NONE:
            # A line that closes a loop may be the cause, rather than the load.
            checked_line = line
            set_move(grid, move, line, NONE, unit, NONE)
            if not _accept(grid, work, state, move, after, np.inf, 0.0):
                barred[grid.lines[line].slot] = 1.0
                continue
        ceiling = np.inf
        if reason == CAPACITY or (reason == RAMP and fault.needed_mw > fault.allowed_mw):
            ceiling = mw - (fault.needed_mw - fault.allowed_mw) + TOLERANCE_MW
            ceiling = ceiling if len(grid.batteries) == 0 else mw
        elif reason == FINE and disturbance_mw > 0:
            ceiling = min(mw, _nadir_ceiling(grid, work, state, move, after, cap_mw) - (disturbance_mw - mw))
        if move[BATTERY] == NONE:
            ceilings = (min(ceilings[0], ceiling), ceilings[1])
        else:
            ceilings = (ceilings[0], min(ceilings[1], ceiling))
        for twin in grid.loads:
            if twin.bus == grid.loads[load].bus and twin.mw == mw:
                barred[twin.slot] = 1.0


@jit
def viable(grid: Grid, work: Work, state: Array, cap_mw: float) -> bool:
    """Whether greedy play, with no further start, sees every start-up in `state` through.

    That fails when there will be too little load for a unit's minimum output, or no secure way to
    take the surplus when its cranking ends. Greedy's choice depends on the state alone, so from a
    viable state it plays the very steps that were looked at here.
    """
    now, then, move = work.spare[_AHEAD], work.spare[_FURTHER], work.spare[_AHEAD_MOVE]
    now, then = now[: len(state)], then[: len(state)]
    copy_into(now, state)
    # On a large island, steps of under half of today's limit are not worth simulating.
    sure_mw = step_limit(grid, work, state) / 2 if len(grid.units) > _MANY_UNITS and np.isnan(cap_mw) else 0.0
    while now[END] == RUNNING and starting_up(grid, now):
        if not _best_with(grid, work, now, NONE, move, then, cap_mw, sure_mw):
            return False
        now, then = then, now
    return now[END] != UNBALANCED


@jit_inner
def enough_load(grid: Grid, state: Array, unit: Row) -> bool:
    """Whether the load could, at best, reach the units' minimum outputs by the time `unit` is online."""
    floor, largest, waiting = unit.min_mw, 0.0, 0.0
    steps = unit.cranking_steps + unit.ramping_steps + 1
    if state[STEP] + steps > grid.spec[0].max_steps:
        return True
    for other in grid.units:
        if is_on(state, other):
            floor += other.min_mw
            steps = max(steps, int(state[other.slot] - state[STEP]) + other.cranking_steps + other.ramping_steps)
    if state[STEP] + steps > grid.spec[0].max_steps:
        return True
    for load in grid.loads:
        if load.goal and not is_on(state, load):
            largest, waiting = max(largest, load.mw), waiting + load.mw
    for battery in grid.batteries:
        floor -= battery.charge_mw
    return floor <= state[SERVED_MW] + min(waiting, steps * largest) + TOLERANCE_MW


@jit
def greedy_step(grid: Grid, work: Work, state: Array, move: Array, after: Array, cap_mw: float) -> bool:
    """Write the greedy move and the state after it. If none is acceptable, returns False and a wait."""
    tried, refusals, too_heavy_mw = work.spare[_UNITS_TRIED], 0, np.inf
    for at in range(len(grid.units)):
        tried[at] = bus_rule(grid, state, grid.units[at], NONE) != FINE
    hurried = len(grid.units) > _MANY_UNITS and starting_up(grid, state)
    while not (hurried and refusals >= 2):
        best, best_key = NONE, (-np.inf, 0.0)
        for index, unit in enumerate(grid.units):
            due = refusals < 2 - hurried or (index + int(state[STEP])) % RETRY_STEPS == 0
            if (
                not tried[index]
                and due
                and unit.cranking_mw < too_heavy_mw
                and (unit.weight, -unit.cranking_mw) > best_key
            ):
                best, best_key = index, (unit.weight, -unit.cranking_mw)
        if best == NONE:
            break
        tried[best] = 1.0
        if not enough_load(grid, state, grid.units[best]):
            continue
        if _best_with(grid, work, state, best, move, after, cap_mw, 0.0):
            if viable(grid, work, after, cap_mw):
                return True
            refusals += 1
        elif after[END] == UNBALANCED and work.faults[ISLAND_FAULT].reason != CAPACITY:
            refusals += 1
        else:
            too_heavy_mw = grid.units[best].cranking_mw
    if _best_with(grid, work, state, NONE, move, after, cap_mw, 0.0):
        return True
    set_move(grid, move, NONE, NONE, NONE, NONE)
    return False


@jit
def greedy_finishes(grid: Grid, work: Work, state: Array, move: Array, after: Array) -> bool:
    """Whether greedy play from `state` completes securely. The three vectors are overwritten."""
    idle = 0
    while state[END] == RUNNING and idle <= 2 * RETRY_STEPS:
        if not greedy_step(grid, work, state, move, after, np.nan):
            return False
        idle = idle + 1 if after[STILL_OFF] == state[STILL_OFF] and not starting_up(grid, after) else 0
        copy_into(state, after)
    return state[END] == COMPLETED

"""The greedy policy: the heaviest secure action now, unless it leads into a dead end.

It lives here because it is also the witness that a scenario can be finished, and the
look-ahead with which other planners check a start.

A `cap_mw` of NaN means that the simulator judges each step. A number replaces the simulator by
that cap on the disturbance, for planners that follow a rule of their own.
"""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import (
    BATTERY,
    CAPACITY,
    COMPLETED,
    END,
    FINE,
    FIRST_SETPOINT,
    ISLAND_FAULT,
    LINE,
    LOAD,
    NONE,
    RAMP,
    RATING,
    RUNNING,
    SERVED_MW,
    SIMULATED,
    SOLVED,
    STEP,
    STILL_OFF,
    TOLERANCE_MW,
    UNBALANCED,
    UNIT,
)
from restore_env._engine.arrays.ranges import allowed_setpoint
from restore_env._engine.arrays.vectors import clip, copy_into, is_live, is_on, set_move, stage_mw, starting_up
from restore_env._engine.arrays.work import Work
from restore_env._engine.frequency.response import gather
from restore_env._engine.queries.hints import (
    could_go_wrong,
    count_hops,
    dead_bus,
    enough_load,
    heaviest_battery,
    is_pending,
    is_too_weak,
    load_is_suspect,
)
from restore_env._engine.queries.secure_step import island_limit, step_limit
from restore_env._engine.queries.setpoints import RESTING, attempt, batteries_rest, choose_setpoints, set_levers
from restore_env._engine.rules.balance import balances_at_rest
from restore_env._engine.rules.limits import voltages_fail
from restore_env._engine.rules.switching import line_rule, switch, unit_rule
from restore_env._jit.jit import Array, Row, jit, jit_inner, jit_shared

RETRY_STEPS = 8
"""After several refusals in one step, the other candidates of that kind are looked at only once in so many steps."""
_MANY_UNITS = 12
"""An island with more is large, and looks at less in a step, since each look costs far more."""


@jit_inner
def _line_value(grid: Grid, work: Work, state: Array, line: int) -> float:
    """Its weight and that of the battery that it allows. Ties go to the line that leads soonest to a unit."""
    if line == NONE:
        return -1e-7
    bus, battery = dead_bus(state, grid.lines[line]), heaviest_battery(grid, state, line)
    value = grid.lines[line].weight + (grid.batteries[battery].weight if battery != NONE else 0.0)
    return value + (1e-7 / (1 + work.single_steps_hops[bus]) if bus != NONE else 0.0)


@jit_inner
def _heaviest_choice(grid: Grid, work: Work, state: Array, ceilings: tuple[float, float]) -> tuple[int, int]:
    """The line and load that weigh most together. A load must be under the first ceiling, or under
    the second if a battery is connected with it."""
    barred, way_in, free_line = work.single_steps_barred, work.single_steps_way_in, NONE
    for bus in range(len(way_in)):
        way_in[bus] = NONE
    for index, line in enumerate(grid.lines):
        if line_rule(state, line) == FINE and not barred[line.slot]:
            value, bus = _line_value(grid, work, state, index), dead_bus(state, line)
            if value > _line_value(grid, work, state, free_line):
                free_line = index
            if bus != NONE and value > _line_value(grid, work, state, way_in[bus]):
                way_in[bus] = index
    best, best_value = (free_line, NONE), -np.inf
    for index, load in enumerate(grid.loads):
        if is_on(state, load) or barred[load.slot] or not (is_live(state, load.bus) or way_in[load.bus] != NONE):
            continue
        line = free_line if is_live(state, load.bus) else way_in[load.bus]
        value = load.weight + _line_value(grid, work, state, line)
        if value > best_value and load.most_mw < ceilings[int(heaviest_battery(grid, state, line) != NONE)]:
            best, best_value = (line, index), value
    return best


@jit_inner
def _accept(grid: Grid, work: Work, state: Array, move: Array, after: Array, cap_mw: float, sure_mw: float) -> bool:
    """Complete `move` with setpoints, make its transition, and say whether it will do."""
    disturbance_mw = switch(grid, work, state, move, after)
    work.faults[ISLAND_FAULT].reason, work.voltages[0].checked = FINE, False
    if np.isnan(cap_mw):
        if 0 <= disturbance_mw < sure_mw and batteries_rest(grid, state):
            done = attempt(grid, work, state, move, after, SOLVED)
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
        if held != 0.0 and not battery.forming:
            setpoint, _ = allowed_setpoint(grid, state, battery, clip(0.0, held - 0.8 * room, held + 0.8 * room))
            move[FIRST_SETPOINT + index], room = setpoint, max(room - abs(setpoint - held), 0.0)
    return attempt(grid, work, state, move, after, 0)


@jit_inner
def _nadir_ceiling(grid: Grid, work: Work, state: Array, move: Array, after: Array, cap_mw: float) -> float:
    """A disturbance above which nothing is worth trying with the move's batteries."""
    if not np.isnan(cap_mw):
        return cap_mw + TOLERANCE_MW
    switch(grid, work, state, move, after)
    gather(grid, work, state, after)
    limit_mw = island_limit(grid, work, 1.0)
    # Where a larger step can be the safer one, this passes over some that would do; it never lets one through.
    return 1.02 * (limit_mw + max(set_levers(grid, work, state, limit_mw)[1], 0.0))


@jit_inner
def _bar_all_but_due(grid: Grid, state: Array, barred: Array) -> None:
    for load in grid.loads:
        if is_live(state, load.bus) and (load.bus + int(state[STEP])) % RETRY_STEPS != 0:
            barred[load.slot] = True
    for index, line in enumerate(grid.lines):
        if dead_bus(state, line) == NONE and (index + int(state[STEP])) % RETRY_STEPS != 0:
            barred[line.slot] = True


@jit_inner
def _bar_with_twins(grid: Grid, barred: Array, load: Row) -> None:
    for twin in grid.loads:
        if twin.bus == load.bus and twin.most_mw == load.most_mw:
            barred[twin.slot] = True


@jit_inner
def _bar_for_voltage(grid: Grid, work: Work, state: Array, move: Array, after: Array) -> bool:
    """Bar the line of a move that failed on voltage if it fails alone too, else the load. False if it had neither."""
    line, load = int(move[LINE]), int(move[LOAD])
    if line != NONE and load != NONE and not load_is_suspect(grid, work, state, line):
        set_move(move, line, NONE, int(move[UNIT]), NONE)
        attempt(grid, work, state, move, after, SOLVED)
        load = NONE if voltages_fail(grid, work) else load
    if load != NONE:
        _bar_with_twins(grid, work.single_steps_barred, grid.loads[load])
    elif line != NONE:
        work.single_steps_barred[grid.lines[line].slot] = True
    return line != NONE or load != NONE


@jit_shared
def _best_with(
    grid: Grid, work: Work, state: Array, unit: int, move: Array, after: Array, cap_mw: float, sure_mw: float
) -> bool:
    """The heaviest acceptable move that starts `unit`, or no unit. False if there is none."""
    barred, ceilings, checked_line = work.single_steps_barred, (np.inf, np.inf), NONE
    for at in range(len(barred)):
        barred[at] = False
    count_hops(grid, state, work.single_steps_hops)
    refusals, patience = 0, 3 if len(grid.units) > _MANY_UNITS else 12
    while True:
        line, load = _heaviest_choice(grid, work, state, ceilings)
        set_move(move, line, load, unit, heaviest_battery(grid, state, line))
        if _accept(grid, work, state, move, after, cap_mw, sure_mw):
            return True
        fault, disturbance_mw = work.faults[ISLAND_FAULT], switch(grid, work, state, move, work.single_steps_probe)
        reason = fault.reason if after[END] == UNBALANCED else FINE
        if line != NONE and work.faults[LINE].reason != FINE:  # its ends are too far apart
            barred[grid.lines[line].slot] = True
            continue
        if voltages_fail(grid, work):
            refusals += 1
            if refusals == patience:
                _bar_all_but_due(grid, state, barred)
            if not _bar_for_voltage(grid, work, state, move, after):
                return False
            continue
        refusals += reason == RATING
        if refusals == patience and reason == RATING:
            _bar_all_but_due(grid, state, barred)
        if load == NONE:
            if line == NONE or not (reason == RATING or work.outcome[0].loss_change_mw > 0):
                return False
            barred[grid.lines[line].slot] = True
            continue
        mw = grid.loads[load].most_mw
        disturbance_mw += mw - grid.loads[load].first_mw
        if reason == RATING and line not in (NONE, checked_line) and dead_bus(state, grid.lines[line]) == NONE:
            # A line that closes a loop may be the cause, rather than the load.
            checked_line = line
            set_move(move, line, NONE, unit, NONE)
            if not _accept(grid, work, state, move, after, np.inf, 0.0):
                barred[grid.lines[line].slot] = True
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
        _bar_with_twins(grid, barred, grid.loads[load])


@jit
def viable(grid: Grid, work: Work, state: Array, cap_mw: float) -> bool:
    """Whether greedy play, with no further start, sees every start-up in `state` through.

    That fails when there will be too little load for a unit's minimum output, or no secure way to
    take the surplus when its cranking ends. Greedy's choice depends on the state alone, so from a
    viable state it plays the very steps that were looked at here.
    """
    now, then, move = work.single_steps_ahead, work.single_steps_further, work.single_steps_ahead_move
    copy_into(now, state)
    # On a large island, steps of under half of today's limit are not worth simulating, where smaller is safer.
    trusting = len(grid.units) > _MANY_UNITS and np.isnan(cap_mw) and grid.spec[0].monotone and starting_up(grid, state)
    sure_mw = step_limit(grid, work, state, state) / 2 if trusting else 0.0
    while now[END] == RUNNING and could_go_wrong(grid, now):
        if not _best_with(grid, work, now, NONE, move, then, cap_mw, sure_mw):
            return False
        now, then = then, now
    floor_mw = 0.0
    for unit in grid.units:
        floor_mw += unit.min_mw * (is_on(now, unit) and not grid.spec[0].may_wait)
    # Cold load must not be all that carries the minimum outputs, since it decays.
    return now[END] != UNBALANCED and not (
        grid.spec[0].cold and now[END] == RUNNING and floor_mw > now[SERVED_MW] + TOLERANCE_MW
    )


@jit
def greedy_step(grid: Grid, work: Work, state: Array, move: Array, after: Array, cap_mw: float) -> bool:
    """Write the greedy move and the state after it. If none is acceptable, returns False and a wait."""
    tried, refusals, too_heavy_mw = work.single_steps_tried, 0, np.inf
    for at, unit in enumerate(grid.units):
        tried[at] = unit_rule(grid, state, unit) != FINE or is_too_weak(grid, work, state, unit, 0.0)
    hurried = len(grid.units) > _MANY_UNITS and starting_up(grid, state)
    while not (hurried and refusals >= 2):
        best, best_key = NONE, (-np.inf, 0.0)
        for index, unit in enumerate(grid.units):
            due = refusals < 2 - hurried or (index + int(state[STEP])) % RETRY_STEPS == 0
            if (
                not tried[index]
                and due
                and stage_mw(state, unit) < too_heavy_mw
                and (unit.weight, -unit.cranking_mw) > best_key
            ):
                best, best_key = index, (unit.weight, -unit.cranking_mw)
        if best == NONE:
            break
        tried[best] = True
        if not enough_load(grid, state, grid.units[best]):
            continue
        if _best_with(grid, work, state, best, move, after, cap_mw, 0.0):
            if viable(grid, work, after, cap_mw):
                return True
            refusals += 1
        elif voltages_fail(grid, work) or (after[END] == UNBALANCED and work.faults[ISLAND_FAULT].reason != CAPACITY):
            refusals += 1
        else:
            too_heavy_mw = stage_mw(state, grid.units[best])
    if _best_with(grid, work, state, NONE, move, after, cap_mw, 0.0):
        return True
    set_move(move, NONE, NONE, NONE, NONE)
    return False


@jit
def greedy_finishes(grid: Grid, work: Work, state: Array, move: Array, after: Array) -> bool:
    """Whether greedy play from `state` completes securely. The three vectors are overwritten."""
    idle = 0
    while state[END] == RUNNING and idle <= 2 * RETRY_STEPS:
        if not greedy_step(grid, work, state, move, after, np.nan):
            return False
        idle = idle + 1 if after[STILL_OFF] == state[STILL_OFF] and not is_pending(grid, after) else 0
        copy_into(state, after)
    return state[END] == COMPLETED

"""What the network lets come on, and the state in which it has."""

from restore_env._arrays.grid import Grid
from restore_env._arrays.layout import (
    ALREADY_ON,
    FINE,
    FIRST_BUS,
    FIRST_SETPOINT,
    ISLAND_FAULT,
    LINE,
    LOAD,
    NO_LIVE_PATH,
    NONE,
    OFF,
    OUT_OF_SERVICE,
    REAL,
    SERVED_MW,
    SETPOINT,
    STEP,
    STILL_OFF,
    TOO_EARLY,
    UNIT,
    WEIGHT_OFF,
)
from restore_env._arrays.vectors import bus_slot, copy_fault, copy_into, is_live, is_on, set_fault
from restore_env._arrays.work import Work
from restore_env._compiling.jit import Array, Row, jit, jit_inner, jit_shared
from restore_env._physics.frequency import disturbance
from restore_env._physics.regulation import nearest_step


@jit_inner
def _enlist(state: Array, elements: Array) -> None:
    for element in elements:
        state[WEIGHT_OFF] += element.weight
        state[STILL_OFF] += element.goal


@jit
def start(grid: Grid, state: Array) -> None:
    """Write the state before step 1: only the black-start unit and its bus are live."""
    for at in range(len(state)):
        state[at] = 0.0 if at < FIRST_BUS else OFF
    _enlist(state, grid.lines)
    _enlist(state, grid.loads)
    _enlist(state, grid.units)
    _enlist(state, grid.batteries)
    for unit in grid.units:
        state[unit.output_slot] = 0.0
    for battery in grid.batteries:
        state[battery.setpoint_slot], state[battery.charge_slot] = 0.0, battery.initial_mwh
    state[grid.units[grid.spec[0].black_start].slot] = state[FIRST_BUS + grid.spec[0].slack_bus] = 0.0
    spec = grid.spec[0]
    if spec.banded:
        for at in range(spec.first_bus_slot, len(state)):
            state[at] = 0.0
        for shunt in grid.shunts:
            state[shunt.slot] = nearest_step(shunt, 0.0)
        state[bus_slot(grid, spec.slack_bus, REAL)] = state[bus_slot(grid, spec.slack_bus, SETPOINT)] = 1.0
        state[spec.solved_slot] = True


@jit_inner
def line_rule(state: Array, line: Row) -> int:
    """`FINE` if one of the line's ends was live before this step."""
    if not line.in_service:
        return OUT_OF_SERVICE
    if is_on(state, line):
        return ALREADY_ON
    return FINE if is_live(state, line.from_bus) or is_live(state, line.to_bus) else NO_LIVE_PATH


@jit_inner
def bus_rule(grid: Grid, state: Array, element: Row, line: int) -> int:
    """`FINE` if the element's bus is live, or is an end of `line`, this step's."""
    if is_on(state, element):
        return ALREADY_ON
    reached = line != NONE and element.bus in (grid.lines[line].from_bus, grid.lines[line].to_bus)
    return FINE if reached or is_live(state, element.bus) else NO_LIVE_PATH


@jit_inner
def unit_rule(grid: Grid, state: Array, unit: Row) -> int:
    """`FINE` if the unit's bus was live before this step, and its earliest start has come."""
    reason = bus_rule(grid, state, unit, NONE)
    return TOO_EARLY if reason == FINE and state[STEP] + 1 < unit.earliest_step else reason


@jit_inner
def reachable(grid: Grid, state: Array, part: int, index: int, line: int) -> bool:
    """Whether these rules let an element come on in the next step, along with `line`."""
    if part == LINE:
        return line_rule(state, grid.lines[index]) == FINE
    if part == LOAD:
        return bus_rule(grid, state, grid.loads[index], line) == FINE
    if part == UNIT:
        return unit_rule(grid, state, grid.units[index]) == FINE
    return bus_rule(grid, state, grid.batteries[index], line) == FINE


@jit_inner
def _switch_on(after: Array, element: Row) -> None:
    after[element.slot] = after[STEP]
    after[WEIGHT_OFF] -= element.weight
    after[STILL_OFF] -= 1


@jit_shared
def switch(grid: Grid, work: Work, state: Array, move: Array, dropped: int, after: Array) -> float:
    """Write `state` one step on into `after`, with the move's switching as far as the network allows it.

    Parts whose bit is set in `dropped` are left out. Returns the disturbance in MW.
    """
    copy_into(after, state)
    after[STEP] += 1
    line, picked_mw, first_mw = NONE, 0.0, 0.0
    for part in range(FIRST_SETPOINT):
        index, reason = int(move[part]), FINE
        if index != NONE and dropped & (1 << part):
            copy_fault(work.faults[part], work.faults[ISLAND_FAULT])
            continue
        if index == NONE:
            pass
        elif part == LINE:
            reason = line_rule(state, grid.lines[index])
            if reason == FINE:
                line = index
                _switch_on(after, grid.lines[line])
                for bus in (grid.lines[line].from_bus, grid.lines[line].to_bus):
                    if not is_live(after, bus):
                        after[FIRST_BUS + bus] = after[STEP]
        elif part == LOAD:
            reason = bus_rule(grid, state, grid.loads[index], line)
            if reason == FINE:
                _switch_on(after, grid.loads[index])
                picked_mw, first_mw = grid.loads[index].mw, grid.loads[index].first_mw
        elif part == UNIT:
            reason = unit_rule(grid, state, grid.units[index])
            if reason == FINE:
                _switch_on(after, grid.units[index])
        else:
            reason = bus_rule(grid, state, grid.batteries[index], line)
            if reason == FINE:
                _switch_on(after, grid.batteries[index])
        set_fault(work.faults[part], reason, NONE, 0.0, 0.0)
    after[SERVED_MW] += picked_mw
    return disturbance(grid, state, after, first_mw)

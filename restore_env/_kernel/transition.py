"""The transition function. Everything that plays, masks, plans or replays goes through `transition`."""

import numpy as np

from restore_env._kernel.balance import balance
from restore_env._kernel.frequency import disturbance, gather, judge, respond
from restore_env._kernel.jit import jit, jit_inner, jit_shared
from restore_env._kernel.layout import (
    ALREADY_ON,
    BATTERY,
    COLLAPSED,
    COMPLETED,
    DELAY,
    DISPATCH_FAULT,
    END,
    FINE,
    FIRST_BUS,
    FIRST_SETPOINT,
    ISLAND_FAULT,
    LAST_FAULT,
    LINE,
    LOAD,
    NO_LIVE_PATH,
    NONE,
    OFF,
    OUT_OF_SERVICE,
    OUT_OF_STEPS,
    RUNNING,
    SERVED_MW,
    SIMULATED,
    STEP,
    STILL_OFF,
    STRICT,
    UNBALANCED,
    UNIT,
    WEIGHT_OFF,
    Array,
    Grid,
    Row,
    Work,
    clip,
    copy_fault,
    copy_into,
    is_live,
    is_on,
    set_fault,
    starting_up,
)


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
    """`FINE` if the element's bus is live, or is an end of `line`, this step's. Units get no `line`."""
    if is_on(state, element):
        return ALREADY_ON
    reached = line != NONE and element.bus in (grid.lines[line].from_bus, grid.lines[line].to_bus)
    return FINE if reached or is_live(state, element.bus) else NO_LIVE_PATH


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
    line, picked_mw = NONE, 0.0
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
                picked_mw = grid.loads[index].mw
        elif part == UNIT:
            reason = bus_rule(grid, state, grid.units[index], NONE)
            if reason == FINE:
                _switch_on(after, grid.units[index])
        else:
            reason = bus_rule(grid, state, grid.batteries[index], line)
            if reason == FINE:
                _switch_on(after, grid.batteries[index])
        set_fault(work.faults[part], reason, NONE, 0.0, 0.0)
    after[SERVED_MW] += picked_mw
    return disturbance(grid, state, after, picked_mw)


_LINE_BIT, _LOAD_BIT, _UNIT_BIT = 1 << LINE, 1 << LOAD, 1 << UNIT
_FALLBACKS = tuple(line | rest for line in (0, _LINE_BIT) for rest in (0, _LOAD_BIT, _UNIT_BIT, _LOAD_BIT | _UNIT_BIT))
"""What to leave out when no dispatch exists, least first. A line can be the cause by closing a loop."""


@jit_inner
def _carry_out(grid: Grid, work: Work, state: Array, move: Array, after: Array, flags: int) -> bool:
    """Do as much of the move as some dispatch can carry. False if the island cannot be balanced at all."""
    legal = 0
    for dropped in _FALLBACKS:
        if dropped & ~legal:
            continue
        work.outcome[0].disturbance_mw = switch(grid, work, state, move, dropped, after)
        if balance(grid, work, state, move, after):
            return True
        if flags & STRICT:
            break
        if dropped == 0:
            copy_fault(work.faults[ISLAND_FAULT], work.faults[LAST_FAULT])
            for part in range(BATTERY):
                if move[part] != NONE and work.faults[part].reason == FINE:
                    legal |= 1 << part
    copy_fault(work.faults[ISLAND_FAULT], work.faults[LAST_FAULT])
    work.faults[DISPATCH_FAULT].reason = FINE
    return False


@jit_inner
def _as_asked(grid: Grid, work: Work, move: Array) -> bool:
    for part in range(FIRST_SETPOINT + len(grid.batteries)):
        if work.faults[part].reason != FINE and not np.isnan(move[part]):
            return False
    return work.faults[DISPATCH_FAULT].reason == FINE


@jit_shared
def transition(grid: Grid, work: Work, state: Array, move: Array, after: Array, flags: int) -> bool:
    """Write the state that `move` leads to into `after`, and its outcome into `work`.

    Returns whether the move was done whole and was secure. Callers that ask only what is legal
    leave `SIMULATED` out of `flags`, and the frequency is then taken to hold.
    """
    spec, outcome = grid.spec[0], work.outcome[0]
    balanced = _carry_out(grid, work, state, move, after, flags)
    whole = balanced and _as_asked(grid, work, move)
    simulated = flags & SIMULATED != 0 and (whole or flags & STRICT == 0)
    outcome.storage_step_mw = 0.0
    for battery in grid.batteries:
        setpoint = after[battery.setpoint_slot]
        outcome.storage_step_mw += setpoint - state[battery.setpoint_slot]
        drawn = setpoint / battery.efficiency if setpoint > 0 else setpoint * battery.efficiency
        charge = state[battery.charge_slot] - drawn * spec.step_minutes / 60
        after[battery.charge_slot] = clip(charge, 0.0, battery.capacity_mwh)

    outcome.secure, outcome.settled, outcome.violation = True, True, 0.0
    if simulated:
        gather(grid, work, state, after)
        respond(grid, work, outcome.disturbance_mw)
        judge(grid, work)

    if not balanced:
        after[END], outcome.secure = UNBALANCED, False
        outcome.violation -= spec.nadir_limit_hz
    elif simulated and work.response[0].nadir_hz < spec.trip_hz:
        after[END] = COLLAPSED
    elif after[STILL_OFF] == 0 and not starting_up(grid, after):
        after[END] = COMPLETED
    elif after[STEP] >= spec.max_steps:
        after[END] = OUT_OF_STEPS
    if after[STILL_OFF] == 0:
        after[WEIGHT_OFF] = 0.0  # rather than the subtractions' rounding
    after[DELAY] += after[WEIGHT_OFF] * (1 if after[END] == RUNNING else spec.max_steps - after[STEP] + 1)
    return whole and outcome.secure != 0 and after[END] != COLLAPSED

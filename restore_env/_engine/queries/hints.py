"""Quick facts about a state, by which planners and observations rank what could be switched."""

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.history import awaits_restart
from restore_env._engine.arrays.layout import (
    CRANKING,
    FINE,
    LOADED,
    NONE,
    OFFLINE,
    ONLINE,
    RAMPING,
    SERVED_MW,
    STEP,
    TOLERANCE_MW,
    TOLERANCE_PU,
)
from restore_env._engine.arrays.vectors import (
    cranking_steps,
    drawn_mw,
    held_for,
    is_live,
    is_on,
    phase,
    steps_to_online,
)
from restore_env._engine.arrays.work import Work
from restore_env._engine.rules.limits import losses, overload
from restore_env._engine.rules.strength import room_for_plants
from restore_env._engine.rules.switching import battery_rule
from restore_env._jit.jit import Array, Row, jit, jit_inner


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
def dead_bus(state: Array, line: Row) -> int:
    """The bus that closing `line` would energise, or `NONE`."""
    return line.to_bus if not is_live(state, line.to_bus) else NONE if is_live(state, line.from_bus) else line.from_bus


@jit_inner
def heaviest_battery(grid: Grid, state: Array, line: int) -> int:
    """The battery to connect along with `line`, or `NONE`."""
    best = NONE
    for index, battery in enumerate(grid.batteries):
        if battery_rule(grid, state, battery, line) == FINE and (
            best == NONE or battery.weight > grid.batteries[best].weight
        ):
            best = index
    return best


@jit_inner
def enough_load(grid: Grid, state: Array, unit: Row) -> bool:
    """Whether the load could, at best, reach the units' minimum outputs by the time `unit` is online."""
    floor, largest, waiting = unit.min_mw, 0.0, 0.0
    steps = cranking_steps(state, unit) + unit.ramping_steps + 1
    if state[STEP] + steps > grid.spec[0].max_steps or grid.spec[0].may_wait:
        return True
    for other in grid.units:
        if is_on(state, other):
            floor += other.min_mw
            steps = max(steps, int(steps_to_online(state, other)))
    if state[STEP] + steps > grid.spec[0].max_steps:
        return True
    for load in grid.loads:
        if load.goal and not is_on(state, load):
            largest, waiting = max(largest, load.mw), waiting + load.mw
    for battery in grid.batteries:
        floor -= battery.charge_mw
    return floor <= state[SERVED_MW] + min(waiting, steps * largest) + TOLERANCE_MW


@jit_inner
def load_is_suspect(grid: Grid, work: Work, state: Array, line: int) -> bool:
    """Whether the last transition, whose power flow failed, had too much load rather than too much of this `line`."""
    spec, found = grid.spec[0], work.voltages[0]
    if not found.solved or found.collapses or losses(grid, work) > 0:
        return True
    if found.switching_excess > 0:
        return found.failed_state == LOADED
    if overload(grid, work) > 0:
        return line == NONE or dead_bus(state, grid.lines[line]) != NONE
    if found.excess_pu != 0:
        return found.excess_pu > 0
    return spec.voltage_min_pu - found.lowest_pu > found.highest_pu - spec.voltage_max_pu + TOLERANCE_PU


@jit_inner
def is_too_weak(grid: Grid, work: Work, state: Array, unit: Row, others_mva: float) -> bool:
    """Whether `strength_ratio` keeps a unit on a live bus from starting, beside plants of `others_mva`."""
    if not (grid.spec[0].strength_ratio and unit.plant):
        return False
    return others_mva + unit.rating_mva > room_for_plants(grid, work, state, unit.bus)


@jit
def is_advancing(grid: Grid, state: Array) -> bool:
    """Whether some unit is cranking or ramping, and was not held in the last step."""
    for unit in grid.units:
        if OFFLINE < phase(state, unit, state[STEP]) < ONLINE and held_for(state, unit) == FINE:
            return True
    return False


@jit
def could_go_wrong(grid: Grid, state: Array) -> bool:
    """Whether a start-up could yet make a step fail that gives no order, so that it is worth looking ahead.

    A unit that may wait can do so only by the frequency, which its cranking moves and its ramping does not.
    """
    last = CRANKING if grid.spec[0].may_wait else RAMPING
    for unit in grid.units:
        if OFFLINE < phase(state, unit, state[STEP]) <= last and held_for(state, unit) == FINE:
            return True
    return False


@jit_inner
def is_cooling(grid: Grid, state: Array) -> bool:
    """Whether the blocks still draw more than their size, as they were cold."""
    return drawn_mw(grid, state) - state[SERVED_MW] > 1e-4 * state[SERVED_MW]


@jit_inner
def is_pending(grid: Grid, state: Array) -> bool:
    """Whether waiting may yet change something: a start-up, a start window, a restart, or a block that is cold."""
    opening = state[STEP] < grid.spec[0].last_opening
    return is_advancing(grid, state) or opening or is_cooling(grid, state) or awaits_restart(grid, state)


@jit
def worth_waiting(grid: Grid, state: Array) -> bool:
    return is_pending(grid, state)

"""Reading and writing states and moves in compiled code."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import (
    BATTERY,
    BUS_SLOTS,
    CRANKING,
    FINE,
    FIRST_BUS,
    FIRST_SETPOINT,
    LINE,
    LOAD,
    NONE,
    OFF,
    OFFLINE,
    ONLINE,
    RAMPING,
    SERVED_MW,
    STEP,
    UNIT,
)
from restore_env._jit.jit import Array, Row, jit_inner


@jit_inner
def is_live(state: Array, bus: int) -> bool:
    return state[np.uint64(FIRST_BUS + bus)] != OFF  # unsigned, which spares numba its test for a negative index


@jit_inner
def is_on(state: Array, element: Row) -> bool:
    return state[np.uint64(element.slot)] != OFF


@jit_inner
def forms(state: Array, battery: Row) -> bool:
    """Whether it is a voltage source in `state`."""
    return battery.forming != 0 and is_on(state, battery)


@jit_inner
def takes_part(before: Array, after: Array, source: Row) -> bool:
    """Whether it is on in the step between two states. A black-start source comes live only at a step's end."""
    return is_on(before if source.black_start else after, source)


@jit_inner
def bus_slot(grid: Grid, bus: int, which: int) -> int:
    return grid.spec[0].first_bus_slot + BUS_SLOTS * bus + which


@jit_inner
def draw(state: Array, load: Row) -> float:
    """How many times its size a served block draws in the step of `state`."""
    if load.cold_excess == 0:
        return 1.0
    return 1 + load.cold_excess * np.exp(-load.cold_rate * (state[STEP] - state[load.slot]))


@jit_inner
def cranking_from(unit: Row, start: float) -> int:
    """The steps for which a unit cranks if it is started in step `start`."""
    return unit.hot_cranking_steps if start <= unit.hot_until_step else unit.cold_cranking_steps


@jit_inner
def cranking_steps(state: Array, unit: Row) -> int:
    """Those of a started unit, or of one that is started in the next step."""
    return cranking_from(unit, state[unit.slot] if is_on(state, unit) else state[STEP] + 1)


@jit_inner
def age(state: Array, unit: Row, step: float) -> float:
    """How far a started unit's start-up has come in `step`: 0 in that of its start, and held steps do not count."""
    return step - state[unit.slot] - (state[unit.held_slot] if unit.held_slot else 0.0)


@jit_inner
def steps_to_online(state: Array, unit: Row) -> float:
    """After `state`, for a started unit that is held no more. It is below 0 once it has been online for a while."""
    return cranking_steps(state, unit) + unit.ramping_steps - age(state, unit, state[STEP])


@jit_inner
def held_for(state: Array, unit: Row) -> int:
    """Why a unit was held in the step that led to `state`, or `FINE`."""
    return int(state[unit.held_slot + 1]) if unit.held_slot and is_on(state, unit) else FINE


@jit_inner
def phase(state: Array, unit: Row, step: float) -> int:
    """A unit's phase during `step`, given the starts and the holds in `state`."""
    if not is_on(state, unit):
        return OFFLINE
    past_cranking = age(state, unit, step) - cranking_from(unit, state[unit.slot])
    if past_cranking < 0:
        return CRANKING
    return RAMPING if past_cranking < unit.ramping_steps else ONLINE


@jit_inner
def staged_share(unit: Row, cranking: int, steps_old: float) -> float:
    """Of its cranking power, what a unit draws at an `age` within its `cranking` steps."""
    return min((steps_old + 1) / max(min(unit.stages, cranking), 1), 1.0)


@jit_inner
def cranking_share(state: Array, unit: Row, step: float) -> float:
    """Of its cranking MW and Mvar, what a unit draws during `step`."""
    if phase(state, unit, step) != CRANKING:
        return 0.0
    if unit.stages == 1 and not unit.held_slot:
        return 1.0
    return staged_share(unit, cranking_steps(state, unit), age(state, unit, step))


@jit_inner
def stage_mw(state: Array, unit: Row) -> float:
    """What one stage of its cranking draws, if it is started or is to be in the next step."""
    return unit.cranking_mw * staged_share(unit, cranking_steps(state, unit), 0.0)


@jit_inner
def startup_output(state: Array, unit: Row, step: float) -> float:
    """What a unit gives during `step` before it is online, and its minimum output after."""
    now = phase(state, unit, step)
    if now == CRANKING:
        return -unit.cranking_mw * cranking_share(state, unit, step)
    if now == RAMPING:
        return (age(state, unit, step) - cranking_steps(state, unit) + 0.5) * unit.min_mw / unit.ramping_steps
    return unit.min_mw if now == ONLINE else 0.0


@jit_inner
def starting_up(grid: Grid, state: Array) -> bool:
    """Whether any unit is cranking or ramping."""
    for unit in grid.units:  # noqa: SIM110
        if OFFLINE < phase(state, unit, state[STEP]) < ONLINE:
            return True
    return False


@jit_inner
def drawn_mw(grid: Grid, state: Array) -> float:
    """What the served blocks draw, cold ones included."""
    if not grid.spec[0].cold:
        return state[SERVED_MW]
    total = 0.0
    for load in grid.loads:
        total += load.mw * draw(state, load) if is_on(state, load) else 0.0
    return total


@jit_inner
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@jit_inner
def nearest_step(value: float, low: float, high: float, first: float, step: float) -> float:
    """The nearest that is `first` plus whole steps, as `low` and `high` are. With a step of 0, any between them."""
    value = clip(value, low, high)
    return clip(first + np.rint((value - first) / step) * step, low, high) if step else value


@jit_inner
def copy_into(target: Array, source: Array) -> None:
    for at in range(min(len(source), len(target))):
        target[at] = source[at]


@jit_inner
def set_move(move: Array, line: int, load: int, unit: int, battery: int) -> None:
    """Make `move` this switching, with no setpoint, dispatch or control."""
    move[LINE], move[LOAD], move[UNIT], move[BATTERY] = line, load, unit, battery
    for at in range(FIRST_SETPOINT, len(move)):
        move[at] = np.nan


@jit_inner
def set_fault(fault: Row, reason: int, element: int, needed_mw: float, allowed_mw: float) -> None:
    fault.reason, fault.element = reason, element
    fault.needed_mw, fault.allowed_mw = needed_mw, allowed_mw


@jit_inner
def copy_fault(target: Row, source: Row) -> None:
    set_fault(target, source.reason, source.element, source.needed_mw, source.allowed_mw)


@jit_inner
def order_at(grid: Grid, move: Array, part: int, seat: int) -> int:
    """The element of one kind that the operator in `seat` is to switch, or `NONE`."""
    index = move[part if seat == 0 else grid.spec[0].first_order_slot + FIRST_SETPOINT * (seat - 1) + part]
    return NONE if np.isnan(index) else int(index)


@jit_inner
def set_order(grid: Grid, move: Array, part: int, seat: int, index: int) -> None:
    move[part if seat == 0 else grid.spec[0].first_order_slot + FIRST_SETPOINT * (seat - 1) + part] = index


@jit_inner
def order_fault(grid: Grid, faults: Array, part: int, seat: int) -> Row:
    return faults[FIRST_SETPOINT * seat + len(grid.batteries) * (seat > 0) + part]


@jit_inner
def mix(key: np.uint64, value: float) -> np.uint64:
    """A hash of `key` and `value`."""
    key = (key ^ np.float64(value + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
    key = (key ^ (key >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    return key ^ (key >> np.uint64(29))

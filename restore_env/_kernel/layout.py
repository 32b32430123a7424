"""How a case, a state, an action and an outcome lie in arrays.

A *state* is one float vector: the header below, then for each bus and element the step at which it
came on (`OFF` before that), then outputs, setpoints and charges. Each element's record gives its slots.

A *move* is one float vector too: the index of a line, a load, a unit and a battery (`NONE` for
none), then a setpoint per battery and a dispatch per unit (NaN where omitted).
"""

from typing import Any

import numpy as np

from restore_env._kernel.bundle import Bundle
from restore_env._kernel.jit import jit_inner

Array = np.ndarray[Any, Any]
Row = Any
"""One record of a structured array."""

# A state's header.
STEP, END, SERVED_MW, WEIGHT_OFF, STILL_OFF, DELAY, FIRST_BUS = range(7)
OFF = -1.0

# A move's parts.
LINE, LOAD, UNIT, BATTERY, FIRST_SETPOINT = range(5)
NONE = -1

# A unit's phases.
OFFLINE, CRANKING, RAMPING, ONLINE = range(4)

# How an episode stands.
RUNNING, COMPLETED, COLLAPSED, UNBALANCED, OUT_OF_STEPS = range(5)

# Why a part of an action was not done as asked.
(
    FINE,
    ALREADY_ON,
    NO_LIVE_PATH,
    OUT_OF_SERVICE,
    CAPACITY,
    RAMP,
    MINIMUM_OUTPUT,
    RATING,
    NOT_CONNECTED,
    POWER_LIMIT,
    ENERGY,
    NOT_ONLINE,
    IMBALANCE,
) = range(13)

# Flags for a transition. `STRICT` gives up, rather than leave parts out, when a move cannot be done whole.
SIMULATED, STRICT = 1, 2

TOLERANCE_MW = 1e-6
"""How far a dispatch may pass a limit and count as within it."""
ROUNDING_MW = 1e-4
"""How far a typed setpoint or dispatch may be corrected without a report."""
TOLERANCE_HZ = 1e-3


def record(whole: str = "", real: str = "") -> np.dtype[Any]:
    """A record type from the names of its integer and its float fields."""
    fields = [(name, "i8") for name in whole.split()] + [(name, "f8") for name in real.split()]
    return np.dtype(fields, align=True)


_GOVERNOR = "gain lead t1_rate t3_rate open_rate close_rate t4_rate t5_rate t6_rate t7_rate k1 k3 k5 k7"

SPEC = record(
    "max_steps black_start slack_bus negative_reactance",
    "frequency_hz step_minutes nadir_limit_hz zenith_limit_hz trip_hz load_damping lowest_rating_mw",
)
# `goal` is 1 for an element that the episode waits for. Its `weight` is 0 otherwise.
LINE_RECORD = record("slot goal in_service from_bus to_bus entry", "weight susceptance rating_mw")
LOAD_RECORD = record("slot goal bus", "weight mw")
UNIT_RECORD = record(
    "slot goal bus output_slot cranking_steps ramping_steps",
    f"weight min_mw max_mw ramp_mw cranking_mw rating_mva inertia_mws {_GOVERNOR}",
)
"""`ramp_mw` is per step, `gain` in MW/Hz, valve rates in MW/s, and `t1_rate` is 1/t1, or 0 for t1 = 0."""
BATTERY_RECORD = record(
    "slot goal bus setpoint_slot charge_slot",
    "weight discharge_mw charge_mw capacity_mwh initial_mwh efficiency ramp_mw lag_rate",
)
"""Powers are on the grid's side; `efficiency` is the converter's times the store's."""

RESPONSE = record("", "nadir_hz nadir_time_s zenith_hz rocof_hz_per_s residual_hz")
OUTCOME = record("secure settled simulations", "disturbance_mw storage_step_mw violation")
FAULT = record("reason element", "needed_mw allowed_mw")
"""`element` is the line of a `RATING`, or the unit of a refused dispatch."""

ISLAND = record("machines batteries", "swing_rate damping fastest_s")
"""`swing_rate` is Hz/s per MW of imbalance and `damping` MW/Hz."""
MACHINE = record("", f"{_GOVERNOR} rating_mva room_up room_down reference reach_up reach_down")
LAG = record("battery", "rate step_mw")
VARIABLE = record("", "value first second third trial trial_rate")
"""One unknown of the simulator, with its rates at a step's three stages and at the step's end."""
SOURCE = record("bus", "low high target spread mw")
MEMO = np.dtype([("key", "u8"), ("reach_up", "f8"), ("reach_down", "f8"), ("response", "f8", 5)], align=True)


class Grid(
    Bundle,
    spec=(SPEC, 1),
    lines=(LINE_RECORD, 1),
    loads=(LOAD_RECORD, 1),
    units=(UNIT_RECORD, 1),
    batteries=(BATTERY_RECORD, 1),
    bus_order=(np.int64, 1),
    column_start=(np.int64, 1),
    entry_row=(np.int64, 1),
):
    """A case. The last three arrays give the sparse factorisation's order and pattern."""


class Work(
    Bundle,
    outcome=(OUTCOME, 1),
    response=(RESPONSE, 1),
    faults=(FAULT, 1),
    island=(ISLAND, 1),
    machines=(MACHINE, 1),
    lags=(LAG, 1),
    variables=(VARIABLE, 1),
    memo=(MEMO, 1),
    sources=(SOURCE, 1),
    levers=(SOURCE, 1),
    nodes=(np.float64, 2),
    factor=(np.float64, 1),
    basis=(np.float64, 2),
    spare=(np.float64, 2),
):
    """Scratch space, and where a transition leaves its outcome. Results never depend on its past.

    `faults` has one per switching part, one per setpoint, then the three named below. Each row of
    `spare` is long enough for a state or a move.
    """


DISPATCH_FAULT, ISLAND_FAULT, LAST_FAULT = -3, -2, -1


@jit_inner
def is_live(state: Array, bus: int) -> bool:
    return state[FIRST_BUS + bus] != OFF


@jit_inner
def is_on(state: Array, element: Row) -> bool:
    return state[element.slot] != OFF


@jit_inner
def phase(state: Array, unit: Row, step: float) -> int:
    """A unit's phase during `step`, given the starts in `state`."""
    if not is_on(state, unit):
        return OFFLINE
    age = step - state[unit.slot]
    if age < unit.cranking_steps:
        return CRANKING
    return RAMPING if age < unit.cranking_steps + unit.ramping_steps else ONLINE


@jit_inner
def startup_output(state: Array, unit: Row, step: float) -> float:
    """What a unit gives during `step` before it is online, and its minimum output after."""
    now = phase(state, unit, step)
    if now == CRANKING:
        return -unit.cranking_mw
    if now == RAMPING:
        return (step - state[unit.slot] - unit.cranking_steps + 0.5) * unit.min_mw / unit.ramping_steps
    return unit.min_mw if now == ONLINE else 0.0


@jit_inner
def starting_up(grid: Grid, state: Array) -> bool:
    """Whether any unit is cranking or ramping."""
    for unit in grid.units:  # noqa: SIM110
        if OFFLINE < phase(state, unit, state[STEP]) < ONLINE:
            return True
    return False


@jit_inner
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@jit_inner
def copy_into(target: Array, source: Array) -> None:
    for at in range(min(len(source), len(target))):
        target[at] = source[at]


@jit_inner
def set_move(grid: Grid, move: Array, line: int, load: int, unit: int, battery: int) -> None:
    """Make `move` this switching, with no setpoint and no dispatch."""
    move[LINE], move[LOAD], move[UNIT], move[BATTERY] = line, load, unit, battery
    for at in range(len(grid.batteries) + len(grid.units)):
        move[FIRST_SETPOINT + at] = np.nan


@jit_inner
def set_fault(fault: Row, reason: int, element: int, needed_mw: float, allowed_mw: float) -> None:
    fault.reason, fault.element = reason, element
    fault.needed_mw, fault.allowed_mw = needed_mw, allowed_mw


@jit_inner
def copy_fault(target: Row, source: Row) -> None:
    set_fault(target, source.reason, source.element, source.needed_mw, source.allowed_mw)

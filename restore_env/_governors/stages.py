"""What a model's equations need of the integrator: a variable's value at a stage, and a place for its rate.

Stages are those of a Bogacki–Shampine step of length `h`. Stage 3 is the step's end.
"""

from restore_env._compiling.jit import Row, jit_numeric, record

VARIABLE = record("", "value first second third trial trial_rate")
"""One unknown, with its rates at a step's three stages and at the step's end."""


@jit_numeric
def at_stage(variable: Row, stage: int, h: float) -> float:
    if stage == 1:
        return variable.value + 0.5 * h * variable.first
    if stage == 2:
        return variable.value + 0.75 * h * variable.second
    return variable.value + h * (2 / 9 * variable.first + 1 / 3 * variable.second) + 4 / 9 * h * variable.third


@jit_numeric
def keep(variable: Row, stage: int, value: float, rate: float) -> None:
    if stage == 1:
        variable.second = rate
    elif stage == 2:
        variable.third = rate
    else:
        variable.trial, variable.trial_rate = value, rate


@jit_numeric
def lag(variable: Row, stage: int, h: float, source: float, rate: float) -> float:
    """The output of a first-order lag. One with no time constant, rate 0, passes its input on."""
    if rate == 0.0:
        return source
    value = at_stage(variable, stage, h)
    keep(variable, stage, value, (source - value) * rate)
    return value


@jit_numeric
def valve_position(variable: Row, machine: Row, stage: int, h: float) -> float:
    return min(max(at_stage(variable, stage, h), -machine.room_down), machine.room_up)


@jit_numeric
def move_valve(variable: Row, machine: Row, stage: int, h: float, speed: float, closing: float, opening: float) -> None:
    """Move a valve at `speed`, within its rate limits, and between its stops without wind-up."""
    valve = at_stage(variable, stage, h)
    closing = closing if valve > -machine.room_down else 0.0
    opening = opening if valve < machine.room_up else 0.0
    keep(variable, stage, valve_position(variable, machine, stage, h), min(max(speed, closing), opening))
    # How near a stop could be without mattering: a valve may rest on one that it does not push against.
    machine.reach_up = max(machine.reach_up, valve if speed > 0 else valve - 1e-9)
    machine.reach_down = max(machine.reach_down, -valve if speed < 0 else -valve - 1e-9)


def rate_of(seconds: float) -> float:
    """A time constant as `lag` takes it."""
    return 1 / seconds if seconds else 0.0

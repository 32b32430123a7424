"""What a model's equations need of the integrator: a variable's value at a stage, and a place for its rate.

Stages are those of a Bogacki–Shampine step of length `h`. Stage 3 is the step's end. A governor, a machine and a
variable each hold the lanes of several machines, so the equations have no branch.
"""

from restore_env._jit.jit import Row, jit_numeric, record
from restore_env._jit.lanes import Lanes, anywhere, least, most, where

VARIABLE = record("", "value first second third trial trial_rate")
"""One unknown, with its rates at a step's three stages and at the step's end."""


@jit_numeric
def at_stage(variable: Row, stage: int, h: float) -> Lanes:
    if stage == 1:
        return variable.value + 0.5 * h * variable.first
    if stage == 2:
        return variable.value + 0.75 * h * variable.second
    return variable.value + h * (2 / 9 * variable.first + 1 / 3 * variable.second) + 4 / 9 * h * variable.third


@jit_numeric
def keep(variable: Row, stage: int, value: Lanes, rate: Lanes) -> None:
    if stage == 1:
        variable.second = rate
    elif stage == 2:
        variable.third = rate
    else:
        variable.trial, variable.trial_rate = value, rate


@jit_numeric
def lag(variable: Row, stage: int, h: float, source: Lanes, rate: Lanes) -> Lanes:
    """The output of a first-order lag. One with no time constant, rate 0, passes its input on."""
    if not anywhere(rate > 0.0):
        return source + 0.0 * rate  # in every lane
    value = at_stage(variable, stage, h)
    keep(variable, stage, value, (source - value) * rate)
    return where(rate > 0.0, value, source)


@jit_numeric
def within(value: Lanes, low: Lanes, high: Lanes) -> Lanes:
    return least(most(value, low), high)


@jit_numeric
def valve_position(variable: Row, machine: Row, stage: int, h: float) -> Lanes:
    return within(at_stage(variable, stage, h), -machine.room_down, machine.room_up)


@jit_numeric
def move_valve(variable: Row, machine: Row, stage: int, h: float, speed: Lanes, closing: Lanes, opening: Lanes) -> None:
    """Move a valve at `speed`, within its rate limits, and between its stops without wind-up."""
    valve = at_stage(variable, stage, h)
    slowest, fastest = where(valve > -machine.room_down, closing, 0.0), where(valve < machine.room_up, opening, 0.0)
    keep(variable, stage, valve_position(variable, machine, stage, h), within(speed, slowest, fastest))
    # How near a stop could be without mattering: a valve may rest on one that it does not push against.
    machine.reach_up = most(machine.reach_up, where(speed > 0.0, valve, valve - 1e-9))
    machine.reach_down = most(machine.reach_down, where(speed < 0.0, -valve, -valve - 1e-9))


def rate_of(seconds: float) -> float:
    """A time constant as `lag` takes it."""
    return 1 / seconds if seconds else 0.0

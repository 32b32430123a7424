"""GGOV1, reduced: a PID governor with droop on electrical power, a rate-limited actuator and a lead-lag turbine."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from restore_env._basics.schema import Lag, Number, Positive, Seconds
from restore_env._governors.keys import Droop, GovernorKeys, Negative, Servo
from restore_env._governors.stages import at_stage, lag, move_valve, rate_of, valve_position, within
from restore_env._jit.jit import Array, Row, jit_numeric
from restore_env._jit.lanes import Lanes, most

_Gain = Annotated[Number, Field(ge=0, le=1000)]


class PidGovernor(GovernorKeys):
    """A reduced GGOV1. Times are in seconds, all else per unit on the machine's rating."""

    model: Literal["GGOV1"] = "GGOV1"
    r: Droop
    tpelec: Lag
    maxerr: Positive
    minerr: Negative
    kpgov: _Gain
    kigov: _Gain
    kdgov: _Gain
    tdgov: Lag
    tact: Servo
    kturb: Annotated[Number, Field(ge=0.01, le=100)]
    tb: Lag
    tc: Seconds
    ropen: Positive
    rclose: Negative

    @model_validator(mode="after")
    def _check(self) -> Self:
        for lead, lagging in (("kdgov", "tdgov"), ("tc", "tb")):
            if getattr(self, lead) and not getattr(self, lagging):
                raise ValueError(f"{lead} is given and {lagging} is 0. Give {lagging} a value, such as 0.1.")
        return self


PARAMETERS = (
    "gain swing_mw sensor_rate least_hz most_hz proportional integral derivative tdgov_rate tact_rate tb_rate lead "
    "open_rate close_rate"
)
VARIABLES = _FILTERED, _MEASURED, _INTEGRAL, _VALVE, _TURBINE = range(5)
_UNLIMITED = 1e12


def parameters(keys: PidGovernor, rating_mva: float, frequency_hz: float, inertia_s: float) -> dict[str, float]:
    """The valve is counted in the MW that it gives at rest, and the error in Hz."""
    full_mw, sensor_rate = keys.kturb * rating_mva, rate_of(keys.tpelec)
    rates = {f"{key}_rate": rate_of(getattr(keys, key)) for key in ("tdgov", "tact", "tb")}
    return {
        "gain": rating_mva / keys.r / frequency_hz,
        "open_rate": keys.ropen * full_mw,
        "close_rate": keys.rclose * full_mw,
        "fastest_rate": max(sensor_rate, *rates.values()),
        "swing_mw": 2 * inertia_s * rating_mva / frequency_hz,
        "sensor_rate": sensor_rate,
        "least_hz": keys.minerr * frequency_hz,
        "most_hz": keys.maxerr * frequency_hz,
        "proportional": keys.kpgov * full_mw / frequency_hz,
        "integral": keys.kigov * full_mw / frequency_hz,
        "derivative": keys.kdgov * full_mw / frequency_hz,
        "lead": keys.tc,
        **rates,
    }


def varied(keys: PidGovernor, strength: float) -> dict[str, float]:
    return {"ropen": keys.ropen * strength, "rclose": keys.rclose * strength}


@jit_numeric
def at_rest(governor: Row, machine: Row, output_mw: float) -> float:
    machine.rest = 0.0
    return governor.fastest_rate


@jit_numeric
def power(governor: Row, machine: Row, own: Array, hz: float, stage: int, h: float) -> Lanes:
    valve = valve_position(own[_VALVE], machine, stage, h)
    lagged = lag(own[_TURBINE], stage, h, valve, governor.tb_rate)
    machine.mechanical_mw = lagged + governor.lead * (valve - lagged) * governor.tb_rate
    return machine.mechanical_mw


@jit_numeric
def control(governor: Row, machine: Row, own: Array, hz: float, rocof: float, stage: int, h: float) -> None:
    measured = lag(own[_MEASURED], stage, h, machine.mechanical_mw - governor.swing_mw * rocof, governor.sensor_rate)
    error = within((machine.reference - measured) / governor.gain - hz, governor.least_hz, governor.most_hz)
    slope = (error - lag(own[_FILTERED], stage, h, error, governor.tdgov_rate)) * governor.tdgov_rate
    asked = (
        governor.proportional * error + valve_position(own[_INTEGRAL], machine, stage, h) + governor.derivative * slope
    )
    move_valve(own[_INTEGRAL], machine, stage, h, governor.integral * error, -_UNLIMITED, _UNLIMITED)
    machine.reach_up, machine.reach_down = most(machine.reach_up, asked - 1e-9), most(machine.reach_down, -asked - 1e-9)
    speed = (within(asked, -machine.room_down, machine.room_up) - at_stage(own[_VALVE], stage, h)) * governor.tact_rate
    move_valve(own[_VALVE], machine, stage, h, speed, governor.close_rate, governor.open_rate)

"""GAST: a gas turbine whose fuel is held back as its exhaust heats up."""

from typing import Annotated, Literal

from pydantic import Field

from restore_env._basics.schema import MIN_TIME_CONSTANT_S, Lag, Number
from restore_env._governors.keys import Damping, Droop, GovernorKeys, Servo
from restore_env._governors.stages import at_stage, lag, move_valve, rate_of, valve_position
from restore_env._jit.jit import Array, Row, jit_numeric
from restore_env._jit.lanes import Lanes, least, where


class GasGovernor(GovernorKeys):
    """A GAST governor and turbine. Times are in seconds, all else per unit on the machine's rating."""

    model: Literal["GAST"] = "GAST"
    r: Droop
    t1: Servo
    t2: Lag
    t3: Lag
    at: Annotated[Number, Field(ge=0.01, le=100)]
    kt: Annotated[Number, Field(ge=0, le=100)]
    dturb: Damping


PARAMETERS = "gain t1_rate t2_rate t3_rate limit_mw kt damping"
VARIABLES = _, _VALVE, _FUEL, _EXHAUST = range(4)
_UNLIMITED = 1e12


def parameters(keys: GasGovernor, rating_mva: float, frequency_hz: float, inertia_s: float) -> dict[str, float]:
    rates = {f"{key}_rate": rate_of(getattr(keys, key)) for key in ("t1", "t2", "t3")}
    return {
        "gain": rating_mva / keys.r / frequency_hz,
        "open_rate": rating_mva / keys.t1,
        "fastest_rate": max(rates.values()),
        "limit_mw": keys.at * rating_mva,
        "kt": keys.kt,
        "damping": keys.dturb * rating_mva / frequency_hz,
        **rates,
    }


def varied(keys: GasGovernor, strength: float) -> dict[str, float]:
    return {"t1": max(keys.t1 / strength, MIN_TIME_CONSTANT_S)}


@jit_numeric
def at_rest(governor: Row, machine: Row, output_mw: float) -> float:
    machine.rest = output_mw
    return governor.fastest_rate


@jit_numeric
def power(governor: Row, machine: Row, own: Array, hz: float, stage: int, h: float) -> Lanes:
    fuel = lag(own[_FUEL], stage, h, valve_position(own[_VALVE], machine, stage, h), governor.t2_rate)
    return fuel - governor.damping * hz


@jit_numeric
def control(governor: Row, machine: Row, own: Array, hz: float, rocof: float, stage: int, h: float) -> None:
    fuel = where(governor.t2_rate > 0.0, at_stage(own[_FUEL], stage, h), valve_position(own[_VALVE], machine, stage, h))
    exhaust, spare = lag(own[_EXHAUST], stage, h, fuel, governor.t3_rate), governor.limit_mw - machine.rest
    asked = least(machine.reference - governor.gain * hz, spare + governor.kt * (spare - exhaust))
    speed = (asked - at_stage(own[_VALVE], stage, h)) * governor.t1_rate
    move_valve(own[_VALVE], machine, stage, h, speed, -_UNLIMITED, _UNLIMITED)

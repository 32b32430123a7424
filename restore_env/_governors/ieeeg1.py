"""IEEEG1: a steam turbine of up to four stages, behind a lead-lag and a rate-limited valve."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from restore_env._basics.schema import Lag, Number, Positive, Seconds
from restore_env._governors.keys import GovernorKeys, Negative, Servo
from restore_env._governors.stages import at_stage, lag, move_valve, rate_of, valve_position
from restore_env._jit.jit import Array, Row, jit_numeric
from restore_env._jit.lanes import Lanes, where

_Share = Annotated[Number, Field(ge=-10, le=10)]
"""A water column is written as shares such as −2 and 3."""


class Governor(GovernorKeys):
    """An IEEEG1 governor and turbine. Times are in seconds, all else per unit on the machine's rating."""

    model: Literal["IEEEG1"] = "IEEEG1"
    k: Annotated[Number, Field(gt=0, le=1000)]
    t1: Lag
    t2: Seconds
    t3: Servo
    uo: Positive
    uc: Negative
    t4: Lag
    t5: Lag
    t6: Lag
    t7: Lag
    k1: _Share
    k3: _Share
    k5: _Share
    k7: _Share

    @model_validator(mode="after")
    def _check(self) -> Self:
        total = self.k1 + self.k3 + self.k5 + self.k7
        if abs(total - 1) > 0.0101:
            raise ValueError(f"the shares k1, k3, k5 and k7 add up to {total:g}. Scale them to add up to 1.")
        return self


PARAMETERS = "gain lead t1_rate t3_rate open_rate close_rate t4_rate t5_rate t6_rate t7_rate k1 k3 k5 k7"
VARIABLES = _SENSED, _VALVE, _CHEST, _REHEATER, _CROSSOVER, _LAST_STAGE = range(6)


def parameters(keys: Governor, rating_mva: float, frequency_hz: float, inertia_s: float) -> dict[str, float]:
    rates = {f"{key}_rate": rate_of(getattr(keys, key)) for key in ("t1", "t3", "t4", "t5", "t6", "t7")}
    return {
        "gain": keys.k * rating_mva / frequency_hz,
        "open_rate": keys.uo * rating_mva,
        "close_rate": keys.uc * rating_mva,
        "fastest_rate": max(rates.values()),
        "lead": keys.t2,
        **rates,
        **{key: getattr(keys, key) for key in ("k1", "k3", "k5", "k7")},
    }


def varied(keys: Governor, strength: float) -> dict[str, float]:
    return {"uo": keys.uo * strength, "uc": keys.uc * strength}


@jit_numeric
def at_rest(governor: Row, machine: Row, output_mw: float) -> float:
    machine.rest = 0.0
    return governor.fastest_rate


@jit_numeric
def power(governor: Row, machine: Row, own: Array, hz: float, stage: int, h: float) -> Lanes:
    valve = valve_position(own[_VALVE], machine, stage, h)
    first = lag(own[_CHEST], stage, h, valve, governor.t4_rate)
    second = lag(own[_REHEATER], stage, h, first, governor.t5_rate)
    third = lag(own[_CROSSOVER], stage, h, second, governor.t6_rate)
    fourth = lag(own[_LAST_STAGE], stage, h, third, governor.t7_rate)
    return (governor.k1 * first + governor.k3 * second) + (governor.k5 * third + governor.k7 * fourth)


@jit_numeric
def control(governor: Row, machine: Row, own: Array, hz: float, rocof: float, stage: int, h: float) -> None:
    lagged = lag(own[_SENSED], stage, h, hz, governor.t1_rate)
    sensed = lagged + governor.lead * where(governor.t1_rate > 0.0, (hz - lagged) * governor.t1_rate, rocof)
    speed = (machine.reference - at_stage(own[_VALVE], stage, h) - governor.gain * sensed) * governor.t3_rate
    move_valve(own[_VALVE], machine, stage, h, speed, governor.close_rate, governor.open_rate)

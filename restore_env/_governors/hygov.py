"""HYGOV: a hydro turbine with a water column, under a governor with temporary droop.

Its power first moves the wrong way, and more so at a higher output. So a smaller step is not always the safer one.
"""

from typing import Annotated, Literal

from pydantic import Field

from restore_env._basics.schema import Lag, Number, Positive
from restore_env._governors.keys import Damping, Droop, GovernorKeys, Servo
from restore_env._governors.stages import at_stage, keep, lag, move_valve, rate_of, valve_position
from restore_env._jit.jit import Array, Row, jit_numeric
from restore_env._jit.lanes import Lanes, most

_LEAST_FLOW = 0.002
"""Stands in for a no-load flow of 0, at which the head would be 0 / 0."""


class HydroGovernor(GovernorKeys):
    """A HYGOV governor and turbine. Times are in seconds, all else per unit on the machine's rating."""

    model: Literal["HYGOV"] = "HYGOV"
    r: Droop
    rt: Annotated[Number, Field(ge=1e-3, le=100)]
    tr: Servo
    tf: Servo
    tg: Lag
    velm: Positive
    tw: Annotated[Number, Field(ge=0.05, le=100)]
    at: Annotated[Number, Field(ge=0.01, le=100)]
    dturb: Damping
    qnl: Annotated[Number, Field(ge=0, lt=1)]


PARAMETERS = "gain tf_rate tr reset open_rate tg_rate tw_rate full_mw no_load_mw damping"
VARIABLES = _ERROR, _COMMAND, _GATE, _FLOW = range(4)


def parameters(keys: HydroGovernor, rating_mva: float, frequency_hz: float, inertia_s: float) -> dict[str, float]:
    """Gate and flow are counted in the MW that they give at rest, so that an opening of 1 is `full_mw`."""
    full_mw = keys.at * rating_mva
    return {
        "gain": full_mw / keys.r / frequency_hz,
        "open_rate": keys.velm * full_mw,
        "fastest_rate": max((1 + keys.r / keys.rt) / keys.tf, rate_of(keys.tg)),
        "reset": full_mw / frequency_hz / (keys.rt * keys.tr),
        "tr": keys.tr,
        "full_mw": full_mw,
        "no_load_mw": max(keys.qnl, _LEAST_FLOW) * full_mw,
        "damping": keys.dturb / keys.at / frequency_hz,
        **{f"{key}_rate": rate_of(getattr(keys, key)) for key in ("tf", "tg", "tw")},
    }


def varied(keys: HydroGovernor, strength: float) -> dict[str, float]:
    return {"tw": max(keys.tw / strength, 0.05)}


@jit_numeric
def at_rest(governor: Row, machine: Row, output_mw: float) -> float:
    machine.rest = output_mw
    return max(governor.fastest_rate, 2 * governor.tw_rate * governor.full_mw / (output_mw + governor.no_load_mw))


@jit_numeric
def power(governor: Row, machine: Row, own: Array, hz: float, stage: int, h: float) -> Lanes:
    opening, flow = machine.rest + governor.no_load_mw, at_stage(own[_FLOW], stage, h)
    gate = lag(own[_GATE], stage, h, valve_position(own[_COMMAND], machine, stage, h), governor.tg_rate)
    gate = most(opening + gate, 0.5 * governor.no_load_mw)  # only a trial stage can go lower
    speed = (opening + flow) / gate
    head = speed * speed
    keep(own[_FLOW], stage, flow, (1 - head) * governor.full_mw * governor.tw_rate)
    return head * (machine.rest + flow) - machine.rest - governor.damping * gate * hz


@jit_numeric
def control(governor: Row, machine: Row, own: Array, hz: float, rocof: float, stage: int, h: float) -> None:
    asked = (machine.reference - valve_position(own[_COMMAND], machine, stage, h)) / governor.gain - hz
    error = lag(own[_ERROR], stage, h, asked, governor.tf_rate)
    speed = governor.reset * (error + governor.tr * (asked - error) * governor.tf_rate)
    move_valve(own[_COMMAND], machine, stage, h, speed, -governor.open_rate, governor.open_rate)

"""Each governor model for scipy, in per unit and in whole quantities, as its block diagram has it.

A model gives its state at rest, its mechanical power, and its rates. `w` is the speed deviation, `change` the rise in
power that the reference asks for, and `low` and `high` the least and most power that the valve may give at rest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

Vector = list[float]


@dataclass(frozen=True)
class Machine:
    rest: Vector
    droop_gain: float
    power: Callable[[Vector, float], float]
    rates: Callable[[Vector, float, float, float], Vector]
    """Of the state, `w`, its rate, and `change`."""


def _within(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


def _stopped(rate: float, position: float, low: float, high: float) -> float:
    """The stop closes over 0.1 ms, since LSODA stalls on a jump in the rate."""
    return _within(rate, (low - position) * 1e4, (high - position) * 1e4)


def ieeeg1(g: Any, output: float, low: float, high: float, inertia_s: float) -> Machine:
    stages = (g.t4, g.k1), (g.t5, g.k3), (g.t6, g.k5), (g.t7, g.k7)
    total = g.k1 + g.k3 + g.k5 + g.k7

    def power(x: Vector, w: float) -> float:
        signal, given = _within(x[1], low, high), output * (1 - total)
        for state, (lag, share) in zip(x[2:], stages, strict=True):
            signal = state if lag else signal
            given += share * signal
        return given

    def rates(x: Vector, w: float, dw: float, change: float) -> Vector:
        sensing = (w - x[0]) / g.t1 if g.t1 else 0.0
        sensed = x[0] + g.t2 * sensing if g.t1 else w + g.t2 * dw
        speed = _within((output + change - g.k * sensed - x[1]) / g.t3, g.uc, g.uo)
        found, signal = [sensing, _stopped(speed, x[1], low, high)], _within(x[1], low, high)
        for state, (lag, _) in zip(x[2:], stages, strict=True):
            found.append((signal - state) / lag if lag else 0.0)
            signal = state if lag else signal
        return found

    return Machine([0.0, *[output] * 5], g.k, power, rates)


def hygov(g: Any, output: float, low: float, high: float, inertia_s: float) -> Machine:
    rest, shut, wide = (mw / g.at + g.qnl for mw in (output, low, high))

    def power(x: Vector, w: float) -> float:
        gate = x[2] if g.tg else _within(x[1], shut, wide)
        return g.at * (x[3] / gate) ** 2 * (x[3] - g.qnl) - g.dturb * gate * w

    def rates(x: Vector, w: float, dw: float, change: float) -> Vector:
        error, command, flow = x[0], _within(x[1], shut, wide), x[3]
        gate, filtering = x[2] if g.tg else command, (g.r * (rest + change / g.at) - w - g.r * command - error) / g.tf
        speed = _within((error + g.tr * filtering) / (g.rt * g.tr), -g.velm, g.velm)
        servo = (command - gate) / g.tg if g.tg else 0.0
        return [filtering, _stopped(speed, x[1], shut, wide), servo, (1 - (flow / gate) ** 2) / g.tw]

    return Machine([0.0, rest, rest, rest], g.at / g.r, power, rates)


def gast(g: Any, output: float, low: float, high: float, inertia_s: float) -> Machine:
    def power(x: Vector, w: float) -> float:
        return (x[1] if g.t2 else _within(x[0], low, high)) - g.dturb * w

    def rates(x: Vector, w: float, dw: float, change: float) -> Vector:
        valve, fuel = _within(x[0], low, high), power(x, 0.0)
        exhaust = x[2] if g.t3 else fuel
        asked = min(output + change - w / g.r, g.at + g.kt * (g.at - exhaust))
        return [
            _stopped((asked - x[0]) / g.t1, x[0], low, high),
            (valve - fuel) / (g.t2 or 1),
            (fuel - exhaust) / (g.t3 or 1),
        ]

    return Machine([output] * 3, 1 / g.r, power, rates)


def ggov1(g: Any, output: float, low: float, high: float, inertia_s: float) -> Machine:
    rest, shut, wide = (mw / g.kturb for mw in (output, low, high))

    def power(x: Vector, w: float) -> float:
        valve = _within(x[3], shut, wide)
        return g.kturb * (x[4] + g.tc * (valve - x[4]) / g.tb if g.tb else valve)

    def rates(x: Vector, w: float, dw: float, change: float) -> Vector:
        electrical = power(x, w) - 2 * inertia_s * dw
        measured = x[0] if g.tpelec else electrical
        error = _within(g.r * (output + change - measured) - w, g.minerr, g.maxerr)
        slope = (error - x[2]) / g.tdgov if g.tdgov else 0.0
        asked = _within(g.kpgov * error + _within(x[1], shut, wide) + g.kdgov * slope, shut, wide)
        return [
            (electrical - measured) / (g.tpelec or 1),
            _stopped(g.kigov * error, x[1], shut, wide),
            slope,
            _stopped(_within((asked - x[3]) / g.tact, g.rclose, g.ropen), x[3], shut, wide),
            (_within(x[3], shut, wide) - x[4]) / g.tb if g.tb else 0.0,
        ]

    return Machine([output, rest, 0.0, rest, rest], 1 / g.r, power, rates)


MODELS = {"IEEEG1": ieeeg1, "HYGOV": hygov, "GAST": gast, "GGOV1": ggov1}

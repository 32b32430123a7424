"""The rule of `rolling-secure`: frequency limits from the simulator, a linear reactive balance, and cuts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from planners.milp.constraints import Rows
from planners.milp.model import Expression, Model
from planners.milp.rules import Rule
from restore_env import Action, Generator, Shunt, State
from restore_env.compiled import layout, step_limit, unpack

_LOWEST_CHARGING = 0.9
"""Of a line's charging at 1 pu: what it gives at the lowest setpoint."""
_UNLIMITED_MVAR = 1e4


@dataclass(frozen=True)
class Cut:
    """With this line, start and battery in the first step, only `loads` may be picked up. None is for no load."""

    switching: Action
    loads: frozenset[str | None]


def secure_step_mw(state: State, steps: int, battery: int | None = None, step_mw: float = 0.0) -> float:
    """The simulator's limit `steps` after `state`, for the starts made so far and a step of one battery."""
    compiled, before = unpack(state)
    before[layout.STEP] += steps - 1
    after = before.copy()
    if battery is not None:
        after[compiled.grid.batteries["slot"][battery]] = 0
        after[compiled.grid.batteries["setpoint_slot"][battery]] += step_mw
    return step_limit(compiled.grid, compiled.work, before, after)


class SecureRule(Rule):
    def __init__(self, cuts: Sequence[Cut] = ()) -> None:
        self._cuts = cuts

    def cap_mw(self, state: State, steps: int = 1) -> float:
        return secure_step_mw(state, steps)

    def rows(self, m: Model) -> Rows:
        yield from _frequency(m)
        if m.state.voltage_pu:
            yield from _reactive_balance(m, -1)
            yield from _reactive_balance(m, 1)
        for cut in self._cuts:
            chosen = sum(
                _first_step(m, part, getattr(cut.switching, part)) for part in ("line", "generator", "storage")
            )
            yield chosen - sum(_first_step(m, "load", name) for name in cut.loads) <= 2


def _frequency(m: Model) -> Rows:
    """ΔPe ≤ g0 + Σ gs × ΔPs, twice: gs is a chord of the simulator's concave limit, above 0 and below it."""
    for t in m.horizon.steps:
        g0 = secure_step_mw(m.state, t)
        for sign in (1, -1) if m.horizon.all_storage else (1,):
            support = 0
            for battery in m.horizon.all_storage:
                step_mw = battery.max_mw if sign > 0 else -min(battery.max_mw, g0 / 2 + 1e-3)
                gain = (secure_step_mw(m.state, t, m.case.storage.index(battery), step_mw) - g0) / step_mw
                support += min(max(gain, 0.0), 2.0) * m.storage_step_mw(battery, t)
            yield m.disturbance_mw(t) <= g0 + support


def _reactive_balance(m: Model, sign: int) -> Rows:
    """The Mvar that new loads and lines ask for (`sign` 1), or give (−1), is within what is left and what joins.

    What is left comes from the state's power flow, so the error of leaving out the series reactances does not add up.
    """
    case, (compiled, values) = m.case, unpack(m.state)

    def limit(item: Generator | Shunt) -> float:
        mvar = item.max_mvar if sign > 0 else item.min_mvar
        return _UNLIMITED_MVAR if mvar is None else sign * mvar

    given = compiled.bus_columns(values)[:, layout.REACTIVE].sum()
    given += sum(
        values[slot]
        for x, slot in zip(case.shunts, compiled.grid.shunts["slot"], strict=True)
        if x.bus in m.state.live_buses
    )
    charging = {line.name: case.base_mva * line.charging_pu for line in case.lines}
    slack = (1 - _LOWEST_CHARGING) * sum(abs(charging[name]) for name in m.state.lines_on)

    def available(t: int) -> Expression:
        units = sum(limit(unit) * m.spinning(unit, t) for unit in m.horizon.all_units)
        return units + sum(limit(shunt) * m.bus_live(shunt.bus, t) for shunt in case.shunts)

    left = max(available(0) - sign * float(given), 0.0) + slack
    for t in m.horizon.steps if math.isfinite(left) and left < _UNLIMITED_MVAR / 2 else ():
        loads = sum(
            blocks.first.mvar * blocks.first.cold_factor * on[t]
            for blocks, on in zip(m.horizon.blocks, m.blocks, strict=True)
        )
        lines = sum(charging[name] * on[t] for name, on in m.lines.items()) * (_LOWEST_CHARGING if sign < 0 else 1)
        yield sign * (loads - lines) <= left + available(t) - available(0)


def _first_step(m: Model, part: str, name: str | None) -> Expression:
    """Whether the first step switches this element, or for None none of its kind."""
    own = [(names[0], on.rise[1]) for kind, names, on in m.switches() if kind == part]
    return 1 - sum(rise for _, rise in own) if name is None else sum(rise for first, rise in own if first == name)

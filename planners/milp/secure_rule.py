"""The rule of `rolling-secure`: frequency limits from the simulator, a linear reactive balance, and cuts."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from planners.milp.horizon import priority
from planners.milp.islands import carried
from planners.milp.model import Expression, Model, Rows
from planners.milp.rules import Rule
from restore_env import Generator, Line, Shunt, State
from restore_env.case import rating_of
from restore_env.compiled import layout, step_limit, unpack

_LOWEST_CHARGING = 0.9
"""Of a line's charging at 1 pu: what it gives at the lowest setpoint."""
_UNLIMITED_MVAR = 1e4


Order = tuple[str, str]
"""A part of an action, and a name."""


@dataclass(frozen=True)
class Cut:
    """The first step may have all of `orders` only along with one of the loads that are their `helpers`."""

    orders: tuple[Order, ...]
    helpers: tuple[str, ...]


def secure_step_mw(
    state: State, steps: int, island: int = 0, battery: int | None = None, step_mw: float = 0.0
) -> float:
    """An island's limit by the simulator, `steps` after `state`, for the starts so far and a step of one battery."""
    compiled, before = unpack(state)
    before[layout.STEP] += steps - 1
    after = before.copy()
    if battery is not None:
        after[compiled.grid.batteries["slot"][battery]] = 0
        after[compiled.grid.batteries["setpoint_slot"][battery]] += step_mw
    compiled.focus(before, island)
    if battery is not None:
        compiled.work.inside[compiled.grid.batteries["bus"][battery]] = True
    return step_limit(compiled.grid, compiled.work, before, after)


class SecureRule(Rule):
    def __init__(self, cuts: Sequence[Cut] = ()) -> None:
        self._cuts = cuts

    def cap_mw(self, state: State, steps: int = 1) -> float:
        return secure_step_mw(state, steps)

    def price(self, m: Model) -> Expression:
        """A deadline that is missed in the window costs more than all its delay."""
        pairs = (
            (m.horizon.last_on_time(x.first), len(x.loads), on)
            for x, on in zip(m.horizon.blocks, m.blocks, strict=True)
        )
        missed = sum(count - on[int(last)] for last, count, on in pairs if 1 <= last <= m.horizon.length)
        return missed * m.horizon.length * sum(map(priority, m.horizon.still_off))

    def rows(self, m: Model) -> Rows:
        yield from _frequency(m)
        if m.state.voltage_pu:
            yield from _reactive_balance(m, -1)
            yield from _reactive_balance(m, 1)
        for cut in self._cuts:
            chosen, helpers = _first_step(m, cut.orders), _first_step(m, [("load", name) for name in cut.helpers])
            yield chosen - helpers <= len(cut.orders) - 1


def _frequency(m: Model) -> Rows:
    """ΔPe ≤ g0 + Σ gs × ΔPs, twice: gs is a chord of the simulator's concave limit, above 0 and below it.

    With several islands each bus's share of that is carried to one of them. Over a tie that can be a step after it.
    """
    compiled, values = unpack(m.state)
    standing, labels = compiled.standing(values), compiled.islands(values)
    following = [battery for battery in m.horizon.all_storage if not battery.grid_forming]
    for t in m.horizon.steps:
        limits = {island: secure_step_mw(m.state, t, island) for island in standing}
        for sign in (1, -1) if following else (1,):
            support: dict[str, Expression] = defaultdict(float)
            for battery in following:
                index = m.case.storage.index(battery)
                island = max(int(labels[compiled.grid.batteries["bus"][index]]), standing[0])
                step_mw = battery.max_mw if sign > 0 else -min(battery.max_mw, limits[island] / 2 + 1e-3)
                gain = (secure_step_mw(m.state, t, island, index, step_mw) - limits[island]) / step_mw
                support[battery.bus] += min(max(gain, 0.0), 2.0) * m.storage_step_mw(battery, t)
            for battery in (x for x in m.horizon.storage if x.grid_forming):
                index = m.case.storage.index(battery)
                island = max(int(labels[compiled.grid.batteries["bus"][index]]), standing[0])
                help_mw = max(secure_step_mw(m.state, t, island, index) - limits[island], 0.0)
                support[battery.bus] += help_mw * m.connected(battery, t)
            if m.horizon.several_islands:
                buses = {m.case.buses[compiled.grid.origins["bus"][island]]: mw for island, mw in limits.items()}
                yield from _shared_out(m, t, buses, support)
            else:
                yield m.disturbance_mw(t, error=m.state.forecast_error) <= limits[standing[0]] + sum(support.values())


def _shared_out(m: Model, t: int, limits: dict[str, float], support: dict[str, Expression]) -> Rows:
    most = sum(limits.values()) + sum(2 * x.max_mw for x in m.horizon.all_storage)
    most += sum(unit.cranking_mw for unit in m.horizon.all_units)
    given = {bus: support[bus] - m.disturbance_mw(t, bus, error=m.state.forecast_error) for bus in m.case.buses}
    for bus, limit_mw in limits.items():
        given[bus] += m.variable(-most, limit_mw)

    def closed(line: Line) -> Expression:
        """A line carries in its own step only if it reaches a dead bus."""
        if {line.from_bus, line.to_bus} <= m.state.live_buses:
            return m.line_on(line, t - 1)
        return m.line_on(line, t)

    yield from carried(m, given, most, closed)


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
        units += sum(rating_of(x) * m.connected(x, t) for x in m.horizon.all_storage if x.grid_forming)
        return units + sum(limit(shunt) * m.bus_live(shunt.bus, t) for shunt in case.shunts)

    left = max(available(0) - sign * float(given), 0.0) + slack
    for t in m.horizon.steps if math.isfinite(left) and left < _UNLIMITED_MVAR / 2 else ():
        loads = sum(
            blocks.first.mvar * blocks.first.cold_factor * on[t]
            for blocks, on in zip(m.horizon.blocks, m.blocks, strict=True)
        )
        lines = sum(charging[name] * on[t] for name, on in m.lines.items()) * (_LOWEST_CHARGING if sign < 0 else 1)
        yield sign * (loads - lines) <= left + available(t) - available(0)


def _first_step(m: Model, orders: Sequence[Order]) -> Expression:
    """How many of these elements, or of blocks like them, the first step switches."""
    return sum(on.rise[1] for part, names, on in m.switches() if any((part, name) in orders for name in names))

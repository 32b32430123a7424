"""The constraint families of the paper's section II, each a function that yields its rows."""

import math
from collections import defaultdict

from planners.milp.horizon import Horizon
from planners.milp.islands import island_balance, one_way_in
from planners.milp.model import Expression, Model, Rows, Status, is_zero
from restore_env import Generator, Storage
from restore_env.case import available_mw, rating_of, sources_of
from restore_env.toolkit import SWITCHING_PARTS


def stay_on(m: Model) -> Rows:
    """on[t] = on[t − 1] + rise[t], with rise ≥ 0: nothing is ever switched off."""
    for on in m.statuses:
        for t in m.horizon.steps:
            if not is_zero(on.rise[t]) and not is_zero(on[t - 1]):
                yield on[t] == on[t - 1] + on.rise[t]


def one_of_each_kind(m: Model) -> Rows:
    """Σ rise[t] ≤ operators over lines, over loads, over units and over batteries."""
    for kind in SWITCHING_PARTS:
        statuses = [on for part, _, on in m.switches() if part == kind]
        yield from (sum(on.rise[t] for on in statuses) <= m.case.operators for t in m.horizon.steps)


def energisation(m: Model) -> Rows:
    """A line that is on has live ends, and each bus is fed by one line whose other end was live a step before.

    This allows the same plans as the paper's line and bus rows, with a tighter relaxation.
    """
    feeds: dict[str, list[Status]] = defaultdict(list)
    for line in m.horizon.lines:
        own = []
        for source, bus in ((line.from_bus, line.to_bus), (line.to_bus, line.from_bus)):
            if bus in m.state.live_buses:
                continue
            feed = m.status(m.horizon.live_from[source] + 1, whole=False)
            own.append(feed)
            feeds[bus].append(feed)
            for t in m.horizon.steps:
                if not is_zero(m.line_on(line, t)):
                    yield m.line_on(line, t) <= m.bus_live(bus, t)
                if not is_zero(feed[t]):
                    yield feed[t] <= m.bus_live(source, t - 1)
        yield from (sum(feed[t] for feed in own) <= m.line_on(line, t) for t in m.horizon.steps if own)
    for bus in m.horizon.dead_buses:
        yield from (m.bus_live(bus, t) == sum(feed[t] for feed in feeds[bus]) for t in m.horizon.steps)


def live_bus_needed(m: Model) -> Rows:
    """A load or battery needs its bus live in the same step, and a unit in the step before."""
    for t in m.horizon.steps:
        for blocks, on in zip(m.horizon.blocks, m.blocks, strict=True):
            if blocks.first.bus not in m.state.live_buses:
                live = sum(m.bus_live(blocks.first.bus, t - k) for k in range(min(len(blocks.loads), t)))
                yield on[t] <= min(m.case.operators, len(blocks.loads)) * live
        for battery in m.horizon.storage:
            yield m.connected(battery, t) <= m.bus_live(battery.bus, t)
        for unit in m.horizon.units if t <= m.horizon.last_start else ():
            yield m.started(unit, t) <= m.bus_live(unit.bus, t - 1)


def unit_limits(m: Model) -> Rows:
    """min × online ≤ dispatch ≤ max × online, and output moves by at most the ramp in a step.

    A plant's profile caps all three.
    """
    for unit in m.horizon.all_units:
        ramp = unit.ramp_mw_per_minute * m.case.step_minutes * (1 + 1e-9)
        for t in m.horizon.steps:
            if not is_zero(m.online(unit, t)):
                most_mw = available_mw(unit, (m.state.step + t) * m.case.step_minutes)
                yield m.dispatch_mw(unit, t) >= min(unit.min_mw, most_mw) * m.online(unit, t)
                yield m.dispatch_mw(unit, t) <= most_mw * m.online(unit, t)
                change = m.generated_mw(unit, t) - m.generated_mw(unit, t - 1)
                yield change <= ramp
                if most_mw >= available_mw(unit, (m.state.step + t - 1) * m.case.step_minutes):
                    yield change >= -ramp


def strength(m: Model) -> Rows:
    """ratio × the plants started ≤ the machines synchronised and the forming batteries, in MVA, over all islands."""
    plants = [unit for unit in m.horizon.all_units if not unit.governor]
    for t in m.horizon.steps if m.case.strength_ratio and any(x.name in m.units for x in plants) else ():
        holding: list[tuple[Generator | Storage, Expression]]
        holding = [(x, m.spinning(x, t)) for x in m.horizon.all_units if x.governor]
        holding += [(x, m.connected(x, t)) for x in m.horizon.all_storage if x.grid_forming]
        needed = m.case.strength_ratio * sum(rating_of(x) * m.started(x, t) for x in plants)
        yield needed <= (1 + 1e-9) * sum(rating_of(x) * on for x, on in holding)


def waiting(m: Model) -> Rows:
    """A unit that waits falls back at most to its cranking draw."""
    for unit in m.horizon.all_units:
        for t in m.horizon.steps:
            if not is_zero(mw := m.withheld_mw(unit, t)):
                yield mw <= (unit.min_mw + unit.cranking_mw) * m.spinning(unit, t)


def power_balance(m: Model) -> Rows:
    """Generation plus storage equals load plus cranking, over all islands."""
    cold = [load for load in m.case.loads if load.cold_factor != 1 and load.name in m.state.loads_on]
    for t in m.horizon.steps:
        units = sum(m.generated_mw(x, t) - m.cranking_mw(x, t) - m.withheld_mw(x, t) for x in m.horizon.all_units)
        storage = sum(m.setpoint_mw(battery, t) for battery in m.horizon.all_storage)
        served_mw = m.state.served_mw + sum(m.served_mw(load, t) - load.mw for load in cold)
        yield units + storage == served_mw + m.picked_mw(t)


def storage_power(m: Model) -> Rows:
    """A setpoint is 0 until its battery is connected, and moves by at most the battery's ramp."""
    for battery in m.horizon.all_storage:
        for t in m.horizon.steps:
            setpoint = m.setpoint_mw(battery, t)
            if battery.name in m.storage:
                yield setpoint <= setpoint.ub * m.connected(battery, t)
                yield setpoint >= setpoint.lb * m.connected(battery, t)
            if battery.ramp_mw_per_minute is not None:
                yield m.storage_step_mw(battery, t) <= battery.ramp_mw_per_minute * m.case.step_minutes
                yield m.storage_step_mw(battery, t) >= -battery.ramp_mw_per_minute * m.case.step_minutes


def storage_energy(m: Model) -> Rows:
    """0 ≤ charge ≤ capacity after each step, with both efficiencies (the paper's section II-C).

    Left out for a battery that the horizon is too short to fill or empty. Charge stops mattering
    once the restoration is complete, since the episode ends there.
    """
    hours = m.case.step_minutes / 60
    tight = [battery for battery in m.horizon.all_storage if _energy_can_bind(m, battery)]
    over = [m.variable(0, 1, whole=True) if tight and _can_be_complete(m, t - 1) else 0 for t in m.horizon.steps]
    for t, ended in enumerate(over, 1):
        if not is_zero(ended):
            yield from (len(names) * ended <= on[t - 1] for _, names, on in m.switches())
            yield from (ended <= m.online(unit, t - 1) for unit in m.horizon.all_units)
    for battery in tight:
        efficiency = battery.converter_efficiency * battery.storage_efficiency
        charge: Expression = m.state.charge_mwh[battery.name]
        for t, ended in enumerate(over, 1):
            setpoint = drawn = m.setpoint_mw(battery, t)
            if efficiency < 1:
                out, discharging = m.variable(0, setpoint.ub), m.variable(0, 1, whole=True)
                yield out <= setpoint.ub * discharging
                yield out >= setpoint
                yield out - setpoint <= -setpoint.lb * (1 - discharging)
                drawn = out / efficiency - (out - setpoint) * efficiency
            following, most = m.variable(0, battery.capacity_mwh), hours * battery.max_mw / battery.storage_efficiency
            yield following - charge + hours * drawn <= most * ended
            yield following - charge + hours * drawn >= -most * ended
            charge = following


def _energy_can_bind(m: Model, battery: Storage) -> bool:
    reach = m.horizon.length * m.case.step_minutes / 60 * battery.max_mw / battery.storage_efficiency
    return not reach <= m.state.charge_mwh[battery.name] <= battery.capacity_mwh - reach


def _can_be_complete(m: Model, t: int) -> bool:
    counts = [sum(len(names) for part, names, _ in m.switches() if part == kind) for kind in SWITCHING_PARTS]
    everything = sum(counts) == len(m.horizon.still_off) and max(counts) <= t * m.case.operators
    return t > 0 and everything and not any(is_zero(m.online(unit, t)) for unit in m.horizon.all_units)


def dc_flows(m: Model) -> Rows:
    """Each bus balances, a live line carries its angle difference over its reactance, and ratings hold.

    One in MVA is taken as one in MW. With a band, the difference is less the line's phase shift.
    """
    case, horizon = m.case, m.horizon
    lines = [line for line in case.lines if not is_zero(m.line_on(line, horizon.length))]
    served = [load for load in case.loads if load.name in m.state.loads_on]
    waiting = sorted((blocks.first_mw for blocks in horizon.blocks for _ in blocks.loads), reverse=True)
    drawn = (
        m.state.served_mw
        + sum(m.served_mw(load, 0) - load.mw for load in served)
        + sum(waiting[: horizon.length * case.operators])
        + sum(u.cranking_mw for u in horizon.all_units)
    )
    drawn += sum(battery.max_mw / battery.converter_efficiency for battery in horizon.all_storage)
    # No line carries more than the island draws, unless a series capacitor or a shift drives a flow round a loop.
    ceiling = drawn * (10 if any(line.reactance_pu < 0 for line in lines) else 1)
    shift = {
        x.name: math.radians(math.remainder(x.shift_deg, 360)) * case.base_mva * bool(case.voltage_min_pu)
        for x in lines
    }
    ceiling += sum(abs(shift[line.name] / line.reactance_pu) for line in lines)
    most = {x.name: min(x.rating_mw or ceiling, x.rating_mva or ceiling, ceiling) for x in lines}
    spans = sorted((most[line.name] * abs(line.reactance_pu) for line in lines), reverse=True)
    buses = [bus for bus in case.buses if not is_zero(m.bus_live(bus, horizon.length))]
    widest = sum(spans[: len(buses) - 1]) + sum(map(abs, shift.values()))
    slack = next(x.bus for x in sources_of(case) if x.black_start and x.bus in m.state.live_buses)
    for t in horizon.steps:
        angle = {bus: 0 if bus == slack else m.variable(-widest, widest) for bus in buses}
        net = dict.fromkeys(buses, 0) | m.given_mw(t)
        for line in lines:
            if is_zero(closed := m.line_on(line, t)):
                continue
            flow = m.variable(-most[line.name], most[line.name])
            net[line.from_bus] -= flow
            net[line.to_bus] += flow
            mismatch = flow * line.reactance_pu - angle[line.from_bus] + angle[line.to_bus] + shift[line.name]
            if line.name in m.state.lines_on:
                yield mismatch / abs(line.reactance_pu) == 0
            else:
                for sign in (1, -1):
                    yield sign * flow <= most[line.name] * closed
                    yield sign * mismatch / abs(line.reactance_pu) <= widest / abs(line.reactance_pu) * (1 - closed)
        yield from (balance == 0 for balance in net.values())


FAMILIES = (
    energisation,
    stay_on,
    one_of_each_kind,
    live_bus_needed,
    unit_limits,
    strength,
    waiting,
    power_balance,
    storage_power,
    storage_energy,
    one_way_in,
    island_balance,
)
"""All but `dc_flows`, which is added only once a rating is found to bind, and the frequency rule."""


def build_model(horizon: Horizon) -> Model:
    model = Model(horizon)
    for family in FAMILIES:
        model.require(family.__name__, family(model))
    return model

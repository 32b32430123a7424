"""The states inside a step and the margin to collapse, from a case and a plan's file. It shares no code with ours.

The equations and their derivatives are PYPOWER's. Its own solver has one slack bus and never gives a bus its voltage
back, so the sharing of power and the reactive limits are added around them here.
"""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
from pypower.api import makeYbus
from pypower.dSbus_dV import dSbus_dV
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.optimize import brentq
from scipy.sparse.linalg import spsolve

TOLERANCE = 1.001e-3


@dataclass(frozen=True)
class Source:
    """It gives `mw`, and its `weight` times a level that all share, but no more than `room` of that."""

    name: str
    bus: str
    mw: float
    setpoint: float
    least_mvar: float
    most_mvar: float
    weight: float = 0.0
    room: float = np.inf


def matrices(base, row, lines, taps, shunts):
    bus = np.array([[at, 1, 0, 0, 0, shunts.get(name, 0), 1, 1, 0, 100, 1, 2, 0] for name, at in row.items()], float)
    if not lines:
        return sparse.csr_matrix(1j * bus[:, 5:6] / base), None, None
    branch = np.zeros((len(lines), 13))
    branch[:, :5] = [(row[x.from_bus], row[x.to_bus], x.resistance_pu, x.reactance_pu, x.charging_pu) for x in lines]
    branch[:, 8:11] = [(taps.get(x.name, x.tap_ratio), x.shift_deg, 1) for x in lines]
    return makeYbus(base, bus, branch)


def newton(admittance, injected, voltages, free, level):
    """`injected(level)` gives each bus's power and its derivative. Returns the voltages and the level, or None."""
    count = len(voltages)
    for _ in range(40):
        power, slope = injected(level)
        lack = power - voltages * np.conj(admittance @ voltages)
        lack = np.append(lack.real, lack.imag[free])
        if np.abs(lack).max() < 1e-8 * (1 + 1e-6 * np.abs(admittance.diagonal()).max()):
            return voltages, level
        by_magnitude, by_angle = (sparse.csc_matrix(x) for x in dSbus_dV(admittance, voltages))
        whole = sparse.hstack([sparse.csc_matrix(-slope[:, None]), by_angle[:, 1:], by_magnitude[:, free]]).tocsr()
        change = np.atleast_1d(spsolve(sparse.vstack([whole.real, whole.imag[free]]).tocsc(), lack))
        if not np.isfinite(change).all():
            return None
        change *= min(1, 0.1 / np.abs(change[count:]).max(initial=0.1))
        magnitudes = np.abs(voltages)
        magnitudes[free] += change[count:]
        voltages, level = (
            magnitudes * np.exp(1j * (np.angle(voltages) + np.append(0, change[1:count]))),
            level + change[0],
        )
    return None


def first_guess(buses, lines, start):
    """A bus that `start` lacks begins at the voltage of a neighbour."""
    guess = {bus: start[bus] for bus in buses if bus in start} or {buses[0]: 1 + 0j}
    while len(guess) < len(buses):
        for x in lines:
            for near, far in ((x.from_bus, x.to_bus), (x.to_bus, x.from_bus)):
                if near in guess:
                    guess.setdefault(far, guess[near])
    return np.array([guess[bus] for bus in buses])


def solve_island(base, buses, lines, controls, draws, sources, start, all_hold):
    """None if no solution is found within the reactive limits."""
    row = {bus: at for at, bus in enumerate(buses)}
    admittance, from_end, to_end = matrices(base, row, lines, controls["tap_ratio"], controls["shunt"])
    at = np.array([row[x.bus] for x in sources])
    mw, least, most, weight, room = (
        np.array([getattr(x, key) for x in sources], float) / base
        for key in ("mw", "least_mvar", "most_mvar", "weight", "room")
    )
    weight, setpoint = weight / weight.sum(), np.zeros(len(row))
    setpoint[at] = [x.setpoint for x in sources]
    least, most, has_source = np.bincount(at, least, len(row)), np.bincount(at, most, len(row)), setpoint > 0
    drawn = np.array([draws.get(bus, 0j) for bus in buses]) / base
    voltages = first_guess(buses, lines, start)
    # +1 at its most Mvar, −1 at its least. A source begins there if the start has it on that side of its setpoint.
    given = (voltages * np.conj(admittance @ voltages) + drawn).imag
    side = has_source * (1 * (given > most - 1e-6) - 1 * (given < least + 1e-6))
    side = np.where((side == 0) & has_source & (most == least), 1, side) * (has_source & (side == 0)).any()
    side *= not all_hold

    def injected(level):
        active = np.bincount(at, mw + np.minimum(weight * level, room), len(row))
        rising = weight * (weight * level < room)
        reactive = np.where(side > 0, most, np.where(side < 0, least, 0))
        return active + 1j * reactive - drawn, np.bincount(at, rising if rising.any() else weight, len(row))

    level = drawn.real.sum() - mw.sum()
    for _ in range(60):
        holding = has_source & (side == 0)
        voltages = np.where(holding, voltages / np.abs(voltages) * setpoint, voltages)
        if not (found := newton(admittance, injected, voltages, np.flatnonzero(~holding), level)):
            return None
        voltages, level = found
        given, above = (voltages * np.conj(admittance @ voltages) + drawn).imag, np.abs(voltages) - setpoint
        past = holding * np.maximum(given - most, least - given)
        released = (side * above > 1e-7) & (most > least)
        if past.max() < 1e-6 and not released.any():
            break
        limited = past > max(past.max() / 2, 1e-6)
        side = np.where(released, 0, np.where(limited, np.where(given > most, 1, -1), side))
        if not (has_source & (side == 0)).any():
            return None
    else:
        return None
    loading = 0.0
    if lines:
        ends = ([row[x.from_bus] for x in lines], from_end), ([row[x.to_bus] for x in lines], to_end)
        flows = base * np.array([voltages[own] * np.conj(y @ voltages) for own, y in ends])
        apparent, active = (np.array([getattr(x, key) or np.inf for x in lines]) for key in ("rating_mva", "rating_mw"))
        loading = max((np.abs(flows) / apparent).max(), (np.abs(flows.real) / active).max())
    outputs = base * (mw + np.minimum(weight * level, room))
    return (
        dict(zip(buses, voltages, strict=True)),
        {x.name: own for x, own in zip(sources, outputs, strict=True)},
        loading,
    )


def islands(case, closed):
    joined = DisjointSet(case.buses)
    for line in case.lines:
        if line.name in closed:
            joined.merge(line.from_bus, line.to_bus)
    return joined


def solve(case, closed, controls, draws, sources, starts):
    """Every island, each from the first of the `starts` that leads to a solution. None if one has none."""
    lines, joined = [x for x in case.lines if x.name in closed], islands(case, closed)
    shunts = {}
    for shunt in case.shunts:
        shunts[shunt.bus] = shunts.get(shunt.bus, 0) + controls["shunt_mvar"].get(shunt.name, 0)
    whole = SimpleNamespace(voltages={}, mw={}, loading=0.0)
    for first in dict.fromkeys(joined[x.bus] for x in sources):
        own = [x for x in sources if joined[x.bus] == first]
        buses = list(dict.fromkeys([own[0].bus, *(bus for bus in case.buses if joined[bus] == first)]))
        parts = buses, [x for x in lines if joined[x.from_bus] == first], controls | {"shunt": shunts}, draws, own
        found = next(
            filter(None, (solve_island(case.base_mva, *parts, start, x) for start in starts for x in (False, True))),
            None,
        )
        if not found:
            return None
        whole.voltages, whole.mw, whole.loading = (
            whole.voltages | found[0],
            whole.mw | found[1],
            max(whole.loading, found[2]),
        )
    return whole


def gain_of(case, source):
    """In MW per Hz, up to a factor that all share."""
    governor = getattr(source, "governor", source)
    if governor is None:
        return 0.0
    model = getattr(governor, "model", "battery")
    per_unit = governor.k if model == "IEEEG1" else 1 / source.droop if model == "battery" else 1 / governor.r
    return (source.rating_mva or source.max_mw) * per_unit * (governor.at if model == "HYGOV" else 1)


def draws_of(seen, picked, outcome):
    """Per bus, of a step's blocks alone, and with its cranking and following batteries."""
    blocks = {}
    for x in seen.loads:
        blocks[x.bus] = blocks.get(x.bus, 0j) + complex(x.mw, x.mvar) * (x.name in picked)
    whole = dict(blocks)
    for x in seen.generators:
        if outcome["startup_mw"].get(x.name, 1) <= 0:
            whole[x.bus] = whole.get(x.bus, 0j) + complex(x.cranking_mw, x.cranking_mvar)
    for x in seen.storage:
        whole[x.bus] = whole.get(x.bus, 0j) - outcome["storage_mw"].get(x.name, 0)
    return blocks, whole


def sources_at_rest(units, outcome, setpoints, outputs):
    """With the losses shared by spare capacity."""
    given = outcome["startup_mw"] | outputs
    return [
        Source(
            x.name,
            x.bus,
            given[x.name],
            setpoints[x.name],
            -1e6 if x.min_mvar is None else x.min_mvar,
            1e6 if x.max_mvar is None else x.max_mvar,
            (max(x.max_mw - given[x.name], 0) + 1e-12 * x.max_mw) * (x.name in outputs),
        )
        for x in units
        if x.name in setpoints
    ]


def confirm_margin(case, step, known):
    """`step` has the case as it is `seen` then, what is `switched`, and the `outcome`, with batteries as units."""
    seen, outcome = step.seen, step.outcome
    blocks, draws = draws_of(seen, step.switched["load"], outcome)
    sources = sources_at_rest(seen.generators, outcome, outcome["terminal_pu"], outcome["dispatch_mw"])
    found = solve(case, step.switched["line"], outcome, draws, sources, [known, {}])
    assert found, "the end has no solution"
    gains = {x.name: gain_of(case, x) * (x.name in outcome["dispatch_mw"]) for x in (*case.generators, *case.storage)}
    sources = [replace(x, mw=found.mw[x.name], weight=gains[x.name]) for x in sources]
    for parts in (1, 10):
        reached = found
        for share in np.linspace(0, case.collapse_margin, parts + 1)[1:]:
            more = {bus: power + share * blocks.get(bus, 0) for bus, power in draws.items()}
            reached = reached and solve(case, step.switched["line"], outcome, more, sources, [reached.voltages])
        if reached:
            return
    raise AssertionError("there is no margin to collapse")


def _confirm_outputs(case, last, step, moved):
    for x in case.generators:
        if x.name in moved and x.name in last.outcome["dispatch_mw"]:
            first, mw, end = last.outcome["dispatch_mw"][x.name], moved[x.name], step.outcome["dispatch_mw"][x.name]
            assert mw != first and min(x.min_mw, first) - 1e-6 <= mw <= x.max_mw + 1e-6
            assert (
                abs(mw - first) + abs(end - mw)
                <= max(x.ramp_mw_per_minute * case.step_minutes, abs(end - first)) + 1e-6
            )


def inner_states(case, last, step, known):
    """*Prepared*, *energised* and *loaded*, between two steps that are as in `confirm_margin`."""
    moved, before = step.outcome["switching"], last.outcome
    _confirm_outputs(case, last, step, moved["dispatch_mw"])
    controls = {key: before[key] | moved[key] for key in ("shunt_mvar", "tap_ratio")}
    setpoints = before["terminal_pu"] | moved["setpoint_pu"]
    batteries = {x.name: x for x in case.storage if x.grid_forming and x.name in setpoints}
    outputs = dict.fromkeys(batteries, 0.0) | before["dispatch_mw"] | moved["dispatch_mw"]
    now = {x.name: x for x in step.seen.generators}
    units = {name: SimpleNamespace(**vars(now[name]) | _mvar_limits(x, 0)) for name, x in batteries.items()}
    units |= {x.name: x for x in last.seen.generators}
    draws = draws_of(last.seen, last.switched["load"], before)[1]
    sources = sources_at_rest(units.values(), before, setpoints, outputs)
    assert abs(sum(x.mw for x in sources) - sum(draws.values()).real) < 1e-3
    prepared = solve(case, last.switched["line"], controls, draws, sources, [last.known, known, {}])
    assert prepared, "prepared has no solution"
    gains = {x.name: gain_of(case, x) * (x.name in outputs) for x in (*case.generators, *case.storage)}
    sources = [
        replace(x, mw=prepared.mw[x.name], weight=gains[x.name], room=max(now[x.name].max_mw - prepared.mw[x.name], 0))
        for x in sources
    ]
    starts = [known, known | prepared.voltages, {}]
    energised = solve(case, step.switched["line"], controls, draws, sources, starts)
    assert energised, "energised has no solution"
    # The blocks that were on keep the last step's draws.
    kept = {x.name: x for x in last.seen.loads if x.name in last.switched["load"]}
    seen = SimpleNamespace(**vars(step.seen) | {"loads": [kept.get(x.name, x) for x in step.seen.loads]})
    earlier, draws = draws, draws_of(seen, step.switched["load"], step.outcome)[1]
    joined = islands(case, step.switched["line"])
    for at, x in enumerate(sources):
        if x.name in batteries:  # it has the Mvar that are left beside its setpoint and its share of the change
            own = [other for other in sources if joined.connected(other.bus, x.bus)]
            change = sum((draws.get(bus, 0) - earlier.get(bus, 0)).real for bus in joined.subset(x.bus))
            limits = _mvar_limits(batteries[x.name], outputs[x.name] + share_of(x, own, change))
            sources[at] = replace(x, least_mvar=limits["min_mvar"], most_mvar=limits["max_mvar"])
    loaded = solve(case, step.switched["line"], controls, draws, sources, [energised.voltages, *starts])
    assert loaded, "loaded has no solution"
    return prepared, energised, loaded


def share_of(source, sources, change):
    level = brentq(lambda level: sum(min(x.weight * level, x.room) for x in sources) - change, -1e6, 1e6, xtol=1e-14)
    return min(source.weight * level, source.room)


def _mvar_limits(battery, mw):
    most = np.sqrt(max((battery.rating_mva or battery.max_mw) ** 2 - mw**2, 0))
    return {"min_mvar": -most, "max_mvar": most}


def confirm_switching(case, last, step, known):
    """That the three states keep their limits, and that the outcome has their figures."""
    moved = step.outcome["switching"]
    if moved is None:
        assert step.switched == last.switched
        cranking = ({name: mw for name, mw in x.outcome["startup_mw"].items() if mw < 0} for x in (last, step))
        assert next(cranking) == next(cranking)
        return
    states = inner_states(case, last, step, known)
    levels = np.abs([voltage for state in states for voltage in state.voltages.values()])
    loading, margin_pu = max(state.loading for state in states), case.switching_margin_pu + TOLERANCE
    assert case.voltage_min_pu - margin_pu < levels.min(), "a state inside the step is below its band"
    assert levels.max() < case.voltage_max_pu + margin_pu, "a state inside the step is above its band"
    assert loading < case.switching_overload + TOLERANCE, "a state inside the step has an overload"
    reported = moved["voltage_min_pu"], moved["voltage_max_pu"], moved["loading"] or 0
    np.testing.assert_allclose(reported, (levels.min(), levels.max(), loading), atol=1e-4)

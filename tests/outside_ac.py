"""A plan file checked by PYPOWER, and a search for controls and a dispatch by Ipopt. They share no code with ours."""

import itertools
from types import SimpleNamespace

import casadi
import numpy as np
from outside_flow import live_grid, reactive_bounds
from outside_states import confirm_margin, confirm_switching
from pypower.api import makeYbus, newtonpf, ppoption
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.optimize import root
from scipy.sparse.linalg import spsolve

QUIET = ppoption(VERBOSE=0, PF_TOL=1e-9, PF_MAX_IT=20)
DIVES = 8


def islands_of(case, switched):
    """Each island that has a line, as a case of its own."""
    joined = DisjointSet(case.buses)
    for line in case.lines:
        if line.name in switched["line"]:
            joined.merge(line.from_bus, line.to_bus)
    for first in dict.fromkeys(joined[unit.bus] for unit in case.generators if unit.black_start):
        buses = joined.subset(first)
        parts = {
            key: [x for x in getattr(case, key) if x.bus in buses]
            for key in ("loads", "generators", "storage", "shunts")
        }
        lines = [x for x in case.lines if x.name in switched["line"] and x.from_bus in buses]
        if lines:
            yield SimpleNamespace(base_mva=case.base_mva, lines=lines, **parts)


def first_guesses(tables, injected, last):
    """The last step's voltages where it had any, and then level ones at the angles of a DC flow.

    Newton's method needs a good guess where there are series capacitors, so they are tried with either sign.
    """
    branch, count = tables["branch"], len(injected)
    ends, rows = branch[:, :2].astype(int), np.arange(len(branch))
    leaving = sparse.csr_array((np.repeat([1, -1], len(rows)), (np.tile(rows, 2), ends.T.ravel())), (len(rows), count))
    levels, size = [], np.hypot(branch[:, 2], branch[:, 3])
    for reactance in (size, np.copysign(size, branch[:, 3])):
        weighted = sparse.diags_array(1 / reactance) @ leaving
        driven = injected.real + weighted.T @ np.radians(branch[:, 9])
        levels.append(np.exp(1j * np.append(0, spsolve((leaving.T @ weighted)[1:, 1:].tocsc(), driven[1:]))))
    warm = last.copy()
    warm[0] = warm[0] or 1
    while not warm.all():
        for (one, other), tap in zip(ends, branch[:, 8] * np.exp(1j * np.radians(branch[:, 9])), strict=True):
            warm[one], warm[other] = warm[one] or warm[other] * tap, warm[other] or warm[one] / tap
    return warm, *(np.abs(warm) * level for level in levels), *levels


def with_shared_slack(admittance, scheduled, sharing, free, guess, losses):
    """PYPOWER's equations by scipy, where its one slack bus is too weak for its own method."""

    def voltages_of(unknowns):
        magnitudes = np.abs(guess)
        magnitudes[free] = unknowns[len(guess) :]
        return magnitudes * np.exp(1j * np.append(np.angle(guess[0]), unknowns[1 : len(guess)]))

    def mismatch(unknowns):
        voltages = voltages_of(unknowns)
        short = voltages * np.conj(admittance @ voltages) - scheduled - unknowns[0] * sharing
        return np.append(short.real, short.imag[free])

    found = root(mismatch, np.concatenate([[losses], np.angle(guess[1:]), np.abs(guess[free])]), method="lm", tol=1e-13)
    assert np.abs(found.fun).max() < 1e-8, "PYPOWER's equations have no such solution"
    return voltages_of(found.x), found.x[0]


def solve_island(island, switched, outcome, known):
    """At the reported controls, with the losses shared by spare capacity. Voltages go into `known`."""
    tables, row, units, shares = live_grid(island, switched, outcome)
    base, at_units = island.base_mva, tables["gen"][:, 0].astype(int)
    admittance, from_end, to_end = makeYbus(base, tables["bus"], tables["branch"])
    drawn = (tables["bus"][:, 2] + 1j * tables["bus"][:, 3]) / base
    scheduled = np.bincount(at_units, tables["gen"][:, 1], len(row)) / base - drawn
    sharing, held = np.bincount(at_units, shares, len(row)), np.setdiff1d(at_units, 0)
    free, last = np.setdiff1d(np.arange(len(row)), at_units), np.array([known.get(bus, 0j) for bus in row])
    losses = (
        outcome["losses_mw"]
        / base
        * np.abs(drawn.real).sum()
        / max(outcome["served_mw"] / base, np.abs(drawn.real).sum(), 1e-9)
    )
    for voltages in first_guesses(tables, scheduled, last):
        voltages[at_units] *= [outcome["terminal_pu"][unit.name] for unit in units] / np.abs(voltages[at_units])
        for _ in range(60):
            voltages, success, _ = newtonpf(admittance, scheduled + losses * sharing, voltages, [0], held, free, QUIET)
            power = voltages * np.conj(admittance @ voltages)
            settled = abs(power.real.sum() - losses) < 1e-8
            if settled or not success:
                break
            losses = power.real.sum()
        if success and settled and np.abs(voltages).min() > outcome["voltage_min_pu"] - 1e-3:
            break
    else:
        voltages = next(iter(first_guesses(tables, scheduled, last)))
        voltages[at_units] *= [outcome["terminal_pu"][unit.name] for unit in units] / np.abs(voltages[at_units])
        voltages, losses = with_shared_slack(admittance, scheduled, sharing, free, voltages, losses)
        power = voltages * np.conj(admittance @ voltages)
    known.update(zip(row, voltages, strict=True))
    ends = tables["branch"][:, :2].astype(int).T
    flows = base * np.array(
        [voltages[at] * np.conj(y @ voltages) for at, y in zip(ends, (from_end, to_end), strict=True)]
    )
    ratings = np.array([(x.rating_mva or np.inf, x.rating_mw or np.inf) for x in island.lines]).T
    return SimpleNamespace(
        voltages=np.abs(voltages),
        loading=max((np.abs(flows) / ratings[0]).max(), (np.abs(flows.real) / ratings[1]).max()),
        mvar=[(base * (power + drawn)[at].imag, *limits) for at, limits in reactive_bounds(units, row).items()],
        losses_mw=base * losses,
        spare_mw=sum(x.max_mw - outcome["dispatch_mw"].get(x.name, x.max_mw) for x in units),
    )


def confirm_secure(case, switched, outcome, known):
    """That a step keeps every AC limit, and reports the figures that PYPOWER finds. Returns the highest loading."""
    found = [solve_island(island, switched, outcome, known) for island in islands_of(case, switched)]
    loadings = [0.0]
    for own in found:
        assert (
            case.voltage_min_pu - 1.001e-3 < own.voltages.min() and own.voltages.max() < case.voltage_max_pu + 1.001e-3
        )
        assert (
            outcome["voltage_min_pu"] - 1e-5 < own.voltages.min()
            and own.voltages.max() < outcome["voltage_max_pu"] + 1e-5
        )
        assert all(least - 0.01 < mvar < most + 0.01 for mvar, least, most in own.mvar)
        assert own.losses_mw < own.spare_mw + 1e-3
        assert own.loading < 1.00101
        loadings.append(own.loading)
    assert abs(sum(own.losses_mw for own in found) - outcome["losses_mw"]) < 0.01
    assert abs(max(loadings) - (outcome["loading"] or 0)) < 1e-4
    for line in case.lines:
        if line.tap_step and line.name in switched["line"]:
            steps = ((ratio := outcome["tap_ratio"][line.name]) - line.tap_ratio) / line.tap_step
            assert line.min_tap_ratio <= ratio <= line.max_tap_ratio and abs(steps - round(steps)) < 1e-5
    return max(loadings)


def as_units(case, number, outcome, last):
    """One step with its forming batteries as units that have its limits, and with its plants' capacities.

    `last` has each battery's setpoint and charge before it.
    """
    minutes, units, given = case.step_minutes, [], dict(outcome["dispatch_mw"])
    for x in case.generators:
        share = np.interp(number * minutes, *zip(*x.available, strict=True)) if x.available else 1
        live = x.black_start and x.name in given
        units.append(SimpleNamespace(**vars(x) | {"max_mw": share * x.max_mw, "black_start": live}))
    for x in (x for x in case.storage if x.grid_forming and x.name in outcome["storage_mw"]):
        (held, charge), mw = last[x.name], outcome["storage_mw"][x.name]
        lasting = charge * x.converter_efficiency * x.storage_efficiency * 60 / minutes
        high = min(x.max_mw * x.converter_efficiency, held + (x.ramp_mw_per_minute or np.inf) * minutes, lasting)
        mvar, given[x.name] = np.sqrt(max((x.rating_mva or x.max_mw) ** 2 - mw**2, 0)), mw
        assert mw <= high + 1e-6
        units.append(SimpleNamespace(**vars(x) | {"max_mw": high, "min_mvar": -mvar, "max_mvar": mvar}))
    own = {"generators": units, "storage": [x for x in case.storage if not x.grid_forming]}
    return SimpleNamespace(**vars(case) | own), outcome | {"dispatch_mw": given}


def as_drawn(seen, step, picked_at, moved):
    """With each block at what it draws while it is cold, and each unit's auxiliaries at their stage.

    `moved` has each started unit's first step, and how many steps its start-up has gone on since.
    """

    def block(x):
        minutes = (step - picked_at.get(x.name, step)) * seen.step_minutes
        times = 1 + (x.cold_factor - 1) * np.exp(-minutes / x.cold_minutes)
        return SimpleNamespace(**vars(x) | {"mw": times * x.mw, "mvar": times * x.mvar})

    def unit(x):
        if x.name not in moved:
            return x
        first, steps = moved[x.name]
        cold = x.hot_until_minutes is not None and first * seen.step_minutes > x.hot_until_minutes
        cranking = np.ceil((x.cold_cranking_minutes if cold else x.cranking_minutes) / seen.step_minutes)
        share = min(steps / max(min(x.cranking_stages, cranking), 1), 1)
        return SimpleNamespace(**vars(x) | {key: share * getattr(x, key) for key in ("cranking_mw", "cranking_mvar")})

    return SimpleNamespace(
        **vars(seen) | {"loads": [*map(block, seen.loads)], "generators": [*map(unit, seen.generators)]}
    )


def names_of(step, part):
    return step[part] if isinstance(step[part], list) else [step[part]]


def steps_of(case, document):
    """The state before the first step, and then each step's, as `confirm_margin` takes them.

    It checks that the dispatch balances, within its limits and ramps.
    """
    nothing = {key: {} for key in ("dispatch_mw", "startup_mw", "storage_mw", "terminal_pu", "shunt_mvar", "tap_ratio")}
    plain = as_units(case, 0, nothing, {})[0]
    yield SimpleNamespace(number=0, seen=plain, switched={"line": set(), "load": set()}, outcome=nothing, known={})
    switched, last = {"line": set(), "load": set()}, {}
    batteries = {x.name: (0.0, x.initial_mwh) for x in case.storage}
    picked_at, moved = {}, {}
    for step in document["steps"]:
        outcome = step["outcome"]
        picked_at |= dict.fromkeys(names_of(step, "load"), step["step"])
        moved |= dict.fromkeys(names_of(step, "generator"), (step["step"], 0))
        moved = {name: (first, steps + (name not in outcome["held"])) for name, (first, steps) in moved.items()}
        seen, as_dispatch = as_units(case, step["step"], outcome, batteries)
        seen = as_drawn(seen, step["step"], picked_at, moved)
        batteries |= {name: (mw, outcome["charge_mwh"][name]) for name, mw in outcome["storage_mw"].items()}
        assert not outcome["rejected"]
        for part, names in switched.items():
            names.update(filter(None, names_of(step, part)))
        given = outcome["dispatch_mw"] | outcome["startup_mw"]
        drawn_mw = sum(x.mw for x in seen.loads if x.name in picked_at)
        assert abs(sum(given.values()) + sum(outcome["storage_mw"].values()) - drawn_mw) < 1e-3
        for unit in seen.generators[: len(case.generators)]:
            if (mw := outcome["dispatch_mw"].get(unit.name)) is not None:
                assert min(unit.min_mw, unit.max_mw) - 1e-6 <= mw <= unit.max_mw + 1e-6
                reach = unit.ramp_mw_per_minute * case.step_minutes + 1e-6
                assert (
                    abs(mw - max(last.get(unit.name, 0), 0)) <= reach
                    or mw <= unit.min_mw + 1e-6
                    or (unit.available and mw > unit.max_mw - 1e-6)
                )
        last, so_far = given, {key: set(x) for key, x in switched.items()}
        yield SimpleNamespace(number=step["step"], seen=seen, switched=so_far, outcome=as_dispatch)


def confirm_secure_plan(case, document, every=1):
    """Given only the case and the plan's file. Returns the highest loading at a step's end.

    Of one step in `every` it confirms the end, its margin to collapse, and the states inside it.
    """
    known, highest = {}, 0.0
    for earlier, now in itertools.pairwise(steps_of(case, document)):
        if now.number % every == 0 or now.number == len(document["steps"]):
            highest = max(highest, confirm_secure(now.seen, now.switched, now.outcome, known))
            confirm_margin(case, now, known)
            confirm_switching(case, earlier, now, known)
        now.known = dict(known)
    return highest


def output_ranges(case, before, outcome):
    last = {name: max(mw, 0) for name, mw in before.output_mw.items()}
    return {
        x.name: (max(x.min_mw, last[x.name] - reach), min(x.max_mw, last[x.name] + reach))
        for x in case.generators
        if x.name in outcome["dispatch_mw"] and (reach := x.ramp_mw_per_minute * case.step_minutes)
    }


def find_setting(case, before, switched, outcome):
    """For one island: the parts of an action that hold every limit, or None.

    It maximises the room, rounds what has steps, and does so again. While that fails, it first fixes one more of the
    coarsest, either way.
    """
    (island,) = islands_of(case, switched)
    tables, row, units, _ = live_grid(island, switched, outcome)
    base, lines, ranges = case.base_mva, island.lines, output_ranges(case, before, outcome)
    shunts, changers = [x for x in case.shunts if x.bus in row], [x for x in lines if x.tap_step]
    online, limits = [x for x in units if x.name in ranges], reactive_bounds(units, row)
    magnitudes = np.tile([case.voltage_min_pu - 0.3, case.voltage_max_pu + 0.3], (len(row), 1))
    for x in units:
        low, high = magnitudes[row[x.bus]]
        magnitudes[row[x.bus]] = max(low, x.min_setpoint_pu), min(high, x.max_setpoint_pu)
    bounds = {
        "angle": [(0, 0)] + [(-9, 9)] * (len(row) - 1),
        "magnitude": magnitudes,
        "mvar": [pair / base for pair in limits.values()],
        "output": [np.array(ranges[x.name]) / base for x in online],
        "shunt": [(x.min_mvar / base, x.max_mvar / base) for x in shunts],
        "tap": [(x.min_tap_ratio, x.max_tap_ratio) for x in changers],
        "share": [(-1, 1)],
        "room": [(-0.3, 0.01)],
    }
    v = {key: casadi.SX.sym(key, len(pairs)) for key, pairs in bounds.items()}
    p, q = (casadi.SX(-tables["bus"][:, column] / base) for column in (2, 3))
    for x, mw in zip(units, tables["gen"][:, 1], strict=True):
        own = v["output"][online.index(x)] if x in online else None
        p[row[x.bus]] += mw / base if own is None else own + v["share"] * (x.max_mw / base - own)
    for at, bus in enumerate(limits):
        q[bus] += v["mvar"][at]
    for at, x in enumerate(shunts):
        q[row[x.bus]] += v["shunt"][at] * v["magnitude"][row[x.bus]] ** 2
    slack = [v["magnitude"] - case.voltage_min_pu - v["room"], case.voltage_max_pu - v["magnitude"] - v["room"]]
    for x in lines:
        one, other, series = row[x.from_bus], row[x.to_bus], 1 / complex(x.resistance_pu, x.reactance_pu)
        inner = v["magnitude"][one] / (v["tap"][changers.index(x)] if x.tap_step else x.tap_ratio)
        angle, both = v["angle"][one] - v["angle"][other] - np.radians(x.shift_deg), inner * v["magnitude"][other]
        for bus, own, turn in ((one, inner, angle), (other, v["magnitude"][other], -angle)):
            mw = series.real * own**2 - both * (series.real * casadi.cos(turn) + series.imag * casadi.sin(turn))
            mvar = -(series.imag + x.charging_pu / 2) * own**2 - both * (
                series.real * casadi.sin(turn) - series.imag * casadi.cos(turn)
            )
            p[bus], q[bus] = p[bus] - mw, q[bus] - mvar
            slack += [(1 - v["room"]) ** 2 - (mw**2 + mvar**2) * (base / x.rating_mva) ** 2] if x.rating_mva else []
    equal = casadi.vertcat(p, q, casadi.sum1(v["output"]) - sum(outcome["dispatch_mw"].values()) / base)
    rules = casadi.vertcat(equal, *slack)
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 150, "tol": 1e-7}}
    solver = casadi.nlpsol("room", "ipopt", {"x": casadi.vertcat(*v.values()), "f": -v["room"], "g": rules}, options)
    low, high = np.vstack([np.reshape(pairs, (-1, 2)) for pairs in bounds.values()]).T
    places = dict(
        zip(bounds, np.split(np.arange(len(low)), np.cumsum([len(x) for x in bounds.values()])), strict=False)
    )
    point, most = (
        np.clip(np.isin(np.arange(len(low)), [*places["magnitude"], *places["tap"]]), low, high),
        np.full(rules.numel(), np.inf),
    )
    most[: equal.numel()] = 0
    stepped = [
        (at, x.min_mvar / base, x.step_mvar / base)
        for at, x in zip(places["shunt"], shunts, strict=True)
        if x.step_mvar
    ]
    stepped += [(at, x.tap_ratio, x.tap_step) for at, x in zip(places["tap"], changers, strict=True)]

    def solved(start, fixed):
        least, greatest = low.copy(), high.copy()
        least[list(fixed)] = greatest[list(fixed)] = list(fixed.values())
        found = np.array(solver(x0=start, lbx=least, ubx=greatest, lbg=0, ubg=most)["x"]).ravel()
        return np.clip(found, least, greatest) if solver.stats()["success"] and found[-1] >= 0 else None

    def neighbours(point, at, first, step):
        values = first + step * np.arange(np.ceil((low[at] - first) / step - 1e-6), (high[at] - first) / step + 1e-6)
        return np.clip(sorted(values, key=lambda value: abs(value - point[at]))[:2], low[at], high[at])

    point, fixed = solved(point, {}), {}
    for own in [*sorted(stepped, key=lambda x: -x[2])[:DIVES], None]:
        if point is None:
            return None
        if (rounded := solved(point, {x[0]: neighbours(point, *x)[0] for x in stepped})) is not None:
            break
        if own is None:
            return None
        tries = (solved(point, fixed | {own[0]: value}) for value in neighbours(point, *own))
        if (point := next((x for x in tries if x is not None), None)) is not None:
            fixed[own[0]] = point[own[0]]
    point = rounded
    return {
        "setpoint_pu": {x.name: point[places["magnitude"][row[x.bus]]] for x in units},
        "dispatch_mw": {x.name: base * point[at] for x, at in zip(online, places["output"], strict=True)},
        "shunt_mvar": {x.name: base * point[at] for x, at in zip(shunts, places["shunt"], strict=True)},
        "tap_ratio": {x.name: point[at] for x, at in zip(changers, places["tap"], strict=True)},
    }

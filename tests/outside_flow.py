"""A step's power flow in PYPOWER, and a search for voltage controls by scipy. Neither shares code with the env."""

import numpy as np
from pypower.api import makeYbus, ppoption, runpf
from pypower.dSbus_dV import dSbus_dV
from scipy.optimize import minimize


def live_grid(case, switched, outcome):
    """A MATPOWER case from the names that have been switched so far, and a step's outcome as a plan file has it."""
    lines = [line for line in case.lines if line.name in switched["line"]]
    slack = next(unit.bus for unit in case.generators if unit.black_start)
    row = {
        bus: at
        for at, bus in enumerate(dict.fromkeys([slack, *(end for x in lines for end in (x.from_bus, x.to_bus))]))
    }
    bus = np.array([[at, 1, 0, 0, 0, 0, 1, 1, 0, 100, 1, 2, 0] for at in row.values()], float)
    for load in case.loads:
        if load.name in switched["load"]:
            bus[row[load.bus], 2:4] += load.mw, load.mvar
    for battery in case.storage:
        if battery.name in outcome["storage_mw"]:
            bus[row[battery.bus], 2] -= outcome["storage_mw"][battery.name]
    for shunt in case.shunts:
        if shunt.bus in row:
            bus[row[shunt.bus], 5] += outcome["shunt_mvar"][shunt.name]
    given, units = outcome["dispatch_mw"] | outcome["startup_mw"], []
    for unit in case.generators:
        if unit.name in outcome["dispatch_mw"] or given.get(unit.name, 0) > 0:
            units.append(unit)
            bus[row[unit.bus], 1] = 3 if unit.bus == slack else 2
        elif unit.name in given:
            bus[row[unit.bus], 2:4] += unit.cranking_mw, unit.cranking_mvar
    spare = np.array([(x.max_mw - given[x.name] + 1e-9) * (x.name in outcome["dispatch_mw"]) for x in units])
    gen = np.array([[row[x.bus], given[x.name], 0, 1e9, -1e9, 1, 100, 1, 1e9, 0, *[0] * 11] for x in units], float)
    branch = [
        [
            row[x.from_bus],
            row[x.to_bus],
            x.resistance_pu,
            x.reactance_pu,
            x.charging_pu,
            0,
            0,
            0,
            outcome["tap_ratio"].get(x.name, x.tap_ratio),
            x.shift_deg,
            1,
            -360,
            360,
        ]
        for x in lines
    ]
    tables = {"version": "2", "baseMVA": case.base_mva, "bus": bus, "gen": gen, "branch": np.array(branch, float)}
    return tables, row, units, spare / spare.sum()


def reactive_bounds(units, row):
    bounds = {row[unit.bus]: np.zeros(2) for unit in units}
    for x in units:
        bounds[row[x.bus]] += -1e6 if x.min_mvar is None else x.min_mvar, 1e6 if x.max_mvar is None else x.max_mvar
    return bounds


def confirm(case, switched, outcome):
    """Repeat a step at its reported controls, check what it reports, and return each bus's voltage."""
    tables, row, units, shares = live_grid(case, switched, outcome)
    tables["gen"][:, 1] += shares * outcome["losses_mw"]
    tables["gen"][:, 5] = [outcome["terminal_pu"][unit.name] for unit in units]
    if not len(tables["branch"]):
        return {units[0].bus: outcome["terminal_pu"][units[0].name]}
    solved, success = runpf(tables, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10, PF_MAX_IT=30))
    assert success
    magnitudes = solved["bus"][:, 7]
    np.testing.assert_allclose(solved["gen"][:, 1], tables["gen"][:, 1], atol=1e-3)
    np.testing.assert_allclose(
        [magnitudes.min(), magnitudes.max()], [outcome["voltage_min_pu"], outcome["voltage_max_pu"]], atol=1e-6
    )
    ours = np.bincount([row[x.bus] for x in units], [outcome["reactive_mvar"][x.name] for x in units])
    np.testing.assert_allclose(np.bincount(solved["gen"][:, 0].astype(int), solved["gen"][:, 2]), ours, atol=2e-3)
    if "reactive" not in outcome["violations"]:
        for unit in units:
            (least, most), mvar = reactive_bounds([unit], row)[row[unit.bus]], outcome["reactive_mvar"][unit.name]
            assert least - 1e-3 <= mvar <= most + 1e-3
            assert outcome["terminal_pu"][unit.name] <= unit.max_setpoint_pu + 1e-6 or mvar < least + 1e-3
            assert outcome["terminal_pu"][unit.name] >= unit.min_setpoint_pu - 1e-6 or mvar > most - 1e-3
    within = case.voltage_min_pu - 1e-3 <= magnitudes.min() and magnitudes.max() <= case.voltage_max_pu + 1e-3
    assert within == ("voltage" not in outcome["violations"])
    for shunt in case.shunts:
        if shunt.bus in row:
            mvar = outcome["shunt_mvar"][shunt.name]
            steps = (mvar - shunt.min_mvar) / (shunt.step_mvar or np.inf)
            assert shunt.min_mvar <= mvar <= shunt.max_mvar
            assert abs(steps - round(steps)) < 1e-6
    return {name: magnitudes[at] for name, at in row.items()}


def confirm_plan(case, document):
    switched = {"line": set(), "load": set()}
    for step in document["steps"]:
        assert not step["outcome"]["rejected"]
        for part, names in switched.items():
            names.update([step[part]] if isinstance(step[part], str | None) else step[part])
        confirm(case, switched, step["outcome"])


def find_controls(case, switched, outcome):
    """Setpoints and shunts that hold the band, or None. It maximises the room, rounds stepped shunts, and repeats."""
    tables, row, units, shares = live_grid(case, switched, outcome)
    count, base, shunts = len(row), case.base_mva, [shunt for shunt in case.shunts if shunt.bus in row]
    tables["bus"][:, 5] = 0
    admittance, at_units = makeYbus(base, tables["bus"], tables["branch"])[0], tables["gen"][:, 0].astype(int)
    scheduled = (
        np.bincount(at_units, tables["gen"][:, 1], count) - tables["bus"][:, 2] - 1j * tables["bus"][:, 3]
    ) / base
    limits, identity = reactive_bounds(units, row), np.eye(count)
    at_shunts = identity[:, [row[shunt.bus] for shunt in shunts]]
    # The unknowns are angles, magnitudes, shunts, then the losses and the units' Mvar, on which the balance is linear.
    linear = np.column_stack([np.bincount(at_units, shares, count), 1j * identity[:, list(limits)]])
    edges = np.cumsum([count, count, len(shunts), linear.shape[1]])

    def balance(x):
        angles, magnitudes, susceptances, rest, _ = np.split(x, edges)
        voltages = magnitudes * np.exp(1j * angles)
        lack = (
            voltages * np.conj(admittance @ voltages)
            - 1j * magnitudes**2 * (at_shunts @ susceptances)
            - scheduled
            - linear @ rest
        )
        return np.concatenate([lack.real, lack.imag])

    def slopes(x):
        angles, magnitudes, susceptances, _, _ = np.split(x, edges)
        by_magnitude, by_angle = (part.toarray() for part in dSbus_dV(admittance, magnitudes * np.exp(1j * angles)))
        by_magnitude = by_magnitude - np.diag(2j * magnitudes * (at_shunts @ susceptances))
        whole = np.column_stack(
            [by_angle, by_magnitude, -1j * magnitudes[:, None] ** 2 * at_shunts, -linear, np.zeros(count)]
        )
        return np.vstack([whole.real, whole.imag])

    bounds = [(0, 0)] + [(-3, 3)] * (count - 1) + [(0.95, 1.05) if at in limits else (0.6, 1.6) for at in range(count)]
    bounds += [(x.min_mvar / base, x.max_mvar / base) for x in shunts] + [(None, None)]
    bounds += [tuple(pair / base) for pair in limits.values()] + [(-0.5, 0.01)]
    x, cost = np.zeros(len(bounds)), np.zeros(len(bounds))
    x[count : 2 * count], cost[-1] = 1, -1
    room = np.vstack([sign * np.eye(len(x))[count : 2 * count] + cost for sign in (1, -1)])
    band = np.repeat([-case.voltage_min_pu, case.voltage_max_pu], count)
    rules = [
        {"type": "eq", "fun": balance, "jac": slopes},
        {"type": "ineq", "fun": lambda x: room @ x + band, "jac": lambda x: room},
    ]
    for _ in range(1 + any(shunt.step_mvar for shunt in shunts)):
        x = minimize(
            lambda x: cost @ x,
            x,
            jac=lambda x: cost,
            bounds=bounds,
            constraints=rules,
            method="SLSQP",
            options={"maxiter": 40},
        ).x
        if x[-1] < 0 or np.abs(balance(x)).max() > 1e-4:
            return None
        for at, shunt in enumerate(shunts, 2 * count):
            if shunt.step_mvar:
                x[at] = (
                    shunt.min_mvar + round((x[at] * base - shunt.min_mvar) / shunt.step_mvar) * shunt.step_mvar
                ) / base
                bounds[at] = x[at], x[at]
    return {
        "setpoint_pu": {unit.name: float(x[count + row[unit.bus]]) for unit in units},
        "shunt_mvar": {shunt.name: float(x[at] * base) for at, shunt in enumerate(shunts, 2 * count)},
    }

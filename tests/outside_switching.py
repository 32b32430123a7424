"""A search for switching controls by Ipopt, on PYPOWER's admittances. It shares no code with ours.

It is for one island with no battery, cold load, stages or tap changers, and keeps every source within its Mvar.
"""

import casadi
import numpy as np
from outside_states import gain_of, matrices


def _draws(state):
    case, draws = state.case, dict.fromkeys(state.case.buses, 0j)
    for x in case.loads:
        draws[x.bus] += complex(x.mw, x.mvar) * (x.name in state.loads_on)
    for x in case.generators:
        draws[x.bus] += complex(x.cranking_mw, x.cranking_mvar) * (state.phases[x.name] == "cranking")
    return draws


def _powers(matrix, real, imaginary, at):
    g, b = (casadi.DM(part.toarray()) for part in (matrix.real, matrix.imag))
    g, b = casadi.sparsify(g), casadi.sparsify(b)
    one, other = g @ real - b @ imaginary, g @ imaginary + b @ real
    return real[at] * one + imaginary[at] * other, imaginary[at] * one - real[at] * other


def _add_state(problem, network, draws, controls, weights, room):
    """Returns what each unit gives, which is its output and its weight times a level that all share."""
    case, base = network.case, network.case.base_mva
    buses, lines = list(network.live_buses), [x for x in case.lines if x.name in network.lines_on]
    row = {bus: at for at, bus in enumerate(buses)}
    admittance, *ends = matrices(base, row, lines, {}, {})
    angle, magnitude, level = problem.variable(len(row)), problem.variable(len(row)), problem.variable()
    problem.set_initial(magnitude, 1)
    real, imaginary = magnitude * casadi.cos(angle), magnitude * casadi.sin(angle)
    p, q = _powers(admittance, real, imaginary, list(range(len(row))))
    given = {x: mw + weights[x] * level for x, mw in controls["given"].items()}
    for x, mw in given.items():
        mvar = problem.variable()
        problem.subject_to(problem.bounded((x.min_mvar or 0) / base, mvar, (x.max_mvar or 0) / base))
        p[row[x.bus]], q[row[x.bus]] = p[row[x.bus]] - mw, q[row[x.bus]] - mvar
    for x, susceptance in controls["shunts"].items():
        if x.bus in row:
            q[row[x.bus]] -= susceptance * magnitude[row[x.bus]] ** 2
    drawn, margin_pu = np.array([draws[bus] for bus in buses]) / base, case.switching_margin_pu - room
    problem.subject_to([p == -drawn.real, q == -drawn.imag, angle[0] == 0])
    problem.subject_to([magnitude[row[bus]] == pu for bus, pu in controls["setpoints"].items()])
    problem.subject_to([magnitude >= case.voltage_min_pu - margin_pu, magnitude <= case.voltage_max_pu + margin_pu])
    for end, matrix in zip(("from_bus", "to_bus"), ends if lines else (), strict=False):
        p, q = _powers(matrix, real, imaginary, [row[getattr(x, end)] for x in lines])
        ratings = np.array([x.rating_mva or 1e6 for x in lines]) / base
        problem.subject_to((p**2 + q**2) / ratings**2 <= (case.switching_overload - room) ** 2)
    return given


def find_switching_controls(before, after):
    """The `switching_` parts of an action for the step between two states, or None. Stepped shunts are rounded."""
    case, base, problem = before.case, before.case.base_mva, casadi.Opti()

    def free(low, high):
        value = problem.variable()
        problem.subject_to(problem.bounded(low, value, high + 1e-12))
        problem.set_initial(value, (low + high) / 2)
        return value

    units = [x for x in case.generators if before.phases[x.name] in ("ramping", "online")]
    online, outputs = [x for x in units if before.phases[x.name] == "online"], {}
    for x in units:
        first, last = before.output_mw[x.name], after.output_mw[x.name]
        detour = max(x.ramp_mw_per_minute * case.step_minutes - abs(last - first), 0) / 2
        low, high = max(min(first, last) - detour, x.min_mw), min(max(first, last) + detour, x.max_mw)
        outputs[x] = free(min(low, first) / base, max(high, first) / base) if x in online else first / base
    problem.subject_to(sum(outputs.values()) == sum(before.output_mw[x.name] for x in units) / base)
    controls = {
        "setpoints": {x.bus: free(x.min_setpoint_pu, x.max_setpoint_pu) for x in {x.bus: x for x in units}.values()},
        "shunts": {x: free(x.min_mvar / base, x.max_mvar / base) for x in case.shunts if x.bus in after.live_buses},
    }
    room, spare = free(-0.2, 0.01), {x: (x.max_mw / base - outputs[x]) * (x in online) for x in units}
    given = _add_state(problem, before, _draws(before), controls | {"given": outputs}, spare, room)
    gains = {x: gain_of(case, x) * (x in online) / sum(gain_of(case, x) for x in online) for x in units}
    for draws in (_draws(before), _draws(after)):
        _add_state(problem, after, draws, controls | {"given": given}, gains, room)
    problem.minimize(-room)
    problem.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes", "max_iter": 150})
    try:
        value = problem.solve().value
    except RuntimeError:
        return None
    return {
        "switching_setpoint_pu": {x.name: value(controls["setpoints"][x.bus]) for x in units},
        "switching_shunt_mvar": {x.name: base * value(own) for x, own in controls["shunts"].items()},
        "switching_dispatch_mw": {x.name: base * value(outputs[x]) for x in online},
    }

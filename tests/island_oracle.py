"""The rules on islands and operators a second time, with sets and scipy, and each island checked by outside tools."""

import itertools
import random
from dataclasses import replace

import numpy as np
import pytest
from builders import GAS, SLOW, chain, unit
from outside_flow import live_grid
from pypower.api import ppoption, runpf
from scipy.optimize import linprog

from experiments.speed.reference_model import reference_response
from restore_env import Action, Line


def two_islands(seed, *, operators=None, banded=False):
    """Tiny, with G1 and G2 at its ends, and ramps that never bind."""
    r = random.Random(seed)
    count = r.randint(3, 4)
    ends = [(bus, bus + 1) for bus in range(1, count)] + [r.sample(range(1, count + 1), 2)] * (r.random() < 0.6)
    lines = [
        Line(
            name=f"L{at}",
            from_bus=a,
            to_bus=b,
            reactance_pu=r.uniform(0.1, 0.5),
            resistance_pu=r.uniform(0, 0.1),
            charging_pu=r.uniform(0, 0.1),
            rating_mw=r.choice([None, r.uniform(5, 12)]),
        )
        for at, (a, b) in enumerate(ends)
    ]
    loads = [(f"D{at}", r.randint(1, count), round(r.uniform(2, 11), 1)) for at in range(3)]
    second = unit(
        "G2", count, black_start=True, max_mw=r.choice([9, 150]), rating_mva=150, governor=r.choice([SLOW, GAS])
    )
    third = unit("G3", r.randint(1, count), cranking_mw=r.uniform(1, 9), cranking_minutes=2, max_mw=60)
    limits = {"operators": operators or r.randint(1, 2), "max_angle_deg": r.choice([None, r.uniform(0.2, 2)])}
    band = {"voltage_min_pu": 0.9, "voltage_max_pu": 1.1} if banded else {}
    return chain(
        count, loads, [second, third], lines=lines, max_steps=5, load_damping=r.choice([0, 2]), **limits, **band
    )


def all_actions(state):
    case = state.case
    groups = (case.lines, state.lines_on), (case.loads, state.loads_on), (case.generators, state.generators_on)
    names = [[x.name for x in group if x.name not in on] for group, on in groups]
    subsets = [[x for size in range(case.operators + 1) for x in itertools.combinations(own, size)] for own in names]
    return [Action(line=a, load=b, generator=c) for a, b, c in itertools.product(*subsets)]


def parts(case, lines):
    """Each live bus's island, by the name of its first black-start unit."""
    island = {}
    for starter in (x for x in case.generators if x.black_start and x.bus not in island):
        queue = [starter.bus]
        for bus in queue:
            if bus not in island:
                island[bus] = starter.name
                queue += [end for x in lines if bus in (x.from_bus, x.to_bus) for end in (x.from_bus, x.to_bus)]
    return island


def angles(state):
    """In degrees, by a dense DC power flow."""
    case, row = state.case, {bus: at for at, bus in enumerate(state.case.buses)}
    matrix, given = np.zeros((len(row), len(row))), np.zeros(len(row))
    for line in (x for x in case.lines if x.name in state.lines_on):
        ends = np.eye(len(row))[row[line.from_bus]] - np.eye(len(row))[row[line.to_bus]]
        matrix += np.outer(ends, ends) / line.reactance_pu
    for item in (*case.loads, *case.generators):
        given[row[item.bus]] += state.output_mw.get(item.name, 0) - state.draw_mw.get(item.name, 0)
    return dict(zip(row, np.degrees(np.linalg.pinv(matrix) @ given / case.base_mva), strict=True))


def is_legal(state, action):
    case = state.case
    closed = [x for x in case.lines if x.name in state.lines_on]
    before, angle = parts(case, closed), angles(state)
    apart = dict(before)
    for line in (x for name in action.names("line") for x in case.lines if x.name == name):
        a, b, joined = line.from_bus, line.to_bus, parts(case, closed)
        if a not in before and b not in before:
            return False
        if a not in apart or b not in apart:
            near, far = (a, b) if a in apart else (b, a)
            apart[far], angle[far] = apart[near], angle[near]
        elif apart[a] != apart[b] and not (a in before and b in before):
            return False
        elif joined[a] != joined[b]:
            angle |= {bus: angle[bus] + angle[a] - angle[b] for bus in joined if joined[bus] == joined[b]}
        elif abs(angle[a] - angle[b]) > (case.max_angle_deg or 360):
            return False
        closed.append(line)
    loads = [x for x in case.loads if x.name in (*state.loads_on, *action.names("load"))]
    started = [x for x in case.generators if x.name in action.names("generator")]
    if any(x.bus not in apart for x in loads) or any(x.bus not in before for x in started):
        return False
    online, eye = [x for x in case.generators if x.name in state.generators_on], np.eye(len(case.buses))
    at = {bus: eye[row] for row, bus in enumerate(case.buses)}
    demand = sum((x.mw * at[x.bus] for x in loads), 0 * eye[0]) + sum(x.cranking_mw * at[x.bus] for x in started)
    leaving = np.array([at[x.from_bus] - at[x.to_bus] for x in closed]).reshape(-1, len(eye))
    flows = leaving / np.array([x.reactance_pu for x in closed])[:, None]
    limited = np.hstack([np.zeros((len(closed), len(online))), flows])
    found = linprog(
        np.zeros(len(online) + len(eye)),
        A_ub=np.vstack([limited, -limited]),
        b_ub=[x.rating_mw or 1e6 for x in closed] * 2,
        A_eq=np.hstack([np.array([at[x.bus] for x in online]).T, -leaving.T @ flows]),
        b_eq=demand,
        bounds=[(0, x.max_mw) for x in online] + [(None, None)] * len(eye),
    )
    return found.success


def confirm_frequencies(before, action, outcome):
    """Each island as it was, by scipy."""
    case = before.case
    ties = [x for x in case.lines if x.name in action.names("line") and {x.from_bus, x.to_bus} <= before.live_buses]
    island = parts(
        case, [x for x in case.lines if x.name in (*before.lines_on, *action.names("line")) and x not in ties]
    )
    assert [x.name for x in outcome.islands] == list(dict.fromkeys(island.values()))
    for own in outcome.islands:
        here = {x.name for x in (*case.loads, *case.generators, *case.storage) if island.get(x.bus) == own.name}
        powers = {
            key: {name: mw for name, mw in getattr(outcome, key).items() if name in here}
            for key in ("dispatch_mw", "startup_mw", "storage_mw")
        }
        served = [x for x in case.loads if x.name in here and x.name in (*before.loads_on, *action.names("load"))]
        cranking = sum(min(before.output_mw.get(name, 0), 0) - min(outcome.startup_mw.get(name, 0), 0) for name in here)
        switched = sum(x.mw * x.cold_factor for x in served if x.name not in before.loads_on) + cranking
        assert own.disturbance_mw == pytest.approx(
            switched, abs=1e-9 + bool(case.voltage_min_pu) * (1 + 0.1 * abs(switched))
        )
        seen = replace(outcome, disturbance_mw=own.disturbance_mw, served_mw=sum(x.mw for x in served), **powers)
        assert own.nadir_hz == pytest.approx(reference_response(before, seen, rtol=1e-7)[0], abs=2e-3)
    assert outcome.nadir_hz == min(x.nadir_hz for x in outcome.islands)


def confirm_voltages(after, outcome):
    """Each island as it is, by PYPOWER, with the losses shared as the rule says."""
    case, losses = after.case, 0.0
    island = parts(case, [x for x in case.lines if x.name in after.lines_on])
    assert island == after.island_of
    for name in set(island.values()):
        own = {
            key: [x for x in getattr(case, key) if island.get(x.bus) == name]
            for key in ("loads", "generators", "storage", "shunts")
        }
        lines = [x.name for x in case.lines if x.name in after.lines_on and island[x.from_bus] == name]
        tables, row, units, shares = live_grid(
            case.replace(**own), {"line": lines, "load": after.loads_on}, vars(outcome)
        )
        tables["gen"][:, 5] = [outcome.terminal_pu[x.name] for x in units]
        for _ in range(8 * bool(lines)):
            solved, success = runpf(tables, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10))
            assert success
            missing = (solved["gen"][:, 1] - tables["gen"][:, 1]).sum()
            tables["gen"][:, 1], losses = tables["gen"][:, 1] + shares * missing, losses + missing
            if abs(missing) < 1e-7:
                break
        if lines:
            np.testing.assert_allclose(solved["bus"][:, 7], [after.voltage_pu[bus] for bus in row], atol=1e-6)
    assert losses == pytest.approx(outcome.losses_mw, abs=1e-4)

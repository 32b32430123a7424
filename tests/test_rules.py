"""The transition function's rules, and its dispatch against linear programming."""

import copy
import pickle
import random

import numpy as np
import pytest
from builders import after, battery, chain, random_case, unit
from scipy.optimize import linprog

from restore_env import Action, InputError, Line, explain, initial_state, replay, step

LOADS = [("A", 1, 5), ("B", 2, 4), ("C", 3, 3)]


def rules(outcome):
    return {(item.part, item.rule) for item in outcome.rejected}


def test_loads_and_batteries_may_use_this_steps_line_and_units_may_not():
    case = chain(3, LOADS, [unit("G2", 2)], storage=[battery(2)])
    state, outcome = after(case, {"line": "1-2", "load": "B", "storage": "S", "generator": "G2"})
    assert rules(outcome) == {("generator", "no live path")}
    assert (dict(state.lines_on), dict(state.loads_on), dict(state.storage_on)) == ({"1-2": 1}, {"B": 1}, {"S": 1})
    assert rules(after(case, {"line": "2-3", "load": "C"})[1]) == {("line", "no live path"), ("load", "no live path")}
    assert rules(after(case, {"load": "A"}, {"load": "A"})[1]) == {("load", "already on")}


def test_a_unit_cranks_then_ramps_then_is_online():
    started = unit("G2", 1, cranking_mw=2, cranking_minutes=3, min_mw=12, ramp_mw_per_minute=2.5)
    state, seen = after(chain(1, [("A", 1, 30)], [started]), {"load": "A"})[0], []
    for action in [Action(generator="G2")] + [Action()] * 5:
        state, outcome = step(state, action)
        seen.append((state.phases["G2"], state.output_mw["G2"], outcome.disturbance_mw))
    assert seen[:5] == [
        ("cranking", -2, 2),
        ("cranking", -2, 0),
        ("ramping", 2, -2),
        ("ramping", 6, 0),
        ("ramping", 10, 0),
    ]
    assert seen[5][:2] == ("online", 15)  # its even share would be more than its ramp allows
    assert state.end == "completed"


def test_storage_has_both_efficiencies_a_ramp_and_limits():
    lossy = battery(1, converter_efficiency=0.9, storage_efficiency=0.8, ramp_mw_per_minute=3)
    case, start = chain(2, [("A", 1, 30)], storage=[lossy]), {"load": "A", "storage": "S"}
    assert after(case, start | {"storage_mw": {"S": 3}})[0].charge_mwh["S"] == pytest.approx(20 - 3 / 0.72 / 30)
    assert after(case, start | {"storage_mw": {"S": -3}})[0].charge_mwh["S"] == pytest.approx(20 + 3 * 0.72 / 30)
    state, outcome = after(case, start | {"storage_mw": {"S": 8}})
    assert (state.storage_mw["S"], rules(outcome)) == (6, {("storage_mw", "ramp")})
    state, outcome = step(state, Action(storage_mw={"S": 10}))
    assert (state.storage_mw["S"], rules(outcome)) == (9, {("storage_mw", "power limit")})
    assert rules(after(case, {"storage_mw": {"S": 1}})[1]) == {("storage_mw", "not connected")}


def test_an_empty_battery_is_a_disturbance():
    case = chain(2, [("A", 1, 6)], storage=[battery(1, initial_mwh=0.2)])
    _, outcome = after(case, {"load": "A", "storage": "S", "storage_mw": {"S": 6}}, {})
    assert outcome.storage_step_mw == pytest.approx(-6)
    assert outcome.nadir_hz < -0.3
    assert [item.rule for item in outcome.forced] == ["energy"]
    assert not outcome.rejected


def test_what_no_dispatch_can_carry_is_dropped_and_the_rest_happens():
    state, outcome = after(chain(3, LOADS, rating_mw=3.5), {"line": "1-2", "load": "B"})
    assert (rules(outcome), list(state.lines_on), state.served_mw) == ({("load", "rating")}, ["1-2"], 0)
    assert rules(after(chain(2, [("A", 1, 150)]), {"load": "A"})[1]) == {("load", "ramp")}
    assert rules(after(chain(2, [("A", 1, 250)]), {"load": "A"})[1]) == {("load", "capacity")}


def test_dispatch_is_even_unless_given():
    case, begin = chain(2, [("A", 1, 30)], [unit("G2", 1, max_mw=100)]), {"generator": "G2"}
    assert after(case, begin, {"load": "A"})[1].dispatch_mw == pytest.approx({"G1": 20, "G2": 10})
    assert after(case, begin, {"load": "A", "dispatch_mw": {"G2": 25}})[1].dispatch_mw == pytest.approx(
        {"G1": 5, "G2": 25}
    )
    assert rules(after(case, begin, {"load": "A", "dispatch_mw": {"G1": 1, "G2": 1}})[1]) == {
        ("dispatch_mw", "balance")
    }


def test_each_way_to_end():
    assert after(chain(1, [("A", 1, 1)]), {"load": "A"})[1].end == "completed"
    assert after(chain(2, max_steps=1), {})[1].end == "out of steps"
    assert step(initial_state(chain(2, [("A", 1, 30)]), trip_hz=-2), Action(load="A"))[1].end == "collapsed"
    state, outcome = after(chain(2, units=[unit("G2", 1, min_mw=9, cranking_minutes=2)]), {"generator": "G2"}, {})
    assert (outcome.end, outcome.secure) == ("unbalanced", False)
    with pytest.raises(InputError, match="ended"):
        step(state, Action())


def test_what_no_line_reaches_is_out_of_the_delay_and_not_served():
    case = chain(3, LOADS).replace_element("2-3", in_service=False)
    summary = replay(case, [Action(load="A"), Action(), Action(line="1-2", load="B")]).summary
    assert summary.completed
    assert summary.objective == pytest.approx(0.5 * 20 + 1.4 * 18)
    assert (summary.weighted_delay, summary.restoration_minutes) == pytest.approx((2.8, 6))
    assert summary.energy_not_served_mwh == pytest.approx((5 * 2 + 4 * 6 + summary.unreachable_mw * 2 * 21) / 60)
    assert summary.unreachable_mw == 3


def test_states_are_immutable_values():
    state = after(chain(3, LOADS), {"load": "A"})[0]
    with pytest.raises(AttributeError):
        state.served_mw = 3
    with pytest.raises(TypeError):
        state.loads_on["B"] = 1
    assert pickle.loads(pickle.dumps(state)) == copy.deepcopy(state) == state
    with pytest.raises(InputError, match="Did you mean '1-2'"):
        step(state, Action(line="1-22"))


def test_explanations_name_the_limit():
    case = chain(3, [("big", 1, 12), ("far", 3, 2)])
    plan = replay(case, [Action(line="1-2"), Action(line="2-3", load="far")])
    first, second = explain(case, plan)[:2]
    assert (first.name, first.limit) == ("far", "no live path")
    assert (second.name, second.limit, second.needed_mw) == ("big", "nadir", 12)
    for factor, secure in ((0.99, True), (1.01, False)):
        assert after(case.replace_element("big", mw=factor * second.allowed_mw), {"load": "big"})[1].secure == secure


def _sensitivities(case, lines, buses):
    incidence = np.array([[(bus == line.from_bus) - (bus == line.to_bus) for bus in buses] for line in lines], float)
    weighted = incidence.reshape(-1, len(buses)) / np.array([line.reactance_pu for line in lines])[:, None]
    return weighted @ np.linalg.pinv(incidence.reshape(-1, len(buses)).T @ weighted)


@pytest.mark.parametrize("seed", range(8))
def test_a_load_is_taken_exactly_when_linprog_finds_a_dispatch(seed):
    r, verdicts = random.Random(seed), set()
    for _ in range(12):
        buses = list(range(1, 7))
        ends = [(r.randint(1, bus - 1), bus) for bus in buses[1:]] + [r.sample(buses, 2) for _ in range(3)]
        lines = [
            Line(name=at, from_bus=a, to_bus=b, reactance_pu=r.uniform(0.05, 0.3), rating_mw=r.uniform(8, 40))
            for at, (a, b) in enumerate(ends)
        ]
        units = [
            unit(f"G{at}", r.choice(buses), max_mw=r.uniform(10, 60), ramp_mw_per_minute=r.uniform(2, 15))
            for at in (2, 3, 4)
        ]
        case = chain(
            6, [(f"D{at}", r.choice(buses), r.uniform(5, 30)) for at in range(8)], units, lines=lines, max_steps=99
        )
        state, _ = after(case, *({"line": line.name} for line in lines), *({"generator": item.name} for item in units))
        shift, ratings = _sensitivities(case, lines, case.buses), np.array([line.rating_mw for line in lines])
        placed = np.array([[item.bus == bus for item in case.generators] for bus in case.buses], float)
        for load in case.loads:
            on = [item for item in case.loads if item.name in state.loads_on or item is load]
            demand = np.array([sum(item.mw for item in on if item.bus == bus) for bus in case.buses])
            spans = [(state.output_mw[g.name], 2 * g.ramp_mw_per_minute, g.max_mw) for g in case.generators]
            feasible = linprog(
                np.zeros(4), A_ub=np.vstack([shift @ placed, -shift @ placed]),
                b_ub=np.concatenate([ratings + shift @ demand, ratings - shift @ demand]), A_eq=np.ones((1, 4)),
                b_eq=[demand.sum()], bounds=[(max(was - ramp, 0), min(was + ramp, most)) for was, ramp, most in spans],
            ).success  # fmt: skip
            state, outcome = step(state, Action(load=load.name))
            assert feasible == (not outcome.rejected)
            verdicts.add(feasible)
            if feasible:
                flows = shift @ (placed @ list(state.output_mw.values()) - demand)
                assert list(state.flow_mw.values()) == pytest.approx(flows, abs=1e-6)
                assert (abs(flows) <= ratings + 1e-5).all()
    assert verdicts == {True, False}


@pytest.mark.parametrize("seed", range(40))
def test_any_action_keeps_the_balance_and_every_limit(seed):
    r, case = random.Random(seed), random_case(seed)
    state = initial_state(case)
    while True:
        groups = {"line": case.lines, "load": case.loads, "generator": case.generators, "storage": case.storage}
        parts = {part: r.choice([None, *(item.name for item in items)]) for part, items in groups.items()}
        setpoints = {item.name: r.uniform(-12, 12) for item in case.storage if r.random() < 0.5}
        dispatch = {item.name: r.uniform(0, 30) for item in case.generators if r.random() < 0.2}
        before, (state, _) = state, step(state, Action(**parts, storage_mw=setpoints, dispatch_mw=dispatch))
        if state.end == "unbalanced":
            break
        assert sum(state.output_mw.values()) + sum(state.storage_mw.values()) == pytest.approx(
            state.served_mw, abs=1e-4
        )
        assert all(abs(state.flow_mw[line.name]) <= (line.rating_mw or np.inf) + 1e-4 for line in case.lines)
        for item in case.storage:
            mw, efficiency = state.storage_mw[item.name], item.converter_efficiency * item.storage_efficiency
            used = (mw / efficiency if mw > 0 else mw * efficiency) / 30
            assert state.charge_mwh[item.name] == pytest.approx(before.charge_mwh[item.name] - used, abs=1e-9)
            assert 0 <= state.charge_mwh[item.name] <= item.capacity_mwh
        if state.end:
            break

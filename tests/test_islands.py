"""Several islands and operators, in the rules, the files and the envs."""

import json
import random

import gymnasium
import numpy as np
import pytest
from builders import after, battery, chain, unit
from island_oracle import all_actions, confirm_frequencies, confirm_voltages, is_legal, two_islands

from planners import Greedy
from restore_env import (
    Action,
    InputError,
    Line,
    explain,
    frequency_trace,
    initial_state,
    load_case,
    play,
    replay,
    save_case,
    save_plan,
    scenario,
    step,
)
from restore_env.toolkit import largest_pickup_mw, legal_moves, try_steps, with_setpoints


def pair(loads=(), **changes):
    """Three buses in a row, with a black-start unit at each end."""
    return chain(3, loads, [unit("G3", 3, black_start=True, max_mw=100)], **changes)


def rules(outcome):
    return [(x.name, x.rule) for x in outcome.rejected]


def test_each_island_has_its_own_balance_and_frequency():
    state, outcome = after(pair([("A", 1, 6), ("B", 3, 2), ("C", 3, 1)], operators=3), {"load": ["A", "B", "C"]})
    assert outcome.dispatch_mw == {"G1": 6, "G3": 3}
    assert [(x.name, x.disturbance_mw) for x in outcome.islands] == [("G1", 6), ("G3", 3)]
    alone = after(chain(1, [("A", 1, 6)]), {"load": "A"})[1].nadir_hz
    assert [x.nadir_hz for x in outcome.islands] == pytest.approx([alone, alone], abs=1e-4)
    assert state.island_of == {"1": "G1", "3": "G3"}


def test_a_tie_is_judged_apart_and_dispatched_together():
    case = pair([("A", 3, 6)])
    state, outcome = after(case, {"line": "1-2"}, {"line": "2-3", "load": "A"})
    assert [(x.name, x.disturbance_mw) for x in outcome.islands] == [("G1", 0), ("G3", 6)]
    assert outcome.violations == ("nadir",)
    assert (outcome.dispatch_mw, set(state.island_of.values())) == ({"G1": 4, "G3": 2}, {"G1"})
    assert after(case, {"line": "1-2"}, {"line": "2-3"}, {"load": "A"})[1].secure


def test_units_on_one_bus_are_one_island():
    _, outcome = after(chain(1, [("A", 1, 10)], [unit("G2", 1, black_start=True)]), {"load": "A"})
    assert (len(outcome.islands), outcome.secure, outcome.dispatch_mw) == (1, True, {"G1": 5, "G2": 5})


def test_what_is_refused_and_what_still_happens():
    case = pair([("A", 1, 1), ("B", 1, 2), ("C", 3, 300), ("D", 3, 1)], operators=2)
    assert rules(after(case, {"line": ["1-2", "2-3"]})[1]) == [("2-3", "two islands")]
    assert rules(after(case, {"load": ["A", "A"]})[1]) == [("A", "already on")]
    for loads, refused in (
        (["A", "B", "D"], ("D", "operators")),
        (["C", "A"], ("C", "capacity")),
        (["C", "D"], ("C", "capacity")),
    ):
        state, outcome = after(case, {"load": loads})
        assert (rules(outcome), set(state.loads_on)) == ([refused], set(loads) - {refused[0]})
        assert replay(case, [Action(load=loads)]).summary.rejected_actions == 1
        assert try_steps([(initial_state(case), Action(load=loads))], simulate=False) == [None]


def test_a_tie_needs_its_voltages_close_and_a_loop_its_angles():
    case = pair(voltage_min_pu=0.9, voltage_max_pu=1.1, sync_voltage_pu=0.02)
    for g3, refused in ((1.03, [("2-3", "sync voltage")]), (1.015, [])):
        assert rules(after(case, {"line": "1-2", "setpoint_pu": {"G3": g3}}, {"line": "2-3"})[1]) == refused
    ring = chain(3, [("A", 3, 5)])
    ring = ring.replace(lines=[*ring.lines, Line(name="1-3", from_bus=1, to_bus=3, reactance_pu=0.1)])
    steps = {"line": "1-2"}, {"line": "2-3", "load": "A"}, {"line": "1-3"}  # 5 MW over 0.2 pu is 0.573°
    assert rules(after(ring.replace(max_angle_deg=0.57), *steps)[1]) == [("1-3", "angle")]
    assert rules(after(ring.replace(max_angle_deg=0.58), *steps)[1]) == []


def test_the_goal_is_what_any_black_start_unit_reaches():
    case = pair([("A", 1, 1), ("B", 3, 1)]).replace_element("2-3", in_service=False)
    summary = play(case, Greedy()).summary
    assert (summary.completed, summary.energy_not_served_mwh) == (True, pytest.approx(0.1))


@pytest.mark.parametrize("first", range(0, 24, 8))
def test_an_action_is_taken_whole_exactly_when_the_oracle_finds_it_legal(first):
    seen = set()
    for seed in range(first, first + 8):
        state, r = initial_state(two_islands(seed)), random.Random(seed)
        while not state.end:
            actions = all_actions(state)
            legal = [Action()]
            for action in r.sample(actions, min(len(actions), 25)):
                _, outcome = step(state, action)
                assert (not outcome.rejected) == is_legal(state, action), (seed, action)
                legal += [action] * (not outcome.rejected)
                seen |= {x.rule for x in outcome.rejected}
            state = step(state, legal[-1])[0]
    assert len(seen) >= 4


@pytest.mark.parametrize("banded", [False, True])
def test_large_samples_of_steps_are_confirmed_island_by_island(banded):
    ties = 0
    for seed in range(10):
        case, r = two_islands(seed, banded=banded), random.Random(seed)
        state = initial_state(case.replace(storage=[battery(case.buses[-1])]))
        state = step(state, Action(storage="S"))[0]
        while not state.end:
            trials = filter(None, try_steps([(state, action) for action in all_actions(state)], simulate=False))
            action = max(trials, key=lambda x: len(x.action.names("line")) + 2 * r.random()).action
            action = Action(**vars(action) | {"storage_mw": {"S": r.choice([0, -1])}})
            following, outcome = step(state, action)
            if not outcome.rejected:
                confirm_frequencies(state, action, outcome)
            if banded:
                confirm_voltages(following, outcome)
            ties, state = ties + (len(set(following.island_of.values())) < len(outcome.islands)), following
    assert ties > 5


def test_plans_with_lists_in_both_forms(tmp_path):
    case = pair([("A", 1, 1), ("B", 3, 2), ("C", 2, 1)], operators=2, storage=[battery(1)])
    save_case(case, tmp_path / "c.toml")
    plan = replay(
        case, [Action(load=("A", "B"), line=["1-2"], storage="S", storage_mw={"S": 1}), Action(load="C", line="2-3")]
    )
    for name in ("p.json", "p.csv"):
        save_plan(plan, tmp_path / name)
        assert replay(tmp_path / "c.toml", tmp_path / name).steps == plan.steps
    document = json.loads((tmp_path / "p.json").read_text())
    assert (document["format"], document["steps"][0]["load"], document["steps"][0]["line"]) == (4, ["A", "B"], "1-2")
    assert [x["name"] for x in document["steps"][0]["outcome"]["islands"]] == ["G1", "G3"]
    assert [row.split(",")[:3] for row in (tmp_path / "p.csv").read_text().splitlines()[1:3]] == [
        ["1", "1-2", "A"],
        ["1", "", "B"],
    ]
    (tmp_path / "p.csv").write_text("step,load,storage_mw:S\n1,A,1\n1,B,2\n")
    with pytest.raises(InputError, match="row 3: storage_mw:S differs"):
        replay(case, tmp_path / "p.csv")


def test_the_toolkit_and_explanations_know_islands():
    case = pair([("A", 1, 6), ("B", 3, 6), ("C", 2, 1)], operators=2, storage=[battery(3)])
    state = initial_state(case)
    assert legal_moves(state, Action(line="1-2", load="A")) == {
        "line": [],
        "load": ["B", "C"],
        "generator": [],
        "storage": ["S"],
    }
    at_1, at_2, at_3 = (largest_pickup_mw(state, bus=bus) for bus in "123")
    assert (at_1, at_2, at_3) == (largest_pickup_mw(state), 0, pytest.approx(at_1 / 2, rel=0.01))
    assert with_setpoints(state, Action(load=["A", "B"])) is None
    assert step(state, with_setpoints(state, Action(load=["A", "B"], storage="S")))[1].secure
    reason = explain(case, replay(case, [Action(load="A"), Action(load="B")]))[0]
    assert (reason.name, reason.limit, reason.needed_mw) == ("B", "nadir", 6)
    assert "island of G3" in reason.reason
    nadirs = [frequency_trace(state, Action(load=["A", "B"]), island=name)[1].min() for name in ("G1", "G3", None)]
    assert nadirs[0] > -1 > nadirs[1] == nadirs[2]


def test_v0_plays_such_a_case_with_one_element_of_each_kind():
    case = load_case("ieee9-storage").replace_element("G3", black_start=True, min_mw=0).replace(operators=2)
    options = {"encoding": "sequential", "shield": True, "auto_setpoints": True, "scenarios": "test"}
    env, stream = gymnasium.make("restore_env:Restoration-v0", case=case, **options).unwrapped, np.random.default_rng(0)
    env.reset(seed=3)
    assert env.case == scenario(case, 3)
    counts = set()
    while not env.state.end and env.state.step < 20:
        info = env.step(stream.choice(np.flatnonzero(env.action_masks())))[4]
        if "step" in info:
            assert (info["secure"], info["rejected"]) == (True, [])
            counts.add(len(info["islands"]))
    assert counts == {1, 2}


def test_an_island_with_no_solution_leaves_the_others_as_they_are():
    case = load_case("ieee9-ac").replace(operators=3, sync_voltage_pu=0.1)
    case = case.replace_element("G2", black_start=True, min_mw=0).replace_element("G3", black_start=True, min_mw=0)
    case = case.replace_element("3-6", reactance_pu=9).replace_element("6A", mw=8, mvar=5)
    (state, sound), (failed, broken) = (
        after(case, {"line": ["1-4", "2-8", "3-6"]}, {"line": "4-9", "load": loads}) for loads in (["4B"], ["4B", "6A"])
    )
    assert ("no solution" in sound.violations, "no solution" in broken.violations) == (False, True)
    assert broken.islands[:2] == sound.islands[:2]
    assert failed.voltage_pu == {bus: pu for bus, pu in state.voltage_pu.items() if state.island_of[bus] != "G3"}
    assert broken.terminal_pu.keys() == {"G1", "G2"}
    assert not step(failed, Action(line="8-9"))[1].rejected


def test_each_islands_refused_dispatch_is_listed():
    case = load_case("ieee9").replace_element("G2", black_start=True, min_mw=0)
    refused = after(case, {"dispatch_mw": {"G1": 500, "G2": 1}})[1].rejected
    assert [(x.rule, x.reason[-12:]) for x in refused] == [("capacity", "island of G1"), ("balance", "island of G2")]
    with pytest.raises(InputError, match="a list of names"):
        after(case, {"line": {"1-4", "2-8"}})

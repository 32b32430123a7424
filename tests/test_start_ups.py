"""Cranking in stages, and start-ups that wait."""

import itertools
import json
import random
from collections import Counter

import numpy as np
import pytest
from brute_force import best_objective
from builders import after, battery, chain, mixed_case, random_case, random_governor, unit, waiting_case

from experiments.speed.reference_model import reference_response
from planners import Agent, FivePercent, Greedy, Random, Rolling, RollingSecure, Search, Unconstrained, lower_bound
from restore_env import (
    Action,
    InputError,
    Load,
    RestorationEnvV1,
    RestorationEnvV2,
    explain,
    initial_state,
    load_case,
    play,
    replay,
    save_case,
    save_plan,
    step,
)
from restore_env.case import weight_of
from restore_env.case.whole import elements_of
from restore_env.toolkit import is_dead_end, largest_pickup_mw, legal_moves, try_steps

BAND = {"voltage_min_pu": 0.9, "voltage_max_pu": 1.1}


def outcomes(case, *actions):
    return [planned.outcome for planned in replay(case, [Action(**action) for action in actions]).steps]


@pytest.mark.parametrize(
    ("stages", "minutes", "drawn"),
    [(1, 8, [12, 12, 12, 12]), (3, 8, [4, 8, 12, 12]), (4, 8, [3, 6, 9, 12]), (9, 6, [4, 8, 12]), (5, 2, [12])],
)
def test_auxiliaries_come_on_in_equal_parts_and_each_rise_is_a_disturbance(stages, minutes, drawn):
    case = chain(1, units=[unit("G2", 1, cranking_mw=12, cranking_minutes=minutes, cranking_stages=stages)])
    steps = outcomes(case, {"generator": "G2"})
    assert [-x.startup_mw["G2"] for x in steps[:-1]] == pytest.approx(drawn)
    assert [x.disturbance_mw for x in steps] == pytest.approx(np.diff([0, *drawn, 0]))
    assert [x.dispatch_mw["G1"] for x in steps] == pytest.approx([*drawn, 0])


def test_a_cold_start_has_its_own_count_of_stages():
    window = {"cranking_minutes": 4, "hot_until_minutes": 2, "cold_cranking_minutes": 8}
    case = chain(1, units=[unit("G2", 1, cranking_mw=12, cranking_stages=4, **window)])
    assert outcomes(case, {"generator": "G2"})[0].disturbance_mw == 6
    assert outcomes(case, {}, {"generator": "G2"})[1].disturbance_mw == 3


def test_the_mvar_come_in_the_same_stages():
    auxiliaries = {"cranking_mw": 0, "cranking_mvar": 9, "cranking_minutes": 8, "cranking_stages": 3}
    steps = outcomes(chain(1, units=[unit("G2", 1, **auxiliaries)], **BAND), {"generator": "G2"})
    assert [x.reactive_mvar["G1"] for x in steps[:4]] == pytest.approx([3, 6, 9, 9])


@pytest.mark.parametrize("seed", range(8))
def test_staged_steps_agree_with_scipy(seed):
    r = random.Random(seed)
    cranking_mw, stages, block_mw = r.uniform(4, 14), r.randint(2, 4), r.uniform(1, 3)
    first = {"inertia_s": r.uniform(3, 8), "governor": random_governor(r), "ramp_mw_per_minute": 1000}
    started = unit("G2", 1, cranking_mw=cranking_mw, cranking_minutes=8, cranking_stages=stages, min_mw=20)
    loads = [("base", 1, 40), ("step", 1, block_mw)]
    state, _ = after(chain(1, loads, [started], black_start=first), {"load": "base"}, {"generator": "G2"})
    rises = [cranking_mw / stages * (stage < stages) for stage in (1, 2, 3)] + [-cranking_mw]
    for action, expected_mw in zip(
        [Action(load="step"), *[Action()] * 3], np.add(rises, [block_mw, 0, 0, 0]), strict=True
    ):
        following, outcome = step(state, action)
        assert outcome.disturbance_mw == pytest.approx(expected_mw)
        if expected_mw:
            nadir, zenith, _ = reference_response(state, outcome, rtol=1e-8, atol=1e-11, samples=24_001)
            assert (outcome.nadir_hz, outcome.zenith_hz) == pytest.approx((nadir, zenith), abs=2e-3)
        state = following


def slow(name, bus=1, **changes):
    """It cranks for a step, and then gives 2.5 and 7.5 MW before it is online at 10."""
    return unit(
        name, bus, **{"cranking_mw": 1, "cranking_minutes": 2, "min_mw": 10, "ramp_mw_per_minute": 2.5} | changes
    )


def test_a_unit_keeps_its_draw_or_output_until_there_is_load_and_the_papers_rule_ends_the_episode():
    case = chain(1, [("A", 1, 3), ("B", 1, 5), ("C", 1, 4)], [slow("G2")])
    actions = [{"generator": "G2"}, {}, {"load": "A"}, {}, {"load": "B"}, {"load": "C"}]
    assert outcomes(case, *actions[:2])[-1].end == "unbalanced"
    steps = outcomes(case.replace(units_may_wait=True), *actions)
    assert [x.held for x in steps] == [(), ("G2",), (), ("G2",), (), ()]
    assert [x.startup_mw.get("G2") for x in steps] == [-1, -1, 2.5, 2.5, 7.5, None]
    assert [x.disturbance_mw for x in steps] == [1, 0, 2, 0, 5, 4]
    assert (steps[-1].end, sum(steps[-1].dispatch_mw.values())) == ("completed", pytest.approx(12))
    assert after(case.replace(units_may_wait=True), *actions)[0].held_steps == {"G2": 2}


def test_the_last_started_is_held_and_no_more_than_needed():
    units = [slow("G2", cranking_minutes=4), slow("G3"), slow("G4", cranking_minutes=6)]
    for order in itertools.permutations(units):
        case = chain(1, [("A", 1, 3)], order, units_may_wait=True)
        _, outcome = after(case, {"generator": "G4", "load": "A"}, {"generator": "G2"}, {"generator": "G3"}, {})
        assert set(outcome.held) == {"G2", "G3"}
        _, outcome = after(
            case.replace_element("A", mw=5),
            {"generator": "G4", "load": "A"},
            {"generator": "G2"},
            {"generator": "G3"},
            {},
        )
        assert outcome.held == ("G3",)


def test_cold_load_and_charging_do_not_carry_a_minimum_output():
    cold = Load(name="A", bus=1, mw=6, cold_factor=2, cold_minutes=6)
    case = chain(1, units=[slow("G2")], storage=[battery(1, initial_mwh=49.5)], units_may_wait=True).replace(
        loads=[cold]
    )
    plan = replay(case, [Action(generator="G2", load="A", storage="S", storage_mw={"S": -5})])
    assert (plan.summary.end, plan.steps[-1].outcome.startup_mw) == ("out of steps", {"G2": 2.5})
    assert "G2 is still waiting (minimum output)" in " ".join(plan.summary.unfinished)
    assert explain(case, plan)[-1].limit == "minimum output"


@pytest.mark.parametrize(
    ("limit", "changes", "started", "kept_mw"),
    [
        ("rating", {"rating_mw": 5}, {}, 2.5),
        ("ramp", {"black_start": {"ramp_mw_per_minute": 2}}, {}, 2.5),
        ("capacity", {"black_start": {"max_mw": 13, "rating_mva": 200}}, {"cranking_mw": 12, "cranking_stages": 3}, -8),
        ("voltage", {"black_start": {"max_mvar": 25}, **BAND}, {"cranking_mvar": 30, "cranking_stages": 3}, -2 / 3),
    ],
)
def test_each_limit_holds_a_unit_in_place_of_being_broken(limit, changes, started, kept_mw):
    loads = [("A", 1, 4), *[("B", 1, 4), ("C", 1, 4)] * (limit != "capacity")]
    case = chain(2, loads, [slow("G2", 2, cranking_minutes=6, **started)], nadir_limit_hz=-20, **changes)
    actions = [Action(line="1-2", load="A"), Action(generator="G2")]
    actions += [Action(load=name) for name, *_ in loads[1:]]
    assert replay(case, actions).summary.insecure_steps
    plan = replay(case := case.replace(units_may_wait=True), actions)
    last = plan.steps[-1].outcome
    assert (plan.summary.insecure_steps, plan.summary.rejected_actions) == (0, 0)
    assert (last.held, last.startup_mw["G2"]) == (("G2",), pytest.approx(kept_mw))
    assert explain(case, plan)[-1].limit == limit


def test_a_discharge_that_finds_too_little_load_is_cut_back_once_no_hold_is_enough():
    cold = Load(name="A", bus=1, mw=4, cold_factor=2, cold_minutes=6)
    case = chain(1, storage=[battery(1)], max_steps=8).replace(loads=[cold, cold.replace(name="B")])
    first = {"load": "A", "storage": "S", "storage_mw": {"S": 7}}
    assert outcomes(case, first)[-1].end == "unbalanced"
    steps = outcomes(case.replace(units_may_wait=True), first)
    assert (steps[-1].end, [x.name for x in steps[1].forced], steps[1].rejected) == ("out of steps", ["S"], ())
    assert steps[1].storage_mw["S"] == pytest.approx(4 + 4 * np.exp(-2 / 6))


def test_a_start_fails_only_once_its_cranking_does_end():
    case = chain(1, [("A", 1, 12)], [slow("G2", failed_starts=1)], units_may_wait=True)
    steps = outcomes(case, {"generator": "G2"}, {}, {}, {"load": "A"})
    assert [len(x.events) for x in steps[:5]] == [0, 0, 0, 1, 0]


def is_surplus(reason):
    words = reason.split()
    return "would have to give" in reason and float(words[words.index("give") + 1]) < float(words[-2])


def test_random_play_never_ends_for_want_of_load():
    seen = Counter()
    for seed in range(200):
        case = waiting_case(seed)
        plan = play(case, Random(seed=seed))
        last = plan.steps[-1].outcome
        assert not (last.end == "unbalanced" and is_surplus(last.end_reason)), (seed, last.end_reason)
        seen["held"] += any(x.outcome.held for x in plan.steps)
        if seed < 60:
            ended = play(case.replace(units_may_wait=False), Random(seed=seed)).steps[-1].outcome
            seen["ended without"] += ended.end == "unbalanced" and is_surplus(ended.end_reason)
    assert seen["held"] > 60
    assert seen["ended without"] > 5


def test_a_held_unit_stands_still_and_a_plan_with_no_hold_is_the_papers(tmp_path):
    alike = 0
    for seed in range(40):
        case = waiting_case(seed)
        plan, state = play(case, Random(seed=seed)), initial_state(case)
        for planned in plan.steps:
            before, (state, outcome) = state, step(state, planned.action)
            for name in (x for x in outcome.held if x in before.generators_on and x[0] == "G"):
                assert (state.output_mw[name], state.phases[name]) == (before.output_mw[name], before.phases[name])
        if any(x.outcome.held for x in plan.steps):
            save_case(case, tmp_path / "c.toml")
            for name in ("p.json", "p.csv"):
                save_plan(plan, tmp_path / name)
                assert replay(tmp_path / "c.toml", tmp_path / name).steps == plan.steps
            assert json.loads((tmp_path / "p.json").read_text())["format"] == 4
        else:
            theirs = replay(case.replace(units_may_wait=False), plan.actions)
            assert [x.outcome.dispatch_mw for x in theirs.steps] == [x.outcome.dispatch_mw for x in plan.steps]
            alike += 1
    assert 3 < alike < 35


def test_the_toolkit_agrees_with_the_step():
    tried = 0
    for seed in range(25):
        state, planner = initial_state(waiting_case(seed)), Random(seed=seed)
        while not state.end and state.step < 25:
            legal = legal_moves(state)
            for part in ("load", "generator"):
                for name in legal_moves(state, network_only=True)[part][:3]:
                    following, outcome = step(state, action := Action(**{part: name}))
                    done = not outcome.rejected and outcome.end != "unbalanced"
                    assert (name in legal[part]) == done
                    (trial,) = try_steps([(state, action)])
                    assert (trial and trial.state) == (
                        following if done and not set(outcome.violations) - {"deadline"} else None
                    )
                    tried += bool(outcome.held)
            state, _ = step(state, planner.act(state))
    assert tried > 20


def test_the_next_stage_takes_its_part_of_the_secure_step_and_may_be_a_dead_end():
    units = [unit(name, 1, cranking_mw=15, cranking_minutes=12, cranking_stages=3) for name in ("G2", "G3")]
    case = chain(1, units=units, storage=[battery(1, max_mw=4)], units_may_wait=True)
    alone_mw = largest_pickup_mw(initial_state(case))
    state, _ = after(case, {"generator": "G2"})
    assert largest_pickup_mw(state) == pytest.approx(alone_mw - 5, abs=0.05)
    assert not is_dead_end(state)
    state, outcome = step(state, Action(generator="G3", storage="S", storage_mw={"S": 4}))
    assert outcome.secure
    assert is_dead_end(state)


def test_too_little_load_is_no_dead_end_where_units_wait():
    case = chain(1, [("A", 1, 3)], [slow("G2")])
    assert is_dead_end(after(case, {"generator": "G2"})[0])
    assert not is_dead_end(after(case.replace(units_may_wait=True), {"generator": "G2"})[0])


def tiny(seed):
    r, case = random.Random(seed), random_case(seed, tiny=True, batteries=False)
    auxiliaries = {"cranking_mw": r.uniform(3, 13), "cranking_minutes": r.choice([0, 4, 6]), "min_mw": r.uniform(0, 12)}
    case = case.replace_element("G2", cranking_stages=r.randint(1, 3), **auxiliaries)
    return case.replace(units_may_wait=seed % 3 > 0, max_steps=8)


def test_the_bound_is_below_and_search_at_brute_forces_optimum():
    met = 0
    for seed in range(18):
        case = tiny(seed)
        most = case.max_steps * sum(weight_of(x) for x in elements_of(case) if x.name != "G1")
        least = most - best_objective(case, lambda before, following, outcome: outcome.secure)
        found = play(case, Search()).summary
        assert lower_bound(case).weighted_delay <= least + 1e-6 <= found.weighted_delay + 2e-6
        assert not found.insecure_steps
        met += found.weighted_delay == pytest.approx(least)
    assert met >= 14


@pytest.mark.parametrize("planner", [Greedy(), Search(effort=0.05)], ids=["greedy", "search"])
def test_plans_are_secure_and_mostly_complete(planner):
    complete = 0
    for seed in range(30):
        case = mixed_case(seed)
        case = case.replace(generators=[x.replace(cranking_stages=3) for x in case.generators])
        without, waiting = (play(case.replace(units_may_wait=may), planner).summary for may in (False, True))
        assert (without.insecure_steps, waiting.insecure_steps, waiting.rejected_actions) == (0, 0, 0)
        complete += waiting.completed - without.completed
    assert complete >= 0


@pytest.mark.parametrize("waits", [False, True])
@pytest.mark.parametrize("make", [RollingSecure, Rolling, FivePercent, Unconstrained])
def test_the_milps_model_stages_and_play_a_case_that_waits(make, waits):
    staged = unit("G2", 2, cranking_mw=18, cranking_minutes=8, cranking_stages=3, min_mw=9, ramp_mw_per_minute=2.5)
    case = chain(2, [(name, 1, 4) for name in "ABC"], [staged], units_may_wait=waits, max_angle_deg=30, max_steps=24)
    plan = play(case, make())
    assert (plan.summary.completed, plan.summary.rejected_actions, plan.notes) == (True, 0, ())
    assert plan.summary.insecure_steps == 0 or make in (FivePercent, Unconstrained)
    if make is FivePercent:
        assert max(x.outcome.disturbance_mw for x in plan.steps) <= 0.05 * 200 + 1e-6


@pytest.mark.filterwarnings("ignore:a masked choice")
@pytest.mark.parametrize(("kind", "shield"), [(RestorationEnvV1, True), (RestorationEnvV2, "ahead")])
def test_masks_allow_only_steps_that_are_done_whole(kind, shield):
    held = 0
    for seed in (seed for seed in range(25) if seed % 5 != 2):
        env = kind(waiting_case(seed), encoding="sequential", shield=shield, auto_setpoints=True)
        env.reset(seed=seed)
        r = random.Random(seed)
        while not env.state.end:
            info = env.step(r.choice(np.flatnonzero(env.action_masks()).tolist()))[4]
            assert not info.get("rejected")
            assert info.get("secure", True) or shield is True
            held += bool(info.get("held"))
    assert held > 20


@pytest.mark.parametrize("stages", [0, 1.5, True, 10**6])
def test_a_wrong_count_of_stages_is_refused(stages):
    with pytest.raises(InputError, match="cranking_stages"):
        load_case("ieee9").replace_element("G2", cranking_stages=stages)


def test_batteries_leave_a_start_up_to_wait_where_charging_for_it_would_be_insecure():
    case = load_case("ieee39")
    units = [x.replace(min_mw=2.5 * x.min_mw, cranking_stages=1 if x.black_start else 3) for x in case.generators]
    assert play(case.replace(generators=units, units_may_wait=True), Agent()).summary.insecure_steps == 0

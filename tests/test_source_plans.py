"""Planners, the bound, the envs and reports on cases with batteries that form, plants, neighbours and deadlines."""

import functools
import math
import re

import gymnasium
import numpy as np
import pytest
from builders import chain, former, plant, run, sources_case, unit
from gymnasium.utils.env_checker import check_env
from island_oracle import all_actions
from outside_ac import confirm_secure_plan

from planners import FivePercent, Greedy, Optimal, Rolling, RollingSecure, Search, Unconstrained, lower_bound
from restore_env import (
    Action,
    InputError,
    RestorationEnv,
    RestorationEnvV1,
    explain,
    forecast_scenario,
    initial_state,
    load_case,
    play,
    replay,
    save_case,
    scenario,
    step,
)
from restore_env.envs import last_action
from restore_env.files import plan_document
from restore_env.toolkit import largest_pickup_mw, try_steps, with_setpoints


def missed(plan):
    return sum(x.outcome.cost for x in plan.steps if x.outcome.violations == ("deadline",))


def holds(plan):
    return all(set(x.outcome.violations) <= {"deadline"} and not x.outcome.rejected for x in plan.steps)


@pytest.mark.parametrize(
    ("name", "planner"),
    [
        ("ieee9-forming", Search),
        ("ieee9-forming", Greedy),
        pytest.param("ieee9-forming", RollingSecure, marks=pytest.mark.slow),
        pytest.param("rts73-mixed", functools.partial(Search, effort=0.1), marks=pytest.mark.slow),
    ],
)
def test_the_bundled_cases_are_completed_on_time_and_pypower_confirms_each_step(name, planner):
    plan = play(name, planner())
    assert (plan.summary.completed, plan.summary.insecure_steps, plan.summary.rejected_actions) == (True, 0, 0)
    confirm_secure_plan(load_case(name), plan_document(plan))
    assert lower_bound(name, time_limit=3).weighted_delay <= plan.summary.weighted_delay


def best_of_all(case):
    """Whether the best secure plan is incomplete, the deadlines that it misses and its delay; and the least delay."""
    due = [(x.name, x.deadline_minutes) for x in case.loads if x.deadline_minutes is not None]

    @functools.cache
    def best(state):
        if state.end:
            late = sum(2 * state.loads_on.get(name, math.inf) > minutes for name, minutes in due)
            return (state.end != "completed", late, state.weighted_delay), state.weighted_delay
        found = [best(x.state) for x in try_steps([(state, action) for action in all_actions(state)]) if x]
        return tuple(map(min, zip(((True, math.inf, math.inf), math.inf), *found, strict=True)))

    return best(initial_state(case))


@pytest.mark.parametrize("seed", range(12))
def test_on_tiny_cases_search_is_as_good_as_brute_force_and_the_bound_no_better(seed):
    case = sources_case(seed, tiny=True).replace(max_steps=5)
    (incomplete, late, delay), least = best_of_all(case)
    plan = play(case, Search())
    assert holds(plan)
    assert (not plan.summary.completed, missed(plan)) <= (incomplete, late)
    assert (not plan.summary.completed, missed(plan), plan.summary.weighted_delay) <= (incomplete, late, delay + 1e-6)
    assert lower_bound(case).weighted_delay <= min(least, plan.summary.weighted_delay)


@pytest.mark.parametrize("first", [0, 10])
def test_on_random_cases_search_is_secure_no_worse_than_greedy_and_above_the_bound(first):
    completed = 0
    for seed in range(first, first + 10):
        case = sources_case(seed).replace(operators=1 + seed % 4 // 3)
        found, plain = play(case, Search(effort=0.2)), play(case, Greedy())
        assert holds(found), seed
        assert not holds(plain) or (not found.summary.completed, missed(found)) <= (
            not plain.summary.completed,
            missed(plain),
        )
        assert lower_bound(case, time_limit=1).weighted_delay <= found.summary.weighted_delay, seed
        completed += found.summary.completed
    assert completed >= 7


def with_deadlines(**minutes):
    case = load_case("ieee9-storage")
    return case.replace(loads=[x.replace(deadline_minutes=minutes.get(f"at{x.name}")) for x in case.loads])


@pytest.mark.parametrize("planner", [Search, Greedy, functools.partial(RollingSecure, horizon=3)])
def test_deadlines_are_met_where_they_can_be_and_the_plan_is_finished_where_they_cannot(planner):
    plan = play(with_deadlines(at8A=6, at9B=8, at6A=14, at7A=2), planner())
    assert (plan.summary.completed, holds(plan)) == (True, True)
    assert [x.step for x in plan.steps if x.outcome.violations] == [2]


def test_the_best_order_without_deadlines_misses_them():
    assert missed(replay(with_deadlines(at8A=6, at9B=8, at6A=14), play("ieee9-storage", Search()))) >= 2


@pytest.mark.parametrize("planner", [Search, Greedy, RollingSecure])
def test_a_late_neighbour_the_sun_and_strength_are_waited_for(planner):
    sun = plant("PV", 2, available=[[40, 0], [50, 1]])
    neighbour = unit("N", 3, black_start=True, live_from_minutes=25, max_mw=6, rating_mva=600)
    case = chain(3, [("A", 1, 4), ("B", 2, 4)], max_steps=40, strength_ratio=1).replace(generators=[sun, neighbour])
    plan = play(case, planner())
    assert (plan.summary.completed, plan.summary.insecure_steps, plan.summary.rejected_actions) == (True, 0, 0)
    assert plan.summary.milestones["100"] in (44, 46)
    assert lower_bound(case).weighted_delay <= plan.summary.weighted_delay


def test_a_profile_that_falls_after_the_end_does_not_raise_the_bound():
    sun = plant("PV", 1, available=[[10, 1], [12, 0]])
    case = chain(1, [("A", 1, 1.5), ("B", 1, 1.5)], [sun], black_start={"max_mw": 2, "rating_mva": 400})
    assert lower_bound(case).weighted_delay <= play(case, Search()).summary.weighted_delay < 1


def test_the_papers_milps_play_plants_and_deadlines_and_refuse_the_rest():
    wind = plant("W", 2, max_mw=20, available=[[0, 0.2], [10, 1]], cranking_mw=1, cranking_minutes=2)
    case = chain(2, [("A", 2, 5), ("B", 1, 4)], [wind], strength_ratio=1, max_steps=8)
    for planner in (Rolling, FivePercent, Unconstrained):
        summary = play(case.replace_element("A", deadline_minutes=8), planner()).summary
        assert (summary.completed, summary.rejected_actions) == (True, 0)
        for refused, words in (
            ("ieee9-forming", "a grid-forming battery"),
            (case.replace_element("G1", live_from_minutes=2), "comes late"),
        ):
            with pytest.raises(InputError, match=f"{words}, which .* does not model. Plan with rolling-secure"):
                play(refused, planner())
    assert play(case, Optimal()).summary.completed
    assert "does not model a grid-forming battery" in play(case.replace(storage=[former(1)]), Optimal()).notes[0]


@pytest.mark.parametrize("seed", range(8))
def test_the_largest_pick_up_is_secure_and_a_little_more_is_not(seed):
    case = chain(1, [("A", 1, 1), ("B", 1, 1)], reference_delay_s=5 * (seed % 2))
    own = former(1, black_start=True, max_mw=8 + seed, droop=0.01 * (1 + seed % 3), initial_mwh=0.3 + seed // 4)
    case = case.replace(generators=case.generators[: seed // 2 % 2], storage=[own])
    mw = largest_pickup_mw(initial_state(case))
    tried = [try_steps([(initial_state(case.replace_element("A", mw=x * mw)), Action(load="A"))])[0] for x in (1, 1.01)]
    assert [bool(x) for x in tried] == [True, False]


def test_a_forming_battery_banks_only_the_room_that_its_droop_can_use():
    case = chain(1, [("A", 1, 2), ("B", 1, 30)]).replace(storage=[former(1)])
    for droop, setpoints in ((0.02, {}), (0.01, {"S": pytest.approx(10 - 10 / 0.6)})):
        state = initial_state(case.replace_element("S", droop=droop))
        assert with_setpoints(state, Action(load="A", storage="S")).storage_mw == setpoints


def test_explanations_name_the_new_limits():
    case = chain(1, [("A", 1, 6)], [plant("W", 1)], strength_ratio=1, max_steps=3).replace_element(
        "A", deadline_minutes=2
    )
    case = case.replace(generators=case.generators[1:], storage=[former(1, black_start=True, initial_mwh=0.1)])
    assert explain(case, replay(case, []))[0].limit == "strength"
    (first, *_) = explain(case := case.replace(generators=[]), replay(case, []))
    assert (first.limit, first.reason.endswith("misses its deadline of minute 2")) == ("energy", True)


def test_scenarios_and_forecasts():
    assert play(scenario("ieee9-forming", 0), Greedy()).summary.completed
    truth, told = forecast_scenario("ieee9-forming", 1, forecast_error=0.1)
    summary = play(truth, Search(effort=0.1), forecast=told, forecast_error=0.1).summary
    assert (summary.completed, summary.insecure_steps) == (True, 0)


@pytest.mark.parametrize("make", [RestorationEnv, RestorationEnvV1])
@pytest.mark.parametrize("seed", range(6))
def test_the_envs_play_them_as_step_does(make, seed):
    case = sources_case(seed)
    case = case.replace(generators=[]) if case.storage[-1].black_start and seed % 2 else case
    env, stream = make(case, encoding="sequential", shield=True, auto_setpoints=seed < 4), np.random.default_rng(seed)
    env.reset(seed=0)
    while not env.state.end:
        before, mask = env.state, env.action_masks()
        observation, _, _, _, info = env.step((mask * (1 + stream.random(len(mask)))).argmax())
        assert observation in env.observation_space
        if env.state.step > before.step:
            state, outcome = step(before, last_action(env) if make is RestorationEnv else env.last_action())
            assert outcome.cost == info["cost"]
            for key in ("generators_on", "loads_on", "island_of", "output_mw", "charge_mwh"):
                assert getattr(state, key) == getattr(env.state, key)


def test_the_registered_env_passes_gymnasiums_checks():
    check_env(gymnasium.make("Restoration-ieee9-forming-v0").unwrapped, skip_render_check=True)


def test_the_command_and_its_report_tell_of_arrivals_deadlines_and_milestones(tmp_path):
    case = load_case("ieee9-forming").replace_element("G1", black_start=True, live_from_minutes=9)
    save_case(case.replace_element("7A", deadline_minutes=3), tmp_path / "c.toml")
    done = run("plan", "c.toml", "--planner", "greedy", "--out", "p.json", "--report", "r", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "Load 7A was due by minute 3, and came on at minute" in done.stdout and "100%" in done.stdout
    order = re.sub("</?span>", "", (tmp_path / "r" / "switching-order.html").read_text())
    for words in (
        "G1 at bus 1 is live",
        "7A has missed its deadline",
        "Milestone: 90%",
        "Set voltage of S5 at bus 5 to 1.000 pu",
        "due by minute 3",
    ):
        assert words in order
    assert "step 2: insecure: deadline" in run("replay", "c.toml", "p.json", cwd=tmp_path).stdout


@pytest.mark.parametrize("planner", [Search, Greedy])
def test_of_two_near_deadlines_the_earlier_comes_first(planner):
    case = chain(1, [("A", 1, 5), ("B", 1, 1)]).replace_element("A", deadline_minutes=4)
    assert play(case.replace_element("B", deadline_minutes=2), planner()).summary.insecure_steps == 0


@pytest.mark.parametrize("planner", [Search, Greedy, RollingSecure])
def test_a_forming_battery_counts_in_the_step_in_which_it_is_connected(planner):
    case = chain(2, [("A", 2, 11), ("B", 2, 2)]).replace(storage=[former(2)]).replace_element("A", deadline_minutes=2)
    assert play(case, planner()).summary.insecure_steps == 0

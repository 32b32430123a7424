"""The planners that take their limits from the simulator."""

import pytest
from brute_force import best_objective
from builders import random_case

from planners import Greedy, Random, Search, Unconstrained
from restore_env import initial_state, play, replay, step


def clean(summary):
    return not (summary.insecure_steps or summary.rejected_actions)


def test_ieee9():
    assert play("ieee9", Search()).summary.objective == 12396.8


def test_ieee9_storage():
    plan = play("ieee9-storage", Search())
    assert clean(plan.summary)
    assert plan.summary.restoration_minutes <= 52
    assert plan.summary.weighted_delay <= 1420
    assert replay("ieee9-storage", plan).steps == plan.steps == play("ieee9-storage", Search()).steps


@pytest.mark.parametrize("case", ["ieee9-reheat", "ieee39", "ieee118"])
def test_bundled_cases_have_a_secure_plan_and_frequency_binds(case):
    found, greedy = (play(case, planner).summary for planner in (Search(effort=0.15), Greedy()))
    assert all(summary.completed and clean(summary) for summary in (found, greedy))
    assert found.weighted_delay < greedy.weighted_delay + (case == "ieee9-reheat")
    assert play(case, Unconstrained(time_limit=0)).summary.insecure_steps


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_random_cases_are_secure_and_no_worse_than_greedy(first):
    better = 0
    for seed in range(first, first + 50):
        case = random_case(seed)
        found, greedy = (play(case, planner).summary for planner in (Search(effort=0.1), Greedy()))
        assert clean(found), seed
        assert found.weighted_delay <= greedy.weighted_delay + 1e-6, seed
        better += found.weighted_delay < greedy.weighted_delay - 1e-6
    assert better


@pytest.mark.parametrize("seed", range(10))
def test_tiny_cases_are_solved_to_the_optimum(seed):
    case = random_case(seed, tiny=True, batteries=False)
    best = best_objective(case, lambda before, following, outcome: outcome.secure)
    assert play(case, Search()).summary.objective == pytest.approx(best)


def test_search_acts_from_any_state():
    state, leader, planner = initial_state("ieee9-storage"), Random(seed=4), Search()
    while not state.end:
        led = state.step < 9 or state.step == 14
        state, outcome = step(state, (leader if led else planner).act(state))
        assert not outcome.rejected
        assert led or outcome.secure
    assert state.end == "completed"


def test_search_says_when_time_ran_out():
    assert "time limit" in play("ieee9", Search(time_limit=0)).notes[0]

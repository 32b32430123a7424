"""The planners that take their limits from the simulator."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from brute_force import best_objective
from builders import FAULTS, chain, random_case, rated_mesh, unit

from planners import Greedy, Random, Search, Unconstrained
from planners.search import improving
from restore_env import Action, Line, generate_case, import_case, initial_state, play, replay, step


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
        assert (not found.completed, found.weighted_delay) <= (not greedy.completed, greedy.weighted_delay + 1e-6), seed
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


def test_a_rated_mesh_is_finished_by_closing_lines_first():
    case = import_case(FAULTS / "mesh.m", paper_model=True).case
    found, known = play(case, Search()).summary, replay(case.replace(name="mesh"), FAULTS / "mesh_complete.csv").summary
    assert (found.completed, known.completed, play(case, Greedy()).summary.completed) == (True, True, False)
    assert clean(found)
    assert found.weighted_delay <= known.weighted_delay


def can_be_finished_with_lines_first(case):
    def finishes(state):
        for load in case.loads:
            served = tuple(sorted(name[:-1] for name in (*state.loads_on, load.name)))
            if load.name not in state.loads_on and served not in seen:
                seen.add(served)
                following, outcome = step(state, Action(load=load.name))
                if outcome.secure and not outcome.rejected and (following.end == "completed" or finishes(following)):
                    return True
        return False

    state, seen = initial_state(case), set()
    for line in case.lines:
        state, _ = step(state, Action(line=line.name))
    return finishes(state)


def test_search_finishes_every_mesh_that_brute_force_finishes():
    cases = [rated_mesh(seed, 10 + seed % 6) for seed in range(120)]
    hard = [
        case for case in cases if can_be_finished_with_lines_first(case) and not play(case, Greedy()).summary.completed
    ]
    assert len(hard) > 10
    for case in hard:
        summary = play(case, Search(effort=0.02)).summary
        assert summary.completed
        assert clean(summary)


def test_search_moves_the_dispatch_ahead_of_a_block_that_one_ramp_cannot_carry():
    slow = unit("G2", 2, max_mw=20, ramp_mw_per_minute=0.1)
    lines = [Line(name="tie", from_bus=1, to_bus=2, reactance_pu=0.1, rating_mw=1)]
    case = chain(2, [("home", 1, 3), ("far", 2, 1.9)], [slow], lines=lines, max_steps=40)
    summary = play(case, Search()).summary
    assert (summary.completed, clean(summary), play(case, Greedy()).summary.completed) == (True, True, False)


@pytest.mark.parametrize("seed", range(6))
def test_more_effort_never_gives_a_worse_plan(seed):
    case = generate_case(seed, buses=(8, 20))
    found = [play(case, Search(effort=effort)).summary for effort in (0.001, 0.1, 0.4)]
    ranks = [(not summary.completed, summary.weighted_delay) for summary in found]
    assert ranks == sorted(ranks, reverse=True)


def test_the_plan_is_the_same_when_the_attempts_take_turns(monkeypatch):
    side_by_side, first = (play("ieee39", Search(effort=effort)) for effort in (0.3, 0.001))
    monkeypatch.setattr(improving, "ThreadPoolExecutor", lambda _: ThreadPoolExecutor(1))
    assert play("ieee39", Search(effort=0.3)).actions == side_by_side.actions
    assert side_by_side.summary.weighted_delay < first.summary.weighted_delay


def test_a_loop_is_closed_before_the_load_that_would_keep_it_open():
    ends = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 7), (7, 1)]
    lines = [Line(name=f"{a}-{b}", from_bus=a, to_bus=b, reactance_pu=0.3) for a, b in ends]
    loads = [(f"D{at}", 2 + at % 2, 5) for at in range(14)]
    case = chain(7, loads, lines=lines, max_angle_deg=1, max_steps=40)
    assert (play(case, Search()).summary.completed, play(case, Greedy()).summary.completed) == (True, False)

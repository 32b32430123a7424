"""A time limit stops any planner, and gives its best plan so far."""

import json
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from types import SimpleNamespace

import pytest
from builders import FIXTURES, run

from planners import FivePercent, Optimal, Rolling, Search, clock
from planners.milp import solver
from planners.whole_plans import Candidate
from restore_env import Action, initial_state, play, replay, step

MINE = FIXTURES / "my_planners.py"


@pytest.mark.parametrize(("name", "words"), [("HangsLater", "was stopped"), ("Dawdles", "ran out at step 3")])
def test_a_users_planner_keeps_the_steps_that_it_made(tmp_path, name, words):
    done = run("plan", "ieee9", "--planner", f"{MINE}:{name}", "--time-limit", 2, "--out", "p.json", cwd=tmp_path)
    assert done.returncode == 1, done.stderr
    assert "time limit of 2 s" in done.stdout
    assert words in done.stdout
    steps = json.loads((tmp_path / "p.json").read_text())["steps"]
    assert [bool(step["line"]) for step in steps] == [True, True]


def test_a_limit_that_is_not_reached_changes_nothing(tmp_path):
    for planner in ("search", "greedy"):
        done = run("plan", "ieee9-storage", "--planner", planner, "--time-limit", 100, "--out", "p.json", cwd=tmp_path)
        assert (done.returncode, "time limit" in done.stdout) == (0, False)
    assert "--time-limit: -1.0 is not allowed" in run("plan", "ieee9", "--time-limit", -1).stderr


def test_a_solver_behind_pyomos_older_interface_is_given_the_limit():
    plan = play("ieee9-storage", Optimal(solver="appsi_highs", time_limit=2))
    assert plan.summary.completed
    assert "within the time limit of 2 s" in plan.notes[-1]


def test_a_solver_whose_options_are_not_known_is_given_the_limit_too(monkeypatch):
    monkeypatch.delitem(solver._OLDER_OPTIONS, "highs")
    assert "within the time limit" in play("ieee9-storage", Optimal(solver="appsi_highs", time_limit=2)).notes[-1]


@pytest.fixture
def no_grace(monkeypatch):
    monkeypatch.setattr(clock, "grace_seconds", lambda time_limit: 0.0)
    monkeypatch.setattr("planners.search.improving._LEAST_SECONDS", 0.0)


@pytest.mark.parametrize("kind", [Search, FivePercent, Rolling, Optimal])
def test_with_no_grace_either_a_planner_stops_and_says_so(no_grace, kind):
    plan = play("ieee39", kind(time_limit=0))
    assert plan.summary.end == "out of steps"
    assert "time limit" in " ".join(plan.notes)


def test_a_search_that_is_cut_short_anywhere_hands_in_a_secure_beginning(no_grace, monkeypatch):
    """Its clock ticks when it is read. With one thread, and no other reader, each cut falls in a fixed step."""
    planner, served = Search(effort=0.05, time_limit=1), set()
    monkeypatch.setattr("planners.search.improving.ThreadPoolExecutor", lambda _: ThreadPoolExecutor(1))
    for readings in (10, 40, 60, 80):
        ticking = SimpleNamespace(perf_counter=count(0, 1 / readings).__next__)
        for module in ("following", "search.improving", "search.planner", "search.redispatch"):
            monkeypatch.setattr(f"planners.{module}.time", ticking)
        plan = play("ieee39", planner)
        assert (plan.summary.end, plan.summary.insecure_steps) == ("out of steps", 0)
        served.add(plan.steps[-1].outcome.served_mw)
    assert len(served) > 2


def test_waits_that_are_skipped_score_as_waits_that_are_played():
    actions = list(play("ieee39", Search(effort=0.05)).actions[:70])
    state, plan = initial_state("ieee39"), replay("ieee39", actions)
    for planned in plan.steps:
        state, outcome = step(state, planned.action)
        assert outcome.dispatch_mw == pytest.approx(planned.outcome.dispatch_mw, abs=1e-7)
    assert (state.end, plan.steps[-1].action) == (plan.summary.end, Action())
    assert Candidate.played(initial_state("ieee39"), actions).delay == pytest.approx(plan.summary.weighted_delay)

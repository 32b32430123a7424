"""The score of a blackout, and of load that no line reaches."""

import json
import random

import numpy as np
import pytest
from builders import FAULTS, HYDRO, chain, former, mixed_case, random_case, risky_case, run, sources_case, unit

from experiments.report.plans import write_report
from experiments.results import Result
from planners import Greedy, Random, Search, lower_bound
from restore_env import (
    Action,
    RestorationEnv,
    RestorationEnvV1,
    RestorationEnvV2,
    initial_state,
    load_case,
    play,
    replay,
    save_case,
    step,
)
from restore_env.case import reachable_buses, weight_of

RECKLESS = [Action(line="1-2", generator="G", load="L0"), *(Action(load=f"L{at}") for at in (1, 2, 3))]


def drained():
    """A battery of 2 MWh is the only source, and the unit that would relieve it cranks for an hour."""
    case = chain(2, [(f"L{at}", 1, 3) for at in range(4)], max_steps=70)
    return case.replace(
        loads=[load.replace(weight=100) for load in case.loads],
        generators=[unit("G", 1, max_mw=100, cranking_mw=1, cranking_minutes=60, inertia_s=6, governor=HYDRO)],
        storage=[former(1, max_mw=20, capacity_mwh=4, initial_mwh=2, black_start=True)],
    )


def by_definition(case, actions, trip_hz=None):
    """The weighted delay and the MWh not served, added up step by step from what each state has on."""
    reached, state = reachable_buses(case), initial_state(case, trip_hz=trip_hz)
    goal = {
        "lines_on": [x for x in case.lines if x.in_service and x.from_bus in reached],
        "loads_on": [x for x in case.loads if x.bus in reached],
        "generators_on": [x for x in case.generators if x.bus in reached and not x.black_start],
        "storage_on": [x for x in case.storage if x.bus in reached and not x.black_start],
    }
    delay, unserved_mw = 0.0, sum(x.mw for x in case.loads)
    for at in range(case.max_steps):
        if not state.end:
            state = step(state, actions[at] if at < len(actions) else Action())[0]
        on = {key: () if state.end in ("unbalanced", "collapsed") else getattr(state, key) for key in goal}
        delay += sum(weight_of(x) for key, group in goal.items() for x in group if x.name not in on[key])
        unserved_mw += sum(x.mw for x in case.loads if x.name not in on["loads_on"])
    return delay, unserved_mw * case.step_minutes / 60


def test_running_the_only_source_empty_is_a_blackout():
    case = drained()
    plan, best = replay(case, RECKLESS), play(case, Search())
    summary = plan.summary
    assert (summary.end, summary.weighted_delay, summary.blackouts) == ("unbalanced", 600 + 501 * 64, 1)
    assert summary.objective == 501 * 70 - summary.weighted_delay
    assert summary.energy_not_served_mwh == pytest.approx((12 + 9 + 6 + 3 + 12 * 64) / 30)
    assert plan.steps[-1].outcome.served_mw == 0 and "blackout" in summary.unfinished[-1]
    assert lower_bound(case).weighted_delay <= best.summary.weighted_delay == 11_200
    assert (best.summary.insecure_steps, best.summary.blackouts) == (0, 0)


def test_the_step_that_collapses_reaches_no_milestone():
    summary = replay(chain(1, [("A", 1, 2), ("B", 1, 90)]), [Action(load="A"), Action(load="B")], trip_hz=-2).summary
    assert (summary.end, summary.blackouts, set(summary.milestones.values())) == ("collapsed", 1, {None})
    assert summary.weighted_delay == pytest.approx(9 + 9.2 * 19)


@pytest.mark.parametrize("kind", [RestorationEnv, RestorationEnvV1, RestorationEnvV2])
def test_the_reward_pays_for_the_blackout(kind):
    env, rewards = kind(drained(), insecure_penalty=0), []
    env.reset(seed=0)
    while not env.state.end:
        _, reward, _, _, info = env.step(RECKLESS[env.state.step] if env.state.step < 4 else Action())
        rewards.append(reward)
    assert -sum(rewards) * env.reward_scale == pytest.approx(32_664) == info["weighted_delay"]


def test_a_blackout_that_is_resumed_keeps_its_score():
    state = initial_state(drained())
    while not state.end:
        state = step(state, RECKLESS[state.step] if state.step < 4 else Action())[0]
    env = RestorationEnvV2(drained())
    env.resume(state)
    assert env.state.weighted_delay == state.weighted_delay == 32_664


def test_no_blackout_scores_better_than_its_orders_cut_short_and_left_secure():
    """An earlier cut also loses what the orders after it earned before the blackout, and can be behind by no more."""
    blackouts = compared = 0
    for seed in range(200):
        case = (random_case, mixed_case, sources_case, risky_case)[seed % 4](seed)
        trip_hz = random.Random(seed).choice([None, 1.5 * case.nadir_limit_hz])
        plan = play(case, Random(seed=seed), trip_hz=trip_hz)
        ours = plan.summary
        assert (ours.weighted_delay, ours.energy_not_served_mwh) == pytest.approx(
            by_definition(case, plan.actions, trip_hz)
        )
        if ours.end not in ("unbalanced", "collapsed"):
            continue
        blackouts += 1
        for kept in range(len(plan.steps)):
            short = replay(case, plan.actions[:kept], trip_hz=trip_hz).summary
            if short.insecure_steps or short.end in ("unbalanced", "collapsed"):
                continue
            last = len(plan.steps) - 1
            earned = replay(case.replace(max_steps=max(last, 1)), plan.actions[:kept]).summary.weighted_delay
            earned -= replay(case.replace(max_steps=max(last, 1)), plan.actions[:last]).summary.weighted_delay
            assert ours.weighted_delay + earned >= short.weighted_delay - 1e-6
            if kept == last:
                compared += 1
                assert ours.weighted_delay >= short.weighted_delay
                assert ours.energy_not_served_mwh >= short.energy_not_served_mwh
                assert ours.objective <= short.objective
    assert blackouts > 30 and compared > 10


def cut_off(deadline_minutes, **changes):
    """Bus 3 has a hospital and 28 MW more, and its only line is out of service."""
    case = chain(3, [("A", 1, 4), ("B", 2, 5), ("C", 2, 31), ("far", 3, 28), ("hospital", 3, 2)], **changes)
    case = case.replace_element("2-3", in_service=False).replace_element("G1", rating_mva=3000)
    return case.replace_element("hospital", deadline_minutes=deadline_minutes)


@pytest.mark.parametrize(("deadline_minutes", "reported"), [(2, 2), (20, 3), (500, 3)])
def test_load_that_no_line_reaches_is_not_served(deadline_minutes, reported):
    case, orders = cut_off(deadline_minutes), [Action(line="1-2", load="C"), Action(load="B"), Action(load="A")]
    plan = replay(case, orders)
    summary = plan.summary
    assert (summary.completed, summary.unreachable_mw) == (True, 30)
    assert summary.milestones == {"50": 4, "90": None, "100": None}
    assert (summary.weighted_delay, summary.energy_not_served_mwh) == pytest.approx(by_definition(case, orders))
    assert [(x.step, x.outcome.violations) for x in plan.steps if not x.outcome.secure] == [(reported, ("deadline",))]


def test_a_deadline_that_cannot_be_met_is_reported_once_in_a_long_wait_and_holds_no_planner_up():
    case = cut_off(20)
    assert [x.step for x in replay(case, []).steps if x.outcome.violations] == [11]
    for planner in (Greedy(), Search()):
        summary = play(case, planner).summary
        assert (summary.completed, summary.insecure_steps) == (True, 1)
        assert summary.weighted_delay == play(cut_off(None), planner).summary.weighted_delay


@pytest.mark.filterwarnings("ignore:.*unreachable")
def test_nothing_says_complete_without_the_mw_that_are_left(tmp_path):
    given = "import", FAULTS / "three_cut.m", "--critical-loads", FAULTS / "hospital.csv", "--out", "c.toml"
    assert run(*given, cwd=tmp_path).returncode == 0
    said = run("plan", "c.toml", "--planner", "greedy", "--out", "p.json", cwd=tmp_path).stdout
    summary = json.loads((tmp_path / "p.json").read_text())["summary"]
    assert (summary["unreachable_mw"], summary["milestones"]["90"], summary["insecure_steps"]) == (30, None, 1)
    assert "30 MW unreachable" in said and "hospital was due by minute 60, and never came on" in said
    case = load_case(tmp_path / "c.toml")
    write_report(tmp_path, "cut", [Result("greedy", case, replay(case, tmp_path / "p.json"))])
    for page in ("report.html", "switching-order.html"):
        assert "30 MW of load cannot be reached" in (tmp_path / page).read_text()


def test_a_benchmark_counts_blackouts_and_unreachable_load(tmp_path):
    save_case(cut_off(None), tmp_path / "cut.toml")
    save_case(drained().replace(name="drain"), tmp_path / "drain.toml")
    (tmp_path / "s.toml").write_text('cases = ["cut.toml", "drain.toml"]\nplanners = ["random"]')
    assert run("benchmark", "s.toml", "--out", "r", "--jobs", 1, "--no-bound", cwd=tmp_path).returncode == 0
    cut, drain = map(json.loads, (tmp_path / "r" / "runs.jsonl").read_text().splitlines())
    assert (cut["unreachable_mw"], cut["blackouts"], drain["blackouts"]) == (30, 0, 1)
    assert drain["weighted_delay"] > 11_200
    header, _, row, _ = (tmp_path / "r" / "table.md").read_text().splitlines()
    cells = dict(zip(header.split(" | "), row.split(" | "), strict=True))
    assert (cells["complete"], cells["unreachable MW"]) == ("1", "30")


def test_the_trainer_pays_the_envs_own_score():
    from planners.rl.episodes import play_group
    from planners.rl.network import Scorer
    from restore_env.envs import Settings

    settings = Settings(version=2, encoding="sequential", auto_setpoints=True)
    group = play_group(Scorer(), drained(), settings, 0, size=8, drawn=True, exploring=1.0)
    assert group.failed.any() and group.delays[group.failed].min() > 11_200
    unavoidable = 100 * (1 + 2 + 3)
    np.testing.assert_allclose(group.regrets.sum(1) + unavoidable, group.delays)

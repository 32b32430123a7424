"""Planning and importing several islands and operators, and large grids."""

import functools
import json
import math
import random
import signal
import subprocess

import numpy as np
import pytest
from builders import FAULTS, GAS, HYDRO, REHEAT, after, chain, command, mixed_case, rated_mesh, run, unit
from island_oracle import all_actions, confirm_frequencies, confirm_voltages, two_islands
from scipy.optimize import linprog

from experiments.speed.reference_model import reference_response
from experiments.speed.scaling import ladder_file
from planners import FivePercent, Greedy, Rolling, RollingSecure, Search, Unconstrained
from restore_env import Action, InputError, import_case, initial_state, load_case, play, save_case, step
from restore_env.compiled import course_of
from restore_env.toolkit import try_steps


def is_sound(summary):
    return summary.completed and not summary.insecure_steps + summary.rejected_actions


def nine_buses(name="ieee9", **changes):
    return load_case(name).replace_element("G3", black_start=True, min_mw=0).replace(**changes)


@pytest.mark.parametrize("seed", range(12))
def test_search_has_brute_forces_optimum(seed):
    @functools.cache
    def least(state):
        if state.end:
            return state.end != "completed", round(state.weighted_delay, 6)
        trials = filter(None, try_steps([(state, action) for action in all_actions(state)]))
        return min((least(trial.state) for trial in trials), default=(True, math.inf))

    summary = play(case := two_islands(seed), Search()).summary
    assert (not summary.completed, round(summary.weighted_delay, 6)) == least(initial_state(case))
    assert not summary.insecure_steps + summary.rejected_actions


def test_large_numbers_of_random_cases_are_secure_and_no_worse_than_greedy():
    completed = 0
    for seed in range(40):
        case, r = mixed_case(seed), random.Random(seed)
        units = [x.replace(black_start=True, min_mw=0) if r.random() < 0.5 else x for x in case.generators]
        case = case.replace(generators=units, operators=r.randint(2, 3), max_angle_deg=r.choice([None, 5]))
        ours, greedy = (play(case, planner).summary for planner in (Search(effort=0.02), Greedy()))
        assert ours.insecure_steps + ours.rejected_actions + greedy.insecure_steps + greedy.rejected_actions == 0, seed
        assert (not ours.completed, ours.weighted_delay) <= (not greedy.completed, greedy.weighted_delay + 1e-6), seed
        completed += ours.completed
    assert completed > 25


def test_the_bundled_cases_three_areas_are_restored_sooner_from_three_units():
    case = load_case("rts73")
    plan = play(case, Search(effort=0.03))
    assert is_sound(plan.summary)
    assert (len(plan.steps[0].outcome.islands), len(plan.steps[-1].outcome.islands)) == (3, 1)
    assert max(len(action.names("load")) for action in plan.actions) == case.operators
    for before, planned, following, _ in course_of(case, plan):
        if planned.step % 10 == 5:
            confirm_voltages(following, planned.outcome)
        if planned.step in (5, 12):
            confirm_frequencies(before, planned.action, planned.outcome)
    for name in (x.name for x in case.generators if x.black_start):
        alone = case.replace(generators=[x.replace(black_start=x.name == name) for x in case.generators])
        assert play(alone, Search(effort=0.03)).summary.weighted_delay > plan.summary.weighted_delay


@pytest.mark.parametrize(("name", "operators"), [("ieee9", 1), ("ieee9-ac", 2)])
def test_rolling_secure_completes_large_windows_on_two_islands(name, operators):
    plan = play(nine_buses(name, operators=operators, sync_voltage_pu=0.02, max_angle_deg=10), RollingSecure(horizon=6))
    assert is_sound(plan.summary)
    assert max(len(action.names("line")) for action in plan.actions) == operators
    assert not any("greedy" in note for note in plan.notes)


@pytest.mark.parametrize("planner", [Greedy, Search, RollingSecure])
def test_voltages_are_brought_together_for_a_tie(planner):
    case = chain(
        2, [], [unit("G2", 2, black_start=True)], voltage_min_pu=0.9, voltage_max_pu=1.1, sync_voltage_pu=0.005
    )
    state, policy = after(case, {"setpoint_pu": {"G1": 0.96, "G2": 1.05}})[0], planner()
    policy.reset(case)
    while not state.end:
        state, outcome = step(state, policy.act(state))
        assert (outcome.secure, outcome.rejected) == (True, ())
    assert (state.end, state.step) == ("completed", 3)


@pytest.mark.parametrize("planner", [Rolling, FivePercent, Unconstrained])
def test_the_papers_milps_refuse_and_name_a_planner(planner):
    for case, words in (
        (nine_buses(), "several islands"),
        (load_case("ieee9").replace(operators=2), "several operators"),
    ):
        with pytest.raises(InputError, match=rf"{words}.*rolling-secure"):
            play(case, planner())


def test_like_machines_as_one_agree_with_scipy_also_at_their_stops():
    r = random.Random(0)
    for base_share in (0.0, 0.02, 0.5, 0.97):
        sizes = [r.uniform(20, 300) for _ in range(29)]
        units = [
            unit(
                f"U{at}", 1, black_start=True, max_mw=mw, ramp_mw_per_minute=1e3, governor=[REHEAT, GAS, HYDRO][at % 3]
            )
            for at, mw in enumerate(sizes)
        ]
        case = chain(1, [("base", 1, base_share * sum(sizes)), ("step", 1, 0.025 * sum(sizes))], units)
        fixed = {"U0": sizes[0], "U1": 0, "U3": 0.99 * sizes[3]} if base_share > 0.1 else {}
        before = after(case, {"load": "base", "dispatch_mw": fixed})[0]
        outcome = step(before, Action(load="step"))[1]
        assert (outcome.nadir_hz, outcome.zenith_hz) == pytest.approx(reference_response(before, outcome)[:2], abs=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_the_dispatch_of_large_grids_is_that_of_small_ones_and_exists_when_linprog_finds_one(seed):
    case, r = rated_mesh(seed, 30, units=14), random.Random(seed)
    units = [x.replace(cranking_minutes=0, ramp_mw_per_minute=r.uniform(2, 10)) for x in case.generators]
    small = case.replace(generators=units, max_steps=200)
    states, refused = [initial_state(small), initial_state(small.replace(operators=2))], 0
    row = {bus: np.eye(30)[at] for at, bus in enumerate(case.buses)}
    while not states[0].end:
        parts = {"line": case.lines, "load": case.loads, "generator": units}
        action, before = Action(**{part: r.choice(group).name for part, group in parts.items()}), states[1]
        (states[0], theirs), (states[1], ours) = (step(state, action) for state in states)
        if theirs.rejected and [x.name for x in ours.rejected] != [x.name for x in theirs.rejected]:
            return  # with several operators, each order that was left out gets another try
        assert ours.dispatch_mw == pytest.approx(theirs.dispatch_mw, abs=1e-3)
        if [x.rule for x in ours.rejected if x.part == "load"] == ["rating"]:
            refused, now = refused + 1, states[1]
            closed, online = (
                [x for x in case.lines if x.name in now.lines_on],
                [x for x in units if x.name in ours.dispatch_mw],
            )
            leaving = np.array([row[x.from_bus] - row[x.to_bus] for x in closed])
            flows = np.hstack([np.zeros((len(closed), len(online))), leaving / [[x.reactance_pu] for x in closed]])
            reach = [(before.output_mw[x.name], 2 * x.ramp_mw_per_minute, x.max_mw) for x in online]
            assert not linprog(
                np.zeros(flows.shape[1]),
                A_ub=np.vstack([flows, -flows]),
                b_ub=[x.rating_mw for x in closed] * 2,
                A_eq=np.hstack([np.array([row[x.bus] for x in online]).T, -leaving.T @ flows[:, len(online) :]]),
                b_eq=sum(x.mw * row[x.bus] for x in case.loads if x.name in (*now.loads_on, action.load)),
                bounds=[(max(mw - ramp, 0), min(mw + ramp, most)) for mw, ramp, most in reach] + [(None, None)] * 30,
            ).success
    assert refused


def test_import_spreads_the_black_start_units(tmp_path):
    (tmp_path / "l.m").write_text(ladder_file(120))
    case = import_case(tmp_path / "l.m", islands=3, operators=4).case
    buses = sorted(int(x.bus) for x in case.generators if x.black_start)
    assert (case.operators, [bus // 40 for bus in buses]) == (4, [0, 1, 2])
    assert is_sound(play(case, Search(effort=0.1)).summary)
    given = import_case(tmp_path / "l.m", black_start="G1", islands=2).case
    assert [int(x.bus) > 60 for x in given.generators if x.black_start] == [False, True]
    for options, words in (
        ({"islands": 13}, "only 12 buses"),
        ({"islands": 1, "black_start": ["1", "11"]}, "2 buses"),
        ({"operators": 0}, "operators"),
    ):
        with pytest.raises(InputError, match=words):
            import_case(tmp_path / "l.m", **options)


def test_the_command_takes_several_black_start_units(tmp_path):
    run(
        "import",
        FAULTS / "three_bus.m",
        "--black-start",
        "G1",
        "--black-start",
        2,
        "--operators",
        2,
        "--out",
        tmp_path / "c.toml",
    )
    assert [x.black_start for x in load_case(tmp_path / "c.toml").generators] == [True, True]
    assert run("plan", tmp_path / "c.toml", "--report", tmp_path / "r").returncode == 0
    assert "G1, G2" in (tmp_path / "r" / "report.html").read_text()


@pytest.mark.parametrize("options", [(), ("--time-limit", 400)])
def test_the_command_keeps_its_best_plan_on_ctrl_c(tmp_path, options):
    save_case(load_case("rts73"), tmp_path / "c.toml")
    line = command("plan", "c.toml", "--effort", 100, "--out", "p.json", *options)
    pipes = {"stderr": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    heed = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a shell's background job ignores it
    with subprocess.Popen(line, cwd=tmp_path, preexec_fn=heed, **pipes) as process:
        assert any("improving" in said and "s to go" in said for said in process.stderr)
        process.send_signal(signal.SIGINT)
        process.communicate(timeout=100)
    document = json.loads((tmp_path / "p.json").read_text())
    assert (process.returncode, document["summary"]["completed"]) == (130, True)
    assert "interrupted" in document["notes"][0]


def test_with_no_time_a_small_case_still_gets_its_first_pass():
    case = load_case("ieee9").replace_element("G2", black_start=True, min_mw=0).replace(operators=2)
    assert play(case, Search(time_limit=0)).summary.completed

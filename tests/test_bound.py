"""The lower bound: never above a secure plan, and near the best where that is known."""

import functools
import json
import math
import random

import numpy as np
import pytest
from brute_force import best_objective
from builders import after, any_governor, battery, chain, mixed_case, random_case, run, unit
from island_oracle import all_actions, two_islands
from scipy.optimize import linprog

from planners import Greedy, Optimal, Search, lower_bound
from planners.bound.frequency import allowance
from planners.bound.program import Program, Prover
from planners.bound.reach import hops, most_reached
from planners.clock import Deadline
from restore_env import Action, InputError, Line, generate_case, initial_state, load_case, play, save_case, step
from restore_env.compiled import unpack
from restore_env.toolkit import try_steps


def delay_of(case, objective):
    return sum(x["weight"].sum() for x in unpack(initial_state(case))[0].records.values()) * case.max_steps - objective


@pytest.mark.parametrize("make", [random_case, mixed_case])
def test_it_never_passes_brute_forces_optimum_and_often_meets_it(make):
    met = 0
    for seed in range(12):
        case = make(seed, tiny=True, batteries=seed % 4 == 0)
        setpoints = (-10, 10) if case.storage else ()
        best = delay_of(case, best_objective(case, lambda before, following, outcome: outcome.secure, setpoints))
        bound = lower_bound(case).weighted_delay
        assert bound <= best, seed
        met += bound > 0.99 * best
    assert met >= 4


@pytest.mark.parametrize("seed", range(6))
def test_nor_with_two_islands(seed):
    @functools.cache
    def least(state):
        if state.end:
            return state.weighted_delay
        trials = filter(None, try_steps([(state, action) for action in all_actions(state)]))
        return min((least(trial.state) for trial in trials), default=math.inf)

    assert 0 <= lower_bound(case := two_islands(seed)).weighted_delay <= least(initial_state(case))


@pytest.mark.parametrize("first", [0, 10, 20])
def test_it_is_below_every_secure_plan_of_random_cases(first):
    for seed in range(first, first + 10):
        case = [random_case, mixed_case, functools.partial(generate_case, buses=(6, 12))][seed % 3](seed)
        case = case.replace(operators=2) if seed % 5 == 0 else case
        plans = [play(case, planner).summary for planner in (Search(effort=0.3), Greedy())]
        assert lower_bound(case, time_limit=2).weighted_delay <= min(
            x.weighted_delay for x in plans if not x.insecure_steps
        )


def test_a_plan_that_is_complete_while_its_battery_carries_the_load_counts():
    small = {"max_mw": 3, "rating_mva": 500}
    case = chain(1, [("a", 1, 2), ("b", 1, 4)], black_start=small, storage=[battery(1, initial_mwh=0.15)])
    state, outcome = after(
        case, {"storage": "S", "load": "b", "storage_mw": {"S": 1}}, {"load": "a", "storage_mw": {"S": 3}}
    )
    assert (state.end, outcome.secure, outcome.rejected) == ("completed", True, ())
    assert lower_bound(case).weighted_delay == pytest.approx(state.weighted_delay, rel=1e-3)
    assert lower_bound(case).weighted_delay <= state.weighted_delay


def test_no_step_above_the_allowance_keeps_the_nadir_limit():
    r = random.Random(0)
    for _ in range(150):
        others = [unit(f"U{at}", 1, black_start=True, governor=any_governor(r)) for at in range(r.randint(0, 2))]
        options = {"load_damping": r.choice([0, 2]), "reference_delay_s": r.choice([0, 10])}
        options["storage"] = [battery(1, time_constant_s=r.choice([0, 1, 4]))]
        first, base_mw, storage_mw = (
            {"governor": any_governor(r), "ramp_mw_per_minute": 1e3},
            r.uniform(0, 150),
            r.uniform(-5, 10),
        )
        case = chain(1, [], others, black_start=first, **options)
        found = allowance(case, unpack(initial_state(case))[0].grid.units["inertia_mws"])
        most_mw = (found.inertia_mw.sum(1) + found.turbine_mw.sum(1) + found.battery_share[:, 0] * storage_mw).min()
        most_mw = (most_mw + found.damping_share * base_mw) / (1 - found.damping_share)
        case = chain(
            1, [("base", 1, base_mw), ("step", 1, max(most_mw, 0) + 1e-3)], others, black_start=first, **options
        )
        before = after(case, {"load": "base"})[0]
        outcome = step(before, Action(load="step", storage="S", storage_mw={"S": storage_mw}))[1]
        assert "nadir" in outcome.violations or outcome.rejected


def test_the_allowance_of_the_papers_unit_is_within_half_a_percent_of_the_simulators():
    case = chain(1)
    found = allowance(case, unpack(initial_state(case))[0].grid.units["inertia_mws"])
    assert after(chain(1, [("a", 1, 0.995 * (found.inertia_mw + found.turbine_mw).min())]), {"load": "a"})[1].secure


def test_units_in_different_directions_are_reached_one_after_another():
    ends = [(1, 2), (2, 3), (1, 4), (4, 5), (1, 6), (6, 7)]
    lines = [Line(name=f"{a}-{b}", from_bus=a, to_bus=b, reactance_pu=0.1) for a, b in ends]
    grid = unpack(initial_state(chain(7, lines=lines)))[0].grid
    assert list(most_reached(grid, 100.0 * (hops(grid) == 2), np.arange(8), Deadline(60))) == [
        0,
        0,
        100,
        100,
        200,
        200,
        300,
        300,
    ]


@pytest.mark.parametrize("seed", range(5))
def test_what_prices_prove_is_linprogs_optimum_and_no_more_when_cut_short(seed):
    r, program = np.random.default_rng(seed), Program()
    cost, matrix, ends = r.normal(size=30), r.normal(size=(20, 30)), r.uniform(0, 2, 20)
    program.add(program.rows(-np.inf, ends)[:, None], program.columns(-1, 2, cost), matrix)
    best = linprog(cost, A_ub=matrix, b_ub=ends, bounds=(-1, 2)).fun
    assert Prover(program, Deadline(60)).relaxed() == pytest.approx(best)
    assert -np.inf < Prover(program, Deadline(0)).relaxed() <= best


@pytest.mark.parametrize(("name", "best"), [("ieee9", 3738.2), ("ieee9-storage", 1413.3)])
def test_the_papers_cases_are_within_one_percent(name, best):
    assert 0.99 * best < lower_bound(name).weighted_delay <= best


def test_with_no_time_it_gives_what_counting_proves():
    hurried, full = lower_bound("ieee39", time_limit=0), lower_bound("ieee39")
    assert (hurried.cut_short, full.cut_short) == (True, False)
    assert 0.5 * full.weighted_delay < hurried.weighted_delay < full.weighted_delay
    with pytest.raises(InputError, match="time_limit"):
        lower_bound("ieee9", time_limit=-1)


def test_a_case_with_nothing_to_switch_has_a_bound_of_nought():
    assert lower_bound(chain(1)).weighted_delay == 0


def test_the_command_writes_it_and_never_over_its_case(tmp_path):
    save_case(load_case("ieee9-hydro"), tmp_path / "c.toml")
    assert run("bound", "c.toml", "--out", "b.json", cwd=tmp_path).returncode == 0
    expected = {"format": 1, "case": "ieee9-hydro", **vars(lower_bound("ieee9-hydro"))}
    assert json.loads((tmp_path / "b.json").read_text()) == expected
    assert run("bound", "c.toml", "--out", "c.toml", cwd=tmp_path).returncode == 2


def test_optimal_gives_searchs_plan_and_this_bound_on_several_islands():
    case = load_case("ieee9").replace_element("G3", black_start=True, min_mw=0).replace(operators=2)
    plan, bound = play(case, Optimal()), lower_bound(case).weighted_delay
    assert plan.actions == play(case, Search()).actions
    assert delay_of(case, plan.summary.objective_bound) == pytest.approx(bound)

"""The MILP planners, against known optima and brute force."""

import shutil

import pytest
from brute_force import best_objective
from builders import after, battery, chain, random_case, unit

from planners import FivePercent, Greedy, Optimal, Random, Rolling, Search, Unconstrained
from restore_env import ClosedForm, InputError, initial_state, load_case, play, step


@pytest.mark.parametrize(
    ("planner", "minutes", "objective", "lowest", "highest"),
    [(Unconstrained, 40, 14831.0, -99, -3), (FivePercent, 64, 14652.7, -2.3, -1.8), (Rolling, 126, 12396.8, -1, -0.8)],
)
def test_the_papers_plans(planner, minutes, objective, lowest, highest):
    summary = play("ieee9", planner()).summary
    assert (summary.restoration_minutes, summary.objective, summary.rejected_actions) == (minutes, objective, 0)
    assert lowest < summary.worst_nadir_hz < highest


def test_rolling_with_storage_dips_a_little_and_comes_to_rest():
    plan = play("ieee9-storage", Rolling())
    assert plan.summary.restoration_minutes == 52
    assert plan.summary.objective >= 14790
    assert -1.1 < plan.summary.worst_nadir_hz < -1.001
    assert plan.steps[-1].outcome.storage_mw == {"S5": 0}


def test_lighter_cranking_takes_84_minutes():
    assert play(load_case("ieee9").replace_element("G2", cranking_mw=7.68), Rolling()).summary.restoration_minutes == 84


def test_rolling_trusts_a_formula_that_fails_on_reheat_governors():
    assert play(load_case("ieee9-reheat").replace(max_steps=6), Rolling()).summary.worst_nadir_hz < -2


def test_optimal_proves_the_ieee9_plan():
    summary = play("ieee9", Optimal()).summary
    assert summary.objective == summary.objective_bound == 12396.8


def test_optimal_has_a_plan_and_a_bound_when_time_runs_out():
    plan = play("ieee9-storage", Optimal(time_limit=2))
    assert plan.summary.completed
    assert not plan.summary.insecure_steps
    assert plan.summary.objective_bound >= 14791.9  # the best known in its model
    assert "Not proved" in plan.notes[-1]
    assert "closed-form" in plan.notes[-1]


def five_percent(before, following, outcome):
    return outcome.disturbance_mw <= 0.05 * sum(
        g.max_mw for g in before.case.generators if g.name in outcome.dispatch_mw
    )


def closed_form(before, following, outcome):
    steps = {name: mw - before.storage_mw[name] for name, mw in outcome.storage_mw.items()}
    return outcome.disturbance_mw <= ClosedForm.of(before.case, following.phases).allowed_mw(storage_steps_mw=steps)


@pytest.mark.parametrize("seed", range(14))
def test_the_optimum_is_brute_forces(seed):
    case = random_case(seed, tiny=True, batteries=False)
    # With quick ramps the env's own dispatch loses nothing, so switching orders are all there is to try.
    case = case.replace(generators=[item.replace(ramp_mw_per_minute=50) for item in case.generators])
    for planner, rule in ((Unconstrained, lambda *_: True), (FivePercent, five_percent)):
        summary = play(case, planner()).summary
        assert summary.objective == pytest.approx(best_objective(case, rule))
        assert not summary.rejected_actions


def test_a_lossy_battery_behind_a_rating_is_used_to_the_full():
    for charge, late in ((0.23, 1), (0.27, 0)):  # three steps of 2 MW take 0.25 MWh
        storage = [battery(2, initial_mwh=charge, storage_efficiency=0.8)]
        case = chain(3, [("A", 2, 7)], rating_mw=5, storage=storage, max_steps=3)
        case = case.replace(loads=[*case.loads, case.loads[0].replace(name="never", mw=900, weight=1)])
        plan = play(case, Unconstrained())
        assert plan.summary.objective == pytest.approx(best_objective(case, setpoints=(0, 2)))
        assert plan.steps[late].action.load == "A"


@pytest.mark.parametrize("seed", range(5))
def test_no_action_is_rejected_and_the_bound_holds(seed):
    case = random_case(seed, tiny=True).replace(max_steps=4)
    for planner in (Unconstrained(), FivePercent(), Rolling(horizon=2), Optimal()):
        summary = play(case, planner).summary
        assert not summary.rejected_actions
        assert summary.end != "unbalanced"
    assert not summary.insecure_steps
    assert summary.objective_bound >= best_objective(case, closed_form, (-3, 3) if case.storage else ()) - 1e-6


def test_a_short_window_does_not_start_a_unit_that_will_find_too_little_load():
    case = chain(2, [("A", 2, 5)], [unit("G2", 1, min_mw=20, cranking_minutes=10)], max_steps=30)
    assert play(case, Rolling(horizon=2)).summary.end == "out of steps"


def test_rolling_takes_over_from_another_planner_and_repeats_itself():
    case, leader = load_case("ieee9-storage"), Random(seed=1)
    start, _ = after(case, {"line": "1-4"}, {"line": "4-5", "storage": "S5", "storage_mw": {"S5": -6}})
    for _ in range(12):
        start, _ = step(start, leader.act(start))
    ends = []
    for _ in range(2):
        planner, state = Rolling(horizon=3), start
        planner.reset(case)
        while not state.end:
            state, outcome = step(state, planner.act(state))
            assert not outcome.rejected
        ends.append(state)
    assert ends[0] == ends[1]
    assert state.end == "completed"


def test_a_margin_makes_rolling_secure():
    case = load_case("ieee9-storage").replace(max_steps=8)
    assert play(case, Rolling(horizon=3)).summary.insecure_steps
    assert not play(case, Rolling(horizon=3, margin_hz=0.1)).summary.insecure_steps


@pytest.mark.parametrize("planner", [Rolling, Greedy, Search, Optimal])
def test_an_impossible_case_names_the_element_and_the_limit(planner):
    case = chain(2, [("ok", 2, 3), ("huge", 2, 40)], [unit("G2", 2, cranking_mw=30, cranking_minutes=4)], max_steps=200)
    said = " ".join(play(case, planner()).summary.unfinished)
    assert "load huge is still off (nadir): the step needs 40.00 MW" in said
    assert "generator G2 is still off (nadir)" in said


def test_a_spent_time_limit_still_gives_a_plan_and_says_so():
    plan = play("ieee39", Rolling(time_limit=0))
    assert plan.summary.completed
    assert "not the paper's algorithm" in plan.notes[-1]
    assert "Not proved optimal" in play("ieee39", FivePercent(time_limit=0)).notes[-1]


@pytest.mark.parametrize(("solver", "program"), [("cbc", "cbc"), ("glpk", "glpsol")])
def test_other_solvers(solver, program):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    case = random_case(2, tiny=True)
    for planner in (Rolling, FivePercent):
        assert play(case, planner(solver=solver)).summary.objective == pytest.approx(
            play(case, planner()).summary.objective
        )


def test_bad_options():
    for options in ({"solver": "nonesuch"}, {"horizon": 0}, {"gap": -1}, {"time_limit": float("nan")}):
        with pytest.raises(InputError, match=next(iter(options))):
            Rolling(**options)
    assert Rolling().act(initial_state("ieee9")).line == "1-4"

"""Cold load pick-up and start windows, in the rules and in each planner."""

import math

import pytest
from brute_force import best_objective
from builders import GAS, REHEAT, SLOW, after, chain, mixed_case, unit

from planners import FivePercent, Optimal, Rolling, RollingSecure, Search, Unconstrained
from restore_env import Action, InputError, Line, explain, load_case, play, replay, scenario


def test_a_cold_block_is_a_disturbance_of_its_first_draw_and_then_decays():
    case = chain(1, [("A", 1, 3), ("B", 1, 1)]).replace_element("A", cold_factor=2, cold_minutes=10)
    _, first = after(case, {"load": "A"})
    assert first.nadir_hz == after(chain(1, [("A", 1, 6)]), {"load": "A"})[1].nadir_hz
    assert (first.disturbance_mw, first.served_mw, first.dispatch_mw) == (6, 3, {"G1": 6})
    state, later = after(case, {"load": "A"}, {}, {})
    assert (later.disturbance_mw, later.nadir_hz, later.served_mw) == (0, 0, 3)
    assert later.dispatch_mw["G1"] == pytest.approx(3 * (1 + math.exp(-0.4))) == state.draw_mw["A"]


def test_a_cold_blocks_mvar_are_cold_too():
    case = chain(1, [("A", 1, 3)], voltage_min_pu=0.9, voltage_max_pu=1.1)
    _, outcome = after(case.replace_element("A", mvar=1, cold_factor=2), {"load": "A"})
    assert outcome.reactive_mvar["G1"] == pytest.approx(2)


@pytest.mark.parametrize(("start", "online"), [(2, None), (3, 5), (4, 6), (5, 10)])
def test_a_window_decides_whether_a_unit_starts_and_how_long_it_cranks(start, online):
    window = {"earliest_minutes": 6, "hot_until_minutes": 8, "cold_cranking_minutes": 10}
    case = chain(1, [("A", 1, 1)], [unit("X", 1, cranking_mw=1, cranking_minutes=4, **window)])
    plan = replay(case, [Action()] * (start - 1) + [Action(generator="X")])
    assert next((x.step for x in plan.steps if "X" in x.outcome.dispatch_mw), None) == online
    assert [x.rule for x in plan.steps[start - 1].outcome.rejected] == ["too early"] * (online is None)


def test_explanations_name_the_window_and_the_cold_draw():
    case = chain(1, [("A", 1, 5)], [unit("X", 1, earliest_minutes=6)]).replace_element("A", cold_factor=2)
    reasons = explain(case, replay(case, [Action(), Action(), Action(generator="X")]))
    assert (reasons[0].limit, reasons[0].reason) == ("too early", "it may not be started before minute 6")
    alone = chain(1, [("A", 1, 5)]).replace_element("A", cold_factor=2)
    reason = explain(alone, replay(alone, []))[0]
    assert (reason.limit, reason.needed_mw) == ("nadir", 10)
    assert "cold" in reason.reason


def test_a_hot_window_changes_the_best_order_of_starts():
    """The heavy block needs both units. The nearer goes first, unless the other would then go cold."""
    lines = [Line(name=f"{a}-{b}", from_bus=a, to_bus=b, reactance_pu=0.1) for a, b in ((1, 2), (1, 3), (3, 4))]
    startup = {"max_mw": 2, "rating_mva": 200, "cranking_mw": 0.5, "cranking_minutes": 2, "weight": 1}
    units = [unit("gas", 2, governor=GAS, **startup), unit("steam", 4, governor=REHEAT, **startup)]
    case = chain(4, [("A", 1, 5)], units, black_start={"max_mw": 2, "rating_mva": 200}, lines=lines, max_steps=10)
    case, window = case.replace_element("A", weight=10), {"hot_until_minutes": 6, "cold_cranking_minutes": 8}
    for own, order in ((case, ["gas", "steam"]), (case.replace_element("steam", **window), ["steam", "gas"])):
        plan = play(own, Search())
        assert [x.generator for x in plan.actions if x.generator] == order
        assert plan.summary.objective == pytest.approx(best_objective(own, lambda _, __, outcome: outcome.secure))


@pytest.mark.parametrize("seed", range(12))
def test_the_milp_has_brute_forces_optimum_with_cold_load_and_windows(seed):
    case = mixed_case(seed, tiny=True, batteries=False)
    case = case.replace(generators=[x.replace(ramp_mw_per_minute=50, governor=SLOW) for x in case.generators])
    summary = play(case, Unconstrained()).summary
    assert (summary.objective, summary.rejected_actions) == (pytest.approx(best_objective(case)), 0)


@pytest.mark.parametrize("storage", [(), load_case("ieee9-storage").storage])
@pytest.mark.parametrize("planner", [Search, RollingSecure])
def test_the_bundled_cases_hydro_plan_is_complete_and_secure(planner, storage):
    summary = play(load_case("ieee9-hydro").replace(storage=storage), planner()).summary
    assert (summary.completed, summary.insecure_steps, summary.rejected_actions) == (True, 0, 0)


def test_the_papers_planners_handle_real_machines_or_say_that_they_do_not():
    with pytest.raises(InputError, match=r"HYGOV.*rolling-secure"):
        play("ieee9-hydro", Rolling())
    plan = play("ieee9-hydro", Optimal())
    assert plan.summary.objective <= plan.summary.objective_bound < 1.01 * plan.summary.objective
    assert "does not model GAST or HYGOV or reference_delay_s" in plan.notes[-1]
    assert play("ieee9-hydro", FivePercent(time_limit=5)).summary.rejected_actions == 0


def test_scenarios_vary_the_new_figures():
    base, varied = load_case("ieee9-hydro"), scenario("ieee9-hydro", 1)
    for figure in (
        lambda case: case.loads[0].cold_factor,
        lambda case: case.generators[0].governor.tw,
        lambda case: case.generators[1].hot_until_minutes,
        lambda case: case.generators[2].governor.t1,
    ):
        assert 0.75 < figure(varied) / figure(base) < 1.25
        assert figure(varied) != figure(base)

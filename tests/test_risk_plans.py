"""Planners under risk: they plan again, search weighs the odds, and none is told what is to come."""

import time

import numpy as np
import pytest
from builders import GAS, battery, chain, risky_case, unit

from planners import Agent, FivePercent, Greedy, Optimal, Rolling, RollingSecure, Search, lower_bound
from restore_env import InputError, generate_case, load_case, play, replay, risk_scenario
from restore_env.compiled import course_of
from restore_env.toolkit import exposure, try_trip

QUICK = {"governor": GAS, "ramp_mw_per_minute": 100}


def exposed_steps(case, plan):
    """In which the trip of some online unit would leave its island dark."""
    steps = course_of(case, plan)
    return sum(any(try_trip(state, x).blackout for x in planned.outcome.dispatch_mw) for _, planned, state, _ in steps)


def unlucky():
    """G3 fails once, and G1 trips while it is alone."""
    case = load_case("ieee9-risk").replace(max_steps=160)
    return case.replace_element("G1", trip_after_minutes=20).replace_element("G3", failed_starts=1), case


@pytest.mark.parametrize(
    "make", [Greedy, lambda: Search(effort=0.1), lambda: RollingSecure(horizon=3), lambda: Agent(agent="general")]
)
def test_secure_planners_begin_again_after_a_blackout_and_a_failed_start(make):
    truth, forecast = unlucky()
    truth = truth.replace_element("G3", failed_starts=2)  # the blackout takes the first
    summary = play(truth, make(), forecast=forecast).summary
    assert (summary.completed, summary.insecure_steps, summary.rejected_actions) == (True, 0, 0)
    assert (summary.trips, summary.blackouts, summary.failed_starts) == (1, 1, 1)


@pytest.mark.parametrize("make", [lambda: Rolling(horizon=3), lambda: FivePercent(time_limit=5), Optimal])
@pytest.mark.parametrize("told", [False, True])
def test_so_do_the_papers_planners(make, told):
    case = chain(2, [("A", 1, 4), ("B", 2, 2), ("C", 2, 3)], max_steps=12, restart_minutes=4)
    truth = case.replace_element("G1", trip_after_minutes=4)
    plan = play(truth, make(), forecast=None if told else case)
    assert (plan.summary.completed, plan.summary.blackouts) == (True, 1)
    assert not any("No window solution" in note or "Not proved" in note for note in plan.notes)


def test_random_cases_are_secure_whatever_search_weighs():
    events = 0
    for seed in range(16):
        truth, forecast = risk_scenario(risky_case(seed), seed)
        options = ({}, {"survive_trips": True}, {"ignore_odds": True}, {})[seed % 4]
        plan = play(truth, Search(effort=0.05, **options), forecast=None if seed % 4 == 3 else forecast)
        broken = {name for x in plan.steps for name in x.outcome.violations} - {"deadline"}
        assert not (broken or plan.summary.rejected_actions), seed
        assert replay(truth, plan).steps == plan.steps
        events += plan.summary.trips + plan.summary.failed_starts
    assert events > 10


def test_search_starts_the_reliable_unit_first():
    """G1 can crank one unit, and the load waits for that one."""
    for doubtful, first in (("G2", "G3"), ("G3", "G2")):
        twins = [unit(name, 1, cranking_mw=6, cranking_minutes=10, **QUICK) for name in ("G2", "G3")]
        case = chain(
            1, [(f"D{at}", 1, 8) for at in range(4)], twins, max_steps=80, black_start={"max_mw": 10, "rating_mva": 300}
        )
        plan = play(case.replace_element(doubtful, start_failure=0.5), Search())
        assert next(x.generator for x in plan.actions if x.generator) == first


def test_search_keeps_the_capacity_for_a_second_try():
    second = unit("G2", 1, cranking_mw=6, cranking_minutes=6, start_failure=0.3, **QUICK)
    case = chain(
        1, [(f"D{at}", 1, 4) for at in range(6)], [second], black_start={"max_mw": 15, "rating_mva": 300}, max_steps=30
    )
    truth = case.replace_element("G2", failed_starts=1)
    for ignores, completed in ((True, False), (False, True)):
        assert play(truth, Search(ignore_odds=ignores), forecast=case).summary.completed == completed


def test_nor_does_it_count_on_a_battery_to_last_until_then():
    second = unit("G2", 1, cranking_mw=2, cranking_minutes=12, start_failure=0.3, **QUICK)
    starter, storage = {"max_mw": 11, "rating_mva": 300}, [battery(1, initial_mwh=2)]
    case = chain(1, [(f"D{at}", 1, 4) for at in range(6)], [second], black_start=starter, storage=storage, max_steps=40)
    truth = case.replace_element("G2", failed_starts=1)
    for ignores, completed in ((True, False), (False, True)):
        assert play(truth, Search(ignore_odds=ignores), forecast=case).summary.completed == completed


def unequal_units(**odds):
    """G1 is four times as large as G2 and G3, so it gives most unless it is told otherwise."""
    others = [unit(name, 1, black_start=True, max_mw=100, rating_mva=250, **odds) for name in ("G2", "G3")]
    late = unit("G4", 1, cranking_minutes=40, **QUICK)
    loads = [(f"D{at}", 1, 6) for at in range(8)]
    return chain(1, loads, [*others, late], black_start={"max_mw": 400, **odds}, max_steps=200)


def test_search_spreads_output_when_it_weighs_the_odds_or_is_to_survive_any_trip():
    risky, plain = unequal_units(trips_per_hour=0.5), unequal_units()
    ignoring = exposed_steps(risky, play(risky, Search(ignore_odds=True)))
    assert ignoring > 10
    assert exposed_steps(risky, play(risky, Search())) == 0
    plan = play(plain, Search(survive_trips=True))
    assert (exposed_steps(plain, plan), plan.summary.completed) == (0, True)
    assert not any(x.blackout for *_, state in course_of(plain, plan) for x in exposure(state).values())


def test_search_gets_over_a_trip_that_it_knows_of():
    truth = unequal_units().replace_element("G1", trip_after_minutes=30)
    unaware, aware = (play(truth, Search(), forecast=told).summary for told in (unequal_units(), None))
    assert (unaware.blackouts, aware.blackouts, aware.trips) == (1, 0, 1)


def test_search_keeps_a_sound_island_apart_from_one_that_may_fail():
    """G2 cannot carry G1's block, so while they are tied G1's trip would darken both."""
    others = [
        unit("G2", 2, black_start=True, max_mw=1, rating_mva=100),
        unit("G3", 2, cranking_mw=0.5, cranking_minutes=40),
    ]
    case = chain(2, [("A", 1, 4)], others, max_steps=200).replace_element("G1", trips_per_hour=1)
    case = case.replace_element("A", weight=50)
    tied = [next(x.step for x in play(case, Search(ignore_odds=own)).steps if x.action.line) for own in (True, False)]
    assert tied[0] == 1
    assert tied[1] > 15


def test_a_plan_that_a_steps_time_cuts_short_is_taken_up_again(monkeypatch):
    truth, forecast = unlucky()
    real, limits = Search._search, []

    def slow(self, state, best, effort, time_limit):
        actions = real(self, state, best, effort, time_limit)
        if state.step and not limits:
            best.plan, actions = type(best.plan)(actions[:18], np.inf, False), actions[:18]
            clock.append(time_limit)
        limits.extend([time_limit] * bool(state.step))
        return actions

    clock, now = [], time.perf_counter
    monkeypatch.setattr(Search, "_search", slow)
    monkeypatch.setattr(time, "perf_counter", lambda: now() + sum(clock))
    assert play(truth, Search(effort=0.05), forecast=forecast).summary.completed
    assert len(limits) > 1
    assert max(limits) < 120


def test_there_is_no_bound_where_things_go_off_again():
    with pytest.raises(InputError, match="proved only where nothing goes off again"):
        lower_bound(unlucky()[0])
    with pytest.raises(InputError, match="survive_trips: 'yes' is not allowed"):
        Search(survive_trips="yes")


def test_search_counts_on_a_start_rather_than_stop_short():
    """G2's minimum output needs the one block as its cranking ends, and G1 alone cannot take that."""
    second = unit("G2", 1, cranking_minutes=4, min_mw=12, start_failure=0.1, **QUICK)
    plan = play(chain(1, [("A", 1, 14)], [second.replace(ramp_mw_per_minute=1e5, inertia_s=40)]), Search())
    assert (plan.summary.completed, plan.summary.insecure_steps) == (True, 0)
    assert "counts on its starts" in plan.notes[0]


def test_search_does_not_keep_a_rating_by_a_battery_while_a_start_is_in_doubt():
    """G1 has ample capacity, but its line carries only two blocks and the cranking. G3 is far from ready."""
    units = [
        unit("G2", 2, cranking_mw=1, cranking_minutes=8, start_failure=0.3, **QUICK),
        unit("G3", 2, cranking_mw=1, cranking_minutes=60, **QUICK),
    ]
    loads, storage = [(f"D{at}", 2, 4) for at in range(6)], [battery(2, initial_mwh=1)]
    case = chain(2, loads, units, black_start={"rating_mva": 300}, storage=storage, max_steps=60)
    case = case.replace(lines=[line.replace(rating_mw=10.5) for line in case.lines])
    truth = case.replace_element("G2", failed_starts=2)
    for ignores, completed in ((True, False), (False, True)):
        assert play(truth, Search(ignore_odds=ignores), forecast=case).summary.completed == completed


@pytest.mark.parametrize("minutes", [6, 14])
def test_a_pass_gets_over_a_blackout_in_a_step_whose_voltages_fail(minutes):
    case = load_case("ieee9-ac").replace(operators=2, max_steps=200).replace_element("G1", trip_after_minutes=minutes)
    summary = play(case, Greedy()).summary
    assert (summary.completed, summary.blackouts, summary.insecure_steps) == (True, 1, 0)


@pytest.mark.parametrize("seed", range(6))
def test_greedy_plays_generated_grids_with_a_band_through_early_trips(seed):
    """`make test-bounds` also checks every index on the way."""
    drawn = (generate_case(100 * seed + at, buses=(8, 20), version=2) for at in range(100))
    case = next(x for x in drawn if x.voltage_min_pu).replace(operators=2)
    units = [x.replace(trip_after_minutes=4 + 7 * at + seed) for at, x in enumerate(case.generators)]
    summary = play(case.replace(generators=units), Greedy()).summary
    assert (summary.trips > 0, summary.rejected_actions) == (True, 0)

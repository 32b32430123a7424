"""Episodes in which starts fail, units trip and islands go dark."""

import copy
import pickle
import random
from collections import Counter

import numpy as np
import pytest
from builders import GAS, after, chain, former, risky_case, unit
from scipy import stats

from restore_env import (
    Action,
    Event,
    InputError,
    Relay,
    RestorationEnv,
    RestorationEnvV1,
    explain,
    forecast_scenario,
    initial_state,
    load_case,
    play,
    replay,
    risk_scenario,
    save_case,
    save_plan,
    step,
)
from restore_env.case import reachable_buses, weight_of, without_events, without_odds
from restore_env.envs import last_action
from restore_env.toolkit import legal_moves, try_steps


def with_second(**keys):
    second = unit("G2", 2, cranking_mw=3, cranking_minutes=4, **keys)
    return chain(2, [("A", 1, 4), ("B", 2, 2)], [second], max_steps=40)


def test_a_start_fails_when_its_cranking_would_end_and_may_be_tried_again_from_the_next_step():
    case, first = with_second(failed_starts=1), [{"line": "1-2", "load": "A"}, {"generator": "G2"}, {}]
    state, outcome = after(case, *first, {"generator": "G2"})
    assert outcome.events == (Event(kind="failed start", generator="G2"),)
    assert (outcome.disturbance_mw, outcome.secure, outcome.rejected[0].rule) == (-3, True, "already on")
    assert (state.phases["G2"], outcome.startup_mw, state.output_mw["G1"]) == ("offline", {}, 4)
    plan = replay(case, [Action(**x) for x in (*first, {}, {"generator": "G2"}, {"load": "B"})])
    # G2 is off after steps 1 and 4, and B after five steps.
    assert plan.summary.weighted_delay == pytest.approx(2 * 100 + 5 * 0.2)
    assert (plan.summary.completed, plan.summary.failed_starts, len(plan.steps)) == (True, 1, 7)


@pytest.mark.parametrize(("minutes", "when"), [(0, 4), (0.1, 5), (4, 6), (4.1, 7)])
def test_a_unit_trips_once_in_the_first_step_in_which_it_has_been_online_so_long(minutes, when):
    again = [*[Action()] * 5, Action(generator="G2")]
    plan = replay(with_second(trip_after_minutes=minutes), [Action(line="1-2"), Action(generator="G2"), *again])
    assert [x.step for x in plan.steps if x.outcome.events] == [when]
    assert "G2" in plan.steps[when - 1].outcome.dispatch_mw
    assert "G2" not in plan.steps[when].outcome.dispatch_mw
    assert "G2" in plan.steps[-1].outcome.dispatch_mw


def test_a_dark_island_begins_again_with_cold_load_afresh_and_counts_all_its_weight_meanwhile():
    case = with_second().replace(restart_minutes=5).replace_element("G1", trip_after_minutes=6)
    case = case.replace_element("A", cold_factor=1.5)
    first = [{"line": "1-2", "load": "A"}, {"generator": "G2"}, {}]
    state, outcome = after(case, *first)
    assert (outcome.events[0].blackout, outcome.served_mw, outcome.secure, outcome.cost) == (True, 4, True, 0)
    assert not (state.live_buses or state.lines_on or state.loads_on or state.generators_on or state.served_mw)
    assert (dict(state.restarts), state.tripped) == ({"G1": 6}, {"G1"})
    state, outcome = after(case, *first, {}, {"load": "A"}, {})
    assert (state.live_buses, outcome.dispatch_mw, state.restarts) == ({"1"}, {}, {})
    again = [{"line": "1-2", "load": "A"}, {"generator": "G2", "load": "B"}]
    plan = replay(case, [Action(**x) for x in (*first, {}, {}, {}, *again)])
    assert plan.steps[6].outcome.disturbance_mw == 6
    summary = plan.summary
    assert summary.weighted_delay == pytest.approx(100.2 + 0.2 + 4 * 101.6 + 100.2)
    assert summary.objective == pytest.approx(40 * 101.6 - summary.weighted_delay)
    assert summary.energy_not_served_mwh == pytest.approx((6 + 2 + 2 + 4 * 6 + 2) / 30)
    assert (summary.trips, summary.blackouts, summary.restoration_minutes) == (1, 1, 16)
    assert summary.milestones == {"50": 2, "90": 16, "100": 16}
    assert [(x.name, x.limit) for x in explain(case, plan) if x.step == 5] == [("A", "no live path")]


def test_other_islands_go_on_and_can_take_the_dark_one_over():
    case = chain(3, [("A", 1, 4), ("B", 3, 4), ("C", 3, 1)], [unit("G2", 3, black_start=True)], restart_minutes=6)
    first = [{"load": "A"}, {"load": "B"}]
    state, _ = after(case.replace_element("G1", trip_after_minutes=4), *first)
    assert (dict(state.island_of), list(state.loads_on)) == ({"3": "G2"}, ["B"])
    state, outcome = after(state.case, *first, {"line": "2-3"}, {"line": "1-2", "load": "A"})
    assert (set(state.island_of.values()), outcome.dispatch_mw) == ({"G2"}, {"G2": 8})
    assert set(step(state, Action())[0].island_of.values()) == {"G1"}


def test_a_second_source_on_a_bus_can_be_back_first():
    twin = unit("G2", 1, black_start=True, trip_after_minutes=2)
    case = chain(2, [("A", 1, 1)], [twin], black_start={"trip_after_minutes": 4}, restart_minutes=6)
    _, outcome = after(case, *[{}] * 4, {"load": "A"})
    assert (outcome.dispatch_mw, outcome.secure) == ({"G2": 1}, True)


def test_a_black_start_battery_keeps_its_charge_through_a_blackout():
    case = chain(
        2, [("A", 1, 30), ("B", 1, 1)], black_start={"trip_after_minutes": 4, "governor": GAS}, restart_minutes=2
    )
    case = case.replace(storage=[former(1, black_start=True)])
    state, _ = after(case, {"load": "A"}, {"storage_mw": {"S": 3}})
    assert (state.storage_on, state.charge_mwh["S"], dict(state.restarts)) == (
        {},
        pytest.approx(19.9),
        {"G1": 3, "S": 3},
    )


def test_a_deadline_is_judged_by_what_is_on_then():
    case = with_second().replace(restart_minutes=0).replace_element("G1", trip_after_minutes=6)
    for minutes, missed in ((4, []), (6, [4])):
        plan = replay(case.replace_element("A", deadline_minutes=minutes), [Action(load="A")])
        assert [x.step for x in plan.steps if not x.outcome.secure] == missed


def test_the_toolkit_passes_only_steps_that_also_hold_if_a_start_fails():
    """14 MW are secure beside G2's inertia and governor, and not without them."""
    for odds, passed in ((0, True), (0.1, False)):
        case = with_second(start_failure=odds, governor=GAS).replace_element("A", mw=14)
        state, _ = after(case, {"line": "1-2"}, {"generator": "G2"}, {})
        assert bool(try_steps([(state, Action(load="A"))])[0]) == passed
    failing = case.replace_element("G2", failed_starts=1)
    assert not after(failing, {"line": "1-2"}, {"generator": "G2"}, {}, {"load": "A"})[1].secure


class Wanderer:
    """Random orders that have a live path. It keeps the states that it is shown."""

    def __init__(self, seed):
        self.random, self.states = random.Random(seed), []

    def reset(self, case):
        pass

    def act(self, state):
        self.states.append(state)
        orders = legal_moves(state, network_only=True).items()
        action = Action(**{part: self.random.choice(x) for part, x in orders if x and self.random.random() < 0.7})
        return action if try_steps([(state, action)], simulate=False)[0] else Action()


def weight_off(state):
    case, reached = state.case, reachable_buses(state.case)
    off = [x for x in case.lines if x.name not in state.lines_on and x.in_service and x.from_bus in reached]
    for group, on in (
        (case.loads, state.loads_on),
        (case.generators, state.generators_on),
        (case.storage, state.storage_on),
    ):
        off += [x for x in group if x.name not in on and x.bus in reached and not getattr(x, "black_start", False)]
    return sum(map(weight_of, off))


def assert_each_island_balances(state):
    case, net = state.case, Counter()
    for group, values, sign in (
        (case.loads, state.draw_mw, -1),
        (case.generators, state.output_mw, 1),
        (case.storage, state.storage_mw, 1),
    ):
        for item in group:
            net[state.island_of.get(item.bus)] += sign * values.get(item.name, 0)
            assert item.bus in state.live_buses or not values.get(item.name)
    assert max(map(abs, net.values())) < 1e-5
    assert state.served_mw == pytest.approx(sum(x.mw for x in case.loads if x.name in state.loads_on))
    assert all(state.island_of[x.from_bus] == state.island_of[x.to_bus] for x in case.lines if x.name in state.lines_on)


def test_random_play_keeps_its_books_and_replays_from_its_file(tmp_path):
    seen = Counter()
    for seed in range(120):
        truth, forecast = risk_scenario(risky_case(seed), seed)
        plan = play(truth, planner := Wanderer(seed), forecast=forecast)
        state, delay = initial_state(truth), 0.0
        for planned, shown in zip(plan.steps, planner.states, strict=True):
            assert (shown.weighted_delay, shown.output_mw) == (pytest.approx(delay), state.output_mw)
            state, _ = step(state, planned.action)
            off = weight_off(initial_state(truth) if state.blacked_out else state)
            delay += off * (truth.max_steps - state.step + 1 if state.end else 1)
            if state.end != "unbalanced":
                assert_each_island_balances(state)
            if state.voltage_pu and any(x.kind == "trip" for x in planned.outcome.events):
                seen["with voltage"] += 1
            seen.update((x.kind, x.blackout, bool(x.shed)) for x in planned.outcome.events)
        assert plan.summary.weighted_delay == pytest.approx(delay)
        save_case(truth, tmp_path / "case.toml")
        for name in ("plan.json", "plan.csv"):
            save_plan(plan, tmp_path / name)
            again = replay(tmp_path / "case.toml", tmp_path / name)
            assert again.steps == plan.steps
    assert min(seen.values()) >= 3
    assert len(seen) == 6


@pytest.mark.parametrize("make", [RestorationEnv, RestorationEnvV1, "hidden", "unforeseen"])
def test_a_copied_env_plays_on_alike(make):
    events = 0
    for seed in range(15):
        truth, forecast = risk_scenario(risky_case(seed), seed)
        options = {"encoding": "sequential", "auto_setpoints": True, "shield": seed % 2 == 0}
        if make == "hidden":
            env = RestorationEnvV1(truth, forecast=forecast, **options)
        elif make == "unforeseen":
            env = RestorationEnvV1(without_odds(truth), forecast=without_odds(forecast), **options)
        else:
            env = make(truth, **options)
        env.reset(seed=0)
        r, twins, actions = random.Random(seed), [], []
        while not env.state.end:
            choice = r.choice(np.flatnonzero(env.action_masks()).tolist())
            observation, *rest = env.step(choice)
            for twin in twins:
                theirs, *others = twin.step(choice)
                assert (theirs.tolist(), others, twin.state) == (observation.tolist(), rest, env.state)
            if rest[-1].get("events"):
                twins, events = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))], events + 1
            if "step" in rest[-1]:
                actions.append(last_action(env))
        assert rest[-1]["weighted_delay"] == pytest.approx(replay(env.true_case, actions).summary.weighted_delay)
    assert events > 10


def test_draws_follow_the_odds():
    case = with_second(start_failure=0.3, trips_per_hour=2).replace(max_steps=5000)
    drawn = [risk_scenario(case, seed)[0].generators[1] for seed in range(2000)]
    assert stats.kstest([x.trip_after_minutes for x in drawn], "expon", args=(0, 30)).pvalue > 0.01
    counts = np.bincount([min(x.failed_starts, 3) for x in drawn])
    assert stats.chisquare(counts, 2000 * np.array([0.7, 0.21, 0.063, 0.027])).pvalue > 0.01
    assert abs(stats.pearsonr([x.failed_starts for x in drawn], [x.trip_after_minutes for x in drawn])[0]) < 0.06


def test_a_seed_gives_a_unit_the_same_faults_whatever_else_the_case_has():
    case = load_case("ieee9-risk")
    truth, forecast = risk_scenario(case, 7)
    assert forecast == case == without_events(truth) != truth
    assert risk_scenario(case.replace(generators=case.generators[::-1]), 7)[0].generators == truth.generators[::-1]
    assert risk_scenario(case, 7, split="train")[0] != truth
    varied, told = forecast_scenario(case, 7, forecast_error=0.1)
    assert [x.trip_after_minutes for x in varied.generators] == [x.trip_after_minutes for x in truth.generators]
    assert told == without_events(told)
    assert [(x.failed_starts, x.trip_after_minutes) for x in truth.generators] == [(0, 679.1), (0, 539.3), (1, 792.0)]


def test_certain_odds_are_drawn_too():
    drawn = risk_scenario(with_second(start_failure=1, trips_per_hour=1e-300), 0)[0].generators[1]
    assert (drawn.failed_starts, drawn.trip_after_minutes) == (1000, None)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Relay(hz=58.8, share=0.1), "Give the deviation from the nominal frequency"),
        (lambda: Relay(hz=-1, share=10), "share is 10. Give a share"),
        (lambda: chain(relays=[{"hz": -2, "share": 0.1}, {"hz": -1, "share": 0.1}]), "entry 2: .* highest first"),
        (lambda: chain(blackout_hz=57.5), "blackout_hz: 57.5 is not allowed. Give the deviation from 60 Hz"),
        (lambda: chain(relays=[Relay(hz=-58.8, share=0.1)]), "entry 1, hz: -58.8 is not allowed"),
        (lambda: chain(blackout_hz=-2.5), "blackout_hz: -2.5 is not allowed"),
        (lambda: with_second(start_failure=15), "start_failure: 15 is not allowed"),
        (lambda: with_second(failed_starts=0.5), "a whole number"),
        (lambda: risk_scenario("ieee9", 0), "no odds to draw from"),
        (lambda: play(with_second(start_failure=0.1), None, forecast=with_second()), "its start_failure is not that"),
    ],
)
def test_bad_input(make, words):
    with pytest.raises(InputError, match=words):
        make()


def test_a_start_failure_of_a_black_start_unit_is_warned_of(tmp_path):
    save_case(chain(black_start={"failed_starts": 1}), tmp_path / "case.toml")
    with pytest.warns(UserWarning, match="G1: a black-start unit is never started"):
        assert initial_state(tmp_path / "case.toml").phases["G1"] == "online"

"""Envs draw the events of a case with odds, hide them, and draw all that is hidden afresh in a fork."""

import copy
import math
import pickle

import gymnasium
import numpy as np
import pytest
from builders import GAS, battery, chain, random_case, risky_case, unit
from scipy import stats

from planners import Greedy, Search, demonstrations
from restore_env import (
    Action,
    InputError,
    Line,
    RestorationEnv,
    RestorationEnvV1,
    RestorationEnvV2,
    parallel_env,
    replay,
    risk_scenario,
)
from restore_env.case import has_events, without_events

KINDS = [RestorationEnv, RestorationEnvV1, RestorationEnvV2]
ERROR, FORKS = 0.3, 400
UNLIKELY = 1e-4
"""The p-value below which a sample is taken not to come from its distribution."""


def begun(kind, case, seed=0, **options):
    env = kind(case, **options)
    env.reset(seed=seed)
    return env


def rest_of(env, planner=None):
    """The actions and events from here to the end."""
    planner, actions, events = planner or Greedy(), [], []
    planner.reset(env.case)
    while not env.state.end:
        actions.append(planner.act(env.state))
        info = env.step(actions[-1])[4]
        events += [(info["step"], x["kind"], x["generator"]) for x in info["events"]]
    return actions, events


def shaky(**changes):
    """G2 cranks for three steps, and half of its starts fail. G1 lasts 30 steps on average."""
    second = unit("G2", 1, cranking_mw=1, cranking_minutes=6, start_failure=0.5, governor=GAS)
    usual = {"max_steps": 400, "restart_minutes": 2, "black_start": {"trips_per_hour": 1, "governor": GAS}}
    return chain(2, [("A", 1, 2), ("B", 2, 2)], [second], **usual | changes)


@pytest.mark.parametrize("kind", KINDS)
def test_a_case_with_odds_has_its_events_drawn_and_hidden(kind):
    for seed in range(1, 6):
        env, (truth, forecast) = begun(kind, "ieee9-risk", seed), risk_scenario("ieee9-risk", seed, split="train")
        assert env.true_case.generators == truth.generators and env.case == forecast
        actions, events = rest_of(env)
        plan = replay(truth, actions)
        assert events == [(x.step, event.kind, event.generator) for x in plan.steps for event in x.outcome.events]
        assert env.state.weighted_delay == pytest.approx(plan.summary.weighted_delay)
        assert has_events(env.case) == bool(events)


@pytest.mark.parametrize("name", ["Restoration-ieee9-risk-v0", "Restoration-ieee9-risk-varied-v0"])
@pytest.mark.filterwarnings("ignore:.*out of date")
def test_a_batch_meets_the_events_of_single_envs(name):
    options = {"encoding": "sequential", "shield": True}
    batch, singles = gymnasium.make_vec(name, 4, **options), [gymnasium.make(name, **options) for _ in range(4)]
    batch.reset(seed=10)
    for at, env in enumerate(singles):
        env.reset(seed=10 + at)
    events = 0
    while not any(env.unwrapped.state.end for env in singles) and batch.state(0).step < 80:
        masks = batch.action_masks()
        choices = (masks * np.arange(masks.shape[1])).argmax(1)
        observations = batch.step(choices)[0]
        for env, choice, observation in zip(singles, choices, observations, strict=True):
            own, _, _, _, info = env.step(choice)
            events += len(info.get("events", ()))
            np.testing.assert_array_equal(own, observation)
    assert events


@pytest.mark.parametrize("kind", KINDS[:2])
def test_events_that_a_case_states_are_played_as_they_are(kind):
    truth = shaky().replace_element("G1", trip_after_minutes=4)
    for env in (begun(kind, truth, 1), begun(kind, truth, 2).fork(3)):
        assert [bool(env.step(Action())[4]["events"]) for _ in range(3)] == [False, True, False]


@pytest.mark.parametrize("kind", KINDS)
def test_a_copy_plays_on_alike_and_one_with_a_new_generator_is_a_fork(kind):
    env = begun(kind, "ieee9-risk", 12)
    for _ in range(3):
        env.step(Action())
    futures = []
    for seed in range(8):
        twin = gymnasium.Wrapper(copy.deepcopy(env))
        twin.np_random = np.random.default_rng(seed)
        assert twin.unwrapped.true_case == env.fork(seed).true_case
        futures.append(tuple(rest_of(twin.unwrapped)[1]))
    assert len(set(futures)) > 2
    assert rest_of(copy.deepcopy(env)) == rest_of(pickle.loads(pickle.dumps(env))) == rest_of(env)
    with pytest.raises(InputError, match="seed: -1"):
        env.fork(-1)


@pytest.mark.parametrize("kind", [RestorationEnv, RestorationEnvV2])
def test_events_come_at_their_odds_in_forks(kind):
    """G2 has failed once, and G1 has run for 12 steps, which is no reason for either to be safer or riskier."""
    envs = (begun(kind, shaky(), seed) for seed in range(100))
    env = next(
        x for x in envs if x.true_case.generators[1].failed_starts and x.true_case.generators[0].trip_after_minutes > 30
    )
    for action in (Action(generator="G2"), *[Action()] * 10, Action(generator="G2")):
        env.step(action)
    waits, failed = [], 0
    for seed in range(FORKS):
        fork = env.fork(seed)
        waits.append(fork.true_case.generators[0].trip_after_minutes - 24)
        events = [[x["kind"] for x in fork.step(Action())[4]["events"]] for _ in range(3)]
        assert ("trip" in events[0]) == (waits[-1] <= 2)
        failed += "failed start" in events[2]
    assert min(waits) > 0 and stats.kstest(waits, stats.expon(scale=60).cdf).pvalue > UNLIKELY
    assert stats.binomtest(failed, FORKS, 0.5 * math.exp(-4 / 60)).pvalue > UNLIKELY


@pytest.mark.parametrize("kind", [RestorationEnv, RestorationEnvV2])
def test_a_unit_that_has_run_fails_in_no_fork_though_a_blackout_has_left_no_trace_of_that(kind):
    case = shaky(black_start={"trips_per_hour": 8, "governor": GAS}).replace_element(
        "G2", min_mw=2, ramp_mw_per_minute=0.1
    )
    envs = (begun(kind, case, seed) for seed in range(200))
    env = next(
        x
        for x in envs
        if not x.true_case.generators[1].failed_starts and 9 < x.true_case.generators[0].trip_after_minutes < 16
    )
    env.step(Action(generator="G2", load="A"))
    while not env.state.tripped:
        env.step(Action())
    assert env.state.phases["G2"] == "offline"
    for copied in (env, pickle.loads(pickle.dumps(env))):
        assert {copied.fork(seed).true_case.generators[1].failed_starts for seed in range(20)} == {0}


def test_blocks_are_even_within_the_bound_but_for_what_a_refusal_has_shown():
    case = chain(1, [("seen", 1, 2), ("unseen", 1, 2), ("refused", 1, 10)], black_start={"max_mw": 12})
    envs = (begun(RestorationEnvV1, case, seed, forecast_error=ERROR) for seed in range(100))
    env = next(x for x in envs if x.true_case.loads[2].mw > 11)
    env.step(Action(load="seen"))
    assert env.step(Action(load="refused"))[4]["rejected"]
    seen, unseen, refused = np.array([[x.mw for x in env.fork(seed).true_case.loads] for seed in range(FORKS)]).T
    assert set(seen) == {env.true_case.loads[0].mw}
    assert stats.kstest(unseen, stats.uniform(1.4, 1.2).cdf).pvalue > UNLIKELY
    assert stats.kstest(refused, stats.uniform(12 - seen[0], 1 + seen[0]).cdf).pvalue > UNLIKELY


def test_cranking_times_and_lines_follow_what_has_not_happened():
    """Of a ring's three lines one is out in three draws of four. One has closed, so each other is out in a third."""
    ring = [*chain(3).lines, Line(name="1-3", from_bus=1, to_bus=3, reactance_pu=0.1)]
    case = chain(3, [("A", 1, 2)], [unit("G2", 1, cranking_mw=1, cranking_minutes=20)], lines=ring)
    envs = (begun(RestorationEnvV1, case, seed, forecast_error=ERROR, surprises=True) for seed in range(100))
    env = next(x for x in envs if x.true_case.lines[0].in_service and x.true_case.generators[1].cranking_minutes > 20)
    for action in (Action(line="1-2", generator="G2"), *[Action()] * 8):
        env.step(action)
    truths = [env.fork(seed).true_case for seed in range(FORKS)]
    minutes = [x.generators[1].cranking_minutes for x in truths]
    assert stats.kstest(minutes, stats.uniform(16, 10).cdf).pvalue > UNLIKELY
    out = np.sum([[not line.in_service for line in x.lines] for x in truths], 0)
    assert out[0] == 0 and stats.chisquare([out[1], out[2], FORKS - out.sum()]).pvalue > UNLIKELY


def told(result):
    observation, reward, terminated, truncated, info = result
    return (
        observation.tobytes(),
        round(reward, 9),
        terminated,
        truncated,
        info | {"weighted_delay": round(info["weighted_delay"], 7)},
    )


@pytest.mark.parametrize("seed", range(15))
def test_no_fork_contradicts_what_was_seen(seed):
    """The same orders on a fork's truth show just what they showed, and the fork then plays on as that truth does."""
    case, random = risky_case(seed), np.random.default_rng(seed)
    env = begun(RestorationEnvV2, case, seed, forecast_error=ERROR, surprises=True)
    env.action_space.seed(seed)
    actions, results = [], []
    while not env.state.end and len(actions) < 40:
        masks = np.split(env.action_masks().astype(np.int8), np.cumsum(env.action_space.nvec)[:-1])
        actions.append(env.action_space.sample(tuple(masks)) * (random.random(len(masks)) < 0.5))
        results.append(told(env.step(actions[-1])))
        if env.state.end or len(actions) % 10:
            continue
        fork = env.fork(seed).fork(seed + 1)
        assert (fork.state, fork.action_masks().tolist()) == (env.state, env.action_masks().tolist())
        again = begun(RestorationEnvV2, fork.true_case, forecast=without_events(case), forecast_error=ERROR)
        assert [told(again.step(action)) for action in actions] == results
        for _ in range(5):
            action = env.action_space.sample()
            if not fork.state.end:
                assert told(fork.step(action)) == told(again.step(action))


def test_batches_and_areas_fork_too():
    for name in ("Restoration-ieee9-risk-v0", "Restoration-v2"):
        batch = gymnasium.make_vec(name, 6, case=shaky())
        batch.reset(seed=0)

        def trips(envs):
            for _ in range(30):
                envs.step(np.zeros((6, 4), int))
            return [envs.state(at).case.generators[0].trip_after_minutes for at in range(6)]

        assert trips(batch.fork(1)) == trips(batch.fork(1)) != trips(copy.deepcopy(batch)) == trips(batch)
    areas = parallel_env("ieee9-risk")
    areas.reset(seed=12)
    assert len({areas.fork(seed).env.true_case for seed in range(6)}) > 2


@pytest.mark.parametrize("options", [{}, {"encoding": "sequential"}, {"setpoint_levels": 5}])
def test_demonstrations_are_as_secure_as_their_teacher(options):
    shown = demonstrations("ieee9-storage", Search(effort=0.01), episodes=2, scenarios="train", **options)
    assert not shown["costs"].any() and shown["terminated"].sum() == 2


def test_demonstrations_on_random_cases_with_batteries_are_secure():
    for seed in range(12):
        case = random_case(seed)
        case = case.replace(storage=case.storage or [battery(1)])
        assert not demonstrations(case, Greedy())["costs"].any()

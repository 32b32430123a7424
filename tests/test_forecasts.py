"""Play under a forecast: nothing leaks, and margins hold."""

import itertools
import json
import random

import numpy as np
import pytest
from builders import battery, chain, mixed_case, random_case, risky_case, run, unit

from planners import Agent, Greedy, Policy, RollingSecure, Search
from restore_env import (
    Action,
    InputError,
    Line,
    RestorationEnvV1,
    RestorationEnvV2,
    forecast_scenario,
    generate_case,
    load_case,
    play,
    replay,
    risk_scenario,
    save_case,
    step,
)
from restore_env.case import startup_steps, without_odds

ERROR = 0.15
ENCODINGS = [
    {},
    {"encoding": "dict"},
    {"auto_setpoints": True, "observation": "graph"},
    {"encoding": "sequential", "setpoint_levels": 3},
    {"encoding": "sequential", "shield": True, "setpoint_levels": 3},
    {"encoding": "sequential", "shield": True, "auto_setpoints": True},
    {"encoding": "sequential", "shield": "lazy", "auto_setpoints": True, "observation": "graph"},
]
AHEAD = {"encoding": "sequential", "shield": "ahead", "auto_setpoints": True, "observation": "graph"}
ENVS = [*((RestorationEnvV1, options) for options in ENCODINGS), (RestorationEnvV2, {}), (RestorationEnvV2, AHEAD)]


def two_truths(seed):
    """A forecast, two truths that differ from each other in a load, a unit and a line, and the names of those."""
    r = random.Random(seed)
    forecast = generate_case(seed, buses=(6, 9)) if seed % 3 == 2 else (random_case, mixed_case)[seed % 3](seed)
    forecast = forecast.replace(max_steps=14)
    first = forecast.replace(loads=[x.replace(mw=x.mw * r.uniform(0.9, 1.1)) for x in forecast.loads])
    load, line, machine = r.choice(forecast.loads), forecast.lines[-1], forecast.generators[-1]
    second = first.replace_element(
        load.name, mw=load.mw * 1.12, mvar=load.mvar * 1.1, cold_factor=load.cold_factor * 1.02
    )
    second = second.replace_element(line.name, in_service=False)
    second = second.replace_element(machine.name, cranking_minutes=machine.cranking_minutes + 4)
    return forecast, first, second, (load.name, line.name, machine)


def can_tell(state, action, hidden):
    """Whether this step could show one of the differences."""
    load, line, machine = hidden
    started = state.step + 1 if machine.name in action.names("generator") else state.generators_on.get(machine.name)
    over = started and state.step + 1 >= started + startup_steps(machine, 2, started=started)[0]
    return load in action.names("load") or line in action.names("line") or bool(over)


def seen(env, result):
    observation = result[0] if isinstance(result[0], dict) else {"flat": result[0]}
    arrays = {key: value.tobytes() for key, value in observation.items()}
    return arrays, result[1:], env.action_masks().tobytes(), env.state, env.case, env.reward_scale


@pytest.mark.filterwarnings("ignore:a masked choice")
@pytest.mark.parametrize(("kind", "options"), ENVS)
def test_an_agent_sees_the_same_until_a_step_could_tell_two_truths_apart(kind, options):
    compared = told = 0
    for seed in range(18):
        forecast, *truths, hidden = two_truths(seed)
        one, other = (kind(x, forecast=forecast, forecast_error=ERROR, **options) for x in truths)
        assert seen(one, one.reset(seed=seed)) == seen(other, other.reset(seed=seed))
        one.action_space.seed(seed)
        while not (before := one.state).end:
            masked = {"mask": one.action_masks().astype(np.int8)} if options.get("encoding") == "sequential" else {}
            choice = one.action_space.sample(**masked)
            ours, theirs = one.step(choice), other.step(choice)
            if "step" in ours[4] and can_tell(before, one.last_action(), hidden):
                told += seen(one, ours) != seen(other, theirs)
                break
            if one.state.end:  # the last reward completes the true score
                assert seen(one, ours)[0] == seen(other, theirs)[0]
                break
            assert seen(one, ours) == seen(other, theirs)
            compared += 1
            if compared % 10 == 0:
                assert one.fork(seed).true_case == other.fork(seed).true_case
    assert compared > 30
    assert told > 5


class Recorder:
    """It only waits once it has made a step that can tell of what is `hidden`."""

    def __init__(self, planner, hidden):
        self.planner, self.hidden, self.handed = planner, hidden, []

    def reset(self, case):
        self.first = case
        self.planner.reset(case)

    def act(self, state):
        if self.handed and can_tell(self.handed[-1][0], self.handed[-1][3], self.hidden):
            return Action()
        self.handed.append((state, state.weighted_delay, dict(state.flow_mw), action := self.planner.act(state)))
        return action


@pytest.mark.parametrize("make", [Greedy, lambda: Search(effort=0.01), Agent])
def test_a_planner_is_handed_the_same_until_then(make):
    compared, planner = 0, make()
    for seed in range(16):
        forecast, *truths, hidden = two_truths(seed)
        one, other = Recorder(planner, hidden), Recorder(planner, hidden)
        for truth, recorder in zip(truths, (one, other), strict=True):
            play(truth, recorder, forecast=forecast, forecast_error=ERROR)
        assert one.first == other.first == forecast
        for ours, theirs in zip(one.handed, other.handed, strict=False):
            assert ours == theirs
            compared += 1
            if can_tell(ours[0], ours[3], hidden):
                break
    assert compared > 25


class Script(Recorder):
    def __init__(self, *actions):
        self.actions, self.states = list(actions), []

    def reset(self, case):
        pass

    def act(self, state):
        self.states.append(state)
        return Action(**self.actions.pop(0)) if self.actions else Action()


def test_what_is_learned_and_when():
    ring = [*chain(3).lines, Line(name="1-3", from_bus=1, to_bus=3, reactance_pu=0.1)]
    forecast = chain(3, [("A", 2, 4), ("B", 3, 3)], [unit("G2", 1, cranking_mw=1, cranking_minutes=4)], lines=ring)
    truth = forecast.replace_element("A", mw=4.5).replace_element("1-3", in_service=False)
    truth = truth.replace_element("G2", cranking_minutes=10)
    script = Script(
        {"line": "1-3", "load": "B", "generator": "G2"}, {"line": "1-2", "load": "A"}, {"line": "2-3", "load": "B"}
    )
    plan = play(truth, script, forecast=forecast, forecast_error=ERROR)
    cases = [state.case for state in script.states]
    assert [case.lines[2].in_service for case in cases[:2]] == [True, False]
    assert [case.loads[0].mw for case in cases[:3]] == [4, 4, 4.5]
    assert [case.generators[1].cranking_minutes for case in cases[:4]] == [4, 4, 4, 10]
    assert step(script.states[1], Action(line="1-2", load="A"))[1].disturbance_mw == 4
    assert plan.steps[1].outcome.disturbance_mw == 4.5
    assert [(x.part, x.name) for x in plan.steps[0].outcome.surprises] == [("line", "1-3"), ("load", "B")]
    assert (plan.summary.completed, plan.summary.rejected_actions) == (True, 0)
    assert replay(truth, plan).summary.objective == plan.summary.objective


def test_search_with_a_margin_is_secure_and_one_that_trusts_the_forecast_is_not():
    for seed in range(3):
        truth, forecast = forecast_scenario("ieee9-storage", seed, forecast_error=ERROR)
        ratios = [real.mw / told.mw for real, told in zip(truth.loads, forecast.loads, strict=True)]
        assert 1 - ERROR <= min(ratios) < 0.95 < 1.05 < max(ratios) <= 1 + ERROR
        careful = play(truth, Search(), forecast=forecast, forecast_error=ERROR).summary
        assert (careful.completed, careful.insecure_steps, careful.rejected_actions) == (True, 0, 0)
        assert play(truth, Search(), forecast=forecast).summary.insecure_steps > 0


def first_allowed(observation, action_masks):
    return np.flatnonzero(action_masks)[-1]


@pytest.mark.parametrize("version", [0, 1, "rolling-secure"])
def test_the_margin_holds_at_every_corner_of_the_bound(version):
    forecast = chain(2, [("A", 1, 6), ("B", 2, 9), ("C", 2, 11)], storage=[battery(1)], max_steps=10)
    aided = {"encoding": "sequential", "shield": True, "auto_setpoints": True}
    planner = Policy(first_allowed, version=version, **aided) if version in (0, 1) else RollingSecure(horizon=3)
    for signs in itertools.product((-1, 1), repeat=3):
        truth = forecast.replace(
            loads=[x.replace(mw=x.mw * (1 + ERROR * s)) for x, s in zip(forecast.loads, signs, strict=True)]
        )
        summary = play(truth, planner, forecast=forecast, forecast_error=ERROR).summary
        assert (summary.completed, summary.insecure_steps) == (True, 0)
    assert play(truth, planner, forecast=forecast).summary.insecure_steps


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [("5C", {"mw": 30}, "Raise forecast_error"), ("G2", {"inertia_s": 9}, "inertia_s"), ("4A", {"bus": "5"}, "bus")],
)
def test_a_forecast_that_does_not_fit(name, change, words):
    with pytest.raises(InputError, match=words):
        play("ieee9", Greedy(), forecast=load_case("ieee9").replace_element(name, **change), forecast_error=ERROR)


def test_the_command_and_a_suite_play_under_a_forecast(tmp_path):
    truth, forecast = forecast_scenario("ieee9-storage", 1, forecast_error=ERROR, surprises=True)
    save_case(truth, tmp_path / "t.toml")
    save_case(forecast, tmp_path / "f.toml")
    expected = play(truth, Greedy(), forecast=forecast, forecast_error=ERROR).summary.weighted_delay
    told = "--forecast", "f.toml", "--forecast-error", ERROR
    done = run("plan", "t.toml", "--planner", "greedy", *told, "--out", "p.json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert replay(truth, tmp_path / "p.json").summary.weighted_delay == expected
    (tmp_path / "s.toml").write_text(
        'format = 2\nplanners = ["greedy"]\ncases = [{case = "t.toml", forecast = "f.toml", forecast_error = 0.15},\n'
        '{case = "ieee9-storage", seeds = [1], forecast_error = 0.15, surprises = true}]'
    )
    assert run("benchmark", "s.toml", "--out", "out", cwd=tmp_path).returncode == 0
    runs = map(json.loads, (tmp_path / "out" / "runs.jsonl").read_text().splitlines())
    assert [row["weighted_delay"] for row in runs] == [expected] * 2


@pytest.mark.parametrize("seed", range(6))
def test_an_episode_that_ends_incomplete_has_the_true_cases_score(seed):
    forecast, _, truth, _ = two_truths(seed)
    env, total = RestorationEnvV1(truth, forecast=forecast, forecast_error=ERROR), 0.0
    env.reset()
    while not env.state.end:
        _, reward, _, _, info = env.step(Action())
        total += reward
    delay = replay(truth, []).summary.weighted_delay
    assert (info["weighted_delay"], -total * env.reward_scale) == pytest.approx((delay, delay))


def test_after_a_surprise_no_route_leads_through_the_line():
    forecast = load_case("ieee9").replace_element("G3", black_start=True, min_mw=0)
    env = RestorationEnvV1(forecast.replace_element("4-9", in_service=False), forecast=forecast, observation="graph")
    env.reset()
    nearest = [env.step(Action(line=line))[0]["bus"][env.case.buses.index("9"), 1] for line in ("1-4", "4-9")]
    assert nearest == [0, 0.5]


def test_with_a_band_the_bound_holds_for_mvar_too():
    forecast = load_case("ieee9-ac")
    with pytest.raises(InputError, match=r"'4A': it draws 0 Mvar, more than 5% off"):
        play(forecast.replace_element("4A", mvar=0), Greedy(), forecast=forecast, forecast_error=0.05)


@pytest.mark.parametrize("error", [0, 0.05])
def test_a_second_operator_helps_where_blocks_fit_only_once_more_units_run(error):
    case = load_case("ieee9-hydro")
    one, two = (play(case.replace(operators=count), Search(), forecast_error=error) for count in (1, 2))
    assert (two.summary.completed, two.summary.insecure_steps) == (True, 0)
    assert two.summary.weighted_delay < one.summary.weighted_delay
    assert ("margin" in "".join(two.notes)) == bool(error)


def two_fates(seed):
    """A forecast, a truth with its events, and one in which nothing goes wrong. Every other has no odds."""
    truth, forecast = risk_scenario(risky_case(seed).replace(max_steps=30), seed)
    truth, forecast = map(without_odds, (truth, forecast)) if seed % 2 else (truth, forecast)
    return forecast, truth, forecast


@pytest.mark.filterwarnings("ignore:a masked choice")
@pytest.mark.parametrize(("kind", "options"), ENVS)
def test_an_agent_sees_nothing_of_an_event_before_it_happens(kind, options):
    compared = told = 0
    for seed in range(14):
        forecast, *truths = two_fates(seed)
        one, other = (kind(x, forecast=forecast, **options) for x in truths)
        assert seen(one, one.reset(seed=seed)) == seen(other, other.reset(seed=seed))
        one.action_space.seed(seed)
        while not one.state.end:
            masked = {"mask": one.action_masks().astype(np.int8)} if options.get("encoding") == "sequential" else {}
            choice = one.action_space.sample(**masked)
            ours, theirs = one.step(choice), other.step(choice)
            if ours[4].get("events"):
                told += 1
                break
            assert seen(one, ours) == seen(other, theirs)
            compared += 1
            if compared % 10 == 0 and not one.state.end:
                assert one.fork(seed).true_case == other.fork(seed).true_case
    assert compared > 30
    assert told > 3


class Watched:
    def __init__(self, planner):
        self.planner, self.handed = planner, []

    def reset(self, case):
        self.handed.append(case)
        self.planner.reset(case)

    def act(self, state):
        self.handed.append((state, dict(state.restarts), action := self.planner.act(state)))
        return action


@pytest.mark.parametrize("make", [Greedy, lambda: Search(effort=0.001)])
def test_nor_does_a_planner_and_after_one_event_nothing_of_the_next(make):
    later_ones = 0
    for seed in range(10):
        forecast, truth, _ = two_fates(seed)
        plan = play(truth, whole := Watched(make()), forecast=truth if seed % 4 == 0 else forecast)
        steps = [x.step for x in plan.steps if x.outcome.events]
        for count, first_unseen in enumerate(steps[:2]):
            # The case that it knew then is a truth too, in which nothing more goes wrong.
            play(whole.handed[first_unseen][0].case, calm := Watched(make()), forecast=forecast)
            assert calm.handed[: first_unseen + 1] == whole.handed[: first_unseen + 1]
            later_ones += count
    assert later_ones > 1

"""What the margin promises: a step that the toolkit or the shield passes is secure in every truth within the bound."""

import copy
import pickle
import random

import gymnasium
import numpy as np
import pytest
from builders import battery, chain, mixed_case, random_case, run, unit

from planners import Greedy, Policy, Search
from planners.rl.vec_env import RestorationVecEnv
from restore_env import (
    Action,
    Load,
    RestorationEnvV1,
    RestorationVectorEnvV1,
    State,
    forecast_scenario,
    initial_state,
    load_case,
    play,
    save_case,
    step,
)
from restore_env._play.compiled_case import CompiledCase
from restore_env._play.state import unpack
from restore_env.envs import fits, last_action, nearest_action, resume
from restore_env.toolkit import is_dead_end, largest_pickup_mw, legal_moves, try_steps, with_setpoints

ERROR = 0.15
AIDED = {"encoding": "sequential", "shield": True, "auto_setpoints": True}


def on_case(state, case, error=0.0):
    return State(CompiledCase(case, None, error), unpack(state)[1])


def hard_case(seed):
    """Random ones by turns as they are, with a band, and with islands and more operators too."""
    case, r = (random_case, mixed_case)[seed % 2](seed), random.Random(f"hard {seed}")
    units = [x.replace(cranking_minutes=x.cranking_minutes or 2) for x in case.generators]
    case = case.replace(generators=units, max_steps=24)
    if seed % 3:
        case = case.replace(
            voltage_min_pu=0.95,
            voltage_max_pu=1.05,
            lines=[x.replace(reactance_pu=3 * x.reactance_pu, resistance_pu=x.reactance_pu / 2) for x in case.lines],
            loads=[x.replace(mvar=x.mw * r.uniform(-0.5, 0.9)) for x in case.loads],
        )
    if seed % 4 > 1:
        second = unit("B", case.buses[-1], black_start=True, max_mw=120, ramp_mw_per_minute=10)
        small = [x.replace(mw=x.mw / 2, mvar=x.mvar) for x in case.loads]
        case = case.replace(generators=[*case.generators, second], loads=small, operators=r.choice([2, 3]))
    return case


def a_truth(state, action, r):
    """Each figure of the step's blocks at an end of the bound or within it, and each cranking unit on time or late."""

    def factor():
        return 1 + ERROR * r.choice([-1, 1, r.uniform(-1, 1)])

    def timed(x):
        late = 2 * r.choice([0, 0, 1, 5]) * (state.phases[x.name] == "cranking")
        cold = {"cold_cranking_minutes": x.cold_cranking_minutes + late} if x.cold_cranking_minutes else {}
        return x.replace(cranking_minutes=x.cranking_minutes + late, **cold)

    new = set(action.names("load"))
    loads = [x.replace(mw=x.mw * factor(), mvar=x.mvar * factor()) if x.name in new else x for x in state.case.loads]
    return state.case.replace(loads=loads, generators=[timed(x) for x in state.case.generators])


def breaks(state, action, r, truths=8):
    outcomes = (step(on_case(state, a_truth(state, action, r)), action)[1] for _ in range(truths))
    return next((x.violations + x.rejected for x in outcomes if not x.secure or x.rejected), None)


def random_action(state, r):
    parts = {}
    for _ in range(state.case.operators):
        for part, chance in (("line", 0.6), ("generator", 0.5), ("storage", 0.5), ("load", 0.8)):
            names = legal_moves(state, Action(**parts), network_only=True)[part]
            if (names := [x for x in names if x not in parts.get(part, [])]) and r.random() < chance:
                parts[part] = [*parts.get(part, []), r.choice(names)]
    return Action(**parts)


def at_the_edge(state, action, aim):
    """The state with the action's blocks as large as still passes, and the action with any setpoints for that."""
    found, low, high = (state, action), 1.0, 5.0
    for _ in range(7 * bool(action.load)):
        size, new = (low + high) / 2, action.names("load")
        loads = [x.replace(mw=size * x.mw, mvar=size * x.mvar) if x.name in new else x for x in state.case.loads]
        sized = on_case(state, state.case.replace(loads=loads), ERROR)
        (trial,) = try_steps([(sized, action)], setpoints=aim)
        found, low, high = ((sized, trial.action), size, high) if trial else (found, low, size)
    return found


def test_what_the_toolkit_passes_is_secure_in_any_truth_within_the_bound():
    passed = only_as_forecast = 0
    for seed in range(24):
        r, case = random.Random(seed), hard_case(seed)
        state = on_case(initial_state(case), case, ERROR)
        while not state.end:
            actions = [random_action(state, r) for _ in range(4)] + [Action()]
            trials = try_steps([(state, x) for x in actions], setpoints=(aim := r.choice([None, "bank", "rest"])))
            trusting = try_steps([(on_case(state, state.case), x) for x in actions], setpoints="rest")
            only_as_forecast += sum(bool(bold and not careful) for bold, careful in zip(trusting, trials, strict=True))
            if not (trials := [trial for trial in trials if trial]):
                break
            for trial in trials[:2]:
                assert not breaks(*at_the_edge(state, trial.action, aim), r, 6), (seed, state.step, trial.action)
                assert trial.state == step(state, trial.action)[0]
            passed, state = passed + len(trials[:2]), trials[0].state
    assert passed > 350 and only_as_forecast > 60


@pytest.mark.parametrize("shield", [True, "lazy"])
def test_so_is_what_the_shield_and_the_automatic_setpoints_pass(shield):
    passed = 0
    for seed in range(40, 60):
        r, case = random.Random(seed), hard_case(seed)
        env = RestorationEnvV1(case, forecast=case, forecast_error=ERROR, **AIDED | {"shield": shield})
        env.reset(seed=seed)
        while not (state := env.state).end:
            while "step" not in env.step(r.choice(np.flatnonzero(env.action_masks())[-3:]))[4]:
                pass
            if not try_steps([(state, env.last_action())])[0]:
                # The shield has to let something through, but only where not even a wait holds.
                assert with_setpoints(state, Action()) is None, (seed, state.step)
                break
            assert not breaks(state, env.last_action(), r, 4), (seed, state.step)
            passed += 1
    assert passed > 150


def test_blocks_at_opposite_ends_of_the_bound_are_tried():
    """The line between two like blocks carries nothing, unless one is high and the other low."""
    case = chain(3, [("A", 2, 2), ("B", 3, 2)], operators=2)
    feeder, between = case.lines
    case = case.replace(lines=[feeder, between.replace(rating_mw=0.1), feeder.replace(name="1-3", to_bus=3)])
    state = step(step(initial_state(case), Action(line=["1-2", "1-3"]))[0], Action(line="2-3"))[0]
    both = Action(load=["A", "B"])
    assert try_steps([(state, both)])[0] and not try_steps([(on_case(state, case, ERROR), both)])[0]


def about_to_stop_cranking(case, orders):
    state = initial_state(case)
    for order in orders:
        state, _ = step(state, Action(**order))
    assert "cranking" in state.phases.values() and "cranking" not in step(state, Action())[0].phases.values()
    return on_case(state, case, ERROR)


TO_G3 = [{"line": "1-4", "load": "4A"}, {"line": "4-5", "load": "5A"}, {"line": "5-6"}, {"line": "3-6"}]


def test_the_largest_pickup_does_not_count_on_a_unit_that_may_be_late():
    case = load_case("ieee9").replace_element("G3", cranking_minutes=4)
    state = about_to_stop_cranking(case, [*TO_G3, {"generator": "G3"}, {}])
    most_mw = largest_pickup_mw(state)
    for share, passes in ((1, True), (1.02, False)):
        sized = on_case(state, case.replace_element("4B", mw=share * most_mw), ERROR)
        assert bool(try_steps([(sized, Action(load="4B"))])[0]) == passes
    assert 7 < most_mw < 8 and largest_pickup_mw(on_case(state, case)) > 13


def test_a_block_of_the_largest_pickup_is_passed():
    tried = due = 0
    for seed in range(30):
        r, case = random.Random(seed), random_case(seed)
        loads = [*case.loads, Load(name="probe", bus=case.buses[0], mw=1)]
        case = case.replace(lines=[x.replace(rating_mw=None) for x in case.lines], loads=loads, max_steps=16)
        state = on_case(initial_state(case), case, ERROR)
        while not state.end:
            if most_mw := largest_pickup_mw(state):
                sized = on_case(state, case.replace_element("probe", mw=most_mw), ERROR)
                assert with_setpoints(sized, Action(load="probe")), (seed, state.step)
                tried, due = tried + 1, due + (step(state, Action())[0].phases != state.phases)
            actions = [x for _ in range(9) if (x := random_action(state, r)).load != "probe"]
            if not (trial := next(filter(None, try_steps([(state, x) for x in actions], setpoints="bank")), None)):
                break
            state = trial.state
    assert tried > 200 and due > 10


def test_a_trial_that_is_only_legal_has_the_state_of_the_step():
    case = load_case("ieee9-ac").replace_element("G3", cranking_minutes=4)
    state = about_to_stop_cranking(case, [*TO_G3, {"generator": "G3"}, {}])
    action = Action(load="4B", setpoint_pu={"G1": 1.05})
    assert not try_steps([(state, action)])[0]
    assert try_steps([(state, action)], simulate=False)[0].state == step(state, action)[0]


def test_high_blocks_are_tried_with_units_on_time():
    forecast = load_case("rts73")
    loads = [x.replace(mw=x.mw * (1 + ERROR), mvar=x.mvar * (1 + ERROR)) for x in forecast.loads]
    truth, forecast = forecast.replace(loads=loads, max_steps=40), forecast.replace(max_steps=40)
    summary = play(truth, Greedy(), forecast=forecast, forecast_error=ERROR).summary
    assert (summary.insecure_steps, summary.rejected_actions) == (0, 0)


def test_a_dead_end_is_looked_for_at_the_ends_of_the_bound():
    """G2's minimum output fits the two blocks as they are forecast, each with its margin, but not if both are low."""
    case = chain(1, [("A", 1, 5), ("B", 1, 5)], [unit("G2", 1, min_mw=9, ramp_mw_per_minute=2, cranking_minutes=8)])
    state = step(initial_state(case), Action(generator="G2"))[0]
    low = case.replace(loads=[x.replace(mw=x.mw * (1 - ERROR)) for x in case.loads])
    assert (is_dead_end(state), is_dead_end(on_case(state, low))) == (False, True)
    assert is_dead_end(on_case(state, case, ERROR)) and not is_dead_end(on_case(state, case, 0.05))


def truths_of(env):
    return tuple(load.mw for load in env.true_case.loads)


@pytest.mark.parametrize("scenarios", [None, "train"])
def test_each_reset_without_a_seed_has_a_new_truth(scenarios):
    env = RestorationEnvV1("ieee9-storage", scenarios=scenarios, scenario_pool=2, forecast_error=ERROR)
    env.reset(seed=1)
    twin, seen = copy.deepcopy(env), [(env.reset()[0].tobytes(), truths_of(env)) for _ in range(12)]
    assert len({forecast for forecast, _ in seen}) <= 2 and len(set(seen)) == 12
    assert (twin.reset()[0].tobytes(), truths_of(twin)) == seen[0]
    if scenarios:
        env.reset(seed=1)
        assert env.true_case == forecast_scenario("ieee9-storage", 1, forecast_error=ERROR, split="train")[0]


def test_so_has_each_in_a_batch():
    batch, costs = RestorationVectorEnvV1(2, "ieee9", scenario_pool=1, forecast_error=ERROR), set()
    batch.reset(seed=0)
    for _ in range(3):
        batch.reset()
        costs |= set(batch.step(np.array([[1, 1, 0, 0]] * 2))[4]["nadir_hz"].tolist())
    assert len(costs) == 6


@pytest.mark.parametrize("options", [AIDED, {"observation": "graph", "auto_setpoints": True}])
def test_a_policy_is_shown_what_the_env_shows(options):
    def chooser(shown):
        def choose(observation, action_masks):
            shown.append(pickle.dumps(observation))
            masks = np.split(action_masks, np.cumsum(getattr(env.action_space, "nvec", []), dtype=int)[:-1])
            return np.squeeze([np.flatnonzero(mask)[-1] for mask in masks])

        return choose

    for seed in range(6):
        base = ("ieee9-storage", "ieee9-ac", hard_case(6))[seed % 3]
        truth, forecast = forecast_scenario(base, seed, forecast_error=0.05, surprises=True)
        env, ours, theirs = RestorationEnvV1(truth, forecast=forecast, forecast_error=0.05, **options), [], []
        observation, choose = env.reset()[0], chooser(ours)
        while not env.state.end:
            observation = env.step(choose(observation, env.action_masks()))[0]
        play(truth, Policy(chooser(theirs), version=1, **options), forecast=forecast, forecast_error=0.05)
        assert len(ours) == len(theirs) > 5
        for at, pair in enumerate(zip(ours, theirs, strict=True)):
            np.testing.assert_equal(*map(pickle.loads, pair), err_msg=f"seed {seed}, choice {at}")


SPIES = """
import os, pickle
from restore_env import Action

def note(*seen):
    with open(os.environ["SEEN"], "ab") as file:
        file.write(repr(seen).encode() + b"\\n")

def old(observation, action_masks):
    note(observation.tolist(), action_masks.tolist())
    return [1, 0, 0, 0]

def new(observation, action_masks):
    return old(observation, action_masks)

new.env_options = {"version": 1}

class Planner:
    def reset(self, case):
        note(case)

    def act(self, state):
        note(state.case, state.weighted_delay, pickle.loads(pickle.dumps(state)).case)
        return Action(line="1-4")
"""


def test_nothing_of_the_truth_reaches_a_policy_or_a_planner_through_the_benchmark(tmp_path, monkeypatch):
    forecast = load_case("ieee9").replace(max_steps=3)
    save_case(forecast, tmp_path / "f.toml")
    (tmp_path / "spies.py").write_text(SPIES)
    (tmp_path / "s.toml").write_text(
        'format = 2\nplanners = ["spies.py:Planner"]\n'
        'cases = [{case = "t.toml", forecast = "f.toml", forecast_error = 0.15}]'
    )
    for name, factor in (("one", 0.9), ("other", 1.1)):
        loads = [x.replace(mw=x.mw * factor) for x in forecast.loads]
        save_case(
            forecast.replace(name=name, loads=loads).replace_element("G2", cranking_minutes=9 * factor),
            tmp_path / "t.toml",
        )
        monkeypatch.setenv("SEEN", str(tmp_path / f"{name}.txt"))
        policies = "--policy", "spies.py:old", "--policy", "spies.py:new"
        done = run("benchmark", "s.toml", *policies, "--jobs", 1, "--no-bound", "--out", name, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    one, other = (sorted((tmp_path / f"{name}.txt").read_text().splitlines()) for name in ("one", "other"))
    assert one == other and len(one) == 10


def test_a_time_limit_does_not_lose_the_margin(tmp_path):
    told = "--planner", "search", "--forecast-error", ERROR
    plain, timed = (run("plan", "ieee9", *told, *more).stdout for more in ((), ("--time-limit", 100)))
    delay = f"{play('ieee9', Search(), forecast_error=ERROR).summary.weighted_delay:.1f}"
    assert delay in plain and delay in timed


@pytest.mark.parametrize("options", [{}, {"encoding": "sequential"}, AIDED])
def test_the_helpers_of_envs_work_on_v1(options):
    case = chain(3, [("A", 2, 3), ("B", 2, 2), ("C", 1, 4)], storage=[battery(1)], operators=2)
    env = gymnasium.make("restore_env:Restoration-v1", case=[case, "ieee9-storage"], **options)
    env.reset(seed=1)
    state = step(initial_state(case), Action(storage="S", load="C"))[0]
    assert fits(env, state) and not fits(env, initial_state("ieee39"))
    assert env.observation_space.contains(resume(env, state)) and env.unwrapped.state == state
    wanted = Action(line="1-2", load=["A", "B"], storage_mw={"S": 2.1})
    while "step" not in env.step(nearest_action(env, wanted))[4]:
        pass
    done = last_action(env)
    assert (done.line, done.load) == ("1-2", ["A", "B"])
    assert options is AIDED or done.storage_mw == {"S": pytest.approx(2)}


def test_the_vec_env_of_v1_tells_of_struck_choices():
    env = RestorationVecEnv(2, "ieee9", version=1, **AIDED | {"shield": "lazy"})
    env.reset()
    struck = [
        info["struck"] for _ in range(40) for info in env.step([np.flatnonzero(x)[-1] for x in env.action_masks()])[3]
    ]
    assert any(struck) and not all(struck)

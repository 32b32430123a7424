"""Restoration-v1: the contract of v0, on cases with all of format 2, and the generator of grids."""

import copy
import pickle
import warnings

import gymnasium
import numpy as np
import pytest
from builders import FIXTURES, chain, mixed_case, random_case
from gymnasium.utils.env_checker import check_env
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env as check_env_for_sb3

from planners import Greedy, Policy, Search
from planners.rl import RestorationVecEnv
from restore_env import (
    InputError,
    RestorationEnv,
    RestorationEnvV1,
    RestorationVectorEnvV1,
    generate_case,
    load_case,
    play,
    replay,
)
from restore_env.compiled import VERSIONS, by_kind

SEQUENTIAL = {"encoding": "sequential"}
AIDED = SEQUENTIAL | {"shield": True, "auto_setpoints": True}
LAZY = AIDED | {"shield": "lazy"}
ENCODINGS = [{}, {"encoding": "dict"}, {"auto_setpoints": True}, SEQUENTIAL, SEQUENTIAL | {"shield": True}, AIDED, LAZY]
RICH = load_case(FIXTURES / "case-2.toml")


def widened(case):
    """With two operators, and a second island where there is a unit for it."""
    units = [*case.generators[:-1], case.generators[-1].replace(black_start=True, min_mw=0)]
    return case.replace(operators=2, generators=units, max_steps=min(case.max_steps, 25))


def cases(count):
    return [RICH, *((random_case, mixed_case)[seed % 2](seed) for seed in range(count))] + [
        widened(mixed_case(seed)) for seed in range(count)
    ]


def masked_play(env, seed):
    random, steps = np.random.default_rng(seed), []
    env.reset(seed=seed)
    while not env.state.end:
        info = env.step(random.choice(np.flatnonzero(env.action_masks())))[4]
        steps += [(env.last_action(), info)] if "step" in info else []
    return steps


@pytest.mark.parametrize(
    "options",
    [{"case": RICH} | own for own in ENCODINGS]
    + [{"case": "generated", "buses": (6, 10), "forecast_error": 0.1} | LAZY, {"case": "ieee9-ac", "scenarios": "test"}]
    + [{"case": ["ieee9", RICH], "observation": "graph"}],
)
def test_the_checkers_pass_without_a_warning(options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "a masked choice|.*Restoration-v1 is out of date")
        env = gymnasium.make("restore_env:Restoration-v1", **options).unwrapped
        check_env(env, skip_render_check=options != {"case": RICH})
        if options.get("encoding") != "dict" and "observation" not in options:
            check_env_for_sb3(env)


@pytest.mark.filterwarnings("ignore:a masked choice")
@pytest.mark.parametrize("options", ENCODINGS)
def test_unmasked_actions_never_raise_and_the_return_is_the_score_of_a_replay(options):
    for seed, case in enumerate(cases(4)):
        env = RestorationEnvV1(case, setpoint_levels=5, **options)
        env.reset(seed=seed)
        env.action_space.seed(seed)
        total, actions = 0, []
        while not env.state.end:
            observation, reward, terminated, truncated, info = env.step(env.action_space.sample())
            assert observation in env.observation_space
            total, actions = total + reward, actions + [env.last_action()] * ("step" in info)
        summary = replay(case, actions).summary
        assert (terminated, truncated) == (True, False)
        assert total == pytest.approx(-summary.weighted_delay / env.reward_scale - 10 * summary.insecure_steps)


@pytest.mark.parametrize("options", [SEQUENTIAL, SEQUENTIAL | {"auto_setpoints": True}])
def test_sequential_masks_allow_nothing_illegal_and_use_every_operator(options):
    most = 0
    for seed, case in enumerate(cases(12)):
        for action, info in masked_play(RestorationEnvV1(case, setpoint_levels=5, **options), seed):
            assert not info["rejected"] or info["end"] == "unbalanced"
            most = max(most, len(action.names("load")))
    assert most == 2


@pytest.mark.parametrize("shield", [False, True])
def test_with_one_operator_its_masks_and_rewards_are_those_of_v0(shield):
    for seed in range(10):
        options = SEQUENTIAL | {"shield": shield, "setpoint_levels": 3}
        old, new = RestorationEnv(mixed_case(seed), **options), RestorationEnvV1(mixed_case(seed), **options)
        random = np.random.default_rng(seed)
        while not old.state.end:
            np.testing.assert_array_equal(old.action_masks(), new.action_masks())
            choice = random.choice(np.flatnonzero(old.action_masks()))
            assert old.step(choice)[1] == pytest.approx(new.step(choice)[1])


def test_either_shield_is_what_makes_random_play_secure():
    def insecure(**options):
        env = RestorationEnvV1("ieee9-storage", scenarios="test", forecast_error=0.15, **options)
        return sum(not info["secure"] for seed in range(5) for _, info in masked_play(env, seed))

    assert insecure(**AIDED) == insecure(**LAZY) == 0 < insecure(**SEQUENTIAL)


def test_a_plan_plays_the_same_through_the_dict_encoding():
    plan, env = play(RICH, Search()), RestorationEnvV1(RICH, encoding="dict")
    for planned in plan.steps:
        assert env.encode(planned.action) in env.action_space
        assert env.step(env.encode(planned.action))[4]["nadir_hz"] == pytest.approx(planned.outcome.nadir_hz, abs=1e-4)
    assert env.state.weighted_delay == pytest.approx(plan.summary.weighted_delay)


def test_the_observation_depends_on_the_state_alone():
    for seed, case in enumerate(cases(5)):
        env, fresh = (RestorationEnvV1(case, **LAZY) for _ in range(2))
        random = np.random.default_rng(seed)
        while not env.state.end:
            observation, *_, info = env.step(random.choice(np.flatnonzero(env.action_masks())))
            if "step" in info:
                np.testing.assert_allclose(fresh.resume(env.state), observation, atol=1e-5)


def test_the_observation_shows_what_format_2_adds():
    base = load_case("ieee9-hydro").replace(voltage_min_pu=0.9, voltage_max_pu=1.1)
    changes = [
        ("5A", {"cold_factor": 1.1}),
        ("5A", {"cold_minutes": 5}),
        ("5A", {"mvar": 9}),
        ("G2", {"earliest_minutes": 30}),
        ("G2", {"hot_until_minutes": 9, "cold_cranking_minutes": 77}),
        ("G3", {"black_start": True, "min_mw": 0}),
        ("G1", {"min_mvar": -5}),
        ("1-4", {"charging_pu": 0.1}),
    ]
    varied = [base, base.replace(operators=2), *(base.replace_element(name, **change) for name, change in changes)]
    envs = [RestorationEnvV1(case) for case in varied] + [RestorationEnvV1(base, forecast=base, forecast_error=0.1)]
    assert len({env.reset()[0].tobytes() for env in envs}) == len(envs)


def test_features_are_the_same_on_a_grid_ten_times_the_size():
    def times(item, *keys):
        return item.replace(**{key: 10 * getattr(item, key) for key in keys if getattr(item, key) is not None})

    small = load_case("ieee9-ac")
    small = small.replace(loads=[load.replace(weight=load.mw) for load in small.loads])
    powers = "max_mw min_mw ramp_mw_per_minute cranking_mw cranking_mvar rating_mva min_mvar max_mvar"
    large = times(small, "base_mva").replace(
        lines=[times(line, "rating_mw") for line in small.lines],
        loads=[times(load, "mw", "mvar") for load in small.loads],
        generators=[times(unit, *powers.split()) for unit in small.generators],
    )
    one, other = (RestorationEnvV1(case, observation="graph") for case in (small, large))
    for action in play(small, Greedy()).actions[:40]:
        ours, theirs = one.step(action)[0], other.step(action)[0]
        for key in ours:
            np.testing.assert_allclose(ours[key], theirs[key], rtol=0.02, atol=0.01, err_msg=key)


def test_a_graph_is_padded_and_holds_the_cases_network():
    tiny = chain(3, [("A", 3, 2)])
    alone = RestorationEnvV1(tiny, observation="graph").reset()[0]
    padded = RestorationEnvV1([tiny, "ieee9-storage"], observation="graph").reset(seed=0)[0]
    assert padded["line_buses"].tolist() == [[0, 1], [1, 2]] + [[-1, -1]] * 7
    assert padded["bus_island"].tolist() == [0] + [-1] * 8
    for kind in ("bus", "line", "load", "generator"):
        assert padded[kind].shape[1] == len(by_kind(VERSIONS[1].columns)[kind])
        np.testing.assert_array_equal(padded[kind][: len(alone[kind])], alone[kind])
        assert not padded[kind][len(alone[kind]) :].any()


def test_copies_keep_the_state_what_is_learned_and_the_random_stream():
    env = RestorationEnvV1("ieee9-storage", scenarios="train", forecast_error=0.1, surprises=True, **AIDED)
    env.reset(seed=3)
    for _ in range(9):
        env.step(np.flatnonzero(env.action_masks())[-1])
    seen = []
    for twin in (copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env):
        steps = [twin.step(np.flatnonzero(twin.action_masks())[-1])[0].tolist() for _ in range(9)]
        seen.append((steps, twin.state, twin.reset()[0].tolist(), twin.true_case))
    assert seen[0] == seen[1] == seen[2]


@pytest.mark.parametrize("options", [{"forecast_error": 0.1}, AIDED | {"scenarios": "train", "scenario_pool": 3}])
def test_the_batch_env_gives_the_single_envs_trajectories_on_different_grids(options):
    options = options | {"case": [chain(2, [("A", 2, 3), ("B", 1, 4)], max_steps=9), RICH]}
    native = gymnasium.make_vec("restore_env:Restoration-v1", 3, threads=2, **options)
    singles = gymnasium.make_vec("restore_env:Restoration-v1", 3, "sync", **options)
    np.testing.assert_array_equal(native.reset(seed=5)[0], singles.reset(seed=5)[0])
    random, ends = np.random.default_rng(0), 0
    native.action_space.seed(0)
    for _ in range(120):
        masks = native.action_masks()
        np.testing.assert_array_equal(masks, singles.call("action_masks"))
        staged = "encoding" in options
        actions = (masks * random.random(masks.shape)).argmax(1) if staged else native.action_space.sample()
        ours, theirs = native.step(actions), singles.step(actions)
        for own, other in zip(ours[:4], theirs[:4], strict=True):
            np.testing.assert_array_equal(own, other)
        ends += ours[2].sum()
    assert ends >= 3


def test_a_pool_draws_each_scenario_once(monkeypatch):
    from restore_env.envs import source

    drawn, draw = [], source.draw_scenario
    monkeypatch.setattr(source, "draw_scenario", lambda *given: drawn.append(given[1]) or draw(*given))
    env = RestorationVectorEnvV1(16, "ieee9", scenarios="train", scenario_pool=4, threads=1)
    for _ in range(5):
        env.reset()
    assert sorted(drawn) == [0, 1, 2, 3]


@pytest.mark.filterwarnings("ignore:a masked choice")
def test_plain_ppo_and_maskable_ppo_learn_on_it_and_play_as_planners():
    small = {"n_steps": 16, "batch_size": 16, "n_epochs": 1, "seed": 0}
    PPO("MlpPolicy", gymnasium.make("Restoration-v1", case=RICH), **small).learn(16)
    options = AIDED | {"observation": "graph"}
    envs = RestorationVecEnv(2, [RICH, "ieee9"], version=1, **options)
    model = MaskablePPO("MultiInputPolicy", envs, **small).learn(64)

    def policy(observation, action_masks):
        return model.predict(observation, action_masks=action_masks)[0]

    planner = Policy(policy, base=[RICH, "ieee9"], version=1, **options)
    assert play(RICH, planner).summary.rejected_actions == 0
    with pytest.raises(InputError, match="room"):
        play("ieee39", planner)


def test_generated_grids_are_fixed_by_seed_varied_and_can_be_finished():
    tests, trains = ([generate_case(seed, split=x, buses=(6, 14)) for seed in range(16)] for x in ("test", "train"))
    assert len({case.lines for case in tests + trains}) == 32
    assert tests[3] == generate_case(3, buses=(6, 14))
    for trait in (lambda x: x.storage, lambda x: x.voltage_min_pu, lambda x: x.operators > 1):
        assert 0 < sum(map(bool, map(trait, tests + trains))) < 32
    for case in tests:
        summary = play(case, Greedy()).summary
        assert (summary.completed, summary.insecure_steps, 6 <= len(case.buses) <= 14) == (True, 0, True)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"buses": (6, 9)}, "buses"),
        ({"case": "generated", "buses": (9, 6)}, "buses"),
        ({"case": []}, "empty"),
        ({"forecast_error": 1.5}, "forecast_error"),
        ({"shield": "lazy"}, "shield"),
        ({"forecast": "ieee9", "scenarios": "test"}, "forecast"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(InputError, match=words):
        RestorationEnvV1(**options)


def test_options_that_some_generated_grid_could_not_take_are_refused_at_once():
    with pytest.raises(InputError, match="auto_setpoints=True"):
        RestorationEnvV1("generated", buses=(6, 20), encoding="sequential")


def test_a_scenario_that_comes_again_needs_no_new_simulation_and_plays_the_same():
    env, seen = RestorationEnvV1("ieee9", scenarios="train", **AIDED), []
    for seed in (0, 1, 0):
        env.reset(seed=seed)
        works = env._batch._works[0].pair
        before = sum(work.outcome["simulations"].item() for work in works)
        nadirs = [info["nadir_hz"] for _, info in masked_play(env, seed)]
        seen.append((nadirs, sum(work.outcome["simulations"].item() for work in works) - before))
    assert seen[2][0] == seen[0][0]
    assert seen[2][1] < seen[0][1] / 10

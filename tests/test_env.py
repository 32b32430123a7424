"""The Gymnasium envs, their masks and their scenarios."""

import copy
import pickle
import re
import subprocess
import sys
import warnings

import gymnasium
import numpy as np
import pytest
from builders import chain, random_case
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as check_env_for_sb3

from planners import Greedy, Search
from restore_env import InputError, RestorationEnv, RestorationVectorEnv, load_case, play, save_case, scenario

SEQUENTIAL = {"encoding": "sequential"}
AIDED = SEQUENTIAL | {"shield": True, "auto_setpoints": True}
ENCODINGS = [{}, {"encoding": "dict"}, {"auto_setpoints": True}, SEQUENTIAL, SEQUENTIAL | {"shield": True}, AIDED]
IDS = [
    key
    for key in gymnasium.registry
    if key.startswith("Restoration-") and key.endswith("-v0") and not re.search(r"(39|73|118)(-ac)?-varied", key)
]


def masked_play(env, seed):
    random, infos = np.random.default_rng(seed), []
    env.reset(seed=seed)
    while not env.state.end:
        infos.append(env.step(random.choice(np.flatnonzero(env.action_masks())))[4])
    return [info for info in infos if "step" in info]


@pytest.mark.parametrize(
    ("name", "options"), [(name, {}) for name in IDS] + [("Restoration-ieee9-storage-v0", o) for o in ENCODINGS[1:]]
)
def test_the_checkers_pass_without_a_warning(name, options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*Restoration-v0 is out of date")  # Gymnasium's, for any id with a successor
        warnings.filterwarnings("ignore", "a masked choice")  # the checkers sample without masks
        env = gymnasium.make(f"restore_env:{name}", **options).unwrapped
        check_env(env, skip_render_check=name != "Restoration-v0")
        if options.get("encoding") != "dict":
            check_env_for_sb3(env)


@pytest.mark.filterwarnings("ignore:a masked choice")
@pytest.mark.parametrize("options", ENCODINGS)
def test_unmasked_actions_never_raise_and_the_return_is_the_score(options):
    for seed in range(8):
        env = RestorationEnv(random_case(seed), setpoint_levels=5, **options)
        env.reset(seed=seed)
        env.action_space.seed(seed)
        total = insecure = 0
        while not env.state.end:
            observation, reward, terminated, truncated, info = env.step(env.action_space.sample())
            assert observation in env.observation_space
            total, insecure = total + reward, insecure + (info["cost"] > 0)
            if info.get("end") != "unbalanced" and "step" in info:
                given = sum(sum(info[key].values()) for key in ("dispatch_mw", "startup_mw", "storage_mw"))
                assert given == pytest.approx(info["served_mw"], abs=1e-4)
        assert truncated == (env.state.end == "out of steps") != terminated
        assert total == pytest.approx(-info["weighted_delay"] / env.reward_scale - 10 * insecure)


def test_a_masked_choice_is_flagged_each_time_and_warned_of_once():
    single, batch = RestorationEnv(**SEQUENTIAL), RestorationVectorEnv(2, **SEQUENTIAL)
    masked = single.action_masks().argmin()
    with pytest.warns(UserWarning, match="masked choice") as caught:
        assert [single.step(choice)[4]["replaced"] for choice in (masked, 0, masked)] == [True, False, True]
        assert [batch.step([0, masked])[4]["replaced"].tolist() for _ in range(2)] == [[False, True]] * 2
    assert len(caught) == 2


def test_a_plan_plays_the_same_through_the_dict_encoding():
    plan, env, total = play("ieee9-storage", Search()), RestorationEnv("ieee9-storage", encoding="dict"), 0
    for planned in plan.steps:
        assert env.encode(planned.action) in env.action_space
        _, reward, terminated, _, info = env.step(env.encode(planned.action))
        assert info["nadir_hz"] == pytest.approx(planned.outcome.nadir_hz, abs=1e-4)
        total += reward
    assert terminated
    assert -total * env.reward_scale == pytest.approx(plan.summary.weighted_delay)


def test_a_collapse_is_charged_all_weight_for_the_steps_that_it_skips():
    env = RestorationEnv(chain(2, [("A", 1, 30)]), trip_hz=-2, insecure_penalty=0)
    _, reward, terminated, _, info = env.step([0, 1, 0, 0])
    assert (terminated, info["end"], reward * env.reward_scale) == (True, "collapsed", pytest.approx(-20 * (1 + 3)))


def test_sequential_masks_allow_nothing_illegal():
    for seed in range(25):
        for options in (SEQUENTIAL, SEQUENTIAL | {"auto_setpoints": True}):
            infos = masked_play(RestorationEnv(random_case(seed), setpoint_levels=5, **options), seed)
            assert not any(info["rejected"] for info in infos if info["end"] != "unbalanced")


@pytest.mark.parametrize("shield", [False, True])
def test_sequential_masks_reach_exactly_the_steps_that_work(shield):
    def sequential_steps(env):
        for choice in np.flatnonzero(env.action_masks()):
            twin = copy.deepcopy(env)
            yield from [twin.state] if "step" in twin.step(choice)[4] else sequential_steps(twin)

    for seed in range(12):
        case = random_case(seed, tiny=True)
        staged, flat = (
            RestorationEnv(case, **SEQUENTIAL, shield=shield, setpoint_levels=3),
            RestorationEnv(case, setpoint_levels=3),
        )
        working = set()
        for action in np.ndindex(*flat.action_space.nvec):
            flat.reset()
            info = flat.step(action)[4]
            if not info["rejected"] and info["end"] != "unbalanced" and (info["secure"] or not shield):
                working.add(flat.state)
                flat.reset()
                parts = np.split(flat.action_masks(), np.cumsum(flat.action_space.nvec)[:-1])
                assert all(mask[at] for mask, at in zip(parts[:4], action, strict=False))
        assert set(sequential_steps(staged)) == working


def test_the_shield_is_what_makes_random_play_secure():
    def insecure(**options):
        env = RestorationEnv("ieee9-storage", scenarios="test", **SEQUENTIAL, **options)
        return sum(not info["secure"] for seed in range(6) for info in masked_play(env, seed))

    assert insecure(shield=True) == insecure(shield=True, auto_setpoints=True) == 0 < insecure()


def test_copies_keep_the_state_and_the_random_stream():
    env = RestorationEnv("ieee9-storage", scenarios="train")
    env.reset(seed=3)
    env.step([1, 1, 0, 0, 0])
    seen = []
    for twin in (copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env):
        seen.append((twin.step([2, 4, 0, 1, 12])[0].tolist(), twin.reset()[0].tolist(), twin.case))
    assert seen[0] == seen[1] == seen[2]


@pytest.mark.parametrize("options", [{}, AIDED | {"scenarios": "train"}])
def test_the_batch_env_gives_the_single_envs_trajectories(options):
    case = load_case("ieee9-storage").replace(max_steps=70 if options else 12)
    native = gymnasium.make_vec("restore_env:Restoration-v0", 3, case=case, threads=2, **options)
    singles = gymnasium.make_vec("restore_env:Restoration-v0", 3, "sync", case=case, **options)
    np.testing.assert_array_equal(native.reset(seed=5)[0], singles.reset(seed=5)[0])
    random, ends = np.random.default_rng(0), 0
    native.action_space.seed(0)
    for _ in range(200):
        masks = native.action_masks()
        np.testing.assert_array_equal(masks, singles.call("action_masks"))
        actions = (masks * random.random(masks.shape)).argmax(1) if options else native.action_space.sample()
        ours, theirs = native.step(actions), singles.step(actions)
        for own, other in zip(ours[:4], theirs[:4], strict=True):
            np.testing.assert_array_equal(own, other)
        ends += (ours[2] | ours[3]).sum()
    assert ends >= 3


def test_scenarios_are_fixed_by_seed_can_be_finished_and_saved(tmp_path):
    tests, trains = (
        [scenario("ieee9-storage", seed, split=split) for seed in range(12)] for split in ("test", "train")
    )
    assert len({case.loads for case in tests + trains}) == 24
    assert any(not line.in_service for case in tests for line in case.lines)
    for case in tests:
        summary = play(case, Greedy()).summary
        assert summary.completed
        assert not summary.insecure_steps
    env = RestorationEnv("ieee9-storage", scenarios="test")
    assert env.reset(seed=7)[1]["scenario_seed"] == 7
    save_case(env.case, tmp_path / "seven.toml")
    assert load_case(tmp_path / "seven.toml") == tests[7]


def test_the_observation_shows_all_that_a_scenario_varies():
    base = load_case("ieee9-storage")
    changes = [
        ("5C", {"mw": 14}),
        ("5C", {"weight": 1.0}),
        ("G3", {"inertia_s": 3}),
        ("G3", {"cranking_mw": 3}),
        ("G3", {"cranking_minutes": 30}),
        ("S5", {"initial_mwh": 9}),
        ("7-8", {"in_service": False}),
        ("G3", {"governor": base.generators[2].governor.replace(uo=0.002)}),
    ]
    cases = [base] + [base.replace_element(name, **change) for name, change in changes]
    assert len({RestorationEnv(case).reset()[0].tobytes() for case in cases}) == len(cases)


def test_rendering():
    text, picture = (RestorationEnv("ieee9-storage", render_mode=mode) for mode in ("ansi", "rgb_array"))
    dark = picture.render()
    for env in (text, picture):
        env.step([1, 1, 0, 0, 0])
    assert "line 1-4, load 4A: nadir -0.367 Hz" in text.render()
    assert picture.render().shape == dark.shape == (480, 960, 3)
    assert (picture.render() != dark).any()


@pytest.mark.parametrize(
    "options", [{"shield": True}, {"encoding": "discreet"}, {"setpoint_levels": 4}, {"trip_hz": 2}]
)
def test_bad_options(options):
    with pytest.raises(InputError, match=next(iter(options))):
        RestorationEnv(**options)


def test_the_import_is_light():
    code = "import sys, restore_env, planners; print({'pyomo', 'torch', 'matplotlib'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"

"""What all versions of the env share: named columns, and Gymnasium's conventions for resets and batches."""

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from restore_env import Action, InputError, RestorationEnv, RestorationVectorEnv, initial_state, scenario, step
from restore_env.envs import COLUMN_MEANINGS, fits, resume

AIDED = {"encoding": "sequential", "shield": True, "auto_setpoints": True}


def entries(env, choices):
    """By name, each entry's values along an episode of the last allowed choices."""
    seen = [env.reset(seed=1)[0]]
    seen += [env.step(env.action_masks().nonzero()[0][-1])[0] for _ in range(choices)]
    return dict(zip(env.observation_names(), np.array(seen).T.tolist(), strict=True))


@pytest.mark.parametrize("seed", range(6))
def test_a_column_has_its_values_whatever_else_is_asked_for(seed):
    random = np.random.default_rng(seed)
    asked = random.choice(list(COLUMN_MEANINGS), (1, 2, 5, 20, 60, 200)[seed], replace=False).tolist()
    few, every = (
        RestorationEnv("ieee9-forming", version=1, columns=x, **AIDED) for x in (asked, COLUMN_MEANINGS.keys())
    )
    ours, theirs = entries(few, 25), entries(every, 25)
    assert ours == {name: theirs[name] for name in ours}
    assert [f"{kind}.{name}" for kind, names in few.columns.items() for name in names] == sorted(
        asked, key=lambda name: list(few.columns).index(name.partition(".")[0])
    )


def test_the_names_tell_what_an_entry_is():
    env = RestorationEnv("ieee9-storage", version=2)
    env.reset(seed=0)
    seen = dict(zip(env.observation_names(), env.step(Action(line="1-4", load="4B"))[0].tolist(), strict=True))
    at = [x.name for x in env.case.loads].index("4B")
    assert (seen[f"load[{at}].off"], seen[f"load[{at + 1}].off"], seen["bus[3].live"]) == (0, 1, 1)
    assert seen["grid.served"] == pytest.approx(8 / 215)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"columns": ["load.sise"]}, "none called 'load.sise'.*load.size"),
        ({"columns": []}, "at least one"),
        ({"columns": ["load.size"] * 2}, "none twice"),
        ({"version": 3}, "version"),
        ({"sheild": True}, "shield"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(InputError, match=words):
        RestorationEnv(**options)


def test_version_0_resumes_a_scenario_of_its_case_and_no_other_case():
    env = gymnasium.make("restore_env:Restoration-ieee9-forming-v0")
    state = step(initial_state(scenario("ieee9-forming", 1)), Action(line="4-5"))[0]
    assert fits(env, state) and resume(env, state) in env.observation_space and env.unwrapped.state == state
    assert not fits(env, initial_state("ieee9"))
    with pytest.raises(InputError, match="no room for ieee9"):
        resume(env, initial_state("ieee9"))


@pytest.mark.parametrize(("version", "value"), [(0, 10 / 247.5), (1, 20 / 247.5 - 1)])
def test_the_dict_encoding_scales_a_dispatch_as_documented(version, value):
    env = RestorationEnv(version=version, encoding="dict")
    assert env.encode(Action(dispatch_mw={"G1": 10}))["dispatch"][0] == pytest.approx(value)


@pytest.mark.parametrize("make", [RestorationEnv, RestorationVectorEnv])
def test_options_that_reset_would_ignore_are_refused(make):
    with pytest.raises(InputError, match=r"got \['case'\]"):
        make().reset(options={"case": "ieee39"})


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_a_batch_has_a_time_limit_as_gymnasiums_own_does(mode):
    ours = gymnasium.make_vec("Restoration-v0", 2, max_episode_steps=3, autoreset_mode=mode)
    singles = [lambda: gymnasium.make("Restoration-v0", max_episode_steps=3)] * 2
    theirs = gymnasium.vector.SyncVectorEnv(singles, autoreset_mode=mode)
    for env in (ours, theirs):
        env.reset(seed=0)
    actions = np.array([[1, 0, 0, 0], [0, 0, 0, 0]])
    for _ in range(9):
        for one, other in zip(ours.step(actions)[:4], theirs.step(actions)[:4], strict=True):
            np.testing.assert_array_equal(one, other)


def test_a_batch_takes_an_array_of_seeds():
    env = RestorationVectorEnv(2, scenarios="test")
    np.testing.assert_array_equal(env.reset(seed=np.array([3, 4]))[0], env.reset(seed=3)[0])
    with pytest.raises(InputError, match="whole numbers"):
        env.reset(seed=[1.5, 2])


def test_with_no_autoreset_a_batch_refuses_a_step_after_the_end():
    env, waits = RestorationVectorEnv(2, autoreset_mode="Disabled", max_episode_steps=1), np.zeros((2, 4), int)
    env.reset(seed=0)
    env.step(waits)
    env.reset(options={"reset_mask": np.array([True, False])})
    with pytest.raises(InputError, match=r"episodes \[1\] have ended"):
        env.step(waits)

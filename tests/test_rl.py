"""Stable-Baselines3's adapter, demonstrations, policies and stored agents."""

import pickle

import numpy as np
import pytest
from builders import FIXTURES, battery, chain
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

from planners import Agent, Greedy, Policy, Search, demonstrations
from planners.rl import RestorationVecEnv
from restore_env import InputError, RestorationEnv, load_case, play, scenario

AIDED = {"encoding": "sequential", "scenarios": "train", "shield": True, "auto_setpoints": True}
TOY = chain(2, [(name, 1 + at % 2, 2 + at) for at, name in enumerate("ABCD")], max_steps=10)


def mean_delay(case, planner, seeds=range(10)):
    return np.mean([play(scenario(case, seed), planner).summary.weighted_delay for seed in seeds])


def test_the_adapter_gives_what_single_envs_give():
    ours, theirs = RestorationVecEnv(3, TOY, **AIDED), DummyVecEnv([lambda: RestorationEnv(TOY, **AIDED)] * 3)
    for env in (ours, theirs):
        env.seed(4)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    ends = 0
    for _ in range(30):
        masks = np.array(ours.env_method("action_masks"))
        np.testing.assert_array_equal(masks, theirs.env_method("action_masks"))
        own, other = (env.step((masks * np.arange(masks.shape[1])).argmax(1)) for env in (ours, theirs))
        for at in range(3):
            np.testing.assert_array_equal(own[at], other[at])
            np.testing.assert_array_equal(*(step[3][at].get("terminal_observation", 0) for step in (own, other)))
        ends += own[2].sum()
    assert ends


def test_ppo_adds_no_estimate_to_a_score_that_has_ended():
    case = chain(2, [("A", 2, 1)], max_steps=1)

    def rewards(env):
        model = PPO("MlpPolicy", env, n_steps=8, batch_size=8, n_epochs=1, seed=0)
        model.policy.value_net.bias.data.fill_(1000)
        return model.learn(8).rollout_buffer.rewards.max()

    assert rewards(RestorationEnv(case)) > 900
    assert rewards(RestorationEnv(case, terminate_at_max_steps=True)) <= 0
    assert rewards(RestorationVecEnv(1, case)) <= 0


def test_demonstrations_are_the_planners_episodes():
    shown = demonstrations("ieee9-storage", Search(), episodes=2, seed=5, **AIDED)
    assert shown["action_masks"][np.arange(len(shown["actions"])), shown["actions"]].all()
    assert shown["terminated"].sum() == 2
    summary = play(scenario("ieee9-storage", 6, split="train"), Search()).summary
    scale = RestorationEnv("ieee9-storage").reward_scale
    assert -scale * shown["rewards"][shown["episode"] == 1].sum() == pytest.approx(summary.weighted_delay)


@pytest.mark.parametrize("encoding", ["multi_discrete", "sequential"])
def test_demonstrations_round_setpoints_to_levels(encoding):
    case = chain(2, [("A", 1, 10)], storage=[battery(1)])
    shown = demonstrations(case, Greedy(), encoding=encoding, setpoint_levels=201)
    env = RestorationEnv(case, encoding=encoding, setpoint_levels=201)
    for action in shown["actions"]:
        env.step(action)
    assert env.state.storage_mw["S"] == pytest.approx(play(case, Greedy()).steps[-1].outcome.storage_mw["S"], abs=0.051)
    assert env.state.storage_mw["S"] > 1


def test_a_policy_sees_what_it_saw_in_the_env():
    shown, seen = demonstrations(TOY, Greedy(), seed=3, **AIDED), []

    def imitate(observation):
        seen.append(observation)
        return shown["actions"][len(seen) - 1]

    play(scenario(TOY, 3, split="train"), Policy(imitate, base=TOY, **AIDED))
    np.testing.assert_array_equal(seen, shown["observations"])


def test_an_agent_of_format_1_fits_only_its_own_case():
    with pytest.raises(InputError, match="and ieee39 has 46 entries under lines"):
        play("ieee39", Agent(agent=FIXTURES / "agent-1.npz"))


@pytest.mark.parametrize("name", ["ieee9", "ieee9-storage"])
def test_the_bundled_agents_beat_greedy_on_unseen_scenarios(name):
    agent, case = Agent(), load_case(name)
    summary = play(case, agent).summary
    assert summary.completed
    assert not summary.insecure_steps
    assert mean_delay(case, agent) < mean_delay(case, Greedy())


def test_opening_an_agent_runs_no_code(tmp_path):
    class Payload:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    np.savez(tmp_path / "a.npz", header=np.array([Payload()], object))
    (tmp_path / "b.npz").write_bytes(pickle.dumps(Payload()))
    for name in ("a.npz", "b.npz"):
        with pytest.raises(InputError, match="not an agent"):
            Agent(agent=tmp_path / name)
    assert not (tmp_path / "ran").exists()

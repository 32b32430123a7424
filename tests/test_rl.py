"""Demonstrations, training and agents."""

import pickle
import re

import numpy as np
import pytest
import torch
from builders import battery, chain, run
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

from planners import Agent, Greedy, Policy, Search, demonstrations
from planners.rl import RestorationVecEnv, training
from planners.rl.agent_file import Recipe, read_archive
from planners.rl.shaping import Shaping
from restore_env import InputError, RestorationEnv, load_case, play, save_case, scenario

AIDED = {"encoding": "sequential", "scenarios": "train", "shield": True, "auto_setpoints": True}
TOY = chain(2, [(name, 1 + at % 2, 2 + at) for at, name in enumerate("ABCD")], max_steps=10)


def train(folder, resume=False, on_steps=lambda steps: None, **recipe):
    torch.set_num_threads(1)
    made = training.Run(Recipe(**{"case": TOY, "env": AIDED} | recipe), folder, test_scenarios=0, on_steps=on_steps)
    made.train(resume=resume)
    return made.history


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


def test_shaping_charges_nothing_for_the_best_order():
    case = chain(1, [("A", 1, 1), ("B", 1, 3), ("C", 1, 2)])
    shown, batch = (
        demonstrations(case, Greedy(), encoding="sequential"),
        RestorationEnv(case, encoding="sequential")._batch,
    )
    steps = (shown[key] for key in ("observations", "rewards", "next_observations", "terminated"))
    assert Shaping(batch.shape, batch.episodes.options).rewards(*steps) == pytest.approx([0, 0, 0], abs=1e-5)
    assert shown["rewards"].sum() < 0


def test_a_short_run_learns_and_an_interrupted_one_resumes(tmp_path, monkeypatch):
    def interrupt(steps):
        if steps > 5000:
            raise KeyboardInterrupt

    monkeypatch.setattr(training, "INTERVAL_STEPS", 4096)
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path, steps=8192, on_steps=interrupt)
    assert read_archive(tmp_path / "checkpoint.npz")[0].history[-1].steps == 4096
    history = train(tmp_path, resume=True, steps=8192)
    assert [point.steps for point in history] == [0, 4096, 8192]
    assert history[-1].validation < 0.8 * history[0].validation
    assert mean_delay(TOY, Agent(agent=tmp_path)) < 1.15 * mean_delay(TOY, Search())
    assert list((tmp_path / "tensorboard").iterdir())


@pytest.mark.parametrize("algorithm", ["ppo", "dqn"])
def test_the_other_algorithms_learn(tmp_path, algorithm):
    history = train(tmp_path, algorithm=algorithm, steps=4096)
    assert history[-1].validation < history[0].validation


def test_the_command_clones_scores_and_refuses_to_overwrite(tmp_path):
    save_case(TOY, tmp_path / "toy.toml")
    arguments = (
        "train",
        "toy.toml",
        "--out",
        "agent",
        "--teacher",
        "search",
        "--demonstrations",
        60,
        "--threads",
        1,
        "--steps",
        0,
        "--test-scenarios",
        2,
    )
    done = run(*arguments, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert re.search(r"rolling +[\d.]+ +\+0.0%", done.stdout)
    assert "Shield on" in done.stdout
    assert (tmp_path / "agent" / "curve.png").exists()
    assert mean_delay(TOY, Agent(agent=tmp_path / "agent")) < 1.1 * mean_delay(TOY, Search())
    assert "--resume" in run(*arguments, cwd=tmp_path).stderr
    with pytest.raises(InputError, match="made for chain, and ieee9 has 9 entries under lines"):
        play("ieee9", Agent(agent=tmp_path / "agent"))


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

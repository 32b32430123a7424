"""Training: what the learner sees and pays, its algorithms, and the command."""

import re
import shutil

import numpy as np
import pytest
import torch
from builders import FIXTURES, battery, chain, run, unit

from planners import Agent, Search
from planners.rl import cloning, training
from planners.rl.agent_file import Recipe, read_archive
from planners.rl.episodes import play_group, unavoidable
from planners.rl.network import Scorer
from planners.rl.objective import Objective
from planners.rl.playing import new_batch
from planners.rl.views import Viewer, joined
from restore_env import Action, generate_case, initial_state, play, save_case, scenario, step
from restore_env.compiled import unpack

TOYS = [
    chain(buses, [(name, 1 + at % buses, 2 + at) for at, name in enumerate("ABCD")], max_steps=12, name=f"toy{buses}")
    for buses in (2, 3)
]
ENV = Recipe(steps=0).env


def train(folder, resume=False, on_steps=lambda steps: None, threads=1, **recipe):
    made = training.Run(
        Recipe(**{"cases": TOYS[:1]} | recipe), folder, threads=threads, test_scenarios=0, on_steps=on_steps
    )
    made.train(resume=resume)
    return made.history


def mean_delay(case, planner):
    return np.mean([play(scenario(case, seed), planner).summary.weighted_delay for seed in range(5)])


@pytest.mark.parametrize("operators", [1, 2])
def test_what_is_unavoidable_is_the_least_delay_where_nothing_is_in_the_way(operators):
    case = chain(1, [("A", 1, 1), ("B", 1, 3), ("C", 1, 2), ("D", 1, 0.5), ("E", 1, 0.7)], operators=operators)
    for state in (initial_state(case), step(initial_state(case), Action(load="D"))[0]):
        compiled, values = unpack(state)
        best = play(case.replace(loads=[x for x in case.loads if x.name not in state.loads_on]), Search())
        assert unavoidable(compiled, values[None]).item() == pytest.approx(best.summary.weighted_delay)


def test_an_episodes_regrets_add_up_to_its_delay_less_that():
    case = generate_case(1, split="train", buses=(6, 8))
    group, (compiled, values) = play_group(Scorer(), case, ENV, 0, size=4, drawn=True), unpack(initial_state(case))
    assert not group.failed.any()
    np.testing.assert_allclose(group.regrets.sum(1), group.delays - unavoidable(compiled, values[None]))
    assert len(set(group.delays)) > 1


def test_an_episode_that_ends_early_costs_more_than_the_wait_that_it_has_skipped():
    """Four blocks have to wait 30 steps for G2, and a start of G3 before that ends the episode."""
    units = [unit("G2", 1, cranking_minutes=60), unit("G3", 1, min_mw=20, max_mw=60, ramp_mw_per_minute=100, weight=1)]
    loads = [(f"D{at}", 1, 4) for at in range(6)]
    case = chain(1, loads, units, black_start={"max_mw": 9, "rating_mva": 300}, max_steps=200)
    case = case.replace(loads=[load.replace(weight=100) for load in case.loads])
    torch.manual_seed(0)
    group = play_group(Scorer(), case, ENV.replace(shield=False), 0, size=64, drawn=True)
    early = group.failed & (np.count_nonzero(group.regrets, 1) < 10)
    assert early.any()
    assert group.delays[early].min() > 400 * 30


def test_a_views_scores_do_not_depend_on_the_others_and_it_shows_like_blocks_once():
    case = chain(1, [("A", 1, 2), ("B", 1, 2), ("C", 1, 3), *((f"D{at}", 1, 1 + at / 50) for at in range(40))])
    small, scorer = Viewer(new_batch(case.replace(loads=case.loads[:3]), ENV))([0]), Scorer()
    large = Viewer(new_batch(case, ENV))([0])
    assert (small[1].tolist(), large[1][:3].tolist(), len(large[1])) == ([3, 1, 0], [3, 1, 43], 25)
    together = scorer(joined([large[0], small[0]])).detach()
    np.testing.assert_allclose(together[1, :3], scorer(small[0]).detach()[0], atol=1e-5)


def test_a_short_run_learns_and_an_interrupted_one_resumes(tmp_path, monkeypatch):
    def interrupt(steps):
        if steps > 3000:
            raise KeyboardInterrupt

    monkeypatch.setattr(training, "LEAST_INTERVAL", 2000)
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path, cases=TOYS, steps=4000, on_steps=interrupt)
    kept = read_archive(tmp_path / "checkpoint.npz")[0].history
    history = train(tmp_path, resume=True, cases=TOYS, steps=4000)
    assert (len(kept), tuple(history[:2]), len(history)) == (2, kept, 3)
    assert history[-1].validation < 0.8 * history[0].validation
    assert mean_delay(TOYS[0], Agent(agent=tmp_path)) < 1.15 * mean_delay(TOYS[0], Search())
    assert play(chain(4, [("A", 4, 3), ("B", 2, 5)]), Agent(agent=tmp_path)).summary.completed
    assert list((tmp_path / "tensorboard").iterdir())


def test_a_seed_repeats_a_run_on_two_threads(tmp_path):
    for name in "ab":
        train(tmp_path / name, cases=TOYS, scenarios=False, steps=600, threads=2)
    one, other = (read_archive(tmp_path / name / "checkpoint.npz")[1] for name in "ab")
    assert all(np.array_equal(one[key], other[key]) for key in one)


@pytest.mark.parametrize("algorithm", ["ppo", "dqn"])
def test_the_other_algorithms_learn(tmp_path, algorithm):
    history = train(tmp_path, algorithm=algorithm, steps=3000)
    assert history[-1].validation < 0.9 * history[0].validation


def test_ppo_lagrangian_learns_from_the_cost_alone_to_wait_for_a_battery(tmp_path):
    """The heavy block is secure only once the battery is connected, which is two lines away."""
    case = chain(3, [("A", 1, 10), ("B", 1, 1)], storage=[battery(3)], max_steps=12).replace_element("A", weight=20)
    history = train(tmp_path, cases=[case], scenarios=False, algorithm="ppo-lagrangian", shield=False, steps=5000)
    agent = Agent(agent=tmp_path)
    assert (play(case, agent).summary.insecure_steps, agent.aids) == (0, ("setpoints",))
    assert history[0].multiplier == 0 < history[-1].multiplier
    group = play_group(Scorer(), case, ENV.replace(shield=False), 0, size=8, drawn=True)
    assert Objective(0.0, 0.0).charges(group).sum(1).argmin() in np.flatnonzero(group.costs.any(1))


def test_an_agent_can_learn_the_setpoints(tmp_path):
    case = chain(1, [("A", 1, 10)], storage=[battery(1)], max_steps=6)
    train(tmp_path, cases=[case], scenarios=False, auto_setpoints=False, teacher="greedy", demonstrations=1, steps=0)
    plan = play(case, agent := Agent(agent=tmp_path))
    assert (plan.summary.completed, plan.summary.insecure_steps, agent.aids) == (True, 0, ("shield-ahead",))
    assert plan.steps[-1].outcome.storage_mw["S"] > 1


@pytest.mark.parametrize("version", [1, 2])
def test_a_run_of_an_older_format_goes_on_from_its_agent(tmp_path, monkeypatch, version):
    for name in ("agent.npz", "checkpoint.npz"):
        shutil.copyfile(FIXTURES / f"agent-{version}.npz", tmp_path / name)
    header = read_archive(tmp_path)[0]
    monkeypatch.setattr(training, "_VALIDATION_GRIDS", 2)
    monkeypatch.setattr(training, "_LEAST_GRIDS", 4)
    monkeypatch.setattr(cloning, "_LEAST_UPDATES", 20)
    recipe = header.recipe.replace(
        steps=header.history[-1].steps + 1, **{} if header.recipe.cases else {"buses": (6, 7)}
    )
    history = train(tmp_path, resume=True, **dict(recipe))
    assert history[0].steps == header.history[-1].steps < history[-1].steps
    assert read_archive(tmp_path)[0].format == 3
    assert (tmp_path / f"agent-format-{version}.npz").read_bytes() == (FIXTURES / f"agent-{version}.npz").read_bytes()


def test_the_command_clones_scores_and_refuses_to_overwrite(tmp_path):
    save_case(TOYS[0], tmp_path / "toy.toml")
    arguments = "train", "toy.toml", "--out", "agent", "--threads", 1, "--steps", 0, "--test-scenarios", 1
    assert "Leave out --shield" in run(*arguments, "--algorithm", "ppo-lagrangian", "--shield", cwd=tmp_path).stderr
    done = run(*arguments, "--teacher", "search", "--demonstrations", 10, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert re.search(r"rolling +[\d.]+ +\+0.0%", done.stdout)
    assert "Shield on, looking ahead" in done.stdout
    assert (tmp_path / "agent" / "curve.png").exists()
    assert mean_delay(TOYS[0], Agent(agent=tmp_path / "agent")) < 1.1 * mean_delay(TOYS[0], Search())
    assert "--resume" in run(*arguments, cwd=tmp_path).stderr

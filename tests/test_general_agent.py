"""The agent that plays any grid: its training, and the bundled one."""

import re

import numpy as np
import pytest
import torch
from builders import chain, run

from planners import Agent, Greedy, Search
from planners.rl.agent_file import GeneralRecipe, read_archive
from planners.rl.general import run as general
from planners.rl.general.episodes import Episode
from planners.rl.general.improving import costs_to_come
from restore_env import forecast_scenario, generate_case, play, save_case

TOYS = [
    chain(buses, [(name, 1 + at % buses, 2 + at) for at, name in enumerate("ABCD")], max_steps=12, name=f"toy{buses}")
    for buses in (2, 3)
]


def test_costs_to_come():
    costs = costs_to_come([Episode([0, 6, 10]), Episode([0, 6, 10, 12]), Episode([0, 90], failed=True)])
    np.testing.assert_allclose(costs, [[1, 0.4, 0, 0], [1.2, 0.6, 0.2, 0], [2, 0.5, 0.5, 0.5]])


def test_a_short_run_on_several_cases_learns_and_resumes(tmp_path):
    torch.set_num_threads(1)
    for steps in (2000, 15000):
        made = general.GeneralRun(GeneralRecipe(cases=TOYS, steps=steps), tmp_path, on_steps=lambda steps: None)
        made.train(resume=steps > 2000)
    first, _, last = read_archive(tmp_path / "checkpoint.npz")[0].history
    least = np.expm1(np.log1p([play(toy, Search()).summary.weighted_delay for toy in TOYS]).mean())
    assert last.validation - least < 0.5 * (first.validation - least)
    assert play(chain(4, [("A", 4, 3), ("B", 2, 5)]), Agent(agent=tmp_path)).summary.completed


def test_the_command_takes_several_cases(tmp_path):
    for case in TOYS:
        save_case(case, tmp_path / f"{case.name}.toml")
    both = "train", "toy2.toml", "toy3.toml", "--out", "agent", "--threads", 1
    assert "masked PPO" in run(*both, "--algorithm", "dqn", cwd=tmp_path).stderr
    done = run(*both, "--teacher", "search", "--demonstrations", 30, "--steps", 0, "--test-scenarios", 1, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert re.search(r"search +[\d.]+ +\+0.0%", done.stdout)
    assert play(TOYS[1], Agent(agent=tmp_path / "agent")).summary.completed


def test_the_bundled_agent_saw_generated_grids_alone_and_beats_greedy_on_others():
    from planners.rl.agent import _BUNDLED

    assert read_archive(_BUNDLED / "general.npz")[0].recipe.cases == ()
    agent, cases = Agent(), [generate_case(seed, buses=(8, 25)) for seed in range(8)]
    ratios = [play(x, agent).summary.weighted_delay / play(x, Greedy()).summary.weighted_delay for x in cases]
    assert np.median(ratios) < 1
    assert "general" in agent.notes[0]


@pytest.mark.parametrize("name", ["ieee9-ac", "ieee9-hydro"])
def test_the_bundled_agent_is_secure_under_a_forecast(name):
    truth, forecast = forecast_scenario(name, 0, forecast_error=0.05)
    summary = play(truth, Agent(), forecast=forecast, forecast_error=0.05).summary
    assert (summary.completed, summary.insecure_steps, summary.rejected_actions) == (True, 0, 0)

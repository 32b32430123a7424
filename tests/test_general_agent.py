"""The bundled agents that play any grid."""

import copy
import pickle

import numpy as np
import pytest
from builders import FIXTURES, ROOT, after

from planners import Agent, Greedy
from planners.rl.agent_file import read_archive
from restore_env import forecast_scenario, generate_case, load_case, play, scenario
from restore_env.envs.shield.review import LastWay


def test_the_bundled_agent_saw_generated_grids_alone_and_beats_greedy_on_others():
    from planners.rl.agent_file import BUNDLED_AGENTS

    assert read_archive(BUNDLED_AGENTS / "general.npz")[0].recipe.cases == ()
    agent, cases = Agent(), [generate_case(seed, buses=(8, 25)) for seed in range(8)]
    ratios = [play(x, agent).summary.weighted_delay / play(x, Greedy()).summary.weighted_delay for x in cases]
    assert np.median(ratios) < 1
    assert "general" in agent.notes[0]


@pytest.mark.parametrize("name", ["ieee9-ac", "ieee9-hydro"])
def test_the_bundled_agent_is_secure_under_a_forecast(name):
    truth, forecast = forecast_scenario(name, 0, forecast_error=0.05)
    summary = play(truth, Agent(), forecast=forecast, forecast_error=0.05).summary
    assert (summary.completed, summary.insecure_steps, summary.rejected_actions) == (True, 0, 0)


@pytest.mark.slow
def test_the_shield_follows_its_last_way_where_the_fallback_finds_none_afresh(monkeypatch):
    """When G30 stops cranking, a long empty line is past the band unless load has come on behind it."""
    followed, rest_from = [], LastWay.rest_from
    monkeypatch.setattr(LastWay, "rest_from", lambda *given: followed.append(rest_from(*given)) or followed[-1])
    summary = play(ROOT / "experiments/benchmark/suites/cases/case39_epri-ac.toml", Agent()).summary
    assert (summary.completed, summary.insecure_steps, any(followed)) == (True, 0, True)


@pytest.mark.parametrize(
    "make", [lambda: scenario("ieee9-ac", 1), lambda: generate_case(7, buses=(6, 14))], ids=["losses", "trust"]
)
def test_the_shield_simulates_what_its_budgets_only_estimate(make):
    """In one a block is past the budget and yet secure, and in the other a start-up is within it and yet is not."""
    summary = play(make(), Agent()).summary
    assert (summary.completed, summary.insecure_steps) == (True, 0)


@pytest.mark.parametrize("name", ["general", FIXTURES / "agent-2.npz"])
def test_a_general_agent_can_be_copied_in_mid_episode(name):
    agent = Agent(agent=name)
    actions = play("ieee9", agent).actions
    for twin in (pickle.loads(pickle.dumps(agent)), copy.deepcopy(agent)):
        assert twin.act(after(load_case("ieee9"), *map(vars, actions[:3]))[0]) == actions[3]


def test_a_bundled_agent_plays_only_its_own_case_and_its_variations():
    def is_general(case):
        agent = Agent()
        agent.reset(case)
        return "A general agent" in agent.notes[0]

    nine = load_case("ieee9")
    assert not any(map(is_general, (nine, nine.replace(restart_minutes=31), scenario(nine, 1))))
    assert all(map(is_general, (load_case("ieee9-reheat"), nine.replace(reference_delay_s=5))))
    assert after(nine, {"line": "1-4"})[1] == after(nine.replace(restart_minutes=31), {"line": "1-4"})[1]

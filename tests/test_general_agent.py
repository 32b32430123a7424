"""The bundled agents that play any grid."""

import numpy as np
import pytest

from planners import Agent, Greedy
from planners.rl.agent_file import read_archive
from restore_env import forecast_scenario, generate_case, play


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

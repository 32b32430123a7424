"""Scores that users have published with what version 0.2.0 added. Each figure is what that version gives.

Plans for a case with a band now keep further limits, so most of those are confirmed by PYPOWER in place of a figure.
"""

import zlib

import numpy as np
import pytest
from builders import FIXTURES, ROOT

from planners import Greedy, Random, Search
from restore_env import RestorationEnvV1, forecast_scenario, generate_case, load_case, play, replay, scenario

PLANNERS = {"greedy": Greedy, "random": Random}
ISLANDS = ROOT / "experiments/benchmark/suites/cases/ieee9-islands.toml"


def blend(values):
    """A mean with uneven weights, which any one value moves."""
    values = np.array([value or 0.0 for value in values], float)
    return float(values @ (2 + np.cos(np.arange(len(values))))) / len(values)


def drawn(source, seed):
    if source == "generated":
        return generate_case(seed, buses=(6, 60))
    case = load_case(ISLANDS if source == "ieee9-islands" else source)
    return case if seed is None else scenario(case, seed)


@pytest.mark.parametrize(
    ("source", "seed", "planner", "delay", "nadirs"),
    [
        ("ieee9-hydro", 1, "greedy", 1776.3617, -1.0089098),
        ("ieee9-hydro", None, "random", 3214.5, -0.3717072),
    ],
)
def test_plans(source, seed, planner, delay, nadirs):
    plan = play(drawn(source, seed), PLANNERS[planner]())
    blended = blend(step.outcome.nadir_hz for step in plan.steps)
    assert (plan.summary.weighted_delay, blended) == pytest.approx((delay, nadirs), abs=1e-6)


def test_a_stored_plan_with_ties():
    assert replay("rts73", FIXTURES / "rts73-greedy-2.json").summary.weighted_delay == pytest.approx(
        211247.3618, abs=1e-6
    )


def test_a_forecast_with_surprises():
    truth, told = forecast_scenario("ieee9-ac", 2, forecast_error=0.1, surprises=True)
    summary = play(truth, Greedy(), forecast=told, forecast_error=0.1).summary
    assert summary.weighted_delay == pytest.approx(4697.6671, abs=1e-6)


@pytest.mark.parametrize(("source", "delay"), [("ieee9-hydro", 1446.2), ("ieee9-islands", 945.5)])
def test_search_is_at_most_half_a_percent_worse(source, delay):
    assert play(drawn(source, None), Search()).summary.weighted_delay <= 1.005 * delay


@pytest.mark.parametrize(
    ("source", "seed", "rewarded", "observed", "checksum"),
    [
        ("ieee9-hydro", 0, -0.4115142, 145.24007, 2244931896),
        ("generated", 0, -0.2296522, 39.94161, 2167327802),
        ("generated", 3, -3.1151439, 63.77077, 1868573661),
    ],
)
def test_v1_episodes_of_random_allowed_choices(source, seed, rewarded, observed, checksum):
    options = {"encoding": "sequential", "shield": seed % 2 == 0, "auto_setpoints": True}
    env = RestorationEnvV1(source, **options, **{"buses": (6, 30)} if source == "generated" else {})
    env.reset(seed=seed)
    stream, rewards, seen, masks = np.random.RandomState(seed), [], [], 0
    while not env.state.end and len(seen) < 400:
        mask = env.action_masks()
        observation, reward, *_ = env.step((mask * stream.random_sample(len(mask))).argmax())
        masks = zlib.crc32(mask, masks)
        rewards.append(reward)
        seen.append(100 * blend(observation))
    assert (blend(rewards), masks) == (pytest.approx(rewarded, abs=1e-6), checksum)
    assert blend(seen) == pytest.approx(observed, abs=1e-4)  # observations are single precision

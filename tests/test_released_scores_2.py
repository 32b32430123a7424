"""Scores that users have published with what version 0.2.0 added. Each figure is what that version gives."""

import zlib
from functools import partial

import numpy as np
import pytest
from builders import FIXTURES, ROOT

from planners import Agent, Greedy, Random, Search
from restore_env import RestorationEnvV1, forecast_scenario, generate_case, load_case, play, replay, scenario

PLANNERS = {"greedy": Greedy, "random": Random, "agent": partial(Agent, agent="general-1")}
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
    ("source", "seed", "planner", "delay", "nadirs", "voltages"),
    [
        ("ieee9-hydro", 1, "greedy", 1776.3617, -1.0089098, 0.0000000),
        ("ieee9-hydro", None, "random", 3214.5, -0.3717072, 0.0000000),
        ("ieee9-ac", 1, "greedy", 4136.056, -0.4604929, 2.1365248),
        ("ieee9-ac", None, "random", 3214.5, -1.7875841, 2.0238981),
        ("ieee9-islands", 1, "greedy", 1010.9206, -0.6807243, 2.0242088),
        ("ieee39-ac", None, "greedy", 63228.7831, -0.8297214, 2.1419487),
        ("rts73", None, "random", 292936.7861, -1.7078498, 2.1114244),
        ("generated", 1, "greedy", 8429.8129, -0.8122739, 2.0427777),
        ("generated", 5, "greedy", 3722.7382, -0.7463598, 2.0487954),
        ("generated", 7, "random", 4996.6296, -1.7383019, 1.9392451),
        ("ieee9-ac", None, "agent", 4001.6, -0.5157854, 2.1339374),
        ("ieee9-islands", None, "agent", 947.5, -0.6712147, 2.0686638),
    ],
)
def test_plans(source, seed, planner, delay, nadirs, voltages):
    plan = play(drawn(source, seed), PLANNERS[planner]())
    blends = [blend(getattr(step.outcome, key) for step in plan.steps) for key in ("nadir_hz", "voltage_max_pu")]
    assert (plan.summary.weighted_delay, *blends) == pytest.approx((delay, nadirs, voltages), abs=1e-6)


def test_a_stored_plan_with_ties():
    assert replay("rts73", FIXTURES / "rts73-greedy-2.json").summary.weighted_delay == pytest.approx(
        211247.3618, abs=1e-6
    )


def test_a_forecast_with_surprises():
    truth, told = forecast_scenario("ieee9-ac", 2, forecast_error=0.1, surprises=True)
    summary = play(truth, Greedy(), forecast=told, forecast_error=0.1).summary
    assert summary.weighted_delay == pytest.approx(4697.6671, abs=1e-6)


@pytest.mark.parametrize(("source", "delay"), [("ieee9-hydro", 1446.2), ("ieee9-ac", 4001.6), ("ieee9-islands", 945.5)])
def test_search_is_at_most_half_a_percent_worse(source, delay):
    assert play(drawn(source, None), Search()).summary.weighted_delay <= 1.005 * delay


@pytest.mark.parametrize(
    ("source", "seed", "rewarded", "observed", "checksum"),
    [
        ("ieee9-hydro", 0, -0.4115142, 145.24007, 2244931896),
        ("ieee39-ac", 1, -11.6217276, 179.34981, 3830126781),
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

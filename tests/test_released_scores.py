"""Scores that users have published. Each figure is what version 0.1.0 gives."""

import zlib

import numpy as np
import pytest

from planners import Agent, Greedy, Random, Search
from restore_env import RestorationEnv, play, scenario

PLANNERS = {"greedy": Greedy, "random": Random, "search": Search, "ppo": Agent}
ENCODINGS = {
    "multi": {},
    "auto": {"auto_setpoints": True},
    "levels": {"encoding": "sequential", "shield": True, "setpoint_levels": 3},
    "aided": {"encoding": "sequential", "shield": True, "auto_setpoints": True, "scenarios": "train"},
}


def scores(case, seed, planner):
    summary = play(case if seed is None else scenario(case, seed), PLANNERS[planner]()).summary
    return summary.weighted_delay, summary.worst_nadir_hz, summary.insecure_steps


def episode(case, encoding):
    """Of random play: the return, a weighted mean of the observations, and a checksum of the masks."""
    env, stream = RestorationEnv(case, **ENCODINGS[encoding]), np.random.RandomState(0)
    env.reset(seed=1)
    sizes = getattr(env.action_space, "nvec", None)
    total, seen, checksum = 0.0, [], 0
    while not env.state.end:
        mask = env.action_masks()
        chances = mask * stream.random_sample(len(mask))
        action = chances.argmax() if sizes is None else [x.argmax() for x in np.split(chances, np.cumsum(sizes)[:-1])]
        observation, reward, *_ = env.step(action)
        total, checksum = total + reward, zlib.crc32(mask, checksum)
        seen.append(observation @ np.cos(np.arange(len(observation))))
    return total, float(np.mean(seen)), checksum


@pytest.mark.parametrize(
    ("case", "seed", "planner", "delay", "nadir_hz", "insecure"),
    [
        ("ieee9", None, "greedy", 4173.5, -0.929576, 0),
        ("ieee9", None, "random", 3214.5, -6.334327, 15),
        ("ieee9", None, "search", 3738.2, -0.929576, 0),
        ("ieee9", None, "ppo", 3738.2, -0.929576, 0),
        ("ieee9-storage", None, "greedy", 1415.2, -0.999976, 0),
        ("ieee9-storage", None, "random", 3222.5, -6.334327, 15),
        ("ieee9-storage", None, "ppo", 1414.6, -0.99998, 0),
        ("ieee9-reheat", None, "greedy", 2039.4, -0.995407, 0),
        ("ieee39", None, "greedy", 59844.8759, -0.999963, 0),
        ("ieee118", None, "random", 224435.2398, -2.248835, 8),
        ("ieee9", 1, "search", 1903.0392, -0.986121, 0),
        ("ieee9-storage", 2, "ppo", 1592.2, -0.999921, 0),
        ("ieee9-reheat", 3, "greedy", 2117.7542, -0.985691, 0),
        ("ieee39", 0, "greedy", 77427.3264, -0.999662, 0),
    ],
)
def test_plans(case, seed, planner, delay, nadir_hz, insecure):
    assert scores(case, seed, planner) == (pytest.approx(delay, abs=1e-4), pytest.approx(nadir_hz, abs=1e-6), insecure)


@pytest.mark.parametrize(("case", "delay"), [("ieee9-storage", 1414.0), ("ieee39", 52575.9047)])
def test_search_may_only_get_better(case, delay):
    found, _, insecure = scores(case, None, "search")
    assert (found <= delay, insecure) == (True, 0)


@pytest.mark.parametrize(
    ("case", "encoding", "total", "seen", "checksum"),
    [
        ("ieee9-storage", "multi", -170.146436, 1.633414, 42842751),
        ("ieee9-storage", "auto", -171.125702, -0.069635, 3898555161),
        ("ieee9-storage", "levels", -20.330886, -1.816756, 1428643969),
        ("ieee9-storage", "aided", -15.782098, 0.960422, 2660282372),
        ("ieee39", "multi", -234.605467, 2.945038, 290719230),
        ("ieee9-reheat", "aided", -12.068508, -4.250048, 3411139046),
    ],
)
def test_v0_episodes(case, encoding, total, seen, checksum):
    assert episode(case, encoding) == (pytest.approx(total, abs=1e-6), pytest.approx(seen, abs=1e-5), checksum)

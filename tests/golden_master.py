"""What the released cases give, step by step. `python tests/golden_master.py` stores it; only do that on a release."""

import json
import zlib
from functools import partial

import numpy as np
from builders import FIXTURES, ROOT

from planners import Agent, Greedy, Random, Search
from restore_env import (
    RestorationEnv,
    RestorationEnvV1,
    forecast_scenario,
    generate_case,
    load_case,
    play,
    replay,
    scenario,
)

STORED = FIXTURES / "golden-master.json"
PLANNERS = {
    "greedy": Greedy,
    "random": Random,
    "search": Search,
    "agent": partial(Agent, agent="general-1"),
}
ISLANDS = ROOT / "experiments/benchmark/suites/cases/ieee9-islands.toml"
SCALARS = ("nadir_hz", "zenith_hz", "cost", "disturbance_mw", "voltage_min_pu", "voltage_max_pu", "losses_mw")
BY_NAME = ("dispatch_mw", "storage_mw", "terminal_pu", "reactive_mvar", "shunt_mvar")


def blend(values):
    """A mean with uneven weights, which any one value moves."""
    values = np.array([value or 0.0 for value in values], float)
    return float(values @ (2 + np.cos(np.arange(len(values))))) / max(len(values), 1)


def of_plan(plan):
    outcomes = [step.outcome for step in plan.steps]
    words = [
        ([step.action.names(part) for part in ("line", "load", "generator", "storage")], step.outcome.violations)
        for step in plan.steps
    ]
    figures = {"orders": zlib.crc32(repr(words).encode()), "delay": plan.summary.weighted_delay}
    figures |= {key: blend(getattr(x, key) for x in outcomes) for key in SCALARS}
    return figures | {key: blend(value for x in outcomes for value in getattr(x, key).values()) for key in BY_NAME}


def planned(source, seed, planner):
    if source == "generated":
        case = generate_case(seed, buses=(6, 60))
    else:
        case = load_case(ISLANDS if source == "ieee9-islands" else source)
        case = case if seed is None else scenario(case, seed)
    return of_plan(play(case, PLANNERS[planner]()))


def replayed(source, plan):
    return of_plan(replay(source, FIXTURES / plan))


def forecast(source, seed, planner):
    truth, told = forecast_scenario(source, seed, forecast_error=0.1, surprises=True)
    return of_plan(play(truth, PLANNERS[planner](), forecast=told, forecast_error=0.1))


def episode(version, source, seed):
    """Random allowed choices."""
    options = {"encoding": "sequential", "shield": seed % 2 == 0, "auto_setpoints": True}
    options |= {"buses": (6, 30)} if source == "generated" else {}
    env, stream = (RestorationEnv, RestorationEnvV1)[version](source, **options), np.random.RandomState(seed)
    env.reset(seed=seed)
    rewards, seen, checksum = [], [], 0
    while not env.state.end and len(seen) < 400:
        mask = env.action_masks()
        observation, reward, *_ = env.step((mask * stream.random_sample(len(mask))).argmax())
        checksum = zlib.crc32(mask, checksum)
        rewards.append(reward)
        seen.append(100 * blend(observation))
    return {"masks": checksum, "rewards": blend(rewards), "observations": blend(seen)}


SMALL = ("ieee9", "ieee9-storage", "ieee9-reheat", "ieee9-hydro", "ieee9-ac", "ieee9-islands")
RUNS = {
    " ".join(map(str, (run.__name__, *arguments))): partial(run, *arguments)
    for run, arguments in [
        *((planned, (name, seed, x)) for name in SMALL for seed in (None, 1) for x in ("greedy", "random", "search")),
        *((planned, (name, None, x)) for name in ("ieee39", "ieee39-ac", "rts73") for x in ("greedy", "search")),
        *((planned, (name, None, "random")) for name in ("ieee39-ac", "ieee118", "ieee118-ac", "rts73")),
        *((planned, ("generated", seed, x)) for seed in range(12) for x in ("greedy", "random")),
        *((planned, (name, None, "agent")) for name in ("ieee9-ac", "ieee9-hydro", "ieee9-islands")),
        (replayed, ("rts73", "rts73-greedy-2.json")),
        *((forecast, (name, 2, x)) for name in ("ieee9-storage", "ieee9-ac") for x in ("greedy", "search")),
        *((episode, (0, name, seed)) for name in ("ieee9-storage", "ieee9-ac") for seed in (0, 1)),
        *((episode, (1, name, seed)) for name in ("ieee9-hydro", "ieee39-ac", "rts73") for seed in (0, 1)),
        *((episode, (1, "generated", seed)) for seed in range(4)),
    ]
}

if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {json.dumps(run())}" for name, run in RUNS.items())
    STORED.write_text("{\n" + ",\n".join(rows) + "\n}\n")

"""What the engine does on format 1 cases, in enough detail to show any change of behaviour.

`python tests/golden.py` writes the record afresh. Do that only for a change that is meant.
"""

import functools
import json
import lzma
import sys
import warnings
import zlib

import numpy as np
from builders import FIXTURES, random_case

from planners import Agent, FivePercent, Greedy, Random, Search
from restore_env import RestorationEnv, explain, load_case, play, scenario

RECORD = FIXTURES / "golden.json.xz"
SMALL, LARGE = ("ieee9", "ieee9-storage", "ieee9-reheat"), ("ieee39", "ieee118")
SEQUENTIAL = {"encoding": "sequential"}
ENCODINGS = {
    "multi": {},
    "auto": {"auto_setpoints": True},
    "dict": {"encoding": "dict"},
    "levels": SEQUENTIAL | {"shield": True, "setpoint_levels": 3},
    "aided": SEQUENTIAL | {"shield": True, "auto_setpoints": True},
}
FIGURES = "nadir_hz zenith_hz rocof_hz_per_s cost disturbance_mw storage_step_mw served_mw"
POWERS = "dispatch_mw startup_mw storage_mw charge_mwh"


def blend(values):
    """One number that any of many would change."""
    values = np.array(list(values), float)
    return float(values @ np.cos(np.arange(len(values))))


def outcome_row(fields):
    faults = [
        list(dict(x if isinstance(x, dict) else vars(x)).values()) for x in (*fields["rejected"], *fields["forced"])
    ]
    figures = [fields[key] for key in FIGURES.split()] + [blend(fields[key].values()) for key in POWERS.split()]
    return [fields["secure"], fields["settled"], fields["end"], fields["end_reason"], faults, *figures]


def plan_record(case, planner):
    plan = play(case, planner)
    steps = [
        [x.action.line, x.action.load, x.action.generator, x.action.storage, *outcome_row(vars(x.outcome))]
        for x in plan.steps
    ]
    score = [plan.summary.objective, plan.summary.weighted_delay, plan.summary.energy_not_served_mwh]
    reasons = [[x.name, x.limit, x.reason] for x in explain(case, plan)] if len(case.buses) < 30 else []
    return [score, steps, reasons]


def episode_record(case, options, steps):
    env, stream = RestorationEnv(case, **options), np.random.RandomState(0)
    rows = [blend(env.reset(seed=1)[0]) / 100]
    while len(rows) < steps and not env.state.end:
        mask = env.action_masks()
        sizes = [len(mask)] if "sequential" in options.values() else env._batch.shape.part_sizes
        allowed = np.split((mask + 0.2 * (len(sizes) > 1)) * stream.random_sample(len(mask)), np.cumsum(sizes)[:-1])
        action = np.array([part.argmax() for part in allowed])
        if options.get("encoding") == "dict":
            action = dict(zip(("line", "load", "generator", "storage"), action, strict=False))
            for key, count in (("setpoint", len(case.storage)), ("dispatch", len(case.generators))):
                action |= {key: stream.random_sample(count) / 3, f"use_{key}": stream.random_sample(count) < 0.3}
        observation, reward, terminated, truncated, info = env.step(action)
        rows.append([zlib.crc32(mask), blend(observation) / 100, reward, terminated, truncated])
        rows[-1] += outcome_row(info) if "step" in info else []
    return rows


def scenario_record(name, seed, split):
    case = scenario(name, seed, split=split)
    units = [
        value for x in case.generators for value in (x.inertia_s, x.cranking_mw, x.cranking_minutes, x.governor.uo)
    ]
    sizes = [value for x in case.loads for value in (x.mw, x.mvar, x.weight)] + [x.initial_mwh for x in case.storage]
    return [case.name, blend(units), blend(sizes), [x.name for x in case.lines if not x.in_service]]


def bundled(name):
    case, small = load_case(name), name in SMALL
    planners = {"greedy": Greedy(), "random": Random(seed=1), "search": Search(effort=1 if small else 0.15)}
    planners |= {"five-percent": FivePercent(time_limit=0)} if small else {}
    planners |= {"ppo": Agent()} if name in SMALL[:2] else {}
    found = {key: plan_record(case, planner) for key, planner in planners.items()}
    found |= {key: episode_record(case, options, 200 if small else 60) for key, options in ENCODINGS.items()}
    draws = [(seed, split) for seed in range(4) for split in ("test", "train")] if small else [(0, "test")]
    return found | {"scenarios": [scenario_record(name, *draw) for draw in draws]}


def randomised(first):
    found = {}
    for seed in range(first, first + 20):
        case = random_case(seed)
        found |= {f"{seed} {type(x).__name__}": plan_record(case, x) for x in (Greedy(), Random(), Search(effort=0.1))}
        found |= {f"{seed} {key}": episode_record(case, options, 25) for key, options in ENCODINGS.items()}
    return found


PARTS = {name: functools.partial(bundled, name) for name in SMALL + LARGE}
PARTS |= {f"random-{first}": functools.partial(randomised, first) for first in (0, 20)}


def differences(ours, stored, place=""):
    """Where two records differ by more than rounding."""
    if isinstance(stored, dict) and ours.keys() == stored.keys():
        return [found for key in stored for found in differences(ours[key], stored[key], f"{place}/{key}")[:1]]
    if isinstance(stored, list) and isinstance(ours, list) and len(ours) == len(stored):
        pairs = enumerate(zip(ours, stored, strict=True))
        return next(filter(None, (differences(*pair, f"{place}/{at}") for at, pair in pairs)), [])
    close = isinstance(stored, float) and abs(ours - stored) <= 1e-6
    return [] if close or ours == stored else [f"{place}: {str(ours)[:200]} was {str(stored)[:200]}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    text = json.dumps({name: make() for name, make in PARTS.items()})
    text = json.dumps(json.loads(text, parse_float=lambda word: round(float(word), 8)), separators=(",", ":"))
    with open(sys.argv[1] if sys.argv[1:] else RECORD, "wb") as file:
        file.write(lzma.compress(text.encode()))

"""Hydro, gas and PID governors, and every shortcut round the simulator, against scipy and plain simulation."""

import copy
import random

import numpy as np
import pytest
from builders import GAS, HYDRO, PID, after, any_governor, battery, chain, mixed_case, unit

from experiments.speed.reference_model import reference_response
from planners import Greedy, Search
from restore_env import (
    Action,
    InputError,
    Load,
    RestorationEnv,
    State,
    frequency_trace,
    initial_state,
    load_case,
    play,
    replay,
    save_case,
    step,
)
from restore_env.compiled import CompiledCase, unpack
from restore_env.toolkit import is_dead_end, largest_pickup_mw, try_steps


def island(governors, outputs, step_mw, **changes):
    """The state of 100 MW units on one bus, in which the load "step" is to come."""
    sizes = {"max_mw": 100, "inertia_s": 4, "ramp_mw_per_minute": 1000}
    others = [unit(f"G{at}", 1, governor=x, **sizes) for at, x in enumerate(governors[1:], 2)]
    loads = [("base", 1, sum(outputs)), ("step", 1, step_mw)]
    case = chain(1, loads, others, black_start=sizes | {"governor": governors[0]}, **changes)
    dispatch = {f"G{at}": mw for at, mw in enumerate(outputs, 1)}
    return after(case, *({"generator": x.name} for x in others), {"load": "base", "dispatch_mw": dispatch})[0]


@pytest.mark.parametrize(
    ("governors", "output_mw", "step_mw", "delay_s", "nadir_hz"),
    [
        ([HYDRO], 0, 2, 0, -0.2759),
        ([HYDRO], 60, 2, 0, -0.3421),
        ([HYDRO], 20, 5, 0, -0.7412),
        ([HYDRO], 20, 5, 20, -0.8599),
        ([HYDRO.replace(tw=2.5)], 60, 2, 0, -0.5220),
        ([GAS], 20, 15, 0, -0.3350),
        ([GAS], 20, 15, 20, -0.6581),
        ([GAS], 85, 10, 0, -0.2237),
        ([PID], 20, 5, 0, -0.1921),
        ([PID], 20, 15, 0, -0.6694),
        ([PID], 20, 15, 20, -0.9562),
        ([HYDRO, GAS, PID], 40, 20, 0, -0.2684),
    ],
)
def test_reference_nadirs(governors, output_mw, step_mw, delay_s, nadir_hz):
    state = island(governors, [output_mw] * len(governors), step_mw, reference_delay_s=delay_s)
    assert step(state, Action(load="step"))[1].nadir_hz == pytest.approx(nadir_hz, abs=2e-3)


def test_a_long_penstock_at_high_output_never_settles():
    _, outcome = step(island([HYDRO.replace(tw=2.5)], [90], 1), Action(load="step"))
    assert outcome.nadir_hz < -2
    assert not outcome.settled


def random_step(seed):
    r = random.Random(seed)
    governors = [any_governor(r) for _ in range(r.randint(1, 4))]
    outputs = [r.choice([0, r.uniform(0, 85), r.uniform(0, 85), 100]) for _ in governors[1:]]
    changes = {
        "frequency_hz": r.choice([50, 60]),
        "load_damping": r.choice([0, 0, 2]),
        "reference_delay_s": r.choice([0, 0, 5, 20]),
        "storage": [battery(1, time_constant_s=r.choice([0, 1]))],
    }
    state = island(governors, [r.uniform(3, 85), *outputs], r.uniform(0.5, 10), **changes)
    return state, Action(load="step", storage="S", storage_mw={"S": r.choice([0, r.uniform(-3, 3)])})


@pytest.mark.parametrize("first", range(0, 200, 20))
def test_large_numbers_of_mixed_islands_agree_with_scipy(first):
    for seed in range(first, first + 20):
        state, action = random_step(seed)
        _, outcome = step(state, action)
        nadir, zenith, residual = reference_response(state, outcome, rtol=1e-8, atol=1e-11, samples=12_001)
        assert (outcome.nadir_hz, outcome.zenith_hz) == pytest.approx((nadir, zenith), abs=2e-3), seed
        assert outcome.settled == (residual <= 0.1), seed


def afresh(state):
    """The same state, of an engine that remembers nothing."""
    return State(CompiledCase(state.case), unpack(state)[1])


def test_remembered_answers_are_those_of_a_fresh_simulation():
    for seed in range(25):
        r = random.Random(seed)
        governors = [any_governor(r) for _ in range(2)]
        start = island(governors, [50, 50], r.uniform(1, 8), reference_delay_s=r.choice([0, 10]))
        for mw in (50, 20, 99, 100, 0, 50, 1, 20):  # the same step from other outputs, near the stops too
            state = step(start, Action(dispatch_mw={"G1": mw}))[0]
            assert step(state, Action(load="step"))[1] == step(afresh(state), Action(load="step"))[1]


def test_stopping_early_loses_nothing():
    """A longer interval stops at a far smaller motion, and its first two minutes hold the same extremes."""
    stopped = 0
    for seed in range(200, 260):
        state, action = random_step(seed)
        outcome, (_, hz) = step(state, action)[1], frequency_trace(state, action)
        if hz[-1] == hz[-50]:
            stopped += 1
            *extremes, residual = reference_response(state, outcome, rtol=1e-8, atol=1e-11)
            assert extremes == pytest.approx([outcome.nadir_hz, outcome.zenith_hz], abs=2e-3)
            assert residual == pytest.approx(abs(hz[-1]), abs=2e-4)
    assert stopped > 10


def test_the_limit_found_by_bisection_is_secure():
    for seed in range(60):
        r = random.Random(seed)
        governors = [any_governor(r) for _ in range(r.randint(1, 3))]
        outputs, changes = [r.uniform(0, 80) for _ in governors], {"reference_delay_s": r.choice([0, 10])}
        mw = largest_pickup_mw(island(governors, outputs, 1, **changes))
        assert step(island(governors, outputs, mw, **changes), Action(load="step"))[1].secure, seed


def test_the_shield_allows_exactly_the_loads_that_are_secure():
    struck = 0
    for seed in range(25):
        env = RestorationEnv(mixed_case(seed, batteries=False), encoding="sequential", shield=True)
        case, r, chosen = env.case, random.Random(seed), {}
        choices = [(None, None)] + [
            (part, x.name)
            for part, group in (("line", case.lines), ("load", case.loads), ("generator", case.generators))
            for x in group
        ]
        while not env.state.end and env.state.step < 12:
            allowed = np.flatnonzero(env.action_masks()).tolist()
            loads = {choices[at][1] for at in allowed if choices[at][0] == "load"}
            trials = try_steps([(env.state, Action(**chosen, load=x.name)) for x in case.loads])
            secure = {x.name for x, trial in zip(case.loads, trials, strict=True) if trial}
            if loads and (secure or try_steps([(env.state, Action(**chosen))])[0]):
                assert loads == secure, seed
                legal = try_steps([(env.state, Action(**chosen, load=x.name)) for x in case.loads], simulate=False)
                struck += sum(map(bool, legal)) > len(secure)
            part, name = choices[choice := r.choice(allowed)]
            chosen = {} if "step" in env.step(choice)[4] else chosen | ({part: name} if part else {})
    assert struck > 10


def test_a_larger_step_can_be_the_safer_one_and_the_shield_knows():
    """When a unit stops cranking, a small pick-up leaves a surplus that swings a hydro unit below the limit."""
    helper = unit("X", 1, cranking_mw=25, cranking_minutes=2, inertia_s=0, min_mw=1, ramp_mw_per_minute=0.1)
    sizes = {"max_mw": 100, "inertia_s": 4, "ramp_mw_per_minute": 1000, "governor": HYDRO.replace(tw=2.2)}
    case = chain(1, [("base", 1, 50), ("small", 1, 1), ("large", 1, 24)], [helper], black_start=sizes)
    env = RestorationEnv(case, encoding="sequential", shield=True)
    env.step(Action(load="base", generator="X"))
    assert [step(env.state, Action(load=name))[1].secure for name in ("small", "large")] == [False, True]
    twin = copy.deepcopy(env)
    while not twin.action_masks()[1:4].any():
        twin.step(0)
    assert twin.action_masks()[1:4].tolist() == [False, False, True]


def test_where_the_look_ahead_sees_no_dead_end_greedy_play_is_secure():
    seen = 0
    for seed in range(40):
        case = mixed_case(seed, batteries=False)
        if seed % 4 == 0:  # an island so large that the look-ahead would trust small steps under IEEEG1
            more = [unit(f"H{at}", 1, max_mw=20, governor=HYDRO, cranking_minutes=6) for at in range(12)]
            case = case.replace(generators=[*case.generators, *more])
        state, policy = initial_state(case), Greedy()
        while not state.end and state.step < 30:
            trusted = bool({"cranking", "ramping"} & set(state.phases.values())) and not is_dead_end(state)
            state, outcome = step(afresh(state), policy.act(state))
            assert outcome.secure or not trusted, seed
            seen += trusted
    assert seen > 100


def test_plans_for_mixed_cases_are_secure_and_no_worse_than_greedy():
    for seed in range(25):
        case = mixed_case(seed)
        ours, greedy = play(case, Search(effort=0.2)), play(case, Greedy()).summary
        assert replay(case, ours).summary.insecure_steps + ours.summary.rejected_actions == 0, seed
        if greedy.completed and not greedy.insecure_steps:
            assert ours.summary.completed
            assert ours.summary.weighted_delay <= greedy.weighted_delay + 1e-6


def test_governors_in_case_files(tmp_path):
    case = island([HYDRO, GAS, PID], [1, 1, 1], 1).case.replace(loads=[Load(name="A", bus=1, mw=1, cold_factor=2)])
    save_case(case, path := tmp_path / "c.toml")
    assert load_case(path) == case
    text = path.read_text()
    assert "format = 4" in text
    for old, new, words in (("HYGOV", "HYGOW", "Did you mean 'HYGOV'"), ("velm", "uo", "governor: unknown key 'uo'")):
        path.write_text(text.replace(old, new))
        with pytest.raises(InputError, match=words):
            load_case(path)

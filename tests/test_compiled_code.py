"""No call can crash the interpreter, and the cache of compiled code is never stale and never fatal."""

import contextlib
import os
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from builders import battery, chain, random_case

import planners
from planners.rl import RestorationVecEnv
from restore_env import (
    Action,
    InputError,
    RestorationEnv,
    RestorationVectorEnv,
    State,
    explain,
    frequency_trace,
    initial_state,
    load_case,
    play,
    step,
)
from restore_env._jit import code_cache


@pytest.mark.parametrize("mask", [np.ones((4, 4), bool), [True] * 5, [True], True, ["a"] * 4, None])
def test_a_reset_mask_of_the_wrong_shape(mask):
    with pytest.raises(InputError, match="reset_mask"):
        RestorationVectorEnv(4).reset(options={"reset_mask": mask})


def test_a_batch_env_that_is_told_a_wrong_size():
    env = RestorationVecEnv(2, "ieee9")
    env.set_attr("num_envs", 5000)
    with pytest.raises(IndexError):
        env._env.reset()
    with contextlib.suppress(ValueError, IndexError):
        env.step(np.zeros((2, 4), int))


def last_allowed(observation, action_masks):
    return np.flatnonzero(action_masks)[-1]


def test_a_policy_on_a_state_of_another_case():
    rated = load_case("ieee39")
    unrated = rated.replace(lines=[line.replace(rating_mw=None) for line in rated.lines])
    rewired = rated.replace_element(rated.lines[0].name, to_bus="20")
    state = initial_state(rated)
    for action in play(rated, planners.Greedy()).actions[:100]:
        state = step(state, action)[0]
    actions = []
    for case in (rated, unrated, rewired, load_case("ieee9")):
        policy = planners.Policy(last_allowed, encoding="sequential")
        policy.reset(case)
        actions.append(policy.act(state))
    assert actions == actions[:1] * 4


def test_any_planner_on_any_state():
    r, states = random.Random(0), []
    for seed in range(12):
        state, leader = initial_state(random_case(seed).replace(max_steps=r.randint(1, 9))), planners.Random(seed=seed)
        while not state.end:
            states.append(state := step(state, leader.act(state))[0])
    quick = [
        planners.Greedy(),
        planners.Random(),
        planners.Search(effort=0.05),
        planners.Policy(last_allowed, encoding="sequential"),
    ]
    for state in r.sample(states, 30):
        for planner in quick:
            action = planner.act(state)
            assert (
                action == Action() if state.end else not step(state, action)[1].rejected or step(state, action)[1].end
            )


@pytest.mark.parametrize(
    "case",
    [
        chain(1),
        chain(1, max_steps=1, storage=[battery(1)]),
        chain(3, lines=[]),
        chain(2, [("A", 2, 0), ("B", 2, 1e6)], rating_mw=1e-9),
        chain(2, [("A", 2, 1)], rating_mw=1, storage=[battery(2, name=f"S{at}", max_mw=1e-6) for at in range(2)]),
    ],
)
def test_cases_at_the_edge(case):
    for planner in (
        planners.Greedy(),
        planners.Search(),
        planners.Policy(last_allowed, encoding="sequential", shield=True),
    ):
        plan = play(case, planner)
        assert plan.summary.end in ("completed", "out of steps")
        assert len(explain(case, plan)) <= len(plan.steps)


def test_states_and_traces_of_the_wrong_size():
    state = initial_state("ieee39")
    with pytest.raises(InputError, match="by hand"):
        State(state._compiled, np.zeros(3))
    with pytest.raises(InputError, match="samples"):
        frequency_trace(state, Action(), samples=10**12)


@pytest.mark.filterwarnings("ignore:a masked choice")
def test_threads_that_share_an_env_take_turns():
    env = RestorationEnv("ieee39", encoding="sequential")

    def use(seed):
        for choice in np.random.default_rng(seed).integers(env.action_space.n, size=1500):
            if any(env.step(choice)[2:4]):
                env.reset()
        return env.action_masks().shape

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(use, range(4))) == {(env.action_space.n,)}


@pytest.fixture
def compiled(tmp_path):
    """Runs a package whose compiled code reads a constant from a file that has no compiled code."""
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "sizes.py").write_text("AT = 1\n")
    (tmp_path / "mine" / "code.py").write_text(
        "from restore_env._jit.jit import jit, jit_shared, linking\n"
        "linking._shared.clear()\nfrom mine import sizes\n"
        "@jit_shared\ndef inner(values: list) -> float:\n    return values[sizes.AT]\n"
        "@jit\ndef outer(values):\n    return inner(values)\n"
    )
    script = (
        "import numpy; from mine.code import outer; print(outer(numpy.arange(9.0)[:3]), len(outer.stats.cache_hits))"
    )

    def call(**settings):
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_BOUNDSCHECK": "0"} | settings
        done = subprocess.run(
            [sys.executable, "-B", "-c", script], capture_output=True, text=True, cwd=tmp_path, env=env
        )
        return done.stdout.strip() or done.stderr.splitlines()[-1]

    return call


def test_the_cache_follows_sources_processor_and_settings(compiled, tmp_path):
    assert (compiled(), compiled()) == ("1.0 0", "1.0 1")
    (tmp_path / "mine" / "sizes.py").write_text("AT = 5\n")
    assert compiled() == "5.0 0"
    assert compiled(NUMBA_CPU_NAME="generic") == "5.0 0"
    assert len(list((tmp_path / "cache" / "restore-env").iterdir())) == 2
    assert compiled(NUMBA_BOUNDSCHECK="1").startswith("IndexError")


def test_a_damaged_or_unwritable_cache_costs_only_time(compiled, tmp_path):
    compiled()
    for damage in (lambda data: b"", lambda data: data[:2000] + bytes(500) + data[2500:]):
        for path in (tmp_path / "cache").rglob("mine.*"):
            path.write_bytes(damage(path.read_bytes()))
        assert compiled() == "1.0 0"
    assert compiled() == "1.0 1"
    assert compiled(NUMBA_CACHE_DIR=str(tmp_path / "mine" / "sizes.py")) == "1.0 0"


def test_the_search_is_compiled_again_when_its_layout_changes(monkeypatch):
    planners.Search()
    read, digest = code_cache._read, code_cache.sources_digest.__wrapped__
    before = digest("planners.search.sketch.annealing")
    monkeypatch.setattr(
        code_cache, "_read", lambda name: ("x", []) if name == "planners.search.priorities" else read(name)
    )
    assert digest("planners.search.sketch.annealing") != before

"""Restoration-v2: all of format 3 in the observation, hidden events, the shield that looks ahead, and its grids."""

import copy
import functools
import pickle
import warnings

import gymnasium
import numpy as np
import pytest
from builders import FIXTURES, GAS, chain, risky_case, unit
from gymnasium.utils.env_checker import check_env
from sb3_contrib import MaskablePPO

from planners import Greedy, Policy
from planners.rl import RestorationVecEnv
from restore_env import (
    Action,
    InputError,
    RestorationEnvV1,
    RestorationEnvV2,
    generate_case,
    load_case,
    play,
    replay,
    risk_scenario,
)
from restore_env.case import has_events, has_odds, without_events
from restore_env.compiled import VERSIONS, by_kind

LAZY = {"encoding": "sequential", "shield": "lazy", "auto_setpoints": True}
AHEAD = LAZY | {"shield": "ahead"}
RICH = load_case(FIXTURES / "case-3.toml")


@functools.cache
def grids(count):
    return [generate_case(seed, split="train", buses=(6, 10), version=2) for seed in range(count)]


def eager(observation, action_masks):
    """Whatever comes last: a unit as soon as it can start, and never a wait."""
    return np.flatnonzero(action_masks)[-1]


def first_in_the_case(observation, action_masks):
    return np.flatnonzero(action_masks)[min(1, action_masks.sum() - 1)]


def column(graph, kind, name):
    return graph[kind][..., by_kind(VERSIONS[2].columns)[kind].index(name)]


@pytest.mark.parametrize(
    "options",
    [{"case": RICH} | own for own in ({}, {"encoding": "dict"}, AHEAD, AHEAD | {"observation": "graph"})]
    + [{"case": "generated", "buses": (6, 10)} | AHEAD, {"case": "ieee9-risk", "forecast_error": 0.1} | LAZY],
)
def test_the_checker_passes_without_a_warning(options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "a masked choice")
        check_env(gymnasium.make("restore_env:Restoration-v2", **options).unwrapped, skip_render_check=True)


def test_plain_maskable_ppo_learns_on_it_and_the_result_says_which_shield_was_on():
    small = {"n_steps": 16, "batch_size": 16, "n_epochs": 1, "seed": 0}
    MaskablePPO("MlpPolicy", gymnasium.make("Restoration-v2", case="ieee9-risk", **AHEAD), **small).learn(32)
    model = MaskablePPO("MlpPolicy", RestorationVecEnv(2, "ieee9-risk", version=2, **AHEAD), **small).learn(64)

    def policy(observation, action_masks):
        return model.predict(observation, action_masks=action_masks)[0]

    planner = Policy(policy, base="ieee9-risk", version=2, **AHEAD)
    plan = play("ieee9-risk", planner)
    assert (plan.summary.insecure_steps, planner.aids) == (0, ("shield-ahead", "setpoints"))
    assert "looking ahead" in plan.notes[0]
    with pytest.raises(InputError, match="shield"):
        RestorationEnvV2(encoding="sequential", shield="behind")


def test_its_first_columns_and_its_rewards_are_those_of_v1():
    for case in (without_events(RICH), load_case("ieee9-forming")):
        old, new = (kind(case, forecast=case, observation="graph") for kind in (RestorationEnvV1, RestorationEnvV2))
        for action in play(case, Greedy()).actions:
            (ours, *rest), (theirs, *others) = old.step(action), new.step(action)
            assert rest == others
            for kind in ours.keys() & by_kind(VERSIONS[1].columns).keys():
                np.testing.assert_array_equal(ours[kind], theirs[kind][..., : len(by_kind(VERSIONS[1].columns)[kind])])


def test_the_observation_depends_on_the_state_alone():
    events = 0
    for seed, case in enumerate([*grids(10), *map(risky_case, range(12))]):
        env, fresh, random = (
            RestorationEnvV2(case, **AHEAD),
            RestorationEnvV2(case, **AHEAD),
            np.random.default_rng(seed),
        )
        env.reset(seed=seed)
        info = {}
        while not info.get("end") and info.get("step", 0) < 40:
            observation, *_, info = env.step(random.choice(np.flatnonzero(env.action_masks())))
            if "step" in info:
                np.testing.assert_allclose(fresh.resume(env.state), observation, atol=1e-5)
                events += len(info["events"])
    assert events > 5


def test_the_observation_shows_every_key_of_format_3():
    base = load_case("ieee9-forming").replace(voltage_min_pu=0.9, voltage_max_pu=1.1, ac_dispatch=True)
    plant = unit("W", 5, governor=None, inertia_s=0)
    base = base.replace(generators=[*base.generators, plant], relays=[{"hz": -1.2, "share": 0.1}])
    battery, line, load = base.storage[0].name, base.lines[0].name, base.loads[0].name
    changes = [
        (line, {"rating_mva": 30}),
        (line, {"min_tap_ratio": 0.9, "max_tap_ratio": 1.1, "tap_step": 0.01}),
        (load, {"deadline_minutes": 30}),
        (load, {"deadline_minutes": 40}),
        ("W", {"available": 0.5}),
        ("W", {"available": [(0, 0.5), (60, 0.2)]}),
        *(("G2", {key: value}) for key, value in (("start_failure", 0.1), ("trips_per_hour", 0.1))),
        *(("G2", {key: 1.0}) for key in ("min_setpoint_pu", "max_setpoint_pu")),
        *(("G3", {"black_start": True, "min_mw": 0, "live_from_minutes": minute}) for minute in (20, 30)),
        *((battery, {key: value}) for key, value in (("droop", 0.03), ("inertia_s", 2), ("rating_mva", 99))),
    ]
    tops = {"ac_dispatch": False, "strength_ratio": 1, "relay_delay_s": 0.1, "blackout_hz": 2, "restart_minutes": 10}
    varied = [base, *(base.replace(**{key: value}) for key, value in tops.items())]
    varied += [base.replace(relays=[{"hz": hz, "share": share}]) for hz, share in ((-1.3, 0.1), (-1.2, 0.2))]
    varied += [base.replace_element(name, **change) for name, change in changes]
    assert len({RestorationEnvV2(case).reset()[0].tobytes() for case in varied}) == len(varied)


def test_it_shows_the_order_of_shedding_a_spent_trip_and_the_wait_for_a_restart():
    case = chain(1, [("A", 1, 2), ("B", 1, 2), ("C", 1, 2)], restart_minutes=6)
    env = RestorationEnvV2(case.replace_element("G1", trip_after_minutes=6), observation="graph")
    assert not has_events(env.case)
    graphs = [env.step(action)[0] for action in (Action(load="B"), Action(load="A"), Action(), Action())]
    assert column(graphs[1], "load", "recency").tolist() == pytest.approx([1, 0.5**0.5, 0])
    assert [column(graph, "generator", "tripped").item() for graph in graphs] == [0, 0, 1, 1]
    assert [column(graph, "generator", "until_live").item() for graph in graphs] == [0, 0, 3, 2]
    assert column(graphs[2], "load", "was_served").tolist() == [1, 1, 0]


def test_the_lines_ac_loadings_are_the_outcomes():
    case = next(x for x in grids(40) if any(line.tap_step and line.rating_mva for line in x.lines))
    env, turned = RestorationEnvV2(case, forecast=case, observation="graph"), 0
    tapped = next(line.name for line in case.lines if line.tap_step and line.rating_mva)
    for action in play(case, Greedy()).actions:
        taps = {tapped: 1.025} if tapped in env.state.lines_on else {}
        graph, *_, info = env.step(
            Action(**{x: action.names(x) for x in ("line", "load", "generator")}, tap_ratio=taps)
        )
        if info["loading"] is not None:
            assert column(graph, "line", "ac_loading").max() == pytest.approx(info["loading"], abs=1e-4)
            turned += bool(taps)
    assert turned > 3


def test_each_reset_draws_events_and_hides_them():
    env, truths = RestorationEnvV2("ieee9-risk"), []
    first = env.reset(seed=4)[0]
    assert [x.model_dump() for x in env.true_case.generators] == [
        x.model_dump() for x in risk_scenario("ieee9-risk", 4, split="train")[0].generators
    ]
    for _ in range(12):
        np.testing.assert_array_equal(env.reset()[0], first)
        assert not has_events(env.case)
        truths.append(env.true_case.generators)
    assert len(set(truths)) > 6
    assert not has_events(RestorationEnvV1("ieee9-risk").true_case)


def early_start():
    """G2's minimum output needs nine of the blocks, and it is online seven steps after its start."""
    second = unit(
        "G2", 1, cranking_mw=0.5, cranking_minutes=4, min_mw=26, max_mw=60, ramp_mw_per_minute=3, governor=GAS
    )
    return chain(1, [(f"D{at}", 1, 3) for at in range(12)], [second], max_steps=40)


def test_the_shield_holds_back_a_start_that_would_find_too_little_load():
    assert play(early_start(), Policy(eager, version=2, **LAZY)).summary.end == "unbalanced"
    plan = play(early_start(), Policy(eager, version=2, **AHEAD))
    assert (plan.summary.completed, plan.summary.insecure_steps) == (True, 0)
    started = next(x.step for x in plan.steps if x.action.generator)
    sooner = [Action(load=f"D{at}", generator="G2" if at + 2 == started else None) for at in range(12)]
    assert replay(early_start(), sooner).summary.end == "unbalanced"


def test_after_a_start_it_picks_up_the_load_that_the_agent_would_not():
    def only_starts(observation, action_masks):
        return np.flatnonzero(action_masks)[-1] if action_masks[-1] else action_masks.argmax()

    summary = play(early_start(), Policy(only_starts, version=2, **AHEAD)).summary
    assert (summary.completed, summary.insecure_steps) == (True, 0)
    assert not play(early_start(), Policy(only_starts, version=2, **LAZY)).summary.completed


def test_it_keeps_a_deadline():
    case = chain(3, [*((f"D{at}", 1, 3) for at in range(6)), ("Z", 3, 1)]).replace_element("Z", deadline_minutes=8)
    late = [play(case, Policy(first_in_the_case, version=2, **x)).summary.insecure_steps for x in (LAZY, AHEAD)]
    assert late == [1, 0]


def test_it_leaves_a_sound_order_alone():
    case = chain(
        3, [(f"D{at}", 1 + at % 3, 1 + at) for at in range(5)], [unit("G2", 3, cranking_minutes=6, governor=GAS)]
    )
    lazy, ahead = (play(case, Policy(first_in_the_case, version=2, **options)) for options in (LAZY, AHEAD))
    assert lazy.summary.completed
    assert lazy.actions == ahead.actions


def test_copies_and_the_batch_env_play_on_alike_after_a_veto():
    env, batch = (
        RestorationEnvV2(early_start(), **AHEAD),
        gymnasium.make_vec("Restoration-v2", 2, case=early_start(), **AHEAD),
    )
    env.reset(), batch.reset()
    twins, vetoes = [], 0
    while not env.state.end:
        choice = eager(None, env.action_masks())
        observation, reward, *_, info = env.step(choice)
        for theirs in [[own[1] for own in batch.step(np.full(2, choice))[:2]], *(twin.step(choice) for twin in twins)]:
            assert (theirs[0].tolist(), theirs[1]) == (observation.tolist(), reward)
        if info["struck"]:
            twins, vetoes = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))], vetoes + 1
    assert vetoes


def test_generated_grids_of_version_2_have_every_trait_and_can_be_finished():
    cases = grids(40)
    traits = [
        lambda x: any(line.tap_step for line in x.lines),
        lambda x: any(battery.black_start for battery in x.storage),
        lambda x: any(own.available for own in x.generators),
        lambda x: any(own.live_from_minutes for own in x.generators),
        lambda x: any(load.deadline_minutes for load in x.loads),
        has_odds,
    ]
    assert all(0 < sum(map(trait, cases)) < 20 for trait in traits)
    assert (
        cases[3]
        == generate_case(3, split="train", buses=(6, 10), version=2)
        != generate_case(3, buses=(6, 10), version=2)
    )
    for case in cases:
        summary = play(case, Greedy()).summary
        assert (summary.completed, summary.insecure_steps) == (True, 0)
    with pytest.raises(InputError, match="Give 1 or 2"):
        generate_case(0, version=3)

"""The rules for grid-forming batteries, plants, late sources and deadlines."""

import pickle
import random

import numpy as np
import pytest
from builders import SLOW, after, any_governor, battery, chain, former, plant, sources_case, unit

from experiments.speed.reference_model import reference_response
from planners import Random
from restore_env import (
    Action,
    Case,
    Generator,
    InputError,
    Load,
    frequency_trace,
    initial_state,
    load_case,
    play,
    replay,
    save_case,
    save_plan,
    step,
)
from restore_env.toolkit import is_dead_end, largest_pickup_mw, legal_moves, try_steps

BAND = {"voltage_min_pu": 0.9, "voltage_max_pu": 1.1}


def led(loads, *, units=(), buses=1, **keys):
    """Black-started by a battery alone. Keys that a battery has go to it."""
    own = {key: keys.pop(key) for key in list(keys) if key in type(former(1)).model_fields}
    case = chain(buses, [*loads, ("spare", 1, 1)], **keys)
    return case.replace(generators=units, storage=[former(1, black_start=True, **own)])


def test_the_nadir_of_a_battery_alone():
    assert after(led([("A", 1, 8)], reference_delay_s=8), {"load": "A"})[1].nadir_hz == pytest.approx(-0.96, abs=2e-3)
    outcome = after(led([("A", 1, 8)]), {"load": "A"})[1]
    assert (outcome.nadir_hz, outcome.storage_step_mw, outcome.storage_mw) == (0, 0, {"S": 8})


@pytest.mark.parametrize(
    ("held", "mw", "nadir"), [(0, 8, -0.4261), (0, 15, -1.0280), (0, 20, -1.7796), (6, 15, -1.7421)]
)
def test_the_nadir_beside_the_papers_g1(held, mw, nadir):
    g1 = load_case("ieee9").generators[0].replace(ramp_mw_per_minute=100)
    case = chain(1, [("base", 1, 50 + held), ("A", 1, mw)]).replace(generators=[g1], storage=[former(1)])
    outcome = after(case, {"load": "base", "storage": "S", "storage_mw": {"S": held}}, {"load": "A"})[1]
    assert outcome.nadir_hz == pytest.approx(nadir, abs=2e-3)


def random_island(seed):
    """Up to three machines, one to three forming batteries and perhaps a following one, loaded and then stepped."""
    r = random.Random(seed)
    machines = [
        unit(
            f"G{at}",
            1,
            black_start=True,
            max_mw=r.uniform(10, 150),
            inertia_s=r.uniform(2, 7),
            governor=any_governor(r),
        )
        for at in range(r.choice([0, 1, 1, 2, 3]))
    ]
    formers = [
        former(
            1,
            name=f"F{at}",
            black_start=True,
            max_mw=(mw := r.uniform(5, 60)),
            rating_mva=mw * r.uniform(1, 1.4),
            droop=r.uniform(0.01, 0.05),
            inertia_s=r.uniform(0.3, 3),
            initial_mwh=r.choice([20, 20, 49.9, mw / 20]),
            converter_efficiency=r.uniform(0.9, 1),
            ramp_mw_per_minute=r.choice([None, None, mw / 4]),
        )
        for at in range(r.randint(1, 3))
    ]
    stored_mw, unit_mw = sum(x.max_mw for x in formers), sum(x.max_mw for x in machines)
    loads = [("base", 1, r.uniform(0.1, 0.3) * (unit_mw or stored_mw)), ("spare", 1, 1)]
    loads += [("A", 1, r.uniform(0.05, 0.9 if machines else 0.2) * stored_mw * r.choice([0.4, 1]))]
    keys = {
        "reference_delay_s": r.choice([0, 4, 15]),
        "load_damping": r.choice([0, 1.5]),
        "frequency_hz": r.choice([50, 60]),
    }
    case = chain(1, loads, **keys).replace(generators=machines, storage=[*formers, battery(1, name="L", max_mw=4)])
    held = {x.name: r.uniform(-0.1, 0.2) * x.max_mw for x in formers if machines and r.random() < 0.5}
    before = after(case, {"load": "base", "storage": "L", "storage_mw": held})[0]
    return before, Action(load="A", storage_mw={"L": r.choice([0, r.uniform(-1, 3)])})


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_random_islands_agree_with_scipy(first):
    moved = 0
    for seed in range(first, first + 50):
        before, action = random_island(seed)
        outcome = step(before, action)[1]
        nadir, zenith, _ = reference_response(before, outcome, rtol=1e-7, atol=1e-10, samples=24001)
        assert (outcome.nadir_hz, outcome.zenith_hz) == pytest.approx((nadir, zenith), abs=2e-3), seed
        moved += nadir < -0.05
    assert moved > 30


def test_the_trace_of_inverters_alone_is_the_exact_solution():
    seconds, hz = frequency_trace(
        initial_state(led([("A", 1, 4)], reference_delay_s=8)), Action(load="A"), samples=12001
    )
    exact = -0.48 * np.where(seconds < 8, 1 - np.exp(-seconds / 0.04), np.exp(-np.maximum(seconds - 8, 0) / 0.04))
    np.testing.assert_allclose(hz, exact, atol=2e-3)


def test_a_setpoint_left_out_is_the_nearest_to_0_that_balances_and_is_shared_by_size():
    case = chain(1, [("A", 1, 16), ("B", 1, 99)], black_start={"ramp_mw_per_minute": 5}, operators=2)
    case = case.replace(storage=[former(1, name="S", max_mw=10), former(1, name="T", max_mw=20)])
    state, outcome = after(case, {"storage": ["S", "T"], "load": "A"})
    assert (outcome.dispatch_mw, outcome.storage_mw) == ({"G1": 10}, pytest.approx({"S": 2, "T": 4}))
    assert (outcome.disturbance_mw, outcome.storage_step_mw, outcome.forced) == (16, 0, ())
    assert step(state, Action())[1].storage_mw == {"S": 0, "T": 0}
    asked = step(state, Action(storage_mw={"S": -3}, dispatch_mw={"G1": 12}))[1]
    assert (asked.storage_mw, asked.rejected, asked.nadir_hz) == (pytest.approx({"S": -3, "T": 7}), (), 0)


def test_it_gives_way_to_a_rating_and_to_a_setpoint_that_cannot_balance():
    case = chain(2, [("A", 2, 8), ("B", 1, 1)], rating_mw=5).replace(storage=[former(2)])
    assert after(case, {"line": "1-2", "storage": "S", "load": "A"})[1].storage_mw["S"] == pytest.approx(3, abs=1e-4)
    outcome = after(led([("A", 1, 6)]), {"load": "A", "storage_mw": {"S": 2}})[1]
    assert (outcome.storage_mw, [x.rule for x in outcome.rejected]) == ({"S": pytest.approx(6)}, ["balance"])


def test_it_takes_a_new_units_minimum_output():
    case = led([], units=[unit("G", 1, min_mw=6, ramp_mw_per_minute=1.5, cranking_mw=2, cranking_minutes=2)])
    plan = replay(case, [Action(generator="G")])
    assert [x.outcome.storage_mw["S"] for x in plan.steps[:4]] == [2, -1.5, -4.5, -6]
    assert [x.outcome.disturbance_mw for x in plan.steps[:4]] == [2, -2, 0, 0]


def test_an_empty_battery_is_a_named_dead_end():
    case = led([("A", 1, 6), ("B", 1, 30)], initial_mwh=0.5)
    state = after(case, {"load": "A"})[0]
    assert is_dead_end(state) and not is_dead_end(initial_state(case))
    assert largest_pickup_mw(after(case, {"load": "A"})[0]) == pytest.approx(3)
    plan = replay(case, [Action(load="A")])
    assert (len(plan.steps), plan.summary.end) == (3, "unbalanced")
    assert "battery S is empty" in plan.summary.unfinished[0]
    assert [x.rule for x in after(led([("A", 1, 6)], initial_mwh=0.1), {"load": "A"})[1].rejected] == ["energy"]


def test_it_holds_its_bus_within_its_rating_and_pays_its_share_of_the_losses():
    case = led([("A", 2, 6)], buses=2, rating_mva=12, **BAND).replace_element("1-2", resistance_pu=0.5)
    state, outcome = after(case, {"line": "1-2", "load": "A", "setpoint_pu": {"S": 1.03}})
    assert (outcome.terminal_pu["S"], outcome.storage_mw, outcome.secure) == (pytest.approx(1.03), {"S": 6}, True)
    assert state.loss_mw == {"S": outcome.losses_mw} and outcome.losses_mw > 0.15
    assert outcome.charge_mwh["S"] == pytest.approx(20 - (6 + outcome.losses_mw) / 30)
    for mvar, violations in ((10.0, ()), (10.5, ("reactive", "switching"))):  # √(12² − 6²) is 10.39
        heavy = case.replace_element("A", mvar=mvar).replace_element("1-2", resistance_pu=0)
        assert after(heavy, {"line": "1-2", "load": "A"})[1].violations == violations
    both = case.replace(generators=[unit("G", 1, black_start=True, max_mw=36)])
    state, outcome = after(both, {"line": "1-2", "load": "A"})
    assert state.loss_mw == pytest.approx({"G": 0.75 * outcome.losses_mw, "S": 0.25 * outcome.losses_mw})
    assert outcome.islands[0].name == "G"


def test_a_plant_has_no_inertia_and_no_response_and_its_profile_beats_its_ramp():
    wind = plant("W", 1, ramp_mw_per_minute=5, available=[[4, 1], [8, 0.1]], inertia_s=9)
    case = chain(1, [("A", 1, 40), ("B", 1, 5), ("C", 1, 1)], [wind], black_start={"max_mw": 50})
    orders = [
        Action(generator="W"),
        Action(load="A", dispatch_mw={"W": 10}),
        Action(dispatch_mw={"W": 20}),
        Action(load="B"),
    ]
    steps = replay(case, orders).steps
    assert [x.outcome.dispatch_mw["W"] for x in steps[1:5]] == pytest.approx([10, 20, 5, 5])
    assert (steps[3].outcome.disturbance_mw, steps[4].outcome.disturbance_mw) == (5, 0)
    alone = replay(case.replace(generators=case.generators[:1]), [Action(load="A")])
    assert steps[1].outcome.nadir_hz == alone.steps[0].outcome.nadir_hz


def test_a_wait_is_not_skipped_while_a_profile_moves():
    wind = plant("W", 1, available=[[20, 1], [22, 0]])
    case = chain(1, [("A", 1, 8), ("B", 1, 99)], [wind], black_start={"max_mw": 5})
    plan = replay(case, [Action(generator="W"), Action(load="A")])
    assert (len(plan.steps), plan.summary.end) == (11, "unbalanced")


def test_strength():
    plants = [plant("W1", 1, max_mw=60), plant("W2", 1, max_mw=50), plant("W3", 1, max_mw=40)]
    case = chain(1, [("A", 1, 1)], plants, strength_ratio=2, operators=3).replace(storage=[former(1, rating_mva=100)])
    state, outcome = after(case, {"generator": ["W1", "W2", "W3"]})
    assert [(x.name, x.rule) for x in outcome.rejected] == [("W2", "strength")]
    assert state.weighted_delay == pytest.approx(100 + 1 + 0.1)
    assert legal_moves(state)["generator"] == []
    assert not step(state, Action(generator="W2", storage="S"))[1].rejected


def late(minutes, **changes):
    return unit("N", 3, black_start=True, live_from_minutes=minutes, **changes)


def test_a_late_source_is_live_from_the_end_of_the_first_step_at_or_after_its_minute():
    case = chain(3, [("A", 3, 2)], [late(3)], **BAND)
    state, outcome = after(case, {"generator": "N"}, {"load": "A"})
    assert ([x.rule for x in outcome.rejected], list(outcome.dispatch_mw)) == (["no live path"], ["G1"])
    assert (state.phases["N"], state.output_mw["N"], state.island_of) == ("online", 0, {"1": "G1", "3": "N"})
    outcome = step(state, Action(load="A", line="2-3"))[1]
    assert (outcome.rejected, [x.name for x in outcome.islands], outcome.dispatch_mw["N"]) == ((), ["G1", "N"], 2)


def test_it_joins_a_live_bus_and_names_the_island_if_it_comes_first_and_the_goal_does_not_wait():
    case = chain(3, [("A", 3, 2), ("B", 3, 4)], **BAND)
    case = case.replace(generators=[late(6), *case.generators])
    state, outcome = after(case, {"line": "1-2"}, {"line": "2-3"}, {"generator": "N", "load": "A"})
    assert [x.rule for x in outcome.rejected] == ["too early"]
    assert outcome.rejected[0].reason.startswith("it comes live by itself, at minute 6")
    assert (set(state.island_of.values()), [x.name for x in outcome.islands]) == ({"N"}, ["G1"])
    twice = step(state, Action(load="B"))[1]
    assert (twice.secure, twice.dispatch_mw, twice.end) == (True, {"N": 3, "G1": 3}, "completed")
    assert twice.nadir_hz == pytest.approx(outcome.nadir_hz, rel=0.01)
    orders = [Action(line="1-2"), Action(line="2-3", load="A"), Action(load="B")]
    assert replay(case.replace_element("N", live_from_minutes=30), orders).summary.restoration_minutes == 6


@pytest.mark.parametrize("band", [{}, BAND])
def test_nothing_need_be_live_at_first(band):
    case = chain(3, [("A", 3, 2)], **band).replace(generators=[late(9)], storage=[battery(3)])
    plan = replay(case, [Action(storage_mw={"S": 1}), *[Action()] * 4, Action(load="A")])
    assert [len(x.outcome.islands) for x in plan.steps[:7]] == [0] * 5 + [1] * 2
    assert (plan.summary.insecure_steps, plan.summary.rejected_actions, plan.steps[5].outcome.served_mw) == (0, 1, 2)
    assert not frequency_trace(initial_state(case), Action())[1].any()


@pytest.mark.parametrize(
    ("minutes", "on_at", "missed_at"), [(4, 2, None), (4, 3, 3), (5, 3, 3), (0, 1, 1), (30, 19, 16)]
)
def test_a_deadline_is_judged_in_the_first_step_after_it(minutes, on_at, missed_at):
    case = chain(1, [("A", 1, 1), ("B", 1, 1)]).replace_element("A", deadline_minutes=minutes)
    plan = replay(case, [*[Action()] * (on_at - 1), Action(load="A"), Action(load="B")])
    broken = [(x.step, x.outcome.violations, x.outcome.cost) for x in plan.steps if not x.outcome.secure]
    assert broken == ([(missed_at, ("deadline",), 1)] if missed_at else [])
    assert plan.summary.completed


def test_a_missed_deadline_stops_no_trial():
    case = chain(1, [("A", 1, 1), ("B", 1, 1)]).replace_element("A", deadline_minutes=0)
    assert all(try_steps([(initial_state(case), action) for action in (Action(), Action(load="B"))]))


def test_milestones():
    case = chain(1, [("A", 1, 5), ("B", 1, 3.9), ("C", 1, 0.1), ("D", 1, 1)])
    orders = [Action(), Action(load="A"), Action(load="B"), Action(load="C")]
    assert replay(case, orders).summary.milestones == {"50": 4, "90": 8, "100": None}
    summary = replay(case, [*orders, Action(load="D")]).summary
    assert summary.milestones["100"] == 10 and hash(summary) == hash(pickle.loads(pickle.dumps(summary)))


@pytest.mark.parametrize("seed", range(30))
def test_random_play_balances_keeps_its_books_and_replays_from_files(seed, tmp_path):
    case = sources_case(seed).replace(**BAND if seed % 2 else {}, operators=1 + seed % 3 // 2)
    plan, state = play(case, Random(seed=seed)), initial_state(case)
    for planned in plan.steps[: -1 if plan.summary.end == "unbalanced" else None]:
        before, (state, _) = state, step(state, planned.action)
        net = dict.fromkeys(state.island_of.values(), 0.0)
        given = {**state.output_mw, **state.storage_mw, **{name: -mw for name, mw in state.draw_mw.items()}}
        for x in (x for x in (*case.generators, *case.storage, *case.loads) if given.get(x.name)):
            net[state.island_of[x.bus]] += given[x.name]
        assert max(map(abs, net.values()), default=0) < 1e-4
        own, mw = case.storage[-1], state.storage_mw["F"] + state.loss_mw.get("F", 0)
        drawn = mw / own.converter_efficiency if mw > 0 else mw * own.converter_efficiency
        assert state.charge_mwh["F"] == pytest.approx(np.clip(before.charge_mwh["F"] - drawn / 30, 0, own.capacity_mwh))
    save_case(case, tmp_path / "c.toml")
    save_plan(plan, tmp_path / "p.json")
    assert load_case(tmp_path / "c.toml") == case
    assert replay(tmp_path / "c.toml", tmp_path / "p.json").steps == plan.steps


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: battery(1, black_start=True), "grid_forming = true"),
        (lambda: former(1, black_start=True, inertia_s=0), "holds the frequency alone"),
        (lambda: former(1, live_from_minutes=3), "black_start = true"),
        (lambda: unit("G", 1, live_from_minutes=3), "earliest_minutes"),
        (lambda: plant("W", 1, black_start=True), "cannot black-start"),
        (lambda: unit("G", 1, available=0.5), "remove the governor"),
        (lambda: plant("W", 1, available=[0, 0.5]), "list of pairs"),
        (lambda: plant("W", 1, available=[[0, 50]]), "at most 1"),
        (lambda: plant("W", 1, available=[[9, 1], [3, 1]]), "minute 3 follows minute 9"),
        (lambda: Generator(name="G", bus=1, max_mw=1, ramp_mw_per_minute=1, governor=SLOW), "'inertia_s' is missing"),
        (lambda: chain().replace(storage=[former(1, name="G1")]), "name of a generator"),
        (lambda: Case(**chain().model_dump() | {"generators": []}), "or on a grid-forming battery"),
        (lambda: Load(name="A", bus=1, mw=1, deadline_minutes=-1), "at least 0"),
    ],
)
def test_bad_keys(make, words):
    with pytest.raises(InputError, match=words):
        make()


def test_a_governor_that_may_have_been_forgotten_is_warned_of(tmp_path):
    save_case(chain(units=[plant("W", 1, inertia_s=4)]), tmp_path / "c.toml")
    with pytest.warns(UserWarning, match="W: with no governor"):
        load_case(tmp_path / "c.toml")


def test_the_dict_encoding_plays_a_case_with_batteries_alone():
    from restore_env import RestorationEnv

    env = RestorationEnv(load_case("ieee9-forming").replace(generators=[]), encoding="dict")
    env.reset(seed=0)
    assert env.step(env.action_space.sample())[4]["step"] == 1

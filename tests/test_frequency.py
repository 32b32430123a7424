"""The simulator and the closed form, against published values and scipy."""

import random

import gymnasium
import numpy as np
import pytest
from builders import REHEAT, SLOW, after, battery, chain, random_governor, unit

from experiments.speed.reference_model import reference_response
from restore_env import Action, ClosedForm, Load, frequency_trace, initial_state, load_case, step
from restore_env._play.closed_form import turbine_coefficients

PAPER = load_case("ieee9-storage")


def paper_step(outputs, load_mw, storage_mw=0.0, governor=SLOW):
    """One step of the env, with the paper's units brought to `outputs` first."""
    quick = {"bus": "1", "min_mw": 0, "cranking_minutes": 0, "ramp_mw_per_minute": 1000}
    units = [item.replace(**quick) for item in PAPER.generators[: len(outputs)]]
    units[0] = units[0].replace(governor=governor)
    starts = [Action(generator=item.name) for item in units[1:]]
    if load_mw < 0:  # a unit stops cranking
        units.append(
            unit("X", 1, cranking_mw=-load_mw, cranking_minutes=2, inertia_s=0, min_mw=1, ramp_mw_per_minute=0.1)
        )
    loads = [Load(name="base", bus=1, mw=sum(outputs) + min(load_mw, 0)), Load(name="step", bus=1, mw=max(load_mw, 0))]
    case = PAPER.replace(generators=units, loads=loads, storage=[PAPER.storage[0].replace(bus=1)])
    env = gymnasium.make("restore_env:Restoration-v0", case=case, encoding="dict").unwrapped
    env.reset()
    dispatch = dict(zip(("G1", "G2", "G3"), outputs, strict=False))
    for action in [
        *starts,
        Action(load="base", storage="S5", generator="X" if load_mw < 0 else None, dispatch_mw=dispatch),
    ]:
        assert not env.step(action)[4]["rejected"]
    if sum(outputs) + load_mw > sum(item.max_mw for item in units):
        return None
    return env.step(Action(load="step", storage_mw={"S5": storage_mw}))[4]


@pytest.mark.parametrize(
    ("outputs", "load_mw", "storage_mw", "nadir", "zenith"),
    [
        ([60], 5, 0, -0.3671, 0.1129),
        ([60], 8.42, 0, -0.9999, 0.3073),
        ([60], 12, 0, -1.9939, 0.7399),
        ([60], 16, 0, -3.5059, 1.5750),
        ([60], 15, 7.2688, -1.0063, 0.3107),
        ([60], 0, -9.3027, -1.0103, 0.3110),
        ([60], -5, 0, -0.1129, 0.3671),
        ([80, 70, 50], 16, 0, -0.9296, 0.2866),
    ],
)
def test_reference_nadirs(outputs, load_mw, storage_mw, nadir, zenith):
    info = paper_step(outputs, load_mw, storage_mw)
    assert (info["nadir_hz"], info["zenith_hz"]) == pytest.approx((nadir, zenith), abs=2e-3)
    assert info["secure"] == (nadir > -1.001)


def test_a_unit_out_of_headroom_never_settles():
    # A ramping unit without inertia carries the half MW that G1 lacks, so that the step is legal.
    helper = unit("X", 1, inertia_s=0, min_mw=10, ramp_mw_per_minute=2)
    case = chain(1, [("base", 1, 240), ("step", 1, 8)], [helper])
    case = case.replace_element("G1", max_mw=247.5, inertia_s=5.55, ramp_mw_per_minute=1000)
    _, outcome = after(case, {"load": "base"}, {"load": "step", "generator": "X"})
    assert (outcome.nadir_hz, outcome.zenith_hz) == pytest.approx((-2.1096, 0), abs=2e-3)
    assert not (outcome.settled or outcome.rejected)


def test_a_reheat_governor_swings_out_where_the_closed_form_sees_no_harm():
    mild, wild = (paper_step([60], mw, governor=REHEAT) for mw in (20, 25))
    assert mild["nadir_hz"] == pytest.approx(-0.7251, abs=2e-3)
    assert mild["secure"]
    assert wild["nadir_hz"] < -6
    assert ClosedForm.of(load_case("ieee9-reheat"), {"G1": "online"}).allowed_mw() == pytest.approx(61, abs=0.5)


@pytest.mark.parametrize(
    ("g2", "g3", "g0"),
    [
        ("", "", 8.4205),
        ("", "ramping", 9.684),
        ("", "online", 10.828),
        ("ramping", "online", 13.159),
        ("online", "online", 16.615),
    ],
)
def test_closed_form_limits(g2, g3, g0):
    form = ClosedForm.of(PAPER, {"G1": "online", "G2": g2, "G3": g3})
    assert form.allowed_mw() == pytest.approx(g0, abs=1e-3)
    assert form.nadir_hz(form.allowed_mw()) == pytest.approx(-1)


def test_the_linearised_storage_term_is_an_optimistic_tangent():
    assert turbine_coefficients(SLOW) == pytest.approx((0.338, 0.09526))
    form = ClosedForm.of(PAPER, {"G1": "online"})
    assert form.allowed_mw(storage_steps_mw={"S5": 1}, linearised=True) - form.allowed_mw() == pytest.approx(
        0.90517, abs=1e-5
    )
    for mw in (-10, -1, 1, 10):
        assert form.allowed_mw(storage_steps_mw={"S5": mw}, linearised=True) > form.allowed_mw(
            storage_steps_mw={"S5": mw}
        )


@pytest.mark.parametrize("seed", range(24))
def test_random_machines_agree_with_scipy(seed):
    r = random.Random(seed)

    def machine():
        sizes = {"max_mw": r.uniform(80, 200), "rating_mva": r.choice([None, 220]), "ramp_mw_per_minute": 1000}
        return sizes | {"inertia_s": r.uniform(3, 8), "governor": random_governor(r)}

    others = [unit(f"G{at}", 1, **machine()) for at in range(2, r.randint(2, 4))]
    first = machine()
    # G1 stands on a stop, near one, or clear of both.
    output = r.choice([0, 1, 40, first["max_mw"] - 1, first["max_mw"]]) if others else r.choice([1, 40])
    loads = [("base", 1, output + 30 * len(others)), ("step", 1, r.uniform(1, 8))]
    storage = [battery(1, time_constant_s=r.choice([0, 0.05, 1.5]))]
    case = chain(
        1,
        loads,
        others,
        black_start=first,
        storage=storage,
        frequency_hz=r.choice([50, 60]),
        load_damping=r.choice([0, 2]),
    )
    starts = [{"generator": item.name} for item in others]
    before, _ = after(case, *starts, {"load": "base", "storage": "S", "dispatch_mw": {"G1": output}})
    _, outcome = step(before, Action(load="step", storage_mw={"S": r.choice([0, r.uniform(-3, 1.9)])}))
    nadir, zenith, residual = reference_response(before, outcome, rtol=1e-8, atol=1e-11, samples=24_001)
    assert (outcome.nadir_hz, outcome.zenith_hz) == pytest.approx((nadir, zenith), abs=1e-3)
    assert outcome.settled == (residual <= 0.1)


def test_the_trace_matches_the_outcome():
    state, action = initial_state(chain(1, [("A", 1, 6)])), Action(load="A")
    (seconds, hz), (_, outcome) = frequency_trace(state, action, samples=12_001), step(state, action)
    assert hz.min() == pytest.approx(outcome.nadir_hz, abs=1e-5)
    assert seconds[hz.argmin()] == pytest.approx(outcome.nadir_time_s, abs=0.05)
    assert outcome.rocof_hz_per_s == pytest.approx(-6 * 60 / (2 * 5 * 200))
    assert np.diff(hz).min() / 0.01 == pytest.approx(outcome.rocof_hz_per_s, rel=1e-3)


def test_a_zenith_limit_counts():
    case = chain(1, [("A", 1, 6)])
    assert after(case, {"load": "A"})[1].secure
    assert not after(case.replace(zenith_limit_hz=0.05), {"load": "A"})[1].secure

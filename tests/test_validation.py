"""A few steps in ANDES, for real."""

import json

import pytest
from builders import GAS, HYDRO, PID, chain, run, unit

from restore_env import load_case, save_case


def replay_in_andes(tmp_path, case, steps):
    save_case(case.replace(max_steps=len(steps), step_minutes=0.5), tmp_path / "c.toml")
    (tmp_path / "p.json").write_text(json.dumps({"steps": [{"step": at, **step} for at, step in enumerate(steps, 1)]}))
    done = run("replay", "c.toml", "p.json", "--simulator", "andes", "--out", "r.json", cwd=tmp_path)
    assert done.returncode == 1, done.stderr
    return done, json.loads((tmp_path / "r.json").read_text())


def test_nadirs_agree_with_the_asf_model(tmp_path):
    steps = [{"line": "1-4", "load": "4B"}, {"line": "4-5", "load": "5B", "storage": "S5", "storage_mw": {"S5": 5}}, {}]
    _, result = replay_in_andes(tmp_path, load_case("ieee9-storage"), steps)
    for outcome in (step["outcome"] for step in result["steps"][:2]):
        assert outcome["nadir_hz"] == pytest.approx(outcome["asf_nadir_hz"], rel=0.05)
        assert outcome["nadir_hz"] != outcome["asf_nadir_hz"] < -0.5
        assert 0.95 < outcome["voltage_min_pu"] < outcome["voltage_max_pu"] < 1.1
    assert result["steps"][2]["outcome"]["status"] == "power flow only"
    assert (tmp_path / "r.png").exists()


def test_a_single_bus_with_load_damping(tmp_path):
    case = chain(2, [("A", 1, 12)], load_damping=8)
    steps = replay_in_andes(tmp_path, case, [{"load": "A"}])[1]["steps"]
    assert steps[0]["outcome"]["nadir_hz"] == pytest.approx(steps[0]["outcome"]["asf_nadir_hz"], rel=0.01)
    assert steps[0]["outcome"]["nadir_hz"] < -1


def test_a_failed_power_flow_never_passes(tmp_path):
    case = chain(3, [("A", 2, 5)]).replace_element("1-2", reactance_pu=30)
    done, result = replay_in_andes(tmp_path, case, [{"line": "1-2", "load": "A"}, {"line": "2-3"}])
    outcome = result["steps"][1]["outcome"]
    assert (outcome["status"], outcome["nadir_hz"], outcome["secure"], outcome["asf_secure"]) == (
        "power flow failed",
        None,
        False,
        True,
    )
    assert "step 2: power flow failed" in done.stdout


def test_with_voltage_nadirs_are_within_3_percent_and_the_band_is_judged(tmp_path):
    case = load_case("ieee9-ac").replace(storage=load_case("ieee9-storage").storage)
    steps = [
        {"line": "1-4", "load": "4B", "setpoint_pu": {"G1": 0.96}},
        {"line": "4-5", "load": "5B", "storage": "S5", "storage_mw": {"S5": 5}},
        {"line": "5-6", "load": "5A", "setpoint_pu": {"G1": 1.05}},
    ]
    outcomes = [step["outcome"] for step in replay_in_andes(tmp_path, case, steps)[1]["steps"]]
    for outcome in outcomes:
        assert outcome["nadir_hz"] == pytest.approx(outcome["asf_nadir_hz"], rel=0.03)
        assert outcome["voltage_max_pu"] == pytest.approx(outcome["asf_voltage_max_pu"], abs=1e-4)
    assert ["voltage" in outcome["violations"] for outcome in outcomes] == [False, False, True]


def test_hydro_and_gas_agree_and_what_andes_lacks_is_named(tmp_path):
    others = [unit("gas", 1, governor=GAS, max_mw=60), unit("pid", 1, governor=PID)]
    loads = [("A", 1, 4), ("B", 1, 6), ("C", 1, 2)]
    case = chain(2, loads, others, black_start={"governor": HYDRO}, reference_delay_s=3)
    steps = [{"load": "A"}, {"load": "B", "generator": "gas"}, {"load": "C", "generator": "pid"}]
    done, result = replay_in_andes(tmp_path, case.replace_element("A", cold_factor=2), steps)
    outcomes = [step["outcome"] for step in result["steps"]]
    for outcome in outcomes[:2]:
        assert outcome["nadir_hz"] == pytest.approx(outcome["asf_nadir_hz"], rel=0.02)
    assert (outcomes[2]["nadir_hz"], outcomes[2]["secure"]) == (None, False)
    assert "step 3: not simulated: ANDES has no GGOV1" in done.stdout


def test_a_gate_at_its_rate_limit_is_not_left_to_andes(tmp_path):
    case = chain(2, [("A", 1, 8)], black_start={"governor": HYDRO.replace(velm=0.005)})
    assert "rate limit" in replay_in_andes(tmp_path, case, [{"load": "A"}])[1]["steps"][0]["outcome"]["status"]


def test_each_island_is_simulated_as_it_was_before_a_tie(tmp_path):
    band = {"voltage_min_pu": 0.9, "voltage_max_pu": 1.1}
    case = chain(3, [("A", 2, 3), ("B", 3, 5)], [unit("G3", 3, black_start=True, max_mw=100)], **band)
    steps = [{"line": "1-2", "load": "A"}, {"line": "2-3", "load": "B"}]
    for step in replay_in_andes(tmp_path, case, steps)[1]["steps"]:
        assert step["outcome"]["nadir_hz"] == pytest.approx(step["outcome"]["asf_nadir_hz"], rel=0.02)
        assert step["outcome"]["voltage_min_pu"] == pytest.approx(step["outcome"]["asf_voltage_min_pu"], abs=1e-4)


def test_forming_batteries_are_within_3_percent_alone_and_beside_a_machine(tmp_path):
    case = load_case("ieee9-forming").replace(reference_delay_s=8)
    case = case.replace_element("G1", black_start=True, live_from_minutes=1)
    steps = [{"load": "5A"}, {"line": "4-5", "load": "4A"}, {"line": "1-4"}, {"load": "5C"}]
    outcomes = [step["outcome"] for step in replay_in_andes(tmp_path, case, steps)[1]["steps"]]
    assert [len(outcome["islands"]) for outcome in outcomes] == [1, 1, 2, 1]
    for outcome in (*outcomes[:2], outcomes[3]):
        assert outcome["nadir_hz"] == pytest.approx(outcome["asf_nadir_hz"], rel=0.03)
        assert outcome["nadir_hz"] != outcome["asf_nadir_hz"] < -0.1
        assert outcome["voltage_max_pu"] == pytest.approx(outcome["asf_voltage_max_pu"], abs=1e-4)


def test_a_battery_at_its_limit_is_not_passed_off_as_validated(tmp_path):
    case = load_case("ieee9-storage").replace_element("S5", grid_forming=True, droop=0.005)
    steps = [{"line": "1-4"}, {"line": "4-5", "storage": "S5", "load": "5C"}]
    outcome = replay_in_andes(tmp_path, case, steps)[1]["steps"][1]["outcome"]
    assert (outcome["secure"], outcome["asf_secure"]) == (False, True)
    assert "reaches its limit" in outcome["status"]


def test_a_deadline_that_is_missed_among_waits_counts_once(tmp_path):
    from experiments.results import Result
    from experiments.validation.checks import validate
    from restore_env import replay

    case = load_case("ieee9").replace(max_steps=6).replace_element("4B", deadline_minutes=6)
    checks = validate(Result("idle", case, replay(case, []))).checks
    assert [check.violations for check in checks] == [(), (), (), ("deadline",), (), ()]

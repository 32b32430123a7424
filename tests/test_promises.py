"""What a release promises: its public names and signatures, and that its stored files open."""

import json
import shutil
import tomllib

import numpy as np
import pytest
from builders import FIXTURES, run

import planners
import planners.rl
import restore_env
from experiments.benchmark.store import Store
from experiments.benchmark.suite import load_suite
from planners.rl.agent_file import BUNDLED_AGENTS, read_archive
from restore_env import files, load_case, play, replay, scenario
from restore_env.toolkit import SWITCHING_PARTS

CHOICES = json.loads((FIXTURES / "agent-choices.json").read_text())


@pytest.mark.parametrize("name", ["plan-1.json", "plan-1.csv"])
def test_format_1_cases_and_plans(name):
    stored = json.loads((FIXTURES / "plan-1.json").read_text())
    plan = replay(FIXTURES / "case-1.toml", FIXTURES / name)
    assert plan.summary.objective == stored["summary"]["objective"]
    assert [step.outcome.nadir_hz for step in plan.steps] == pytest.approx(
        [s["outcome"]["nadir_hz"] for s in stored["steps"]], abs=1e-3
    )


@pytest.mark.parametrize("suffix", ["json", "csv"])
@pytest.mark.parametrize("version", [2, 3, 4])
def test_cases_and_plans_of_later_formats(version, suffix):
    stored = json.loads((FIXTURES / f"plan-{version}.json").read_text())
    plan = replay(FIXTURES / f"case-{version}.toml", FIXTURES / f"plan-{version}.{suffix}")
    assert stored["format"] == tomllib.loads((FIXTURES / f"case-{version}.toml").read_text())["format"] == version
    if suffix == "json":  # which has the controls that a step with a band was secure under
        assert plan.summary.insecure_steps == stored["summary"]["insecure_steps"]
    assert (plan.summary.objective, plan.summary.rejected_actions) == (stored["summary"]["objective"], 0)
    # Before format 4 the change in losses was taken at other controls, which moves a nadir by a few mHz.
    for key, tolerance in (("nadir_hz", 1e-3 if version == 4 else 5e-3), ("voltage_max_pu", 1e-3)):
        if (key, version, suffix) == ("voltage_max_pu", 2, "csv"):
            continue  # a CSV plan has no controls, and the env's now draw the voltages at its tie together
        ours = [getattr(step.outcome, key) for step in plan.steps]
        assert ours == pytest.approx([step["outcome"][key] for step in stored["steps"]], abs=tolerance)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_what_was_stored_is_written_again_whole_in_todays_format(tmp_path, version):
    old = load_case(FIXTURES / f"case-{version}.toml")
    restore_env.save_case(old, tmp_path / "c.toml")
    assert (load_case(tmp_path / "c.toml"), tomllib.loads((tmp_path / "c.toml").read_text())["format"]) == (old, 4)
    plan = replay(old, FIXTURES / f"plan-{version}.json")
    restore_env.save_plan(plan, tmp_path / "p.csv")
    assert replay(old, tmp_path / "p.csv").steps == plan.steps


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_each_step_of_a_stored_plan_keeps_its_verdict(version):
    stored = json.loads((FIXTURES / f"plan-{version}.json").read_text())
    plan = files.plan_document(replay(FIXTURES / f"case-{version}.toml", FIXTURES / f"plan-{version}.json"))
    for ours, theirs in zip(plan["steps"], stored["steps"], strict=True):
        keys = {"secure", "violations", "rejected", "end", "served_mw"} & theirs["outcome"].keys()
        assert len(keys) >= 4 and all(ours["outcome"][key] == theirs["outcome"][key] for key in keys)


def orders_of(agent, case):
    plan = play(FIXTURES / case if "." in case else case, planners.Agent(agent=agent))
    return " ".join("+".join(x for part in SWITCHING_PARTS for x in a.names(part)) or "-" for a in plan.actions)


@pytest.mark.parametrize("stored", CHOICES, ids=lambda x: f"{x['agent']}-{x['case']}")
def test_stored_agents_choose_as_they_did_in_release_0_3_0(stored):
    agent = FIXTURES / stored["agent"] if "." in stored["agent"] else BUNDLED_AGENTS / f"{stored['agent']}.npz"
    assert orders_of(agent, stored["case"]) == stored["orders"]


@pytest.mark.parametrize("name", ["agent-1.npz", "agent-2.npz", "agent-3.npz"])
def test_other_weights_choose_otherwise(tmp_path, name):
    arrays, random = dict(np.load(FIXTURES / name)), np.random.default_rng(0)
    np.savez(tmp_path / name, **{key: x if key == "header" else random.permuted(x) for key, x in arrays.items()})
    assert any(orders_of(tmp_path / name, x["case"]) != x["orders"] for x in CHOICES if x["agent"] == name)


def test_format_1_agents():
    assert read_archive(FIXTURES / "agent-1.npz")[0].recipe.cases == (load_case(FIXTURES / "case-1.toml"),)
    assert play(FIXTURES / "case-1.toml", planners.Agent(agent=FIXTURES / "agent-1.npz")).summary.completed


def test_format_1_suites():
    assert [series.entry.name for series in load_suite(str(FIXTURES / "suite-1.toml"), [], None).series] == [
        "greedy",
        "chance",
    ]


def test_format_3_agents():
    assert read_archive(FIXTURES / "agent-3.npz")[0].format == 3
    assert play(FIXTURES / "case-3.toml", planners.Agent(agent=FIXTURES / "agent-3.npz")).summary.insecure_steps == 0


def test_format_2_agents_and_suites(tmp_path):
    assert play(FIXTURES / "case-2.toml", planners.Agent(agent=FIXTURES / "agent-2.npz")).summary.completed
    assert run("benchmark", FIXTURES / "suite-2.toml", "--out", tmp_path, "--jobs", 1).returncode == 0
    runs = list(Store(tmp_path).latest.values())
    assert [(x.case, x.seed, x.completed) for x in runs] == [
        ("blurred", 0, True),
        ("blurred", 1, True),
        ("generated", 3, True),
    ]
    assert load_case(tmp_path / runs[-1].case_file) == restore_env.generate_case(3, buses=(6, 8))


@pytest.mark.parametrize("name", ["results-1", "results-2", "results-3", "results-3-risk", "results-4"])
def test_stored_results(tmp_path, name):
    shutil.copytree(FIXTURES / name, tmp_path / "r")
    (tmp_path / "r" / "table.md").unlink()
    assert run("results", tmp_path / "r").returncode == 0
    assert (tmp_path / "r" / "table.md").read_text() == (FIXTURES / name / "table.md").read_text()


def test_only_format_1_results_have_their_aids_and_time_limits_read_from_their_notes(tmp_path):
    notes = ["Shield on; automatic setpoints off.", "The time limit of 1 s cut the search short."]
    for name, expected in (("results-1", (("shield",), True)), ("results-2", (None, False))):
        row = json.loads((FIXTURES / name / "runs.jsonl").read_text().splitlines()[0])
        (tmp_path / "runs.jsonl").write_text(json.dumps(row | {"notes": notes}))
        assert [(x.aids, x.cut_short) for x in Store(tmp_path).latest.values()] == [expected]


def test_a_seed_still_gives_the_scenario_that_was_stored():
    stored = [json.loads(line) for line in (FIXTURES / "results-1" / "runs.jsonl").read_text().splitlines()]
    for row in stored:
        assert scenario(FIXTURES / "case-1.toml", row["seed"]) == load_case(FIXTURES / "results-1" / row["case_file"])

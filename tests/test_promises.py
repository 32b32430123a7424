"""What a release promises: its public names and signatures, and that its stored files open."""

import inspect
import json
import lzma
import pickle
import shutil
import tomllib

import gymnasium
import numpy as np
import pytest
import typer
from builders import FIXTURES, run

import planners
import planners.rl
import restore_env
from experiments.app import app
from experiments.benchmark.store import Store
from experiments.benchmark.suite import load_suite
from planners.rl.agent_file import read_archive
from restore_env import case, envs, files, load_case, play, replay, scenario, step, toolkit


def public_surface():
    """One line per name, parameter, field, flag and env id. A release may add lines, and never removes one."""
    lines = [f"env {name}" for name in gymnasium.registry if name.startswith("Restoration")]
    for module in (restore_env, case, envs, files, toolkit, planners, planners.rl):
        for name in module.__all__:
            item, place = getattr(module, name), f"{module.__name__}.{name}"
            lines.append(place)
            if (module is not restore_env and name in restore_env.__all__) or not inspect.isroutine(
                item
            ) | inspect.isclass(item):
                continue
            fields = getattr(item, "model_fields", None)
            if fields is not None:
                lines += [f"{place}({key}=)" for key in fields]
            elif name not in ("State", "ClosedForm", "InputError", "Planner"):
                for at, part in enumerate(inspect.signature(item).parameters.values()):
                    forms = {part.KEYWORD_ONLY: f"{part.name}=", part.VAR_KEYWORD: "**"}
                    lines.append(f"{place}({forms.get(part.kind, f'{at}: {part.name}')})")
            if inspect.isclass(item):
                lines += [f"{place}.{key}" for key in vars(item) if not key.startswith(("_", "model_"))]
    for name, command in typer.main.get_command(app).commands.items():
        lines += [f"restore-env {name} {flag}" for part in command.params for flag in part.opts + part.secondary_opts]
    return sorted(lines)


def test_the_public_surface_is_as_pinned():
    assert public_surface() == (FIXTURES / "public-surface.txt").read_text().splitlines()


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
        ours = [getattr(step.outcome, key) for step in plan.steps]
        assert ours == pytest.approx([step["outcome"][key] for step in stored["steps"]], abs=tolerance)


def test_what_needs_nothing_new_is_written_as_it_was(tmp_path):
    old = load_case(FIXTURES / "case-1.toml")
    restore_env.save_case(old, tmp_path / "c.toml")
    restore_env.save_plan(replay(old, FIXTURES / "plan-1.json"), tmp_path / "p.csv")
    assert (tmp_path / "c.toml").read_text() in (FIXTURES / "case-1.toml").read_text()
    assert (tmp_path / "p.csv").read_text() == (FIXTURES / "plan-1.csv").read_text()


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


PICKLES = FIXTURES / "pickles-1.xz"


@pytest.mark.parametrize("name", ["plain", "made", "batch"])
def test_envs_that_the_first_release_pickled_go_on_as_they_did_there(name):
    stored, expected = pickle.loads(lzma.decompress(PICKLES.read_bytes()))[name]
    old = pickle.loads(stored)
    for env in (pickle.loads(pickle.dumps(old)), old):
        for observation, reward in expected:
            mask = env.unwrapped.action_masks()
            plain = [1, 1, 0, 0] + [3] * len(load_case(FIXTURES / "case-1.toml").storage)
            result = env.step(plain if name == "plain" else (mask * np.arange(mask.shape[-1])).argmax(-1))
            np.testing.assert_allclose(result[0], observation, atol=1e-6)
            np.testing.assert_allclose(result[1], reward, atol=1e-9)
            if name != "batch" and (result[2] or result[3]):
                env.reset()


def test_other_things_that_the_first_release_pickled():
    stored = pickle.loads(lzma.decompress(PICKLES.read_bytes()))["values"]
    state, plan, reasons, form, error, imported, deciders = pickle.loads(stored)
    assert step(state, plan.actions[3])[1].nadir_hz == pytest.approx(plan.steps[3].outcome.nadir_hz)
    assert replay(state.case, plan).summary.objective == plan.summary.objective
    assert reasons[0].limit == restore_env.explain(state.case, plan)[0].limit
    assert form == restore_env.ClosedForm.of(state.case, state.phases)
    assert isinstance(error, restore_env.InputError)
    assert imported.case.generators
    assert all(play(state.case, planner).summary.completed for planner in deciders)


def test_a_seed_still_gives_the_scenario_that_was_stored():
    stored = [json.loads(line) for line in (FIXTURES / "results-1" / "runs.jsonl").read_text().splitlines()]
    for row in stored:
        assert scenario(FIXTURES / "case-1.toml", row["seed"]) == load_case(FIXTURES / "results-1" / row["case_file"])

"""What a release promises: its public names and signatures, and that its stored files open."""

import inspect
import json
import shutil

import gymnasium
import pytest
import typer
from builders import FIXTURES, run

import planners
import planners.rl
import restore_env
from experiments.benchmark.suite import load_suite
from experiments.cli import app
from planners.rl.agent_file import read_archive
from restore_env import load_case, play, replay, scenario


def public_surface():
    """One line per name, parameter, field, flag and env id. A release may add lines, and never removes one."""
    lines = [f"env {name}" for name in gymnasium.registry if name.startswith("Restoration")]
    for module in (restore_env, planners, planners.rl):
        for name in module.__all__:
            item, place = getattr(module, name), f"{module.__name__}.{name}"
            lines.append(place)
            fields = getattr(item, "model_fields", None)
            if fields is not None:
                lines += [f"{place}({key}=)" for key in fields]
            elif name not in ("State", "ClosedForm", "InputError", "Planner"):
                for at, part in enumerate(inspect.signature(item).parameters.values()):
                    lines.append(
                        f"{place}({part.name}=)" if part.kind == part.KEYWORD_ONLY else f"{place}({at}: {part.name})"
                    )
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


def test_format_1_agents():
    assert read_archive(FIXTURES / "agent-1.npz")[0].recipe.case == load_case(FIXTURES / "case-1.toml")
    assert play(FIXTURES / "case-1.toml", planners.Agent(agent=FIXTURES / "agent-1.npz")).summary.completed


def test_format_1_suites_and_results(tmp_path):
    assert [series.entry.name for series in load_suite(str(FIXTURES / "suite-1.toml"), [], None).series] == [
        "greedy",
        "chance",
    ]
    shutil.copytree(FIXTURES / "results-1", tmp_path / "r")
    (tmp_path / "r" / "table.md").unlink()
    assert run("results", tmp_path / "r").returncode == 0
    assert (tmp_path / "r" / "table.md").read_text() == (FIXTURES / "results-1" / "table.md").read_text()


def test_a_seed_still_gives_the_scenario_that_was_stored():
    stored = [json.loads(line) for line in (FIXTURES / "results-1" / "runs.jsonl").read_text().splitlines()]
    for row in stored:
        assert scenario(FIXTURES / "case-1.toml", row["seed"]) == load_case(FIXTURES / "results-1" / row["case_file"])

"""compare, plan, replay and case, as a user runs them."""

import json

import pytest
from builders import FIXTURES, battery, chain, run

from experiments import study
from experiments.results import Result
from experiments.running.entry import Entry
from experiments.running.worker import Job, Workers
from planners import Greedy
from restore_env import play, save_case

ODD_NAMES = ("<b>x</b>", "=1+1", "$a_$", "[red]")


def test_plan_then_replay(tmp_path):
    assert "ieee118" in run("case").stdout
    assert run("case", "ieee9", "--out", "mine.toml", cwd=tmp_path).returncode == 0
    for planner, status in (("search", 0), ("unconstrained", 1)):
        assert run("plan", "mine.toml", "--planner", planner, "--out", "p.json", cwd=tmp_path).returncode == 0
        done = run("replay", "mine.toml", "p.json", "--out", "r.json", cwd=tmp_path)
        assert (done.returncode, "insecure: nadir" in done.stdout) == (status, bool(status))
        assert (
            json.loads((tmp_path / "r.json").read_text())["steps"]
            == json.loads((tmp_path / "p.json").read_text())["steps"]
        )


def test_an_incomplete_plan_is_written_with_its_reason(tmp_path):
    save_case(chain(1, [("huge", 1, 60)]), tmp_path / "c.toml")
    done = run("plan", "c.toml", "--planner", "greedy", "--out", "p.csv", cwd=tmp_path)
    assert done.returncode == 1
    assert "load huge is still off (nadir)" in done.stdout
    assert (tmp_path / "p.csv").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("plan", "ieee99"), "Did you mean 'ieee9'"),
        (("plan", "ieee9", "--planner", "roling"), "Did you mean 'rolling'"),
        (("plan", "ieee9", "--planner", "greedy", "--horizon", 3), "--horizon is no option of greedy"),
        (("plan", "ieee9", "--planner", "nowhere:P"), "importing nowhere failed"),
        (("replay", "ieee9", "none.json"), "none.json: no such file"),
        (("benchmark", "quik", "--out", "x"), "Did you mean 'quick'"),
    ],
)
def test_bad_input_gets_status_2_and_one_message(tmp_path, arguments, words):
    done = run(*arguments, cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr.count("error:")) == (2, "", 1)
    assert words in done.stderr
    assert "Traceback" not in done.stderr


def test_compare_on_a_users_case_with_a_users_planner(tmp_path):
    loads = [(name, 2, 3) for name in ODD_NAMES]
    save_case(
        chain(2, loads, name="$a_$ <b>x</b> [red]", storage=[battery(2, name="$a_$")], max_steps=8), tmp_path / "c.toml"
    )
    (tmp_path / "mine.py").write_text((FIXTURES / "my_planners.py").read_text())
    done = run("compare", "c.toml", "--out", "out", "--planner", "mine:Smallest", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "$a_$ <b>x</b> [red]" in done.stdout
    assert "ppo: A general agent" in done.stdout
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert {
        f"{name}.json" for name in ("unconstrained", "five-percent", "rolling", "search", "mine_Smallest")
    } < written
    assert {
        f"{name}.{kind}" for name in ("frequency", "load", "timeline", "storage", "nadir") for kind in ("png", "svg")
    } < written
    page = (tmp_path / "out" / "report.html").read_text()
    assert "&lt;b&gt;x" in page
    assert "<b>" not in page
    assert "one per step" in page
    assert page.count('src="data:image/png') == page.count("src=") == 6


def test_compare_leaves_out_the_planners_that_do_not_model_a_case(tmp_path):
    save_case(chain(2, [("A", 2, 3)], operators=2, max_steps=4), tmp_path / "c.toml")
    done = run("compare", "c.toml", "--out", "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert all(f"No {name} row" in done.stdout for name in ("unconstrained", "five-percent", "rolling"))
    both = run("replay", "c.toml", "out/search.json", "--beside", "out/ppo.json", "--report", "r", cwd=tmp_path)
    assert "ppo.json on chain" in (tmp_path / "r" / "switching-order.html").read_text(), both.stderr


def test_the_study_quotes_the_plans_that_it_is_given():
    runs = study.study_runs(["search"])
    assert [label for label, _, _ in runs][-2:] == ["rolling-storage", "search-storage"]
    results = [Result(label, case, play(case, Greedy())) for label, case, _ in runs]
    assert ["rolling", "130", "94", "-0.930", "within 1 Hz"] in study.paper_table(results).rows
    assert study.why_not_94(results).startswith("Why 130 minutes")


def test_a_planner_in_a_file_anywhere(tmp_path):
    folder = tmp_path / "my code" / "v-2"
    folder.mkdir(parents=True)
    (folder / "helper.py").write_text((FIXTURES / "my_planners.py").read_text())
    (folder / "random.py").write_text("from helper import Smallest\n")
    save_case(chain(2, [("A", 2, 3)]), tmp_path / "c.toml")
    assert run("plan", "c.toml", "--planner", "my code/v-2/random.py:Smallest", cwd=tmp_path).returncode == 0
    (folder / "s.toml").write_text('planners = ["random.py:Smallest"]\ncases = ["../../c.toml"]\n')
    done = run(
        "benchmark", folder / "s.toml", "--out", "out", "--planner", f"{folder}/helper.py:Smallest", cwd=tmp_path
    )
    runs = [json.loads(line) for line in (tmp_path / "out" / "runs.jsonl").read_text().splitlines()]
    assert [row["completed"] for row in runs] == [True, True], done.stderr
    assert "there is no file" in run("plan", "c.toml", "--planner", "gone/x.py:P", cwd=tmp_path).stderr


def test_a_planners_process_has_our_hash_seed_whatever_its_parent_has(monkeypatch):
    monkeypatch.setenv("PYTHONHASHSEED", "6640")
    with Workers() as workers:
        assert workers.run(Job(Entry(planner=f"{FIXTURES}/my_planners.py:Hashes"), chain(1))).plan.notes == (
            "hash seed 0",
        )

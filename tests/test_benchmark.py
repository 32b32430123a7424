"""The benchmark: the same results however it runs, and nothing lost when it is stopped."""

import csv
import os
import shutil
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from builders import FIXTURES, chain, command, run
from scipy.stats import bootstrap

from experiments.app import app
from experiments.benchmark.standings import _FIGURES, Standing, paired_gap
from experiments.benchmark.store import Store
from experiments.benchmark.suite import load_suite
from experiments.terminal import Table, show
from planners import Agent, lower_bound
from restore_env import InputError, bundled_cases, load_case, play, replay, save_case
from restore_env.case import is_paper_model


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "mine.py").write_text((FIXTURES / "my_planners.py").read_text())
    save_case(chain(2, [("A", 1, 3), ("B", 2, 5), ("C", 2, 4)], max_steps=8), tmp_path / "small.toml")
    return tmp_path


def suite(folder, planners, seeds=3, more=""):
    (folder / "s.toml").write_text(f'cases = ["small.toml"]\nseeds = {seeds}\nplanners = [{planners}]\n{more}')


def benchmark(folder, out, *options, bounded=False):
    done = run("benchmark", "s.toml", "--out", out, *options, *["--no-bound"] * (not bounded), cwd=folder)
    assert done.returncode == 0, done.stderr
    with open(folder / out / "results.csv", encoding="utf-8-sig") as file:
        return done, [row | {"planning_seconds": None} for row in csv.DictReader(file)]


def local_cluster():
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    return LocalCluster(n_workers=2, threads_per_worker=1, worker_dashboard_address="127.0.0.1:0", **local)


def test_one_job_two_jobs_and_dask_agree_even_if_a_dask_worker_is_killed(folder):
    planners = '"search", "random", {policy = "mine:first_allowed"}, "mine:Slow"'
    suite(folder, planners, 4, more='baseline = "search"')
    (done, one), (_, two) = (benchmark(folder, f"j{jobs}", "--jobs", jobs) for jobs in (1, 2))
    log = folder / "dask" / "runs.jsonl"
    with local_cluster() as cluster, ThreadPoolExecutor(1) as pool:
        running = pool.submit(benchmark, folder, "dask", "--scheduler", cluster.scheduler_address)
        while not (running.done() or (log.exists() and log.read_text().count("\n") >= 2)):
            time.sleep(0.01)
        kept = log.read_text()
        os.kill(next(iter(cluster.workers.values())).pid, signal.SIGKILL)
        _, spread = running.result()
    assert kept.count("\n") < 16 == log.read_text().count("\n")
    assert log.read_text().startswith(kept)
    assert one == two == spread
    assert len(one) == 16
    assert "shield" in done.stdout
    for row in one:
        again = replay(folder / "j1" / row["case_file"], folder / "j1" / row["plan_file"])
        assert again.summary.weighted_delay == float(row["weighted_delay"])


def test_bad_planners_are_failed_rows_and_tampering_gains_nothing(folder):
    suite(
        folder,
        ", ".join(f'"mine:{name}"' for name in ("Raises", "Hangs", "Dies", "Tampers", "Smallest")),
        1,
        'budget_seconds = 2\nbaseline = "mine:Raises"',
    )
    done, rows = benchmark(folder, "out")
    for row, words in zip(rows, ("RuntimeError: <b>x</b> (mine.py, line", "budget of 2 s", "status 3"), strict=False):
        assert words in row["error"]
        assert float(row["weighted_delay"]) > float(rows[4]["weighted_delay"]) > 0
    assert (rows[3]["error"], rows[3]["weighted_delay"]) == ("", rows[4]["weighted_delay"])
    assert {line.split(" | ")[9] for line in (folder / "out" / "table.md").read_text().splitlines()[2:]} == {"-"}
    assert "noise" not in done.stdout
    assert done.stdout.index("Smallest") < done.stdout.index("Dies")
    assert "<b>" not in (folder / "out" / "report.html").read_text()


def test_killing_a_worker_and_then_the_command_loses_nothing(folder):
    suite(folder, '"mine:Slow"', 12)
    log = folder / "out" / "runs.jsonl"
    started = subprocess.Popen(
        command("benchmark", "s.toml", "--out", "out", "--jobs", 1, "--no-bound"), cwd=folder, stderr=subprocess.DEVNULL
    )

    def wait_for(lines):
        deadline = time.monotonic() + 300
        while not (log.exists() and log.read_text().count("\n") >= lines and (folder / "worker.pid").read_text()):
            assert time.monotonic() < deadline
            time.sleep(0.02)

    try:
        wait_for(2)
        time.sleep(0.1)
        os.kill(int((folder / "worker.pid").read_text()), signal.SIGKILL)
        wait_for(5)
    finally:
        started.kill()
        started.wait()
    kept = log.read_text()
    log.write_text(kept + '{"format": 1, "key": "cut sh')
    done, rows = benchmark(folder, "out")
    assert f"{kept.count(chr(10))} were already stored" in done.stderr
    assert log.read_text().startswith(kept)
    assert rows == benchmark(folder, "whole")[1]


def test_other_settings_or_code_are_never_mixed_in(folder):
    suite(folder, '"greedy", "mine:Smallest", {planner = "random", options = {seed = 1}}', 2)
    assert "Made 6 runs" in benchmark(folder, "out", "--jobs", 1)[0].stderr
    suite(folder, '"greedy", "mine:Smallest", {planner = "random", options = {seed = 2}}', 2)
    (folder / "mine.py").write_text((folder / "mine.py").read_text().replace("loads[0]", "loads[-1]"))
    done, rows = benchmark(folder, "out", "--jobs", 1)
    assert "Made 4 runs; 2 were already stored" in done.stderr
    assert len(rows) == 6


def test_an_insecure_run_names_its_limit_and_names_stay_text(folder):
    save_case(
        chain(1, [("A", 1, 3), ("B", 1, 30)], max_steps=8, name="$a_$").replace_element("B", weight=9),
        folder / "small.toml",
    )
    named = zip(("<b>x</b>", "=1+1", "[red]"), ("unconstrained", "greedy", "search"), strict=True)
    planners = ", ".join(f'{{name = "{name}", planner = "{planner}"}}' for name, planner in named)
    (folder / "s.toml").write_text(f'cases = ["small.toml"]\nplanners = [{planners}]')
    done, rows = benchmark(folder, "out")
    assert float(rows[0]["weighted_delay"]) < float(rows[1]["weighted_delay"])
    assert done.stdout.index("<b>x</b>") < done.stdout.index("=1+1") < done.stdout.index("[red]")
    assert rows[1]["planner"] == "'=1+1"
    assert [row["violations"].split(";")[0] for row in rows] == ["nadir", "", ""]
    assert r"| \$a\_\$ | \<b\>x\</b\> |" in (folder / "out" / "table.md").read_text()
    assert r"\$a\_\$ & {[}red{]} &" in (folder / "out" / "table.tex").read_text()
    assert "<b>" not in (folder / "out" / "report.html").read_text()


def test_a_time_limit_is_told_by_the_planner_and_the_store_is_read_once(folder, monkeypatch, capsys):
    suite(folder, '"greedy", {planner = "search", options = {time_limit = 0}}', 1)
    benchmark(folder, "out")
    readings, read = [], Store._runs
    monkeypatch.setattr(Store, "_runs", lambda store: readings.append(store) or read(store))
    assert app(["benchmark", str(folder / "s.toml"), "--out", str(folder / "out")], standalone_mode=False) is None
    assert len(readings) == 1
    assert [line for line in capsys.readouterr().out.splitlines() if "time limit" in line] == [
        "search on chain: in 1 run(s) a time limit cut it short."
    ]


def test_each_row_has_its_gap_to_the_bounds_of_its_scenarios(folder):
    suite(folder, '"greedy", "random"', 2)
    done, rows = benchmark(folder, "out", bounded=True)
    bounds = [lower_bound(folder / "out" / row["case_file"]).weighted_delay for row in rows]
    assert [float(row["delay_bound"]) for row in rows] == bounds
    gap = 100 * (sum(float(row["weighted_delay"]) for row in rows[2:]) / sum(bounds[2:]) - 1)
    assert [line for line in done.stdout.splitlines() if " random " in line][-1].split()[-1] == f"{gap:+.1f}" != "+0.0"
    assert all(0 < float(row["minutes_to_50"]) <= float(row["minutes_to_100"]) for row in rows[:2])
    assert "bound %" not in benchmark(folder, "quicker")[0].stdout


def test_rows_rank_by_runs_that_are_complete_and_secure_and_then_by_delay():
    def row(name, delay, *runs):
        return Standing("case", name, np.array([[delay, *[0] * len(_FIGURES), *verdicts, 0] for verdicts in runs]))

    idle, rash = row("idle", 9, (0, 1), (0, 1)), row("rash", 1, (1, 0), (0, 1))
    half, slow, quick = row("half", 2, (1, 1), (1, 0)), row("slow", 7, (1, 1), (1, 1)), row("quick", 6, (1, 1), (1, 1))
    ranked = sorted([idle, rash, half, slow, quick], key=Standing.rank)
    assert [x.planner for x in ranked] == ["quick", "slow", "half", "rash", "idle"]


def test_realistic_has_its_baseline_in_each_track():
    suite = load_suite("realistic", [], None)
    tracks = {x.case.name.split("/")[0] for x in suite.series if x.entry.name == suite.baseline}
    assert (suite.title, " ".join(sorted(tracks))) == (
        "realistic v3",
        "ac forecasts islands machines real risk sources unseen voltage",
    )


def test_a_suite_plays_the_bundled_agent_whatever_the_current_folder_holds_by_its_name(tmp_path, monkeypatch):
    def agent_of(suite):
        return load_suite(str(suite), [], None).series[0].entry.options["agent"]

    def delay(agent):
        return play("ieee9-hydro", Agent(agent=agent)).summary.weighted_delay

    bundled = delay("general")
    for path in (far := tmp_path / "suites" / "s.toml", near := tmp_path / "s.toml"):
        path.parent.mkdir(exist_ok=True)
        path.write_text('cases = ["ieee9"]\nplanners = [{planner = "ppo", options = {agent = "general"}}]')
    monkeypatch.chdir(tmp_path)
    (tmp_path / "general").mkdir()  # as by --out general
    assert (agent_of(far), agent_of(near), delay("general")) == ("general", "general", bundled)
    shutil.copy(FIXTURES / "agent-2.npz", tmp_path / "general" / "agent.npz")
    assert delay(agent_of(far)) == bundled != delay(agent_of(near)) == delay("general")


@pytest.mark.parametrize("seed", range(5))
def test_a_table_fits_120_columns_and_loses_nothing(seed, capsys, monkeypatch):
    monkeypatch.delenv("COLUMNS", raising=False)
    random, letters = np.random.default_rng(seed), "abcdefghijklmno"
    rows = [[letter * random.integers(1, 40 * seed + 12) for letter in letters] for _ in range(3)]
    show(Table(["ID"] * len(letters), rows, labels=3))
    text = capsys.readouterr().out
    assert max(map(len, text.splitlines())) <= 120
    assert [text.count(x) for x in letters[2:]] == [sum(len(row[at]) for row in rows) for at in range(2, len(letters))]


def test_the_interval_is_scipys_paired_bootstrap():
    random = np.random.default_rng(1)
    baseline = random.uniform(1000, 2000, 40)
    ours = baseline * random.normal(1.02, 0.03, 40)
    found = bootstrap(
        (ours, baseline), lambda a, b: 100 * (a.sum() / b.sum() - 1), paired=True, method="percentile", random_state=0
    )
    assert paired_gap(ours, baseline)[1:] == pytest.approx(found.confidence_interval, abs=0.1)


def test_standard_has_every_bundled_case_of_format_1():
    assert {series.case.name for series in load_suite("standard", [], None).series} == {
        name for name in bundled_cases() if is_paper_model(load_case(name))
    }


@pytest.mark.parametrize(
    ("planners", "seeds", "words"),
    [
        ('"greedy", "greedy"', 1, "used twice"),
        ('{planner = "rolling", options = {horizn = 3}}', 1, "Did you mean 'horizon'"),
        ('"greedy"', 10**9, "seeds"),
        ("", 1, "there are none"),
    ],
)
def test_a_bad_suite(folder, planners, seeds, words):
    suite(folder, planners, seeds)
    with pytest.raises(InputError, match=words):
        load_suite(str(folder / "s.toml"), [], None)


def test_a_policy_that_learned_on_generated_grids_has_the_spaces_of_its_training(tmp_path):
    (tmp_path / "fixed.py").write_text(
        "from restore_env import RestorationEnvV2\n"
        "OPTIONS = {'encoding': 'sequential', 'auto_setpoints': True, 'shield': 'lazy'}\n"
        "SPACE = RestorationEnvV2('generated', buses=(6, 14), **OPTIONS).observation_space\n"
        "def policy(observation, action_masks):\n"
        "    assert observation in SPACE\n"
        "    return action_masks.nonzero()[0][-1]\n"
        "policy.env_options = {'version': 2, **OPTIONS}\n"
    )
    (tmp_path / "s.toml").write_text(
        'seeds = 2\ncases = [{ case = "generated", buses = [6, 14], generator = 2 }]\n'
        'planners = [{ name = "fixed", policy = "fixed.py:policy" }]'
    )
    done = run("benchmark", "s.toml", "--out", "r", "--jobs", 1, "--no-bound", cwd=tmp_path)
    assert [x.error for x in Store(tmp_path / "r").latest.values()] == [None, None], done.stdout

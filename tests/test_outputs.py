"""What commands write: nothing of the user's is lost, whatever is written is read back, and a failure is one line."""

import gzip
import io
import json
import os
import resource
import shutil
import signal
import stat
import subprocess
import time
import xml.etree.ElementTree
import zipfile
from dataclasses import replace

import openpyxl
import pytest
from builders import FAULTS, FIXTURES, chain, command, run, unit
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from experiments.app import app
from experiments.benchmark.suite import load_suite
from experiments.commands.outputs import BENCHMARK, Outputs
from experiments.report.canvas import save_figure
from experiments.report.figures import frequency_figure, timeline_figure
from experiments.results import Result
from planners import Greedy
from planners.rl import agent_file
from restore_env import Action, InputError, Load, load_case, play, replay, save_case, save_plan
from restore_env.files import parse_toml, plan_file, write_whole

GREEDY = "plan", "case.toml", "--planner", "greedy"


@pytest.fixture
def here(tmp_path, monkeypatch):
    """The current folder, with a file of each kind."""
    monkeypatch.chdir(tmp_path)
    for source, name in (
        (FIXTURES / "case-1.toml", "case.toml"),
        (FIXTURES / "case-2.toml", "other.toml"),
        (FIXTURES / "plan-1.json", "plan.json"),
        (FIXTURES / "plan-1.csv", "plan.csv"),
        (FIXTURES / "agent-1.npz", "agent.npz"),
        (FIXTURES / "suite-1.toml", "suite.toml"),
        (FAULTS / "three.m", "grid.m"),
        (FAULTS / "hospital.csv", "hospital.csv"),
    ):
        shutil.copy(source, name)
    (tmp_path / "mine.py").write_text("from planners import Greedy as Mine\n")
    (tmp_path / "notes.json").write_text('{"steps": [], "title": "mine"}')
    (tmp_path / "link.json").symlink_to("plan.json")
    os.link("plan.json", "twin.json")
    return tmp_path


def call(*arguments):
    """The command in this process. Returns the message of its refusal, or None."""
    result = CliRunner().invoke(app, list(map(str, arguments)))
    assert result.exit_code == 0 or isinstance(result.exception, InputError), result.output
    return result.exception and str(result.exception)


def contents(folder):
    return {
        path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.suffix not in (".lock", ".pyc")
    }


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("plan", "case.toml", "--planner", "ppo", "--agent", "agent.npz", "--out", "agent.npz"), "an input"),
        (("plan", "case.toml", "--planner", "ppo", "--agent", ".", "--out", "agent.npz"), "an input"),
        (("plan", "case.toml", "--planner", "mine.py:Mine", "--out", "mine.py"), "an input"),
        (("replay", "case.toml", "plan.json", "--out", "link.json"), "an input"),
        (("replay", "case.toml", "plan.csv", "--beside", "plan.json", "--out", "twin.json"), "an input"),
        (("bound", "case.toml", "--out", "case.toml"), "an input"),
        (("import", "grid.m", "--critical-loads", "hospital.csv", "--out", "hospital.csv", "--force"), "an input"),
        *(
            ((*GREEDY, "--out", name), "not a plan")
            for name in ("other.toml", "hospital.csv", "notes.json", "agent.npz")
        ),
        (("bound", "case.toml", "--out", "plan.json"), "not a bound"),
        *((("case", "ieee9", "--out", name, "--force"), "not a case") for name in ("plan.json", "suite.toml")),
        (("case", "ieee9", "--out", "case.toml"), "--force"),
        (("import", "grid.m", "--out", "case.toml"), "--force"),
        ((*GREEDY, "--out", "r/report.html", "--report", "r"), "two of the command's outputs"),
        ((*GREEDY, "--out", "plan.csv.gz"), ".json.gz"),
    ],
)
def test_nothing_is_lost(here, arguments, words):
    before = contents(here)
    assert words in call(*arguments)
    assert contents(here) == before


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ((*GREEDY, "--report"), "load.png"),
        ((*GREEDY, "--report"), "report.html"),
        (("compare", "--out"), "rolling.json"),
        (("compare", "--out"), "ieee9-cranking-7.68.toml"),
        (("benchmark", "quick", "--out"), "table.tex"),
        (("train", "ieee9", "--out"), "curve.svg"),
    ],
)
def test_nor_is_a_file_of_the_users_in_an_output_folder(here, arguments, name):
    (here / "agent.npz").unlink()
    (here / name).write_text("mine")
    before = contents(here)
    assert name in call(*arguments, ".")
    assert contents(here) == before


def test_a_file_is_replaced_by_its_own_kind(here):
    for arguments in (
        (*GREEDY, "--out", "plan.json", "--report", "r"),
        (*GREEDY, "--out", "plan.csv"),
        (*GREEDY, "--out", "plan.json.gz"),
        ("bound", "case.toml", "--out", "bound.json"),
        ("case", "ieee9", "--out", "new.toml"),
        ("import", "grid.m", "--out", "imported.toml"),
    ):
        assert call(*arguments) is call(*arguments) is None
    (here / "new.toml").write_text((here / "new.toml").read_text() + "broken = [")
    assert call("case", "ieee39", "--out", "new.toml", "--force") is None
    assert load_case("new.toml") == load_case("ieee39")


def test_a_file_keeps_its_mode_and_a_read_only_one_is_refused(tmp_path):
    path = tmp_path / "private"
    path.write_text("old")
    path.chmod(0o600)
    write_whole(path, "new")
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("new", 0o600)
    path.chmod(0o400)
    with pytest.raises(InputError, match="read-only"):
        write_whole(path, "newer")
    assert (path.read_text(), os.listdir(tmp_path)) == ("new", ["private"])


def test_a_folder_that_is_in_use_is_refused_and_its_results_can_still_be_seen(here):
    shutil.copytree(FIXTURES / "results-3", "r")
    before = contents(here)
    with Outputs() as first:
        first.folder(here / "r", BENCHMARK)
        assert "in use" in run("benchmark", "quick", "--out", "r").stderr
        for arguments in (("train", "ieee9", "--out"), ("compare", "--out"), (*GREEDY, "--report")):
            assert "in use" in call(*arguments, "r")
        assert call("results", "r") is None
        assert contents(here) == before
    assert call("results", "r") is None and (here / "r" / "report.html").exists()


def test_a_read_only_log_is_refused_before_any_run(here):
    shutil.copytree(FIXTURES / "results-3", "r")
    (here / "r" / "runs.jsonl").chmod(0o444)
    before = contents(here)
    assert "runs.jsonl: it is read-only" in call("benchmark", "quick", "--out", "r")
    assert contents(here) == before


def test_a_full_disk_is_one_message(here):
    """A limit on the size of files stands in for it. The log is the first file to pass it."""
    (here / "s.toml").write_text('cases = ["case.toml"]\nseeds = 40\nplanners = ["greedy"]')
    arguments = command("benchmark", "s.toml", "--out", "r", "--jobs", 1, "--no-bound")
    done = subprocess.run(
        arguments,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (6000, 6000)),
    )
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert done.stderr.splitlines()[-1].startswith("error: r/runs.jsonl: cannot be written")
    assert call("results", "r") is None


def test_ctrl_c_while_the_libraries_load_is_one_message():
    def listen():  # a test run that was started in the background passes on that it ignores Ctrl-C
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    pipes = {"stderr": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command("case"), **pipes, text=True, preexec_fn=listen) as process:
        maps = f"/proc/{process.pid}/maps"
        if not os.path.exists(maps):
            pytest.skip("there is no way here to tell when a process has begun to load numpy")
        while "numpy" not in open(maps).read():  # noqa: SIM115
            time.sleep(0.005)
        process.send_signal(signal.SIGINT)
        assert (process.stderr.read(), process.wait()) == ("Interrupted.\n", 130)


def test_files_with_names_in_latin_1(here):
    name = os.fsdecode(b"r\xe9seau")
    shutil.copy("grid.m", f"{name}.m")
    (here / f"{name}.json").write_text('{"steps": []}')
    assert call("import", f"{name}.m", "--out", f"{name}.toml") is None
    assert load_case(f"{name}.toml").name == replay(f"{name}.toml", f"{name}.json").planner == "r_seau"
    assert call("plan", f"{name}.toml", "--planner", "greedy", "--out", f"{name}.csv") is None


def many_units(max_steps):
    units = [unit(f"U{at}", 1, black_start=True) for at in range(300)]
    return chain(2, [("A", 1, 4), ("B", 2, 4)], units, max_steps=max_steps)


@pytest.mark.parametrize("name", ["p.json", "p.json.gz", "p.csv"])
def test_idle_steps_at_the_end_are_not_written(tmp_path, name):
    case = many_units(2000).replace_element("A", cold_factor=2)
    plan = replay(case, [Action(), Action(load="A")])
    save_plan(plan, tmp_path / name)
    assert (tmp_path / name).stat().st_size < 30_000
    assert replay(case, tmp_path / name).summary == plan.summary


def test_a_start_up_that_outlasts_the_orders_is_written(tmp_path):
    case = chain(2, [("A", 1, 4)], [unit("G2", 1, cranking_mw=1, cranking_minutes=6)])
    save_plan(replay(case, [Action(generator="G2")]), tmp_path / "p.json.gz")
    steps = json.loads(gzip.decompress((tmp_path / "p.json.gz").read_bytes()))["steps"]
    assert [list(step["outcome"]["dispatch_mw"]) for step in steps] == [["G1"]] * 3 + [["G1", "G2"]]


@pytest.mark.parametrize("name", ["p.json", "p.json.gz", "p.csv"])
def test_a_plan_past_the_limit_is_written_as_its_orders(tmp_path, monkeypatch, name):
    monkeypatch.setattr(plan_file, "MAX_PLAN_BYTES", 3000)
    case = many_units(200)
    plan = replay(case, [*[Action()] * 150, Action(load="A")])
    save_plan(plan, tmp_path / name)
    assert replay(case, tmp_path / name).steps == plan.steps


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"{}", "not a whole gzip"),
        (gzip.compress(b"{}")[:-9], "not a whole gzip"),
        (gzip.compress(b" " * 4000), "unpacks to more"),
    ],
    ids=["plain", "cut short", "too large"],
)
def test_a_bad_gzipped_plan(tmp_path, monkeypatch, data, words):
    monkeypatch.setattr(plan_file, "MAX_PLAN_BYTES", 3000)
    (tmp_path / "p.json.gz").write_bytes(data)
    with pytest.raises(InputError, match=words):
        replay("ieee9", tmp_path / "p.json.gz")


@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "[[ {} ]]", "x = {{ {} = 1 }}", "x = [{{ y = 1, {} = 1 }}]"])
@pytest.mark.parametrize("part", ["a", ' "a\\"" ', "'a'"])
def test_a_key_of_very_many_parts_is_refused(form, part):
    with pytest.raises(InputError, match=r"line 2: .*limit of 8 dotted parts"):
        parse_toml("name = 1\n" + form.format(".".join([part] * 30_000)))


def test_dots_in_names_and_comments_are_no_keys():
    dotted = ".".join("a" * 49)
    assert parse_toml(f'# {dotted}\nbuses = [\n  "{dotted}", ",{dotted}",\n]')["buses"][0] == dotted


def test_a_suite_is_counted_before_its_seeds_are_listed_or_its_cases_read(tmp_path):
    cases = ", ".join(f'{{ case = "absent-{at}.toml", seeds = 200000 }}' for at in range(1000))
    (tmp_path / "s.toml").write_text(f'planners = ["greedy"]\ncases = [{cases}]')
    with pytest.raises(InputError, match="limit of 200000 runs"):
        load_suite(str(tmp_path / "s.toml"), [], None)


def test_a_coloured_cell_in_a_workbooks_last_row_is_no_row(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["step", "line"])
    book.active.append([1, "1-4"])
    book.active["A1048576"].fill = openpyxl.styles.PatternFill("solid", fgColor="FFFF00")
    book.save(tmp_path / "p.xlsx")
    assert replay("ieee9", tmp_path / "p.xlsx").actions[0] == Action(line="1-4")


def test_a_csv_plan_has_the_limit_of_plans(tmp_path):
    rows = "".join(f"{1 + at % 70},{'x' * 100_000}\n" for at in range(700))
    (tmp_path / "p.csv").write_text("step,note\n" + rows)
    assert (tmp_path / "p.csv").stat().st_size > 64 * 2**20
    assert replay("ieee9", tmp_path / "p.csv").summary.end == "out of steps"


def test_an_agent_past_its_limit_is_told_so(tmp_path, monkeypatch):
    monkeypatch.setattr(agent_file, "MAX_AGENT_BYTES", 2**20)
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("weights.npy", bytes(2**21))
    (tmp_path / "a.npz").write_bytes(packed.getvalue())
    with pytest.raises(InputError, match="limit of 1 MiB"):
        agent_file.read_archive(tmp_path / "a.npz")


ODD_LETTERS = "a1 ,;|'\"=-\\:é\u200b\u200c\ufeff\xa0\uffff"


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.text(ODD_LETTERS, min_size=1, max_size=5).filter(str.strip), st.text(ODD_LETTERS + "\x1b\0\r\n\t", min_size=1)
)
def test_names_come_back_as_they_went(tmp_path_factory, name, planner):
    path, case = tmp_path_factory.getbasetemp() / "p.csv", chain(1, max_steps=2)
    case = case.replace(name=name, loads=[Load(name=name, bus=1, mw=1)], generators=[unit(name, 1, black_start=True)])
    plan = replace(replay(case, [Action(load=case.name, dispatch_mw={case.name: 1})]), planner=planner)
    save_plan(plan, path)
    assert replay(case, path) == plan
    assert not {*"\x1b\0\r"} & {*path.read_bytes().decode()}


def test_a_figure_is_valid_whatever_the_names(tmp_path):
    case = chain(1, [("\uffff", 1, 1)], [unit("<\ufffe>", 1)], max_steps=2)
    result = Result("\x1b[31m\0--\ud800", case, replay(case, [Action(load="\uffff")]))
    for draw in (frequency_figure, timeline_figure):
        save_figure(draw([result]), tmp_path / "f")
        assert xml.etree.ElementTree.parse(tmp_path / "f.svg").getroot().tag.endswith("svg")


def test_a_csv_plan_has_its_loading_with_no_tap_changer(tmp_path):
    case = chain(2, [("A", 2, 4)], voltage_min_pu=0.9, voltage_max_pu=1.1, ac_dispatch=True)
    save_case(case := case.replace_element("1-2", rating_mva=8), tmp_path / "c.toml")
    save_plan(play(case, Greedy()), tmp_path / "p.csv")
    row = dict(zip(*(line.split(",") for line in (tmp_path / "p.csv").read_text().splitlines()), strict=True))
    assert (float(row["loading"]), row["format"]) == (pytest.approx(0.5, abs=0.01), "4")

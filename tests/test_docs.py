"""The Python examples of the README and the docs run as printed, and their links lead somewhere."""

import html
import pickle
import re
import runpy
import subprocess
import sys
from importlib import import_module

import nbformat
import pytest
from builders import ROOT
from nbclient import NotebookClient

from planners import Greedy
from restore_env import load_case, play

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC_MODULES = [f"restore_env{part}" for part in ("", ".case", ".envs", ".files", ".toolkit")]
PUBLIC_MODULES += ["planners", "planners.rl"]
EXAMPLES = [
    pytest.param(code, id=f"{page.name}-{at}")
    for page in PAGES
    for at, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
]


@pytest.mark.parametrize("code", EXAMPLES)
def test_example(tmp_path, code):
    (tmp_path / "example.py").write_text(code, "utf-8")
    done = subprocess.run([sys.executable, "example.py"], capture_output=True, text=True, cwd=tmp_path)
    warned = [line for line in done.stderr.splitlines() if "Warning" in line and "v1 is out of date" not in line]
    assert done.returncode == 0 and not warned, done.stderr
    for promised in re.findall(r"# prints (.*)", code):
        assert promised in done.stdout


def test_links():
    for page in [*PAGES, ROOT / "CHANGELOG.md"]:
        for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings], (page.name, anchor)


def test_the_page_of_columns_is_what_their_table_writes():
    script = runpy.run_path(str(ROOT / "scripts" / "write_columns.py"))
    assert script["PAGE"].read_text("utf-8") == script["page_text"]()


def test_every_page_is_in_the_index():
    listed = re.findall(r"^\| \[[^]]*\]\((.*?)\)", (ROOT / "docs" / "index.md").read_text("utf-8"), re.MULTILINE)
    assert sorted([*listed, "index.md"]) == [page.name for page in PAGES[1:]]


@pytest.mark.slow
def test_the_site_has_every_public_name_and_needs_no_network(tmp_path):
    command = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", str(ROOT / "docs"), str(tmp_path)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    reference, index = ((tmp_path / name).read_text("utf-8") for name in ("python.html", "searchindex.js"))
    names = [f"{module}.{name}" for module in PUBLIC_MODULES for name in import_module(module).__all__]
    assert len(names) > 100
    shown = {*re.findall(r'(?:id="|class="pre">)([\w.]+)["<]', reference)}
    assert [name for name in names if not {name, f"restore_env.{name.rpartition('.')[2]}"} & shown] == []
    assert "import_case" in index
    for page in tmp_path.glob("*.html"):
        assert not re.search(r'<(?:script|link|img)[^>]*(?:src|href)="(?:https?:)?//', page.read_text("utf-8")), (
            page.name
        )


@pytest.mark.slow
def test_the_notebook_runs(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "tour.ipynb", 4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": str(tmp_path)}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    shown = {kind: text for output in outputs for kind, text in output.get("data", {}).items()}
    assert "id=&quot;replay&quot;" in shown["text/html"]
    rows = [row.split(" | ") for row in shown["text/markdown"].splitlines()[2:]]
    assert {row[1]: row[3:7] for row in rows} == {
        name: ["3", "0", "3", "3"] for name in ("search", "greedy", "mine:Cautious", "ppo")
    }


def test_a_plan_shows_its_replay_with_names_as_text_and_is_stored_without_it():
    plan = play(load_case("ieee9").replace(name='"><script>x'), Greedy())
    shown = plan._repr_mimebundle_()["text/html"]
    assert shown.count("<") == 2
    assert "<script>x" not in html.unescape(shown)
    stored = pickle.loads(pickle.dumps(plan))
    assert (stored, list(stored._repr_mimebundle_())) == (plan, ["text/plain"])

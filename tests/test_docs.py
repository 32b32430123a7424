"""The Python examples of the README and the docs run as printed, and their links lead somewhere."""

import re
import subprocess
import sys

import pytest
from builders import ROOT

from restore_env.compiled import COLUMNS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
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
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings], (page.name, anchor)


@pytest.mark.parametrize("version", COLUMNS)
@pytest.mark.parametrize("kind", COLUMNS[1])
def test_the_features_are_listed_in_their_order(version, kind):
    page = (ROOT / "docs" / f"env-v{version}.md").read_text("utf-8")
    table = page.split(f"| `{kind}` | meaning |")[1].split("\n\n")[0]
    listed = [name for row in table.splitlines()[2:] for name in re.findall(r"`(\w+)`", row.split("|")[1])]
    first = len(COLUMNS[1][kind]) if version > 1 else 0 if kind in ("grid", "bus") else 4
    assert tuple(listed) == COLUMNS[version][kind][first:]

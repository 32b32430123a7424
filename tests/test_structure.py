"""The rules of the layout that import-linter cannot check."""

import ast
import importlib
import re

import pytest
from builders import ROOT

from restore_env._engine.arrays.work import SCRATCH
from restore_env.envs.layout import Episode

SOURCES = {
    path: path.read_text("utf-8")
    for name in ("restore_env", "planners", "experiments")
    for path in (ROOT / name).rglob("*.py")
}
DOORS = ("case", "compiled", "envs", "files", "toolkit")


def test_scratch_space_has_one_owner():
    owned = {f"work.{owner}_{name}": owner for owner, names in SCRATCH.items() for name in names}
    owners = ("masks", "paper", "stepping")
    owned |= {f"episode.{name}": x for name in Episode._fields for x in owners if name.startswith(f"{x}_")}
    assert len(owned) > 30
    for name, owner in owned.items():
        users = [path.stem for path, text in SOURCES.items() if re.search(rf"(?<!`){name}\b", text)]
        assert users == [owner], name


def test_all_else_directly_under_restore_env_is_private():
    inside = {
        path.stem for path in (ROOT / "restore_env").iterdir() if path in SOURCES or path / "__init__.py" in SOURCES
    }
    assert sorted(name for name in inside if not name.startswith("_")) == list(DOORS)


@pytest.mark.parametrize("package", ["planners", "experiments"])
def test_only_what_a_door_lists_is_taken_through_it(package):
    for path, text in SOURCES.items():
        for node in ast.walk(ast.parse(text)) if path.is_relative_to(ROOT / package) else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("restore_env"):
                assert {alias.name for alias in node.names} <= set(importlib.import_module(node.module).__all__), path

"""The one place that decides whether a command may write a path. Each command asks before it does any work.

No input is replaced, no file by one of another kind, and no case by another unless that is forced. A folder is locked
for as long as a command writes to it.
"""

import contextlib
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import filelock

from experiments.benchmark.store import Store
from experiments.report import FIGURE_MAKER
from planners.registry import import_module
from planners.rl.agent_file import AGENT_FILE, CHECKPOINT_FILE
from restore_env import InputError
from restore_env.files import (
    PathLike,
    check_plan_path,
    check_writable,
    is_plan_file,
    parse_json,
    read_text,
    write_whole,
    writing_to,
)

_METADATA_BYTES = 2048
_LOCK_FILE = ".restore-env.lock"


class FolderInUse(InputError):
    """Another command holds the folder's lock."""


class Kind(NamedTuple):
    """A kind of file, or of folder with the `names` that are written in it. `recognises` is given one that exists."""

    words: str
    recognises: Callable[[Path], bool]
    names: tuple[str, ...] = ()


def _text(path: Path) -> str:
    """A file's text, or none if it is missing or is not text."""
    try:
        return read_text(path)
    except InputError:
        return ""


def _is_case(path: Path) -> bool:
    """By a key that each case has, so that one is recognised with a typing error in it."""
    return re.search(r"^\s*step_minutes\s*=", _text(path), re.MULTILINE) is not None and path.suffix != ".py"


def _is_bound(path: Path) -> bool:
    try:
        document = parse_json(_text(path))
    except InputError:
        return False
    return isinstance(document, dict) and document.keys() == {"format", "case", "weighted_delay", "cut_short"}


def _is_figure(path: Path) -> bool:
    with open(path, "rb") as file:
        return path.suffix in (".png", ".svg") and FIGURE_MAKER.encode() in file.read(_METADATA_BYTES)


def _holds_report(folder: Path) -> bool:
    page = _text(folder / "report.html")
    return "<h2>Summary</h2>" in page and "<h2>Steps</h2>" in page


def figure_files(*stems: PathLike) -> tuple[str, ...]:
    return tuple(f"{stem}.{suffix}" for stem in stems for suffix in ("png", "svg"))


_REPORT_FIGURES = ("frequency", "voltage", "load", "exposure", "timeline", "storage", "nadir", "andes")
_TABLE_FILES = ("report.html", "results.csv", "table.md", "table.tex", *figure_files("quality-time"))

CASE = Kind("a case", _is_case)
PLAN = Kind("a plan", is_plan_file)
BOUND = Kind("a bound", _is_bound)
FIGURE = Kind("a figure that restore-env drew", _is_figure)
REPORT = Kind(
    "a report on plans", _holds_report, ("report.html", "switching-order.html", *figure_files(*_REPORT_FIGURES))
)
TABLES = Kind("a benchmark", lambda folder: Store(folder).exists(), _TABLE_FILES)
BENCHMARK = TABLES._replace(names=("suite.json", "runs.jsonl", *_TABLE_FILES))
TRAINING = Kind(
    "a training run",
    lambda folder: (folder / CHECKPOINT_FILE).exists() or (folder / AGENT_FILE).exists(),
    (AGENT_FILE, CHECKPOINT_FILE, *figure_files("curve")),
)


def planner_files(planners: list[str], agent: str | None = None) -> list[PathLike | None]:
    """What some planners are read from: the source files of the user's own, and an agent's file."""
    sources = [getattr(import_module(name), "__file__", None) for name in planners if ":" in name]
    return [*sources, agent, agent and Path(agent) / AGENT_FILE]


def _has_contents(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


class Outputs(contextlib.ExitStack):
    """What one command is going to write, given what it reads. The locks are held until its `with` block ends."""

    def __init__(self, *inputs: PathLike | None, force: bool = False) -> None:
        super().__init__()
        self._inputs = [Path(path) for path in inputs if path and os.path.exists(path)]
        self._force, self._claimed = force, set[str]()

    def _claim(self, path: Path) -> None:
        place = os.path.realpath(path)
        if os.path.isfile(place):
            for given in self._inputs:
                if given.samefile(place):
                    raise InputError(f"{path} is an input of this command, and would be lost. Give another name.")
        if place in self._claimed:
            raise InputError(f"{path}: two of the command's outputs would go there. Give another name.")
        self._claimed.add(place)
        check_writable(path)

    def file(self, path: Path, kind: Kind) -> None:
        """Claim a file, which may be new, empty, or of the same kind."""
        if kind is PLAN:
            check_plan_path(path)
        self._claim(path)
        if _has_contents(path) and not kind.recognises(path):
            raise InputError(f"{path} exists and is not {kind.words}, so it stays. Give another name, or remove it.")

    def write_case(self, path: Path, text: str) -> None:
        """Write a file that has been claimed as a `CASE`, unless it has other text, which may hold someone's edits."""
        if _has_contents(path) and not self._force and _text(path) != text:
            raise InputError(
                f"{path} holds another case, or one that was edited. Give another name, or add --force to replace it."
            )
        write_whole(path, text)

    def folder(self, folder: Path, kind: Kind) -> None:
        """Lock a folder, and claim the names of its kind. They may be taken only if it is of that kind already."""
        with writing_to(folder):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                self.enter_context(filelock.FileLock(folder / _LOCK_FILE, timeout=0))
            except filelock.Timeout:
                raise FolderInUse(
                    f"{folder} is in use by another restore-env command. Wait for that to end, or give another folder."
                ) from None
        ours = kind.recognises(folder)
        for path in (folder / name for name in kind.names):
            self._claim(path)
            if _has_contents(path) and not (ours or _is_figure(path)):
                raise InputError(
                    f"{path} exists and is not part of {kind.words}, so it stays. Give another folder, or remove it."
                )

"""A folder of results: a line of runs.jsonl per finished run, with its plan and its case beside it."""

import functools
import json
import os
import sys
from collections import namedtuple
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from restore_env import InputError
from restore_env.files import Record, check_format, naming, parse_json, read_text, write_whole, writing_to

RESULTS_FORMAT = 4


class Run(Record):
    """One planner on one scenario. A failed run has an `error`, and the score of a plan that does nothing."""

    key: str
    case: str
    planner: str
    seed: int | None
    error: str | None
    completed: bool
    insecure_steps: int
    rejected_actions: int
    weighted_delay: float
    objective: float
    restoration_minutes: float
    energy_not_served_mwh: float
    worst_nadir_hz: float
    planning_seconds: float
    notes: tuple[str, ...]
    aids: tuple[str, ...] | None
    cut_short: bool
    violations: tuple[str, ...] | None = None
    """The limits that its steps broke. Format 1 did not record them."""
    delay_bound: float | None = None
    """No secure plan of its scenario has less delay. Formats 1 and 2 have none."""
    minutes_to_50: float | None = None
    """Of the load's MW. None, as are the next two, if that was not reached, and in formats 1 and 2."""
    minutes_to_90: float | None = None
    minutes_to_100: float | None = None
    trips: int | None = None
    """None, as is the next, in a case with neither events nor odds."""
    failed_starts: int | None = None
    blackouts: int | None = None
    """Up to format 3 it counted only those by a trip, and was None where `trips` is."""
    unreachable_mw: float | None = None
    """The load that no line reaches. None up to format 3, which left it out of every figure."""
    calm_bound: float | None = None
    """In a case with events or odds, that of the same case with none. It is not proved where things go wrong."""
    bound_cut_short: bool = False
    """The proof ran out of time, so a quicker machine may prove more."""
    case_file: str
    plan_file: str | None
    settings: dict[str, Any]
    versions: dict[str, str]


MILESTONE_KEYS = ("minutes_to_50", "minutes_to_90", "minutes_to_100")
EVENT_COUNTS = ("trips", "failed_starts")
SHOWN = tuple(key for key in Run.model_fields if key not in ("key", "settings", "versions"))
Shown: Any = namedtuple("Shown", SHOWN)  # type: ignore[misc]
"""What tables need of a run. Its settings and versions would take most of the memory."""


def _from_format_1(document: dict[str, Any]) -> dict[str, Any]:
    """It had the aids and time limits only in the words of its notes."""
    notes = [str(note) for note in document.get("notes") or ()]
    stated = next((note for note in notes if note.startswith("Shield o")), None)
    aids = stated and [
        aid for aid, words in (("shield", "Shield on"), ("setpoints", "setpoints on")) if words in stated
    ]
    return document | {"aids": aids, "cut_short": any("time limit" in note for note in notes)}


class Listed(Record):
    key: str
    case: str
    planner: str
    seeds: tuple[int | None, ...]


class Manifest(Record):
    """The suite that was last asked for. Runs of other settings stay in the folder, and are not shown."""

    title: str
    baseline: str
    series: tuple[Listed, ...]


@dataclass(frozen=True)
class Finished:
    """What a worker hands back: the run, and its files' contents by path."""

    run: Run
    files: dict[str, str]


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder, self._log, self._manifest = folder, folder / "runs.jsonl", folder / "suite.json"

    def begin(self, manifest: Manifest) -> None:
        write_whole(self._manifest, json.dumps({"format": RESULTS_FORMAT, **manifest.model_dump()}))

    def manifest(self) -> Manifest:
        with naming(self._manifest):
            document = parse_json(read_text(self._manifest))
            if not isinstance(document, dict):
                raise InputError("not written by `restore-env benchmark`. Give that command's --out folder.")
            check_format(document, RESULTS_FORMAT, "result")
            return Manifest(**document)

    def exists(self) -> bool:
        """Whether the folder is a benchmark's, of any format."""
        try:
            document = parse_json(read_text(self._manifest))
        except InputError:
            return False
        return isinstance(document, dict) and document.keys() >= Manifest.model_fields.keys()

    @functools.cached_property
    def latest(self) -> dict[tuple[str, int | None], Any]:
        """The `Shown` of the last run of each key and seed. The file is read once."""
        return {(run.key, run.seed): _shown(run) for run in self._runs()}

    def _runs(self) -> Iterator[Run]:
        """In the order of finishing. A line that a crash cut short is no run."""
        if not self._log.exists():
            return
        with open(self._log, "rb") as file:
            for number, line in enumerate(file, 1):
                try:
                    document = dict(json.loads(line))
                except (ValueError, TypeError):
                    continue
                with naming(f"{self._log}, line {number}"):
                    old = check_format(document, RESULTS_FORMAT, "result") == 1
                    run = Run(**_from_format_1(document) if old else document)
                yield run

    def add(self, finished: Finished) -> None:
        """The files go first, so that a run on record always has them."""
        for name, text in finished.files.items():
            if name == finished.run.plan_file or not (self.folder / name).exists():
                write_whole(self.folder / name, text)
        line = json.dumps({"format": RESULTS_FORMAT, **finished.run.model_dump()}).encode() + b"\n"
        with writing_to(self._log), open(self._log, "ab+") as file:
            if file.seek(0, os.SEEK_END):
                file.seek(-1, os.SEEK_END)
                line = line if file.read(1) == b"\n" else b"\n" + line
            file.write(line)
        self.latest[finished.run.key, finished.run.seed] = _shown(finished.run)


def _shown(run: Run) -> Any:
    values = (getattr(run, key) for key in SHOWN)
    return Shown(*(sys.intern(value) if isinstance(value, str) else value for value in values))

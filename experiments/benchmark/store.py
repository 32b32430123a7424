"""A folder of results: a line of runs.jsonl per finished run, with its plan and its case beside it."""

import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from restore_env import InputError
from restore_env.files.plan_file import parse_json
from restore_env.files.text import naming, read_text, write_whole
from restore_env.schema import Record, check_format

RESULTS_FORMAT = 1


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
    case_file: str
    plan_file: str | None
    settings: dict[str, Any]
    versions: dict[str, str]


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

    def runs(self) -> Iterator[Run]:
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
                    check_format(document, RESULTS_FORMAT, "result")
                    run = Run(**document)
                yield run

    def add(self, finished: Finished) -> None:
        """The files go first, so that a run on record always has them."""
        for name, text in finished.files.items():
            if name == finished.run.plan_file or not (self.folder / name).exists():
                write_whole(self.folder / name, text)
        line = json.dumps({"format": RESULTS_FORMAT, **finished.run.model_dump()}).encode() + b"\n"
        with open(self._log, "ab+") as file:
            if file.seek(0, os.SEEK_END):
                file.seek(-1, os.SEEK_END)
                line = line if file.read(1) == b"\n" else b"\n" + line
            file.write(line)

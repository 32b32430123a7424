"""Suites: which planners play which cases and seeds."""

import functools
import hashlib
import importlib.metadata
import inspect
import json
import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, WrapValidator, model_validator

import planners
import restore_env
from experiments import running
from experiments.running.entry import Entry
from planners.registry import import_module, import_object
from planners.rl.agent_file import AGENT_FILE, agent_at
from restore_env import Case, InputError, bundled_cases, generate_case, load_case
from restore_env.case import has_odds
from restore_env.compiled import GENERATED, USUAL_BUSES, check_forecast, require_extra
from restore_env.files import (
    Count,
    Name,
    Number,
    Record,
    case_text,
    check_format,
    name_from,
    naming,
    parse_toml,
    read_bytes,
    read_text,
    suggest,
)

SUITE_FORMAT = 3
MAX_RUNS = 200_000
_BUNDLED = Path(__file__).parent / "suites"


def _checked(seeds: Any, validate: Callable[[Any], Any]) -> Any:
    """A count stays a range, since listing those of many cases could take gigabytes."""
    if isinstance(seeds, range):
        return seeds
    if isinstance(seeds, int) and not isinstance(seeds, bool):
        if not 1 <= seeds <= MAX_RUNS:
            raise ValueError(f"{seeds} is not allowed. Give 1 to {MAX_RUNS}, or leave it out to play the case itself.")
        return range(seeds)
    if seeds == []:
        raise ValueError("the list is empty. Leave it out to play the case itself.")
    return validate(seeds)


_Seeds = Annotated[tuple[Annotated[Count, Field(ge=0)], ...] | None, WrapValidator(_checked)]


class _Setting(Record):
    case: str
    seeds: _Seeds = None
    skip: tuple[Name, ...] = ()
    name: Name | None = None
    forecast: str | None = None
    forecast_error: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    surprises: bool = False
    buses: tuple[Count, Count] | None = None
    generator: Literal[1, 2] = 1
    vary: bool = True

    @model_validator(mode="before")
    @classmethod
    def _short_form(cls, value: Any) -> Any:
        return {"case": value} if isinstance(value, str) else value


class _Suite(Record):
    name: Name
    version: Count = 1
    budget_seconds: Annotated[Number, Field(gt=0)] = 600.0
    baseline: Name = "rolling"
    seeds: _Seeds = None
    planners: tuple[Entry, ...] = ()
    cases: tuple[_Setting, ...]


@dataclass(frozen=True)
class Drawing:
    """What is played, and what a planner is shown. With seeds both are drawn, and with `buses` a whole grid is.

    Seeds also draw the events of a case with odds, and unless it is to `vary`, nothing else.
    """

    forecast: Case | None = None
    error: float = 0.0
    surprises: bool = False
    buses: tuple[int, int] | None = None
    vary: bool = True
    generator: int = 1


@dataclass(frozen=True)
class Series:
    """One planner on one case. `key` stands for everything but the seed that could change a result."""

    entry: Entry
    case: Case
    seeds: tuple[int | None, ...]
    budget_seconds: float
    key: str
    drawing: Drawing


@dataclass(frozen=True)
class Suite:
    title: str
    baseline: str
    series: list[Series]
    notes: list[str]


def bundled_suites() -> list[str]:
    return sorted(path.stem for path in _BUNDLED.glob("*.toml"))


def load_suite(source: str, added: Sequence[Entry], budget_seconds: float | None) -> Suite:
    """Files that a suite names are looked for beside it."""
    path = _BUNDLED / f"{source}.toml" if source in bundled_suites() else Path(source)
    if not path.suffix and not path.exists():
        raise InputError(f"{source}: neither a file nor a bundled suite. {suggest(source, bundled_suites())}")
    with naming(source):
        document = parse_toml(read_text(path))
        check_format(document, SUITE_FORMAT, "suite")
        given = _Suite(**{"name": name_from(path), **document})
        given = given.replace(budget_seconds=given.budget_seconds if budget_seconds is None else budget_seconds)
        entries = [_located(entry, path.parent) for entry in given.planners]
        names = [entry.name for entry in entries]
        if "baseline" in document and given.baseline not in names + [entry.name for entry in added]:
            raise InputError(
                f"baseline: {given.baseline!r} is not among the planners. {suggest(given.baseline, names)}"
            )
        for name in {name for setting in given.cases for name in setting.skip} - set(names):
            raise InputError(f"cases, skip: {name!r} is not among the planners. {suggest(name, names)}")
        for entry in added:
            entries += [entry] * (entry not in entries)
        if sum(len(_seeds_of(x, given) or ()) or 1 for x in given.cases) * max(len(entries), 1) > MAX_RUNS:
            raise InputError(f"more than the limit of {MAX_RUNS} runs. Split the suite.")
        cases = [_stand_in(x) if x.case == GENERATED else _case(x.case, path.parent) for x in given.cases]
        cases = [case.replace(name=x.name) if x.name else case for x, case in zip(given.cases, cases, strict=True)]
        drawings = [_drawing_of(x, case, given, path.parent) for x, case in zip(given.cases, cases, strict=True)]
        for kind, used in (("planners", [e.name for e in entries]), ("cases", [case.name for case in cases])):
            if not used:
                raise InputError(f"{kind}: there are none. Add at least one.")
            if (twice := Counter(used).most_common(1)[0])[1] > 1:
                raise InputError(f"{kind}: the name {twice[0]!r} is used twice. Give each its own name.")
    notes = []
    if path.parent == _BUNDLED and any(entry.planner == "ppo" for entry in given.planners):
        try:
            require_extra("rl")
        except InputError as error:
            notes.append(f"No RL rows: {error}")
            entries = [entry for entry in entries if entry.planner != "ppo"]
    prints, series = {entry.name: _fingerprint(entry) for entry in entries}, []
    for setting, case, drawing in zip(given.cases, cases, drawings, strict=True):
        seeds = tuple(dict.fromkeys(_seeds_of(setting, given) or ())) or (None,)
        for entry in entries:
            if entry.name not in setting.skip:
                shown = [drawing.forecast and case_text(drawing.forecast), drawing.error, drawing.surprises]
                shown += [str(drawing.buses), drawing.vary, drawing.generator]
                key = digest(json.dumps([prints[entry.name], case_text(case), given.budget_seconds, versions(), shown]))
                series.append(Series(entry, case, seeds, given.budget_seconds, key, drawing))
    return Suite(f"{given.name} v{given.version}", given.baseline, series, notes)


def _case(source: str, folder: Path) -> Case:
    return load_case(source if source in bundled_cases() else folder / source)


def _stand_in(setting: _Setting) -> Case:
    """It gives generated grids their name, and checks their sizes."""
    return generate_case(0, buses=setting.buses or USUAL_BUSES).replace(name=GENERATED)


def _seeds_of(setting: _Setting, suite: _Suite) -> Sequence[int] | None:
    """A forecast that is given belongs to the case itself."""
    return setting.seeds or (None if setting.forecast else suite.seeds)


def _drawing_of(setting: _Setting, truth: Case, suite: _Suite, folder: Path) -> Drawing:
    seeded, forecast = bool(_seeds_of(setting, suite)), _case(setting.forecast, folder) if setting.forecast else None
    if (forecast and seeded) or (setting.surprises and not seeded):
        raise InputError(f"cases, {truth.name!r}: seeds draw a forecast and its surprises. Give seeds or a forecast.")
    if not setting.vary and not (seeded and has_odds(truth) and not (setting.forecast_error or setting.surprises)):
        raise InputError(
            f"cases, {truth.name!r}: with vary = false, seeds draw only events. Give seeds and a case with odds, "
            "and no forecast_error or surprises."
        )
    if setting.case == GENERATED:
        if not seeded or setting.forecast_error or setting.surprises:
            raise InputError(f"cases, {truth.name!r}: give generated grids seeds, and no forecast.")
        return Drawing(buses=setting.buses or USUAL_BUSES, generator=setting.generator)
    if setting.buses or setting.generator != 1:
        key = "buses sizes" if setting.buses else "generator is the version of"
        raise InputError(f"cases, {truth.name!r}: {key} generated grids. Give case = {GENERATED!r}, or remove it.")
    if forecast:
        check_forecast(truth, forecast, setting.forecast_error)
    return Drawing(forecast, setting.forecast_error, setting.surprises, vary=setting.vary)


def _located(entry: Entry, folder: Path) -> Entry:
    file, _, name = entry.reference.rpartition(":")
    if file.endswith(".py") and (folder / file).is_file() and (folder / file).resolve() != Path(file).resolve():
        return entry.replace(**{"planner" if entry.planner else "policy": f"{(folder / file).resolve()}:{name}"})
    if entry.planner == "ppo" and "agent" in entry.options:
        found = agent_at(given := str(entry.options["agent"]), folder)
        # A bundled agent keeps its name, unless one in the current folder would be played by that name.
        if found == given or found != agent_at(given):
            return entry.replace(options=entry.options | {"agent": str((folder / found).resolve())})
    return entry


def digest(content: str | bytes) -> str:
    return hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()[:16]


@functools.cache
def versions() -> dict[str, str]:
    """Of what could change a result."""
    found = {name: importlib.metadata.version(name) for name in ("restore-env", "highspy", "pyomo", "numba")}
    # Between two releases the code changes while the version number does not.
    folders = [Path(str(package.__file__)).parent for package in (restore_env, planners, running)]
    files = [path for folder in folders for path in sorted(folder.rglob("*")) if path.suffix in (".py", ".npz")]
    files.append(Path(__file__).with_name("task.py"))
    return found | {"code": digest(b"".join(path.read_bytes() for path in files))}


def _fingerprint(entry: Entry) -> str:
    """Its settings, the source file of a user's code, and any file that an option names. Checks the options too."""
    contents = []
    with naming(f"planner {entry.name!r}"):
        if ":" not in entry.reference:
            entry.build(None, {})
        else:
            defining = inspect.getmodule(import_object(entry.reference))
            named = import_module(entry.reference)
            files = dict.fromkeys(getattr(module, "__file__", None) for module in (named, defining))
            contents += [digest(read_bytes(file)) for file in files if file]
        for value in entry.options.values():
            if isinstance(value, str) and 0 < len(value) < 1000 and "\0" not in value:
                for path in (Path(value), Path(value) / AGENT_FILE):
                    if os.path.isfile(path):
                        contents.append(digest(read_bytes(path, limit=2**31)))
        try:
            return json.dumps([entry.model_dump(), contents], sort_keys=True)
        except TypeError:
            raise InputError("options: give numbers, text, true or false, or lists of them.") from None

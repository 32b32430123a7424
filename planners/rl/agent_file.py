"""Agents and checkpoints as NumPy archives: a JSON header and plain arrays, with nothing pickled."""

import io
import json
import zipfile
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from restore_env import Case, InputError, generate_case, scenario
from restore_env.compiled import Array
from restore_env.envs import Settings
from restore_env.files import (
    CASE_FORMAT,
    Count,
    PathLike,
    Record,
    check_format,
    format_of,
    naming,
    read_bytes,
    write_whole,
)

AGENT_FORMAT = 2
AGENT_FILE, CHECKPOINT_FILE = "agent.npz", "checkpoint.npz"
GENERAL = "general"
"""The name of the bundled agent that plays any grid."""
MAX_AGENT_BYTES = 256 * 2**20


class Recipe(Record):
    """Everything that decides a training run."""

    case: Case
    env: Settings
    algorithm: Literal["maskable-ppo", "ppo", "dqn"] = "maskable-ppo"
    seed: Annotated[Count, Field(ge=0, lt=2**31)] = 0
    steps: Annotated[Count, Field(ge=0)]
    teacher: str | None = None
    demonstrations: Annotated[Count, Field(ge=0)] = 0

    @property
    def subject(self) -> str:
        return self.case.name


class GeneralRecipe(Record):
    """The same for an agent that plays any grid. With no `cases` it learns on generated ones."""

    cases: tuple[Case, ...] = ()
    buses: tuple[Count, Count] | None = None
    scenarios: bool = True
    seed: Annotated[Count, Field(ge=0, lt=2**31)] = 0
    steps: Annotated[Count, Field(ge=0)]
    teacher: str | None = None
    demonstrations: Annotated[Count, Field(ge=0)] = 0

    @property
    def subject(self) -> str:
        return f"{len(self.cases)} cases" if self.cases else "generated grids"

    def draw(self, seed: int, split: str) -> Case:
        if not self.cases:
            return generate_case(seed, split=split, buses=self.buses)
        case = self.cases[seed % len(self.cases)]
        return scenario(case, seed, split=split) if self.scenarios else case


class Point(Record):
    """One evaluation. `validation` is the mean cost that picks the agent; `test_delay` is only for the curve."""

    steps: int
    seconds: float
    env_seconds: float
    validation: float
    test_delay: float | None = None
    test_scenarios: int = 0


class Header(Record):
    recipe: Recipe | GeneralRecipe
    history: tuple[Point, ...] = ()


def write_archive(path: PathLike, header: Header, arrays: dict[str, Array]) -> None:
    """An agent for one case is still format 1."""
    version, cases = (1, (header.recipe.case,)) if isinstance(header.recipe, Recipe) else (2, header.recipe.cases)
    document = {"format": version, "case_format": max(map(format_of, cases), default=1)}
    document |= header.model_dump(mode="json")
    contents: dict[str, Any] = {"header": np.frombuffer(json.dumps(document).encode(), np.uint8), **arrays}
    out = io.BytesIO()
    np.savez_compressed(out, **contents)
    write_whole(path, out.getvalue())


def read_archive(path: PathLike) -> tuple[Header, dict[str, Array]]:
    """An agent or checkpoint. A folder stands for the agent in it."""
    path = Path(path) / AGENT_FILE if Path(path).is_dir() else path
    with naming(path):
        data = read_bytes(path, limit=MAX_AGENT_BYTES)
        try:
            if sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_AGENT_BYTES:
                raise ValueError("too large")
            arrays = dict(np.load(io.BytesIO(data), allow_pickle=False))
            document = dict(json.loads(arrays.pop("header").tobytes()))
        except Exception:  # zipfile, zlib and numpy each raise their own kinds for a damaged file
            raise InputError(
                "not an agent that `restore-env train` wrote, or damaged. Give its folder or agent.npz. "
                "To play another library's model, wrap it in planners.Policy."
            ) from None
        kind = Recipe if check_format(document, AGENT_FORMAT, "agent") == 1 else GeneralRecipe
        check_format({"format": document.pop("case_format", 1)}, CASE_FORMAT, "agent's case")
        if isinstance(document.get("recipe"), dict):
            document["recipe"] = kind(**document["recipe"])
        return Header(**document), arrays

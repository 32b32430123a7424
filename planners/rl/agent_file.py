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
    naming,
    read_bytes,
    write_whole,
)

AGENT_FORMAT = 3
AGENT_FILE, CHECKPOINT_FILE = "agent.npz", "checkpoint.npz"
GENERAL = "general"
BUNDLED_AGENTS = Path(__file__).parent / "agents"
MAX_AGENT_BYTES = 256 * 2**20
QUICK_TEACHERS = ("search", "greedy", "random")
"""They plan in seconds, and on several threads at once."""


class Recipe(Record):
    """Everything that decides a training run. With no `cases` it learns on generated grids."""

    cases: tuple[Case, ...] = ()
    buses: tuple[Count, Count] | None = None
    scenarios: bool = True
    algorithm: Literal["maskable-ppo", "ppo", "ppo-lagrangian", "dqn"] = "maskable-ppo"
    shield: bool = True
    auto_setpoints: bool = True
    seed: Annotated[Count, Field(ge=0, lt=2**31)] = 0
    steps: Annotated[Count, Field(ge=0)]
    teacher: str | None = None
    demonstrations: Annotated[Count, Field(ge=0)] = 0

    @property
    def subject(self) -> str:
        if len(self.cases) == 1:
            return self.cases[0].name
        return f"{len(self.cases)} cases" if self.cases else "generated grids"

    @property
    def env(self) -> Settings:
        return Settings(
            version=2, encoding="sequential", shield=self.shield and "ahead", auto_setpoints=self.auto_setpoints
        )

    def draw(self, seed: int, split: str) -> Case:
        if not self.cases:
            return generate_case(seed, split=split, buses=self.buses, version=2)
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
    multiplier: float | None = None


class Header(Record):
    """`own_env` is the env of v0 that an agent of format 1 plays in."""

    recipe: Recipe
    history: tuple[Point, ...] = ()
    format: int = AGENT_FORMAT
    own_env: Settings | None = None


def _from_format_1(document: dict[str, Any]) -> dict[str, Any]:
    """Its recipe has one `case`, and the settings of its `env`."""
    recipe = document.get("recipe")
    if not (isinstance(recipe, dict) and isinstance(recipe.get("env"), dict) and "case" in recipe):
        raise InputError("its header has no recipe with a case and an env. Give an agent that `train` wrote.")
    env, case = Settings(**recipe.pop("env")), recipe.pop("case")
    own = {
        "cases": [case],
        "scenarios": bool(env.scenarios),
        "shield": env.shield,
        "auto_setpoints": env.auto_setpoints,
    }
    return document | {"recipe": recipe | own, "own_env": env}


def write_archive(path: PathLike, header: Header, arrays: dict[str, Array]) -> None:
    document = header.model_dump(mode="json", exclude={"own_env"})
    document["case_format"] = CASE_FORMAT
    contents: dict[str, Any] = {"header": np.frombuffer(json.dumps(document).encode(), np.uint8), **arrays}
    out = io.BytesIO()
    np.savez_compressed(out, **contents)
    write_whole(path, out.getvalue())


def agent_at(agent: PathLike, folder: Path = Path()) -> PathLike:
    """The name "general" means the bundled agent, unless `folder` holds an agent or a training run of that name."""
    if agent == GENERAL and not ((own := folder / GENERAL).is_file() or any(own.glob("*.npz"))):
        return BUNDLED_AGENTS / f"{agent}.npz"
    return agent


def read_archive(path: PathLike) -> tuple[Header, dict[str, Array]]:
    """An agent or checkpoint. A folder stands for the agent in it."""
    path = Path(path) / AGENT_FILE if Path(path).is_dir() else path
    with naming(path):
        data = read_bytes(path, limit=MAX_AGENT_BYTES)
        try:
            if sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_AGENT_BYTES:
                raise InputError(
                    f"unpacks to more than the limit of {MAX_AGENT_BYTES // 2**20} MiB. Give a smaller agent."
                )
            arrays = dict(np.load(io.BytesIO(data), allow_pickle=False))
            document = dict(json.loads(arrays.pop("header").tobytes()))
        except InputError:
            raise
        except Exception:  # zipfile, zlib and numpy each raise their own kinds for a damaged file
            raise InputError(
                "not an agent that `restore-env train` wrote, or damaged. Give its folder or agent.npz. "
                "To play another library's model, wrap it in planners.Policy."
            ) from None
        version = check_format(document, AGENT_FORMAT, "agent")
        check_format({"format": document.pop("case_format", 1)}, CASE_FORMAT, "agent's case")
        return Header(**(_from_format_1(document) if version == 1 else document) | {"format": version}), arrays

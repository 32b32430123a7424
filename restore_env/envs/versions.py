"""The env's versions, each a row of defaults and columns, and the ids under which they are registered."""

from typing import NamedTuple

import gymnasium

from restore_env.envs.observations.columns import ANY_GRID, FURTHER, KINDS, PAPER, names_in
from restore_env.files.case_file import bundled_cases


class Version(NamedTuple):
    """The first three fields are the defaults of the options with those names."""

    columns: tuple[str, ...]
    terminate_at_max_steps: bool
    scenario_pool: int | None
    for_one_case: bool
    """An action has one order of each kind and no voltage controls, and all scales are those of the unvaried case."""
    hides_stated_events: bool
    """Else only the events that are drawn from odds are hidden."""
    generator: int
    """The version of `generate_case` that `case="generated"` draws from."""


_PROGRESS = ("grid.time", "grid.served", "grid.weight_off")
_ANY_GRID = tuple(dict.fromkeys(("grid.time", "grid.time_left", *_PROGRESS, *names_in(ANY_GRID))))
VERSIONS = (
    Version((*_PROGRESS, *names_in(PAPER)), False, None, for_one_case=True, hides_stated_events=False, generator=1),
    Version(_ANY_GRID, True, 512, for_one_case=False, hides_stated_events=False, generator=1),
    Version((*_ANY_GRID, *names_in(FURTHER)), True, 512, for_one_case=False, hides_stated_events=True, generator=2),
)


def by_kind(columns: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    """Full names, as the names of each kind of row in their order."""
    parts = [name.split(".") for name in columns]
    return {kind: tuple(name for own, name in parts if own == kind) for kind in KINDS}


def register_envs() -> None:
    ids: dict[str, dict[str, object]] = {f"Restoration-v{at}": {"version": at} for at in range(len(VERSIONS))}
    for name in bundled_cases():
        ids[f"Restoration-{name}-v0"] = {"case": name}
        ids[f"Restoration-{name}-varied-v0"] = {"case": name, "scenarios": "train"}
    for name, kwargs in ids.items():
        if name not in gymnasium.registry:
            entry, vector_entry = "restore_env:RestorationEnv", "restore_env:RestorationVectorEnv"
            gymnasium.register(name, entry_point=entry, vector_entry_point=vector_entry, kwargs=kwargs)

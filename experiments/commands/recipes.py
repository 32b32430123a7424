"""From the options of `train` to a recipe."""

from pathlib import Path
from typing import Any

from planners.registry import planner_class
from planners.rl.agent_file import AGENT_FILE, CHECKPOINT_FILE, GeneralRecipe, Recipe, read_archive
from restore_env import Case, InputError
from restore_env.compiled import GENERATED
from restore_env.envs import Settings

STEPS = 65_536
_AIDED = Settings(encoding="sequential", scenarios="train", shield=True, auto_setpoints=True)
_GENERAL_DEMONSTRATIONS = 100


def make_recipe(cases: list[Case], out: Path, resume: bool, chosen: dict[str, Any]) -> Recipe | GeneralRecipe:
    """`chosen` holds the options that were given. With no `cases` the agent learns on generated grids."""
    if cases and "buses" in chosen:
        raise InputError(f"--buses sizes generated grids. Give {GENERATED!r} as the case, or leave it out.")
    if resume:
        stored = read_archive(out / CHECKPOINT_FILE)[0].recipe
        if isinstance(stored, Recipe) != (len(cases) == 1):
            raise InputError(f"{out}: its run has another case setting. With --resume only --steps may change.")
        asked = _changed(stored, cases, chosen)
        for key in type(stored).model_fields:
            if key != "steps" and getattr(asked, key) != getattr(stored, key):
                raise InputError(f"{out}: its run has another {key} setting. With --resume only --steps may change.")
        return asked
    if (out / CHECKPOINT_FILE).exists() or (out / AGENT_FILE).exists():
        raise InputError(f"{out} already holds an agent. Add --resume to go on with it, or give another --out.")
    if teacher := chosen.get("teacher"):
        planner_class(teacher)
        chosen = {"demonstrations": _demonstrations(cases, teacher)} | chosen
        if chosen.get("scenarios") is False:
            chosen["demonstrations"] = len(cases)
    elif "demonstrations" in chosen:
        raise InputError("--demonstrations needs a planner to give them. Add --teacher search.")
    usual = Recipe(case=cases[0], env=_AIDED, steps=STEPS) if len(cases) == 1 else GeneralRecipe(steps=STEPS)
    return _changed(usual, cases, chosen)


def _demonstrations(cases: list[Case], teacher: str) -> int:
    if teacher not in ("search", "greedy", "random"):
        return 10
    if len(cases) != 1:
        return _GENERAL_DEMONSTRATIONS
    return max(11_600 // max(len(cases[0].lines) + len(cases[0].loads), 29), 10)


def _changed(recipe: Recipe | GeneralRecipe, cases: list[Case], chosen: dict[str, Any]) -> Recipe | GeneralRecipe:
    rest = dict(chosen)
    aids: dict[str, Any] = {key: rest.pop(key) for key in ("shield", "auto_setpoints") if key in rest}
    if isinstance(recipe, Recipe):
        if "scenarios" in rest:
            aids["scenarios"] = "train" if rest.pop("scenarios") else None
        return recipe.replace(case=cases[0], env=recipe.env.replace(**aids), **rest)
    if not all(aids.values()) or rest.pop("algorithm", "maskable-ppo") != "maskable-ppo":
        raise InputError(
            "an agent for any grid learns by masked PPO, with the shield and automatic setpoints. "
            "Leave out --algorithm, --no-shield and --no-auto-setpoints, or give one case."
        )
    if not cases and rest.get("scenarios") is False:
        raise InputError("--no-scenarios is for given cases; each generated grid is new. Leave it out.")
    return recipe.replace(cases=cases, **rest)

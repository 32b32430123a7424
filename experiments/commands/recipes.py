"""From the options of `train` to a recipe."""

from pathlib import Path
from typing import Any

from planners.registry import planner_class
from planners.rl.agent_file import AGENT_FILE, CHECKPOINT_FILE, QUICK_TEACHERS, Recipe, read_archive
from restore_env import Case, InputError
from restore_env.compiled import GENERATED

STEPS = 65_536
_LEAST_DEMONSTRATIONS, _GENERAL_DEMONSTRATIONS, _MOST_DEMONSTRATIONS = 10, 100, 400
_PAPER_ELEMENTS = 29
"""Lines and loads of ieee9. A larger case gets so many times fewer plans to clone."""


def make_recipe(cases: list[Case], out: Path, resume: bool, chosen: dict[str, Any]) -> Recipe:
    """`chosen` holds the options that were given. With no `cases` the agent learns on generated grids."""
    if cases and "buses" in chosen:
        raise InputError(f"--buses sizes generated grids. Give {GENERATED!r} as the case, or leave it out.")
    if chosen.get("teacher") and chosen.get("scenarios") is False:  # there is only one plan of each case
        chosen = chosen | {"demonstrations": len(cases)}
    if resume:
        stored = read_archive(out / CHECKPOINT_FILE)[0].recipe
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
    elif "demonstrations" in chosen:
        raise InputError("--demonstrations needs a planner to give them. Add --teacher search.")
    return _changed(Recipe(steps=STEPS, shield=chosen.get("algorithm") != "ppo-lagrangian"), cases, chosen)


def _demonstrations(cases: list[Case], teacher: str) -> int:
    if teacher not in QUICK_TEACHERS:
        return _LEAST_DEMONSTRATIONS
    if len(cases) != 1:
        return _GENERAL_DEMONSTRATIONS
    elements = max(len(cases[0].lines) + len(cases[0].loads), _PAPER_ELEMENTS)
    return max(_MOST_DEMONSTRATIONS * _PAPER_ELEMENTS // elements, _LEAST_DEMONSTRATIONS)


def _changed(recipe: Recipe, cases: list[Case], chosen: dict[str, Any]) -> Recipe:
    recipe = recipe.replace(cases=cases, **chosen)
    if recipe.algorithm == "ppo-lagrangian" and recipe.shield:
        raise InputError(
            "ppo-lagrangian learns from the cost of insecure steps, which a shield would prevent. Leave out --shield."
        )
    if not (cases or recipe.scenarios):
        raise InputError("--no-scenarios is for given cases; each generated grid is new. Leave it out.")
    if not (cases or recipe.auto_setpoints):
        raise InputError(
            "--no-auto-setpoints is for given cases; generated grids have too many batteries. Leave it out."
        )
    return recipe

"""Planners by name, ours and the user's."""

import importlib
import inspect
import os
import sys
from collections.abc import Callable
from typing import Any

from restore_env import InputError, Planner
from restore_env.errors import suggest

BUILT_IN = {
    "unconstrained": "Unconstrained",
    "five-percent": "FivePercent",
    "rolling": "Rolling",
    "greedy": "Greedy",
    "random": "Random",
    "search": "Search",
    "optimal": "Optimal",
    "ppo": "Agent",
}


def import_object(reference: str) -> Callable[..., Any]:
    """What `module:name` refers to. The module may be in the current folder."""
    module, _, name = reference.partition(":")
    module = module.removesuffix(".py")
    if not all(part.isidentifier() for part in (*module.split("."), name)):
        raise InputError(f"{reference!r} is not of the form module:Class. For my_planner.py, write my_planner:Class.")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        importlib.invalidate_caches()
        loaded = importlib.import_module(module)
    except Exception as error:  # the user's module may raise anything
        raise InputError(
            f"{reference}: importing {module} failed ({type(error).__name__}: {error}). "
            "Check that it is installed or in the current folder, and that it runs."
        ) from None
    if not callable(getattr(loaded, name, None)):
        own = [key for key, item in vars(loaded).items() if getattr(item, "__module__", None) == module]
        raise InputError(f"{reference}: {loaded.__file__} has no class or function {name!r}. {suggest(name, own)}")
    return getattr(loaded, name)


def planner_class(name: str) -> Callable[..., Any]:
    if ":" in name:
        return import_object(name)
    if name not in BUILT_IN:
        raise InputError(f"{name!r} is not a planner. {suggest(name, BUILT_IN)} Give your own as module:Class.")
    return getattr(importlib.import_module("planners"), BUILT_IN[name])


def option_names(name: str) -> list[str]:
    """The keyword options that a planner's constructor names."""
    parameters = inspect.signature(planner_class(name)).parameters.values()
    return [item.name for item in parameters if item.kind in (item.KEYWORD_ONLY, item.POSITIONAL_OR_KEYWORD)]


def make_planner(name: str, /, **options: Any) -> Planner:
    """The planner that the command line calls `name`, or `module:Class`, built with `options`."""
    kind = planner_class(name)
    try:
        inspect.signature(kind).bind(**options)
    except TypeError as error:
        unknown = [key for key in options if key not in option_names(name)]
        if unknown:
            raise InputError(
                f"{name} has no option {unknown[0]!r}. {suggest(unknown[0], option_names(name))}"
            ) from None
        raise InputError(f"{name}: {error}. Give a class whose arguments have defaults.") from None
    planner = kind(**options)
    for method in ("reset", "act"):
        if not callable(getattr(planner, method, None)):
            raise InputError(f"{name} has no method {method}. A planner needs reset(case) and act(state).")
    return planner

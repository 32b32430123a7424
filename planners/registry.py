"""Planners by name, ours and the user's."""

import importlib
import importlib.util
import inspect
import os
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from restore_env import InputError, Planner
from restore_env.files import suggest

BUILT_IN = {
    "unconstrained": "Unconstrained",
    "five-percent": "FivePercent",
    "rolling": "Rolling",
    "rolling-secure": "RollingSecure",
    "greedy": "Greedy",
    "random": "Random",
    "search": "Search",
    "optimal": "Optimal",
    "ppo": "Agent",
}


def import_object(reference: str) -> Callable[..., Any]:
    """What `module:name` or `path/to/file.py:name` refers to."""
    loaded, name = import_module(reference), reference.rpartition(":")[2]
    if not callable(getattr(loaded, name, None)):
        own = [key for key, item in vars(loaded).items() if getattr(item, "__module__", None) == loaded.__name__]
        raise InputError(f"{reference}: {loaded.__file__} has no class or function {name!r}. {suggest(name, own)}")
    return getattr(loaded, name)


def import_module(reference: str) -> ModuleType:
    """The module or file of such a reference. A module may be in the current folder."""
    place, _, name = reference.rpartition(":")
    path, module = Path(place).expanduser(), place.removesuffix(".py")
    dotted = all(part.isidentifier() for part in module.split("."))
    if not name.isidentifier() or not (dotted or path.suffix == ".py"):
        raise InputError(
            f"{reference!r} is not of the form module:Class or file.py:Class. Write it as mine.py:Planner."
        )
    from_file = path.suffix == ".py" and path.is_file()
    if not (dotted or from_file):
        raise InputError(f"{reference}: there is no file {place}. Check the path.")
    for folder in [os.getcwd(), *[str(path.resolve().parent)] * from_file]:
        sys.path += [folder] * (folder not in sys.path)
    try:
        importlib.invalidate_caches()
        return _load_file(path.resolve()) if from_file else importlib.import_module(module)
    except Exception as error:  # the user's module may raise anything
        raise InputError(
            f"{reference}: importing {module} failed ({type(error).__name__}: {error}). "
            "Check that it is installed or in the current folder, and that it runs."
        ) from None


def _load_file(path: Path) -> ModuleType:
    """Under its own name, unless that is another module's, as with a file called planners.py or random.py."""
    usual = importlib.util.find_spec(path.stem) if path.stem.isidentifier() else None
    if usual and usual.origin and Path(usual.origin).resolve() == path:
        return importlib.import_module(path.stem)
    name = f"_planner_{zlib.crc32(os.fsencode(path)):x}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec and spec.loader
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def planner_class(name: str) -> Callable[..., Any]:
    if ":" in name:
        return import_object(name)
    if name not in BUILT_IN:
        raise InputError(f"{name!r} is not a planner. {suggest(name, BUILT_IN)} Give your own as file.py:Class.")
    return getattr(importlib.import_module("planners"), BUILT_IN[name])


def option_names(name: str) -> list[str]:
    """The keyword options that a planner's constructor names."""
    parameters = inspect.signature(planner_class(name)).parameters.values()
    return [item.name for item in parameters if item.kind in (item.KEYWORD_ONLY, item.POSITIONAL_OR_KEYWORD)]


def make_planner(name: str, /, **options: Any) -> Planner:
    """The planner that the command line calls `name`, or `module:Class` or `file.py:Class`, built with `options`."""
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

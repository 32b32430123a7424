"""The module names that pickles of earlier releases refer to."""

import sys
from types import ModuleType
from typing import Any

from restore_env._basics import errors
from restore_env._importing import assemble
from restore_env._plans import action, plan
from restore_env._play import closed_form, explanation, state
from restore_env.envs import batch


def _arrays(kind: type, members: int, arrays: dict[str, Any]) -> dict[str, Any]:
    """What is left of a pickled bundle. `Batch` takes from it what it needs."""
    return arrays


def register_old_modules() -> None:
    kernel = ModuleType("restore_env._kernel")
    vars(kernel).update(_rebuild=_arrays, Grid=dict)
    vars(batch)["Scratch"] = dict
    moved = {
        module.__name__.rpartition(".")[2]: module for module in (errors, action, plan, closed_form, explanation, state)
    }
    moved |= dict.fromkeys(("_kernel", "_kernel.bundle", "_kernel.layout"), kernel)
    moved |= dict.fromkeys(("importing", "importing.assemble"), assemble)
    vars(sys.modules["restore_env"]).update({name: module for name, module in moved.items() if "." not in name})
    sys.modules.update({f"restore_env.{name}": module for name, module in moved.items()})

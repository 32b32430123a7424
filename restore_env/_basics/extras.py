"""The optional parts of an install."""

import importlib.util

from restore_env._basics.errors import InputError

_EXTRAS = {
    "rl": ("torch", "sb3_contrib", "tensorboard"),
    "andes": ("andes",),
    "cluster": ("distributed",),
    "areas": ("pettingzoo",),
    "pandapower": ("pandapower",),
    "cgmes": ("pypowsybl",),
    "pypsa": ("pypsa",),
}


def require_extra(extra: str) -> None:
    if not all(map(importlib.util.find_spec, _EXTRAS[extra])):
        raise InputError(f'this needs the {extra} extra. In a clone of restore-env, run: pip install ".[{extra}]"')

"""A case and its elements, and what follows from them alone. The classes are also in `restore_env`."""

from restore_env._governors.ieeeg1 import Governor
from restore_env.case.elements import Element, Generator, Line, Load, Shunt, Storage, startup_steps, weight_of
from restore_env.case.reach import reachable_buses
from restore_env.case.whole import Case

__all__ = [
    "Case",
    "Element",
    "Generator",
    "Governor",
    "Line",
    "Load",
    "Shunt",
    "Storage",
    "reachable_buses",
    "startup_steps",
    "weight_of",
]

"""All that the files say of a grid's machines."""

from typing import NamedTuple

from restore_env._importing.building.network import Network
from restore_env._importing.dynamics.machines import Dynamics
from restore_env._importing.tables.units import Entry


class Fleet(NamedTuple):
    """By machine name. `sizes` has the MW of those that are kept."""

    network: Network
    dynamics: dict[str, Dynamics]
    sizes: dict[str, float]
    table: dict[str, Entry]

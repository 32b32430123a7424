"""What drives a synchronous unit, as far as a table, the grid file or its governor's model tells."""

import re
from enum import Enum

from restore_env._importing.dynamics.machines import Dynamics
from restore_env._importing.formats.grid_data import Machine
from restore_env._importing.formats.libraries.fuels import plain_words


class Mover(Enum):
    NUCLEAR = "nuclear"
    HYDRO = "hydro"
    STEAM = "steam"
    GAS = "gas"
    """A gas turbine or an engine, whatever it burns."""


_WORDS = (
    (Mover.NUCLEAR, r"nuclear|nuc|uranium|reactor|[pb]wr|nb|np"),
    (Mover.HYDRO, r"hydro\w*|water|wat|ror|river|reservoir|dam|pump\w*|phs|hy|ps"),
    (Mover.GAS, r"[oc]cgt|cc|combined cycle"),
    (Mover.STEAM, r"steam|st|boiler|\w*coal|lignite|csp|biomass|wood|waste|geothermal"),
    (Mover.GAS, r"(bio|nat|natural|syn)?gas|ng|lng|[cg]t|combustion|diesel|dfo|engine|ic|jet"),
)
"""The first that matches whole words counts, so "gas steam" is steam. The short ones are EIA's and MATPOWER's codes."""
_MODELS = (
    (Mover.HYDRO, r"HYG|WSHY|WPID|TWDM|IEEEG[23]|PIDGOV|WEHGOV"),
    (Mover.GAS, r"GAST|GGOV|URGS|DEGOV"),
    (Mover.STEAM, r"IEEEG1|TGOV|WSIEG|CRCMGV|BBGO"),
)


def mover_of(machine: Machine, known: Dynamics) -> Mover | None:
    """By its fuel, in which the table's words have replaced the file's, and else by its governor's model."""
    words, model = plain_words(machine.fuel), known.model or known.other_governor or ""
    by_words = (mover for mover, pattern in _WORDS if re.search(rf"\b({pattern})\b", words))
    by_model = (mover for mover, pattern in _MODELS if re.search(pattern, model))
    return next(by_words, None) or next(by_model, None)

"""A case and its elements, and what follows from them alone. The classes are also in `restore_env`."""

from restore_env._governors.gast import GasGovernor
from restore_env._governors.ggov1 import PidGovernor
from restore_env._governors.hygov import HydroGovernor
from restore_env._governors.ieeeg1 import Governor
from restore_env.case.elements import (
    BusLabel,
    Element,
    Generator,
    Line,
    Load,
    Relay,
    Shunt,
    Storage,
    available_mw,
    draw_factor,
    overdue_step,
    rating_of,
    start_window,
    startup_steps,
    weight_of,
)
from restore_env.case.paper import is_paper_model
from restore_env.case.reach import reachable_buses, unreachable_mw
from restore_env.case.risk import has_events, has_odds, without_events, without_odds
from restore_env.case.whole import Case, bus_titles, sources_of

__all__ = [
    "BusLabel",
    "Case",
    "Element",
    "GasGovernor",
    "Generator",
    "Governor",
    "HydroGovernor",
    "Line",
    "Load",
    "PidGovernor",
    "Relay",
    "Shunt",
    "Storage",
    "available_mw",
    "bus_titles",
    "draw_factor",
    "has_events",
    "has_odds",
    "is_paper_model",
    "overdue_step",
    "rating_of",
    "reachable_buses",
    "sources_of",
    "start_window",
    "startup_steps",
    "unreachable_mw",
    "weight_of",
    "without_events",
    "without_odds",
]

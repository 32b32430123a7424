"""Whether a source can hold an island alone, and what step it can take there."""

from dataclasses import replace

from restore_env._basics.errors import InputError
from restore_env._importing.building.grading import IN_HAND
from restore_env._importing.building.strength import is_unstable_alone, strength
from restore_env._importing.building.units import is_inverter
from restore_env._importing.dynamics.governors import NO_RESPONSE
from restore_env._importing.dynamics.machines import Dynamics
from restore_env._importing.formats.grid_data import Machine
from restore_env._importing.notes import Notes
from restore_env.case.elements import MIN_BLACK_START_INERTIA_S, Generator, Source, Storage
from restore_env.case.whole import Case

_LEAST_STEP = 1e-4
"""Of its size, what a unit must take alone to begin a restoration."""
_BATTERY_SHARE = 0.5
"""Of a black-start battery's step, for a block or a cranking, since it must carry one of each at once."""


def unstable_units(
    settings: Case, own: list[Generator], machines: list[Machine], dynamics: dict[str, Dynamics], notes: Notes
) -> list[str]:
    """Of `own`, which have the file's governors. If no other could start, their governors are taken away instead."""
    unstable = [unit.name for unit in own if is_unstable_alone(settings, unit) or _is_too_weak(settings, unit)]
    governed = [
        x.name for x in machines if not is_inverter(x, dynamics[x.name]) and dynamics[x.name].governor != NO_RESPONSE
    ]
    if unstable and set(governed) <= set(unstable):
        notes.add(
            "Warning: every unit is unstable alone in an island, so no restoration could begin. These got the default "
            "governor, and their nadirs are not the file's. Give settings for island operation in the DYR file",
            *unstable,
        )
        for name in unstable:
            dynamics[name] = replace(dynamics[name], governor=None, model=None, other_governor=dynamics[name].model)
        return []
    if unstable:
        notes.add("Warning: these are unstable alone in an island, so none is chosen to black-start", *unstable)
    return unstable


def _is_too_weak(settings: Case, unit: Generator) -> bool:
    if unit.inertia_s < MIN_BLACK_START_INERTIA_S or unit.governor == NO_RESPONSE:
        return False
    return strength(settings, [unit]).frequency_mw < _LEAST_STEP * unit.max_mw


def safe_step_mw(settings: Case, starters: list[Source]) -> float:
    limit = strength(settings, starters).step_mw * (_BATTERY_SHARE if isinstance(starters[0], Storage) else 1)
    if limit < _LEAST_STEP * starters[0].max_mw:
        raise InputError(f"{starters[0].name} cannot hold the frequency alone. Choose another unit with --black-start.")
    return float(f"{IN_HAND * limit:.3g}")

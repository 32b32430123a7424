"""The governor models. Each is a module with its keys, and with the names below.

All values are deviations from rest before the step, in Hz, MW and seconds.

PARAMETERS  the fields of `governor` that its equations read.
VARIABLES   its unknowns, which start at 0. The first is in Hz and the others in MW, as the integrator judges
            their errors so.
parameters  their values for a unit; also `gain` (its droop, MW/Hz) and `open_rate` (roughly how fast it can add
            power, MW/s).
varied      the keys that a scenario changes, for a governor that is stronger by some factor.
at_rest     sets `machine.rest`, the operating point that its response depends on, or 0 for none; answers are
            remembered under it. Returns one over its shortest time constant there.
power       sets the rates of the turbine, and returns its MW.
control     sets the other rates, which may depend on the frequency's.

The last two work on several machines at once, as `_jit/lanes.py` describes.
"""

import hashlib
import struct
import sys
import typing
from typing import Annotated, Any

from pydantic import BeforeValidator

from restore_env._basics.errors import suggest
from restore_env._governors import gast, ggov1, hygov, ieeeg1
from restore_env._jit.jit import by_index, record

_Table = ieeeg1.Governor | hygov.HydroGovernor | gast.GasGovernor | ggov1.PidGovernor
"""The table. A new model joins it with `|`. The first is taken where a case names none."""

_KEYS = {keys.model_fields["model"].default: keys for keys in typing.get_args(_Table)}
_MODELS = [sys.modules[keys.__module__] for keys in _KEYS.values()]


def _of_its_model(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    name = str(value.get("model", next(iter(_KEYS)))).strip().upper()
    if name not in _KEYS:
        raise ValueError(f"the model {name[:40]!r} is not known. {suggest(name, _KEYS)}")
    return _KEYS[name].model_validate(value)


AnyGovernor = Annotated[_Table, BeforeValidator(_of_its_model)]

GOVERNOR_RECORD = record(
    "model fingerprint likeness",
    " ".join(dict.fromkeys(" ".join(["gain fastest_rate", *(model.PARAMETERS for model in _MODELS)]).split())),
)
"""Every model's parameters side by side. Equal governors have the same `fingerprint`, and those that are equal per
unit the same `likeness`."""
VARIABLE_COUNTS = tuple(len(model.VARIABLES) for model in _MODELS)
MODEL_COUNT, MOST_VARIABLES = len(_MODELS), max(VARIABLE_COUNTS)

at_rest, power, control = (
    by_index([getattr(model, name) for model in _MODELS], name) for name in ("at_rest", "power", "control")
)


def governor_fields(
    keys: AnyGovernor | None, rating_mva: float, frequency_hz: float, inertia_s: float
) -> dict[str, Any]:
    """The fields of a unit's `GOVERNOR_RECORD`, and what else its model's `parameters` gives."""
    if keys is None:
        return dict.fromkeys(GOVERNOR_RECORD.names or (), 0)
    index = model_index(keys.model)
    own, per_unit = (_MODELS[index].parameters(keys, size, frequency_hz, inertia_s) for size in (rating_mva, 1.0))
    known = {"fingerprint": _hash(index, rating_mva, *own.values()), "likeness": _hash(index, *per_unit.values())}
    return dict.fromkeys(GOVERNOR_RECORD.names or (), 0.0) | own | known | {"model": index}


def _hash(*values: float) -> int:
    return int.from_bytes(hashlib.blake2b(struct.pack(f"{len(values)}d", *values), digest_size=8).digest(), signed=True)


def model_index(model: str) -> int:
    return list(_KEYS).index(model)


def varied_keys(keys: AnyGovernor, strength: float) -> dict[str, float]:
    return _MODELS[model_index(keys.model)].varied(keys, strength)

"""A RAW file's induction machines, as loads at 1 pu."""

import math
from typing import Any

import numpy as np

from restore_env._importing.formats.grid_data import Apart, Demand, GridData
from restore_env._importing.formats.psse.rows import ON_OFF, Row
from restore_env._importing.notes import Notes

_SHAFT_POWER = 1
_OPEN = 999.0
"""The resistance and reactance of a cage that is not there."""
_USUAL_EFFICIENCY, _USUAL_POWER_FACTOR = 0.95, 0.87
"""For a record that gives no circuit, where PSS/E would take that of a standard design."""


def add_motor(grid: GridData, row: Row, base_kv: dict[str, float], notes: Notes) -> None:
    """With a negative PSET it generates, and is then a load below 0."""
    named = row.is_text(8)  # from version 36
    bus, in_service = row.bus(0, grid), row.code(2, "STAT", 1, ON_OFF) == 1
    base_mva = max(row.number(10 + named, "MBASE", 0), 0.0) or grid.base_mva
    on_shaft, setting = row.number(12 + named, "PCODE", 1) == _SHAFT_POWER, row.number(13 + named, "PSET")
    # The circuit is per unit on the machine's rated voltage, which is its bus's if RATEKV is 0.
    rated_kv = row.number(11 + named, "RATEKV", 0)
    to_bus_base = (rated_kv / base_kv[bus]) ** 2 if rated_kv > 0 and base_kv[bus] > 0 else 1.0
    circuit = {
        key: to_bus_base * row.number(at, key, usual)
        for at, (key, usual) in enumerate(
            {"RA": 0, "XA": 0, "XM": 2.5, "R1": _OPEN, "X1": _OPEN, "R2": _OPEN, "X2": _OPEN, "X3": 0}.items(),
            19 + named,
        )
    }
    if draw := base_mva * _draw_pu(circuit, setting / base_mva, on_shaft):
        notes.add("Induction machines count as loads, by their circuit at 1 pu", f"{draw.real:.4g} MW at bus {bus}")
    else:
        mw = setting / _USUAL_EFFICIENCY ** math.copysign(on_shaft, setting)
        draw = complex(mw, abs(mw) * math.tan(math.acos(_USUAL_POWER_FACTOR)))
        notes.add(
            f"Induction machines with no circuit that carries their PSET count as loads, at a power factor of "
            f"{_USUAL_POWER_FACTOR} and an efficiency of {_USUAL_EFFICIENCY}",
            f"{mw:.4g} MW at bus {bus}",
        )
    grid.demands.append(Demand(bus=bus, in_service=in_service, mw=round(draw.real, 6), mvar=round(draw.imag, 6)))
    # The file's own solution has it at another voltage, with saturation, and perhaps with a design that we lack.
    unsure = complex(on_shaft * (1 - _USUAL_EFFICIENCY) * abs(draw.real), abs(draw.imag) / 2)
    grid.apart += [Apart(bus=bus, draw=0, unsure=unsure)] * in_service


def _draw_pu(circuit: dict[str, float], setting: float, on_shaft: bool) -> complex:
    """At the least slip that gives `setting`, or 0 if none does."""
    slips = math.copysign(1, setting) * np.geomspace(1e-7, 1, 4000)
    with np.errstate(all="ignore"):
        cages = sum(1 / (circuit[f"R{cage}"] / slips + 1j * circuit[f"X{cage}"]) for cage in "12")
        behind_stator = 1 / (1 / (1 / cages + 1j * circuit["X3"]) - 1j / np.float64(circuit["XM"]))
        current: Any = 1 / (complex(circuit["RA"], circuit["XA"]) + behind_stator)
        power: Any = abs(current) ** 2 * behind_stator.real * (1 - slips) if on_shaft else current.real
    reached = np.flatnonzero((power - setting) * setting >= 0)
    if not (setting and reached.size and reached[0]):
        return 0j
    before, after = reached[0] - 1, reached[0]
    share = (setting - power[before]) / (power[after] - power[before])
    found = complex(current[before] + share * (current[after] - current[before])).conjugate()
    return found if math.isfinite(abs(found)) else 0j

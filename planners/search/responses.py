"""Each unit's governor as one number, by which the estimate foresees the secure step."""

import functools

import numpy as np

from restore_env.compiled import Array, CompiledCase, layout, step_limit

_LOADING = 0.3
"""Of its capacity, at which a unit is tried. Most pick-ups that are limited by frequency come at less."""


@functools.lru_cache(maxsize=4)
def responses(compiled: CompiledCase) -> Array:
    """A valve rate in MW/s. The secure step is taken to grow with the root of inertia times the sum of these.

    For IEEEG1 it is the unit's own, or less where its droop is what holds it back. Other models, and a delay of the
    references, have no such formula, so there it is what fits the step that the simulator lets the unit take alone.
    """
    spec, units = compiled.grid.spec[0], compiled.grid.units
    if spec["monotone"]:
        with np.errstate(divide="ignore"):
            by_droop = (
                -(units["gain"] ** 2) * spec["nadir_limit_hz"] * spec["frequency_hz"] / (16 * units["inertia_mws"])
            )
        return np.minimum(units["open_rate"], by_droop)
    found = np.full(len(units), 1e-12)
    for index, unit in enumerate(units):
        if unit["inertia_mws"] > 0:
            state = np.zeros(compiled.state_size)
            state[units["slot"]] = state[compiled.grid.batteries["slot"]] = layout.OFF
            state[unit["slot"]], state[layout.STEP] = 0, unit["hot_cranking_steps"] + unit["ramping_steps"]
            state[unit["output_slot"]] = max(_LOADING * unit["max_mw"], unit["min_mw"])
            found[index] += step_limit(compiled.grid, compiled.work, state, state) ** 2 / unit["inertia_mws"]
    return found

"""The secure step of any set of machines, foreseen by a formula and corrected by what plays have measured."""

import numpy as np

from restore_env.compiled import Array, CompiledCase, layout, step_limit

_LOADING = 0.3
"""Of its capacity, at which a unit is tried. Most pick-ups that are limited by frequency come at less."""


def responses(compiled: CompiledCase) -> Array:
    """For each unit, the square of the step that it takes alone, over its inertia.

    As in the paper's closed form, a set's step is taken to be the root of its inertia times the sum of these.
    """
    grid, found = compiled.grid, np.full(len(compiled.grid.units), 1e-12)
    units, state = grid.units, np.zeros(compiled.state_size)
    state[units["slot"]] = state[grid.batteries["slot"]] = layout.OFF
    compiled.work.inside[:] = True
    for index, unit in enumerate(units):
        if unit["inertia_mws"] > 0:
            state[unit["slot"]], state[layout.STEP] = 0, unit["hot_cranking_steps"] + unit["ramping_steps"]
            state[unit["output_slot"]] = max(_LOADING * unit["max_mw"], unit["min_mw"])
            found[index] += step_limit(grid, compiled.work, state, state) ** 2 / unit["inertia_mws"]
            state[unit["slot"]] = layout.OFF
    return found


def foreseen_mw(compiled: CompiledCase, own: Array, state: Array) -> Array:
    """By the formula, for each island in the step after `state`. `own` are the `responses`."""
    units = compiled.grid.units
    past_cranking, islands = compiled.past_cranking(state) + 1, np.maximum(compiled.islands(state)[units["bus"]], 0)
    inertia = np.bincount(islands, units["inertia_mws"] * (past_cranking >= 0), len(compiled.island_names))
    return np.sqrt(inertia * np.bincount(islands, own * (past_cranking >= units["ramping_steps"]), len(inertia)))


def corrections(measured: list[tuple[float, float]]) -> tuple[Array, Array]:
    """From pairs of a foreseen and a measured step: the first in order, and the median ratio at each."""
    foreseen, real = np.array([pair for pair in measured if min(pair) > 0] or [(1.0, 1.0)]).T
    sizes, groups = np.unique(np.log(foreseen).round(6), return_inverse=True)
    return np.exp(sizes), np.array([np.median(real[groups == at] / foreseen[groups == at]) for at in range(len(sizes))])

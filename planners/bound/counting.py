"""Bounds that only count: operators, hops and capacity. They take a moment on a grid of any size."""

import numpy as np

from restore_env.compiled import Array, Grid, Row


def most_switched(earliest: Array, operators: int, steps: int) -> Array:
    """How many elements can be on after each step from 1 on, if each has an earliest step."""
    offered = np.searchsorted(np.sort(earliest), np.arange(steps + 1), "right") * (np.arange(steps + 1) > 0)
    by_operators = operators * np.arange(steps + 1)
    return np.asarray(by_operators + np.minimum.accumulate(offered - by_operators))[1:]


def most_weight(weights: Array, earliest: Array, budgets: Array, sizes: Array | None = None) -> Array:
    """That can be on after each step, within that step's budget for the count, or for `sizes`."""
    sizes = np.ones(len(weights)) if sizes is None else np.maximum(sizes, 1e-12)
    order = np.argsort(-weights / sizes)
    weights, earliest, sizes, found = weights[order], earliest[order], sizes[order], np.zeros(len(budgets))
    for step, budget in enumerate(budgets, 1):
        if step == 1 or step <= earliest.max(initial=0):
            taken, gained = (np.cumsum(np.append(0, values[earliest <= step])) for values in (sizes, weights))
        found[step - 1] = np.interp(budget, taken, gained)
    return found


def capacity_mw(grid: Grid, unit: Row, steps: int) -> Array:
    """In each step from 1 on."""
    points = grid.points[unit["first_point"] :][: unit["points"]]
    return (
        np.interp(np.arange(1, steps + 1), points["step"], points["mw"])
        if len(points)
        else np.full(steps, unit["max_mw"])
    )


def most_supply_mw(grid: Grid, earliest: Array, steps: int) -> Array:
    """In each step, if every unit were started in its `earliest` one and ramped from when it has cranked."""
    units, found = grid.units, np.full(steps, grid.batteries["discharge_mw"].sum())
    cranked = earliest + np.minimum(units["hot_cranking_steps"], units["cold_cranking_steps"])
    for unit, first in zip(units, np.where(units["black_start"], units["arrival_step"] + 1, cranked), strict=True):
        ramped_mw = unit["min_mw"] + unit["ramp_mw"] * (np.arange(1, steps + 1) - first + 1)
        # A plan that is complete need not outlast a later fall, so it is the most so far that counts.
        found += np.minimum(ramped_mw, np.maximum.accumulate(capacity_mw(grid, unit, steps))) * (
            np.arange(1, steps + 1) >= first
        )
    return found

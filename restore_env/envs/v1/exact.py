"""The exact setpoints, dispatch and voltage controls of v1's dict encoding. Each is −1 to 1 over its range."""

from typing import Any

import numpy as np
from gymnasium import spaces

from restore_env._arrays import layout
from restore_env._arrays.grid import Grid
from restore_env._compiling.jit import Array


def _ranges(grid: Grid) -> list[tuple[str, slice, Array, Array]]:
    """Each part's key, its place in a move, the middle of its range, and half of that range."""
    holding = grid.units[: len(grid.units) * grid.spec["banded"].item()]
    bounds = {
        "setpoint": (-grid.batteries["charge_mw"], grid.batteries["charge_mw"]),
        "dispatch": (np.zeros(len(grid.units)), grid.units["max_mw"]),
        "voltage": (holding["min_setpoint_pu"], holding["max_setpoint_pu"]),
        "shunt": (grid.shunts["min_mvar"], grid.shunts["max_mvar"]),
        "tap": (grid.taps["low"], grid.taps["high"]),
    }
    found, first = [], layout.FIRST_SETPOINT
    for key, (low, high) in bounds.items():
        found += [(key, slice(first, first + len(low)), (low + high) / 2, np.maximum(high - low, 1e-9) / 2)] * bool(
            len(low)
        )
        first += len(low)
    return found


def exact_spaces(grid: Grid) -> dict[str, spaces.Space[Any]]:
    parts: dict[str, spaces.Space[Any]] = {}
    for key, _, middle, _ in _ranges(grid):
        parts[key], parts[f"use_{key}"] = (
            spaces.Box(-1.0, 1.0, middle.shape, np.float64),
            spaces.MultiBinary(len(middle)),
        )
    return parts


def encode_exact(grid: Grid, move: Array) -> dict[str, Array]:
    encoded = {}
    for key, span, middle, half in _ranges(grid):
        encoded[key], encoded[f"use_{key}"] = (
            np.nan_to_num((move[span] - middle) / half),
            (~np.isnan(move[span])).astype(np.int8),
        )
    return encoded


def decode_exact(grid: Grid, action: Any, move: Array) -> bool:
    """False if a value is not finite."""
    for key, span, middle, half in _ranges(grid):
        move[span] = np.where(action[f"use_{key}"], middle + np.asarray(action[key], float) * half, np.nan)
    return all(np.isfinite(action[key]).all() for key, _, _, _ in _ranges(grid))

"""The dict encoding: a step's switching, with exact setpoints, outputs and voltage controls."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from restore_env._basics.errors import InputError
from restore_env._engine.arrays import layout
from restore_env._jit.jit import Array
from restore_env._plans.action import SWITCHING_PARTS, Action
from restore_env._play.compiled_case import CompiledCase
from restore_env._play.moves import orders_of, to_move


class _Part(NamedTuple):
    """Some numbers of a move. An entry runs from `least` to 1, and stands for `zero` plus so many times `unit`."""

    key: str
    span: slice
    least: float
    zero: Array
    unit: Array


class DictActions:
    """For one case. A `plain` action has one order of each kind, outputs from 0 to 1, and no voltage controls."""

    def __init__(self, compiled: CompiledCase, *, plain: bool) -> None:
        grid, self._compiled, self._plain = compiled.grid, compiled, plain
        self._seats = 1 if plain else compiled.operators
        holding = grid.units if compiled.banded else grid.units[:0]
        bounds = {
            "setpoint": (-grid.batteries["charge_mw"], grid.batteries["charge_mw"]),
            "dispatch": (np.zeros(len(grid.units)), grid.units["max_mw"]),
            "voltage": (holding["min_setpoint_pu"], holding["max_setpoint_pu"]),
            "shunt": (grid.shunts["min_mvar"], grid.shunts["max_mvar"]),
            "tap": (grid.taps["low"], grid.taps["high"]),
        }
        self._parts, first = [], layout.FIRST_SETPOINT
        for key, (low, high) in list(bounds.items())[: 2 if plain else None]:
            span, first = slice(first, first + len(low)), first + len(low)
            if len(low) and plain and key == "dispatch":
                self._parts.append(_Part(key, span, 0.0, low, high))
            elif len(low):
                self._parts.append(_Part(key, span, -1.0, (low + high) / 2, np.maximum(high - low, 1e-9) / 2))

    def space(self) -> spaces.Dict:
        parts: dict[str, spaces.Space[Any]] = {}
        for key in SWITCHING_PARTS:
            count = len(self._compiled.names[key]) + 1
            parts[key] = spaces.Discrete(count) if self._plain else spaces.MultiDiscrete([count] * self._seats)
        for part in self._parts:
            parts[part.key] = spaces.Box(part.least, 1.0, part.zero.shape, np.float64)
            parts[f"use_{part.key}"] = spaces.MultiBinary(len(part.zero))
        return spaces.Dict(parts)

    def encode(self, action: Action) -> dict[str, Any]:
        move, encoded = to_move(self._compiled, action), dict[str, Any]()
        if self._plain and any(len(action.names(key)) > 1 for key in SWITCHING_PARTS):
            raise InputError("the dict encoding holds one element of each kind. Give step the Action itself.")
        for at, key in enumerate(SWITCHING_PARTS):
            orders = np.array(orders_of(self._compiled, move, at) + [layout.NONE] * self._seats)[: self._seats] + 1
            encoded[key] = int(orders[0]) if self._plain else orders
        for part in self._parts:
            encoded[part.key] = np.nan_to_num((move[part.span] - part.zero) / part.unit)
            encoded[f"use_{part.key}"] = (~np.isnan(move[part.span])).astype(np.int8)
        return encoded

    def decode(self, action: Any) -> Array:
        """The move that an element of the space stands for."""
        compiled, move, valid = self._compiled, self._compiled.blank_move.copy(), True
        try:
            for at, key in enumerate(SWITCHING_PARTS):
                for seat, choice in zip(range(self._seats), [action[key]] if self._plain else action[key], strict=True):
                    valid &= choice - 1 in range(layout.NONE, len(compiled.names[key]))
                    move[compiled.order_slot(at, seat)] = choice - 1
            for part in self._parts:
                values = part.zero + np.asarray(action[part.key], float) * part.unit
                move[part.span] = np.where(action[f"use_{part.key}"], values, np.nan)
                valid &= bool(np.isfinite(values).all())
        except (KeyError, IndexError, TypeError, ValueError):
            valid = False
        if not valid:
            raise InputError(f"the action {action!r} is not in the space {self.space()}.")
        return move

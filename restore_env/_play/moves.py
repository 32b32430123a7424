"""Between named actions and the kernel's move vectors."""

import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any

from restore_env._basics.errors import InputError, suggest
from restore_env._engine.arrays import layout
from restore_env._jit.jit import Array
from restore_env._plans.action import CONTROL_PARTS, SWITCHING_PARTS, Action, Rejection
from restore_env._play.compiled_case import CompiledCase


def _index(compiled: CompiledCase, part: str, kind: str, name: object) -> int:
    index = compiled.indices[kind].get(str(name))
    if index is None:
        if isinstance(name, Collection) and not isinstance(name, str):
            raise InputError(f"{part}: {name!r} is not allowed. Give a name, or a list of names.")
        known = compiled.names[kind]
        raise InputError(f"{part}: {compiled.case.name} has no {kind} {name!r}. {suggest(str(name), known)}")
    return index


def to_move(compiled: CompiledCase, action: Action) -> Array:
    """Raises `InputError` for a malformed action. An illegal one is the transition's business.

    Orders for which there is no operator are left out; `unstaffed` names them.
    """
    if not isinstance(action, Action):
        raise InputError(f"got {type(action).__name__} in place of an action. Give a restore_env.Action.")
    move = compiled.blank_move.copy()
    for at, part in enumerate(SWITCHING_PARTS):
        given = getattr(action, part)
        if type(given) is str:
            move[at] = _index(compiled, part, part, given)
            continue
        for seat, name in enumerate(() if given is None else action.names(part)):
            index = _index(compiled, part, part, name)
            if seat < compiled.operators:
                move[compiled.order_slot(at, seat)] = index
    for part, kind, places in compiled.number_parts:
        powers = getattr(action, part)
        if type(powers) is dict and not powers:
            continue
        if powers and part in CONTROL_PARTS and not compiled.banded:
            raise InputError(f"{part}: {compiled.case.name} has no voltage band. Give it one, or remove this part.")
        if type(powers) is not dict and not isinstance(powers, Mapping | None):
            raise InputError(f"{part}: {powers!r} is not allowed. Give a mapping from {kind} names to numbers.")
        for name, mw in (powers or {}).items():
            if not (type(mw) is float or isinstance(mw, numbers.Real)) or not math.isfinite(mw):
                raise InputError(f"{part}: {mw!r} for {name!r} is not allowed. Give a finite number.")
            move[places[_index(compiled, part, kind, name)]] = mw
    return move


def unstaffed(compiled: CompiledCase, action: Action) -> list[Rejection]:
    """The orders beyond one of each kind per operator."""
    if list not in (type(action.line), type(action.load), type(action.generator), type(action.storage)):
        return []
    return [
        Rejection(
            part=part, name=str(name), rule="operators", reason=f"a step may switch {compiled.operators} of each kind"
        )
        for part in SWITCHING_PARTS
        if type(names := getattr(action, part)) is list
        for name in names[compiled.operators :]
    ]


def orders_of(compiled: CompiledCase, move: Array, part: int) -> list[int]:
    """The elements of one kind that a move switches."""
    seats = [move.item(part), *move[compiled.order_slot(part, 1) :: layout.FIRST_SETPOINT].tolist()]
    return [int(index) for index in seats if index >= 0]


def to_action(compiled: CompiledCase, move: Array) -> Action:
    values = move.tolist()
    switched: dict[str, Any] = {
        part: [compiled.names[part][index] for index in orders_of(compiled, move, at)]
        for at, part in enumerate(SWITCHING_PARTS)
    }
    given: dict[str, Any] = {
        part: {x: values[at] for x, at in zip(compiled.names[kind], places, strict=True) if not math.isnan(values[at])}
        for part, kind, places in compiled.number_parts[: None if compiled.banded else 2]
    }
    return Action(**switched, **given)

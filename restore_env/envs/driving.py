"""Between a planner's states and actions and a policy's, for an env that is bare or as `gymnasium.make` wraps it."""

from typing import Any

import gymnasium
import numpy as np

from restore_env._basics.errors import InputError
from restore_env._engine.arrays import layout
from restore_env._jit.jit import Array
from restore_env._plans.action import Action
from restore_env._play.compiled_case import CompiledCase
from restore_env._play.moves import orders_of, to_move
from restore_env._play.state import State, unpack
from restore_env.case.whole import Case
from restore_env.envs.batch import Batch
from restore_env.envs.layout import STAGE_PARTS
from restore_env.envs.single import RestorationEnv

_Env = gymnasium.Env[Any, Any]


def _bare(env: _Env) -> RestorationEnv:
    bare = getattr(env, "unwrapped", None)
    if not isinstance(bare, RestorationEnv):
        raise InputError(f"env: got {type(env).__name__}. Give a RestorationEnv, of any version.")
    return bare


def last_action(env: _Env) -> Action:
    """The last whole step, with any setpoints that the env chose."""
    return _bare(env).last_action()


def fits(env: _Env, state: State) -> bool:
    """Whether `resume` takes the state."""
    batch = _bare(env)._batch
    return unpack(state)[0] is batch.member(0).drawn.forecast or batch.has_room_for(state.case)


def resume(env: _Env, state: State, base: Case | None = None) -> Any:
    """Put `env` in a state, and return the observation. In version 0 it is scaled as in an env on `base`."""
    return _bare(env).resume(state, base)


def nearest_action(env: _Env, action: Action) -> Array:
    """The MultiDiscrete action, or the next sequential choice, that the mask allows and is nearest to `action`."""
    own = _bare(env)
    (compiled, values), shape, mask = unpack(own.state), own._batch.shape, own.action_masks()
    if shape.sequential:
        return np.array(nearest_choices(own._batch, own.state, action)[0])
    move, seats = to_move(compiled, action), shape.room.seats
    masks, chosen = iter(np.split(mask, np.cumsum(shape.part_sizes)[:-1])), []
    for part in range(layout.FIRST_SETPOINT):
        orders = (orders_of(compiled, move, part) + [layout.NONE] * seats)[:seats]
        chosen += [(index + 1) * next(masks)[index + 1] for index in orders]
    return np.array(chosen + [_nearest_level(compiled, values, move, at, allowed) for at, allowed in enumerate(masks)])


def nearest_choices(batch: Batch, state: State, action: Action) -> list[int]:
    """For a batch of one that is in `state`: the allowed choices that are `action`'s, or else the first allowed."""
    (compiled, values), mask = unpack(state), batch.masks[0]
    stage, firsts = int(batch.progress["stage"].item()), np.cumsum([1, *batch.shape.counts]).tolist()
    move = to_move(compiled, action)
    if stage < len(STAGE_PARTS):
        choices = [firsts[STAGE_PARTS[stage]] + index for index in orders_of(compiled, move, STAGE_PARTS[stage])]
    else:
        found = _nearest_level(compiled, values, move, stage - len(STAGE_PARTS), np.append(mask[0], mask[firsts[-1] :]))
        choices = [found and firsts[-1] + found - 1]
    return [choice for choice in choices if mask[choice]] or [int(mask.argmax())]


def _nearest_level(compiled: CompiledCase, values: Array, move: Array, index: int, allowed: Array) -> int:
    """Among "unchanged" and the levels of a battery."""
    if index >= len(compiled.grid.batteries):
        return 0
    battery, fractions = compiled.grid.batteries[index], np.linspace(-1, 1, len(allowed) - 1)
    held, wanted = values[battery["setpoint_slot"]], move[layout.FIRST_SETPOINT + index]
    mw = np.append(held, fractions * np.where(fractions > 0, battery["discharge_mw"], battery["charge_mw"]))
    return int(np.where(allowed, abs(mw - (held if np.isnan(wanted) else wanted)), np.inf).argmin())

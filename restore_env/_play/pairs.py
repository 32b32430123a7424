"""Replay two steps at a time, where simulating is most of a step. The next state can be had without simulating."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

from restore_env._basics.cores import cores
from restore_env._engine.arrays import layout
from restore_env._engine.rules.transition import transition
from restore_env._plans.action import Action, Outcome
from restore_env._play.moves import to_action, to_move
from restore_env._play.state import State, unpack
from restore_env._play.step import step

Stepper = Callable[[State, Action], tuple[State, Outcome]]
_Ahead = tuple[State, Action, tuple[State, Outcome]] | None


def _step_after(state: State, action: Action, following: Action) -> _Ahead:
    compiled, before = unpack(state)
    after = np.empty_like(before)
    transition(compiled.grid, compiled.work, before, to_move(compiled, action), after, layout.SOLVED)
    between, following = State(compiled, after), to_action(compiled, to_move(compiled, following))  # as it is played
    return None if between.end else (between, following, step(between, following))


@contextmanager
def stepper_for(first: State, actions: Mapping[int, Action]) -> Iterator[Stepper]:
    """`step`, or the same with the following step made on a second thread. That is used only if it is the one asked."""
    if cores() == 1 or not unpack(first)[0].costly:
        yield step
        return
    pending: list[Future[_Ahead]] = []

    def in_pairs(state: State, action: Action) -> tuple[State, Outcome]:
        if pending and (ahead := pending.pop().result()) and ahead[:2] == (state, action):
            return ahead[2]
        pending.append(pool.submit(_step_after, state, action, actions.get(state.step + 2, Action())))
        return step(state, action)

    with ThreadPoolExecutor(1) as pool:
        yield in_pairs

"""Playing ahead from a state: given actions, waits, or greedy's."""

import functools
import logging
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from restore_env import Action, State, initial_state, step
from restore_env.case import has_events
from restore_env.compiled import (
    Array,
    fallback,
    greedy_step,
    layout,
    standstill,
    to_action,
    to_move,
    transition,
    unpack,
    unstaffed,
)
from restore_env.toolkit import is_dead_end, legal_moves, try_steps

_log = logging.getLogger(__name__)
_UNAWARE, _NEVER_MINUTES = "unaware", 1e6


@functools.cache
def load_kernels() -> None:
    """Planners call this when they are built, so that compiling never counts as planning time."""
    _log.info("loading compiled code")
    state = initial_state("ieee9")
    greedy_action(state)
    is_dead_end(state)
    legal_moves(state)
    watch = standstill.IdleWatch()
    watch.stuck(state)
    watch.stuck(standstill.waited(state, 1))


def follow(state: State, actions: Iterable[Action], *, secure: bool = False) -> State | None:
    """The state after `actions`, or at the episode's end if that comes first.

    None if a part is rejected or the island cannot be balanced; with `secure`, also if a step is insecure.
    """
    compiled, now = unpack(state)
    then, flags = np.empty_like(now), layout.SIMULATED | layout.STRICT if secure else layout.SOLVED | layout.STRICT
    for action in actions:
        if now[layout.END] != layout.RUNNING:
            break
        works = transition(compiled.grid, compiled.work, now, to_move(compiled, action), then, flags)
        works = works or (compiled.banded and not secure and compiled.work.outcome["whole"].item())
        if not works or unstaffed(compiled, action):
            return None
        now, then = then, now
    return State(compiled, now)


def unaware(state: State) -> State:
    """The same state in a case in which nothing more goes wrong, for a planner that cannot plan through events."""
    compiled, values = unpack(state)
    if not has_events(state.case):
        return state
    if _UNAWARE not in compiled.prepared:  # a trip that never comes keeps the state's history
        units = [unit.replace(failed_starts=0, trip_after_minutes=_NEVER_MINUTES) for unit in state.case.generators]
        compiled.prepared[_UNAWARE] = compiled.like(state.case.replace(generators=units))
    return State(compiled.prepared[_UNAWARE], values)


def overloads(state: State, actions: Iterable[Action]) -> bool:
    """Whether a line passes a rating on its AC flow in any of these steps, before one is rejected."""
    for action in actions if unpack(state)[0].ac_rated else ():
        if state.end:
            break
        state, outcome = step(state, action)
        if outcome.rejected or "overload" in outcome.violations:
            return not outcome.rejected
    return False


def wait_out(state: State, *, secure: bool = False) -> State | None:
    """As `follow`, with waits until the episode ends."""
    while not state.end:
        following = follow(state, [Action()], secure=secure)
        if following is None:
            return None
        still = not following.end and standstill.stands_still(state, following)
        state = standstill.waited(following, state.case.max_steps - following.step - 1) if still else following
    return state


def with_secure_setpoints(state: State, actions: Iterable[Action]) -> list[Action]:
    """The same switching with setpoints from the simulator, up to the first step that none make secure."""
    secured = []
    for action in actions:
        (trial,) = [None] if state.end else try_steps([(state, replace(action, dispatch_mw={}))], setpoints="bank")
        if trial is None:
            break
        state = trial.state
        secured.append(trial.action)
    return secured


def pass_actions(
    state: State, *, starts_for: float = math.inf, steps: float = math.inf, deadline: float = math.inf
) -> list[Action]:
    """Greedy play by a pass. It may go back on a start, so `steps` is no look-ahead."""
    compiled, values = unpack(state)

    def go_on(now: Array) -> bool:
        if now[layout.STEP] % 50 == 49:
            _log.info("greedy play, step %d", now[layout.STEP] + 1)
        return now[layout.STEP] - state.step < steps and time.perf_counter() < deadline

    played = fallback.play_pass(
        compiled.grid, compiled.work, values, fallback.build_guide(compiled.grid), starts_for=starts_for, go_on=go_on
    )
    return [to_action(compiled, move) for move in played.moves(compiled.grid)]


def greedy_action(state: State, *, cap_mw: float = math.nan) -> Action:
    """The greedy action. With `cap_mw`, that cap on the disturbance stands in for the simulator."""
    compiled, values = unpack(state)
    if compiled.plays_passes(cap_mw):
        return next(iter(pass_actions(state, starts_for=1)), Action())
    move = compiled.blank_move.copy()
    greedy_step(compiled.grid, compiled.work, values, move, np.empty_like(values), cap_mw)
    return to_action(compiled, move)


def greedy_actions(
    state: State, cap_mw: Callable[[State], float] | None = None, steps: float = math.inf, *, deadline: float = math.inf
) -> list[Action]:
    """Greedy play for some steps, or until the episode ends, play comes to a standstill or time is up."""
    if unpack(state)[0].plays_passes(0.0 if cap_mw else math.nan):
        return pass_actions(state, steps=steps, deadline=deadline)
    actions: list[Action] = []
    idle, now = standstill.IdleWatch(), state
    while len(actions) < steps and not now.end and not idle.stuck(now) and time.perf_counter() < deadline:
        if len(actions) % 50 == 49:
            _log.info("greedy play, step %d", now.step + 1)
        actions.append(greedy_action(now, cap_mw=cap_mw(now) if cap_mw else math.nan))
        following = follow(now, actions[-1:])
        if following is None:
            break
        now = following
    return actions

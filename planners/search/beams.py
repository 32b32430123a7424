"""Search on a case with one island and one operator: beam passes, and what to try when they get stuck."""

import functools
import logging
import math
import time

import numpy as np

from planners import clock
from planners.following import follow, greedy_actions
from planners.search.expand import propose, realise
from planners.search.finish import finished_plans, weighted_evenly
from planners.search.layout import REST_STEPS, BeamTactic, build_beam
from planners.whole_plans import Best, Candidate
from restore_env import Action, Case, State, initial_state
from restore_env.case import reachable_buses, weight_of
from restore_env.compiled import BANKING, RESTING, Array, layout, to_action, unpack, worth_waiting
from restore_env.toolkit import is_dead_end

_log = logging.getLogger(__name__)
_WIDTH = 300
"""Divided by the root of the number of elements, the beam's width at effort 1."""
_LARGE_WIDTH = 4000
"""Divided by the number of elements, its cap on large cases, where each node costs more."""
_FEW_ELEMENTS = 60
_MOST_GUARDED = 200
"""Elements, past which a look ahead from every node costs more than it finds. With voltage or real machines,
so does greedy's plan, which is then made only if the beam's is incomplete."""
_PATIENCE = 2 * REST_STEPS + 10
"""Steps with no switching and no start-up under way after which a pass gives up on the rest."""


def search_beams(state: State, best: Best, effort: float, time_limit: float, deadline: float, persist: bool) -> None:
    """With `persist`, a plan that is incomplete is followed by slower tries to finish."""
    case, spec = state.case, unpack(state)[0].grid.spec[0]
    elements = len(case.lines) + len(case.loads) + len(case.generators) + len(case.storage)
    width = max(round(effort * min(_WIDTH / math.sqrt(elements + 10), _LARGE_WIDTH / elements)), 1)
    plain = bool(spec["monotone"] and not spec["banded"])

    def judged(actions: list[Action]) -> Candidate:
        judge = Candidate.played if time.perf_counter() < deadline and plain else Candidate.salvaged
        return judge(state, actions, secure=True)

    greedy_first = not spec["large"] and (plain or elements <= _MOST_GUARDED)
    if greedy_first:
        best.consider(judged(greedy_actions(state, deadline=deadline + clock.grace_seconds(time_limit))))
    # Banking charge is best until a battery fills. The guard is slow, and needed only after a dead end.
    aims = (BANKING, RESTING) if _may_fill(state, len(best.plan.actions) or len(case.loads)) else (BANKING,)
    if case.storage and elements > _FEW_ELEMENTS:
        # A narrow beam cannot find out what an early battery is worth, so one pass ranks it like a unit.
        urge = sum(map(weight_of, case.generators)) / len(case.generators)
        eager = BeamTactic(width * (3 if elements <= _MOST_GUARDED else 1), BANKING, battery_urge=urge, fitting=True)
        best.consider(judged(_play_out(state, eager, deadline)[0]), ties=False)
    for guarded in (False, True):
        own_width = max(width // 4, 1) if guarded else width
        passes = [_play_out(state, BeamTactic(own_width, aim, guarded), deadline) for aim in aims]
        best.consider(min((judged(actions) for actions, _ in passes), key=Candidate.complete_first))
        if any(unaided for _, unaided in passes) or elements > _MOST_GUARDED:
            break
    persist = persist and _has_steps_enough(state)
    # An even spread of load spares the long transfers that make voltages collapse.
    for even, thrift in ((True, 0.0), (False, 1.0), (False, 0.3), (False, 3.0)) if case.voltage_min_pu else ():
        if persist and not best.plan.completed and time.perf_counter() < deadline:
            tactic = BeamTactic(width, aims[-1], thrift=thrift, exact=elements <= _FEW_ELEMENTS)
            best.consider(judged(_play_out(weighted_evenly(state) if even else state, tactic, deadline)[0]), ties=False)
    if not (greedy_first or best.plan.completed):
        best.consider(judged(greedy_actions(state, deadline=deadline)), ties=False)
    if persist and not best.plan.completed and time.perf_counter() < deadline and _ratings_may_be_the_cause(case):

        def play_out(start: State) -> list[Action]:
            return _play_out(start, BeamTactic(width, RESTING), deadline)[0]

        for found in finished_plans(state, best.plan.actions, play_out, deadline, thorough=elements <= _FEW_ELEMENTS):
            best.consider(found, ties=False)


def _has_steps_enough(state: State) -> bool:
    compiled, values = unpack(state)
    off = [(records["goal"] * (values[records["slot"]] == layout.OFF)).sum() for records in compiled.records.values()]
    return max(off) <= state.case.max_steps - state.step


def _ratings_may_be_the_cause(case: Case) -> bool:
    reached = reachable_buses(case)
    most_mw = sum(x.max_mw for group in (case.generators, case.storage) for x in group if x.bus in reached)
    rated = case.ac_dispatch or any(line.rating_mw for line in case.lines)
    return rated and sum(x.mw for x in case.loads if x.bus in reached) <= most_mw


def _play_out(state: State, tactic: BeamTactic, deadline: float) -> tuple[list[Action], bool]:
    """A line of play, and whether the beam completed it unaided.

    Where the beam dies out or stalls, play goes back to where greedy can see the start-ups through,
    greedy leads past the trouble, and the beam takes over again.
    """
    actions: list[Action] = []
    while True:
        part = _beam_pass(state, tactic, deadline)
        end = follow(state, part, solved=True)
        assert end is not None
        if end.end:
            return actions + part, not actions and end.end == "completed"
        if time.perf_counter() >= deadline:
            return actions + part, False
        dropped = 0
        while dropped < len(part) and is_dead_end(end):
            dropped = min(2 * dropped + 1, len(part))
            end = follow(state, part[: len(part) - dropped], solved=True) or state
        part = part[: len(part) - dropped] + greedy_actions(end, steps=dropped + _PATIENCE, deadline=deadline)
        actions += part
        end = follow(state, part, solved=True)
        if end is None or end.end or _still_off(end) == _still_off(state):
            return actions + (greedy_actions(end, deadline=deadline) if end else []), False
        state = end


def _still_off(state: State) -> float:
    return float(unpack(state)[1][layout.STILL_OFF])


@functools.cache
def load_beam() -> None:
    _beam_pass(initial_state("ieee9"), BeamTactic(1, BANKING), math.inf, quiet=True)


def _may_fill(state: State, steps: int) -> bool:
    hours = steps * state.case.step_minutes / 60
    return any(state.charge_mwh[s.name] + hours * s.max_mw / 2 > s.capacity_mwh for s in state.case.storage)


def _beam_pass(state: State, tactic: BeamTactic, deadline: float, *, quiet: bool = False) -> list[Action]:
    """The best finished line of play; or, if the beam stalls or dies out first, the best that it had."""
    compiled, values = unpack(state)
    grid, work = compiled.grid, compiled.work
    beam = build_beam(compiled, tactic)
    beam.states[0] = values
    layers: list[tuple[Array, Array]] = []
    best, leader = (True, math.inf, 0, 0), (0, 0)
    running, busy_until = np.arange(1), state.step
    while len(running) and time.perf_counter() < deadline:
        step = state.step + len(layers) + 1
        if step % 20 == 0 and not quiet:
            _log.info("searching step %d, %d elements to go", step, beam.states[0, layout.STILL_OFF])
        children = beam.children[: propose(grid, work, beam, len(running))]
        kept = realise(grid, work, beam, np.argsort(children["score"], kind="stable"), tactic.width)
        states, moves = beam.next_states[:kept], beam.next_moves[:kept]
        layers.append((running[beam.next_nodes["parent"][:kept]], moves.copy()))
        ended, delay = states[:, layout.END] != layout.RUNNING, states[:, layout.DELAY]
        for index in np.flatnonzero(ended).tolist():
            best = min(best, (states[index, layout.END] != layout.COMPLETED, delay[index], len(layers), index))
        running = np.flatnonzero(~ended & (delay < best[1] + 1e-9))
        if not len(running):
            break
        leader = len(layers), int(running[0])
        for name in ("nodes", "states", "rest_until"):
            getattr(beam, name)[: len(running)] = getattr(beam, f"next_{name}")[running]
        if worth_waiting(grid, beam.states[0]):
            busy_until = step + 1
        elif (moves[running[0], : layout.FIRST_SETPOINT] != layout.NONE).any():
            busy_until = step
        if step > busy_until + _PATIENCE:
            break
    depth, index = best[2:] if best[1] < math.inf else leader
    actions = []
    for parents, moves in reversed(layers[:depth]):
        actions.append(to_action(compiled, moves[index]))
        index = parents[index]
    return actions[::-1]

"""The `search` planner: which of its methods a case gets, and the choice among their plans."""

import math
import time

from planners.following import follow, wait_out, with_secure_setpoints
from planners.options import check_option
from planners.search.beams import load_beam, search_beams
from planners.search.exhaustive import better_plan
from planners.search.tactics import Passes
from planners.whole_plans import AheadPlanner, Best, Candidate
from restore_env import Action, State
from restore_env.compiled import CompiledCase, Played, to_action, unpack
from restore_env.toolkit import is_dead_end

_MOST_EXHAUSTED = 20
"""Elements, past which `_EXHAUSTIVE_TRIALS`, about five seconds' worth, see too little to beat the passes."""
_EXHAUSTIVE_TRIALS = 200_000
_MOST_SEARCHED_AGAIN, _CHECKED_AHEAD = 60, 4
_EFFORT_AGAIN, _SEARCHES_AGAIN = 0.2, 20
"""The share of the effort, and one over the share of the time limit, for each search after the first."""
_MOST_WITHOUT_PASS = 200
"""Elements, past which a case with a band gets a first plan by passes. They finish MATPOWER's case59 in 3 s, which the
beam does not in 100."""
_MOST_WITH_BEAM = 2500
"""Elements, past which the beam would take too long to finish what no pass has."""


class Search(AheadPlanner):
    """Search over switching orders. Every step that it returns has been simulated and found secure.

    Args:
        effort: scales how much is tried, and so the planning time.
        time_limit: seconds, after which the best plan so far is returned with a note.
    """

    _completes = True
    """Whether the last plan did. If not, the slow tries to finish are not repeated after each thing that is learned."""

    def __init__(self, *, effort: float = 1.0, time_limit: float = 1800.0) -> None:
        super().__init__()
        check_option("effort", effort, 0.001, 100)
        check_option("time_limit", time_limit, 0)
        self._effort, self._time_limit = effort, time_limit
        load_beam()

    def _plan(self, state: State) -> list[Action]:
        self._completes = True
        return self._search(state, Best(self.on_plan), self._effort, self._time_limit)

    def _plan_again(self, state: State, rest: list[Action]) -> list[Action]:
        """A small case is searched again, from the last plan. A larger one only once that plan no longer holds."""
        best, small = Best(self.on_plan), sum(map(len, unpack(state)[0].records.values())) <= _MOST_SEARCHED_AGAIN
        checked = rest if small else rest[:_CHECKED_AHEAD]
        kept = with_secure_setpoints(state, checked)
        end, limit = follow(state, kept, solved=True), self._time_limit / _SEARCHES_AGAIN
        if not small and end and kept and len(kept) == len(checked) and not is_dead_end(end):
            return kept + rest[len(kept) :]
        if small:
            best.consider(Candidate.played(state, kept, secure=True))
        return self._search(state, best, self._effort * _EFFORT_AGAIN, limit)

    def _search(self, state: State, best: Best, effort: float, time_limit: float) -> list[Action]:
        deadline, compiled = time.perf_counter() + time_limit, unpack(state)[0]
        elements = sum(map(len, compiled.records.values()))
        many = elements > _MOST_WITHOUT_PASS
        large = bool(compiled.grid.spec["large"].item()) or (state.case.ac_dispatch and many)
        if large or (compiled.banded and many) or state.case.ac_dispatch:
            for played in Passes(state, effort if large else 0.0, deadline).improve():
                best.consider(_judged(state, played))
        if compiled.wide and elements <= _MOST_EXHAUSTED:
            if actions := better_plan(state, best.plan.complete_first(), effort * _EXHAUSTIVE_TRIALS, deadline):
                best.consider(Candidate.played(state, actions, secure=True))
        elif not (compiled.wide or (large and (best.plan.completed or elements > _MOST_WITH_BEAM))):
            search_beams(state, best, effort, time_limit, deadline, self._completes)
        elif not best.plan.completed and elements <= _MOST_WITH_BEAM and (alone := _with_one_operator(state)):
            found = Best(lambda actions: None)
            search_beams(alone, found, effort, time_limit, deadline, self._completes)
            best.consider(Candidate.played(state, found.plan.actions, secure=True), ties=False)
        self._completes = best.plan.completed
        if time.perf_counter() > deadline and not self.cut_short:
            self.cut_short = True
            self.notes.append(f"The time limit of {self._time_limit:g} s cut the search short; this is its best plan.")
        if math.isinf(best.plan.delay):
            best.consider(Candidate.played(state, [], secure=True), ties=False)
        if math.isinf(best.plan.delay):
            self.notes.append(f"From step {state.step + 1} no secure way to the end was found.")
        return best.plan.actions


def _with_one_operator(state: State) -> State | None:
    """The same state for the beam, if only the number of operators keeps it from this case."""
    compiled, values = unpack(state)
    alone = CompiledCase(state.case.replace(operators=1), compiled.trip_hz, compiled.forecast_error)
    return None if alone.wide else State(alone, values)


def _judged(state: State, played: Played) -> Candidate:
    """A pass has simulated each of its steps, so only one that ends early has to be played again."""
    compiled, _ = unpack(state)
    actions = [to_action(compiled, move) for move in played.moves(compiled.grid)]
    end = State(compiled, played.end)
    if finished := not played.stuck and wait_out(end, secure=True):
        return Candidate(actions, finished.weighted_delay, finished.end == "completed")
    return Candidate.salvaged(state, actions, secure=True)

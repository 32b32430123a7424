"""The `search` planner: which of its methods a case gets, and the choice among their plans."""

import math
import time

from planners.ahead import AheadPlanner, Best, Candidate
from planners.lookahead import wait_out
from planners.options import check_option
from planners.search.beams import load_beam, search_beams
from planners.search.exhaustive import better_plan
from planners.search.tactics import Passes
from restore_env import Action, State
from restore_env.compiled import Played, to_action, unpack

_MOST_EXHAUSTED = 20
"""Elements, past which `_EXHAUSTIVE_TRIALS`, about five seconds' worth, see too little to beat the passes."""
_EXHAUSTIVE_TRIALS = 200_000
_MOST_WITH_BEAM = 2500
"""Elements, past which the beam would take too long to finish what no pass has."""


class Search(AheadPlanner):
    """Search over switching orders. Every step that it returns has been simulated and found secure.

    Args:
        effort: scales how much is tried, and so the planning time.
        time_limit: seconds, after which the best plan so far is returned with a note.
    """

    def __init__(self, *, effort: float = 1.0, time_limit: float = 1800.0) -> None:
        super().__init__()
        check_option("effort", effort, 0.001, 100)
        check_option("time_limit", time_limit, 0)
        self._effort, self._time_limit = effort, time_limit
        load_beam()

    def _plan(self, state: State) -> list[Action]:
        deadline, compiled = time.perf_counter() + self._time_limit, unpack(state)[0]
        elements, best = sum(map(len, compiled.records.values())), Best(self.on_plan)
        large = bool(compiled.grid.spec["large"].item())
        if large:
            for played in Passes(state, self._effort, deadline).improve():
                best.consider(_judged(state, played))
        if compiled.wide and elements <= _MOST_EXHAUSTED:
            if actions := better_plan(state, best.plan.complete_first(), self._effort * _EXHAUSTIVE_TRIALS, deadline):
                best.consider(Candidate.played(state, actions, secure=True))
        elif not (compiled.wide or (large and (best.plan.completed or elements > _MOST_WITH_BEAM))):
            search_beams(state, best, self._effort, self._time_limit, deadline)
        if time.perf_counter() > deadline:
            self.cut_short = True
            self.notes.append(f"The time limit of {self._time_limit:g} s cut the search short; this is its best plan.")
        if math.isinf(best.plan.delay):
            best.consider(Candidate.played(state, [], secure=True), ties=False)
        if math.isinf(best.plan.delay):
            self.notes.append(f"From step {state.step + 1} no secure way to the end was found.")
        return best.plan.actions


def _judged(state: State, played: Played) -> Candidate:
    """A pass has simulated each of its steps, so only one that ends early has to be played again."""
    compiled, _ = unpack(state)
    actions = [to_action(compiled, move) for move in played.moves(compiled.grid)]
    end = State(compiled, played.end)
    if finished := not played.stuck and wait_out(end, secure=True):
        return Candidate(actions, finished.weighted_delay, finished.end == "completed")
    return Candidate.salvaged(state, actions, secure=True)

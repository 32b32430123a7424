"""The `search` planner."""

import math
import time
from concurrent.futures import ThreadPoolExecutor

from planners.following import follow, greedy_actions, wait_out, with_secure_setpoints
from planners.options import check_option
from planners.search.exhaustive import better_plan
from planners.search.improving import Improver
from planners.search.plays import Play
from planners.search.redispatch import with_room_made
from planners.whole_plans import AheadPlanner, Best, Candidate
from restore_env import Action, State, initial_state
from restore_env.compiled import fallback, to_action, unpack
from restore_env.toolkit import is_dead_end

_MOST_SEARCHED_AGAIN, _CHECKED_AHEAD = 60, 4
_EFFORT_AGAIN, _SEARCHES_AGAIN = 0.2, 20
"""The share of the effort, and one over the share of the time limit, for each search after the first."""
_AMPLE_SECONDS = 300
"""Where simulating is most of a play, only the plays that win are simulated in full, if the time limit is this long."""
_SCORING_S, _MOST_FOR_SCORING = 0.0025, 0.4
"""Kept from the time limit for each element, and as a share at most. case2869pegase has 9,000, and needs 23 s."""
_MOST_EXHAUSTED = 20
_FEW_ELEMENTS = 500
"""Past which greedy's plan, or a dispatch of its own for each element that is left, takes longer than the search."""


class Search(AheadPlanner):
    """Search over switching orders. Every step that it returns has been simulated and found secure.

    It ranks a complete plan first, then one that misses fewer deadlines, and then one with less delay.

    Args:
        effort: scales how much is tried, and so the planning time. More never gives a worse plan.
        time_limit: seconds, after which the best plan so far is returned with a note.
    """

    _loaded = False

    def __init__(self, *, effort: float = 1.0, time_limit: float = 1800.0) -> None:
        super().__init__()
        check_option("effort", effort, 0.001, 100)
        check_option("time_limit", time_limit, 0)
        self._effort, self._time_limit = effort, time_limit
        if not Search._loaded:  # so that compiling never counts as planning time
            Search._loaded = bool(list(Improver(initial_state("ieee9"), 0.0, math.inf).improve()))

    def _plan(self, state: State) -> list[Action]:
        return self._search(state, Best(self.on_plan), self._effort, self._time_limit)

    def _plan_again(self, state: State, rest: list[Action]) -> list[Action]:
        """A small case is searched again, to beat the last plan. A larger one only once that plan no longer holds."""
        best, small = Best(self.on_plan), _elements(state) <= _MOST_SEARCHED_AGAIN
        checked = rest if small else rest[:_CHECKED_AHEAD]
        kept = with_secure_setpoints(state, checked)
        end, limit = follow(state, kept, solved=True), self._time_limit / _SEARCHES_AGAIN
        if not small and end and kept and len(kept) == len(checked) and not is_dead_end(end):
            return kept + rest[len(kept) :]
        if small:
            best.consider(Candidate.played(state, kept, secure=True))
        return self._search(state, best, self._effort * _EFFORT_AGAIN, limit)

    def _search(self, state: State, best: Best, effort: float, time_limit: float) -> list[Action]:
        compiled, elements = unpack(state)[0], _elements(state)
        deadline = time.perf_counter() + time_limit - min(_SCORING_S * elements, _MOST_FOR_SCORING * time_limit)

        tiny = compiled.by_passes and elements <= _MOST_EXHAUSTED and effort >= 1

        def consider(found: Candidate) -> None:
            best.consider(found, ties=False)
            if not found.completed and compiled.rated and elements <= _FEW_ELEMENTS:
                best.consider(with_room_made(state, found.actions, deadline), ties=False)

        for trusting in (True, False)[
            not (compiled.costly and time_limit > _AMPLE_SECONDS and not state.case.storage) :
        ]:
            for play in Improver(state, effort, deadline, trusting=trusting).improve():
                if not _holds(state, play.played):
                    break
                consider(_judged(state, play))
                if tiny:  # against the first plan, which is the same at any effort
                    tiny, actions = False, better_plan(state, best.plan.complete_first(), deadline)
                    consider(Candidate.played(state, actions or [], secure=True))
            else:
                break
        # Where greedy plays by passes, its plan is the search's first.
        if not compiled.by_passes and elements <= (_MOST_SEARCHED_AGAIN if best.plan.completed else _FEW_ELEMENTS):
            consider(Candidate.played(state, greedy_actions(state, deadline=deadline), secure=True))
        if time.perf_counter() > deadline and not self.cut_short:
            self.cut_short = True
            self.notes.append(f"The time limit of {self._time_limit:g} s cut the search short; this is its best plan.")
        if math.isinf(best.plan.delay):
            self.notes.append(f"From step {state.step + 1} no secure way to the end was found.")
        return best.plan.actions


def _elements(state: State) -> int:
    return sum(map(len, unpack(state)[0].records.values()))


def _holds(state: State, played: fallback.Played) -> bool:
    """Simulate the steps that were taken on trust. Unlike a play, that can be shared among threads."""
    compiled, values = unpack(state)
    if not any(unseen for _, _, unseen in played.packed):
        return True
    with ThreadPoolExecutor(2) as pool:
        return all(pool.map(lambda share: played.holds(compiled.grid, compiled.work, values, share, 2), range(2)))


def _judged(state: State, play: Play) -> Candidate:
    """Of a play that ends early, as much as can be left to wait with its start-ups under way."""
    compiled, played = unpack(state)[0], play.played
    actions = [to_action(compiled, move) for move in played.moves(compiled.grid)]
    ends = [played.end, *(play.saved[step] for step in sorted(play.saved, reverse=True))]
    for back in sorted({min(2**power - 1, len(ends) - 1) for power in range(len(ends).bit_length() + 1)}):
        end = State(compiled, ends[back])
        if finished := wait_out(end, secure=True):
            return Candidate.ending(actions[: end.step - state.step], finished)
    return Candidate.ending([], None)

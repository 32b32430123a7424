"""The `search` planner."""

import math
import time
from concurrent.futures import ThreadPoolExecutor

from planners.following import follow, greedy_actions, wait_out, with_secure_setpoints
from planners.options import check_flag, check_option
from planners.search.exhaustive import better_plan
from planners.search.improving import Improver
from planners.search.plays import Play
from planners.search.redispatch import with_room_made
from planners.search.risk.stakes import has_stakes, stakes_of
from planners.whole_plans import AheadPlanner, Best, Candidate
from restore_env import Action, Case, State, initial_state
from restore_env.compiled import compiling_ahead, fallback, layout, to_action, unpack
from restore_env.toolkit import is_dead_end

_MOST_SEARCHED_AGAIN, _CHECKED_AHEAD = 60, 4
_EFFORT_AGAIN, _SEARCHES_AGAIN = 0.2, 20
"""The share of the effort, and one over the share of the time limit, for each search after the first."""
_ELEMENTS_AT_FULL_RISK = 20
"""Weighing the odds gets this over the elements of the effort. On `ieee39-risk` a play takes some ten times as long."""
_SHARE_OF_STEP = 0.75
"""Of a step's time, the limit for planning again after an event."""
_AMPLE_SECONDS = 300
"""Where simulating is most of a play, only the plays that win are simulated in full, if the time limit is this long."""
_SCORING_S, _MOST_FOR_SCORING = 0.0025, 0.4
"""Kept from the time limit for each element, and as a share at most. case2869pegase has 9,000, and needs 23 s."""
_NO_WAY = "no secure way to the end was found."
_MOST_EXHAUSTED = 20
_FEW_ELEMENTS = 500
"""Past which greedy's plan, or a dispatch of its own for each element that is left, takes longer than the search."""
_FEW_IN_AC = 200
"""With ratings in AC the sketch can be far off: on a scenario of case39_epri, greedy's plan had 38% less delay than the
search's, and took a fifth of its time. On case89_pegase it takes minutes."""


class Search(AheadPlanner):
    """Search over switching orders. Every step that it returns has been simulated and found secure.

    It ranks a complete plan first, then one that misses fewer deadlines, and then one with less delay.
    In a case with odds that is the delay which it expects, and after each event it plans again.

    Args:
        effort: scales how much is tried, and so the planning time. More gives no worse a plan, unless it weighs odds.
        time_limit: seconds, after which the best plan so far is returned with a note.
        ignore_odds: plan as if nothing more will go wrong. Steps still hold if a start fails in them.
        survive_trips: keep as many steps as it can able to survive the trip of any source, whatever the odds.
    """

    _loaded, _odds, _survives, _unfinished = False, True, False, False
    _seconds_left = math.inf
    """For taking plans up again."""
    _mean_wait: float | None = None
    """Steps, of what was off in the episode's first plan."""

    def __init__(
        self, *, effort: float = 1.0, time_limit: float = 1800.0, ignore_odds: bool = False, survive_trips: bool = False
    ) -> None:
        with compiling_ahead(*() if Search._loaded else ("search", "large", "ratings")):
            super().__init__()
        check_option("effort", effort, 0.001, 100)
        check_option("time_limit", time_limit, 0)
        check_flag("ignore_odds", ignore_odds)
        check_flag("survive_trips", survive_trips)
        self._effort, self._time_limit, self._odds, self._survives = effort, time_limit, not ignore_odds, survive_trips
        if not Search._loaded:  # so that compiling never counts as planning time
            Search._loaded = bool(list(Improver(initial_state("ieee9"), 0.0, math.inf).improve()))

    def reset(self, case: Case) -> None:
        super().reset(case)
        self._mean_wait, self._unfinished, self._seconds_left = None, False, self._time_limit

    def act(self, state: State) -> Action:
        if self._unfinished and not self._actions:
            self._expected = None
        return super().act(state)

    def _plan(self, state: State) -> list[Action]:
        if self._mean_wait is not None and state.step and unpack(state)[0].eventful:
            return self._plan_after_event(state)
        return self._search(state, Best(self.on_plan), self._effort, self._time_limit)

    def _plan_after_event(self, state: State) -> list[Action]:
        """Within a step's time. A plan that is not whole by then is taken up again where it ends."""
        best, limit = Best(self.on_plan), min(self._time_limit, _SHARE_OF_STEP * 60 * state.case.step_minutes)
        self.notes[:] = [note for note in self.notes if not note.endswith(_NO_WAY)]  # the event may have opened one
        effort = self._effort * (1 if _elements(state) <= _MOST_SEARCHED_AGAIN else _EFFORT_AGAIN)
        started, actions = time.perf_counter(), self._search(state, best, effort, limit)
        seconds = time.perf_counter() - started
        self._seconds_left -= seconds
        self._unfinished = not best.plan.completed and seconds > limit / 2 and self._seconds_left > 0
        return actions

    def _plan_again(self, state: State, rest: list[Action]) -> list[Action]:
        """A small case is searched again, to beat the last plan. A larger one only once that plan no longer holds."""
        best, small = Best(self.on_plan), _elements(state) <= _MOST_SEARCHED_AGAIN
        checked = rest if small else rest[:_CHECKED_AHEAD]
        kept = with_secure_setpoints(state, checked)
        end, limit = follow(state, kept), self._time_limit / _SEARCHES_AGAIN
        if not small and end and kept and len(kept) == len(checked) and not is_dead_end(end):
            return kept + rest[len(kept) :]
        if small:
            best.consider(Candidate.played(state, kept, secure=True))
        return self._search(state, best, self._effort * _EFFORT_AGAIN, limit)

    def _search(self, state: State, best: Best, effort: float, time_limit: float) -> list[Action]:
        """Search for the least delay if nothing goes wrong, and then, in a case with risk, for the least expected."""
        compiled, values = unpack(state)
        has_risk = has_stakes(compiled, values, odds=self._odds, survives=self._survives)
        seconds = time_limit - min(_SCORING_S * _elements(state), _MOST_FOR_SCORING * time_limit)
        deadline = time.perf_counter() + seconds
        # An episode's first search keeps half of its time for the risk.
        first_deadline = deadline - seconds / 2 if has_risk and self._mean_wait is None else deadline

        may_trust = compiled.costly and time_limit > _AMPLE_SECONDS and not state.case.storage
        improver = Improver(state, effort, first_deadline, trusting=may_trust)
        if not _keep_its_plays(improver, state, best, first_deadline, exhaustively=effort >= 1):
            improver = Improver(state, effort, first_deadline)
            _keep_its_plays(improver, state, best, first_deadline, exhaustively=effort >= 1)
        _try_greedy(state, best, first_deadline)
        late = time.perf_counter() > first_deadline

        if self._mean_wait is None:
            wait = (best.plan.delay - state.weighted_delay) / max(values[layout.WEIGHT_OFF], 1e-9)
            self._mean_wait = min(wait, state.case.max_steps)
        if has_risk:
            stakes = stakes_of(compiled, values, self._mean_wait, odds=self._odds, survives=self._survives)
            improver.weigh(stakes, best.plan, effort * min(_ELEMENTS_AT_FULL_RISK / _elements(state), 1), deadline)
            for play in improver.improve():
                _take_if_sound(best, _judged(state, play), by_delay=not stakes.counted)
        if not best.plan.completed and compiled.grid.spec["doubtful_starts"].item():
            self._take_a_chance(state, best, effort, deadline - time.perf_counter())

        if (late or time.perf_counter() > deadline) and not self.cut_short:
            self.cut_short, limit = True, time_limit if compiled.eventful else self._time_limit
            self.notes.append(f"The time limit of {limit:g} s cut the search short; this is its best plan.")
        if math.isinf(best.plan.delay):
            self.notes.append(f"From step {state.step + 1} {_NO_WAY}")
        return best.plan.actions

    def _take_a_chance(self, state: State, best: Best, effort: float, seconds: float) -> None:
        """Rather than stop short for certain, count on the starts. A step may then be insecure if one fails in it."""
        compiled, values = unpack(state)
        units = [unit.replace(start_failure=0.0) for unit in state.case.generators]
        trusting, found = compiled.like(state.case.replace(generators=units)), Best(lambda _: None)
        told, cut_short = len(self.notes), self.cut_short
        if seconds > 0:
            self._search(State(trusting, values[: trusting.state_size]), found, effort, seconds)
        self.notes[told:], self.cut_short = [], cut_short
        if found.plan.completed:
            best.take(found.plan)
            self.notes.append(
                f"From step {state.step + 1} it counts on its starts, as no other complete plan was found."
            )


def _consider(state: State, best: Best, found: Candidate, deadline: float) -> None:
    """A plan that ratings leave incomplete is also tried with its dispatch moved ahead of time."""
    best.consider(found, ties=False)
    if not found.completed and unpack(state)[0].rated and _elements(state) <= _FEW_ELEMENTS:
        best.consider(with_room_made(state, found.actions, deadline), ties=False)


def _keep_its_plays(improver: Improver, state: State, best: Best, deadline: float, *, exhaustively: bool) -> bool:
    """Offer each better play to `best`. False as soon as one has a step that was taken on trust and does not hold."""
    exhaustively = exhaustively and unpack(state)[0].by_passes and _elements(state) <= _MOST_EXHAUSTED
    for play in improver.improve():
        if not _holds(state, play.played):
            return False
        _consider(state, best, _judged(state, play), deadline)
        if exhaustively:  # against the first plan, which is the same at any effort
            exhaustively, actions = False, better_plan(state, best.plan.complete_first(), deadline)
            _consider(state, best, Candidate.played(state, actions or [], secure=True), deadline)
    return True


def _try_greedy(state: State, best: Best, deadline: float) -> None:
    """On a small case. Where greedy plays by passes, its plan was the search's first anyway."""
    compiled = unpack(state)[0]
    few = _FEW_IN_AC if compiled.ac_rated else _MOST_SEARCHED_AGAIN
    if not compiled.by_passes and _elements(state) <= (few if best.plan.completed else _FEW_ELEMENTS):
        _consider(state, best, Candidate.played(state, greedy_actions(state, deadline=deadline), secure=True), deadline)


def _take_if_sound(best: Best, found: Candidate, *, by_delay: bool) -> None:
    """A plan of less expected delay may have more if nothing goes wrong, but must be as complete and as punctual."""
    if by_delay or not found.completed:
        best.consider(found, ties=False)
    elif found.complete_first()[:2] <= best.plan.complete_first()[:2]:
        best.take(found)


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

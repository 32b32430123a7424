"""The shield that looks ahead: a step goes through if a plain fallback can still see every start-up through after it.

The fallback only says whether there is a way. No delay is compared, so the order stays the agent's.
"""

import copy
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from restore_env._engine.arrays.grid import Grid, new_move
from restore_env._engine.arrays.layout import (
    END,
    FIRST_BUS,
    FIRST_SETPOINT,
    LOAD,
    NONE,
    OFF,
    RUNNING,
    SERVED_MW,
    SIMULATED,
    STEP,
    STRICT,
)
from restore_env._engine.arrays.work import Work
from restore_env._engine.queries.hints import could_go_wrong
from restore_env._engine.queries.waits import set_wait, waits_through
from restore_env._engine.rules.transition import transition
from restore_env._greedy.guide import Guide
from restore_env._greedy.passes import Played, leans, play_pass, relax_settings
from restore_env._jit.jit import Array
from restore_env.envs.layout import IDLE, INSECURE, Episode
from restore_env.envs.observations.layout import Overview
from restore_env.envs.shield.dangers import is_overdrawn

_MOST_VETOES = 2
"""In one step, after which no unit may start in it."""
_LAST_BLOCKS = 3
"""Of the smallest, so many are tried in a step in which nothing else can be done."""
_PATIENCE = 100
"""Refusals in a step that the fallback is to make. It has no memory of the last, so it must get past them in one."""


class _Faults(NamedTuple):
    """Of the fallback's way from a state. The lesser are the better."""

    stuck: bool
    missed_deadlines: float


@dataclass
class LastWay:
    """The last way that the fallback has found in an episode. Begun afresh one step along it, it may find none."""

    first_step: int = 0
    packed: list[tuple[Array, Array, bool]] = field(default_factory=list)
    sizes: tuple[int, ...] = ()

    def keep(self, grid: Grid, state: Array, played: Played) -> None:
        self.first_step, self.packed, self.sizes = int(state[STEP]), played.packed, _sizes(grid)

    def rest_from(self, grid: Grid, work: Work, state: Array) -> Played | None:
        """If it still holds. Other steps or events may have come between, so all of it is simulated again."""
        if self.sizes != _sizes(grid) or state[STEP] < self.first_step:
            return None
        packed = [(places, values, True) for places, values, _ in self.packed[int(state[STEP]) - self.first_step :]]
        rest = Played(packed, state, False, 0)
        return rest if rest.holds(grid, work, state, 0, 1) else None


def _sizes(grid: Grid) -> tuple[int, ...]:
    return tuple(map(len, (new_move(grid), grid.lines, grid.loads, grid.units, grid.batteries)))


class Review(NamedTuple):
    """Of the step that waits in one episode. `guide` is one that no pass has used."""

    grid: Grid
    work: Work
    guide: Guide
    episode: Episode
    overview: Overview
    last_way: LastWay

    def lets_through(self) -> bool:
        """False if an order is vetoed, so that the agent chooses again. Else the step may now be the fallback's own."""
        kind = self.episode.progress["proposal"].item()
        if kind == IDLE:
            self._move_on()
        elif kind == INSECURE:
            self._replace_step(_Faults(True, math.inf), starts=True)
        elif any(faults := self._faults_after(self.overview.proposed)):
            if faults.stuck and self._veto():
                return False
            self._replace_step(faults, starts=not could_go_wrong(self.grid, self.episode.before))
        return True

    def _replace_step(self, faults: _Faults, *, starts: bool) -> None:
        """Take the fallback's if it has fewer than the agent's `faults`. If all are stuck, wait or go the last way."""
        before = self.episode.before
        for guide in (self._patient(), self.guide):
            own, played = self._way_from(before, guide, starts=starts)
            if own < faults:
                faults = own
                self._take_over(played)
                if not own.stuck:
                    self.last_way.keep(self.grid, before, played)
            if not faults.stuck:
                return
        if self._waiting_does(before):
            self._wait()
        elif rest := self.last_way.rest_from(self.grid, self.work, before):
            self._take_over(rest)

    def _patient(self) -> Guide:
        guide = copy.copy(self.guide)
        guide.settings["patience"] = _PATIENCE
        return guide

    def _faults_after(self, state: Array) -> _Faults:
        if self._waiting_does(state):
            return _Faults(False, 0)
        # With a band, a change in the losses can make even a small step insecure.
        quick = copy.copy(self.guide)
        quick.settings["trusting"] = not self.grid.spec["banded"].item()
        faults, played = self._way_from(state, quick)
        trusted = not faults.stuck and any(unseen for *_, unseen in played.packed)
        if trusted and not played.holds(self.grid, self.work, state, 0, 1):
            faults, played = self._way_from(state, self.guide)
        if not faults.stuck:
            self.last_way.keep(self.grid, state, played)
        return faults

    def _waiting_does(self, state: Array) -> bool:
        """The plainest fallback, which needs next to no simulation."""
        grid, work, overview = self.grid, self.work, self.overview
        floor_mw = grid.units["min_mw"] @ (state[grid.units["slot"]] != OFF) * (not grid.spec["may_wait"].item())
        if floor_mw > state[SERVED_MW] or state[STEP] < grid.spec["last_overdue"].item() or leans(grid, state):
            return False
        if is_overdrawn(grid, work, overview, state):
            return False
        return waits_through(grid, work, state.copy(), overview.trial_move, overview.trial_state, math.inf)

    def _way_from(self, state: Array, guide: Guide, *, starts: bool = False) -> tuple[_Faults, Played]:
        """First, with any starts, until no deadline is open and nothing is overdrawn. Then to every start-up's end."""
        grid, work, loads = self.grid, self.work, self.grid.loads
        due = loads[(loads["overdue_step"] > state[STEP]) & (loads["overdue_step"] <= grid.spec["last_overdue"])]
        due = due[(due["goal"] != 0) & (state[due["slot"]] == OFF)]

        def is_urgent(now: Array) -> bool:
            waiting = len(due) and ((now[due["slot"]] == OFF) & (due["overdue_step"] > now[STEP])).any()
            return bool(waiting) or is_overdrawn(grid, work, self.overview, now)

        first = play_pass(grid, work, state, copy.copy(guide), go_on=is_urgent) if is_urgent(state) else None
        if first and (
            first.stuck or (first.end[END] == RUNNING and is_overdrawn(grid, work, self.overview, first.end))
        ):
            return _Faults(True, len(due)), first
        rest = play_pass(grid, work, first.end if first else state, copy.copy(guide), starts_for=starts and not first)
        late = (rest.end[due["slot"]] == OFF) | (rest.end[due["slot"]] >= due["overdue_step"])
        return _Faults(rest.stuck, late.sum()), first or rest

    def _veto(self) -> bool:
        """The step's start with the largest minimum output, or else its pick-ups if they are to blame. Or False."""
        units, proposed, vetoed = self.grid.units, self.overview.proposed, self.episode.vetoed
        started = np.flatnonzero((proposed[units["slot"]] == proposed[STEP]) & (units["goal"] != 0))
        if len(started):
            vetoed[started[units["min_mw"][started].argmax()]] = True
            vetoed |= vetoed.sum() >= _MOST_VETOES
            return True
        before, loads_vetoed = self.episode.before, self.episode.loads_vetoed
        if loads_vetoed[0] or proposed[SERVED_MW] <= before[SERVED_MW]:
            return False
        was, now = (is_overdrawn(self.grid, self.work, self.overview, state) for state in (before, proposed))
        loads_vetoed[0] = (now and not was) or (could_go_wrong(self.grid, before) and self._waiting_does(before))
        return bool(loads_vetoed[0])

    def _take_over(self, played: Played) -> None:
        if played.packed:
            self.episode.last_move[:], self.episode.progress["shielded"] = next(played.moves(self.grid)), True

    def _wait(self) -> None:
        move = self.episode.last_move
        set_wait(self.grid, self.work, self.episode.before, move, self.overview.trial_state)
        self.episode.progress["shielded"] = True

    def _move_on(self) -> None:
        """With the fallback's step, if that switches something or moves a voltage for a tie."""
        bold = self._patient()
        relax_settings(bold)
        for guide in (self._patient(), bold):
            faults, played = self._way_from(self.episode.before, guide, starts=True)
            if played.packed and not faults.stuck:
                setpoints = slice(FIRST_SETPOINT, FIRST_SETPOINT + len(self.grid.batteries))
                if (np.nan_to_num(np.delete(next(played.moves(self.grid)), setpoints), nan=NONE) != NONE).any():
                    self._take_over(played)
                    return
        if self.grid.spec["banded"].item():
            self._pick_up_past_the_budget()

    def _pick_up_past_the_budget(self) -> None:
        """A fall in the losses can make a block secure that is too large for the budget, and so is never offered."""
        grid, before, after = self.grid, self.episode.before, np.empty_like(self.episode.before)
        waiting = np.flatnonzero((before[grid.loads["slot"]] == OFF) & (before[FIRST_BUS + grid.loads["bus"]] != OFF))
        for load in waiting[np.argsort(grid.loads["mw"][waiting], kind="stable")[:_LAST_BLOCKS]]:
            move = new_move(grid)
            move[LOAD] = load
            if (
                transition(grid, self.work, before, move, after, SIMULATED | STRICT)
                and not self._faults_after(after).stuck
            ):
                self.episode.last_move[:], self.episode.progress["shielded"] = move, True
                return

"""The shield that looks ahead: a step goes through if the plain fallback can still see every start-up through after it.

The fallback only says whether there is a way. No delay is compared, so the order stays the agent's.
"""

import copy
from typing import NamedTuple

import numpy as np

from restore_env._aids.fallback.endurance import is_leaning
from restore_env._aids.fallback.guide import Guide
from restore_env._aids.fallback.passes import Played, drop_scruples, play_pass
from restore_env._aids.hints import is_pending
from restore_env._arrays.grid import Grid
from restore_env._arrays.islands import stands
from restore_env._arrays.layout import END, NONE, OFF, ONLINE, RUNNING, STEP, STILL_OFF
from restore_env._arrays.vectors import is_on, phase, starting_up
from restore_env._arrays.work import Work
from restore_env._compiling.jit import Array, jit_on_demand
from restore_env.envs.layout import IDLE, INSECURE, NO_PROPOSAL, RISKY, Episode
from restore_env.envs.v1.layout import Member

_MOST_VETOES = 2
"""In one step, after which no unit may start in it."""


@jit_on_demand("v2")
def kind_of_proposal(grid: Grid, guide: Guide, before: Array, after: Array, holds: bool) -> int:
    """Whether the step to `after` needs a look, and why. `guide` has surveyed `before`."""
    spec = grid.spec[0]
    if not holds:
        return INSECURE
    if after[END] != RUNNING:
        return NO_PROPOSAL
    if after[STILL_OFF] == before[STILL_OFF] and not is_pending(grid, before):
        return IDLE
    risky, coming_mw = (spec.forming or spec.varying) != 0 and is_leaning(grid, after), 0.0
    for unit in grid.units:
        risky |= unit.goal != 0 and after[unit.slot] == after[STEP]
        coming_mw += unit.min_mw * (is_on(after, unit) and phase(after, unit, after[STEP]) != ONLINE)
    for island, budget in enumerate(guide.budgets[: len(guide.budgets) * starting_up(grid, after)]):
        risky |= stands(grid, before, island) and (budget.need_mw > 0 or budget.trapped != 0)
    for load in grid.loads[: len(grid.loads) * (after[STEP] < spec.last_overdue)]:
        risky |= load.goal != 0 and not is_on(after, load) and after[STEP] < load.overdue_step <= spec.last_overdue
    return RISKY if risky else NO_PROPOSAL


class _Way(NamedTuple):
    """What the fallback makes of a state."""

    stuck: bool
    missed: int
    first: Played

    @property
    def faults(self) -> tuple[bool, int]:
        return self.stuck, self.missed


def _way_from(grid: Grid, work: Work, guide: Guide, state: Array, starts_for: int = 0) -> _Way:
    """On to the deadlines that can still be met, with starts, and then to the end of every start-up."""
    loads, first = grid.loads, None
    due = loads[(loads["overdue_step"] > state[STEP]) & (loads["overdue_step"] <= grid.spec["last_overdue"])]
    due = due[(due["goal"] != 0) & (state[due["slot"]] == OFF)]

    def is_open(now: Array) -> bool:
        return bool(((now[due["slot"]] == OFF) & (due["overdue_step"] > now[STEP])).any())

    if len(due):
        first = play_pass(grid, work, state, copy.copy(guide), go_on=is_open)
        state, starts_for = first.end, 0
    rest = play_pass(grid, work, state, copy.copy(guide), starts_for=starts_for)
    late = (rest.end[due["slot"]] == OFF) | (rest.end[due["slot"]] >= due["overdue_step"])
    return _Way(rest.stuck, int(late.sum()), first or rest)


def _veto(grid: Grid, member: Member) -> bool:
    """Of the proposed step's starts, that with the largest minimum output. False if it has none."""
    units = grid.units
    started = np.flatnonzero((member.proposed[units["slot"]] == member.proposed[STEP]) & (units["goal"] != 0))
    if len(started):
        member.vetoed[started[units["min_mw"][started].argmax()]] = True
        member.vetoed[:] |= member.vetoed.sum() >= _MOST_VETOES
    return bool(len(started))


def _take_over(grid: Grid, episode: Episode, way: _Way) -> None:
    for move in way.first.moves(grid):
        episode.last_move[:], episode.progress["shielded"] = move, True
        return


def _moves_on(grid: Grid, way: _Way, state: Array) -> bool:
    """Whether its first step switches something, or moves a voltage for a tie."""
    move = next(way.first.moves(grid), None)
    if move is None or way.stuck:
        return False
    rest = np.delete(move, slice(4, 4 + len(grid.batteries)))
    return bool((rest[~np.isnan(rest)] != NONE).any())


def review(grid: Grid, work: Work, guide: Guide, episode: Episode, member: Member) -> bool:
    """False if a start is vetoed, so that the agent chooses again. Else the step may have become the fallback's own.

    `guide` is one that no pass has used.
    """
    kind, before = episode.progress["proposal"].item(), episode.before
    if kind == IDLE:
        bold = copy.copy(guide)
        drop_scruples(bold)
        for own in (guide, bold):
            if _moves_on(grid, way := _way_from(grid, work, own, before, starts_for=1), before):
                _take_over(grid, episode, way)
                break
        return True
    faults = (True, np.inf) if kind == INSECURE else _way_from(grid, work, guide, member.proposed).faults
    if not any(faults):
        return True
    if faults[0] and kind != INSECURE and _veto(grid, member):
        return False
    if (way := _way_from(grid, work, guide, before, starts_for=int(kind == INSECURE))).faults < faults:
        _take_over(grid, episode, way)
    return True

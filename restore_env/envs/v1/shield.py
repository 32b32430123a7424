"""The shield that looks ahead: a step goes through if the plain fallback can still see every start-up through after it.

The fallback only says whether there is a way. No delay is compared, so the order stays the agent's.
"""

import copy
from typing import NamedTuple

import numpy as np

from restore_env._aids.fallback.endurance import is_leaning
from restore_env._aids.fallback.guide import Guide
from restore_env._aids.fallback.passes import Played, drop_scruples, leans, play_pass
from restore_env._aids.hints import is_pending
from restore_env._aids.setpoints import RESTING, choose_setpoints
from restore_env._arrays.grid import Grid, new_move
from restore_env._arrays.islands import stands
from restore_env._arrays.layout import END, HURRIED, NONE, OFF, RUNNING, SERVED_MW, SIMULATED, STEP, STILL_OFF
from restore_env._arrays.vectors import copy_into, is_on, set_move, starting_up
from restore_env._arrays.work import Work
from restore_env._compiling.jit import Array, jit_on_demand
from restore_env.envs.layout import IDLE, INSECURE, NO_PROPOSAL, RISKY, Episode
from restore_env.envs.v1.layout import Member

_MOST_VETOES = 2
"""In one step, after which no unit may start in it."""
_EASY_NEED = 0.4
"""No look is needed while an island has to gain less than this share of its load rate for its minimum outputs."""
_SURE_SHARE = 0.95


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
    risky = (len(grid.batteries) > 0 or spec.varying != 0) and is_leaning(grid, after)
    for unit in grid.units:
        risky |= unit.goal != 0 and after[unit.slot] == after[STEP]
    for island, budget in enumerate(guide.budgets[: len(guide.budgets) * starting_up(grid, after)]):
        risky |= stands(grid, before, island) and (budget.need_mw > _EASY_NEED * budget.rate_mw or budget.trapped != 0)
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
        return bool(((now[due["slot"]] == OFF) & (due["overdue_step"] > now[STEP])).any()) or drains(now)

    def drains(now: Array) -> bool:
        """A following battery. `play_pass` itself looks after the others."""
        return len(grid.batteries) > 0 and not leans(grid, now) and is_leaning(grid, now)

    if is_open(state):
        first = play_pass(grid, work, state, copy.copy(guide), go_on=is_open)
        state, starts_for = first.end, 0
    rest = play_pass(grid, work, state, copy.copy(guide), starts_for=starts_for)
    late = (rest.end[due["slot"]] == OFF) | (rest.end[due["slot"]] >= due["overdue_step"])
    stuck = rest.stuck or (first is not None and (first.stuck or (first.end[END] == RUNNING and drains(first.end))))
    return _Way(stuck, int(late.sum()), first or rest)


def _waiting_does(grid: Grid, work: Work, state: Array) -> bool:
    """The plainest fallback, which needs next to no simulation: nothing more is switched."""
    if state[STEP] < grid.spec["last_overdue"].item() or is_leaning(grid, state):
        return False
    return waits_through(grid, work, state.copy(), np.empty_like(state), new_move(grid))


@jit_on_demand("v2")
def waits_through(grid: Grid, work: Work, now: Array, after: Array, move: Array) -> bool:
    floor_mw = 0.0
    for unit in grid.units:
        floor_mw += unit.min_mw * is_on(now, unit)
    holds = floor_mw <= now[SERVED_MW]
    while holds and now[END] == RUNNING and starting_up(grid, now):
        set_move(move, NONE, NONE, NONE, NONE)
        holds = choose_setpoints(grid, work, now, move, after, RESTING, SIMULATED | HURRIED)
        copy_into(now, after)
    return holds


def _faults_after(grid: Grid, work: Work, guide: Guide, state: Array) -> tuple[bool, float]:
    if _waiting_does(grid, work, state):
        return False, 0
    quick = copy.copy(guide)
    quick.settings["trusting"], quick.settings["sure_share"] = True, _SURE_SHARE
    return _way_from(grid, work, quick, state).faults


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
    faults = (True, np.inf) if kind == INSECURE else _faults_after(grid, work, guide, member.proposed)
    if not any(faults):
        return True
    if faults[0] and kind != INSECURE and _veto(grid, member):
        return False
    if (way := _way_from(grid, work, guide, before, starts_for=int(kind == INSECURE))).faults < faults:
        _take_over(grid, episode, way)
    return True

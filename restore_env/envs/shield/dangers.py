"""Quick signs that a state may be on the way to a dead end, by which the shield decides where to look ahead."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.islands import island_of, stands
from restore_env._engine.arrays.layout import END, NONE, RUNNING, SERVED_MW, STEP, STILL_OFF
from restore_env._engine.arrays.ranges import available, battery_range
from restore_env._engine.arrays.vectors import (
    copy_into,
    cranking_share,
    draw,
    forms,
    is_on,
    phase,
    set_move,
    starting_up,
)
from restore_env._engine.arrays.work import Work
from restore_env._engine.queries.hints import is_pending
from restore_env._engine.queries.waits import waits_through
from restore_env._engine.rules.balance import island_on_batteries
from restore_env._engine.rules.switching import switch
from restore_env._greedy.endurance import is_leaning
from restore_env._greedy.guide import Guide
from restore_env._jit.jit import Array, jit_inner, jit_on_demand
from restore_env.envs.layout import IDLE, INSECURE, NO_PROPOSAL, RISKY
from restore_env.envs.observations.layout import Overview

_EASY_NEED = 0.4
"""No look is needed while an island has to gain less than this share of its load rate for its minimum outputs."""
_TIGHT_LOADING = 0.7
"""Of a rating. With no looks on such islands, an agent left a start-up of PGLib's case89_pegase without a way out."""
_NOTICE_STEPS = 2
"""Before a unit stops cranking or comes online, so many waits are tried. If they fail, the step needs a look."""


@jit_inner
def _drains_a_battery(grid: Grid, work: Work, overview: Overview, state: Array) -> bool:
    """Whether some island could not do without the discharge of its following batteries, which will end."""
    discharging, move, after = False, overview.trial_move, overview.trial_state
    for battery in grid.batteries:
        discharging |= state[battery.setpoint_slot] > 0 and not battery.forming
    if not discharging:
        return False
    set_move(move, NONE, NONE, NONE, NONE)
    switch(grid, work, state, move, after)
    return island_on_batteries(grid, work, state, move, after) != NONE


@jit_inner
def _cannot_crank(grid: Grid, state: Array) -> bool:
    """Whether load has taken the capacity that any further start would need, with no unit on its way."""
    least_mw = np.inf
    for unit in grid.units:
        least_mw = min(least_mw, unit.cranking_mw if unit.goal and not is_on(state, unit) else np.inf)
    short = least_mw < np.inf and state[SERVED_MW] > 0 and not starting_up(grid, state)
    for island in range(len(grid.origins) * short):
        spare_mw = 0.0
        for unit in grid.units:
            if is_on(state, unit) and island_of(grid, state, unit.bus) == island:
                spare_mw += available(grid, unit, state[STEP] + 1)
                spare_mw -= 2 * state[unit.loss_slot] if grid.spec[0].banded else 0.0  # cranking adds to the losses
        for battery in grid.may_form:
            if forms(state, battery) and island_of(grid, state, battery.bus) == island:
                spare_mw += battery_range(grid, state, battery)[1]
        for load in grid.loads:
            if is_on(state, load) and island_of(grid, state, load.bus) == island:
                spare_mw -= load.mw * draw(state, load)
        short &= spare_mw < least_mw
    return short


@jit_on_demand("prospects")
def is_overdrawn(grid: Grid, work: Work, overview: Overview, state: Array) -> bool:
    """Whether there is too much load to go on for good: only a start or a tie can mend that."""
    return _cannot_crank(grid, state) or _drains_a_battery(grid, work, overview, state)


@jit_inner
def _changes_soon(grid: Grid, state: Array) -> bool:
    soon = False
    for unit in grid.units:
        soon |= phase(state, unit, state[STEP]) != phase(state, unit, state[STEP] + _NOTICE_STEPS)
        soon |= 0 < cranking_share(state, unit, state[STEP]) < 1
    return soon


@jit_on_demand("prospects")
def kind_of_proposal(grid: Grid, work: Work, guide: Guide, overview: Overview, before: Array, holds: bool) -> int:
    """Whether the step to `overview.proposed` needs a look, and why. `guide` has surveyed `before`."""
    spec, after = grid.spec[0], overview.proposed
    if not holds:
        return INSECURE
    if after[END] != RUNNING:
        return NO_PROPOSAL
    if after[STILL_OFF] == before[STILL_OFF] and not is_pending(grid, before):
        return IDLE
    risky = (spec.forming or spec.varying) != 0 and is_leaning(grid, after)
    for unit in grid.units:
        risky |= unit.goal != 0 and after[unit.slot] == after[STEP]
    needs_load = starting_up(grid, after) and not spec.may_wait
    for island, budget in enumerate(guide.budgets[: len(guide.budgets) * needs_load]):
        risky |= stands(grid, before, island) and (budget.need_mw > _EASY_NEED * budget.rate_mw or budget.trapped != 0)
    for load in grid.loads[: len(grid.loads) * (after[STEP] < spec.last_overdue)]:
        risky |= load.goal != 0 and not is_on(after, load) and after[STEP] < load.overdue_step <= spec.last_overdue
    risky = risky or (after[SERVED_MW] > before[SERVED_MW] and is_overdrawn(grid, work, overview, after))
    # No quick sign tells which load or line leaves a unit's coming output without room in the band or the ratings.
    tight = spec.banded != 0
    for outlook in overview.outlooks:
        tight |= outlook.worst_loading > _TIGHT_LOADING
    risky |= tight and needs_load and after[STILL_OFF] < before[STILL_OFF]
    if not risky and _changes_soon(grid, after):
        copy_into(overview.waited, after)
        risky = not waits_through(grid, work, overview.waited, overview.trial_move, overview.trial_state, _NOTICE_STEPS)
    return RISKY if risky else NO_PROPOSAL

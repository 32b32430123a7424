"""Automatic control: the controls stay while they hold the limits with room, or else move little, round after round."""

import numpy as np

from restore_env._engine.ac.adjusting import adjust, nearest_value
from restore_env._engine.ac.missed_limits import TIE_ROOM_PU
from restore_env._engine.ac.power_flow import measure, solve_voltages
from restore_env._engine.ac.recovery import is_plainly_overloaded, keep_start, rescue, steady_the_dispatch
from restore_env._engine.ac.tiers import (
    AIMED_ROOM,
    KEPT_ROOM,
    choose_controls,
    is_to_steady,
    next_tier,
)
from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import NONE, REACTIVE_TIER, ROUNDING_MW, TOLERANCE_LOADING, TOLERANCE_PU
from restore_env._engine.arrays.work import Work
from restore_env._jit.jit import Array, jit_inner, jit_on_demand

_ROUNDS, _MOST_SETBACKS = 14, 2
_WORTH_A_MOVE_PU = 1e-4
_PROGRESS = 0.75
"""A round that leaves more than this share of what is past the limits is a setback."""


@jit_inner
def _kept_room(work: Work) -> float:
    return work.network[0].room_pu * KEPT_ROOM / AIMED_ROOM


@jit_inner
def _margin(grid: Grid, work: Work, solved: bool) -> float:
    """Below 0 by all that is past the limits, and −inf with no solution.

    Else it is the band's room in pu, up to what is kept, and less for a tie's gap.
    """
    measure(work, solved)
    if not solved:
        return -np.inf
    network, found = work.network[0], work.voltages[0]
    room = min(found.lowest_pu - network.low_pu, network.high_pu - found.highest_pu)
    if found.excess_pu != 0:
        room = min(room, -2 * TOLERANCE_PU) - 0.1 * abs(found.excess_pu) / work.nodes[found.excess_bus].rating
    past = max(-room - TOLERANCE_PU, 0.0) + max(found.loading - network.most_loading - TOLERANCE_LOADING, 0.0)
    past += max(network.shared - (network.spare_mw + ROUNDING_MW) / grid.spec[0].base_mva, 0.0)
    if past > 0:
        return -past - TOLERANCE_PU
    gaps = 0.0
    for aim in work.tie_aims[: network.ties]:
        gaps += max(abs(abs(work.nodes[aim.bus].voltage) - aim.voltage_pu) / TIE_ROOM_PU - 0.5, 0.0) ** 2
    return min(max(room, 0.0), _kept_room(work)) / (1 + 0.2 * np.sqrt(gaps))


@jit_inner
def _apply(grid: Grid, work: Work, state: Array) -> float:
    adjust(grid, work, state)
    return _margin(grid, work, solve_voltages(grid, work))


@jit_inner
def _is_negligible(work: Work) -> bool:
    for control in work.controls[: work.network[0].controls]:
        if abs(control.wanted - control.value) > 3 * _WORTH_A_MOVE_PU * control.scale:
            return False
    return True


@jit_inner
def _keep_as_best(work: Work) -> None:
    for control in work.controls[: work.network[0].controls]:
        control.best = control.value


@jit_inner
def _first_margin(grid: Grid, work: Work, state: Array) -> float:
    network = work.network[0]
    network.tier, network.round = REACTIVE_TIER, 0
    network.hopeless, network.abandoned, network.excess = False, False, 0.0
    _keep_as_best(work)
    keep_start(work)
    if not (network.may_steady and is_plainly_overloaded(grid, work)):
        return _margin(grid, work, solve_voltages(grid, work))
    margin = _margin(grid, work, steady_the_dispatch(grid, work, state))
    _keep_as_best(work)
    return margin


@jit_inner
def _round(grid: Grid, work: Work, state: Array, margin: float, first: bool) -> float:
    """Move the controls once. Returns the new margin, or NaN if no move is worth making."""
    network = work.network[0]
    if margin == -np.inf and first:
        return _margin(grid, work, rescue(grid, work, state))
    if margin == -np.inf:  # the step went too far: go half the way back
        for control in work.controls[: network.controls]:
            control.wanted = nearest_value(control, (control.value + control.best) / 2)
        return _apply(grid, work, state)
    if not is_to_steady(work):
        choose_controls(grid, work, margin >= 0)
    if network.abandoned or (margin >= 0 and _is_negligible(work)):
        return np.nan
    if is_to_steady(work):
        return _margin(grid, work, steady_the_dispatch(grid, work, state))
    network.round += 1
    return _apply(grid, work, state)


@jit_inner
def _count_setbacks(work: Work, setbacks: int, last: float, margin: float, improved: bool) -> int:
    """A tier that has not halved what is past the limits, though that was foreseen, lets in the next."""
    network = work.network[0]
    if network.round == 0:  # a new beginning
        return 0
    if margin < min(last / 2, 0.0) and last < 0 and next_tier(work) != NONE:
        network.tier = next_tier(work)
        return 0
    return setbacks + (not improved or (last < 0 and margin < _PROGRESS * last)) + network.hopeless


@jit_inner
def _is_finished(work: Work, best: float, last: float, setbacks: int) -> bool:
    """After a round, given the `best` margin so far and the `last` one before this round."""
    if best >= _kept_room(work) or best == -np.inf:  # there is room enough, or not even a solution
        return True
    if best < 0:
        return setbacks > _MOST_SETBACKS
    # The limits hold. One more round is worth it only after a rescue, or to draw a tie's ends together.
    return setbacks > 0 or last >= 0 or (last > -np.inf and work.network[0].ties == 0)


@jit_inner
def _return_to_best(grid: Grid, work: Work, state: Array) -> None:
    for control in work.controls[: work.network[0].controls]:
        control.wanted = control.best
    _apply(grid, work, state)


@jit_on_demand("voltage")
def regulate(grid: Grid, work: Work, state: Array) -> None:
    """Solve the flow posed in `work.nodes`, and measure it. While a limit lacks room, move `work.controls` and repeat.

    The controls end at the best setting that was tried, in `state` too.
    """
    network = work.network[0]
    best = margin = _first_margin(grid, work, state)
    if margin >= _kept_room(work) or network.controls == 0:
        return
    is_at_best, setbacks = True, 0
    for attempt in range(_ROUNDS):
        last, margin = margin, _round(grid, work, state, margin, attempt == 0)
        if np.isnan(margin):
            break
        is_at_best = margin > best + _WORTH_A_MOVE_PU
        if is_at_best:
            best = margin
            _keep_as_best(work)
        setbacks = _count_setbacks(work, setbacks, last, margin, is_at_best)
        if _is_finished(work, best, last, setbacks):
            break
    network.cut_short |= network.abandoned != 0
    if is_at_best:
        return
    if network.hurried and best < 0 and margin != -np.inf:  # the step fails either way, so the way back is saved
        network.cut_short = True
    else:
        _return_to_best(grid, work, state)

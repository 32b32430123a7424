"""Automatic control: the controls stay while they hold the limits with room, or else move little, round after round."""

import numpy as np

from restore_env._arrays.grid import Grid
from restore_env._arrays.layout import NONE, REACTIVE_TIER, ROUNDING_MW, TOLERANCE_LOADING, TOLERANCE_PU
from restore_env._arrays.work import Work
from restore_env._compiling.jit import Array, jit_inner, jit_on_demand
from restore_env._physics.adjusting import adjust, nearest_value
from restore_env._physics.foresight import TIE_ROOM_PU
from restore_env._physics.power_flow import measure, solve_voltages
from restore_env._physics.rescue import is_plainly_overloaded, keep_start, rescue, steady_the_dispatch
from restore_env._physics.tiers import (
    AIMED_ROOM,
    HOPELESS,
    KEPT_ROOM,
    choose_controls,
    is_to_steady,
    next_tier,
)

_ROUNDS, _AC_ROUNDS = 8, 14
_WORTH_A_MOVE_PU = 1e-4
_PROGRESS = 0.75
"""With `ac_dispatch`, a round that leaves more than this share of what is past the limits is a setback."""


@jit_inner
def _ac_margin(grid: Grid, work: Work, room: float) -> float:
    """Below 0 by all that is past the limits. Else the band's room, up to what is kept, and less for a tie's gap."""
    spec, network, found = grid.spec[0], work.network[0], work.voltages[0]
    past = max(-room - TOLERANCE_PU, 0.0) + max(found.judged_loading - 1 - TOLERANCE_LOADING, 0.0)
    past += max(found.losses_pu - (network.spare_mw + ROUNDING_MW) / spec.base_mva, 0.0)
    if past > 0:
        return -past - TOLERANCE_PU
    gaps = 0.0
    for aim in work.tie_aims[: network.ties]:
        gaps += max(abs(abs(work.nodes[aim.bus].voltage) - aim.voltage_pu) / TIE_ROOM_PU - 0.5, 0.0) ** 2
    kept = KEPT_ROOM * (spec.voltage_max_pu - spec.voltage_min_pu)
    return min(max(room, 0.0), kept) / (1 + 0.2 * np.sqrt(gaps))


@jit_inner
def _margin(grid: Grid, work: Work, solved: bool) -> float:
    """The room to the band, in pu. Passing a reactive limit is worse than any room, and no solution worse still."""
    measure(grid, work, solved)
    spec, found = grid.spec[0], work.voltages[0]
    room = min(found.lowest_pu - spec.voltage_min_pu, spec.voltage_max_pu - found.highest_pu)
    if found.excess_pu != 0:
        room = min(room, -2 * TOLERANCE_PU) - 0.1 * abs(found.excess_pu) / work.nodes[found.excess_bus].rating
    if not solved:
        return -np.inf
    return _ac_margin(grid, work, room) if spec.ac_dispatch else room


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
    network.room_pu = AIMED_ROOM * (grid.spec[0].voltage_max_pu - grid.spec[0].voltage_min_pu)
    network.tier, network.round, network.hopeless, network.abandoned, network.excess = (
        REACTIVE_TIER,
        0,
        False,
        False,
        0.0,
    )
    _keep_as_best(work)
    if grid.spec[0].ac_dispatch:
        keep_start(work)
    if not (network.may_steady and is_plainly_overloaded(grid, work)):
        return _margin(grid, work, solve_voltages(grid, work))
    margin = _margin(grid, work, steady_the_dispatch(grid, work, state))
    _keep_as_best(work)
    return margin


@jit_inner
def _round(grid: Grid, work: Work, state: Array, margin: float, first: bool) -> tuple[float, float]:
    """Move the controls once. Returns the margin, or NaN if no move is worth making, and the room foreseen to go."""
    network = work.network[0]
    if margin == -np.inf and first:
        return _margin(grid, work, rescue(grid, work, state)), 0.0
    if margin == -np.inf:  # the step went too far: go half the way back
        for control in work.controls[: network.controls]:
            control.wanted = nearest_value(control, (control.value + control.best) / 2)
        return _apply(grid, work, state), 0.0
    given_up = 0.0 if is_to_steady(work) else choose_controls(grid, work, state, margin >= 0)
    if network.abandoned or (grid.spec[0].ac_dispatch and margin >= 0 and _is_negligible(work)):
        return np.nan, given_up
    if is_to_steady(work):
        return _margin(grid, work, steady_the_dispatch(grid, work, state)), 0.0
    network.round += 1
    return _apply(grid, work, state), given_up


@jit_inner
def _ac_setbacks(work: Work, setbacks: int, last: float, margin: float, improved: bool) -> int:
    """A tier that has not halved what is past the limits, though that was foreseen, lets in the next."""
    network = work.network[0]
    if network.round == 0:  # a new beginning
        return 0
    if margin < min(last / 2, 0.0) and last < 0 and next_tier(work) != NONE:
        network.tier = next_tier(work)
        return 0
    return setbacks + (not improved or (last < 0 and margin < _PROGRESS * last)) + network.hopeless


@jit_on_demand("voltage")
def regulate(grid: Grid, work: Work, state: Array) -> None:
    """Solve the flow posed in `work.nodes`, moving `work.controls` if need be, in `state` too, and measure it."""
    spec, network = grid.spec[0], work.network[0]
    kept = KEPT_ROOM * (spec.voltage_max_pu - spec.voltage_min_pu)
    best = margin = _first_margin(grid, work, state)
    at_best, setbacks = True, 0
    for attempt in range(0 if margin >= kept or network.controls == 0 else _AC_ROUNDS if spec.ac_dispatch else _ROUNDS):
        last = margin
        margin, given_up = _round(grid, work, state, margin, attempt == 0)
        if np.isnan(margin):
            break
        at_best = margin > best + _WORTH_A_MOVE_PU
        if at_best:
            best = margin
            _keep_as_best(work)
        if spec.ac_dispatch:
            setbacks = _ac_setbacks(work, setbacks, last, margin, at_best)
            enough = best >= 0 and (last >= 0 or (last > -np.inf and network.ties == 0))
        else:
            setbacks += (not at_best) + (given_up > HOPELESS)
            enough = best >= 0 and best > (0.9 - given_up) * network.room_pu
        if best >= kept or enough or setbacks > (0 if best >= 0 else 2) or best == -np.inf:
            break
    left_as_it_is = not at_best and network.hurried != 0 and best < 0 and margin != -np.inf
    network.cut_short |= left_as_it_is or network.abandoned != 0
    if not (at_best or left_as_it_is):
        for control in work.controls[: network.controls]:
            control.wanted = control.best
        _apply(grid, work, state)

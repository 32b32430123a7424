"""Steering: the least change of controls that, on the linearised power flow, leaves room to the limits.

Only limits that are missed are watched, and each may give up some of its room, at a cost.
They stay watched, with their slopes and prices, for as long as the linearisation does. So a further question, with
other controls fixed, costs a few steps of `find_prices`.
"""

import numpy as np

from restore_env._engine.ac.missed_limits import RATING_ROOM, foresee
from restore_env._engine.ac.pricing import dot, find_prices, missed_at_best
from restore_env._engine.ac.slopes import find_slopes, leave_harm, watch
from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import (
    AC_RATING,
    BAND,
    LINE_ANGLE,
    NONE,
    OUTPUT,
    TIE_GAP,
    TOLERANCE_LOADING,
    TOLERANCE_PU,
    UNIT_MVAR,
)
from restore_env._engine.arrays.work import Work
from restore_env._jit.jit import Array, Row, jit_inner, jit_on_demand
from restore_env._jit.lanes import STRIDE, WIDTH

_BAND_SOFTNESS, _TIE_SOFTNESS, _ANGLE_SOFTNESS, _SOFTNESS = 200.0, 100.0, 1.0, 400.0
"""Giving up a room costs as much as moving a setpoint by one over the root of this. So a bus next to a unit gets 96%
of its room, and no room is bought with more than 0.035 pu. A band at 1 made rounds swing on case89_pegase."""
_SOFTER = 3.0
"""With each round, up to three, so that later ones only mend."""
_TRUSTED_MOVE, _LEAST_FIRMNESS = 0.2, 0.003
"""Past a limit itself, giving up costs so much that a round moves the controls by at most about this, in pu of
setpoint. With the least firmness throughout, one failing step of case2736sp took minutes."""
_BROKEN, _LEFT_FOR_LATER = 0.02, 0.1
"""A limit counts as broken this many rooms past its cap, beyond the share of the worst that a later round can mend."""
_HOPELESS, _MISJUDGED = 0.3, 0.3
"""The same for one that no move can keep, beyond the share of the worst by which the linearisation may be off."""
_FEW_LIMITS = 24
"""Voltages are not bent further than this takes, to relieve a line that a later tier can. That more than halved the
time of a pass on case1354_pegase."""
_MANY_LIMITS = 50
"""Past which a step is not `easy`, and one that is still broken is hopeless. The work grows as their cube."""
_FAR_PAST = 2.0
"""The room given up, for a question that is not pursued."""


@jit_on_demand("voltage")
def forget_limits(work: Work) -> None:
    """For a new linearisation. Row 0 keeps the outputs in balance."""
    problem, balance, slopes = work.problem[0], work.watched[0], work.watch_slopes[0]
    for limit in work.watched[1 : problem.rows]:
        work.allowed[limit.kind, limit.element] = 0.0
    problem.rows, problem.columns, problem.worst = 1, 0, 0.0
    balance.first_missing = balance.price = balance.softness = balance.cap = 0.0
    balance.firmness = 1e-3
    for at in range(len(slopes)):
        slopes[at] = 0.0
    for at, control in enumerate(work.controls[: work.network[0].controls]):
        slopes[at] = control.scale * (control.kind == OUTPUT)


@jit_inner
def _in_strides(count: int) -> int:
    return count + -count % STRIDE


@jit_inner
def _gain(work: Work, row: int, first: int) -> float:
    """What the controls from `first` on give a limit, where they are wanted."""
    return dot(work.watch_slopes[row, first:], work.move[first:], _in_strides(work.network[0].controls) - first)


@jit_inner
def _pose_ranges(work: Work) -> bool:
    """The columns end with the last control that can move. Returns whether there are as many as before."""
    problem, count, movable = work.problem[0], work.network[0].controls, 0
    for at, control in enumerate(work.controls[:count]):
        low, high = (control.wanted, control.wanted) if control.fixed else (control.low, control.high)
        work.least_move[at], work.most_move[at] = (
            (low - control.value) / control.scale,
            (high - control.value) / control.scale,
        )
        work.move[at], movable = (control.wanted - control.value) / control.scale, movable if control.fixed else at + 1
    for at in range(count, len(work.move)):
        work.least_move[at] = work.most_move[at] = work.move[at] = 0.0
    same, problem.columns = (
        problem.columns >= movable and problem.columns > 0,
        max(problem.columns, _in_strides(movable)),
    )
    for row, limit in enumerate(work.watched[: problem.rows]):
        limit.missing = limit.first_missing - _gain(work, row, problem.columns)
    return same


@jit_inner
def _cap(work: Work, limit: Row) -> float:
    """Half the tolerance is used, so that a limit which is met exactly is not taken for a broken one."""
    if limit.kind == TIE_GAP:
        return 1e6
    if work.network[0].limits_hold:  # none is to lose the room that is kept
        return max(limit.first_missing, 0.6 if limit.kind == BAND else 0.9)
    if limit.kind == AC_RATING:
        return 1 + TOLERANCE_LOADING / RATING_ROOM / 2
    return 1 + TOLERANCE_PU / limit.room / 2 if limit.kind == BAND else 1.0


@jit_inner
def _softness(work: Work, kind: int) -> float:
    own = _BAND_SOFTNESS if kind == BAND else _TIE_SOFTNESS if kind == TIE_GAP else _SOFTNESS
    return (_ANGLE_SOFTNESS if kind == LINE_ANGLE else own) * _SOFTER ** min(work.network[0].round, 3)


@jit_inner
def _weight(work: Work, limit: Row, slopes: Array) -> float:
    """What a room past it counts. A unit's may be a tiny change of setpoint, and then counts as that."""
    steepest = 0.0
    if limit.kind == UNIT_MVAR and work.nodes[limit.element].control != NONE:
        steepest = abs(slopes[work.nodes[limit.element].control])
    return 1 / max(steepest * work.network[0].room_pu / 3, 1.0)


@jit_inner
def _watch_the_worst(grid: Grid, work: Work, missed: int) -> None:
    """Limits that are missed together are often mended together, so only some are taken at a time."""
    problem, first = work.problem[0], work.problem[0].rows
    for _ in range(min(missed, WIDTH * (1 + first // (2 * WIDTH)), len(work.watched) - first)):
        worst, most = 0, -np.inf
        for at, limit in enumerate(work.missed[:missed]):
            worst, most = (at, limit.missing) if limit.missing > most else (worst, most)
        watch(work, worst, problem.rows)
        work.missed[worst].missing, problem.rows = -np.inf, problem.rows + 1
    find_slopes(grid, work, first, problem.rows)
    for row, limit in enumerate(work.watched[first : problem.rows], first):
        for at in range(work.network[0].controls, _in_strides(work.network[0].controls)):
            work.watch_slopes[row, at] = 0.0
        limit.price, limit.first_missing = 0.0, limit.missing + _gain(work, row, 0)
        limit.missing = limit.first_missing - _gain(work, row, problem.columns)
        limit.cap, limit.softness = _cap(work, limit), _softness(work, limit.kind)
        limit.weight = _weight(work, limit, work.watch_slopes[row])
        problem.worst = max(problem.worst, limit.weight * (limit.first_missing - limit.cap))
    for limit in work.watched[1 : problem.rows]:
        limit.firmness = max(problem.worst / (2 * _TRUSTED_MOVE), np.sqrt(_LEAST_FIRMNESS)) ** 2 / limit.weight**2


@jit_inner
def _take_move(work: Work) -> float:
    """Want the move that was priced, and allow each limit what it gave up. Returns how far the worst is broken."""
    problem, broken = work.problem[0], 0.0
    for at, control in enumerate(work.controls[: min(work.network[0].controls, problem.columns)]):
        if not control.fixed:
            control.wanted = min(max(control.value + control.scale * work.move[at], control.low), control.high)
    for limit in work.watched[1 : problem.rows]:
        work.allowed[limit.kind, limit.element] = 0.0
    for limit in work.watched[1 : problem.rows]:
        work.allowed[limit.kind, limit.element] = max(work.allowed[limit.kind, limit.element], limit.given_up)
        broken = max(broken, limit.weight * (limit.given_up - limit.cap))
    return broken - _BROKEN - _LEFT_FOR_LATER * problem.worst


@jit_inner
def _is_overloaded(work: Work) -> bool:
    for limit in work.watched[1 : work.problem[0].rows]:
        if limit.kind == AC_RATING and limit.first_missing > limit.cap:
            return True
    return False


@jit_on_demand("voltage")
def steer(grid: Grid, work: Work) -> float:
    """Set `wanted` of the controls that are not `fixed`. Returns the room given up, which past 1 is a broken limit.

    It stops at the first sign that a limit is broken, unless it is `making_do`.
    Only the band's room is worth a stepped control's move, so any other limit counts once it is broken.
    """
    network, problem, broken = work.network[0], work.problem[0], 0.0
    if network.abandoned:
        return _FAR_PAST
    known = problem.rows if _pose_ranges(work) else 0
    for _ in range(len(work.watched)):
        find_prices(work, known)
        broken, known = _take_move(work), problem.rows
        if broken > 0 and not network.making_do:
            network.hopeless = missed_at_best(work) > _HOPELESS + _MISJUDGED * problem.worst
            network.hopeless |= known > _MANY_LIMITS and broken > _LEFT_FOR_LATER * problem.worst + 0.1
            if network.hopeless or not network.last_tier or known > _MANY_LIMITS:
                break
        if known > _FEW_LIMITS and not (network.last_tier or network.limits_hold) and _is_overloaded(work):
            return _FAR_PAST
        if network.easy and network.last_tier and known > _MANY_LIMITS:
            network.abandoned = True
            leave_harm(grid, work, 0.5)
            return _FAR_PAST
        _watch_the_worst(grid, work, foresee(grid, work))
        if problem.rows == known:
            break
    if broken > 0:
        if network.last_tier and not network.making_do:
            leave_harm(grid, work, 0.0)
        return 1 + broken
    most = 0.0
    for limit in work.watched[1 : problem.rows]:
        most = max(most, min(limit.given_up, 1.0) * (limit.kind == BAND))
    return most

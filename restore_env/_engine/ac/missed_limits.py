"""The limits on the linearised power flow: which of them a move of the controls would miss.

A limit is measured in rooms. It is `missing` 0 where it has all the room that steering aims for, and 1 at the limit.
"""

import numpy as np

from restore_env._engine.ac.newton import (
    cross_powers,
    effect_of,
    lack_at,
    own_powers,
    scaled,
    share_the_rest,
    squared,
)
from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import (
    AC_RATING,
    BAND,
    HOLDING,
    LINE_ANGLE,
    SPARE_CAPACITY,
    TAP,
    TIE_GAP,
    UNIT_MVAR,
    VOLTAGE_SETPOINT,
)
from restore_env._engine.arrays.vectors import clip
from restore_env._engine.arrays.work import Work
from restore_env._jit.jit import jit_inner, jit_numeric, jit_on_demand

_REACTIVE_ROOM = 0.05
"""Of a bus's reactive range."""
RATING_ROOM = 0.015
"""Of a rating, as the band's is 0.015 pu where it is 0.9 to 1.1."""
_SPARE_ROOM = 0.01
"""Of the losses."""
_ANGLE_ROOM, _WIDEST_ANGLE = np.radians(10), np.radians(55)
"""Across a line, while there is no solution. At 90° a line carries no more."""
TIE_ROOM_PU = 0.01
_AGAIN = 0.03
"""How much further than it is allowed a limit must be missed to be looked at again, as from another side."""


@jit_inner
def _looked_at_from(work: Work, kind: int) -> float:
    """The rooms that a limit may miss unseen.

    A unit that reaches its limit breaks none, and while one is broken, room elsewhere can wait. While the limits hold,
    these are at or just above what `watching._cap` allows, so the two change together.
    """
    network = work.network[0]
    if kind == BAND:
        return 0.62 if network.limits_hold else 0.85
    if kind == UNIT_MVAR:
        return 0.9 if work.voltages[0].excess_pu != 0 or network.unsolved else 1.02
    return 0.25 if kind in (TIE_GAP, LINE_ANGLE) else 0.9


@jit_inner
def _note(work: Work, count: int, kind: int, element: int, direction: complex, room: float, missing: float) -> int:
    if missing <= max(_looked_at_from(work, kind), work.allowed[kind, element] + _AGAIN):
        return count
    limit = work.missed[count]
    limit.kind, limit.element, limit.direction, limit.room, limit.missing = kind, element, direction, room, missing
    return count + 1


@jit_inner
def _note_range(work: Work, count: int, kind: int, bus: int, value: float, low: float, high: float, room: float) -> int:
    if low + room < value < high - room:
        return count
    if value - low < high - value:
        return _note(work, count, kind, bus, -1.0, room, 1 - (value - low) / room)
    return _note(work, count, kind, bus, 1.0, room, 1 - (high - value) / room)


@jit_inner
def _predict(grid: Grid, work: Work) -> float:
    """What moving the controls to where they are wanted does to the voltages. Returns the change in shared power."""
    network, change, pull = work.network[0], work.missed_limits_change, work.missed_limits_pull
    moved = network.unsolved != 0
    for bus, node in enumerate(work.nodes):
        change[bus], pull[bus] = lack_at(work, node) if network.unsolved and node.live else 0j, 0.0
    for control in work.controls[: network.controls]:
        move = control.wanted - control.value
        if control.kind == TAP:
            work.links[control.element].tap_move = move / control.value
        if move != 0:
            moved = True
            change[control.bus] += scaled(control.effect, move)
            change[control.other] += scaled(control.far_effect, move)
            pull[control.bus] += control.effect.imag * move * (control.kind == VOLTAGE_SETPOINT)
    if not moved:
        return 0.0
    effect_of(grid, work, change)
    return share_the_rest(grid, work, change)


@jit_numeric
def _magnitude_after(work: Work, bus: int) -> float:
    return np.sqrt(squared(work.nodes[bus].voltage)) * (1 + work.missed_limits_change[bus].imag)


@jit_inner
def _note_rating(work: Work, count: int, index: int, at_from: complex, at_to: complex, rating: float) -> int:
    """A rating is a circle, which is held by its tangent where the flow would leave it."""
    most = rating * work.network[0].most_loading
    if max(squared(at_from), squared(at_to)) <= (most - RATING_ROOM * rating) ** 2:
        return count
    at_far_end = squared(at_to) > squared(at_from)
    power, room = at_to if at_far_end else at_from, RATING_ROOM * rating
    work.missed[count].far_end = at_far_end
    return _note(work, count, AC_RATING, index, power / abs(power), room, 1 + (abs(power) - most) / room)


@jit_inner
def _foresee_lines(work: Work, count: int) -> int:
    change = work.missed_limits_change
    for index, link in enumerate(work.links[: work.network[0].links]):
        if min(link.rating, link.active_rating) == np.inf:
            continue
        one, other = change[np.uint64(link.one)], change[np.uint64(link.other)]
        own, cross = own_powers(work, link), cross_powers(work, link)
        turn = complex(1 + one.imag + other.imag - link.tap_move, one.real - other.real)
        at_from = scaled(own[0], 1 + 2 * (one.imag - link.tap_move)) + cross[0] * turn
        at_to = scaled(own[1], 1 + 2 * other.imag) + cross[1] * turn.conjugate()
        if link.rating < np.inf:
            count = _note_rating(work, count, index, at_from, at_to, link.rating)
        if link.active_rating < np.inf:
            count = _note_rating(work, count, index, at_from.real + 0j, at_to.real + 0j, link.active_rating)
    return count


@jit_inner
def _foresee_the_rest(grid: Grid, work: Work, shared: float, count: int) -> int:
    network, change = work.network[0], work.missed_limits_change
    room, spare = max(_SPARE_ROOM * abs(network.shared), 1e-5), network.spare_mw / grid.spec[0].base_mva
    count = _note_range(work, count, SPARE_CAPACITY, 0, network.shared + shared, -np.inf, spare, room)
    for index, aim in enumerate(work.tie_aims[: network.ties * network.limits_hold]):
        gap = _magnitude_after(work, aim.bus) - aim.voltage_pu
        count = _note(work, count, TIE_GAP, index, np.sign(gap), TIE_ROOM_PU, abs(gap) / TIE_ROOM_PU)
    for index, link in enumerate(work.links[: network.links * network.unsolved]):
        across = work.nodes[link.one].voltage / (work.nodes[link.other].voltage * grid.branches[link.line].tap)
        angle = np.arctan2(across.imag, across.real) + change[link.one].real - change[link.other].real
        count = _note_range(work, count, LINE_ANGLE, index, angle, -_WIDEST_ANGLE, _WIDEST_ANGLE, _ANGLE_ROOM)
    return count


@jit_on_demand("voltage")
def foresee(grid: Grid, work: Work) -> int:
    """List in `work.missed` the limits that would lack room with the controls where they are wanted."""
    network, shared, count = work.network[0], _predict(grid, work), 0
    for bus, node in enumerate(work.nodes):
        if not node.live:
            continue
        level = _magnitude_after(work, bus)
        count = _note_range(work, count, BAND, bus, level, network.low_pu, network.high_pu, network.room_pu)
        if node.status == HOLDING:
            given = node.reactive + work.missed_limits_pull[bus] - node.spring * work.missed_limits_change[bus].imag
            room = _REACTIVE_ROOM * clip(node.most - node.least, 0.02, node.rating)
            count = _note_range(work, count, UNIT_MVAR, bus, given, node.least, node.most, room)
    return _foresee_the_rest(grid, work, shared, _foresee_lines(work, count))

"""What moves each limit on the linearised power flow. One sparse solve answers for as many limits as it has lanes."""

import numpy as np

from restore_env._engine.ac.newton import (
    clear_quantities,
    cross_powers,
    find_causes,
    own_powers,
    scaled,
    squared,
    weigh_bus,
    weigh_shared,
)
from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import (
    AC_RATING,
    BAND,
    LINE_ANGLE,
    NONE,
    SPARE_CAPACITY,
    TAP,
    TIE_GAP,
    UNIT_MVAR,
)
from restore_env._engine.arrays.work import Work
from restore_env._jit.jit import Array, Row, jit_inner, jit_numeric, jit_on_demand
from restore_env._jit.lanes import WIDTH, Lanes, lane


@jit_numeric
def _dot(one: complex, other: complex) -> float:
    return one.real * other.real + one.imag * other.imag


@jit_inner
def _weigh(grid: Grid, work: Work, index: int, limit: Row, factor: float) -> None:
    """Add the rooms that a limit misses to the quantity in one lane."""
    element, rate = limit.element, factor * limit.direction.real / limit.room
    if limit.kind in (BAND, TIE_GAP):
        bus = element if limit.kind == BAND else work.tie_aims[element].bus
        weigh_bus(grid, work, index, bus, complex(0, rate * np.sqrt(squared(work.nodes[bus].voltage))))
    elif limit.kind == UNIT_MVAR:
        weigh_bus(grid, work, index, element, complex(0, -rate * work.nodes[element].spring))
    elif limit.kind == SPARE_CAPACITY:
        weigh_shared(grid, work, index, rate)
    elif limit.kind == LINE_ANGLE:
        weigh_bus(grid, work, index, work.links[element].one, complex(rate, 0))
        weigh_bus(grid, work, index, work.links[element].other, complex(-rate, 0))
    elif limit.kind == AC_RATING:
        link, along = work.links[element], scaled(limit.direction, factor / limit.room)
        near, far = (link.other, link.one) if limit.far_end else (link.one, link.other)
        own, cross = own_powers(work, link)[limit.far_end], cross_powers(work, link)[limit.far_end]
        weigh_bus(grid, work, index, near, complex(_dot(along, 1j * cross), _dot(along, 2 * own + cross)))
        weigh_bus(grid, work, index, far, complex(-_dot(along, 1j * cross), _dot(along, cross)))


@jit_numeric
def _caused(causes: Row, power: complex) -> Lanes:
    return causes.active * power.real + causes.reactive * power.imag


@jit_inner
def _add_direct_slopes(work: Work, limit: Row, slopes: Array) -> None:
    """What does not go through the AC voltages: a unit's own setpoint, and a line's own tap."""
    controls, along = work.controls[: work.network[0].controls], scaled(limit.direction, 1 / limit.room)
    if limit.kind == UNIT_MVAR and work.nodes[limit.element].control != NONE:
        at = work.nodes[limit.element].control
        slopes[at] -= along.real * controls[at].effect.imag * controls[at].scale
    elif limit.kind == AC_RATING and work.links[limit.element].control != NONE:
        at = work.links[limit.element].control
        slopes[at] += (
            _dot(along, controls[at].far_effect if limit.far_end else controls[at].effect) * controls[at].scale
        )


@jit_on_demand("voltage")
def find_slopes(grid: Grid, work: Work, first: int, last: int) -> None:
    """For some rows of `work.watched`: the rooms that each gains as each control moves by its scale."""
    causes, slopes = work.causes, work.watch_slopes
    for start in range(first, last, WIDTH):
        count = min(last - start, WIDTH)
        clear_quantities(work)
        for index in range(count):
            _weigh(grid, work, index, work.watched[start + index], 1.0)
        find_causes(work)
        for at, control in enumerate(work.controls[: work.network[0].controls]):
            own = _caused(causes[np.uint64(control.bus)], control.effect)
            if control.kind == TAP:
                own = own + _caused(causes[control.other], control.far_effect)
            own = own * -control.scale
            for index in range(WIDTH):
                if index < count:
                    slopes[np.uint64(start + index), np.uint64(at)] = lane(own, index)
    for row in range(first, last):
        _add_direct_slopes(work, work.watched[row], slopes[row])


@jit_inner
def watch(work: Work, missed: int, row: int) -> None:
    found, limit = work.missed[missed], work.watched[row]
    limit.kind, limit.element, limit.far_end = found.kind, found.element, found.far_end
    limit.direction, limit.room, limit.missing = found.direction, found.room, found.missing


@jit_on_demand("voltage")
def leave_harm(grid: Grid, work: Work, unmended: float) -> None:
    """The prices of limits that cannot be kept prove it: they weigh them into one that is missed whatever moves.

    Leave by how much as the network's `excess`, what a draw at each bus adds to that, and what each line's draws do.
    At least the share `unmended` of what the limits were broken by is taken to be left.
    """
    watched, base_mva, harm = work.watched[1 : work.problem[0].rows], grid.spec[0].base_mva, work.harm
    clear_quantities(work)
    for limit in watched:
        _weigh(grid, work, 0, limit, limit.price)
    find_causes(work)
    for bus, causes in enumerate(work.causes):
        cause = complex(lane(causes.active, 0), lane(causes.reactive, 0))
        harm[bus] = (work.watched[0].price - cause / base_mva) * work.nodes[bus].live
    for line in range(len(work.line_harm)):
        work.line_harm[line] = 0.0
    for link in work.links[: work.network[0].links]:
        own, cross = own_powers(work, link), cross_powers(work, link)
        work.line_harm[link.line] = base_mva * (
            _dot(own[0] + cross[0], harm[link.one]) + _dot(own[1] + cross[1], harm[link.other])
        )
    excess = 0.0
    for limit in watched:
        excess += limit.price * max(limit.given_up - limit.cap, unmended * (limit.first_missing - limit.cap), 0.0)
        if limit.kind == AC_RATING:  # its flow is counted at its ends, as if it could be had without the line
            work.line_harm[work.links[limit.element].line] += limit.price * limit.first_missing
    work.network[0].excess = excess

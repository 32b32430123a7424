"""Which controls move: those without steps first, then stepped ones as far as they are needed, and tier by tier."""

import numpy as np

from restore_env._engine.ac.adjusting import linearise_controls, nearest_value
from restore_env._engine.ac.control_step import forget_limits, steer
from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import DISPATCH_TIER, NONE, REACTIVE_TIER
from restore_env._engine.arrays.work import Work
from restore_env._jit.jit import Row, jit_inner, jit_on_demand

AIMED_ROOM, KEPT_ROOM = 0.075, 0.025
"""Of the band's width: the room that a change aims for, and below which one is made. The gap keeps controls still."""
ROOM_SHARES = (1.0, 0.5, 0.25, 0.1, 0.1, 0.1)
"""Of the aimed room, what each round keeps when one setting must suit several states. Of 1,450 steps on four weak
grids, 284 then lacked their margin or their switching controls after one round, 259 after these, and 254 after 12."""
_ENOUGH = 1 - 1.2 * KEPT_ROOM / AIMED_ROOM
"""The share of the aimed room that may be given up without moving a stepped control."""
_MOST_STEPPED_ONE_BY_ONE = 12


@jit_inner
def _is_open(work: Work, control: Row) -> bool:
    """Whether it has steps, is in one of the tiers that may move, and has not been decided."""
    return control.step != 0 and control.tier <= work.network[0].tier and not control.decided


@jit_inner
def _steer_with(grid: Grid, work: Work, open_ones_move: bool) -> float:
    for control in work.controls[: work.network[0].controls]:
        if _is_open(work, control):
            control.fixed, control.wanted = not open_ones_move, control.value
    return steer(grid, work)


@jit_inner
def _busiest(work: Work) -> tuple[int, float]:
    """The open control that is wanted the most steps away, and about how many are wanted to move at all."""
    busiest, most_steps, moving = NONE, 1e-3, 0.0
    for index, control in enumerate(work.controls[: work.network[0].controls]):
        if _is_open(work, control):
            steps = abs(control.wanted - control.value) / control.step
            busiest, most_steps = (index, steps) if steps > most_steps else (busiest, most_steps)
            moving += min(steps, 1.0)
    return busiest, moving


@jit_inner
def _steps_around(control: Row) -> tuple[float, float]:
    """The value beyond the one that it is wanted at, and the one short of that."""
    half = np.sign(control.wanted - control.value) * 0.499 * control.step
    return nearest_value(control, control.wanted + half), nearest_value(control, control.wanted - half)


@jit_inner
def _decide(grid: Grid, work: Work, control: Row) -> None:
    """Take the step beyond, unless the step short of it leaves more room."""
    beyond, short = _steps_around(control)
    control.decided, control.fixed, control.wanted = True, True, beyond
    given_up = _steer_with(grid, work, True)
    if given_up > _ENOUGH and short != beyond:
        control.wanted = short
        if _steer_with(grid, work, True) > given_up:
            control.wanted = beyond


@jit_inner
def _decide_many(work: Work, count: int) -> None:
    """The busiest each take their nearest step, and at least one."""
    for _ in range(count):
        control = work.controls[_busiest(work)[0]]
        nearest = nearest_value(control, control.wanted)
        control.wanted = nearest if abs(nearest - control.value) > control.step / 2 else _steps_around(control)[0]
        control.decided = control.fixed = True


@jit_inner
def _choose_in_tier(grid: Grid, work: Work) -> float:
    """Stepped controls join in for as long as they are needed: one at a time, or half of many."""
    network, stepped = work.network[0], 0
    controls = work.controls[: network.controls]
    for control in controls:
        control.decided, control.wanted = False, control.value
        control.fixed = control.effect == 0 or control.tier > network.tier or control.step != 0
        stepped += _is_open(work, control)
    given_up = steer(grid, work)
    for left in range(min(stepped, _MOST_STEPPED_ONE_BY_ONE), 0, -1):
        if given_up <= _ENOUGH:
            break
        at_best = _steer_with(grid, work, True)
        if at_best > 1:
            return at_best
        busiest, moving = _busiest(work)
        last = left == 1 and stepped > _MOST_STEPPED_ONE_BY_ONE
        if busiest == NONE or at_best > given_up - 0.02 or last:
            return _round_the_rest(grid, work)
        if moving > 4:
            _decide_many(work, int(moving / 2))
        else:
            _decide(grid, work, controls[busiest])
        given_up = _steer_with(grid, work, False)
    return given_up


@jit_inner
def _round_the_rest(grid: Grid, work: Work) -> float:
    for control in work.controls[: work.network[0].controls]:
        if control.step != 0:
            control.fixed, control.wanted = True, nearest_value(control, control.wanted)
    return steer(grid, work)


@jit_inner
def next_tier(work: Work) -> int:
    """The next that has a control, or `NONE`."""
    tier = NONE
    for control in work.controls[: work.network[0].controls]:
        if control.tier > work.network[0].tier and (tier == NONE or control.tier < tier):
            tier = control.tier
    return tier


@jit_inner
def is_to_steady(work: Work) -> bool:
    """Whether the plain dispatch is to be given up for the steady one before anything else moves."""
    return work.network[0].tier == DISPATCH_TIER and work.network[0].may_steady != 0


@jit_on_demand("voltage")
def choose_controls(grid: Grid, work: Work, limits_hold: bool) -> None:
    """Linearise, and set what each control is wanted at.

    Unless the `limits_hold` as things are, the next tier joins in where those before it cannot hold them.
    """
    network = work.network[0]
    linearise_controls(grid, work)
    forget_limits(work)
    network.limits_hold, network.tier = limits_hold, REACTIVE_TIER if limits_hold else network.tier
    while True:
        following = NONE if limits_hold else next_tier(work)
        network.last_tier, network.making_do, network.hopeless = following == NONE and not limits_hold, False, False
        given_up = _choose_in_tier(grid, work)
        network.hopeless &= given_up > 1 and following == NONE
        if given_up > 1 and following == NONE:
            network.making_do, network.abandoned = True, network.abandoned or (network.hopeless and network.hurried)
            _round_the_rest(grid, work)
            return
        network.tier = following if given_up > 1 else network.tier
        if given_up <= 1 or is_to_steady(work):
            return

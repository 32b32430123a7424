"""Automatic voltage control: setpoints and shunts stay while they hold the band with room, or else move little."""

import numpy as np

from restore_env._arrays.grid import Grid
from restore_env._arrays.layout import (
    AT_LEAST,
    AT_MOST,
    FREE,
    HIGHEST_SETPOINT_PU,
    HOLDING,
    LOWEST_SETPOINT_PU,
    NONE,
    TOLERANCE_PU,
)
from restore_env._arrays.vectors import clip
from restore_env._arrays.work import Work
from restore_env._compiling.jit import Array, Row, jit_inner, jit_on_demand
from restore_env._physics.newton import converge, linearise, seed
from restore_env._physics.power_flow import measure, solve_voltages
from restore_env._physics.steering import steer

_AIMED_ROOM, _KEPT_ROOM = 0.075, 0.025
"""Of the band's width: the room that a change aims for, and below which one is made. The gap keeps controls still."""
_ENOUGH = 1 - 1.2 * _KEPT_ROOM / _AIMED_ROOM
"""The share of the aimed room that may be given up without moving a stepped shunt."""
_HOPELESS = 1.5
_ROUNDS = 8
_WORTH_A_MOVE_PU = 1e-4
_MOST_STEPPED_ONE_BY_ONE = 12


@jit_inner
def nearest_step(shunt: Row, mvar: float) -> float:
    """The nearest value that a shunt can take."""
    mvar = clip(mvar, shunt.min_mvar, shunt.max_mvar)
    if shunt.step_mvar == 0:
        return mvar
    return min(shunt.min_mvar + np.rint((mvar - shunt.min_mvar) / shunt.step_mvar) * shunt.step_mvar, shunt.max_mvar)


@jit_inner
def _margin(grid: Grid, work: Work, solved: bool) -> float:
    """The room to the band, in pu. Passing a reactive limit is worse than any room, and no solution worse still."""
    measure(work, solved)
    spec, found = grid.spec[0], work.voltages[0]
    room = min(found.lowest_pu - spec.voltage_min_pu, spec.voltage_max_pu - found.highest_pu)
    if found.excess_pu != 0:
        room = min(room, -2 * TOLERANCE_PU) - 0.1 * abs(found.excess_pu) / work.nodes[found.excess_bus].rating
    return room if solved else -np.inf


@jit_inner
def _apply(grid: Grid, work: Work, state: Array, count: int) -> float:
    """Give the controls their wanted values, in `state` too, and solve again. Returns the margin."""
    for control in work.controls[:count]:
        node = work.nodes[control.bus]
        if control.shunt == NONE:
            control.value = node.setpoint = clip(control.wanted, LOWEST_SETPOINT_PU, HIGHEST_SETPOINT_PU)
        else:
            node.susceptance += (control.wanted - control.value) / grid.spec[0].base_mva
            control.value = control.wanted
        state[control.slot] = control.value
    return _margin(grid, work, solve_voltages(grid, work))


@jit_inner
def _linearise_controls(grid: Grid, work: Work, count: int) -> None:
    """A unit at its limit is steered from the voltage that it has, unless that is beyond any setpoint."""
    for control in work.controls[:count]:
        node = work.nodes[control.bus]
        magnitude = abs(node.voltage)
        if control.shunt == NONE:
            # Pushed against its limit, a unit's voltage may leave the range of setpoints on that side.
            control.low = 0.0 if node.status == AT_MOST else LOWEST_SETPOINT_PU
            control.high = np.inf if node.status == AT_LEAST else HIGHEST_SETPOINT_PU
            if node.most > node.least and LOWEST_SETPOINT_PU <= magnitude <= HIGHEST_SETPOINT_PU:
                control.value, node.status = magnitude, HOLDING
    linearise(grid, work)
    for control in work.controls[:count]:
        node = work.nodes[control.bus]
        magnitude, control.wanted = abs(node.voltage), control.value
        control.effect = node.spring / magnitude if control.shunt == NONE else magnitude**2 / grid.spec[0].base_mva
        control.fixed = control.effect == 0 or _is_stepped(grid, control)


@jit_inner
def _is_stepped(grid: Grid, control: Row) -> bool:
    return control.shunt != NONE and grid.shunts[control.shunt].step_mvar != 0


@jit_inner
def _steer_with(grid: Grid, work: Work, count: int, room_pu: float, undecided_move: bool) -> float:
    """Stepped shunts that are not `decided` either move freely or stay."""
    for control in work.controls[:count]:
        if _is_stepped(grid, control) and not control.decided:
            control.fixed, control.wanted = not undecided_move, control.value
    return steer(grid, work, count, room_pu)


@jit_inner
def _choose(grid: Grid, work: Work, count: int, room_pu: float) -> float:
    """Set what each control is wanted at. Stepped shunts join in one at a time, for as long as they are needed."""
    controls, stepped = work.controls[:count], 0
    for control in controls:
        control.decided, stepped = False, stepped + _is_stepped(grid, control)
    given_up = _steer_with(grid, work, count, room_pu, False)
    for left in range(min(stepped, _MOST_STEPPED_ONE_BY_ONE), 0, -1):
        if given_up <= _ENOUGH:
            break
        at_best = _steer_with(grid, work, count, room_pu, True)
        busiest, most_steps = NONE, 1e-3
        for index, control in enumerate(controls):
            if _is_stepped(grid, control) and not control.decided:
                steps = abs(control.wanted - control.value) / grid.shunts[control.shunt].step_mvar
                busiest, most_steps = (index, steps) if steps > most_steps else (busiest, most_steps)
        if (
            busiest == NONE
            or at_best > _HOPELESS
            or at_best > given_up - 0.02
            or (left == 1 and stepped > _MOST_STEPPED_ONE_BY_ONE)
        ):
            for control in controls:
                if _is_stepped(grid, control):
                    control.fixed, control.wanted = True, nearest_step(grid.shunts[control.shunt], control.wanted)
            return steer(grid, work, count, room_pu)
        _decide(grid, work, count, room_pu, controls[busiest])
        given_up = _steer_with(grid, work, count, room_pu, False)
    return given_up


@jit_inner
def _decide(grid: Grid, work: Work, count: int, room_pu: float, control: Row) -> None:
    """Take the step beyond the value that a shunt is wanted at, unless the step short of it leaves more room."""
    shunt = grid.shunts[control.shunt]
    half = np.sign(control.wanted - control.value) * 0.499 * shunt.step_mvar
    beyond, short = nearest_step(shunt, control.wanted + half), nearest_step(shunt, control.wanted - half)
    control.decided, control.fixed, control.wanted = True, True, beyond
    given_up = _steer_with(grid, work, count, room_pu, True)
    if given_up > _ENOUGH and short != beyond:
        control.wanted = short
        if _steer_with(grid, work, count, room_pu, True) > given_up:
            control.wanted = beyond


@jit_inner
def _want_level_voltages(grid: Grid, work: Work, count: int) -> None:
    """Want what would hold every bus that has a control at 1 pu."""
    for node in work.nodes:
        node.status, node.reactive = HOLDING if node.rating > 0 else FREE, 0.0
    for control in work.controls[:count]:
        node, control.wanted = work.nodes[control.bus], 1.0 if control.shunt == NONE else control.value
        if control.shunt == NONE or node.rating == 0:
            node.status, node.setpoint = HOLDING, 1.0
    seed(grid, work, True)
    solved = converge(grid, work)
    for control in work.controls[:count]:
        node = work.nodes[control.bus]
        if control.shunt != NONE and solved and node.rating == 0:
            control.wanted = nearest_step(
                grid.shunts[control.shunt], control.value + node.reactive * grid.spec[0].base_mva
            )
            node.reactive -= (control.wanted - control.value) / grid.spec[0].base_mva
    for node in work.nodes:
        node.status, node.reactive, node.voltage = (
            HOLDING if node.rating > 0 else FREE,
            0.0,
            node.voltage if solved else 0j,
        )


@jit_inner
def _rescue(grid: Grid, work: Work, state: Array, count: int) -> float:
    """With no solution to start from, try level voltages, then the highest setpoints, then every control at its top."""
    _want_level_voltages(grid, work, count)
    margin = _apply(grid, work, state, count)
    for shunts_too in (False, True):
        if margin == -np.inf:
            for control in work.controls[:count]:
                control.wanted = control.high if control.shunt == NONE or shunts_too else control.value
            margin = _apply(grid, work, state, count)
    return margin


@jit_on_demand("voltage")
def regulate(grid: Grid, work: Work, state: Array, count: int) -> None:
    """Solve the flow posed in `work.nodes`, moving the first `count` of `work.controls` if need be, and measure it."""
    width = grid.spec[0].voltage_max_pu - grid.spec[0].voltage_min_pu
    best = margin = _margin(grid, work, solve_voltages(grid, work))
    if margin >= _KEPT_ROOM * width or count == 0:
        return
    for control in work.controls[:count]:
        control.best = control.value
    at_best, failures = True, 0
    for attempt in range(_ROUNDS):
        given_up = 0.0
        if margin == -np.inf and attempt == 0:
            margin = _rescue(grid, work, state, count)
        elif margin == -np.inf:  # the step went too far: go half the way back
            for control in work.controls[:count]:
                middle = (control.value + control.best) / 2
                control.wanted = nearest_step(grid.shunts[control.shunt], middle) if control.shunt != NONE else middle
            margin = _apply(grid, work, state, count)
        else:
            _linearise_controls(grid, work, count)
            given_up = _choose(grid, work, count, _AIMED_ROOM * width)
            margin = _apply(grid, work, state, count)
        at_best = margin > best + _WORTH_A_MOVE_PU
        if at_best:
            best = margin
            for control in work.controls[:count]:
                control.best = control.value
        failures += (not at_best) + (given_up > _HOPELESS)
        as_foreseen = best >= 0 and best > (0.9 - given_up) * _AIMED_ROOM * width
        if best >= _KEPT_ROOM * width or as_foreseen or failures > (0 if best >= 0 else 2) or best == -np.inf:
            break
    if not at_best:
        for control in work.controls[:count]:
            control.wanted = control.best
        _apply(grid, work, state, count)

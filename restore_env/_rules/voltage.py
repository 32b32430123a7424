"""A step's AC power flow, and the change in losses that its switching causes."""

import numpy as np

from restore_env._arrays.grid import Grid
from restore_env._arrays.layout import (
    AT_LEAST,
    AT_MOST,
    CRANKING,
    FREE,
    HOLDING,
    IMAGINARY,
    ONLINE,
    REACTIVE,
    REAL,
    ROUNDING_MW,
    ROUNDING_PU,
    SETPOINT,
    STEP,
    STILL_OFF,
)
from restore_env._arrays.vectors import bus_slot, draw, is_live, is_on, phase
from restore_env._arrays.work import Work
from restore_env._compiling.jit import Array, Row, jit, jit_inner, jit_on_demand
from restore_env._physics.newton import connect
from restore_env._physics.power_flow import solve_voltages
from restore_env._physics.regulation import regulate
from restore_env._rules.controls import is_synchronised, voltage_at


@jit_inner
def _pose_network(grid: Grid, work: Work, state: Array, controls: Array) -> None:
    """The network, loads, cranking and batteries of `state`, under the setpoints and shunts of `controls`."""
    nodes, per_unit = work.nodes, 1 / grid.spec[0].base_mva
    connect(grid, work, state)
    for node in nodes:
        node.scheduled, node.susceptance, node.share, node.least, node.most, node.rating = 0j, 0.0, 0.0, 0.0, 0.0, 0.0
    for load in grid.loads:
        if is_on(state, load):
            nodes[load.bus].scheduled -= per_unit * draw(state, load) * complex(load.mw, load.mvar)
    for battery in grid.batteries:
        nodes[battery.bus].scheduled += per_unit * state[battery.setpoint_slot]
    for shunt in grid.shunts:
        nodes[shunt.bus].susceptance += per_unit * controls[shunt.slot]
    for unit in grid.units:
        node = nodes[unit.bus]
        if phase(state, unit, state[STEP]) == CRANKING:
            node.scheduled -= per_unit * complex(unit.cranking_mw, unit.cranking_mvar)
        if is_synchronised(controls, unit):
            node.least, node.most = node.least + per_unit * unit.min_mvar, node.most + per_unit * unit.max_mvar
            node.rating += per_unit * unit.rating_mva
            node.setpoint = controls[bus_slot(grid, unit.bus, SETPOINT)]


@jit_inner
def _start_from(grid: Grid, work: Work, state: Array) -> None:
    """Take the voltages of `state` as the first guess, with the units that were at a limit there still at it."""
    for bus, node in enumerate(work.nodes):
        node.voltage, node.status, node.reactive = voltage_at(grid, state, bus), FREE, 0.0
        if node.rating > 0:
            given = state[bus_slot(grid, bus, REACTIVE)] / grid.spec[0].base_mva
            above, node.status = abs(node.voltage) - node.setpoint, HOLDING
            if above > ROUNDING_PU and abs(given - node.least) < 1e-9:
                node.status, node.reactive = AT_LEAST, node.least
            elif above < -ROUNDING_PU and abs(given - node.most) < 1e-9:
                node.status, node.reactive = AT_MOST, node.most


@jit_inner
def _spare_mw(state: Array, unit: Row) -> float:
    """Its part in supplying the losses. The small term decides where every unit is full."""
    if phase(state, unit, state[STEP]) != ONLINE:
        return 0.0
    return max(unit.max_mw - state[unit.output_slot], 0.0) + 1e-12 * unit.max_mw


@jit_inner
def _pose_dispatch(grid: Grid, work: Work, state: Array) -> float:
    """The outputs of `state`, with the losses shared by spare capacity, which is returned."""
    spare_mw = 0.0
    for unit in grid.units:
        spare_mw += _spare_mw(state, unit)
    for unit in grid.units:
        work.nodes[unit.bus].scheduled += max(state[unit.output_slot], 0.0) / grid.spec[0].base_mva
        work.nodes[unit.bus].share += _spare_mw(state, unit) / spare_mw
    work.network[0].shared = state[grid.spec[0].losses_slot] / grid.spec[0].base_mva
    return spare_mw


@jit_inner
def _losses_mw(grid: Grid, work: Work, otherwise_mw: float) -> float:
    if not solve_voltages(grid, work):
        return otherwise_mw
    losses = 0.0
    for node in work.nodes:
        losses += node.power.real if node.live else 0.0
    return losses * grid.spec[0].base_mva


@jit_inner
def _losses_just_after(grid: Grid, work: Work, before: Array, after: Array) -> float:
    """Once the governors have met the step's disturbance by their droops, and before any redispatch."""
    gain, synchronised, losses_mw = 0.0, 0, after[grid.spec[0].losses_slot]
    for unit in grid.units:
        gain += unit.gain * (phase(after, unit, after[STEP]) == ONLINE)
        synchronised += is_synchronised(after, unit)
    if synchronised == 1:
        return losses_mw
    _pose_network(grid, work, after, after)
    shared = losses_mw / grid.spec[0].base_mva
    for unit in grid.units:
        work.nodes[unit.bus].scheduled += (max(before[unit.output_slot], 0.0) + before[unit.loss_slot]) / grid.spec[
            0
        ].base_mva
        work.nodes[unit.bus].share += unit.gain * (phase(after, unit, after[STEP]) == ONLINE) / gain
    for node in work.nodes:
        shared -= node.scheduled.real
    work.network[0].shared = shared
    return _losses_mw(grid, work, losses_mw)


@jit_inner
def _losses_just_before(grid: Grid, work: Work, before: Array, after: Array) -> float:
    """The operator sets the step's controls first, and that is slow."""
    spec, same = grid.spec[0], before[grid.spec[0].solved_slot] != 0
    for unit in grid.units:
        same &= before[bus_slot(grid, unit.bus, SETPOINT)] == after[bus_slot(grid, unit.bus, SETPOINT)]
    for shunt in grid.shunts:
        same &= before[shunt.slot] == after[shunt.slot] or not is_live(before, shunt.bus)
    if same:
        return before[spec.losses_slot]
    _pose_network(grid, work, before, after)
    _pose_dispatch(grid, work, before)
    _start_from(grid, work, before)
    return _losses_mw(grid, work, before[spec.losses_slot])


@jit
def flow_only(grid: Grid, work: Work, before: Array, after: Array) -> bool:
    """The power flow of `after` at its own controls, started from `before`. The speed figures time this."""
    _pose_network(grid, work, after, after)
    _pose_dispatch(grid, work, after)
    _start_from(grid, work, before)
    return solve_voltages(grid, work)


@jit_on_demand("voltage")
def hold_voltage(grid: Grid, work: Work, before: Array, after: Array) -> None:
    """Solve `after`, moving the controls that are left to the env, and add the change in losses to the disturbance."""
    spec, outcome, found = grid.spec[0], work.outcome[0], work.voltages[0]
    _pose_network(grid, work, after, after)
    spare_mw = _pose_dispatch(grid, work, after)
    _start_from(grid, work, before)
    regulate(grid, work, after, work.network[0].controls)
    found.checked, found.spare_mw, after[spec.solved_slot] = True, spare_mw, found.solved
    if not found.solved:
        return
    after[spec.losses_slot] = work.network[0].shared * spec.base_mva
    for bus, node in enumerate(work.nodes):
        after[bus_slot(grid, bus, REAL)], after[bus_slot(grid, bus, IMAGINARY)] = node.voltage.real, node.voltage.imag
        after[bus_slot(grid, bus, REACTIVE)] = node.reactive * spec.base_mva
    for unit in grid.units:
        after[unit.loss_slot] = after[spec.losses_slot] * _spare_mw(after, unit) / spare_mw
    if after[STILL_OFF] != before[STILL_OFF] or outcome.disturbance_mw != 0 or outcome.storage_step_mw != 0:
        change_mw = _losses_just_after(grid, work, before, after) - _losses_just_before(grid, work, before, after)
        outcome.loss_change_mw = change_mw if abs(change_mw) > ROUNDING_MW else 0.0
        outcome.disturbance_mw += outcome.loss_change_mw


@jit_inner
def rounded_up(grid: Grid, loss_change_mw: float, switched_mw: float) -> float:
    """A change in losses on a grid of about 1% of the step, so that steps that are nearly alike share a simulation."""
    spacing = max(grid.units[grid.spec[0].black_start].rating_mva / 4000, abs(switched_mw) / 100)
    return np.ceil(loss_change_mw / spacing) * spacing

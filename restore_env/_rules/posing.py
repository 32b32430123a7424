"""Posing the power flow of the island in focus, from a state."""

import numpy as np

from restore_env._arrays.grid import Grid
from restore_env._arrays.islands import apart_island
from restore_env._arrays.layout import (
    AT_LEAST,
    AT_MOST,
    FREE,
    HOLDING,
    ONLINE,
    REACTIVE,
    ROUNDING_PU,
    SETPOINT,
    STEP,
)
from restore_env._arrays.ranges import available
from restore_env._arrays.vectors import bus_slot, cranking_share, draw, forms, is_on, phase
from restore_env._arrays.work import Work
from restore_env._compiling.jit import Array, Row, jit_inner
from restore_env._physics.newton import connect
from restore_env._rules.controls import is_synchronised, voltage_at
from restore_env._rules.margin import draw_error


@jit_inner
def pose_network(grid: Grid, work: Work, state: Array, controls: Array) -> None:
    """The network, loads, cranking and following batteries of `state`, with the controls and the time of `controls`."""
    nodes, per_unit = work.nodes, 1 / grid.spec[0].base_mva
    connect(grid, work, state, controls)
    for node in nodes:
        node.scheduled, node.susceptance, node.share, node.least, node.most, node.rating = 0j, 0.0, 0.0, 0.0, 0.0, 0.0
    for index, load in enumerate(grid.loads):
        if is_on(state, load):
            times, error = draw(controls, load), draw_error(work, index)
            nodes[load.bus].scheduled -= complex(
                per_unit * (times * (1 + error.real)) * load.mw, per_unit * (times * (1 + error.imag)) * load.mvar
            )
    for battery in grid.batteries:
        node, mw = nodes[battery.bus], state[battery.setpoint_slot]
        if not battery.forming:
            node.scheduled += per_unit * mw
        elif is_on(controls, battery) and node.live:
            mvar = np.sqrt(max(battery.rating_mva**2 - mw**2, 0.0))
            node.least, node.most = node.least - per_unit * mvar, node.most + per_unit * mvar
            node.rating += per_unit * battery.rating_mva
            node.setpoint = controls[bus_slot(grid, battery.bus, SETPOINT)]
    for shunt in grid.shunts:
        nodes[shunt.bus].susceptance += per_unit * controls[shunt.slot]
    for unit in grid.units:
        node = nodes[unit.bus]
        share = cranking_share(state, unit, state[STEP])
        if share:
            node.scheduled -= per_unit * share * complex(unit.cranking_mw, unit.cranking_mvar)
        if is_synchronised(controls, unit) and work.inside[unit.bus]:
            node.least, node.most = node.least + per_unit * unit.min_mvar, node.most + per_unit * unit.max_mvar
            node.rating += per_unit * unit.rating_mva
            node.setpoint = controls[bus_slot(grid, unit.bus, SETPOINT)]


@jit_inner
def start_from(grid: Grid, work: Work, state: Array, turned: bool) -> None:
    """Take the voltages of `state` as the first guess, with the units that were at a limit there still at it."""
    for bus, node in enumerate(work.nodes):
        node.voltage, node.status, node.reactive = voltage_at(grid, state, bus), FREE, 0.0
        if turned and node.live and work.islands[apart_island(grid, work, bus)].turn != 0:
            node.voltage *= np.exp(1j * work.islands[apart_island(grid, work, bus)].turn)
        if node.rating > 0:
            given = state[bus_slot(grid, bus, REACTIVE)] / grid.spec[0].base_mva
            above, node.status = abs(node.voltage) - node.setpoint, HOLDING
            if above > ROUNDING_PU and abs(given - node.least) < 1e-9:
                node.status, node.reactive = AT_LEAST, node.least
            elif above < -ROUNDING_PU and abs(given - node.most) < 1e-9:
                node.status, node.reactive = AT_MOST, node.most


@jit_inner
def unit_spare_mw(grid: Grid, work: Work, state: Array, unit: Row) -> float:
    """Its part in supplying the losses. The small term decides where every unit is full."""
    if phase(state, unit, state[STEP]) != ONLINE or not work.inside[unit.bus]:
        return 0.0
    return max(available(grid, unit, state[STEP]) - state[unit.output_slot], 0.0) + 1e-12 * unit.max_mw


@jit_inner
def battery_spare_mw(work: Work, state: Array, battery: Row) -> float:
    if not (forms(state, battery) and work.inside[battery.bus]):
        return 0.0
    return max(state[battery.high_slot] - state[battery.setpoint_slot], 0.0) + 1e-12 * battery.max_mw


@jit_inner
def losses_in(grid: Grid, work: Work, state: Array) -> float:
    """What the units and forming batteries in focus give towards the losses in `state`."""
    losses_mw = 0.0
    for unit in grid.units:
        losses_mw += state[unit.loss_slot] * work.inside[unit.bus]
    for battery in grid.may_form:
        losses_mw += state[battery.loss_slot] if battery.forming and work.inside[battery.bus] else 0.0
    return losses_mw


@jit_inner
def pose_dispatch(grid: Grid, work: Work, state: Array) -> float:
    """The outputs of `state`, with the losses shared by spare capacity, which is returned."""
    spare_mw = 0.0
    for unit in grid.units:
        spare_mw += unit_spare_mw(grid, work, state, unit)
    for battery in grid.may_form:
        spare_mw += battery_spare_mw(work, state, battery)
    for unit in grid.units:
        work.nodes[unit.bus].scheduled += max(state[unit.output_slot], 0.0) / grid.spec[0].base_mva
        work.nodes[unit.bus].share += unit_spare_mw(grid, work, state, unit) / spare_mw
    for battery in grid.may_form:
        work.nodes[battery.bus].scheduled += battery.forming * state[battery.setpoint_slot] / grid.spec[0].base_mva
        work.nodes[battery.bus].share += battery_spare_mw(work, state, battery) / spare_mw
    work.network[0].shared = losses_in(grid, work, state) / grid.spec[0].base_mva
    return spare_mw

"""Posing the power flow of the island in focus, from a state."""

import numpy as np

from restore_env._engine.ac.newton import connect
from restore_env._engine.ac.tiers import AIMED_ROOM
from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.islands import apart_island
from restore_env._engine.arrays.layout import (
    AT_LEAST,
    AT_MOST,
    FREE,
    HOLDING,
    IMAGINARY,
    ONLINE,
    REACTIVE,
    REAL,
    ROUNDING_PU,
    SETPOINT,
    STEP,
)
from restore_env._engine.arrays.ranges import available
from restore_env._engine.arrays.vectors import bus_slot, cranking_share, draw, forms, is_on, phase
from restore_env._engine.arrays.work import Work
from restore_env._engine.rules.controls import is_synchronised, voltage_at
from restore_env._engine.rules.forecast_margin import draw_error
from restore_env._jit.jit import Array, Row, jit_inner, jit_on_demand


@jit_inner
def block_power(grid: Grid, work: Work, state: Array, index: int) -> complex:
    """What a served block draws in `state`, in pu."""
    load, error = grid.loads[index], draw_error(work, index)
    times = draw(state, load) / grid.spec[0].base_mva
    return complex(times * (1 + error.real) * load.mw, times * (1 + error.imag) * load.mvar)


@jit_inner
def battery_mvar(battery: Row, mw: float) -> float:
    """The most that a forming battery can give or absorb beside its active power."""
    return np.sqrt(max(battery.rating_mva**2 - mw**2, 0.0))


@jit_on_demand("voltage")
def pose_sources(grid: Grid, work: Work, network: Array, state: Array) -> None:
    """The lines and buses of `network`, with the controls and the voltage sources of `state`, and the plain limits."""
    spec, nodes, per_unit = grid.spec[0], work.nodes, 1 / grid.spec[0].base_mva
    connect(grid, work, network, state)
    set_limits(work, spec.voltage_min_pu, spec.voltage_max_pu, 1.0)
    for node in nodes:
        node.scheduled = node.blocks = 0j
        node.susceptance = node.share = node.least = node.most = node.rating = 0.0
    for battery in grid.may_form:
        node = nodes[battery.bus]
        if forms(state, battery) and node.live:
            mvar = battery_mvar(battery, state[battery.setpoint_slot])
            node.least, node.most = node.least - per_unit * mvar, node.most + per_unit * mvar
            node.rating += per_unit * battery.rating_mva
            node.setpoint = state[bus_slot(grid, battery.bus, SETPOINT)]
    for shunt in grid.shunts:
        nodes[shunt.bus].susceptance += per_unit * state[shunt.slot]
    for unit in grid.units:
        node = nodes[unit.bus]
        if work.inside[unit.bus] and is_synchronised(state, unit):
            node.least, node.most = node.least + per_unit * unit.min_mvar, node.most + per_unit * unit.max_mvar
            node.rating += per_unit * unit.rating_mva
            node.setpoint = state[bus_slot(grid, unit.bus, SETPOINT)]


@jit_inner
def set_limits(work: Work, low_pu: float, high_pu: float, most_loading: float) -> None:
    """Those that the controls are to keep."""
    network = work.network[0]
    network.low_pu, network.high_pu, network.most_loading = low_pu, high_pu, most_loading
    network.room_pu = AIMED_ROOM * (high_pu - low_pu)


@jit_on_demand("voltage")
def pose_draws(grid: Grid, work: Work, state: Array) -> None:
    """After `pose_sources`: the blocks, cranking and following batteries of `state`."""
    nodes, per_unit = work.nodes, 1 / grid.spec[0].base_mva
    for index, load in enumerate(grid.loads):
        if is_on(state, load) and work.inside[load.bus]:
            nodes[load.bus].blocks += block_power(grid, work, state, index)
    for node in nodes:
        node.scheduled -= node.blocks
    for battery in grid.batteries:
        if not battery.forming:
            nodes[battery.bus].scheduled += per_unit * state[battery.setpoint_slot]
    for unit in grid.units:
        share = cranking_share(state, unit, state[STEP])
        nodes[unit.bus].scheduled -= per_unit * share * complex(unit.cranking_mw, unit.cranking_mvar)


@jit_on_demand("voltage")
def start_from(grid: Grid, work: Work, state: Array, turned: bool) -> None:
    """Take the voltages of `state` as the first guess, with the units that were at a limit there still at it."""
    for bus, node in enumerate(work.nodes):
        node.voltage, node.status, node.reactive = voltage_at(grid, state, bus), FREE, 0.0
        if turned and node.live and work.islands[apart_island(grid, work, bus)].turn != 0:
            node.voltage *= np.exp(1j * work.islands[apart_island(grid, work, bus)].turn)
        if node.rating > 0:
            given = state[bus_slot(grid, bus, REACTIVE)] / grid.spec[0].base_mva
            above, node.status, node.reactive = abs(node.voltage) - node.setpoint, HOLDING, given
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


@jit_on_demand("voltage")
def pose_dispatch(grid: Grid, work: Work, state: Array) -> None:
    """After `pose_sources`: the outputs of `state`, with the losses shared by spare capacity."""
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
    work.network[0].spare_mw = spare_mw


@jit_inner
def pose_state(grid: Grid, work: Work, state: Array) -> None:
    """All of a state at rest, but for the first guess of its voltages."""
    pose_sources(grid, work, state, state)
    pose_draws(grid, work, state)
    pose_dispatch(grid, work, state)


@jit_on_demand("voltage")
def store_solution(grid: Grid, work: Work, state: Array) -> None:
    """After `pose_state` and a solution: write the voltages, the Mvar and each source's share of the losses."""
    base_mva, network = grid.spec[0].base_mva, work.network[0]
    for bus, node in enumerate(work.nodes):
        if node.live:
            state[bus_slot(grid, bus, REAL)] = node.voltage.real
            state[bus_slot(grid, bus, IMAGINARY)] = node.voltage.imag
            state[bus_slot(grid, bus, REACTIVE)] = node.reactive * base_mva
    per_spare_mw = network.shared * base_mva / network.spare_mw
    for unit in grid.units:
        if work.inside[unit.bus]:
            state[unit.loss_slot] = per_spare_mw * unit_spare_mw(grid, work, state, unit)
    for battery in grid.may_form:
        if battery.forming and work.inside[battery.bus]:
            state[battery.loss_slot] = per_spare_mw * battery_spare_mw(work, state, battery)

"""The controls that a move leaves to the env, in the island in focus, and the voltages that its ties ask for."""

import numpy as np

from restore_env._arrays.grid import Grid
from restore_env._arrays.islands import island_of
from restore_env._arrays.layout import (
    DISPATCH_TIER,
    FINE,
    FIRST_SETPOINT,
    OUTPUT,
    REACTIVE_TIER,
    ROUNDING_MW,
    SETPOINT,
    SHUNT,
    TAP,
    TAP_TIER,
    VOLTAGE_SETPOINT,
)
from restore_env._arrays.ranges import unit_range
from restore_env._arrays.vectors import bus_slot, clip, forms, is_on
from restore_env._arrays.work import Work
from restore_env._compiling.jit import Array, Row, jit_inner, jit_on_demand
from restore_env._rules.balance import offer, pose_demand
from restore_env._rules.controls import first_control, is_synchronised, tap_ratio, voltage_at

_FEW_UNITS = 12
"""With more, a redispatch begins at the last step's outputs. From the plain ones it would be redone each step."""


@jit_inner
def _add(work: Work, after: Array, kind: int, element: int, bus: int, slot: int, low: float, high: float) -> Row:
    """The next control. A change of its `scale` weighs as much as one of 1 pu in a setpoint."""
    network = work.network[0]
    control, network.controls = work.controls[network.controls], network.controls + 1
    control.kind, control.element, control.bus, control.other, control.slot = kind, element, bus, bus, slot
    control.value, control.low, control.high, control.first, control.step = after[slot], low, high, low, 0.0
    control.tier, control.scale, control.effect, control.far_effect = REACTIVE_TIER, 1.0, 0j, 0j
    return control


@jit_inner
def _add_setpoint(grid: Grid, work: Work, after: Array, index: int, bus: int) -> None:
    node = work.nodes[bus]
    if work.inside[bus] and not node.given:
        node.given, node.control = True, work.network[0].controls
        _add(work, after, VOLTAGE_SETPOINT, index, bus, bus_slot(grid, bus, SETPOINT), node.lowest, node.highest)


@jit_inner
def _add_shunts(grid: Grid, work: Work, move: Array, after: Array, stepped: bool) -> None:
    asked = move[first_control(grid) + len(grid.units) :]
    for index, shunt in enumerate(grid.shunts):
        movable = (shunt.step_mvar != 0) == stepped and shunt.max_mvar > shunt.min_mvar
        if movable and np.isnan(asked[index]) and work.nodes[shunt.bus].live:
            control = _add(work, after, SHUNT, index, shunt.bus, shunt.slot, shunt.min_mvar, shunt.max_mvar)
            # A tenth of its range, or of a unit's reactive power, weighs as much as 0.01 pu of setpoint.
            control.step, control.scale = (
                shunt.step_mvar,
                10 * min(shunt.max_mvar - shunt.min_mvar, grid.spec[0].base_mva),
            )


@jit_inner
def _add_taps(grid: Grid, work: Work, move: Array, after: Array) -> None:
    asked = move[first_control(grid) + len(grid.units) + len(grid.shunts) :]
    for index, tap in enumerate(grid.taps):
        line = grid.lines[tap.line]
        if np.isnan(asked[index]) and is_on(after, line) and work.inside[line.from_bus] and tap.high > tap.low:
            work.links[work.link_of[tap.line]].control = work.network[0].controls
            control = _add(work, after, TAP, work.link_of[tap.line], line.from_bus, tap.slot, tap.low, tap.high)
            control.tier, control.other, control.first, control.step = TAP_TIER, line.to_bus, tap.first, tap.step


@jit_inner
def _find_steady_outputs(work: Work, before: Array, outputs: Array) -> None:
    """The last step's, with the change in demand met by the units that the plain dispatch moves the same way."""
    change = reach_up = reach_down = 0.0
    for control in outputs:
        control.steady = clip(before[control.slot], control.low, control.high)
        move = control.value - control.steady
        change, reach_up, reach_down = change + move, reach_up + max(move, 0.0), reach_down + min(move, 0.0)
    work.network[0].may_steady = min(reach_up, -reach_down) > ROUNDING_MW
    for control in outputs[: len(outputs) * work.network[0].may_steady]:
        move = control.value - control.steady
        control.steady += max(move, 0.0) * change / reach_up if change > 0 else min(move, 0.0) * change / reach_down


@jit_on_demand("ac dispatch")
def add_outputs(grid: Grid, work: Work, before: Array, move: Array, after: Array) -> None:
    """Also pose them as a dispatch, by which they are brought back into balance and within any DC ratings."""
    network, asked = work.network[0], move[FIRST_SETPOINT + len(grid.batteries) :]
    first, followed = network.controls, work.dispatch_faults[work.island[0].index].reason == FINE
    for index, unit in enumerate(grid.units):
        low = high = mw = after[unit.output_slot] * work.inside[unit.bus]
        if work.inside[unit.bus] and (np.isnan(asked[index]) or not followed):
            low, high = unit_range(grid, before, after, unit)
        offer(work.sources[index], unit.bus, low, high, mw, unit.max_mw - unit.min_mw)
        if high > low:
            control = _add(work, after, OUTPUT, index, unit.bus, unit.output_slot, low, high)
            # Units share a change by their ranges. For one of 100 MW, 10 MW weigh as much as 0.01 pu of setpoint.
            control.tier, control.scale = DISPATCH_TIER, 100 * np.sqrt(unit.max_mw - unit.min_mw)
    for index, battery in enumerate(grid.batteries, len(grid.units)):
        mw = after[battery.setpoint_slot] * work.inside[battery.bus]
        offer(work.sources[index], battery.bus, mw, mw, mw, 0.0)
    pose_demand(grid, work, after)
    if network.controls == first + 1:  # one unit alone has nobody to trade with
        network.controls = first
    if network.controls > first + _FEW_UNITS:
        _find_steady_outputs(work, before, work.controls[first : network.controls])


@jit_on_demand("ac dispatch")
def aim_at_ties(grid: Grid, work: Work, after: Array) -> None:
    """Islands are solved in turn. So the first of two goes half the way, and the second the rest."""
    network, island = work.network[0], work.island[0].index
    for index, line in enumerate(grid.lines):
        if work.inside[line.from_bus] == work.inside[line.to_bus] or not line.in_service:
            continue
        at_from = work.inside[line.from_bus]
        near, far = (line.from_bus, line.to_bus) if at_from else (line.to_bus, line.from_bus)
        ratio, own = tap_ratio(grid, after, index), abs(voltage_at(grid, after, near))
        theirs = abs(voltage_at(grid, after, far)) * (ratio if at_from else 1 / ratio)
        if theirs:
            aim, network.ties = work.tie_aims[network.ties], network.ties + 1
            aim.bus, aim.voltage_pu = (
                near,
                (own + theirs) / 2 if own and island_of(grid, after, far) > island else theirs,
            )


@jit_inner
def list_controls(grid: Grid, work: Work, before: Array, move: Array, after: Array) -> None:
    """After `take_controls` and `connect`. Those with steps come last, as steering mostly leaves them out."""
    ac_dispatch = grid.spec[0].ac_dispatch
    work.network[0].controls = work.network[0].ties = work.network[0].may_steady = 0
    for index, unit in enumerate(grid.units):
        if is_synchronised(after, unit):
            _add_setpoint(grid, work, after, index, unit.bus)
    for index, battery in enumerate(grid.may_form):
        if forms(after, battery):
            _add_setpoint(grid, work, after, index, battery.bus)
    _add_shunts(grid, work, move, after, False)
    if ac_dispatch:
        add_outputs(grid, work, before, move, after)
    _add_shunts(grid, work, move, after, True)
    _add_taps(grid, work, move, after)
    if ac_dispatch and len(grid.origins) > 1:
        aim_at_ties(grid, work, after)

"""The controls that a move leaves to the env, in the island in focus, and the voltages that its ties ask for."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.islands import island_of
from restore_env._engine.arrays.layout import (
    DISPATCH_TIER,
    FINE,
    FIRST_SETPOINT,
    NONE,
    OUTPUT,
    REACTIVE_TIER,
    ROUNDING_MW,
    SETPOINT,
    SHUNT,
    TAP,
    TAP_TIER,
    VOLTAGE_SETPOINT,
)
from restore_env._engine.arrays.ranges import unit_range
from restore_env._engine.arrays.vectors import bus_slot, clip, forms
from restore_env._engine.arrays.work import Work
from restore_env._engine.rules.controls import first_control, is_synchronised, tap_ratio, voltage_at
from restore_env._jit.jit import Array, Row, jit_inner, jit_on_demand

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
    if work.inside[bus] and not node.given and node.control == NONE:
        node.control = work.network[0].controls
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
    for at, link in enumerate(work.links[: work.network[0].links]):
        index = grid.branches[link.line].changer
        if index != NONE and np.isnan(asked[index]) and grid.taps[index].high > grid.taps[index].low:
            tap, link.control = grid.taps[index], work.network[0].controls
            control = _add(work, after, TAP, at, link.one, tap.slot, tap.low, tap.high)
            control.tier, control.other, control.first, control.step = TAP_TIER, link.other, tap.first, tap.step


@jit_inner
def _add_outputs(grid: Grid, work: Work, after: Array) -> None:
    network, first = work.network[0], work.network[0].controls
    for index, unit in enumerate(grid.units):
        own = work.output_ranges[index]
        if work.inside[unit.bus] and own.high > own.low:
            control = _add(work, after, OUTPUT, index, unit.bus, unit.output_slot, own.low, own.high)
            # Units share a change by their ranges. For one of 100 MW, 10 MW weigh as much as 0.01 pu of setpoint.
            control.tier, control.scale = DISPATCH_TIER, 100 * np.sqrt(unit.max_mw - unit.min_mw)
    if network.controls == first + 1:  # one unit alone has nobody to trade with
        network.controls = first


@jit_inner
def find_output_ranges(grid: Grid, work: Work, before: Array, move: Array, after: Array) -> None:
    """For a step's end. An output that the move gives stays, unless the move's dispatch was refused."""
    asked, followed = (
        move[FIRST_SETPOINT + len(grid.batteries) :],
        work.dispatch_faults[work.island[0].index].reason == FINE,
    )
    for index, unit in enumerate(grid.units):
        own = work.output_ranges[index]
        own.low = own.high = after[unit.output_slot]
        if work.inside[unit.bus] and (np.isnan(asked[index]) or not followed):
            own.low, own.high = unit_range(grid, before, after, unit)


@jit_inner
def find_steady_outputs(work: Work, before: Array) -> None:
    """The last step's, with the change in demand met by the units that the plain dispatch moves the same way."""
    network, count = work.network[0], 0
    change = reach_up = reach_down = 0.0
    for control in work.controls[: network.controls]:
        if control.kind == OUTPUT:
            control.steady = clip(before[control.slot], control.low, control.high)
            move, count = control.value - control.steady, count + 1
            change, reach_up, reach_down = change + move, reach_up + max(move, 0.0), reach_down + min(move, 0.0)
    network.may_steady = count > _FEW_UNITS and min(reach_up, -reach_down) > ROUNDING_MW
    for control in work.controls[: network.controls]:
        if network.may_steady and control.kind == OUTPUT:
            move = control.value - control.steady
            control.steady += max(move, 0.0) * change / reach_up if change > 0 else min(move, 0.0) * change / reach_down


@jit_on_demand("voltage")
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


@jit_on_demand("voltage")
def list_controls(grid: Grid, work: Work, move: Array, after: Array) -> None:
    """Of the flow that is posed, with the setpoints' ranges in its nodes and the outputs' in `work.output_ranges`.

    Those with steps come last, as steering mostly leaves them out.
    """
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
        _add_outputs(grid, work, after)
    _add_shunts(grid, work, move, after, True)
    if ac_dispatch:
        _add_taps(grid, work, move, after)

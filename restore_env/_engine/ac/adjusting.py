"""What each kind of control does to the power flow: exactly, and for a small change."""

import numpy as np

from restore_env._engine.ac.newton import cross_powers, linearise, move_tap, own_powers, squared
from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import AT_LEAST, AT_MOST, HOLDING, OUTPUT, SHUNT, TAP, VOLTAGE_SETPOINT
from restore_env._engine.arrays.vectors import clip, nearest_step
from restore_env._engine.arrays.work import Work
from restore_env._engine.dc.dispatch import share_out
from restore_env._jit.jit import Array, Row, jit_inner, jit_on_demand

_NO_MOVE_MW = 1e-9


@jit_inner
def nearest_value(control: Row, value: float) -> float:
    """For one with steps, the nearest that it can take."""
    return nearest_step(value, control.low, control.high, control.first, control.step) if control.step else value


@jit_inner
def _rebalance(work: Work) -> None:
    """Steering keeps the sum of the outputs only nearly. Want the nearest outputs that keep it exactly."""
    controls, sources = work.controls[: work.network[0].controls], work.adjusting_outputs
    count, total_mw, moved = 0, 0.0, False
    for control in controls:
        if control.kind == OUTPUT:
            source = sources[count]
            source.low, source.high = control.low, control.high
            source.target, source.spread = control.wanted, control.scale**2
            count, total_mw, moved = count + 1, total_mw + control.value, moved or control.wanted != control.value
    if not moved:
        return
    share_out(sources[:count], total_mw)
    count = 0
    for control in controls:
        if control.kind == OUTPUT:
            mw, count = sources[count].mw, count + 1
            control.wanted = mw if abs(mw - control.value) > _NO_MOVE_MW else control.value


@jit_on_demand("voltage")
def adjust(grid: Grid, work: Work, state: Array) -> None:
    """Give the controls their wanted values, in the power flow and in `state`."""
    network, base_mva = work.network[0], grid.spec[0].base_mva
    _rebalance(work)
    for control in work.controls[: network.controls]:
        node, change = work.nodes[control.bus], control.wanted - control.value
        control.value = control.wanted
        if control.kind == VOLTAGE_SETPOINT:
            control.value = node.setpoint = clip(control.wanted, node.lowest, node.highest)
        elif control.kind == SHUNT:
            node.susceptance += change / base_mva
        elif control.kind == TAP:
            move_tap(work, work.links[control.element], control.wanted)
        else:
            node.scheduled += change / base_mva
            node.share -= change / network.spare_mw
        state[control.slot] = control.value


@jit_on_demand("voltage")
def linearise_controls(grid: Grid, work: Work) -> None:
    """A unit at its limit is steered from the voltage that it has, unless that is beyond any setpoint."""
    network, base_mva = work.network[0], grid.spec[0].base_mva
    for control in work.controls[: network.controls]:
        if control.kind == VOLTAGE_SETPOINT:
            node = work.nodes[control.bus]
            magnitude = np.sqrt(squared(node.voltage))
            # Pushed against its limit, a unit's voltage may leave the range of setpoints on that side.
            control.low = 0.0 if node.status == AT_MOST else node.lowest
            control.high = np.inf if node.status == AT_LEAST else node.highest
            if node.most > node.least and node.lowest <= magnitude <= node.highest:
                control.value, node.status = magnitude, HOLDING
    linearise(grid, work)
    for control in work.controls[: network.controls]:
        node, control.wanted = work.nodes[control.bus], control.value
        if control.kind == VOLTAGE_SETPOINT:
            control.effect = complex(0, node.spring / np.sqrt(squared(node.voltage)))
        elif control.kind == SHUNT:
            control.effect = complex(0, squared(node.voltage) / base_mva)
        elif control.kind == TAP:
            link = work.links[control.element]
            cross = cross_powers(work, link)
            control.effect, control.far_effect = (
                (2 * own_powers(work, link)[0] + cross[0]) / link.tap,
                cross[1] / link.tap,
            )
        else:  # with less to spare, it supplies less of the losses
            control.effect = 1 / base_mva - network.shared / network.spare_mw

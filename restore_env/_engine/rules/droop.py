"""A power flow in which online governors and forming batteries share a change of demand by their droop gains."""

import numpy as np

from restore_env._engine.ac.newton import find_sharing
from restore_env._engine.ac.power_flow import measure, solve_voltages
from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import ONLINE, STEP
from restore_env._engine.arrays.vectors import forms, phase
from restore_env._engine.arrays.work import Work
from restore_env._engine.dc.dispatch import share_out
from restore_env._engine.rules.balance import offer
from restore_env._jit.jit import Array, jit_inner, jit_on_demand

_MOST_SOLUTIONS = 4
"""For one flow. A further one is needed only when the losses take another governor to its maximum, or off it."""


@jit_inner
def _rooms(work: Work) -> tuple[float, float, float]:
    """The MW that all have left, what those at their maxima give, and the gain of the others."""
    room_mw = fixed_mw = gain = 0.0
    for source in work.droop_shares:
        room_mw += source.high
        if source.mw < source.high:
            gain += source.spread
        else:
            fixed_mw += source.high
    return room_mw, fixed_mw, gain


@jit_on_demand("voltage")
def expect_change(grid: Grid, work: Work, change_mw: float) -> None:
    """Those that reach their maxima give them, and the others share the rest. One always stays, to balance the flow."""
    shares, base_mva = work.droop_shares, grid.spec[0].base_mva
    for source in shares:
        if source.mw >= source.high:
            work.nodes[source.bus].scheduled -= source.high / base_mva
        work.nodes[source.bus].share = 0.0
    share_out(shares, min(change_mw, _rooms(work)[0] - 1e-6))
    _, fixed_mw, gain = _rooms(work)
    for source in shares:
        if source.mw >= source.high:
            work.nodes[source.bus].scheduled += source.high / base_mva
        else:
            work.nodes[source.bus].share += source.spread / gain
    work.network[0].shared = (change_mw - fixed_mw) / base_mva
    if work.network[0].fresh:
        find_sharing(grid, work)


@jit_on_demand("voltage")
def hand_to_governors(grid: Grid, work: Work, state: Array, limits: Array, capped: bool) -> None:
    """The posed sources keep what they give in `state`, losses included, and its governors take any change.

    If `capped`, each stops at its maximum. A forming battery's is that of the step that leads to `limits`.
    """
    shares, base_mva = work.droop_shares, grid.spec[0].base_mva
    for index, unit in enumerate(grid.units):
        work.nodes[unit.bus].scheduled += state[unit.loss_slot] / base_mva
        offer(shares[index], unit.bus, 0.0, 0.0, 0.0, 0.0)
        if work.inside[unit.bus] and not unit.plant and phase(state, unit, state[STEP]) == ONLINE:
            room_mw = max(unit.max_mw - state[unit.output_slot] - state[unit.loss_slot], 0.0)
            offer(shares[index], unit.bus, -np.inf, room_mw if capped else np.inf, 0.0, unit.gain)
    for index, battery in enumerate(grid.batteries, len(grid.units)):
        offer(shares[index], battery.bus, 0.0, 0.0, 0.0, 0.0)
        if work.inside[battery.bus] and forms(state, battery):
            work.nodes[battery.bus].scheduled += state[battery.loss_slot] / base_mva
            room_mw = max(limits[battery.high_slot] - state[battery.setpoint_slot] - state[battery.loss_slot], 0.0)
            offer(shares[index], battery.bus, -np.inf, room_mw if capped else np.inf, 0.0, battery.gain)
    for source in shares:
        source.mw = source.low
    work.network[0].spare_mw = np.inf
    expect_change(grid, work, 0.0)


@jit_inner
def _change_mw(grid: Grid, work: Work) -> float:
    """What the governors give beyond their outputs, in all."""
    return _rooms(work)[1] + work.network[0].shared * grid.spec[0].base_mva


@jit_inner
def droop_share_mw(work: Work, source: int) -> float:
    """What one unit, or past their count one battery, gives of the change that was last expected."""
    return work.droop_shares[source].mw


@jit_on_demand("voltage")
def solve_by_droop(grid: Grid, work: Work) -> None:
    """Solve the flow and measure it, with the whole change as its shared power."""
    solved = False
    for _ in range(_MOST_SOLUTIONS):
        solved, gain = solve_voltages(grid, work), _rooms(work)[2]
        if not solved:
            break
        expect_change(grid, work, _change_mw(grid, work))
        if _rooms(work)[2] == gain:
            break
    measure(work, solved)
    found = work.voltages[0]
    found.shared_pu, found.spare_mw = _change_mw(grid, work) / grid.spec[0].base_mva, _rooms(work)[0]

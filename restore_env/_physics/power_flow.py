"""The AC power flow with reactive limits: which buses hold their setpoints, and what to try when it fails."""

import numpy as np

from restore_env._arrays.grid import Grid
from restore_env._arrays.layout import AT_LEAST, AT_MOST, FREE, HOLDING, NONE
from restore_env._arrays.vectors import clip
from restore_env._arrays.work import Work
from restore_env._compiling.jit import Row, jit_inner, jit_on_demand
from restore_env._physics.newton import converge, on_upper_branch, seed

_ROUNDS = 20
_SLACK_PU = 1e-7
"""How far a limit or a setpoint may be passed before a bus changes its status, so that rounding cannot flip it."""
_COLLAPSED_PU = 0.5


@jit_inner
def _wanted_status(node: Row) -> int:
    """A unit gives its limit once it would pass it, until its voltage is back across the setpoint."""
    if node.status == HOLDING:
        if node.reactive > node.most + _SLACK_PU:
            return AT_MOST
        return AT_LEAST if node.reactive < node.least - _SLACK_PU else HOLDING
    if node.status == FREE:
        return FREE
    above = abs(node.voltage) - node.setpoint
    return HOLDING if (above > _SLACK_PU if node.status == AT_MOST else above < -_SLACK_PU) else node.status


@jit_inner
def _update_statuses(work: Work) -> bool:
    """False if none changes. Some bus must hold the voltage, so the widest of the last ones goes past its limit."""
    kept, any_holds, changed = NONE, False, False
    for bus, node in enumerate(work.nodes):
        any_holds |= _wanted_status(node) == HOLDING
        if node.status == HOLDING and (
            kept == NONE or node.most - node.least > work.nodes[kept].most - work.nodes[kept].least
        ):
            kept = bus
    for bus, node in enumerate(work.nodes):
        status = _wanted_status(node)
        if status != node.status and (any_holds or bus != kept):
            node.status, changed = status, True
            node.reactive = node.most if status == AT_MOST else node.least if status == AT_LEAST else node.reactive
    return changed


@jit_inner
def _within_limits(grid: Grid, work: Work) -> bool:
    for _ in range(_ROUNDS):
        if not _solves(grid, work):
            return False
        if not _update_statuses(work):
            return True
    return False


@jit_inner
def _solves(grid: Grid, work: Work) -> bool:
    """Newton's method can also land past the nose of the voltage curve."""
    solved = converge(grid, work) and on_upper_branch(grid, work)
    for node in work.nodes:
        solved &= not node.live or node.voltage.real**2 + node.voltage.imag**2 > _COLLAPSED_PU**2
    return solved


@jit_inner
def _save(work: Work) -> None:
    work.network[0].saved_shared = work.network[0].shared
    for node in work.nodes:
        node.saved = node.voltage


@jit_inner
def _hold_all_from_saved(work: Work) -> None:
    work.network[0].shared = work.network[0].saved_shared
    for node in work.nodes:
        node.voltage, node.status = node.saved, HOLDING if node.status != FREE else FREE


@jit_on_demand("voltage")
def solve_voltages(grid: Grid, work: Work) -> bool:
    """Solve the flow posed in `work.nodes`, from the voltages there. False if there is no solution.

    Where there is one only if units pass their reactive limits, it gives that one, in which they do.
    """
    seed(grid, work, False)
    _save(work)
    any_holds = False
    for node in work.nodes:
        any_holds |= node.status == HOLDING
    if any_holds and _within_limits(grid, work):
        return True
    _hold_all_from_saved(work)
    if not _solves(grid, work):
        _hold_all_from_saved(work)
        seed(grid, work, True)
        if not _solves(grid, work):
            _hold_all_from_saved(work)
            return False
    _save(work)
    if _within_limits(grid, work):
        return True
    _hold_all_from_saved(work)
    return converge(grid, work)


@jit_inner
def measure(work: Work, solved: bool) -> None:
    """Sum the solution up in `work.voltages`."""
    found = work.voltages[0]
    found.solved, found.lowest_pu, found.highest_pu, found.excess_pu, found.losses_pu = solved, np.inf, 0.0, 0.0, 0.0
    found.excess_bus = NONE
    for bus, node in enumerate(work.nodes):
        if not node.live:
            continue
        magnitude = np.sqrt(node.voltage.real**2 + node.voltage.imag**2)
        if magnitude < found.lowest_pu:
            found.lowest_pu, found.lowest_bus = magnitude, bus
        if magnitude > found.highest_pu:
            found.highest_pu, found.highest_bus = magnitude, bus
        found.losses_pu += node.power.real
        excess = node.reactive - clip(node.reactive, node.least, node.most)
        if node.status == HOLDING and abs(excess) > max(abs(found.excess_pu), _SLACK_PU):
            found.excess_pu, found.excess_bus = excess, bus

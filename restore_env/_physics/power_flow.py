"""The AC power flow with reactive limits: which buses hold their setpoints, and what to try when it fails."""

import numpy as np

from restore_env._arrays.grid import Grid
from restore_env._arrays.layout import AT_LEAST, AT_MOST, FREE, HOLDING, NONE
from restore_env._arrays.vectors import clip
from restore_env._arrays.work import Work
from restore_env._compiling.jit import Row, jit_inner, jit_on_demand
from restore_env._physics.newton import converge, cross_powers, on_upper_branch, own_powers, seed, squared

_ROUNDS, _ROUGH_ROUNDS = 20, 4
"""Of changes of status. With `ac_dispatch` the first are told from rough solutions."""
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
    above = np.sqrt(squared(node.voltage)) - node.setpoint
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
    roughly = grid.spec[0].ac_dispatch != 0
    for attempt in range(_ROUNDS):
        roughly &= attempt < _ROUGH_ROUNDS
        if not _solves(grid, work, roughly):
            return False
        if not _update_statuses(work):
            if not roughly:
                return True
            roughly = False
    return False


@jit_inner
def _solves(grid: Grid, work: Work, roughly: bool) -> bool:
    """Newton's method can also land past the nose of the voltage curve."""
    solved = converge(grid, work, roughly) and on_upper_branch(grid, work)
    for node in work.nodes:
        solved &= not node.live or squared(node.voltage) > _COLLAPSED_PU**2
    return solved


@jit_inner
def _save(work: Work) -> None:
    work.network[0].saved_shared = work.network[0].shared
    for node in work.nodes:
        node.saved = node.voltage


@jit_inner
def hold_all(grid: Grid, work: Work) -> None:
    """Whatever their limits. With `ac_dispatch` units with no range do not, which would hide a voltage collapse."""
    others_can = False
    for node in work.nodes[: len(work.nodes) * grid.spec[0].ac_dispatch]:
        others_can |= node.status != FREE and node.most > node.least
    for node in work.nodes:
        if node.status != FREE:
            node.status, node.reactive = (
                (AT_MOST, node.most) if others_can and node.most == node.least else (HOLDING, node.reactive)
            )


@jit_inner
def _hold_all_from_saved(grid: Grid, work: Work) -> None:
    work.network[0].shared, work.network[0].fresh = work.network[0].saved_shared, False
    for node in work.nodes:
        node.voltage = node.saved
    hold_all(grid, work)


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
    _hold_all_from_saved(grid, work)
    if not _solves(grid, work, False):
        _hold_all_from_saved(grid, work)
        seed(grid, work, True)
        if not _solves(grid, work, False):
            _hold_all_from_saved(grid, work)
            return False
    _save(work)
    if _within_limits(grid, work):
        return True
    _hold_all_from_saved(grid, work)
    return converge(grid, work, False)


@jit_inner
def _measure_loading(grid: Grid, work: Work) -> None:
    found, base_mva, shown, judged = work.voltages[0], grid.spec[0].base_mva, 0.0, 0.0
    found.loaded_line = found.overloaded_line = NONE
    for link in work.links[: work.network[0].links]:
        rating = grid.lines[link.line].capacity_mw / base_mva
        if rating == np.inf:
            continue
        own, cross = own_powers(work, link), cross_powers(work, link)
        flow = max(squared(own[0] + cross[0]), squared(own[1] + cross[1]))
        if flow > shown * rating**2 or found.loaded_line == NONE:
            shown, found.loaded_line = flow / rating**2, link.line
        if link.rating < np.inf and flow > judged * link.rating**2:
            judged, found.overloaded_line = flow / link.rating**2, link.line
    found.loading, found.judged_loading = np.sqrt(shown), np.sqrt(judged)


@jit_on_demand("voltage")
def measure(grid: Grid, work: Work, solved: bool) -> None:
    """Sum the solution up in `work.voltages`."""
    found = work.voltages[0]
    found.solved, found.lowest_pu, found.highest_pu, found.excess_pu, found.losses_pu = solved, np.inf, 0.0, 0.0, 0.0
    found.excess_bus = NONE
    _measure_loading(grid, work)
    for bus, node in enumerate(work.nodes):
        if not node.live:
            continue
        magnitude = np.sqrt(squared(node.voltage))
        if magnitude < found.lowest_pu:
            found.lowest_pu, found.lowest_bus = magnitude, bus
        if magnitude > found.highest_pu:
            found.highest_pu, found.highest_bus = magnitude, bus
        found.losses_pu += node.power.real
        excess = node.reactive - clip(node.reactive, node.least, node.most)
        if node.status == HOLDING and abs(excess) > max(abs(found.excess_pu), _SLACK_PU):
            found.excess_pu, found.excess_bus = excess, bus

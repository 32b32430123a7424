"""The AC power flow with reactive limits: which buses hold their setpoints, and what to try when it fails."""

import numpy as np

from restore_env._engine.ac.newton import converge, cross_powers, on_upper_branch, own_powers, seed, squared
from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import AT_LEAST, AT_MOST, FREE, HOLDING, NONE
from restore_env._engine.arrays.vectors import clip
from restore_env._engine.arrays.work import Work
from restore_env._jit.jit import Row, jit_inner, jit_on_demand

_ROUNDS, _ROUGH_ROUNDS = 20, 4
"""Of changes of status. The first are told from rough solutions."""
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
    roughly = True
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
def hold_all(work: Work) -> None:
    """Whatever their limits. Units with no range do not, which would hide a voltage collapse."""
    others_can = False
    for node in work.nodes:
        others_can |= node.status != FREE and node.most > node.least
    for node in work.nodes:
        if node.status != FREE:
            node.status, node.reactive = (
                (AT_MOST, node.most) if others_can and node.most == node.least else (HOLDING, node.reactive)
            )


@jit_inner
def _hold_all_from_saved(work: Work) -> None:
    work.network[0].shared, work.network[0].fresh = work.network[0].saved_shared, False
    for node in work.nodes:
        node.voltage = node.saved
    hold_all(work)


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
    if not _solves(grid, work, False):
        _hold_all_from_saved(work)
        seed(grid, work, True)
        if not _solves(grid, work, False):
            _hold_all_from_saved(work)
            return False
    _save(work)
    if _within_limits(grid, work):
        return True
    _hold_all_from_saved(work)
    return converge(grid, work, False)


@jit_inner
def solves_within_limits(grid: Grid, work: Work) -> bool:
    """Whether the posed flow has a solution in which no unit passes a reactive limit."""
    within = solve_voltages(grid, work)
    for node in work.nodes:
        within &= node.status != HOLDING or node.least - _SLACK_PU <= node.reactive <= node.most + _SLACK_PU
    return within


@jit_inner
def _measure_loading(work: Work) -> None:
    found, highest = work.voltages[0], -1.0
    found.loaded_line = NONE
    for link in work.links[: work.network[0].links]:
        if min(link.rating, link.active_rating) == np.inf:
            continue
        own, cross = own_powers(work, link), cross_powers(work, link)
        at_from, at_to = own[0] + cross[0], own[1] + cross[1]
        apparent = max(squared(at_from), squared(at_to)) / link.rating**2
        active = max(at_from.real**2, at_to.real**2) / link.active_rating**2
        if max(apparent, active) > highest:
            highest, found.loaded_line, found.loaded_in_mw = max(apparent, active), link.line, active > apparent
    found.loading = np.sqrt(max(highest, 0.0))


@jit_on_demand("voltage")
def measure(work: Work, solved: bool) -> None:
    """Sum the solution up in `work.voltages`."""
    found = work.voltages[0]
    found.checked, found.solved = True, solved
    found.lowest_pu, found.highest_pu = np.inf, 0.0
    found.excess_pu, found.excess_bus = 0.0, NONE
    found.shared_pu, found.spare_mw = work.network[0].shared, work.network[0].spare_mw
    found.collapses, found.switching_excess = False, 0.0
    _measure_loading(work)
    for bus, node in enumerate(work.nodes):
        if not node.live:
            continue
        magnitude = np.sqrt(squared(node.voltage))
        if magnitude < found.lowest_pu:
            found.lowest_pu, found.lowest_bus = magnitude, bus
        if magnitude > found.highest_pu:
            found.highest_pu, found.highest_bus = magnitude, bus
        excess = node.reactive - clip(node.reactive, node.least, node.most)
        if node.status == HOLDING and abs(excess) > max(abs(found.excess_pu), _SLACK_PU):
            found.excess_pu, found.excess_bus = excess, bus


@jit_inner
def keep_worse(grid: Grid, worst: Row, found: Row) -> None:
    """Add one island's figures to those of several. `worst` has none yet while it is not `checked`."""
    first = not worst.checked
    worst.checked, worst.solved = True, found.solved != 0 and (first or worst.solved != 0)
    if first or found.lowest_pu < worst.lowest_pu:
        worst.lowest_pu, worst.lowest_bus = found.lowest_pu, found.lowest_bus
    if first or found.highest_pu > worst.highest_pu:
        worst.highest_pu, worst.highest_bus = found.highest_pu, found.highest_bus
    if first or abs(found.excess_pu) > abs(worst.excess_pu):
        worst.excess_pu, worst.excess_bus = found.excess_pu, found.excess_bus
    if first or (found.shared_pu - worst.shared_pu) * grid.spec[0].base_mva > found.spare_mw - worst.spare_mw:
        worst.shared_pu, worst.spare_mw = found.shared_pu, found.spare_mw
    if first or found.loading > worst.loading or worst.loaded_line == NONE:
        worst.loading, worst.loaded_line, worst.loaded_in_mw = found.loading, found.loaded_line, found.loaded_in_mw
    if first or found.collapses > worst.collapses:
        worst.collapses, worst.weakest_bus = found.collapses, found.weakest_bus
    if first:
        worst.switching_excess = found.switching_excess

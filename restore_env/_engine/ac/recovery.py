"""Finding controls under which the power flow has a solution at all."""

from restore_env._engine.ac.adjusting import adjust, nearest_value
from restore_env._engine.ac.newton import approach, converge, cross_powers, own_powers, seed
from restore_env._engine.ac.power_flow import hold_all, solve_voltages
from restore_env._engine.ac.tiers import choose_controls
from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import DISPATCH_TIER, FREE, HOLDING, OUTPUT, SHUNT, VOLTAGE_SETPOINT
from restore_env._engine.arrays.work import Work
from restore_env._jit.jit import Array, jit_inner, jit_on_demand

_APPROACHES = 6
_BEYOND_VOLTAGES = 1.1
"""Of a rating. Setpoints and taps move a line's Mvar, and its MW by a few percent."""


@jit_inner
def _hold_where_units_are(work: Work) -> None:
    for node in work.nodes:
        node.status, node.reactive = HOLDING if node.rating > 0 else FREE, 0.0
    hold_all(work)


@jit_inner
def _want_level_voltages(grid: Grid, work: Work) -> None:
    """Want what would hold every bus that has a setpoint or a shunt at 1 pu."""
    controls, base_mva = work.controls[: work.network[0].controls], grid.spec[0].base_mva
    _hold_where_units_are(work)
    for control in controls:
        node, control.wanted = work.nodes[control.bus], 1.0 if control.kind == VOLTAGE_SETPOINT else control.value
        if control.kind == VOLTAGE_SETPOINT or (control.kind == SHUNT and node.rating == 0):
            node.status, node.setpoint = HOLDING, 1.0
    seed(grid, work, True)
    solved = converge(grid, work, False)
    for control in controls:
        node = work.nodes[control.bus]
        if control.kind == SHUNT and solved and node.rating == 0:
            mvar = min(max(control.value + node.reactive * base_mva, control.low), control.high)
            control.wanted = nearest_value(control, mvar)
            node.reactive -= (control.wanted - control.value) / base_mva
    _hold_where_units_are(work)
    for node in work.nodes:
        node.voltage = node.voltage if solved else 0j


@jit_inner
def _solves_as_wanted(grid: Grid, work: Work, state: Array) -> bool:
    adjust(grid, work, state)
    return solve_voltages(grid, work)


@jit_on_demand("voltage")
def keep_start(work: Work) -> None:
    """The first guess of the power flow, to come back to."""
    for bus, node in enumerate(work.nodes):
        start = work.recovery_start[bus]
        start.voltage, start.status, start.reactive = node.voltage, node.status, node.reactive
    work.recovery_start[0].shared = work.network[0].shared


@jit_inner
def _return_to_start(grid: Grid, work: Work) -> None:
    for bus, node in enumerate(work.nodes):
        start = work.recovery_start[bus]
        node.voltage, node.status, node.reactive = start.voltage, start.status, start.reactive
    work.network[0].shared, work.network[0].fresh = work.recovery_start[0].shared, False
    seed(grid, work, False)


@jit_on_demand("voltage")
def is_plainly_overloaded(grid: Grid, work: Work) -> bool:
    """Whether, by one step of Newton's method, a line's MW alone are further past its rating than voltages can mend."""
    seed(grid, work, False)
    if not approach(grid, work, 1):
        return True
    for link in work.links[: work.network[0].links]:
        active = (own_powers(work, link)[0] + cross_powers(work, link)[0]).real
        if abs(active) > _BEYOND_VOLTAGES * min(link.rating, link.active_rating):
            return True
    return False


@jit_on_demand("voltage")
def steady_the_dispatch(grid: Grid, work: Work, state: Array) -> bool:
    """Give up the plain dispatch for the steady one, and solve from the start with the first controls."""
    network = work.network[0]
    network.tier, network.may_steady, network.round = DISPATCH_TIER, False, 0
    for control in work.controls[: network.controls]:
        control.wanted = control.steady if control.kind == OUTPUT else control.best
    _return_to_start(grid, work)
    return _solves_as_wanted(grid, work, state)


@jit_on_demand("voltage")
def steer_to_a_solution(grid: Grid, work: Work, state: Array) -> bool:
    """With every tier, from the voltages before the step. What the buses lack there is part of what is foreseen."""
    network = work.network[0]
    for control in work.controls[: network.controls]:
        control.wanted = control.value if control.kind == OUTPUT else control.best
    adjust(grid, work, state)
    network.tier, solved = DISPATCH_TIER, False
    for attempt in range(_APPROACHES):
        _return_to_start(grid, work)
        _hold_where_units_are(work)
        if not approach(grid, work, min(attempt, 1)):
            break
        keep_start(work)
        network.unsolved = True
        choose_controls(grid, work, False)
        network.unsolved = False
        # So far from a solution, what looks hopeless may not be.
        given_up = network.abandoned or (network.hopeless and network.hurried)
        solved = not given_up and _solves_as_wanted(grid, work, state)
        if solved or given_up:
            break
    return solved


@jit_on_demand("voltage")
def rescue(grid: Grid, work: Work, state: Array) -> bool:
    """Try level voltages, then the highest setpoints, then every shunt at its top too, and last the later tiers."""
    _want_level_voltages(grid, work)
    if _solves_as_wanted(grid, work, state):
        return True
    for shunts_too in (False, True):
        for control in work.controls[: work.network[0].controls]:
            raised = control.kind == VOLTAGE_SETPOINT or (control.kind == SHUNT and shunts_too)
            control.wanted = control.high if raised else control.value
        if _solves_as_wanted(grid, work, state):
            return True
    if work.network[0].may_steady and steady_the_dispatch(grid, work, state):
        return True
    return steer_to_a_solution(grid, work, state)

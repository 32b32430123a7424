"""A step's voltage stage: each island's AC power flow, with its limits held."""

from restore_env._arrays.grid import Grid
from restore_env._arrays.islands import focus, focus_apart, island_of, stands
from restore_env._arrays.layout import (
    EASY,
    HURRIED,
    IMAGINARY,
    REACTIVE,
    REAL,
    ROUNDING_MW,
    STRICT,
)
from restore_env._arrays.ranges import battery_range
from restore_env._arrays.vectors import bus_slot, copy_into
from restore_env._arrays.work import Work
from restore_env._compiling.jit import Array, Row, jit, jit_inner, jit_on_demand
from restore_env._physics.power_flow import solve_voltages
from restore_env._physics.regulation import regulate
from restore_env._rules.automatic import list_controls
from restore_env._rules.controls import take_controls
from restore_env._rules.limits import voltages_fail
from restore_env._rules.losses import is_disturbed, losses_just_after, losses_just_before
from restore_env._rules.posing import (
    battery_spare_mw,
    pose_dispatch,
    pose_network,
    start_from,
    unit_spare_mw,
)


@jit
def flow_only(grid: Grid, work: Work, before: Array, after: Array) -> bool:
    """The power flow of `after` at its own controls, started from `before`. The speed figures time this."""
    pose_network(grid, work, after, after)
    pose_dispatch(grid, work, after)
    start_from(grid, work, before, False)
    return solve_voltages(grid, work)


@jit_inner
def _hold_island(grid: Grid, work: Work, before: Array, move: Array, after: Array, turned: bool) -> None:
    spec, found = grid.spec[0], work.voltages[0]
    pose_network(grid, work, after, after)
    spare_mw = work.network[0].spare_mw = pose_dispatch(grid, work, after)
    start_from(grid, work, before, turned)
    list_controls(grid, work, before, move, after)
    regulate(grid, work, after)
    found.checked, found.spare_mw = True, spare_mw
    if not found.solved:
        return
    for bus, node in enumerate(work.nodes):
        if node.live:
            after[bus_slot(grid, bus, REAL)] = node.voltage.real
            after[bus_slot(grid, bus, IMAGINARY)] = node.voltage.imag
            after[bus_slot(grid, bus, REACTIVE)] = node.reactive * spec.base_mva
    for unit in grid.units:
        if work.inside[unit.bus]:
            after[unit.loss_slot] = (
                work.network[0].shared * spec.base_mva * unit_spare_mw(grid, work, after, unit) / spare_mw
            )
    for battery in grid.may_form:
        if battery.forming and work.inside[battery.bus]:
            share = battery_spare_mw(work, after, battery) / spare_mw
            after[battery.loss_slot] = work.network[0].shared * spec.base_mva * share


@jit_inner
def _keep_worse(grid: Grid, worst: Row, found: Row, first: bool) -> None:
    worst.checked, worst.solved = True, found.solved != 0 and (first or worst.solved != 0)
    if first or found.lowest_pu < worst.lowest_pu:
        worst.lowest_pu, worst.lowest_bus = found.lowest_pu, found.lowest_bus
    if first or found.highest_pu > worst.highest_pu:
        worst.highest_pu, worst.highest_bus = found.highest_pu, found.highest_bus
    if first or abs(found.excess_pu) > abs(worst.excess_pu):
        worst.excess_pu, worst.excess_bus = found.excess_pu, found.excess_bus
    if first or (found.losses_pu - worst.losses_pu) * grid.spec[0].base_mva > found.spare_mw - worst.spare_mw:
        worst.losses_pu, worst.spare_mw = found.losses_pu, found.spare_mw
    if first or found.loading > worst.loading:
        worst.loading, worst.loaded_line = found.loading, found.loaded_line
    if first or found.judged_loading > worst.judged_loading:
        worst.judged_loading, worst.overloaded_line = found.judged_loading, found.overloaded_line


@jit_inner
def add_up_losses(grid: Grid, state: Array) -> None:
    slot = grid.spec[0].losses_slot
    state[slot] = 0.0
    for unit in grid.units:
        state[slot] += state[unit.loss_slot]
    for battery in grid.may_form:
        state[slot] += state[battery.loss_slot] if battery.forming else 0.0


@jit_on_demand("events with voltage")
def holds_after_trip(grid: Grid, work: Work, before: Array, move: Array, after: Array) -> bool:
    """Whether some controls hold every limit of the island in focus. Each try begins at those of `before`."""
    spec, network = grid.spec[0], work.network[0]
    network.hurried = network.easy = False
    copy_into(after[spec.first_bus_slot : spec.first_island_slot], before[spec.first_bus_slot :])
    for battery in grid.may_form:
        if battery.forming and work.inside[battery.bus]:
            after[battery.high_slot] = battery_range(grid, before, battery)[1]
    take_controls(grid, work, move, after)
    _hold_island(grid, work, before, move, after, False)
    after[spec.solved_slot + work.island[0].index] = work.voltages[0].solved
    return not voltages_fail(grid, work)


@jit_on_demand("voltage")
def hold_voltage(grid: Grid, work: Work, before: Array, move: Array, after: Array, flags: int) -> None:
    """Solve each island of `after`, moving the controls that are left to the env, and leave the worst of their figures.

    Then add to each island's disturbance its change in losses, as it is without the step's ties. With `ac_dispatch`, a
    `STRICT` step is given up at the first island that fails.
    """
    spec, outcome, worst = grid.spec[0], work.outcome[0], work.voltage_worst[0]
    strict = flags & STRICT != 0 and spec.ac_dispatch != 0
    work.network[0].hurried, work.network[0].easy = strict and flags & HURRIED != 0, strict and flags & EASY == EASY
    work.network[0].cut_short = False
    for own in work.islands:
        own.voltages_fail = False
    for battery in grid.may_form:
        if battery.forming:
            after[battery.high_slot] = battery_range(grid, before, battery)[1]
    worst.checked = False
    for island in range(len(grid.origins)):
        if stands(grid, after, island):
            focus(grid, work, after, island)
            _hold_island(grid, work, before, move, after, len(grid.origins) > 1)
            after[spec.solved_slot + island] = work.voltages[0].solved
            work.islands[island].voltages_fail = voltages_fail(grid, work)
            if strict and work.islands[island].voltages_fail:
                return
            _keep_worse(grid, worst, work.voltages[0], not worst.checked)
    if not worst.checked:  # nothing is live yet
        return
    _keep_worse(grid, work.voltages[0], worst, True)
    add_up_losses(grid, after)
    for island, origin in enumerate(grid.origins):
        focus_apart(grid, work, island)
        solved = stands(grid, before, island) and after[spec.solved_slot + island_of(grid, after, origin.bus)] != 0
        if solved and is_disturbed(grid, work, before, after):
            change_mw = losses_just_after(grid, work, before, after) - losses_just_before(grid, work, before, after)
            work.islands[island].loss_change_mw = change_mw if abs(change_mw) > ROUNDING_MW else 0.0
            outcome.loss_change_mw += work.islands[island].loss_change_mw
    outcome.disturbance_mw += outcome.loss_change_mw

"""A step's voltage stage: each island's AC power flow, with its limits held."""

from restore_env._engine.ac.power_flow import keep_worse, solve_voltages
from restore_env._engine.ac.regulation import regulate
from restore_env._engine.ac.tiers import ROOM_SHARES
from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.islands import focus, stands
from restore_env._engine.arrays.layout import EASY, HURRIED, INNER_STATES, STRICT
from restore_env._engine.arrays.ranges import battery_range
from restore_env._engine.arrays.vectors import copy_into
from restore_env._engine.arrays.work import Work
from restore_env._engine.rules.automatic_controls import (
    aim_at_ties,
    find_output_ranges,
    find_steady_outputs,
    list_controls,
)
from restore_env._engine.rules.collapse import has_margin, steer_for_margin, weakest_bus
from restore_env._engine.rules.controls import take_controls
from restore_env._engine.rules.inner_states import carry_out
from restore_env._engine.rules.limits import past_switching_limits, voltages_fail
from restore_env._engine.rules.posing import pose_state, start_from, store_solution
from restore_env._jit.jit import Array, jit, jit_inner, jit_on_demand


@jit
def flow_only(grid: Grid, work: Work, before: Array, after: Array) -> bool:
    """The power flow of `after` at its own controls, started from `before`. The speed figures time this."""
    pose_state(grid, work, after)
    start_from(grid, work, before, False)
    return solve_voltages(grid, work)


@jit_inner
def _pose_again(grid: Grid, work: Work, move: Array, after: Array) -> None:
    """The end, from its last solution, with its controls listed."""
    pose_state(grid, work, after)
    start_from(grid, work, after, False)
    list_controls(grid, work, move, after)


@jit_inner
def _seek_margin(grid: Grid, work: Work, move: Array, after: Array) -> bool:
    """Steer with ever more added load, and each time back within the plain limits. If that fails, all is as it was."""
    if work.network[0].controls == 0:
        return False
    copy_into(work.voltage_first_end, after)
    copy_into(work.voltage_first_found, work.voltages)
    for attempt, room in enumerate(ROOM_SHARES):
        _pose_again(grid, work, move, after)
        steer_for_margin(grid, work, after, 1.0 + attempt)
        if not work.voltages[0].solved:
            break
        _pose_again(grid, work, move, after)
        work.network[0].room_pu *= room
        regulate(grid, work, after)
        if voltages_fail(grid, work):
            break
        store_solution(grid, work, after)
        if has_margin(grid, work, after):
            return True
    copy_into(after, work.voltage_first_end)
    copy_into(work.voltages, work.voltage_first_found)
    return False


@jit_on_demand("voltage")
def hold_island(grid: Grid, work: Work, before: Array, move: Array, after: Array, turned: bool) -> None:
    """The end of the step, in the island in focus: its controls, its solution, and its margin to collapse."""
    found = work.voltages[0]
    pose_state(grid, work, after)
    start_from(grid, work, before, turned)
    find_output_ranges(grid, work, before, move, after)
    list_controls(grid, work, move, after)
    find_steady_outputs(work, before)
    if len(grid.origins) > 1:
        aim_at_ties(grid, work, after)
    regulate(grid, work, after)
    after[grid.spec[0].solved_slot + work.island[0].index] = found.solved
    if not found.solved:
        return
    store_solution(grid, work, after)
    fails = voltages_fail(grid, work)
    if found.excess_pu != 0 or (fails and work.network[0].hurried) or has_margin(grid, work, after):
        return
    if fails or not _seek_margin(grid, work, move, after):
        _pose_again(grid, work, move, after)
        found.collapses, found.weakest_bus = True, weakest_bus(grid, work)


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
    hold_island(grid, work, before, move, after, False)
    return not voltages_fail(grid, work)


@jit_on_demand("voltage")
def hold_voltage(grid: Grid, work: Work, before: Array, move: Array, after: Array, flags: int) -> None:
    """Solve each island of `after`, moving the controls that are left to the env, and leave the worst of their figures.

    Then come the states inside the step. A `STRICT` step is given up at the first island that fails.
    """
    outcome, worst, found = work.outcome[0], work.voltage_worst[0], work.voltages[0]
    strict = flags & STRICT != 0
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
            hold_island(grid, work, before, move, after, len(grid.origins) > 1)
            work.islands[island].voltages_fail = voltages_fail(grid, work)
            if strict and work.islands[island].voltages_fail:
                return
            keep_worse(grid, worst, found)
    if not worst.checked:  # nothing is live yet
        return
    add_up_losses(grid, after)
    carry_out(grid, work, before, move, after, strict)
    copy_into(work.voltages, work.voltage_worst)
    for state in range(INNER_STATES * work.inner_figures[0].checked):
        excess = past_switching_limits(grid, work.inner_figures[state])
        if excess > 0 and found.switching_excess == 0:
            found.failed_state = state
        found.switching_excess = max(found.switching_excess, excess)
    for own in work.islands:
        outcome.loss_change_mw += own.loss_change_mw
    outcome.disturbance_mw += outcome.loss_change_mw

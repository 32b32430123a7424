"""The states inside a step that switches, and the search for switching controls under which they hold.

*Prepared* is the last step's state at those controls. In *energised* the step's lines are closed, and in *loaded* its
draws have changed too. The change in losses from the first to the last is part of the step's disturbance.
"""

import numpy as np

from restore_env._engine.ac.newton import cross_powers, own_powers, squared
from restore_env._engine.ac.power_flow import keep_worse, measure, solve_voltages
from restore_env._engine.ac.regulation import regulate
from restore_env._engine.ac.tiers import ROOM_SHARES
from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.islands import apart_island, focus, focus_apart, island_of, stands
from restore_env._engine.arrays.layout import (
    AT_MOST,
    ENERGISED,
    INNER_STATES,
    LINE,
    LOAD,
    LOADED,
    NONE,
    PREPARED,
    ROUNDING_MW,
    ROUNDING_PU,
    STEP,
)
from restore_env._engine.arrays.vectors import copy_into, cranking_share, forms, order_at, set_move
from restore_env._engine.arrays.work import Work
from restore_env._engine.rules.automatic_controls import list_controls
from restore_env._engine.rules.controls import find_setpoint_ranges
from restore_env._engine.rules.droop import droop_share_mw, expect_change, hand_to_governors, solve_by_droop
from restore_env._engine.rules.limits import past_switching_limits
from restore_env._engine.rules.posing import (
    battery_mvar,
    block_power,
    losses_in,
    pose_dispatch,
    pose_draws,
    pose_sources,
    set_limits,
    start_from,
    store_solution,
)
from restore_env._engine.rules.switching_controls import (
    AS_AT_END,
    AS_LAST_STEP,
    GIVEN,
    begin_controls,
    find_switching_ranges,
    gives_any,
    is_as_before,
    is_part,
)
from restore_env._engine.rules.ties import across_breaker
from restore_env._jit.jit import Array, jit_inner, jit_on_demand

_BREAKER = INNER_STATES
"""In place of a state that fails: the controls have moved a breaker's angle or voltage past its limit."""


@jit_inner
def _note_switching(grid: Grid, work: Work, before: Array, move: Array, after: Array) -> bool:
    """Set each island's `closes`, `ties` and `draws`. Returns whether the step switches anything."""
    for own in work.islands:
        own.closes = own.ties = own.draws = False
    for seat in range(grid.spec[0].operators):
        line, load = order_at(grid, move, LINE, seat), order_at(grid, move, LOAD, seat)
        if line != NONE and after[grid.lines[line].slot] == after[STEP]:
            one, other = (
                apart_island(grid, work, grid.lines[line].from_bus),
                apart_island(grid, work, grid.lines[line].to_bus),
            )
            work.islands[one].closes |= one == other
            work.islands[one].ties |= one != other
        if load != NONE and after[grid.loads[load].slot] == after[STEP]:
            work.islands[apart_island(grid, work, grid.loads[load].bus)].draws = True
    for unit in grid.units:
        cranks_otherwise = cranking_share(after, unit, after[STEP]) != cranking_share(before, unit, before[STEP])
        if after[unit.slot] == after[STEP] or (cranks_otherwise and (unit.cranking_mw or unit.cranking_mvar)):
            work.islands[apart_island(grid, work, unit.bus)].draws = True
    for battery in grid.batteries:
        moves = not battery.forming and after[battery.setpoint_slot] != before[battery.setpoint_slot]
        if moves or after[battery.slot] == after[STEP]:
            work.islands[apart_island(grid, work, battery.bus)].draws = True
    switches = False
    for own in work.islands:
        switches |= own.closes or own.ties or own.draws
    return switches


@jit_inner
def _switched_in(grid: Grid, work: Work, before: Array, after: Array, island: int) -> tuple[bool, bool, bool]:
    """Whether an island of `after` has had lines closed, ties among them, and changes of its draws."""
    closes = ties = draws = False
    for part, own in enumerate(work.islands):
        if is_part(grid, before, after, part, island):
            closes, ties, draws = closes or own.closes != 0, ties or own.ties != 0, draws or own.draws != 0
    return closes or ties, ties, draws


@jit_inner
def _pose_prepared(grid: Grid, work: Work, network: Array, start: Array, turned: bool) -> None:
    spec = grid.spec[0]
    pose_sources(grid, work, network, work.prepared)
    pose_draws(grid, work, work.prepared)
    pose_dispatch(grid, work, work.prepared)
    start_from(grid, work, start, turned)
    margin_pu = spec.switching_margin_pu
    set_limits(work, spec.voltage_min_pu - margin_pu, spec.voltage_max_pu + margin_pu, spec.switching_overload)


@jit_inner
def _pose_energised(grid: Grid, work: Work, after: Array) -> None:
    _pose_prepared(grid, work, after, work.prepared, len(grid.origins) > 1)
    hand_to_governors(grid, work, work.prepared, after, True)


@jit_inner
def _add_draws(grid: Grid, work: Work, before: Array, after: Array) -> None:
    """Turn the posed *energised* state into the *loaded* one."""
    nodes, base_mva, more = work.nodes, grid.spec[0].base_mva, 0j
    for index, load in enumerate(grid.loads):
        if after[load.slot] == after[STEP] and work.inside[load.bus]:
            power = block_power(grid, work, after, index)
            nodes[load.bus].scheduled -= power
            more += power
    for unit in grid.units:
        if work.inside[unit.bus]:
            share = cranking_share(after, unit, after[STEP]) - cranking_share(before, unit, before[STEP])
            power = share * complex(unit.cranking_mw, unit.cranking_mvar) / base_mva
            nodes[unit.bus].scheduled -= power
            more += power
    for battery in grid.batteries:
        if work.inside[battery.bus] and not battery.forming:
            power = complex(before[battery.setpoint_slot] - after[battery.setpoint_slot]) / base_mva
            nodes[battery.bus].scheduled -= power
            more += power
    expect_change(grid, work, more.real * base_mva)
    for index, battery in enumerate(grid.may_form, len(grid.units)):
        if work.inside[battery.bus] and forms(before, battery):
            mw, node = before[battery.setpoint_slot], nodes[battery.bus]
            lost = (battery_mvar(battery, mw) - battery_mvar(battery, mw + droop_share_mw(work, index))) / base_mva
            node.least, node.most = node.least + lost, node.most - lost
            node.reactive = node.most if node.status == AT_MOST else node.least


@jit_inner
def _keep_figures(grid: Grid, work: Work, state: int) -> None:
    """Those of the flow that was last measured."""
    keep_worse(grid, work.inner_states_figures[state], work.voltages[0])
    for bus, node in enumerate(work.nodes):
        if node.live:
            work.inner_pu[state, bus] = np.sqrt(squared(node.voltage)) if work.voltages[0].solved else np.nan


@jit_inner
def _repeat_figures(grid: Grid, work: Work, state: int) -> None:
    """For a state that is the same as the one before it."""
    keep_worse(grid, work.inner_states_figures[state], work.inner_states_figures[state - 1])
    for bus, inside in enumerate(work.inside):
        if inside:
            work.inner_pu[state, bus] = work.inner_pu[state - 1, bus]


@jit_inner
def _solve_prepared(grid: Grid, work: Work, before: Array) -> None:
    """For the island of `before` in focus. If none of its controls has moved, the last solution is only measured."""
    prepared = work.prepared
    if is_as_before(grid, work, before):
        pose_sources(grid, work, before, before)
        pose_dispatch(grid, work, before)
        start_from(grid, work, before, False)
        solved = True
    else:
        _pose_prepared(grid, work, before, before, False)
        solved = solve_voltages(grid, work)
    measure(work, solved)
    if solved:
        store_solution(grid, work, prepared)
    prepared[grid.spec[0].solved_slot + work.island[0].index] = solved


@jit_inner
def _breakers_close(grid: Grid, work: Work, move: Array, after: Array, island: int) -> bool:
    """Whether the island's loops and ties, which the last step's voltages allowed, may still close once prepared."""
    spec, allowed = grid.spec[0], True
    for seat in range(spec.operators * spec.wide):
        index = order_at(grid, move, LINE, seat)
        if index == NONE:
            continue
        line = grid.lines[index]
        if after[line.slot] == after[STEP] and island_of(grid, after, line.from_bus) == island:
            degrees, pu = across_breaker(grid, work, work.prepared, index)
            if apart_island(grid, work, line.from_bus) == apart_island(grid, work, line.to_bus):
                allowed &= abs(degrees) <= spec.max_angle_deg + 1e-6
            else:
                allowed &= not abs(pu) > spec.sync_voltage_pu + ROUNDING_PU
    return allowed


@jit_inner
def _note_losses(grid: Grid, work: Work, before: Array, after: Array, island: int) -> None:
    """From the *loaded* state, or from the end if that has no solution. Each part has the losses of its own lines."""
    solved, base_mva = work.inner_states_figures[LOADED].solved, grid.spec[0].base_mva
    for part, own in enumerate(work.islands):
        if not (is_part(grid, before, after, part, island) and (own.closes or own.draws)):
            continue
        focus_apart(grid, work, part)
        losses_mw = 0.0 if solved else losses_in(grid, work, after)
        for link in work.links[: work.network[0].links * solved]:
            if work.inside[link.one] and work.inside[link.other]:
                at_ends, across = own_powers(work, link), cross_powers(work, link)
                losses_mw += (at_ends[0] + across[0] + at_ends[1] + across[1]).real * base_mva
        change_mw = losses_mw - losses_in(grid, work, work.prepared)
        own.loss_change_mw = change_mw if abs(change_mw) > ROUNDING_MW else 0.0


@jit_on_demand("voltage")
def first_failure(grid: Grid, work: Work, before: Array, move: Array, after: Array, island: int, whole: bool) -> int:
    """Solve one island's states at the controls in `work.prepared`, and return the first that fails, or `NONE`.

    It stops there, with that state's island in focus, unless it is to do the `whole` step.
    """
    figures, found, failed = work.inner_states_figures, work.voltages[0], NONE
    for own in figures:
        own.checked = False
    for part in range(len(grid.origins)):
        if is_part(grid, before, after, part, island):
            focus(grid, work, before, part)
            _solve_prepared(grid, work, before)
            _keep_figures(grid, work, PREPARED)
            if past_switching_limits(grid, found) > 0:
                failed = PREPARED
                if not whole:
                    return failed
    if not (whole or _breakers_close(grid, work, move, after, island)):
        return _BREAKER
    closes, _, draws = _switched_in(grid, work, before, after, island)
    focus(grid, work, after, island)
    if closes or draws:
        _pose_energised(grid, work, after)
    for state in (ENERGISED, LOADED):
        if not (closes if state == ENERGISED else draws):
            _repeat_figures(grid, work, state)
            continue
        if state == LOADED:
            _add_draws(grid, work, before, after)
        solve_by_droop(grid, work)
        _keep_figures(grid, work, state)
        if failed == NONE and past_switching_limits(grid, found) > 0:
            failed = state
            if not whole:
                return failed
    return failed


@jit_inner
def _steer(grid: Grid, work: Work, before: Array, after: Array, island: int, state: int, room: float) -> bool:
    """After `first_failure`: move the controls so that the failed state holds. False if they cannot."""
    if state == PREPARED:
        _pose_prepared(grid, work, before, before, False)
    else:
        _pose_energised(grid, work, after)
    if state == LOADED:
        _add_draws(grid, work, before, after)
    find_switching_ranges(grid, work, before, after)
    if state != PREPARED and _switched_in(grid, work, before, after, island)[1]:
        for own in work.output_ranges:  # before a tie, each side must balance by itself
            own.high = own.low
    list_controls(grid, work, work.inner_states_move, work.prepared)
    work.network[0].room_pu *= room
    regulate(grid, work, work.prepared)
    return past_switching_limits(grid, work.voltages[0]) == 0


@jit_inner
def _find_controls(grid: Grid, work: Work, before: Array, move: Array, after: Array, island: int) -> bool:
    """Try each setting as it is. Then, from the last, steer whichever state fails, until none does."""
    failed = NONE
    for setting in range(GIVEN if gives_any(grid, move) else AS_LAST_STEP, AS_AT_END + 1):
        begin_controls(grid, work, before, move, after, island, setting)
        failed = first_failure(grid, work, before, move, after, island, False)
        if failed == NONE:
            return True
    if failed == _BREAKER:  # the end's controls keep a breaker from closing, and the last step's do not
        begin_controls(grid, work, before, move, after, island, AS_LAST_STEP)
        failed = first_failure(grid, work, before, move, after, island, False)
    for room in ROOM_SHARES:
        if failed in (NONE, _BREAKER) or not _steer(grid, work, before, after, island, failed, room):
            break
        failed = first_failure(grid, work, before, move, after, island, False)
    return failed == NONE


@jit_on_demand("voltage")
def carry_out(grid: Grid, work: Work, before: Array, move: Array, after: Array, strict: bool) -> None:
    """Once every island's end is solved: fill `work.inner_figures` and the changes in losses, if the step switches.

    An island for which no switching controls are found has the figures of the last step's. A `strict` step ends there.
    """
    if not _note_switching(grid, work, before, move, after):
        return
    copy_into(work.prepared, before)
    for battery in grid.may_form:  # one that has only just come live has no limit from the last step
        if battery.forming and before[battery.slot] == before[STEP] and battery.black_start:
            work.prepared[battery.high_slot] = after[battery.high_slot]
    set_move(work.inner_states_move, NONE, NONE, NONE, NONE)
    find_setpoint_ranges(grid, work, before)
    for island in range(len(grid.origins)):
        if not (stands(grid, after, island) and after[grid.spec[0].solved_slot + island]):
            continue
        if not _find_controls(grid, work, before, move, after, island):
            begin_controls(grid, work, before, move, after, island, AS_LAST_STEP)
            first_failure(grid, work, before, move, after, island, True)
            work.islands[island].voltages_fail = True
        for state in range(INNER_STATES):
            keep_worse(grid, work.inner_figures[state], work.inner_states_figures[state])
        _note_losses(grid, work, before, after, island)
        if strict and work.islands[island].voltages_fail:
            return

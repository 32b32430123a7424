"""The change in losses that a step's switching causes, which is part of its disturbance."""

import numpy as np

from restore_env._arrays.grid import Grid
from restore_env._arrays.islands import stands
from restore_env._arrays.layout import (
    ONLINE,
    SETPOINT,
    STEP,
)
from restore_env._arrays.vectors import bus_slot, forms, is_live, is_on, phase
from restore_env._arrays.work import Work
from restore_env._compiling.jit import Array, jit_inner
from restore_env._physics.newton import find_sharing
from restore_env._physics.power_flow import solve_voltages
from restore_env._rules.controls import is_synchronised
from restore_env._rules.posing import (
    losses_in,
    pose_dispatch,
    pose_network,
    start_from,
)


@jit_inner
def _losses_mw(grid: Grid, work: Work, otherwise_mw: float) -> float:
    if not solve_voltages(grid, work):
        return otherwise_mw
    losses = 0.0
    for node in work.nodes:
        losses += node.power.real if node.live else 0.0
    return losses * grid.spec[0].base_mva


@jit_inner
def losses_just_after(grid: Grid, work: Work, before: Array, after: Array) -> float:
    """Once the governors have met the step's disturbance by their droops, and before any redispatch.

    Where no governor is online, the forming batteries have.
    """
    gain, synchronised, losses_mw, base_mva = 0.0, 0, losses_in(grid, work, after), grid.spec[0].base_mva
    for unit in grid.units:
        if work.inside[unit.bus]:
            gain += unit.gain * (phase(after, unit, after[STEP]) == ONLINE)
            synchronised += is_synchronised(after, unit)
    governed = gain > 0
    for battery in grid.may_form:
        if forms(after, battery) and work.inside[battery.bus]:
            gain, synchronised = gain + battery.gain * (not governed), synchronised + 1
    if synchronised == 1 and len(grid.origins) == 1:
        return losses_mw
    # The last flow that was solved is this one's, but for the dispatch, if the grid has one island.
    fresh = work.network[0].fresh
    for island in range(len(grid.origins)):
        fresh &= (island == 0) == stands(grid, before, island)
    pose_network(grid, work, after, after)
    if len(grid.origins) > 1:
        start_from(grid, work, after, False)
    for unit in grid.units:
        work.nodes[unit.bus].scheduled += (max(before[unit.output_slot], 0.0) + before[unit.loss_slot]) / base_mva
        work.nodes[unit.bus].share += unit.gain * (phase(after, unit, after[STEP]) == ONLINE) / gain
    for battery in grid.may_form:
        if forms(after, battery):
            work.nodes[battery.bus].scheduled += (before[battery.setpoint_slot] + before[battery.loss_slot]) / base_mva
            work.nodes[battery.bus].share += battery.gain * (not governed) / gain
    work.network[0].shared = losses_mw / base_mva
    for node in work.nodes:
        work.network[0].shared -= node.scheduled.real * node.live
    if fresh:
        work.network[0].fresh = True
        find_sharing(grid, work)
    return _losses_mw(grid, work, losses_mw)


@jit_inner
def losses_just_before(grid: Grid, work: Work, before: Array, after: Array) -> float:
    """The operator sets the step's controls first, and that is slow, as is the decay of cold load."""
    same = before[grid.spec[0].solved_slot + work.island[0].index] != 0
    for load in grid.loads[: len(grid.loads) * grid.spec[0].cold]:
        same &= load.cold_excess == 0 or not (is_on(before, load) and work.inside[load.bus])
    for unit in grid.units:
        slot = bus_slot(grid, unit.bus, SETPOINT)
        same &= before[slot] == after[slot] or not work.inside[unit.bus]
    for battery in grid.may_form:
        slot = bus_slot(grid, battery.bus, SETPOINT)
        same &= before[slot] == after[slot] or not (work.inside[battery.bus] and is_live(before, battery.bus))
    for shunt in grid.shunts:
        same &= before[shunt.slot] == after[shunt.slot] or not (is_live(before, shunt.bus) and work.inside[shunt.bus])
    for tap in grid.taps:
        line = grid.lines[tap.line]
        same &= before[tap.slot] == after[tap.slot] or not (is_on(before, line) and work.inside[line.from_bus])
    if same:
        return losses_in(grid, work, before)
    pose_network(grid, work, before, after)
    pose_dispatch(grid, work, before)
    start_from(grid, work, before, False)
    return _losses_mw(grid, work, losses_in(grid, work, before))


@jit_inner
def is_disturbed(grid: Grid, work: Work, before: Array, after: Array) -> bool:
    """Whether anything is switched in the island in focus, ties aside."""
    moved = work.islands[work.island[0].index].switched_mw != 0
    for line in grid.lines:
        moved |= after[line.slot] == after[STEP] and work.inside[line.from_bus] and work.inside[line.to_bus]
    for load in grid.loads:
        moved |= after[load.slot] == after[STEP] and work.inside[load.bus]
    for unit in grid.units:
        moved |= after[unit.slot] == after[STEP] and work.inside[unit.bus]
    for battery in grid.batteries:
        stepped = after[battery.setpoint_slot] != before[battery.setpoint_slot] and not battery.forming
        moved |= stepped and work.inside[battery.bus]
    return moved


@jit_inner
def rounded_up(grid: Grid, loss_change_mw: float, switched_mw: float) -> float:
    """A change in losses on a grid of about 1% of the step, so that steps that are nearly alike share a simulation."""
    spacing = max(grid.origins[0].rating_mva / 4000, abs(switched_mw) / 100)
    return np.ceil(loss_change_mw / spacing) * spacing

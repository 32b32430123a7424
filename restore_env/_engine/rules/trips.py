"""The loss of one source from a state at rest: its frequency, what is shed, and whether the island survives."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.islands import focus, island_of
from restore_env._engine.arrays.layout import CAPACITY, END, ENERGY, LAST_FAULT, NONE, RATING, STEP, TRIP, UNRAMPED
from restore_env._engine.arrays.vectors import copy_into, draw, is_on, set_move
from restore_env._engine.arrays.work import Work
from restore_env._engine.dc.dispatch import keep_ratings
from restore_env._engine.frequency.response import gather
from restore_env._engine.frequency.simulator import simulate
from restore_env._engine.rules.balance import balance, fix_outputs
from restore_env._engine.rules.limits import settling
from restore_env._engine.rules.outages import count_served, darken, lose_source, shed_block
from restore_env._engine.rules.voltage import add_up_losses, holds_after_trip
from restore_env._jit.jit import Array, Row, jit_inner, jit_on_demand

_ONE_BY_ONE = 32
"""Tries at mending ratings or voltages with one block more. After so many, each takes a larger share more."""
_ROUNDING_MW = 1e-9


@jit_inner
def _line_up_blocks(grid: Grid, work: Work, state: Array) -> int:
    """Put the served blocks of the island in focus in the order in which they are shed, by a Shell sort. How many."""
    blocks, count = work.trips_blocks, 0
    for index, load in enumerate(grid.loads):
        if work.inside[load.bus] and is_on(state, load):
            blocks[count], count = int(state[load.slot]) * len(grid.loads) + index, count + 1
    gap = count
    while gap > 1:
        gap = max(gap * 4 // 9, 1)
        for at in range(gap, count):
            while at >= gap and blocks[at - gap] < blocks[at]:
                blocks[at - gap], blocks[at], at = blocks[at], blocks[at - gap], at - gap
    for at in range(count):
        blocks[at] %= len(grid.loads)
    return count


@jit_inner
def _drawn_mw(grid: Grid, state: Array, blocks: Array) -> float:
    total = 0.0
    for index in blocks:
        total += grid.loads[index].mw * draw(state, grid.loads[index])
    return total


@jit_inner
def _pose_stages(grid: Grid, work: Work, state: Array, blocks: Array) -> None:
    island_mw, taken = _drawn_mw(grid, state, blocks), 0
    for index, relay in enumerate(grid.relays):
        stage = work.stages[index]
        stage.hz, stage.mw = relay.hz, 0.0
        while taken < len(blocks) and stage.mw < relay.share * island_mw - _ROUNDING_MW:
            stage.mw, taken = stage.mw + _drawn_mw(grid, state, blocks[taken : taken + 1]), taken + 1
        stage.blocks = taken
    work.island[0].stages = len(grid.relays)


@jit_inner
def _rides_through(
    grid: Grid, work: Work, before: Array, state: Array, blocks: Array, event: Row, trace: Array
) -> bool:
    """Whether the frequency stays within `blackout_hz` and settles. Leaves the nadir, and what the relays shed."""
    spec, island, response = grid.spec[0], work.island[0], work.response[0]
    gather(grid, work, before, state)
    event.shed, event.nadir_hz = 0, 0.0
    if island.machines + island.droops == 0 or island.swing_rate == np.inf:
        event.nadir_hz = -spec.frequency_hz
        return False
    if event.lost_mw == 0:
        return True
    _pose_stages(grid, work, state, blocks)
    simulate(grid, work, event.lost_mw, spec.step_minutes * 60, trace)
    for stage in work.stages:
        event.shed = stage.blocks if stage.fired else event.shed
    island.stages, event.nadir_hz = 0, max(response.nadir_hz, -spec.frequency_hz)
    return max(-response.nadir_hz, response.zenith_hz) <= spec.blackout_hz and settling(grid, work) == 0


@jit_inner
def _free_of_ramps(grid: Grid, before: Array) -> None:
    """A following battery keeps its setpoint, even if its charge will not last another step."""
    before[END] = UNRAMPED
    for battery in grid.batteries:
        if not battery.forming:
            mwh = before[battery.setpoint_slot] * grid.spec[0].step_minutes / 60
            before[battery.charge_slot] += mwh / battery.efficiency if mwh > 0 else mwh * battery.efficiency


@jit_inner
def _shed_until_it_holds(grid: Grid, work: Work, before: Array, state: Array, blocks: Array, shed: int) -> int:
    """How many blocks, from `shed` on, must go for the island to hold every limit. `NONE` if no number will do."""
    move, fault, gone, tries = work.trips_move, work.faults[LAST_FAULT], 0, 0
    set_move(move, NONE, NONE, NONE, NONE)
    _free_of_ramps(grid, before)
    while True:
        for index in blocks[gone:shed]:
            shed_block(grid, state, index)
        found = balance(grid, work, before, move, state) and keep_ratings(grid, work, state)
        balanced = fix_outputs(grid, work, before, move, state, found)
        if balanced and (not grid.spec[0].banded or holds_after_trip(grid, work, before, move, state)):
            return shed
        if shed == len(blocks) or not (balanced or fault.reason == RATING or fault.needed_mw > fault.allowed_mw):
            return NONE
        tries += balanced or fault.reason not in (CAPACITY, ENERGY)
        gone, shed = shed, min(shed + 1 + max(tries - _ONE_BY_ONE, 0) ** 2, len(blocks))


@jit_on_demand("events")
def trip(grid: Grid, work: Work, state: Array, source: int, trace: Array) -> None:
    """Take a unit, or past their count a battery, out of `state`, and fill its entry of `work.events`.

    It overwrites what a transition leaves in `work`. `trace` gets the frequency, as from `simulate`.
    """
    event, before, units = work.events[source], work.trips_before, len(grid.units)
    if source < units:
        bus, slot = grid.units[source].bus, grid.units[source].output_slot
    else:
        bus, slot = grid.batteries[source - units].bus, grid.batteries[source - units].setpoint_slot
    event.kind, event.lost_mw = TRIP, state[slot]
    focus(grid, work, state, island_of(grid, state, bus))
    blocks = work.trips_blocks[: _line_up_blocks(grid, work, state)]
    lose_source(grid, state, source)
    copy_into(before, state)
    before[STEP] -= 1
    shed = NONE
    if _rides_through(grid, work, before, state, blocks, event, trace):
        shed = _shed_until_it_holds(grid, work, before, state, blocks, event.shed)
    event.blackout, event.shed = shed == NONE, max(shed, event.shed)
    before[STEP] += 1
    event.shed_mw = _drawn_mw(grid, before, blocks[: event.shed])
    for index in blocks[: event.shed]:
        work.shed_by[index] = source
    if event.blackout:
        darken(grid, work, state)
    count_served(grid, state)
    if grid.spec[0].banded:
        add_up_losses(grid, state)

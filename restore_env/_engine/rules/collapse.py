"""The margin to voltage collapse: a step's end must still have a solution with a share more of every live block."""

import numpy as np

from restore_env._engine.ac.newton import effect_of, linearise, share_the_rest
from restore_env._engine.ac.power_flow import solve_voltages, solves_within_limits
from restore_env._engine.ac.regulation import regulate
from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.work import Work
from restore_env._engine.rules.droop import expect_change, hand_to_governors
from restore_env._engine.rules.posing import set_limits
from restore_env._jit.jit import Array, jit_inner


@jit_inner
def _add_load(grid: Grid, work: Work, state: Array, share: float) -> None:
    """To the flow of `state`, which is posed. The governors give it, past any maximum."""
    hand_to_governors(grid, work, state, state, False)
    added = 0.0
    for node in work.nodes:
        node.scheduled -= share * node.blocks
        added += share * node.blocks.real
    expect_change(grid, work, added * grid.spec[0].base_mva)


@jit_inner
def has_margin(grid: Grid, work: Work, state: Array) -> bool:
    """For the flow of `state`, which is solved. It is left with the added load, and `work.voltages` as it was."""
    loaded = False
    for node in work.nodes:
        loaded |= node.blocks != 0
    if not (loaded and grid.spec[0].collapse_margin):
        return True
    _add_load(grid, work, state, grid.spec[0].collapse_margin)
    return solves_within_limits(grid, work)


@jit_inner
def steer_for_margin(grid: Grid, work: Work, state: Array, times: float) -> None:
    """Move the listed controls of the posed `state` until it holds the band with `times` the margin more load."""
    spec = grid.spec[0]
    _add_load(grid, work, state, times * spec.collapse_margin)
    # The ratings are for the plain load, so they are only kept from getting worse than the added load makes them.
    set_limits(work, spec.voltage_min_pu, spec.voltage_max_pu, 1 + 2 * times * spec.collapse_margin)
    regulate(grid, work, state)


@jit_inner
def weakest_bus(grid: Grid, work: Work) -> int:
    """In the posed flow, which starts at its solution: the bus whose voltage falls most as all blocks grow."""
    solve_voltages(grid, work)
    linearise(grid, work)
    change = work.collapse_change
    for bus, node in enumerate(work.nodes):
        change[bus] = -node.blocks
    effect_of(grid, work, change)
    share_the_rest(grid, work, change)
    weakest, least = 0, np.inf
    for bus, node in enumerate(work.nodes):
        if node.live and change[bus].imag < least:
            weakest, least = bus, change[bus].imag
    return weakest

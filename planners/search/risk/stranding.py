"""Whether an island that has survived a trip will find too little load for the units that are starting up.

Nothing can stop a start-up, so that would end the episode. It is an estimate, as a pass takes a hundred times as long.
"""

import numpy as np

from restore_env.compiled import (
    Array,
    Grid,
    Work,
    copy_into,
    island_of,
    jit_inner,
    layout,
    phase,
    startup_output,
    step_limit,
)

_TRUSTED = 0.95
"""Of the secure step, which is found at today's outputs and not at those that are to come."""


@jit_inner
def _pick_up(grid: Grid, state: Array, island: int, step_mw: float) -> float:
    """Mark the largest waiting blocks that fit as on in the next step, and return their MW."""
    picked_mw = 0.0
    for _ in range(grid.spec[0].operators):
        slot, mw = layout.NONE, 0.0
        for load in grid.loads:
            fits = mw < load.mw and picked_mw + load.most_mw <= step_mw and state[load.slot] == layout.OFF
            if fits and island_of(grid, state, load.bus) == island:
                slot, mw = load.slot, load.mw
        if slot == layout.NONE:
            break
        state[slot], picked_mw = state[layout.STEP] + 1, picked_mw + mw
    return picked_mw


@jit_inner
def _load_needed(grid: Grid, state: Array, island: int, ahead: int) -> tuple[float, float, float]:
    """Some steps on: the MW to have picked up by then, those to pick up in that step, and the cranking that ends."""
    step, by_then_mw, then_mw, relief_mw = state[layout.STEP] + ahead, 0.0, 0.0, 0.0
    for unit in grid.units:
        if island_of(grid, state, unit.bus) != island:
            continue
        least_mw, last_mw = startup_output(state, unit, step), startup_output(state, unit, step - 1)
        if phase(state, unit, state[layout.STEP]) == layout.ONLINE:
            least_mw = max(least_mw, state[unit.output_slot] - ahead * unit.ramp_mw)
        by_then_mw += least_mw - state[unit.output_slot]
        then_mw += -unit.ramp_mw if phase(state, unit, step - 1) == layout.ONLINE else least_mw - last_mw
        relief_mw -= min(last_mw, 0.0) - min(least_mw, 0.0)
    for battery in grid.batteries:
        if state[battery.slot] != layout.OFF and island_of(grid, state, battery.bus) == island:
            room_mw = battery.charge_mw + state[battery.setpoint_slot]
            by_then_mw, then_mw = by_then_mw - room_mw, then_mw - room_mw
    return by_then_mw, then_mw, relief_mw


@jit_inner
def _keeps_up(grid: Grid, work: Work, state: Array, ahead_state: Array, lost: int, steps: int, careful: bool) -> bool:
    """Whether the largest blocks in each step are enough. Unless `careful`, the island is taken to stay as weak."""
    unit, picked_mw, step_mw = grid.units[lost], 0.0, np.nan
    island, back = island_of(grid, state, unit.bus), grid.spec[0].restart_steps if unit.black_start else np.inf
    copy_into(ahead_state, state)
    for ahead in range(1, steps + 1):
        step, stronger = state[layout.STEP] + ahead, ahead == back + 1
        ahead_state[layout.STEP], ahead_state[unit.slot] = step - 1, step - 1 if ahead > back else layout.OFF
        doubted = False  # a unit whose cranking ends may fail, so it counts from the step after
        for other in grid.units:
            now, last = phase(state, other, step), phase(state, other, step - 1)
            stronger |= now != phase(state, other, step - 2)
            doubted |= other.start_failure > 0 and last == layout.CRANKING and now != last
        if np.isnan(step_mw) or (careful and stronger and not doubted):
            step_mw = _TRUSTED * step_limit(grid, work, ahead_state, ahead_state)
        by_then_mw, then_mw, relief_mw = _load_needed(grid, state, island, ahead)
        mw = _pick_up(grid, ahead_state, island, step_mw + relief_mw)
        picked_mw += mw
        if then_mw - unit.ramp_mw * (ahead > back + 1) > mw + 1e-6 or by_then_mw > picked_mw + 1e-6:
            return False
    return True


@jit_inner
def is_stranded(grid: Grid, work: Work, state: Array, ahead_state: Array, lost: int) -> bool:
    """Right after `trip` has led to `state`. `ahead_state` is overwritten."""
    island, longest, steps = island_of(grid, state, grid.units[lost].bus), 0, 0
    for unit in grid.units:
        if layout.OFFLINE < phase(state, unit, state[layout.STEP]) < layout.ONLINE:
            longest = max(longest, max(unit.hot_cranking_steps, unit.cold_cranking_steps) + unit.ramping_steps)
    for ahead in range(1, longest + 1):
        by_then_mw, then_mw, _ = _load_needed(grid, state, island, ahead)
        steps = ahead if max(by_then_mw, then_mw) > 1e-6 else steps
    if _keeps_up(grid, work, state, ahead_state, lost, steps, False):
        return False
    return not _keeps_up(grid, work, state, ahead_state, lost, steps, True)

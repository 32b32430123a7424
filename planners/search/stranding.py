"""Whether an island that has survived a trip will find too little load for the units that are starting up.

Nothing can stop a start-up, so that would end the episode. It is an estimate, as a pass takes a hundred times as long.
"""

import numpy as np

from restore_env.compiled import Array, Grid, Work, island_of, jit_inner, layout, phase, startup_output, step_limit


@jit_inner
def _pick_ups(grid: Grid, state: Array, island: int, step_mw: float) -> tuple[float, float, float]:
    """Of the waiting blocks of at most `step_mw`: the MW that a step usually takes, those that it can, and all."""
    waiting_mw, largest_mw, blocks, seats = 0.0, 0.0, 0, grid.spec[0].operators
    for load in grid.loads:
        if state[load.slot] == layout.OFF and load.most_mw <= step_mw and island_of(grid, state, load.bus) == island:
            waiting_mw, largest_mw, blocks = waiting_mw + load.mw, max(largest_mw, load.mw), blocks + 1
    return min(seats * waiting_mw / max(blocks, 1), step_mw), min(seats * largest_mw, step_mw), waiting_mw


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
def is_stranded(grid: Grid, work: Work, before: Array, state: Array, lost: int) -> bool:
    """Right after `trip` has led from `before` to `state`. A black-start unit brings its strength back with it."""
    unit, longest, weak_mw, strong_mw, relieved_mw = grid.units[lost], 0, np.nan, 0.0, 0.0
    island, back = island_of(grid, state, unit.bus), grid.spec[0].restart_steps if unit.black_start else np.inf
    for other in grid.units:
        if layout.OFFLINE < phase(state, other, state[layout.STEP]) < layout.ONLINE:
            longest = max(longest, max(other.hot_cranking_steps, other.cold_cranking_steps) + other.ramping_steps)
    for ahead in range(1, longest + 1):
        by_then_mw, then_mw, relief_mw = _load_needed(grid, state, island, ahead)
        then_mw -= unit.ramp_mw * (ahead > back + 1)
        if max(by_then_mw, then_mw) <= 1e-6:
            continue
        if np.isnan(weak_mw):
            weak_mw = step_limit(grid, work, state, state)
            strong_mw = step_limit(grid, work, before, before) if unit.black_start else weak_mw
        weak_steps, (weak_rate_mw, _, weak_all_mw) = min(ahead - 1, back), _pick_ups(grid, state, island, weak_mw)
        earlier_mw = min(weak_steps * weak_rate_mw, weak_all_mw)
        earlier_mw += (ahead - 1 - weak_steps) * _pick_ups(grid, state, island, strong_mw)[0]
        _, most_mw, all_mw = _pick_ups(grid, state, island, (strong_mw if ahead > back else weak_mw) + relief_mw)
        if then_mw > most_mw + 1e-6 or by_then_mw > min(earlier_mw + most_mw, all_mw) + relieved_mw + 1e-6:
            return True
        relieved_mw += most_mw * (relief_mw > 0)  # a block that is too large for any other step
    return False

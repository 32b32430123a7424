"""Action masks. Every answer comes from the transition function's own rules."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import (
    BATTERY,
    CAPACITY,
    END,
    FINE,
    FIRST_SETPOINT,
    ISLAND_FAULT,
    LOAD,
    NONE,
    RAMP,
    ROUNDING_MW,
    SIMULATED,
    STRICT,
    UNBALANCED,
    UNIT,
)
from restore_env._engine.arrays.ranges import allowed_setpoint
from restore_env._engine.arrays.vectors import copy_into, is_on, order_at, set_order
from restore_env._engine.arrays.work import Work
from restore_env._engine.frequency.response import gather
from restore_env._engine.queries.secure_step import island_limit
from restore_env._engine.queries.setpoints import OFFSETTING, choose_setpoints
from restore_env._engine.rules.limits import voltages_fail
from restore_env._engine.rules.switching import battery_rule, bus_rule, can_join, line_rule, switch, unit_rule
from restore_env._engine.rules.transition import transition
from restore_env._jit.jit import Array, jit_inner, jit_shared
from restore_env.envs.layout import (
    FIRST_LEVEL_STAGE,
    LOAD_STAGE,
    STAGE_PARTS,
    Episode,
    first_choice,
    level_mw,
    part_size,
)

_WORKS, _TOO_HEAVY, _FAILS = range(3)


@jit_inner
def _level_allowed(grid: Grid, episode: Episode, battery: int, level: int) -> bool:
    mw = level_mw(grid.batteries[battery], level, episode.options[0].levels)
    return abs(allowed_setpoint(grid, episode.state, grid.batteries[battery], mw)[0] - mw) <= ROUNDING_MW


@jit_inner
def mask_parts(grid: Grid, episode: Episode) -> None:
    """The flat mask of the MultiDiscrete encoding: an entry is true if the network allows some action with it."""
    state, mask, way_in = episode.state, episode.mask, episode.masks_way_in
    lines = mask[1:]
    loads = lines[len(grid.lines) + 1 :]
    units = loads[len(grid.loads) + 1 :]
    batteries = units[len(grid.units) + 1 :]
    mask[0] = lines[len(grid.lines)] = loads[len(grid.loads)] = units[len(grid.units)] = True  # each part's "nothing"
    for bus in range(len(way_in)):
        way_in[bus] = NONE
    for index, line in enumerate(grid.lines):
        lines[index] = line_rule(state, line) == FINE
        if lines[index]:
            way_in[line.from_bus] = way_in[line.to_bus] = index
    for index, load in enumerate(grid.loads):
        loads[index] = bus_rule(grid, state, load, way_in[np.uint64(load.bus)]) == FINE
    for index, unit in enumerate(grid.units):
        units[index] = unit_rule(grid, state, unit) == FINE
    for index, battery in enumerate(grid.batteries):
        batteries[index] = battery_rule(grid, state, battery, way_in[battery.bus]) == FINE
    at = len(mask) - len(batteries) + len(grid.batteries)
    for index in range(0 if episode.options[0].auto_setpoints else len(grid.batteries)):
        battery = grid.batteries[index]
        usable = is_on(state, battery) or batteries[index]
        mask[at] = True
        for level in range(episode.options[0].levels):
            mask[at + 1 + level] = usable and _level_allowed(grid, episode, index, level)
        at += 1 + episode.options[0].levels


@jit_inner
def _connects(grid: Grid, move: Array, battery: int) -> bool:
    found = False
    for seat in range(grid.spec[0].operators):
        found |= order_at(grid, move, BATTERY, seat) == battery
    return found


@jit_inner
def _size_decides(grid: Grid) -> bool:
    """Whether a step is secure if a larger one is. Islands, voltage, cold load and holds depend on more than size."""
    spec = grid.spec[0]
    return spec.monotone != 0 and not (spec.banded or spec.cold or spec.may_wait or len(grid.origins) > 1)


@jit_inner
def _verdict(grid: Grid, work: Work, after: Array, works: bool) -> int:
    """`_TOO_HEAVY` if the last transition failed for want of power, which a further load cannot mend."""
    if works:
        return _WORKS
    fault, outcome = work.faults[ISLAND_FAULT], work.outcome[0]
    if grid.spec[0].may_wait:  # a further load may let a held unit go on, and give power
        short = False
    elif after[END] == UNBALANCED:
        short = fault.reason == CAPACITY or (fault.reason == RAMP and fault.needed_mw > fault.allowed_mw)
    elif voltages_fail(grid, work) or not grid.spec[0].monotone or len(grid.origins) > 1:
        short = False
    else:
        short = not outcome.holds and outcome.disturbance_mw > outcome.storage_step_mw >= 0
    return _TOO_HEAVY if short else _FAILS


@jit_inner
def _settable(grid: Grid, work: Work, episode: Episode, move: Array, fixed: int, flags: int) -> int:
    """Whether some setpoints, for the batteries from index `fixed` on, make `move` work."""
    state, after, options = episode.state, episode.masks_after, episode.options[0]
    if options.auto_setpoints or len(grid.batteries) == 0:
        return _verdict(grid, work, after, choose_setpoints(grid, work, state, move, after, OFFSETTING, flags))
    disturbance_mw, limit_mw = switch(grid, work, state, move, after), np.inf
    if flags & SIMULATED and _size_decides(grid):
        gather(grid, work, state, after)
        limit_mw = island_limit(grid, work, 1.0)
    ways = options.levels + 1
    for combination in range(ways ** (len(grid.batteries) - fixed)):
        code, usable, step_mw, rising = combination, True, 0.0, True
        for index, battery in enumerate(grid.batteries):
            if index >= fixed:
                level, code = code % ways - 1, code // ways
                move[FIRST_SETPOINT + index] = np.nan if level < 0 else level_mw(battery, level, options.levels)
                connected = is_on(state, battery) or _connects(grid, move, index)
                usable &= level < 0 or (connected and _level_allowed(grid, episode, index, level))
            if not np.isnan(move[FIRST_SETPOINT + index]):
                change = move[FIRST_SETPOINT + index] - state[battery.setpoint_slot]
                step_mw, rising = step_mw + change, rising and change >= 0
        # A battery's lag makes its help worth less than its size, so such a step need not be simulated.
        if usable and not (rising and disturbance_mw - step_mw > 1.02 * limit_mw):
            if transition(grid, work, state, move, after, flags | STRICT):
                return _WORKS
    return _FAILS


@jit_inner
def _choices(grid: Grid, move: Array, part: int, open_stage: bool) -> tuple[int, int]:
    return (NONE, part_size(grid, part)) if open_stage else (int(move[part]), int(move[part]) + 1)


@jit_shared
def completable(grid: Grid, work: Work, episode: Episode, stage: int, flags: int) -> bool:
    """Whether the episode's move, chosen up to and including `stage`, can be completed into one that works."""
    state, chosen, move = episode.state, episode.move, episode.masks_move
    tries = 0
    for battery in range(*_choices(grid, chosen, BATTERY, stage < 1)):
        if battery != chosen[BATTERY] and not can_join(grid, state, chosen, BATTERY, battery):
            continue
        for unit in range(*_choices(grid, chosen, UNIT, stage < 2)):
            if unit != chosen[UNIT] and not can_join(grid, state, chosen, UNIT, unit):
                continue
            for load in range(*_choices(grid, chosen, LOAD, stage < LOAD_STAGE)):
                if load != chosen[LOAD] and not can_join(grid, state, chosen, LOAD, load):
                    continue
                copy_into(move, chosen)
                move[BATTERY], move[UNIT], move[LOAD] = battery, unit, load
                verdict = _settable(grid, work, episode, move, max(stage - LOAD_STAGE, 0), flags)
                if verdict == _WORKS:
                    return True
                tries += 1
                if tries == episode.options[0].most_tries:
                    return False
                if verdict == _TOO_HEAVY and load == NONE:
                    break
    return False


@jit_inner
def _shield_loads(grid: Grid, work: Work, episode: Episode) -> None:
    """Strike the insecure from the legal loads in the mask, by bisection on their size.

    Between a secure step with no load and a secure one with a large load, smaller loads are taken as
    secure unseen. `advance` simulates whichever is chosen before it lets it happen.
    """
    first, mask, secure_mw, insecure_mw = first_choice(grid, LOAD), episode.mask, 0.0, np.inf
    while True:
        low, high = np.inf, 0.0
        for index, load in enumerate(grid.loads):
            if mask[first + index] and secure_mw < load.mw < insecure_mw:
                low, high = min(low, load.mw), max(high, load.mw)
        if low > high:
            break
        aim, nearest = high if insecure_mw == np.inf else (low + high) / 2, NONE
        for index, load in enumerate(grid.loads):
            if mask[first + index] and low <= load.mw <= high:
                if nearest == NONE or abs(load.mw - aim) < abs(grid.loads[nearest].mw - aim):
                    nearest = index
        set_order(grid, episode.move, LOAD, episode.progress[0].seat, nearest)
        if completable(grid, work, episode, LOAD_STAGE, SIMULATED):
            secure_mw = grid.loads[nearest].mw
        else:
            insecure_mw = grid.loads[nearest].mw
    for index, load in enumerate(grid.loads):
        mask[first + index] &= load.mw < insecure_mw
    set_order(grid, episode.move, LOAD, episode.progress[0].seat, NONE)


@jit_inner
def _mask_stage(grid: Grid, work: Work, episode: Episode, stage: int, flags: int) -> int:
    mask, move, count = episode.mask, episode.move, 0
    for at in range(len(mask)):
        mask[at] = False
    mask[0] = completable(grid, work, episode, stage, flags)
    if stage >= FIRST_LEVEL_STAGE:
        index, levels = stage - FIRST_LEVEL_STAGE, episode.options[0].levels
        for level in range(
            levels if is_on(episode.state, grid.batteries[index]) or _connects(grid, move, index) else 0
        ):
            move[FIRST_SETPOINT + index] = level_mw(grid.batteries[index], level, levels)
            mask[first_choice(grid, FIRST_SETPOINT) + level] = completable(grid, work, episode, stage, flags)
        move[FIRST_SETPOINT + index] = np.nan
    else:
        part, options = STAGE_PARTS[stage], episode.options[0]
        # A load's size alone decides, unless setpoints come in levels, ratings clip them, or voltage counts.
        by_size = len(grid.batteries) == 0 or (options.auto_setpoints != 0 and grid.spec[0].lowest_rating_mw == np.inf)
        bisect = part == LOAD and flags != 0 and mask[0] and by_size and _size_decides(grid)
        for index in range(part_size(grid, part)):
            if can_join(grid, episode.state, move, part, index):
                set_order(grid, move, part, episode.progress[0].seat, index)
                mask[first_choice(grid, part) + index] = completable(grid, work, episode, stage, 0 if bisect else flags)
                set_order(grid, move, part, episode.progress[0].seat, NONE)
        if bisect:
            _shield_loads(grid, work, episode)
    for allowed in mask:
        count += allowed
    return count


@jit_shared
def mask_stage(grid: Grid, work: Work, episode: Episode, stage: int) -> int:
    """Mask the choices of `stage` that lead to no legal step, or with the shield to no secure one.

    Returns how many are left. Where no secure step exists the shield lets the legal ones through,
    and where none is legal only "nothing" is left.
    """
    count = _mask_stage(grid, work, episode, stage, SIMULATED) if episode.options[0].shield else 0
    if count == 0:
        count = _mask_stage(grid, work, episode, stage, 0)
    if count == 0:
        episode.mask[0], count = True, 1
    return count

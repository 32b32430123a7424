"""Between the padded actions and masks and a grid's own, and the stages of the sequential encoding."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import FIRST_SETPOINT, LINE, LOAD, NONE, SIMULATED, UNIT
from restore_env._engine.arrays.vectors import copy_into, set_move, set_order
from restore_env._engine.arrays.work import Work
from restore_env._engine.queries.hints import dead_bus
from restore_env._engine.rules.switching import can_join
from restore_env._greedy.guide import Guide
from restore_env._jit.jit import Row, jit_inner
from restore_env.envs.layout import (
    FIRST_LEVEL_STAGE,
    LOAD_STAGE,
    SEQUENTIAL,
    STAGE_PARTS,
    UNIT_STAGE,
    Episode,
    Padded,
    first_choice,
    level_mw,
    part_size,
    stage_count,
)
from restore_env.envs.masks import completable, mask_stage
from restore_env.envs.observations.layout import Overview
from restore_env.envs.observations.ratios import fits_now


@jit_inner
def _room_for(room: Row, part: int) -> int:
    return (room.lines, room.loads, room.units, room.batteries)[part]


@jit_inner
def _first_padded(room: Row, part: int) -> int:
    first = 1
    for earlier in range(part):
        first += _room_for(room, earlier)
    return first


@jit_inner
def _pad_parts(grid: Grid, episode: Episode, padded: Padded) -> None:
    room, levels, own, at = padded.room[0], episode.options[0].levels, 0, 0
    for part in range(FIRST_SETPOINT):
        for seat in range(room.seats):
            for index in range(1 + part_size(grid, part) * (seat < grid.spec[0].operators)):
                padded.mask[at + index] = episode.mask[own + index]
            at += 1 + _room_for(room, part)
        own += 1 + part_size(grid, part)
    for index in range(len(padded.mask) - at):
        padded.mask[at + index] = (
            episode.mask[own + index] if own + index < len(episode.mask) else index % (levels + 1) == 0
        )


@jit_inner
def pad_mask(grid: Grid, episode: Episode, padded: Padded) -> None:
    if len(padded.mask) == len(episode.mask):  # nothing is padded
        copy_into(padded.mask, episode.mask)
        return
    for at in range(len(padded.mask)):
        padded.mask[at] = False
    if episode.options[0].encoding != SEQUENTIAL:
        _pad_parts(grid, episode, padded)
        return
    padded.mask[0] = episode.mask[0]
    for part in range(FIRST_SETPOINT + 1):
        own, first = first_choice(grid, part), _first_padded(padded.room[0], part)
        for index in range(part_size(grid, part) if part < FIRST_SETPOINT else len(episode.mask) - own):
            padded.mask[first + index] = episode.mask[own + index]


@jit_inner
def decode_parts(grid: Grid, episode: Episode, padded: Padded) -> None:
    """An order for an element or an operator that the member's grid does not have counts as none."""
    room, action = padded.room[0], padded.action
    set_move(episode.move, NONE, NONE, NONE, NONE)
    for part in range(FIRST_SETPOINT):
        for seat in range(min(grid.spec[0].operators, room.seats)):
            index = action[part * room.seats + seat] - 1
            set_order(grid, episode.move, part, seat, index if index < part_size(grid, part) else NONE)
    for index in range(0 if episode.options[0].auto_setpoints else len(grid.batteries)):
        level = action[FIRST_SETPOINT * room.seats + index] - 1
        if level >= 0:
            episode.move[FIRST_SETPOINT + index] = level_mw(grid.batteries[index], level, episode.options[0].levels)


@jit_inner
def _is_vetoed(episode: Episode, part: int, index: int) -> bool:
    return episode.vetoed[index] if part == UNIT else part == LOAD and episode.loads_vetoed[0]


@jit_inner
def _mask_reachable(grid: Grid, episode: Episode, part: int) -> int:
    count, first = 1, first_choice(grid, part)
    for at in range(len(episode.mask)):
        episode.mask[at] = at == 0
    for index in range(part_size(grid, part)):
        episode.mask[first + index] = can_join(grid, episode.state, episode.move, part, index)
        episode.mask[first + index] &= not _is_vetoed(episode, part, index)
        count += episode.mask[first + index]
    return count


@jit_inner
def open_stage(grid: Grid, work: Work, episode: Episode, stage: int, seat: int) -> bool:
    """Move on to the first stage from this one that offers more than "nothing". False if there is none."""
    progress = episode.progress[0]
    for candidate in range(stage, stage_count(grid, episode)):
        progress.stage, progress.seat, seat = candidate, seat, 0
        progress.unchecked = episode.options[0].lazy != 0 and progress.stage < FIRST_LEVEL_STAGE
        if progress.unchecked:
            count = _mask_reachable(grid, episode, STAGE_PARTS[progress.stage])
        else:
            count = mask_stage(grid, work, episode, progress.stage)
        if count > 1 or not episode.mask[0]:
            return True
    return False


@jit_inner
def _largest_block(grid: Grid, guide: Guide, episode: Episode, overview: Overview, bus: int) -> int:
    """That seems to fit into this step, on one bus or with `NONE` on any."""
    best, most_mw = NONE, 0.0
    for index, load in enumerate(grid.loads):
        if fits_now(guide, overview, load) and load.mw > most_mw and bus in (NONE, load.bus):
            if can_join(grid, episode.state, episode.move, LOAD, index):
                best, most_mw = index, load.mw
    return best


@jit_inner
def _passes(grid: Grid, work: Work, guide: Guide, episode: Episode, overview: Overview, index: int) -> bool:
    """Whether the lazy shield lets the choice of `index` through, which is in the episode's move.

    The shield that looks ahead checks the whole step anyway. So it tries an order only alone and with the likeliest
    pick-ups, and "nothing" only when no other order can follow. Trying 32 ways made plans in AC seven times as slow.
    """
    stage = episode.progress[0].stage
    if not episode.options[0].ahead or stage == LOAD_STAGE:
        return completable(grid, work, episode, stage, SIMULATED)
    if index == NONE or completable(grid, work, episode, LOAD_STAGE, SIMULATED):
        return True
    reached = dead_bus(episode.state, grid.lines[index]) if STAGE_PARTS[stage] == LINE else NONE
    holds, tried = False, NONE
    for bus in (reached, NONE):
        load = _largest_block(grid, guide, episode, overview, bus)
        if not holds and load not in (NONE, tried):
            set_order(grid, episode.move, LOAD, 0, load)
            holds, tried = completable(grid, work, episode, LOAD_STAGE, SIMULATED), load
    set_order(grid, episode.move, LOAD, 0, NONE)
    return holds


@jit_inner
def _strike(grid: Grid, work: Work, episode: Episode, own: int) -> None:
    """A lazy shield has found a choice insecure. Once all are, the exact mask lets the legal ones through."""
    episode.mask[own], left = False, False
    for allowed in episode.mask:
        left |= allowed
    if not left:
        episode.progress[0].unchecked = False
        mask_stage(grid, work, episode, episode.progress[0].stage)
    episode.progress[0].struck = True


@jit_inner
def take_choice(grid: Grid, work: Work, guide: Guide, episode: Episode, overview: Overview, padded: Padded) -> bool:
    """True once the step is whole. A masked choice counts as the first that is allowed."""
    progress, choice = episode.progress[0], padded.action[0]
    stage, seat = progress.stage, progress.seat
    if not padded.mask[choice]:
        choice, progress.replaced = 0, True
        while not padded.mask[choice]:
            choice += 1
    if stage >= FIRST_LEVEL_STAGE:
        battery, level = stage - FIRST_LEVEL_STAGE, choice - _first_padded(padded.room[0], FIRST_SETPOINT)
        setpoint = level_mw(grid.batteries[battery], level, episode.options[0].levels)
        episode.move[FIRST_SETPOINT + battery] = setpoint if choice > 0 else np.nan
        return not open_stage(grid, work, episode, stage + 1, 0)
    part = STAGE_PARTS[stage]
    index = choice - _first_padded(padded.room[0], part) if choice > 0 else NONE
    set_order(grid, episode.move, part, seat, index)
    if progress.unchecked and not _passes(grid, work, guide, episode, overview, index):
        set_order(grid, episode.move, part, seat, NONE)
        _strike(grid, work, episode, first_choice(grid, part) + index if choice > 0 else 0)
        return False
    more = choice > 0 and seat + 1 < min(grid.spec[0].operators, padded.room[0].seats)
    return not open_stage(grid, work, episode, stage + (not more), (seat + 1) * more)


@jit_inner
def take_back_starts(grid: Grid, work: Work, episode: Episode) -> None:
    """Have the step chosen again from its starts on. Where nothing is left to choose, that is a choice of nothing."""
    for seat in range(grid.spec[0].operators):
        set_order(grid, episode.move, UNIT, seat, NONE)
        set_order(grid, episode.move, LOAD, seat, NONE)
    for index in range(len(grid.batteries)):
        episode.move[FIRST_SETPOINT + index] = np.nan
    if not open_stage(grid, work, episode, UNIT_STAGE, 0):
        offer_nothing(episode)
    episode.progress[0].struck = True


@jit_inner
def offer_nothing(episode: Episode) -> None:
    episode.progress[0].stage, episode.progress[0].unchecked = LOAD_STAGE, False
    for at in range(len(episode.mask)):
        episode.mask[at] = at == 0

"""Starting and advancing episodes. The single env is a batch of one, so both run exactly this code."""

import numpy as np

from restore_env._aids.setpoints import BANKING, OFFSETTING, choose_setpoints
from restore_env._arrays.grid import Grid
from restore_env._arrays.layout import (
    ALREADY_ON,
    DELAY,
    END,
    FINE,
    FIRST_SETPOINT,
    LINE,
    LOAD,
    NO_EVENT,
    NO_LIVE_PATH,
    NONE,
    RUNNING,
    SIMULATED,
)
from restore_env._arrays.vectors import copy_into, order_at, order_fault, set_move, set_order
from restore_env._arrays.work import Work
from restore_env._compiling.bundle import nth
from restore_env._compiling.jit import Array, jit, jit_inner, jit_shared
from restore_env._rules.arrivals import start
from restore_env._rules.switching import strike_refused
from restore_env._rules.transition import transition
from restore_env.envs.layout import (
    EVENT_CLUE,
    FIRST_LEVEL_STAGE,
    MULTI_DISCRETE,
    REFUSAL_CLUE,
    SEQUENTIAL,
    STAGE_PARTS,
    Episode,
    first_choice,
    level_mw,
)
from restore_env.envs.masks import mask_parts, mask_stage
from restore_env.envs.observation import observe


@jit_inner
def _stages(grid: Grid, episode: Episode) -> int:
    return FIRST_LEVEL_STAGE + (0 if episode.options[0].auto_setpoints else len(grid.batteries))


@jit_inner
def _next_open_stage(grid: Grid, work: Work, episode: Episode, stage: int) -> bool:
    """Move on to the first stage from `stage` that offers more than "nothing". False if there is none."""
    for candidate in range(stage, _stages(grid, episode)):
        episode.progress[0].stage = candidate
        if mask_stage(grid, work, episode, candidate) > 1 or not episode.mask[0]:
            return True
    return False


@jit_inner
def _begin_step(grid: Grid, work: Work, episode: Episode) -> None:
    set_move(episode.move, NONE, NONE, NONE, NONE)
    episode.progress[0].stage = 0
    if episode.options[0].encoding != SEQUENTIAL:
        mask_parts(grid, episode)
    elif episode.state[END] == RUNNING:
        _next_open_stage(grid, work, episode, 0)
    else:
        for at in range(len(episode.mask)):
            episode.mask[at] = at == 0


@jit_inner
def _choose(grid: Grid, work: Work, episode: Episode) -> bool:
    """Take one choice of the sequential encoding. True once the step is whole.

    A masked choice counts as the first that is allowed, which is "nothing" wherever that is.
    """
    choice, stage = episode.action[0], episode.progress[0].stage
    if not episode.mask[choice]:
        choice, episode.progress[0].replaced = 0, True
        while not episode.mask[choice]:
            choice += 1
    if choice > 0 and stage < FIRST_LEVEL_STAGE:
        episode.move[STAGE_PARTS[stage]] = choice - first_choice(grid, STAGE_PARTS[stage])
    elif choice > 0:
        battery, level = stage - FIRST_LEVEL_STAGE, choice - first_choice(grid, FIRST_SETPOINT)
        episode.move[FIRST_SETPOINT + battery] = level_mw(grid.batteries[battery], level, episode.options[0].levels)
    return not _next_open_stage(grid, work, episode, stage + 1)


@jit_inner
def _decode(grid: Grid, episode: Episode) -> None:
    action = episode.action
    set_move(episode.move, action[0] - 1, action[1] - 1, action[2] - 1, action[3] - 1)
    for index in range(len(action) - FIRST_SETPOINT):
        level = action[FIRST_SETPOINT + index] - 1
        if level >= 0:
            episode.move[FIRST_SETPOINT + index] = level_mw(grid.batteries[index], level, episode.options[0].levels)


@jit_shared
def settle(grid: Grid, work: Work, episode: Episode, move: Array) -> bool:
    """Make the transition of `move`, with the env's own setpoints if it is to choose them."""
    before, state = episode.before, episode.state
    if episode.options[0].auto_setpoints and len(grid.batteries) > 0:
        if choose_setpoints(grid, work, before, move, state, BANKING, SIMULATED):
            return True
        # What the env would drop anyway must not decide the setpoints.
        for at in range(len(grid.batteries)):
            move[FIRST_SETPOINT + at] = np.nan
        asked = episode.stepping_asked
        copy_into(asked, move)
        if not choose_setpoints(grid, work, before, move, state, OFFSETTING, 0):
            transition(grid, work, before, asked, state, 0)
            strike_refused(grid, work, move)
            choose_setpoints(grid, work, before, move, state, BANKING, SIMULATED)
            for part in range(FIRST_SETPOINT):
                for seat in range(grid.spec[0].operators):
                    set_order(grid, move, part, seat, order_at(grid, asked, part, seat))
    return transition(grid, work, before, move, state, SIMULATED)


@jit_inner
def clue_of(truth: Grid, work: Work) -> int:
    """What the last transition has shown of the truth that its state does not keep, as the bits of `clue`."""
    clue = 0
    if truth.spec[0].eventful:
        for event in work.events[: len(truth.units)]:
            if event.kind != NO_EVENT:
                clue |= EVENT_CLUE
    for seat in range(truth.spec[0].operators):
        for part in (LINE, LOAD):
            if order_fault(truth, work.faults, part, seat).reason not in (FINE, ALREADY_ON, NO_LIVE_PATH):
                clue |= REFUSAL_CLUE
    return clue


@jit_inner
def _commit(grid: Grid, truth: Grid, work: Work, episode: Episode) -> None:
    options, progress, move = episode.options[0], episode.progress[0], episode.last_move
    copy_into(episode.before, episode.state)
    copy_into(move, episode.move)
    if not settle(grid, work, episode, move) and options.shield and move[LOAD] != NONE:
        # The mask took this load as secure for being smaller than a secure one, and it is not.
        move[LOAD] = NONE
        progress.shielded = settle(grid, work, episode, move)
        if not progress.shielded:
            copy_into(move, episode.move)
            settle(grid, work, episode, move)
    if options.hides_events:
        transition(truth, work, episode.before, move, episode.state, SIMULATED)
        progress.clue = clue_of(truth, work)
    outcome, response = work.outcome[0], work.response[0]
    progress.stepped, progress.secure, progress.end = True, outcome.secure, episode.state[END]
    progress.cost, progress.nadir_hz, progress.zenith_hz = outcome.violation, response.nadir_hz, response.zenith_hz
    progress.reward = (episode.before[DELAY] - episode.state[DELAY]) / options.reward_scale
    progress.reward -= 0.0 if outcome.secure else options.insecure_penalty


@jit
def present(grids: Grid, work: Work, episodes: Episode, members: Array, restart: bool) -> None:
    """Open the next step of the episodes listed in `members`, from their beginning if `restart`."""
    for member in members:
        grid, episode = nth(grids, member), nth(episodes, member)
        if restart:
            start(grid, episode.state)
        episode.progress[0].end = episode.state[END]
        _begin_step(grid, work, episode)
        observe(grid, episode)


@jit
def advance(
    grids: Grid, truths: Grid, work: Work, aside: Work, episodes: Episode, first: int, last: int, decode: bool
) -> None:
    """Apply each episode's `action`, or without `decode` its `move`.

    The last transition's outcome stays in `work`; masks are worked out in `aside`. Where the env hides events, only
    `truths` have them.
    """
    for member in range(first, last):
        grid, episode = nth(grids, member), nth(episodes, member)
        progress = episode.progress[0]
        progress.stepped = progress.shielded = progress.replaced = progress.clue = False
        progress.reward = progress.cost = progress.nadir_hz = progress.zenith_hz = 0.0
        progress.secure, progress.end = True, episode.state[END]
        if episode.state[END] != RUNNING:
            continue
        if decode and episode.options[0].encoding == MULTI_DISCRETE:
            _decode(grid, episode)
        if not decode or episode.options[0].encoding != SEQUENTIAL or _choose(grid, aside, episode):
            _commit(grid, nth(truths, member), work, episode)
            _begin_step(grid, aside, episode)
        progress.delay = episode.state[DELAY]
        observe(grid, episode)

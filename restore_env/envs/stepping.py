"""Starting and advancing episodes. Masks, shields and observations see only the grid as it is known."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import (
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
    STRICT,
)
from restore_env._engine.arrays.vectors import copy_into, order_at, order_fault, set_move, set_order
from restore_env._engine.arrays.work import Work
from restore_env._engine.queries.learning import learn, try_lines
from restore_env._engine.queries.setpoints import BANKING, OFFSETTING, choose_setpoints
from restore_env._engine.rules.arrivals import start
from restore_env._engine.rules.switching import strike_refused
from restore_env._engine.rules.transition import transition
from restore_env._greedy.guide import Guide
from restore_env._jit.bundle import nth
from restore_env._jit.jit import Array, jit, jit_inner, jit_shared
from restore_env.envs.choices import decode_parts, offer_nothing, open_stage, pad_mask, take_back_starts, take_choice
from restore_env.envs.layout import (
    AS_MOVED,
    CHOOSE,
    COMMIT,
    EVENT_CLUE,
    MULTI_DISCRETE,
    NO_PROPOSAL,
    REFUSAL_CLUE,
    RESUME,
    SEQUENTIAL,
    START,
    VETO,
    Episode,
    Padded,
)
from restore_env.envs.masks import mask_parts
from restore_env.envs.observations.layout import Overview
from restore_env.envs.observations.overview import take_overview
from restore_env.envs.observations.prospects import find_prospects
from restore_env.envs.observations.writing import observe
from restore_env.envs.shield.dangers import kind_of_proposal

_NOTHING, _MAKE, _REPORT = range(3)
"""What is left to do about a step: nothing yet, to make it on the true grid, or only to report it."""


@jit_inner
def _begin_step(known: Grid, work: Work, guide: Guide, episode: Episode, overview: Overview, padded: Padded) -> None:
    progress = episode.progress[0]
    set_move(episode.move, NONE, NONE, NONE, NONE)
    progress.stage = progress.seat = progress.no_choice = 0
    if padded.room[0].overview:
        take_overview(known, work, guide, overview, episode.state)
    if padded.room[0].prospects:
        find_prospects(known, work, guide, overview, episode.state)
    for index in range(len(episode.vetoed)):
        episode.vetoed[index] = False
    episode.loads_vetoed[0] = False
    if episode.options[0].encoding != SEQUENTIAL:
        mask_parts(known, episode)
    elif episode.state[END] != RUNNING or not open_stage(known, work, episode, 0, 0):
        offer_nothing(episode)
        progress.no_choice = True


@jit_shared
def _settle(grid: Grid, work: Work, episode: Episode, move: Array) -> bool:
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
def _clue_of(truth: Grid, work: Work) -> int:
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
def _is_certain(known: Grid, episode: Episode) -> bool:
    """Whether a step on the known grid is the true one."""
    return not episode.options[0].hides and known.spec[0].forecast_error == 0


@jit_inner
def _holds(known: Grid, work: Work, episode: Episode, move: Array) -> bool:
    """Whether `move` is secure. Where the truth may differ, or the shield looks ahead, no order may be rejected."""
    secure = _settle(known, work, episode, move)
    if _is_certain(known, episode) and not episode.options[0].ahead:
        return secure
    return transition(known, work, episode.before, move, episode.state, SIMULATED | STRICT)


@jit_inner
def _try_step(known: Grid, work: Work, episode: Episode) -> bool:
    """Make `last_move` on the known grid, with any setpoints of the env's. False if the shield finds it insecure.

    The mask takes a block as secure for being smaller than a secure one. If it is not, the shield leaves it out here.
    """
    options, move = episode.options[0], episode.last_move
    if not options.shield:
        if _is_certain(known, episode) or (options.auto_setpoints and len(known.batteries) > 0):
            _settle(known, work, episode, move)
        return True
    seat = known.spec[0].operators - 1
    while seat >= 0 and order_at(known, move, LOAD, seat) == NONE:
        seat -= 1
    holds = _holds(known, work, episode, move)
    if not holds and seat >= 0:
        set_order(known, move, LOAD, seat, NONE)
        episode.progress[0].shielded = holds = _holds(known, work, episode, move)
        if not holds:
            copy_into(move, episode.move)
            _settle(known, work, episode, move)
    return holds


@jit_inner
def _make_true_step(known: Grid, truth: Grid, work: Work, episode: Episode) -> None:
    """Make `last_move` on the true grid, and learn what it shows."""
    if not episode.options[0].hides:
        transition(truth, work, episode.before, episode.last_move, episode.state, SIMULATED)
        return
    copy_into(episode.real_before, episode.real)
    try_lines(known, truth, work, episode.before, episode.last_move, episode.state, episode.learned)
    transition(truth, work, episode.real_before, episode.last_move, episode.real, SIMULATED)
    episode.progress[0].clue = _clue_of(truth, work)
    learn(known, truth, episode.real, episode.state, episode.learned)
    if episode.real[END] != RUNNING:  # no choice follows, so the score can be the true one
        episode.state[DELAY] = episode.real[DELAY]


@jit_inner
def _report_no_step(episode: Episode) -> None:
    progress = episode.progress[0]
    progress.stepped = progress.shielded = progress.replaced = progress.struck = progress.clue = False
    progress.reward = progress.cost = progress.nadir_hz = progress.zenith_hz = 0.0
    progress.secure, progress.end = True, episode.state[END]


@jit_inner
def _report_step(work: Work, episode: Episode) -> None:
    options, progress, outcome, response = episode.options[0], episode.progress[0], work.outcome[0], work.response[0]
    progress.stepped, progress.secure, progress.end = True, outcome.secure, episode.state[END]
    progress.cost, progress.nadir_hz, progress.zenith_hz = outcome.violation, response.nadir_hz, response.zenith_hz
    progress.reward = (episode.before[DELAY] - episode.state[DELAY]) / options.reward_scale
    progress.reward -= 0.0 if outcome.secure else options.insecure_penalty


@jit_inner
def _take_action(
    known: Grid, work: Work, guide: Guide, episode: Episode, overview: Overview, padded: Padded, order: int
) -> bool:
    """Add the member's action to the episode's `move`. True if that is then a whole step."""
    encoding = episode.options[0].encoding
    _report_no_step(episode)
    if episode.state[END] != RUNNING:
        return False
    if order != AS_MOVED and encoding == MULTI_DISCRETE:
        decode_parts(known, episode, padded)
    return order == AS_MOVED or encoding != SEQUENTIAL or take_choice(known, work, guide, episode, overview, padded)


@jit_inner
def _propose(
    known: Grid, work: Work, aside: Work, guide: Guide, episode: Episode, overview: Overview, order: int
) -> int:
    """Try the whole step in `move`, and return what is left to do about it."""
    progress, ahead = episode.progress[0], episode.options[0].ahead
    copy_into(episode.before, episode.state)
    copy_into(episode.last_move, episode.move)
    holds = _try_step(known, work, episode)
    if ahead and order != AS_MOVED:
        copy_into(overview.proposed, episode.state)
        progress.proposal = kind_of_proposal(known, aside, guide, overview, episode.before, holds)
    progress.stepped = progress.proposal == NO_PROPOSAL
    if order == CHOOSE or not progress.stepped:
        copy_into(episode.state, episode.before)
        return _NOTHING
    return _REPORT if _is_certain(known, episode) and (holds or not ahead) else _MAKE


@jit
def run(
    knowns: Grid,
    truths: Grid,
    guides: Guide,
    overviews: Overview,
    episodes: Episode,
    rows: Padded,
    work: Work,
    aside: Work,
    members: Array,
    order: int,
) -> None:
    """Carry out one order on each of the `members`. The last step's outcome stays in `work`, as masks use `aside`."""
    for at in members:
        known, truth, guide = nth(knowns, at), nth(truths, at), nth(guides, at)
        overview, episode, padded = nth(overviews, at), nth(episodes, at), nth(rows, at)
        progress, begins = episode.progress[0], order in (START, RESUME)
        progress.proposal, left = NO_PROPOSAL, _MAKE if order == COMMIT else _NOTHING
        if order == START:
            start(truth, episode.real)
        if begins:
            if episode.options[0].hides:
                learn(known, truth, episode.real, episode.state, episode.learned)
            _report_no_step(episode)
        elif order == VETO:
            take_back_starts(known, aside, episode)
        elif order != COMMIT and _take_action(known, aside, guide, episode, overview, padded, order):
            left = _propose(known, work, aside, guide, episode, overview, order)
        if left == _MAKE:
            _make_true_step(known, truth, work, episode)
        if left != _NOTHING:
            _report_step(work, episode)
        if begins or left != _NOTHING:
            _begin_step(known, aside, guide, episode, overview, padded)
        if progress.proposal == NO_PROPOSAL:
            pad_mask(known, episode, padded)
            observe(known, aside, guide, episode, overview, padded)
            progress.delay = episode.state[DELAY]
        copy_into(padded.progress, episode.progress)

"""Starting and advancing episodes. Masks, shields and features see only the grid as it is known."""

from restore_env._aids.fallback.guide import Guide
from restore_env._aids.learning import learn, try_lines
from restore_env._arrays.grid import Grid
from restore_env._arrays.layout import DELAY, END, LOAD, NONE, RUNNING, SIMULATED, STRICT
from restore_env._arrays.vectors import copy_into, order_at, set_move, set_order
from restore_env._arrays.work import Work
from restore_env._compiling.bundle import nth
from restore_env._compiling.jit import Array, jit, jit_inner
from restore_env._rules.arrivals import start
from restore_env._rules.transition import transition
from restore_env.envs.layout import MULTI_DISCRETE, NO_PROPOSAL, SEQUENTIAL, Episode
from restore_env.envs.masks import mask_parts
from restore_env.envs.stepping import clue_of, settle
from restore_env.envs.v1.choices import decode_parts, offer_nothing, open_stage, pad_mask, take_back_starts, take_choice
from restore_env.envs.v1.dangers import kind_of_proposal
from restore_env.envs.v1.features import write_features
from restore_env.envs.v1.layout import AS_MOVED, CHOOSE, COMMIT, RESUME, START, VETO, Member
from restore_env.envs.v1.overview import overview
from restore_env.envs.v1.prospects import find_prospects


@jit_inner
def _begin_step(known: Grid, work: Work, guide: Guide, episode: Episode, member: Member) -> None:
    set_move(episode.move, NONE, NONE, NONE, NONE)
    episode.progress[0].stage = episode.progress[0].seat = 0
    overview(known, work, guide, member, episode.state)
    if member.room[0].version > 1:
        find_prospects(known, work, guide, member, episode.state)
    for index in range(len(member.vetoed)):
        member.vetoed[index] = False
    member.loads_vetoed[0] = False
    if episode.options[0].encoding != SEQUENTIAL:
        mask_parts(known, episode)
    elif episode.state[END] != RUNNING or not open_stage(known, work, episode, member, 0, 0):
        offer_nothing(episode)


@jit_inner
def _holds(known: Grid, work: Work, episode: Episode, move: Array) -> bool:
    settle(known, work, episode, move)
    return transition(known, work, episode.before, move, episode.state, SIMULATED | STRICT)


@jit_inner
def _complete(known: Grid, work: Work, episode: Episode, move: Array) -> bool:
    """Give the move any setpoints of the env's. The shield leaves out a last load that it took as secure unseen.

    False if the shield is on, and the move is not secure all the same.
    """
    options = episode.options[0]
    if not options.shield:
        if options.auto_setpoints and len(known.batteries) > 0:
            settle(known, work, episode, move)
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
            settle(known, work, episode, move)
    return holds


@jit_inner
def _commit(known: Grid, truth: Grid, work: Work, episode: Episode, member: Member) -> None:
    options, progress, move = episode.options[0], episode.progress[0], episode.last_move
    copy_into(member.real_before, member.real)
    try_lines(known, truth, work, episode.before, move, episode.state, member.learned)
    transition(truth, work, member.real_before, move, member.real, SIMULATED)
    progress.clue = clue_of(truth, work)
    learn(known, truth, member.real, episode.state, member.learned)
    if member.real[END] != RUNNING:  # no choice follows, so the score can be the true one
        episode.state[DELAY] = member.real[DELAY]
    outcome, response = work.outcome[0], work.response[0]
    progress.secure, progress.end = outcome.secure, episode.state[END]
    progress.cost, progress.nadir_hz, progress.zenith_hz = outcome.violation, response.nadir_hz, response.zenith_hz
    progress.reward = (episode.before[DELAY] - episode.state[DELAY]) / options.reward_scale
    progress.reward -= 0.0 if outcome.secure else options.insecure_penalty


@jit_inner
def _take(known: Grid, work: Work, aside: Work, guide: Guide, episode: Episode, member: Member, order: int) -> bool:
    """True if a step is to be made."""
    progress, encoding = episode.progress[0], episode.options[0].encoding
    progress.stepped = progress.shielded = progress.replaced = progress.struck = progress.clue = False
    progress.reward = progress.cost = progress.nadir_hz = progress.zenith_hz = 0.0
    progress.secure, progress.end = True, episode.state[END]
    if episode.state[END] != RUNNING:
        return False
    if order != AS_MOVED and encoding == MULTI_DISCRETE:
        decode_parts(known, episode, member)
    if order != AS_MOVED and encoding == SEQUENTIAL and not take_choice(known, aside, guide, episode, member):
        return False
    copy_into(episode.before, episode.state)
    copy_into(episode.last_move, episode.move)
    holds = _complete(known, work, episode, episode.last_move)
    if member.room[0].ahead and order != AS_MOVED:
        copy_into(member.proposed, episode.state)
        progress.proposal = kind_of_proposal(known, aside, guide, member, episode.before, holds)
    progress.stepped = progress.proposal == NO_PROPOSAL
    if order == CHOOSE or not progress.stepped:
        copy_into(episode.state, episode.before)
        return False
    return True


@jit
def run(
    knowns: Grid, truths: Grid, works: Work, guides: Guide, episodes: Episode, members: Member, which: Array, order: int
) -> None:
    """Carry out one order on the episodes listed. Each has two works: its outcome stays in the first."""
    for at in which:
        known, truth, guide = nth(knowns, at), nth(truths, at), nth(guides, at)
        work, aside, episode, member = nth(works, 2 * at), nth(works, 2 * at + 1), nth(episodes, at), nth(members, at)
        progress, begins = episode.progress[0], order in (START, RESUME)
        progress.proposal = NO_PROPOSAL
        if order == START:
            start(truth, member.real)
        if begins:
            learn(known, truth, member.real, episode.state, member.learned)
            progress.stepped, progress.end = False, episode.state[END]
        elif order == VETO:
            take_back_starts(known, aside, episode, member)
        elif order == COMMIT or _take(known, work, aside, guide, episode, member, order):
            _commit(known, truth, work, episode, member)
            progress.stepped = begins = True
        if progress.proposal != NO_PROPOSAL:
            continue
        if begins:
            _begin_step(known, aside, guide, episode, member)
        pad_mask(known, episode, member)
        write_features(known, aside, guide, episode, member)
        episode.progress[0].delay = episode.state[DELAY]

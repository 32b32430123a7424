"""Starting and advancing v1 episodes. Each has a grid as it is known, which is all that masks and features see."""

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
from restore_env.envs.layout import LOAD_STAGE, MULTI_DISCRETE, SEQUENTIAL, Episode
from restore_env.envs.masks import mask_parts
from restore_env.envs.stepping import settle
from restore_env.envs.v1.choices import decode_parts, open_stage, pad_mask, take_choice
from restore_env.envs.v1.features import write_features
from restore_env.envs.v1.layout import AS_MOVED, CHOOSE, RESUME, START, Member
from restore_env.envs.v1.overview import overview


@jit_inner
def _begin_step(known: Grid, work: Work, guide: Guide, episode: Episode, member: Member) -> None:
    set_move(episode.move, NONE, NONE, NONE, NONE)
    episode.progress[0].stage = episode.progress[0].seat = 0
    overview(known, work, guide, member, episode.state)
    if episode.options[0].encoding != SEQUENTIAL:
        mask_parts(known, episode)
    elif episode.state[END] != RUNNING or not open_stage(known, work, episode, member, 0, 0):
        episode.progress[0].stage, episode.progress[0].unchecked = LOAD_STAGE, False
        for at in range(len(episode.mask)):
            episode.mask[at] = at == 0


@jit_inner
def _holds(known: Grid, work: Work, episode: Episode, move: Array) -> bool:
    settle(known, work, episode, move)
    return transition(known, work, episode.before, move, episode.state, SIMULATED | STRICT)


@jit_inner
def _complete(known: Grid, work: Work, episode: Episode, move: Array) -> None:
    """Give the move any setpoints of the env's. The shield leaves out a last load that it took as secure unseen."""
    options = episode.options[0]
    if not options.shield:
        if options.auto_setpoints and len(known.batteries) > 0:
            settle(known, work, episode, move)
        return
    seat = known.spec[0].operators - 1
    while seat >= 0 and order_at(known, move, LOAD, seat) == NONE:
        seat -= 1
    if not _holds(known, work, episode, move) and seat >= 0:
        set_order(known, move, LOAD, seat, NONE)
        episode.progress[0].shielded = _holds(known, work, episode, move)
        if not episode.progress[0].shielded:
            copy_into(move, episode.move)
            settle(known, work, episode, move)


@jit_inner
def _commit(known: Grid, truth: Grid, work: Work, episode: Episode, member: Member) -> None:
    options, progress, move = episode.options[0], episode.progress[0], episode.last_move
    copy_into(member.real_before, member.real)
    try_lines(known, truth, work, episode.before, move, episode.state, member.learned)
    transition(truth, work, member.real_before, move, member.real, SIMULATED)
    learn(known, truth, member.real, episode.state, member.learned)
    if member.real[END] != RUNNING:  # no choice follows, so the score can be the true one
        episode.state[DELAY] = member.real[DELAY]
    outcome, response = work.outcome[0], work.response[0]
    progress.secure, progress.end = outcome.secure, episode.state[END]
    progress.cost, progress.nadir_hz, progress.zenith_hz = outcome.violation, response.nadir_hz, response.zenith_hz
    progress.reward = (episode.before[DELAY] - episode.state[DELAY]) / options.reward_scale
    progress.reward -= 0.0 if outcome.secure else options.insecure_penalty


@jit_inner
def _take(known: Grid, truth: Grid, work: Work, aside: Work, episode: Episode, member: Member, order: int) -> bool:
    """True if a step was made."""
    progress, encoding = episode.progress[0], episode.options[0].encoding
    progress.stepped = progress.shielded = progress.replaced = progress.struck = False
    progress.reward = progress.cost = progress.nadir_hz = progress.zenith_hz = 0.0
    progress.secure, progress.end = True, episode.state[END]
    if episode.state[END] != RUNNING:
        return False
    if order != AS_MOVED and encoding == MULTI_DISCRETE:
        decode_parts(known, episode, member)
    if order != AS_MOVED and encoding == SEQUENTIAL and not take_choice(known, aside, episode, member):
        return False
    copy_into(episode.before, episode.state)
    copy_into(episode.last_move, episode.move)
    _complete(known, work, episode, episode.last_move)
    progress.stepped = True
    if order == CHOOSE:
        copy_into(episode.state, episode.before)
        return False
    _commit(known, truth, work, episode, member)
    return True


@jit
def run(
    knowns: Grid, truths: Grid, works: Work, guides: Guide, episodes: Episode, members: Member, which: Array, order: int
) -> None:
    """Carry out one order on the episodes listed. Each has two works: its outcome stays in the first."""
    for at in which:
        known, truth, guide = nth(knowns, at), nth(truths, at), nth(guides, at)
        work, aside, episode, member = nth(works, 2 * at), nth(works, 2 * at + 1), nth(episodes, at), nth(members, at)
        if order == START:
            start(truth, member.real)
        if order in (START, RESUME):
            learn(known, truth, member.real, episode.state, member.learned)
            episode.progress[0].stepped, episode.progress[0].end = False, episode.state[END]
        if order in (START, RESUME) or _take(known, truth, work, aside, episode, member, order):
            _begin_step(known, aside, guide, episode, member)
        pad_mask(known, episode, member)
        write_features(known, aside, guide, episode, member)
        episode.progress[0].delay = episode.state[DELAY]

"""Writing an observation: the groups of columns that were asked for, and the mask."""

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import SERVED_MW, STEP, WEIGHT_OFF
from restore_env._engine.arrays.work import Work
from restore_env._engine.rules.switching import switch
from restore_env._greedy.guide import Guide
from restore_env._jit.jit import jit_inner, jit_on_demand
from restore_env.envs.layout import SEQUENTIAL, Episode, Padded
from restore_env.envs.observations.columns import Progress, index_of
from restore_env.envs.observations.elements import write_elements
from restore_env.envs.observations.further import write_further
from restore_env.envs.observations.layout import Overview
from restore_env.envs.observations.network import write_network
from restore_env.envs.observations.paper import write_paper
from restore_env.envs.observations.rows import put_row, rows_of

_PROGRESS = index_of(Progress)


@jit_on_demand("overview")
def write_any_grid(grid: Grid, work: Work, guide: Guide, episode: Episode, overview: Overview, padded: Padded) -> None:
    """After `take_overview`. It leaves the step so far switched into `overview.trial_state`."""
    switch(grid, work, episode.state, episode.move, overview.trial_state)
    write_network(grid, work, guide, episode, overview, padded)
    write_elements(grid, work, guide, episode, overview, padded)


@jit_inner
def observe(grid: Grid, work: Work, guide: Guide, episode: Episode, overview: Overview, padded: Padded) -> None:
    """Rows past the grid's own stay 0."""
    state, options, room = episode.state, episode.options[0], padded.room[0]
    values = Progress(
        time=state[STEP] / grid.spec[0].max_steps,
        served=state[SERVED_MW] / options.served_mw,
        weight_off=state[WEIGHT_OFF] / options.reward_scale,
    )
    put_row(rows_of(padded, _PROGRESS), 0, values)
    if room.paper_columns:
        write_paper(grid, episode, padded)
    if room.overview:
        write_any_grid(grid, work, guide, episode, overview, padded)
    if room.prospects:
        write_further(grid, work, guide, episode, overview, padded)
    if options.encoding == SEQUENTIAL:
        for index, allowed in enumerate(padded.mask):
            padded.observation[room.mask_first + index] = allowed

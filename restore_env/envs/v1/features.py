"""The observation: the rows that `layout.COLUMNS` names, each a ratio that means the same on any grid."""

from restore_env._aids.fallback.guide import Guide
from restore_env._arrays.grid import Grid
from restore_env._arrays.work import Work
from restore_env._compiling.jit import jit_inner
from restore_env._rules.switching import switch
from restore_env.envs.layout import SEQUENTIAL, Episode
from restore_env.envs.v1.added_features import write_added
from restore_env.envs.v1.element_features import write_batteries, write_loads, write_units
from restore_env.envs.v1.layout import Member
from restore_env.envs.v1.network_features import write_buses, write_grid, write_lines


@jit_inner
def write_features(grid: Grid, work: Work, guide: Guide, episode: Episode, member: Member) -> None:
    """After `overview`. Rows past the grid's own stay 0."""
    switch(grid, work, episode.state, episode.move, member.trial_state)
    write_grid(grid, episode, member)
    write_buses(grid, work, guide, episode, member)
    write_lines(grid, guide, episode, member)
    write_loads(grid, work, guide, episode, member)
    write_units(grid, work, guide, episode, member)
    write_batteries(grid, guide, episode, member)
    if member.room[0].version > 1:
        write_added(grid, work, guide, episode, member)
    if episode.options[0].encoding == SEQUENTIAL:
        for index, allowed in enumerate(member.mask):
            member.observation[member.room[0].mask_first + index] = allowed

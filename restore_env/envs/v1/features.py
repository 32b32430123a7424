"""The observation of v1: the rows that `layout.FEATURES` names, each a ratio that means the same on any grid."""

from restore_env._aids.fallback.guide import Guide
from restore_env._arrays.grid import Grid
from restore_env._arrays.work import Work
from restore_env._compiling.jit import jit_inner
from restore_env._rules.switching import switch
from restore_env.envs.layout import SEQUENTIAL, Episode
from restore_env.envs.v1.element_features import write_batteries, write_loads, write_units
from restore_env.envs.v1.layout import (
    BATTERY_SIZE,
    BUS_SIZE,
    GRID_SIZE,
    LINE_SIZE,
    LOAD_SIZE,
    UNIT_SIZE,
    Member,
)
from restore_env.envs.v1.network_features import write_buses, write_grid, write_lines


@jit_inner
def write_features(grid: Grid, work: Work, guide: Guide, episode: Episode, member: Member) -> None:
    """After `overview`. Rows past the grid's own stay 0."""
    room, at = member.room[0], GRID_SIZE
    switch(grid, work, episode.state, episode.move, member.trial_state)
    write_grid(grid, episode, member)
    write_buses(grid, work, guide, episode, member, at)
    at += room.buses * BUS_SIZE
    write_lines(grid, guide, episode, member, at)
    at += room.lines * LINE_SIZE
    write_loads(grid, work, guide, episode, member, at)
    at += room.loads * LOAD_SIZE
    write_units(grid, work, guide, episode, member, at)
    at += room.units * UNIT_SIZE
    write_batteries(grid, guide, episode, member, at)
    if episode.options[0].encoding == SEQUENTIAL:
        at += room.batteries * BATTERY_SIZE
        for index, allowed in enumerate(member.mask):
            member.observation[at + index] = allowed

"""What the writers of columns share."""

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import LINE, NONE, OFF
from restore_env._engine.arrays.vectors import is_live, is_on, order_at
from restore_env._engine.queries.hints import dead_bus
from restore_env._engine.rules.switching import can_join, slot_of
from restore_env._greedy.guide import Guide
from restore_env._jit.jit import Array, Row, jit_inner
from restore_env.envs.layout import Episode
from restore_env.envs.observations.layout import Overview
from restore_env.envs.observations.rows import as_flag


@jit_inner
def ratio(value: float, scale: float) -> float:
    return value / max(scale, 1e-6)


@jit_inner
def island_near(guide: Guide, bus: int) -> int:
    """The bus's own, or the nearest."""
    return max(guide.places[bus].island, 0)


@jit_inner
def fits_now(guide: Guide, overview: Overview, load: Row) -> bool:
    """As far as the frequency and the ratings go. The ratings' room is found by `find_prospects`."""
    allowed_mw = guide.budgets[island_near(guide, load.bus)].allowed_mw
    return load.most_mw <= min(allowed_mw, overview.prospects[load.bus].room_mw)


@jit_inner
def reached_by(grid: Grid, episode: Episode, overview: Overview, line: int) -> int:
    """The dead bus that a line could add to this step, or `NONE`."""
    bus = dead_bus(episode.state, grid.lines[line])
    if bus == NONE or is_live(overview.trial_state, bus):
        return NONE
    return bus if can_join(grid, episode.state, episode.move, LINE, line) else NONE


@jit_inner
def switching_status(grid: Grid, episode: Episode, part: int, index: int, goal: int) -> tuple[float, float, float]:
    """Whether an element is still off, can join this step, and is in it."""
    state, chosen = episode.state, False
    if not goal or state[slot_of(grid, part, index)] != OFF:
        return 0.0, 0.0, 0.0
    for seat in range(grid.spec[0].operators):
        chosen |= order_at(grid, episode.move, part, seat) == index
    return 1.0, as_flag(can_join(grid, state, episode.move, part, index)), as_flag(chosen)


@jit_inner
def heaviest_off(state: Array, elements: Array) -> tuple[float, float]:
    """The greatest weight among those still off, and the share of them that is."""
    most = off = 0.0
    for element in elements:
        if element.goal and not is_on(state, element):
            most, off = max(most, element.weight), off + 1
    return most, off / max(len(elements), 1)

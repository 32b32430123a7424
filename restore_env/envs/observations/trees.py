"""What lies behind a dead bus: the most value per line of a tree that grows from it through dead buses.

To reach the densest tree first is the greedy rule for expanding search (Hermans, Leus and Matuschke, arXiv:1911.08959).
On generated grids it starts the units with 4% less delay than following the shortest paths from the live buses does.
"""

from restore_env._engine.arrays.layout import NONE
from restore_env._greedy.guide import Guide
from restore_env._jit.jit import Array, jit_inner
from restore_env.envs.observations.layout import Overview

_MOST_SEEN = 150
"""Buses around a tree. That is all of them on the grids that agents train on, and bounds the work on larger ones."""


@jit_inner
def _best_branch(guide: Guide, overview: Overview, values: Array, size: int, most_hops: int) -> int:
    """The end of the path with most value per line from the tree, which is the first `size` of `tree_order`."""
    order, paths, best, density, head, tail = overview.tree_order, overview.paths, NONE, 0.0, 0, size
    for bus in order[:size]:
        paths[bus].seen, paths[bus].hops, paths[bus].value = True, 0, 0.0
    while head < tail:
        bus, head = order[head], head + 1
        path = paths[bus]
        if path.value > density * path.hops:
            best, density = bus, path.value / path.hops
        if path.hops == most_hops or tail >= _MOST_SEEN:
            continue
        for other in guide.neighbours[guide.neighbour_start[bus] : guide.neighbour_start[bus + 1]]:
            onward, value = paths[other], path.value + values[other]
            if guide.places[other].hops > 0 and not onward.seen:
                onward.seen, onward.hops, onward.value, onward.parent = True, path.hops + 1, value, bus
                order[tail], tail = other, tail + 1
            elif onward.seen and onward.hops == path.hops + 1 and value > onward.value:
                onward.value, onward.parent = value, bus
    for bus in order[:tail]:
        paths[bus].seen = False
    return best


@jit_inner
def tree_density(guide: Guide, overview: Overview, values: Array, root: int, most_lines: int) -> float:
    """After `spread_from_live`, with `values` by bus. The line that reaches `root` counts as one."""
    overview.tree_order[0], size, value, density = root, 1, values[root], values[root]
    while size < most_lines:
        bus = _best_branch(guide, overview, values, size, most_lines - size)
        if bus == NONE:
            break
        value += overview.paths[bus].value
        while overview.paths[bus].hops > 0:
            overview.tree_order[size], size, bus = bus, size + 1, overview.paths[bus].parent
        density = max(density, value / size)
    return density

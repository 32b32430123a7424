"""Which black-start unit each bus is nearest to, and units that are spread so as to be near to all."""

from collections.abc import Sequence

import numpy as np

from restore_env._jit.jit import Array
from restore_env.case.elements import Line


def hops_from(sources: Sequence[str], buses: Sequence[str], lines: Sequence[Line]) -> Array:
    """A row per source, with the fewest lines to each bus. Infinite where there is no path."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import shortest_path

    index = {bus: at for at, bus in enumerate(buses)}
    ends = np.array([(index[x.from_bus], index[x.to_bus]) for x in lines], np.int32).reshape(-1, 2)
    graph = coo_array((np.ones(len(ends)), ends.T), shape=(len(buses), len(buses)))
    return shortest_path(graph, directed=False, unweighted=True, indices=[index[bus] for bus in sources])


def nearest_source(sources: Sequence[str], buses: Sequence[str], lines: Sequence[Line]) -> dict[str, int]:
    """By bus, an index into `sources`. A bus that none reaches goes to the first."""
    if len(sources) == 1:
        return dict.fromkeys(buses, 0)
    return dict(zip(buses, hops_from(sources, buses, lines).argmin(0).tolist(), strict=True))


def spread(hops: Array, fixed: int, count: int) -> list[int]:
    """`count` rows of `hops`, the first `fixed` among them, that leave the buses near to the nearest.

    They are added one by one, and then each is swapped for the best in its place.
    """
    squares = np.minimum(hops, hops[np.isfinite(hops)].max() + 10) ** 2
    chosen = list(range(fixed))

    def best_beside(others: list[int]) -> int:
        cost = np.minimum(squares, squares[others].min(0, initial=np.inf)).sum(1)
        cost[others] = np.inf
        return int(cost.argmin())

    while len(chosen) < count:
        chosen.append(best_beside(chosen))
    for at in [*range(fixed, count)] * 2:
        chosen[at] = best_beside(chosen[:at] + chosen[at + 1 :])
    return chosen

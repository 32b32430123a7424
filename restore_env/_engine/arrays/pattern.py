"""The order and pattern in which a network's matrix is factorised."""

import heapq

import numpy as np

from restore_env._jit.jit import Array


def factor_pattern(buses: int, ends: list[tuple[int, int]]) -> tuple[Array, Array, Array, list[int]]:
    """A minimum-degree order for the whole network, its fill pattern, and each line's entry in it.

    Any live part of the network fits the same pattern, so a step's factorisation only does arithmetic.
    """
    neighbours: list[set[int]] = [set() for _ in range(buses)]
    for one, other in ends:
        neighbours[one].add(other)
        neighbours[other].add(one)
    heap = sorted((len(near), bus) for bus, near in enumerate(neighbours))
    position: dict[int, int] = {}
    while heap:
        degree, bus = heapq.heappop(heap)
        if bus in position or degree != len(neighbours[bus]):
            continue
        position[bus] = len(position)
        for other in neighbours[bus]:
            neighbours[other] |= neighbours[bus]
            neighbours[other] -= {bus, other}
            heapq.heappush(heap, (len(neighbours[other]), other))
    entry: dict[tuple[int, int], int] = {}
    column_start = [0]
    for bus in position:
        for other in sorted(neighbours[bus], key=position.__getitem__):
            entry[bus, other] = len(entry)
        column_start.append(len(entry))
    entries = [entry[(a, b) if position[a] < position[b] else (b, a)] for a, b in ends]
    rows = [other for _, other in entry]
    return (
        np.array(list(position), np.int64),
        np.array(column_start, np.int64),
        np.array(rows, np.int64),
        entries,
    )

"""Where each bus is drawn."""

import functools
from typing import Any

import numpy as np

from restore_env.case.whole import Case

_Array = np.ndarray[Any, Any]
_PIVOTS, _NEAR_HOPS, _MOST_NEAR = 120, 3, 40
_PAIRS_IN_ALL, _MOST_ROUNDS = 3e7, 300
"""Pairs times rounds. It is about two seconds' worth, and gives 2,000 buses 100 rounds."""
_LEAST_GAP, _PARTING_ROUNDS = 0.45, 30
"""Of a usual line's length."""


def bus_positions(case: Case) -> _Array:
    """A row per bus, in which a usual line is 1 long. They follow the case's coordinates where it has them."""
    index = {bus: at for at, bus in enumerate(case.buses)}
    ends = tuple((index[line.from_bus], index[line.to_bus]) for line in case.lines)
    return _positions(len(index), ends, tuple((index[x.bus], x.x, x.y) for x in case.coordinates)).copy()


@functools.lru_cache(maxsize=8)
def _positions(buses: int, ends: tuple[tuple[int, int], ...], given: tuple[tuple[int, float, float], ...]) -> _Array:
    from scipy.sparse import coo_array

    if buses == 1:
        return np.zeros((1, 2))
    pairs = np.array(ends, np.int32).reshape(-1, 2)
    graph = coo_array((np.ones(len(pairs)), pairs.T), shape=(buses, buses)).tocsr()
    graph = (graph + graph.T).astype(bool)
    mapped = len({place[1:] for place in given}) > 1
    points = _as_given(graph, np.array(given)) if mapped else _by_hops(graph)
    lengths = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    lengths = lengths[lengths > 1e-9 * np.ptp(points)]
    points = (points - points.mean(0)) / (np.median(lengths) if len(lengths) else np.ptp(points) / buses**0.5)
    return _parted(points, _LEAST_GAP / (3 if mapped else 1))


def _as_given(graph: Any, given: _Array) -> _Array:
    """A bus with no place of its own goes to the middle of its neighbours."""
    known, points = given[:, 0].astype(int), np.tile(given[:, 1:].mean(0), (graph.shape[0], 1))
    degrees = np.asarray(graph.sum(1)).reshape(-1, 1)
    for _ in range(_MOST_ROUNDS):
        points = (points + graph @ points) / (1 + degrees)
        points[known] = given[:, 1:]
    return points


def _by_hops(graph: Any) -> _Array:
    """Distances that follow the hops between buses: classical scaling from pivots, and then stress majorisation.

    A bus answers only to its near neighbours and the pivots, as in Ortmann, Klimenta and Brandes' sparse stress (2016).
    """
    from scipy.sparse.csgraph import shortest_path

    buses = graph.shape[0]
    pivots = np.unique(np.linspace(0, buses - 1, _PIVOTS).astype(int))
    hops = shortest_path(graph, unweighted=True, indices=pivots).T
    hops = np.where(np.isinf(hops), 0.7 * hops[np.isfinite(hops)].max() + 2, hops)
    centred = hops**2 - (hops**2).mean(0) - (hops**2).mean(1, keepdims=True) + (hops**2).mean()
    points = np.linalg.svd(centred, full_matrices=False)[0][:, :2]
    spot = (points[:, 0] + 1j * points[:, 1]) * hops.max() / np.ptp(points)
    spot += np.random.default_rng(0).normal(0, 0.1, (buses, 2)) @ np.array([1, 1j])
    own, column = np.nonzero(hops)
    other, wanted = pivots[column], hops[own, column]
    weight = np.where(wanted > _NEAR_HOPS, buses / len(pivots), float(buses == len(pivots))) / wanted**2
    seen = graph
    for count in range(1, _NEAR_HOPS + 1) if buses > len(pivots) else ():
        reached = graph if count == 1 else (seen + seen @ graph).astype(bool)
        ring = (reached if count == 1 else reached > seen).tocoo()
        seen, (one, two) = reached, (ends[ring.row != ring.col] for ends in (ring.row, ring.col))
        own, other = np.append(own, one), np.append(other, two)
        wanted, weight = np.append(wanted, np.full(len(one), count)), np.append(weight, np.full(len(one), count**-2.0))
        if float(seen.sum(1) @ graph.sum(1)) > _MOST_NEAR**2 * buses:
            break
    total = np.bincount(own, weight, buses) + 1e-12
    for _ in range(int(np.clip(_PAIRS_IN_ALL / len(own), 10, _MOST_ROUNDS))):
        apart = spot[own] - spot[other]
        pull = apart * (weight * (wanted / (np.abs(apart) + 1e-9) - 1))
        spot += 0.9 * (np.bincount(own, pull.real, buses) + 1j * np.bincount(own, pull.imag, buses)) / total
    points = np.stack([spot.real, spot.imag], 1) - [spot.real.mean(), spot.imag.mean()]
    return points @ np.linalg.svd(points, full_matrices=False)[2].T


def _parted(points: _Array, gap: float) -> _Array:
    """With each bus pushed away from the nearest one that is closer than `gap`."""
    from scipy.spatial import KDTree

    points = points + np.random.default_rng(0).normal(0, 1e-3 * gap, points.shape)
    for _ in range(_PARTING_ROUNDS):
        distances, nearest = (found[:, 1] for found in KDTree(points).query(points, 2))
        points = points + (points - points[nearest]) * (0.5 * np.maximum(gap / (distances + 1e-12) - 1, 0))[:, None]
    return points

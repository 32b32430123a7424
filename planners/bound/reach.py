"""How soon the lines can reach each bus, and the most worth that a tree of so many lines can reach."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from planners.bound.counting import most_weight
from planners.bound.program import Program, Prover
from planners.clock import Deadline
from restore_env.compiled import Array, Grid

_MOST_FLOWS = 150_000
"""Targets times lines. At 6,000 all steps together take 2 s."""


def hops(grid: Grid) -> Array:
    """The first step in which each bus could be live."""
    lines, buses = grid.lines[grid.lines["goal"] != 0], len(grid.bus_order)
    ends = (lines["from_bus"].astype(np.int32), lines["to_bus"].astype(np.int32))
    graph = sparse.csr_array((np.ones(len(lines)), ends), (buses, buses))
    sources = [own[own["black_start"] != 0] for own in (grid.units, grid.batteries)]
    roots, arrivals = (np.concatenate([own[key] for own in sources]) for key in ("bus", "arrival_step"))
    by_arrival = (
        step + dijkstra(graph, directed=False, indices=roots[arrivals == step], unweighted=True, min_only=True)
        for step in np.unique(arrivals)
    )
    return np.asarray(np.min(list(by_arrival), axis=0))


def most_reached(grid: Grid, worth: Array, lines: Array, deadline: Deadline) -> Array:
    """Of the buses' `worth`, the most that can be live after each step from 0 on, with that step's count of `lines`."""
    live = hops(grid)
    targets = np.flatnonzero((live > 0) & (worth > 0))
    late_roots = np.isin(targets, grid.origins["bus"]).sum()  # which need no line
    found = most_weight(worth[targets], live[targets] + 1, lines + late_roots)
    if 0 < len(targets) * len(grid.lines) <= _MOST_FLOWS and deadline.left > 0:
        trees, whole = _Trees(grid, targets, deadline), worth[targets].sum()
        piece = np.gcd.reduce(worth[targets].astype(np.int64)) if np.all(worth % 1 == 0) else 0
        for step, count in enumerate(lines):
            most = trees.most(worth[targets], step, count) + 1e-9 * whole
            found[step] = min(found[step], most // piece * piece if piece else most)
            if most >= whole or deadline.left <= 0:
                break
    return np.asarray(found + worth[live == 0].sum())


class _Trees:
    """Trees out from the black-start buses. Each target draws its own flow, which is as strong as all cuts."""

    def __init__(self, grid: Grid, targets: Array, deadline: Deadline) -> None:
        self._hops, self._targets, self._program = hops(grid), targets, Program()
        lines, program = grid.lines[grid.lines["goal"] != 0], self._program
        pairs = np.stack([lines["from_bus"], lines["to_bus"]], axis=1)
        arcs = np.unique(np.concatenate([pairs, pairs[:, ::-1]]), axis=0)
        dead, everywhere = np.zeros(len(self._hops)), np.zeros((len(targets), 1))
        dead[grid.origins["bus"]] = np.inf
        near, far = arcs[dead[arcs[:, 1]] == 0].T
        self._live, closed = program.columns(0, np.ones(len(dead))), program.columns(0, np.ones(len(far)))
        ways_in = program.rows(-dead, dead)
        program.add(ways_in[far], closed)
        program.add(ways_in, self._live, -1)
        flows, balances = program.columns(everywhere, np.ones(len(far))), program.rows(everywhere - dead, dead)
        program.add(balances[:, far], flows)
        program.add(balances[:, near], flows, -1)
        program.add(balances[np.arange(len(targets)), targets], self._live[targets], -1)
        carried = program.rows(-np.inf, np.zeros(flows.shape))
        program.add(carried, flows)
        program.add(carried, closed, -1)
        self._budget = program.rows(-np.inf, 0)
        program.add(self._budget, closed)
        self._prover = Prover(program, deadline)

    def most(self, worth: Array, step: int, lines: int) -> float:
        """Of the targets' `worth`, by that step and with so many lines."""
        program = self._program
        program.cost[self._live[self._targets]], program.row_high[self._budget] = -worth, lines
        program.high[self._live] = self._hops <= step
        return -self._prover.relaxed()

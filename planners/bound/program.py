"""A linear program in arrays, and what HiGHS can prove about its least cost."""

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from planners.clock import Deadline
from restore_env.compiled import Array

_CLOSE_ENOUGH = 1e-3
_SOLVER_SLIP = 1e-6
"""The share of a cost that is given up for the tolerances of branch and bound."""


class Program:
    """Columns and rows come in blocks of any shape, and are known by the indices that are returned."""

    def __init__(self) -> None:
        self.low, self.high, self.cost, self.row_low, self.row_high = (np.zeros(0) for _ in range(5))
        self.constant = 0.0
        self._entries: list[Array] = [np.zeros((3, 0))]

    def columns(self, low: ArrayLike, high: ArrayLike, cost: ArrayLike = 0.0) -> Array:
        """Both ends must be finite."""
        first, given = len(self.cost), np.broadcast_arrays(low, high, cost)
        self.low, self.high, self.cost = map(np.append, (self.low, self.high, self.cost), given)
        return np.arange(first, len(self.cost)).reshape(given[0].shape)

    def rows(self, low: ArrayLike, high: ArrayLike) -> Array:
        first, given = len(self.row_low), np.broadcast_arrays(low, high)
        self.row_low, self.row_high = map(np.append, (self.row_low, self.row_high), given)
        return np.arange(first, len(self.row_low)).reshape(given[0].shape)

    def add(self, rows: ArrayLike, columns: ArrayLike, factors: ArrayLike = 1.0) -> None:
        self._entries.append(np.stack([part.ravel() for part in np.broadcast_arrays(rows, columns, factors)]))

    def matrix(self) -> sparse.csc_array:
        rows, columns, factors = np.concatenate(self._entries, axis=1)
        found = sparse.csc_array(
            (factors, (rows.astype(int), columns.astype(int))), (len(self.row_low), len(self.cost))
        )
        found.eliminate_zeros()
        return found


class Prover:
    """Solves a program again from its last basis, after its costs or ends have changed."""

    def __init__(self, program: Program, deadline: Deadline) -> None:
        self._program, self._deadline, self._matrix = program, deadline, program.matrix()
        self._highs, self._threads, matrix = highspy.Highs(), 1, self._matrix
        self._highs.silent()
        empty = np.zeros(0, np.int32)
        self._highs.addRows(len(program.row_low), program.row_low, program.row_high, 0, empty, empty, np.zeros(0))
        self._highs.addCols(
            len(program.cost),
            program.cost,
            program.low,
            program.high,
            matrix.nnz,
            matrix.indptr[:-1],
            matrix.indices,
            matrix.data,
        )
        self.values = np.zeros(len(program.cost))

    def relaxed(self) -> float:
        """With no column whole. It is worked out from the rows' prices, so it holds however good those are."""
        program, highs = self._program, self._highs
        columns, rows = (np.arange(len(ends), dtype=np.int32) for ends in (program.low, program.row_low))
        highs.changeColsCost(len(columns), columns, program.cost)
        highs.changeColsBounds(len(columns), columns, program.low, program.high)
        highs.changeRowsBounds(len(rows), rows, program.row_low, program.row_high)
        self._run(highs.getRunTime())  # an LP's time limit counts all earlier solves
        solution = highs.getSolution()
        prices = np.nan_to_num(solution.row_dual) if solution.dual_valid else np.zeros(len(rows))
        self.values = np.array(solution.col_value) if solution.value_valid else self.values
        ends = np.where(prices > 0, program.row_low, program.row_high)
        prices[np.isinf(ends)], ends[np.isinf(ends)] = 0.0, 0.0
        reduced = program.cost - self._matrix.T @ prices
        return float(program.constant + prices @ ends + np.minimum(reduced * program.low, reduced * program.high).sum())

    def branched(self, whole: Array, nodes: int) -> float:
        """By branch and bound for so many nodes, with these columns whole from now on."""
        highs = self._highs
        highs.changeColsIntegrality(len(whole), whole.astype(np.int32), np.ones(len(whole), np.uint8))
        highs.changeObjectiveOffset(self._program.constant)
        highs.setOptionValue("mip_max_nodes", nodes)
        highs.setOptionValue("mip_rel_gap", _CLOSE_ENOUGH)
        status = self._run(0.0)
        found = highs.getInfo().mip_dual_bound
        known = highspy.HighsModelStatus
        if status not in (known.kOptimal, known.kTimeLimit, known.kSolutionLimit) or not (
            len(whole) and np.isfinite(found)
        ):
            return -np.inf
        return float(found - _SOLVER_SLIP * (abs(found) + 1))

    def _run(self, spent: float) -> highspy.HighsModelStatus:
        self._highs.setOptionValue("time_limit", spent + min(max(self._deadline.left, 0.0), 1e9))
        self._highs.setOptionValue("threads", self._threads)
        if self._highs.run() == highspy.HighsStatus.kError and self._threads:
            self._threads = 0  # HiGHS has one thread pool per process, and other code has sized it
            return self._run(spent)
        return self._highs.getModelStatus()

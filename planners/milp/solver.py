"""One way to call any MILP solver that Pyomo has."""

import logging
import math
import subprocess
import time
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition

from planners.clock import Deadline  # noqa: F401  # where pickled planners look for it
from planners.milp.model import Model
from restore_env import InputError

_MODERN = {"gurobi": "gurobi_direct", "scip": "scip_direct", "xpress": "xpress_direct"}
_NODE_OPTIONS = {"highs": "mip_max_nodes", "gurobi": "NodeLimit", "scip": "limits/nodes", "xpress": "maxnode"}
# Restarts and strong branching serve a proof, and cost more than they find on these models.
_HIGHS_OPTIONS = {"mip_allow_restart": False, "mip_pscost_minreliable": 0}
# For solvers behind Pyomo's older interface: their names for the gap, the time limit and the node limit.
_OLDER_OPTIONS = {
    "cbc": ("ratio", "sec", "maxNodes"),
    "glpk": ("mipgap", "tmlim", None),
    "cplex": ("mip_tolerances_mipgap", "timelimit", "mip_limits_nodes"),
    "highs": ("mip_rel_gap", "time_limit", "mip_max_nodes"),
    "gurobi": ("MIPGap", "TimeLimit", "NodeLimit"),
    "scip": ("limits/gap", "limits/time", "limits/nodes"),
}


@dataclass(frozen=True)
class Result:
    found: bool
    """Whether a solution was loaded into the model."""
    proved: bool
    """Whether the solver ended by itself: within the gap, or with a proof that there is no solution."""
    bound: float
    """A lower bound on the cost."""


class Solver:
    def __init__(self, name: str) -> None:
        self._family = name.lower().removeprefix("appsi_").split("_")[0]
        self._name = name.lower()
        modern = _MODERN.get(self._name, self._name)
        self._modern = modern if modern in list(SolverFactory) and SolverFactory(modern).available() else None
        if not (self._modern or _older_available(self._name)):
            raise InputError(f"solver: Pyomo cannot find {name!r}. Install it, or use 'highs', which is included.")

    def solve(
        self, model: Model, *, gap: float, seconds: float, nodes: int | None = None, warm: bool = False
    ) -> Result:
        """Minimise the model's cost. Gap and nodes stop a solve at the same point in every run; time does not."""
        if model.contradictory:
            return Result(found=False, proved=True, bound=math.inf)
        if seconds <= 0:
            return Result(found=False, proved=False, bound=-math.inf)
        if self._modern is None:
            return self._solve_older(model, gap, seconds, nodes)
        started = time.perf_counter()
        solver = SolverFactory(self._modern)
        if solver.is_persistent():
            solver.set_instance(model.pyomo)  # first, so that the time limit can leave out what this takes
        settings: dict[str, Any] = {
            "rel_gap": gap,
            "abs_gap": 1e-6,
            "time_limit": min(max(seconds - (time.perf_counter() - started), 0.01), 1e9),
            "threads": 1,
            "load_solutions": False,
            "raise_exception_on_nonoptimal_result": False,
        }
        settings["solver_options"] = dict(_HIGHS_OPTIONS) if self._family == "highs" else {}
        if nodes and self._family in _NODE_OPTIONS:
            settings["solver_options"][_NODE_OPTIONS[self._family]] = nodes
        if "warmstart_discrete_vars" in solver.config:
            settings["warmstart_discrete_vars"] = warm
        result = solver.solve(model.pyomo, **settings)
        if "scheduler has already been initialized" in str(getattr(result, "solver_log", "")):
            # HiGHS has one thread pool per process, and other code has sized it.
            result = solver.solve(model.pyomo, **settings | {"threads": 0})
        found = result.incumbent_objective is not None
        if found:
            result.solution_loader.load_vars()
        ended = result.termination_condition
        if ended in (TerminationCondition.provenInfeasible, TerminationCondition.infeasibleOrUnbounded):
            return Result(found=False, proved=True, bound=math.inf)
        proved = ended == TerminationCondition.convergenceCriteriaSatisfied
        return Result(found, proved, -math.inf if result.objective_bound is None else result.objective_bound)

    def _solve_older(self, model: Model, gap: float, seconds: float, nodes: int | None) -> Result:
        values = (gap, math.ceil(min(seconds, 1e6)), nodes)
        names = _OLDER_OPTIONS.get(self._family, (None, None, None))
        options = {name: value for name, value in zip(names, values, strict=True) if name and value is not None}
        # Pyomo's own limit ends a solver's process without its solution, so it is only for those that take none.
        limit = {} if names[1] else {"timelimit": values[1]}
        try:
            result = pyo.SolverFactory(self._name).solve(model.pyomo, options=options, load_solutions=False, **limit)
        except subprocess.TimeoutExpired:
            return Result(found=False, proved=False, bound=-math.inf)
        ended = str(result.solver.termination_condition)
        if ended in ("infeasible", "infeasibleOrUnbounded"):
            return Result(found=False, proved=True, bound=math.inf)
        if not result.solution or ended == "intermediateNonInteger":
            return Result(found=False, proved=False, bound=-math.inf)
        result.solver.status = pyo.SolverStatus.ok
        model.pyomo.solutions.load_from(result)
        cost = pyo.value(model.pyomo.cost)
        proved = ended == "optimal" and names[0] is not None  # else it stopped at a gap of its own
        return Result(True, proved, cost - gap * abs(cost) if proved else -math.inf)


def _older_available(name: str) -> bool:
    logger = logging.getLogger("pyomo.opt")
    level = logger.level
    logger.setLevel(logging.CRITICAL)  # it would log a traceback for an unknown name
    try:
        return name in pyo.SolverFactory and bool(pyo.SolverFactory(name).available(exception_flag=False))
    finally:
        logger.setLevel(level)

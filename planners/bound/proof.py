"""The bound itself: ever stronger arguments, for as long as the time lasts."""

import logging
import math
from dataclasses import dataclass
from os import PathLike

import numpy as np

from planners.bound.counting import most_supply_mw, most_switched, most_weight
from planners.bound.frequency import allowance
from planners.bound.program import Prover
from planners.bound.reach import hops, most_reached
from planners.bound.schedule import SLACK_MW, Schedule
from planners.clock import Deadline
from planners.options import check_option
from restore_env import Case, InputError, initial_state
from restore_env.case import has_events
from restore_env.compiled import Array, CompiledCase, unpack

_log = logging.getLogger(__name__)
_MOST_COLUMNS = 200_000
"""Of a schedule. One of 94,000 takes 15 s, and the time grows faster than the size."""
_MOST_BRANCHED, _MOST_WHOLE_LOADS, _NODES = 2500, 24, 300
"""Branching on the starts takes `ieee9` from a gap of 162% to 20% in a second, and on the loads too to 0.1% in five.
On larger cases it gained at most a point in 20 s."""
_FRUITFUL = 1.1
"""Where branching on the starts gains less than this factor, that on the loads gained at most 2 points in 30 s."""


@dataclass(frozen=True)
class Bound:
    """No secure plan has less `weighted_delay`. If it was `cut_short`, more time might give a higher one."""

    weighted_delay: float
    cut_short: bool


def lower_bound(case: Case | str | PathLike[str], *, time_limit: float = 55.0) -> Bound:
    """A lower bound on the weighted delay of any secure plan, complete or not.

    Args:
        case: a case, a bundled name or a file.
        time_limit: seconds, after which what has been proved so far is returned.
    """
    check_option("time_limit", time_limit, 0)
    compiled = unpack(initial_state(case))[0]
    if has_events(compiled.case):  # a failed start gives its cranking relief twice, and shedding frees capacity
        raise InputError(
            f"{compiled.case.name} has trips or failed starts, and the bound is proved only where nothing goes off "
            "again. Remove trip_after_minutes and failed_starts."
        )
    proof = _Proof(compiled, Deadline(time_limit))
    delay = proof.best()
    digit = 10.0 ** (math.floor(math.log10(max(delay, 1e-9))) - 8)
    # Rounded down, which takes in the rounding of all these sums.
    return Bound(float(f"{max(delay // digit - 1, 0) * digit:.9g}"), proof.cut_short)


class _Proof:
    def __init__(self, compiled: CompiledCase, deadline: Deadline) -> None:
        self._case, self._grid, self._deadline, self.cut_short = compiled.case, compiled.grid, deadline, False
        self._hops, self._steps = hops(compiled.grid), compiled.case.max_steps
        self._goals = {part: records[records["goal"] != 0] for part, records in compiled.records.items()}
        self._first_end = max(math.ceil(len(records) / compiled.operators) for records in self._goals.values())

    def best(self) -> float:
        lines, others, reached = self._counted()
        best, steps = others.sum(), min(int(1.2 * self._first_end) + 10, self._steps)
        columns_a_step = len(np.unique(self._goals["load"][["mw", "weight", "bus"]])) + len(self._grid.units) + 8
        allowed = allowance(self._case, self._grid.units["inertia_mws"])
        if self._steps * columns_a_step <= _MOST_BRANCHED:
            steps = self._steps
        while (steps := min(steps, _MOST_COLUMNS // columns_a_step)) > 0 and self._has_time():
            _log.info("proved %.1f; now with the first %d steps in detail", lines + best, steps)
            schedule = Schedule(self._grid, self._hops, allowed, reached[:steps], self._first_end)
            prover, later = Prover(schedule.program, self._deadline), others[steps:].sum()
            best = max(best, prover.relaxed() + later)
            if steps >= min(self._steps, _MOST_COLUMNS // columns_a_step) or schedule.ends_in(prover.values):
                if len(schedule.program.cost) <= _MOST_BRANCHED:
                    relaxed, best = best, max(best, prover.branched(schedule.switched.ravel(), _NODES) + later)
                    if len(self._goals["load"]) <= _MOST_WHOLE_LOADS and best > _FRUITFUL * relaxed:
                        best = max(best, prover.branched(np.append(schedule.switched, schedule.picked), _NODES) + later)
                break
            steps = min(int(1.5 * steps), self._steps)
        self._has_time()
        return float(lines + best)

    def _has_time(self) -> bool:
        self.cut_short |= self._deadline.left <= 0
        return self._deadline.left > 0

    def _counted(self) -> tuple[float, Array, Array]:
        """The lines' delay, the rest's in each step, and the most weight of units that can be started by each."""
        grid, goals, live, steps = self._grid, self._goals, self._hops, self._steps
        starts = np.maximum(live[grid.units["bus"]] + 1, grid.units["earliest_step"])
        earliest = {
            "line": np.minimum(live[goals["line"]["from_bus"]], live[goals["line"]["to_bus"]]) + 1,
            "generator": starts[grid.units["goal"] != 0],
            **{part: live[goals[part]["bus"]] for part in ("load", "storage")},
        }
        counts = {part: most_switched(earliest[part], self._case.operators, steps) for part in goals}
        on = {part: most_weight(goals[part]["weight"], earliest[part], counts[part]) for part in goals}
        supply_mw = most_supply_mw(grid, np.minimum(starts, steps + 1), steps) + SLACK_MW
        on["load"] = np.minimum(
            on["load"], most_weight(goals["load"]["weight"], earliest["load"], supply_mw, goals["load"]["mw"])
        )
        worth = np.bincount(goals["generator"]["bus"], goals["generator"]["weight"], len(live))
        half = Deadline(self._deadline.left / 2)
        reached = most_reached(grid, worth, np.append(0, counts["line"][:-1]), half)
        self.cut_short = half.left <= 0
        on["generator"] = np.minimum(on["generator"], reached)
        off = {part: np.maximum(goals[part]["weight"].sum() - on[part], 0) for part in goals}
        return float(off.pop("line").sum()), np.sum(list(off.values()), axis=0), on["generator"]

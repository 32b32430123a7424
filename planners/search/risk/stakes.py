"""What a search has to weigh in a state: the odds, trips that it knows of, or any trip at all."""

import copy
from dataclasses import dataclass

import numpy as np

from planners.search.risk.exposure import STAKES
from restore_env.compiled import Array, CompiledCase, Grid, layout, load_trips


@dataclass(frozen=True)
class Stakes:
    """What a search weighs, as in `exposure.STAKES`. Its `believed` grid has only the odds that count."""

    record: Array
    believed: Grid
    untripped: Grid
    unramped: Grid
    odds: bool

    @property
    def counted(self) -> bool:
        """Whether prices add to a play's delay. A trip that is known to come is in that already."""
        return not self.record["knows"].item()


def _what_counts(compiled: CompiledCase, state: Array, *, odds: bool, survives: bool) -> tuple[bool, bool]:
    """Whether the odds do, and whether trips that are known to come do."""
    grid, knows = compiled.grid, False
    if compiled.eventful:
        own = compiled.histories(state)[: len(grid.units)]
        trips = (np.isfinite(grid.units["trip_steps"]) & (own[:, layout.TRIPPED_AFTER] == layout.OFF)).any()
        odds = odds and not (trips or (grid.units["failed_starts"] > own[:, layout.LAST_FAILED]).any())
        knows = bool(trips) and not survives
    return odds and bool(grid.units["trip_chance"].any() or grid.units["start_failure"].any()), knows


def has_stakes(compiled: CompiledCase, state: Array, *, odds: bool, survives: bool) -> bool:
    return survives or any(_what_counts(compiled, state, odds=odds, survives=survives))


def stakes_of(compiled: CompiledCase, state: Array, mean_wait: float, *, odds: bool, survives: bool) -> Stakes:
    """A restoration from the start keeps its weight off for `mean_wait` steps."""
    grid, (odds, knows) = compiled.grid, _what_counts(compiled, state, odds=odds, survives=survives)
    load_trips(compiled.case)
    weight = max(sum(records["weight"].sum() for records in compiled.records.values()), 1e-9)
    believed, untripped, unramped = copy.copy(grid), copy.copy(grid), copy.copy(grid)
    believed.units["trip_chance"], untripped.units["trip_steps"] = grid.units["trip_chance"] * odds, np.inf
    unramped.units["ramp_mw"] = grid.units["max_mw"]
    record = np.array([(survives, knows, weight, mean_wait * weight)], STAKES)
    return Stakes(record, believed, untripped, unramped, odds)

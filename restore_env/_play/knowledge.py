"""What a planner knows of the true case, and the states that it is handed."""

import copy
import itertools
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from restore_env._engine.arrays import layout
from restore_env._engine.arrays.grid import Grid
from restore_env._engine.queries.learning import COLD, HOT, SURPRISE, learn, try_lines
from restore_env._jit.jit import Array
from restore_env._jit.linking import load_feature
from restore_env._plans.action import Action, Rejection
from restore_env._play.compiled_case import CompiledCase
from restore_env._play.moves import to_action, to_move
from restore_env._play.state import State, unpack
from restore_env.case.forecast import check_forecast, known_case
from restore_env.case.risk import without_events
from restore_env.case.whole import Case

CRANKING_KEYS = {HOT: "cranking_minutes", COLD: "cold_cranking_minutes"}


def _known_of_units(truth: CompiledCase, learned: Array, real: Array, with_events: bool) -> list[dict[str, Any]]:
    units, found = truth.grid.units, []
    latest = np.where(real[units["slot"]] > units["hot_until_step"], COLD, HOT) * (learned[units["slot"]] != 0)
    shown = latest | learned[units["output_slot"]].astype(int)
    for bits, unit in zip(shown.tolist(), truth.case.generators, strict=True):
        found.append({key: getattr(unit, key) for bit, key in CRANKING_KEYS.items() if bits & bit})
    for keys, history in zip(found, truth.histories(real) if with_events and truth.eventful else (), strict=False):
        keys["failed_starts"] = int(history[layout.LAST_FAILED])
        steps = history[layout.TRIPPED_AFTER]
        keys["trip_after_minutes"] = None if steps == layout.OFF else steps * truth.case.step_minutes
    return found


def known_blocks(truth: CompiledCase, real: Array) -> set[int]:
    """The indices of the blocks that have been picked up by the true state `real`."""
    return set(np.flatnonzero((real[truth.grid.loads["slot"]] != layout.OFF) | truth.served_before(real)).tolist())


def case_as_known(
    forecast: Case, truth: CompiledCase, learned: Array, real: Array, *, with_events: bool = True
) -> Case:
    """The forecast with what has been learned by the true state `real`. Its events are those that have happened."""
    marks: dict[str, Collection[int]] = {
        "lines": set(np.flatnonzero(learned[truth.grid.lines["slot"]]).tolist()),
        "loads": known_blocks(truth, real),
    }
    return known_case(forecast, truth.case, marks, _known_of_units(truth, learned, real, with_events))


def compiled_as_known(
    forecast: CompiledCase, truth: CompiledCase, learned: Array, real: Array, *, with_events: bool = True
) -> CompiledCase:
    """`case_as_known`, compiled under the forecast's options."""
    known = forecast.like(case_as_known(forecast.case, truth, learned, real, with_events=with_events))
    known.first_told = forecast
    return known


def as_seen(known: CompiledCase, seen: Array, real: Array) -> State:
    """A known case with no odds has a history only from its first event on, or its states' size would tell of that."""
    return State(known, np.concatenate([seen[: known.state_size], real[len(seen) : known.state_size]]))


def far_truths(known: CompiledCase, values: Array) -> Iterator[Grid]:
    """With every block that is still off at one end of the bound, and the units that crank on time or as much later."""
    error, grid = known.forecast_error, known.grid
    cranking = (values[grid.units["slot"]] != layout.OFF) & (known.past_cranking(values) < 0)
    off = values[grid.loads["slot"]] == layout.OFF
    for factor, late in itertools.product((1 - error, 1 + error) if error else (), {False, bool(cranking.any())}):
        truth = copy.copy(grid)
        truth.spec["forecast_error"] = 0.0
        for key in ("mw", "mvar", "first_mw"):
            truth.loads[key][off] *= factor
        truth.loads["most_mw"] = truth.loads["first_mw"]
        for key in ("hot_cranking_steps", "cold_cranking_steps") * late:
            truth.units[key][cranking] = np.ceil(truth.units[key][cranking] * (1 + error))
        yield truth


def surprises(compiled: CompiledCase, learned: Array) -> tuple[Rejection, ...]:
    """What the last step tried in vain."""
    words = {
        True: ("out of service", "it turned out to be out of service"),
        False: ("no live path", "its line is out of service"),
    }
    return tuple(
        Rejection(
            part=part, name=compiled.names[part][index], rule=words[part == "line"][0], reason=words[part == "line"][1]
        )
        for part, records in compiled.records.items()
        for index in np.flatnonzero(learned[records["slot"]] == SURPRISE).tolist()
    )


class Knowledge:
    """Call `shown` for each state of the true case in turn, and `attempt` with the action that follows it."""

    def __init__(self, truth: CompiledCase, forecast: Case, error: float) -> None:
        check_forecast(truth.case, forecast, error)
        load_feature("forecasts")
        self._truth = truth
        self._forecast = CompiledCase(copy.deepcopy(without_events(forecast)), truth.trip_hz, error)
        self.known, self._grid = self._forecast, copy.copy(self._forecast.grid)
        self._learned, self._seen = np.zeros(truth.state_size), np.zeros(self._forecast.state_size)
        self._told = np.zeros(0)

    def shown(self, real: State) -> State:
        values = unpack(real)[1]
        learn(self._grid, self._truth.grid, values, self._seen, self._learned)
        told = np.append(self._learned, values[self._truth.first_history_slot :])
        if not np.array_equal(told, self._told):
            known = compiled_as_known(self._forecast, self._truth, self._learned, values)
            self.known, self._told = self.known if known.case == self.known.case else known, told
        return as_seen(self.known, self._seen, values)

    def attempt(self, action: Action) -> tuple[Action, tuple[Rejection, ...]]:
        """What the operators can do of it, and what they tried in vain."""
        move = to_move(self._truth, action)
        try_lines(self._grid, self._truth.grid, self._forecast.work, self._seen, move, self._seen.copy(), self._learned)
        found = surprises(self._truth, self._learned)
        return to_action(self._truth, move) if found else action, found

"""What a planner knows of the true case, and the states that it is handed."""

import copy
import itertools
from collections.abc import Iterator

import numpy as np

from restore_env._aids.learning import SURPRISE, learn, try_lines
from restore_env._arrays import layout
from restore_env._arrays.grid import Grid
from restore_env._compiling.jit import Array
from restore_env._compiling.linking import load_feature
from restore_env._plans.action import Action, Rejection
from restore_env._play.moves import to_action, to_move
from restore_env._play.state import CompiledCase, State, unpack
from restore_env.case.forecast import check_forecast, known_case
from restore_env.case.whole import Case


def compiled_as_known(forecast: CompiledCase, truth: Case, learned: Array, values: Array) -> CompiledCase:
    grid = forecast.grid
    groups = {"lines": grid.lines, "loads": grid.loads, "generators": grid.units}
    marks = {key: set(np.flatnonzero(learned[records["slot"]]).tolist()) for key, records in groups.items()}
    marks["loads"] = set(np.flatnonzero(values[grid.loads["slot"]] != layout.OFF).tolist())
    cold = set(np.flatnonzero(values[grid.units["slot"]] > grid.units["hot_until_step"]).tolist())
    known = forecast.like(known_case(forecast.case, truth, {**marks}, cold))
    known.first_told = forecast
    return known


def far_truths(known: CompiledCase, values: Array) -> Iterator[Grid]:
    """With every block that is still off at one end of the bound, and the units that crank on time or as much later."""
    error, grid = known.forecast_error, known.grid
    started = values[grid.units["slot"]]
    cranking = (started != layout.OFF) & (started + known.cranking_steps(values) > values[layout.STEP])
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
        self._forecast = CompiledCase(copy.deepcopy(forecast), truth.trip_hz, error)
        self.known, self._grid = self._forecast, copy.copy(self._forecast.grid)
        self._learned, self._seen = np.zeros(truth.state_size), np.zeros(truth.state_size)
        self._told = self._learned.copy()

    def shown(self, real: State) -> State:
        learn(self._grid, self._truth.grid, unpack(real)[1], self._seen, self._learned)
        if not np.array_equal(self._learned, self._told):
            known = compiled_as_known(self._forecast, self._truth.case, self._learned, self._seen)
            self.known, self._told = self.known if known.case == self.known.case else known, self._learned.copy()
        return State(self.known, self._seen)

    def attempt(self, action: Action) -> tuple[Action, tuple[Rejection, ...]]:
        """What the operators can do of it, and what they tried in vain."""
        move = to_move(self._truth, action)
        try_lines(self._grid, self._truth.grid, self._forecast.work, self._seen, move, self._seen.copy(), self._learned)
        found = surprises(self._truth, self._learned)
        return to_action(self._truth, move) if found else action, found

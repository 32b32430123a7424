"""What a model needs to know of a state: the steps ahead, and what can still be switched in them."""

import math
from collections import defaultdict
from dataclasses import dataclass

from restore_env import Generator, Line, Load, State
from restore_env.case import Element, overdue_step, reachable_buses, start_window, startup_steps, weight_of

_LEAST_WEIGHT = 1e-4


def priority(element: Element) -> float:
    """An element's weight in the model. One that weighs nothing still has to be switched on."""
    return weight_of(element) or _LEAST_WEIGHT


@dataclass(frozen=True)
class Blocks:
    """Loads alike in bus, size and weight. They share one counter, which spares the solver their permutations."""

    loads: tuple[Load, ...]

    @property
    def first(self) -> Load:
        return self.loads[0]

    @property
    def first_mw(self) -> float:
        """What one draws as it is picked up."""
        return self.first.mw * self.first.cold_factor


class Horizon:
    """Steps 1 to `length` after `state`. Starts are allowed up to step `last_start`, for units not in `barred`.

    A model knows the holds so far. With `waits` it also knows that a unit which finds too little load gives less.
    """

    def __init__(
        self,
        state: State,
        length: int,
        *,
        last_start: int | None = None,
        barred: frozenset[str] = frozenset(),
        waits: bool = False,
    ) -> None:
        case = state.case
        self.state, self.case, self._barred, self.waits = state, case, barred, waits
        self.length = min(length, case.max_steps - state.step)
        self.steps = range(1, self.length + 1)
        self.last_start = self.length if last_start is None else min(last_start, self.length)
        self.several_islands = len(set(state.island_of.values())) > 1
        self.live_from = _earliest_live_steps(state)
        self.dead_buses = [bus for bus in case.buses if 0 < self.live_from.get(bus, 0) <= self.length]
        self.ramping = {unit.name: startup_steps(unit, case.step_minutes)[1] for unit in case.generators}

        reachable = reachable_buses(case)
        lines = [x for x in case.lines if x.in_service and x.from_bus in reachable and x.name not in state.lines_on]
        loads = [x for x in case.loads if x.bus in reachable and x.name not in state.loads_on]
        units = [x for x in case.generators if x.bus in reachable and x.name not in state.generators_on]
        storage = [x for x in case.storage if x.bus in reachable and x.name not in state.storage_on]
        # A black-start source that is not live yet comes into the first window after it is.
        units, storage = [x for x in units if not x.black_start], [x for x in storage if not x.black_start]
        self.still_off: list[Element] = [*lines, *loads, *units, *storage]

        self.lines = [line for line in lines if self.first_step(line) <= self.length]
        self.units = [x for x in units if self.first_start(x) <= self.last_start and x.name not in barred]
        self.storage = [battery for battery in storage if self.live_from[battery.bus] <= self.length]
        alike = defaultdict(list)
        for load in loads:
            if self.live_from[load.bus] <= self.length:
                alike[
                    load.bus,
                    load.mw,
                    weight_of(load),
                    load.mvar if case.voltage_min_pu else 0,
                    load.cold_factor,
                    load.cold_minutes,
                    load.deadline_minutes,
                ].append(load)
        self.blocks = [Blocks(tuple(group)) for group in alike.values()]
        self.all_units = [unit for unit in case.generators if unit.name in state.generators_on] + self.units
        self.all_storage = [battery for battery in case.storage if battery.name in state.storage_on] + self.storage

    def cut_to(self, length: int) -> "Horizon":
        return Horizon(self.state, length, last_start=self.last_start, barred=self._barred, waits=self.waits)

    def first_start(self, unit: Generator) -> int:
        return max(self.live_from[unit.bus] + 1, start_window(unit, self.case.step_minutes)[0] - self.state.step)

    def crankings(self, unit: Generator) -> list[tuple[float, float, int]]:
        """For a hot and a cold start: the step before its first, its last step, and how long it cranks."""
        minutes, last_hot = self.case.step_minutes, start_window(unit, self.case.step_minutes)[1] - self.state.step
        last_hot += self.state.held_steps.get(unit.name, 0)
        hot, cold = (startup_steps(unit, minutes, started=step)[0] for step in (0, math.inf))
        return [(-math.inf, math.inf, hot)] if hot == cold else [(-math.inf, last_hot, hot), (last_hot, math.inf, cold)]

    def last_on_time(self, load: Load) -> float:
        """The last step in which it meets its deadline."""
        return overdue_step(load, self.case.step_minutes) - 1 - self.state.step

    def first_step(self, line: Line) -> int:
        return min(self.live_from[line.from_bus], self.live_from[line.to_bus]) + 1

    @property
    def size(self) -> int:
        """About how many variables the model has, flows aside."""
        per_step = 3 * len(self.lines) + len(self.blocks) + 2 * len(self.all_units) + 5 * len(self.all_storage)
        return per_step * self.length


def _earliest_live_steps(state: State) -> dict[str, int]:
    """For each bus, the fewest steps until lines make it live, or more than the episode has."""
    neighbours = defaultdict(list)
    for line in state.case.lines:
        if line.in_service:
            neighbours[line.from_bus].append(line.to_bus)
            neighbours[line.to_bus].append(line.from_bus)
    steps = dict.fromkeys(state.live_buses, 0)
    queue = list(steps)
    for bus in queue:
        for other in neighbours[bus]:
            if other not in steps:
                steps[other] = steps[bus] + 1
                queue.append(other)
    return dict.fromkeys(state.case.buses, state.case.max_steps + 1) | steps


def begun(state: State, name: str) -> int:
    """The step in which a started unit would have been started to be as far as it is without being held."""
    return state.generators_on[name] + state.held_steps.get(name, 0)


def steps_to_settle(state: State) -> int:
    """The steps until every unit started so far is online."""
    case = state.case
    ends = (
        begun(state, unit.name) + sum(startup_steps(unit, case.step_minutes, started=state.generators_on[unit.name]))
        for unit in case.generators
        if unit.name in state.generators_on
    )
    return max(max(ends, default=0) - state.step, 0)

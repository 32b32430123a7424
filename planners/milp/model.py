"""The variables of the restoration MILP, and the expressions that its constraints share.

Time t counts steps from the state: t = 0 is the state itself. A status is cumulative, 1 from the step
at which its element comes on, as in the paper's section II. Powers are in MW.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

from planners.milp.horizon import Blocks, Horizon, begun, priority
from restore_env import Action, Generator, Line, Load, Storage
from restore_env.case import draw_factor

Expression = Any
"""A number, or a linear Pyomo expression."""
Rows = Iterator[Any]


@dataclass(frozen=True)
class Status:
    """For t = 0, 1, ...: how many of some elements are on, also as `status[t]`, and how many come on at t."""

    count: list[Expression]
    rise: list[Expression]

    def __getitem__(self, t: int) -> Expression:
        return self.count[t]


class Model:
    """`pyomo` holds the variables and constraints. Accessors give plain numbers where the state has decided."""

    def __init__(self, horizon: Horizon) -> None:
        self.horizon, self.state, self.case = horizon, horizon.state, horizon.case
        self.pyomo = pyo.ConcreteModel()
        self.pyomo.variables = pyo.VarList()
        self.contradictory = False
        self.statuses: list[Status] = []
        live_from = horizon.live_from
        self._buses = {bus: self.status(live_from[bus], whole=False) for bus in horizon.dead_buses}
        self.lines = {line.name: self.status(horizon.first_step(line)) for line in horizon.lines}
        self.blocks = [self.status(live_from[b.first.bus], most=len(b.loads)) for b in horizon.blocks]
        self.units = {u.name: self.status(horizon.first_start(u), last=horizon.last_start) for u in horizon.units}
        self.storage = {battery.name: self.status(live_from[battery.bus]) for battery in horizon.storage}
        self._dispatch = {
            (unit.name, t): self.variable(0, unit.max_mw)
            for unit in horizon.all_units
            for t in horizon.steps
            if not is_zero(self.online(unit, t))
        }
        self._withheld = {
            (unit.name, t): self.variable(0, None)
            for unit in horizon.all_units
            for t in horizon.steps
            if horizon.waits and self.state.phases[unit.name] != "online" and not is_zero(self.spinning(unit, t))
        }
        self._setpoints = {
            (s.name, t): self.variable(-s.max_mw / s.converter_efficiency, s.max_mw * s.converter_efficiency)
            for s in horizon.all_storage
            for t in horizon.steps
        }

    def variable(self, low: float | None, high: float | None, *, whole: bool = False) -> Expression:
        variable = self.pyomo.variables.add()
        variable.domain, variable.bounds = (pyo.Integers if whole else pyo.Reals), (low, high)
        return variable

    def status(self, first: int, *, last: int | None = None, most: int = 1, whole: bool = True) -> "Status":
        """A count that can rise, by one a step and operator, only in the steps `first` to `last`."""
        status = Status([0], [0])
        for t in self.horizon.steps:
            count, rise = status.count[-1], 0
            if first <= t <= (t if last is None else last):
                rise = self.variable(0, min(most, self.case.operators), whole=whole)
                count = rise if is_zero(count) else self.variable(0, most)
            status.count.append(count)
            status.rise.append(rise)
        self.statuses.append(status)
        return status

    def require(self, family: str, rows: Iterable[Any]) -> None:
        """Add a family of constraints. Rows that the state has already decided are not passed on."""
        if self.pyomo.component(family) is None:
            self.pyomo.add_component(family, pyo.ConstraintList())
        constraints = self.pyomo.component(family)
        for row in rows:
            if row is False:
                self.contradictory = True
            elif row is not True:
                constraints.add(row)

    def minimise(self, cost: Expression) -> None:
        self.pyomo.del_component("cost")
        self.pyomo.cost = pyo.Objective(expr=cost)

    def bus_live(self, bus: str, t: int) -> Expression:
        return self._buses[bus][t] if bus in self._buses else int(bus in self.state.live_buses)

    def line_on(self, line: Line, t: int) -> Expression:
        return self.lines[line.name][t] if line.name in self.lines else int(line.name in self.state.lines_on)

    def connected(self, battery: Storage, t: int) -> Expression:
        return self.storage[battery.name][t] if battery.name in self.storage else 1

    def started(self, unit: Generator, t: int) -> Expression:
        """Defined for any t, also before the state."""
        if unit.name in self.units:
            return self.units[unit.name][max(t, 0)]
        return int(begun(self.state, unit.name) <= self.state.step + t)

    def spinning(self, unit: Generator, t: int) -> Expression:
        """Ramping or online. Phases are shifts of the start, so they need no variables of their own."""
        spans = [
            (after, min(t - steps, last)) for after, last, steps in self.horizon.crankings(unit) if t - steps > after
        ]
        return sum(
            self.started(unit, int(last)) - (self.started(unit, int(after)) if after > -math.inf else 0)
            for after, last in spans
        )

    def online(self, unit: Generator, t: int) -> Expression:
        return self.spinning(unit, t - self.horizon.ramping[unit.name])

    def cranks(self, unit: Generator) -> bool:
        return any(steps for _, _, steps in self.horizon.crankings(unit))

    def cranking_mw(self, unit: Generator, t: int) -> Expression:
        if not self.cranks(unit):
            return 0
        return unit.cranking_mw * (self.started(unit, t) - self.spinning(unit, t) - self._stages_to_come(unit, t))

    def _stages_to_come(self, unit: Generator, t: int) -> Expression:
        """The share of its cranking power that a unit which has just been started does not draw yet."""
        return sum(
            (1 - (age + 1) / stages) * self.starts(unit, t - age)
            for after, last, steps in self.horizon.crankings(unit)
            for stages in [min(unit.cranking_stages, steps)]
            for age in range(stages - 1)
            if after < t - age <= last
        )

    def withheld_mw(self, unit: Generator, t: int) -> Expression:
        """What a unit gives less than its start-up would have it, as it waits."""
        return self._withheld.get((unit.name, t), 0)

    def dispatch_mw(self, unit: Generator, t: int) -> Expression:
        return self._dispatch.get((unit.name, t), 0)

    def generated_mw(self, unit: Generator, t: int) -> Expression:
        """Output while ramping or online, and 0 before."""
        if t == 0:
            return max(self.state.output_mw[unit.name], 0.0)
        steps = self.horizon.ramping[unit.name]
        ramping = ((j + 0.5) * unit.min_mw / steps * self.stops_cranking(unit, t - j) for j in range(steps))
        return self.dispatch_mw(unit, t) + sum(ramping)

    def setpoint_mw(self, battery: Storage, t: int) -> Expression:
        return self._setpoints[battery.name, t] if t else self.state.storage_mw[battery.name]

    def storage_step_mw(self, battery: Storage, t: int) -> Expression:
        return self.setpoint_mw(battery, t) - self.setpoint_mw(battery, t - 1)

    def block_mw(self, blocks: Blocks, on: Status, t: int) -> Expression:
        """What those of some blocks draw that have come on since the state."""
        if blocks.first.cold_factor == 1:
            return blocks.first.mw * on[t]
        factors = (draw_factor(blocks.first, (t - start) * self.case.step_minutes) for start in range(1, t + 1))
        return sum(blocks.first.mw * factor * rise for factor, rise in zip(factors, on.rise[1:], strict=False))

    def picked_mw(self, t: int) -> Expression:
        return sum(self.block_mw(blocks, on, t) for blocks, on in zip(self.horizon.blocks, self.blocks, strict=True))

    def served_mw(self, load: Load, t: int) -> float:
        """What a block that is on in the state draws."""
        return load.mw * draw_factor(
            load, (self.state.step + t - self.state.loads_on[load.name]) * self.case.step_minutes
        )

    def given_mw(self, t: int) -> dict[str, Expression]:
        """What each bus puts into the network."""
        net: dict[str, Expression] = defaultdict(float)
        for load in self.case.loads:
            if load.name in self.state.loads_on:
                net[load.bus] -= self.served_mw(load, t)
        for blocks, on in zip(self.horizon.blocks, self.blocks, strict=True):
            net[blocks.first.bus] -= self.block_mw(blocks, on, t)
        for unit in self.horizon.all_units:
            net[unit.bus] += self.generated_mw(unit, t) - self.cranking_mw(unit, t) - self.withheld_mw(unit, t)
        for battery in self.horizon.all_storage:
            net[battery.bus] += self.setpoint_mw(battery, t)
        return net

    def starts(self, unit: Generator, t: int) -> Expression:
        """Whether the unit is started in step t, for any t."""
        if unit.name in self.units:
            return self.units[unit.name].rise[max(t, 0)]
        return int(begun(self.state, unit.name) == self.state.step + t)

    def stops_cranking(self, unit: Generator, t: int) -> Expression:
        return sum(
            self.starts(unit, t - steps)
            for after, last, steps in self.horizon.crankings(unit)
            if after < t - steps <= last
        )

    def disturbance_mw(self, t: int, bus: str | None = None, *, error: float = 0.0) -> Expression:
        """The paper's ΔPe: the load picked up plus the change in cranking draw, at one bus or at all.

        With a forecast's `error` it is the most that this can be, with no relief from a cranking that may run late.
        """
        pairs = zip(self.horizon.blocks, self.blocks, strict=True)
        picked = sum((1 + error) * b.first_mw * on.rise[t] for b, on in pairs if bus in (None, b.first.bus))
        return picked + sum(
            unit.cranking_mw
            * (
                self.starts(unit, t)
                - (0 if error else self.stops_cranking(unit, t))
                - (self._stages_to_come(unit, t) - self._stages_to_come(unit, t - 1))
            )
            for unit in self.horizon.all_units
            if self.cranks(unit) and bus in (None, unit.bus)
        )

    def delay(self) -> Expression:
        """The weight still off after each step, summed. Minimising it maximises the paper's J."""
        horizon = self.horizon
        counted: list[tuple[Any, Status]] = [
            *zip(horizon.lines, self.lines.values(), strict=True),
            *zip((blocks.first for blocks in horizon.blocks), self.blocks, strict=True),
            *zip(horizon.units, self.units.values(), strict=True),
            *zip(horizon.storage, self.storage.values(), strict=True),
        ]
        earned = sum(priority(element) * on[t] for element, on in counted for t in horizon.steps)
        return horizon.length * sum(map(priority, horizon.still_off)) - earned

    def switches(self) -> list[tuple[str, list[str], Status]]:
        """Each counter with its part of an action and the names that it counts, in their order."""
        found = [
            ("load", [load.name for load in blocks.loads], on)
            for blocks, on in zip(self.horizon.blocks, self.blocks, strict=True)
        ]
        for part, named in (("line", self.lines), ("generator", self.units), ("storage", self.storage)):
            found += [(part, [name], on) for name, on in named.items()]
        return found

    def actions(self) -> list[Action]:
        """The solution as actions, with exact setpoints and dispatch."""
        switched: list[dict[str, Any]] = [defaultdict(list) for _ in self.horizon.steps]
        for part, names, on in self.switches():
            counts = [round(value(count)) for count in on.count]
            for t in self.horizon.steps:
                switched[t - 1][part] += names[counts[t - 1] : counts[t]]
        return [
            Action(
                **parts,
                storage_mw={
                    battery.name: round(value(self.setpoint_mw(battery, t)), 9) + 0.0
                    for battery in self.horizon.all_storage
                    if value(self.connected(battery, t)) > 0.5
                },
                dispatch_mw={
                    unit.name: round(value(self.dispatch_mw(unit, t)), 9) + 0.0
                    for unit in self.horizon.all_units
                    if value(self.online(unit, t)) > 0.5
                },
            )
            for t, parts in enumerate(switched, 1)
        ]

    def suggest(self, actions: list[Action], *, binding: bool = False) -> None:
        """Put the switching of `actions` into the counters, as a warm start or, if `binding`, for good."""
        for part, names, on in self.switches():
            count = 0
            for t in self.horizon.steps:
                rise = sum(name in names for action in actions[t - 1 : t] for name in action.names(part))
                if not is_zero(on.rise[t]):
                    count += rise
                    on.rise[t].set_value(rise)
                    on[t].set_value(count)
                    if binding:
                        on.rise[t].bounds = (rise, rise)


def is_zero(expression: Expression) -> bool:
    return isinstance(expression, int | float) and expression == 0


def value(expression: Expression) -> float:
    """Its value in the solution. A variable that no constraint mentions counts as 0."""
    return float(pyo.value(expression, exception=False) or 0.0)

"""A change to the case that lets a stuck switching through. Each one that is given has been tried."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from restore_env._engine.arrays import layout
from restore_env._engine.queries.setpoints import RESTING, choose_setpoints
from restore_env._engine.rules.limits import violations
from restore_env._jit.jit import Array
from restore_env._plans.action import Action
from restore_env._play.compiled_case import CompiledCase
from restore_env._play.moves import to_move
from restore_env._play.voltages import is_too_high
from restore_env.case.elements import Element, Generator, Line, Load, Shunt, buses_of, kind_of
from restore_env.case.whole import MAX_SHUNTS, Case

_ROUND_SIZES = [size * 10.0**power for power in range(-2, 4) for size in (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8)]
_STRIDE = 3
"""Among the round sizes, which about doubles them. A shunt can be too large as well as too small, so not more."""
_SHUNT_LIMITS = ("voltage", "reactive", "no solution", "losses", "overload", "collapse margin", "switching")


@dataclass(frozen=True)
class _Mend:
    sizes: list[float]
    """The least change first."""
    changed: Callable[[float], Case]
    what: str
    after_size: str


class Mender:
    """For a state in which the episode goes on. It makes at most `tries`, since each compiles a case."""

    def __init__(self, compiled: CompiledCase, values: Array, tries: int) -> None:
        self._compiled, self._values, self._tries = compiled, values, tries

    def mend(self, element: Element, limit: str) -> str:
        """A sentence, or nothing."""
        if not self._tries or self._holds(self._compiled, element):  # which leaves the failure's figures in `work`
            return ""
        verb = {"line": "close", "generator": "start"}.get(kind_of(element), "come on")
        for mend in list(self._mends(element, limit)):
            if size := self._least_size(mend, element):
                return f"A {mend.what} of {size:g}{mend.after_size} lets {kind_of(element)} {element.name} {verb}."
        return ""

    def _holds(self, compiled: CompiledCase, element: Element) -> bool:
        values = self._values
        if compiled.state_size > len(values):  # a new shunt comes last among the shunts, and is off
            values = np.insert(values, compiled.grid.shunts["slot"][-1], 0.0)
        parts: dict[str, Any] = {kind_of(element): element.name}
        move, after = to_move(compiled, Action(**parts)), np.empty_like(values)
        return choose_setpoints(compiled.grid, compiled.work, values, move, after, RESTING, layout.SIMULATED)

    def _least_size(self, mend: _Mend, element: Element) -> float | None:
        def holds(size: float) -> bool:
            if not self._tries:
                return False
            self._tries -= 1
            return self._holds(CompiledCase(mend.changed(size), self._compiled.trip_hz), element)

        for first in range(0, len(mend.sizes), _STRIDE):
            *smaller, largest = mend.sizes[first : first + _STRIDE]
            if holds(largest):
                return next(filter(holds, smaller), largest)
        return None

    def _mends(self, element: Element, limit: str) -> Iterator[_Mend]:
        case, work = self._compiled.case, self._compiled.work
        # The limit may be that of an earlier step, of which `work` has no figures.
        reason, line, flow_mw, _ = work.faults[layout.ISLAND_FAULT].item()
        if limit == "rating" and reason == layout.RATING:
            own = case.lines[line]
            key = "rating_mw" if (own.rating_mw or math.inf) <= (own.rating_mva or math.inf) else "rating_mva"
            yield self._higher_rating(own, key, abs(flow_mw))
        elif limit == "overload" and limit in violations(work):
            found = work.voltages[0]
            own, key = case.lines[found["loaded_line"]], "rating_mw" if found["loaded_in_mw"] else "rating_mva"
            yield self._higher_rating(own, key, found["loading"] * getattr(own, key))
        elif limit in ("sync voltage", "angle"):
            key = "max_angle_deg" if limit == "angle" else "sync_voltage_pu"
            sizes = _between(getattr(case, key), 180 if limit == "angle" else 1)
            yield _Mend(
                sizes,
                lambda size: case.replace(**{key: size}),
                "limit",
                " " + ("degrees" if limit == "angle" else "pu") + f" ({key})",
            )
        if limit in _SHUNT_LIMITS and len(case.shunts) < MAX_SHUNTS:
            yield from self._shunts(element, limit)
        if isinstance(element, Load) and element.mw and limit != "capacity":
            load = element

            def smaller(mw: float) -> Case:
                return _with(case, "loads", load, load.replace(mw=mw, mvar=load.mvar * mw / load.mw))

            yield _Mend(_between(load.mw / 100, load.mw * (1 - 1e-9))[::-1], smaller, "size", " MW")
        elif isinstance(element, Generator) and limit != "capacity":
            unit = element

            def lighter(mw: float) -> Case:
                return _with(case, "generators", unit, unit.replace(cranking_mw=mw))

            sizes = _between(unit.cranking_mw / 100, unit.cranking_mw * (1 - 1e-9))[::-1]
            yield _Mend(sizes, lighter, "cranking power", " MW")

    def _higher_rating(self, line: Line, key: str, carried: float) -> _Mend:
        case, unit = self._compiled.case, "MW" if key == "rating_mw" else "MVA"
        return _Mend(
            _between(getattr(line, key), 2 * carried),
            lambda size: _with(case, "lines", line, line.replace(**{key: size})),
            "rating",
            f" {unit} on line {line.name}",
        )

    def _shunts(self, element: Element, limit: str) -> Iterator[_Mend]:
        """At the bus that the switching reaches, and then at the one whose voltage is worst."""
        case, found = self._compiled.case, self._compiled.work.voltages[0]
        too_high = is_too_high(self._compiled, found)
        absorbs = {"voltage": too_high, "reactive": found["excess_pu"] < 0}.get(limit, isinstance(element, Line))
        buses = sorted(buses_of(element), key=lambda bus: self._values[layout.FIRST_BUS + case.buses.index(bus)])[:1]
        if limit == "collapse margin":
            absorbs = False
            buses.append(case.buses[found["weakest_bus"]])
        if limit == "voltage":
            buses.append(case.buses[found["highest_bus" if too_high else "lowest_bus"]])
        name = "+" * (1 + max((len(x.name) for x in case.shunts if not x.name.strip("+")), default=0))
        scale = math.hypot(element.mw, element.mvar) if isinstance(element, Load) else 0.0
        scale = scale or max((abs(x.charging_pu) for x in case.lines), default=0.0) * case.base_mva or case.base_mva
        for bus in dict.fromkeys(buses):

            def with_shunt(mvar: float, bus: str = bus) -> Case:
                ends = {"min_mvar": -mvar * absorbs, "max_mvar": mvar * (not absorbs)}
                return case.replace(shunts=[*case.shunts, Shunt(name=name, bus=bus, step_mvar=mvar, **ends)])

            what = "reactor" if absorbs else "capacitor"
            yield _Mend(_between(scale / 100, 4 * scale), with_shunt, what, f" Mvar at bus {bus}")


def _between(low: float, high: float) -> list[float]:
    return [round(size, 6) for size in _ROUND_SIZES if low < size <= high]


def _with(case: Case, group: str, old: Element, new: Element) -> Case:
    return case.replace(**{group: [new if item is old else item for item in getattr(case, group)]})

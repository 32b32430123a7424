"""Why a plan did not finish: the few switchings that all else waits behind. Each answer comes from trying it."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from restore_env._basics.errors import some_of
from restore_env._engine.arrays import layout
from restore_env._engine.queries.setpoints import RESTING, choose_setpoints
from restore_env._plans.action import SWITCHING_PARTS, Action
from restore_env._plans.plan import PlanStep
from restore_env._play.compiled_case import CompiledCase
from restore_env._play.explanation import Finding, try_order
from restore_env._play.faults import holds_in
from restore_env._play.mends import Mender
from restore_env._play.moves import to_move
from restore_env._play.state import State, initial_state, unpack
from restore_env._play.step import step
from restore_env.case.elements import Element, Generator, Line, Load, buses_of, kind_of, weight_of
from restore_env.case.whole import elements_of

_LISTED, _MENDED = 8, 3
"""How many causes get a sentence of their own, and how many of those a search for a mend."""
_TRIED = 200
"""How many elements are tried at all, since on a large grid each takes milliseconds."""
_MENDING_WORK, _MOST_MENDS_TRIED = 50_000, 90
"""Tries times elements. A try takes about 0.1 ms for each element, so this is at most some five seconds."""
_LONG_IDLE = 10
_FOR_MORE_UNITS = ("capacity", "energy", "ramp", "nadir", "settling", "losses")


@dataclass
class _Cause:
    """An element that has a live path and is still off."""

    element: Element
    limit: str
    reason: str
    alike: list[Element] = field(default_factory=list)
    """Others of its kind under the same limit, or for a way into a dead area the other ways."""
    behind: list[Element] = field(default_factory=list)
    """The dead area that it leads to."""
    starved_mw: float = 0.0
    """Of the blocks with a live path, what its units might carry."""

    @property
    def waiting_mw(self) -> float:
        return _load_mw([self.element, *self.alike, *self.behind]) + self.starved_mw

    @property
    def capacity_mw(self) -> float:
        return sum(x.max_mw for x in (self.element, *self.alike, *self.behind) if isinstance(x, Generator))


def unfinished(final: State, steps: Sequence[PlanStep]) -> tuple[str, ...]:
    """Sentences on why the episode ended incomplete, the weightiest cause first, and last how much was served."""
    compiled, values = unpack(final)
    load_mw, last = float(compiled.grid.loads["mw"].sum()), steps[-1].outcome
    if final.blacked_out:
        running = [name for name, phase in final.phases.items() if phase in ("ramping", "online")]
        before_mw = steps[-2].outcome.served_mw if len(steps) > 1 else 0.0
        return (
            f"Step {final.step} {final.end}: {last.end_reason} (units running: {some_of(running) or 'none'}).",
            f"That is a blackout: from then on none of the {load_mw:.7g} MW of load is served, and everything counts "
            f"as off. The step before it served {before_mw:.7g} MW.",
        )
    tripped = any(event.kind == "trip" for planned in steps for event in planned.outcome.events)
    served = (
        f"{'At its end the' if tripped else 'The'} plan served {final.served_mw:.7g} of the {load_mw:.7g} MW of load"
    )
    served += f" ({math.floor(1000 * final.served_mw / load_mw + 1e-6) / 10:g}%)." if load_mw else "."
    values[layout.END] = layout.RUNNING
    causes = _Causes(State(compiled, values), steps).ranked()
    elements = sum(map(len, compiled.records.values()))
    mender = Mender(compiled, values, min(_MENDING_WORK // elements, _MOST_MENDS_TRIED))
    sentences = [
        " ".join(filter(None, [*_words(cause), mender.mend(cause.element, cause.limit) if at < _MENDED else ""]))
        for at, cause in enumerate(causes[:_LISTED])
    ]
    rest = defaultdict[str, list[_Cause]](list)
    for cause in causes[_LISTED:]:
        rest[cause.limit].append(cause)
    for limit, own in rest.items():
        names = [f"{kind_of(x)} {x.name}" for cause in own for x in (cause.element, *cause.alike)]
        waiting = _amount([x for cause in own for x in (cause.element, *cause.alike, *cause.behind)], lines=False)
        sentences.append(
            f"{len(names)} more still off ({limit}): {some_of(names)}" + f"; with {waiting}" * bool(waiting) + "."
        )
    held = holds_in(compiled, values)
    for limit, reason in dict.fromkeys(held.values()):
        names = [name for name, why in held.items() if why[0] == limit]
        sentences.append(f"The start-up of {some_of(names)} is still waiting ({limit}): {reason}.")
    if starting := [x for x, phase in final.phases.items() if phase in ("cranking", "ramping") and x not in held]:
        sentences.append(f"{some_of(starting)} had not come online when max_steps ({final.case.max_steps}) ran out.")
    return *sentences, served


def _words(cause: _Cause) -> Iterator[str]:
    part = kind_of(cause.element)
    yield f"{part} {cause.element.name} is still off ({cause.limit}): {cause.reason}."
    others = some_of([x.name for x in cause.alike])
    if cause.behind:
        yield f"Behind it: {_amount(cause.behind)}."
        yield f"The other ways in are {others}." if others else ""
    elif others:
        amount = _amount([cause.element, *cause.alike])
        yield f"The same limit holds back {others}" + f"; {amount} in all" * bool(amount) + "."
    if cause.starved_mw:
        yield f"Blocks of {cause.starved_mw:.6g} MW elsewhere wait for more units."


def _load_mw(elements: list[Element]) -> float:
    return sum(x.mw for x in elements if isinstance(x, Load))


def _amount(elements: list[Element], *, lines: bool = True) -> str:
    units, count = [x for x in elements if isinstance(x, Generator)], sum(isinstance(x, Line) for x in elements)
    parts = [f"{_load_mw(elements):.6g} MW of load"] * any(isinstance(x, Load) for x in elements)
    parts += [f"{len(units)} unit{'s' * (len(units) > 1)} of {sum(x.max_mw for x in units):.6g} MW"] * bool(units)
    parts += [f"{count} line{'s' * (count > 1)}"] * (lines and count > 0)
    batteries = sum(kind_of(x) == "storage" for x in elements)
    parts += [f"{batteries} batter{'ies' if batteries > 1 else 'y'}"] * bool(batteries)
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


class _Causes:
    def __init__(self, final: State, steps: Sequence[PlanStep]) -> None:
        self._final, self._steps, self._tries = final, steps, _TRIED
        self._no_limit = "max_steps", f"it could come on now, but max_steps ({final.case.max_steps}) ran out"
        if (idle := _idle_steps(steps)) > _LONG_IDLE:
            self._no_limit = "nothing", f"it could come on now, but the plan switches nothing in its last {idle} steps"

    def ranked(self) -> list[_Cause]:
        """By the load that waits. Blocks that more units would carry come after those units."""
        areas, reachable = self._parted()
        causes = [self._way_in(*area) for area in sorted(areas, key=lambda area: -_load_mw(area[1]))]
        by_limit: dict[tuple[str, str], _Cause] = {}
        for element in sorted(reachable, key=weight_of, reverse=True):
            cause = self._cause(element)
            if (first := by_limit.setdefault((kind_of(element), cause.limit), cause)) is not cause:
                first.alike.append(element)
        causes += by_limit.values()
        starved = [cause for (part, limit), cause in by_limit.items() if part == "load" and limit in _FOR_MORE_UNITS]
        left_mw = sum(cause.waiting_mw for cause in starved)
        for cause in sorted(causes, key=lambda cause: -cause.capacity_mw):
            cause.starved_mw = min(max(cause.capacity_mw - _load_mw(cause.behind), 0.0), left_mw)
            left_mw -= cause.starved_mw
        return sorted(
            causes,
            key=lambda x: (
                x.limit == "not tried",
                -(min(left_mw, x.waiting_mw) if x in starved else x.waiting_mw),
                -x.capacity_mw,
            ),
        )

    def _parted(self) -> tuple[list[tuple[list[Element], list[Element]]], list[Element]]:
        """What is still off: each dead area's ways in with all that lies in it, and what has a live path."""
        from scipy.cluster.hierarchy import DisjointSet

        (compiled, values), live = unpack(self._final), self._final.live_buses
        left = [
            x
            for x in elements_of(self._final.case)
            if (row := compiled.records[kind_of(x)][compiled.indices[kind_of(x)][x.name]])["goal"]
            and values[row["slot"]] == layout.OFF
        ]
        joined, reachable = DisjointSet(self._final.case.buses), []
        for line in (x for x in left if isinstance(x, Line) and live.isdisjoint(buses_of(x))):
            joined.merge(line.from_bus, line.to_bus)
        areas = defaultdict[str, tuple[list[Element], list[Element]]](lambda: ([], []))
        for element in left:
            if dead := [bus for bus in buses_of(element) if bus not in live]:
                areas[joined[dead[0]]][len(dead) == len(buses_of(element))].append(element)
            else:
                reachable.append(element)
        reachable += [line for ways, inside in areas.values() if not inside for line in ways]
        return [area for area in areas.values() if area[1]], reachable

    def _way_in(self, ways: list[Element], inside: list[Element]) -> _Cause:
        """One that could be closed, if there is one, since the area then waits for nothing else."""
        if not ways:
            return _Cause(inside[0], "no live path", "its black-start source is not live", behind=inside[1:])
        tried = [self._cause(line) for line in ways[:_LISTED]]
        cause = min(tried, key=lambda cause: cause.limit != self._no_limit[0])
        cause.alike, cause.behind = [line for line in ways if line is not cause.element], inside
        return cause

    def _cause(self, element: Element) -> _Cause:
        if not self._tries:
            return _Cause(element, "not tried", f"only {_TRIED} elements are tried")
        self._tries -= 1
        (compiled, values), part = unpack(self._final), kind_of(element)
        index, order = compiled.indices[part][element.name], dict[str, Any]({part: element.name})
        finding = try_order(compiled, values, to_move(compiled, Action(**order)), part)
        finding = finding or _start_trap(compiled, self._final, part, index)
        if finding and finding[0] == "capacity" and part == "generator" and self._tries >= _TRIED - 2 * _LISTED:
            finding = _before_the_load(self._final, self._steps, index) or finding
        return _Cause(element, *((finding[0], finding[3]) if finding else self._no_limit))


def _idle_steps(steps: Sequence[PlanStep]) -> int:
    """At the plan's end, with no switching and no start-up."""
    busy = (
        x.step
        for x in steps[::-1]
        if len(x.outcome.startup_mw) > len(x.outcome.held) or any(map(x.action.names, SWITCHING_PARTS))
    )
    return len(steps) - next(busy, 0)


def _before_the_load(final: State, steps: Sequence[PlanStep], index: int) -> Finding | None:
    """What stopped a unit while there was still capacity to spare: as soon as its bus and today's units were there."""
    compiled, values = unpack(final)
    units, name = compiled.grid.units, compiled.names["generator"][index]
    online_from = final.step - compiled.past_cranking(values) + units["ramping_steps"]
    online = online_from[np.isfinite(online_from)].max(initial=0)
    first = int(max(online, values[layout.FIRST_BUS + units["bus"][index]]))
    if first >= final.step:
        return None
    state = initial_state(final.case)
    for planned in steps[:first]:
        state, _ = step(state, planned.action)
    finding = try_order(compiled, unpack(state)[1], to_move(compiled, Action(generator=name)), "generator")
    return finding and (*finding[:3], f"at step {first + 1}, {finding[3]}")


def _start_trap(compiled: CompiledCase, state: State, part: str, index: int) -> Finding | None:
    """What would go wrong later if a unit that can be cranked now were started, with today's load."""
    if part != "generator":
        return None
    grid, work, (_, now) = compiled.grid, compiled.work, unpack(state)
    then, unit = np.empty_like(now), grid.units[index]
    move = to_move(compiled, Action(generator=compiled.names[part][index]))
    for _ in range(min(int(compiled.cranking_steps(now)[index] + unit["ramping_steps"]), 1000) + 1):
        if finding := try_order(compiled, now, move, part):
            return *finding[:3], f"once it is started, {finding[3]}"
        choose_setpoints(grid, work, now, move, then, RESTING, layout.SIMULATED)
        now, then, move = then, now, to_move(compiled, Action())
    return None

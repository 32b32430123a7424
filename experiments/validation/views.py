"""A step as its islands see it, and their checks put together again."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from experiments.results import Check
from restore_env import Generator, Outcome, State, Storage
from restore_env.case import sources_of


def _holds_frequency(state: State, source: Generator | Storage) -> bool:
    if isinstance(source, Storage):
        return source.grid_forming and source.name in state.storage_on
    return source.governor is not None and state.phases[source.name] == "online"


class View:
    """A state in which only some buses are live, without the sources that come live at the end of its `step`."""

    def __init__(self, state: State, buses: set[str], step: int) -> None:
        case, on_at = state.case, {**state.generators_on, **state.storage_on}
        sources = [x for x in sources_of(case) if x.bus in buses]
        late = {x.name for x in sources if x.black_start and on_at.get(x.name, step) >= step}
        self.whole, self.case, self.live_buses = state, case, state.live_buses & buses
        holding = [x for x in sources if x.name not in late and _holds_frequency(state, x)]
        self.reference = min(holding, key=lambda source: not source.black_start, default=None)
        """The source that holds the reference angle: a black-start one, unless that has tripped."""
        self.lines_on = {x.name for x in case.lines if x.name in state.lines_on and {x.from_bus, x.to_bus} <= buses}
        self.loads_on = {x.name for x in case.loads if x.name in state.loads_on and x.bus in buses}
        self.storage_on = {x.name for x in case.storage if x.name in state.storage_on and x.bus in buses} - late
        self.phases = {
            x.name: state.phases[x.name] if x.bus in buses and x.name not in late else "offline"
            for x in case.generators
        }

    def __getattr__(self, name: str) -> Any:
        return getattr(self.whole, name)


Part = tuple[View, View, Outcome]


def _buses(island_of: Mapping[str, str], name: str) -> set[str]:
    return {bus for bus, island in island_of.items() if island == name}


def islands_apart(before: State, after: State, outcome: Outcome) -> Iterator[Part]:
    """Each island of `before`, with the buses that the step has reached from it, and its following batteries."""
    island_of = dict(before.island_of)
    for line in after.case.lines:
        for near, far in ((line.from_bus, line.to_bus), (line.to_bus, line.from_bus)):
            if line.name in after.lines_on and far not in before.live_buses:
                island_of[far] = before.island_of[near]
    following = {battery.name for battery in after.case.storage if not battery.grid_forming}
    disturbances = {island.name: island.disturbance_mw for island in outcome.islands}
    for name in dict.fromkeys(island_of.values()):
        was, now = (View(state, _buses(island_of, name), after.step) for state in (before, after))
        setpoints = {key: mw for key, mw in outcome.storage_mw.items() if key in now.storage_on and key in following}
        step_mw = sum(mw - before.storage_mw[key] for key, mw in setpoints.items())
        disturbance_mw = disturbances.get(name, outcome.disturbance_mw)
        yield was, now, replace(outcome, disturbance_mw=disturbance_mw, storage_mw=setpoints, storage_step_mw=step_mw)


def islands_joined(after: State, outcome: Outcome) -> Iterator[Part]:
    for name in dict.fromkeys(after.island_of.values()):
        view = View(after, _buses(after.island_of, name), after.step)
        if view.reference:
            yield view, view, replace(outcome, disturbance_mw=0.0, storage_step_mw=0.0)


def worst_of(checks: list[Check]) -> Check:
    if not checks:
        return Check("nothing is live", secure=True, settled=True, nadir_hz=0.0, zenith_hz=0.0, trace_hz=(0.0, 0.0))
    if failed := [check for check in checks if check.nadir_hz is None]:
        return failed[0]
    deepest = min(checks, key=lambda check: (check.status != "simulated", check.nadir_hz))
    voltages = [pu for x in checks for pu in (x.voltage_min_pu, x.voltage_max_pu) if pu is not None]
    return replace(
        deepest,
        secure=all(check.secure for check in checks),
        settled=all(check.settled for check in checks),
        zenith_hz=max(check.zenith_hz or 0.0 for check in checks),
        voltage_min_pu=min(voltages),
        voltage_max_pu=max(voltages),
        violations=tuple(dict.fromkeys(name for check in checks for name in check.violations)),
    )

"""The setpoints, shunts and taps that an order lists: those that differ enough from what the operator was last told."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping

from experiments.report.order.phrases import Phrase, Row, name, names, phrase, place
from restore_env import State
from restore_env.compiled import Array, layout, unpack

_LEAST_PU = 0.002
"""A change of setpoint that is listed. Regulators are set to about this."""
_LEAST_SHUNT_SHARE = 0.002
"""Of the base MVA, for a shunt without steps."""


def holders(state: State) -> dict[str, list[str]]:
    """By bus, the units and forming batteries that hold its voltage."""
    at_bus = defaultdict(list)
    for unit in state.case.generators:
        if state.phases[unit.name] in ("ramping", "online"):
            at_bus[unit.bus].append(unit.name)
    for battery in state.case.storage:
        if battery.grid_forming and battery.name in state.storage_on:
            at_bus[battery.bus].append(battery.name)
    return at_bus


class Controls:
    """Remembers what has been told. Shunts and taps begin as the first state has them."""

    def __init__(self, first: State, titles: Mapping[str, str]) -> None:
        self._compiled, values = unpack(first)
        self._titles, self._told = titles, dict[int, float]()
        self._bus_index = {bus: at for at, bus in enumerate(first.case.buses)}
        if self._compiled.banded:
            grid = self._compiled.grid
            self._told = {slot: values[slot] for slot in (*grid.shunts["slot"].tolist(), *grid.taps["slot"].tolist())}

    def forget(self) -> None:
        """After a trip, which moves controls by itself, all are given afresh."""
        self._told.clear()

    def _setpoint_slot(self, bus: str) -> int:
        first = int(self._compiled.grid.spec["first_bus_slot"].item())
        return first + layout.BUS_SLOTS * self._bus_index[bus] + layout.SETPOINT

    def _is_news(self, values: Array, slot: int, least: float) -> bool:
        news = bool(abs(values[slot] - self._told.get(slot, math.inf)) >= least)
        if news:
            self._told[slot] = values[slot]
        return news

    def joining_pu(self, values: Array, bus: str, first: bool) -> float:
        """The setpoint of a unit that synchronises. If it is the `first` at its bus, its own row has then told that."""
        slot = self._setpoint_slot(bus)
        if first:
            self._told[slot] = values[slot]
        return float(
            values[slot] if abs(values[slot] - self._told.get(slot, math.inf)) >= _LEAST_PU else self._told[slot]
        )

    def changes(self, values: Array, held: Mapping[str, list[str]], network: State) -> Iterator[tuple[str, Phrase]]:
        """Bus and words for each, of the controls in `values` at the `held` buses and at what is live in `network`."""
        case, grid, titles = network.case, self._compiled.grid, self._titles
        if not self._compiled.banded:
            return
        for bus, sources in held.items():
            if self._is_news(values, slot := self._setpoint_slot(bus), _LEAST_PU):
                yield (
                    bus,
                    phrase(
                        "Set voltage of ",
                        names(sources),
                        " at ",
                        place(bus, titles),
                        " to ",
                        name(f"{values[slot]:.3f} pu"),
                    ),
                )
        for shunt, slot in zip(case.shunts, grid.shunts["slot"].tolist(), strict=True):
            least = (shunt.step_mvar or 0) / 2 or _LEAST_SHUNT_SHARE * case.base_mva
            if shunt.bus in network.live_buses and self._is_news(values, slot, least):
                mvar = phrase(" to ", name(f"{round(values[slot], 1) + 0.0:+.1f} Mvar"))
                yield shunt.bus, phrase("Set shunt ", name(shunt.name), " at ", place(shunt.bus, titles), mvar)
        for index, slot, step in grid.taps[["line", "slot", "step"]].tolist():
            line = case.lines[index]
            if line.name in network.lines_on and self._is_news(values, slot, step / 2):
                where = place(line.from_bus, titles)
                yield line.from_bus, phrase("Set tap of ", name(line.name), " at ", where, f" to {values[slot]:.4f}")

    def rows(
        self, part: str, values: Array, held: Mapping[str, list[str]], network: State, islands: Mapping[str, str]
    ) -> list[Row]:
        return [Row(islands[bus], part, words) for bus, words in self.changes(values, held, network)]

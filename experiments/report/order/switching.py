"""The rows for what a step switches: lines, batteries, starts and blocks."""

import math
from collections.abc import Iterator, Mapping

from experiments.report.order.phrases import NOTE, SWITCH, Phrase, Row, name, names, phrase, place
from restore_env import Generator, Line, PlanStep, State
from restore_env.case import startup_steps
from restore_env.compiled import breaker_of, carried_out, inner_voltage, layout, unpack


class Switching:
    """For the step that this thread made last. `islands` has each bus's island as it was before the step's ties."""

    def __init__(self, before: State, planned: PlanStep, titles: Mapping[str, str], fed_from: dict[str, str]) -> None:
        self._before, self._planned, self._titles, self._fed_from = before, planned, titles, fed_from
        self._case, self._indices, self._done = before.case, unpack(before)[0].indices, carried_out(planned)
        self.islands, self._tied_into = dict(before.island_of), dict[str, str]()
        self.rows = [
            row for name in self._done["line"] for row in self._line(self._case.lines[self._indices["line"][name]])
        ]
        self.rows += [*self._batteries(), *self._starts(), *self._blocks()]

    def _place(self, bus: str) -> Phrase:
        return place(bus, self._titles)

    def _voltage_words(self, state: int, bus: str) -> str:
        pu = inner_voltage(self._before, state, bus)
        return "" if math.isnan(pu) else f"{pu:.3f} pu"

    def _line(self, line: Line) -> Iterator[Row]:
        near, far = sorted((line.from_bus, line.to_bus), key=lambda bus: bus not in self.islands)
        island, words = self.islands[near], phrase("Close line ", name(line.name))
        if far not in self.islands:
            self.islands[far], self._fed_from[far] = island, near
            words = phrase(words, " from ", self._place(near), ", which energises ", self._place(far))
            yield Row(island, SWITCH, words, self._voltage_words(layout.ENERGISED, far))
            return
        words = phrase(words, " between ", self._place(near), " and ", self._place(far))
        breaker, other = breaker_of(self._before, line.name), self.islands[far]
        gap = "" if math.isnan(breaker.pu) else f", {abs(breaker.pu):.3f} pu"
        one, two = (self._tied_into.get(x, x) for x in (island, other))
        if one == two:
            yield Row(
                island, SWITCH, phrase(words, ", which closes a loop"), f"{abs(breaker.degrees):.1f}°{gap} across"
            )
            return
        self._tied_into = {key: one if value == two else value for key, value in self._tied_into.items()} | {two: one}
        yield Row(island, SWITCH, phrase(words, ", which synchronises with island ", name(other)), f"0°{gap} across")
        yield Row(other, SWITCH, phrase("Wait until island ", name(island), " has closed the tie ", name(line.name)))

    def _batteries(self) -> Iterator[Row]:
        for battery in self._case.storage:
            words = phrase(name(battery.name), " at ", self._place(battery.bus))
            if battery.name in self._done["storage"]:
                yield Row(self.islands[battery.bus], SWITCH, phrase("Connect battery ", words))
            mw = self._planned.outcome.storage_mw.get(battery.name)
            if (
                mw is not None
                and not battery.grid_forming
                and round(mw, 2) != round(self._before.storage_mw.get(battery.name, 0), 2)
            ):
                yield Row(
                    self.islands[battery.bus],
                    SWITCH,
                    phrase("Set battery ", words, f" to {round(mw, 2) + 0.0:+.2f} MW"),
                )

    def _cranking_path(self, bus: str) -> Phrase:
        """The buses by which its own was energised, from the source on."""
        path = [bus]
        while path[-1] in self._fed_from:
            path.append(self._fed_from[path[-1]])
        return names(path[::-1], " → ")

    def _draw_words(self, unit: Generator) -> str:
        steps = startup_steps(unit, self._case.step_minutes, started=self._planned.step)[0]
        stages = min(unit.cranking_stages, steps)
        return f", {unit.cranking_mw:.4g} MW" * (steps > 0) + f" in {stages} stages a step apart" * (stages > 1)

    def _starts(self) -> Iterator[Row]:
        for unit in (self._case.generators[self._indices["generator"][x]] for x in self._done["generator"]):
            words = phrase("Start unit ", name(unit.name), " at ", self._place(unit.bus), self._draw_words(unit))
            words = phrase(words, ". Cranking path: ", self._cranking_path(unit.bus))
            yield Row(self.islands[unit.bus], SWITCH, words, self._voltage_words(layout.LOADED, unit.bus))

    def _blocks(self) -> Iterator[Row]:
        for load in (self._case.loads[self._indices["load"][x]] for x in self._done["load"]):
            words = phrase("Pick up ", name(load.name), " at ", self._place(load.bus), f", {load.mw:.4g} MW")
            cold = f" ({load.mw * load.cold_factor:.4g} MW while cold)" * (load.cold_factor != 1)
            due = "" if load.deadline_minutes is None else f", due by minute {load.deadline_minutes:g}"
            yield Row(
                self.islands[load.bus], SWITCH, phrase(words, cold, due), self._voltage_words(layout.LOADED, load.bus)
            )

    def handovers(self, after: State) -> list[Row]:
        """For each island that the step has tied into another."""
        gone = {island: after.island_of[bus] for bus, island in self.islands.items() if after.island_of[bus] != island}
        return [
            Row(island, NOTE, phrase("Go on with the sheet of island ", name(kept))) for island, kept in gone.items()
        ]

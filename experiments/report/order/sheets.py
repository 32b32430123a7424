"""A plan's steps, dealt out to the sheets of their islands."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from experiments.report.order.controls import Controls, holders
from experiments.report.order.outputs import NEAR_RATING, Outputs
from experiments.report.order.phrases import ADJUST, BEFOREHAND, NOTE, PARTS, WARNING, Row, name, names, phrase, place
from experiments.report.order.switching import Switching
from experiments.results import Result, arrivals
from experiments.words import broken_limits, event_words, exposure_words
from restore_env import PlanStep, State, initial_state
from restore_env.case import bus_titles, sources_of
from restore_env.compiled import prepared_values, unpack


@dataclass(frozen=True)
class SheetStep:
    """What one island does in one step. `expect` has its figures for the whole step."""

    number: int
    clock: str
    expect: str
    rows: list[Row]


def _clock(minutes: float) -> str:
    hours, minutes = divmod(minutes, 60)
    return f"{hours:.0f}:{'0' * (minutes < 10)}{minutes:.4g}"


class _Writer:
    """Goes through a plan's steps in their order, since each lists only what has changed."""

    def __init__(self, result: Result) -> None:
        self._result, self._case, self._titles = result, result.case, bus_titles(result.case)
        first = initial_state(result.case)
        self._controls, self._outputs = Controls(first, self._titles), Outputs(first, self._titles)
        self._first_island = unpack(first)[0].island_names[0]
        self._bus_of = {x.name: x.bus for x in sources_of(result.case)}
        self._fed_from: dict[str, str] = {}
        self._held: tuple[str, ...] = ()

    def rows(self, before: State, planned: PlanStep, after: State, left: State) -> list[Row]:
        for bus in self._fed_from.keys() - before.live_buses:
            del self._fed_from[bus]
        switching = Switching(before, planned, self._titles, self._fed_from)
        rows = [*self._beforehand(before, planned, after, switching.islands), *switching.rows]
        rows += [*self._adjustments(before, planned, after), *switching.handovers(after)]
        rows += self._notes(planned, after, left, rows[0].island if rows else self._first_island)
        rows += self._warnings(planned, after, [*dict.fromkeys(x.island for x in rows)] or [self._first_island])
        if planned.outcome.events:
            self._controls.forget()
        return sorted(rows, key=lambda row: PARTS.index(row.part))

    def _warnings(self, planned: PlanStep, after: State, islands: list[str]) -> list[Row]:
        outcome = planned.outcome
        texts = [f"INSECURE STEP: {words}" for words in broken_limits(outcome, after)]
        texts += [f"Not carried out: {x.part} {x.name}: {x.reason}" for x in (*outcome.rejected, *outcome.surprises)]
        return [Row(island, WARNING, phrase(text)) for island in islands for text in texts]

    def _beforehand(self, before: State, planned: PlanStep, after: State, islands: Mapping[str, str]) -> Iterator[Row]:
        held, earlier, self._held = planned.outcome.held, self._held, planned.outcome.held
        for verb, units in (
            ("Hold", [x for x in held if x not in earlier]),
            ("Go on with", [x for x in earlier if x not in held]),
        ):
            by_island = defaultdict(list)
            for unit in units:
                by_island[islands.get(self._bus_of[unit])].append(unit)
            yield from (
                Row(x, BEFOREHAND, phrase(f"{verb} the start-up of ", names(own))) for x, own in by_island.items() if x
            )
        if moved := planned.outcome.switching:
            values = prepared_values(before)
            yield from self._controls.rows(BEFOREHAND, values, holders(before), after, islands)
            if moved.dispatch_mw:
                yield from self._outputs.rows(BEFOREHAND, before, values, moved.dispatch_mw)

    def _adjustments(self, before: State, planned: PlanStep, after: State) -> Iterator[Row]:
        compiled, values = unpack(after)
        if after.blacked_out:
            return
        for unit in self._case.generators:
            joins = before.phases[unit.name] in ("offline", "cranking") and after.phases[unit.name] in (
                "ramping",
                "online",
            )
            if joins and not unit.black_start:
                words = phrase("Synchronise ", name(unit.name), " at ", place(unit.bus, self._titles))
                if compiled.banded:
                    pu = self._controls.joining_pu(values, unit.bus, unit.bus not in holders(before))
                    words = phrase(words, ", holding ", name(f"{pu:.3f} pu"))
                if unit.min_mw > 0:
                    words = phrase(words, ", and ramp it to ", name(f"{unit.min_mw:.4g} MW"))
                yield Row(after.island_of[unit.bus], ADJUST, words)
        arriving = {x.name for x in arrivals(after)}
        held = {bus: own for bus, own in holders(after).items() if not arriving.issuperset(own)}
        yield from self._controls.rows(ADJUST, values, held, after, after.island_of)
        tight = None if _loading(planned, after) > NEAR_RATING else planned.action.dispatch_mw
        yield from self._outputs.rows(ADJUST, after, values, tight)

    def _notes(self, planned: PlanStep, after: State, left: State, island: str) -> list[Row]:
        case, outcome = self._case, planned.outcome
        texts = [(x.generator, f"EVENT: {event_words(x, len(x.shed))}") for x in outcome.events]
        texts += [
            (source, f"{source} will be live again at {_clock(at * case.step_minutes)}")
            for source, at in left.restarts.items()
            if source not in after.restarts
        ]
        texts += [(x.name, f"{x.name} at bus {x.bus} is live from the end of this step") for x in arrivals(left)]
        islands = {**left.island_of, **after.island_of}
        rows = [Row(islands.get(self._bus_of[source], island), NOTE, phrase(text)) for source, text in texts]
        milestones = self._result.plan.summary.milestones.items()
        reached = [
            x for x, minute in milestones if minute is not None and round(minute / case.step_minutes) == planned.step
        ]
        rows += [Row(island, NOTE, phrase(f"Milestone: {percent}% of the load is served")) for percent in reached[-1:]]
        if left.blacked_out:
            rows.append(Row(island, NOTE, phrase("BLACKOUT: the plan ends here, and nothing is served from now on")))
        return rows

    def figures(self, planned: PlanStep, after: State, island: str) -> str:
        """What an island can expect of a step as a whole."""
        case, outcome = self._case, planned.outcome
        nadir_hz = next((x.nadir_hz for x in outcome.islands if x.name == island), outcome.nadir_hz)
        words = [f"Lowest {case.frequency_hz + nadir_hz:.2f} Hz"]
        if levels := [pu for bus, pu in after.voltage_pu.items() if after.island_of[bus] == island]:
            words.append(f"Ends at {min(levels):.3f} to {max(levels):.3f} pu")
        if outcome.loaded_line:
            line = case.lines[unpack(after)[0].indices["line"][outcome.loaded_line]]
            if after.island_of[line.from_bus] == island:
                words[-1] += f", with {outcome.loading:.0%} on {line.name}"
        if exposed := self._result.exposures.get(planned.step, {}).get(island):
            words.append(f"A trip of {exposure_words(exposed)}")
        return ". ".join(words) + "."


def _loading(planned: PlanStep, after: State) -> float:
    """The highest share of a rating, on the flows that the case holds them on."""
    compiled, _ = unpack(after)
    if compiled.banded or not compiled.rated:
        return planned.outcome.loading or 0.0
    ratings, flows = compiled.grid.lines["capacity_mw"], after.flow_mw
    return max((abs(mw) / ratings[compiled.indices["line"][line]] for line, mw in flows.items()), default=0.0)


def sheets_of(result: Result) -> dict[str, list[SheetStep]]:
    """By island, the steps in which it has something to do or to know."""
    writer, sheets = _Writer(result), defaultdict(list)
    _ = result.exposures  # which plays the plan too, so it must not begin within a step below
    for before, planned, after, left in result.course():
        by_island = defaultdict(list)
        for row in writer.rows(before, planned, after, left):
            by_island[row.island].append(row)
        clock = _clock(planned.step * result.case.step_minutes)
        for island, rows in by_island.items():
            sheets[island].append(SheetStep(planned.step, clock, writer.figures(planned, after, island), rows))
    return dict(sheets)

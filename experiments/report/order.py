"""The switching order that prints: a row per action, with what to expect after it."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from experiments.results import Result, arrivals
from experiments.terminal import Table
from experiments.words import broken_limits, event_words, exposure_words
from restore_env import Generator, PlanStep, State
from restore_env.case import bus_titles, sources_of, startup_steps
from restore_env.compiled import carried_out, layout, unpack

_VERBS = {"line": "Close line", "storage": "Connect battery", "generator": "Start unit", "load": "Pick up"}
"""In the order in which they can be done."""
_GROUPS = {"storage": "storage", "generator": "generators", "load": "loads"}
_MOST_DISPATCHED = 12
"""Units, past which only outputs that the plan sets itself are listed. With `ac_dispatch` the ratings rest on
them all, so then they are too, as they move by 1% of their size."""
_LEAST_PU, _LEAST_MW = 0.0005, 0.005


def _settings(state: State, planned: PlanStep) -> Iterator[tuple[str, str, str, float, float]]:
    """Each control that is in use: its bus, its name, its words, its value, and the least change that matters."""
    (compiled, values), outcome, case = unpack(state), planned.outcome, state.case
    for unit, bus in zip(case.generators, compiled.grid.units["bus"].tolist(), strict=True):
        if compiled.banded and (unit.name in outcome.dispatch_mw or state.phases[unit.name] == "ramping"):
            pu = compiled.bus_columns(values)[bus, layout.SETPOINT]
            yield unit.bus, f"pu {unit.name}", f"{unit.name} {pu:.3f} pu", pu, _LEAST_PU
        exact = len(case.generators) <= _MOST_DISPATCHED or unit.name in planned.action.dispatch_mw
        if (exact or case.ac_dispatch) and (mw := outcome.dispatch_mw.get(unit.name)) is not None:
            yield (
                unit.bus,
                f"MW {unit.name}",
                f"{unit.name} {mw:.1f} MW",
                mw,
                10 * _LEAST_MW if exact else unit.max_mw / 100,
            )
    for line in case.lines:
        if line.tap_step and (ratio := outcome.tap_ratio.get(line.name)) is not None:
            yield line.from_bus, f"tap {line.name}", f"{line.name} tap {ratio:.4f}", ratio, line.tap_step / 2
    for shunt in case.shunts:
        if (mvar := outcome.shunt_mvar.get(shunt.name)) is not None:
            yield shunt.bus, f"Mvar {shunt.name}", f"{shunt.name} {mvar + 0.0:+.1f} Mvar", mvar, 10 * _LEAST_MW
    for battery in case.storage:
        if (mw := outcome.storage_mw.get(battery.name)) is not None:
            yield battery.bus, f"store {battery.name}", f"{battery.name} {mw + 0.0:+.2f} MW", mw, _LEAST_MW
            if compiled.banded and battery.grid_forming:
                pu = compiled.bus_columns(values)[case.buses.index(battery.bus), layout.SETPOINT]
                yield battery.bus, f"pu {battery.name}", f"{battery.name} {pu:.3f} pu", pu, _LEAST_PU


def _actions(before: State, planned: PlanStep, after: State, titles: dict[str, str]) -> Iterator[tuple[str, str, str]]:
    """Each one that is carried out: its words, its island as it was, and the bus whose voltage shows its effect."""
    case, indices = after.case, unpack(after)[0].indices
    done, island_of = carried_out(planned), dict(before.island_of)
    joined: dict[str, str] = {}

    def place(bus: str) -> str:
        return f"bus {bus} [{titles[bus]}]" if bus in titles else f"bus {bus}"

    for part, verb in _VERBS.items():
        for name in done[part]:
            if part != "line":
                own: Any = getattr(case, _GROUPS[part])[indices[part][name]]
                size = f", {own.mw:.4g} MW" if part == "load" else ""
                size += (
                    f", due by minute {own.deadline_minutes:g}"
                    if part == "load" and own.deadline_minutes is not None
                    else ""
                )
                size += _stages_words(after, own, planned.step) if part == "generator" else ""
                yield f"{verb} {name} at {place(own.bus)}{size}", island_of[own.bus], own.bus
                continue
            line = case.lines[indices[part][name]]
            near, far = sorted((line.from_bus, line.to_bus), key=lambda bus: bus not in before.island_of)
            effect = f"energises {place(far)}" if far not in island_of else "closes a loop"
            one, other = (joined.get(x, x) for x in (island_of[near], island_of.setdefault(far, island_of[near])))
            if one != other:
                effect = f"synchronises with {island_of[far]}"
                joined = {key: one if value == other else value for key, value in joined.items()} | {other: one}
            if far in before.island_of and titles.keys() & {near, far}:
                effect += f", from {place(near)} to {place(far)}"
            yield f"{verb} {name} ({effect})", island_of[near], far


def _stages_words(state: State, unit: Generator, step: int) -> str:
    stages = min(unit.cranking_stages, startup_steps(unit, state.case.step_minutes, started=step)[0])
    return f", its {unit.cranking_mw:.4g} MW in {stages} stages a step apart" if stages > 1 else ""


def _holds(earlier: Sequence[str], now: Sequence[str]) -> list[str]:
    """What the plants are to be told in a step, by the units that were held in the last one and are in this."""
    changes = {"Hold": [x for x in now if x not in earlier], "Go on with": [x for x in earlier if x not in now]}
    return [f"{verb} the start-up of {', '.join(names)}" for verb, names in changes.items() if names]


def _clock(minutes: float) -> str:
    hours, minutes = divmod(minutes, 60)
    return f"{hours:.0f}:{'0' * (minutes < 10)}{minutes:.4g}"


def order_table(result: Result) -> Table:
    case, told = result.case, dict[str, float]()
    rows: list[list[str]] = []
    titles, held = bus_titles(case), tuple[str, ...]()
    numbers, milestones = itertools.count(1), result.plan.summary.milestones
    for before, planned, after, left in result.course():
        outcome, controls = planned.outcome, defaultdict(list)
        for bus, key, words, value, least in _settings(after, planned):
            if abs(value - told.get(key, float("inf"))) >= least:
                controls[after.island_of[bus]].append(words)
                told[key] = value
        actions = list(_actions(before, planned, after, titles))
        idle = [island for island in controls if all(after.island_of[bus] != island for _, _, bus in actions)]
        units = {x.name: x.bus for x in sources_of(case) if x.black_start}
        actions += [("Set controls", island, units[island]) for island in idle]
        nadirs, levels = {x.name: x.nadir_hz for x in outcome.islands}, defaultdict(list)
        for bus, pu in after.voltage_pu.items():
            levels[after.island_of[bus]].append(pu)
        clock = _clock(planned.step * case.step_minutes)
        loading = f"{outcome.loading:.0%} on {outcome.loaded_line}" if outcome.loaded_line else ""
        exposed = result.exposures.get(planned.step, {})
        for words, island, bus in actions:
            own = levels[after.island_of[bus]]
            voltage = f"{after.voltage_pu[bus]:.3f} ({min(own):.3f} to {max(own):.3f})" if own else "not known"
            rows.append(
                [
                    str(next(numbers)),
                    clock,
                    island,
                    words,
                    f"{case.frequency_hz + nadirs.get(island, outcome.nadir_hz):.3f}",
                    voltage if case.voltage_min_pu else "not checked",
                    *[loading] * case.ac_dispatch,
                    ", ".join(controls.pop(after.island_of[bus], ())),
                    exposure_words(exposed[after.island_of[bus]]) if after.island_of[bus] in exposed else "",
                    "☐",
                ]
            )
        remarks, held = _holds(held, outcome.held), outcome.held
        remarks += [f"Not carried out: {x.part} {x.name}: {x.reason}" for x in (*outcome.rejected, *outcome.surprises)]
        remarks += [f"EVENT: {event_words(event, len(event.shed))}" for event in outcome.events]
        remarks += [
            f"{name} will be live again at {_clock(at * case.step_minutes)}"
            for name, at in left.restarts.items()
            if name not in after.restarts
        ]
        remarks += [f"{x.name} at bus {x.bus} is live from the end of this step" for x in arrivals(left)]
        if outcome.events:  # the controls are then given afresh
            told.clear()
        reached = [
            percent
            for percent, minute in milestones.items()
            if minute is not None and round(minute / case.step_minutes) == planned.step
        ]
        remarks += [f"Milestone: {percent}% of the load is served" for percent in reached[-1:]]
        remarks += [f"INSECURE STEP: {words}" for words in broken_limits(outcome, after)]
        if left.blacked_out:
            remarks.append("BLACKOUT: the plan ends here, and nothing is served from now on")
        rows += [["", clock, "", words, *[""] * (5 + case.ac_dispatch)] for words in remarks]
    header = ["no.", "time h:min", "island", "action", "lowest Hz", "pu at the bus (in the island)"]
    header += [*["highest loading"] * case.ac_dispatch, "set", "if the largest source trips", "done"]
    return Table(header, rows, labels=len(header))

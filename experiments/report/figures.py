"""The figures of a report on plans."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from experiments.report.canvas import EVENT, LIMIT, colour, panels, styled
from experiments.results import VOLTAGE_LIMITS, Result
from experiments.terminal import plain
from restore_env import ClosedForm, frequency_trace
from restore_env.compiled import carried_out

_MOST_LABELS = 40
_MOST_TRACED = 20_000
"""Steps times units, past which a step is a pixel or two wide and its trace takes seconds."""
_DARK = "#DDDDDD"
_PHASES = {"cranking": "#E69F00", "ramping": "#56B4E9", "online": "#009E73", "held": "#999999"}


def _title(result: Result) -> str:
    return f"{result.name} on {result.case.name}"


def _minutes(result: Result) -> np.ndarray[Any, Any]:
    return result.case.step_minutes * np.arange(len(result.plan.steps) + 1)


def _draw_frequency(axes: Any, result: Result, **style: Any) -> None:
    case, minutes, hz = result.case, [np.zeros(1)], [np.zeros(1)]
    samples = int(np.clip(30_000 // len(result.plan.steps), 30, 400))
    steps, traced = result.plan.steps, len(result.plan.steps) * len(case.generators) <= _MOST_TRACED
    for earlier, later in itertools.pairwise(steps):
        if len(later.outcome.islands) < len(earlier.outcome.islands) - sum(x.blackout for x in earlier.outcome.events):
            axes.axvline(earlier.step * case.step_minutes, color="#555555", linestyle=":", linewidth=0.9)
    if not traced:
        extremes = np.array([(x.outcome.nadir_hz, x.outcome.zenith_hz) for x in steps]).T
        axes.fill_between(_minutes(result)[1:], *extremes, step="post", color=style["color"], linewidth=0)
    for before, planned, _ in result.states() if traced else ():
        outcome = planned.outcome
        seconds, trace = frequency_trace(before, planned.action, samples=samples if outcome.rocof_hz_per_s else 2)
        at = np.searchsorted(seconds, outcome.nadir_time_s)  # so that coarse sampling cannot hide the nadir
        minutes.append(planned.step * case.step_minutes + np.insert(seconds, at, outcome.nadir_time_s) / 60)
        hz.append(np.insert(trace, at, outcome.nadir_hz))
        if not before.live_buses:
            hz[-1][:] = np.nan  # a dark grid has no frequency
    dark = [(step * case.step_minutes, case.step_minutes) for step in sorted(result.dark_steps)]
    axes.broken_barh(dark, (0, 1), transform=axes.get_xaxis_transform(), color=_DARK, linewidth=0, aa=False)
    axes.plot(np.concatenate(minutes), np.concatenate(hz), linewidth=0.9, **style)
    for limit in filter(None, (case.nadir_limit_hz, case.zenith_limit_hz)):
        axes.axhline(limit, color=LIMIT, linestyle="--", linewidth=0.9)
    axes.set(title=_title(result), ylabel="deviation (Hz)")


def _mark_trips(axes: Any, result: Result) -> None:
    """Each at the minute of its step and at its nadir, or with a cross at the limit where its island went dark."""
    for step, event in ((x.step, event) for x in result.plan.steps for event in x.outcome.events):
        if event.nadir_hz is not None:
            place = step * result.case.step_minutes, -result.case.blackout_hz if event.blackout else event.nadir_hz
            axes.plot(*place, "X" if event.blackout else "v", color=EVENT, ms=6)
            axes.annotate(
                f"{event.generator[:16]} trips", place, (6, -2), textcoords="offset points", size=7, color=EVENT
            )


@styled
def frequency_figure(results: Sequence[Result]) -> Figure:
    figure, column = panels(len(results), 1.7, sharex=True)
    for index, (axes, result) in enumerate(zip(column, results, strict=True)):
        _draw_frequency(axes, result, color=colour(index))
        picked = [s for s in result.plan.steps if s.action.load or s.action.generator]
        for step in picked if len(picked) <= _MOST_LABELS else ():
            place = step.step * result.case.step_minutes + step.outcome.nadir_time_s / 60, step.outcome.nadir_hz
            label = "+".join(step.action.names("load") + step.action.names("generator"))[:16]
            axes.annotate(
                label, place, (0, -2), textcoords="offset points", ha="center", va="top", rotation=90, size=6.5
            )
        _mark_trips(axes, result)
        low, high = axes.get_ylim()
        axes.set_ylim(low - 0.35 * (high - low), high)
    column[-1].set(xlabel="minutes after the black start", xlim=(0, None))
    return figure


def _draw_band(axes: Any, result: Result) -> None:
    for limit in filter(None, (result.case.voltage_min_pu, result.case.voltage_max_pu)):
        axes.axhline(limit, color=LIMIT, linestyle="--", linewidth=0.9)


@styled
def voltage_figure(results: Sequence[Result]) -> Figure:
    figure, column = panels(len(results), 1.9, sharex=True)
    for index, (axes, result) in enumerate(zip(column, results, strict=True)):
        outcomes, length = [step.outcome for step in result.plan.steps], result.case.step_minutes
        minutes = _minutes(result) + length
        low, high = np.array([(x.voltage_min_pu, x.voltage_max_pu) for x in (*outcomes, outcomes[-1])], float).T
        axes.fill_between(minutes, low, high, step="post", color=colour(index), alpha=0.6, linewidth=0.9)
        failed = [
            minute for minute, x in zip(minutes, outcomes, strict=False) if set(x.violations) & set(VOLTAGE_LIMITS)
        ]
        axes.broken_barh(
            [(minute, length) for minute in failed],
            (0, 1),
            transform=axes.get_xaxis_transform(),
            color=LIMIT,
            alpha=0.15,
            linewidth=0,
        )
        _draw_band(axes, result)
        axes.set(
            title=_title(result),
            ylabel="bus voltages (pu)",
            ylim=(
                np.nanmin([*low, result.case.voltage_min_pu]) - 0.02,
                np.nanmax([*high, result.case.voltage_max_pu]) + 0.02,
            ),
        )
    column[-1].set(xlabel="minutes after the black start", xlim=(0, None))
    return figure


@styled
def load_figure(results: Sequence[Result]) -> Figure:
    figure, (axes,) = panels(1, 3.6)
    lines = []
    for index, result in enumerate(results):
        served = left = [0.0] + [step.outcome.served_mw for step in result.plan.steps]
        cold = any(load.cold_factor != 1 for load in result.case.loads)
        states = [state for *_, state in result.course()] if cold or result.plan.summary.trips else []
        if result.plan.summary.trips:
            left = [0.0] + [state.served_mw for state in states]
        dashes = "--" if result.plan.summary.insecure_steps else "-"
        lines += axes.step(_minutes(result), left, where="post", color=colour(index), linestyle=dashes)
        reached = [minute for minute in result.plan.summary.milestones.values() if minute is not None]
        axes.plot(
            reached,
            [served[round(minute / result.case.step_minutes)] for minute in reached],
            "o",
            color=colour(index),
            ms=4,
        )
        if cold:
            drawn = [0.0] + [0.0 if state.blacked_out else sum(state.draw_mw.values()) for state in states]
            axes.step(_minutes(result), drawn, where="post", color=colour(index), linestyle=":", linewidth=1)
    axes.set(xlabel="minutes after the black start", ylabel="load served (MW)", xlim=(0, None), ylim=(0, None))
    figure.legend(lines, [result.name for result in results], loc="outside right upper")
    return figure


@styled
def exposure_figure(results: Sequence[Result]) -> Figure:
    figure, column = panels(len(results), 1.5, sharex=True)
    for index, (axes, result) in enumerate(zip(column, results, strict=True)):
        steps, islands = np.array([0, *result.exposures]), [list(x.values()) for x in result.exposures.values()]
        minutes, widths = steps[1:] * result.case.step_minutes, np.diff(steps) * result.case.step_minutes
        shed_mw = [sum(event.shed_mw for event in events if not event.blackout) for events in islands]
        axes.bar(minutes, shed_mw, widths, align="edge", color=colour(index), linewidth=0)
        fatal = [any(event.blackout for event in events) for events in islands]
        spans = list(itertools.compress(zip(minutes, widths, strict=True), fatal))
        axes.broken_barh(
            spans, (0, 1), transform=axes.get_xaxis_transform(), color=LIMIT, alpha=0.2, linewidth=0, aa=False
        )
        axes.set(title=_title(result), ylabel="shed (MW)", ylim=(0, 1.1 * max([*shed_mw, 1.0])))
    column[-1].set(xlabel="minutes after the black start", xlim=(0, None))
    return figure


def _spans(result: Result) -> dict[str, list[list[Any]]]:
    """By unit: each phase that it goes through or "held", its first step, and the step after its last."""
    spans = defaultdict[str, list[list[Any]]](list)
    for before, planned, _, left in result.course():
        for state in (before, left) if planned.step == 1 else (left,):
            for name in () if state.blacked_out else state.generators_on:
                phase = "held" if state is left and name in planned.outcome.held else state.phases[name]
                if spans[name] and spans[name][-1][0::2] == [phase, state.step]:
                    spans[name][-1][2] += 1
                else:
                    spans[name].append([phase, state.step, state.step + 1])
    return spans


@styled
def timeline_figure(results: Sequence[Result]) -> Figure:
    rows = min(max(len(result.case.generators) for result in results), _MOST_LABELS) + 3
    figure, column = panels(len(results), 0.45 + 0.15 * rows, sharex=True)
    for axes, result in zip(column, results, strict=True):
        case, steps, spans = result.case, result.plan.steps, _spans(result)
        length, end = case.step_minutes, (len(steps) + 1) * case.step_minutes
        units = sorted(case.generators, key=lambda unit: spans[unit.name][0][1] if spans[unit.name] else np.inf)
        height, events = (
            min(_MOST_LABELS / max(len(units), 1), 1),
            [(x.step, e) for x in steps for e in x.outcome.events],
        )
        for row, unit in enumerate(units):
            bars = [(length * first, length * (stop - first)) for _, first, stop in spans[unit.name]]
            colours = [_PHASES[phase] for phase, _, _ in spans[unit.name]]
            axes.broken_barh(bars, (3 + (row - 0.35) * height, 0.7 * height), color=colours, linewidth=0)
            own = [length * step for step, event in events if event.generator == unit.name]
            axes.plot(own, [3 + row * height] * len(own), "X", color=EVENT, ms=6)
            marks = ((unit.earliest_minutes, ">"), (unit.hot_until_minutes, "<")) if not unit.black_start else ()
            for minute, marker in marks:
                if minute and minute < end:
                    axes.plot(minute, 3 + row * height, marker, color="#333333", ms=5)
        for row, part in enumerate(("line", "load", "storage")):
            switched = [planned.step * length for planned in steps if carried_out(planned)[part]]
            axes.plot(switched, [row] * len(switched), "|", color="#333333", ms=6)
        names = ["lines", "loads", "batteries"] + (
            [plain(unit.name[:16]) for unit in units] if height == 1 else ["units"]
        )
        axes.set_yticks(range(len(names)), names, size=7)
        axes.set(title=_title(result), ylim=(2.7 + len(units) * height, -0.7))
    column[-1].set(xlabel="minutes after the black start", xlim=(0, None))
    shown = list(_PHASES)[: None if any(result.case.units_may_wait for result in results) else -1]
    figure.legend(handles=[Patch(color=_PHASES[x], label=x) for x in shown], loc="outside upper right", ncols=4)
    return figure


@styled
def storage_figure(results: Sequence[Result]) -> Figure:
    figure = Figure(figsize=(10, 0.4 + 1.7 * len(results)))
    grid = figure.subplots(len(results), 2, squeeze=False, sharex=True)
    for (power, charge), result in zip(grid, results, strict=True):
        outcomes, minutes, lines = [step.outcome for step in result.plan.steps], _minutes(result), []
        for index, battery in enumerate(result.case.storage):
            mw = [0.0] + [outcome.storage_mw.get(battery.name, 0.0) for outcome in outcomes]
            mwh = [battery.initial_mwh]
            for outcome in outcomes:
                mwh.append(outcome.charge_mwh.get(battery.name, mwh[-1]))
            power.step(minutes, mw, where="post", color=colour(index))
            # A step's charge is reached at the end of its interval.
            lines += charge.plot(
                [0, *(minutes + result.case.step_minutes)], [battery.initial_mwh, *mwh], color=colour(index)
            )
        power.axhline(0, color="#999999", linewidth=0.5)
        power.set(title=_title(result), ylabel="discharge (MW)")
        charge.set(ylabel="charge (MWh)")
        charge.legend(lines[:8], [battery.name for battery in result.case.storage[:8]], fontsize=7)
    for axes in grid[-1]:
        axes.set(xlabel="minutes after the black start")
    return figure


@styled
def prediction_figure(results: Sequence[Result]) -> Figure:
    figure, (axes,) = panels(1, 4.2)
    marks = []
    for index, result in enumerate(results):
        points = []
        for before, planned, after in result.states():
            outcome = planned.outcome
            steps = {name: mw - before.storage_mw[name] for name, mw in outcome.storage_mw.items()}
            if outcome.nadir_hz < 0 and outcome.dispatch_mw:
                form = ClosedForm.of(result.case, after.phases)
                points.append((form.nadir_hz(outcome.disturbance_mw, storage_steps_mw=steps), outcome.nadir_hz))
        marks.append(axes.scatter(*np.reshape(points, (-1, 2)).T, s=22, facecolors="none", edgecolors=colour(index)))
    axes.axline((0, 0), slope=1, color="#999999", linewidth=0.8)
    axes.axhline(results[0].case.nadir_limit_hz, color=LIMIT, linestyle="--", linewidth=0.9)
    axes.set(xlabel="nadir by the closed form (Hz)", ylabel="simulated nadir (Hz)")
    figure.legend(marks, [result.name for result in results], loc="outside right upper")
    return figure


@styled
def validation_figure(results: Sequence[Result]) -> Figure:
    figure, column = panels(2 * len(results), 1.9, sharex=True, height_ratios=(2, 1) * len(results))
    for axes, voltage, result in zip(column[::2], column[1::2], results, strict=True):
        length, label = result.case.step_minutes, "ANDES"
        for minute, check in zip(_minutes(result)[1:], result.checks, strict=True):
            if check.nadir_hz is None:
                axes.axvspan(minute, minute + length, color=LIMIT, alpha=0.15, linewidth=0)
                continue
            times = np.linspace(minute, minute + length, len(check.trace_hz))
            axes.plot(times, check.trace_hz, color=colour(4), linewidth=2.2, label=label)
            if check.voltage_min_pu:
                span = check.voltage_min_pu, check.voltage_max_pu
                voltage.fill_between([minute, minute + length], *span, color=colour(4))
            label = ""
        _draw_frequency(axes, result, color=colour(0), label="ASF")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
        _draw_band(voltage, result)
        voltage.set(ylabel="bus voltages (pu)")
    column[-1].set(xlabel="minutes after the black start", xlim=(0, None))
    return figure

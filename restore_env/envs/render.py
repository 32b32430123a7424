"""A state as text or as a picture: a one-line diagram of what is live, and the last step's frequency."""

import itertools
from typing import Any

import numpy as np

from restore_env._jit.jit import Array
from restore_env._plans.action import SWITCHING_PARTS, Action, event_words
from restore_env._play.state import State
from restore_env._play.step import frequency_trace, step
from restore_env.case.positions import bus_positions

LastStep = tuple[State, Action] | None
_LIVE, _DEAD, _NEW = "#0072B2", "#C4C4C4", "#D55E00"
_PHASE_COLOURS = {"offline": _DEAD, "cranking": "#E69F00", "ramping": "#56B4E9", "online": "#009E73"}
_MOST_LABELS, _MOST_DETAILED = 60, 15
_SIDES = ((1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1))
_BARS = "▁▂▃▄▅▆▇█"


def _headline(state: State) -> str:
    case = state.case
    served = f"{state.served_mw:.1f} of {sum(load.mw for load in case.loads):.1f} MW served"
    ending = f", {state.end}" if state.end else ""
    return f"{case.name}: step {state.step}, minute {state.step * case.step_minutes:g}, {served}{ending}"


def as_text(state: State, last: LastStep) -> str:
    case = state.case
    rows: dict[str, list[str]] = {bus: [] for bus in case.buses}
    for line in case.lines:
        rows[line.from_bus].append(f"{'━━' if line.name in state.lines_on else '╌╌'}{line.to_bus}")
    for unit in case.generators:
        rows[unit.bus].append(f"({unit.name} {state.phases[unit.name]} {state.output_mw[unit.name]:.1f} MW)")
    for battery in case.storage:
        power = f"{state.storage_mw[battery.name]:+.1f} MW" if battery.name in state.storage_on else "off"
        rows[battery.bus].append(f"[{battery.name} {power} {state.charge_mwh[battery.name]:.1f} MWh]")
    for load in case.loads:
        rows[load.bus].append(f"{'▼' if load.name in state.loads_on else '▽'}{load.name}")
    lines = [_headline(state)]
    lines += [f"{'●' if bus in state.live_buses else '○'} {bus}  {' '.join(row)}" for bus, row in rows.items()]
    if last:
        (_, outcome), (_, hz) = step(*last), frequency_trace(*last, samples=60)
        done = ", ".join(f"{part} {name}" for part in SWITCHING_PARTS for name in last[1].names(part)) or "wait"
        verdict = "secure" if outcome.secure else "INSECURE"
        if state.blacked_out or any(event.blackout for event in outcome.events):
            verdict = "BLACKOUT"
        elif outcome.secure and not last[0].live_buses:
            verdict = "dark"
        lines.append(f"{done}: nadir {outcome.nadir_hz:.3f} Hz, zenith {outcome.zenith_hz:.3f} Hz, {verdict}")
        lines.append("".join(_BARS[round(7 * (value - hz.min()) / (np.ptp(hz) or 1))] for value in hz))
        lines += map(event_words, outcome.events)
        lines += [f"rejected {item.part} {item.name}: {item.reason}" for item in outcome.rejected]
    return "\n".join(lines) + "\n"


def as_image(state: State, last: LastStep) -> Array:
    import matplotlib
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    with matplotlib.rc_context({"text.parse_math": False, "text.usetex": False, "font.size": 9}):
        figure = Figure(figsize=(9.6, 4.8), dpi=100, layout="constrained")
        diagram, trace = figure.subplots(1, 2, width_ratios=(3, 2))
        figure.suptitle(_headline(state))
        _draw_diagram(diagram, state)
        case = state.case
        trace.plot(*(frequency_trace(*last) if last else ([0, case.step_minutes * 60], [0, 0])), color=_LIVE)
        for limit in filter(None, (case.nadir_limit_hz, case.zenith_limit_hz)):
            trace.axhline(limit, color=_NEW, linestyle="--", linewidth=1)
        trace.set(xlabel="seconds into the step", ylabel="frequency deviation (Hz)")
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        if len(case.buses) <= _MOST_LABELS:
            figure.set_layout_engine("none")
            _label(diagram, state)
            canvas.draw()
    return np.asarray(canvas.buffer_rgba())[:, :, :3].copy()


def _draw_diagram(axes: Any, state: State) -> None:
    from matplotlib.collections import LineCollection

    case = state.case
    index = {bus: at for at, bus in enumerate(case.buses)}
    ends = tuple((index[line.from_bus], index[line.to_bus]) for line in case.lines)
    points, labelled = bus_positions(case), len(index) <= _MOST_LABELS
    since = [state.lines_on.get(line.name) for line in case.lines]
    colours = [_DEAD if on is None else _NEW if on == state.step else _LIVE for on in since]
    styles = ["-" if line.in_service else ":" for line in case.lines] or "-"
    axes.add_collection(LineCollection([points[list(pair)] for pair in ends], colors=colours, linestyles=styles))
    live = [_LIVE if bus in state.live_buses else _DEAD for bus in case.buses]
    axes.scatter(
        *points.T, c=live, marker="s", s=(50 if len(index) <= _MOST_DETAILED else 22) if labelled else 8, zorder=2
    )
    for phase, colour in _PHASE_COLOURS.items():
        at = [index[unit.bus] for unit in case.generators if state.phases[unit.name] == phase]
        size = 260 if len(index) <= _MOST_DETAILED else 130 if labelled else 60
        axes.scatter(*points[at].T, s=size, facecolors="none", edgecolors=colour, linewidths=2.5, label=f"unit {phase}")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, frameon=False, markerscale=0.6, fontsize=8)
    axes.margins(0.14 if len(index) <= _MOST_DETAILED else 0.05)
    axes.set_axis_off()


def _label(axes: Any, state: State) -> None:
    """Each label goes to the first side of its bus where it covers no other, and is left out if there is none."""
    from matplotlib.transforms import Bbox

    case, points = state.case, bus_positions(state.case)
    detailed = len(case.buses) <= _MOST_DETAILED
    taken = [Bbox([spot - 5, spot + 5]) for spot in axes.transData.transform(points)]
    for bus, point in zip(case.buses, points, strict=True):
        loads = [load for load in case.loads if load.bus == bus and detailed]
        served = sum(load.mw for load in loads if load.name in state.loads_on)
        words = [bus[:12]] + [f"{served:.0f}/{sum(load.mw for load in loads):.0f} MW"] * bool(loads)
        words += [
            f"{s.name[:12]} {state.storage_mw[s.name]:+.1f} MW" for s in case.storage if s.bus == bus and detailed
        ]
        label = axes.annotate("\n".join(words), point, (0, 0), textcoords="offset points", fontsize=7)
        for reach, (east, north) in itertools.product((8, 13) if detailed else (5, 9), _SIDES):
            label.set(ha=("center", "left", "right")[east], va=("center", "bottom", "top")[north])
            label.xyann = reach * east, reach * north
            if not (box := label.get_window_extent()).count_overlaps(taken):
                taken.append(box)
                break
        else:
            label.remove()

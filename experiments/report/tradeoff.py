"""The benchmark's plot of quality against planning time."""

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullFormatter

from experiments.benchmark.standings import Standing
from experiments.report.canvas import colour, styled

_MOST_CASES = 24


@styled
def tradeoff_figure(rows: list[Standing]) -> Figure:
    cases = list(dict.fromkeys(row.case for row in rows))[:_MOST_CASES]
    planners = sorted({row.planner for row in rows})
    columns = min(len(cases), 3)
    lines = -(-len(cases) // columns)
    figure = Figure(figsize=(10, max(3.0 * lines, 0.22 * len(planners))))
    for at, case in enumerate(cases, 1):
        axes, own = figure.add_subplot(lines, columns, at), [row for row in rows if row.case == case]
        least = min(row.mean("weighted_delay") for row in own) or 1.0
        for row in own:
            place = max(row.mean("planning_seconds"), 1e-4), 100 * (row.mean("weighted_delay") / least - 1)
            clean = row.mean("secure") == row.mean("completed") == 1
            axes.plot(*place, "o" if clean else "X", color=colour(planners.index(row.planner)), markersize=8)
        axes.set(title=case, xscale="log", xlabel="planning time (s)", ylabel="delay above the least (%)")
        axes.set_yscale("symlog", linthresh=1, linscale=0.5)
        axes.set_ylim(-0.3, 2 * max(axes.get_ylim()[1], 1))
        axes.set_xlim(axes.get_xlim()[0] / 3, axes.get_xlim()[1] * 3)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_formatter(NullFormatter())
    marks = [Line2D([], [], marker="o", linestyle="", color=colour(at)) for at in range(len(planners))]
    figure.legend(marks, [name[:30] for name in planners], loc="outside right upper")
    return figure

"""Draw the delay of `search`'s best plan against time, with the bound: `python scripts/plot_effort.py docs/effort`."""

import sys
import time
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from experiments.report.canvas import LIMIT, colour, save_figure, styled
from planners import Search, lower_bound
from restore_env import Action, initial_state, replay

CASES, EFFORTS = ("ieee39", "rts73", "ieee118"), (1, 3)


def improvements(name: str, effort: float) -> tuple[list[float], list[float]]:
    """When each better plan was found, and its delay. The last point is the end of the search."""
    state, search, found = initial_state(name), Search(effort=effort), list[tuple[float, list[Action]]]()
    search.on_plan = lambda actions: found.append((time.perf_counter(), actions))
    started = time.perf_counter()
    actions = search.plan(state)
    found.append((time.perf_counter(), actions))
    return [at - started for at, _ in found], [replay(name, actions).summary.weighted_delay for _, actions in found]


@styled
def figure() -> Figure:
    drawn = Figure(figsize=(10, 3))
    for axes, name in zip(drawn.subplots(1, len(CASES)), CASES, strict=True):
        (seconds, delays), longer = (improvements(name, effort) for effort in EFFORTS)
        bound = lower_bound(name).weighted_delay
        axes.step(*longer, where="post", color=colour(0), label=f"search, up to effort {EFFORTS[1]}")
        axes.plot(seconds[-1], delays[-1], "o", color=colour(1), label="where effort 1 ends")
        axes.axhline(bound, color=LIMIT, linestyle="--", label="lower bound")
        axes.set(title=name, xscale="log", xlabel="planning time (s)", ylabel="weighted delay")
        axes.xaxis.set(major_formatter=FuncFormatter(lambda value, _: f"{value:g}"), minor_formatter=NullFormatter())
        print(f"{name}: first {longer[1][0]:.0f}, then {delays[-1]:.0f} and {longer[1][-1]:.0f}; bound {int(bound)}")
    drawn.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return drawn


if __name__ == "__main__":
    save_figure(figure(), Path(sys.argv[1]))
    Path(f"{sys.argv[1]}.svg").unlink()

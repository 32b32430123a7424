"""The table for cases in which things go wrong: the mean, the worst tenth and the blackouts, with their intervals."""

from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from experiments.benchmark.standings import Standing, bootstrap
from experiments.terminal import Table

RISK_METHOD = (
    "Brackets hold 95% intervals: for delays a bootstrap over scenarios, and for the share with a blackout Wilson's. "
    "The change in the worst tenth is against the baseline's on the same scenarios. A failed run scores as if nothing "
    "came on, and is left out of the blackouts."
)
_LEAST_RUNS = 3
"""For an interval."""


def worst_tenth(delays: np.ndarray) -> float:
    """The mean of the highest tenth. Where that ends within a run, the run counts in part."""
    shares = np.clip(len(delays) / 10 - np.arange(len(delays)), 0, 1)
    return float(np.sort(delays)[::-1] @ shares / shares.sum())


def wilson(count: int, runs: int) -> tuple[float, float]:
    """The 95% interval of a share. A bootstrap would give none at 0 or 1."""
    z = NormalDist().inv_cdf(0.975)
    middle, half = count + z**2 / 2, z * (count * (runs - count) / runs + z**2 / 4) ** 0.5
    return max((middle - half) / (runs + z**2), 0.0), min((middle + half) / (runs + z**2), 1.0)


def _with_interval(runs: int, figure: Callable[[np.ndarray], float], form: str) -> str:
    ends = ", ".join(format(end, form) for end in bootstrap(runs, figure)) if runs >= _LEAST_RUNS else ""
    return format(figure(np.arange(runs)), form) + f" [{ends}]" * bool(ends)


def _against_baseline(row: Standing) -> str:
    if row.baseline is None:
        return "-"
    ours, theirs = row.by_seed("weighted_delay"), row.baseline.by_seed("weighted_delay")
    both = ~np.isnan(ours) & (row.baseline.by_seed("failed") == 0)
    ours, theirs = ours[both], theirs[both]
    if not (len(ours) and theirs.all()):
        return "-"
    return _with_interval(len(ours), lambda at: 100 * (worst_tenth(ours[at]) / worst_tenth(theirs[at]) - 1), "+.1f")


def _cells(row: Standing) -> list[str]:
    delays, dark, share = row.column("weighted_delay"), row.by_seed("blackouts")[row.by_seed("failed") == 0] > 0, "-"
    if len(dark):
        share = "{:.0f} [{:.0f}, {:.0f}]".format(*(100 * x for x in (dark.mean(), *wilson(int(dark.sum()), len(dark)))))
    mean = _with_interval(row.runs, lambda at: delays[at].mean(), ".0f")
    tail = _with_interval(row.runs, lambda at: worst_tenth(delays[at]), ".0f")
    return [row.case, row.planner, mean, tail, _against_baseline(row), share]


def risk_table(rows: list[Standing]) -> Table | None:
    """None if no case has events or odds."""
    cells = [_cells(row) for row in rows if len(row.column("blackouts"))]
    header = ["case", "planner", "mean delay", "worst tenth", "its change %", "runs with a blackout %"]
    return Table(header, cells, labels=2) if cells else None

"""The table for cases in which things go wrong: the mean, the worst tenth and the blackouts, with their intervals."""

import numpy as np

from experiments.benchmark.standings import Standing, estimate, paired_gap, with_interval
from experiments.terminal import Table

RISK_METHOD = (
    "Brackets hold 95% intervals: for delays a bootstrap over scenarios, and for the share with a blackout Wilson's. "
    "The change in the worst tenth is against the baseline's on the same scenarios. A failed run scores as if nothing "
    "came on, and is left out of the blackouts, as is a scenario in which nothing can go wrong."
)


def worst_tenth(delays: np.ndarray) -> float:
    """The mean of the highest tenth. Where that ends within a run, the run counts in part."""
    shares = np.clip(len(delays) / 10 - np.arange(len(delays)), 0, 1)
    return float(np.sort(delays)[::-1] @ shares / shares.sum())


def wilson(count: int, runs: int) -> tuple[float, float]:
    """The 95% interval of a share. A bootstrap would give none at 0 or 1."""
    from scipy.stats import binomtest

    low, high = binomtest(count, runs).proportion_ci(method="wilson")
    return float(low), float(high)


def _cells(row: Standing) -> list[str]:
    delays, blackouts = row.column("weighted_delay"), row.by_seed("blackouts")
    dark, share = blackouts[(row.by_seed("failed") == 0) & ~np.isnan(row.by_seed("trips"))] > 0, "-"
    if len(dark):
        share = "{:.0f} [{:.0f}, {:.0f}]".format(*(100 * x for x in (dark.mean(), *wilson(int(dark.sum()), len(dark)))))
    mean = with_interval(estimate(row.runs, lambda at: delays[at].mean()), ".0f")
    tail = with_interval(estimate(row.runs, lambda at: worst_tenth(delays[at])), ".0f")
    change = paired_gap(row.by_seed("weighted_delay"), row.baseline.real_delays, worst_tenth) if row.baseline else None
    return [row.case, row.planner, mean, tail, with_interval(change, "+.1f"), share]


def risk_table(rows: list[Standing]) -> Table | None:
    """None if no case has events or odds."""
    cells = [_cells(row) for row in rows if len(row.column("trips"))]
    header = ["case", "planner", "mean delay", "worst tenth", "its change %", "runs with a blackout %"]
    return Table(header, cells, labels=2) if cells else None

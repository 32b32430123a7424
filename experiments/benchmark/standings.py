"""From stored runs to a ranked row per case and planner."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from experiments.benchmark.store import MILESTONE_KEYS, Manifest, Store
from experiments.terminal import Table
from experiments.words import MILESTONES, milestone_words

_FIGURES = (
    "weighted_delay",
    "restoration_minutes",
    "energy_not_served_mwh",
    "planning_seconds",
    "delay_bound",
    *MILESTONE_KEYS,
    "trips",
    "blackouts",
    "unreachable_mw",
    "calm_bound",
    "bound_cut_short",
)
_COLUMNS = (*_FIGURES, "failed", "completed", "secure", "rejected")
_RESAMPLES, _LEAST_RUNS = 2000, 3


@dataclass
class Standing:
    """`figures` has a row per seed, NaN until it has run. A failed run is neither complete nor secure."""

    case: str
    planner: str
    figures: np.ndarray
    aids: tuple[str, ...] | None = None
    errors: Counter[str] = field(default_factory=Counter)
    cut_short: int = 0
    broke: Counter[str] | None = None
    """In how many runs each limit was broken, if the store says."""
    baseline: "Standing | None" = field(default=None, repr=False)
    gap: tuple[float, float, float] | None = None
    """Percent more delay than the baseline, and the ends of its 95% interval."""

    def by_seed(self, name: str) -> np.ndarray:
        return self.figures[:, _COLUMNS.index(name)]

    def column(self, name: str) -> np.ndarray:
        values = self.by_seed(name)
        return values[~np.isnan(values)]

    def mean(self, name: str) -> float:
        return float(self.column(name).mean())

    @property
    def runs(self) -> int:
        return len(self.column("failed"))

    @property
    def real_delays(self) -> np.ndarray:
        """By seed, and NaN for a failed run, whose stand-in score would flatter those that are compared with it."""
        return np.where(self.by_seed("failed") == 0, self.by_seed("weighted_delay"), np.nan)

    @property
    def sound(self) -> int:
        """Runs that were both complete and secure. Security alone would reward doing nothing."""
        return int(self.column("completed") @ self.column("secure"))

    @property
    def above_bound(self) -> float | None:
        """Percent more delay than the bounds of its scenarios, if every run has one."""
        bounds = np.concatenate([self.column("delay_bound"), self.column("calm_bound")])
        return (
            100 * (self.column("weighted_delay").sum() / bounds.sum() - 1)
            if len(bounds) == self.runs and bounds.any()
            else None
        )

    @property
    def starred(self) -> bool:
        """Some of its bounds are those of a scenario without its trips and failed starts."""
        return self.above_bound is not None and len(self.column("calm_bound")) > 0

    @property
    def milestones(self) -> list[float | None]:
        """Each one's mean, if every run reached it."""
        return [self.mean(key) if len(self.column(key)) == self.runs else None for key in MILESTONE_KEYS]

    def rank(self) -> tuple[float, float, str]:
        return -self.sound / self.runs, round(self.mean("weighted_delay"), 6), self.planner


def estimate(count: int, figure: Callable[[np.ndarray], float]) -> tuple[float, float, float]:
    """A figure of some scenarios, and its 95% percentile interval as they are resampled. NaN if they are too few."""
    random, low, high = np.random.default_rng(0), np.nan, np.nan
    if count >= _LEAST_RUNS:
        resampled = [figure(random.integers(count, size=count)) for _ in range(_RESAMPLES)]
        low, high = np.percentile(resampled, (2.5, 97.5))
    return figure(np.arange(count)), low, high


def paired_gap(
    ours: np.ndarray, baseline: np.ndarray, figure: Callable[[np.ndarray], float] = np.sum
) -> tuple[float, float, float] | None:
    """The ratio of a figure of the delays less one, in percent, with a bootstrap that resamples scenarios."""
    both = ~np.isnan(ours + baseline)
    ours, baseline = ours[both], baseline[both]
    if not len(ours) or not baseline.all():
        return None
    return estimate(len(ours), lambda rows: 100 * (figure(ours[rows]) / figure(baseline[rows]) - 1))


def with_interval(found: tuple[float, float, float] | None, form: str) -> str:
    if found is None:
        return "-"
    return format(found[0], form) + ("" if np.isnan(found[1]) else f" [{found[1]:{form}}, {found[2]:{form}}]")


def standings(store: Store, manifest: Manifest) -> list[Standing]:
    rows = {s.key: Standing(s.case, s.planner, np.full((len(s.seeds), len(_COLUMNS)), np.nan)) for s in manifest.series}
    for key, at, seed in ((series.key, *place) for series in manifest.series for place in enumerate(series.seeds)):
        if (run := store.latest.get((key, seed))) is None:
            continue
        row, secure = rows[key], not (run.error or run.insecure_steps)
        figures = [
            getattr(run, name) if run.completed or name != "restoration_minutes" else np.nan for name in _FIGURES
        ]
        row.figures[at] = (
            *(np.nan if figure is None else figure for figure in figures),
            bool(run.error),
            run.completed,
            secure,
            run.rejected_actions,
        )
        row.errors.update([run.error] if run.error else [])
        row.aids, row.cut_short = row.aids if run.aids is None else run.aids, row.cut_short + run.cut_short
        if run.violations is not None:
            row.broke = (row.broke or Counter()) + Counter(run.violations)
    played = [row for row in rows.values() if row.runs]
    baselines = {row.case: row for row in played if row.planner == manifest.baseline}
    for row in played:
        if (baseline := baselines.get(row.case)) and baseline is not row:
            row.baseline, row.gap = baseline, paired_gap(row.by_seed("weighted_delay"), baseline.real_delays)
    cases = list(dict.fromkeys(row.case for row in played))
    return sorted(played, key=lambda row: (cases.index(row.case), row.rank()))


def standings_table(rows: list[Standing], baseline: str) -> Table:
    header = ["case", "planner", "aids", "runs", "failed", "complete", "secure", "rejected", "mean delay"]
    header += [f"against {baseline} % [95%]", "minutes", "unserved MWh", "planning s"]
    cells, recorded = [], any(row.broke is not None for row in rows)
    header += ["complete and secure", "limits broken (runs)"] * recorded
    bounded = any(row.above_bound is not None for row in rows)
    cut_off = any(row.column("unreachable_mw").any() for row in rows)
    if cut_off:
        header.insert(header.index("complete") + 1, "unreachable MW")
    timed = any(len(row.column(MILESTONE_KEYS[0])) for row in rows)
    header += [MILESTONES] * timed + ["above bound %"] * bounded
    for row in rows:
        cells.append(
            [
                row.case,
                row.planner,
                "-" if row.aids is None else "+".join(row.aids) or "none",
                str(row.runs),
                *(f"{row.column(name).sum():.0f}" for name in ("failed", "completed", "secure", "rejected")),
                f"{row.mean('weighted_delay'):.1f}",
                with_interval(row.gap, "+.1f"),
                f"{row.mean('restoration_minutes'):.1f}" if row.column("completed").any() else "-",
                f"{row.mean('energy_not_served_mwh'):.1f}",
                f"{row.mean('planning_seconds'):.2f}",
            ]
        )
        if cut_off:
            cells[-1].insert(header.index("complete") + 1, f"{row.mean('unreachable_mw'):.6g}")
        broken = ", ".join(f"{name} {count}" for name, count in sorted((row.broke or {}).items()))
        cells[-1] += [str(row.sound), broken or "-"] * recorded
        cells[-1] += [milestone_words(row.milestones)] * timed
        cells[-1] += ["-" if row.above_bound is None else f"{row.above_bound:+.1f}" + "*" * row.starred] * bounded
    return Table(header, cells, labels=3)


def standings_notes(rows: list[Standing], manifest: Manifest) -> list[str]:
    notes = []
    for row in rows:
        for error, count in sorted(row.errors.items(), key=lambda item: (-item[1], item[0]))[:3]:
            notes.append(f"{row.planner} on {row.case}: {count} failed: {error}")
        if row.errors and row.planner == manifest.baseline:
            notes.append(f"{row.case}: the gaps to {row.planner} leave out the scenarios on which it failed.")
        if row.broke and row.broke["unbalanced"] and not len(row.column("unreachable_mw")):
            notes.append(
                f"{row.planner} on {row.case}: these are the figures that release 0.3.0 or earlier stored. It did not "
                f"count the {row.broke['unbalanced']} unbalanced run(s) as blackouts, so they are too good."
            )
        if row.cut_short:
            notes.append(f"{row.planner} on {row.case}: in {row.cut_short} run(s) a time limit cut it short.")
    for case in dict.fromkeys(row.case for row in rows if row.column("bound_cut_short").any()):
        notes.append(f"{case}: a time limit cut a proof short, so its gaps to the bound depend on the machine.")
    if any(row.starred for row in rows):
        notes.append("A starred gap is to the bound of the same case when nothing trips and no start fails.")
    if missing := sum(len(series.seeds) for series in manifest.series) - sum(row.runs for row in rows):
        notes.append(f"{missing} of the suite's runs have no result.")
    return notes

"""A store's results as CSV, Markdown, LaTeX and HTML. In each of them a name stays text."""

import re

from experiments.benchmark.risks import RISK_METHOD, risk_table
from experiments.benchmark.standings import Standing, standings_notes, standings_table
from experiments.benchmark.store import EVENT_COUNTS, MILESTONE_KEYS, SHOWN, Manifest, Store
from experiments.terminal import Table, plain
from restore_env.files import csv_line, write_whole

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
} | {mark: "\\" + mark for mark in "&%$#_{}"}


def markdown(table: Table) -> str:
    def line(cells: list[str], names: int) -> str:
        safe = [re.sub(r"([\\`*_\[\]<>|&$~!])", r"\\\1", plain(cell)) for cell in cells[:names]] + cells[names:]
        return f"| {' | '.join(safe)} |\n"

    rule = "|" + "---|" * table.labels + "---:|" * (len(table.header) - table.labels) + "\n"
    return line(table.header, len(table.header)) + rule + "".join(line(row, table.labels) for row in table.rows)


def latex(table: Table) -> str:
    """A tabular that needs no package."""

    def line(cells: list[str]) -> str:
        return " & ".join("".join(_LATEX.get(letter, letter) for letter in plain(cell)) for cell in cells) + " \\\\\n"

    columns = "l" * table.labels + "r" * (len(table.header) - table.labels)
    body = "".join(map(line, table.rows))
    return f"\\begin{{tabular}}{{{columns}}}\n\\hline\n{line(table.header)}\\hline\n{body}\\hline\n\\end{{tabular}}\n"


def _cell(key: str, value: object) -> object:
    return ("; " if key == "violations" else " ").join(value) if isinstance(value, tuple) else value


def _runs_csv(store: Store, manifest: Manifest) -> str:
    """A row per run, in the suite's order."""
    newer = ["aids", "cut_short", "violations", "delay_bound", *MILESTONE_KEYS, *EVENT_COUNTS, "blackouts"]
    newer += ["calm_bound", "bound_cut_short", "unreachable_mw"]
    keys = [key for key in SHOWN if key not in newer] + newer
    runs = filter(None, (store.latest.get((series.key, seed)) for series in manifest.series for seed in series.seeds))
    rows = ([getattr(run, key) for key in keys] for run in runs)
    text = csv_line(keys) + "".join(csv_line(map(_cell, keys, row)) for row in rows)
    return text if text.isascii() else "\ufeff" + text


def write_all(store: Store, manifest: Manifest, rows: list[Standing]) -> None:
    from experiments.report.canvas import save_figure, write_page
    from experiments.report.tradeoff import tradeoff_figure

    folder, table = store.folder, standings_table(rows, manifest.baseline)
    write_whole(folder / "results.csv", _runs_csv(store, manifest))
    risks = risk_table(rows)
    write_whole(folder / "table.md", "\n".join(map(markdown, filter(None, (table, risks)))))
    write_whole(folder / "table.tex", "\n".join(map(latex, filter(None, (table, risks)))))
    method = (
        "Within a case, rows rank by the share of runs that are complete and secure, then by delay. A failed run "
        "scores as if nothing came on. Intervals are a paired bootstrap over scenarios. Minutes are over complete "
        "runs, and a milestone is given where every run reached it. No secure plan can be below a bound with no star."
    )
    sections = [{"heading": "Standings", "text": method, "table": table, "notes": standings_notes(rows, manifest)}]
    if risks:
        sections.append({"heading": "Under risk", "text": RISK_METHOD, "table": risks})
    if rows:
        image = save_figure(tradeoff_figure(rows), folder / "quality-time")
        text = "Lower and further left is better. A cross marks a planner with an insecure, incomplete or failed run."
        sections.append({"heading": "Quality against time", "text": text, "image": image})
    write_page(folder / "report.html", f"Benchmark {manifest.title}", sections)

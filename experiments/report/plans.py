"""The report on some plans."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from experiments.report import figures
from experiments.report.canvas import rendered, save_figure, write_page
from experiments.report.order.sheets import sheets_of
from experiments.report.watching import packed, replay_of
from experiments.results import Result
from experiments.terminal import Table, progress
from experiments.words import (
    event_words,
    exposure_line,
    exposures_words,
    hertz,
    remarks,
    summary_table,
    synthetic_words,
    unreachable_words,
)
from restore_env import Explanation, Outcome, PlanStep, Summary, explain
from restore_env.compiled import carried_out
from restore_env.files import write_whole
from restore_env.toolkit import SWITCHING_PARTS

_EXPLAINED = 20_000
"""Steps times units. Past it only some steps are explained, since each takes several simulations."""
_NO_BAND = "The case has no voltage band, so voltages are not checked, and angles are those of DC flows."


def _islands(outcome: Outcome) -> str:
    return ", ".join(x.name for x in outcome.islands) if len(outcome.islands) <= 3 else str(len(outcome.islands))


def _has_islands(result: Result) -> bool:
    return any(len(step.outcome.islands) > 1 for step in result.plan.steps)


def held_back(result: Result) -> dict[int, Explanation]:
    every = 1 + len(result.plan.steps) * len(result.case.generators) // _EXPLAINED
    return {item.step: item for item in explain(result.case, result.plan, every=every)}


def replay_section(pairs: Sequence[tuple[Result, dict[int, Explanation]]]) -> dict[str, Any]:
    text = "Drag to pan, and scroll or pinch to zoom. The arrow keys go a step, or ten with Shift."
    return {"heading": "Replay", "replay": packed([replay_of(*pair) for pair in pairs]), "text": text}


def _nadir_cell(result: Result, step: PlanStep) -> str:
    """The nadir of a step's own switching, and what was wrong with the step."""
    outcome = step.outcome
    blackout = any(event.blackout for event in outcome.events) or outcome.end in ("unbalanced", "collapsed")
    words = ["dark" if step.step - 1 in result.dark_steps else hertz(outcome.nadir_hz)]
    if not outcome.secure:
        words.append(f"insecure ({', '.join(outcome.violations)})")
    if blackout:
        words.append("then a blackout")
    return " ".join(words)


def _step_table(result: Result, held: dict[int, Explanation]) -> Table:
    """A run of waits with the same cause shares one row."""
    rows: list[list[str]] = []
    several, eventful = _has_islands(result), any(step.outcome.events for step in result.plan.steps)
    for step in result.plan.steps:
        outcome, why = step.outcome, held.get(step.step)
        switched = [
            ", ".join(name + " (rejected)" * (name not in done) for name in dict.fromkeys(step.action.names(part)))
            for part, done in carried_out(step).items()
        ]
        row = [
            *switched,
            ", ".join(f"{name} {mw:+.2f}" for name, mw in outcome.storage_mw.items()),
            *[_islands(outcome)] * several,
            _nadir_cell(result, step),
            *["; ".join(map(event_words, outcome.events))] * eventful,
            "; ".join(words for words, _ in exposures_words(result.exposures.get(step.step, {}))),
            f"{why.name}, {why.limit}: {why.reason}" if why else "",
        ]
        if rows and not any(switched) and not outcome.rocof_hz_per_s and rows[-1][2:] == row:
            rows[-1][0] = f"{rows[-1][0].split('–')[0]}–{step.step}"
        else:
            rows.append([str(step.step), f"{step.step * result.case.step_minutes:g}", *row])
    header = [
        "step",
        "minute",
        *SWITCHING_PARTS,
        "setpoints MW",
        *["islands"] * several,
        "nadir Hz",
        *["events"] * eventful,
        "if the largest source trips",
        "what held back the next pick-up",
    ]
    return Table(header, rows, labels=len(header))


def _left_undone(summary: Summary) -> list[str]:
    """The first causes of an incomplete plan, what it served, and any load that no plan can."""
    sentences = [*summary.unfinished[:-1][:3], *summary.unfinished[-1:]]
    return [*sentences, unreachable_words(summary.unreachable_mw)] if summary.unreachable_mw else sentences


def write_orders(folder: Path, title: str, results: Sequence[Result]) -> Path:
    orders = [
        {
            "heading": f"{x.name} on {x.case.name}",
            "text": " ".join(
                [*[_NO_BAND] * (x.case.voltage_min_pu is None), *_left_undone(x.plan.summary), *synthetic_words([x])]
            ),
            "sheets": sheets_of(x),
        }
        for x in results
    ]
    write_whole(
        path := folder / "switching-order.html",
        rendered("order.html", title=f"Switching order: {title}", orders=orders),
    )
    return path


def write_report(
    folder: Path,
    title: str,
    results: Sequence[Result],
    *,
    paper: tuple[Table, str] | None = None,
    notes: Sequence[str] = (),
) -> Path:
    remarked = [sentence for result in results for sentence in remarks(result)]
    remarked += [*synthetic_words(results), *notes]
    sections: list[dict[str, Any]] = [{"heading": "Summary", "table": summary_table(results), "notes": remarked}]
    if paper:
        sections.append({"heading": "Beside the paper (arXiv:2605.14099)", "table": paper[0], "text": paper[1]})
    with_storage, validated = [r for r in results if r.case.storage], [r for r in results if r.checks]
    steam = [r for r in results if all(x.governor.model == "IEEEG1" for x in r.case.generators if x.governor)]
    steam = [r for r in steam if not (_has_islands(r) or any(battery.grid_forming for battery in r.case.storage))]
    with progress("drawing the report"):
        pairs = [(result, held_back(result)) for result in results]
        sections.insert(0, replay_section(pairs))
        for name, heading, draw, shown, text in (
            ("frequency", "Frequency", figures.frequency_figure, results,
             "The dashed line is the limit. Labels name the load picked up or the unit started. Of several islands it "
             "shows the one with the worst nadir, and a dotted line marks a tie. A large plan has a bar per step. "
             "A trip is marked at its nadir, or with a cross if its island went dark. In a grey span nothing is live."),
            ("voltage", "Voltage", figures.voltage_figure, [r for r in results if r.case.voltage_min_pu],
             "From the lowest bus to the highest. The dashed lines are the band, and a shaded step breaks a limit."),
            ("load", "Restored load", figures.load_figure, results,
             "Plans with an insecure step are dashed. A dotted line is the draw with cold load, and the dots are "
             "at 50%, 90% and 100% of the load."),
            ("exposure", "If the largest source trips", figures.exposure_figure, results,
             " ".join(["What its loss would shed after each step, summed over the islands. A red step would leave an "
                       "island dark.", *map(exposure_line, results)])),
            ("timeline", "Start-ups and switching", figures.timeline_figure, results,
             "Where a unit has a start window, ▶ is its earliest start and ◀ the last minute at which it is hot. "
             "A cross is a trip or a failed start."),
            ("storage", "Batteries", figures.storage_figure, with_storage, ""),
            ("nadir", "Predicted against simulated nadir", figures.prediction_figure, steam,
             "One point per step, by the closed form before linearising. Below the diagonal it is optimistic."),
            ("andes", "In ANDES", figures.validation_figure, validated,
             "Centre-of-inertia frequency with an AC network. A red band is a step that could not be simulated."),
        ):  # fmt: skip
            if shown:
                sections.append({"heading": heading, "text": text, "image": save_figure(draw(shown), folder / name)})
        if validated:
            from experiments.validation.checks import validation_table

            sections[-1]["folded"] = [(result.name, validation_table(result)) for result in validated]
        sections.append(
            {
                "heading": "Steps",
                "link": (write_orders(folder, title, results).name, "The switching order, to print"),
                "text": "The last column tries the plan's next pick-up in this step, and names the limit in its way."
                " On a large grid that is done for some steps only.",
                "folded": [
                    (f"{result.name} on {result.case.name}", _step_table(result, held)) for result, held in pairs
                ],
            }
        )
    return write_page(folder / "report.html", title, sections)

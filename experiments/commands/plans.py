"""The commands for one plan: `plan` and `replay`."""

import time
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

import restore_env
from experiments.commands import options
from experiments.commands.outputs import FIGURE, PLAN, REPORT, Outputs, figure_files, planner_files
from experiments.results import Result
from experiments.running.child import describe
from experiments.running.entry import Entry
from experiments.running.worker import Interrupted, Job, PlannerFailure, Workers
from experiments.terminal import Pace, progress, say, show, tell
from experiments.words import (
    exposure_line,
    loading_line,
    loading_words,
    remarks,
    summary_table,
    synthetic_words,
    voltage_line,
)
from planners.registry import make_planner
from planners.whole_plans import AheadPlanner
from restore_env import Action, InputError, Plan, PlanStep, load_case, play, risk_scenario
from restore_env.case import has_events, has_odds
from restore_env.compiled import check_forecast, require_extra
from restore_env.files import PathLike, save_document
from restore_env.toolkit import SWITCHING_PARTS

_Out = Annotated[Path | None, typer.Option(help="The plan to write, as .json, .json.gz or .csv.")]
_Report = Annotated[Path | None, typer.Option(metavar="DIR", help="Write the replay and the order to print here.")]
_LISTED = 20
_INTERRUPTED = "It was interrupted; this is its best plan so far."


class Simulator(StrEnum):
    ASF = "asf"
    ANDES = "andes"


def _claim(context: typer.Context, out: Path | None, report: Path | None, *inputs: PathLike | None) -> Outputs:
    outputs = context.with_resource(Outputs(*inputs))
    if out:
        outputs.file(out, PLAN)
    if report:
        outputs.folder(report, REPORT)
    return outputs


def _deliver(result: Result, out: Path | None, report: Path | None, *beside: Result) -> None:
    if out:
        save_document(result.document(), out)
    show(summary_table([result, *beside]))
    for sentence in remarks(result):
        say(sentence)
    for sentence in filter(None, (voltage_line(result), loading_line(result), *synthetic_words([result]))):
        say(sentence)
    if result.case.relays or has_odds(result.case):
        say(exposure_line(result))
    if out:
        say(f"Wrote {out}")
    if report:
        from experiments.report.plans import write_report

        say(f"Wrote {write_report(report, f'{result.name} on {result.case.name}', [result, *beside])}")


@options.with_planner_options
def plan(
    context: typer.Context,
    case: options.CaseName,
    planner: Annotated[str, typer.Option(help=options.PLANNERS)] = "search",
    out: _Out = None,
    report: _Report = None,
    time_limit: options.TimeLimit = None,
    forecast: Annotated[
        str | None, typer.Option(metavar="CASE", help="What the planner is shown in CASE's place.")
    ] = None,
    forecast_error: Annotated[float, typer.Option(help="The share by which it is told that blocks may be off.")] = 0.0,
    risk_seed: options.RiskSeed = None,
    **chosen: Any,
) -> None:
    """Plan one case with one planner."""
    loaded = load_case(case)
    given = options.given_options([planner], chosen)
    told = load_case(forecast) if forecast else loaded
    loaded = loaded if risk_seed is None else risk_scenario(loaded, risk_seed)[0]
    _claim(context, out, report, case, forecast, *planner_files([planner], given.get("agent")))
    job = Job(Entry(planner=planner), loaded, defaults=given, time_limit=time_limit)  # type: ignore[call-arg]
    if forecast or forecast_error or risk_seed is not None:
        job = replace(job, forecast=told, forecast_error=forecast_error)
        check_forecast(loaded, job.forecast or loaded, forecast_error)
    try:
        made = _play(job) if time_limit is None else _play_timed(job)
    except Interrupted as stop:
        tell("Interrupted. Scoring the best plan so far; a second Ctrl-C gives it up.")
        made = replace(restore_env.replay(loaded, stop.actions), planner=planner, notes=(_INTERRUPTED,))
        made = replace(made, summary=replace(made.summary, planning_seconds=stop.seconds))
        _deliver(Result(planner, loaded, made), out, None)
        raise typer.Exit(130) from None
    _deliver(Result(planner, loaded, made), out, report)
    if risk_seed is None and has_odds(loaded) and not has_events(loaded):
        say("Nothing went wrong, as the case has only the odds. --risk-seed N draws events from them.")
    elif risk_seed is not None and out:
        say(f"Replay it with --risk-seed {risk_seed}.")
    raise typer.Exit(0 if made.summary.completed else 1)


def _play(job: Job) -> Plan:
    case, planner = job.case, job.entry.reference
    played: list[Action] = []
    best: list[Action] = []
    started, whole = time.perf_counter(), len(case.lines) + len(case.loads) + len(case.generators) + len(case.storage)
    with progress(f"{planner} on {case.name}") as status:
        pace = Pace(whole)

        def on_step(step: PlanStep) -> None:
            played.append(step.action)
            left = pace.after(sum(len(step.action.names(part)) for part in SWITCHING_PARTS))
            status.detail = f"step {step.step}, {step.outcome.served_mw:.0f} MW served{left}"

        def on_plan(actions: list[Action]) -> None:
            best[:] = played + actions

        try:
            made = make_planner(planner, **job.defaults)
            if isinstance(made, AheadPlanner) and not job.forecast:
                made.on_plan = on_plan
            return play(
                case, made, name=planner, on_step=on_step, forecast=job.forecast, forecast_error=job.forecast_error
            )
        except KeyboardInterrupt:
            if not (best or played):
                raise
            raise Interrupted(best or played, time.perf_counter() - started) from None
        except Exception as error:
            if isinstance(error, InputError) or ":" not in planner:
                raise
            raise InputError(f"{planner} raised {describe(error)}. Mend it, and plan again.") from None


def _play_timed(job: Job) -> Plan:
    """In a process of its own, since a solver or a user's planner cannot be stopped in any other way."""
    case, planner = job.case, job.entry.reference
    with progress(f"{planner} on {case.name}") as status, Workers() as workers:
        try:
            return workers.run(job, lambda text: setattr(status, "detail", text)).plan
        except PlannerFailure as failure:
            raise InputError(f"{planner} failed: {failure}") from None


def replay(
    context: typer.Context,
    case: options.CaseName,
    plan: Annotated[Path, typer.Argument(metavar="PLAN", help="A JSON plan, or a CSV switching order.")],
    out: _Out = None,
    report: _Report = None,
    simulator: Annotated[Simulator, typer.Option(case_sensitive=False, help="andes needs that extra.")] = Simulator.ASF,
    beside: Annotated[Path | None, typer.Option(metavar="PLAN", help="A second plan to watch in the report.")] = None,
    risk_seed: options.RiskSeed = None,
) -> None:
    """Check a plan: its rules, frequency, voltages and score."""
    loaded = load_case(case) if risk_seed is None else risk_scenario(case, risk_seed)[0]
    outputs = _claim(context, out, report, case, plan, beside)
    for name in figure_files(out.with_suffix("")) if out and simulator == Simulator.ANDES else ():
        outputs.file(Path(name), FIGURE)
    others = [Result(beside.name, loaded, restore_env.replay(loaded, beside))] if beside else []
    if simulator == Simulator.ANDES:
        require_extra("andes")
    played = restore_env.replay(loaded, plan)
    result = Result(plan.name if beside else played.planner, loaded, played)
    if simulator == Simulator.ANDES:
        from experiments.report.canvas import save_figure
        from experiments.report.figures import validation_figure
        from experiments.validation.checks import validate, validation_table

        result = validate(result)
        show(validation_table(result))
        say("")
        if out:
            save_figure(validation_figure([result]), out.with_suffix(""))
            say(f"Wrote {out.with_suffix('.png')} and .svg")
    _deliver(result, out, report, *others)
    document = result.document()
    faults = [
        sentence
        for step, planned in zip(document["steps"], played.steps, strict=True)
        for sentence in _faults(planned, step["outcome"])
    ]
    for sentence in faults[:_LISTED] + [f"... and {len(faults) - _LISTED} more."] * (len(faults) > _LISTED):
        say(sentence)
    if faults and has_odds(loaded):
        say("A plan that was made with --risk-seed replays only with the same seed.")
    raise typer.Exit(1 if faults or played.summary.rejected_actions or not played.summary.completed else 0)


def _faults(planned: PlanStep, outcome: dict) -> list[str]:
    number = planned.step
    found = [
        f"step {number}: {x['part']} {x['name']} rejected ({x['rule']}): {x['reason']}." for x in outcome["rejected"]
    ]
    if outcome["nadir_hz"] is None:
        found.append(f"step {number}: {outcome['status']}.")
    elif not outcome["secure"]:
        extremes = f"nadir {outcome['nadir_hz']:.3f} Hz, zenith {outcome['zenith_hz']:.3f} Hz"
        broken = [name for name in outcome["violations"] if name not in ("nadir", "zenith", "settling", "unbalanced")]
        if broken and outcome["voltage_min_pu"] is not None:
            broken.append(f"buses at {outcome['voltage_min_pu']:.3f} to {outcome['voltage_max_pu']:.3f} pu")
        broken += [loading_words(planned.outcome)] * ("overload" in broken)
        details = ", ".join([extremes, *["not settled"] * (not outcome["settled"])])
        found.append(f"step {number}: insecure: {'; '.join([*broken, details])}.")
    return found

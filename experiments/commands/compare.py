"""The `compare` command."""

import re
import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

from experiments import study
from experiments.commands import options
from experiments.commands.outputs import CASE, PLAN, REPORT, Outputs, planner_files
from experiments.results import Result
from experiments.running.entry import Entry
from experiments.running.many import run_all
from experiments.running.worker import Job
from experiments.terminal import progress, say, show, tell
from experiments.words import remarks, summary_table
from restore_env import Case, InputError, Plan, load_case, save_plan
from restore_env.case import is_paper_model
from restore_env.compiled import compiling_ahead, require_extra
from restore_env.files import MAX_NAME_LENGTH, case_text


@options.with_planner_options
def compare(
    context: typer.Context,
    case: Annotated[str | None, typer.Argument(metavar="[CASE]", help="Leave it out for the paper's study.")] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the plans and report.html.")] = Path("results/compare"),
    planner: Annotated[list[str] | None, typer.Option(help=f"Add {options.PLANNERS}. Repeatable.")] = None,
    validate: Annotated[bool, typer.Option("--validate", help="Check rolling and added plans in ANDES.")] = False,
    time_limit: options.TimeLimit = None,
    force: options.Force = False,
    **chosen: Any,
) -> None:
    """Set the paper's three plans, search and the RL agent side by side."""
    from experiments.report.plans import write_report

    loaded, added = None if case is None else load_case(case), planner or []
    others = [name for name in dict.fromkeys(("search", "ppo", *added)) if name not in study.PAPER_PLANNERS]
    names = [*study.PAPER_PLANNERS, *others]
    if loaded and not is_paper_model(loaded):
        names = list(dict.fromkeys([*names, "rolling-secure"]))
    given = options.given_options(names, chosen)
    if validate:
        require_extra("andes")
    runs = [(name, loaded, name) for name in names] if loaded else study.study_runs(others)
    outputs = context.with_resource(Outputs(case, *planner_files(added, given.get("agent")), force=force))
    outputs.folder(out, REPORT)
    validated = ("rolling", "rolling-secure", *added) if validate else ()
    checked = {_job_name(label) for label, _, name in runs if name in validated and label != study.LIGHT_CRANKING}
    for name in [*(_job_name(label) for label, _, _ in runs), *(f"{name}-andes" for name in checked)]:
        outputs.file(_plan_path(out, name), PLAN)
    for light in (own for label, own, _ in runs if label == study.LIGHT_CRANKING):
        outputs.file(out / f"{light.name}.toml", CASE)
        outputs.write_case(out / f"{light.name}.toml", case_text(light, ["ieee9, with G2 cranking at 7.68 MW."]))
    with progress("getting ready"), compiling_ahead("search", "large", "events"):  # the last is for the report
        jobs, absent = _jobs(runs, given, asked=added + ["ppo"] * ("agent" in given))
    ordered = sorted(jobs, key=lambda job: (job.entry.planner != "rolling", not job.case.storage))
    ordered = ordered if time_limit is None else ordered[::-1]
    made = dict(zip(map(id, ordered), run_all("planning", ordered, time_limit), strict=True))
    results = []
    for job in jobs:
        plan = made[id(job)]
        if isinstance(plan, Plan):
            results.append(Result(job.entry.name, job.case, plan))
            save_plan(plan, _plan_path(out, job.entry.name))
        else:
            tell(f"error: {job.entry.name} failed: {plan}")
    if validate:
        from experiments.validation import checks

        results = [
            checks.save_validated(result, _plan_path(out, f"{result.name}-andes")) if result.name in checked else result
            for result in results
        ]
    show(summary_table(results))
    say("")
    for sentence in [line for result in results for line in remarks(result)] + absent:
        say(sentence)
    paper = None
    if loaded is None:
        paper = study.paper_table(results), study.why_not_94(results)
        say("")
        show(paper[0])
        say("\n" + textwrap.fill(paper[1], 110))
    title = f"Plans for {loaded.name}" if loaded else "The 9-bus study of Zou et al."
    if results:
        say(f"\nWrote {write_report(out, title, results, paper=paper, notes=absent)}")
    raise typer.Exit(2 if len(results) < len(jobs) else int(not all(r.plan.summary.completed for r in results)))


def _jobs(runs: list[tuple[str, Case, str]], given: dict, *, asked: list[str]) -> tuple[list[Job], list[str]]:
    """A job per run, and why a row is absent if one is. Bad options fail here, before any long work."""
    jobs, absent = [], []
    for label, case, name in runs:
        entry = Entry(name=_job_name(label), planner=name)
        planner = entry.build(None, given) if name != "ppo" and ":" not in name else None
        try:
            if ":" not in name:
                (planner or entry.build(None, given)).reset(case)
            jobs.append(Job(entry, case, defaults=given))
        except InputError as error:
            absent.append((name, f"No {'RL' if name == 'ppo' else name} row: {str(error).removeprefix('ppo: ')}"))
    for name, reason in absent:
        if name in asked and not any(job.entry.planner == name for job in jobs):
            raise InputError(reason)
    return jobs, list(dict(absent).values())


def _job_name(label: str) -> str:
    return label[-MAX_NAME_LENGTH:]


def _plan_path(folder: Path, name: str) -> Path:
    return folder / (re.sub(r"[^\w.-]", "_", name) + ".json")

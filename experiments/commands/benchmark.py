"""The commands `benchmark` and `results`."""

from pathlib import Path
from typing import Annotated

import typer

from experiments.benchmark.export import write_all
from experiments.benchmark.risks import risk_table
from experiments.benchmark.runner import run_suite
from experiments.benchmark.standings import Standing, standings, standings_notes, standings_table
from experiments.benchmark.store import Manifest, Store
from experiments.benchmark.suite import load_suite
from experiments.commands.options import PLANNERS
from experiments.commands.outputs import BENCHMARK, TABLES, FolderInUse, Outputs
from experiments.running.entry import Entry
from experiments.terminal import progress, say, show, tell
from restore_env import InputError
from restore_env.compiled import cores
from restore_env.files import MAX_NAME_LENGTH


def benchmark(
    context: typer.Context,
    suite: Annotated[str, typer.Argument(metavar="SUITE", help="quick, standard, realistic, risk, or a TOML file.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The store. Runs that it holds are not made again.")],
    planner: Annotated[list[str] | None, typer.Option(help=f"Add {PLANNERS}. Repeatable.")] = None,
    policy: Annotated[list[str] | None, typer.Option(help="Add module:function, from observation to action.")] = None,
    jobs: Annotated[int | None, typer.Option(min=1, max=1024, help="Local processes.  [default: the cores]")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on Dask instead.")] = None,
    budget: Annotated[float | None, typer.Option(help="Seconds per run.  [default: the suite's]")] = None,
    retry_failed: Annotated[bool, typer.Option("--retry-failed", help="Make failed runs again.")] = False,
    no_bound: Annotated[
        bool, typer.Option("--no-bound", help="Spare the seconds that each scenario's bound takes.")
    ] = False,
) -> None:
    """Play planners × cases × scenario seeds, and rank them."""
    if scheduler and jobs:
        raise InputError("--jobs is for local runs; on Dask each worker thread is a job. Leave one of the two out.")
    added = [Entry(name=name[-MAX_NAME_LENGTH:], planner=name) for name in planner or ()]
    added += [Entry(name=name[-MAX_NAME_LENGTH:], policy=name) for name in policy or ()]
    with progress("reading the suite"):
        loaded = load_suite(suite, added, budget)
    context.with_resource(Outputs(suite)).folder(out, BENCHMARK)
    store = Store(out)
    try:
        made, had = run_suite(
            loaded, store, jobs=jobs or cores(), scheduler=scheduler, retry_failed=retry_failed, bounded=not no_bound
        )
    except KeyboardInterrupt:
        tell("Interrupted. Finished runs are stored, and the same command goes on from them.")
        raise typer.Exit(130) from None
    tell(f"Made {made} runs; {had} were already stored.")
    _write(store, *_show(store))
    for note in loaded.notes:
        say(note)


def results(folder: Annotated[Path, typer.Argument(metavar="DIR", help="A benchmark's --out folder.")]) -> None:
    """Show a stored benchmark and write its tables again, running nothing."""
    store = Store(folder)
    shown = _show(store)
    try:
        with Outputs() as outputs:
            outputs.folder(folder, TABLES)
            _write(store, *shown)
    except FolderInUse:
        say(f"\nAnother command is using {folder}, so no table was written.")


def _show(store: Store) -> tuple[Manifest, list[Standing]]:
    manifest = store.manifest()
    rows = standings(store, manifest)
    show(standings_table(rows, manifest.baseline))
    if risks := risk_table(rows):
        say("")
        show(risks)
    for note in standings_notes(rows, manifest):
        say(note)
    return manifest, rows


def _write(store: Store, manifest: Manifest, rows: list[Standing]) -> None:
    write_all(store, manifest, rows)
    say(f"\nWrote report.html, results.csv, table.md and table.tex in {store.folder}")

"""The `restore-env` command."""

import importlib.metadata
import sys
import warnings
from typing import Annotated

import typer

from experiments.commands import benchmark, bound, cases, compare, plans, speed, train
from experiments.terminal import tell
from restore_env import InputError

app = typer.Typer(
    help="Plan, replay and benchmark the restoration of a power grid after a blackout.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
app.command()(compare.compare)
app.command()(plans.plan)
app.command()(plans.replay)
app.command()(bound.bound)
app.command()(cases.case)
app.command("import")(cases.import_grid)
app.command()(train.train)
app.command()(benchmark.benchmark)
app.command()(benchmark.results)
app.command()(speed.speed)


def _version(asked: bool) -> None:
    if asked:
        print("restore-env", importlib.metadata.version("restore-env"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")


def main() -> None:
    """Exit status: 0 done; 1 a plan is incomplete, or a replay illegal or insecure; 2 bad input; 130 interrupted."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        app()
    except InputError as error:
        tell(f"error: {error}")
        sys.exit(2)

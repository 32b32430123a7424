"""The commands of `restore-env`, put together."""

import importlib.metadata
import warnings
from typing import Annotated

import typer

from experiments.commands import benchmark, bound, cases, compare, plans, speed, train
from experiments.terminal import tell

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

"""The `speed` command."""

from typing import Annotated

import typer

from experiments.terminal import Table, progress, show
from restore_env import InputError
from restore_env.files import suggest


def speed(
    parts: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[PART]...",
            help="step, batch, scaling, voltage, ac, planners, compare, training, jobs or store.  [default: all]",
        ),
    ] = None,
) -> None:
    """Measure the speed figures of the docs. All parts take about half an hour."""
    from experiments.speed import PARTS

    for name in parts or ():
        if name not in PARTS:
            raise InputError(f"{name!r} is not a part. {suggest(name, PARTS)}")
    for name in parts or PARTS:
        with progress(f"measuring {name}") as status:
            rows = []
            for row in PARTS[name]():
                rows.append(list(row))
                status.title = f"measuring {name} ({row[0]}: {row[1]})"
        show(Table([name, "measured"], rows))
        print()

"""The command `bound`."""

import json
import math
from pathlib import Path
from typing import Annotated

import typer

import planners
from experiments.commands.options import CaseName, seconds_given
from experiments.commands.outputs import BOUND, Outputs
from experiments.terminal import progress, say
from experiments.words import unreachable_words
from restore_env import load_case
from restore_env.case import unreachable_mw
from restore_env.files import write_whole

BOUND_FORMAT = 1


def bound(
    case: CaseName,
    out: Annotated[Path | None, typer.Option(help="The JSON file to write.")] = None,
    time_limit: Annotated[
        float, typer.Option(callback=seconds_given, help="Seconds, after which what has been proved is given.")
    ] = 55.0,
) -> None:
    """Prove a weighted delay below which no secure plan can be."""
    if out:
        Outputs(case).file(out, BOUND)
    loaded = load_case(case)
    with progress(f"bound on {loaded.name}"):
        found = planners.lower_bound(loaded, time_limit=time_limit)
    say(f"No secure plan of {loaded.name} has a weighted delay below {math.floor(10 * found.weighted_delay) / 10}.")
    if left_mw := unreachable_mw(loaded):
        say(f"{unreachable_words(left_mw)} It is in no plan's weighted delay, nor in this bound.")
    if found.cut_short:
        say(f"The time limit of {time_limit:g} s cut the proof short. More time may give a higher bound.")
    if out:
        write_whole(out, json.dumps({"format": BOUND_FORMAT, "case": loaded.name, **vars(found)}, indent=1) + "\n")
        say(f"Wrote {out}")

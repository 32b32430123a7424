"""The arguments and planner options that several commands share."""

from typing import Annotated, Any

import typer

from planners.options import check_option
from planners.registry import BUILT_IN, option_names
from restore_env import InputError


def _seconds(value: float | None) -> float | None:
    if value is not None:
        check_option("--time-limit", value, 0)
    return value if value is None else min(value, 1e9)


PLANNERS = f"{', '.join(BUILT_IN)}, module:Class, or file.py:Class"
CaseName = Annotated[str, typer.Argument(metavar="CASE", help="A bundled name, or a case file.")]
Horizon = Annotated[int | None, typer.Option(help="rolling: steps in a window.  [default: 10]")]
Gap = Annotated[float | None, typer.Option(help="MILPs: the relative gap at which a solve stops.")]
Nodes = Annotated[int | None, typer.Option(help="rolling: nodes at which a window's solve stops.  [default: 100]")]
Margin = Annotated[
    float | None, typer.Option("--margin", "--margin-hz", help="rolling: Hz to keep clear of the limit.")
]
SolverName = Annotated[str | None, typer.Option(help="MILPs: any solver that Pyomo has.  [default: highs]")]
TimeLimit = Annotated[
    float | None, typer.Option(callback=_seconds, help="Seconds, after which the best plan so far is taken.")
]
Effort = Annotated[float | None, typer.Option(help="search: scales the beam's width.  [default: 1]")]
AgentPath = Annotated[str | None, typer.Option(help="ppo: an agent from `train`.  [default: the bundled one]")]
Seed = Annotated[int | None, typer.Option(help="random: the seed.  [default: 0]")]


def given_options(planners: list[str], **options: Any) -> dict[str, Any]:
    """The options that were given. One that none of `planners` has is an error, not a silent no-op."""
    known = {key for name in planners for key in option_names(name)}
    given = {key: value for key, value in options.items() if value is not None}
    for key in given.keys() - known:
        owners = ", ".join(name for name in BUILT_IN if key in option_names(name))
        flag = "--" + key.replace("_", "-")
        raise InputError(f"{flag} is no option of {' or '.join(planners)}. Leave it out, or choose one of: {owners}.")
    return given

"""The arguments and options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from planners.options import check_option
from planners.registry import BUILT_IN, option_names
from restore_env import InputError

PLANNERS = f"{', '.join(BUILT_IN)}, module:Class, or file.py:Class"
CaseName = Annotated[str, typer.Argument(metavar="CASE", help="A bundled name, or a case file.")]


def seconds_given(value: float | None) -> float | None:
    if value is not None:
        check_option("--time-limit", value, 0)
    return value if value is None else min(value, 1e9)


Force = Annotated[bool, typer.Option("--force", help="Replace a case file that holds something else.")]
RiskSeed = Annotated[
    int | None, typer.Option(min=0, metavar="N", help="Play the trips and failed starts that N draws from the odds.")
]
TimeLimit = Annotated[
    float | None, typer.Option(callback=seconds_given, help="Seconds, after which the best plan so far is taken.")
]
_PLANNER_OPTIONS = {
    "horizon": Annotated[int | None, typer.Option(help="rolling: steps in a window.  [default: 10]")],
    "gap": Annotated[float | None, typer.Option(help="MILPs: the relative gap at which a solve stops.")],
    "nodes": Annotated[
        int | None, typer.Option(help="rolling: nodes at which a window's solve stops.  [default: 100]")
    ],
    "margin_hz": Annotated[
        float | None, typer.Option("--margin", "--margin-hz", help="rolling: Hz to keep clear of the limit.")
    ],
    "solver": Annotated[str | None, typer.Option(help="MILPs: any solver that Pyomo has.  [default: highs]")],
    "effort": Annotated[float | None, typer.Option(help="search: scales how much is tried.  [default: 1]")],
    "ignore_odds": Annotated[
        bool | None, typer.Option("--ignore-odds", help="search: plan as if nothing more will go wrong.")
    ],
    "survive_trips": Annotated[
        bool | None, typer.Option("--survive-trips", help="search: keep steps able to survive any trip, where it can.")
    ],
    "agent": Annotated[str | None, typer.Option(help="ppo: an agent from `train`, or general.  [default: bundled]")],
    "seed": Annotated[int | None, typer.Option(help="random: the seed.  [default: 0]")],
}


def with_planner_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the planners' options as flags. It gets them in place of its last parameter, a `**chosen`."""
    *own, _ = inspect.signature(command).parameters.values()
    flags = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in _PLANNER_OPTIONS.items()
    ]
    extended: Any = functools.wraps(command)(lambda **given: command(**given))
    extended.__signature__ = inspect.Signature([*own, *flags])
    extended.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *flags)}
    return extended


def given_options(planners: list[str], options: dict[str, Any]) -> dict[str, Any]:
    """The options that were given. One that none of `planners` has is an error, not a silent no-op."""
    known = {key for name in planners for key in option_names(name)}
    given = {key: value for key, value in options.items() if value is not None}
    for key in given.keys() - known:
        owners = ", ".join(name for name in BUILT_IN if key in option_names(name))
        flag = "--" + key.replace("_", "-")
        raise InputError(f"{flag} is no option of {' or '.join(planners)}. Leave it out, or choose one of: {owners}.")
    return given

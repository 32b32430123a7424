"""Seeded variations of a case, for training and testing on more than one instance."""

import copy
import math
import numbers
import random
from collections.abc import Collection

import numpy as np

from restore_env._basics.errors import InputError
from restore_env._basics.schema import MAX_MW
from restore_env._engine.arrays.grid import new_move
from restore_env._engine.arrays.work import Work
from restore_env._engine.rules.arrivals import start
from restore_env._governors.table import varied_keys
from restore_env._greedy.passes import pass_finishes
from restore_env._greedy.single_steps import greedy_finishes
from restore_env._play.compiled_case import CompiledCase
from restore_env.case.elements import MAX_FAILED_STARTS, MIN_BLACK_START_INERTIA_S, Generator, Line, Load, weight_of
from restore_env.case.forecast import check_error
from restore_env.case.reach import reachable_buses
from restore_env.case.risk import has_odds, without_events
from restore_env.case.whole import Case
from restore_env.files.case_file import load_case
from restore_env.files.text import PathLike

SPLITS = ("train", "test")
_DRAWS = 16
_WINDOW = ("earliest_minutes", "hot_until_minutes", "cold_cranking_minutes")
PRIORITIES = (1, 1, 1, 1, 1, 1, 1, 2, 2, 4)


def scenario(case: Case | PathLike, seed: int, *, split: str = "test") -> Case:
    """A variation of `case` that can be finished securely, fixed by `seed` and `split`.

    It varies block sizes and priorities, inertia, governors, cranking power and time, cold load, start windows,
    battery charge, and lines out of service. "train" and "test" draw from separate streams, whatever the seeds.
    """
    return draw_scenario(load_case(case), seed, split, None).case


def forecast_scenario(
    case: Case | PathLike, seed: int, *, forecast_error: float, split: str = "test", surprises: bool = False
) -> tuple[Case, Case]:
    """A truth and its forecast. The forecast is a scenario that can be finished with a margin for `forecast_error`.

    Each block of the truth is evenly within that share of it. With `surprises` so are the cranking times, and some
    lines turn out to be out of service. Where the case has odds, the truth has the events of `risk_scenario`.
    """
    varied = draw_scenario(load_case(case), seed, split, None, check_error(forecast_error)).case
    return draw_truth(varied, seed, split, forecast_error, surprises), without_events(varied)


def risk_scenario(case: Case | PathLike, seed: int, *, split: str = "test") -> tuple[Case, Case]:
    """A truth with trips and failed starts drawn from the case's odds, and its forecast, which has the odds alone.

    Nothing else varies. What a unit draws depends only on its name, its odds, `seed` and `split`.
    """
    case = load_case(case)
    if not has_odds(case):
        raise InputError(f"{case.name} has no odds to draw from. Give its units trips_per_hour or start_failure.")
    return with_events(case, seed, split), without_events(case)


def with_events(case: Case, seed: int, split: str) -> Case:
    """Each start fails by its odds until one does not, and trips come at a steady rate. Events with no odds stay."""

    def drawn(unit: Generator) -> Generator:
        stream = stream_of(seed, split, f"events of {unit.name} ")
        for_start, for_trip = -math.log1p(-stream.random()), -math.log1p(-stream.random())
        if unit.start_failure and not unit.black_start:
            failures = for_start / max(-math.log(unit.start_failure), 1e-300)
            unit = unit.replace(failed_starts=int(min(failures, MAX_FAILED_STARTS)))
        if unit.trips_per_hour:
            minutes = rounded(min(60 * for_trip / unit.trips_per_hour, MAX_MW))
            within = minutes <= case.max_steps * case.step_minutes and minutes < MAX_MW
            unit = unit.replace(trip_after_minutes=minutes if within else None)
        return unit

    return case.replace(generators=[drawn(unit) for unit in case.generators]) if has_odds(case) else case


def draw_truth(forecast: Case, seed: int, split: str, error: float, surprises: bool) -> Case:
    stream, forecast = stream_of(seed, split, "truth "), with_events(forecast, seed, split)
    if not (error or surprises):
        return forecast
    truth = forecast.replace(loads=[scaled(load, error_factor(stream, error)) for load in forecast.loads])
    if not surprises:
        return truth
    units = [
        unit.replace(cranking_minutes=rounded(error_factor(stream, error) * unit.cranking_minutes))
        for unit in truth.generators
    ]
    return truth.replace(generators=units, lines=with_outages(truth, stream, 1.0))


def error_factor(stream: random.Random, error: float) -> float:
    """A truth over its forecast, drawn evenly within the forecast's error."""
    return 1 + error * (2 * stream.random() - 1)


def scaled(load: Load, factor: float) -> Load:
    """A block that draws `factor` times as much, and weighs the same."""
    return load.replace(mw=factor * load.mw, mvar=factor * load.mvar, weight=weight_of(load))


def stream_of(seed: int, split: str, purpose: str = "") -> random.Random:
    if split not in SPLITS:
        raise InputError(f"scenarios: {split!r} is not allowed. Give 'train' or 'test'.")
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"seed: {seed!r} is not allowed. Give a whole number of at least 0.")
    # Python promises the same `random()` sequence for a seed in every version; numpy does not.
    return random.Random(f"{purpose}{split} {int(seed)}")


def can_be_finished(compiled: CompiledCase, work: Work | None = None) -> bool:
    """By greedy play."""
    grid, state, work = compiled.grid, np.empty(compiled.state_size), work or compiled.work
    if compiled.forecast_error:
        grid = copy.copy(grid)
        grid.spec["drawing"] = True
    start(grid, state)
    if compiled.by_passes:
        return pass_finishes(grid, work, state)
    return greedy_finishes(grid, work, state, new_move(grid), state.copy())


def draw_scenario(case: Case, seed: int, split: str, work: Work | None, forecast_error: float = 0.0) -> CompiledCase:
    """Draw until greedy play finishes, each time a little more gently."""
    stream = stream_of(seed, split)
    for draw in range(_DRAWS):
        varied = _vary(case, stream, 1 - draw / (_DRAWS - 1))
        compiled = CompiledCase(varied.replace(name=f"{case.name[:60]}-{split}-{seed}"[:100]), None, forecast_error)
        if can_be_finished(compiled, work):
            return compiled
    raise InputError(
        f"{case.name}: none of {_DRAWS} variations for seed {seed} can be finished securely. "
        "Plan the case itself with the greedy planner to see what is in the way."
    )


def _vary(case: Case, stream: random.Random, boldness: float) -> Case:
    """At boldness 1 factors lie evenly about 1. Towards 0 they lose the end that makes the case harder."""

    def burden(value: float) -> float:
        return rounded(value * (0.8 + (0.1 + 0.3 * boldness) * stream.random()))

    def strength() -> float:
        return 1.15 - (0.1 + 0.2 * boldness) * stream.random()

    loads = []
    for load in case.loads:
        size, priority = burden(1.0), PRIORITIES[int(stream.random() * len(PRIORITIES))]
        mw, mvar, weight = (rounded(size * value) for value in (load.mw, load.mvar, weight_of(load) * priority))
        cold = {"cold_factor": min(1 + burden(load.cold_factor - 1), 20)} if load.cold_factor != 1 else {}
        loads.append(load.replace(mw=mw, mvar=mvar, weight=weight, **cold))
    units = []
    for unit in case.generators:
        valves, governor = strength(), unit.governor
        keys = varied_keys(governor, valves) if governor else {}
        units.append(
            unit.replace(
                inertia_s=max(rounded(unit.inertia_s * strength()), MIN_BLACK_START_INERTIA_S * unit.black_start),
                cranking_mw=burden(unit.cranking_mw),
                cranking_minutes=burden(unit.cranking_minutes),
                governor=governor and governor.replace(**{key: rounded(x) for key, x in keys.items()}),
                **{key: burden(minutes) for key in _WINDOW if (minutes := getattr(unit, key))},
            )
        )
    storage = [s.replace(initial_mwh=rounded(s.capacity_mwh * (0.1 + 0.8 * stream.random()))) for s in case.storage]
    lines = with_outages(case, stream, boldness)
    return case.replace(loads=loads, generators=units, storage=storage, lines=lines)


def with_outages(
    case: Case, stream: random.Random, boldness: float, *, tried: int = 0, working: Collection[int] = ()
) -> list[Line]:
    """Each of one try per 30 lines takes a random line out, unless that would cut a bus off.

    So many have been `tried` already. A try that would take out a line which is known to be `working` is drawn again.
    """
    lines, reached = list(case.lines), reachable_buses(case)
    while tried < math.ceil(len(lines) / 30):
        index, chance = int(stream.random() * len(lines)), stream.random()
        trial = [*lines[:index], lines[index].replace(in_service=False), *lines[index + 1 :]]
        if chance < 0.75 * boldness and reachable_buses(case.replace(lines=trial)) == reached:
            if index in working:
                continue
            lines = trial
        tried += 1
    return lines


def rounded(value: float) -> float:
    return float(f"{value:.4g}")

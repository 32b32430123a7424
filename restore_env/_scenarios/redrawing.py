"""A new true case for an episode that is under way: it fits all that has been seen, and the rest is drawn afresh.

Each part is drawn as at a reset, and drawn again where it contradicts the evidence. Times to a trip and counts of
failed starts have no memory, so those are simply added to what has gone by.
"""

import copy
import random
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from restore_env._basics.schema import MAX_MW
from restore_env._engine.arrays import layout
from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.work import Work
from restore_env._engine.queries.learning import HOT
from restore_env._engine.rules.transition import transition
from restore_env._jit.jit import Array
from restore_env._play.compiled_case import CompiledCase
from restore_env._play.evidence import Clue, Evidence, UnitEvidence
from restore_env._play.knowledge import CRANKING_KEYS, case_as_known
from restore_env._scenarios.variations import error_factor, rounded, scaled, stream_of, with_events, with_outages
from restore_env.case.elements import MAX_FAILED_STARTS, Generator, Line, Load, steps_for
from restore_env.case.risk import without_events
from restore_env.case.whole import Case

_MOST_DRAWS = 1000
"""After so many that contradict the evidence, the old value stays: the evidence has then all but given it away."""
_LEAST_STEPS_TO_TRIP = 1e-6
"""It keeps a drawn trip clear of the rounding to whole steps, which could put it in a step that is over."""
_Drawn = TypeVar("_Drawn")


def _draw_until(draw: Callable[[], _Drawn], fits: Callable[[_Drawn], bool]) -> _Drawn | None:
    return next(filter(fits, (draw() for _ in range(_MOST_DRAWS))), None)


def redraw_truth(
    forecast: CompiledCase,
    truth: CompiledCase,
    work: Work,
    real: Array,
    learned: Array,
    clues: Sequence[Clue],
    seed: int,
    *,
    surprises: bool = False,
) -> CompiledCase:
    """`real` is the true state, and `learned` has the marks of `_engine/queries/learning.py`. `work` is overwritten."""
    evidence, stream = Evidence(truth, work, real, learned, clues), stream_of(seed, "train", "fork ")
    known = case_as_known(forecast.case, truth, learned, real)
    fresh = with_events(without_events(known), seed, "train")
    cranking_error, units = forecast.forecast_error if surprises else 0.0, []
    for told, drawn, true, seen in zip(
        known.generators, fresh.generators, truth.case.generators, evidence.units, strict=True
    ):
        times = _cranking_times(told, true, seen, known.step_minutes, stream, cranking_error)
        units.append(told.replace(**times, **_later_events(told, drawn, seen, known)))
    loads = _blocks(known, truth, work, evidence, stream, forecast.forecast_error)
    lines = _lines(forecast.case, known, evidence, stream) if surprises else known.lines
    return CompiledCase(known.replace(generators=units, loads=loads, lines=lines), truth.trip_hz)


def _later_events(told: Generator, drawn: Generator, seen: UnitEvidence, case: Case) -> dict[str, Any]:
    """`told` has the events that have happened, and `drawn` those of a new episode."""
    keys: dict[str, Any] = {}
    if not seen.has_run:
        keys["failed_starts"] = min(told.failed_starts + drawn.failed_starts, MAX_FAILED_STARTS)
    if told.trip_after_minutes is None and drawn.trip_after_minutes is not None:
        steps = seen.steps_online + max(drawn.trip_after_minutes / case.step_minutes, _LEAST_STEPS_TO_TRIP)
        if steps <= case.max_steps:
            keys["trip_after_minutes"] = min(steps * case.step_minutes, MAX_MW)
    return keys


def _cranking_times(
    told: Generator, true: Generator, seen: UnitEvidence, step_minutes: float, stream: random.Random, error: float
) -> dict[str, Any]:
    def minutes_of(kind: int, key: str) -> float | None:
        expected, found = getattr(told, key), None
        if expected is not None and kind not in seen.timed:
            found = _draw_until(
                lambda: rounded(error_factor(stream, error) * expected) if error and kind == HOT else expected,
                lambda minutes: steps_for(minutes, step_minutes) > seen.outlasted.get(kind, -1),
            )
        return getattr(true, key) if found is None else found

    return {key: minutes_of(kind, key) for kind, key in CRANKING_KEYS.items() if not told.black_start}


def _blocks(
    known: Case, truth: CompiledCase, work: Work, evidence: Evidence, stream: random.Random, error: float
) -> list[Load]:
    """Blocks that were refused in the same steps are drawn together, until those steps go as they did."""
    loads, groups = list(known.loads), list[set[int]]()
    for index in sorted(set(range(len(loads))) - evidence.known_blocks) if error else ():
        loads[index] = scaled(loads[index], error_factor(stream, error))
    for _, blocks in evidence.refusals:
        joined = blocks.union(*(group for group in groups if group & blocks))
        groups = [*(group for group in groups if not group & blocks), joined]
    for group in groups:
        clues = [clue for clue, blocks in evidence.refusals if blocks & group]
        for index, load in _refused_alike(known, truth, work, clues, sorted(group), stream, error).items():
            loads[index] = load
    return loads


def _refused_alike(
    known: Case,
    truth: CompiledCase,
    work: Work,
    clues: list[Clue],
    blocks: list[int],
    stream: random.Random,
    error: float,
) -> dict[int, Load]:
    grid, expected = copy.copy(truth.grid), _courses(truth.grid, work, clues)

    def fits(drawn: dict[int, Load]) -> bool:
        for index, load in drawn.items():
            row = grid.loads[index]
            row["mw"], row["mvar"], row["cold_excess"] = load.mw, load.mvar, load.cold_factor - 1
            row["first_mw"] = row["most_mw"] = load.mw * load.cold_factor
        return _courses(grid, work, clues) == expected

    found = _draw_until(lambda: {at: scaled(known.loads[at], error_factor(stream, error)) for at in blocks}, fits)
    return found or {index: truth.case.loads[index] for index in blocks}


def _courses(grid: Grid, work: Work, clues: list[Clue]) -> list[bytes]:
    """For each step, the state after it and the rules by which its orders were refused."""
    found = []
    for before, move in clues:
        after = np.empty_like(before)
        transition(grid, work, before, move, after, 0)
        found.append(after.tobytes() + work.faults["reason"][: layout.DISPATCH_FAULT].tobytes())
    return found


def _lines(forecast: Case, known: Case, evidence: Evidence, stream: random.Random) -> Sequence[Line]:
    found_out = sum(
        told.in_service and not now.in_service for told, now in zip(forecast.lines, known.lines, strict=True)
    )
    drawn = _draw_until(
        lambda: with_outages(known, stream, 1.0, tried=found_out, working=evidence.working_lines),
        lambda lines: all(any(lines[index].in_service for index in awaited) for awaited in evidence.awaited_lines),
    )
    return drawn or known.lines

"""The states inside the step that was made last, and its switching controls, by name."""

from typing import NamedTuple

import numpy as np

from restore_env._engine.arrays import layout
from restore_env._engine.arrays.work import Work
from restore_env._engine.rules.ties import across_breaker
from restore_env._jit.jit import Array
from restore_env._plans.action import Switching
from restore_env._play.compiled_case import CompiledCase
from restore_env._play.state import State, unpack
from restore_env._play.voltages import switching_words

_SAME_PU = 1e-9
"""A bus that is held at its setpoint differs from it only by rounding."""


def _named(names: list[str], values: Array, listed: Array) -> dict[str, float]:
    return {names[index]: values.item(index) for index in np.flatnonzero(listed).tolist()}


def _moved_setpoints(compiled: CompiledCase, before: Array, prepared: Array, new: Array, part: str) -> dict[str, float]:
    """Of the units or of the batteries. Those that are `new` were not in the last outcome."""
    sources = compiled.records[part]
    if part == "generator":
        holding = compiled.past_cranking(before) >= 0
    else:
        holding = (before[sources["slot"]] != layout.OFF) & (sources["forming"] != 0)
    buses, last = sources["bus"], compiled.bus_columns(before)[sources["bus"]]
    setpoints = compiled.bus_columns(prepared)[buses, layout.SETPOINT]
    moved = abs(setpoints - np.hypot(last[:, layout.REAL], last[:, layout.IMAGINARY])) > _SAME_PU
    return _named(compiled.names[part], setpoints, holding & (moved | new))


def _just_live(before: Array, sources: Array) -> Array:
    return (sources["black_start"] != 0) & (before[sources["slot"]] == before[layout.STEP])


def switching_of(compiled: CompiledCase, work: Work, before: Array, after: Array) -> Switching | None:
    grid, prepared = compiled.grid, work.prepared
    states = work.inner_figures[["checked", "solved", "lowest_pu", "highest_pu", "loading"]].tolist()
    checked, solved, lowest, highest, loading = zip(*states, strict=True)
    if not all(checked):
        return None
    units, shunts, taps, new = grid.units, grid.shunts, grid.taps, _just_live(before, grid.units)
    setpoints = _moved_setpoints(compiled, before, prepared, new, "generator")
    if compiled.forming:
        setpoints |= _moved_setpoints(compiled, before, prepared, _just_live(before, grid.batteries), "storage")

    def changed(kind: str, slots: Array, live_slots: Array) -> dict[str, float]:
        news = (before[live_slots] == layout.OFF) | (before[slots] != prepared[slots]) | (before[layout.STEP] == 0)
        return _named(compiled.names[kind], prepared[slots], news & (after[live_slots] != layout.OFF))

    outputs = prepared[units["output_slot"]]
    return Switching(
        setpoint_pu=setpoints,
        shunt_mvar=changed("shunt", shunts["slot"], layout.FIRST_BUS + shunts["bus"]) if len(shunts) else {},
        tap_ratio=changed("tap changer", taps["slot"], grid.lines["slot"][taps["line"]]) if len(taps) else {},
        dispatch_mw=_named(compiled.names["generator"], outputs, new | (outputs != before[units["output_slot"]])),
        voltage_min_pu=min(lowest) if all(solved) else None,
        voltage_max_pu=max(highest) if all(solved) else None,
        loading=max(loading) if all(solved) and compiled.rated else None,
        fault=switching_words(compiled, work) if work.voltages["switching_excess"].item() else None,
    )


class Breaker(NamedTuple):
    """Across it just before it closes. A tie closes in phase. `pu` is NaN where an end's voltage is not known."""

    degrees: float
    pu: float


def breaker_of(before: State, line: str) -> Breaker:
    """For a loop or a tie that this thread's last step has closed, from `before`."""
    compiled, values = unpack(before)
    work = compiled.work
    start = work.prepared if compiled.banded and work.inner_figures["checked"].item(0) else values
    return Breaker(*across_breaker(compiled.grid, work, start, compiled.indices["line"][line]))


def prepared_values(before: State) -> Array:
    """The vector of the *prepared* state in this thread's last step, which began at `before` and has a `switching`."""
    return unpack(before)[0].work.prepared.copy()


def inner_voltage(before: State, state: int, bus: str) -> float:
    """In pu, at a live bus in one of the states inside this thread's last step. NaN if it has none."""
    compiled, _ = unpack(before)
    if not (compiled.banded and compiled.work.inner_figures["checked"].item(state)):
        return np.nan
    return float(compiled.work.inner_pu[state, compiled.case.buses.index(bus)])

"""What some units can take together, the network aside: a step of load, or another unit's start-up."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from restore_env._engine.frequency.response import trace_step
from restore_env._engine.queries.secure_step import step_limit
from restore_env._importing.dynamics.governors import NO_RESPONSE
from restore_env._jit.jit import Array
from restore_env._play.compiled_case import CompiledCase
from restore_env._play.state import initial_state, unpack
from restore_env.case.elements import MIN_BLACK_START_INERTIA_S, Generator, Source, Storage, available_mw, startup_steps
from restore_env.case.whole import Case


@dataclass(frozen=True)
class Strength:
    frequency_mw: float
    """The largest step that the simulator finds secure."""
    ramp_mw: float
    """How much more, or less, the units can give from one step to the next."""
    range_mw: float
    """How much they can give way in all."""

    @property
    def step_mw(self) -> float:
        return min(self.frequency_mw, self.ramp_mw)


_LOADINGS = (0.0, 0.4, 0.7)
"""Of their capacity, at which units are tried whose response depends on their output."""


def _island(case: Case, units: Sequence[Source]) -> tuple[CompiledCase, Array]:
    ready = [unit.replace(bus=units[0].bus, black_start=unit is units[0], live_from_minutes=0) for unit in units]
    island = case.replace(
        buses=[units[0].bus],
        lines=(),
        loads=(),
        generators=[
            x.replace(min_mw=0, cranking_minutes=0, cranking_stages=1) for x in ready if isinstance(x, Generator)
        ],
        storage=[x for x in ready if isinstance(x, Storage)],
        shunts=(),
        coordinates=(),
        bus_labels=(),
        max_angle_deg=None,
        units_may_wait=False,
        operators=1,
        voltage_min_pu=None,
        voltage_max_pu=None,
    )
    compiled, state = unpack(initial_state(island))
    state[compiled.grid.units["slot"]] = state[compiled.grid.batteries["slot"]] = 0
    return compiled, state


def is_unstable_alone(case: Case, unit: Generator) -> bool:
    """Whether a step of a thousandth of its size sets it swinging for good, at some output."""
    if unit.inertia_s < MIN_BLACK_START_INERTIA_S or unit.governor == NO_RESPONSE:
        return False
    (compiled, state), trace = _island(case, [unit]), np.zeros(600)
    for loading in (0.1, *_LOADINGS[1:], 0.9):
        state[compiled.grid.units["output_slot"]] = loading * unit.max_mw
        trace_step(compiled.grid, compiled.work, state, state, 1e-3 * unit.max_mw, trace)
        if np.ptp(trace[400:]) > 0.9 * np.ptp(trace[:200]):
            return True
    return False


def all_steam(sources: Sequence[Source]) -> bool:
    """Whether their response is the same at any output."""
    return all(isinstance(x, Generator) and (not x.governor or x.governor.model == "IEEEG1") for x in sources)


def strength(case: Case, sources: Sequence[Source], *, unloaded_steam: bool = False) -> Strength:
    """With the limits of `case`, for units online and forming batteries. The first black-starts.

    With `unloaded_steam`, steam units are tried only at no output, as they are for the generated grids. There a closed
    valve damps the swing that follows a delayed reference, so a step can look larger than it is later.
    """
    (compiled, state), frequency_mw = _island(case, sources), math.inf
    units, stored_mw = compiled.case.generators, sum(battery.max_mw for battery in compiled.case.storage)
    for loading in _LOADINGS[: 1 if all_steam(units) and (unloaded_steam or not case.reference_delay_s) else None]:
        state[compiled.grid.units["output_slot"]] = loading * compiled.grid.units["max_mw"]
        frequency_mw = min(frequency_mw, step_limit(compiled.grid, compiled.work, state, state))
    ranges = [max(steady_mw(unit) - unit.min_mw, 0.0) for unit in sources if isinstance(unit, Generator)]
    ramp_mw = sum(min(unit.ramp_mw_per_minute * case.step_minutes, mw) for unit, mw in zip(units, ranges, strict=True))
    return Strength(frequency_mw, ramp_mw + stored_mw, sum(ranges) + stored_mw)


def cranking_mw(unit: Generator) -> float:
    return unit.cranking_mw if unit.cranking_minutes or unit.cold_cranking_minutes else 0.0


def stage_mw(case: Case, unit: Generator) -> float:
    """What each stage of its cranking adds."""
    steps = [startup_steps(unit, case.step_minutes, started=started)[0] for started in (0, math.inf)]
    return cranking_mw(unit) / min(unit.cranking_stages, min(filter(None, steps), default=1))


def steady_mw(source: Source) -> float:
    """Its capacity, which for a plant whose share never changes is that share."""
    return available_mw(source, 0) if isinstance(source, Generator) and len(source.available) == 1 else source.max_mw


def rise_mw(case: Case, unit: Generator) -> float:
    """The most that a unit adds in one step on its way to its minimum output, which the others must make room for."""
    steps = startup_steps(unit, case.step_minutes)[1]
    return unit.min_mw / max(steps, 2) + (cranking_mw(unit) if steps <= 1 else 0.0)


def makes_room(case: Case, found: Strength, unit: Generator, block_mw: float) -> bool:
    """Whether the units give way to the rise of `unit`, helped by a block of `block_mw` in each step."""
    steps = startup_steps(unit, case.step_minutes)[1] + 1
    in_all = case.units_may_wait or unit.min_mw + cranking_mw(unit) <= found.range_mw + steps * block_mw
    return not unit.min_mw or (in_all and rise_mw(case, unit) <= found.ramp_mw + block_mw)

"""What some units can take together, the network aside: a step of load, or another unit's start-up."""

from collections.abc import Sequence
from dataclasses import dataclass

from restore_env._aids.secure_step import step_limit
from restore_env._play.state import initial_state, unpack
from restore_env.case.elements import Generator, startup_steps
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


def strength(case: Case, units: Sequence[Generator]) -> Strength:
    """With the limits of `case`, for `units` online at no output. The first is the black-start unit."""
    ready = [unit.replace(bus=units[0].bus, cranking_minutes=0, min_mw=0) for unit in units]
    island = case.replace(buses=[units[0].bus], lines=(), loads=(), generators=ready, storage=(), shunts=())
    compiled, state = unpack(initial_state(island))
    state[compiled.grid.units["slot"]] = 0
    ranges = [unit.max_mw - unit.min_mw for unit in units]
    ramp_mw = sum(min(unit.ramp_mw_per_minute * case.step_minutes, mw) for unit, mw in zip(units, ranges, strict=True))
    return Strength(step_limit(compiled.grid, compiled.work, state, state), ramp_mw, sum(ranges))


def cranking_mw(unit: Generator) -> float:
    return unit.cranking_mw if unit.cranking_minutes else 0.0


def rise_mw(case: Case, unit: Generator) -> float:
    """The most that a unit adds in one step on its way to its minimum output, which the others must make room for."""
    steps = startup_steps(unit, case.step_minutes)[1]
    return unit.min_mw / max(steps, 2) + (cranking_mw(unit) if steps <= 1 else 0.0)


def makes_room(case: Case, found: Strength, unit: Generator, block_mw: float) -> bool:
    """Whether the units give way to the rise of `unit`, helped by a block of `block_mw` in each step."""
    steps = startup_steps(unit, case.step_minutes)[1] + 1
    in_all = unit.min_mw + cranking_mw(unit) <= found.range_mw + steps * block_mw
    return not unit.min_mw or (in_all and rise_mw(case, unit) <= found.ramp_mw + block_mw)

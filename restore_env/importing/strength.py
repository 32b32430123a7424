"""How large a step some units can take together, the network aside."""

from collections.abc import Sequence
from dataclasses import dataclass

from restore_env._kernel.limits import step_limit
from restore_env.case import Case, Generator
from restore_env.state import initial_state, unpack


@dataclass(frozen=True)
class Strength:
    frequency_mw: float
    """The largest step that the simulator finds secure."""
    ramp_mw: float
    """How much more the units can give from one step to the next."""


def strength(case: Case, units: Sequence[Generator]) -> Strength:
    """With the limits of `case`, for `units` online at no output. The first is the black-start unit."""
    ready = [unit.replace(bus=units[0].bus, cranking_minutes=0, min_mw=0) for unit in units]
    island = case.replace(buses=[units[0].bus], lines=(), loads=(), generators=ready, storage=())
    compiled, state = unpack(initial_state(island))
    state[compiled.grid.units["slot"]] = 0
    ramp_mw = sum(min(unit.ramp_mw_per_minute * case.step_minutes, unit.max_mw) for unit in units)
    return Strength(step_limit(compiled.grid, compiled.work, state), ramp_mw)

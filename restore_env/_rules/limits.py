"""The limits that make a step insecure. Each is one function, and its name is that of its violation."""

from collections.abc import Callable

from restore_env._arrays.grid import Grid
from restore_env._arrays.layout import MOST_LIMITS, ROUNDING_MW, TOLERANCE_HZ, TOLERANCE_LOADING, TOLERANCE_PU
from restore_env._arrays.work import Work
from restore_env._compiling.jit import by_index, jit, jit_inner

SETTLING_BAND = 0.1
"""Of the nadir limit."""


@jit_inner
def _beyond(excess: float, tolerance: float) -> float:
    return excess if excess > tolerance else 0.0


@jit_inner
def nadir(grid: Grid, work: Work) -> float:
    return _beyond(grid.spec[0].nadir_limit_hz - work.response[0].nadir_hz, TOLERANCE_HZ)


@jit_inner
def zenith(grid: Grid, work: Work) -> float:
    return _beyond(work.response[0].zenith_hz - grid.spec[0].zenith_limit_hz, TOLERANCE_HZ)


@jit_inner
def settling(grid: Grid, work: Work) -> float:
    return _beyond(work.response[0].residual_hz + SETTLING_BAND * grid.spec[0].nadir_limit_hz, 0.0)


@jit_inner
def frequency_fails(grid: Grid, work: Work) -> bool:
    return nadir(grid, work) + zenith(grid, work) + settling(grid, work) > 0


@jit_inner
def unbalanced(grid: Grid, work: Work) -> float:
    """An island with no dispatch counts as being past the nadir limit by as much again."""
    return 0.0 if work.outcome[0].balanced else -grid.spec[0].nadir_limit_hz


@jit_inner
def _has_voltages(work: Work) -> bool:
    return work.voltages[0].checked != 0 and work.voltages[0].solved != 0


@jit_inner
def voltage(grid: Grid, work: Work) -> float:
    spec, found = grid.spec[0], work.voltages[0]
    outside = max(spec.voltage_min_pu - found.lowest_pu, found.highest_pu - spec.voltage_max_pu)
    return _beyond(outside, TOLERANCE_PU) if _has_voltages(work) else 0.0


@jit_inner
def reactive(grid: Grid, work: Work) -> float:
    """The units cannot absorb or give what the island needs."""
    return abs(work.voltages[0].excess_pu) if _has_voltages(work) else 0.0


@jit_inner
def no_solution(grid: Grid, work: Work) -> float:
    return 1.0 if work.voltages[0].checked and not work.voltages[0].solved else 0.0


@jit_inner
def losses(grid: Grid, work: Work) -> float:
    """The online units have too little capacity left to supply them."""
    found, base_mva = work.voltages[0], grid.spec[0].base_mva
    return _beyond(found.losses_pu - found.spare_mw / base_mva, ROUNDING_MW / base_mva) if _has_voltages(work) else 0.0


@jit_inner
def overload(grid: Grid, work: Work) -> float:
    """The share by which a line's apparent power is past its `rating_mva`."""
    return _beyond(work.voltages[0].judged_loading - 1, TOLERANCE_LOADING) if _has_voltages(work) else 0.0


@jit_inner
def voltages_fail(grid: Grid, work: Work) -> bool:
    """Whether the AC power flow breaks any limit."""
    if not work.voltages[0].checked:
        return False
    in_pu = voltage(grid, work) + reactive(grid, work) + losses(grid, work)
    return in_pu + no_solution(grid, work) + overload(grid, work) > 0


@jit_inner
def deadline(grid: Grid, work: Work) -> float:
    """Each load that was to be on before this step, and was not, costs 1."""
    return float(work.outcome[0].overdue)


LIMITS: tuple[Callable[[Grid, Work], float], ...] = (
    nadir,
    zenith,
    settling,
    unbalanced,
    voltage,
    reactive,
    no_solution,
    losses,
    overload,
    deadline,
)
"""Each returns how far the step is past it, or 0. They add up to the step's cost."""
assert len(LIMITS) <= MOST_LIMITS
_violation, _COUNT, _SETTLING = by_index(LIMITS, "violation"), len(LIMITS), LIMITS.index(settling)


@jit
def judge(grid: Grid, work: Work) -> None:
    outcome = work.outcome[0]
    outcome.violation = 0.0
    for index in range(_COUNT):
        work.violations[index] = _violation(index, grid, work)
        outcome.violation += work.violations[index]
    outcome.secure, outcome.settled = outcome.violation == 0.0, work.violations[_SETTLING] == 0.0
    outcome.holds = outcome.violation == outcome.overdue


def violations(work: Work) -> tuple[str, ...]:
    """The names of the limits that the step last judged has broken."""
    return tuple(
        limit.__name__.replace("_", " ")
        for limit, amount in zip(LIMITS, work.violations.tolist(), strict=False)
        if amount
    )

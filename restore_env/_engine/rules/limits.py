"""The limits that make a step insecure. Each is one function, and its name is that of its violation."""

from collections.abc import Callable

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import MOST_LIMITS, ROUNDING_MW, TOLERANCE_HZ, TOLERANCE_LOADING, TOLERANCE_PU
from restore_env._engine.arrays.work import Work
from restore_env._jit.jit import Row, by_index, jit, jit_inner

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
def _outside_band(grid: Grid, found: Row, margin_pu: float) -> float:
    spec = grid.spec[0]
    outside = max(spec.voltage_min_pu - found.lowest_pu, found.highest_pu - spec.voltage_max_pu)
    return _beyond(outside - margin_pu, TOLERANCE_PU)


@jit_inner
def _past_spare(grid: Grid, found: Row) -> float:
    base_mva = grid.spec[0].base_mva
    return _beyond(found.shared_pu - found.spare_mw / base_mva, ROUNDING_MW / base_mva)


@jit_inner
def voltage(grid: Grid, work: Work) -> float:
    return _outside_band(grid, work.voltages[0], 0.0) if _has_voltages(work) else 0.0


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
    return _past_spare(grid, work.voltages[0]) if _has_voltages(work) else 0.0


@jit_inner
def overload(grid: Grid, work: Work) -> float:
    """The share by which a line's AC flow is past a rating."""
    return _beyond(work.voltages[0].loading - 1, TOLERANCE_LOADING) if _has_voltages(work) else 0.0


@jit_inner
def collapse_margin(grid: Grid, work: Work) -> float:
    """A step that lacks its margin costs all of that share."""
    return grid.spec[0].collapse_margin if _has_voltages(work) and work.voltages[0].collapses else 0.0


@jit_inner
def past_switching_limits(grid: Grid, found: Row) -> float:
    """How far one state inside a step is past its own limits, in the measures of a step's end."""
    if not found.solved:
        return 1.0
    in_pu = (
        _outside_band(grid, found, grid.spec[0].switching_margin_pu) + abs(found.excess_pu) + _past_spare(grid, found)
    )
    return in_pu + _beyond(found.loading - grid.spec[0].switching_overload, TOLERANCE_LOADING)


@jit_inner
def switching(grid: Grid, work: Work) -> float:
    """That of the worst state inside the step."""
    return work.voltages[0].switching_excess if _has_voltages(work) else 0.0


@jit_inner
def voltages_fail(grid: Grid, work: Work) -> bool:
    """Whether the AC power flow breaks any limit."""
    if not work.voltages[0].checked:
        return False
    in_pu = voltage(grid, work) + reactive(grid, work) + losses(grid, work) + switching(grid, work)
    return in_pu + no_solution(grid, work) + overload(grid, work) + collapse_margin(grid, work) > 0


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
    collapse_margin,
    switching,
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

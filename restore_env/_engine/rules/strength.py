"""The rule that grid-following plants need enough machines and grid-forming batteries in their island."""

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.islands import apart_island, island_of
from restore_env._engine.arrays.layout import FINE, NONE, OFF, RAMPING, STEP, STILL_OFF, STRENGTH, UNIT, WEIGHT_OFF
from restore_env._engine.arrays.vectors import forms, is_on, order_at, order_fault, phase, set_fault
from restore_env._engine.arrays.work import Work
from restore_env._jit.jit import Array, jit_inner, jit_on_demand

_ROUNDING = 1 + 1e-9


@jit_inner
def _ratings(grid: Grid, work: Work, state: Array, step: float, bus: int, apart: bool) -> tuple[float, float]:
    """In the island of `bus`: the MVA that hold its voltage in `step`, and those of the plants that are started."""
    strong_mva = plants_mva = 0.0
    for unit in grid.units:
        if is_on(state, unit) and _together(grid, work, state, unit.bus, bus, apart):
            plants_mva += unit.rating_mva * unit.plant
            strong_mva += unit.rating_mva * (not unit.plant and phase(state, unit, step) >= RAMPING)
    for battery in grid.may_form:
        if forms(state, battery) and _together(grid, work, state, battery.bus, bus, apart):
            strong_mva += battery.rating_mva
    return strong_mva, plants_mva


@jit_inner
def _together(grid: Grid, work: Work, state: Array, one: int, other: int, apart: bool) -> bool:
    if apart:
        return apart_island(grid, work, one) == apart_island(grid, work, other)
    return island_of(grid, state, one) == island_of(grid, state, other)


@jit_on_demand("sources")
def room_for_plants(grid: Grid, work: Work, state: Array, bus: int) -> float:
    """The MVA of plants that the island of `bus` can start in the next step, with no help from that step's orders."""
    strong_mva, plants_mva = _ratings(grid, work, state, state[STEP] + 1, bus, False)
    return strong_mva * _ROUNDING / grid.spec[0].strength_ratio - plants_mva


@jit_on_demand("sources")
def refuse_weak_starts(grid: Grid, work: Work, move: Array, after: Array) -> None:
    """Once all is switched: take the plants' starts back, and allow each in turn. Islands are as before the ties."""
    for seat in range(grid.spec[0].operators):
        index, fault = order_at(grid, move, UNIT, seat), order_fault(grid, work.faults, UNIT, seat)
        if index != NONE and fault.reason == FINE and grid.units[index].plant:
            after[grid.units[index].slot] = OFF
    for seat in range(grid.spec[0].operators):
        index, fault = order_at(grid, move, UNIT, seat), order_fault(grid, work.faults, UNIT, seat)
        if index == NONE or fault.reason != FINE or not grid.units[index].plant:
            continue
        unit = grid.units[index]
        strong_mva, plants_mva = _ratings(grid, work, after, after[STEP], unit.bus, True)
        needed_mva = grid.spec[0].strength_ratio * (plants_mva + unit.rating_mva)
        if needed_mva <= strong_mva * _ROUNDING:
            after[unit.slot] = after[STEP]
        else:
            set_fault(fault, STRENGTH, NONE, needed_mva, strong_mva)
            after[WEIGHT_OFF], after[STILL_OFF] = after[WEIGHT_OFF] + unit.weight, after[STILL_OFF] + 1

"""DC power flow on the live network, by a sparse LDLᵀ factorisation in a fixed order."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.islands import stands
from restore_env._engine.arrays.vectors import copy_into, draw, is_live, is_on
from restore_env._engine.arrays.work import Work
from restore_env._jit.jit import Array, Row, jit, jit_inner, jit_shared


@jit_inner
def _is_news(grid: Grid, work: Work, state: Array) -> bool:
    """Note each line's susceptance and each bus's grounding, and say whether any differs from the last factors'."""
    news, pivot = False, work.flows_correction
    for bus in range(len(pivot)):
        pivot[bus] = 0.0 if is_live(state, bus) else 1.0
    for island, origin in enumerate(grid.origins):
        pivot[origin.bus] = 1.0 if stands(grid, state, island) else pivot[origin.bus]
    for bus in range(len(pivot)):
        news, work.flows_grounding[bus] = news | (work.flows_grounding[bus] != pivot[bus]), pivot[bus]
    for index, line in enumerate(grid.lines):
        closed = line.susceptance if is_on(state, line) else 0.0
        news, work.flows_closed[index] = news | (work.flows_closed[index] != closed), closed
    return news


@jit_shared
def factorise(grid: Grid, work: Work, state: Array) -> None:
    """Factorise the susceptance matrix of the live lines, with each island grounded where it began."""
    if not _is_news(grid, work, state):
        return
    pivot, factor, rows, starts = work.flows_pivot, work.flows_factor, grid.entry_row, grid.column_start
    for at in range(len(factor)):
        factor[at] = 0.0
    copy_into(pivot, work.flows_grounding)
    for line in grid.lines:
        if is_on(state, line):
            pivot[line.from_bus] += line.susceptance
            pivot[line.to_bus] += line.susceptance
            factor[line.entry] -= line.susceptance
    for column in range(len(pivot)):
        bus = grid.bus_order[column]
        if abs(pivot[bus]) < 1e-6:  # a series capacitor can cancel a line; `solve` refines the error away
            pivot[bus] = 1e-6
        for at in range(starts[column], starts[column + 1]):
            if factor[at] == 0.0:
                continue
            ratio = factor[at] / pivot[bus]
            pivot[rows[at]] -= ratio * factor[at]
            target = starts[grid.bus_column[rows[at]]]
            for later in range(at + 1, starts[column + 1]):
                while rows[target] != rows[later]:
                    target += 1
                factor[target] -= ratio * factor[later]
            factor[at] = ratio


@jit_inner
def _substitute(grid: Grid, work: Work, values: Array) -> None:
    rows, starts, factor = grid.entry_row, grid.column_start, work.flows_factor
    for column in range(np.uint64(len(values))):
        own = values[np.uint64(grid.bus_order[column])]
        if own != 0.0:
            for at in range(np.uint64(starts[column]), np.uint64(starts[column + np.uint64(1)])):
                values[np.uint64(rows[at])] -= factor[at] * own
    for back in range(len(values) - 1, -1, -1):
        place = np.uint64(back)
        bus = np.uint64(grid.bus_order[place])
        own = values[bus] / work.flows_pivot[bus]
        for at in range(np.uint64(starts[place]), np.uint64(starts[place + np.uint64(1)])):
            own -= factor[at] * values[np.uint64(rows[at])]
        values[bus] = own


@jit_shared
def solve(grid: Grid, work: Work, state: Array) -> None:
    """Fill `work.angle` from `work.injection_mw`, after `factorise`."""
    injection, angle, correction = work.injection_mw, work.angle, work.flows_correction
    for bus in range(len(angle)):
        angle[bus] = injection[bus]
    _substitute(grid, work, angle)
    for _ in range(2 * grid.spec[0].negative_reactance):
        for bus in range(len(angle)):
            correction[bus] = injection[bus] - work.flows_grounding[bus] * angle[bus]
        for line in grid.lines:
            if is_on(state, line):
                correction[line.from_bus] -= line.susceptance * (angle[line.from_bus] - angle[line.to_bus])
                correction[line.to_bus] += line.susceptance * (angle[line.from_bus] - angle[line.to_bus])
        _substitute(grid, work, correction)
        for bus in range(len(angle)):
            angle[bus] += correction[bus]


@jit_inner
def inject_shifts(grid: Grid, work: Work, state: Array, everywhere: bool) -> None:
    """Add to `work.injection_mw` what drives the same flows as the phase shifts in focus, or as all."""
    for line in grid.lines[: len(grid.lines) * grid.spec[0].shifted]:
        if line.shift != 0 and is_on(state, line) and (everywhere or work.inside[line.from_bus]):
            work.injection_mw[line.from_bus] += line.susceptance * line.shift
            work.injection_mw[line.to_bus] -= line.susceptance * line.shift


@jit_inner
def flow(work: Work, line: Row) -> float:
    """MW from a live line's first bus to its second, after `inject_shifts` and `solve`."""
    return line.susceptance * (work.angle[np.uint64(line.from_bus)] - work.angle[np.uint64(line.to_bus)] - line.shift)


@jit_inner
def solve_for_line(grid: Grid, work: Work, state: Array, line: Row) -> None:
    """Fill `work.angle` with what a MW put in at each bus adds to the line's flow."""
    injection = work.injection_mw
    for bus in range(len(injection)):
        injection[bus] = 0.0
    injection[line.from_bus], injection[line.to_bus] = line.susceptance, -line.susceptance
    solve(grid, work, state)


@jit_inner
def solve_state(grid: Grid, work: Work, state: Array) -> None:
    """Fill `work.angle` for the outputs and loads of `state`."""
    injection = work.injection_mw
    for bus in range(len(injection)):
        injection[bus] = 0.0
    for load in grid.loads:
        injection[load.bus] -= load.mw * draw(state, load) if is_on(state, load) else 0.0
    for unit in grid.units:
        injection[unit.bus] += state[unit.output_slot]
    for battery in grid.batteries:
        injection[battery.bus] += state[battery.setpoint_slot]
    inject_shifts(grid, work, state, True)
    factorise(grid, work, state)
    solve(grid, work, state)


@jit
def line_flows(grid: Grid, work: Work, state: Array, flows: Array) -> None:
    """Fill `flows` with each line's MW in `state`."""
    solve_state(grid, work, state)
    for index, line in enumerate(grid.lines):
        flows[index] = flow(work, line) if is_on(state, line) else 0.0

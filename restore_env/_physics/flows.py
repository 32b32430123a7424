"""DC power flow on the live network, by a sparse LDLᵀ factorisation in a fixed order."""

from restore_env._arrays.grid import Grid
from restore_env._arrays.vectors import draw, is_live, is_on
from restore_env._arrays.work import Work
from restore_env._compiling.jit import Array, Row, jit, jit_inner


@jit_inner
def factorise(grid: Grid, work: Work, state: Array) -> None:
    """Factorise the susceptance matrix of the live lines, grounded at the black-start bus."""
    pivot, factor, rows, starts = work.flows_pivot, work.flows_factor, grid.entry_row, grid.column_start
    for at in range(len(factor)):
        factor[at] = 0.0
    for bus in range(len(pivot)):
        pivot[bus] = 0.0 if is_live(state, bus) and bus != grid.spec[0].slack_bus else 1.0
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
    for column in range(len(values)):
        bus = grid.bus_order[column]
        for at in range(grid.column_start[column], grid.column_start[column + 1]):
            values[grid.entry_row[at]] -= work.flows_factor[at] * values[bus]
    for column in range(len(values) - 1, -1, -1):
        bus = grid.bus_order[column]
        values[bus] /= work.flows_pivot[bus]
        for at in range(grid.column_start[column], grid.column_start[column + 1]):
            values[bus] -= work.flows_factor[at] * values[grid.entry_row[at]]


@jit_inner
def solve(grid: Grid, work: Work, state: Array) -> None:
    """Fill `work.angle` from `work.injection_mw`, after `factorise`."""
    injection, angle, correction = work.injection_mw, work.angle, work.flows_correction
    slack = grid.spec[0].slack_bus
    for bus in range(len(angle)):
        angle[bus] = injection[bus]
    _substitute(grid, work, angle)
    for _ in range(2 * grid.spec[0].negative_reactance):
        for bus in range(len(angle)):
            correction[bus] = injection[bus] if is_live(state, bus) else 0.0
        correction[slack] -= angle[slack]
        for line in grid.lines:
            if is_on(state, line):
                correction[line.from_bus] -= flow(work, line)
                correction[line.to_bus] += flow(work, line)
        _substitute(grid, work, correction)
        for bus in range(len(angle)):
            angle[bus] += correction[bus]


@jit_inner
def flow(work: Work, line: Row) -> float:
    """MW from a live line's first bus to its second, after `solve`."""
    return line.susceptance * (work.angle[line.from_bus] - work.angle[line.to_bus])


@jit
def line_flows(grid: Grid, work: Work, state: Array, flows: Array) -> None:
    """Fill `flows` with each line's MW in `state`."""
    injection = work.injection_mw
    for bus in range(len(injection)):
        injection[bus] = 0.0
    for load in grid.loads:
        injection[load.bus] -= load.mw * draw(state, load) if is_on(state, load) else 0.0
    for unit in grid.units:
        injection[unit.bus] += state[unit.output_slot]
    for battery in grid.batteries:
        injection[battery.bus] += state[battery.setpoint_slot]
    factorise(grid, work, state)
    solve(grid, work, state)
    for index, line in enumerate(grid.lines):
        flows[index] = flow(work, line) if is_on(state, line) else 0.0

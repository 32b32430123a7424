"""Newton's method for the AC power flow of the live network, in per unit.

The unknowns are each bus's angle and relative magnitude, and the power that the units share. A bus that is held at
its setpoint, and the reference angle, are tied by stiff springs, so that every bus has the same two equations.
"""

import numpy as np

from restore_env._arrays.grid import Grid
from restore_env._arrays.islands import slack_bus
from restore_env._arrays.layout import HOLDING
from restore_env._arrays.vectors import is_live, is_on
from restore_env._arrays.work import Work
from restore_env._compiling.jit import Array, Row, jit_inner, jit_numeric, jit_on_demand
from restore_env._physics.block_lu import factorise_blocks, set_block, solve_blocks, solve_blocks_transposed

_TOLERANCE = 1e-8
_MOST_ITERATIONS = 15
"""From a flat start the grids tried need at most 8."""
_STIFFNESS = 1e7
"""Of a held bus's spring, over that of its lines. It costs 7 of 16 digits in the sensitivities."""
_LONGEST_STEP = 0.3
_REUSE_BELOW = 0.01
"""The factors are used again while a step shrinks the mismatch to this share, which saves a third of them."""


@jit_inner
def connect(grid: Grid, work: Work, state: Array) -> None:
    """Take the live buses and lines of `state` that are in focus as the network of the calls that follow."""
    network, nodes, buses, lines = work.network[0], work.nodes, 0, 0
    for bus in grid.bus_order:
        nodes[bus].admittance, nodes[bus].live = 0j, is_live(state, bus) and work.inside[bus]
        if nodes[bus].live:
            work.newton_buses[buses], buses = bus, buses + 1
    for index, line in enumerate(grid.lines):
        if is_on(state, line) and work.inside[line.from_bus] and work.inside[line.to_bus]:
            work.newton_lines[lines], lines = index, lines + 1
            nodes[line.from_bus].admittance += grid.branches[index].from_from
            nodes[line.to_bus].admittance += grid.branches[index].to_to
    network.buses, network.lines = buses, lines


@jit_inner
def seed(grid: Grid, work: Work, flat: bool) -> None:
    """Give each bus that has no voltage the one that an open line from a neighbour would, or only its angle."""
    nodes, missing = work.nodes, False
    for node in nodes:
        node.voltage = 0j if flat else node.voltage
        missing |= node.live != 0 and node.voltage == 0
    if nodes[slack_bus(grid, work)].voltage == 0:
        nodes[slack_bus(grid, work)].voltage = 1.0
    while missing:
        missing = False
        for index in work.newton_lines[: work.network[0].lines]:
            one, other, branch = (
                nodes[grid.lines[index].from_bus],
                nodes[grid.lines[index].to_bus],
                grid.branches[index],
            )
            if (one.voltage == 0) != (other.voltage == 0):
                ratio = branch.tap / abs(branch.tap) if flat else branch.tap
                if one.voltage == 0:
                    one.voltage = other.voltage * ratio
                else:
                    other.voltage = one.voltage / ratio
                missing = True


@jit_numeric
def _squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@jit_numeric
def _at_own_bus(node: Row) -> complex:
    return _squared(node.voltage) * (node.admittance + 1j * node.susceptance).conjugate()


@jit_inner
def _mismatch(grid: Grid, work: Work) -> float:
    """Fill in what each bus gives the network and what it lacks, and return the worst lack."""
    nodes, buses, worst = work.nodes, work.newton_buses[: work.network[0].buses], 0.0
    for bus in buses:
        nodes[bus].power = _at_own_bus(nodes[bus])
    for index in work.newton_lines[: work.network[0].lines]:
        line, branch = grid.lines[index], grid.branches[index]
        one, other = nodes[np.uint64(line.from_bus)], nodes[np.uint64(line.to_bus)]
        across = one.voltage * other.voltage.conjugate()
        one.power += across * branch.from_to.conjugate()
        other.power += (across * branch.to_from).conjugate()
    for bus in buses:
        node = nodes[bus]
        if node.status == HOLDING:
            node.reactive = node.power.imag - node.scheduled.imag
        lack = node.scheduled + complex(node.share * work.network[0].shared, node.reactive) - node.power
        work.newton_step[bus] = lack
        # Rounding grows with a bus's admittance, which a switch makes very large.
        size = (abs(lack.real) + abs(lack.imag)) / (1 + 1e-6 * abs(node.admittance.imag))
        worst = max(worst, size) if size < np.inf else np.inf
    return worst


@jit_on_demand("voltage")
def linearise(grid: Grid, work: Work) -> None:
    """Factorise the Jacobian at the present voltages."""
    nodes, buses = work.nodes, work.newton_buses[: work.network[0].buses]
    diagonal, lower, upper = work.newton_diagonal, work.newton_lower, work.newton_upper
    for at in range(len(lower)):
        set_block(lower[at], 0.0, 0.0, 0.0, 0.0)
        set_block(upper[at], 0.0, 0.0, 0.0, 0.0)
    for index in work.newton_lines[: work.network[0].lines]:
        line, branch = grid.lines[index], grid.branches[index]
        across = nodes[np.uint64(line.from_bus)].voltage * nodes[np.uint64(line.to_bus)].voltage.conjugate()
        at_from, at_to = across * branch.from_to.conjugate(), (across * branch.to_from).conjugate()
        from_first = grid.bus_column[line.from_bus] < grid.bus_column[line.to_bus]
        _add_coupling(upper[line.entry], at_from if from_first else at_to)
        _add_coupling(lower[line.entry], at_to if from_first else at_from)
    for bus in buses:
        node = nodes[bus]
        own, size = _at_own_bus(node), 1 + abs(node.admittance.imag)
        node.spring = _STIFFNESS * size if node.status == HOLDING else 0.0
        by_angle, by_magnitude = 1j * (node.power - own), node.power + own
        grounding = size if bus == slack_bus(grid, work) else 0.0
        set_block(
            diagonal[bus], by_angle.real + grounding, by_magnitude.real, by_angle.imag, by_magnitude.imag + node.spring
        )
    work.network[0].positive = factorise_blocks(grid, buses, diagonal, lower, upper)


@jit_numeric
def _add_coupling(block: Row, power: complex) -> None:
    set_block(block, block.a + power.imag, block.b + power.real, block.c - power.real, block.d + power.imag)


@jit_inner
def effect_of(grid: Grid, work: Work, vector: Array) -> None:
    """After `linearise`: turn more P + jQ at each bus into the change of angle + j × relative magnitude."""
    buses = work.newton_buses[: work.network[0].buses]
    solve_blocks(grid, buses, work.newton_diagonal, work.newton_lower, work.newton_upper, vector)


@jit_inner
def causes_of(grid: Grid, work: Work, bus: int, vector: Array) -> None:
    """After `linearise`: how P and jQ at each bus change the relative magnitude at `bus`."""
    for at in range(len(vector)):
        vector[at] = 1j if at == bus else 0j
    buses = work.newton_buses[: work.network[0].buses]
    solve_blocks_transposed(grid, buses, work.newton_diagonal, work.newton_lower, work.newton_upper, vector)


@jit_inner
def _advance(grid: Grid, work: Work) -> None:
    """One step, with as much shared power as leaves the reference angle where it is."""
    step, sharing, slack = work.newton_step, work.newton_sharing, slack_bus(grid, work)
    buses = work.newton_buses[: work.network[0].buses]
    effect_of(grid, work, step)
    shared, longest = -step[slack].real / sharing[slack].real, _LONGEST_STEP
    for bus in buses:
        step[bus] += shared * sharing[bus]
        longest = max(longest, abs(step[bus].imag))
    scale = _LONGEST_STEP / longest
    work.network[0].shared += scale * shared
    for bus in buses:
        node, angle = work.nodes[bus], scale * step[bus].real
        if abs(angle) < 0.1:  # a turn of exactly unit size, and nearly this angle, without a sine
            turn = complex(4 - angle * angle, 4 * angle) * (1 / (4 + angle * angle))
        else:
            turn = complex(np.cos(angle), np.sin(angle))
        node.voltage *= turn if node.status == HOLDING else turn * (1 + scale * step[bus].imag)


@jit_on_demand("voltage")
def converge(grid: Grid, work: Work) -> bool:
    """Solve from the present voltages, with each bus's status as it is."""
    for bus, node in enumerate(work.nodes):
        work.newton_step[bus] = 0j
        if node.status == HOLDING and abs(_squared(node.voltage) - node.setpoint**2) > 1e-14:
            node.voltage *= node.setpoint / abs(node.voltage)
    last, work.network[0].steps = 0.0, 0
    for iteration in range(_MOST_ITERATIONS):
        worst = _mismatch(grid, work)
        if worst < _TOLERANCE:
            return True
        if worst == np.inf or (iteration > 4 and worst > last):
            break
        if worst > _REUSE_BELOW * last:
            linearise(grid, work)
            for bus, node in enumerate(work.nodes):
                work.newton_sharing[bus] = node.share
            effect_of(grid, work, work.newton_sharing)
        _advance(grid, work)
        last, work.network[0].steps = worst, iteration + 1
    return False


@jit_inner
def on_upper_branch(grid: Grid, work: Work) -> bool:
    """After `converge`. Past the nose the Jacobian's determinant has turned, and more Mvar lower the voltages.

    The first is free, but a series capacitor can turn it too.
    """
    if work.network[0].steps == 0:
        return True
    if not grid.spec[0].negative_reactance:
        return work.network[0].positive != 0
    rise, response = 0.0, work.newton_step
    for bus, node in enumerate(work.nodes):
        response[bus] = 1j * node.live
    effect_of(grid, work, response)
    for change in response:
        rise += change.imag
    return rise >= 0

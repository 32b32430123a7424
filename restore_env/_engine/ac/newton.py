"""Newton's method for the AC power flow of the live network, in per unit.

The unknowns are each bus's angle and relative magnitude, and the power that the units share. A bus that is held at
its setpoint, and the reference angle, are tied by stiff springs, so that every bus has the same two equations.
"""

import numpy as np

from restore_env._engine.ac.block_lu import factorise_blocks, set_block, solve_blocks, solve_blocks_transposed
from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.islands import slack_bus
from restore_env._engine.arrays.layout import HOLDING, NONE
from restore_env._engine.arrays.vectors import is_live, is_on
from restore_env._engine.arrays.work import Work
from restore_env._jit.jit import Array, Row, jit_inner, jit_numeric, jit_on_demand
from restore_env._jit.lanes import in_every_lane, lane, with_lane

_TOLERANCE, _ROUGH_TOLERANCE = 1e-8, 1e-3
_MOST_ITERATIONS = 15
"""From a flat start the grids tried need at most 8."""
_STIFFNESS = 1e7
"""Of a held bus's spring, over that of its lines. It costs 7 of 16 digits in the sensitivities."""
_LONGEST_STEP = 0.3
_REUSE_BELOW = 0.05
"""The factors are used again while a step shrinks the mismatch to this share. They cost as much as three steps."""


@jit_inner
def connect(grid: Grid, work: Work, state: Array, controls: Array) -> None:
    """Take the live buses and lines of `state` that are in focus, at the taps of `controls`, as the network."""
    network, nodes, buses, links = work.network[0], work.nodes, 0, 0
    for bus in grid.bus_order:
        nodes[bus].admittance, nodes[bus].live = 0j, is_live(state, bus) and work.inside[bus]
        nodes[bus].control = NONE
        if nodes[bus].live:
            work.newton_buses[buses], buses = bus, buses + 1
    for index, line in enumerate(grid.lines):
        if is_on(state, line) and work.inside[line.from_bus] and work.inside[line.to_bus]:
            link, branch, work.link_of[index], links = work.links[links], grid.branches[index], links, links + 1
            link.line, link.one, link.other, link.entry = index, line.from_bus, line.to_bus, line.entry
            link.one_first = grid.bus_column[line.from_bus] < grid.bus_column[line.to_bus]
            link.from_from, link.from_to, link.to_from = branch.from_from, branch.from_to, branch.to_from
            link.to_to, link.tap_move, link.control = branch.to_to, 0.0, NONE
            link.rating, link.active_rating = branch.rating_pu, branch.active_rating_pu
            nodes[line.from_bus].admittance += branch.from_from
            nodes[line.to_bus].admittance += branch.to_to
            if branch.changer != NONE:
                link.tap = grid.taps[branch.changer].first
                move_tap(work, link, controls[grid.taps[branch.changer].slot])
    network.buses, network.links, network.fresh = buses, links, False


@jit_inner
def move_tap(work: Work, link: Row, ratio: float) -> None:
    factor, link.tap = link.tap / ratio, ratio
    work.nodes[link.one].admittance += link.from_from * (factor * factor - 1)
    link.from_from *= factor * factor
    link.from_to *= factor
    link.to_from *= factor


@jit_inner
def seed(grid: Grid, work: Work, flat: bool) -> None:
    """Give each bus that has no voltage the one that an open line from a neighbour would, or only its angle."""
    nodes, missing = work.nodes, 0
    work.network[0].fresh &= not flat
    for node in nodes:
        node.voltage = 0j if flat else node.voltage
        missing += node.live != 0 and node.voltage == 0
    if nodes[slack_bus(grid, work)].voltage == 0:
        nodes[slack_bus(grid, work)].voltage, missing = 1.0, missing - 1
    before = missing + 1
    while 0 < missing < before:
        before = missing
        for link in work.links[: work.network[0].links]:
            one, other, branch = nodes[link.one], nodes[link.other], grid.branches[link.line]
            if (one.voltage == 0) != (other.voltage == 0):
                ratio = branch.tap / abs(branch.tap) if flat else branch.tap
                if one.voltage == 0:
                    one.voltage = other.voltage * ratio
                else:
                    other.voltage = one.voltage / ratio
                missing -= 1


@jit_numeric
def squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@jit_numeric
def scaled(value: complex, factor: float) -> complex:
    """numba would make the factor complex first."""
    return complex(value.real * factor, value.imag * factor)


@jit_numeric
def _at_own_bus(node: Row) -> complex:
    return scaled(complex(node.admittance.real, -node.admittance.imag - node.susceptance), squared(node.voltage))


@jit_numeric
def cross_powers(work: Work, link: Row) -> tuple[complex, complex]:
    """Of the power that flows into a line at each end, the part that depends on both voltages."""
    across = work.nodes[np.uint64(link.one)].voltage * work.nodes[np.uint64(link.other)].voltage.conjugate()
    return across * link.from_to.conjugate(), (across * link.to_from).conjugate()


@jit_numeric
def own_powers(work: Work, link: Row) -> tuple[complex, complex]:
    """The other part."""
    one, other = work.nodes[np.uint64(link.one)].voltage, work.nodes[np.uint64(link.other)].voltage
    return scaled(link.from_from.conjugate(), squared(one)), scaled(link.to_to.conjugate(), squared(other))


@jit_numeric
def lack_at(work: Work, node: Row) -> complex:
    return node.scheduled + complex(node.share * work.network[0].shared, node.reactive) - node.power


@jit_inner
def _mismatch(grid: Grid, work: Work) -> float:
    """Fill in what each bus gives the network and what it lacks, and return the worst lack."""
    nodes, buses, worst = work.nodes, work.newton_buses[: work.network[0].buses], 0.0
    for bus in buses:
        nodes[bus].power = _at_own_bus(nodes[bus])
    for link in work.links[: work.network[0].links]:
        at_from, at_to = cross_powers(work, link)
        nodes[np.uint64(link.one)].power += at_from
        nodes[np.uint64(link.other)].power += at_to
    for bus in buses:
        node = nodes[bus]
        if node.status == HOLDING:
            node.reactive = node.power.imag - node.scheduled.imag
        lack = work.newton_step[bus] = lack_at(work, node)
        # Rounding grows with a bus's admittance, which a switch makes very large.
        size = (abs(lack.real) + abs(lack.imag)) / (1 + 1e-6 * abs(node.admittance.imag))
        worst = max(worst, size) if size < np.inf else np.inf
    return worst


@jit_on_demand("voltage")
def linearise(grid: Grid, work: Work) -> None:
    """Factorise the Jacobian at the present voltages, and find the effect of the power that the units share."""
    nodes, buses = work.nodes, work.newton_buses[: work.network[0].buses]
    diagonal, lower, upper = work.newton_diagonal, work.newton_lower, work.newton_upper
    for at in range(len(lower)):
        set_block(lower[at], 0.0, 0.0, 0.0, 0.0)
        set_block(upper[at], 0.0, 0.0, 0.0, 0.0)
    for link in work.links[: work.network[0].links]:
        at_from, at_to = cross_powers(work, link)
        _add_coupling(upper[np.uint64(link.entry)], at_from if link.one_first else at_to)
        _add_coupling(lower[np.uint64(link.entry)], at_to if link.one_first else at_from)
    for bus in buses:
        node = nodes[bus]
        own, size = _at_own_bus(node), 1 + abs(node.admittance.imag)
        node.spring = _STIFFNESS * size if node.status == HOLDING else 0.0
        by_angle, by_magnitude = 1j * (node.power - own), node.power + own
        grounding = size if bus == slack_bus(grid, work) else 0.0
        set_block(
            diagonal[bus], by_angle.real + grounding, by_magnitude.real, by_angle.imag, by_magnitude.imag + node.spring
        )
    network = work.network[0]
    network.positive, network.couplings = factorise_blocks(grid, buses, diagonal, lower, upper, work.newton_couplings)
    network.fresh = True
    find_sharing(grid, work)


@jit_inner
def find_sharing(grid: Grid, work: Work) -> None:
    for bus, node in enumerate(work.nodes):
        work.newton_sharing[bus] = node.share
    effect_of(grid, work, work.newton_sharing)


@jit_numeric
def _add_coupling(block: Row, power: complex) -> None:
    set_block(block, block.a + power.imag, block.b + power.real, block.c - power.real, block.d + power.imag)


@jit_inner
def effect_of(grid: Grid, work: Work, vector: Array) -> None:
    """After `linearise`: turn more P + jQ at each bus into the change of angle + j × relative magnitude."""
    buses, couplings = work.newton_buses[: work.network[0].buses], work.newton_couplings[: work.network[0].couplings]
    solve_blocks(buses, couplings, work.newton_diagonal, work.newton_lower, work.newton_upper, vector)


@jit_inner
def share_the_rest(grid: Grid, work: Work, change: Array) -> float:
    """After `effect_of`: add as much shared power as leaves the reference angle where it is, and return that."""
    sharing, slack = work.newton_sharing, slack_bus(grid, work)
    shared = -change[slack].real / sharing[slack].real
    for bus in work.newton_buses[: work.network[0].buses]:
        change[bus] += scaled(sharing[bus], shared)
    return shared


@jit_inner
def clear_quantities(work: Work) -> None:
    for causes in work.causes:
        causes.active = causes.reactive = in_every_lane(0.0)


@jit_inner
def _add_to_lane(causes: Row, index: int, weight: complex) -> None:
    causes.active = with_lane(causes.active, index, lane(causes.active, index) + weight.real)
    causes.reactive = with_lane(causes.reactive, index, lane(causes.reactive, index) + weight.imag)


@jit_inner
def weigh_shared(grid: Grid, work: Work, index: int, weight: float) -> None:
    """Add the shared power, as `share_the_rest` finds it, to the quantity in one lane."""
    slack = slack_bus(grid, work)
    _add_to_lane(work.causes[slack], index, complex(-weight / work.newton_sharing[slack].real, 0.0))


@jit_inner
def weigh_bus(grid: Grid, work: Work, index: int, bus: int, weight: complex) -> None:
    """Add a bus's angle + j × relative magnitude to the quantity in one lane."""
    _add_to_lane(work.causes[bus], index, weight)
    sharing = work.newton_sharing[bus]
    weigh_shared(grid, work, index, weight.real * sharing.real + weight.imag * sharing.imag)


@jit_on_demand("voltage")
def find_causes(work: Work) -> None:
    """After `linearise`: turn the quantities in `work.causes` into how they depend on P and Q at each bus."""
    buses, couplings = work.newton_buses[: work.network[0].buses], work.newton_couplings[: work.network[0].couplings]
    solve_blocks_transposed(buses, couplings, work.newton_diagonal, work.newton_lower, work.newton_upper, work.causes)


@jit_inner
def _advance(grid: Grid, work: Work) -> None:
    step, buses = work.newton_step, work.newton_buses[: work.network[0].buses]
    effect_of(grid, work, step)
    shared, longest = share_the_rest(grid, work, step), _LONGEST_STEP
    for bus in buses:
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


@jit_inner
def _hold_setpoints(work: Work) -> None:
    for bus, node in enumerate(work.nodes):
        work.newton_step[bus] = 0j
        if node.live and (node.status == HOLDING) != (node.spring > 0):
            work.network[0].fresh = False
        if node.status == HOLDING and abs(squared(node.voltage) - node.setpoint**2) > 1e-14:
            node.voltage *= node.setpoint / np.sqrt(squared(node.voltage))


@jit_on_demand("voltage")
def approach(grid: Grid, work: Work, steps: int) -> bool:
    """Only so many of Newton's steps, after which each bus's lack is known. False if the voltages ran away."""
    _hold_setpoints(work)
    for _ in range(steps):
        _mismatch(grid, work)
        linearise(grid, work)
        _advance(grid, work)
    return _mismatch(grid, work) < np.inf


@jit_on_demand("voltage")
def converge(grid: Grid, work: Work, roughly: bool) -> bool:
    """Solve from the present voltages, with each bus's status as it is. `roughly` is enough to tell the statuses."""
    _hold_setpoints(work)
    network = work.network[0]
    last, network.steps = np.inf if network.fresh else 0.0, 0
    for iteration in range(_MOST_ITERATIONS):
        worst = _mismatch(grid, work)
        if worst < (_ROUGH_TOLERANCE if roughly else _TOLERANCE):
            return True
        if worst == np.inf or (iteration > 4 and worst > last):
            break
        if worst > _REUSE_BELOW * last:
            linearise(grid, work)
        _advance(grid, work)
        last, network.steps = worst, iteration + 1
    network.fresh = False
    return False


@jit_inner
def _turned_magnitudes(work: Work) -> int:
    """How many more pivots are negative for a bus's magnitude than for its angle. A series capacitor turns both."""
    turned = 0
    for bus in work.newton_buses[: work.network[0].buses]:
        inverse = work.newton_diagonal[bus]
        if inverse.a * inverse.d < inverse.b * inverse.c:
            turned += 1 if inverse.d < 0 else -1
    return turned


@jit_inner
def on_upper_branch(grid: Grid, work: Work) -> bool:
    """After `converge`. Past the nose the Jacobian's determinant has turned, and more Mvar lower the voltages.

    The first is free, but a series capacitor can turn it too. Close to the nose one weak area can hide another's turn
    from both tests, so the pivots are counted as well.
    """
    if work.network[0].steps == 0:
        linearise(grid, work)
    if _turned_magnitudes(work) > 0:
        return False
    if not grid.spec[0].negative_reactance:
        return work.network[0].positive != 0
    rise, response = 0.0, work.newton_step
    for bus, node in enumerate(work.nodes):
        response[bus] = 1j * node.live
    effect_of(grid, work, response)
    for change in response:
        rise += change.imag
    return rise >= 0

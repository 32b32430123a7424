"""A step's AC power flow, and the change in losses that its switching causes."""

import numpy as np

from restore_env._arrays.grid import Grid
from restore_env._arrays.islands import apart_island, focus, focus_apart, island_of, stands
from restore_env._arrays.layout import (
    AT_LEAST,
    AT_MOST,
    CRANKING,
    EASY,
    FREE,
    HOLDING,
    HURRIED,
    IMAGINARY,
    ONLINE,
    REACTIVE,
    REAL,
    ROUNDING_MW,
    ROUNDING_PU,
    SETPOINT,
    STEP,
    STRICT,
)
from restore_env._arrays.ranges import available, battery_range
from restore_env._arrays.vectors import bus_slot, copy_into, draw, forms, is_live, is_on, phase
from restore_env._arrays.work import Work
from restore_env._compiling.jit import Array, Row, jit, jit_inner, jit_on_demand
from restore_env._physics.newton import connect, find_sharing
from restore_env._physics.power_flow import solve_voltages
from restore_env._physics.regulation import regulate
from restore_env._rules.automatic import list_controls
from restore_env._rules.controls import is_synchronised, take_controls, voltage_at
from restore_env._rules.limits import voltages_fail
from restore_env._rules.margin import draw_error


@jit_inner
def _pose_network(grid: Grid, work: Work, state: Array, controls: Array) -> None:
    """The network, loads, cranking and following batteries of `state`, with the controls and the time of `controls`."""
    nodes, per_unit = work.nodes, 1 / grid.spec[0].base_mva
    connect(grid, work, state, controls)
    for node in nodes:
        node.scheduled, node.susceptance, node.share, node.least, node.most, node.rating = 0j, 0.0, 0.0, 0.0, 0.0, 0.0
    for index, load in enumerate(grid.loads):
        if is_on(state, load):
            times, error = draw(controls, load), draw_error(work, index)
            nodes[load.bus].scheduled -= complex(
                per_unit * (times * (1 + error.real)) * load.mw, per_unit * (times * (1 + error.imag)) * load.mvar
            )
    for battery in grid.batteries:
        node, mw = nodes[battery.bus], state[battery.setpoint_slot]
        if not battery.forming:
            node.scheduled += per_unit * mw
        elif is_on(controls, battery) and node.live:
            mvar = np.sqrt(max(battery.rating_mva**2 - mw**2, 0.0))
            node.least, node.most = node.least - per_unit * mvar, node.most + per_unit * mvar
            node.rating += per_unit * battery.rating_mva
            node.setpoint = controls[bus_slot(grid, battery.bus, SETPOINT)]
    for shunt in grid.shunts:
        nodes[shunt.bus].susceptance += per_unit * controls[shunt.slot]
    for unit in grid.units:
        node = nodes[unit.bus]
        if phase(state, unit, state[STEP]) == CRANKING:
            node.scheduled -= per_unit * complex(unit.cranking_mw, unit.cranking_mvar)
        if is_synchronised(controls, unit) and work.inside[unit.bus]:
            node.least, node.most = node.least + per_unit * unit.min_mvar, node.most + per_unit * unit.max_mvar
            node.rating += per_unit * unit.rating_mva
            node.setpoint = controls[bus_slot(grid, unit.bus, SETPOINT)]


@jit_inner
def _start_from(grid: Grid, work: Work, state: Array, turned: bool) -> None:
    """Take the voltages of `state` as the first guess, with the units that were at a limit there still at it."""
    for bus, node in enumerate(work.nodes):
        node.voltage, node.status, node.reactive = voltage_at(grid, state, bus), FREE, 0.0
        if turned and node.live and work.islands[apart_island(grid, work, bus)].turn != 0:
            node.voltage *= np.exp(1j * work.islands[apart_island(grid, work, bus)].turn)
        if node.rating > 0:
            given = state[bus_slot(grid, bus, REACTIVE)] / grid.spec[0].base_mva
            above, node.status = abs(node.voltage) - node.setpoint, HOLDING
            if above > ROUNDING_PU and abs(given - node.least) < 1e-9:
                node.status, node.reactive = AT_LEAST, node.least
            elif above < -ROUNDING_PU and abs(given - node.most) < 1e-9:
                node.status, node.reactive = AT_MOST, node.most


@jit_inner
def _spare_mw(grid: Grid, work: Work, state: Array, unit: Row) -> float:
    """Its part in supplying the losses. The small term decides where every unit is full."""
    if phase(state, unit, state[STEP]) != ONLINE or not work.inside[unit.bus]:
        return 0.0
    return max(available(grid, unit, state[STEP]) - state[unit.output_slot], 0.0) + 1e-12 * unit.max_mw


@jit_inner
def _battery_spare_mw(work: Work, state: Array, battery: Row) -> float:
    if not (forms(state, battery) and work.inside[battery.bus]):
        return 0.0
    return max(state[battery.high_slot] - state[battery.setpoint_slot], 0.0) + 1e-12 * battery.max_mw


@jit_inner
def _losses_in(grid: Grid, work: Work, state: Array) -> float:
    """What the units and forming batteries in focus give towards the losses in `state`."""
    losses_mw = 0.0
    for unit in grid.units:
        losses_mw += state[unit.loss_slot] * work.inside[unit.bus]
    for battery in grid.may_form:
        losses_mw += state[battery.loss_slot] if battery.forming and work.inside[battery.bus] else 0.0
    return losses_mw


@jit_inner
def _pose_dispatch(grid: Grid, work: Work, state: Array) -> float:
    """The outputs of `state`, with the losses shared by spare capacity, which is returned."""
    spare_mw = 0.0
    for unit in grid.units:
        spare_mw += _spare_mw(grid, work, state, unit)
    for battery in grid.may_form:
        spare_mw += _battery_spare_mw(work, state, battery)
    for unit in grid.units:
        work.nodes[unit.bus].scheduled += max(state[unit.output_slot], 0.0) / grid.spec[0].base_mva
        work.nodes[unit.bus].share += _spare_mw(grid, work, state, unit) / spare_mw
    for battery in grid.may_form:
        work.nodes[battery.bus].scheduled += battery.forming * state[battery.setpoint_slot] / grid.spec[0].base_mva
        work.nodes[battery.bus].share += _battery_spare_mw(work, state, battery) / spare_mw
    work.network[0].shared = _losses_in(grid, work, state) / grid.spec[0].base_mva
    return spare_mw


@jit_inner
def _losses_mw(grid: Grid, work: Work, otherwise_mw: float) -> float:
    if not solve_voltages(grid, work):
        return otherwise_mw
    losses = 0.0
    for node in work.nodes:
        losses += node.power.real if node.live else 0.0
    return losses * grid.spec[0].base_mva


@jit_inner
def _losses_just_after(grid: Grid, work: Work, before: Array, after: Array) -> float:
    """Once the governors have met the step's disturbance by their droops, and before any redispatch.

    Where no governor is online, the forming batteries have.
    """
    gain, synchronised, losses_mw, base_mva = 0.0, 0, _losses_in(grid, work, after), grid.spec[0].base_mva
    for unit in grid.units:
        if work.inside[unit.bus]:
            gain += unit.gain * (phase(after, unit, after[STEP]) == ONLINE)
            synchronised += is_synchronised(after, unit)
    governed = gain > 0
    for battery in grid.may_form:
        if forms(after, battery) and work.inside[battery.bus]:
            gain, synchronised = gain + battery.gain * (not governed), synchronised + 1
    if synchronised == 1 and len(grid.origins) == 1:
        return losses_mw
    # The last flow that was solved is this one's, but for the dispatch, if the grid has one island.
    fresh = work.network[0].fresh
    for island in range(len(grid.origins)):
        fresh &= (island == 0) == stands(grid, before, island)
    _pose_network(grid, work, after, after)
    if len(grid.origins) > 1:
        _start_from(grid, work, after, False)
    for unit in grid.units:
        work.nodes[unit.bus].scheduled += (max(before[unit.output_slot], 0.0) + before[unit.loss_slot]) / base_mva
        work.nodes[unit.bus].share += unit.gain * (phase(after, unit, after[STEP]) == ONLINE) / gain
    for battery in grid.may_form:
        if forms(after, battery):
            work.nodes[battery.bus].scheduled += (before[battery.setpoint_slot] + before[battery.loss_slot]) / base_mva
            work.nodes[battery.bus].share += battery.gain * (not governed) / gain
    work.network[0].shared = losses_mw / base_mva
    for node in work.nodes:
        work.network[0].shared -= node.scheduled.real * node.live
    if fresh:
        work.network[0].fresh = True
        find_sharing(grid, work)
    return _losses_mw(grid, work, losses_mw)


@jit_inner
def _losses_just_before(grid: Grid, work: Work, before: Array, after: Array) -> float:
    """The operator sets the step's controls first, and that is slow, as is the decay of cold load."""
    same = before[grid.spec[0].solved_slot + work.island[0].index] != 0
    for load in grid.loads[: len(grid.loads) * grid.spec[0].cold]:
        same &= load.cold_excess == 0 or not (is_on(before, load) and work.inside[load.bus])
    for unit in grid.units:
        slot = bus_slot(grid, unit.bus, SETPOINT)
        same &= before[slot] == after[slot] or not work.inside[unit.bus]
    for battery in grid.may_form:
        slot = bus_slot(grid, battery.bus, SETPOINT)
        same &= before[slot] == after[slot] or not (work.inside[battery.bus] and is_live(before, battery.bus))
    for shunt in grid.shunts:
        same &= before[shunt.slot] == after[shunt.slot] or not (is_live(before, shunt.bus) and work.inside[shunt.bus])
    for tap in grid.taps:
        line = grid.lines[tap.line]
        same &= before[tap.slot] == after[tap.slot] or not (is_on(before, line) and work.inside[line.from_bus])
    if same:
        return _losses_in(grid, work, before)
    _pose_network(grid, work, before, after)
    _pose_dispatch(grid, work, before)
    _start_from(grid, work, before, False)
    return _losses_mw(grid, work, _losses_in(grid, work, before))


@jit
def flow_only(grid: Grid, work: Work, before: Array, after: Array) -> bool:
    """The power flow of `after` at its own controls, started from `before`. The speed figures time this."""
    _pose_network(grid, work, after, after)
    _pose_dispatch(grid, work, after)
    _start_from(grid, work, before, False)
    return solve_voltages(grid, work)


@jit_inner
def _hold_island(grid: Grid, work: Work, before: Array, move: Array, after: Array, turned: bool) -> None:
    spec, found = grid.spec[0], work.voltages[0]
    _pose_network(grid, work, after, after)
    spare_mw = work.network[0].spare_mw = _pose_dispatch(grid, work, after)
    _start_from(grid, work, before, turned)
    list_controls(grid, work, before, move, after)
    regulate(grid, work, after)
    found.checked, found.spare_mw = True, spare_mw
    if not found.solved:
        return
    for bus, node in enumerate(work.nodes):
        if node.live:
            after[bus_slot(grid, bus, REAL)] = node.voltage.real
            after[bus_slot(grid, bus, IMAGINARY)] = node.voltage.imag
            after[bus_slot(grid, bus, REACTIVE)] = node.reactive * spec.base_mva
    for unit in grid.units:
        if work.inside[unit.bus]:
            after[unit.loss_slot] = (
                work.network[0].shared * spec.base_mva * _spare_mw(grid, work, after, unit) / spare_mw
            )
    for battery in grid.may_form:
        if battery.forming and work.inside[battery.bus]:
            share = _battery_spare_mw(work, after, battery) / spare_mw
            after[battery.loss_slot] = work.network[0].shared * spec.base_mva * share


@jit_inner
def _keep_worse(grid: Grid, worst: Row, found: Row, first: bool) -> None:
    worst.checked, worst.solved = True, found.solved != 0 and (first or worst.solved != 0)
    if first or found.lowest_pu < worst.lowest_pu:
        worst.lowest_pu, worst.lowest_bus = found.lowest_pu, found.lowest_bus
    if first or found.highest_pu > worst.highest_pu:
        worst.highest_pu, worst.highest_bus = found.highest_pu, found.highest_bus
    if first or abs(found.excess_pu) > abs(worst.excess_pu):
        worst.excess_pu, worst.excess_bus = found.excess_pu, found.excess_bus
    if first or (found.losses_pu - worst.losses_pu) * grid.spec[0].base_mva > found.spare_mw - worst.spare_mw:
        worst.losses_pu, worst.spare_mw = found.losses_pu, found.spare_mw
    if first or found.loading > worst.loading:
        worst.loading, worst.loaded_line = found.loading, found.loaded_line
    if first or found.judged_loading > worst.judged_loading:
        worst.judged_loading, worst.overloaded_line = found.judged_loading, found.overloaded_line


@jit_inner
def _is_disturbed(grid: Grid, work: Work, before: Array, after: Array) -> bool:
    """Whether anything is switched in the island in focus, ties aside."""
    moved = work.islands[work.island[0].index].switched_mw != 0
    for line in grid.lines:
        moved |= after[line.slot] == after[STEP] and work.inside[line.from_bus] and work.inside[line.to_bus]
    for load in grid.loads:
        moved |= after[load.slot] == after[STEP] and work.inside[load.bus]
    for unit in grid.units:
        moved |= after[unit.slot] == after[STEP] and work.inside[unit.bus]
    for battery in grid.batteries:
        stepped = after[battery.setpoint_slot] != before[battery.setpoint_slot] and not battery.forming
        moved |= stepped and work.inside[battery.bus]
    return moved


@jit_inner
def add_up_losses(grid: Grid, state: Array) -> None:
    slot = grid.spec[0].losses_slot
    state[slot] = 0.0
    for unit in grid.units:
        state[slot] += state[unit.loss_slot]
    for battery in grid.may_form:
        state[slot] += state[battery.loss_slot] if battery.forming else 0.0


@jit_on_demand("events with voltage")
def holds_after_trip(grid: Grid, work: Work, before: Array, move: Array, after: Array) -> bool:
    """Whether some controls hold every limit of the island in focus. Each try begins at those of `before`."""
    spec, network = grid.spec[0], work.network[0]
    network.hurried = network.easy = False
    copy_into(after[spec.first_bus_slot : spec.first_island_slot], before[spec.first_bus_slot :])
    for battery in grid.may_form:
        if battery.forming and work.inside[battery.bus]:
            after[battery.high_slot] = battery_range(grid, before, battery)[1]
    take_controls(grid, work, move, after)
    _hold_island(grid, work, before, move, after, False)
    after[spec.solved_slot + work.island[0].index] = work.voltages[0].solved
    return not voltages_fail(grid, work)


@jit_on_demand("voltage")
def hold_voltage(grid: Grid, work: Work, before: Array, move: Array, after: Array, flags: int) -> None:
    """Solve each island of `after`, moving the controls that are left to the env, and leave the worst of their figures.

    Then add to each island's disturbance its change in losses, as it is without the step's ties. With `ac_dispatch`, a
    `STRICT` step is given up at the first island that fails.
    """
    spec, outcome, worst = grid.spec[0], work.outcome[0], work.voltage_worst[0]
    strict = flags & STRICT != 0 and spec.ac_dispatch != 0
    work.network[0].hurried, work.network[0].easy = strict and flags & HURRIED != 0, strict and flags & EASY == EASY
    work.network[0].cut_short = False
    for own in work.islands:
        own.voltages_fail = False
    for battery in grid.may_form:
        if battery.forming:
            after[battery.high_slot] = battery_range(grid, before, battery)[1]
    worst.checked = False
    for island in range(len(grid.origins)):
        if stands(grid, after, island):
            focus(grid, work, after, island)
            _hold_island(grid, work, before, move, after, len(grid.origins) > 1)
            after[spec.solved_slot + island] = work.voltages[0].solved
            work.islands[island].voltages_fail = voltages_fail(grid, work)
            if strict and work.islands[island].voltages_fail:
                return
            _keep_worse(grid, worst, work.voltages[0], not worst.checked)
    if not worst.checked:  # nothing is live yet
        return
    _keep_worse(grid, work.voltages[0], worst, True)
    add_up_losses(grid, after)
    for island, origin in enumerate(grid.origins):
        focus_apart(grid, work, island)
        solved = stands(grid, before, island) and after[spec.solved_slot + island_of(grid, after, origin.bus)] != 0
        if solved and _is_disturbed(grid, work, before, after):
            change_mw = _losses_just_after(grid, work, before, after) - _losses_just_before(grid, work, before, after)
            work.islands[island].loss_change_mw = change_mw if abs(change_mw) > ROUNDING_MW else 0.0
            outcome.loss_change_mw += work.islands[island].loss_change_mw
    outcome.disturbance_mw += outcome.loss_change_mw


@jit_inner
def rounded_up(grid: Grid, loss_change_mw: float, switched_mw: float) -> float:
    """A change in losses on a grid of about 1% of the step, so that steps that are nearly alike share a simulation."""
    spacing = max(grid.origins[0].rating_mva / 4000, abs(switched_mw) / 100)
    return np.ceil(loss_change_mw / spacing) * spacing

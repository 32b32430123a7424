"""One layer of the beam: propose children cheaply, then put the most promising through the transition function."""

import numpy as np

from planners.search.estimate import fit_loads, schedule_lines, schedule_loads, schedule_units, thrift_terms
from planners.search.layout import Beam
from restore_env.compiled import (
    NONE,
    OFFSETTING,
    Array,
    Grid,
    Row,
    Work,
    balances_at_rest,
    choose_setpoints,
    copy_into,
    count_hops,
    dead_bus,
    enough_load,
    gather,
    heaviest_battery,
    is_live,
    is_on,
    island_limit,
    jit,
    jit_inner,
    layout,
    line_rule,
    load_is_suspect,
    set_levers,
    set_move,
    switch,
    unit_rule,
    viable,
    voltages_fail,
)

_REFUSALS = 3
"""How often an element may fail on voltage in one node, beside different others, before it is given up there."""


@jit_inner
def _token(slot: int, step: int) -> int:
    """A pseudo-random number for an element, to be summed into a node's key."""
    mixed = (slot + 1 + (step << 24)) * 0x2545F4914F6CDD1D
    return (mixed ^ (mixed >> 29)) * 0x5851F42D4C957F2D


@jit_inner
def _rests(beam: Beam, node: int, slot: int) -> bool:
    return beam.rest_until[node, slot] > beam.states[node, layout.STEP] + 1


@jit_inner
def _passes_ratings(grid: Grid, work: Work, beam: Beam, node: int, slot: int, line: int, load: int, unit: int) -> bool:
    """Whether ratings let the element in `slot` come on, judged once per step by the switching given."""
    state, rest_until = beam.states[node], beam.rest_until[node]
    step = int(state[layout.STEP]) + 1
    if rest_until[slot] > step:
        return False
    if grid.spec[0].lowest_rating_mw == np.inf or rest_until[slot] == -step:
        return True
    move, trial = beam.expand_move, beam.expand_trial
    set_move(move, line, load, unit, NONE)
    legal = choose_setpoints(grid, work, state, move, trial, OFFSETTING, 0)
    stopped = (
        not legal
        and trial[layout.END] == layout.UNBALANCED
        and work.faults[layout.ISLAND_FAULT].reason == layout.RATING
    )
    rest_until[slot] = step + beam.settings[0].rest if stopped else -step
    return not stopped


@jit_inner
def _take_best(merits: Array) -> int:
    """The index of the greatest merit, which is then struck out, or `NONE`."""
    best = NONE
    for index, merit in enumerate(merits):
        if merit > -np.inf and (best == NONE or merit > merits[best]):
            best = index
    if best != NONE:
        merits[best] = -np.inf
    return best


@jit_inner
def _shortlist_lines(grid: Grid, work: Work, beam: Beam, node: int) -> int:
    """Lines to new buses, nearest a unit first; then loop-closing lines; then no line where that can matter."""
    state, listed, merits = beam.states[node], beam.expand_lines, beam.expand_merits[: len(grid.lines)]
    count, hops, limited = 0, beam.expand_hops, grid.spec[0].lowest_rating_mw < np.inf or grid.spec[0].banded != 0
    count_hops(grid, state, hops)
    for battery in grid.batteries:
        hops[battery.bus] = min(hops[battery.bus], 0.5)
    waiting = beam.expand_waiting
    for bus in range(len(hops)):
        waiting[bus] = 0.0
    for load in grid.loads:
        waiting[load.bus] += load.weight
    for index, line in enumerate(grid.lines):
        bus = dead_bus(state, line)
        opens = line_rule(state, line) == layout.FINE and bus != NONE and not _rests(beam, node, line.slot)
        merits[index] = line.weight + 1 / (1 + hops[bus]) + 1e-7 * waiting[bus] if opens else -np.inf
    while count < beam.settings[0].lines:
        best = _take_best(merits)
        if best == NONE:
            break
        listed[count], count = best, count + 1
    most = count + 1 + limited
    for index in beam.line_order:
        line = grid.lines[index]
        closes = count < most and line_rule(state, line) == layout.FINE and dead_bus(state, line) == NONE
        if closes and _passes_ratings(grid, work, beam, node, line.slot, index, NONE, NONE):
            listed[count], count = index, count + 1
    if count == 0 or limited:
        listed[count], count = NONE, count + 1
    return count


@jit_inner
def _shortlist_units(grid: Grid, work: Work, beam: Beam, node: int, reach_mw: float) -> int:
    """No start, then the heaviest units that could start; among equals, the largest, as it helps most once online.

    One that is about to go cold counts double.
    """
    state, listed, merits = beam.states[node], beam.expand_units, beam.expand_merits[: len(grid.units)]
    for index, unit in enumerate(grid.units):
        ready = unit_rule(grid, state, unit) == layout.FINE and unit.cranking_mw <= reach_mw
        cooling = state[layout.STEP] < unit.hot_until_step < state[layout.STEP] + len(grid.units)
        merits[index] = unit.weight * (1 + cooling) + 1e-9 * unit.inertia_mws if ready else -np.inf
    listed[0], count = NONE, 1
    while count <= beam.settings[0].units:
        best = _take_best(merits)
        if best == NONE:
            break
        chosen = grid.units[best]
        if enough_load(grid, state, chosen) and _passes_ratings(grid, work, beam, node, chosen.slot, NONE, NONE, best):
            listed[count], count = best, count + 1
    return count


@jit_inner
def _measure(grid: Grid, work: Work, state: Array, node: Row) -> None:
    gather(grid, work, state, state)
    node.limit_mw, node.failed_mw, node.bank_mw = max(island_limit(grid, work, 1.0), 1e-3), np.inf, 0.0
    node.step_up_mw = set_levers(grid, work, state, node.limit_mw)[1]
    for battery in grid.batteries:
        if is_on(state, battery):
            node.bank_mw += battery.discharge_mw - state[battery.setpoint_slot]


@jit_inner
def _propose_loads(
    grid: Grid, work: Work, beam: Beam, parent: int, line: int, unit: int, lines_delay: float, count: int
) -> int:
    """Add the children with this line and start: one with no load, and one for each of the heaviest that may fit."""
    state, node, after, move = beam.states[parent], beam.nodes[parent], beam.expand_after, beam.expand_move
    battery = heaviest_battery(grid, state, line)
    set_move(move, line, NONE, unit, battery)
    base_mw = switch(grid, work, state, move, after)
    key, step_up_mw, bank_mw = node.key, node.step_up_mw, node.bank_mw
    if line != NONE:
        key += _token(grid.lines[line].slot, 0)
    if unit != NONE:
        key += _token(grid.units[unit].slot, int(after[layout.STEP]))
    if battery != NONE:
        joining = grid.batteries[battery]
        key, bank_mw = key + _token(joining.slot, 0), bank_mw + joining.discharge_mw
        step_up_mw += min(joining.discharge_mw, joining.ramp_mw)
    units_delay, span = schedule_units(grid, beam, after, node.limit_mw)
    price, charging_mvar, spare_mw = thrift_terms(grid, after, beam.settings[0].thrift)
    most_bank_mw = beam.forecast[0].most_bank_mw
    fitting, last_over_mw = beam.settings[0].fitting, np.inf
    choices, over_limit, twin = beam.settings[0].loads, 0, NONE
    for position in range(-1, len(beam.load_order)):
        index, mw, weight, load_key = NONE, 0.0, 0.0, 0
        if position >= 0:
            index = beam.load_order[position]
            load = grid.loads[index]
            if is_on(state, load) or not is_live(after, load.bus):
                continue
            mw, weight, load_key = load.most_mw, load.weight, _token(load.slot, 0)
            if twin != NONE and (mw, weight, load.bus) == (
                grid.loads[twin].most_mw,
                grid.loads[twin].weight,
                grid.loads[twin].bus,
            ):
                continue
            twin, over = index, base_mw + mw > node.limit_mw
            if base_mw + mw > 1.02 * (node.limit_mw + step_up_mw) or (
                over and 2 * over_limit >= beam.settings[0].loads
            ):
                continue
            if fitting and over and 0.8 * last_over_mw < mw <= last_over_mw:
                continue  # sizes well apart, since the largest often prove insecure
            if not _passes_ratings(
                grid, work, beam, parent, load.slot, NONE if is_live(state, load.bus) else line, index, NONE
            ):
                continue
            choices, over_limit, last_over_mw = choices - 1, over_limit + over, mw if over else last_over_mw
        child, count = beam.children[count], count + 1
        child.key, child.parent, child.line, child.load = key + load_key, parent, line, index
        child.unit, child.battery, child.disturbance_mw = unit, battery, base_mw + mw
        room_mw = node.limit_mw - child.disturbance_mw
        child.bank_mw = min(max(bank_mw + room_mw / 0.9, 0.0), most_bank_mw)
        child.delay = state[layout.DELAY] + after[layout.WEIGHT_OFF] - weight
        served_mw = after[layout.SERVED_MW] + (grid.loads[index].mw if index != NONE else 0.0)
        if fitting:
            loads_delay = fit_loads(grid, beam, after, index, span, served_mw, child.bank_mw)
        else:
            loads_delay = schedule_loads(grid, beam, after, index, span, served_mw, child.bank_mw)
        # The small terms prefer progress, also on elements that weigh nothing, and room in the batteries.
        ties = 1e-6 * (after[layout.STILL_OFF] - (index != NONE)) - 1e-9 * child.bank_mw
        child.score = child.delay + lines_delay + units_delay + loads_delay + ties
        if beam.settings[0].thrift > 0:
            child.score += price * max(charging_mvar - (grid.loads[index].mvar if index != NONE else 0.0), 0.0)
            child.score += 1e6 * (index != NONE and mw > spare_mw)
        if choices == 0:
            break
    return count


@jit
def propose(grid: Grid, work: Work, beam: Beam, nodes: int) -> int:
    """Fill `beam.children` from the first `nodes` nodes, and return their number."""
    count = 0
    for parent in range(nodes):
        state, node = beam.states[parent], beam.nodes[parent]
        _measure(grid, work, state, node)
        for slot in range(beam.expand_refusals.shape[1] * grid.spec[0].banded):
            beam.expand_refusals[parent, slot] = 0
        reach_mw = node.limit_mw
        for battery in grid.batteries:
            reach_mw += battery.goal * min(battery.charge_mw + battery.discharge_mw, battery.ramp_mw)
        set_move(beam.expand_move, NONE, NONE, NONE, NONE)
        relief_mw = -switch(grid, work, state, beam.expand_move, beam.expand_after)
        lines = _shortlist_lines(grid, work, beam, parent)
        units = _shortlist_units(grid, work, beam, parent, 1.02 * reach_mw + relief_mw)
        for line in beam.expand_lines[:lines]:
            set_move(beam.expand_move, line, NONE, NONE, NONE)
            switch(grid, work, state, beam.expand_move, beam.expand_after)
            lines_delay = schedule_lines(grid, beam, beam.expand_after, reach_mw)
            for unit in beam.expand_units[:units]:
                count = _propose_loads(grid, work, beam, parent, line, unit, lines_delay, count)
    return count


@jit_inner
def _dominated(beam: Beam, kept: int, child: Row) -> bool:
    """Whether a kept node has the same things on, with no more delay and about as much room in its batteries."""
    for index in range(kept):
        other = beam.next_nodes[index]
        if other.key == child.key:
            if beam.next_states[index, layout.DELAY] <= child.delay + 1e-9 and other.bank_mw >= child.bank_mw - 1e-3:
                return True
    return False


@jit_inner
def _voltage_rules_out(grid: Grid, beam: Beam, child: Row) -> bool:
    refusals = beam.expand_refusals[child.parent]
    line = child.line != NONE and refusals[grid.lines[child.line].slot] >= _REFUSALS
    return line or (child.load != NONE and refusals[grid.loads[child.load].slot] >= _REFUSALS)


@jit_inner
def _note_voltage_failure(grid: Grid, work: Work, beam: Beam, child: Row) -> None:
    """Blame the load for a sag, and else the line. What is blamed often is left alone for some steps."""
    if child.load != NONE and (
        child.line == NONE or load_is_suspect(grid, work, beam.states[child.parent], child.line)
    ):
        slot = grid.loads[child.load].slot
    elif child.line != NONE:
        slot = grid.lines[child.line].slot
    else:
        return
    beam.expand_refusals[child.parent, slot] += 1
    if beam.expand_refusals[child.parent, slot] == _REFUSALS:
        beam.rest_until[child.parent, slot] = beam.states[child.parent, layout.STEP] + 1 + beam.settings[0].rest


@jit
def realise(grid: Grid, work: Work, beam: Beam, order: Array, width: int) -> int:
    """Make the children in `order` for real, until `width` are legal and secure. Returns how many are."""
    kept, settings = 0, beam.settings[0]
    for position in order:
        child = beam.children[position]
        node = beam.nodes[child.parent]
        if (child.battery == NONE and child.disturbance_mw >= node.failed_mw) or _dominated(beam, kept, child):
            continue
        state, move, after = beam.states[child.parent], beam.next_moves[kept], beam.next_states[kept]
        set_move(move, child.line, child.load, child.unit, child.battery)
        if _voltage_rules_out(grid, beam, child):
            continue
        if not choose_setpoints(grid, work, state, move, after, settings.aim, settings.flags):
            if voltages_fail(grid, work):
                _note_voltage_failure(grid, work, beam, child)
            elif (
                after[layout.END] != layout.UNBALANCED
                and child.battery == NONE
                and child.disturbance_mw > node.limit_mw
            ):
                node.failed_mw = child.disturbance_mw
            continue
        if settings.guarded and not (balances_at_rest(grid, work, after) and viable(grid, work, after, np.nan)):
            continue
        made = beam.next_nodes[kept]
        made.key, made.parent, made.bank_mw = child.key, child.parent, child.bank_mw
        kept += 1
        if kept == width:
            break
    for index in range(kept):
        copy_into(beam.next_rest_until[index], beam.rest_until[beam.next_nodes[index].parent])
    return kept

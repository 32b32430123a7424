"""Play on a true grid, with a second one that holds what is known of it.

`learned` has a mark at the slot of each element that is known. No other figure of the true grid is handed on.
"""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.history import served_before_slot, total_slot
from restore_env._engine.arrays.layout import (
    BATTERY,
    CRANKING,
    DELAY,
    EARNED,
    FINE,
    FIRST_SETPOINT,
    LINE,
    LOAD,
    NONE,
    OFF,
    SIMULATED,
    STEP,
    STILL_OFF,
    WEIGHT_OFF,
)
from restore_env._engine.arrays.vectors import (
    copy_into,
    cranking_steps,
    is_live,
    is_on,
    order_at,
    order_fault,
    phase,
    set_order,
)
from restore_env._engine.arrays.work import Work
from restore_env._engine.queries.setpoints import OFFSETTING, RESTING, choose_setpoints
from restore_env._engine.rules.scoring import blackout_delay, is_blackout
from restore_env._engine.rules.switching import slot_of, switch
from restore_env._jit.jit import Array, Row, jit_inner, jit_on_demand

LEARNED, SURPRISE = 1.0, 2.0
"""`SURPRISE` marks what the last step tried in vain."""
HOT, COLD = 1, 2
"""Bits at a unit's output slot, for the cranking times that its starts have shown."""


@jit_inner
def _leave_goal(element: Row, reached: bool) -> None:
    element.goal, element.weight = element.goal * reached, element.weight * reached


@jit_inner
def _drop_unreachable(known: Grid, state: Array, reached: Array) -> None:
    for bus in range(len(known.bus_order)):
        reached[bus] = is_live(state, bus)
    for origin in known.origins:
        reached[origin.bus] = 1.0
    spreading = True
    while spreading:
        spreading = False
        for line in known.lines:
            if line.in_service and reached[line.from_bus] != reached[line.to_bus]:
                reached[line.from_bus], reached[line.to_bus], spreading = 1.0, 1.0, True
    for line in known.lines:
        _leave_goal(line, line.in_service != 0 and reached[line.from_bus] != 0)
    for load in known.loads:
        _leave_goal(load, reached[load.bus] != 0)
    for unit in known.units:
        _leave_goal(unit, reached[unit.bus] != 0)
    for battery in known.batteries:
        _leave_goal(battery, reached[battery.bus] != 0)


@jit_inner
def _withhold(known: Grid, work: Work, state: Array, move: Array, after: Array, learned: Array) -> None:
    """Take out of `move` each line that is a surprise and what needed it, and set the batteries for what is left."""
    switch(known, work, state, move, after)
    for seat in range(known.spec[0].operators):
        line = order_at(known, move, LINE, seat)
        if line != NONE and learned[known.lines[line].slot] == SURPRISE:
            known.lines[line].in_service = False
            set_order(known, move, LINE, seat, NONE)
        for part in (LOAD, BATTERY):
            index = order_at(known, move, part, seat)
            if index != NONE and order_fault(known, work.faults, part, seat).reason == FINE:
                learned[slot_of(known, part, index)] = SURPRISE
    switch(known, work, state, move, after)
    withheld = False
    for seat in range(known.spec[0].operators):
        for part in (LOAD, BATTERY):
            index = order_at(known, move, part, seat)
            if index == NONE or learned[slot_of(known, part, index)] != SURPRISE:
                continue
            if after[slot_of(known, part, index)] != OFF:
                learned[slot_of(known, part, index)] = 0.0
            else:
                set_order(known, move, part, seat, NONE)
                withheld = True
    given, first = False, FIRST_SETPOINT + len(known.batteries)
    for at in range(FIRST_SETPOINT, known.spec[0].first_order_slot):
        given |= at < first and not np.isnan(move[at])
        move[at] = np.nan if withheld or at >= first + 2 * len(known.units) else move[at]
    if withheld and given and not choose_setpoints(known, work, state, move, after, RESTING, SIMULATED):
        choose_setpoints(known, work, state, move, after, OFFSETTING, 0)
    _drop_unreachable(known, state, after)


@jit_on_demand("forecasts")
def try_lines(known: Grid, truth: Grid, work: Work, state: Array, move: Array, after: Array, learned: Array) -> None:
    """Before a step: learn of the lines that it tries. `move` is left with what the operators can then do."""
    for load in known.loads:
        learned[load.slot] = LEARNED * is_on(state, load)
    for battery in known.batteries:
        learned[battery.slot] = 0.0
    for line in known.lines:
        learned[line.slot] = min(learned[line.slot], LEARNED)
    surprised = False
    for seat in range(known.spec[0].operators):
        index = order_at(known, move, LINE, seat)
        if index == NONE or not (
            is_live(state, known.lines[index].from_bus) or is_live(state, known.lines[index].to_bus)
        ):
            continue
        told, real = known.lines[index], truth.lines[index]
        if told.in_service and not real.in_service:
            learned[told.slot], surprised = SURPRISE, True
        elif real.in_service and not told.in_service:
            learned[told.slot], told.in_service, told.goal, told.weight = LEARNED, True, real.goal, real.weight
    if surprised:
        _withhold(known, work, state, move, after, learned)


@jit_inner
def _score(state: Array, elements: Array) -> None:
    for element in elements:
        off = not is_on(state, element)
        state[WEIGHT_OFF] += element.weight * off
        state[STILL_OFF] += element.goal * off
        state[DELAY] += element.weight * (state[STEP] if off else state[element.slot] - 1)


@jit_on_demand("forecasts")
def learn(known: Grid, truth: Grid, real: Array, seen: Array, learned: Array) -> None:
    """After a step: learn of blocks and cranking times, and write the true state `real` as it is `seen`."""
    for index, told in enumerate(known.loads):
        if is_on(real, told) or (truth.spec[0].eventful and real[served_before_slot(truth, index)]):
            own, learned[told.slot] = truth.loads[index], max(learned[told.slot], LEARNED)
            told.mw, told.mvar, told.first_mw, told.most_mw = own.mw, own.mvar, own.first_mw, own.most_mw
            told.cold_excess, told.weight = own.cold_excess, own.weight
            known.spec[0].cold |= own.cold_excess != 0
    for index, unit in enumerate(known.units):
        actual = truth.units[index]
        if unit.goal and max(phase(real, unit, real[STEP]), phase(real, actual, real[STEP])) > CRANKING:
            if real[unit.slot] <= unit.hot_until_step:
                unit.hot_cranking_steps = actual.hot_cranking_steps
            if real[unit.slot] > unit.hot_until_step or unit.hot_until_step == np.inf:  # with no window they are one
                unit.cold_cranking_steps = actual.cold_cranking_steps
            unit.cranking_mw = max(unit.cranking_mw, actual.cranking_mw * (cranking_steps(real, actual) > 0))
            learned[unit.slot] = LEARNED
            learned[unit.output_slot] = int(learned[unit.output_slot]) | (
                HOT if real[unit.slot] <= unit.hot_until_step else COLD
            )
        elif not is_on(real, unit):
            learned[unit.slot] = 0.0
    copy_into(seen, real)
    seen[WEIGHT_OFF] = seen[STILL_OFF] = seen[DELAY] = 0.0
    _score(seen, known.lines)
    _score(seen, known.loads)
    _score(seen, known.units)
    _score(seen, known.batteries)
    if is_blackout(seen):
        seen[DELAY] += blackout_delay(known, seen) - seen[WEIGHT_OFF]
    if truth.spec[0].eventful:
        seen[DELAY] -= real[total_slot(truth, EARNED)]

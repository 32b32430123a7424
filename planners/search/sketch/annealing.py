"""Better priorities by the sketch: small random changes, of which worse ones are kept less and less often."""

import copy

import numpy as np

from planners.search.priorities import Priorities
from planners.search.sketch.playing import sketched_delay
from planners.search.sketch.start import Sketch
from restore_env.compiled import (
    Array,
    Bundle,
    Grid,
    copy_into,
    jit_inner,
    jit_on_demand,
    layout,
    load_feature,
    record,
)

_CHANGES_PER_ELEMENT, _STEPS_PER_ELEMENT = 80, 10_000
"""For a thorough annealing. A sketched step takes about 0.3 µs, and more with ratings and size.
With 30 changes, scenarios of `ieee9-storage` were up to 1.1% worse."""
_MOST_STARTS = 3
"""On small cases three short annealings beat one long one, which often settles on the same order of starts."""
_COOLING = 300.0
"""The first temperature over the last."""
_ROUND = record("seed last_step", "temperature")
"""Changes go to elements that come on by `last_step`."""


_BUS = record("way_in units units_behind live way_back left_behind")
"""In the present play: the line that made it live, and the units at it and behind it. The rest is for one change."""


class _Annealer(
    Bundle,
    round=(_ROUND, 1),
    on_at=(np.float64, 1),
    buses=(_BUS, 1),
    neighbour_start=(np.int64, 1),
    neighbour_lines=(np.int64, 1),
    queue=(np.int64, 1),
    marked=(np.bool_, 1),
):
    """`on_at` is the sketch's for the priorities that are being changed."""


def annealed(
    grid: Grid, sketch: Sketch, start: Priorities, share: float, heat: float, stretch: float, *, seed: int
) -> tuple[Priorities, float]:
    """The best that were seen, and their sketched delay. `sketch` is left with their play."""
    load_feature("search")
    lines, buses, first = start.lines, len(grid.bus_order), sketch.first_tally[0]
    sketched_delay(grid, sketch, start, np.inf)
    steps, elements = sketch.tally["step"].item() - first["step"] + 1, len(lines) + len(start.units) + len(start.loads)
    cost = steps * grid.spec["operators"].item() * (1 + first["rated"] * buses**0.5 / 4) * (1 + elements / 2000)
    affordable = _STEPS_PER_ELEMENT / cost * min(1, 2000 / (elements + 1))
    changes = int(share * elements * min(_CHANGES_PER_ELEMENT, affordable))
    temperature, last_step = heat * first["weight_off"], first["step"] + 3 + int(stretch * steps)
    ends = np.concatenate([grid.lines["from_bus"][lines], grid.lines["to_bus"][lines]])
    own = _Annealer(
        round=np.array([(seed * 7919, last_step, temperature)], _ROUND),
        on_at=sketch.on_at.copy(),
        neighbour_start=np.searchsorted(np.sort(ends), np.arange(buses + 1)),
        neighbour_lines=np.tile(lines, 2)[np.argsort(ends, kind="stable")],
        buses=np.zeros(buses, _BUS),
        queue=np.zeros(buses, np.int64),
        marked=np.zeros(len(grid.lines), np.bool_),
    )
    own.buses["units"] = np.bincount(grid.units["bus"][start.units], minlength=buses)
    found = []
    for _ in range(int(min(max(share * affordable / _CHANGES_PER_ELEMENT + 0.5, 1), _MOST_STARTS))):
        best = copy.copy(start)
        found.append((_anneal(grid, sketch, own, copy.copy(start), copy.copy(start), best, changes), best))
    best = min(found, key=lambda pair: pair[0])[1]
    delay, off = sketched_delay(grid, sketch, best, np.inf), np.flatnonzero(sketch.first_on_at == layout.OFF)
    best.traits["held_until"][off] = sketch.held_until[off]
    return best, delay


@jit_inner
def _random(own: _Annealer) -> float:
    """SplitMix64 with an increment that fits a signed number, so that plans do not depend on numba's generator."""
    own.round[0].seed += 0x1E3779B97F4A7C15
    mixed = np.uint64(own.round[0].seed)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((mixed ^ (mixed >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


@jit_inner
def _below(own: _Annealer, count: int) -> int:
    return int(_random(own) * count)


@jit_inner
def _near(own: _Annealer, count: int) -> int:
    """From 1 to `count`, each doubling as likely as the last."""
    return int((count + 1) ** _random(own))


@jit_inner
def _pick(own: _Annealer, order: Array, records: Array) -> int:
    """A place in `order`, if possible of one that comes on within the stretch or never."""
    at = 0
    for _ in range(20):
        at = _below(own, len(order))
        if own.on_at[records[order[at]].slot] <= own.round[0].last_step:
            break
    return at


@jit_inner
def _move(order: Array, first: int, count: int, to: int) -> None:
    """Take `count` from `first` on, and put them so that they begin at `to`."""
    to = min(max(to, 0), len(order) - count)
    for offset in range(count):
        at, aim = (first + offset, to + offset) if to < first else (first + count - 1 - offset, to + count - 1 - offset)
        taken, step = order[at], 1 if aim > at else -1
        for place in range(at, aim, step):
            order[place] = order[place + step]
        order[aim] = taken


@jit_inner
def _shift(own: _Annealer, order: Array, records: Array, longest: int) -> None:
    at = _pick(own, order, records)
    _move(order, at, min(_near(own, longest), len(order) - at), at + _near(own, len(order)) * (2 * _below(own, 2) - 1))


@jit_inner
def _across(grid: Grid, line: int, bus: int) -> int:
    return grid.lines[line].from_bus + grid.lines[line].to_bus - bus


@jit_inner
def _put_line(lines: Array, line: int, first: int, to: int) -> bool:
    """False if it comes before `first`."""
    for at in range(first, len(lines)):
        if lines[at] == line:
            _move(lines, at, 1, to)
            return True
    return False


@jit_inner
def _find_path(grid: Grid, own: _Annealer, trial: Priorities, target: int) -> int:
    """Leave a shortest way back to a live bus from `target`, or else from the nearest unit's bus, which is returned."""
    buses, head, tail, turn = own.buses, 0, 0, _below(own, len(own.buses))
    for at in range(len(buses)):
        bus = (at + turn) % len(buses)
        buses[bus].way_back = layout.NONE
        if buses[bus].live:
            own.queue[tail], tail = bus, tail + 1
    checks_traps = _random(own) < 0.5
    while head < tail:
        near, head = own.queue[head], head + 1
        for index in own.neighbour_lines[own.neighbour_start[near] : own.neighbour_start[near + 1]]:
            far = _across(grid, index, near)
            blocked = checks_traps and trial.traits[grid.lines[index].slot].blocked_until > 0
            if not (buses[far].live or blocked) and buses[far].way_back == layout.NONE:
                buses[far].way_back, own.queue[tail], tail = index, far, tail + 1
                if far == target or (target == layout.NONE and buses[far].units):
                    return far
    return layout.NONE


@jit_inner
def _regrow(grid: Grid, own: _Annealer, trial: Priorities, place: int, target: int, targets: int) -> None:
    """From `place` on, reach `target` and then the nearest units. Lines that led only to those go to the end."""
    buses, lines, by_step = own.buses, trial.lines, own.on_at[grid.lines[trial.lines[place]].slot]
    for index, bus in enumerate(buses):
        live_at = own.on_at[layout.FIRST_BUS + index]
        bus.live, bus.left_behind = (
            live_at != layout.OFF and (live_at < by_step or by_step == layout.OFF),
            bus.units_behind,
        )
    while place > 0 and own.on_at[grid.lines[lines[place - 1]].slot] == by_step:
        place -= 1
    for count in range(targets):
        bus, first = _find_path(grid, own, trial, layout.NONE if count else target), place
        while bus != layout.NONE and not buses[bus].live:
            trial.traits[grid.lines[buses[bus].way_back].slot].not_before = 0
            place += _put_line(lines, buses[bus].way_back, first, first)
            buses[bus].live, older = True, bus
            while buses[bus].units and buses[older].way_in != layout.NONE:
                buses[older].left_behind -= buses[bus].units
                if buses[older].left_behind == 0 and buses[older].way_in != buses[bus].way_back:
                    _put_line(lines, buses[older].way_in, place, len(lines))
                older = _across(grid, buses[older].way_in, older)
            bus = _across(grid, buses[bus].way_back, bus)


@jit_inner
def _closed_by(grid: Grid, own: _Annealer, lines: Array, step: float) -> int:
    count = 0
    while count < len(lines) and layout.OFF < own.on_at[grid.lines[lines[count]].slot] <= step:
        count += 1
    return count


@jit_inner
def _save_mvar(grid: Grid, own: _Annealer, trial: Priorities) -> None:
    """Lines that lead to no unit wait until about when some unit is reached, since their charging may keep it dark."""
    unit = grid.units[trial.units[_below(own, len(trial.units))]]
    until = max(own.on_at[layout.FIRST_BUS + unit.bus] + 1 - _below(own, 4), 0) * (_random(own) < 0.8)
    for index in trial.lines:
        line, leads = grid.lines[index], False
        for bus in (line.from_bus, line.to_bus):
            leads |= own.buses[bus].way_in == index and own.buses[bus].units_behind > 0
        trial.traits[line.slot].not_before = until * (not leads and own.on_at[line.slot] <= until + 8)


@jit_inner
def _change_lines(grid: Grid, own: _Annealer, trial: Priorities) -> None:
    kind, target = _random(own), layout.NONE
    if kind < 0.05 and grid.spec[0].banded and len(trial.units):
        _save_mvar(grid, own, trial)
        return
    if kind < 0.35:
        if kind < 0.2:
            _shift(own, trial.lines, grid.lines, 8)
        else:  # a loop is closed as early as it can be, or somewhat later; or it waits again
            at = _below(own, len(trial.lines))
            line = grid.lines[trial.lines[at]]
            trial.traits[line.slot].needed = not trial.traits[line.slot].needed
            ready = max(own.on_at[layout.FIRST_BUS + line.from_bus], own.on_at[layout.FIRST_BUS + line.to_bus])
            _move(trial.lines, at, 1, _closed_by(grid, own, trial.lines, ready) + _near(own, len(trial.lines)) - 1)
        return
    if kind < 0.75 and len(trial.units):
        target = grid.units[trial.units[_below(own, len(trial.units))]].bus
    elif kind < 0.8 and len(grid.batteries):
        target = grid.batteries[_below(own, len(grid.batteries))].bus
    elif kind < 0.92 and len(trial.loads):
        target = grid.loads[trial.loads[_below(own, len(trial.loads))]].bus
    elif kind < 0.96:
        target = _below(own, len(own.buses))
    reached = own.on_at[layout.FIRST_BUS + target] if target != layout.NONE else own.round[0].last_step
    reached = np.inf if reached == layout.OFF else min(reached, own.round[0].last_step)
    count = max(_closed_by(grid, own, trial.lines, reached), 1)
    place = count - _near(own, count) if _random(own) < 0.5 else _below(own, count)
    _regrow(grid, own, trial, place, target, 1 if _random(own) < 0.5 else _near(own, min(len(trial.units) + 1, 24)))


@jit_inner
def _hold_or_free(own: _Annealer, trial: Priorities, slot: int) -> None:
    trial.traits[slot].not_before = 0 if trial.traits[slot].not_before else max(own.on_at[slot], 0) + _near(own, 12)


@jit_inner
def _change_units(grid: Grid, own: _Annealer, trial: Priorities) -> None:
    kind, slot = _random(own), grid.units[trial.units[_pick(own, trial.units, grid.units)]].slot
    if kind < 0.4:
        _shift(own, trial.units, grid.units, 1)
    elif kind < 0.55:
        _hold_or_free(own, trial, slot)
    elif kind < 0.85:
        trial.traits[slot].load_optimism *= 2 ** (2 * _random(own) - 1)
    elif kind < 0.93:
        factor = 1.5 ** (2 * _random(own) - 1)
        for unit in grid.units:
            trial.traits[unit.slot].load_optimism *= factor
    else:
        trial.habits[0].reserve = 0.5 * _random(own) ** 3 * _below(own, 2)


@jit_inner
def _change_loads(grid: Grid, own: _Annealer, trial: Priorities) -> None:
    kind, at, loads = _random(own), _pick(own, trial.loads, grid.loads), trial.loads
    if kind < 0.6:
        _shift(own, loads, grid.loads, 3)
    elif kind < 0.85:
        _hold_or_free(own, trial, grid.loads[loads[at]].slot)
    else:  # a stretch goes back to the order of its weights
        for later in range(at + 1, min(at + 1 + _near(own, 64), len(loads))):
            place = later
            while place > at and grid.loads[loads[place - 1]].weight < grid.loads[loads[later]].weight:
                place -= 1
            _move(loads, later, 1, place)


@jit_inner
def _copy(grid: Grid, target: Priorities, source: Priorities) -> None:
    copy_into(target.lines, source.lines)
    copy_into(target.units, source.units)
    copy_into(target.loads, source.loads)
    copy_into(target.habits, source.habits)
    for index in source.lines:
        target.traits[grid.lines[index].slot] = source.traits[grid.lines[index].slot]
    for index in source.units:
        target.traits[grid.units[index].slot] = source.traits[grid.units[index].slot]
    for index in source.loads:
        target.traits[grid.loads[index].slot].not_before = source.traits[grid.loads[index].slot].not_before


@jit_inner
def _adopt(grid: Grid, sketch: Sketch, own: _Annealer, priorities: Priorities) -> None:
    """After its play. Its lines go into the order in which they closed, so that a place among them is a time."""
    copy_into(own.on_at, sketch.on_at)
    closed, lines, rest = sketch.closed_lines[: sketch.tally[0].closed_lines], priorities.lines, len(priorities.lines)
    for index in closed:
        own.marked[index] = True
    for at in range(len(lines) - 1, -1, -1):
        if not own.marked[lines[at]]:
            rest -= 1
            lines[rest] = lines[at]
    for at, index in enumerate(closed):
        lines[at], own.marked[index] = index, False
    for bus in own.buses:
        bus.way_in, bus.units_behind = layout.NONE, bus.units
    for index in closed[::-1]:
        line = grid.lines[index]
        for bus in (line.from_bus, line.to_bus):
            if own.on_at[layout.FIRST_BUS + bus] == own.on_at[line.slot] and own.buses[bus].way_in == layout.NONE:
                own.buses[bus].way_in = index
                own.buses[_across(grid, index, bus)].units_behind += own.buses[bus].units_behind


@jit_inner
def _tidy(grid: Grid, sketch: Sketch, best: Priorities, least: float, swaps: int) -> None:
    """Undo what makes no difference to the sketch, since it may to a real play."""
    enough, habits, loads = least + 1e-9, best.habits[0], best.loads
    for traits in best.traits:
        if traits.not_before > sketch.first_tally[0].step and swaps > 0:
            held, traits.not_before, swaps = traits.not_before, 0, swaps - 1
            traits.not_before = held * (sketched_delay(grid, sketch, best, enough) > enough)
    reserve, habits.reserve = habits.reserve, 0.0
    habits.reserve = reserve * (sketched_delay(grid, sketch, best, enough) > enough)
    for at in range(1, len(loads) * (best.habits[0].pace == 0)):
        while at > 0 and swaps > 0 and grid.loads[loads[at - 1]].weight < grid.loads[loads[at]].weight:
            _move(loads, at, 1, at - 1)
            if sketched_delay(grid, sketch, best, enough) > enough:
                _move(loads, at, 1, at - 1)
                swaps -= 1
                break
            at, swaps = at - 1, swaps - 1


@jit_on_demand("search")
def _anneal(
    grid: Grid, sketch: Sketch, own: _Annealer, current: Priorities, trial: Priorities, best: Priorities, changes: int
) -> float:
    delay = least = sketched_delay(grid, sketch, current, np.inf)
    _adopt(grid, sketch, own, current)
    _copy(grid, best, current)
    lines, units, loads = (
        0.5 * (len(current.lines) > 1),
        0.25 * (len(current.units) > 0),
        0.25 * (len(current.loads) > 0),
    )
    for count in range(changes * (lines + units + loads > 0)):
        _copy(grid, trial, current)
        for again in range(1 + (_random(own) < 0.25)):
            kind = _random(own) * (lines + units + loads)
            if count == 0 and lines and not again:
                _regrow(grid, own, trial, 0, layout.NONE, len(trial.units))
            elif kind < lines:
                _change_lines(grid, own, trial)
            elif kind < lines + units:
                _change_units(grid, own, trial)
            else:
                _change_loads(grid, own, trial)
        enough = delay - own.round[0].temperature * _COOLING ** (-count / changes) * np.log(1 - _random(own))
        found = sketched_delay(grid, sketch, trial, enough)
        if found <= enough:
            _adopt(grid, sketch, own, trial)
            current, trial, delay = trial, current, found
            if delay < least - 1e-9:
                least = delay
                _copy(grid, best, current)
    if changes:
        _tidy(grid, sketch, best, least, changes // 4)
    return least

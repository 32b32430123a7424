"""The columns that v2 adds to each row."""

import numpy as np

from restore_env._aids.fallback.endurance import outlasts_start
from restore_env._aids.fallback.guide import Guide
from restore_env._arrays.grid import Grid
from restore_env._arrays.history import has_tripped, served_before_slot, source_slot
from restore_env._arrays.layout import NONE, RESTART, STEP, STILL_OFF, WEIGHT_OFF
from restore_env._arrays.ranges import available, least_available
from restore_env._arrays.vectors import cranking_steps, is_live, is_on
from restore_env._arrays.work import Work
from restore_env._compiling.jit import Array, Row, jit_inner, jit_on_demand
from restore_env.envs.layout import Episode
from restore_env.envs.observation import as_flag, put_all
from restore_env.envs.v1.layout import (
    BATTERY_SIZE,
    BUS_SIZE,
    GAIN,
    GRID_SIZE,
    LATER,
    LINE_SIZE,
    LOAD_SIZE,
    RELAY_STAGES,
    UNIT_SIZE,
    UNIT_WEIGHT,
    WORTH,
    Member,
)
from restore_env.envs.v1.ratios import island_near, ratio, reached_by


@jit_inner
def _off(state: Array, elements: Array) -> tuple[float, float]:
    """How many are still off, and their weight."""
    count = weight = 0.0
    for element in elements:
        if element.goal and not is_on(state, element):
            count, weight = count + 1, weight + element.weight
    return count, weight


@jit_inner
def _write_grid(grid: Grid, guide: Guide, episode: Episode, member: Member) -> None:
    spec, state, longest = grid.spec[0], episode.state, member.room[0].startup_steps
    (lines, line_weight), (loads, load_weight), too_large = _off(state, grid.lines), _off(state, grid.loads), 0.0
    for load in grid.loads:
        if not is_on(state, load) and load.most_mw > guide.budgets[island_near(guide, load.bus)].allowed_mw:
            too_large += load.weight
    values = (
        as_flag(spec.ac_dispatch != 0),
        spec.strength_ratio,
        spec.restart_steps / longest,
        -spec.nadir_limit_hz / spec.blackout_hz,
        spec.relay_delay_s,
        lines / (2.0 * spec.operators * longest),
        loads / (2.0 * spec.operators * longest),
        ratio(line_weight, state[WEIGHT_OFF]),
        ratio(_off(state, grid.units)[1], state[WEIGHT_OFF]),
        as_flag(member.trial_state[STILL_OFF] < state[STILL_OFF]),
        ratio(too_large, load_weight),
    )
    at = put_all(member.observation, GRID_SIZE, values)
    for stage in range(RELAY_STAGES):
        hz = share = 0.0
        for relay in grid.relays[stage : stage + 1 if stage + 1 < RELAY_STAGES else len(grid.relays)]:
            hz, share = relay.hz, share + relay.share
        at = put_all(member.observation, at, (-hz / spec.blackout_hz, share))


@jit_inner
def _lasting_mw(grid: Grid, guide: Guide, state: Array, island: int) -> float:
    """What batteries and plants can keep up beyond today's load. Infinite in a case that has no such source."""
    if not (grid.spec[0].forming or grid.spec[0].varying):
        return np.inf
    return guide.budgets[island].lasting_mw if is_live(state, grid.origins[island].bus) else 0.0


@jit_inner
def _nearness(room_mw: float, step_mw: float) -> float:
    """1 for no room, a half for two steps' worth, and 0 for no limit."""
    return 1 / (1 + ratio(room_mw, 2 * step_mw))


@jit_inner
def _write_buses(grid: Grid, guide: Guide, episode: Episode, member: Member) -> None:
    room, state = member.room[0], episode.state
    for bus in range(len(grid.bus_order)):
        island = island_near(guide, bus)
        budget, outlook, area = guide.budgets[island], member.outlooks[island], member.areas[island]
        lasting_mw, waits = _lasting_mw(grid, guide, state, island), outlook.least_cranking_mw < np.inf
        values = (
            ratio(outlook.spare_mw, 4 * budget.allowed_mw),
            ratio(outlook.least_cranking_mw, outlook.spare_mw) if waits else 0.0,
            ratio(outlook.coming_mw, area.capacity_mw),
            1 / (1 + outlook.next_steps / 4),
            ratio(budget.allowed_mw, lasting_mw),
            ratio(budget.droop_mw, budget.limit_mw),
            ratio(area.capacity_mw, outlook.plants_room_mva),
            ratio(outlook.largest_mw, 4 * budget.limit_mw),
            outlook.trip_chance * room.startup_steps,
            outlook.worst_loading,
            as_flag(budget.trapped != 0),
            guide.places[bus].relief,
            member.prospects[bus].loading,
            _nearness(member.prospects[bus].room_mw, budget.allowed_mw),
            member.prospects[bus].pressure,
            outlook.blocks_with_room / (4.0 * grid.spec[0].operators),
        )
        put_all(member.observation, room.bus_first + bus * room.bus_width + BUS_SIZE, values)


@jit_inner
def _write_lines(grid: Grid, guide: Guide, episode: Episode, member: Member) -> None:
    room, state, most_merit, most_gain, most_worth = member.room[0], episode.state, 0.0, 0.0, 0.0
    densities, most_units = member.densities, 0.0
    count, weight = _off(state, grid.loads)
    block_weight, least_steps, most_rate = ratio(weight, count), np.inf, 0.0
    for index, line in enumerate(grid.lines):
        most_merit, bus = max(most_merit, guide.elements[line.slot].merit), reached_by(grid, episode, member, index)
        if bus != NONE:
            behind = member.prospects[bus]
            most_gain, most_worth = max(most_gain, densities[GAIN, bus]), max(most_worth, densities[WORTH, bus])
            most_units = max(most_units, densities[UNIT_WEIGHT, bus])
            least_steps, most_rate = min(least_steps, behind.unit_steps), max(most_rate, behind.capacity_rate)
    for index, line in enumerate(grid.lines):
        bus, tap, tap_range = reached_by(grid, episode, member, index), 0.0, 0.0
        behind, reaches = member.prospects[max(bus, 0)], as_flag(bus != NONE)
        one, other = member.prospects[line.from_bus], member.prospects[line.to_bus]
        room_mw = min(
            line.capacity_mw, (one if is_live(state, line.from_bus) else other).room_mw if reaches else np.inf
        )
        loop = is_live(state, line.from_bus) and is_live(state, line.to_bus) and not is_on(state, line)
        if grid.spec[0].banded and grid.branches[index].changer != NONE:
            changer = grid.taps[grid.branches[index].changer]
            tap_range = changer.high - changer.low
            tap = ratio(2 * state[changer.slot] - changer.low - changer.high, tap_range)
        values = (
            member.loading[index],
            tap,
            5 * tap_range,
            ratio(max(guide.elements[line.slot].merit, 0.0), most_merit),
            reaches * ratio(densities[GAIN, bus], 4 * block_weight),
            reaches * ratio(densities[GAIN, bus], most_gain),
            reaches * ratio(densities[WORTH, bus], most_worth),
            reaches * ratio(densities[LATER, bus], 4 * block_weight),
            reaches * behind.urgency,
            reaches * behind.relief,
            _nearness(room_mw, guide.budgets[island_near(guide, line.from_bus)].allowed_mw),
            loop * abs(one.pressure - other.pressure),
            least_steps / behind.unit_steps if reaches and behind.unit_steps < np.inf else 0.0,
            reaches * ratio(behind.capacity_rate, most_rate),
            reaches * ratio(densities[UNIT_WEIGHT, bus], most_units),
            reaches / np.sqrt(behind.tie_lines),
        )
        put_all(member.observation, room.line_first + index * room.line_width + LINE_SIZE, values)


@jit_inner
def _has_history(grid: Grid, member: Member) -> bool:
    """The true state has one even where the known case has no odds. It holds only what has happened."""
    return len(member.real) > grid.spec[0].first_history_slot


@jit_inner
def _write_loads(grid: Grid, work: Work, guide: Guide, episode: Episode, member: Member) -> None:
    room, state, largest_mw = member.room[0], episode.state, 0.0
    count, weight = _off(state, grid.loads)
    for load in grid.loads:
        island = island_near(guide, load.bus)
        if not is_on(member.trial_state, load) and is_live(member.trial_state, load.bus):
            if work.islands[island].switched_mw + load.most_mw <= guide.budgets[island].allowed_mw:
                largest_mw = max(largest_mw, load.most_mw)
    for index, load in enumerate(grid.loads):
        island, off = island_near(guide, load.bus), as_flag(not is_on(state, load))
        left, picked_mw = load.overdue_step - state[STEP] - 1, work.islands[island].picked_mw
        values = (
            as_flag(0 <= left < np.inf),
            1 / (1 + left / 4) if left >= 0 else 0.0,
            0.0 if off else 1 / np.sqrt(1 + state[STEP] - state[load.slot]),
            as_flag(_has_history(grid, member) and member.real[served_before_slot(grid, index)] != 0),
            off * ratio(load.most_mw, largest_mw),
            off * ratio(load.most_mw, member.outlooks[island].spare_mw - picked_mw),
            off * ratio(load.most_mw, _lasting_mw(grid, guide, state, island) - picked_mw),
            off * ratio(load.weight * count, 2 * weight),
            member.share_before[index],
            off * ratio(load.most_mw, member.prospects[load.bus].room_mw),
        )
        put_all(member.observation, room.load_first + index * room.load_width + LOAD_SIZE, values)


@jit_inner
def _until_live(grid: Grid, member: Member, source: Row, place: int) -> float:
    """Steps, for a black-start source that is late or is to come back."""
    state = member.real
    again = state[source_slot(grid, place, RESTART)] if _has_history(grid, member) else 0.0
    return max(source.arrival_step - state[STEP], again - state[STEP], 0.0) * source.black_start


@jit_inner
def _write_units(grid: Grid, guide: Guide, episode: Episode, member: Member) -> None:
    spec, room, state = grid.spec[0], member.room[0], episode.state
    step, longest, (count, weight) = state[STEP] + 1, room.startup_steps, _off(state, grid.loads)
    for index, unit in enumerate(grid.units):
        island, off = island_near(guide, unit.bus), as_flag(unit.goal != 0 and not is_on(state, unit))
        budget, outlook = guide.budgets[island], member.outlooks[island]
        tripped = _has_history(grid, member) and has_tripped(grid, member.real, index)
        strength = ratio(
            (outlook.inertia_mws + unit.inertia_mws) * (outlook.gain + unit.gain), outlook.inertia_mws * outlook.gain
        )
        lasts = not (spec.forming and off and is_live(state, unit.bus)) or outlasts_start(guide, budget, state, unit)
        values = (
            as_flag(unit.plant != 0),
            as_flag(unit.black_start != 0),
            _until_live(grid, member, unit, index) / longest,
            available(grid, unit, step) / unit.max_mw,
            available(grid, unit, step + cranking_steps(state, unit) * off + longest / 4) / unit.max_mw,
            least_available(grid, unit, step, step + 2 * longest) / unit.max_mw,
            off * unit.plant * ratio(unit.rating_mva, outlook.plants_room_mva),
            unit.start_failure,
            unit.trip_chance * longest * (not tripped),
            as_flag(tripped),
            ratio(state[unit.output_slot], 4 * budget.limit_mw),
            10 * state[unit.loss_slot] / unit.max_mw if spec.banded else 0.0,
            off * (np.sqrt(strength) - 1),
            off * ratio(unit.weight * count, 20 * weight),
            off * ratio(unit.cranking_mw, outlook.spare_mw),
            as_flag(not lasts),
            20 * (unit.min_setpoint_pu - 1) * spec.banded,
            20 * (unit.max_setpoint_pu - 1) * spec.banded,
        )
        put_all(member.observation, room.generator_first + index * room.generator_width + UNIT_SIZE, values)


@jit_inner
def _write_batteries(grid: Grid, episode: Episode, member: Member) -> None:
    spec, room, state = grid.spec[0], member.room[0], episode.state
    for index, battery in enumerate(grid.batteries):
        values = (
            as_flag(battery.forming != 0),
            as_flag(battery.black_start != 0),
            _until_live(grid, member, battery, len(grid.units) + index) / room.startup_steps,
            battery.gain * spec.frequency_hz / battery.max_mw / 50,
            battery.inertia_mws / battery.max_mw,
            battery.rating_mva / battery.max_mw * battery.forming,
            10 * state[battery.loss_slot] / battery.max_mw if spec.banded and battery.forming else 0.0,
        )
        put_all(member.observation, room.storage_first + index * room.storage_width + BATTERY_SIZE, values)


@jit_on_demand("v2")
def write_added(grid: Grid, work: Work, guide: Guide, episode: Episode, member: Member) -> None:
    """After `find_prospects`, with the step so far switched into `member.trial_state`."""
    _write_grid(grid, guide, episode, member)
    _write_buses(grid, guide, episode, member)
    _write_lines(grid, guide, episode, member)
    _write_loads(grid, work, guide, episode, member)
    _write_units(grid, guide, episode, member)
    _write_batteries(grid, episode, member)

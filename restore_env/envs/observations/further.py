"""The further columns: AC limits, forming batteries and plants, deadlines, and risk."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.history import has_tripped, served_before_slot, source_slot
from restore_env._engine.arrays.layout import NONE, RESTART, STEP, STILL_OFF, WEIGHT_OFF
from restore_env._engine.arrays.ranges import available, least_available
from restore_env._engine.arrays.vectors import cranking_steps, is_live, is_on
from restore_env._engine.arrays.work import Work
from restore_env._greedy.endurance import outlasts_start
from restore_env._greedy.guide import Guide
from restore_env._jit.jit import Array, Row, jit_inner, jit_on_demand
from restore_env.envs.layout import Episode, Padded
from restore_env.envs.observations.columns import (
    FurtherBattery,
    FurtherBus,
    FurtherGrid,
    FurtherLine,
    FurtherLoad,
    FurtherUnit,
    index_of,
)
from restore_env.envs.observations.layout import (
    GAIN,
    LATER,
    UNIT_WEIGHT,
    WORTH,
    Overview,
)
from restore_env.envs.observations.ratios import island_near, ratio, reached_by
from restore_env.envs.observations.rows import Rows, as_flag, is_wanted, put_row, rows_of

_GRID, _BUSES, _LINES, _LOADS, _UNITS, _BATTERIES = map(
    index_of, (FurtherGrid, FurtherBus, FurtherLine, FurtherLoad, FurtherUnit, FurtherBattery)
)
_LAST_RELAY = 3


@jit_inner
def _off(state: Array, elements: Array) -> tuple[float, float]:
    """How many are still off, and their weight."""
    count = weight = 0.0
    for element in elements:
        if element.goal and not is_on(state, element):
            count, weight = count + 1, weight + element.weight
    return count, weight


@jit_inner
def _relay(grid: Grid, stage: int) -> tuple[float, float]:
    """One stage's frequency over `blackout_hz`, and its share. The last column stands for all later stages too."""
    hz = share = 0.0
    for relay in grid.relays[stage : stage + 1 if stage < _LAST_RELAY else len(grid.relays)]:
        hz, share = relay.hz, share + relay.share
    return -hz / grid.spec[0].blackout_hz, share


@jit_inner
def _write_grid(grid: Grid, guide: Guide, episode: Episode, overview: Overview, rows: Rows) -> None:
    spec, state, longest = grid.spec[0], episode.state, episode.options[0].longest_startup
    (lines, line_weight), (loads, load_weight), too_large = _off(state, grid.lines), _off(state, grid.loads), 0.0
    for load in grid.loads:
        if not is_on(state, load) and load.most_mw > guide.budgets[island_near(guide, load.bus)].allowed_mw:
            too_large += load.weight
    values = FurtherGrid(
        ac_dispatch=as_flag(spec.ac_dispatch != 0),
        strength_ratio=spec.strength_ratio,
        restart_time=spec.restart_steps / longest,
        blackout_limit=-spec.nadir_limit_hz / spec.blackout_hz,
        relay_delay=spec.relay_delay_s,
        line_steps_left=lines / (2.0 * spec.operators * longest),
        load_steps_left=loads / (2.0 * spec.operators * longest),
        line_weight_off=ratio(line_weight, state[WEIGHT_OFF]),
        unit_weight_off=ratio(_off(state, grid.units)[1], state[WEIGHT_OFF]),
        has_order=as_flag(overview.trial_state[STILL_OFF] < state[STILL_OFF]),
        too_large_yet=ratio(too_large, load_weight),
        relay_1_hz=_relay(grid, 0)[0],
        relay_1_share=_relay(grid, 0)[1],
        relay_2_hz=_relay(grid, 1)[0],
        relay_2_share=_relay(grid, 1)[1],
        relay_3_hz=_relay(grid, 2)[0],
        relay_3_share=_relay(grid, 2)[1],
        relay_4_hz=_relay(grid, 3)[0],
        relay_4_share=_relay(grid, 3)[1],
    )
    put_row(rows, 0, values)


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
def _write_buses(grid: Grid, guide: Guide, episode: Episode, overview: Overview, rows: Rows) -> None:
    state = episode.state
    for bus in range(len(grid.bus_order)):
        island = island_near(guide, bus)
        budget, outlook, area = guide.budgets[island], overview.outlooks[island], overview.areas[island]
        lasting_mw, waits = _lasting_mw(grid, guide, state, island), outlook.least_cranking_mw < np.inf
        cranking_over_spare = ratio(outlook.least_cranking_mw, outlook.spare_mw) if waits else 0.0
        values = FurtherBus(
            spare_capacity=ratio(outlook.spare_mw, 4 * budget.allowed_mw),
            cranking_over_spare=cranking_over_spare,
            capacity_coming=ratio(outlook.coming_mw, area.capacity_mw),
            next_unit=1 / (1 + outlook.next_steps / 4),
            lasting=ratio(budget.allowed_mw, lasting_mw),
            droop_help=ratio(budget.droop_mw, budget.limit_mw),
            plant_room=ratio(area.capacity_mw, outlook.plants_room_mva),
            largest_output=ratio(outlook.largest_mw, 4 * budget.limit_mw),
            trip_risk=outlook.trip_chance * episode.options[0].longest_startup,
            worst_loading=outlook.worst_loading,
            trapped=as_flag(budget.trapped != 0),
            relief=guide.places[bus].relief,
            own_loading=overview.prospects[bus].loading,
            rating_room=_nearness(overview.prospects[bus].room_mw, budget.allowed_mw),
            pressure=overview.prospects[bus].pressure,
            blocks_with_room=outlook.blocks_with_room / (4.0 * grid.spec[0].operators),
        )
        put_row(rows, bus, values)


@jit_inner
def _write_lines(grid: Grid, guide: Guide, episode: Episode, overview: Overview, rows: Rows) -> None:
    state, most_merit, most_gain, most_worth = episode.state, 0.0, 0.0, 0.0
    densities, most_units = overview.densities, 0.0
    count, weight = _off(state, grid.loads)
    block_weight, least_steps, most_rate = ratio(weight, count), np.inf, 0.0
    for index, line in enumerate(grid.lines):
        most_merit, bus = max(most_merit, guide.elements[line.slot].merit), reached_by(grid, episode, overview, index)
        if bus != NONE:
            behind = overview.prospects[bus]
            most_gain, most_worth = max(most_gain, densities[GAIN, bus]), max(most_worth, densities[WORTH, bus])
            most_units = max(most_units, densities[UNIT_WEIGHT, bus])
            least_steps, most_rate = min(least_steps, behind.unit_steps), max(most_rate, behind.capacity_rate)
    for index, line in enumerate(grid.lines):
        bus, tap, tap_range = reached_by(grid, episode, overview, index), 0.0, 0.0
        behind, reaches = overview.prospects[max(bus, 0)], as_flag(bus != NONE)
        one, other = overview.prospects[line.from_bus], overview.prospects[line.to_bus]
        room_mw = min(
            line.capacity_mw, (one if is_live(state, line.from_bus) else other).room_mw if reaches else np.inf
        )
        loop = is_live(state, line.from_bus) and is_live(state, line.to_bus) and not is_on(state, line)
        if grid.spec[0].banded and grid.branches[index].changer != NONE:
            changer = grid.taps[grid.branches[index].changer]
            tap_range = changer.high - changer.low
            tap = ratio(2 * state[changer.slot] - changer.low - changer.high, tap_range)
        soon_unit_rank = least_steps / behind.unit_steps if reaches and behind.unit_steps < np.inf else 0.0
        values = FurtherLine(
            ac_loading=overview.loading[index],
            tap=tap,
            tap_range=5 * tap_range,
            fallback_rank=ratio(max(guide.elements[line.slot].merit, 0.0), most_merit),
            gain_behind=reaches * ratio(densities[GAIN, bus], 4 * block_weight),
            gain_behind_rank=reaches * ratio(densities[GAIN, bus], most_gain),
            worth_behind_rank=reaches * ratio(densities[WORTH, bus], most_worth),
            later_load_behind=reaches * ratio(densities[LATER, bus], 4 * block_weight),
            deadline_behind=reaches * behind.urgency,
            relief_behind=reaches * behind.relief,
            rating_room=_nearness(room_mw, guide.budgets[island_near(guide, line.from_bus)].allowed_mw),
            relieves=loop * abs(one.pressure - other.pressure),
            soon_unit_rank=soon_unit_rank,
            capacity_soon_rank=reaches * ratio(behind.capacity_rate, most_rate),
            unit_tree_rank=reaches * ratio(densities[UNIT_WEIGHT, bus], most_units),
            island_behind=reaches / np.sqrt(behind.tie_lines),
        )
        put_row(rows, index, values)


@jit_inner
def _has_history(grid: Grid, episode: Episode) -> bool:
    """The true state has one even where the known case has no odds. It holds only what has happened."""
    return len(episode.real) > grid.spec[0].first_history_slot


@jit_inner
def _write_loads(grid: Grid, work: Work, guide: Guide, episode: Episode, overview: Overview, rows: Rows) -> None:
    state, largest_mw = episode.state, 0.0
    count, weight = _off(state, grid.loads)
    for load in grid.loads:
        island = island_near(guide, load.bus)
        if not is_on(overview.trial_state, load) and is_live(overview.trial_state, load.bus):
            if work.islands[island].switched_mw + load.most_mw <= guide.budgets[island].allowed_mw:
                largest_mw = max(largest_mw, load.most_mw)
    for index, load in enumerate(grid.loads):
        island, off = island_near(guide, load.bus), as_flag(not is_on(state, load))
        left, picked_mw = load.overdue_step - state[STEP] - 1, work.islands[island].picked_mw
        values = FurtherLoad(
            has_deadline=as_flag(0 <= left < np.inf),
            deadline_nearness=1 / (1 + left / 4) if left >= 0 else 0.0,
            recency=0.0 if off else 1 / np.sqrt(1 + state[STEP] - state[load.slot]),
            was_served=as_flag(_has_history(grid, episode) and episode.real[served_before_slot(grid, index)] != 0),
            size_rank=off * ratio(load.most_mw, largest_mw),
            size_over_spare=off * ratio(load.most_mw, overview.outlooks[island].spare_mw - picked_mw),
            size_over_lasting=off * ratio(load.most_mw, _lasting_mw(grid, guide, state, island) - picked_mw),
            weight_over_mean=off * ratio(load.weight * count, 2 * weight),
            share_before=overview.share_before[index],
            size_over_room=off * ratio(load.most_mw, overview.prospects[load.bus].room_mw),
        )
        put_row(rows, index, values)


@jit_inner
def _until_live(grid: Grid, episode: Episode, source: Row, place: int) -> float:
    """Steps, for a black-start source that is late or is to come back."""
    state = episode.real
    again = state[source_slot(grid, place, RESTART)] if _has_history(grid, episode) else 0.0
    return max(source.arrival_step - state[STEP], again - state[STEP], 0.0) * source.black_start


@jit_inner
def _write_units(grid: Grid, guide: Guide, episode: Episode, overview: Overview, rows: Rows) -> None:
    spec, state = grid.spec[0], episode.state
    step, longest, (count, weight) = state[STEP] + 1, episode.options[0].longest_startup, _off(state, grid.loads)
    for index, unit in enumerate(grid.units):
        island, off = island_near(guide, unit.bus), as_flag(unit.goal != 0 and not is_on(state, unit))
        budget, outlook = guide.budgets[island], overview.outlooks[island]
        tripped = _has_history(grid, episode) and has_tripped(grid, episode.real, index)
        strength = ratio(
            (outlook.inertia_mws + unit.inertia_mws) * (outlook.gain + unit.gain), outlook.inertia_mws * outlook.gain
        )
        lasts = not (spec.forming and off and is_live(state, unit.bus)) or outlasts_start(guide, budget, state, unit)
        losses = 10 * state[unit.loss_slot] / unit.max_mw if spec.banded else 0.0
        values = FurtherUnit(
            plant=as_flag(unit.plant != 0),
            black_start=as_flag(unit.black_start != 0),
            until_live=_until_live(grid, episode, unit, index) / longest,
            available=available(grid, unit, step) / unit.max_mw,
            available_soon=available(grid, unit, step + cranking_steps(state, unit) * off + longest / 4) / unit.max_mw,
            available_least=least_available(grid, unit, step, step + 2 * longest) / unit.max_mw,
            rating_over_room=off * unit.plant * ratio(unit.rating_mva, outlook.plants_room_mva),
            start_failure=unit.start_failure,
            trip_risk=unit.trip_chance * longest * (not tripped),
            tripped=as_flag(tripped),
            output_over_step=ratio(state[unit.output_slot], 4 * budget.limit_mw),
            losses=losses,
            strength_gain=off * (np.sqrt(strength) - 1),
            weight_over_blocks=off * ratio(unit.weight * count, 20 * weight),
            cranking_over_spare=off * ratio(unit.cranking_mw, outlook.spare_mw),
            drains_batteries=as_flag(not lasts),
            lowest_setpoint=20 * (unit.min_setpoint_pu - 1) * spec.banded,
            highest_setpoint=20 * (unit.max_setpoint_pu - 1) * spec.banded,
        )
        put_row(rows, index, values)


@jit_inner
def _write_batteries(grid: Grid, episode: Episode, rows: Rows) -> None:
    spec, state = grid.spec[0], episode.state
    for index, battery in enumerate(grid.batteries):
        values = FurtherBattery(
            forming=as_flag(battery.forming != 0),
            black_start=as_flag(battery.black_start != 0),
            until_live=_until_live(grid, episode, battery, len(grid.units) + index)
            / episode.options[0].longest_startup,
            droop=battery.gain * spec.frequency_hz / battery.max_mw / 50,
            inertia=battery.inertia_mws / battery.max_mw,
            rating=battery.rating_mva / battery.max_mw * battery.forming,
            losses=10 * state[battery.loss_slot] / battery.max_mw if spec.banded and battery.forming else 0.0,
        )
        put_row(rows, index, values)


@jit_on_demand("prospects")
def write_further(grid: Grid, work: Work, guide: Guide, episode: Episode, overview: Overview, padded: Padded) -> None:
    """After `find_prospects`, with the step so far switched into `overview.trial_state`."""
    if is_wanted(padded, _GRID):
        _write_grid(grid, guide, episode, overview, rows_of(padded, _GRID))
    if is_wanted(padded, _BUSES):
        _write_buses(grid, guide, episode, overview, rows_of(padded, _BUSES))
    if is_wanted(padded, _LINES):
        _write_lines(grid, guide, episode, overview, rows_of(padded, _LINES))
    if is_wanted(padded, _LOADS):
        _write_loads(grid, work, guide, episode, overview, rows_of(padded, _LOADS))
    if is_wanted(padded, _UNITS):
        _write_units(grid, guide, episode, overview, rows_of(padded, _UNITS))
    if is_wanted(padded, _BATTERIES):
        _write_batteries(grid, episode, rows_of(padded, _BATTERIES))

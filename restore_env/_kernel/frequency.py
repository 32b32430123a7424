"""A step's frequency response: which machines take part, what they make of a disturbance, and the verdict."""

import numpy as np

from restore_env._kernel.jit import jit, jit_inner, jit_shared
from restore_env._kernel.layout import (
    CRANKING,
    ONLINE,
    RAMPING,
    SERVED_MW,
    STEP,
    TOLERANCE_HZ,
    Array,
    Grid,
    Work,
    is_on,
    phase,
)
from restore_env._kernel.simulator import simulate


@jit_inner
def disturbance(grid: Grid, before: Array, after: Array, picked_mw: float) -> float:
    """The load picked up plus the change in cranking draw."""
    change = 0.0
    for unit in grid.units:
        was, now = phase(before, unit, before[STEP]), phase(after, unit, before[STEP] + 1)
        change += unit.cranking_mw * (int(now == CRANKING) - int(was == CRANKING))
    return picked_mw + change


@jit_inner
def gather(grid: Grid, work: Work, before: Array, after: Array) -> None:
    """Describe the island of the step that follows `before`, with what is switched on in `after`."""
    spec, island = grid.spec[0], work.island[0]
    count, inertia, fastest = 0, 0.0, 0.0
    for unit in grid.units:
        now = phase(after, unit, before[STEP] + 1)
        if now >= RAMPING:
            inertia += unit.inertia_mws
        if now != ONLINE:
            continue
        machine, output = work.machines[count], max(before[unit.output_slot], 0.0)
        machine.room_up, machine.room_down = max(unit.max_mw - output, 0.0), max(output - unit.min_mw, 0.0)
        machine.rating_mva, machine.gain, machine.lead = unit.rating_mva, unit.gain, unit.lead
        machine.open_rate, machine.close_rate = unit.open_rate, unit.close_rate
        machine.t1_rate, machine.t3_rate, machine.t4_rate = unit.t1_rate, unit.t3_rate, unit.t4_rate
        machine.t5_rate, machine.t6_rate, machine.t7_rate = unit.t5_rate, unit.t6_rate, unit.t7_rate
        machine.k1, machine.k3, machine.k5, machine.k7 = unit.k1, unit.k3, unit.k5, unit.k7
        fastest = max(fastest, unit.t1_rate, unit.t3_rate, unit.t4_rate, unit.t5_rate, unit.t6_rate, unit.t7_rate)
        count += 1
    island.machines, count = count, 0
    for index, battery in enumerate(grid.batteries):
        if is_on(after, battery):
            lag = work.lags[count]
            lag.battery, lag.rate = index, battery.lag_rate
            lag.step_mw = after[battery.setpoint_slot] - before[battery.setpoint_slot]
            count += 1
    island.batteries = count
    island.swing_rate = spec.frequency_hz / (2 * inertia)
    island.damping = spec.load_damping * after[SERVED_MW] / spec.frequency_hz
    island.fastest_s = 1 / fastest


@jit_inner
def _mix(key: np.uint64, value: float) -> np.uint64:
    key = (key ^ np.float64(value + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
    key = (key ^ (key >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    return key ^ (key >> np.uint64(29))


@jit_shared
def respond(grid: Grid, work: Work, disturbance_mw: float) -> None:
    """Fill `work.response` for the gathered island, from the memo if the same question was asked before.

    A response in which no valve reached a stop is filed without the valves' room, and serves
    wherever there is room for it. Either way the memo gives exactly what a simulation would.
    """
    island, response, seconds = work.island[0], work.response[0], grid.spec[0].step_minutes * 60
    key, moved = np.uint64(1), disturbance_mw != 0.0
    for value in (disturbance_mw, seconds, island.swing_rate, island.damping):
        key = _mix(key, value)
    for index in range(island.batteries):
        if work.lags[index].step_mw != 0.0:
            key, moved = _mix(_mix(key, work.lags[index].step_mw), work.lags[index].rate), True
    if not moved:
        response.nadir_hz = response.nadir_time_s = response.zenith_hz = 0.0
        response.rocof_hz_per_s = response.residual_hz = 0.0
        return
    rooms, up, down = np.uint64(2), np.inf, np.inf
    for index in range(island.machines):
        m = work.machines[index]
        for value in (m.rating_mva, m.gain, m.lead, m.open_rate, m.close_rate, m.t1_rate, m.t3_rate):
            key = _mix(key, value)
        for value in (m.t4_rate, m.t5_rate, m.t6_rate, m.t7_rate, m.k1, m.k3, m.k5, m.k7):
            key = _mix(key, value)
        rooms = _mix(_mix(rooms, m.room_up), m.room_down)
        up, down = min(up, m.room_up / m.rating_mva), min(down, m.room_down / m.rating_mva)
    entries = np.uint64(len(work.memo))
    for wanted in (key, key ^ rooms):
        if entries > 0:
            memo = work.memo[wanted % entries]
            if memo.key == wanted and memo.reach_up < up and memo.reach_down < down:
                response.nadir_hz, response.nadir_time_s, response.zenith_hz = memo.response[:3]
                response.rocof_hz_per_s, response.residual_hz = memo.response[3:]
                return

    simulate(work, disturbance_mw, seconds, work.factor[:0])
    if entries == 0:
        return
    reach_up = reach_down = -1.0
    for index in range(island.machines):
        m = work.machines[index]
        reach_up, reach_down = (
            max(reach_up, m.reach_up / m.rating_mva),
            max(reach_down, m.reach_down / m.rating_mva),
        )
    if reach_up >= up or reach_down >= down:
        key, reach_up, reach_down = key ^ rooms, -1.0, -1.0
    memo = work.memo[key % entries]
    memo.key, memo.reach_up, memo.reach_down = key, reach_up, reach_down
    memo.response[0], memo.response[1], memo.response[2] = (
        response.nadir_hz,
        response.nadir_time_s,
        response.zenith_hz,
    )
    memo.response[3], memo.response[4] = response.rocof_hz_per_s, response.residual_hz


@jit_inner
def judge(grid: Grid, work: Work) -> None:
    """Set the outcome's verdict from `work.response`. The violation is the Hz past each limit, summed."""
    spec, response, outcome = grid.spec[0], work.response[0], work.outcome[0]
    unsettled = max(response.residual_hz + spec.nadir_limit_hz / 10, 0.0)
    outcome.settled, outcome.violation = unsettled == 0.0, unsettled
    for excess in (spec.nadir_limit_hz - response.nadir_hz, response.zenith_hz - spec.zenith_limit_hz):
        if excess > TOLERANCE_HZ:
            outcome.violation += excess
    outcome.secure = outcome.violation == 0.0


@jit
def trace_step(grid: Grid, work: Work, before: Array, after: Array, disturbance_mw: float, trace: Array) -> None:
    """Fill `trace` with the frequency, evenly sampled over the step from `before` to `after`."""
    gather(grid, work, before, after)
    simulate(work, disturbance_mw, grid.spec[0].step_minutes * 60, trace)

"""The simulator behind a memory of its answers."""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.vectors import mix
from restore_env._engine.arrays.work import Work
from restore_env._engine.frequency.simulator import simulate
from restore_env._jit.jit import Row, jit_inner, jit_shared


@jit_inner
def hold_still(response: Row) -> None:
    response.nadir_hz = response.nadir_time_s = response.zenith_hz = 0.0
    response.rocof_hz_per_s = response.residual_hz = 0.0


@jit_shared
def respond(grid: Grid, work: Work, disturbance_mw: float) -> None:
    """Fill `work.response` for the gathered island, from the memo if the same question was asked before.

    A response in which no valve reached a stop is filed without the valves' room, and serves
    wherever there is room for it. Either way the memo gives exactly what a simulation would.
    """
    island, response, seconds = work.island[0], work.response[0], grid.spec[0].step_minutes * 60
    key, moved = np.uint64(1), disturbance_mw != 0.0
    for value in (disturbance_mw, seconds, island.swing_rate, island.damping, grid.spec[0].reference_delay_s):
        key = mix(key, value)
    for index in range(island.batteries):
        if work.lags[index].step_mw != 0.0:
            key, moved = mix(mix(key, work.lags[index].step_mw), work.lags[index].rate), True
    for droop in work.droops[: island.droops]:
        key = mix(mix(mix(key, -droop.gain), droop.room_up), droop.room_down)
    if not moved:
        hold_still(response)
        return
    rooms, up, down = np.uint64(2), np.inf, np.inf
    for index in range(island.machines):
        m = work.machines[index]
        key = mix(key ^ np.uint64(grid.governors[m.unit].fingerprint), m.rest)
        rooms = mix(mix(rooms, m.room_up), m.room_down)
        up, down = min(up, m.room_up / m.rating_mva), min(down, m.room_down / m.rating_mva)
    entries = np.uint64(len(work.memo_answers))
    for wanted in (key, key ^ rooms):
        if entries > 0:
            memo = work.memo_answers[wanted % entries]
            if memo.key == wanted and memo.reach_up < up and memo.reach_down < down:
                response.nadir_hz, response.nadir_time_s, response.zenith_hz = memo.response[:3]
                response.rocof_hz_per_s, response.residual_hz = memo.response[3:]
                return

    simulate(grid, work, disturbance_mw, seconds, work.memo_no_trace)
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
    memo = work.memo_answers[key % entries]
    memo.key, memo.reach_up, memo.reach_down = key, reach_up, reach_down
    memo.response[0], memo.response[1], memo.response[2] = (
        response.nadir_hz,
        response.nadir_time_s,
        response.zenith_hz,
    )
    memo.response[3], memo.response[4] = response.rocof_hz_per_s, response.residual_hz

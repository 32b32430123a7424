"""A step's frequency response: its disturbance, and the machines that take part."""

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import OFFLINE, ONLINE, RAMPING, SERVED_MW, STEP
from restore_env._engine.arrays.ranges import battery_range
from restore_env._engine.arrays.vectors import cranking_share, is_on, phase, takes_part
from restore_env._engine.arrays.work import Work
from restore_env._engine.frequency.simulator import simulate
from restore_env._governors.table import at_rest
from restore_env._jit.jit import Array, Row, jit, jit_inner


@jit_inner
def cranking_change(before: Array, after: Array, unit: Row) -> float:
    return unit.cranking_mw * (
        cranking_share(after, unit, before[STEP] + 1) - cranking_share(before, unit, before[STEP])
    )


@jit_inner
def served_inside(grid: Grid, work: Work, state: Array) -> float:
    if len(grid.origins) == 1:
        return state[SERVED_MW]
    total = 0.0
    for load in grid.loads:
        total += load.mw if work.inside[load.bus] and is_on(state, load) else 0.0
    return total


@jit_inner
def disturbance(grid: Grid, before: Array, after: Array, picked_mw: float) -> float:
    """The load picked up plus the change in cranking draw."""
    change = 0.0
    for unit in grid.units:
        change += cranking_change(before, after, unit)
    return picked_mw + change


@jit_inner
def gather(grid: Grid, work: Work, before: Array, after: Array) -> None:
    """Describe the island in focus, in the step that follows `before`, with what is switched on in `after`."""
    spec, island = grid.spec[0], work.island[0]
    count, inertia, fastest = 0, 0.0, 0.0
    for index, unit in enumerate(grid.units):
        now = (
            phase(after, unit, before[STEP] + 1)
            if work.inside[unit.bus] and takes_part(before, after, unit)
            else OFFLINE
        )
        if now >= RAMPING:
            inertia += unit.inertia_mws
        if now != ONLINE or unit.plant:
            continue
        machine, governor, output = work.machines[count], grid.governors[index], max(before[unit.output_slot], 0.0)
        output += before[unit.loss_slot] if spec.banded else 0.0
        machine.room_up, machine.room_down = max(unit.max_mw - output, 0.0), max(output - unit.min_mw, 0.0)
        machine.unit, machine.rating_mva = index, unit.rating_mva
        fastest = max(fastest, at_rest(governor.model, governor, machine, output))
        count += 1
    island.machines, island.droops, count = count, 0, 0
    for index, battery in enumerate(grid.batteries):
        if not (takes_part(before, after, battery) and work.inside[battery.bus]):
            continue
        if battery.forming:
            droop, held, (low, high) = (
                work.droops[island.droops],
                before[battery.setpoint_slot],
                battery_range(grid, before, battery),
            )
            droop.battery, droop.gain, droop.room_up, droop.room_down = (
                index,
                battery.gain,
                max(high - held, 0.0),
                max(held - low, 0.0),
            )
            island.droops, inertia = island.droops + 1, inertia + battery.inertia_mws
        else:
            lag = work.lags[count]
            lag.battery, lag.rate = index, battery.lag_rate
            lag.step_mw = after[battery.setpoint_slot] - before[battery.setpoint_slot]
            count += 1
    island.batteries, island.stages = count, 0
    island.swing_rate = spec.frequency_hz / (2 * inertia)
    island.damping = (
        spec.load_damping * served_inside(grid, work, after) / spec.frequency_hz if spec.load_damping else 0.0
    )
    island.fastest_s = 1 / fastest if island.machines else 1.0


@jit
def trace_step(grid: Grid, work: Work, before: Array, after: Array, disturbance_mw: float, trace: Array) -> None:
    """Fill `trace` with the frequency of the island in focus, evenly sampled over the step after `before`."""
    gather(grid, work, before, after)
    simulate(grid, work, disturbance_mw, grid.spec[0].step_minutes * 60, trace)

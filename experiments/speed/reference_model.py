"""The ASF equations for scipy, written from the block diagram and sharing no code with the simulator.

The tests check the compiled simulator against it, and the speed figures time it as the baseline.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from experiments.speed.reference_governors import MODELS
from restore_env import Outcome, State, Storage


def _droop(before: State, item: Storage) -> tuple[float, float, float, float]:
    """A grid-forming battery's MW per pu of speed, its setpoint before the step, and the least and most it can give."""
    held, charge, minutes = before.storage_mw[item.name], before.charge_mwh[item.name], before.case.step_minutes
    efficiency, ramp = (
        item.converter_efficiency * item.storage_efficiency,
        (item.ramp_mw_per_minute or np.inf) * minutes,
    )
    low = max(
        -item.max_mw / item.converter_efficiency, held - ramp, (charge - item.capacity_mwh) / efficiency * 60 / minutes
    )
    high = min(item.max_mw * item.converter_efficiency, held + ramp, charge * efficiency * 60 / minutes)
    return (item.rating_mva or item.max_mw) / item.droop, held, min(low, held), max(high, held)


def reference_response(
    before: State, outcome: Outcome, *, rtol: float = 1e-6, atol: float = 1e-9, samples: int = 6001
) -> tuple[float, float, float]:
    """Nadir, zenith and largest deviation in the last tenth, in Hz, of the step that gave `outcome`."""
    case = before.case
    spinning = [
        unit
        for unit in case.generators
        if unit.name in outcome.dispatch_mw or outcome.startup_mw.get(unit.name, 0.0) > 0
    ]
    forming = [item for item in case.storage if item.grid_forming and item.name in outcome.storage_mw]
    inertia = sum(unit.inertia_s * (unit.rating_mva or unit.max_mw) for unit in spinning if unit.governor)
    inertia += sum(item.inertia_s * (item.rating_mva or item.max_mw) for item in forming)
    online = [(unit, unit.governor) for unit in spinning if unit.name in outcome.dispatch_mw and unit.governor]
    batteries = [
        (outcome.storage_mw[item.name] - before.storage_mw[item.name], item.time_constant_s)
        for item in case.storage
        if item.name in outcome.storage_mw and not item.grid_forming
    ]
    net = outcome.disturbance_mw - sum(step for step, _ in batteries)
    damping, disturbance = case.load_damping * outcome.served_mw, outcome.disturbance_mw
    machines, rest = [], [0.0] * (1 + len(batteries))
    for unit, governor in online:
        base, output = (
            unit.rating_mva or unit.max_mw,
            max(before.output_mw[unit.name], 0.0) + before.loss_mw.get(unit.name, 0.0),
        )
        limits = output / base, min(unit.min_mw, output) / base, max(unit.max_mw, output) / base
        machine = MODELS[governor.model](governor, *limits, unit.inertia_s)
        machines.append((machine, base, output, slice(len(rest), len(rest) + len(machine.rest))))
        rest += machine.rest
    droops = [_droop(before, item) for item in forming]
    per_gain = net / (sum(machine.droop_gain * base for machine, base, _, _ in machines) or sum(x[0] for x in droops))

    def rates(_: float, vector: Any, moved: bool) -> Sequence[float]:
        x = vector.tolist()  # x[0] is the speed
        dx, power = [0.0], -disturbance - damping * x[0]
        for at, (step, lag) in enumerate(batteries, 1):
            dx.append((step - x[at]) / lag if lag else 0.0)
            power += x[at] if lag else step
        for machine, base, output, own in machines:
            power += base * machine.power(x[own], x[0]) - output
        for gain, held, low, high in droops:
            power += min(max(held + (moved and not machines) * gain * per_gain - gain * x[0], low), high) - held
        dx[0] = power / (2 * inertia)
        for machine, _, _, own in machines:
            dx += machine.rates(x[own], x[0], dx[0], moved * machine.droop_gain * per_gain)
        return dx

    seconds = case.step_minutes * 60
    times, delay = np.linspace(0, seconds, samples), min(case.reference_delay_s, seconds)
    speeds: list[float] = []
    for start, end, moved in ((0, delay, False), (delay, seconds, True)):
        if end > start:
            wanted = np.append(times[(start <= times) & (times < end)], end)
            solution = solve_ivp(rates, (start, end), rest, "LSODA", wanted, args=(moved,), rtol=rtol, atol=atol)
            if not solution.success:
                raise RuntimeError(f"LSODA failed: {solution.message}")
            speeds, rest = [*speeds, *solution.y[0, :-1]], solution.y[:, -1]
    hz = np.append(speeds, rest[0]) * case.frequency_hz
    return float(hz.min()), float(hz.max()), float(np.abs(hz[times >= 0.9 * times[-1] - 1e-9]).max())

"""The ASF equations for scipy, written from the block diagram and sharing no code with the simulator.

The tests check the compiled simulator against it, and the speed figures time it as the baseline.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from experiments.speed.reference_governors import MODELS
from restore_env import Outcome, State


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
    inertia = sum(unit.inertia_s * (unit.rating_mva or unit.max_mw) for unit in spinning)
    online = [unit for unit in spinning if unit.name in outcome.dispatch_mw]
    batteries = [
        (outcome.storage_mw[item.name] - before.storage_mw[item.name], item.time_constant_s)
        for item in case.storage
        if item.name in outcome.storage_mw
    ]
    net = outcome.disturbance_mw - sum(step for step, _ in batteries)
    damping, disturbance = case.load_damping * outcome.served_mw, outcome.disturbance_mw
    machines, rest = [], [0.0] * (1 + len(batteries))
    for unit in online:
        base, output = (
            unit.rating_mva or unit.max_mw,
            max(before.output_mw[unit.name], 0.0) + before.loss_mw.get(unit.name, 0.0),
        )
        limits = output / base, min(unit.min_mw, output) / base, max(unit.max_mw, output) / base
        machine = MODELS[unit.governor.model](unit.governor, *limits, unit.inertia_s)
        machines.append((machine, base, output, slice(len(rest), len(rest) + len(machine.rest))))
        rest += machine.rest
    per_gain = net / sum(machine.droop_gain * base for machine, base, _, _ in machines)

    def rates(_: float, vector: Any, moved: bool) -> Sequence[float]:
        x = vector.tolist()  # x[0] is the speed
        dx, power = [0.0], -disturbance - damping * x[0]
        for at, (step, lag) in enumerate(batteries, 1):
            dx.append((step - x[at]) / lag if lag else 0.0)
            power += x[at] if lag else step
        for machine, base, output, own in machines:
            power += base * machine.power(x[own], x[0]) - output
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

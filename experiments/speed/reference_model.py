"""The ASF equations for scipy, written from the block diagram and sharing no code with the simulator.

The tests check the compiled simulator against it, and the speed figures time it as the baseline.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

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
    droop = sum(unit.governor.k * (unit.rating_mva or unit.max_mw) for unit in online)
    machines: list[Any] = []
    for unit in online:
        g, base, output = unit.governor, unit.rating_mva or unit.max_mw, max(before.output_mw[unit.name], 0.0)
        stops = (min(unit.min_mw, output) - output) / base, (unit.max_mw - output) / base
        stages = ((g.t4, g.k1), (g.t5, g.k3), (g.t6, g.k5), (g.t7, g.k7))
        machines.append((base, g.k * net / droop, *stops, stages, g.k, g.t1, g.t2, g.t3, g.uo, g.uc))
    damping, disturbance = case.load_damping * outcome.served_mw, outcome.disturbance_mw

    def rates(_: float, vector: Any) -> Sequence[float]:
        x = vector.tolist()  # per unit on each machine's rating; x[0] is the speed
        dx = [0.0] * len(x)
        power = -disturbance - damping * x[0]
        for at, (step, lag) in enumerate(batteries, 1 + 6 * len(machines)):
            dx[at] = (step - x[at]) / lag if lag else 0.0
            power += x[at] if lag else step
        for index, (base, _, shut, wide, stages, *_) in enumerate(machines):
            signal = min(max(x[2 + 6 * index], shut), wide)
            for at, (lag, share) in enumerate(stages, 3 + 6 * index):
                if lag:
                    dx[at], signal = (signal - x[at]) / lag, x[at]
                power += base * share * signal
        dx[0] = power / (2 * inertia)
        for index, (_, reference, shut, wide, _, k, t1, t2, t3, uo, uc) in enumerate(machines):
            at = 1 + 6 * index
            dx[at] = (x[0] - x[at]) / t1 if t1 else 0.0
            sensed = x[at] + t2 * dx[at] if t1 else x[0] + t2 * dx[0]
            speed = min(max((reference - k * sensed - x[at + 1]) / t3, uc), uo)
            # The stop closes over 0.1 ms, since LSODA stalls on a jump in the rate.
            dx[at + 1] = min(max(speed, (shut - x[at + 1]) * 1e4), (wide - x[at + 1]) * 1e4)
        return dx

    times = np.linspace(0, case.step_minutes * 60, samples)
    rest = np.zeros(1 + 6 * len(machines) + len(batteries))
    solution = solve_ivp(rates, (0, times[-1]), rest, method="LSODA", t_eval=times, rtol=rtol, atol=atol)
    if not solution.success:
        raise RuntimeError(f"LSODA failed: {solution.message}")
    hz = solution.y[0] * case.frequency_hz
    return float(hz.min()), float(hz.max()), float(np.abs(hz[times >= 0.9 * times[-1] - 1e-9]).max())

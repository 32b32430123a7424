"""The average system frequency (ASF) model, integrated from rest over one step's interval.

All values are deviations from the state before the step, in Hz and MW. The vector holds the
frequency, then each machine's variables, then one per battery.
"""

import numpy as np

from restore_env._arrays.grid import Grid
from restore_env._arrays.work import Work
from restore_env._compiling.jit import Array, Row, jit_numeric, jit_shared
from restore_env._governors.stages import at_stage, keep, lag
from restore_env._governors.table import MOST_VARIABLES, control, power
from restore_env._physics.lumping import guess_reach, lump, spread_reach

_STEP_ERROR_HZ = 2e-5
_PERSISTENCE_S = 3.0
"""An error in a power counts as the frequency error that it would build up in this time."""
_STILL_HZ = 1e-4
SETTLED_FROM = 0.9
"""The share of the interval after which the residual is measured."""


@jit_numeric
def _first_of(machine: int) -> np.uint64:
    """Where a machine's variables begin. An unsigned index spares numba its test for a negative one."""
    return np.uint64(1) + np.uint64(MOST_VARIABLES) * np.uint64(machine)


@jit_numeric
def _rates(grid: Grid, work: Work, x: Array, disturbance_mw: float, stage: int, h: float) -> None:
    """The swing equation, with the batteries' lags and each machine's model."""
    island, machines, lags, governors = work.island[0], work.leaders, work.lags, grid.governors
    hz = at_stage(x[0], stage, h)
    surplus_mw = -disturbance_mw - island.damping * hz
    for index in range(np.uint64(island.batteries)):
        surplus_mw += lag(x[_first_of(island.leaders) + index], stage, h, lags[index].step_mw, lags[index].rate)
    for index in range(np.uint64(island.leaders)):
        governor = governors[np.uint64(machines[index].unit)]
        given_mw = power(governor.model, governor, machines[index], x[_first_of(index) :], hz, stage, h)
        surplus_mw += machines[index].copies * given_mw
    rocof = surplus_mw * island.swing_rate
    keep(x[0], stage, hz, rocof)
    for index in range(np.uint64(island.leaders)):
        governor = governors[np.uint64(machines[index].unit)]
        control(governor.model, governor, machines[index], x[_first_of(index) :], hz, rocof, stage, h)


@jit_numeric
def _error_rate(variable: Row) -> float:
    return abs(-5 / 72 * variable.first + 1 / 12 * variable.second + 1 / 9 * variable.third - variable.trial_rate / 8)


@jit_numeric
def _between(start: float, start_slope: float, end: float, end_slope: float, fraction: float) -> float:
    """The cubic through a step's ends. Slopes are per whole step."""
    bend = (1 - 2 * fraction) * (end - start) + (fraction - 1) * start_slope + fraction * end_slope
    return start + fraction * (end - start) + fraction * (fraction - 1) * bend


@jit_numeric
def _integrate(
    grid: Grid, work: Work, disturbance_mw: float, seconds: float, step_error_hz: float, trace: Array
) -> None:
    """Bogacki–Shampine steps, no longer than twice the fastest time constant and shorter where needed.

    Valves that swing from one rate limit to the other make kinks, which a fixed step would smear.
    """
    island, lags, response = work.island[0], work.lags, work.response[0]
    size = 1 + MOST_VARIABLES * island.leaders + island.batteries
    x = work.simulator_variables[:size]
    hz_per_mw, hz = island.swing_rate * _PERSISTENCE_S, x[0]
    for variable in x:
        variable.value = variable.first = variable.second = variable.third = 0.0
        variable.trial = variable.trial_rate = 0.0
    nadir = nadir_time = zenith = residual = time = liveliest = 0.0
    rocof, sample, last_tenth, delay = 0.0, 0, SETTLED_FROM * seconds, grid.spec[0].reference_delay_s
    longest = min(2 * island.fastest_s, 1.0)
    for index in range(island.batteries):
        if lags[index].step_mw != 0.0 and lags[index].rate * longest > 2:
            longest = 2 / lags[index].rate
    length, jump_at = longest / 16, 0.0
    while time < seconds:
        if time == jump_at:  # the disturbance, and later the references, make the rates jump
            for machine in work.leaders[: island.leaders]:
                machine.reference = machine.share_mw if time >= delay else 0.0
            _rates(grid, work, x, disturbance_mw, 3, 0.0)
            for variable in x:
                variable.first = variable.trial_rate
            rocof = hz.first if abs(hz.first) > abs(rocof) else rocof
            length, jump_at = longest / 16, delay if time < delay else 2 * seconds
        boundary = min(last_tenth if time < last_tenth else seconds, jump_at)
        h = min(length, boundary - time)
        _rates(grid, work, x, disturbance_mw, 1, h)
        _rates(grid, work, x, disturbance_mw, 2, h)
        _rates(grid, work, x, disturbance_mw, 3, h)
        error = _error_rate(hz)
        for index in range(np.uint64(island.leaders)):
            own, in_mw = x[_first_of(index) :], 0.0
            for at in range(1, MOST_VARIABLES):
                in_mw = max(in_mw, _error_rate(own[at]))
            error = max(error + in_mw * work.leaders[index].copies * hz_per_mw, _error_rate(own[0]))
        for variable in x[size - island.batteries :]:
            error += _error_rate(variable) * hz_per_mw
        error *= h / step_error_hz
        if error > 1 and h > 1e-7:
            length = h * max(0.2, 0.8 / np.cbrt(error))
            continue
        if error > 0.7:
            length = 0.85 * h
        elif error < 0.25 and h == length:
            length = min(longest, h * (1.2 if error > 0.05 else 1.8))

        low, high, low_at = hz.trial, hz.trial, 1.0
        if hz.first * hz.trial_rate < 0:
            turn = hz.first / (hz.first - hz.trial_rate)
            extreme = _between(hz.value, h * hz.first, hz.trial, h * hz.trial_rate, turn)
            high = max(high, extreme)
            if extreme < low:
                low, low_at = extreme, turn
        if low < nadir:
            nadir, nadir_time = low, time + low_at * h
        zenith = max(zenith, high)
        if abs(hz.trial_rate) > abs(rocof):
            rocof = hz.trial_rate
        end = boundary if h == boundary - time else time + h
        if end >= last_tenth:
            residual = max(residual, max(high, -low) if time >= last_tenth else abs(hz.trial))
        while sample < len(trace) and sample * seconds <= end * (len(trace) - 1):
            fraction = (sample * seconds / (len(trace) - 1) - time) / h
            trace[sample] = _between(hz.value, h * hz.first, hz.trial, h * hz.trial_rate, fraction)
            sample += 1

        time = end
        activity = abs(hz.trial_rate)
        for variable in x:
            variable.value, variable.first = variable.trial, variable.trial_rate
            activity = max(activity, abs(variable.first) * hz_per_mw)
        # Died away: all motion has shrunk 10,000-fold, and kept up to the end it would not add 0.1 mHz.
        liveliest = max(liveliest, activity)
        if activity * (seconds - time) < _STILL_HZ and activity < 1e-4 * liveliest and jump_at >= seconds:
            residual = max(residual, abs(hz.value))
            break
    for at in range(sample, len(trace)):
        trace[at] = hz.value
    response.nadir_hz, response.nadir_time_s, response.zenith_hz = nadir, nadir_time, zenith
    response.rocof_hz_per_s, response.residual_hz = rocof, residual


@jit_shared
def simulate(grid: Grid, work: Work, disturbance_mw: float, seconds: float, trace: Array) -> None:
    """Fill `work.response`, and `trace` with evenly spaced samples, for the island gathered in `work`."""
    island, response = work.island[0], work.response[0]
    net_mw, gain = disturbance_mw, 0.0
    for index in range(island.batteries):
        net_mw -= work.lags[index].step_mw
    for index in range(island.machines):
        gain += grid.governors[work.machines[index].unit].gain
    for index in range(island.machines):
        machine = work.machines[index]
        machine.share_mw = net_mw * grid.governors[machine.unit].gain / gain
    guess_reach(work)
    step_error_hz = _STEP_ERROR_HZ
    while True:
        lump(grid, work)
        _integrate(grid, work, disturbance_mw, seconds, step_error_hz, trace)
        if not spread_reach(work):
            continue
        # A response that does not die away carries every step's error to the end, so it is done again, finer.
        died_away = response.residual_hz < max(0.05 * max(-response.nadir_hz, response.zenith_hz), 5e-4)
        if died_away or step_error_hz < _STEP_ERROR_HZ:
            break
        step_error_hz /= 300
    work.outcome[0].simulations += 1

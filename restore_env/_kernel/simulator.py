"""The average system frequency (ASF) model, integrated from rest over one step's interval.

All values are deviations from the state before the step, in Hz and MW. The vector holds the
frequency, then six values per machine (lead-lag, valve, four turbine stages), then one per battery.
"""

import numpy as np

from restore_env._kernel.jit import jit_inner, jit_numeric
from restore_env._kernel.layout import Array, Row, Work, clip

_STEP_ERROR_HZ = 2e-5
_PERSISTENCE_S = 3.0
"""An error in a power counts as the frequency error that it would build up in this time."""
_STILL_HZ = 1e-4


@jit_numeric
def _at_stage(variable: Row, stage: int, h: float) -> float:
    """A variable's value at a stage of a Bogacki–Shampine step of length `h`. Stage 3 is the step's end."""
    if stage == 1:
        return variable.value + 0.5 * h * variable.first
    if stage == 2:
        return variable.value + 0.75 * h * variable.second
    return variable.value + h * (2 / 9 * variable.first + 1 / 3 * variable.second) + 4 / 9 * h * variable.third


@jit_numeric
def _keep(variable: Row, stage: int, value: float, rate: float) -> None:
    if stage == 1:
        variable.second = rate
    elif stage == 2:
        variable.third = rate
    else:
        variable.trial, variable.trial_rate = value, rate


@jit_numeric
def _lag(variable: Row, stage: int, h: float, source: float, rate: float) -> float:
    """The output of a first-order lag. One with no time constant, rate 0, passes its input on."""
    if rate == 0.0:
        return source
    value = _at_stage(variable, stage, h)
    _keep(variable, stage, value, (source - value) * rate)
    return value


@jit_numeric
def _rates(island: Row, machines: Array, lags: Array, x: Array, disturbance_mw: float, stage: int, h: float) -> None:
    """The model's equations."""
    hz = _at_stage(x[0], stage, h)
    power = -disturbance_mw - island.damping * hz
    for index in range(np.uint64(island.batteries)):
        power += _lag(x[np.uint64(1 + 6 * island.machines) + index], stage, h, lags[index].step_mw, lags[index].rate)
    for index in range(np.uint64(island.machines)):
        machine, own = machines[index], x[np.uint64(1) + np.uint64(6) * index :]
        valve = clip(_at_stage(own[1], stage, h), -machine.room_down, machine.room_up)
        first = _lag(own[2], stage, h, valve, machine.t4_rate)
        second = _lag(own[3], stage, h, first, machine.t5_rate)
        third = _lag(own[4], stage, h, second, machine.t6_rate)
        fourth = _lag(own[5], stage, h, third, machine.t7_rate)
        power += (machine.k1 * first + machine.k3 * second) + (machine.k5 * third + machine.k7 * fourth)
    rocof = power * island.swing_rate
    _keep(x[0], stage, hz, rocof)
    for index in range(np.uint64(island.machines)):
        machine, own = machines[index], x[np.uint64(1) + np.uint64(6) * index :]
        lagged = _lag(own[0], stage, h, hz, machine.t1_rate)
        sensed = lagged + machine.lead * ((hz - lagged) * machine.t1_rate if machine.t1_rate > 0 else rocof)
        valve = _at_stage(own[1], stage, h)
        speed = (machine.reference - valve - machine.gain * sensed) * machine.t3_rate
        closing = machine.close_rate if valve > -machine.room_down else 0.0
        opening = machine.open_rate if valve < machine.room_up else 0.0
        _keep(own[1], stage, clip(valve, -machine.room_down, machine.room_up), clip(speed, closing, opening))
        # How near a stop could be without mattering: a valve may rest on one that it does not push against.
        machine.reach_up = max(machine.reach_up, valve if speed > 0 else valve - 1e-9)
        machine.reach_down = max(machine.reach_down, -valve if speed < 0 else -valve - 1e-9)


@jit_numeric
def _error_rate(variable: Row) -> float:
    return abs(-5 / 72 * variable.first + 1 / 12 * variable.second + 1 / 9 * variable.third - variable.trial_rate / 8)


@jit_numeric
def _between(start: float, start_slope: float, end: float, end_slope: float, fraction: float) -> float:
    """The cubic through a step's ends. Slopes are per whole step."""
    bend = (1 - 2 * fraction) * (end - start) + (fraction - 1) * start_slope + fraction * end_slope
    return start + fraction * (end - start) + fraction * (fraction - 1) * bend


@jit_numeric
def _integrate(work: Work, disturbance_mw: float, seconds: float, step_error_hz: float, trace: Array) -> None:
    """Bogacki–Shampine steps, no longer than twice the fastest time constant and shorter where needed.

    Valves that swing from one rate limit to the other make kinks, which a fixed step would smear.
    """
    island, machines, lags, response = work.island[0], work.machines, work.lags, work.response[0]
    size = 1 + 6 * island.machines + island.batteries
    x = work.variables[:size]
    hz_per_mw, hz = island.swing_rate * _PERSISTENCE_S, x[0]
    for variable in x:
        variable.value = variable.first = variable.second = variable.third = 0.0
        variable.trial = variable.trial_rate = 0.0
    _rates(island, machines, lags, x, disturbance_mw, 3, 0.0)
    for variable in x:
        variable.first = variable.trial_rate
    nadir = nadir_time = zenith = residual = time = liveliest = 0.0
    rocof, sample, last_tenth = hz.first, 0, 0.9 * seconds
    longest = min(2 * island.fastest_s, 1.0)
    for index in range(island.batteries):
        if lags[index].step_mw != 0.0 and lags[index].rate * longest > 2:
            longest = 2 / lags[index].rate
    length = longest / 16
    while time < seconds:
        boundary = last_tenth if time < last_tenth else seconds
        h = min(length, boundary - time)
        _rates(island, machines, lags, x, disturbance_mw, 1, h)
        _rates(island, machines, lags, x, disturbance_mw, 2, h)
        _rates(island, machines, lags, x, disturbance_mw, 3, h)
        error = _error_rate(hz)
        for index in range(np.uint64(island.machines)):
            own = x[np.uint64(1) + np.uint64(6) * index :]
            turbine = max(max(_error_rate(own[2]), _error_rate(own[3])), max(_error_rate(own[4]), _error_rate(own[5])))
            error += max(_error_rate(own[1]), turbine) * hz_per_mw
            error = max(error, _error_rate(own[0]))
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
        if activity * (seconds - time) < _STILL_HZ and activity < 1e-4 * liveliest:
            residual = max(residual, abs(hz.value))
            break
    for at in range(sample, len(trace)):
        trace[at] = hz.value
    response.nadir_hz, response.nadir_time_s, response.zenith_hz = nadir, nadir_time, zenith
    response.rocof_hz_per_s, response.residual_hz = rocof, residual


@jit_inner
def simulate(work: Work, disturbance_mw: float, seconds: float, trace: Array) -> None:
    """Fill `work.response`, and `trace` with evenly spaced samples, for the island gathered in `work`."""
    island, response = work.island[0], work.response[0]
    net_mw, gain = disturbance_mw, 0.0
    for index in range(island.batteries):
        net_mw -= work.lags[index].step_mw
    for index in range(island.machines):
        gain += work.machines[index].gain
    for index in range(island.machines):
        machine = work.machines[index]
        machine.reference = net_mw * machine.gain / gain
        machine.reach_up = machine.reach_down = -1.0
    for step_error_hz in (_STEP_ERROR_HZ, _STEP_ERROR_HZ / 300):
        _integrate(work, disturbance_mw, seconds, step_error_hz, trace)
        # A response that does not die away carries every step's error to the end, so it is done again, finer.
        if response.residual_hz < max(0.05 * max(-response.nadir_hz, response.zenith_hz), 5e-4):
            break
    work.outcome[0].simulations += 1

"""The average system frequency (ASF) model, integrated from rest over one step's interval.

All values are deviations from the state before the step, in Hz and MW. The plain variables are the frequency and one
per battery. The machines' variables are in packs, each with a few machines of one model in its lanes.
"""

import numpy as np

from restore_env._arrays.grid import Grid
from restore_env._arrays.work import Work
from restore_env._compiling.jit import Array, Row, jit_numeric, jit_shared
from restore_env._compiling.lanes import WIDTH, Lanes, in_every_lane, lane, magnitude, most, total
from restore_env._governors.stages import at_stage, keep, lag
from restore_env._governors.table import MOST_VARIABLES, VARIABLE_COUNTS, control, power
from restore_env._physics.lumping import guess_reach, lump, spread_reach
from restore_env._physics.packing import pack, unpack_reach

_STEP_ERROR_HZ = 2e-5
_PERSISTENCE_S = 3.0
"""An error in a power counts as the frequency error that it would build up in this time."""
_STILL_HZ = 1e-4
SETTLED_FROM = 0.9
"""The share of the interval after which the residual is measured."""


@jit_numeric
def _rates(work: Work, disturbance_mw: float, stage: int, h: float) -> None:
    """The swing equation, with the batteries' lags and each machine's model."""
    island, plain, lags = work.island[0], work.simulator_plain, work.lags
    models, governors, machines = work.pack_models, work.packed_governors, work.packed_machines
    hz, given_mw = at_stage(plain[0], stage, h), in_every_lane(0.0)
    surplus_mw = -disturbance_mw - island.damping * hz
    for index in range(np.uint64(island.batteries)):
        surplus_mw += lag(plain[index + np.uint64(1)], stage, h, lags[index].step_mw, lags[index].rate)
    for index in range(np.uint64(island.packs)):
        own_mw = power(models[index], governors[index], machines[index], work.simulator_packed[index], hz, stage, h)
        given_mw = given_mw + machines[index].copies * own_mw
    rocof = (surplus_mw + total(given_mw)) * island.swing_rate
    keep(plain[0], stage, hz, rocof)
    for index in range(np.uint64(island.packs)):
        control(models[index], governors[index], machines[index], work.simulator_packed[index], hz, rocof, stage, h)


@jit_numeric
def _error_rate(variable: Row) -> Lanes:
    rates = -5 / 72 * variable.first + 1 / 12 * variable.second + 1 / 9 * variable.third
    return magnitude(rates - 0.125 * variable.trial_rate)


@jit_numeric
def _error(work: Work, hz_per_mw: float) -> float:
    """Of the step just tried, in Hz per second. The machines' errors in MW add up; one in Hz counts alone."""
    island, plain, errors = work.island[0], work.simulator_plain, work.simulator_errors
    for index in range(np.uint64(island.packs)):
        own, in_mw = work.simulator_packed[index], in_every_lane(0.0)
        for at in range(1, MOST_VARIABLES):
            if at < VARIABLE_COUNTS[work.pack_models[index]]:
                in_mw = most(in_mw, _error_rate(own[at]))
        errors[index].added = in_mw * work.packed_machines[index].copies * hz_per_mw
        errors[index].own = _error_rate(own[0])
    error = _error_rate(plain[0])
    for leader in work.leaders[: island.leaders]:
        of_pack, seat = errors[np.uint64(leader.seat) // np.uint64(WIDTH)], np.uint64(leader.seat) % np.uint64(WIDTH)
        error = most(error + lane(of_pack.added, seat), lane(of_pack.own, seat))
    for variable in plain[1 : 1 + island.batteries]:
        error += _error_rate(variable) * hz_per_mw
    return error


@jit_numeric
def _clear(variables: Array, zero: Lanes) -> None:
    for variable in variables:
        variable.value = variable.first = variable.second = variable.third = zero
        variable.trial = variable.trial_rate = zero


@jit_numeric
def _accept(work: Work) -> float:
    """Make the trial the present. Returns the fastest rate of any variable."""
    island, fastest, in_lanes = work.island[0], 0.0, in_every_lane(0.0)
    for index in range(np.uint64(island.packs)):
        own, in_pack = work.simulator_packed[index], in_every_lane(0.0)
        for at in range(MOST_VARIABLES):
            if at < VARIABLE_COUNTS[work.pack_models[index]]:
                own[at].value, own[at].first = own[at].trial, own[at].trial_rate
                in_pack = most(in_pack, magnitude(own[at].trial_rate))
        in_lanes = most(in_lanes, in_pack)
    for at in range(WIDTH):
        fastest = most(fastest, lane(in_lanes, at))
    for variable in work.simulator_plain[: 1 + island.batteries]:
        variable.value, variable.first = variable.trial, variable.trial_rate
        fastest = most(fastest, magnitude(variable.first))
    return fastest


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
    plain = work.simulator_plain[: 1 + island.batteries]
    hz_per_mw, hz = island.swing_rate * _PERSISTENCE_S, plain[0]
    _clear(plain, 0.0)
    for index in range(island.packs):
        _clear(work.simulator_packed[index], in_every_lane(0.0))
    nadir = nadir_time = zenith = residual = time = liveliest = 0.0
    rocof, sample, last_tenth, delay = 0.0, 0, SETTLED_FROM * seconds, grid.spec[0].reference_delay_s
    longest = min(2 * island.fastest_s, 1.0)
    for index in range(island.batteries):
        if lags[index].step_mw != 0.0 and lags[index].rate * longest > 2:
            longest = 2 / lags[index].rate
    length, jump_at = longest / 16, 0.0
    while time < seconds:
        if time == jump_at:  # the disturbance, and later the references, make the rates jump
            for machines in work.packed_machines[: island.packs]:
                machines.reference = machines.share_mw * (1.0 if time >= delay else 0.0)
            _rates(work, disturbance_mw, 3, 0.0)
            _accept(work)
            rocof = hz.first if abs(hz.first) > abs(rocof) else rocof
            length, jump_at = longest / 16, delay if time < delay else 2 * seconds
        boundary = min(last_tenth if time < last_tenth else seconds, jump_at)
        h = min(length, boundary - time)
        _rates(work, disturbance_mw, 1, h)
        _rates(work, disturbance_mw, 2, h)
        _rates(work, disturbance_mw, 3, h)
        error = _error(work, hz_per_mw) * (h / step_error_hz)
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
        activity = max(abs(hz.trial_rate), _accept(work) * hz_per_mw)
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
        pack(grid, work)
        _integrate(grid, work, disturbance_mw, seconds, step_error_hz, trace)
        unpack_reach(work)
        if not spread_reach(work):
            continue
        # A response that does not die away carries every step's error to the end, so it is done again, finer.
        died_away = response.residual_hz < max(0.05 * max(-response.nadir_hz, response.zenith_hz), 5e-4)
        if died_away or step_error_hz < _STEP_ERROR_HZ:
            break
        step_error_hz /= 300
    work.outcome[0].simulations += 1

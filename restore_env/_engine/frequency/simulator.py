"""The average system frequency (ASF) model, integrated from rest over one step's interval.

All values are deviations from the state before the step, in Hz and MW. The plain variables are the frequency and one
per following battery. The machines' variables are in packs, each with a few machines of one model in its lanes. A
grid-forming battery has none: its power follows from the frequency.
"""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.work import Work
from restore_env._engine.frequency.lumping import guess_reach, lump, spread_reach
from restore_env._engine.frequency.packing import Packs, pack, unpack_reach
from restore_env._governors.stages import at_stage, keep, lag, within
from restore_env._governors.table import MOST_VARIABLES, VARIABLE_COUNTS, control, power
from restore_env._jit.jit import Array, Row, jit_inner, jit_numeric, jit_shared
from restore_env._jit.lanes import WIDTH, Lanes, lane, magnitude, most, total, width_of

_STEP_ERROR_HZ = 2e-5
_TINY_ERROR, _SMALL_ERROR, _LARGE_ERROR = 0.05, 0.25, 0.7
"""Of that. They divide whether the next step is much longer, longer, as long or shorter."""
_PERSISTENCE_S = 3.0
"""An error in a power counts as the frequency error that it would build up in this time."""
_STILL_HZ = 1e-4
_DROOP_STEP = 1.5
"""In time constants of the batteries' droop. Such a step leaves a sixteenth of a deviation, and one of 2.5 all."""
_HALVINGS = 24
"""Of a step, to find when a relay's level is reached. A step is at most a second."""
SETTLED_FROM = 0.9
"""The share of the interval after which the residual is measured."""
_Swing = tuple[float, float]
"""The frequency and its rate."""


@jit_numeric
def _zero(packs: Packs) -> Lanes:
    """In as many lanes as they have."""
    return 0.0 * packs[2][0].copies


@jit_numeric
def _count(work: Work, packs: Packs) -> int:
    """For a machine alone this is known when it is compiled, which spares it the loops."""
    return work.island[0].packs if width_of(_zero(packs)) > 1 else 1


@jit_numeric
def _stage(
    work: Work, packs: Packs, disturbance_mw: float, stage: int, h: float, last: _Swing, follows: bool
) -> _Swing:
    """The swing equation at one stage, with the batteries' lags and each turbine.

    Where it `follows` another, that one's governors are seen to on the way, now that its rocof is known. Where it does
    not, a step that was accepted is taken over. So hundreds of machines pass through the processor's cache four times
    in a step and not eight.
    """
    (models, governors, machines, _, variables), island, plain = packs, work.island[0], work.simulator_plain
    hz, given_mw = at_stage(plain[0], stage, h), _zero(packs)
    surplus_mw = -disturbance_mw - island.damping * hz
    for index in range(np.uint64(island.batteries)):
        surplus_mw += lag(plain[index + np.uint64(1)], stage, h, work.lags[index].step_mw, work.lags[index].rate)
    for index in range(np.uint64(island.droops)):
        droop = work.droops[index]
        surplus_mw += within(droop.reference - droop.gain * hz, -droop.room_down, droop.room_up)
    for index in range(np.uint64(_count(work, packs))):
        model, own = models[index], variables[index]
        if follows:
            control(model, governors[index], machines[index], own, last[0], last[1], stage - 1, h)
        elif island.accepted:
            for at in range(MOST_VARIABLES):
                if at < VARIABLE_COUNTS[model]:
                    own[at].value, own[at].first = own[at].trial, own[at].trial_rate
        given_mw = given_mw + machines[index].copies * power(
            model, governors[index], machines[index], own, hz, stage, h
        )
    rocof = (surplus_mw + total(given_mw)) * island.swing_rate
    keep(plain[0], stage, hz, rocof)
    return hz, rocof


@jit_numeric
def _error_rate(variable: Row) -> Lanes:
    rates = -5 / 72 * variable.first + 1 / 12 * variable.second + 1 / 9 * variable.third
    return magnitude(rates - 0.125 * variable.trial_rate)


@jit_numeric
def _highest(lanes: Lanes) -> float:
    highest = 0.0
    for seat in range(WIDTH):
        highest = most(highest, lane(lanes, seat))
    return highest


@jit_numeric
def _finish(work: Work, packs: Packs, h: float, last: _Swing, hz_per_mw: float) -> float:
    """The governors at the step's end, and their errors in Hz per second. Returns any machine's fastest rate."""
    (models, governors, machines, errors, variables), fastest = packs, _zero(packs)
    for index in range(np.uint64(_count(work, packs))):
        model, own, in_mw = models[index], variables[index], _zero(packs)
        control(model, governors[index], machines[index], own, last[0], last[1], 3, h)
        rate = magnitude(own[0].trial_rate)
        for at in range(1, MOST_VARIABLES):
            if at < VARIABLE_COUNTS[model]:
                in_mw, rate = most(in_mw, _error_rate(own[at])), most(rate, magnitude(own[at].trial_rate))
        errors[index].added, errors[index].own = in_mw * machines[index].copies * hz_per_mw, _error_rate(own[0])
        fastest = most(fastest, rate)
    work.island[0].accepted = False
    return _highest(fastest)


@jit_numeric
def _verdict(error: float) -> int:
    return (error > _TINY_ERROR) + (error >= _SMALL_ERROR) + (error > _LARGE_ERROR)


@jit_numeric
def _error(work: Work, packs: Packs, hz_per_mw: float, scale: float) -> float:
    """The step's, times `scale`. Machine by machine, errors in MW add up, and one in Hz counts alone.

    That order is in released scores, and cannot go in lanes. So it is followed only where its bounds, which can, leave
    the next step's length open.
    """
    island, plain, errors, wide = work.island[0], work.simulator_plain, packs[3], width_of(_zero(packs)) > 1
    error = _error_rate(plain[0])
    if wide and island.packs > 1 and island.batteries == 0:
        added, own = _zero(packs), _zero(packs)
        for of_pack in errors[: island.packs]:
            added, own = added + of_pack.added, most(own, of_pack.own)
        low, high = max(error + total(added), _highest(own)), max(error, _highest(own)) + total(added)
        if scale * high < 1 and _verdict(scale * low) == _verdict(scale * high):
            return scale * high
    for leader in work.leaders[: island.leaders if wide else 1]:
        of_pack = errors[np.uint64(leader.pack if wide else 0)]
        error = most(error + lane(of_pack.added, leader.seat), lane(of_pack.own, leader.seat))
    for variable in plain[1 : 1 + island.batteries]:
        error += _error_rate(variable) * hz_per_mw
    return error * scale


@jit_numeric
def _clear(variables: Array, zero: Lanes) -> None:
    for variable in variables:
        variable.value = variable.first = variable.second = variable.third = zero
        variable.trial = variable.trial_rate = zero


@jit_numeric
def _accept(work: Work) -> float:
    """Make the trial the present; the machines follow in the next stage. Returns the fastest plain rate."""
    fastest, work.island[0].accepted = 0.0, True
    for variable in work.simulator_plain[: 1 + work.island[0].batteries]:
        variable.value, variable.first = variable.trial, variable.trial_rate
        fastest = most(fastest, magnitude(variable.first))
    return fastest


@jit_numeric
def _longest_for_droops(work: Work, hz: float) -> float:
    """A battery at its limit has no time constant, so an island that is sliding away takes long steps."""
    island, gain = work.island[0], 1e-9
    for droop in work.droops[: island.droops]:
        gain += droop.gain * (-droop.room_down <= droop.reference - droop.gain * hz <= droop.room_up)
    return _DROOP_STEP / (island.swing_rate * (gain + island.damping))


@jit_numeric
def _between(start: float, start_slope: float, end: float, end_slope: float, fraction: float) -> float:
    """The cubic through a step's ends. Slopes are per whole step."""
    bend = (1 - 2 * fraction) * (end - start) + (fraction - 1) * start_slope + fraction * end_slope
    return start + fraction * (end - start) + fraction * (fraction - 1) * bend


@jit_inner
def _arm_stages(grid: Grid, work: Work, time: float, h: float, low: float, low_at: float, never: float) -> None:
    """Set the time of each stage whose level the trial step reaches, on its way down to `low`."""
    hz = work.simulator_plain[0]
    for stage in work.stages[: work.island[0].stages]:
        if stage.fires_at == never and low <= stage.hz:
            above, below = 0.0, low_at
            for _ in range(_HALVINGS):
                middle = (above + below) / 2
                reached = _between(hz.value, h * hz.first, hz.trial, h * hz.trial_rate, middle) <= stage.hz
                above, below = (above, middle) if reached else (middle, below)
            stage.fires_at = time + below * h + grid.spec[0].relay_delay_s


@jit_inner
def _next_firing(work: Work, otherwise: float) -> float:
    for stage in work.stages[: work.island[0].stages]:
        otherwise = otherwise if stage.fired else min(otherwise, stage.fires_at)
    return otherwise


@jit_inner
def _fire_stages(work: Work, time: float) -> float:
    """Returns the MW that all have shed by now."""
    shed_mw = 0.0
    for stage in work.stages[: work.island[0].stages]:
        stage.fired = stage.fires_at <= time
        shed_mw += stage.mw * stage.fired
    return shed_mw


@jit_numeric
def _integrate(
    grid: Grid, work: Work, packs: Packs, disturbance_mw: float, seconds: float, step_error_hz: float, trace: Array
) -> None:
    """Bogacki–Shampine steps, no longer than twice the fastest time constant and shorter where needed.

    Valves that swing from one rate limit to the other make kinks, which a fixed step would smear.
    """
    island, lags, response = work.island[0], work.lags, work.response[0]
    plain = work.simulator_plain[: 1 + island.batteries]
    hz_per_mw, hz = island.swing_rate * _PERSISTENCE_S, plain[0]
    _clear(plain, 0.0)
    for index in range(island.packs):
        _clear(packs[4][index], _zero(packs))
    nadir = nadir_time = zenith = residual = time = 0.0
    liveliest = 1e-6 * island.droops  # since batteries that meet a step at once leave only rounding
    rocof, sample, last_tenth, delay = 0.0, 0, SETTLED_FROM * seconds, grid.spec[0].reference_delay_s
    longest = min(2 * island.fastest_s, 1.0)
    for index in range(island.batteries):
        if lags[index].step_mw != 0.0 and lags[index].rate * longest > 2:
            longest = 2 / lags[index].rate
    length, jump_at, net_mw, never = longest / 16, 0.0, disturbance_mw, 2 * seconds
    for stage in work.stages[: island.stages]:
        stage.fires_at = never
    while time < seconds:
        if time == jump_at:  # the disturbance, and later the references and relays, make the rates jump
            followed = 1.0 if time >= delay else 0.0
            if island.stages:
                net_mw = disturbance_mw - _fire_stages(work, time)
                followed *= net_mw / disturbance_mw
            for machines in packs[2][: island.packs]:
                machines.reference = machines.share_mw * followed
            for droop in work.droops[: island.droops]:
                droop.reference = droop.share_mw * followed
            _finish(work, packs, 0.0, _stage(work, packs, net_mw, 3, 0.0, (0.0, 0.0), False), hz_per_mw)
            _accept(work)
            rocof = hz.first if abs(hz.first) > abs(rocof) else rocof
            length, jump_at = longest / 16, _next_firing(work, delay if time < delay else never)
        boundary = min(last_tenth if time < last_tenth else seconds, jump_at)
        if island.droops:
            length = min(length, _longest_for_droops(work, hz.value))
        h = min(length, boundary - time)
        swing = _stage(work, packs, net_mw, 1, h, (0.0, 0.0), False)
        swing = _stage(work, packs, net_mw, 2, h, swing, True)
        swing = _stage(work, packs, net_mw, 3, h, swing, True)
        fastest = _finish(work, packs, h, swing, hz_per_mw)
        error = _error(work, packs, hz_per_mw, h / step_error_hz)
        if error > 1 and h > 1e-7:
            length = h * max(0.2, 0.8 / np.cbrt(error))
            continue
        if error > _LARGE_ERROR:
            length = 0.85 * h
        elif error < _SMALL_ERROR and h == length:
            length = min(longest, h * (1.2 if error > _TINY_ERROR else 1.8))

        low, high, low_at = hz.trial, hz.trial, 1.0
        if hz.first * hz.trial_rate < 0:
            turn = hz.first / (hz.first - hz.trial_rate)
            extreme = _between(hz.value, h * hz.first, hz.trial, h * hz.trial_rate, turn)
            high = max(high, extreme)
            if extreme < low:
                low, low_at = extreme, turn
        if island.stages:
            _arm_stages(grid, work, time, h, low, low_at, never)
            jump_at = _next_firing(work, jump_at)
            if jump_at - time < h:  # so the step is made again, as far as that
                continue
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
        activity = max(abs(hz.trial_rate), max(fastest, _accept(work)) * hz_per_mw)
        # Died away: all motion has shrunk 10,000-fold, and kept up to the end it would not add 0.1 mHz.
        liveliest = max(liveliest, activity)
        if activity * (seconds - time) < _STILL_HZ and activity < 1e-4 * liveliest:
            if jump_at >= seconds:
                residual = max(residual, abs(hz.value))
                break
            if island.machines == 0:  # inverters alone stay as they are until their references move
                time, residual = jump_at, max(residual, abs(hz.value) * (jump_at >= last_tenth))
                while sample < len(trace) and sample * seconds <= time * (len(trace) - 1):
                    trace[sample], sample = hz.value, sample + 1
    for at in range(sample, len(trace)):
        trace[at] = hz.value
    response.nadir_hz, response.nadir_time_s, response.zenith_hz = nadir, nadir_time, zenith
    response.rocof_hz_per_s, response.residual_hz = rocof, residual


@jit_inner
def _integrate_singly(grid: Grid, work: Work, mw: float, seconds: float, error_hz: float, trace: Array) -> None:
    packs = (
        work.simulator_models,
        work.simulator_single_governors,
        work.simulator_single_machines,
        work.simulator_single_errors,
        work.simulator_single_variables,
    )
    pack(grid, work, packs, 1)
    _integrate(grid, work, packs, mw, seconds, error_hz, trace)
    unpack_reach(work, packs)


@jit_inner
def _integrate_in_lanes(grid: Grid, work: Work, mw: float, seconds: float, error_hz: float, trace: Array) -> None:
    packs = (
        work.simulator_models,
        work.simulator_packed_governors,
        work.simulator_packed_machines,
        work.simulator_packed_errors,
        work.simulator_packed_variables,
    )
    pack(grid, work, packs, WIDTH)
    _integrate(grid, work, packs, mw, seconds, error_hz, trace)
    unpack_reach(work, packs)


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
    for droop in work.droops[: island.droops]:
        gain += droop.gain
    for droop in work.droops[: island.droops]:
        droop.share_mw = 0.0 if island.machines else net_mw * droop.gain / gain
    guess_reach(work)
    step_error_hz = _STEP_ERROR_HZ
    while True:
        lump(grid, work)
        if island.leaders == 1:  # which takes 1.8 times as long in lanes
            _integrate_singly(grid, work, disturbance_mw, seconds, step_error_hz, trace)
        else:
            _integrate_in_lanes(grid, work, disturbance_mw, seconds, step_error_hz, trace)
        if not spread_reach(work):
            continue
        # A response that does not die away carries every step's error to the end, so it is done again, finer.
        died_away = response.residual_hz < max(0.05 * max(-response.nadir_hz, response.zenith_hz), 5e-4)
        if died_away or step_error_hz < _STEP_ERROR_HZ:
            break
        step_error_hz /= 300
    work.outcome[0].simulations += 1

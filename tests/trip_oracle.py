"""A trip a second time, from the contract: scipy's integrator with its own event finding, and lists of names."""

import numpy as np
from scipy.integrate import solve_ivp

from experiments.speed.reference_governors import MODELS
from experiments.speed.reference_model import _droop
from restore_env.case import available_mw


def _swing(state, lost):
    """The rates of what is left, given the net loss and the part of it that references follow, and the rest values."""
    case, machines, rest = state.case, [], [0.0]
    spinning = [
        x for x in case.generators if x.name != lost and x.governor and state.phases[x.name] in ("ramping", "online")
    ]
    forming = [x for x in case.storage if x.grid_forming and x.name in state.storage_on]
    inertia = sum(x.inertia_s * (x.rating_mva or x.max_mw) for x in (*spinning, *forming))
    for unit in (x for x in spinning if state.phases[x.name] == "online"):
        base, mw = unit.rating_mva or unit.max_mw, state.output_mw[unit.name] + state.loss_mw.get(unit.name, 0)
        limits = mw / base, min(unit.min_mw, mw) / base, max(unit.max_mw, mw) / base
        machine = MODELS[unit.governor.model](unit.governor, *limits, unit.inertia_s)
        machines.append((machine, base, mw, slice(len(rest), len(rest) + len(machine.rest))))
        rest += machine.rest
    droops = [_droop(state, x) for x in forming]
    gain = sum(machine.droop_gain * base for machine, base, _, _ in machines) or sum(x[0] for x in droops)

    def rates(_, x, net_mw, followed_mw):
        x = x.tolist()
        power = -net_mw - case.load_damping * state.served_mw * x[0]
        power += sum(base * machine.power(x[own], x[0]) - mw for machine, base, mw, own in machines)
        for own, held, low, high in droops:
            power += min(max(held + (not machines) * own * followed_mw / gain - own * x[0], low), high) - held
        dx = [power / (2 * inertia)]
        for machine, _, _, own in machines:
            dx += machine.rates(x[own], x[0], dx[0], machine.droop_gain * followed_mw / gain)
        return dx

    return (rates if gain else None), rest


def _stages(state):
    """The served blocks, last first, and how many of them have gone once each stage has fired."""
    places = {load.name: at for at, load in enumerate(state.case.loads)}
    blocks = sorted(state.loads_on, key=lambda name: (state.loads_on[name], places[name]), reverse=True)
    counts, gone = [], 0
    for relay in state.case.relays:
        first = gone
        while gone < len(blocks) and mw_of(state, blocks[first:gone]) < relay.share * mw_of(state, blocks) - 1e-9:
            gone += 1
        counts.append(gone)
    return blocks, counts


def mw_of(state, names):
    return sum(state.draw_mw[name] for name in names)


def _frequency(state, lost, rates, rest, blocks, counts):
    """Times and deviations in Hz, and how many stages fire."""
    case, seconds, firing = state.case, 60 * state.case.step_minutes, []
    now, times, speeds = 0.0, [], []
    while now < seconds and rest[0] > -1:
        fired = sum(at <= now for at in firing)
        net_mw = state.output_mw[lost] - mw_of(state, blocks[: counts[fired - 1] if fired else 0])
        until = min(at for at in (*firing, case.reference_delay_s, seconds) if at > now)
        level = case.relays[len(firing)].hz / case.frequency_hz if len(firing) < len(counts) else -1.0

        def reached(_, x, *__, level=level):
            return x[0] - level

        reached.terminal, arguments = True, (net_mw, net_mw * (now >= case.reference_delay_s))
        found = solve_ivp(
            rates, (now, until), rest, "LSODA", None, True, reached, args=arguments, rtol=1e-8, atol=1e-10
        )
        own = np.linspace(now, found.t[-1], 2 + int(200 * (found.t[-1] - now)))
        times, speeds, now, rest = [*times, *own], [*speeds, *found.sol(own)[0]], found.t[-1], found.y[:, -1]
        if found.status == 1 and len(firing) == len(counts):
            break
        firing += [now + case.relay_delay_s] * (found.status == 1)
    return np.array(times), case.frequency_hz * np.array(speeds), sum(at < seconds for at in firing)


def _range_mw(state, lost):
    """What the rest can give, free of ramps. Following batteries and start-ups stay as they are."""
    case, low, high = state.case, 0.0, 0.0
    for unit in (x for x in case.generators if x.name != lost):
        most = available_mw(unit, state.step * case.step_minutes)
        ends = (
            (min(unit.min_mw, most), most) if state.phases[unit.name] == "online" else [state.output_mw[unit.name]] * 2
        )
        low, high = low + ends[0], high + ends[1]
    for item in (x for x in case.storage if x.name in state.storage_on):
        ends = [state.storage_mw[item.name]] * 2
        if item.grid_forming:
            own, mwh, hours = item.converter_efficiency, state.charge_mwh[item.name], case.step_minutes / 60
            both = own * item.storage_efficiency
            ends = (
                max(-item.max_mw / own, (mwh - item.capacity_mwh) / both / hours),
                min(item.max_mw * own, mwh * both / hours),
            )
        low, high = low + ends[0], high + ends[1]
    return low, high


def reference_trip(state, lost):
    """The nadir, the blocks that are shed and whether it ends dark, for one island with no rating and no band."""
    case, (rates, rest), (blocks, counts) = state.case, _swing(state, lost), _stages(state)
    if rates is None:
        return -case.frequency_hz, (), True
    times, hz, fired = _frequency(state, lost, rates, rest, blocks, counts)
    nadir, by_relays = max(hz.min(), -case.frequency_hz), counts[fired - 1] if fired else 0
    late = np.abs(hz[times >= 54 * case.step_minutes]).max(initial=0)
    if np.abs(hz).max() <= case.blackout_hz and late <= -0.1 * case.nadir_limit_hz:
        low, high = _range_mw(state, lost)
        for gone in range(by_relays, len(blocks) + 1):
            if low - 1e-6 <= mw_of(state, blocks[gone:]) <= high + 1e-6:
                return nadir, tuple(blocks[:gone]), False
    return nadir, tuple(blocks[:by_relays]), True

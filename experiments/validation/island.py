"""One step in ANDES: each live island with machines, exciters, governors and an AC power flow.

An island starts from the outputs before the step, with the step's lines closed but for its ties. A case has
no electrical machine data, so every unit gets the same synthetic round-rotor machine and exciter.

In a case with a voltage band it has the step's controls. What the line adds to the losses, by ANDES' own power flows
with and without it, comes on with the load; and voltage is judged on its power flow of the state after the step.
"""

import contextlib
import io
import logging
from typing import Any

import andes
import numpy as np

from experiments.results import Check
from experiments.validation.forming import add_battery, forming_batteries, gain_mw, longest_step_s, saturates
from experiments.validation.governors import MODELS, beyond_andes, mapped, model_of, set_stops
from experiments.validation.views import View, islands_apart, islands_joined, worst_of
from restore_env import Generator, Outcome, State
from restore_env.case import rating_of, startup_steps
from restore_env.compiled import judge_trace

_EVENT_S, _STEP_S, _SAMPLES = 0.2, 0.1, 601
_MACHINE = {
    "xd": 1.0, "xq": 0.7, "xd1": 0.2, "xq1": 0.3, "xd2": 0.15, "xq2": 0.15, "xl": 0.1, "ra": 0.0, "D": 0.0,
    "Td10": 8.0, "Td20": 0.03, "Tq10": 0.4, "Tq20": 0.05,
}  # fmt: skip
_EXCITER = {"TATB": 0.3, "TB": 10.0, "K": 100.0, "TE": 0.05, "EMIN": -10.0, "EMAX": 10.0}
# Given at construction: set later, pq2z has no effect, and a collapsed voltage would pass as a smaller load.
_CONSTANT_POWER = [f"PQ.{share}" for share in ("p2p=1", "q2q=1", "p2i=0", "p2z=0", "q2i=0", "q2z=0", "pq2z=0")]


def check_step(before: State, after: State, outcome: Outcome) -> Check:
    """The worst of the islands' checks."""
    checks = [_check_island(*part, steady=False) for part in islands_apart(before, after, outcome)]
    if after.case.voltage_min_pu:
        checks += [_check_island(*part, steady=True) for part in islands_joined(after, outcome)]
    return worst_of(checks)


def _check_island(before: View, after: View, outcome: Outcome, *, steady: bool) -> Check:
    """A `steady` check is of the voltages alone."""
    logging.getLogger("andes").setLevel(logging.CRITICAL)
    with contextlib.redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
        system = _build(before, after, outcome, _line_losses_mw(before, after, outcome))
        if not system.PFlow.run():
            return Check("power flow failed")
        judged = steady or not after.case.voltage_min_pu
        steps = {name: mw - before.storage_mw[name] for name, mw in outcome.storage_mw.items()}
        cranking = any(_drawn(before, unit) != _drawn(after, unit) for unit in before.case.generators)
        if steady or not (outcome.disturbance_mw or cranking or any(steps.values())):
            return _judge(after, outcome, np.zeros(2), system.Bus.v.v if judged else None)
        online = _governed(after)
        if missing := sorted({model_of(unit) for unit in online.values()} - MODELS.keys()):
            return Check(f"not simulated: ANDES has no {missing[0]}")
        if not _simulate(system, before, after, steps):
            return Check("time-domain simulation failed")
        if any(beyond_andes(system, name, unit) for name, unit in online.items()):
            return Check("not simulated: a gate reaches its rate limit, which ANDES' HYGOV gets wrong")
        if any(saturates(system, name, battery, before) for name, battery in forming_batteries(after).items()):
            return Check("not simulated: a grid-forming battery reaches its limit, and ANDES' has none")
    series, machines, converters, case = system.dae.ts, system.GENROU, system.REGCV2, before.case
    hz = _mean_speed(system, series.x[:, machines.omega.a], series.x[:, converters.dw.a]) * case.frequency_hz
    fine = np.interp(np.linspace(0, case.step_minutes * 60, 4 * _SAMPLES - 3) + _EVENT_S, series.t, hz)
    return _judge(after, outcome, fine, series.y[:, system.Bus.v.a] if judged else None)


def _mean_speed(system: Any, machines: Any, converters: Any) -> Any:
    """The deviation at the centre of inertia, from the machines' speeds and the converters' deviations."""
    heavy, light = np.asarray(system.GENROU.M.v), np.asarray(system.REGCV2.M.v)
    return ((machines - 1) @ heavy + converters @ light) / (heavy.sum() + light.sum())


def _line_losses_mw(before: View, after: View, outcome: Outcome) -> float:
    if not after.case.voltage_min_pu or before.lines_on == after.lines_on:
        return 0.0
    given = []
    for network in (before, after):
        system = _build(before, after, outcome, 0.0, network=network)
        if not system.PFlow.run():
            return 0.0
        given.append(system.Slack.p.v[0] * after.case.base_mva)
    return float(given[1] - given[0])


def _judge(after: View, outcome: Outcome, hz: Any, voltages: Any) -> Check:
    # The units hold the voltages that they were found to have, so ANDES cannot see the first two for itself.
    # Ratings and deadlines are no part of its model.
    broken = (
        *judge_trace(after.whole, hz, np.ones(1) if voltages is None else voltages),
        *(name for name in outcome.violations if name in ("reactive", "losses", "overload", "deadline")),
    )
    return Check(
        status="simulated" if len(hz) > 2 else "power flow only",
        secure=not broken,
        settled="settling" not in broken,
        nadir_hz=min(float(hz.min()), 0.0),
        zenith_hz=max(float(hz.max()), 0.0),
        voltage_min_pu=None if voltages is None else float(voltages.min()),
        voltage_max_pu=None if voltages is None else float(voltages.max()),
        violations=broken,
        trace_hz=tuple(hz[::4].tolist()),
    )


def _governed(state: View) -> dict[str, Generator]:
    """The online units that have a machine, by their names in ANDES."""
    units = enumerate(state.case.generators)
    return {
        f"unit{at}": unit
        for at, unit in units
        if state.phases[unit.name] == "online" and unit.governor and unit.inertia_s
    }


def _cranking_share(state: View, unit: Generator) -> float:
    if state.phases[unit.name] != "cranking":
        return 0.0
    started = state.generators_on[unit.name]
    steps, _ = startup_steps(unit, state.case.step_minutes, started=started)
    stage = state.step - started - state.held_steps.get(unit.name, 0) + 1
    return float(min(stage / max(min(unit.cranking_stages, steps), 1), 1))


def _drawn(state: View, unit: Generator) -> float:
    return unit.cranking_mw * _cranking_share(state, unit)


def _build(before: View, after: View, outcome: Outcome, line_mw: float, *, network: View | None = None) -> Any:
    """The outputs and loads of `before` on the lines of `network`, by default those of `after`.

    Elements are named by number, since a user's names mean nothing to ANDES.
    """
    case, base, network = before.case, before.case.base_mva, network or after
    system = andes.System(default_config=True, no_output=True, config_option=_CONSTANT_POWER)
    system.config.freq, system.config.mva = case.frequency_hz, base
    bus = {name: at + 1 for at, name in enumerate(case.buses) if name in network.live_buses}
    for number in bus.values():
        system.add("Bus", idx=number)
    if len(bus) == 1:  # ANDES leaves a bus without lines out of the balance
        system.add("Bus", idx=0)
        system.add("Line", bus1=0, bus2=next(iter(bus.values())), Sn=base, fn=case.frequency_hz, r=0, x=0.1)
    for line in case.lines:
        if line.name in network.lines_on:
            impedance = {"r": line.resistance_pu, "x": line.reactance_pu, "b": line.charging_pu}
            if case.voltage_min_pu:
                impedance |= {
                    "tap": outcome.tap_ratio.get(line.name, line.tap_ratio),
                    "phi": np.radians(line.shift_deg),
                }
            system.add(
                "Line", bus1=bus[line.from_bus], bus2=bus[line.to_bus], Sn=base, fn=case.frequency_hz, **impedance
            )

    for shunt in case.shunts:
        if shunt.bus in bus and (mvar := outcome.shunt_mvar.get(shunt.name)):
            system.add("Shunt", bus=bus[shunt.bus], Sn=base, fn=case.frequency_hz, b=mvar / base)

    def alter(model: str, device: str, source: str, amount: float, delay_s: float = 0.0) -> None:
        if amount:
            system.add(
                "Alter", t=_EVENT_S + delay_s, model=model, dev=device, src=source, attr="v", method="+", amount=amount
            )

    drawn = {name: np.zeros((2, 2)) for name in case.buses}  # before and after; MW and Mvar
    assert before.reference
    drawn[before.reference.bus][0, 0] -= line_mw
    for at, state in enumerate((before, after)):
        for load in case.loads:
            if load.name in state.loads_on:  # the slow decay of a cold block is no part of the step
                drawn[load.bus][at] += np.array([load.mw, load.mvar]) * (after.draw_mw[load.name] / (load.mw or 1) or 1)
        for unit in case.generators:
            drawn[unit.bus][at] += _cranking_share(state, unit) * np.array([unit.cranking_mw, unit.cranking_mvar])
    for name, (was, now) in ((name, drawn[name]) for name in bus):
        system.add("PQ", idx=f"load{bus[name]}", bus=bus[name], p0=was[0] / base, q0=was[1] / base)
        system.add("PQ", idx=f"damping{bus[name]}", bus=bus[name], p0=0, q0=0)
        for source, change in zip(("Ppf", "Qpf"), (now - was) / base, strict=True):
            alter("PQ", f"load{bus[name]}", source, change)
    forming = {name: battery for name, battery in forming_batteries(after).items() if battery.bus in bus}
    for name, battery in forming.items():
        add_battery(system, name, bus[battery.bus], battery, before, outcome.terminal_pu.get(battery.name, 1.0))
    for at, battery in enumerate(case.storage):
        if battery.name in after.storage_on and battery.bus in bus and not battery.grid_forming:
            system.add("PQ", idx=f"battery{at}", bus=bus[battery.bus], p0=-before.storage_mw[battery.name] / base, q0=0)
    for at, unit in enumerate(case.generators):
        if after.phases[unit.name] in ("ramping", "online"):
            _add_unit(system, f"unit{at}", bus[unit.bus], unit, before, outcome.terminal_pu.get(unit.name, 1.0))
    known = {name: (x, mapped(x, base)) for name, x in _governed(after).items() if model_of(x) in MODELS}
    speed = (outcome.disturbance_mw - outcome.storage_step_mw) / (sum(own.gain_mw for _, own in known.values()) or 1)
    for name, (unit, own) in known.items():
        system.add(model_of(unit), idx=f"governor-{name}", syn=f"machine-{name}", **own.keys)
        change = speed * own.gain_mw * own.reference_per_mw
        alter(model_of(unit), f"governor-{name}", "paux0", change, case.reference_delay_s)
    for name, battery in () if known else forming.items():
        share = gain_mw(battery) / sum(map(gain_mw, forming.values()))
        alter(
            "REGCV2",
            name,
            "Pref",
            share * (outcome.disturbance_mw - outcome.storage_step_mw) / base,
            case.reference_delay_s,
        )
    system.setup()
    return system


def _add_unit(system: Any, name: str, bus: int, unit: Generator, before: View, held_pu: float) -> None:
    """A unit without inertia is a constant infeed."""
    case, rating = before.case, rating_of(unit)
    output = max(before.output_mw[unit.name], 0.0) + before.loss_mw.get(unit.name, 0.0)
    if not (unit.governor and unit.inertia_s):
        system.add("PQ", idx=name, bus=bus, p0=-output / case.base_mva, q0=0)
        return
    system.add(
        "Slack" if unit is before.reference else "PV",
        idx=name,
        bus=bus,
        Sn=rating,
        p0=output / case.base_mva,
        v0=held_pu,
    )
    machine = f"machine-{name}"
    system.add(
        "GENROU", idx=machine, bus=bus, gen=name, Sn=rating, fn=case.frequency_hz, M=2 * unit.inertia_s, **_MACHINE
    )
    system.add("SEXS", syn=machine, **_EXCITER)


def _simulate(system: Any, before: View, after: View, steps: dict[str, float]) -> bool:
    case, loads = before.case, system.PQ
    for name, unit in _governed(after).items():
        set_stops(system, name, unit)
    moving = [(loads.idx2uid(f"battery{at}"), s) for at, s in enumerate(case.storage) if steps.get(s.name)]

    damping = np.zeros(loads.n)
    for load in case.loads:
        if load.name in after.loads_on:
            damping[loads.idx2uid(f"damping{case.buses.index(load.bus) + 1}")] += case.load_damping * load.mw
    damped = np.flatnonzero(damping)

    def move_loads(time: float, _: Any) -> None:
        speed = _mean_speed(system, np.asarray(system.GENROU.omega.v), np.asarray(system.REGCV2.dw.v))
        loads.Ppf.v[damped] = damping[damped] * speed / case.base_mva
        for at, battery in moving if time > _EVENT_S else ():
            lag = battery.time_constant_s
            done = 1 - np.exp((_EVENT_S - time) / lag) if lag else 1.0
            loads.Ppf.v[at] = -(before.storage_mw[battery.name] + done * steps[battery.name]) / case.base_mva

    settings, end = system.TDS.config, _EVENT_S + case.step_minutes * 60
    settings.tf, settings.tstep, settings.no_tqdm, settings.criteria = end, min(_STEP_S, longest_step_s(system)), 1, 0
    system.TDS.callpert = move_loads
    finished = system.TDS.run()
    return bool(finished and system.TDS.test_ok and np.isfinite(system.dae.ts.x).all())

"""A grid-forming battery in ANDES: a REGCV2 with the same inertia and droop. That model has no limits."""

from typing import Any

import numpy as np

from experiments.validation.views import View
from restore_env import Storage
from restore_env.case import rating_of

_VOLTAGE_LOOP = {"Kpvd": -100.0, "Kivd": -1.0, "Kpvq": -100.0, "Kivq": -1.0, "Tid": 0.0, "Tiq": 0.0}
"""A voltage source behind 0.01 pu. With ANDES' own gains it cannot hold an island alone, and beside a machine the nadir
is up to 20% deeper."""
_LEAST_STEP_S = 0.002
_NEGLIGIBLE = 0.01
"""Of its size, by which a battery may pass a limit, as it also supplies the change in losses."""


def forming_batteries(state: View) -> dict[str, Storage]:
    """Those that are connected, by their names in ANDES."""
    batteries = enumerate(state.case.storage)
    return {f"battery{at}": x for at, x in batteries if x.grid_forming and x.name in state.storage_on}


def gain_mw(battery: Storage) -> float:
    """Per pu of speed."""
    return rating_of(battery) / battery.droop


def longest_step_s(system: Any) -> float:
    """Past twice the island's time constant ANDES overshoots: by 11% for the default battery at 0.1 s."""
    inertia, gain = np.sum(system.GENROU.M.v) + np.sum(system.REGCV2.M.v), np.sum(system.REGCV2.D.v)
    return max(1.9 * inertia / gain, _LEAST_STEP_S) if gain else np.inf


def add_battery(system: Any, name: str, bus: int, battery: Storage, before: View, held_pu: float) -> None:
    case, rating = before.case, rating_of(battery)
    mw = before.storage_mw[battery.name] + before.loss_mw.get(battery.name, 0.0)
    kind = "Slack" if battery is before.reference else "PV"
    system.add(kind, idx=name, bus=bus, Sn=rating, p0=mw / case.base_mva, v0=held_pu)
    swing = {"M": 2 * battery.inertia_s, "D": 1 / battery.droop, "kw": 0, "kv": 0}
    system.add("REGCV2", idx=name, bus=bus, gen=name, Sn=rating, fn=case.frequency_hz, **swing, **_VOLTAGE_LOOP)


def saturates(system: Any, name: str, battery: Storage, before: View) -> bool:
    """Whether its power loop has asked for more, or less, than it can give."""
    model, case, held = system.REGCV2, before.case, before.storage_mw[battery.name]
    at, hours, charge = model.idx2uid(name), case.step_minutes / 60, before.charge_mwh[battery.name]
    asked = system.dae.ts.y[:, model.Pref2.a[at]] - model.D.v[at] * system.dae.ts.x[:, model.dw.a[at]]
    mw = held + (asked - asked[0]) * case.base_mva
    efficiency, ramp = battery.converter_efficiency * battery.storage_efficiency, battery.ramp_mw_per_minute or np.inf
    low = max(-battery.max_mw / battery.converter_efficiency, (charge - battery.capacity_mwh) / efficiency / hours)
    high = min(battery.max_mw * battery.converter_efficiency, charge * efficiency / hours)
    beyond = np.maximum(mw - max(high, held), min(low, held) - mw).max()
    return bool(max(beyond, np.abs(mw - held).max() - ramp * case.step_minutes) > _NEGLIGIBLE * battery.max_mw)

"""Synthetic units and batteries, about textbook figures."""

import random
from typing import Any

from restore_env._governors.gast import GasGovernor
from restore_env._governors.ggov1 import PidGovernor
from restore_env._governors.hygov import HydroGovernor
from restore_env._governors.ieeeg1 import Governor
from restore_env._governors.table import varied_keys
from restore_env._importing.dynamics.governors import DEFAULT_GOVERNOR
from restore_env.case.elements import Generator, Storage

_USUAL: dict[str, Any] = {
    "slow": DEFAULT_GOVERNOR,
    "reheat": Governor(
        k=20, t1=0, t2=0, t3=0.2, uo=0.1, uc=-0.1, t4=0.3, t5=6, t6=0.4, t7=0,
        k1=0.3, k3=0.3, k5=0.4, k7=0,
    ),
    "hydro": HydroGovernor(r=0.05, rt=0.4, tr=5, tf=0.05, tg=0.5, velm=0.2, tw=1, at=1.2, dturb=0.2, qnl=0.08),
    "gas": GasGovernor(r=0.05, t1=0.4, t2=0.1, t3=3, at=1, kt=2, dturb=0),
    "pid": PidGovernor(
        r=0.04, tpelec=1, maxerr=0.05, minerr=-0.05, kpgov=10, kigov=2, kdgov=0, tdgov=1, tact=0.5, kturb=1.5, tb=0.1,
        tc=0, ropen=0.1, rclose=-0.1,
    ),
}  # fmt: skip


def between(stream: random.Random, low: float, high: float) -> float:
    return float(f"{low + (high - low) * stream.random():.4g}")


def pick(stream: random.Random, choices: Any) -> Any:
    return choices[int(stream.random() * len(choices))]


def draw_unit(stream: random.Random, name: str, bus: str, max_mw: float, traits: dict[str, Any]) -> Generator:
    """Not a black-start unit yet, and with a cranking power that the caller may have to cap."""
    kind = pick(stream, list(_USUAL)[1:]) if traits["mixed"] else "slow"
    governor, steam = _USUAL[kind], kind in ("slow", "reheat")
    varied = {key: float(f"{value:.4g}") for key, value in varied_keys(governor, between(stream, 0.85, 1.3)).items()}
    minutes = (20 if max_mw < 100 else 40 if max_mw < 500 else 60) * (1 if steam else 0.4) * between(stream, 0.7, 1.3)
    fields: dict[str, Any] = {}
    if traits["windows"] and steam and stream.random() < 0.5:
        fields |= {"hot_until_minutes": between(stream, 15, 60), "cold_cranking_minutes": round(2.5 * minutes)}
    if traits["windows"] and stream.random() < 0.15:
        fields["earliest_minutes"] = between(stream, 10, 40)
    if traits["voltage"]:
        fields |= {"min_mvar": -round(between(stream, 0.25, 0.45) * max_mw, 1), "max_mvar": round(0.6 * max_mw, 1)}
    return Generator(
        name=name,
        bus=bus,
        max_mw=max_mw,
        min_mw=round(traits["minimum"] * between(stream, 0.6, 1.4) * max_mw, 2),
        ramp_mw_per_minute=round(max_mw * between(stream, 0.04, 0.07) * (1 if steam else 3), 3),
        cranking_mw=round(max_mw * between(stream, 0.02, 0.04), 3),
        cranking_minutes=round(minutes),
        inertia_s=between(stream, 3.5, 6.5),
        governor=governor.replace(**varied),
        **fields,
    )


def draw_battery(stream: random.Random, name: str, bus: str, step_mw: float) -> Storage:
    """Of half to twice the step that a black-start unit takes."""
    mw = round(step_mw * between(stream, 0.5, 2), 2)
    mwh = round(mw * between(stream, 1, 5), 2)
    losses: dict[str, Any] = {"converter_efficiency": 0.98, "storage_efficiency": between(stream, 0.9, 1)}
    charge = round(mwh * between(stream, 0.2, 0.8), 2)
    return Storage(name=name, bus=bus, max_mw=mw, capacity_mwh=mwh, initial_mwh=charge, time_constant_s=1, **losses)

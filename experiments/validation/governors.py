"""A unit's governor in ANDES, whose models differ from their textbook forms in places."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from restore_env import Generator
from restore_env.case import rating_of

_UNLIMITED = 1e6


@dataclass(frozen=True)
class Mapped:
    keys: dict[str, float]
    """Without the stops."""
    stops: tuple[str, str]
    position: Callable[[float], float]
    """Where a stop is that gives some MW at rest, in ANDES' own units."""
    gain_mw: float
    """Per unit of speed."""
    reference_per_mw: float


def _ieeeg1(g: Any, rating: float, base: float) -> Mapped:
    """ANDES does not convert the valve's rates to the system base, and has no lead without a lag."""
    keys = {key.upper(): value for key, value in g.model_dump(exclude={"model"}).items()}
    keys |= {"UO": g.uo * rating / base, "UC": g.uc * rating / base, "T1": g.t1 or 0.01 * bool(g.t2)}
    keys |= dict.fromkeys(("K2", "K4", "K6", "K8"), 0.0)
    return Mapped(keys, ("PMIN", "PMAX"), lambda mw: mw / base, g.k * rating, 1 / base)


def _gast(g: Any, rating: float, base: float) -> Mapped:
    keys = {"R": g.r, "T1": g.t1, "T2": g.t2, "T3": g.t3, "AT": g.at, "KT": g.kt, "Dt": g.dturb}
    return Mapped(keys, ("VMIN", "VMAX"), lambda mw: mw / base, rating / g.r, g.r / rating)


def _hygov(g: Any, rating: float, base: float) -> Mapped:
    """ANDES integrates the error with a gain of 1 in place of 1 / (rt × tr).

    Counting gate and flow in units that are rt × tr times smaller makes that exact. Its rate limit is not the model's
    either, so it is taken out, and `beyond_andes` tells when it would have mattered.
    """
    scale, size = g.rt * g.tr, rating / base
    keys = {"Tn": base, "R": g.r / scale, "r": 1 / g.tr, "Tf": g.tf, "Tg": g.tg, "Tw": g.tw / scale, "VELM": _UNLIMITED}
    keys |= {"At": size * g.at / scale, "Dt": size * g.dturb / scale, "qNL": scale * max(g.qnl, 0.002)}
    full_mw = g.at * rating
    return Mapped(keys, ("GMIN", "GMAX"), lambda mw: scale * mw / full_mw + keys["qNL"], full_mw / g.r, g.r / full_mw)


MODELS = {"IEEEG1": _ieeeg1, "GAST": _gast, "HYGOV": _hygov}


def model_of(unit: Generator) -> str:
    return unit.governor.model if unit.governor else ""


def mapped(unit: Generator, base_mva: float) -> Mapped:
    return MODELS[model_of(unit)](unit.governor, rating_of(unit), base_mva)


def set_stops(system: Any, name: str, unit: Generator) -> None:
    """After the power flow, since losses move the slack unit off its planned output."""
    model, own = getattr(system, model_of(unit)), mapped(unit, system.config.mva)
    output_mw = system.StaticGen.get("p", name, "v") * system.config.mva
    for stop, mw in zip(
        own.stops, (min(unit.min_mw, output_mw - 1e-4), max(unit.max_mw, output_mw + 1e-4)), strict=True
    ):
        getattr(model, stop).v[model.idx2uid(f"governor-{name}")] = own.position(mw)


def beyond_andes(system: Any, name: str, unit: Generator) -> bool:
    """After a simulation: whether a hydro unit's gate has moved faster than it can."""
    g: Any = unit.governor
    if g.model != "HYGOV":
        return False
    series = system.dae.ts
    gate = series.y[:, system.HYGOV.dg.a[system.HYGOV.idx2uid(f"governor-{name}")]] / (g.rt * g.tr)
    return bool((np.abs(np.diff(gate)) > g.velm * np.maximum(np.diff(series.t), 1e-3)).any())

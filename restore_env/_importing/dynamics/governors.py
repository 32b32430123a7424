"""From a DYR governor record to a case's governor, on the machine's MVA base."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from restore_env._basics.errors import InputError
from restore_env._basics.schema import MIN_TIME_CONSTANT_S
from restore_env._governors.gast import GasGovernor
from restore_env._governors.ggov1 import PidGovernor
from restore_env._governors.hygov import HydroGovernor
from restore_env._governors.ieeeg1 import Governor
from restore_env._governors.table import AnyGovernor
from restore_env._importing.dynamics.dyr import DyrRecord
from restore_env._importing.formats.grid_data import Machine
from restore_env._importing.notes import Notes

DEFAULT_GOVERNOR = Governor(
    k=20, t1=4, t2=8, t3=0.2, uo=0.003333333, uc=-0.003333333, t4=0.2, t5=0.1, t6=0.12, t7=0.15,
    k1=0.4, k3=0.2, k5=0.2, k7=0.2,
)  # fmt: skip
"""That of G1 in the paper's case."""
NO_RESPONSE = DEFAULT_GOVERNOR.replace(k=1e-6, uo=1e-9, uc=-1e-9)
KEPT_MODELS = ("IEEEG1", "HYGOV", "GAST", "GGOV1")

_SHORTEST_SERVO_S = 0.02
_NO_RATE_LIMIT = 1000.0
_USUAL_DROOP = 0.05
_OWN_FIELDS = {
    "IEEEG1": {"k1": "K1 K2", "k3": "K3 K4", "k5": "K5 K6", "k7": "K7 K8"},
    "TGOV1": {"k": "R", "t3": "T1", "t5": "T3", "k1": "T2 T3", "k3": "T2 T3", "uo": "T1", "uc": "T1"},
    "IEESGO": {"k": "K1", "t1": "T1 T3", "t3": "T1 T3", "k1": "K2", "k3": "K2 K3", "k5": "K2 K3"},
    "HYGOV": {"r": "R", "rt": "r"},
    "GGOV1": {"r": "R Trate", "kturb": "Kturb Trate"},
}
"""The fields of a record that a governor's key comes from, where that is not the one of the same name."""


@dataclass(frozen=True)
class Source:
    """A record's values, and what is known of its machine."""

    values: tuple[float, ...]
    fields: tuple[str, ...]
    name: str
    base_mva: float
    two_shafts: bool
    notes: Notes


Made = tuple[AnyGovernor, float]
"""A governor, and the most MW that its record can give."""


def _simulable(source: Source, values: dict[str, float], servos: str, lags: str) -> dict[str, Any]:
    for key in servos.split():
        if 0 <= values[key] < MIN_TIME_CONSTANT_S:
            source.notes.add(f"Valves and filters with no time constant got {_SHORTEST_SERVO_S} s", source.name)
            values[key] = _SHORTEST_SERVO_S
    for key in lags.split():
        if 0 < values[key] < MIN_TIME_CONSTANT_S:
            source.notes.add(f"Time constants under {MIN_TIME_CONSTANT_S} s became 0", source.name)
            values[key] = 0.0
    return values


def _steam(source: Source, **values: float) -> Made:
    return Governor(**_simulable(source, values, "t3", "t1 t4 t5 t6 t7")), math.inf


def _ieeeg1(source: Source) -> Made:
    k, t1, t2, t3, uo, uc, _, _, *turbine = source.values[:20]
    lags, odd, even, two_shafts = turbine[0::3], turbine[1::3], turbine[2::3], source.two_shafts
    shares = [first + second * two_shafts for first, second in zip(odd, even, strict=True)]
    total = round(sum(shares), 9)
    if k == 0 or uo == 0:
        source.notes.add("IEEEG1 with K or Uo at 0 gives no response", source.name)
        return NO_RESPONSE, math.inf
    if total <= 0:
        raise InputError(f"K1 to K8 add up to {total:g}")
    for applies, sentence in (
        (len(source.values) == 20, "IEEEG1 is taken as given, with the unit's own limits in place of PMAX and PMIN"),
        (len(source.values) > 20, "WSIEG1 is mapped onto IEEEG1, without its deadbands, gate curve, PMAX and PMIN"),
        (any(even) and two_shafts, "IEEEG1's even shares, for the second shaft, were added to the odd ones"),
        (any(even) and not two_shafts, "IEEEG1's even shares are ignored where there is no second shaft"),
        (total != 1, "IEEEG1's shares were scaled to add up to 1, and K, Uo and Uc so that the response is the same"),
        (uc >= 0, "IEEEG1's Uc was not negative; its sign was turned, or −Uo taken for 0"),
    ):
        if applies:
            source.notes.add(sentence, source.name)
    stages = dict(zip(("t4", "t5", "t6", "t7"), lags, strict=True))
    stages |= {key: share / total for key, share in zip(("k1", "k3", "k5", "k7"), shares, strict=True)}
    return _steam(source, k=k * total, t1=t1, t2=t2, t3=t3, uo=uo * total, uc=-abs(uc or uo) * total, **stages)


def _tgov1(source: Source) -> Made:
    """(1 + s·T2) / (1 + s·T3) is a share T2/T3 at once, and the rest behind a lag of T3."""
    droop, servo, _, _, lead, lag, _ = source.values
    if droop <= 0:
        raise InputError(f"R is {droop:g}")
    if lead and not lag:
        raise InputError(f"T2 is {lead:g} and T3 is 0")
    source.notes.add(
        "TGOV1 is mapped onto IEEEG1 (k = 1/R, t3 = T1, k1 = T2/T3, t5 = T3, uo = −uc = 1/t3), with the unit's own "
        "limits in place of VMAX and VMIN, and without Dt",
        source.name,
    )
    direct, rate = lead / lag if lag else 1.0, 1 / max(servo, _SHORTEST_SERVO_S)
    unused = dict.fromkeys(("t1", "t2", "t4", "t6", "t7", "k5", "k7"), 0.0)
    return _steam(source, k=1 / droop, t3=servo, uo=rate, uc=-rate, t5=lag, k1=direct, k3=1 - direct, **unused)


def _ieesgo(source: Source) -> Made:
    t1, t2, t3, t4, t5, t6, gain, later, last, _, _ = source.values
    if gain == 0:
        source.notes.add("IEESGO with K1 at 0 gives no response", source.name)
        return NO_RESPONSE, math.inf
    source.notes.add("IEESGO is mapped onto IEEEG1 with no rate limit, and without PMAX and PMIN", source.name)
    t1, t3 = (t1, t3) if t3 else (0.0, t1)  # its two lags are in series, and the valve needs one
    shares = {"k1": 1 - later, "k3": later * (1 - last), "k5": later * last, "k7": 0.0}
    return _steam(
        source, k=gain, t1=t1, t2=t2, t3=t3, t4=t4, t5=t5, t6=t6, t7=0, uo=_NO_RATE_LIMIT, uc=-_NO_RATE_LIMIT, **shares
    )


def _named(source: Source) -> dict[str, float]:
    keys = ("rt" if name == "r" else name.lower() for name in source.fields)
    values = dict(zip(keys, source.values, strict=True))
    if values["r"] == 0 or values.get("rselect") == 0:
        source.notes.add(f"Governors with no droop got {_USUAL_DROOP:.0%}, so that units can share a step", source.name)
        values["r"] = _USUAL_DROOP
    return values


def _hygov(source: Source) -> Made:
    values = _named(source)
    most, _ = values.pop("gmax"), values.pop("gmin")
    source.notes.add("HYGOV is kept, with the unit's own limits in place of GMAX and GMIN", source.name)
    governor = HydroGovernor(**_simulable(source, values, "tf", "tg"))
    return governor, governor.at * (most - governor.qnl) * source.base_mva


def _gast(source: Source) -> Made:
    values = _named(source)
    most, _ = values.pop("vmax"), values.pop("vmin")
    source.notes.add("GAST is kept, with the unit's own limits in place of VMAX and VMIN", source.name)
    governor = GasGovernor(**_simulable(source, values, "t1", "t2 t3"))
    return governor, min(most, governor.at) * source.base_mva


def _ggov1(source: Source) -> Made:
    """Its power is on `Trate` where that is given, so the droop and the turbine's gain are carried to the MVA base."""
    given = _named(source)
    base_mw = given["trate"] if given["trate"] > 0 else source.base_mva
    source.notes.add(
        "GGOV1 is kept, with the unit's own limits in place of Vmax and Vmin, and without its temperature and "
        "acceleration limiters, load controller, deadband, delay and speed damping",
        source.name,
    )
    if given["rselect"] < 0:
        source.notes.add("GGOV1's droop on its valve became one on electrical power", source.name)
        given["r"] /= given["kturb"] or 1
    values = {key: given[key] for key in PidGovernor.model_fields if key != "model"}
    values |= {"r": given["r"] * source.base_mva / base_mw, "kturb": given["kturb"] * base_mw / source.base_mva}
    servos = " ".join(["tact", *["tdgov"] * bool(values["kdgov"]), *["tb"] * bool(values["tc"])])
    governor = PidGovernor(**_simulable(source, values, servos, "tpelec tdgov tb"))
    return governor, given["kturb"] * (given["vmax"] - given["wfnl"]) * base_mw


_READERS: dict[str, Callable[[Source], Made]] = {
    "IEEEG1": _ieeeg1, "WSIEG1": _ieeeg1, "TGOV1": _tgov1, "IEESGO": _ieesgo,
    "HYGOV": _hygov, "GAST": _gast, "GGOV1": _ggov1,
}  # fmt: skip


def read_governor(record: DyrRecord, machine: Machine, two_shafts: bool, notes: Notes) -> Made:
    """A record that no governor can stand for is an `InputError` that gives the fields at fault, and leaves no note."""
    own = Notes()
    source = Source(
        tuple(record.values.values()), tuple(record.values), machine.name, machine.base_mva, two_shafts, own
    )
    try:
        made = _READERS[record.model](source)
    except InputError as error:
        raise InputError(_in_its_own_words(record, str(error))) from None
    notes.extend(own)
    return made


def _in_its_own_words(record: DyrRecord, message: str) -> str:
    """A governor's own checks name the keys of a case file, which the record's owner has never seen."""
    sources = {name.lower(): name for name in record.values}
    sources |= _OWN_FIELDS.get(record.model.replace("WSIEG1", "IEEEG1"), {})
    keys = re.findall(r"\w+", re.split(r"[:.]", message)[0])
    names = dict.fromkeys(name for key in keys for name in sources.get(key, "").split())
    return " and ".join(f"{name} is {record.values[name]:g}" for name in names) or message

"""Each machine's inertia and governor, from DYR records."""

import re
from collections import Counter
from dataclasses import dataclass

from restore_env._basics.errors import InputError
from restore_env._basics.schema import MIN_TIME_CONSTANT_S
from restore_env._governors.ieeeg1 import Governor
from restore_env._importing.dyr import DyrRecord, parse_dyr
from restore_env._importing.grid_data import Machine
from restore_env._importing.notes import Notes
from restore_env.files.text import PathLike, naming, read_text

DEFAULT_GOVERNOR = Governor(
    k=20, t1=4, t2=8, t3=0.2, uo=0.003333333, uc=-0.003333333, t4=0.2, t5=0.1, t6=0.12, t7=0.15,
    k1=0.4, k3=0.2, k5=0.2, k7=0.2,
)  # fmt: skip
"""That of G1 in the paper's case."""
NO_RESPONSE = DEFAULT_GOVERNOR.replace(k=1e-6, uo=1e-9, uc=-1e-9)

_INERTIA_AT = {"GENROU": 4, "GENROE": 4, "GENSAL": 3, "GENSAE": 3, "GENCLS": 0}
_INVERTERS = re.compile(r"REGC|REEC|WT\dG|PVGU|PVD|DER_?A|GEWTG")
_GOVERNORS = re.compile(r"GOV|GAST|IEEEG\d|IEESGO|WSIEG|WSHY|WPID|HYG|URGS|TURCZT|CRCMGV|IVOGO|TWDM|BBGO")
_SHORTEST_SERVO_S = 0.02
_INFINITE_INERTIA_S = 9999
"""PSS/E marks an infinite bus by a GENCLS with no inertia. Files for other programs give it a vast one."""


@dataclass
class Dynamics:
    """What the file says of one machine, on the machine's MVA base."""

    inertia_s: float | None = None
    governor: Governor | None = None
    other_governor: str | None = None
    inverter: bool = False
    infinite: bool = False


def read_dynamics(path: PathLike, machines: list[Machine], notes: Notes) -> dict[str, Dynamics]:
    """By machine name."""
    by_key, unused = {machine.key: machine for machine in machines}, Counter[str]()
    found = {machine.name: Dynamics() for machine in machines}
    with naming(path):
        records = parse_dyr(read_text(path, fallback="latin-1"))
        if not any(record.key in by_key for record in records):
            raise InputError("no record's bus and id match a machine of the grid. Give the DYR file of this grid.")
        for record in records:
            machine = by_key.get(record.key)
            if machine is None and record.values:
                notes.add("Skipped DYR records that match no machine", f"{record.model} in line {record.line}")
            elif machine is None or not _apply(
                record, machine, found[machine.name], record.second_shaft in by_key, notes
            ):
                unused[record.model] += 1
        for record in records:
            if record.key in by_key and (shaft := by_key.get(record.second_shaft or ("", ""))):
                notes.add("Second shafts have no governor: their response is counted with the first", shaft.name)
                found[shaft.name].governor = found[shaft.name].governor or NO_RESPONSE
    if unused:
        notes.add("Skipped DYR models", *(f"{model[:20]} ×{count}" for model, count in sorted(unused.items())))
    return found


def _apply(record: DyrRecord, machine: Machine, own: Dynamics, two_shafts: bool, notes: Notes) -> bool:
    """False if the record says nothing that a case holds."""
    if not record.values:
        if _INVERTERS.match(record.model):
            own.inverter = True
        elif _GOVERNORS.search(record.model):
            own.other_governor = record.model[:20]
        return False
    if not machine.in_service:
        return True
    if (own.inertia_s if record.model in _INERTIA_AT else own.governor) is not None:
        notes.add("Where the DYR file has two machine or governor records, the later counts", machine.name)
    with naming(f"line {record.line}, {record.model} of {machine.name}"):
        if record.model in _INERTIA_AT:
            inertia = record.values[_INERTIA_AT[record.model]]
            if inertia < 0:
                raise InputError(f"H is {inertia:g} s. Give 0 or more.")
            own.infinite = inertia >= _INFINITE_INERTIA_S or (inertia == 0 and record.model == "GENCLS")
            own.inertia_s = inertia or None
        elif record.model == "IEEEG1":
            own.governor = _ieeeg1(record.values, two_shafts, machine.name, notes)
        else:
            own.governor = _tgov1(record.values, machine.name, notes)
    return True


def _governor(name: str, notes: Notes, **values: float) -> Governor:
    if 0 <= values["t3"] < MIN_TIME_CONSTANT_S:
        notes.add(f"Valves with no time constant got {_SHORTEST_SERVO_S} s", name)
        values["t3"] = _SHORTEST_SERVO_S
    for key in ("t1", "t4", "t5", "t6", "t7"):
        if 0 < values[key] < MIN_TIME_CONSTANT_S:
            notes.add(f"Time constants under {MIN_TIME_CONSTANT_S} s became 0", f"{key} of {name}")
            values[key] = 0.0
    return Governor(model="IEEEG1", **values)


def _ieeeg1(values: tuple[float, ...], two_shafts: bool, name: str, notes: Notes) -> Governor:
    k, t1, t2, t3, uo, uc, _, _, *turbine = values
    lags, odd, even = turbine[0::3], turbine[1::3], turbine[2::3]
    shares = [first + second * two_shafts for first, second in zip(odd, even, strict=True)]
    total = round(sum(shares), 9)
    if k == 0 or uo == 0:
        notes.add("IEEEG1 with K or Uo at 0 gives no response", name)
        return NO_RESPONSE
    if total <= 0:
        raise InputError(f"the shares of its turbine add up to {total:g}. Give shares that add up to about 1.")
    notes.add("IEEEG1 is taken as given, with the unit's own limits in place of PMAX and PMIN", name)
    for applies, sentence in (
        (any(even) and two_shafts, "IEEEG1's even shares, for the second shaft, were added to the odd ones"),
        (any(even) and not two_shafts, "IEEEG1's even shares are ignored where there is no second shaft"),
        (total != 1, "IEEEG1's shares were scaled to add up to 1, and K, Uo and Uc so that the response is the same"),
        (uc >= 0, "IEEEG1's Uc was not negative; its sign was turned, or −Uo taken for 0"),
    ):
        if applies:
            notes.add(sentence, name)
    stages = dict(zip(("t4", "t5", "t6", "t7"), lags, strict=True))
    stages |= {key: share / total for key, share in zip(("k1", "k3", "k5", "k7"), shares, strict=True)}
    return _governor(name, notes, k=k * total, t1=t1, t2=t2, t3=t3, uo=uo * total, uc=-abs(uc or uo) * total, **stages)


def _tgov1(values: tuple[float, ...], name: str, notes: Notes) -> Governor:
    """(1 + s·T2) / (1 + s·T3) is a share T2/T3 at once, and the rest behind a lag of T3."""
    droop, servo, _, _, lead, lag, _ = values
    if droop <= 0:
        raise InputError(f"the droop R is {droop:g}. Give a value above 0, such as 0.05.")
    if lead and not lag:
        raise InputError("T2 is given and T3 is 0. Give a T3 of at least T2.")
    notes.add(
        "TGOV1 is mapped onto IEEEG1 (k = 1/R, t3 = T1, k1 = T2/T3, t5 = T3, uo = −uc = 1/t3), with the unit's own "
        "limits in place of VMAX and VMIN, and without Dt",
        name,
    )
    direct, rate = lead / lag if lag else 1.0, 1 / max(servo, _SHORTEST_SERVO_S)
    unused = dict.fromkeys(("t1", "t2", "t4", "t6", "t7", "k5", "k7"), 0.0)
    return _governor(name, notes, k=1 / droop, t3=servo, uo=rate, uc=-rate, t5=lag, k1=direct, k3=1 - direct, **unused)

"""Each machine's inertia and governor, from DYR records."""

import math
import re
from collections import Counter
from dataclasses import dataclass

from restore_env._basics.errors import InputError
from restore_env._governors.table import AnyGovernor
from restore_env._importing.dynamics.dyr import FIELDS, DyrRecord, parse_dyr
from restore_env._importing.dynamics.governors import NO_RESPONSE, read_governor
from restore_env._importing.formats.grid_data import Machine
from restore_env._importing.formats.table import refuse_unread_format
from restore_env._importing.notes import Notes
from restore_env.files.text import PathLike, naming, read_text

_INVERTERS = re.compile(
    r"REGC|REGF|REEC|REPC|REAX|REPL|GFM|WT\d|WT[ADGPT]|PV[DEG]|PANEL|DER_?A|GEW|CBEST|CDSMS|CSMEST|ESD1|CIMTR"
)
"""Converters, their controls and what stands behind them, and induction generators: none has a governor."""
_FORMING = re.compile(r"REGF|GFM|REGCV")
_STORES = re.compile(r"REECC|CBEST|CDSMS|CSMEST|ESD1")
_GOVERNORS = re.compile(r"GOV|GAST|IEEEG\d|IEESGO|WSIEG|WSHY|WPID|HYG|URGS|TURCZT|CRCMGV|IVOGO|TWDM|BBGO")
_INFINITE_INERTIA_S = 9999
"""PSS/E marks an infinite bus by a GENCLS with no inertia. Files for other programs give it a vast one."""


@dataclass
class Dynamics:
    """What the file says of one machine, on the machine's MVA base."""

    inertia_s: float | None = None
    governor: AnyGovernor | None = None
    model: str | None = None
    """That of the record which the governor comes from."""
    most_mw: float = math.inf
    """What that record lets it give."""
    line: int = 0
    other_governor: str | None = None
    inverter: bool = False
    forming: bool = False
    storage: bool = False
    infinite: bool = False


def read_dynamics(path: PathLike, machines: list[Machine], notes: Notes) -> dict[str, Dynamics]:
    """By machine name."""
    by_key, unused = {machine.key: machine for machine in machines}, Counter[str]()
    found = {machine.name: Dynamics() for machine in machines}
    with naming(path):
        refuse_unread_format(path)
        records = parse_dyr(read_text(path))
        if not any(record.key in by_key for record in records):
            raise InputError("no record's bus and id match a machine of the grid. Give the DYR file of this grid.")
        for record in records:
            machine = by_key.get(record.key)
            if machine is None and record.model in FIELDS:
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
    if record.model not in FIELDS:
        if _INVERTERS.match(record.model):
            own.inverter = True
            own.forming |= bool(_FORMING.match(record.model))
            own.storage |= bool(_STORES.match(record.model))
        elif _GOVERNORS.search(record.model):
            own.other_governor = record.model[:20]
        return False
    if not machine.in_service:
        return True
    of_machine = "H" in FIELDS[record.model]
    if (own.inertia_s if of_machine else own.governor) is not None:
        notes.add("Where the DYR file has two machine or governor records, the later counts", machine.name)
    try:
        if record.fault:
            raise InputError(record.fault)
        if of_machine:
            _take_inertia(record, own)
        else:
            own.governor, own.most_mw = read_governor(record, machine, two_shafts, notes)
            own.model, own.line = record.model, record.line
    except InputError as error:
        own.other_governor = own.other_governor if of_machine else record.model
        notes.add(
            "Warning: these DYR records cannot be used, so defaults stand in and nadirs are not the file's",
            f"{record.model} of {machine.name} in line {record.line} ({error})",
        )
    return True


def _take_inertia(record: DyrRecord, own: Dynamics) -> None:
    inertia = record.values["H"]
    if inertia < 0:
        raise InputError(f"H is {inertia:g}")
    own.infinite = inertia >= _INFINITE_INERTIA_S or (inertia == 0 and record.model == "GENCLS")
    own.inertia_s = inertia or None

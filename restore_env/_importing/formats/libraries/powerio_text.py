"""PowerWorld's `.aux` and PSLF's `.epc`, by powerio."""

import math
import re
from typing import Any

from restore_env._basics.errors import InputError
from restore_env._basics.extras import require_extra
from restore_env._basics.schema import MAX_MW
from restore_env._importing.formats.grid_data import DROPPED_LINKS, Demand, GridData, add_fixed_shunt
from restore_env._importing.formats.libraries.calling import one_line, reading_with
from restore_env._importing.formats.libraries.sketch import Pi, Sketch, given
from restore_env._importing.notes import Notes
from restore_env.files.text import PathLike, read_text

_RATES = ("rate_a", "rate_b", "rate_c")
_FIELDS = {
    name.lower(): name
    for name in (
        *(f"Load{part}{unit}" for part in ("", "S", "I", "Z") for unit in ("MW", "MVR")),
        *(f"Gen{unit}{end}" for unit in ("MW", "MVR") for end in ("", "Max", "Min")),
        *("SSNMW", "SSNMVR", "ShuntMW", "ShuntMVR", "GenMWSetPoint", "GenMvrSetPoint", "GenVoltSet", "GenMVABase"),
        *("GenStatus", "LoadStatus", "LineStatus", "SSStatus", "BusPUVolt", "BusAngle"),
        *("LineR", "LineX", "LineC", "LineTap", "LinePhase", "LineAMVA", "LineBMVA", "LineCMVA"),
    )
}
"""PowerWorld takes these in any case. powerio knows one, and takes any other for 0 without a word."""
_BASE_OPTION = re.compile(r'^\s*"?MVABase"?[ \t]+"?\s*(\d+\.?\d*)', re.MULTILINE)
"""A row of the solution's options, which powerio does not read."""
_TRANSFORMERS = re.compile(r"^transformer data.*?(?=^[a-z]+ data|^end)", re.MULTILINE | re.DOTALL | re.IGNORECASE)
_TRANSFORMER_BASE = re.compile(
    r"^[ \t]*(\d+) [^\n]*:(?:[ \t]+(?:\"[^\"\n]*\"|[^\s\"]+)){14}[ \t]+(\d+\.?\d*)\s", re.MULTILINE
)
_OWN_BASES = (
    "Warning: powerio takes each transformer's impedance as on the system's MVA and its buses' kV, but this file gives "
    "bases of their own. See that --voltage finds the file solved, or save it as a PSS/E .raw"
)


def _text(path: PathLike) -> str:
    """powerio does not part fields at a non-breaking space."""
    return read_text(path, fallback="latin-1").replace("\xa0", " ")


def read_aux(path: PathLike, notes: Notes) -> GridData:
    require_extra("powerworld")
    text = re.sub(r"[A-Za-z]{5,}", lambda x: _FIELDS.get(x[0].lower(), x[0]), _text(path))
    if re.search(r"\b(Bus[GB]:1|NomG|NomB)\b", text, re.IGNORECASE):
        notes.add("powerio does not read the shunts in the records of buses. With --voltage, the check shows any")
    base = _BASE_OPTION.search(text)
    if re.search(r"\bXFMVABase\b", text):
        notes.add(_OWN_BASES)
    return _read(text, "powerworld", "Save it again as a complete case .aux.", notes, float(base[1]) if base else None)


def read_epc(path: PathLike, notes: Notes) -> GridData:
    require_extra("pslf")
    grid = _read(text := _text(path), "pslf", "Save it again as an .epc.", notes)
    section = _TRANSFORMERS.search(text)
    for one, base in _TRANSFORMER_BASE.findall(section[0] if section else ""):
        if float(base) not in (0, grid.base_mva):
            notes.add(_OWN_BASES, f"{float(base):g} MVA at bus {one}")
    return grid


def _read(text: str, kind: str, mend: str, notes: Notes, base_mva: float | None = None) -> GridData:
    """powerio gets the text and no path, so a file can name no other."""
    import powerio

    with reading_with("powerio", mend):
        parsed = powerio.parse(text.encode(), format=kind)
        network: Any = parsed.value
    for found in parsed.diagnostics:
        if found.severity == "error" or "no end marker" in found.message:
            raise InputError(f"{one_line(found.message)}. {mend}")
        notes.add("powerio did not keep all that the file holds", one_line(found.message.partition("; retained")[0]))
    base_mva = network.base_mva if base_mva is None else base_mva
    if not (network.n_buses and 0 < base_mva <= MAX_MW):
        raise InputError(f"it has no buses, or no MVA base. {mend}")
    notes.add(
        "powerio reads no fuels and no ranges of taps or switched shunts. So these are fixed, and all units are "
        "synchronous unless a DYR file or an inertia of 0 in the units table marks them as plants"
    )
    sketch = Sketch(base_mva, None, notes)
    for bus in network.buses:
        sketch.add_bus(bus["id"], bus["id"], bus["vm"], bus["va"], in_service=bus["kind"].lower() != "isolated")
    _add_branches(network, sketch)
    _add_injections(network, sketch)
    return sketch.grid


def _add_branches(network: Any, sketch: Sketch) -> None:
    for row in network.branches:
        pi = Pi(
            from_bus=sketch[row["from_id"]],
            to_bus=sketch[row["to_id"]],
            in_service=row["in_service"],
            series=complex(row["r"], row["x"]),
            from_earth=complex(row["g_fr"], row["b_fr"]),
            to_earth=complex(row["g_to"], row["b_to"]),
            transformer=bool(row["tap"]),
            ratio=row["tap"] or 1.0,
            shift_deg=row["shift"],
            ratings_mva=tuple(row[key] for key in _RATES),
        )
        sketch.add_branch(row["uid"], pi)
    for row in network.transformers_3w:
        if not row["in_service"]:
            sketch.notes.add("Dropped branches that are out of service or lead nowhere", row["uid"])
            continue
        star = sketch.add_star_point(row["uid"])
        pairs = [complex(z["r"], z["x"]) for z in row["z"]]  # on the system's base, whatever theirs says
        for at, winding in enumerate(row["windings"]):  # the pairs are 1-2, 2-3 and 3-1
            pi = Pi(
                from_bus=sketch[winding["bus"]],
                to_bus=star,
                series=sum(pairs) / 2 - pairs[(at + 1) % 3],
                to_earth=complex(row["mag_g"], row["mag_b"]) * (at == 0),
                transformer=True,
                ratio=winding["tap"] or 1.0,
                shift_deg=winding["shift"],
                ratings_mva=tuple(winding[key] for key in _RATES),
            )
            sketch.add_branch(row["uid"], pi)


def _add_injections(network: Any, sketch: Sketch) -> None:
    grid, slack = sketch.grid, {bus["id"] for bus in network.buses if bus["kind"].lower() in ("ref", "slack")}
    for row in network.loads:
        grid.demands.append(Demand(bus=sketch[row["bus"]], in_service=row["in_service"], mw=row["p"], mvar=row["q"]))
    for row in network.shunts:
        if row["in_service"]:
            add_fixed_shunt(grid, sketch[row["bus"]], row["g"], row["b"])
        else:
            sketch.notes.add("Dropped shunts that are out of service", f"{row['b']:g} Mvar at bus {row['bus']}")
    for row in network.generators:
        sketch.add_machine(
            sketch[row["bus"]],
            "",
            rated_mva=row["mbase"],
            slack=row["bus"] in slack,
            in_service=row["in_service"],
            inverter=False,
            output_mw=row["pg"],
            output_mvar=row["qg"],
            setpoint_pu=row["vg"],
            max_mw=given(row["pmax"], math.inf),
            min_mw=given(row["pmin"], 0.0),
            min_mvar=given(row["qmin"], -math.inf),
            max_mvar=given(row["qmax"], math.inf),
        )
    for row in (row for row in network.hvdc if row["in_service"]):
        sketch.leave_out(DROPPED_LINKS, row["uid"], sketch[row["from"]], row["pf"], -row["qf"])
        sketch.leave_out(DROPPED_LINKS, row["uid"], sketch[row["to"]], -row["pt"], -row["qt"])
    for table in ("switches", "storage", "static_var_compensators"):
        if count := len(getattr(network, table)):
            raise InputError(f"it has {count} {table.replace('_', ' ')}, which are not read. Save it as a PSS/E .raw.")

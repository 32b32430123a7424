"""A power-flow file's buses, branches, loads and machines, read by powerio."""

import io
import itertools
import math
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from restore_env.case import MAX_ELEMENTS, MAX_MW, Line
from restore_env.errors import InputError
from restore_env.files.text import PathLike, naming, read_text
from restore_env.importing.notes import Notes

_LEAST_REACTANCE_PU = 1e-5
_RAW_HEADER = re.compile(r"\s*[01]\s*[,\s]\s*[\d.]+\s*[,\s]\s*(\d+)")


@dataclass(frozen=True)
class Machine:
    """A generator as the file gives it. `key` is its bus and id, by which DYR records name it."""

    name: str
    key: tuple[str, str]
    in_service: bool
    inverter: bool
    output_mw: float
    max_mw: float
    min_mw: float
    base_mva: float


@dataclass(frozen=True)
class Network:
    base_mva: float
    frequency_hz: float | None
    buses: list[str]
    lines: list[Line]
    loads: dict[str, tuple[float, float]]
    """MW and Mvar by bus."""
    machines: list[Machine]


def read_network(path: PathLike, notes: Notes) -> Network:
    with naming(path):
        suffix = Path(path).suffix.lower()
        if suffix not in (".m", ".raw"):
            raise InputError("not a grid file that can be read. Give a MATPOWER .m or a PSS/E .raw.")
        text = read_text(path, fallback="latin-1")  # only comments and bus labels could be misread
        grid = _parse(_checked_raw(text), "psse", notes) if suffix == ".raw" else _parse(text, "matpower", notes)
        if max(grid.n_buses, grid.n_branches) > MAX_ELEMENTS:
            raise InputError(f"more than the limit of {MAX_ELEMENTS} buses or branches. Cut out an area.")
        live = {}
        for bus in grid.buses:
            if bus["kind"] == "ISOLATED":
                notes.add("Dropped isolated buses, with all that is on them", bus["id"])
            else:
                live[bus["id"]] = str(bus["id"])
        lines = _lines(grid, live, notes)
        if suffix == ".raw":
            notes.add("Any constant-current and constant-impedance parts of a load count with their MW at 1 pu")
        for kind in ("shunts", "static_var_compensators", "hvdc", "storage"):
            if count := len(getattr(grid, kind)):
                notes.add(f"Dropped the file's {kind.replace('_', ' ')} ({count}), which a case does not hold")
        return Network(
            base_mva=grid.base_mva,
            frequency_hz=grid.base_frequency if suffix == ".raw" else None,
            buses=list(live.values()),
            lines=lines,
            loads=_loads(grid, live, notes),
            machines=_machines(grid, live, _fuels(text) if suffix == ".m" else []),
        )


def _checked_raw(text: str) -> str:
    head = [line for line in text.split("\n", 20)[:20] if not line.startswith("@!")][:3]
    version = next((int(found[1]) for line in head if (found := _RAW_HEADER.match(line))), None)
    if version not in (32, 33, 34, 35):
        stated = f"is PSS/E RAW version {version}" if version else "states no PSS/E RAW version in its first line"
        raise InputError(f"this file {stated}, and versions 32 to 35 can be read. Save it again as version 33.")
    closed = len(re.findall(r"(?m)^ *0 *(/.*)?$", text))
    if closed < max(version - 27, 6) and not re.search(r"(?mi)^ *Q\b", text):
        raise InputError("it ends before its transformer data does. The file may be cut short; give the whole file.")
    # A minus sign on a branch's second bus only marks the metered end.
    return re.sub(r"(?m)^(\s*\d+\s*,\s*)-(\d+\s*,\s*')", r"\1\2", text)


def _parse(text: str, kind: str, notes: Notes) -> Any:
    import powerio

    try:
        module = powerio.parse(io.StringIO(text), format=kind)
    except (powerio.PowerIOError, ValueError) as error:
        cause = re.sub(r"^[A-Z_.]+: ", "", str(error))
        raise InputError(f"{cause}. Correct that, or save the file again from the program that made it.") from None
    for finding in module.diagnostics:
        if "INDEXED_ASSIGNMENT" in finding.code and "gencost" not in finding.message:
            raise InputError(
                f"MATLAB statements change its tables, and they are not run ({finding.message.split(';')[0]}). "
                "In MATPOWER, write a plain file with savecase('plain.m', loadcase(...))."
            )
        if "SECTION_UNSUPPORTED" in finding.code:
            notes.add("Skipped RAW sections", finding.message.removeprefix("PSS/E ").split(" section")[0].lower())
        else:
            notes.add(f"The grid reader reports: {finding.message}")
    return module.value


def _lines(grid: Any, live: dict[Any, str], notes: Notes) -> list[Line]:
    """Branches, closed switches, and a star of three lines per three-winding transformer, whose bus joins `live`."""
    branches = list(grid.branches)
    for switch in grid.switches:
        ends = {"from_id": switch["from_id"], "to_id": switch["to_id"]}
        branches.append(ends | {"x": 0.0, "in_service": switch["closed"], "rate_a": switch.get("thermal_rating") or 0})
    for number, transformer in enumerate(grid.transformers_3w, 1):
        star, pairs = f"star{number}", transformer["z"]
        working = transformer["extras"].get("winding_in_service", [True] * 3)
        if transformer["in_service"]:
            live[star] = star
            notes.add("Three-winding transformers became three lines to a new bus", f"{transformer['uid']} ({star})")
        for at, winding in enumerate(transformer["windings"]):
            leg = {key: (pairs[at][key] + pairs[at - 1][key] - pairs[at - 2][key]) / 2 for key in "rx"}
            state = {"from_id": winding["bus"], "to_id": star, "in_service": transformer["in_service"] and working[at]}
            branches.append(winding | leg | state)
    lines, seen = [], Counter[str]()
    for branch in branches:
        one, other = branch["from_id"], branch["to_id"]
        name = f"{one}-{other}"
        seen[name] += 1
        name += f"#{seen[name]}" * (seen[name] > 1)
        if not (branch["in_service"] and one in live and other in live and one != other):
            notes.add("Dropped branches that are out of service or lead nowhere", name)
            continue
        reactance, rating = branch["x"], branch["rate_a"]
        rated = 0 < rating < MAX_MW
        if abs(reactance) < _LEAST_REACTANCE_PU:
            reactance = _LEAST_REACTANCE_PU
        for applies, sentence in (
            (reactance != branch["x"], f"Switches and branches without reactance got {_LEAST_REACTANCE_PU:g} pu"),
            (reactance < 0, "Negative reactances are kept as given"),
            (not rated, "Branches with a zero or infinite rate A have no rating"),
            (branch.get("tap", 0) not in (0, 1) or branch.get("shift"), "Tap ratios and phase shifts are ignored"),
            ("#" in name, "Parallel branches stay separate lines, numbered"),
        ):
            if applies:
                notes.add(sentence, name)
        if rated:
            notes.add("A line's rating in MW is its rate A in MVA")
        with naming(f"branch {name}"):
            lines.append(
                Line(
                    name=name,
                    from_bus=live[one],
                    to_bus=live[other],
                    reactance_pu=reactance,
                    resistance_pu=branch.get("r", 0.0),
                    charging_pu=branch.get("b", 0.0),
                    rating_mw=rating if rated else None,
                )
            )
    return lines


def _loads(grid: Any, live: dict[Any, str], notes: Notes) -> dict[str, tuple[float, float]]:
    loads: dict[str, tuple[float, float]] = {}
    for load in grid.loads:
        if not (math.isfinite(load["p"]) and math.isfinite(load["q"])):
            raise InputError(f"the load at bus {load['bus']} is not a finite number. Correct it.")
        label = f"{load['p']:g} MW at bus {load['bus']}"
        if not (load["in_service"] and load["bus"] in live):
            notes.add("Dropped loads that are out of service", label)
        elif load["p"] <= 0:
            notes.add("Dropped negative and zero loads, as embedded generation is off after a blackout", label)
        else:
            mw, mvar = loads.get(live[load["bus"]], (0.0, 0.0))
            loads[live[load["bus"]]] = mw + load["p"], mvar + load["q"]
    return loads


def _fuels(text: str) -> list[str]:
    found = re.search(r"(?m)^\s*mpc\.genfuel\s*=\s*\{([^}]*)\}", text)
    return re.findall(r"'([^']*)'", found[1].lower()) if found else []


def _machines(grid: Any, live: dict[Any, str], fuels: list[str]) -> list[Machine]:
    details = {
        entry["component"]["local_id"]: entry["properties"]
        for entry in (grid.detailed_connectivity or {}).get("component_metadata", ())
        if entry["component"]["component_type"] == "generator"
    }
    generators, machines = grid.generators, []
    at_bus, used = Counter(unit["bus"] for unit in generators), defaultdict[str, set[str]](set)
    for index, unit in enumerate(generators):
        bus, own = str(unit["bus"]), details.get(unit["uid"], {})
        # powerio leaves out an id that is the lowest number not yet used at the bus.
        free = next(str(number) for number in itertools.count(1) if str(number) not in used[bus])
        key = own.get("psse_eqid", free).strip().upper()
        if key in used[bus]:
            raise InputError(f"bus {bus} has two machines with the id {key!r}. Give each its own.")
        used[bus].add(key)
        fuel = fuels[index] if len(fuels) == len(generators) else ""
        machines.append(
            Machine(
                name=f"G{bus}" if at_bus[unit["bus"]] == 1 else f"G{bus}-{key}",
                key=(bus, key),
                in_service=unit["in_service"] and unit["bus"] in live,
                inverter=own.get("psse_wmod", "0") != "0" or fuel in ("wind", "solar", "ess"),
                output_mw=unit["pg"],
                max_mw=unit["pmax"],
                min_mw=unit["pmin"],
                base_mva=unit["mbase"] if unit["mbase"] > 0 else grid.base_mva,
            )
        )
    return machines

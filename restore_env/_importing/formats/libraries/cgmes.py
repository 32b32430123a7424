"""CGMES, by pypowsybl: its buses with closed switches joined, and the file's own solution."""

import math
from collections import Counter

from restore_env._basics.errors import InputError
from restore_env._basics.extras import require_extra
from restore_env._importing.formats.grid_data import (
    DROPPED_LINKS,
    Bank,
    Demand,
    GridData,
    add_fixed_shunt,
    name_bus,
    switchable,
)
from restore_env._importing.formats.libraries.calling import listening, reading_with
from restore_env._importing.formats.libraries.cgmes_branches import add_branches
from restore_env._importing.formats.libraries.cgmes_facts import (
    LOAD_POWERS,
    NEEDED_OF_LINES,
    NEEDED_OF_UNITS,
    NODES,
    Facts,
)
from restore_env._importing.formats.libraries.cgmes_files import bundle
from restore_env._importing.formats.libraries.cgmes_machines import add_machines
from restore_env._importing.formats.libraries.cgmes_model import MEND, SIDES, Model, Row, solved_draw
from restore_env._importing.formats.libraries.sketch import given
from restore_env._importing.notes import Notes
from restore_env.files.text import PathLike

_IDLE_TALK = ("Location of boundaries", "does not match any Country")
_CONVERTER_LEEWAY = 0.03 + 0.6j
"""Of its link's MW, for a converter whose flow the file does not give: the usual most of its losses and its Mvar."""
_SAME_MVA = 0.01
"""Files round a load's power in the SSH and the SV file differently, by less than this."""
_EQUIPMENT = (
    *("ACLineSegment", "EquivalentBranch", "SeriesCompensator", "PowerTransformer"),
    *("EnergyConsumer", "ConformLoad", "NonConformLoad", "StationSupply", "EnergySource"),
    *("SynchronousMachine", "AsynchronousMachine", "ExternalNetworkInjection"),
    *("LinearShuntCompensator", "NonlinearShuntCompensator", "EquivalentShunt", "StaticVarCompensator"),
)
"""Each object of these classes should come out of pypowsybl under its own id."""
_MISMATCHES = "Dropped what the SV file's solution leaves unbalanced (SvInjection), which draws"


def read_cgmes(path: PathLike, notes: Notes) -> GridData:
    require_extra("cgmes")
    files, facts = bundle(path)
    with listening("powsybl", "pypowsybl", Notes()):  # it speaks of its own extras
        from pypowsybl.network import load_from_binary_buffer

    with listening("powsybl", "pypowsybl", notes, but=_IDLE_TALK), reading_with("pypowsybl", MEND):
        network = load_from_binary_buffer(files)
        if network.source_format != "CGMES":
            raise InputError(f"it is {network.source_format}, not CGMES. {MEND}")
        model = Model(network, facts, notes)
        _check_for_lost_equipment(model)
        _add_buses(model)
        add_branches(model)
        _add_loads(model)
        _leave_out_links(model)
        add_machines(model)
        _add_shunts(model)
    return model.sketch.grid


def _check_for_lost_equipment(model: Model) -> None:
    """pypowsybl passes over an object that lacks a property which it expects, often without a word."""
    facts = model.facts
    found = {*model.network.get_identifiables().index, *model.network.get_aliases()["alias"]}
    for item, kind in facts.classes.items():
        if kind not in _EQUIPMENT or item in found:
            continue
        _refuse_if_incomplete(facts, item)
        mw = sum(given(facts.number(item, key), 0.0) for key in LOAD_POWERS)
        model.notes.add(
            "Warning: pypowsybl did not read this equipment, so it was dropped. Check its terminals and properties",
            f"{kind} {facts.name(item)}" + (f" (draws {mw:g} MW)" if mw else ""),
        )


def _refuse_if_incomplete(facts: Facts, item: str) -> None:
    if not any(facts.all(key) for key in NODES):
        raise InputError(f"its equipment is on no nodes, so its TP file (topology) is missing. {MEND}")
    needed: list[tuple[str, str]] = []
    if unit := facts.text(item, "RotatingMachine.GeneratingUnit"):
        needed = [(unit, key) for key in NEEDED_OF_UNITS if not (facts.is_version_3 and key.endswith("initialP"))]
    elif facts.classes[item] == "ACLineSegment":
        needed = [(item, key) for key in NEEDED_OF_LINES]
    for owner, key in needed:
        if not facts.text(owner, key):
            raise InputError(
                f"{facts.name(owner)!r} has no {key}, without which it cannot be read. Add it to the EQ file."
            )


def _add_buses(model: Model) -> None:
    model.notes.add("Buses are named by substation and kV. Closed switches join them, and open ones are dropped")
    stations, own_names, seen = model.rows("substations"), _node_names(model), Counter[str]()
    for key, row in model.rows("buses").items():
        level = model.levels[row["voltage_level_id"]]
        station = stations.get(level["substation_id"])
        name = f"{(station or level)['name'][:30].strip()}_{level['nominal_v']:g}"
        seen[name] += 1
        if seen[name] > 1:
            name += f"_{seen[name]}"
        bus = model.sketch.add_bus(key, name, row["v_mag"] / level["nominal_v"], row["v_angle"])
        name_bus(model.sketch.grid, bus, name=own_names.get(key, ""), station=station["name"] if station else "")
        mw, mvar = given(row["fictitious_p0"], 0.0), given(row["fictitious_q0"], 0.0)
        if mw or mvar:
            model.sketch.leave_out(_MISMATCHES, "", bus, mw, mvar)


def _node_names(model: Model) -> dict[str, str]:
    """For each of pypowsybl's buses, the name of a topological node in it, or else of a connectivity node."""
    terminals = {(row["id"], row["alias_type"]): row["alias"] for row in model.records("aliases")}
    numbers = {word: number for number, word in SIDES.items()}
    ends = [row for row in model.records("terminals") if row["connected"]]
    names: dict[str, str] = {}
    for key in NODES:
        for row in ends:
            terminal = terminals.get((row["element_id"], f"CGMES.Terminal{numbers.get(row['element_side'], 1)}"), "")
            if name := model.facts.text(model.facts.text(terminal, key), "IdentifiedObject.name"):
                names.setdefault(row["bus_id"], name)
    return names


def _add_loads(model: Model) -> None:
    for bus, row in model.connected(model.rows("loads"), "loads"):
        if model.facts.classes.get(row["id"]) == "SvInjection":
            model.sketch.leave_out(_MISMATCHES, row["name"], bus, row["p0"], row["q0"])
            continue
        if _lacks_power(model, row):
            raise InputError(
                f"the load {row['name'][:40]!r} has no power, so its SSH file (steady state hypothesis) is missing "
                f"or incomplete. {MEND}"
            )
        model.sketch.grid.demands.append(Demand(bus=bus, in_service=True, mw=row["p0"], mvar=row["q0"]))
        planned = complex(row["p0"], row["q0"])
        more = (solved_draw(row) or planned) - planned
        if abs(more) > _SAME_MVA:
            reason = "Loads are those of the SSH file. In the SV file these draw more, by"
            model.sketch.leave_out(reason, row["name"], bus, more.real, more.imag)


def _lacks_power(model: Model, load: Row) -> bool:
    """pypowsybl gives such a load 0 MW, so only the XML tells."""
    stated = any(model.facts.text(load["id"], key) for key in LOAD_POWERS)
    return math.isnan(load["p0"] + load["q0"]) or (load["id"] in model.facts.classes and not stated)


def _leave_out_links(model: Model) -> None:
    sent: dict[str, float] = {}
    for link in model.records("hvdc_lines"):
        mw = given(link["target_p"], 0.0) * (1 if link["converters_mode"].startswith("SIDE_1_RECTIFIER") else -1)
        sent |= {link["converter_station1_id"]: mw, link["converter_station2_id"]: -mw}
    for table in ("vsc_converter_stations", "lcc_converter_stations"):
        for bus, row in model.connected(model.rows(table), "HVDC converters"):
            mw = given(row["p"], sent.get(row["id"], 0.0))
            unsure = _CONVERTER_LEEWAY * abs(mw) if math.isnan(row["p"]) else 0j
            model.sketch.leave_out(DROPPED_LINKS, row["name"], bus, mw, row["q"], unsure)


def _add_shunts(model: Model) -> None:
    grid = model.sketch.grid
    sections = {row["id"]: row["b_per_section"] for row in model.records("linear_shunt_compensator_sections")}
    for bus, row in model.connected(model.rows("shunt_compensators"), "shunts"):
        square = model.kv(row) ** 2
        if row["id"] in sections:
            add_fixed_shunt(grid, bus, row["g"] * square, 0.0)
            grid.shunts += switchable(bus, sections[row["id"]] * square, row["max_section_count"], row["b"] * square)
        else:
            add_fixed_shunt(grid, bus, row["g"] * square, row["b"] * square)
            model.notes.add("Shunts with a table of steps keep the one that they are at", row["name"][:40])
    for bus, row in model.connected(model.rows("static_var_compensators"), "shunts"):
        low, high = (row[key] * model.kv(row) ** 2 for key in ("b_min", "b_max"))
        mvar = -given(row["q"], 0.0) / abs(grid.voltages.get(bus, 1.0)) ** 2
        grid.shunts.append(Bank(bus=bus, min_mvar=low, max_mvar=high, given_mvar=mvar, unstated=math.isnan(row["q"])))

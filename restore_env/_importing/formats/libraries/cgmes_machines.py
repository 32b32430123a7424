"""The machines of a CGMES model, with their units' limits and fuels, and the inertias of its DY file."""

import math
import re
from collections import Counter, defaultdict

from restore_env._importing.formats.grid_data import DROPPED_OUTSIDE
from restore_env._importing.formats.libraries.cgmes_facts import Facts
from restore_env._importing.formats.libraries.cgmes_model import NO_LIMIT, Model, Row, solved_draw
from restore_env._importing.formats.libraries.sketch import given

_UNIT = "CGMES.GeneratingUnit"
_OUTSIDE = ("EquivalentInjection", "ExternalNetworkInjection")
_GOVERNORS = re.compile(r"Gov[A-Z]|TurbineGovernor")
"""The DY profile's classes of governors begin so."""
_LONGEST_INERTIA_S = 100
"""No machine comes near this, so a greater figure is in MW·s or stands for an outside grid."""


def add_machines(model: Model) -> None:
    facts, sketch = model.facts, model.sketch
    rows = model.rows("generators")
    _set_limits(model, rows)
    inertias = _inertias(facts)
    fossil_fuels = {
        unit: facts.text(fuel, "FossilFuel.fossilFuelType").rpartition(".")[2]
        for fuel, unit in facts.all("FossilFuel.ThermalGeneratingUnit").items()
    }
    for bus, row in model.connected(rows, "units"):
        solved = solved_draw(row)
        output = -solved if solved else complex(given(row["target_p"], 0.0), given(row["target_q"], 0.0))
        mw, mvar = output.real, output.imag
        if row.get("CGMES.originalClass") in _OUTSIDE:
            sketch.leave_out(DROPPED_OUTSIDE, row["name"], bus, -mw, -mvar)
            continue
        if mw and _is_condenser(facts, row):
            sketch.leave_out("Dropped the losses of condensers, which draw", row["name"], bus, -mw, 0.0)
            mw = 0.0
        unit_class = facts.classes.get(row.get(_UNIT, ""), "")
        sketch.add_machine(
            bus,
            row["name"],
            rated_mva=row["rated_s"],
            in_service=True,
            inverter=row["energy_source"] in ("WIND", "SOLAR"),
            fuel=fossil_fuels.get(row.get(_UNIT, "")) or unit_class.removesuffix("GeneratingUnit"),
            inertia_s=_inertia_s(model, row, inertias),
            output_mw=mw,
            output_stated=solved is not None or row["id"] in facts.all("RotatingMachine.p"),
            output_mvar=mvar,
            setpoint_pu=abs(sketch.grid.voltages.get(bus, _target_pu(model, row))),
            max_mw=row["max_p"],
            min_mw=row["min_p"],
            min_mvar=given(row["min_q_at_target_p"], -math.inf),
            max_mvar=given(row["max_q_at_target_p"], math.inf),
        )
    _note_unread(model)


def _is_condenser(facts: Facts, row: Row) -> bool:
    return facts.text(row["id"], "SynchronousMachine.type").endswith(".condenser")


def _generates(facts: Facts, row: Row) -> bool:
    kind = facts.text(row["id"], "SynchronousMachine.type").rpartition(".")[2]
    return not kind or "generator" in kind.lower()


def _set_limits(model: Model, rows: dict[str, Row]) -> None:
    """pypowsybl gives each machine the whole limits of its unit, which may drive several."""
    by_unit: dict[str, list[Row]] = defaultdict(list)
    for row in rows.values():
        unit = row.get(_UNIT, "")
        if not row["max_p"] < NO_LIMIT:
            row["max_p"] = math.inf
        if not row["min_p"] > -NO_LIMIT:
            row["min_p"] = 0.0
        if not _generates(model.facts, row):
            row["min_p"] = row["max_p"] = 0.0
        elif unit:
            by_unit[unit].append(row)
    for machines in by_unit.values():
        if len(machines) == 1:
            continue
        sizes = [given(row["rated_s"], 0.0) for row in machines]
        sizes = sizes if all(sizes) else [1.0] * len(machines)
        for row, size in zip(machines, sizes, strict=True):
            whole_mw = row["max_p"]
            row["min_p"] *= size / sum(sizes)
            row["max_p"] *= size / sum(sizes)
            model.notes.add(
                "Machines of one generating unit share its limits by their ratedS, or equally without that",
                f"{row['name'][:40]} ({row['max_p']:g} of {whole_mw:g} MW)",
            )


def _target_pu(model: Model, row: Row) -> float:
    """The voltage that a machine holds at its own bus, for a model with no solution."""
    if row["voltage_regulator_on"] and row["regulated_bus_id"] == row["bus_id"]:
        return given(row["target_v"] / model.kv(row), 1.0)
    return 1.0


def _inertias(facts: Facts) -> dict[str, float]:
    return {
        machine: facts.number(block, "RotatingMachineDynamics.inertia")
        for block, machine in facts.all("SynchronousMachineDynamics.SynchronousMachine").items()
        if not facts.is_false(block, "DynamicsFunctionBlock.enabled")
    }


def _inertia_s(model: Model, row: Row, inertias: dict[str, float]) -> float | None:
    """The DY file gives H on the machine's `ratedS`."""
    if row["id"] not in inertias:
        return None
    inertia_s = inertias[row["id"]]
    label = f"{row['name'][:40]} ({inertia_s:g} s)"
    if 0 < inertia_s <= _LONGEST_INERTIA_S and row["rated_s"] > 0:
        model.notes.add("Inertias are those of the DY file", label)
        return inertia_s
    model.notes.add("Warning: these inertias of the DY file are not plausible or have no ratedS, so are unused", label)
    return None


def _note_unread(model: Model) -> None:
    facts = model.facts
    for kind, count in sorted(Counter(filter(_GOVERNORS.match, facts.classes.values())).items()):
        model.notes.add(
            "Warning: the DY file's governors are not read, so nadirs are not the file's. Set them in the case",
            f"{kind[:40]} ×{count}",
        )
    inverters = [item for item, kind in facts.classes.items() if kind == "PowerElectronicsConnection"]
    for item in inverters:
        mw = -given(facts.number(item, "PowerElectronicsConnection.p"), 0.0) or 0.0
        mva = given(facts.number(item, "PowerElectronicsConnection.ratedS"), 0.0)
        model.notes.add(
            f"Warning: pypowsybl does not read the file's {len(inverters)} PowerElectronicsConnection(s), so those "
            "plants and batteries were dropped. Add a battery again with --battery",
            f"{facts.name(item)} (gives {mw:g} MW, rated {mva:g} MVA)",
        )

"""The generators and storage units of a PyPSA network."""

import math
from typing import Any

from restore_env._importing.formats.libraries.calling import one_line
from restore_env._importing.formats.libraries.fuels import Kind, kind_of
from restore_env._importing.formats.libraries.pypsa_model import Model, Row
from restore_env._importing.formats.libraries.sketch import given

_LEAST_PENALTY, _PENALTY_FACTOR = 1000, 10
"""Lost load is priced at thousands per MWh. In some currencies fuel is too, so it must also be far above all else."""
_USUAL_BATTERY = {"p_min_pu": -1, "efficiency_store": 1, "efficiency_dispatch": 1, "state_of_charge_initial": 0}
"""These are PyPSA's defaults, at which a file says nothing that the case's battery lacks."""


def add_machines(model: Model) -> None:
    generators, powers = model.on_grid("generators"), model.powers("generators")
    penalty = _penalty(generators)
    all_stated = all(
        not math.isnan(x["dispatch"]) or x["control"] == "Slack" for x in generators.values() if x["active"]
    )
    for name, row in generators.items():
        # A slack's output is what the others leave, so it tells something only if theirs are given.
        balances = row["control"] == "Slack" and model.homes[row["bus"]] in model.solved and all_stated
        _add_generator(model, name, row, powers[name], penalty, balances or not math.isnan(row["dispatch"]))
    powers = model.powers("storage_units")
    for name, row in model.on_grid("storage_units").items():
        _add_storage_unit(model, name, row, powers[name])
    model.notes.add(
        "A unit's capacity is its p_nom times its p_max_pu at the snapshot. A plant's is its p_nom times any static "
        "p_max_pu. Give what plants have available as --profiles"
    )


def add_source(model: Model, name: str, row: Row, bus: str, kind: Kind, power: complex, **figures: Any) -> None:
    """Add a generator, a storage unit or a link as a machine. PyPSA gives none of them reactive limits."""
    model.sketch.add_machine(
        model.bus(bus),
        name,
        rated_mva=None,
        inverter=kind is not Kind.MACHINE,
        storage=kind is Kind.BATTERY,
        output_mw=power.real,
        output_mvar=power.imag,
        setpoint_pu=model.tables["buses"][model.homes[bus]]["v_mag_pu_set"],
        min_mvar=-math.inf,
        max_mvar=math.inf,
        **{"in_service": bool(row["active"]), "fuel": row["carrier"].strip()} | figures,
    )
    if not row["active"]:
        return
    if (ramp := given(row.get("ramp_limit_up"), 1.0)) < 1:
        label = f"{one_line(name)} ({ramp * figures['max_mw']:g} MW a snapshot)"
        model.notes.add("Ramp limits are not read. Give them per minute in the units table", label)
    if math.isfinite(mwh := given(row.get("e_sum_max"), math.inf)):
        label = f"{one_line(name)} ({mwh:g} MWh at up to {figures['max_mw']:g} MW)"
        model.notes.add("Limits to a generator's energy (e_sum_max) are not read", label)


def _penalty(generators: dict[str, Row]) -> float:
    """The network's price of lost load, or infinity if no generator's cost stands out as one."""
    costs = sorted({row["marginal_cost"] for row in generators.values() if row["marginal_cost"] > 0})
    if len(costs) > 1 and costs[-1] >= max(_LEAST_PENALTY, _PENALTY_FACTOR * costs[-2]):
        return costs[-1]
    return math.inf


def _kind(model: Model, name: str, row: Row, penalty: float) -> Kind:
    if row["carrier"].strip().lower() == "load":  # as PyPSA's own add_load_shedding writes it
        return Kind.SHEDDING
    if by_carrier := kind_of(row["carrier"]):
        return by_carrier
    kind, sign = kind_of(row["type"], name), "its name or type"
    if kind is None and row["marginal_cost"] >= penalty:
        kind, sign = Kind.SHEDDING, "its cost"
    elif kind is None and name in model.varying:
        kind, sign = Kind.PLANT, "its varying p_max_pu"
    if kind in (None, Kind.MACHINE):
        return Kind.MACHINE
    model.notes.add(
        "The carrier of these generators names no source. Give one that is a machine a carrier such as gas or hydro",
        f"{one_line(name)} ({row['size']:g} MW) counts as {kind.value} by {sign}",
    )
    return kind


def _add_generator(model: Model, name: str, row: Row, power: complex, penalty: float, stated: bool) -> None:
    kind, size = _kind(model, name, row, penalty), row["sign"] * row["size"]
    limits = {key: row[key] for key in ("p_min_pu", "p_max_pu")}
    if kind is Kind.PLANT:  # its series is the weather's, which a case takes as a profile
        limits = {
            key: usual if f"static_{key}" in row else row[key] for key, usual in (("p_min_pu", 0), ("p_max_pu", 1))
        }
    if kind is Kind.SHEDDING or row["sign"] <= 0 or (limits["p_max_pu"] <= 0 and limits["p_min_pu"] < 0):
        _leave_out(model, name, row, power)
    elif not (size or power) and row["control"] == "PQ":
        model.notes.add("Dropped generators and storage units with no size and no output", one_line(name))
    elif limits["p_max_pu"] <= 0:
        add_source(model, name, row, row["bus"], kind, power, in_service=False, max_mw=size, min_mw=0.0)
    else:
        add_source(
            model,
            name,
            row,
            row["bus"],
            kind,
            power,
            slack=row["control"] == "Slack",
            output_stated=stated,
            max_mw=limits["p_max_pu"] * size,
            min_mw=max(limits["p_min_pu"], 0.0) * size,
        )


def _add_storage_unit(model: Model, name: str, row: Row, power: complex) -> None:
    share = 1.0 if "static_p_max_pu" in row and row["p_max_pu"] <= 0 else row["p_max_pu"]
    if row["sign"] != 1 or share <= 0:
        _leave_out(model, name, row, power)
        return
    if not (row["size"] or power):
        model.notes.add("Dropped generators and storage units with no size and no output", one_line(name))
        return
    mwh = row["size"] * row["max_hours"]
    figures = {"output_stated": not math.isnan(row["dispatch"]), "min_mw": max(row["p_min_pu"], 0.0) * row["size"]}
    if _has_turbine(row["carrier"], name):
        add_source(model, name, row, row["bus"], Kind.MACHINE, power, max_mw=share * row["size"], **figures)
        model.notes.add(
            "Hydro storage units are units, with no limit to their water", f"{one_line(name)} ({mwh:g} MWh)"
        )
        return
    most_mw = share * row["size"] or abs(power.real)
    add_source(model, name, row, row["bus"], Kind.BATTERY, power, max_mw=most_mw, energy_mwh=mwh, **figures)
    unread = [f"{key} {row[key]:g}" for key, usual in _USUAL_BATTERY.items() if row[key] != usual]
    if unread and row["active"]:
        label = f"{one_line(name)} ({most_mw:g} MW; {'; '.join(unread)})"
        model.notes.add("These figures of batteries are not read. Set them in the case", label)


def _has_turbine(*texts: str) -> bool:
    """Whether a store gives its energy back through a synchronous machine. One of hydrogen may have a fuel cell."""
    words = " ".join(texts).lower()
    return kind_of(*texts) is Kind.MACHINE and "h2" not in words and "hydrogen" not in words


def _leave_out(model: Model, name: str, row: Row, power: complex) -> None:
    if row["active"]:
        reason = "Dropped generators that stand for load, exports or shedding, which draw"
        label = f"{one_line(name)[:40]}, of {abs(row['sign']) * row['size']:g} MW"
        model.sketch.leave_out(reason, label, model.bus(row["bus"]), -power.real, -power.imag)

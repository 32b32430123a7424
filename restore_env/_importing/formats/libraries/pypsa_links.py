"""PyPSA's links and processes. One that gives the grid power from a fuel or a store is a source."""

import math
from collections import defaultdict
from dataclasses import dataclass, field

from restore_env._importing.formats.grid_data import DROPPED_LINKS
from restore_env._importing.formats.libraries.calling import one_line
from restore_env._importing.formats.libraries.fuels import Kind, kind_of
from restore_env._importing.formats.libraries.pypsa_buses import is_direct_current
from restore_env._importing.formats.libraries.pypsa_machines import add_source
from restore_env._importing.formats.libraries.pypsa_model import CONVERTERS, Model, Row, ports, rate

_OTHER_SECTORS = "Dropped links between the grid and other carriers, such as heat pumps and chargers, which draw"


@dataclass
class _Supply:
    """What feeds a bus that is off the grid, and what the links to the grid can take from it."""

    generator_mw: float = 0.0
    kinds: set[Kind] = field(default_factory=set)
    """Those of its generators."""
    store_mwh: float = 0.0
    by_link: bool = False
    """A link feeds it from another carrier's bus."""
    taken_mw: float = 0.0


def add_links(model: Model) -> None:
    links = [(name, row) for table in CONVERTERS for name, row in model.tables[table].items() if row["active"]]
    supplies = _supplies(model, [row for _, row in links])
    intakes = [_intake(model, row, supplies) for _, row in links]
    for (_, row), intake in zip(links, intakes, strict=True):
        if intake is not None:
            supplies[ports(row)[intake]].taken_mw += _most_mw(row, intake, -1)
    for (name, row), intake in zip(links, intakes, strict=True):
        on_grid = {port: bus for port, bus in ports(row).items() if bus in model.homes}
        if row["within"]:
            losses = 100 * (1 + rate(row, "1") / (rate(row, "0") or -1.0))
            label = f"{one_line(name)} (up to {row['size']:g} MW, with losses of {losses:.3g}%)"
            model.notes.add("Dropped links within what became one bus, with their limits and losses", label)
        elif intake is not None:
            (outlet,), fuel_bus = on_grid, ports(row)[intake]
            _add_as_source(model, name, row, outlet, fuel_bus, supplies[fuel_bus])
        else:
            is_hvdc = len(on_grid) > 1 or any(_is_direct(model, bus) for bus in ports(row).values())
            for port, bus in on_grid.items():
                label = f"{one_line(name)[:40]}, of {abs(rate(row, port)) * row['size']:g} MW"
                reason = DROPPED_LINKS if is_hvdc else _OTHER_SECTORS
                model.sketch.leave_out(reason, label, model.bus(bus), row["drawn"][port], 0.0)


def _is_direct(model: Model, bus: str) -> bool:
    return is_direct_current(model.tables["buses"].get(bus, {}).get("carrier", ""))


def _most_mw(row: Row, port: str, direction: int) -> float:
    """The most that a link gives a port's bus, or with a `direction` of -1 takes from it."""
    share = max(direction * rate(row, port) * row[key] for key in ("p_min_pu", "p_max_pu"))
    return share * row["size"] if share > 0 else 0.0


def _supplies(model: Model, links: list[Row]) -> dict[str, _Supply]:
    supplies: dict[str, _Supply] = defaultdict(_Supply)
    for name, row in model.tables["generators"].items():
        kind = kind_of(row["carrier"], name) or (Kind.PLANT if name in model.varying else Kind.MACHINE)
        if kind is not Kind.SHEDDING and (row["active"] or _is_unsized(model, row, "p_nom")):
            own_mw = row["size"] if kind is Kind.PLANT else row["size"] * row["p_max_pu"]
            supplies[row["bus"]].generator_mw += math.inf if _is_unsized(model, row, "p_nom") else own_mw
            supplies[row["bus"]].kinds.add(kind)
    for row in model.tables["stores"].values():
        if _is_unsized(model, row, "e_nom"):
            supplies[row["bus"]].store_mwh = math.inf
        elif row["active"] and row["size"]:
            supplies[row["bus"]].store_mwh += row["size"] * (row["e_max_pu"] - row["e_min_pu"])
    for row in model.tables["storage_units"].values():
        if row["active"]:
            supplies[row["bus"]].store_mwh += row["size"] * row["max_hours"]
    for row in links:
        if model.homes.keys().isdisjoint(ports(row).values()):
            for port, bus in ports(row).items():
                supplies[bus].by_link |= _most_mw(row, port, 1) > 0
    return supplies


def _is_unsized(model: Model, row: Row, size: str) -> bool:
    """A supply of fuel is often left extendable, to stand for one with no limit."""
    return bool(row[f"{size}_extendable"]) and not model.optimised and not row["size"]


def _intake(model: Model, row: Row, supplies: dict[str, _Supply]) -> str | None:
    """The port at which a link takes fuel or stored energy to give the grid power, if it does."""
    buses = ports(row)
    outlets = [port for port, bus in buses.items() if bus in model.homes]
    if len(outlets) != 1 or not _most_mw(row, outlets[0], 1) or any(_is_direct(model, x) for x in buses.values()):
        return None
    for port, bus in buses.items():
        supply = supplies[bus]
        if rate(row, port) * rate(row, outlets[0]) < 0 and (supply.generator_mw or supply.store_mwh or supply.by_link):
            return port
    return None


def _add_as_source(model: Model, name: str, row: Row, port: str, fuel_bus: str, supply: _Supply) -> None:
    only_generators = not (supply.store_mwh or supply.by_link)
    kind = kind_of(row["carrier"], name, model.tables["buses"][fuel_bus]["carrier"])
    if kind is Kind.SHEDDING:
        reason = "Dropped generators that stand for load, exports or shedding, which draw"
        model.sketch.leave_out(reason, name, model.bus(ports(row)[port]), row["drawn"][port], 0.0)
        return
    if kind is None and only_generators:
        kind = Kind.PLANT if supply.kinds == {Kind.PLANT} else Kind.MACHINE
    elif kind is None:
        is_fed = supply.generator_mw or supply.by_link
        kind = Kind.MACHINE if is_fed or "turbine" in f"{name} {row['carrier']}".lower() else Kind.BATTERY
    most_mw = _most_mw(row, port, 1)
    figures = {"min_mw": max(min(rate(row, port) * row[key] for key in ("p_min_pu", "p_max_pu")), 0.0) * row["size"]}
    if only_generators and supply.generator_mw < supply.taken_mw:
        most_mw *= supply.generator_mw / supply.taken_mw
    if kind is Kind.BATTERY:  # what reaches the grid of its share of the store
        figures["energy_mwh"] = supply.store_mwh * most_mw / supply.taken_mw
    power = complex(-row["drawn"][port])
    add_source(model, name, row, ports(row)[port], kind, power, max_mw=most_mw, output_stated=row["stated"], **figures)
    model.notes.add(
        "Links that give the grid power from another carrier are sources. Only a battery's energy is limited",
        f"{one_line(name)} is {kind.value} of {most_mw:g} MW",
    )

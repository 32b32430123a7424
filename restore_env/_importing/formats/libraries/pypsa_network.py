"""A PyPSA network's AC grid, at the snapshot of its highest load."""

import math
from collections import defaultdict
from typing import Any

from restore_env._basics.errors import InputError
from restore_env._importing.formats.grid_data import Demand, GridData, add_fixed_shunt, name_bus
from restore_env._importing.formats.libraries.calling import listening, one_line, reading_with
from restore_env._importing.formats.libraries.pypsa_buses import find_homes
from restore_env._importing.formats.libraries.pypsa_links import add_links
from restore_env._importing.formats.libraries.pypsa_machines import add_machines
from restore_env._importing.formats.libraries.pypsa_model import Model
from restore_env._importing.formats.libraries.sketch import Pi, given
from restore_env._importing.notes import Notes
from restore_env.case.whole import MAX_ELEMENTS

MEND = "Check it with consistency_check, and save it with export_to_csv_folder or export_to_netcdf."
IDLE_TALK = ("The attribute", "Importing network from PyPSA version")
_OFF_GRID = "Dropped what is on buses of other carriers than AC"


def read_network(network: Any, notes: Notes) -> GridData:
    with listening("pypsa", "PyPSA", notes, but=IDLE_TALK), reading_with("PyPSA", MEND):
        refuse_several_futures(network)
        homes = find_homes(network, notes)
        if not homes:
            raise InputError("it has no bus of electricity. Give the grid's buses the carrier AC.")
        if (count := len(set(homes.values()))) > MAX_ELEMENTS:
            raise InputError(f"it has {count} AC buses, past the limit of {MAX_ELEMENTS}. Cut out an area.")
        model = Model(network, homes, notes)
        _add_buses(model)
        _add_branches(model)
        _add_loads_and_shunts(model)
        add_machines(model)
        add_links(model)
        _note_the_rest(model)
    return model.sketch.grid


def refuse_several_futures(network: Any) -> None:
    if network.has_scenarios:
        raise InputError("it has several scenarios. Give one, from get_scenario.")
    if network.has_investment_periods:
        raise InputError("it has investment periods. Give a network with the assets and snapshots of one.")


def _add_buses(model: Model) -> None:
    buses = {key: row for key, row in model.tables["buses"].items() if model.homes.get(key) == key}
    magnitudes, angles = model.now("buses", "v_mag_pu"), model.now("buses", "v_ang")
    placed = any(row["x"] or row["y"] for row in buses.values())
    for key, row in buses.items():
        pu = magnitudes.get(key, math.nan) if key in model.solved else math.nan
        bus = model.sketch.add_bus(key, key, pu, math.degrees(angles.get(key, math.nan)))
        name_bus(model.sketch.grid, bus, name=str(key))
        if placed:
            model.sketch.place(bus, row["x"], row["y"])


def _add_branches(model: Model) -> None:
    """PyPSA's figures are per unit on 1 MVA, after it has applied the standard types and the T model."""
    base = model.sketch.grid.base_mva
    for table in ("lines", "transformers"):
        for name, row in model.on_grid(table).items():
            earth, at_low_side = complex(row["g_pu"], row["b_pu"]) / (2 * base), row.get("tap_side") == 1
            pi = Pi(
                from_bus=model.bus(row["bus1" if at_low_side else "bus0"]),
                to_bus=model.bus(row["bus0" if at_low_side else "bus1"]),
                in_service=bool(row["active"]),
                series=complex(row["r_pu"], row["x_pu"]) * base,
                from_earth=earth,
                to_earth=earth,
                transformer=table == "transformers",
                ratio=given(row.get("tap_ratio"), 1.0) or 1.0,
                shift_deg=given(row.get("phase_shift"), 0.0) * (-1 if at_low_side else 1),
                ratings_mva=(row["size"] * row["s_max_pu"],),
            )
            model.sketch.add_branch(name, pi)
            if pi.transformer and pi.in_service and row["type"] and row["num_parallel"] != 1:
                label = f"{one_line(name)} ({row['num_parallel']:g} in parallel, {pi.ratings_mva[0]:g} MVA)"
                model.notes.add("As in PyPSA, parallel transformers of a standard type have the rating of one", label)


def _add_loads_and_shunts(model: Model) -> None:
    grid = model.sketch.grid
    for row in model.on_grid("loads").values():
        mw, mvar = (-row["sign"] * given(row[key], 0.0) for key in ("p_set", "q_set"))
        if mw or mvar:
            grid.demands.append(Demand(bus=model.bus(row["bus"]), in_service=bool(row["active"]), mw=mw, mvar=mvar))
    for name, row in model.on_grid("shunt_impedances").items():
        if row["active"]:
            add_fixed_shunt(grid, model.bus(row["bus"]), row["g_pu"], row["b_pu"])
        else:
            model.notes.add("Dropped shunts that are out of service", one_line(name))


def _note_the_rest(model: Model) -> None:
    powers = model.powers("stores")
    for name, row in model.on_grid("stores").items():
        if row["active"]:
            reason = "Dropped stores on the grid, which state no power. Add one again with --battery. They draw"
            label = f"{one_line(name)[:40]}, of {row['size']:g} MWh"
            model.sketch.leave_out(reason, label, model.bus(row["bus"]), -powers[name].real, -powers[name].imag)
    if count := len(model.tables["buses"]) - len(model.homes):
        model.notes.add(_OFF_GRID, f"{count} buses")
    for table in ("lines", "transformers", "shunt_impedances", "stores"):
        if count := len(model.tables[table]) - len(model.on_grid(table)):
            model.notes.add(_OFF_GRID, f"{count} {table}")
    for table in ("generators", "storage_units"):
        for carrier, mw in _off_grid_mw(model, table).items():
            model.notes.add(_OFF_GRID, f"{mw:g} MW of {table} on {carrier!r}")
    for carrier, mw in _off_grid_mw(model, "loads").items():
        model.notes.add(
            "Dropped loads on buses of other carriers. If one is electric, give its bus the carrier 'low voltage' "
            "and a link from the grid, or put it on an AC bus",
            f"{mw:g} MW on {carrier!r}",
        )


def _off_grid_mw(model: Model, table: str) -> dict[str, float]:
    """The sizes of a table's active elements that are off the grid, by their bus's carrier."""
    found: dict[str, float] = defaultdict(float)
    for row in model.tables[table].values():
        if row["active"] and row["bus"] not in model.homes:
            carrier = one_line(model.tables["buses"][row["bus"]]["carrier"])
            found[carrier] += given(row["p_set" if table == "loads" else "size"], 0.0)
    return found

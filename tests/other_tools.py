"""Grids of other tools, with the load, the capacity and the voltages that their own libraries find."""

import re
import warnings
from typing import NamedTuple

import numpy as np

from restore_env._engine.arrays import layout
from restore_env._engine.rules.voltage import flow_only
from restore_env._importing.building.network import read_network
from restore_env._importing.checks.restored import _all_on
from restore_env._importing.notes import Notes


class Known(NamedTuple):
    source: object
    load_mw: float
    capacity_mw: float
    pu: dict
    """By the case's bus."""
    options: dict


def pandapower_grid(name, folder):
    import pandapower
    import pandapower.networks

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        net = getattr(pandapower.networks, name)() if isinstance(name, str) else name
        pandapower.to_json(net, str(path := folder / "net.json"))
        pandapower.runpp(net, numba=False)
    loads, units, plants = (net[table][net[table].in_service] for table in ("load", "gen", "sgen"))
    outside = net.ext_grid.get("max_p_mw", np.nan * net.ext_grid.bus)
    plants = plants.get("max_p_mw", plants.p_mw).fillna(plants.p_mw)
    capacity_mw = units.get("max_p_mw", 1.25 * units.p_mw).sum() + outside.sum() + plants.clip(lower=0).sum()
    neighbours = [(bus, 100, 0) for bus in net.ext_grid.bus[outside.isna()]]
    pu = {str(bus): pu for bus, pu in net.res_bus.vm_pu.items()}
    return Known(path, (loads.p_mw * loads.scaling).sum(), capacity_mw, pu, {"neighbours": neighbours})


def powsybl_solved(name):
    from pypowsybl import loadflow, network

    grid = getattr(network, f"create_{name}")() if isinstance(name, str) else name
    tight = {"maxActivePowerMismatch": "1e-4", "newtonRaphsonConvEpsPerEq": "1e-8", "slackBusPMaxMismatch": "1e-3"}
    found = loadflow.run_ac(grid, loadflow.Parameters(provider_parameters=tight))
    assert found[0].status.name == "CONVERGED"
    return grid


def cgmes_grid(name, folder):
    """Writing changes some grids, so it is the written one that is solved. Its buses are known by their order."""
    from pypowsybl import network

    grid, path = getattr(network, f"create_{name}")(), folder / "model.zip"
    if grid.source_format == "CGMES":  # forget the boundary files, which pypowsybl does not ship
        text = grid.save_to_string("XIIDM", {"iidm.export.xml.included.extensions": "activePowerControl"})
        text = re.sub(r'<iidm:(property name="CGMES|alias ).*', "", text)
        grid = network.load_from_string("grid.xiidm", text)
    grid.save(str(path), format="CGMES")
    grid = powsybl_solved(network.load(str(path)))
    grid.save(str(path), format="CGMES")
    grid = network.load(str(path))
    buses, units = grid.get_buses(), grid.get_generators()
    pu = buses.v_mag / grid.get_voltage_levels().nominal_v[buses.voltage_level_id].to_numpy()
    return Known(path, grid.get_loads().p0.sum(), units.max_p[units.max_p < 1e9].sum(), dict(enumerate(pu)), {})


def pypsa_grid(name, folder):
    import pypsa
    from pypower import api

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        network = pypsa.Network()
        network.import_from_pypower_ppc(getattr(api, name)())
        network.export_to_csv_folder(folder / "network")
        assert network.pf()["converged"].all(axis=None)
    pu = network.buses_t.v_mag_pu.iloc[0].to_dict()
    return Known(folder / "network", network.loads.p_set.sum(), network.generators.p_nom.sum(), pu, {})


def restored_pu(source, case):
    """Our own power flow with everything on, at the outputs, the units' voltages and the shunts of the source."""
    network = read_network(source, Notes(), voltage=True)
    machines = [x for x in network.machines if x.in_service]
    given = {f"N{x.bus}" if x.infinite else x.name: x for x in machines}
    # A unit that holds no voltage there holds the one that results, so limits to the Mvar have no part.
    compiled, state = _all_on(
        case.replace(generators=[x.replace(min_mvar=None, max_mvar=None) for x in case.generators])
    )
    grid, buses, units = compiled.grid, compiled.bus_columns(state), compiled.names["generator"]
    voltages = np.array([network.voltages.get(bus, np.nan) for bus in case.buses])
    for line in case.lines:  # a star point begins at its neighbour's voltage
        if line.to_bus in network.star_points:
            voltages[case.buses.index(line.to_bus)] = network.voltages[line.from_bus]
    start = 1.02 * voltages
    buses[:, layout.REAL], buses[:, layout.IMAGINARY], buses[:, layout.SETPOINT] = start.real, start.imag, abs(voltages)
    state[grid.units["output_slot"]] = [given[name].output_mw for name in units]
    mvars = [bank.given_mvar for bank in network.shunts]
    mvars += [x.output_mvar / abs(network.voltages[x.bus]) ** 2 for name, x in given.items() if name not in units]
    state[grid.shunts["slot"]] = mvars[: len(case.shunts)]
    found = {}
    for island in compiled.standing(state):
        compiled.focus(state, island)
        assert flow_only(grid, compiled.work, state, state)
        found |= {bus: abs(x["voltage"]) for bus, x in zip(case.buses, compiled.work.nodes, strict=True) if x["live"]}
    return found


def furthest_pu(known, case):
    found = restored_pu(known.source, case)
    pu = {case.buses[bus] if isinstance(bus, int) else bus: pu for bus, pu in known.pu.items()}
    return max(abs(found[bus] - pu[bus]) for bus in case.buses if bus in pu)

"""Which of a file's machines are units of the case, and how much each can give."""

from collections import defaultdict

from restore_env._governors.gast import GasGovernor
from restore_env._importing.building.network import Network
from restore_env._importing.dynamics.machines import Dynamics
from restore_env._importing.formats.grid_data import Machine, is_placeholder
from restore_env._importing.notes import Notes, power
from restore_env._importing.tables.units import Entry

_RESERVE = 1.25


def capacities(network: Network, dynamics: dict[str, Dynamics], voltage: bool, notes: Notes) -> dict[str, float]:
    """MW by the name of each machine that is kept. With `voltage`, condensers are kept at 0."""
    by_island: dict[int, list[Machine]] = defaultdict(list)
    for machine in network.machines:
        if machine.is_load:
            continue
        if not machine.in_service:
            notes.add("Dropped units that are out of service", f"{machine.name} ({_limits(machine)})")
        elif is_infinite_bus(machine, dynamics[machine.name], network):
            notes.add(
                "Dropped infinite buses, which stand for an outside grid that a blackout takes away",
                f"{power(complex(machine.output_mw, machine.output_mvar))} from {machine.name}",
            )
        else:
            by_island[network.islands[machine.bus]].append(machine)
    load_mw: dict[int, float] = defaultdict(float)
    for bus, (mw, _) in network.loads.items():
        load_mw[network.islands[bus]] += mw
    found = {}
    for island, machines in by_island.items():
        balancing = _balancing_mw([m for m in machines if m.bus in network.slack_buses], machines, load_mw[island])
        for machine in machines:
            if is_battery(machine, dynamics[machine.name]):
                found[machine.name] = machine.max_mw if _states_limit(machine) else machine.base_mva
            elif voltage and _is_condenser(machine, balancing.get(machine.name)):
                found[machine.name] = 0.0
            elif most_mw := _capacity_mw(machine, balancing.get(machine.name), notes):
                found[machine.name] = most_mw
    return found


def _limits(machine: Machine) -> str:
    return f"up to {machine.max_mw:g} MW and {machine.min_mvar:g} to {machine.max_mvar:g} Mvar"


def with_table_and_records(
    sizes: dict[str, float],
    machines: list[Machine],
    table: dict[str, Entry],
    dynamics: dict[str, Dynamics],
    notes: Notes,
) -> dict[str, float]:
    """The table's Pmax stands first. Else a governor's record may lower the file's, unless the file proves it wrong."""
    for name in table:
        if name not in sizes:
            notes.add("Skipped the table's rows for condensers and dropped units", name)
    found = {}
    for machine in (x for x in machines if x.name in sizes):
        name, known = machine.name, dynamics[machine.name]
        asked_mw = table[name].values.get("max_mw") if name in table else None
        if asked_mw == 0:
            notes.add("Where the table has a Pmax of 0 for a unit that gives power, the grid file's counts", name)
        found[name] = mw = asked_mw or sizes[name]
        if known.most_mw >= mw - 1e-6:
            continue
        record = f"{known.model} in line {known.line} allows {known.most_mw:g} MW"
        if asked_mw:
            notes.add("The table's Pmax counts, though the governor's record allows less", f"{name} ({record})")
        elif known.most_mw < max(machine.output_mw, machine.min_mw, 1e-3):
            found[name] = min(mw, round(_RESERVE * max(machine.output_mw, machine.min_mw, 0.0), 6) or mw)
            notes.add(
                "These governor records cannot give their unit's own output in the grid file, so it keeps its Pmax, "
                f"up to {_RESERVE} × that output",
                f"{name} ({record}; it runs at {machine.output_mw:g} MW and gets {found[name]:g} of {mw:g} MW)",
            )
        else:
            found[name] = round(known.most_mw, 6)
            notes.add(
                "Pmax was lowered to the most that the governor's record can give",
                f"{name} ({mw:g} to {found[name]:g} MW)",
            )
        if isinstance(known.governor, GasGovernor) and found[name] > known.most_mw + 1e-6:
            known.governor = known.governor.replace(at=max(known.governor.at, min(found[name] / machine.base_mva, 100)))
    return found


def is_battery(machine: Machine, known: Dynamics) -> bool:
    return (machine.storage or known.storage or known.forming) and not known.inertia_s


def is_infinite_bus(machine: Machine, known: Dynamics, network: Network) -> bool:
    """By its DYR record. Else as the file says, or by having no limit and an MVA base out of all proportion."""
    if known.infinite or known.inertia_s or machine.infinite:
        return known.infinite or not known.inertia_s
    if machine.base_mva < 9999 or not is_placeholder(machine.max_mw, machine.min_mw):
        return False
    return machine.base_mva > 10 * sum(mw for mw, _ in network.loads.values())


def _is_condenser(machine: Machine, balancing_mw: float | None) -> bool:
    return (
        machine.max_mvar > machine.min_mvar
        and machine.output_mw == 0
        and not _capacity_mw(machine, balancing_mw, Notes())
    )


def _states_limit(machine: Machine) -> bool:
    return machine.max_mw > 0 and not is_placeholder(machine.max_mw, machine.min_mw)


def _balancing_mw(slack: list[Machine], machines: list[Machine], load_mw: float) -> dict[str, float]:
    """What a power flow would ask of each slack unit that states no limit. An unsolved file's Pg does not tell."""
    open_ended = [machine for machine in slack if machine.max_mw > 0 and not _states_limit(machine)]
    if not any(machine.max_mw > 0 for machine in slack):
        open_ended = [machine for machine in slack if machine.max_mw == 0]
    others = [machine for machine in machines if machine not in open_ended]
    if any(machine.output_mw > 0 for machine in open_ended):  # a solved file, trusted as far as the others can go
        others_mw = sum(machine.max_mw if _states_limit(machine) else _stand_in_mw(machine) for machine in others)
    else:
        others_mw = sum(max(machine.output_mw, 0.0) for machine in others)
    return {machine.name: max(load_mw - others_mw, 0.0) / len(open_ended) for machine in open_ended}


def _stand_in_mw(machine: Machine) -> float:
    return round(max(_RESERVE * machine.output_mw, machine.base_mva), 6) if machine.output_mw > 0 else 0.0


def _capacity_mw(machine: Machine, balancing_mw: float | None, notes: Notes) -> float | None:
    if _states_limit(machine):
        return machine.max_mw
    if balancing_mw is not None and balancing_mw > max(machine.output_mw, 0.0):
        notes.add(
            f"A slack unit that states no limit gets {_RESERVE} × the load that the others leave, "
            "or its MVA base if more",
            f"{machine.name} ({balancing_mw:g} MW left)",
        )
        return round(max(_RESERVE * balancing_mw, machine.base_mva), 6)
    if machine.output_mw > 0 or (balancing_mw is not None and machine.max_mw > 0):
        notes.add(
            f"Where Pmax is 0, infinite or a placeholder, it is {_RESERVE} × Pg, or the MVA base if more", machine.name
        )
        return _stand_in_mw(machine) or machine.base_mva
    if machine.output_mw < 0:
        notes.add(
            "Dropped machines that draw power, such as pumps",
            f"{machine.name} ({power(-complex(machine.output_mw, machine.output_mvar))})",
        )
    else:
        notes.add("Dropped condensers and other machines that give no power", f"{machine.name} ({_limits(machine)})")
    return None

"""Choosing the black-start units."""

import heapq
import math
from collections import Counter, defaultdict

from restore_env._basics.errors import InputError
from restore_env._importing.building.capacities import is_battery, is_infinite_bus
from restore_env._importing.building.fleet import Fleet
from restore_env._importing.building.network import Network
from restore_env._importing.building.units import is_inverter
from restore_env._importing.dynamics.governors import NO_RESPONSE
from restore_env._importing.formats.grid_data import Machine
from restore_env._importing.notes import Notes
from restore_env._importing.tables.roster import Roster
from restore_env.case.elements import MIN_BLACK_START_INERTIA_S, Source, Storage
from restore_env.case.regions import hops_from, spread
from restore_env.files.text import PathLike, naming

_ABSORBING_SHARE = 0.3
"""Of its size, what a unit can usually absorb. One that absorbs less counts as that much smaller."""
_RIVALS = 10
_FIT_PER_ISLAND, _MOST_FIT = 4, 300
"""Several black-start units are chosen among the largest quarter, or so many for each if that is more."""


def choose_starters(
    grid: PathLike,
    asked: list[str],
    islands: int | None,
    fleet: Fleet,
    unstable: list[str],
    voltage: bool,
    others: list[Source],
    notes: Notes,
) -> list[Machine]:
    """Those that are asked for, else those that the table marks, and of all that are kept enough more for `islands`.

    `others` are the black-start batteries and the neighbours. Beside such a battery no unit is chosen unasked.
    """
    network, dynamics, sizes, table = fleet
    island_size = Counter(network.islands.values())

    def is_able(machine: Machine) -> bool:
        return (
            not is_inverter(machine, dynamics[machine.name])
            and dynamics[machine.name].governor != NO_RESPONSE
            and machine.name not in unstable
            and (dynamics[machine.name].inertia_s or math.inf) >= MIN_BLACK_START_INERTIA_S
        )

    def merit(machine: Machine) -> tuple[bool, int, float]:
        size = sizes[machine.name]
        if voltage:  # empty lines give Mvar, which it must absorb
            size = min(size, max(-machine.min_mvar, 0.0) / _ABSORBING_SHARE + 1e-3 * size)
        return is_able(machine), island_size[network.islands[machine.bus]], size

    def kept(machines: list[Machine]) -> list[Machine]:
        if usable := [machine for machine in machines if machine.name in sizes]:
            return usable
        first = machines[0]
        if first.in_service and is_infinite_bus(first, dynamics[first.name], network):
            raise InputError(
                f"{first.name} is an infinite bus, which a blackout takes away. Give it a real MVA base, Pmax and "
                f"inertia, choose a unit that has them, or restore from it with --neighbour {first.bus}:MW:MINUTES."
            )
        raise InputError(f"{first.name} is out of service or gives no power. Choose another.")

    def spread_out(given: list[Machine], candidates: list[Machine], count: int) -> list[Machine]:
        fixed = list(dict.fromkeys(machine.bus for machine in given))
        best = {x.bus: x for x in sorted(candidates, key=merit) if x.bus not in fixed}
        if len(fixed) + len(best) < count:
            raise InputError(
                f"--islands {count}: only {len(fixed) + len(best)} buses have a unit that may black-start and is "
                "stable alone. Ask for fewer."
            )
        ranked = sorted(best.values(), key=lambda machine: -merit(machine)[2])
        fit = ranked[: min(max(_FIT_PER_ISLAND * count, len(ranked) // 4), _MOST_FIT + count)]
        fit = [
            x for at, x in enumerate(fit) if at < count or merit(x)[2] >= merit(fit[min(count, len(fit)) - 1])[2] / 3
        ]
        hops = hops_from([*fixed, *(machine.bus for machine in fit)], network.buses, network.lines)
        chosen = [fit[at - len(fixed)] for at in spread(hops, len(fixed), count)[len(fixed) :]]
        notes.add(
            "Black-start units chosen among the largest eligible ones, to be near to all buses",
            *(x.name for x in chosen),
        )
        return given + chosen

    marks = {name: entry.black_start for name, entry in table.items()}
    with naming("black-start unit"):
        given = list({x.name: x for name in asked for x in kept(Roster(network.machines).find(str(name)))}.values())
    for plant in (machine for machine in given if is_inverter(machine, dynamics[machine.name])):
        raise InputError(f"black-start unit: {plant.name} is a grid-following plant, which cannot. Choose another.")
    if islands == 0 and not others:
        raise InputError("--islands 0 leaves nothing to begin from. Add a --neighbour or a black-start --battery.")
    marked = [x for x in network.machines if marks.get(x.name) and not is_battery(x, dynamics[x.name]) and islands != 0]
    if not given and marked:
        with naming(table[marked[0].name].place):
            given = kept(marked)
        if steady := [machine for machine in given if machine.name not in unstable]:
            given = steady
        if islands and len({machine.bus for machine in given}) > islands:
            return spread_out([], given, islands) if islands > 1 else [max(given, key=merit)]
    count = len({machine.bus for machine in given})
    if islands is not None and count > islands:
        raise InputError(f"--black-start names units on {count} buses, and --islands is {islands}. Leave that out.")
    if given and count >= (islands or 1):
        return given
    unable = not any(is_able(machine) for machine in network.machines if machine.name in sizes)
    if not islands and (islands == 0 or any(unable or isinstance(source, Storage) for source in others)):
        notes.add("No unit black-starts, so the restoration begins from these alone", *(x.name for x in others))
        return []
    in_service = [machine for machine in network.machines if machine.in_service]
    with naming(grid):
        able = [m for m in (kept(in_service) if in_service else []) if is_able(m) and marks.get(m.name) is not False]
        if not able:
            raise InputError(
                "no synchronous unit in service may black-start and is stable alone. Name one with --black-start, "
                "or add a --neighbour or a black-start --battery."
            )
        if islands and islands > 1:
            return spread_out(given, able, islands)
    able.sort(key=merit, reverse=True)
    rivals = [
        machine
        for machine in able[:_RIVALS]
        if merit(machine)[2] >= merit(able[0])[2] / 2 and merit(machine)[1] == merit(able[0])[1]
    ]
    best = max(rivals, key=lambda machine: _reach(machine, able, network)) if voltage else able[0]
    notes.add(
        f"The black-start unit is {best.name}, the largest eligible unit of the largest island"
        + ", judged by the Mvar that it can absorb too" * voltage
    )
    return [best]


def _reach(machine: Machine, units: list[Machine], network: Network) -> float:
    """How many times over, up to three, it can absorb the lines to the next unit that absorbs, with the loads' help."""
    neighbours = defaultdict(list)
    for line in network.lines:
        for near, far in ((line.from_bus, line.to_bus), (line.to_bus, line.from_bus)):
            net_mvar = line.charging_pu * network.base_mva - network.loads.get(far, (0.0, 0.0))[1]
            neighbours[near].append((max(net_mvar, 0.0), far))
    helpers, queue, seen = (
        {x.bus for x in units if x.min_mvar < 0 and x.bus != machine.bus},
        [(0.0, machine.bus)],
        set(),
    )
    while queue:
        mvar, bus = heapq.heappop(queue)
        if bus in helpers:
            return min((network.loads.get(machine.bus, (0.0, 0.0))[1] - machine.min_mvar) / max(mvar, 1e-9), 3.0)
        if bus not in seen:
            seen.add(bus)
            for more, far in neighbours[bus]:
                heapq.heappush(queue, (mvar + more, far))
    return 0.0

"""Choosing the black-start units."""

import heapq
import math
from collections import Counter, defaultdict
from typing import NamedTuple

from restore_env._basics.errors import InputError
from restore_env._importing.building.capacities import is_battery, is_infinite_bus
from restore_env._importing.building.fleet import Fleet
from restore_env._importing.building.network import Network
from restore_env._importing.building.prime_movers import Mover, mover_of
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
_LEAST_PREFERRED = 0.1
"""Of the largest unit's size. A hydro or gas unit that is smaller is not preferred, as it may not energise the grid."""
_CHOICE = "the choice of the black-start unit"
_FIT_PER_ISLAND, _MOST_FIT = 4, 300
"""Several black-start units are chosen among the largest quarter, or so many for each if that is more."""


class Candidates(NamedTuple):
    """How the machines rank as black-start units, by the grid's own data."""

    fleet: Fleet
    unstable: list[str]
    voltage: bool

    def mover(self, machine: Machine) -> Mover | None:
        return mover_of(machine, self.fleet.dynamics[machine.name])

    def holds_an_island(self, machine: Machine) -> bool:
        known = self.fleet.dynamics[machine.name]
        return (
            not is_inverter(machine, known)
            and known.governor != NO_RESPONSE
            and machine.name not in self.unstable
            and (known.inertia_s or math.inf) >= MIN_BLACK_START_INERTIA_S
        )

    def able(self) -> list[Machine]:
        """A reactor needs power from outside before it may start."""
        kept = (machine for machine in self.fleet.network.machines if machine.name in self.fleet.sizes)
        return [machine for machine in kept if self.holds_an_island(machine) and self.mover(machine) != Mover.NUCLEAR]

    def size(self, machine: Machine) -> float:
        size = self.fleet.sizes[machine.name]
        if self.voltage:  # empty lines give Mvar, which it must absorb
            size = min(size, max(-machine.min_mvar, 0.0) / _ABSORBING_SHARE + 1e-3 * size)
        return size

    def preferred(self, machines: list[Machine], count: int = 1) -> list[Machine]:
        """The hydro and gas units among them that are not too small, if they stand on `count` buses. Else all."""
        least = _LEAST_PREFERRED * max(map(self.size, machines), default=0.0)
        quick = [x for x in machines if self.mover(x) in (Mover.HYDRO, Mover.GAS) and self.size(x) >= least]
        return quick if len({machine.bus for machine in quick}) >= count else machines

    def best(self, machines: list[Machine]) -> Machine:
        """Of some in one connected part."""
        ranked = sorted(self.preferred(machines), key=self.size, reverse=True)
        rivals = [machine for machine in ranked[:_RIVALS] if self.size(machine) >= self.size(ranked[0]) / 2]
        return max(rivals, key=lambda x: _reach(x, machines, self.fleet.network)) if self.voltage else ranked[0]


def choose_starters(
    grid: PathLike, asked: list[str], islands: int | None, ranking: Candidates, others: list[Source], notes: Notes
) -> list[Machine]:
    """Those that are asked for, else those that the table marks, and of all that are kept enough more for `islands`.

    `others` are the black-start batteries and the neighbours. Beside such a battery no unit is chosen unasked.
    """
    (network, dynamics, sizes, table), unstable, voltage = ranking
    island_size = Counter(network.islands.values())

    def merit(machine: Machine) -> tuple[bool, int, float]:
        return ranking.holds_an_island(machine), island_size[network.islands[machine.bus]], ranking.size(machine)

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
        free = ranking.preferred([x for x in candidates if x.bus not in fixed], count - len(fixed))
        best = {x.bus: x for x in sorted(free, key=merit)}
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
        notes.assume(
            _CHOICE,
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
    unable = not ranking.able()
    if not islands and (islands == 0 or any(unable or isinstance(source, Storage) for source in others)):
        notes.add("No unit black-starts, so the restoration begins from these alone", *(x.name for x in others))
        return []
    in_service = [machine for machine in network.machines if machine.in_service]
    with naming(grid):
        if in_service:
            kept(in_service)
        able = [machine for machine in ranking.able() if marks.get(machine.name) is not False]
        if not able:
            raise InputError(
                "no synchronous unit in service may black-start, is stable alone and is not nuclear. Name one with "
                "--black-start, or add a --neighbour or a black-start --battery."
            )
        if islands and islands > 1:
            return spread_out(given, able, islands)
    largest = network.islands[max(able, key=merit).bus]
    own = [machine for machine in able if network.islands[machine.bus] == largest]
    best = ranking.best(own)
    kind = "eligible" if ranking.preferred(own) is own else "hydro or gas"
    notes.assume(
        _CHOICE,
        f"The black-start unit is {best.name}, the largest {kind} unit of the largest island"
        + ", judged by the Mvar that it can absorb too" * voltage
        + " (--black-start)",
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

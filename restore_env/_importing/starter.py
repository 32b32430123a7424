"""Choosing the black-start unit."""

from collections import Counter

from restore_env._basics.errors import InputError
from restore_env._importing.dynamics import NO_RESPONSE, Dynamics
from restore_env._importing.grid_data import Machine
from restore_env._importing.machines import is_infinite_bus
from restore_env._importing.network import Network
from restore_env._importing.notes import Notes
from restore_env._importing.roster import Roster
from restore_env._importing.units import is_inverter
from restore_env._importing.units_table import Entry
from restore_env.files.text import PathLike, naming


def choose_starter(
    grid: PathLike,
    asked: str | None,
    network: Network,
    dynamics: dict[str, Dynamics],
    table: dict[str, Entry],
    sizes: dict[str, float],
    notes: Notes,
) -> Machine:
    """The one that is asked for, else the best that the table marks, else the best of all that are in `sizes`."""
    island_size = Counter(network.islands.values())

    def is_able(machine: Machine) -> bool:
        return not is_inverter(machine, dynamics[machine.name]) and dynamics[machine.name].governor != NO_RESPONSE

    def merit(machine: Machine) -> tuple[bool, int, float]:
        return is_able(machine), island_size[network.islands[machine.bus]], sizes[machine.name]

    def kept(machines: list[Machine]) -> list[Machine]:
        if usable := [machine for machine in machines if machine.name in sizes]:
            return usable
        first = machines[0]
        if first.in_service and is_infinite_bus(first, dynamics[first.name], network):
            raise InputError(
                f"{first.name} is an infinite bus, which a blackout takes away. Give it a real MVA base, Pmax and "
                "inertia, or choose a unit that has them."
            )
        raise InputError(f"{first.name} is out of service or gives no power. Choose another.")

    if asked is not None:
        with naming("black-start unit"):
            named = kept(Roster(network.machines).find(str(asked)))
            if len(named) > 1:
                names = " and ".join(machine.name for machine in named[:5])
                raise InputError(f"a case has one black-start unit, not {names}. Name one with --black-start.")
        return named[0]
    marks = {name: entry.black_start for name, entry in table.items()}
    if marked := [machine for machine in network.machines if marks.get(machine.name)]:
        with naming(table[marked[0].name].place):
            best = max(kept(marked), key=merit)
        if len(marked) > 1:
            others = (machine.name for machine in marked if machine is not best)
            notes.add(
                f"A case has one black-start unit: {best.name}, the largest that the table marks, and not", *others
            )
        return best
    in_service = [machine for machine in network.machines if machine.in_service]
    with naming(grid):
        able = [m for m in (kept(in_service) if in_service else []) if is_able(m) and marks.get(m.name) is not False]
        if not able:
            raise InputError("no synchronous unit in service may black-start. Name one with --black-start.")
    best = max(able, key=merit)
    notes.add(f"The black-start unit is {best.name}, the largest eligible unit of the largest island")
    return best

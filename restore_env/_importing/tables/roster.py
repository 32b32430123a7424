"""Finding machines by what people call them: a name, a bus, a bus and an id, or their order at a bus."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass

from restore_env._basics.errors import InputError, suggest
from restore_env._importing.formats.grid_data import Machine
from restore_env._importing.notes import Notes
from restore_env.files.text import naming


@dataclass(frozen=True)
class Mention:
    """What a row of a table says of which unit it is about. Any part may be empty."""

    row: int
    unit: str
    bus: str
    id: str


def _plain(text: str) -> str:
    """In capitals, and a whole number without the decimals that a spreadsheet may add."""
    return re.sub(r"^(\d+)[.,]0{1,2}$", r"\1", text.strip().upper())


class Roster:
    def __init__(self, machines: list[Machine]) -> None:
        labels = Counter(_plain(machine.label) for machine in machines)
        # A label that is a number would be taken for a bus or an id.
        self._named = {
            x: machine for machine in machines if labels[x := _plain(machine.label)] == 1 and x and not x.isdecimal()
        }
        self._named |= {machine.name.upper(): machine for machine in machines}
        self._at: dict[str, list[Machine]] = defaultdict(list)
        for machine in machines:
            self._at[_plain(machine.bus)].append(machine)

    def knows(self, name: str) -> bool:
        return _plain(name) in self._named

    def find(self, name_or_bus: str) -> list[Machine]:
        word = _plain(name_or_bus)
        if word in self._named:
            return [self._named[word]]
        if word not in self._at:
            raise InputError(f"there is no unit or generator bus {word!r}. {suggest(word, self._named)}")
        return self._at[word]

    def assign(self, mentions: list[Mention], notes: Notes) -> dict[int, list[Machine]]:
        """The machines that each row is about."""
        own_labels = not all(self.knows(mention.unit) for mention in mentions if mention.unit)
        found: dict[int, list[Machine]] = {}
        by_bus: dict[str, list[Mention]] = defaultdict(list)
        for mention in mentions:
            with naming(f"row {mention.row}"):
                if machines := self._singled_out(mention, own_labels):
                    found[mention.row] = machines
                else:
                    by_bus[self._candidates(mention)[0].bus].append(mention)
        for bus, rows in by_bus.items():
            found |= self._in_order(bus, rows, notes)
        return dict(sorted(found.items()))

    def _candidates(self, mention: Mention) -> list[Machine]:
        if not mention.bus:
            return self.find(mention.unit)
        bus = _plain(mention.bus)
        bus = bus if bus in self._at else re.sub(r"^(BUS)?[ _]?0*(?=\d)", "", bus)
        if bus not in self._at:
            raise InputError(f"bus {bus!r} has no generator. {suggest(bus, self._at)}")
        return self._at[bus]

    def _singled_out(self, mention: Mention, own_labels: bool) -> list[Machine]:
        """The row's one machine, or nothing if the row tells no more than the bus."""
        here, label = self._candidates(mention), _plain(mention.unit)
        named = [machine for machine in here if machine is self._named.get(label)]
        if self.knows(label) and not named and not own_labels:
            raise InputError(f"bus {here[0].bus} has no unit {label!r}. Use one of: {_names(here)}.")
        if not mention.id:
            return named
        fitting = [machine for machine in named or here if machine.id == _plain(mention.id)]
        if not fitting:
            ids = ", ".join(machine.id for machine in named or here)
            raise InputError(f"the id {_plain(mention.id)!r} does not fit. Use one of: {ids}.")
        return fitting

    def _in_order(self, bus: str, rows: list[Mention], notes: Notes) -> dict[int, list[Machine]]:
        """Rows that give a bus and at most a label of the user's own."""
        here = self._at[_plain(bus)]
        by_id = {machine.id: machine for machine in here}
        labels = [_plain(row.unit) if row.bus else "" for row in rows]
        repeated = len(set(labels)) < len(labels) == len(here)  # as where each type of unit counts from 1
        if len(here) == 1 or (all(label in by_id for label in labels) and not repeated):
            return {row.row: [by_id.get(label, here[0])] for row, label in zip(rows, labels, strict=True)}
        if labels == [""]:
            notes.add("A bus's one row in the units table goes to each of its units", bus)
            return {rows[0].row: here}
        numbers = [int(label) for label in labels if re.fullmatch(r"\d{1,9}", label, re.ASCII)]
        counting = len(numbers) == len(rows) and numbers == sorted(set(numbers))
        for machines in (here, [machine for machine in here if machine.in_service]):
            if len(machines) == len(rows) and (counting or repeated or by_id.keys().isdisjoint(labels)):
                notes.add("A bus's rows in the units table go to its units in order", f"bus {bus} ({_names(machines)})")
                return {row.row: [machine] for row, machine in zip(rows, machines, strict=True)}
        raise InputError(
            f"row {rows[-1].row}: bus {bus} has {len(here)} units and {len(rows)} row(s) that do not say which is "
            f"meant. Give a row for each, or name the unit as one of: {_names(here)}."
        )


def _names(machines: list[Machine]) -> str:
    return ", ".join(machine.name for machine in machines)

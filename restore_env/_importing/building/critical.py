"""Critical loads: blocks of their own, or all the blocks of a bus."""

from collections.abc import Sequence

from restore_env._basics.errors import InputError
from restore_env._importing.notes import Notes
from restore_env._importing.tables.critical import Critical
from restore_env.case.elements import Load
from restore_env.files.text import naming

BusLoads = dict[str, tuple[float, float]]


def carve_out(rows: Sequence[Critical], bus_loads: BusLoads, notes: Notes) -> tuple[list[Load], BusLoads]:
    """A block for each row that has a size, and what is left of the bus loads."""
    blocks: dict[str, Load] = {}
    left = dict(bus_loads)
    for row in rows:
        if row.mw is None:
            continue
        mw, mvar = left.get(row.bus, (0.0, 0.0))
        taken_mw = min(row.mw, mw)
        own_mvar = round(mvar * taken_mw / mw, 6) if mw else 0.0
        left[row.bus] = round(mw - taken_mw, 9), mvar - own_mvar
        name = row.name or f"{row.bus}-critical-{1 + sum(block.bus == row.bus for block in blocks.values())}"
        with naming(row.place):
            if name in blocks:
                raise InputError(f"another row is called {name!r} too. Give each its own name.")
            blocks[name] = Load(
                name=name,
                bus=row.bus,
                mw=row.mw,
                mvar=own_mvar,
                weight=row.weight,
                deadline_minutes=row.deadline_minutes,
            )
        notes.add("Critical loads are blocks of their own, taken out of their bus's load", name)
        if row.mw > mw + 1e-9:
            notes.add(
                "These are more than the file has at their bus, so load was added", f"{name} ({row.mw - mw:g} MW)"
            )
    return list(blocks.values()), {bus: size for bus, size in left.items() if size[0] > 0}


def mark_buses(rows: Sequence[Critical], blocks: list[Load], notes: Notes) -> list[Load]:
    """A row with no size gives its deadline to each block of its bus, and shares its weight among them by their MW."""
    names = {block.name for block in blocks}
    for row in (row for row in rows if row.mw is not None and row.name in names):
        raise InputError(f"{row.place}: {row.name!r} is the name of another block. Give it another.")
    marked: dict[str, tuple[Critical, float]] = {}
    for row in (row for row in rows if row.mw is None):
        whole_mw = sum(block.mw for block in blocks if block.bus == row.bus)
        if row.bus in marked or not whole_mw:
            fault = "has another row with no MW" if whole_mw else "has no load left"
            raise InputError(f"{row.place}: bus {row.bus} {fault}. Give this load's MW.")
        marked[row.bus] = row, whole_mw
        notes.add("All the blocks of these buses are critical", row.bus)

    def mark(block: Load, row: Critical, whole_mw: float) -> Load:
        weight = None if row.weight is None else round(row.weight * block.mw / whole_mw, 9)
        return block.replace(weight=weight, deadline_minutes=row.deadline_minutes)

    return [mark(block, *marked[block.bus]) if block.bus in marked else block for block in blocks]

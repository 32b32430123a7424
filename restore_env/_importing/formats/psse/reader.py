"""PSS/E RAW files. Fields that a record leaves out take PSS/E's defaults."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from restore_env._basics.errors import InputError
from restore_env._basics.schema import MAX_MW
from restore_env._importing.formats.grid_data import (
    Apart,
    Bank,
    Branch,
    Demand,
    GridData,
    Machine,
    add_bus,
    add_fixed_shunt,
    add_voltage,
    is_plausible_pu,
    name_bus,
    switchable,
)
from restore_env._importing.formats.psse.direct_current import Links
from restore_env._importing.formats.psse.motors import add_motor
from restore_env._importing.formats.psse.rows import ON_OFF, Row
from restore_env._importing.formats.psse.sections import split_raw
from restore_env._importing.formats.psse.transformers import Transformers
from restore_env._importing.notes import Notes
from restore_env.files.text import PathLike, naming, read_text

_FREQUENCIES_HZ = (1, 1000)
_LOCKED, _CONTINUOUS = 0, 2
_SERIES_IMPEDANCE = 3
_SAME_MVAR = 0.05
"""BINIT and the blocks are each written to a hundredth of a Mvar."""
_OUT_OF_SERVICE = "Dropped shunts that are out of service"
_ESSENTIAL = (
    "bus",
    "load",
    "fixed shunt",
    "switched shunt",
    "generator",
    "branch",
    "transformer",
    "system switching device",
)
"""A record of these that cannot be read is a sign that the whole file is misread, as by a wrong version."""


def read_raw(path: PathLike, notes: Notes) -> GridData:
    raw = split_raw(read_text(path))
    with naming(f"line {raw.header.line}"):
        grid = GridData(base_mva=raw.header.number(1, "SBASE", 100), frequency_hz=raw.header.number(5, "BASFRQ", 0))
        if not 0 < grid.base_mva <= MAX_MW:
            raise InputError(f"SBASE is {grid.base_mva:g}. Give the MVA base of its impedances, such as 100.")
    if grid.frequency_hz and not _FREQUENCIES_HZ[0] <= grid.frequency_hz <= _FREQUENCIES_HZ[1]:
        notes.add(f"BASFRQ is {grid.frequency_hz:g}, which is no grid's frequency, so it counts as not given")
        grid.frequency_hz = None
    reader, links = _Reader(grid, raw.version, notes), Links(grid)
    transformers = Transformers(grid, raw.version, reader.base_kv, notes)
    readers: dict[str, Callable[..., None]] = {
        "bus": reader.bus,
        "load": reader.load,
        "induction machine": lambda row: add_motor(grid, row, reader.base_kv, notes),
        "fixed shunt": reader.fixed_shunt,
        "switched shunt": reader.switched_shunt,
        "generator": reader.machine,
        "branch": reader.line,
        "impedance correction": transformers.correction_table,
        "transformer": transformers.transformer,
        "switching device rating set": reader.rating_set,
        "system switching device": reader.switch,
        "facts device": reader.facts_device,
        "two-terminal dc": links.two_terminal,
        "vsc dc line": links.voltage_source,
        "multi-terminal dc": links.multi_terminal,
        "gne device": lambda first, *_: notes.add(
            "Dropped GNE devices, whose power the file does not state", first.text(0)[:40]
        ),
        "substation": reader.substation,
    }
    for section, read in readers.items():
        for rows in raw.sections.get(section, ()):
            if section in _ESSENTIAL:
                with naming(f"line {rows[0].line}, {section} data"):
                    read(*rows)
            else:
                _read_or_note(section, read, rows, notes)
    grid.branches += transformers.windings
    if raw.sections["voltage droop control"]:
        notes.add("Skipped the voltage droop controls, as the env sets the units' voltages")
    if raw.ends_before:
        notes.add(f"The file stops before its {raw.ends_before} data, with no Q. If it is cut short, equipment is lost")
    return grid


def _read_or_note(section: str, read: Callable[..., None], rows: list[Row], notes: Notes) -> None:
    try:
        with np.errstate(all="raise", under="ignore"):
            read(*rows)
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:
        cause = str(error).partition(". ")[0] if isinstance(error, InputError) else "its figures do not fit together"
        notes.add(f"Skipped records of {section} data that could not be read", f"line {rows[0].line} ({cause})")


def _is_on_a_step(bank: Bank) -> bool:
    return abs(math.remainder(bank.given_mvar, bank.step_mvar)) <= _SAME_MVAR


class _Reader:
    """A method per kind of record, each adding to `grid`."""

    def __init__(self, grid: GridData, version: int, notes: Notes) -> None:
        self._grid, self._version, self._notes = grid, version, notes
        self.base_kv: dict[str, float] = {}
        self._rating_sets: dict[str, tuple[float, ...]] = {"": (0.0, 0.0, 0.0)}

    def bus(self, row: Row) -> None:
        name = add_bus(self._grid, row.number(0, "the bus number"), row.number(3, "IDE", 1), self._notes)
        self.base_kv[name] = row.number(2, "BASKV", 0)
        voltage_at = 8 if self._version == 30 else 7
        add_voltage(self._grid, name, row.number(voltage_at, "VM", 1), row.number(voltage_at + 1, "VA", 0))
        if self._version == 30:
            add_fixed_shunt(self._grid, name, row.number(4, "GL", 0), row.number(5, "BL", 0))
        name_bus(self._grid, name, name=row.as_written(1))
        if self._version >= 33 and (row.text(11) or row.text(12)):
            self._add_emergency_limits(name, row)

    def _add_emergency_limits(self, bus: str, row: Row) -> None:
        """For a bus that has none, some programs write two zeros, and some 0 and 9.999."""
        low, high = row.number(12, "EVLO", 0.9), row.number(11, "EVHI", 1.1)
        if low < high and is_plausible_pu(low) and is_plausible_pu(high):
            self._grid.emergency_voltage_pu[bus] = low, high
        elif low:
            self._notes.add("Skipped emergency voltage limits (EVLO, EVHI) that are no plausible band", f"bus {bus}")

    def fixed_shunt(self, row: Row) -> None:
        if row.code(2, "STATUS", 1, ON_OFF):
            add_fixed_shunt(self._grid, row.bus(0, self._grid), row.number(3, "GL", 0), row.number(4, "BL", 0))
        else:
            self._notes.add(_OUT_OF_SERVICE, f"{row.text(4)[:20] or 0} Mvar at bus {row.text(0)[:20]}")

    def switched_shunt(self, row: Row) -> None:
        """Blocks of equal steps. Version 32 added a status, 35 an id and a status for each block, and 36 a name."""
        with_id, bus = self._version >= 35, row.bus(0, self._grid)
        initial_at, width = (11, 3) if with_id else (9 if self._version >= 32 else 7, 2)
        initial_mvar, mode = row.number(initial_at, "BINIT", 0), row.number(1 + with_id, "MODSW", 1)
        if self._version >= 32 and not row.code(3 + with_id, "STAT", 1, ON_OFF):
            self._notes.add(_OUT_OF_SERVICE, f"{initial_mvar:g} Mvar at bus {bus}")
            return
        banks, first = [], initial_at + width - 1 + row.is_text(initial_at + 1)
        for at in range(first, first + 8 * width, width):
            if not with_id or row.number(at - 1, "S", 1):
                banks += switchable(bus, row.number(at + 1, "B", 0), row.code(at, "N", 0, range(1000)))
        least, most = sum(x.min_mvar for x in banks), sum(x.max_mvar for x in banks)
        if banks and mode == _CONTINUOUS:
            banks = [Bank(bus=bus, min_mvar=least, max_mvar=most)]
        left_mvar = initial_mvar
        for at, bank in enumerate(banks):
            banks[at] = replace(bank, given_mvar=min(max(left_mvar, bank.min_mvar), bank.max_mvar))
            left_mvar -= banks[at].given_mvar
        left_mvar *= abs(left_mvar) > _SAME_MVAR or not banks
        label = f"{initial_mvar:g} Mvar at bus {bus} (blocks of {least:g} to {most:g} Mvar)"
        if banks and mode == _LOCKED and (left_mvar or not all(map(_is_on_a_step, banks))):
            self._notes.add("Locked switched shunts whose blocks cannot give their BINIT keep that alone", label)
            banks, left_mvar = [], initial_mvar
        elif banks and left_mvar:
            self._notes.add("Switched shunts whose BINIT is beyond their blocks got a block for the rest", label)
        self._grid.shunts += banks + switchable(bus, left_mvar)

    def load(self, row: Row) -> None:
        bus, in_service = row.bus(0, self._grid), row.code(2, "STATUS", 1, ON_OFF) == 1
        pl, ql, ip, iq, yp, yq = (
            row.number(at, key, 0) for at, key in enumerate(("PL", "QL", "IP", "IQ", "YP", "YQ"), 5)
        )
        row.code(11, "OWNER", 1, range(10_000))  # catches fields that a stray comma has shifted
        row.code(12, "SCALE", 1, ON_OFF)
        # YQ is an admittance, so an inductive load's is negative.
        self._grid.demands.append(Demand(bus=bus, in_service=in_service, mw=pl + ip + yp, mvar=ql + iq - yq))
        if ip or yp or iq or yq:
            self._notes.add("Constant-current and constant-impedance parts of a load count as they are at 1 pu")
        pu = abs(self._grid.voltages.get(bus, 1))
        if in_service and (beyond := complex(ip, iq) * (pu - 1) + complex(yp, -yq) * (pu * pu - 1)):
            self._grid.apart.append(Apart(bus=bus, draw=beyond))
        if self._version < 34 or not (in_service and row.number(16, "DGENF", 1)):
            return
        if embedded := complex(row.number(14, "DGENP", 0), row.number(15, "DGENQ", 0)):
            self._notes.add(
                "Loads count in full, as their embedded generation is off after a blackout",
                f"{embedded.real:g} MW of it at bus {bus} ({embedded.imag:g} Mvar)",
            )
            self._grid.embedded.append(Demand(bus=bus, in_service=True, mw=-embedded.real, mvar=-embedded.imag))

    def machine(self, row: Row) -> None:
        later = int(self._version >= 35)  # NREG came in before MBASE, and BASLOD after PB
        base = row.number(8 + later, "MBASE", 0)
        self._grid.machines.append(
            Machine(
                bus=row.bus(0, self._grid),
                id=row.text(1) or "1",
                in_service=row.code(14 + later, "STAT", 1, ON_OFF) == 1,
                inverter=self._version > 30 and row.number(26 + 2 * later, "WMOD", 0) != 0,
                output_mw=row.number(2, "PG", 0),
                output_stated=bool(row.text(2)),
                output_mvar=row.number(3, "QG", 0),
                setpoint_pu=row.number(6, "VS", 1),
                max_mw=row.number(16 + later, "PT", 9999),
                min_mw=row.number(17 + later, "PB", -9999),
                min_mvar=row.number(5, "QB", -9999),
                max_mvar=row.number(4, "QT", 9999),
                base_mva=base if base > 0 else self._grid.base_mva,
            )
        )

    def line(self, row: Row) -> None:
        rating_at, status_at = (7, 23) if self._version >= 34 else (6, 13)
        if self._version >= 34 and 13 < len(row.fields) <= status_at and row.text(6) and not row.is_text(6):
            raise InputError("it has the fields of version 33 or earlier. Correct the version in the header.")
        if self._version >= 34 and row.is_text(6) and 14 < len(row.fields) <= status_at:
            status_at = 14  # as some programs write it, with three ratings in place of twelve
        self._grid.branches.append(
            Branch(
                from_bus=row.bus(0, self._grid),
                to_bus=row.bus(1, self._grid),
                in_service=row.code(status_at, "ST", 1, ON_OFF) == 1,
                resistance_pu=row.number(3, "R", 0),
                reactance_pu=row.number(4, "X"),
                charging_pu=row.number(5, "B", 0),
                ratings_mva=row.ratings(rating_at),
            )
        )
        for end, at in enumerate((status_at - 4, status_at - 2) if self._grid.branches[-1].in_service else ()):
            mw, mvar = (round(self._grid.base_mva * row.number(at + part, "a line's shunt", 0), 9) for part in (0, 1))
            add_fixed_shunt(self._grid, row.bus(end, self._grid), mw, mvar)

    def substation(self, first: Row, *nodes: Row) -> None:
        """Only its name and its place are kept."""
        self._notes.add("Substations' nodes and breakers are skipped: each bus stays whole")
        latitude, longitude = first.number(2, "LATI", 0), first.number(3, "LONG", 0)
        buses = [node.bus(2, self._grid) for node in nodes]
        for bus in buses:
            name_bus(self._grid, bus, station=first.as_written(1))
        if (latitude or longitude) and abs(latitude) <= 90 and abs(longitude) <= 360:
            self._grid.coordinates |= dict.fromkeys(buses, (longitude, latitude))
            self._notes.add("The substations' longitudes and latitudes are kept, for drawing")

    def rating_set(self, row: Row) -> None:
        self._rating_sets[row.text(0)] = row.ratings(1 + row.is_text(1))  # after a description, if any

    def switch(self, row: Row) -> None:
        if named := row.is_text(4):
            if row.text(4) not in self._rating_sets:
                self._notes.add("Switches whose rating set is not in the file have no rating", f"line {row.line}")
        self._grid.branches.append(
            Branch(
                from_bus=row.bus(0, self._grid),
                to_bus=row.bus(1, self._grid),
                in_service=row.code(5 if named else 16, "STAT", 1, range(3)) != 0,
                reactance_pu=row.number(3, "X", 1e-4),
                ratings_mva=self._rating_sets.get(row.text(4), (0.0,)) if named else row.ratings(4),
            )
        )

    def facts_device(self, row: Row) -> None:
        """Its shunt converter is kept, and a series converter is bypassed, since it cannot work on a dead line."""
        if not (mode := row.number(3, "MODE", 1)):
            return
        bus, name, most_mvar = row.bus(1, self._grid), row.text(0)[:40], abs(row.number(7, "SHMX", 9999))
        if row.number(2, "J", 0):
            fixed = complex(row.number(16, "SET1", 0), row.number(17, "SET2", 0)) * (mode == _SERIES_IMPEDANCE)
            carried = complex(row.number(4, "PDES", 0), row.number(5, "QDES", 0))
            self._grid.branches.append(
                Branch(
                    from_bus=bus,
                    to_bus=row.bus(2, self._grid),
                    in_service=True,
                    resistance_pu=fixed.real,
                    reactance_pu=fixed.imag,
                    ratings_mva=(row.number(12, "IMX", 0),),
                )
            )
            if not fixed:  # the Mvar that its converter adds, at up to its greatest series voltage
                self._grid.apart.append(Apart(bus=bus, draw=0, unsure=1j * abs(carried * row.number(11, "VSMX", 1))))
            self._notes.add(
                "Series FACTS devices became lines, bypassed unless their impedance is fixed",
                f"{name} (set to carry {carried.real:g} MW and {carried.imag:g} Mvar)",
            )
        if most_mvar:
            self._grid.shunts.append(Bank(bus=bus, min_mvar=-most_mvar, max_mvar=most_mvar, unstated=True))
            self._notes.add("STATCOMs count as shunts that vary freely", f"{name} (±{most_mvar:g} Mvar at bus {bus})")

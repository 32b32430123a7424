"""PSS/E RAW files. Fields that a record leaves out take PSS/E's defaults."""

import math
from collections.abc import Iterator
from dataclasses import replace

from restore_env._basics.errors import InputError
from restore_env._importing.formats.grid_data import (
    Bank,
    Branch,
    Demand,
    GridData,
    Machine,
    TapChanger,
    add_bus,
    add_voltage,
    bus_name,
    is_plausible_pu,
    switchable,
)
from restore_env._importing.formats.psse.sections import Row, split_raw
from restore_env._importing.notes import Notes
from restore_env.files.text import naming

_ON_OFF = range(2)
_SYSTEM_BASE, _WINDING_BASE, _LOAD_LOSS = _IMPEDANCE_CODES = range(1, 4)
_WINDING_KV = _CONTINUOUS = 2
_HOLDS_VOLTAGE, _HOLDS_MVAR = _RATIO_CONTROLS = (1, 2)
_WINDING_OUT = (4, 2, 3)
"""The status that takes each winding of three out of service alone."""


def read_raw(text: str, notes: Notes) -> GridData:
    raw = split_raw(text)
    with naming(f"line {raw.header.line}"):
        grid = GridData(base_mva=raw.header.number(1, "SBASE", 100), frequency_hz=raw.header.number(5, "BASFRQ", 0))
        if grid.base_mva <= 0:
            raise InputError(f"SBASE is {grid.base_mva:g}. Give a value above 0, such as 100.")
    reader = _Reader(grid, raw.version, notes)
    for section, read in (
        ("bus", reader.bus),
        ("load", reader.load),
        ("fixed shunt", reader.fixed_shunt),
        ("switched shunt", reader.switched_shunt),
        ("generator", reader.machine),
        ("branch", reader.line),
        ("transformer", reader.transformer),
        ("switching device rating set", reader.rating_set),
        ("system switching device", reader.switch),
        ("substation", reader.substation),
    ):
        for rows in raw.sections.get(section, ()):
            with naming(f"line {rows[0].line}, {section} data"):
                read(*rows)
    grid.branches += reader.windings
    for section in raw.skipped:
        notes.add("Skipped RAW sections", section)
    return grid


def _ratings(row: Row, first: int) -> tuple[float, ...]:
    return tuple(row.number(at, f"the {word} rating", 0) for at, word in enumerate(("first", "second", "third"), first))


class _Reader:
    """A method per kind of record, each adding to `grid`."""

    def __init__(self, grid: GridData, version: int, notes: Notes) -> None:
        self._grid, self._version, self._notes = grid, version, notes
        self._base_kv: dict[str, float] = {}
        self._rating_sets: dict[str, tuple[float, ...]] = {"": (0.0, 0.0, 0.0)}
        self.windings: list[Branch] = []

    def _bus_at(self, row: Row, at: int) -> str:
        """A minus sign only marks the metered end."""
        return bus_name(self._grid, abs(row.number(at, "the bus number")))

    def bus(self, row: Row) -> None:
        name = add_bus(self._grid, row.number(0, "the bus number"), row.number(3, "IDE", 1))
        self._base_kv[name] = row.number(2, "BASKV", 0)
        voltage_at = 8 if self._version == 30 else 7
        add_voltage(self._grid, name, row.number(voltage_at, "VM", 1), row.number(voltage_at + 1, "VA", 0))
        if self._version == 30:
            self._add_shunt(name, row.number(4, "GL", 0), row.number(5, "BL", 0))

    def _add_shunt(self, bus: str, mw: float, mvar: float) -> None:
        self._grid.shunts += switchable(bus, mvar)
        self._grid.shunt_mw += mw

    def fixed_shunt(self, row: Row) -> None:
        if row.code(2, "STATUS", 1, _ON_OFF):
            self._add_shunt(self._bus_at(row, 0), row.number(3, "GL", 0), row.number(4, "BL", 0))

    def switched_shunt(self, row: Row) -> None:
        """Blocks of equal steps. Version 32 added a status, and 35 an id and a status for each block."""
        named, bus = self._version >= 35, self._bus_at(row, 0)
        initial_at, width = (11, 3) if named else (9 if self._version >= 32 else 7, 2)
        if self._version >= 32 and not row.code(3 + named, "STAT", 1, _ON_OFF):
            return
        banks = []
        for at in range(initial_at + width - 1, initial_at + 8 * width, width):
            if not named or row.number(at - 1, "S", 1):
                banks += switchable(bus, row.number(at + 1, "B", 0), row.code(at, "N", 0, range(1000)))
        if banks and row.number(1 + named, "MODSW", 1) == _CONTINUOUS:
            banks = [Bank(bus=bus, min_mvar=sum(x.min_mvar for x in banks), max_mvar=sum(x.max_mvar for x in banks))]
        left_mvar = row.number(initial_at, "BINIT", 0)
        self._grid.shunts += [] if banks else switchable(bus, left_mvar)
        for bank in banks:
            given_mvar = min(max(left_mvar, bank.min_mvar), bank.max_mvar)
            self._grid.shunts.append(replace(bank, given_mvar=given_mvar))
            left_mvar -= given_mvar

    def load(self, row: Row) -> None:
        bus, in_service = self._bus_at(row, 0), row.code(2, "STATUS", 1, _ON_OFF) == 1
        pl, ql, ip, iq, yp, yq = (
            row.number(at, key, 0) for at, key in enumerate(("PL", "QL", "IP", "IQ", "YP", "YQ"), 5)
        )
        row.code(11, "OWNER", 1, range(10_000))  # catches fields that a stray comma has shifted
        row.code(12, "SCALE", 1, _ON_OFF)
        # YQ is an admittance, so an inductive load's is negative.
        self._grid.demands.append(Demand(bus=bus, in_service=in_service, mw=pl + ip + yp, mvar=ql + iq - yq))
        if ip or yp:
            self._notes.add("Constant-current and constant-impedance parts of a load count with their MW at 1 pu")
        if self._version >= 34 and in_service and (embedded := row.number(14, "DGENP", 0)):
            self._notes.add(
                "Loads count in full, as their embedded generation is off after a blackout",
                f"{embedded:g} MW of it at bus {bus}",
            )
            self._grid.embedded.append(Demand(bus=bus, in_service=True, mw=-embedded, mvar=-row.number(15, "DGENQ", 0)))

    def machine(self, row: Row) -> None:
        later = int(self._version >= 35)  # NREG came in before MBASE, and BASLOD after PB
        base = row.number(8 + later, "MBASE", 0)
        self._grid.machines.append(
            Machine(
                bus=self._bus_at(row, 0),
                id=row.text(1) or "1",
                in_service=row.code(14 + later, "STAT", 1, _ON_OFF) == 1,
                inverter=self._version > 30 and row.number(26 + 2 * later, "WMOD", 0) != 0,
                output_mw=row.number(2, "PG", 0),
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
                from_bus=self._bus_at(row, 0),
                to_bus=self._bus_at(row, 1),
                in_service=row.code(status_at, "ST", 1, _ON_OFF) == 1,
                resistance_pu=row.number(3, "R", 0),
                reactance_pu=row.number(4, "X"),
                charging_pu=row.number(5, "B", 0),
                ratings_mva=_ratings(row, rating_at),
            )
        )
        for end, at in enumerate((status_at - 4, status_at - 2) if self._grid.branches[-1].in_service else ()):
            mw, mvar = (round(self._grid.base_mva * row.number(at + part, "a line's shunt", 0), 9) for part in (0, 1))
            self._add_shunt(self._bus_at(row, end), mw, mvar)

    def substation(self, first: Row, *nodes: Row) -> None:
        """Only its place is kept, for drawing, so a record that gives none is no fault."""
        try:
            latitude, longitude = first.number(2, "LATI", 0), first.number(3, "LONG", 0)
            buses = [self._bus_at(node, 2) for node in nodes]
        except InputError:
            self._notes.add("Substations whose place could not be read", f"line {first.line}")
            return
        if (latitude or longitude) and abs(latitude) <= 90 and abs(longitude) <= 360:
            self._grid.coordinates |= dict.fromkeys(buses, (longitude, latitude))
            self._notes.add("The substations' longitudes and latitudes are kept, for drawing")

    def rating_set(self, row: Row) -> None:
        self._rating_sets[row.text(0)] = _ratings(row, 1)

    def switch(self, row: Row) -> None:
        if named := row.is_text(4):
            if row.text(4) not in self._rating_sets:
                self._notes.add("Switches whose rating set is not in the file have no rating", f"line {row.line}")
        self._grid.branches.append(
            Branch(
                from_bus=self._bus_at(row, 0),
                to_bus=self._bus_at(row, 1),
                in_service=row.code(5 if named else 16, "STAT", 1, range(3)) != 0,
                reactance_pu=row.number(3, "X", 1e-4),
                ratings_mva=self._rating_sets.get(row.text(4), (0.0,)) if named else _ratings(row, 4),
            )
        )

    def transformer(self, first: Row, impedances: Row, *windings: Row) -> None:
        """One with three windings becomes a star of three branches about a new bus."""
        buses = [self._bus_at(first, at) for at in range(len(windings))]
        pairs = list(self._impedances(first, impedances, 1 if len(buses) == 2 else 3))
        status = first.code(11, "STAT", 1, _ON_OFF if len(buses) == 2 else range(5))
        ratios = [
            self._ratio(first, winding, bus, winding.number(0, "WINDV", 0))
            for winding, bus in zip(windings, buses, strict=True)
        ]

        def branch(at: int, to_bus: str, impedance: complex, to_ratio: float) -> Branch:
            return Branch(
                from_bus=buses[at],
                to_bus=to_bus,
                in_service=status not in (0, _WINDING_OUT[at]),
                resistance_pu=impedance.real,
                reactance_pu=impedance.imag,
                ratings_mva=_ratings(windings[at], 3),
                tap_ratio=ratios[at] / to_ratio,
                shift_deg=windings[at].number(2, "ANG", 0),
                to_ratio=to_ratio,
                changer=self._changer(first, windings[at], buses[at], to_ratio),
            )

        if len(buses) == 2:
            self._grid.branches.append(branch(0, buses[1], pairs[0], ratios[1]))
            return
        star = f"star{len(self.windings) // 3 + 1}"
        if status:
            self._grid.bus_types[star] = 1
            self._notes.add("Three-winding transformers became three lines to a new bus", f"{'-'.join(buses)} ({star})")
        self.windings += [branch(at, star, (pairs[at] + pairs[at - 1] - pairs[at - 2]) / 2, 1.0) for at in range(3)]

    def _impedances(self, first: Row, row: Row, count: int) -> Iterator[complex]:
        """Between windings 1 and 2, 2 and 3, and 3 and 1, on the system's base."""
        code = first.code(5, "CZ", _SYSTEM_BASE, _IMPEDANCE_CODES)
        for at in range(0, 3 * count, 3):
            r, x = row.number(at, "R", 0), row.number(at + 1, "X")
            base = (
                self._grid.base_mva if code == _SYSTEM_BASE else row.number(at + 2, "SBASE", 0) or self._grid.base_mva
            )
            if code == _LOAD_LOSS:  # R is then in watts, and X the size of the impedance
                r /= 1e6 * base
                if abs(r) > abs(x):
                    raise InputError("its load loss is more than its impedance allows. Check CZ, R and X.")
                x = math.sqrt(x * x - r * r)
            yield complex(r, x) * (self._grid.base_mva / base)

    def _changer(self, first: Row, winding: Row, bus: str, to_ratio: float) -> TapChanger | None:
        """Version 34 brought twelve ratings, which some programs leave out, and 35 a node before the range."""
        twelve = self._version >= 34 and len(winding.fields) > 18
        code_at = 15 if twelve else 6
        range_at, code = code_at + 2 + (twelve and self._version >= 35), winding.number(code_at, "COD", 0)
        if abs(code) not in _RATIO_CONTROLS:
            return None
        ends = (winding.number(at, key, 0) for at, key in enumerate(("RMA", "RMI"), range_at))
        low, high = sorted(
            (self._ratio(first, winding, bus, end) if end else usual) / to_ratio
            for end, usual in zip(ends, (1.1, 0.9), strict=True)
        )
        positions = winding.number(range_at + 4, "NTP", 33)
        if (
            code < 0
            or positions < 2
            or not (is_plausible_pu(low) and is_plausible_pu(high) and high - low > 1e-6 * positions)
        ):
            self._notes.add(
                "Tap changers that are locked, or have no plausible range, count as fixed taps", f"line {winding.line}"
            )
            return None
        return TapChanger(low=low, high=high, step=(high - low) / (positions - 1))

    def _ratio(self, first: Row, winding: Row, bus: str, given: float) -> float:
        """A voltage that is `given` for the winding, over its bus's base voltage."""
        code, bus_kv = first.code(4, "CW", 1, range(1, 4)), self._base_kv[bus]
        nominal_kv = winding.number(1, "NOMV", 0)
        if not given or (code == _WINDING_KV and not bus_kv):
            return 1.0
        if code == _WINDING_KV:
            return given / bus_kv
        return given * (nominal_kv / bus_kv if code == 3 and nominal_kv and bus_kv else 1.0)

"""A RAW file's transformers. One with three windings becomes a star of three branches about a new bus."""

import math
from collections.abc import Iterator

import numpy as np

from restore_env._basics.errors import InputError
from restore_env._importing.formats.grid_data import (
    LOAD_BUS,
    Branch,
    GridData,
    TapChanger,
    is_plausible_pu,
)
from restore_env._importing.formats.psse.rows import ON_OFF, Row
from restore_env._importing.notes import Notes

_SYSTEM_BASE, _WINDING_BASE, _LOAD_LOSS = _IMPEDANCE_CODES = range(1, 4)
_BUS_PU, _WINDING_KV, _WINDING_PU = _RATIO_CODES = range(1, 4)
_NO_LOAD_LOSS = 2
_HOLDS_VOLTAGE, _HOLDS_MVAR = _RATIO_CONTROLS = (1, 2)
_WINDING_OUT = (4, 2, 3)
"""The status that takes each winding of three out of service alone."""
_TABLE_RATIOS = (0.5, 1.5)
"""A correction table that reaches beyond these is by phase shift, and any other by ratio."""


class Transformers:
    def __init__(self, grid: GridData, version: int, base_kv: dict[str, float], notes: Notes) -> None:
        self._grid, self._version, self._base_kv, self._notes = grid, version, base_kv, notes
        self._tables: dict[float, list[tuple[float, complex]]] = {}
        self.windings: list[Branch] = []
        """Those of three-winding transformers."""

    def correction_table(self, first: Row, *more: Row) -> None:
        """Points of a ratio or an angle with a factor, which is complex from version 34. Zeros end them."""
        numbers = [row.number(at, "a point of the table") for row in (first, *more) for at in range(len(row.fields))]
        width = 3 if self._version >= 34 else 2
        starts = range(1, len(numbers) - width + 1, width)
        points = [(numbers[at], factor) for at in starts if (factor := complex(*numbers[at + 1 : at + width]))]
        if not points or any(np.diff([at for at, _ in points]) < 0):
            raise InputError("its points do not rise")
        self._tables[numbers[0]] = points

    def transformer(self, first: Row, impedances: Row, *windings: Row) -> None:
        buses = [first.bus(at, self._grid) for at in range(len(windings))]
        status = first.code(11, "STAT", 1, ON_OFF if len(buses) == 2 else range(5))
        ratios = [
            self._ratio(first, winding, bus, winding.number(0, "WINDV", 0))
            for winding, bus in zip(windings, buses, strict=True)
        ]
        pairs = list(self._impedances(first, impedances, 1 if len(buses) == 2 else 3))
        magnetising = self._magnetising(first, impedances, windings[0], buses[0])

        def branch(at: int, to_bus: str, impedance: complex, to_ratio: float) -> Branch:
            return Branch(
                from_bus=buses[at],
                to_bus=to_bus,
                in_service=status not in (0, _WINDING_OUT[at]),
                resistance_pu=impedance.real,
                reactance_pu=impedance.imag,
                ratings_mva=windings[at].ratings(3),
                tap_ratio=ratios[at] / to_ratio,
                shift_deg=windings[at].number(2, "ANG", 0),
                to_ratio=to_ratio,
                changer=self._changer(first, windings[at], buses[at], to_ratio),
                magnetising_pu=magnetising * (at == 0),
            )

        if len(buses) == 2:
            self._grid.branches.append(
                branch(0, buses[1], pairs[0] * self._correction(windings[0], ratios[0]), ratios[1])
            )
            return
        star = f"star{len(self.windings) // 3 + 1}"
        if status:
            self._grid.bus_types[star] = LOAD_BUS
            self._grid.star_points.add(star)
            self._notes.add("Three-winding transformers became three lines to a new bus", f"{'-'.join(buses)} ({star})")
        by_pair = self._version >= 34 and first.number(21, "ZCOD", 0)
        if by_pair:  # each table then goes by its pair's ratio, as the solution of PSS/E's sample case shows
            between = (ratios[0] / ratios[1], ratios[1] / ratios[2], ratios[0] / ratios[2])
            pairs = [pairs[at] * self._correction(windings[at], between[at]) for at in range(3)]
        for at in range(3):
            factor = 1 if by_pair else self._correction(windings[at], ratios[at])
            self.windings.append(branch(at, star, factor * (pairs[at] + pairs[at - 1] - pairs[at - 2]) / 2, 1.0))

    def _own_base(self, impedances: Row, at: int) -> float:
        return max(impedances.number(at + 2, "SBASE", 0), 0.0) or self._grid.base_mva

    def _impedances(self, first: Row, row: Row, count: int) -> Iterator[complex]:
        """Between windings 1 and 2, 2 and 3, and 3 and 1, on the system's base."""
        code = first.code(5, "CZ", _SYSTEM_BASE, _IMPEDANCE_CODES)
        for at in range(0, 3 * count, 3):
            r, x = row.number(at, "R", 0), row.number(at + 1, "X")
            base = self._grid.base_mva if code == _SYSTEM_BASE else self._own_base(row, at)
            if code == _LOAD_LOSS:  # R is then in watts, and X the size of the impedance
                r, x = self._parted(r / (1e6 * base), x, "load loss (R) is more than their impedance (X)", row)
            yield complex(r, x) * (self._grid.base_mva / base)

    def _magnetising(self, first: Row, impedances: Row, winding: Row, bus: str) -> complex:
        """On the system's base, and that of the first winding's bus."""
        real, imaginary = first.number(7, "MAG1", 0), first.number(8, "MAG2", 0)
        if first.number(6, "CM", 1) != _NO_LOAD_LOSS:
            return complex(real, imaginary)
        # MAG1 is then in watts, and MAG2 the exciting current on the first winding's own MVA and kV.
        base, bus_kv, own_kv = self._own_base(impedances, 0), self._base_kv[bus], winding.number(1, "NOMV", 0)
        odd = "no-load loss (MAG1) is more than their exciting current (MAG2)"
        real, imaginary = self._parted(real / (1e6 * base), imaginary, odd, first)
        scale = bus_kv / own_kv if bus_kv and own_kv else 1.0
        return complex(real, -imaginary) * base / self._grid.base_mva * scale * scale

    def _parted(self, real: float, size: float, odd: str, row: Row) -> tuple[float, float]:
        """The two parts of a number whose real part and size are given."""
        if abs(real) > abs(size):
            self._notes.add(f"Transformers whose {odd} allows count without that loss", f"line {row.line}")
            real = 0.0
        return real, math.sqrt(size * size - real * real)

    def _control_fields(self, winding: Row) -> tuple[int, int]:
        """Of COD and RMA. Version 34 brought twelve ratings, which some programs leave out, and 35 a node."""
        twelve = self._version >= 34 and len(winding.fields) > 18
        code_at = 15 if twelve else 6
        return code_at, code_at + 2 + (twelve and self._version >= 35)

    def _correction(self, winding: Row, ratio: float) -> complex:
        if not (number := winding.number(self._control_fields(winding)[1] + 5, "TAB", 0)):
            return 1
        if number not in self._tables:
            self._notes.add(
                "Windings whose impedance correction table (TAB) is not in the file keep their impedance",
                f"line {winding.line}",
            )
            return 1
        points, factors = zip(*self._tables[number], strict=True)
        by_ratio = _TABLE_RATIOS[0] <= points[0] and points[-1] <= _TABLE_RATIOS[1]
        self._notes.add(
            "Impedance correction tables are applied at the file's tap or shift, and stay so", f"line {winding.line}"
        )
        return complex(np.interp(ratio if by_ratio else winding.number(2, "ANG", 0), points, factors))

    def _changer(self, first: Row, winding: Row, bus: str, to_ratio: float) -> TapChanger | None:
        code_at, range_at = self._control_fields(winding)
        code = winding.number(code_at, "COD", 0)
        if abs(code) not in _RATIO_CONTROLS:
            return None
        ends = (winding.number(at, key, 0) for at, key in enumerate(("RMA", "RMI"), range_at))
        nominal = self._ratio(first, winding, bus, 0)
        low, high = sorted(
            (self._ratio(first, winding, bus, end) if end else usual * nominal) / to_ratio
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
        """A voltage that is `given` for the winding, over its bus's base voltage.

        A blank is given as 0. It stands for the winding's own nominal voltage under CW 3, and else for its bus's.
        """
        code, bus_kv = first.code(4, "CW", _BUS_PU, _RATIO_CODES), self._base_kv[bus]
        nominal_kv = winding.number(1, "NOMV", 0)
        if code == _WINDING_KV:
            ratio = given / bus_kv if bus_kv else 1.0
        elif code == _WINDING_PU and nominal_kv and bus_kv:
            ratio = (given or 1.0) * (nominal_kv / bus_kv)
        else:
            ratio = given
        return ratio or 1.0

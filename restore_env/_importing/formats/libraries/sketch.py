"""From the elements that libraries have, with names of any kind and any admittance to earth, to a `GridData`."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from restore_env._basics.errors import InputError
from restore_env._importing.formats.grid_data import (
    DROPPED_CONDUCTANCES,
    ISOLATED_BUS,
    LOAD_BUS,
    SLACK_BUS,
    Apart,
    Branch,
    GridData,
    Machine,
    TapChanger,
    add_voltage,
    is_placeholder,
    is_plausible_pu,
    switchable,
)
from restore_env._importing.notes import Notes
from restore_env.case.whole import MAX_ELEMENTS

_LONGEST_NAME = 40
"""A line's name holds two of them, and must fit a case's 100 characters."""
_DISTRIBUTION_KV = 60
_UNEVEN_SHARE = 1e-3
"""Of a step. Files round each position's ratio by less."""
UNEVEN_EARTH = "These have half of their Mvar to earth at each end, which moves voltages a little from the file's"
_NEGLIGIBLE_MVA, _LEAST_MVA = 1e-9, 1e-3


def base_mva_for(highest_kv: float) -> float:
    """For a format that has no base. On 100 MVA, a distribution grid's powers would be near the solver's tolerance."""
    return 1.0 if highest_kv < _DISTRIBUTION_KV else 100.0


def given(value: Any, otherwise: float) -> float:
    """Libraries mark a figure that is left out as None, NaN or pandas' NA."""
    try:
        return otherwise if math.isnan(value) else float(value)
    except TypeError:
        return otherwise


@dataclass(frozen=True, kw_only=True)
class Pi:
    """A series impedance with an admittance to earth at each end, all behind a tap at the from end. Per unit."""

    from_bus: str | None
    to_bus: str | None
    """None for an end that is switched off."""
    series: complex
    from_earth: complex = 0j
    to_earth: complex = 0j
    ratings_mva: tuple[float, ...] = (0.0,)
    in_service: bool = True
    transformer: bool = False
    ratio: float = 1.0
    shift_deg: float = 0.0
    ratios: tuple[float, ...] = ()
    """At each position of its on-load tap changer."""

    def turned(self) -> "Pi":
        """The same two-port, with the tap at the other end."""
        square = self.ratio**2
        return replace(
            self,
            from_bus=self.to_bus,
            to_bus=self.from_bus,
            series=self.series * square,
            from_earth=self.to_earth / square,
            to_earth=self.from_earth / square,
            ratio=1 / self.ratio,
            shift_deg=-self.shift_deg,
            ratios=tuple(1 / ratio for ratio in self.ratios),
        )


def _unevenness(ratios: tuple[float, ...]) -> float:
    steps = np.diff(sorted(ratios))
    return float(np.ptp(steps) / steps.mean())


class Sketch:
    """A grid in the making. Buses are found by the library's keys, as `sketch[key]`."""

    def __init__(self, base_mva: float, frequency_hz: float | None, notes: Notes) -> None:
        self.grid, self.notes = GridData(base_mva=base_mva, frequency_hz=frequency_hz), notes
        self._names: dict[Hashable, str] = {}
        self._taken, self._added, self._machines_at = Counter[str](), Counter[str](), Counter[str]()

    def __getitem__(self, key: Hashable) -> str:
        if key not in self._names:
            raise InputError(f"bus {str(key)[:60]!r} is not among the file's buses. Add it, or correct what is on it.")
        return self._names[key]

    def get(self, key: Hashable) -> str | None:
        return self._names.get(key)

    def add_bus(self, key: Hashable, name: object, pu: float, degrees: float, *, in_service: bool = True) -> str:
        """Colons part the figures of options such as --battery, and `#` and a last `-1` number lines and units."""
        text = " ".join("".join(x if x.isprintable() else " " for x in unicodedata.normalize("NFC", str(name))).split())
        plain = re.sub(r"[:#]|-(?=\d+$)", "_", text[:_LONGEST_NAME].strip()) or "bus"
        self._names[key] = own = self._new_bus(plain, in_service)
        if own != str(name):
            self.notes.add("Buses were renamed, to be short, plain and unlike each other", f"{text[:100]} to {own}")
        add_voltage(self.grid, own, pu, degrees)
        return own

    def add_own_bus(self, kind: str, pu: float = math.nan, degrees: float = math.nan) -> str:
        """Such as a star point. Without a voltage, the import's check finds the one that balances it."""
        self._added[kind] += 1
        name = self._new_bus(f"{kind}{self._added[kind]}", True)
        add_voltage(self.grid, name, pu, degrees)
        if name not in self.grid.voltages:
            self.grid.star_points.add(name)
        return name

    def add_star_point(self, transformer: object, pu: float = math.nan, degrees: float = math.nan) -> str:
        name = self.add_own_bus("star", pu, degrees)
        self.notes.add("Three-winding transformers became three lines to a new bus", f"{name} ({_short(transformer)})")
        return name

    def _new_bus(self, wanted: str, in_service: bool) -> str:
        if len(self.grid.bus_types) == MAX_ELEMENTS:
            raise InputError(f"more than the limit of {MAX_ELEMENTS} buses. Cut out an area.")
        name = wanted
        while self._taken[name.upper()]:  # tables name buses in any case
            self._taken[wanted.upper()] += 1
            name = f"{wanted}_{self._taken[wanted.upper()]}"
        self._taken[name.upper()] = 1
        self.grid.bus_types[name] = LOAD_BUS if in_service else ISOLATED_BUS
        return name

    def place(self, bus: str, x: Any, y: Any) -> None:
        if math.isfinite(given(x, math.nan) + given(y, math.nan)):
            self.grid.coordinates[bus] = float(x), float(y)

    def add_machine(self, bus: str, label: object, *, rated_mva: Any, slack: bool = False, **figures: Any) -> None:
        """Without a rating, its figures are on its limit, else on its output."""
        self._machines_at[bus] += 1
        sizes = (given(rated_mva, 0.0), figures["max_mw"], abs(figures["output_mw"]))
        stated = (size for size in sizes if size >= _LEAST_MVA and not is_placeholder(size, figures["min_mw"]))
        base_mva = next(stated, self.grid.base_mva)
        own_id = str(self._machines_at[bus])
        self.grid.machines.append(Machine(bus=bus, id=own_id, label=_short(label), base_mva=base_mva, **figures))
        if slack and figures["in_service"] and self.grid.bus_types[bus] != ISOLATED_BUS:
            self.grid.bus_types[bus] = SLACK_BUS

    def leave_out(self, reason: str, name: object, bus: str, mw: Any, mvar: Any, unsure: complex = 0j) -> None:
        """With what it draws in the library's power flow."""
        draw = complex(given(mw, 0.0), given(mvar, 0.0))
        self.grid.apart.append(Apart(bus=bus, draw=draw, unsure=unsure, reason=reason, name=_short(name)))

    def add_branch(self, name: object, pi: Pi) -> None:
        if pi.from_bus is None or pi.to_bus is None:
            if not (pi.in_service and (pi.from_bus or pi.to_bus)):
                self.notes.add("Dropped branches that are out of service or lead nowhere", _short(name))
                return
            end = self.add_open_end(name)
            pi = replace(pi, from_bus=pi.from_bus or end, to_bus=pi.to_bus or end)
        pi, changer = self._with_changer(name, pi)
        assert pi.from_bus
        assert pi.to_bus
        one, other = pi.from_earth.imag, pi.to_earth.imag
        shared = min(one, other, key=abs) * (one * other > 0)
        charging = one + other if pi.transformer else 2 * shared
        self.grid.branches.append(
            Branch(
                from_bus=pi.from_bus,
                to_bus=pi.to_bus,
                in_service=pi.in_service,
                resistance_pu=pi.series.real,
                reactance_pu=pi.series.imag,
                charging_pu=charging,
                ratings_mva=pi.ratings_mva,
                tap_ratio=pi.ratio,
                shift_deg=pi.shift_deg,
                changer=changer,
            )
        )
        ends = (pi.from_bus, pi.to_bus)
        if pi.in_service and len(set(ends)) == 2 and ISOLATED_BUS not in (self.grid.bus_types[bus] for bus in ends):
            self._add_earth(name, pi.from_bus, (pi.from_earth - 0.5j * charging) / pi.ratio**2, pi.transformer)
            self._add_earth(name, pi.to_bus, pi.to_earth - 0.5j * charging, pi.transformer)

    def add_open_end(self, branch: object, pu: float = math.nan, degrees: float = math.nan) -> str:
        name = self.add_own_bus("open", pu, degrees)
        self.notes.add("Branches that are open at one end lead to a new bus", f"{name} ({_short(branch)})")
        return name

    def _add_earth(self, branch: object, bus: str, admittance: complex, transformer: bool) -> None:
        """What the charging, which is half at each end, leaves of an end's admittance."""
        mw, mvar = self.grid.base_mva * admittance.real, self.grid.base_mva * admittance.imag
        if abs(mw) > _NEGLIGIBLE_MVA:
            reason = DROPPED_CONDUCTANCES if transformer else "Dropped the conductances of lines, which at 1 pu draw"
            self.grid.apart.append(Apart(bus=bus, draw=mw, by_voltage=True, reason=reason))
        if abs(mvar) > _NEGLIGIBLE_MVA and (transformer or bus in self.grid.star_points):
            self.grid.apart.append(Apart(bus=bus, draw=-1j * mvar, by_voltage=True))
            if mvar > 0:  # the other end lacks as much
                self.notes.add(UNEVEN_EARTH, _short(branch))
        elif abs(mvar) > _NEGLIGIBLE_MVA:
            self.grid.shunts += switchable(bus, mvar)

    def _with_changer(self, name: object, pi: Pi) -> tuple[Pi, TapChanger | None]:
        """A case's changer has even steps at the from end, so one at the other end turns its transformer round."""
        ratios = (pi.ratio, *pi.ratios)
        if len(set(pi.ratios)) < 2:
            return pi, None
        if not all(map(is_plausible_pu, ratios)):
            self.notes.add("Tap changers with no plausible range count as fixed taps", _short(name))
            return pi, None
        pi = min(pi, pi.turned(), key=lambda way: round(_unevenness(way.ratios), 9))
        if _unevenness(pi.ratios) > _UNEVEN_SHARE:
            self.notes.add("Tap changers with uneven steps got even ones, over the same range", _short(name))
        low, high = min(pi.ratios), max(pi.ratios)
        return pi, TapChanger(low=low, high=high, step=(high - low) / (len(pi.ratios) - 1))


def _short(name: object) -> str:
    return "".join(filter(str.isprintable, str(name)))[: 2 * _LONGEST_NAME]

"""A solved file carries its own answer: at its voltages every bus balances, if the file was read rightly."""

import cmath
import math
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from restore_env._importing.building.lines import LEAST_REACTANCE_PU
from restore_env._importing.building.network import Network
from restore_env._importing.notes import Notes, power
from restore_env._jit.jit import Array
from restore_env.case.elements import Line

TOLERANCE = 0.1
"""In MW, and in Mvar."""
_NO_IMPEDANCE_PU = 1.000001e-4
"""PSS/E solves the ends of such a line as one bus, so their voltages tell nothing of its flow."""
_COARSEST_PU, _COARSEST_DEGREES = 5e-4, 5e-3
"""The rounding of the IEEE common format, the coarsest in use. Figures with fewer digits than that are exact."""
_UNSOLVED_SHARE = 0.5
"""A file is taken for unsolved if more than this share of its buses do not balance."""


@dataclass(frozen=True)
class Balance:
    checked: int
    """Buses, of which those that a line with no impedance joins count as one."""
    unexplained: dict[str, complex]
    """What each bus is short of, in MW and Mvar, the largest first."""
    flat: bool = False


def note_balance(network: Network, notes: Notes) -> None:
    found, with_unit = balance(network), {machine.bus for machine in network.machines if machine.in_service}
    listed = [f"bus {bus} ({power(short)})" for bus, short in found.unexplained.items()]
    if found.flat or not found.checked:
        notes.add("The file is unsolved, as its voltages are flat or missing, so what was read could not be checked")
    elif not listed:
        notes.add(
            f"The file is solved, and as it was read its {found.checked} buses balance within {TOLERANCE} MW and Mvar "
            "beyond its rounding"
        )
    elif all(with_unit.intersection(bus.split("+")) for bus in found.unexplained):
        notes.add(
            "At the file's own voltages, power is unexplained only at buses with units, so their outputs are likely "
            "not those of its solution. These buses lack",
            *listed,
        )
    elif len(listed) > _UNSOLVED_SHARE * found.checked:
        notes.add(
            f"The file is unsolved, or misread throughout: at its own voltages, power is unexplained at most of its "
            f"{found.checked} buses. They lack",
            *listed,
        )
    else:
        notes.add(
            "At the file's own voltages, power is unexplained at some buses, so the file was changed after it was "
            "solved, or is misread there. They lack",
            *listed,
        )


@np.errstate(all="ignore")  # a bus with no voltage is NaN, and goes unchecked with its neighbours
def balance(network: Network) -> Balance:
    """On the lines, loads and shunts as the case gets them, the machines' own outputs, and all that was left apart."""
    if len({degrees for _, degrees in network.written.values()}) <= 1:
        return Balance(0, {}, flat=True)
    index = {bus: at for at, bus in enumerate(network.buses)}
    ends = np.array([(index[x.from_bus], index[x.to_bus]) for x in network.lines], int).reshape(-1, 2).T
    series = np.array([1 / complex(x.resistance_pu, x.reactance_pu) for x in network.lines], complex)
    voltages = np.array([network.voltages.get(bus, math.nan) for bus in network.buses], complex)
    errors = _voltage_errors(network)
    _find_star_voltages(network, index, _admittance(network, ends, series), voltages)
    across = abs(voltages[ends[0]] / _taps(network) - voltages[ends[1]])
    same = across <= errors[ends[0]] + errors[ends[1]]
    joined = np.array([_has_no_impedance(x, alike) for x, alike in zip(network.lines, same, strict=True)], bool)
    series[joined] = 0
    admittance, (drawn, unsure) = _admittance(network, ends, series), _drawn(network, index, abs(voltages))
    short = drawn + network.base_mva * voltages * (admittance @ voltages).conj()
    current_errors = abs(admittance) @ errors
    np.add.at(current_errors, ends.ravel(), np.tile(across * abs(series) ** 2 * _impedance_errors(network), 2))
    unsure += (1 + 1j) * network.base_mva * abs(voltages) * current_errors
    return _by_group(network, ends[:, joined], short, unsure)


def _find_star_voltages(network: Network, index: dict[str, int], admittance: Any, voltages: Array) -> None:
    """Each is that which balances it. All that a star point draws is by admittance."""
    stars = np.array([index[bus] for bus in network.star_points], int)
    voltages[stars] = 0
    own, others = admittance.diagonal()[stars], (admittance @ voltages)[stars]
    drawn = _drawn(network, index, np.ones(len(index)))[0][stars] / network.base_mva
    voltages[stars] = -others / (own + drawn.conj())


def _taps(network: Network) -> Array:
    return np.array([cmath.rect(x.tap_ratio, math.radians(x.shift_deg)) for x in network.lines], complex)


def _has_no_impedance(line: Line, same_voltage: bool) -> bool:
    size = abs(complex(line.resistance_pu, line.reactance_pu))
    return (line.tap_ratio, line.shift_deg) == (1, 0) and size <= (
        _NO_IMPEDANCE_PU if same_voltage else LEAST_REACTANCE_PU
    )


def _admittance(network: Network, ends: Array, series: Array) -> Any:
    from scipy.sparse import coo_array

    taps = _taps(network)
    own, (one, other) = series + 0.5j * np.array([x.charging_pu for x in network.lines]), ends
    entries = np.concatenate([own / abs(taps) ** 2, -series / taps.conj(), -series / taps, own])
    places = np.concatenate([one, one, other, other]), np.concatenate([one, other, one, other])
    return coo_array((entries, places), shape=(len(network.buses),) * 2).tocsr()


def _drawn(network: Network, index: dict[str, int], pu: Array) -> tuple[Array, Array]:
    """By all but the lines, and how unsure that is."""
    drawn, unsure = np.zeros(len(index), complex), np.zeros(len(index), complex)
    for bus, size in network.loads.items():
        drawn[index[bus]] += complex(*size)
    for machine in network.machines:
        if machine.in_service:
            drawn[index[machine.bus]] -= complex(machine.output_mw, machine.output_mvar)
    for bank in network.shunts:
        at = index[bank.bus]
        drawn[at] -= 1j * bank.given_mvar * pu[at] ** 2
        unsure[at] += 1j * bank.unstated * max(bank.max_mvar, -bank.min_mvar) * max(pu[at], 1.0) ** 2
    for item in network.apart:
        drawn[index[item.bus]] += item.draw * (pu[index[item.bus]] ** 2 if item.by_voltage else 1)
        unsure[index[item.bus]] += item.unsure
    return drawn, unsure


def _voltage_errors(network: Network) -> Array:
    """How far each bus's voltage, in pu, may be from what the file has rounded it to."""
    pu, degrees = np.array([network.written.get(bus, (1.0, 0.0)) for bus in network.buses]).T
    return np.hypot(_rounding(pu, _COARSEST_PU), pu * np.radians(_rounding(degrees, _COARSEST_DEGREES)))


def _impedance_errors(network: Network) -> Array:
    """Some programs solve with more digits than the five or six decimals that they write."""
    figures = np.array([(x.resistance_pu, x.reactance_pu) for x in network.lines]).reshape(-1, 2)
    fits = [(figures == figures.round(decimals)).all(1) for decimals in (5, 6)]
    return math.sqrt(2) * np.select(fits, [5e-6, 5e-7])


def _rounding(column: Array, coarsest: float) -> Array:
    """Half a unit of each figure's last digit. A column is written to so many decimals, or so many digits in all."""
    figures = [Decimal(repr(value)).normalize() for value in column.tolist()]
    digits = max(len(figure.as_tuple().digits) for figure in figures)
    finest = min(figure.adjusted() + 1 - len(figure.as_tuple().digits) for figure in figures)
    last = [max(finest, figure.adjusted() + 1 - digits) if figure else finest for figure in figures]
    return np.minimum(0.5 * 10.0 ** np.array(last), coarsest)


def _by_group(network: Network, joining: Array, short: Array, unsure: Array) -> Balance:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(joining.shape[1]), joining), shape=(len(network.buses),) * 2)
    count, groups = connected_components(links, directed=False)
    names: list[list[str]] = [[] for _ in range(count)]
    for bus, group in zip(network.buses, groups, strict=True):
        names[group].append(bus)
    total, leeway = np.zeros(count, complex), np.full(count, (1 + 1j) * TOLERANCE)
    np.add.at(total, groups, short)
    np.add.at(leeway, groups, unsure)
    off = np.flatnonzero((abs(total.real) > leeway.real) | (abs(total.imag) > leeway.imag))
    unexplained = {"+".join(names[at]): complex(total[at].round(3)) for at in off[np.argsort(-abs(total[off]))]}
    return Balance(int(np.isfinite(total).sum()), unexplained)

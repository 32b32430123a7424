"""What a RAW file's HVDC links draw at their buses. A case holds none, and the file states only their settings."""

import math

import numpy as np

from restore_env._importing.formats.grid_data import GridData, leave_out_link
from restore_env._importing.formats.psse.rows import Row

_POWER, _CURRENT = 1, 2
"""What a line-commutated link's SETVL is: MW or amperes. 0 is for one that is blocked."""
_HOLDS_KV, _HOLDS_MW = 1, 2
_FIXED_POWER_FACTOR = 2
_ROUNDS = 30
"""Of working out a link's currents from its voltages and back. Each gains a digit where the losses are a tenth."""
_SURE_SHARE = 0.005
"""How far a link's power may be from what its settings give. On PSS/E's sample case it is within 0.3% of its MW."""


class Links:
    def __init__(self, grid: GridData) -> None:
        self._grid = grid

    def two_terminal(self, first: Row, rectifier: Row, inverter: Row) -> None:
        if not (mode := first.code(1, "MDC", 0, range(3))):
            return
        ohms, setting, held_kv = (first.number(at, key) for at, key in enumerate(("RDC", "SETVL", "VSCHD"), 2))
        # The voltage is held so many ohms from the inverter, and a power at the rectifier, or if negative the inverter.
        compounding, ka = first.number(6, "RCOMP", 0), abs(setting) / 1e3
        for _ in range(_ROUNDS * (mode == _POWER)):
            ka = abs(setting) / (held_kv + ka * (ohms * (setting > 0) - compounding))
        inverter_kv = held_kv - compounding * ka
        self._converter(first, rectifier, inverter_kv + ohms * ka, ka)
        self._converter(first, inverter, inverter_kv, -ka)

    def multi_terminal(self, first: Row, *rows: Row) -> None:
        """Its converters, its own buses and the lines between those. On each pole one converter holds the voltage."""
        if not (mode := first.code(4, "MDC", 0, range(3))):
            return
        count, nodes = int(first.number(1, "NCONV")), int(first.number(2, "NDCBS"))
        converters, own_buses, lines = rows[:count], rows[count : count + nodes], rows[count + nodes :]
        place = {row.number(0, "IDC"): at for at, row in enumerate(own_buses)}
        feeding = {row.number(1, "IB", 0): at for at, row in enumerate(own_buses)}
        siemens = np.zeros((nodes, nodes))
        for line in lines:
            ends = [place[abs(line.number(at, "IDC"))] for at in range(2)]
            ohms = line.number(min(4, max(len(line.fields) - 2, 3)), "RDC")  # older versions have no MET before it
            siemens[np.ix_(ends, ends)] += np.array([[1, -1], [-1, 1]]) / ohms
        at = np.array([feeding[row.number(0, "IB")] for row in converters])
        holders = first.number(5, "VCONV"), first.number(7, "VCONVN", 0)
        holds = np.array([row.number(0, "IB") in holders for row in converters])
        settings, equations = np.array([row.number(12, "SETVL") for row in converters]), siemens.copy()
        equations[at[holds]], kv = np.eye(nodes)[at[holds]], np.full(nodes, abs(settings[holds][0]))
        for _ in range(_ROUNDS):
            given = np.zeros(nodes)
            given[at] = np.where(holds, abs(settings), settings / (kv[at] if mode == _POWER else 1e3))
            kv = np.linalg.lstsq(equations, given)[0]
        for row, node in zip(converters, at, strict=True):
            self._converter(first, row, kv[node], (siemens @ kv)[node])

    def _converter(self, first: Row, row: Row, kv: float, ka: float) -> None:
        """A line-commutated one, whose current is negative if it inverts. It draws Mvar either way."""
        bus, bridges = row.bus(0, self._grid), row.number(1, "NB")
        ohms, reactance = row.number(4, "RC"), row.number(5, "XC")
        ac_kv = row.number(6, "EBAS") * row.number(7, "TR", 1) / row.number(8, "TAP", 1)
        ac_kv *= abs(self._grid.voltages.get(bus, 1))
        ideal_kv = 3 * math.sqrt(2) / math.pi * bridges * ac_kv
        mw = (kv + 2 * bridges * ohms * ka) * ka
        # The cosines of the angles at which a commutation begins and ends, and Kimbark's Mvar between them.
        middle, half = abs(kv + 2 * bridges * ohms * ka) / ideal_kv, reactance * abs(ka) / (math.sqrt(2) * ac_kv)
        begins, ends = (math.acos(min(max(cosine, 0.0), 1.0)) for cosine in (middle + half, middle - half))
        rise = math.cos(2 * begins) - math.cos(2 * ends)
        swept = 2 * (ends - begins) + math.sin(2 * begins) - math.sin(2 * ends)
        mvar = abs(mw) * (swept / rise if rise > 1e-9 else math.tan(begins))
        unsure = (1 + 1j) * _SURE_SHARE * abs(mw)
        leave_out_link(self._grid, first.text(0), bus, complex(mw, mvar), unsure)

    def voltage_source(self, first: Row, *ends: Row) -> None:
        """One end sets the MW that it feeds to its bus, and the other the voltage of the link."""
        kinds = [end.number(1, "TYPE", 0) for end in ends]
        if not first.number(1, "MDC", 1) or sorted(kinds) != [_HOLDS_KV, _HOLDS_MW]:
            return
        setter, holder = ends[kinds.index(_HOLDS_MW)], ends[kinds.index(_HOLDS_KV)]
        ohms, held_kv, fed_mw, ka = first.number(2, "RDC"), holder.number(3, "DCSET"), setter.number(3, "DCSET"), 0.0
        for _ in range(_ROUNDS):
            ka = (fed_mw + _loss_mw(setter, ka)) / (held_kv - ohms * ka)
        for end, mw in ((setter, -fed_mw), (holder, held_kv * ka + _loss_mw(holder, ka))):
            most, least = end.number(11, "MAXQ", 9999), end.number(12, "MINQ", -9999)
            if end.number(2, "MODE", 1) == _FIXED_POWER_FACTOR:
                factor = end.number(4, "ACSET", 1)
                most = least = -mw * math.sqrt(1 - factor * factor) / factor
            unsure = complex(_SURE_SHARE * abs(mw), _SURE_SHARE * abs(mw) + (most - least) / 2)
            leave_out_link(self._grid, first.text(0), end.bus(0, self._grid), complex(mw, -(most + least) / 2), unsure)


def _loss_mw(end: Row, ka: float) -> float:
    return max(end.number(5, "ALOSS", 0) / 1e3 + end.number(6, "BLOSS", 0) * abs(ka), end.number(7, "MINLOSS", 0) / 1e3)

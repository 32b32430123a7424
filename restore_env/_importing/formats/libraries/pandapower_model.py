"""A pandapower net after its own power flow: its tables, its results and the buses that switches have joined."""

import math
import numbers
from collections.abc import Iterator
from typing import Any

from restore_env._importing.formats.libraries.sketch import Sketch, given
from restore_env._importing.notes import Notes

Row = dict[str, Any]
_MODEL_OPTIONS = ("trafo_model", "trafo3w_losses", "switch_rx_ratio", "consider_line_temperature")
_LIMIT_OPTIONS = ("enforce_q_lims", "enforce_p_lims")
"""These two kinds of a net's own options for its power flow are followed."""
_UNUSED_OPTIONS = ("distributed_slack", "tdpf", "neglect_open_switch_branches")
"""These change a power flow too, and are only noted."""


def text(cell: Any) -> str:
    """A cell as words. A name may be a number, and an empty cell is None, NaN or pandas' NA."""
    if isinstance(cell, numbers.Real):
        return "" if math.isnan(cell) else f"{cell:.15g}"
    return cell.strip() if isinstance(cell, str) else ""


def all_phases(row: Row) -> complex:
    return sum(complex(row[f"p_{phase}_mw"], row[f"q_{phase}_mvar"]) for phase in "abc")


class Model:
    """The sketch's keys are rows of pandapower's own matrix of buses, in which closed switches have joined them."""

    def __init__(self, net: Any, notes: Notes) -> None:
        self.net = net
        self.notes = notes
        self.sketch = Sketch(net.sn_mva, float(net.f_hz), notes)
        self.solved = _solve(net, notes)
        self.matrix_row = net._pd2ppc_lookups["bus"]

    def rows(self, table: str) -> Iterator[tuple[int, Row]]:
        if table in self.net:
            yield from self.net[table].to_dict("index").items()

    def voltage(self, matrix_row: int) -> tuple[float, float]:
        from pandapower.pypower.idx_bus import BUS_TYPE, NONE, VA, VM

        bus = self.net._ppc["bus"][matrix_row]
        return (float(bus[VM]), float(bus[VA])) if self.solved and bus[BUS_TYPE] != NONE else (math.nan, math.nan)

    def bus(self, index: int) -> str:
        return self.sketch[self.matrix_row[index] if index in self.net.bus.index else f"{index}"]

    def is_solved_at(self, bus: int) -> bool:
        return not math.isnan(self.voltage(self.matrix_row[bus])[0])

    def result(self, table: str, index: int, bus: int, otherwise: complex) -> complex:
        """An element's MW and Mvar in the power flow, where that has a solution."""
        if not self.is_solved_at(bus):
            return complex(otherwise)
        found = self.net[f"res_{table}"].loc[index]
        return complex(given(found.get("p_mw"), otherwise.real), given(found.get("q_mvar"), otherwise.imag))


def _solve(net: Any, notes: Notes) -> bool:
    """That also builds the matrices, even where it finds no solution."""
    import pandapower

    options, net.user_pf_options = net.get("user_pf_options") or {}, {}
    for key in filter(options.get, _UNUSED_OPTIONS):
        notes.add("pandapower's power flow was run without these options of the net", key)
    live = net.bus.index[net.bus.in_service]
    units = net.gen[net.gen.in_service & net.gen.bus.isin(live)]
    fed = units.slack.any() or (net.ext_grid.in_service & net.ext_grid.bus.isin(live)).any()
    if not fed and len(units):
        net.gen.loc[units.p_mw.fillna(0.0).idxmax(), "slack"] = True
    stand_in = None if fed or len(units) else pandapower.create_ext_grid(net, live[0])
    try:
        own = {key: options[key] for key in (*_MODEL_OPTIONS, *_LIMIT_OPTIONS) if key in options}
        pandapower.runpp(net, numba=False, lightsim2grid=False, voltage_depend_loads=False, max_iteration=30, **own)
    except pandapower.LoadflowNotConverged:
        notes.add("pandapower's own power flow finds no solution")
        return False
    finally:
        net.ext_grid = net.ext_grid[net.ext_grid.index != stand_in]
    return stand_in is None

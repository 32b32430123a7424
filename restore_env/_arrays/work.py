"""What the stages of a step hand to each other, and every module's scratch space."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from restore_env._arrays.grid import Grid, move_size, state_size
from restore_env._arrays.layout import FIRST_SETPOINT, MOST_LIMITS
from restore_env._compiling.bundle import Bundle
from restore_env._compiling.jit import Array, record
from restore_env._governors.stages import VARIABLE
from restore_env._governors.table import MOST_VARIABLES

MEMO_ENTRIES = 2**14

RESPONSE = record("", "nadir_hz nadir_time_s zenith_hz rocof_hz_per_s residual_hz")
OUTCOME = record(
    "failed_island balanced whole secure settled simulations",
    "disturbance_mw switched_mw loss_change_mw storage_step_mw violation error",
)
"""`error` is the share by which the step's blocks are taken to be off their forecast: 0 outside `transition`."""
FAULT = record("reason element", "needed_mw allowed_mw")
"""`element` is the line of a `RATING`, or the unit of a refused dispatch."""
ISLAND = record("index machines leaders batteries", "swing_rate damping fastest_s")
"""The island in focus. `swing_rate` is Hz/s per MW of imbalance and `damping` MW/Hz."""
ISLAND_STEP = record(
    "group attempts voltages_fail secure",
    "turn picked_mw switched_mw loss_change_mw nadir_hz limit_mw allowance_mw best_mw safest_mw most_mw",
)
"""What a step does to an island as it was before the step's ties; but `voltages_fail` is of one as it is after them.

`turn` is the angle by which a tie has turned it. From `limit_mw` on, the fields are `choose_setpoints`': its secure
step, what it allows for losses, and three candidates for the storage step.
"""
MACHINE = record(
    "unit leader", "rating_mva copies rest mechanical_mw share_mw room_up room_down reference reach_up reach_down"
)
"""An online unit in one step. `room` is the MW to its valve's stops, and `reach` how much of that was used."""
RELIEF = record("movers free limits", "shortfall")
MOVER = record("source free", "wish")
"""A source with some range. `wish` is what it would give without that, and it is `free` while the two are the same."""
LIMIT = record("line", "sign price rate overlap")
LAG = record("battery", "rate step_mw")
SOURCE = record("bus", "low high target spread mw")
NODE = record(
    "live status given",
    "susceptance share setpoint least most rating reactive spring",
    "voltage saved scheduled power admittance",
)
"""A bus in an AC power flow, in pu. It gives `scheduled`, its `share` of the power that balances the island, and its
units' `reactive`; in a solution that adds up to `power`. `given` is set once its setpoint is dealt with."""
NETWORK = record("buses lines controls steps positive", "shared saved_shared")
CONTROL = record("bus shunt slot fixed decided", "value wanted best low high scale effect")
"""A setpoint in pu, or a shunt in Mvar. `effect` is the reactive power, in pu, that a change of 1 puts in."""
VOLTAGES = record(
    "checked solved lowest_bus highest_bus excess_bus", "lowest_pu highest_pu excess_pu losses_pu spare_mw"
)
"""`excess_pu` is the most reactive power that some bus's units give beyond their limits, with its sign."""
BLOCK = record("", "a b c d")
MEMO = np.dtype([("key", "u8"), ("reach_up", "f8"), ("reach_down", "f8"), ("response", "f8", 5)], align=True)


@dataclass(frozen=True)
class _Of:
    """An array's type, and the names of its lengths among `_lengths`."""

    dtype: Any
    shape: str


_HANDED_ON = {
    # A transition leaves these for its caller. `faults` has the first operator's orders, the setpoints, the other
    # operators' orders, and three more.
    "outcome": _Of(OUTCOME, "one"),
    "response": _Of(RESPONSE, "one"),
    "violations": _Of(float, "limits"),
    "faults": _Of(FAULT, "faults"),
    "dispatch_faults": _Of(FAULT, "origins"),
    "control_faults": _Of(FAULT, "controls"),
    "voltages": _Of(VOLTAGES, "one"),
    "islands": _Of(ISLAND_STEP, "origins"),
    "apart": _Of(np.int64, "buses"),
    "inside": _Of(np.bool_, "buses"),
    # `gather` describes an island for the simulator. `levers` bound its batteries' steps.
    "island": _Of(ISLAND, "one"),
    "machines": _Of(MACHINE, "units"),
    "leaders": _Of(MACHINE, "units"),
    "lags": _Of(LAG, "batteries"),
    "levers": _Of(SOURCE, "batteries"),
    # `balance` poses a dispatch, which poses DC flows.
    "sources": _Of(SOURCE, "sources"),
    "demand_mw": _Of(float, "buses"),
    "injection_mw": _Of(float, "buses"),
    "angle": _Of(float, "buses"),
    # On a large grid the dispatch poses a relief. `slopes` has a row per limit and a column per mover.
    "relief": _Of(RELIEF, "one"),
    "movers": _Of(MOVER, "movers"),
    "limits": _Of(LIMIT, "movers"),
    "slopes": _Of(float, "movers movers"),
    "effects": _Of(float, "movers"),
    # `hold_voltage` poses an AC power flow.
    "network": _Of(NETWORK, "one"),
    "nodes": _Of(NODE, "nodes"),
    "controls": _Of(CONTROL, "controls"),
    # The voltage control and the dispatch of a small grid each pose a projection.
    "point": _Of(float, "unknowns"),
    "scale": _Of(float, "unknowns"),
    "normal": _Of(float, "unknowns"),
}
SCRATCH = {
    "flows": {
        "pivot": _Of(float, "buses"),
        "factor": _Of(float, "entries"),
        "correction": _Of(float, "buses"),
        "closed": _Of(float, "lines"),
        "grounding": _Of(float, "buses"),
    },
    "relief": {"factor": _Of(float, "movers movers"), "change": _Of(float, "movers")},
    "lumping": {"table": _Of(record("key leader"), "kinds")},
    "ties": {"source": _Of(np.int64, "buses"), "progress": _Of(record("flows_solved"), "one")},
    "trimming": {
        "move": _Of(float, "move"),
        "groups": _Of(np.int64, "parts seats"),
        "causes": _Of(FAULT, "parts seats"),
    },
    "voltage": {"worst": _Of(VOLTAGES, "one")},
    "transition": {"worst": _Of(RESPONSE, "one")},
    "projection": dict.fromkeys(("basis", "triangle"), _Of(float, "unknowns unknowns"))
    | dict.fromkeys(("residual", "coordinates", "shift", "multiplier"), _Of(float, "unknowns")),
    "newton": {
        "buses": _Of(np.uint64, "nodes"),
        "lines": _Of(np.uint64, "branches"),
        "diagonal": _Of(BLOCK, "nodes"),
        "lower": _Of(BLOCK, "blocks"),
        "upper": _Of(BLOCK, "blocks"),
        "step": _Of(complex, "nodes"),
        "sharing": _Of(complex, "nodes"),
    },
    "steering": {"change": _Of(complex, "nodes"), "pull": _Of(float, "nodes")},
    "simulator": {"variables": _Of(VARIABLE, "variables")},
    "memo": {"answers": _Of(MEMO, "memo"), "no_trace": _Of(float, "none")},
    "greedy": {
        "barred": _Of(np.bool_, "state"),
        "tried": _Of(np.bool_, "units"),
        "hops": _Of(float, "buses"),
        "way_in": _Of(np.int64, "buses"),
        "probe": _Of(float, "state"),
        "ahead": _Of(float, "state"),
        "further": _Of(float, "state"),
        "ahead_move": _Of(float, "move"),
    },
}
"""By the one module that may touch it, which knows it as `work.flows_pivot` and so on."""
_ARRAYS = _HANDED_ON | {f"{owner}_{name}": of for owner, own in SCRATCH.items() for name, of in own.items()}


class Work(Bundle, **{name: (of.dtype, len(of.shape.split())) for name, of in _ARRAYS.items()}):
    """One per thread. Results never depend on its past."""


def _lengths(grid: Grid) -> dict[str, int]:
    units, batteries = len(grid.units), len(grid.batteries)
    rated, banded = math.isfinite(grid.spec[0]["lowest_rating_mw"]), int(grid.spec[0]["banded"])
    controls = (units + len(grid.shunts)) * banded
    return {
        "none": 0,
        "one": 1,
        "buses": len(grid.bus_order),
        "entries": len(grid.entry_row),
        "units": units,
        "batteries": batteries,
        "sources": units + batteries,
        # Pages of the square arrays are touched only as limits bind, so their size costs no memory until then.
        "movers": (units + batteries + 2) * rated,
        "unknowns": max((units + batteries + 1) * rated, (controls + 2) * banded),
        "lines": len(grid.lines),
        "origins": len(grid.origins),
        "kinds": 3 * units,
        "parts": FIRST_SETPOINT,
        "seats": int(grid.spec[0]["operators"]),
        "nodes": len(grid.bus_order) * banded,
        "branches": len(grid.branches),
        "blocks": len(grid.entry_row) * banded,
        "controls": controls,
        "limits": MOST_LIMITS,
        "faults": FIRST_SETPOINT * int(grid.spec[0]["operators"]) + batteries + 3,
        "variables": 1 + MOST_VARIABLES * units + batteries,
        "state": state_size(grid),
        "move": move_size(grid),
    }


def build_work(grid: Grid, *, memo: Array | None = None) -> Work:
    """For grids of this shape. `memo` is one to share, or an empty one that makes every simulation fresh."""
    lengths = _lengths(grid) | {"memo": MEMO_ENTRIES if memo is None else 0}
    arrays = {name: np.zeros([lengths[key] for key in of.shape.split()], of.dtype) for name, of in _ARRAYS.items()}
    arrays["inside"][:] = True
    return Work(members=1, **arrays | ({} if memo is None else {"memo_answers": memo}))


def new_memo(entries: int = MEMO_ENTRIES) -> Array:
    return np.zeros(entries, MEMO)

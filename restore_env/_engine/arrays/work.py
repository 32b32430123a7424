"""What the stages of a step hand to each other, and every module's scratch space."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from restore_env._engine.arrays.grid import Grid, move_size, state_size
from restore_env._engine.arrays.layout import FIRST_SETPOINT, INNER_STATES, MOST_LIMITS, TIE_GAP
from restore_env._engine.arrays.records import (
    BLOCK,
    CAUSES,
    CONTROL,
    COUPLING,
    DROOP,
    EVENT,
    FAULT,
    HOLD_SEARCH,
    ISLAND,
    ISLAND_STEP,
    LAG,
    LIMIT,
    LINK,
    MACHINE,
    MEMO,
    MOVER,
    NETWORK,
    NODE,
    OUTCOME,
    PROBLEM,
    RELIEF,
    RESPONSE,
    SOURCE,
    STAGE,
    STARTUP_MOVE,
    STEP_EVENTS,
    TIE_AIM,
    VOLTAGES,
    WATCH,
)
from restore_env._governors.stages import VARIABLE
from restore_env._governors.table import GOVERNOR_RECORD, MODEL_COUNT, MOST_VARIABLES
from restore_env._jit.bundle import Bundle
from restore_env._jit.jit import Array, record
from restore_env._jit.lanes import WIDTH, in_lanes, whole_strides

MEMO_ENTRIES = 2**14
_CACHE_LINE = 64
MOST_WATCHED = 256
"""Limits in one steering problem. Steps that were mended on public grids of up to 2,869 buses had at most 201."""


@dataclass(frozen=True)
class _Of:
    """An array's type, and the names of its lengths among `_lengths`."""

    dtype: Any
    shape: str


def _packs(name: str, count: str, *, single: bool) -> dict[str, _Of]:
    records = {"governors": GOVERNOR_RECORD, "machines": MACHINE, "errors": record("", "added own")}
    arrays = {f"{name}_{key}": _Of(in_lanes(plain, single=single), count) for key, plain in records.items()}
    return arrays | {f"{name}_variables": _Of(in_lanes(VARIABLE, single=single), f"{count} governor_variables")}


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
    # With a band, a step that switches has figures and voltages for the states inside it, and the first as a state.
    "inner_pu": _Of(float, "inner_states nodes"),
    "inner_figures": _Of(VOLTAGES, "inner_states"),
    "prepared": _Of(float, "ac_state"),
    "islands": _Of(ISLAND_STEP, "origins"),
    "apart": _Of(np.int64, "buses"),
    "inside": _Of(np.bool_, "buses"),
    # And these in a case with events. `shed_by` has the source whose trip shed a block, and `before_trips` a state.
    "step_events": _Of(STEP_EVENTS, "one"),
    "events": _Of(EVENT, "sources"),
    "shed_by": _Of(np.int64, "loads"),
    "before_trips": _Of(float, "state"),
    # `assume_corner` says how the truth is taken to differ from the forecast.
    "draw_errors": _Of(complex, "loads"),
    "late": _Of(np.bool_, "units"),
    "failing": _Of(np.bool_, "units"),
    # `gather` describes an island for the simulator. `levers` bound the steps of its `lags`, the following batteries.
    "island": _Of(ISLAND, "one"),
    "machines": _Of(MACHINE, "units"),
    "leaders": _Of(MACHINE, "units"),
    "lags": _Of(LAG, "batteries"),
    "droops": _Of(DROOP, "batteries"),
    "stages": _Of(STAGE, "relays"),
    "levers": _Of(SOURCE, "batteries"),
    # `balance` poses a dispatch, which poses DC flows.
    "sources": _Of(SOURCE, "sources"),
    "demand_mw": _Of(float, "buses"),
    "injection_mw": _Of(float, "buses"),
    "angle": _Of(float, "buses"),
    # The dispatch poses a relief. `slopes` has a row per limit and a column per mover.
    "relief": _Of(RELIEF, "one"),
    "movers": _Of(MOVER, "movers"),
    "limits": _Of(LIMIT, "movers"),
    "slopes": _Of(float, "movers movers"),
    "effects": _Of(float, "movers"),
    # `hold_voltage` poses an AC power flow.
    "network": _Of(NETWORK, "one"),
    "nodes": _Of(NODE, "nodes"),
    "causes": _Of(CAUSES, "nodes"),
    "links": _Of(LINK, "branches"),
    "link_of": _Of(np.int64, "branches"),
    "controls": _Of(CONTROL, "controls"),
    "output_ranges": _Of(record("", "low high"), "ac_sources"),
    "tie_aims": _Of(TIE_AIM, "branches"),
    # `foresee` lists the limits that a move would miss, by more than each kind and element is `allowed` to.
    "missed": _Of(WATCH, "missed"),
    "allowed": _Of(float, "limit_kinds ac_elements"),
    # `watch_slopes` has a row per watched limit and a column per control. They pose a problem.
    "problem": _Of(PROBLEM, "one"),
    "watched": _Of(WATCH, "rows"),
    "watch_slopes": _Of(float, "rows columns"),
    "least_move": _Of(float, "columns"),
    "most_move": _Of(float, "columns"),
    "move": _Of(float, "columns"),
    # Where it fails: how much each line adds to that, and a MW and a Mvar that is drawn at each bus.
    "line_harm": _Of(float, "branches"),
    "harm": _Of(complex, "nodes"),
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
    "forming": {"shares": _Of(SOURCE, "batteries")},
    "lumping": {"table": _Of(record("key leader"), "kinds")},
    "ties": {"way_in": _Of(np.int64, "buses"), "progress": _Of(record("flows_solved"), "one")},
    "trimming": {
        "move": _Of(float, "move"),
        "groups": _Of(np.int64, "parts seats"),
        "causes": _Of(FAULT, "parts seats"),
    },
    "waiting": {
        "movers": _Of(STARTUP_MOVE, "units"),
        "count": _Of(np.int64, "one"),
        "surplus_mw": _Of(float, "origins"),
        "searches": _Of(HOLD_SEARCH, "two"),
        "reasons": _Of(np.int64, "two units"),
        "held": _Of(record("unit reason"), "two units"),
    },
    "trips": {
        "before": _Of(float, "state"),
        "move": _Of(float, "move"),
        "blocks": _Of(np.int64, "loads"),
    },
    "events": {
        "response": _Of(RESPONSE, "one"),
        "voltages": _Of(VOLTAGES, "one"),
        "faults": _Of(FAULT, "faults"),
        "control_faults": _Of(FAULT, "controls"),
        "dispatch_faults": _Of(FAULT, "origins"),
    },
    "voltage": {
        "worst": _Of(VOLTAGES, "one"),
        "first_found": _Of(VOLTAGES, "one"),
        "first_end": _Of(float, "ac_state"),
    },
    "transition": {"worst": _Of(RESPONSE, "one")},
    "adjusting": {"outputs": _Of(SOURCE, "ac_sources")},
    "collapse": {"change": _Of(complex, "nodes")},
    "switching_controls": {"outputs": _Of(SOURCE, "ac_sources")},
    "droop": {"shares": _Of(SOURCE, "ac_sources")},
    "inner_states": {"move": _Of(float, "ac_move"), "figures": _Of(VOLTAGES, "inner_states")},
    "newton": {
        "buses": _Of(np.uint64, "nodes"),
        "diagonal": _Of(BLOCK, "nodes"),
        "lower": _Of(BLOCK, "blocks"),
        "upper": _Of(BLOCK, "blocks"),
        "couplings": _Of(COUPLING, "blocks"),
        "step": _Of(complex, "nodes"),
        "sharing": _Of(complex, "nodes"),
    },
    "missed_limits": {"change": _Of(complex, "nodes"), "pull": _Of(float, "nodes")},
    "recovery": {"start": _Of(record("status", "reactive shared", "voltage"), "nodes")},
    "pricing": dict.fromkeys(("overlap", "factor"), _Of(float, "rows rows"))
    | dict.fromkeys(("gradient", "direction", "column"), _Of(float, "rows"))
    | dict.fromkeys(("wish", "wish_rate", "free", "masked"), _Of(float, "columns"))
    | {"binding": _Of(np.int64, "rows"), "stretches": _Of(record("", "start stop bend"), "stretches")},
    "simulator": {"plain": _Of(VARIABLE, "plain_variables"), "models": _Of(np.int64, "packs")}
    | _packs("packed", "packs", single=False)
    | _packs("single", "one", single=True),
    "memo": {"answers": _Of(MEMO, "memo"), "no_trace": _Of(float, "none")},
    "single_steps": {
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
    ac_dispatch, packs = int(grid.spec[0]["ac_dispatch"]), units // WIDTH + MODEL_COUNT
    buses, lines = len(grid.bus_order), len(grid.lines)
    controls = units * (banded + ac_dispatch) + len(grid.shunts) + len(grid.taps)
    controls += batteries * banded * int(grid.spec[0]["forming"])
    rows, columns = min(2 * (buses + 2 * lines) + 16, MOST_WATCHED) * banded, whole_strides(controls)
    return {
        "none": 0,
        "one": 1,
        "two": 2,
        "buses": buses,
        "entries": len(grid.entry_row),
        "loads": len(grid.loads),
        "units": units,
        "batteries": batteries,
        "sources": units + batteries,
        # Pages of the square arrays are touched only as limits bind, so their size costs no memory until then.
        "movers": (units + batteries + 2) * (rated or int(grid.spec[0]["ac_rated"])),
        "lines": lines,
        "relays": len(grid.relays),
        "origins": len(grid.origins),
        "kinds": 3 * units,
        "parts": FIRST_SETPOINT,
        "seats": int(grid.spec[0]["operators"]),
        "nodes": buses * banded,
        "ac_elements": max(buses, lines) * banded,
        "ac_sources": (units + batteries) * banded,
        "ac_state": state_size(grid) * banded,
        "ac_move": move_size(grid) * banded,
        "inner_states": INNER_STATES,
        "limit_kinds": TIE_GAP + 1,
        "missed": (2 * buses + 4 * lines + 2) * banded,
        "rows": rows,
        "columns": columns,
        "stretches": rows + columns,
        "branches": len(grid.branches),
        "blocks": len(grid.entry_row) * banded,
        "controls": controls,
        "limits": MOST_LIMITS,
        "faults": FIRST_SETPOINT * int(grid.spec[0]["operators"]) + batteries + 3,
        "packs": packs,
        "plain_variables": 1 + batteries,
        "governor_variables": MOST_VARIABLES,
        "state": state_size(grid),
        "move": move_size(grid),
    }


def _zeros(shape: list[int], dtype: Any) -> Array:
    """Lanes begin on a cache line, so that none straddles two."""
    size = np.dtype(dtype).itemsize
    if size % (8 * WIDTH):
        return np.zeros(shape, dtype)
    raw = np.zeros(math.prod(shape) * size + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.ctypes.data % _CACHE_LINE)


def build_work(grid: Grid, *, memo: Array | None = None) -> Work:
    """For grids of this shape. `memo` is one to share, or an empty one that makes every simulation fresh."""
    lengths = _lengths(grid) | {"memo": MEMO_ENTRIES if memo is None else 0}
    arrays = {name: _zeros([lengths[key] for key in of.shape.split()], of.dtype) for name, of in _ARRAYS.items()}
    arrays["inside"][:] = True
    return Work(members=1, **arrays | ({} if memo is None else {"memo_answers": memo}))


def new_memo(entries: int = MEMO_ENTRIES) -> Array:
    return np.zeros(entries, MEMO)

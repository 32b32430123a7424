"""The arrays of a beam search."""

from typing import Any, NamedTuple

import numpy as np

from planners.search.responses import responses
from restore_env.compiled import Bundle, CompiledCase, layout, new_move, record

SETTINGS = record("aim guarded fitting flags lines units loads rest", "battery_urge thrift")
"""`lines`, `units` and `loads` say how many choices of each kind a node is expanded with, and `rest` for
how many steps an element that a rating or a voltage stopped is left alone. `battery_urge` is weight that the
estimate adds to each battery, for the pick-ups that it makes possible."""
REST_STEPS = 6
NODE = record("key parent", "limit_mw step_up_mw bank_mw failed_mw")
"""`key` hashes what is on and when units started. `bank_mw` is the batteries' room to step up."""
CHILD = record("key parent line load unit battery", "score delay disturbance_mw bank_mw")
FORECAST = record(
    "next_free", "inertia response limit_mw most_bank_mw step_up_mw cranking_mw floor_mw mw plain_mw weight"
)
"""One future step of the relaxed schedule."""
PLACE = record("live_at hops via")
"""A bus in the relaxed schedule: when it is live, and its distance and first neighbour towards what is."""


class Beam(
    Bundle,
    settings=(SETTINGS, 1),
    nodes=(NODE, 1),
    states=(np.float64, 2),
    rest_until=(np.int32, 2),
    next_nodes=(NODE, 1),
    next_states=(np.float64, 2),
    next_rest_until=(np.int32, 2),
    next_moves=(np.float64, 2),
    children=(CHILD, 1),
    forecast=(FORECAST, 1),
    estimate_places=(PLACE, 1),
    estimate_queue=(np.int64, 1),
    estimate_unit_marks=(np.int64, 1),
    estimate_load_marks=(np.int64, 1),
    expand_refusals=(np.int8, 2),
    expand_lines=(np.int64, 1),
    expand_units=(np.int64, 1),
    expand_hops=(np.float64, 1),
    expand_waiting=(np.float64, 1),
    expand_move=(np.float64, 1),
    expand_after=(np.float64, 1),
    expand_trial=(np.float64, 1),
    responses=(np.float64, 1),
    load_order=(np.int64, 1),
    expand_merits=(np.float64, 1),
    line_order=(np.int64, 1),
    neighbour_start=(np.int64, 1),
    neighbours=(np.int64, 1),
):
    """One layer of nodes, the next one, and the scratch space of the modules whose names it begins with.

    `rest_until` holds, per node and state slot, the step until which an element that a rating
    stopped is not proposed again, or minus the step at which it was last found legal.
    """


class BeamTactic(NamedTuple):
    width: int
    aim: int
    guarded: bool = False
    battery_urge: float = 0.0
    fitting: bool = False
    """Whether loads are estimated by `fit_loads` rather than `schedule_loads`."""
    thrift: float = 0.0
    """How hard to spare charging and capacity until every unit is started. See `thrift_terms`."""
    exact: bool = False
    """Whether steps are simulated with the change in losses as it is, rather than rounded up."""


def build_beam(compiled: CompiledCase, tactic: BeamTactic) -> Beam:
    grid, state_size, move_size = compiled.grid, compiled.state_size, len(new_move(compiled.grid))
    width, aim, guarded, urge, fitting, thrift, exact = tactic
    flags = layout.SIMULATED if exact else layout.SCREENED
    small = len(grid.loads) <= 40 and len(grid.lines) <= 20
    lines, units, loads, rest = (8, 4, 40, 1) if small else (5, 3, 6, REST_STEPS)
    ends = np.stack([grid.lines["from_bus"], grid.lines["to_bus"]])[:, grid.lines["goal"] == 1]
    sources, targets = ends.ravel(), ends[::-1].ravel()
    buses = len(grid.bus_order)
    load_order = np.lexsort((grid.loads["bus"], grid.loads["mw"], -grid.loads["weight"]))
    line_order = np.argsort(-grid.lines["weight"], kind="stable")
    layer: dict[str, Any] = {
        "nodes": np.zeros(width, NODE),
        "states": np.zeros((width, state_size)),
        "rest_until": np.zeros((width, state_size), np.int32),
    }
    return Beam(
        settings=np.array([(aim, guarded, fitting, flags, lines, units, loads, rest, urge, thrift)], SETTINGS),
        **layer,
        **{f"next_{name}": array.copy() for name, array in layer.items()},
        next_moves=np.zeros((width, move_size)),
        children=np.zeros(width * (lines + 3) * (units + 1) * (loads + 1), CHILD),
        forecast=np.zeros(int(grid.spec[0]["max_steps"]) + 3, FORECAST),
        estimate_places=np.zeros(buses, PLACE),
        estimate_queue=np.zeros(buses + 1, np.int64),
        estimate_unit_marks=np.zeros(len(grid.units), np.int64),
        estimate_load_marks=np.zeros(len(grid.loads), np.int64),
        expand_refusals=np.zeros((width, state_size), np.int8),
        expand_lines=np.zeros(lines + 3, np.int64),
        expand_units=np.zeros(units + 1, np.int64),
        expand_hops=np.zeros(buses),
        expand_waiting=np.zeros(buses),
        expand_move=np.zeros(move_size),
        expand_after=np.zeros(state_size),
        expand_trial=np.zeros(state_size),
        responses=responses(compiled),
        load_order=load_order[grid.loads["goal"][load_order] == 1],
        expand_merits=np.zeros(max(len(grid.lines), len(grid.units))),
        line_order=line_order[grid.lines["goal"][line_order] == 1],
        neighbour_start=np.searchsorted(np.sort(sources), np.arange(buses + 1)),
        neighbours=targets[np.argsort(sources, kind="stable")],
    )

"""What a sketch takes to be so, and its arrays, filled from the state that it plays on from."""

from dataclasses import dataclass

import numpy as np

from planners.search.sketch.feeders import FEEDER, feeders_of
from restore_env.compiled import Array, Bundle, CompiledCase, layout, record

_OFF, _NONE = layout.OFF, layout.NONE
_NO_FEEDERS = np.zeros(0, FEEDER)
_SUMS = (
    "inertia response capacity_mw floor_mw promised_mw ramp_mw full_mw flexible_mw served_mw cold_mw setpoint_mw "
    "discharge_mw charge_mw battery_ramp_mw stored_mwh capacity_mwh absorbing_mvar "
    "forming_mw forming_charge_mw droop_mw forming_setpoint_mw formed_mwh holding_mva plants_mva least_mw"
)
ISLAND = record(
    "stands",
    f"{_SUMS} strength limit_mw storage_effect step_mw starting_mw ceiling_mw allowed_mw room_mw spared_mw "
    "relief_steps lasting_mw",
)
"""A tie adds up the first figures. `promised_mw` are the minimum outputs of all started units, `flexible_mw` is what
the online ones gave in the last step, and `full_mw` the capacity of those that have had time to ramp to it.
The grid-forming batteries have figures of their own, and hold `formed_mwh` until a unit relieves them.
`least_mw` is what all started units give at least, less what they draw."""
SUM_FIELDS = len(_SUMS.split())
TALLY = record(
    "step line_count unit_count first_load first_loop starting closed_lines switched all_lines lines_held_until "
    "last_switched rated in_turn last_arrival",
    "weight_off delay cranking_mw served_mw load_mw block_mw smallest_mw largest_mw cold_kept shortfall_price "
    "zenith_share lag_s trapped_mw reach_mw loss_share lead_steps miss_price late_price first_relief_steps",
)
"""The counts say how far each waiting list has got, and `block_mw` to `largest_mw` are of the loads that wait."""
STARTING = record("unit stage cranking_steps", "most_mw least_mw next_age")


@dataclass(frozen=True, kw_only=True)
class Beliefs:
    """What a sketch takes to be so, as shares of what the case says. Attempts differ in it, and real plays decide."""

    limit_share: float = 1.0
    rating_share: float = 1.0
    charging_share: float = 0.9
    reach: float = np.inf
    """With a band, the most that a path's reactance times its load may be, in pu."""
    loss_share: float = 0.015
    lines_in_turn: bool = True
    """With a band, whether a line that is refused on the way to the units makes those after it wait, to save Mvar."""
    lead_steps: float = 0.0
    """By which a load is to be ahead of its deadline, as a real play may be slower."""
    lateness: float = 0.02
    """The price of each further step past a deadline, as a share of that of missing it."""


HOPEFUL = Beliefs(limit_share=1.02, rating_share=np.inf, charging_share=0.0, loss_share=0.0, lead_steps=-np.inf)


class Sketch(
    Bundle,
    first_tally=(TALLY, 1),
    first_islands=(ISLAND, 1),
    first_island_of=(np.int64, 1),
    first_on_at=(np.float64, 1),
    responses=(np.float64, 1),
    foreseen_mw=(np.float64, 1),
    corrections=(np.float64, 1),
    lines_by_weight=(np.int64, 1),
    due_loads=(np.int64, 1),
    arrivals=(np.int64, 1),
    charging_mvar=(np.float64, 1),
    reactor_mvar=(np.float64, 1),
    rating_mw=(np.float64, 1),
    first_feeders=(FEEDER, 1),
    feeders=(FEEDER, 1),
    tally=(TALLY, 1),
    islands=(ISLAND, 1),
    island_sums=(np.float64, 2),
    island_of=(np.int64, 1),
    joins=(np.int64, 2),
    on_at=(np.float64, 1),
    held_until=(np.int64, 1),
    starting=(STARTING, 1),
    waiting_lines=(np.int64, 1),
    waiting_units=(np.int64, 1),
    waiting_loads=(np.int64, 1),
    closed_lines=(np.int64, 1),
):
    """The `first` arrays are of the state from which it plays. `on_at` has a state's slots, and `island_sums` is
    `islands` as plain numbers. It leaves the order in which the lines closed in `closed_lines`. `arrivals` has the step
    at whose end each unit and then each battery comes live by itself."""


def _islands(compiled: CompiledCase, state: Array, charging_mvar: Array, reactor_mvar: Array) -> Array:
    grid, island_of, step = compiled.grid, compiled.islands(state), state[layout.STEP]
    loads, units, batteries, islands = grid.loads, grid.units, grid.batteries, np.zeros(len(grid.origins), ISLAND)
    islands["stands"][compiled.standing(state)], live = True, island_of != _NONE
    islands["absorbing_mvar"] = np.bincount(island_of[live], reactor_mvar[live], len(islands))
    online = compiled.past_cranking(state) >= units["ramping_steps"]
    following, forming = batteries[batteries["forming"] == 0], batteries[batteries["forming"] != 0]
    still_cold = np.exp(-loads["cold_rate"] * (step - state[loads["slot"]]))
    for key, records, values in (
        ("served_mw", loads, loads["mw"]),
        ("cold_mw", loads, (loads["first_mw"] - loads["mw"]) * still_cold),
        ("absorbing_mvar", loads, loads["mvar"]),
        ("absorbing_mvar", grid.lines, -charging_mvar),
        ("flexible_mw", units, np.where(online, state[units["output_slot"]] - units["min_mw"], 0.0)),
        ("promised_mw", units, units["min_mw"]),
        ("least_mw", units, np.where(online, units["min_mw"], state[units["output_slot"]])),
        ("plants_mva", units, units["rating_mva"] * units["plant"]),
        *((key, following, following[key]) for key in ("discharge_mw", "charge_mw", "capacity_mwh")),
        ("battery_ramp_mw", following, following["ramp_mw"]),
        ("setpoint_mw", following, state[following["setpoint_slot"]]),
        ("stored_mwh", following, state[following["charge_slot"]]),
        ("forming_mw", forming, forming["discharge_mw"]),
        ("forming_charge_mw", forming, forming["charge_mw"]),
        ("droop_mw", forming, -grid.spec["nadir_limit_hz"] * forming["gain"]),
        ("forming_setpoint_mw", forming, state[forming["setpoint_slot"]]),
        ("formed_mwh", forming, state[forming["charge_slot"]] * forming["efficiency"]),
        ("holding_mva", forming, forming["rating_mva"]),
        ("absorbing_mvar", forming, forming["rating_mva"]),
    ):
        on, buses = state[records["slot"]] != _OFF, records["from_bus" if records is grid.lines else "bus"]
        islands[key] += np.bincount(island_of[buses[on]], values[on], len(islands))
    return islands


def _tally(compiled: CompiledCase, state: Array, beliefs: Beliefs) -> Array:
    loads, units, spec, tally = compiled.grid.loads, compiled.grid.units, compiled.grid.spec[0], np.zeros(1, TALLY)
    waiting = loads[(state[loads["slot"]] == _OFF) & (loads["goal"] != 0)]
    block_mw = float(waiting["mw"].mean()) if len(waiting) else 0.0
    for key, value in {
        "step": state[layout.STEP],
        "last_switched": state[layout.STEP],
        "all_lines": compiled.grid.lines["goal"].sum(),
        "weight_off": state[layout.WEIGHT_OFF],
        "delay": state[layout.DELAY],
        "cranking_mw": units["cranking_mw"] @ (units["goal"] * (state[units["slot"]] == _OFF)),
        "served_mw": state[layout.SERVED_MW],
        "load_mw": loads["mw"] @ loads["goal"],
        "block_mw": block_mw,
        "smallest_mw": waiting["most_mw"].min(initial=np.inf),
        "largest_mw": waiting["most_mw"].max(initial=0.0),
        "cold_kept": np.exp(-loads["cold_rate"].mean()) if len(loads) else 0.0,
        # A start that is a step later finds about a block more, so a shortfall must cost more than that.
        "shortfall_price": 4
        * (units["weight"].max(initial=0.0) + loads["weight"].max(initial=0.0) + 1)
        / max(block_mw, 1e-3),
        "lag_s": max(np.mean([x.time_constant_s for x in compiled.case.storage if not x.grid_forming] or [0]), 1e-3),
        "zenith_share": spec["zenith_limit_hz"] / -spec["nadir_limit_hz"],
        "reach_mw": beliefs.reach * spec["base_mva"] if compiled.banded else np.inf,
        "loss_share": beliefs.loss_share * compiled.banded,
        "lead_steps": beliefs.lead_steps,
        # More than any order of the switching can gain.
        "miss_price": (miss_price := state[layout.WEIGHT_OFF] * spec["max_steps"] / 4),
        "late_price": beliefs.lateness * miss_price,
        "first_relief_steps": (units["hot_cranking_steps"] + units["ramping_steps"] / 2)[units["goal"] != 0].min(
            initial=1e3
        )
        + 3,
        "in_turn": beliefs.lines_in_turn and compiled.banded,
    }.items():
        tally[key] = value
    return tally


def build_sketch(
    compiled: CompiledCase, state: Array, responses: Array, corrections: tuple[Array, Array], beliefs: Beliefs
) -> Sketch:
    grid, tally, island_of = compiled.grid, _tally(compiled, state, beliefs), compiled.islands(state).astype(np.int64)
    charging_pu = grid.branches["charging_pu"] if compiled.banded else np.zeros(len(grid.lines))
    charging_mvar = beliefs.charging_share * grid.spec["base_mva"].item() * charging_pu
    reactor_mvar = np.bincount(grid.shunts["bus"], -grid.shunts["min_mvar"], len(island_of)).astype(float)
    rating_mw, islands = beliefs.rating_share * grid.lines["capacity_mw"], np.zeros(len(grid.origins), ISLAND)
    tally["rated"] = rating_mw.min(initial=tally["reach_mw"].item()) < np.inf
    feeders = feeders_of(grid, state, rating_mw, tally["reach_mw"].item()) if tally["rated"].item() else _NO_FEEDERS
    arrivals = np.append(grid.units["arrival_step"], grid.batteries["arrival_step"])
    if compiled.eventful:
        arrivals = np.maximum(arrivals, compiled.histories(state)[:, layout.RESTART].astype(np.int64))
    tally["last_arrival"] = arrivals.max()
    due = grid.loads["overdue_step"] <= grid.spec["last_overdue"]
    return Sketch(
        first_tally=tally,
        first_islands=_islands(compiled, state, charging_mvar, reactor_mvar),
        first_island_of=island_of,
        first_on_at=state[: max(x["slot"].max(initial=0) for x in compiled.records.values()) + 1].copy(),
        responses=responses,
        foreseen_mw=corrections[0],
        corrections=beliefs.limit_share * corrections[1],
        lines_by_weight=np.argsort(-grid.lines["weight"], kind="stable"),
        due_loads=np.flatnonzero(due & (grid.loads["goal"] != 0) & (state[grid.loads["slot"]] == _OFF)),
        arrivals=arrivals,
        charging_mvar=charging_mvar,
        reactor_mvar=reactor_mvar,
        rating_mw=rating_mw,
        first_feeders=feeders,
        feeders=feeders.copy(),
        tally=tally.copy(),
        islands=islands,
        island_sums=islands.view(float).reshape(len(islands), -1),
        island_of=island_of.copy(),
        joins=np.zeros((compiled.operators, 2), np.int64),
        on_at=state.copy(),
        held_until=np.zeros(len(state), np.int64),
        starting=np.zeros(len(grid.units), STARTING),
        waiting_lines=np.zeros(len(grid.lines), np.int64),
        waiting_units=np.zeros(len(grid.units), np.int64),
        waiting_loads=np.zeros(len(grid.loads), np.int64),
        closed_lines=np.zeros(len(grid.lines), np.int64),
    )

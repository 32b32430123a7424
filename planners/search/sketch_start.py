"""What a sketch takes to be so, and its arrays, filled from the state that it plays on from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from planners.search.feeders import FEEDER, connect
from restore_env.compiled import Array, Bundle, CompiledCase, layout, record

_OFF, _NONE = layout.OFF, layout.NONE
_SUMS = (
    "inertia response capacity_mw floor_mw promised_mw ramp_mw full_mw flexible_mw served_mw cold_mw setpoint_mw "
    "discharge_mw charge_mw battery_ramp_mw stored_mwh capacity_mwh absorbing_mvar"
)
ISLAND = record(
    "stands", f"{_SUMS} strength limit_mw storage_effect step_mw starting_mw ceiling_mw allowed_mw room_mw spared_mw"
)
"""A tie adds up the first figures. `promised_mw` are the minimum outputs of all started units, `flexible_mw` is what
the online ones gave in the last step, and `full_mw` the capacity of those that have had time to ramp to it."""
SUM_FIELDS = len(_SUMS.split())
TALLY = record(
    "step line_count unit_count load_count first_load first_loop starting closed_lines switched all_lines lines_held_until last_switched rated in_turn",
    "weight_off delay cranking_mw served_mw load_mw block_mw smallest_mw largest_mw cold_kept shortfall_price zenith_share lag_s trapped_mw reach_mw loss_share",
)
STARTING = record("unit stage cranking_steps", "most_mw least_mw")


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


HOPEFUL = Beliefs(limit_share=1.02, rating_share=np.inf, charging_share=0.0, loss_share=0.0)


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
    `islands` as plain numbers. It leaves the order in which the lines closed in `closed_lines`."""


def build_sketch(
    compiled: CompiledCase, state: Array, responses: Array, corrections: tuple[Array, Array], beliefs: Beliefs
) -> Sketch:
    grid, spec, island_of = compiled.grid, compiled.grid.spec[0], compiled.islands(state).astype(np.int64)
    loads, units, batteries, islands = grid.loads, grid.units, grid.batteries, np.zeros(len(grid.origins), ISLAND)
    islands["stands"][compiled.standing(state)] = True

    def add(key: str, records: Array, values: Array) -> None:
        on = state[records["slot"]] != _OFF
        islands[key] += np.bincount(island_of[records["bus"][on]], values[on], len(islands))

    add("served_mw", loads, loads["mw"])
    add(
        "cold_mw",
        loads,
        (loads["first_mw"] - loads["mw"]) * np.exp(-loads["cold_rate"] * (state[layout.STEP] - state[loads["slot"]])),
    )
    online = state[layout.STEP] - state[units["slot"]] >= compiled.cranking_steps(state) + units["ramping_steps"]
    add("flexible_mw", units, np.where(online, state[units["output_slot"]] - units["min_mw"], 0.0))
    add("promised_mw", units, units["min_mw"])
    for key in ("discharge_mw", "charge_mw", "capacity_mwh"):
        add(key, batteries, batteries[key])
    add("battery_ramp_mw", batteries, batteries["ramp_mw"])
    add("setpoint_mw", batteries, state[batteries["setpoint_slot"]])
    add("stored_mwh", batteries, state[batteries["charge_slot"]])
    charging_mvar = (
        beliefs.charging_share * spec["base_mva"] * grid.branches["charging_pu"]
        if spec["banded"]
        else np.zeros(len(grid.lines))
    )
    reactor_mvar = np.bincount(grid.shunts["bus"], -grid.shunts["min_mvar"], len(island_of)).astype(float)
    closed, live = state[grid.lines["slot"]] != _OFF, island_of != _NONE
    add("absorbing_mvar", loads, loads["mvar"])
    islands["absorbing_mvar"] += np.bincount(island_of[live], reactor_mvar[live], len(islands))
    islands["absorbing_mvar"] -= np.bincount(
        island_of[grid.lines["from_bus"][closed]], charging_mvar[closed], len(islands)
    )
    waiting, tally = loads[(state[loads["slot"]] == _OFF) & (loads["goal"] != 0)], np.zeros(1, TALLY)
    block_mw = float(waiting["mw"].mean()) if len(waiting) else 0.0
    for key, value in {
        "step": state[layout.STEP],
        "last_switched": state[layout.STEP],
        "all_lines": grid.lines["goal"].sum(),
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
        "shortfall_price": 4 * (units["weight"].max() + loads["weight"].max(initial=0.0) + 1) / max(block_mw, 1e-3),
        "lag_s": max(np.mean([x.time_constant_s for x in compiled.case.storage] or [0]), 1e-3),
        "zenith_share": spec["zenith_limit_hz"] / -spec["nadir_limit_hz"],
    }.items():
        tally[key] = value
    own, feeders, served = (
        np.zeros(len(islands), ISLAND),
        np.zeros(len(island_of), FEEDER),
        state[loads["slot"]] != _OFF,
    )
    feeders["depth"] = feeders["parent"] = _NONE
    rating_mw, reach_mw = (
        beliefs.rating_share * grid.lines["capacity_mw"],
        beliefs.reach * spec["base_mva"] if spec["banded"] else np.inf,
    )
    feeders["depth"][grid.origins["bus"]], tally["rated"] = 0, rating_mw.min(initial=reach_mw) < np.inf
    tally["reach_mw"], tally["loss_share"], tally["in_turn"] = (
        reach_mw,
        beliefs.loss_share * spec["banded"],
        beliefs.lines_in_turn and spec["banded"],
    )
    feeders["surplus_mw"] = feeders["forced_mw"] = -np.bincount(loads["bus"], loads["mw"] * served, len(feeders))
    feeders["surplus_mw"] += np.bincount(batteries["bus"], batteries["discharge_mw"], len(feeders))
    feeders["forced_mw"] -= np.bincount(batteries["bus"], batteries["charge_mw"], len(feeders))
    earlier = np.flatnonzero(closed & bool(tally["rated"].item()))
    for index in earlier[np.argsort(state[grid.lines["slot"][earlier]], kind="stable")]:
        connect(
            feeders,
            grid.lines["from_bus"][index],
            grid.lines["to_bus"][index],
            rating_mw[index],
            abs(1 / grid.lines["susceptance"][index]),
            reach_mw,
        )
    waiting_ones: dict[str, Any] = {
        f"waiting_{key}": np.zeros(len(getattr(grid, key)), np.int64) for key in ("lines", "units", "loads")
    }
    return Sketch(
        first_tally=tally,
        first_islands=islands,
        first_island_of=island_of,
        first_on_at=state[: units["slot"].max() + len(units) + 3 * len(batteries) + 2].copy(),
        responses=responses,
        foreseen_mw=corrections[0],
        corrections=beliefs.limit_share * corrections[1],
        lines_by_weight=np.argsort(-grid.lines["weight"], kind="stable"),
        charging_mvar=charging_mvar,
        reactor_mvar=reactor_mvar,
        rating_mw=rating_mw,
        first_feeders=feeders,
        feeders=feeders.copy(),
        tally=tally.copy(),
        islands=own,
        island_sums=own.view(float).reshape(len(own), -1),
        island_of=island_of.copy(),
        joins=np.zeros((spec["operators"], 2), np.int64),
        on_at=state.copy(),
        held_until=np.zeros(len(state), np.int64),
        starting=np.zeros(len(units), STARTING),
        **waiting_ones,
        closed_lines=np.zeros(len(grid.lines), np.int64),
    )

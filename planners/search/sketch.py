"""A quick, rough play of some priorities, by which they are compared before any is played for real.

It knows the network's paths, start-ups, capacity, ramps, minimum outputs, batteries and a foreseen secure step. Of
ratings and voltages it knows only what they held back in the last play. Nothing in a plan rests on it.
"""

from dataclasses import dataclass

import numpy as np

from planners.search.feeders import FEEDER, connect, give, room_mw
from planners.search.priorities import Priorities
from restore_env.compiled import Array, Bundle, CompiledCase, Grid, Row, jit, jit_inner, layout, record

_OFF, _NONE = layout.OFF, layout.NONE
_CRANKING, _RAMPING, _ONLINE, _AT_FULL = range(4)
_PATIENCE = 40
"""Steps with nothing switched and no start-up after which nothing more is expected. Batteries and cold load need them."""

_SUMS = (
    "inertia response capacity_mw floor_mw promised_mw ramp_mw full_mw flexible_mw served_mw cold_mw setpoint_mw "
    "discharge_mw charge_mw battery_ramp_mw stored_mwh capacity_mwh absorbing_mvar"
)
ISLAND = record(
    "stands", f"{_SUMS} strength limit_mw storage_effect step_mw starting_mw ceiling_mw allowed_mw room_mw spared_mw"
)
"""A tie adds up the first figures. `promised_mw` are the minimum outputs of all started units, `flexible_mw` is what
the online ones gave in the last step, and `full_mw` the capacity of those that have had time to ramp to it."""
_SUM_FIELDS = len(_SUMS.split())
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
    earlier = (
        np.flatnonzero(closed)[np.argsort(state[grid.lines["slot"][closed]], kind="stable")]
        if tally["rated"].item()
        else []
    )
    for index in earlier:
        connect(
            feeders,
            grid.lines["from_bus"][index],
            grid.lines["to_bus"][index],
            rating_mw[index],
            abs(1 / grid.lines["susceptance"][index]),
            reach_mw,
        )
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
        **{f"waiting_{key}": np.zeros(len(getattr(grid, key)), np.int64) for key in ("lines", "units", "loads")},
        closed_lines=np.zeros(len(grid.lines), np.int64),
    )


@jit_inner
def copy_into(target: Array, source: Array) -> int:
    for at in range(len(source)):
        target[at] = source[at]
    return len(source)


@jit_inner
def _take_out(waiting: Array, first: int, at: int) -> None:
    """Those before it move up, so the list then begins one later."""
    for later in range(at, first, -1):
        waiting[later] = waiting[later - 1]


@jit_inner
def _switch_on(sketch: Sketch, element: Row) -> None:
    tally = sketch.tally[0]
    sketch.on_at[element.slot], tally.weight_off, tally.switched = tally.step, tally.weight_off - element.weight, True


@jit_inner
def _is_free(sketch: Sketch, priorities: Priorities, slot: int) -> bool:
    traits, step = priorities.traits[slot], sketch.tally[0].step
    follows = traits.waits_for == 0 or _OFF < sketch.on_at[traits.waits_for] < step
    return follows and traits.not_before <= step and traits.blocked_until <= step


@jit_inner
def _was_live(sketch: Sketch, bus: int) -> bool:
    return _OFF < sketch.on_at[layout.FIRST_BUS + bus] < sketch.tally[0].step


@jit_inner
def _close(grid: Grid, sketch: Sketch, index: int, seat: int) -> bool:
    """False if its island could not absorb its charging, with the help of any reactor that it reaches."""
    line, tally, island_of = grid.lines[index], sketch.tally[0], sketch.island_of
    island, mvar = sketch.islands[max(island_of[line.from_bus], island_of[line.to_bus])], sketch.charging_mvar[index]
    for bus in (line.from_bus, line.to_bus):
        mvar -= sketch.reactor_mvar[bus] * (island_of[bus] == _NONE)
    if mvar > max(island.absorbing_mvar, 0.0) and tally.step - tally.last_switched < _PATIENCE // 2:
        tally.lines_held_until = tally.step + 1
        return False
    island.absorbing_mvar, sketch.held_until[line.slot] = island.absorbing_mvar - mvar, tally.lines_held_until
    if tally.in_turn and tally.unit_count:
        tally.lines_held_until = max(tally.lines_held_until, tally.step)
    _switch_on(sketch, line)
    sketch.closed_lines[tally.closed_lines], tally.closed_lines = index, tally.closed_lines + 1
    for near, far in ((line.from_bus, line.to_bus), (line.to_bus, line.from_bus)):
        if island_of[far] == _NONE:
            island_of[far], sketch.on_at[layout.FIRST_BUS + far] = island_of[near], tally.step
    if tally.rated:
        tally.trapped_mw += connect(
            sketch.feeders,
            line.from_bus,
            line.to_bus,
            sketch.rating_mw[index],
            abs(1 / line.susceptance),
            tally.reach_mw,
        )
    sketch.joins[seat, 0], sketch.joins[seat, 1] = line.from_bus, line.to_bus
    return True


@jit_inner
def _close_lines(grid: Grid, sketch: Sketch, priorities: Priorities) -> int:
    tally, waiting, seat, seats = sketch.tally[0], sketch.waiting_lines, 0, grid.spec[0].operators
    for at in range(len(priorities.lines) - tally.line_count, len(priorities.lines)):
        if seat == seats:
            break
        index = waiting[at]
        line = grid.lines[index]
        if not (_was_live(sketch, line.from_bus) or _was_live(sketch, line.to_bus)):
            continue
        is_loop = sketch.island_of[line.from_bus] == sketch.island_of[line.to_bus]
        if is_loop and not priorities.traits[line.slot].needed:
            pass
        elif sketch.on_at[line.slot] == _OFF:
            if not _is_free(sketch, priorities, line.slot):
                continue
            if not _close(grid, sketch, index, seat):
                return seat
            seat += 1
        _take_out(waiting, len(priorities.lines) - tally.line_count, at)
        tally.line_count -= 1
    for at in range(tally.first_loop, len(grid.lines)):
        line = grid.lines[sketch.lines_by_weight[at]]
        if seat == seats:
            break
        if sketch.on_at[line.slot] != _OFF or not line.goal:
            tally.first_loop += at == tally.first_loop
        elif _was_live(sketch, line.from_bus) and sketch.island_of[line.from_bus] == sketch.island_of[line.to_bus]:
            if priorities.traits[line.slot].blocked_until <= tally.step:
                if not _close(grid, sketch, sketch.lines_by_weight[at], seat):
                    break
                seat += 1
    return seat


@jit_inner
def _tie(sketch: Sketch, one: int, other: int) -> None:
    kept, gone = min(one, other), max(one, other)
    for field in range(1, 1 + _SUM_FIELDS):
        sketch.island_sums[kept, field] += sketch.island_sums[gone, field]
    sketch.islands[gone].stands = False
    for bus, island in enumerate(sketch.island_of):
        sketch.island_of[bus] = kept if island == gone else island


@jit_inner
def _enlist(grid: Grid, sketch: Sketch, index: int) -> None:
    unit, tally = grid.units[index], sketch.tally[0]
    own, tally.starting = sketch.starting[tally.starting], tally.starting + 1
    hot = sketch.on_at[unit.slot] <= unit.hot_until_step
    own.unit, own.stage, own.cranking_steps = (
        index,
        _CRANKING,
        unit.hot_cranking_steps if hot else unit.cold_cranking_steps,
    )
    own.most_mw = own.least_mw = 0.0


@jit_inner
def _give(sketch: Sketch, bus: int, most_mw: float, least_mw: float) -> None:
    if sketch.tally[0].rated:
        sketch.tally[0].trapped_mw += give(sketch.feeders, bus, most_mw, least_mw, 0.0)


@jit_inner
def _advance_units(grid: Grid, sketch: Sketch) -> bool:
    """Whether any has yet to come online."""
    tally, pending = sketch.tally[0], False
    for at in range(tally.starting - 1, -1, -1):
        own = sketch.starting[at]
        unit = grid.units[own.unit]
        island, past = (
            sketch.islands[sketch.island_of[unit.bus]],
            tally.step - sketch.on_at[unit.slot] - own.cranking_steps,
        )
        if own.stage == _CRANKING and past >= 0:
            own.stage, island.inertia = _RAMPING, island.inertia + unit.inertia_mws
            island.absorbing_mvar -= unit.min_mvar
            island.step_mw -= unit.cranking_mw * (past == 0 and own.cranking_steps > 0)
        if own.stage == _RAMPING and past >= unit.ramping_steps:
            own.stage, island.response = _ONLINE, island.response + sketch.responses[own.unit]
            island.capacity_mw, island.floor_mw = island.capacity_mw + unit.max_mw, island.floor_mw + unit.min_mw
            island.ramp_mw += min(unit.ramp_mw, unit.max_mw - unit.min_mw)
        least_mw, most_mw = unit.min_mw, min(unit.min_mw + unit.ramp_mw * (past - unit.ramping_steps + 1), unit.max_mw)
        if own.stage < _ONLINE:
            least_mw = most_mw = -unit.cranking_mw if past < 0 else (past + 0.5) * unit.min_mw / unit.ramping_steps
        _give(sketch, unit.bus, most_mw - own.most_mw, least_mw - own.least_mw)
        own.most_mw, own.least_mw = most_mw, least_mw
        if own.stage < _ONLINE:
            island.starting_mw, pending = island.starting_mw + most_mw, True
        elif most_mw < unit.max_mw:
            island.ceiling_mw += most_mw
        else:
            island.full_mw, tally.starting = island.full_mw + unit.max_mw, tally.starting - 1
            sketch.starting[at] = sketch.starting[tally.starting]
    return pending


@jit_inner
def _storage_range(grid: Grid, island: Row) -> tuple[float, float]:
    """From which it could come to rest over some steps."""
    hours = grid.spec[0].step_minutes / 60
    low = max(
        -island.charge_mw,
        island.setpoint_mw - island.battery_ramp_mw,
        (island.stored_mwh - island.capacity_mwh) / (2 * hours),
    )
    high = min(island.discharge_mw, island.setpoint_mw + island.battery_ramp_mw, island.stored_mwh / (2 * hours))
    return min(low, high), high


@jit_inner
def _most_output_mw(island: Row) -> float:
    return island.starting_mw + min(
        island.ceiling_mw + island.full_mw, island.floor_mw + island.flexible_mw + island.ramp_mw
    )


@jit_inner
def _budget(grid: Grid, sketch: Sketch, island: Row) -> None:
    strength = island.inertia * island.response
    if strength != island.strength:
        foreseen, sizes, at = np.sqrt(strength), sketch.foreseen_mw, 0
        while at < len(sizes) - 1 and sizes[at + 1] <= foreseen:
            at += 1
        after = min(at + 1, len(sizes) - 1)
        share = min(max((foreseen - sizes[at]) / max(sizes[after] - sizes[at], 1e-12), 0.0), 1.0)
        correction = sketch.corrections[at] + share * (sketch.corrections[after] - sketch.corrections[at])
        island.strength, island.limit_mw = strength, foreseen * correction
        # A battery gives its lag's average over the time in which such a step would reach the nadir.
        spec = grid.spec[0]
        lags = -4 * island.inertia * spec.nadir_limit_hz / (spec.frequency_hz * island.limit_mw * sketch.tally[0].lag_s)
        island.storage_effect = 1 - (1 - np.exp(-lags)) / lags
    high, drawn_mw = _storage_range(grid, island)[1], island.served_mw + island.cold_mw
    island.allowed_mw = island.limit_mw + island.storage_effect * (high - island.setpoint_mw)
    island.room_mw = (
        min(
            _most_output_mw(island),
            island.starting_mw
            + island.capacity_mw
            - sketch.tally[0].loss_share * drawn_mw * (sketch.tally[0].unit_count + sketch.tally[0].starting > 0),
        )
        + high
        - drawn_mw
        + 1e-6
    )


@jit_inner
def _spend(sketch: Sketch, island: Row, bus: int, mw: float) -> bool:
    if mw and (island.step_mw + mw > island.allowed_mw or mw > island.room_mw):
        return False
    if mw and sketch.tally[0].rated and mw > room_mw(sketch.feeders, bus):
        return False
    island.step_mw, island.room_mw = island.step_mw + mw, island.room_mw - mw
    return True


@jit_inner
def _start_units(grid: Grid, sketch: Sketch, priorities: Priorities) -> None:
    tally, waiting, seats = sketch.tally[0], sketch.waiting_units, grid.spec[0].operators
    for at in range(len(priorities.units) - tally.unit_count, len(priorities.units)):
        index = waiting[at]
        unit = grid.units[index]
        if not (
            seats
            and _was_live(sketch, unit.bus)
            and unit.earliest_step <= tally.step
            and _is_free(sketch, priorities, unit.slot)
        ):
            continue
        island = sketch.islands[sketch.island_of[unit.bus]]
        cranking = unit.hot_cranking_steps if tally.step <= unit.hot_until_step else unit.cold_cranking_steps
        mw = unit.cranking_mw * (cranking > 0)
        rate_mw = min(0.9 * island.limit_mw, tally.block_mw * grid.spec[0].operators)
        coming_mw = priorities.traits[unit.slot].boldness * rate_mw * (1 + cranking + unit.ramping_steps)
        if unit.min_mw and island.promised_mw + unit.min_mw > island.served_mw + coming_mw + island.charge_mw:
            sketch.held_until[unit.slot] = tally.step + 1
        elif _spend(sketch, island, unit.bus, mw):
            _switch_on(sketch, unit)
            _enlist(grid, sketch, index)
            island.promised_mw, island.starting_mw = island.promised_mw + unit.min_mw, island.starting_mw - mw
            _take_out(waiting, len(priorities.units) - tally.unit_count, at)
            tally.unit_count, tally.cranking_mw, seats = (
                tally.unit_count - 1,
                tally.cranking_mw - unit.cranking_mw,
                seats - 1,
            )


@jit_inner
def _pick_up_loads(grid: Grid, sketch: Sketch, priorities: Priorities) -> None:
    tally, waiting, seats, habits = sketch.tally[0], sketch.waiting_loads, grid.spec[0].operators, priorities.habits[0]
    still_open, most_mw = len(priorities.lines) - tally.closed_lines, 0.0
    paced_mw = tally.load_mw * (1 - habits.pace * still_open / max(tally.all_lines, 1)) if still_open else np.inf
    for island in sketch.islands:
        kept_mw = min(tally.cranking_mw, habits.reserve * island.capacity_mw) if tally.unit_count else 0.0
        island.spared_mw = island.capacity_mw - island.served_mw - island.cold_mw - kept_mw if kept_mw else np.inf
        most_mw = max(most_mw, min(island.allowed_mw - island.step_mw, island.room_mw) * island.stands)
    full_bus, full_mw = _NONE, 0.0
    for at in range(tally.first_load, len(priorities.loads) * (most_mw >= tally.smallest_mw)):
        load = grid.loads[waiting[at]]
        if (
            (load.bus == full_bus and load.most_mw >= full_mw)
            or load.most_mw > most_mw
            or sketch.island_of[load.bus] == _NONE
            or not _is_free(sketch, priorities, load.slot)
        ):
            continue
        island = sketch.islands[sketch.island_of[load.bus]]
        spared = load.most_mw <= island.spared_mw and tally.served_mw + load.mw <= paced_mw
        if (spared or island.promised_mw > island.served_mw) and _spend(sketch, island, load.bus, load.most_mw):
            _switch_on(sketch, load)
            island.served_mw, island.cold_mw = island.served_mw + load.mw, island.cold_mw + load.first_mw - load.mw
            island.absorbing_mvar += load.mvar
            _give(sketch, load.bus, -load.mw, -load.mw)
            island.spared_mw, tally.served_mw = island.spared_mw - load.most_mw, tally.served_mw + load.mw
            _take_out(waiting, tally.first_load, at)
            tally.first_load, seats = tally.first_load + 1, seats - 1
            if seats == 0:
                return
        else:
            full_bus, full_mw = load.bus, load.most_mw


@jit_inner
def _connect_batteries(grid: Grid, sketch: Sketch) -> None:
    seats = grid.spec[0].operators
    for battery in grid.batteries:
        if seats and sketch.on_at[battery.slot] == _OFF and sketch.island_of[battery.bus] != _NONE:
            island, seats = sketch.islands[sketch.island_of[battery.bus]], seats - 1
            _switch_on(sketch, battery)
            island.discharge_mw, island.charge_mw = (
                island.discharge_mw + battery.discharge_mw,
                island.charge_mw + battery.charge_mw,
            )
            island.stored_mwh, island.capacity_mwh = (
                island.stored_mwh + battery.initial_mwh,
                island.capacity_mwh + battery.capacity_mwh,
            )
            island.battery_ramp_mw += battery.ramp_mw


@jit_inner
def _settle(grid: Grid, sketch: Sketch, island: Row, banks: bool) -> float:
    """Set its batteries and outputs. Returns the MW by which it cannot balance, or passes its zenith."""
    tally, (low, high), drawn_mw = sketch.tally[0], _storage_range(grid, island), island.served_mw + island.cold_mw
    least_mw = island.starting_mw + island.floor_mw + max(island.flexible_mw - island.ramp_mw, 0.0)
    wish = min(low if banks and tally.largest_mw > island.limit_mw else 0.0, drawn_mw - least_mw)
    secure = island.setpoint_mw + (island.step_mw - island.limit_mw) / island.storage_effect
    setpoint = min(max(wish, secure, drawn_mw - _most_output_mw(island), low), high)
    surplus_mw = (setpoint - island.setpoint_mw) * (setpoint < island.setpoint_mw) - island.step_mw
    lacking_mw = max(least_mw + setpoint - drawn_mw, surplus_mw - tally.zenith_share * island.limit_mw - 1e-9, 0.0)
    lacking_mw += max(drawn_mw - setpoint - _most_output_mw(island), 0.0)
    island.flexible_mw = max(drawn_mw - setpoint - island.starting_mw - island.floor_mw, 0.0)
    island.stored_mwh -= setpoint * grid.spec[0].step_minutes / 60
    island.setpoint_mw, island.cold_mw = setpoint, island.cold_mw * tally.cold_kept
    return lacking_mw


@jit
def sketched_delay(grid: Grid, sketch: Sketch, priorities: Priorities, enough: float) -> float:
    """The weighted delay, with a price on each step that lacks load. It stops early once that is past `enough`."""
    copy_into(sketch.tally, sketch.first_tally)
    copy_into(sketch.islands, sketch.first_islands)
    copy_into(sketch.island_of, sketch.first_island_of)
    copy_into(sketch.feeders, sketch.first_feeders)
    copy_into(sketch.on_at, sketch.first_on_at)
    tally = sketch.tally[0]
    tally.line_count, tally.unit_count = (
        copy_into(sketch.waiting_lines, priorities.lines),
        copy_into(sketch.waiting_units, priorities.units),
    )
    copy_into(sketch.waiting_loads, priorities.loads)
    for index, unit in enumerate(grid.units):
        sketch.held_until[unit.slot] = 0
        if sketch.on_at[unit.slot] != _OFF:
            _enlist(grid, sketch, index)
    while (
        tally.step < grid.spec[0].max_steps and tally.step - tally.last_switched < _PATIENCE and tally.delay <= enough
    ):
        tally.step, tally.switched = tally.step + 1, False
        for island in sketch.islands:
            island.step_mw = island.starting_mw = island.ceiling_mw = 0.0
        pending = _advance_units(grid, sketch)
        closed = _close_lines(grid, sketch, priorities)
        _connect_batteries(grid, sketch)
        for island in sketch.islands:
            if island.stands:
                _budget(grid, sketch, island)
        _start_units(grid, sketch, priorities)
        _pick_up_loads(grid, sketch, priorities)
        for island in sketch.islands:
            lacking_mw = _settle(grid, sketch, island, priorities.habits[0].banks != 0) if island.stands else 0.0
            if lacking_mw > 1e-6:
                tally.delay += tally.shortfall_price * (lacking_mw + tally.block_mw / 4)
        for one, other in sketch.joins[: closed * (len(sketch.islands) > 1)]:
            if sketch.island_of[one] != sketch.island_of[other]:
                _tie(sketch, sketch.island_of[one], sketch.island_of[other])
        left = tally.unit_count + len(priorities.loads) - tally.first_load + len(priorities.lines) - tally.closed_lines
        if not (left or pending or tally.switched):
            break
        if pending or tally.switched or tally.step < grid.spec[0].last_opening:
            tally.last_switched = tally.step
        tally.delay += tally.weight_off + tally.shortfall_price / 4 * tally.trapped_mw * (tally.trapped_mw > 1e-3)
    return tally.delay + max(tally.weight_off, 0.0) * (grid.spec[0].max_steps - tally.step) * (
        tally.step - tally.last_switched >= _PATIENCE
    )

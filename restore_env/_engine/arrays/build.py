"""From a `Case` to a `Grid`."""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count, islice
from typing import Any

import numpy as np

from restore_env._engine.arrays import layout
from restore_env._engine.arrays.grid import (
    BATTERY_RECORD,
    BRANCH_RECORD,
    LINE_RECORD,
    LOAD_RECORD,
    ORIGIN_RECORD,
    POINT_RECORD,
    RELAY_RECORD,
    SHUNT_RECORD,
    SPEC,
    TAP_RECORD,
    UNIT_RECORD,
    Grid,
)
from restore_env._engine.arrays.pattern import factor_pattern
from restore_env._governors.stages import rate_of
from restore_env._governors.table import GOVERNOR_RECORD, governor_fields
from restore_env._jit.jit import Array
from restore_env._jit.linking import load_feature
from restore_env.case.elements import (
    Element,
    Generator,
    Line,
    Load,
    Shunt,
    Storage,
    arrival_step,
    available_mw,
    buses_of,
    overdue_step,
    rating_of,
    reactive_range,
    start_window,
    startup_steps,
    steps_for,
    weight_of,
)
from restore_env.case.reach import reachable_buses
from restore_env.case.risk import has_events, has_odds
from restore_env.case.whole import Case, black_start_sources, origins_of, sources_of

_FEW_ELEMENTS = 500
_PLAIN_KEYS = (
    "base_mva frequency_hz step_minutes max_steps nadir_limit_hz load_damping reference_delay_s operators "
    "strength_ratio relay_delay_s blackout_hz collapse_margin switching_margin_pu switching_overload"
)
"""The keys of a case that `SPEC` holds as they are."""
_Rows = list[dict[str, Any]]


@dataclass
class _Tables:
    """The rows of a grid's record arrays, while they are being made. `origins` holds some of the same dicts again."""

    lines: _Rows
    loads: _Rows
    units: _Rows
    batteries: _Rows
    origins: _Rows
    points: _Rows = field(default_factory=list)
    branches: _Rows = field(default_factory=list)
    shunts: _Rows = field(default_factory=list)
    taps: _Rows = field(default_factory=list)

    @property
    def forming(self) -> _Rows:
        return [battery for battery in self.batteries if battery["forming"]]


def build_grid(case: Case, *, trip_hz: float | None = None, forecast_error: float = 0.0) -> Grid:
    """A case as the flat arrays that compiled code reads. The compiled code that it needs is loaded too."""
    bus = {name: index for index, name in enumerate(case.buses)}
    slots = count(layout.FIRST_BUS + len(bus))
    tables = _element_tables(case, bus, slots, forecast_error)
    order, column_start, entry_row, entries = factor_pattern(
        len(bus), [(x["from_bus"], x["to_bus"]) for x in tables.lines]
    )
    for line, entry in zip(tables.lines, entries, strict=True):
        line["entry"] = entry
    spec = _keys(case) | _features(case, tables) | _add_voltage_slots(case, tables, bus, slots)
    spec |= _state_size(case, tables, spec["first_island_slot"]) | _move_slots(case, tables)
    spec |= {"forecast_error": forecast_error, "trip_hz": -math.inf if trip_hz is None else trip_hz}
    _load_code(case, spec)
    return Grid(
        spec=_records([spec], SPEC),
        origins=_records(tables.origins, ORIGIN_RECORD),
        lines=_records(tables.lines, LINE_RECORD),
        loads=_records(tables.loads, LOAD_RECORD),
        units=_records(tables.units, UNIT_RECORD),
        batteries=_records(tables.batteries, BATTERY_RECORD),
        may_form=_records(tables.batteries if tables.forming else [], BATTERY_RECORD),
        governors=_records(tables.units, GOVERNOR_RECORD),
        branches=_records(tables.branches, BRANCH_RECORD),
        shunts=_records(tables.shunts, SHUNT_RECORD),
        taps=_records(tables.taps, TAP_RECORD),
        points=_records(tables.points, POINT_RECORD),
        relays=_records([vars(relay) for relay in case.relays], RELAY_RECORD),
        bus_order=order,
        bus_column=np.argsort(order),
        column_start=column_start,
        entry_row=entry_row,
    )


def _element_tables(case: Case, bus: dict[str, int], slots: Iterator[int], forecast_error: float) -> _Tables:
    """The rows of all that can be switched. Each takes its places in the state vector from `slots`."""
    reached = reachable_buses(case)

    def common(item: Element) -> dict[str, Any]:
        first_bus = buses_of(item)[0]
        goal = first_bus in reached and getattr(item, "in_service", True) and not getattr(item, "black_start", False)
        return {"slot": next(slots), "goal": goal, "weight": weight_of(item) * goal, "bus": bus[first_bus]}

    lines = [common(line) | _line(line, case, bus) for line in case.lines]
    loads = [common(load) | _load(load, case, forecast_error) for load in case.loads]
    units = [common(unit) | _unit(unit, case, slots) for unit in case.generators]
    batteries = [common(battery) | _battery(battery, case, slots) for battery in case.storage]
    row_of = dict(zip(map(id, sources_of(case)), (*units, *batteries), strict=True))
    tables = _Tables(lines, loads, units, batteries, [row_of[id(source)] for source in origins_of(case)])
    for unit, row in zip(case.generators, units, strict=True):
        profile = _profile(unit, case)
        row["first_point"], row["points"] = len(tables.points), len(profile)
        tables.points += profile
        row["held_slot"] = _first_of(slots, 2) if case.units_may_wait else 0
    return tables


def _first_of(slots: Iterator[int], count: int) -> int:
    """Take so many slots in a row."""
    return min(islice(slots, count))


def _add_voltage_slots(case: Case, tables: _Tables, bus: dict[str, int], slots: Iterator[int]) -> dict[str, Any]:
    """Add the rows and the slots that only a band needs. With no band, the state ends where they would begin."""
    banded, first_bus_slot = case.voltage_min_pu is not None, _first_of(slots, layout.BUS_SLOTS * len(bus))
    if banded:
        tables.shunts = [_shunt(shunt) | {"slot": next(slots), "bus": bus[shunt.bus]} for shunt in case.shunts]
    for unit in tables.units:
        unit["loss_slot"] = next(slots)
    found = {
        "first_bus_slot": first_bus_slot,
        "losses_slot": next(slots),
        "solved_slot": _first_of(slots, len(tables.origins)),
    }
    if not banded:
        return found | {"first_island_slot": first_bus_slot}
    tables.taps = [
        _tap(line) | {"slot": next(slots), "line": at} for at, line in enumerate(case.lines) if line.tap_step
    ]
    changers = {tap["line"]: at for at, tap in enumerate(tables.taps)}
    tables.branches = [_branch(x, case) | {"changer": changers.get(at, layout.NONE)} for at, x in enumerate(case.lines)]
    for battery in tables.forming:
        battery["loss_slot"], battery["high_slot"] = next(slots), next(slots)
    return found | {"first_island_slot": next(slots)}


def _state_size(case: Case, tables: _Tables, first_island_slot: int) -> dict[str, Any]:
    """A state ends with each bus's island if there can be several, and then with a history if there can be events."""
    first_history_slot = first_island_slot + (len(case.buses) if len(tables.origins) > 1 else 0)
    history = layout.HISTORY_TOTALS + layout.SOURCE_SLOTS * len(sources_of(case)) + len(case.loads)
    eventful = has_events(case) or has_odds(case)
    return {
        "eventful": eventful,
        "first_history_slot": first_history_slot,
        "state_size": first_history_slot + history * eventful,
    }


def _move_slots(case: Case, tables: _Tables) -> dict[str, Any]:
    """A move has one operator's orders, the batteries, the end's settings, the switching's, and further orders."""
    units, batteries, banded = len(tables.units), len(tables.batteries), case.voltage_min_pu is not None
    settings = units
    if banded:
        settings += units + len(tables.shunts) + len(tables.taps) + (batteries if tables.forming else 0)
    first_switching_slot = layout.FIRST_SETPOINT + batteries + settings
    first_order_slot = first_switching_slot + (settings if banded else 0)
    return {
        "first_switching_slot": first_switching_slot,
        "first_order_slot": first_order_slot,
        "move_size": first_order_slot + layout.FIRST_SETPOINT * (case.operators - 1),
    }


def _keys(case: Case) -> dict[str, Any]:
    """The case's own top-level keys. A limit that it does not set is infinite."""
    banded = case.voltage_min_pu is not None
    return {key: getattr(case, key) for key in _PLAIN_KEYS.split()} | {
        "banded": banded,
        "may_wait": case.units_may_wait,
        "ac_dispatch": banded and case.ac_dispatch,
        "restart_steps": steps_for(case.restart_minutes, case.step_minutes),
        "sync_voltage_pu": (banded and case.sync_voltage_pu) or math.inf,
        "max_angle_deg": case.max_angle_deg or math.inf,
        "voltage_min_pu": case.voltage_min_pu or 0.0,
        "voltage_max_pu": case.voltage_max_pu or math.inf,
        "zenith_limit_hz": case.zenith_limit_hz or math.inf,
    }


def _features(case: Case, tables: _Tables) -> dict[str, Any]:
    """What follows from the elements. `SPEC` says what each means."""
    banded, forming, times = (
        case.voltage_min_pu is not None,
        bool(tables.forming),
        _times(case, tables.loads, tables.points),
    )
    lowest_rating = min((line["capacity_mw"] for line in tables.lines), default=math.inf)
    staged = any(unit["stages"] > 1 for unit in tables.units)
    wide = len(tables.origins) > 1 or case.operators > 1 or case.max_angle_deg is not None or times["last_arrival"] > 0
    all_steam = all(unit.governor.model == "IEEEG1" for unit in case.generators if unit.governor)
    return times | {
        "doubtful_starts": any(unit["start_failure"] for unit in tables.units),
        "by_passes": wide or bool(forming or tables.points or times["last_overdue"] or staged or case.units_may_wait),
        "staged": staged,
        "forming": forming,
        "varying": bool(tables.points),
        "wide": wide,
        "drawing": False,
        "large": wide or len(tables.lines) + len(tables.loads) + len(tables.units) > _FEW_ELEMENTS,
        "judges_ends": banded and bool(case.sync_voltage_pu or case.max_angle_deg or case.units_may_wait),
        "monotone": all_steam and not (case.reference_delay_s or forming),
        "cold": any(load.cold_factor != 1 for load in case.loads),
        "last_opening": max((unit["earliest_step"] * unit["goal"] for unit in tables.units), default=0),
        "ac_rated": banded and lowest_rating < math.inf,
        "lowest_rating_mw": math.inf if banded else lowest_rating,
        "shifted": any(line["shift"] for line in tables.lines),
        "negative_reactance": any(line.reactance_pu < 0 for line in case.lines),
    }


def _load_code(case: Case, spec: dict[str, Any]) -> None:
    """A case pays only for compiling the features that it uses."""
    if spec["banded"]:
        load_feature("voltage")
    if spec["ac_rated"] or spec["lowest_rating_mw"] < math.inf:
        load_feature("ratings")
    if any(spec[key] for key in ("forming", "varying", "last_change", "strength_ratio", "eventful")):
        load_feature("sources")
    if spec["may_wait"]:
        load_feature("waiting")
    if spec["eventful"]:
        load_trips(case)
    if spec["large"] or spec["by_passes"] or spec["ac_rated"]:
        load_feature("large")


def load_trips(case: Case) -> None:
    """The compiled code for events. A case without them needs it only for asking what a trip would do."""
    if case.voltage_min_pu is not None:
        load_feature("events with voltage")
    load_feature("events")


def _records(rows: Sequence[dict[str, Any]], dtype: np.dtype[Any]) -> Array:
    return np.array([tuple(row[name] for name in dtype.names or ()) for row in rows], dtype)


def _times(case: Case, loads: list[dict[str, Any]], points: list[dict[str, Any]]) -> dict[str, int]:
    arrivals = [arrival_step(source, case.step_minutes) for source in black_start_sources(case)]
    due = [load for load in loads if load["overdue_step"] <= case.max_steps]
    changes = [*arrivals, *(load["overdue_step"] for load in due), *(math.ceil(point["step"]) for point in points)]
    return {
        "last_arrival": max(arrivals),
        "last_overdue": max((load["overdue_step"] for load in due if load["goal"]), default=0),
        "last_change": min(max(changes), case.max_steps),
    }


def _profile(unit: Generator, case: Case) -> list[dict[str, Any]]:
    """As far as the episode goes."""
    last = case.max_steps * case.step_minutes
    points = [(minute, unit.max_mw * share) for minute, share in unit.available if minute < last]
    points += [(last, available_mw(unit, last))] * (len(points) < len(unit.available))
    return [{"step": minute / case.step_minutes, "mw": mw} for minute, mw in points]


def _line(line: Line, case: Case, bus: dict[str, int]) -> dict[str, Any]:
    return {
        "in_service": line.in_service,
        "from_bus": bus[line.from_bus],
        "to_bus": bus[line.to_bus],
        "susceptance": 1 / line.reactance_pu,
        "capacity_mw": min(line.rating_mw or math.inf, line.rating_mva or math.inf),
        "shift": math.radians(math.remainder(line.shift_deg, 360)) * case.base_mva if case.voltage_min_pu else 0.0,
    }


def _load(load: Load, case: Case, forecast_error: float) -> dict[str, Any]:
    cold = {"cold_excess": load.cold_factor - 1, "cold_rate": case.step_minutes / load.cold_minutes}
    first_mw = load.mw * load.cold_factor
    sizes = {"mw": load.mw, "mvar": load.mvar, "first_mw": first_mw, "most_mw": first_mw * (1 + forecast_error)}
    return sizes | cold | {"overdue_step": overdue_step(load, case.step_minutes)}


def _branch(line: Line, case: Case) -> dict[str, Any]:
    """A π section behind an ideal transformer at its from end."""
    series, tap = (
        1 / complex(line.resistance_pu, line.reactance_pu),
        cmath.rect(line.tap_ratio, math.radians(line.shift_deg)),
    )
    own = series + 0.5j * line.charging_pu
    return {
        "from_from": own / line.tap_ratio**2,
        "from_to": -series / tap.conjugate(),
        "to_from": -series / tap,
        "to_to": own,
        "tap": tap,
        "charging_pu": line.charging_pu,
        "rating_pu": (line.rating_mva or math.inf) / case.base_mva,
        "active_rating_pu": (line.rating_mw or math.inf) / case.base_mva,
    }


def _tap(line: Line) -> dict[str, Any]:
    assert line.min_tap_ratio and line.max_tap_ratio and line.tap_step
    first, step = line.tap_ratio, line.tap_step
    down, up = (math.floor(abs(end - first) / step + 1e-6) for end in (line.min_tap_ratio, line.max_tap_ratio))
    low, high = max(first - down * step, line.min_tap_ratio), min(first + up * step, line.max_tap_ratio)
    return {"first": first, "low": low, "high": high, "step": step}


def _shunt(shunt: Shunt) -> dict[str, Any]:
    step, most = shunt.step_mvar or 0.0, shunt.max_mvar
    if step:
        most = min(shunt.min_mvar + step * math.floor((most - shunt.min_mvar) / step + 1e-6), most)
    return {"min_mvar": shunt.min_mvar, "max_mvar": most, "step_mvar": step}


def _unit(unit: Generator, case: Case, slots: Iterator[int]) -> dict[str, Any]:
    rating = rating_of(unit)
    cranking_steps, ramping_steps = startup_steps(unit, case.step_minutes)
    cold_steps, _ = startup_steps(unit, case.step_minutes, started=math.inf)
    return {
        "output_slot": next(slots),
        "black_start": unit.black_start,
        "arrival_step": arrival_step(unit, case.step_minutes),
        "plant": unit.governor is None,
        "failed_starts": unit.failed_starts * (not unit.black_start),
        "start_failure": unit.start_failure * (not unit.black_start),
        "trip_steps": math.inf
        if unit.trip_after_minutes is None
        else steps_for(unit.trip_after_minutes, case.step_minutes),
        "trip_chance": -math.expm1(-unit.trips_per_hour * case.step_minutes / 60),
        **dict(zip(("earliest_step", "hot_until_step"), start_window(unit, case.step_minutes), strict=True)),
        "hot_cranking_steps": cranking_steps,
        "cold_cranking_steps": cold_steps,
        "ramping_steps": ramping_steps,
        "stages": min(unit.cranking_stages, max(cranking_steps, cold_steps, 1)),
        "min_mw": unit.min_mw,
        "max_mw": unit.max_mw,
        "ramp_mw": unit.ramp_mw_per_minute * case.step_minutes,
        "cranking_mw": unit.cranking_mw if cranking_steps or cold_steps else 0.0,
        "cranking_mvar": unit.cranking_mvar,
        **dict(zip(("min_mvar", "max_mvar"), reactive_range(unit), strict=True)),
        "min_setpoint_pu": unit.min_setpoint_pu,
        "max_setpoint_pu": unit.max_setpoint_pu,
        "rating_mva": rating,
        "inertia_mws": unit.inertia_s * rating if unit.governor else 0.0,
        **governor_fields(unit.governor, rating, case.frequency_hz, unit.inertia_s),
    }


def _battery(battery: Storage, case: Case, slots: Iterator[int]) -> dict[str, Any]:
    rating = rating_of(battery)
    return {
        "setpoint_slot": next(slots),
        "charge_slot": next(slots),
        "loss_slot": layout.NONE,
        "high_slot": layout.NONE,
        "forming": battery.grid_forming,
        "black_start": battery.black_start,
        "arrival_step": arrival_step(battery, case.step_minutes),
        "max_mw": battery.max_mw,
        "rating_mva": rating,
        "inertia_mws": battery.inertia_s * rating * battery.grid_forming,
        "gain": rating / (battery.droop * case.frequency_hz) * battery.grid_forming,
        "discharge_mw": battery.max_mw * battery.converter_efficiency,
        "charge_mw": battery.max_mw / battery.converter_efficiency,
        "capacity_mwh": battery.capacity_mwh,
        "initial_mwh": battery.initial_mwh,
        "efficiency": battery.converter_efficiency * battery.storage_efficiency,
        "ramp_mw": (battery.ramp_mw_per_minute or math.inf) * case.step_minutes,
        "lag_rate": rate_of(battery.time_constant_s),
    }

"""From a `Case` to the kernel's arrays."""

import heapq
import math
from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any

import numpy as np

from restore_env._kernel import layout
from restore_env._kernel.layout import Array, Grid, Work
from restore_env.case import (
    Case,
    Element,
    Generator,
    Line,
    Storage,
    black_start_unit,
    buses_of,
    reachable_buses,
    startup_steps,
    weight_of,
)

MEMO_ENTRIES = 2**14
SPARE_VECTORS = 10


def build_grid(case: Case, *, trip_hz: float | None = None) -> Grid:
    bus = {name: index for index, name in enumerate(case.buses)}
    reached = reachable_buses(case)
    slots = count(layout.FIRST_BUS + len(bus))
    starter = black_start_unit(case)

    def common(item: Element) -> dict[str, Any]:
        goal = buses_of(item)[0] in reached and item is not starter and getattr(item, "in_service", True)
        return {
            "slot": next(slots),
            "goal": goal,
            "weight": weight_of(item) * goal,
            "bus": bus[buses_of(item)[0]],
        }

    order, column_start, entry_row, entries = _factor_pattern(
        len(bus), [(bus[line.from_bus], bus[line.to_bus]) for line in case.lines]
    )
    lines = [common(line) | _line(line, bus) | {"entry": at} for line, at in zip(case.lines, entries, strict=True)]
    loads = [common(load) | {"mw": load.mw} for load in case.loads]
    units = [common(unit) | _unit(unit, case, slots) for unit in case.generators]
    batteries = [common(battery) | _battery(battery, case, slots) for battery in case.storage]
    spec = {
        "max_steps": case.max_steps,
        "black_start": case.generators.index(starter),
        "slack_bus": bus[starter.bus],
        "negative_reactance": any(line.reactance_pu < 0 for line in case.lines),
        "frequency_hz": case.frequency_hz,
        "step_minutes": case.step_minutes,
        "nadir_limit_hz": case.nadir_limit_hz,
        "zenith_limit_hz": case.zenith_limit_hz or math.inf,
        "trip_hz": -math.inf if trip_hz is None else trip_hz,
        "load_damping": case.load_damping,
        "lowest_rating_mw": min((line["rating_mw"] for line in lines), default=math.inf),
    }
    return Grid(
        spec=_records([spec], layout.SPEC),
        lines=_records(lines, layout.LINE_RECORD),
        loads=_records(loads, layout.LOAD_RECORD),
        units=_records(units, layout.UNIT_RECORD),
        batteries=_records(batteries, layout.BATTERY_RECORD),
        bus_order=order,
        column_start=column_start,
        entry_row=entry_row,
    )


def _records(rows: Sequence[dict[str, Any]], dtype: np.dtype[Any]) -> Array:
    return np.array([tuple(row[name] for name in dtype.names or ()) for row in rows], dtype)


def _rate(seconds: float) -> float:
    return 1 / seconds if seconds else 0.0


def _line(line: Line, bus: dict[str, int]) -> dict[str, Any]:
    return {
        "in_service": line.in_service,
        "from_bus": bus[line.from_bus],
        "to_bus": bus[line.to_bus],
        "susceptance": 1 / line.reactance_pu,
        "rating_mw": line.rating_mw or math.inf,
    }


def _unit(unit: Generator, case: Case, slots: Iterator[int]) -> dict[str, Any]:
    rating, governor = unit.rating_mva or unit.max_mw, unit.governor
    cranking_steps, ramping_steps = startup_steps(unit, case.step_minutes)
    return {
        "output_slot": next(slots),
        "cranking_steps": cranking_steps,
        "ramping_steps": ramping_steps,
        "min_mw": unit.min_mw,
        "max_mw": unit.max_mw,
        "ramp_mw": unit.ramp_mw_per_minute * case.step_minutes,
        "cranking_mw": unit.cranking_mw if cranking_steps else 0.0,
        "rating_mva": rating,
        "inertia_mws": unit.inertia_s * rating,
        "gain": governor.k * rating / case.frequency_hz,
        "lead": governor.t2,
        "open_rate": governor.uo * rating,
        "close_rate": governor.uc * rating,
        **{f"{key}_rate": _rate(getattr(governor, key)) for key in ("t1", "t3", "t4", "t5", "t6", "t7")},
        **{key: getattr(governor, key) for key in ("k1", "k3", "k5", "k7")},
    }


def _battery(battery: Storage, case: Case, slots: Iterator[int]) -> dict[str, Any]:
    return {
        "setpoint_slot": next(slots),
        "charge_slot": next(slots),
        "discharge_mw": battery.max_mw * battery.converter_efficiency,
        "charge_mw": battery.max_mw / battery.converter_efficiency,
        "capacity_mwh": battery.capacity_mwh,
        "initial_mwh": battery.initial_mwh,
        "efficiency": battery.converter_efficiency * battery.storage_efficiency,
        "ramp_mw": (battery.ramp_mw_per_minute or math.inf) * case.step_minutes,
        "lag_rate": _rate(battery.time_constant_s),
    }


def _factor_pattern(buses: int, ends: list[tuple[int, int]]) -> tuple[Array, Array, Array, list[int]]:
    """A minimum-degree order for the whole network, its fill pattern, and each line's entry in it.

    Any live part of the network fits the same pattern, so a step's factorisation only does arithmetic.
    """
    neighbours: list[set[int]] = [set() for _ in range(buses)]
    for one, other in ends:
        neighbours[one].add(other)
        neighbours[other].add(one)
    heap = sorted((len(near), bus) for bus, near in enumerate(neighbours))
    position: dict[int, int] = {}
    while heap:
        degree, bus = heapq.heappop(heap)
        if bus in position or degree != len(neighbours[bus]):
            continue
        position[bus] = len(position)
        for other in neighbours[bus]:
            neighbours[other] |= neighbours[bus]
            neighbours[other] -= {bus, other}
            heapq.heappush(heap, (len(neighbours[other]), other))
    entry: dict[tuple[int, int], int] = {}
    column_start = [0]
    for bus in position:
        for other in sorted(neighbours[bus], key=position.__getitem__):
            entry[bus, other] = len(entry)
        column_start.append(len(entry))
    entries = [entry[(a, b) if position[a] < position[b] else (b, a)] for a, b in ends]
    rows = [other for _, other in entry]
    return (
        np.array(list(position), np.int64),
        np.array(column_start, np.int64),
        np.array(rows, np.int64),
        entries,
    )


def state_size(grid: Grid) -> int:
    switches = len(grid.bus_order) + len(grid.lines) + len(grid.loads)
    return layout.FIRST_BUS + switches + 2 * len(grid.units) + 3 * len(grid.batteries)


def new_move(grid: Grid) -> Array:
    """A move that does nothing."""
    move = np.full(layout.FIRST_SETPOINT + len(grid.batteries) + len(grid.units), np.nan)
    move[: layout.FIRST_SETPOINT] = layout.NONE
    return move


def build_work(grid: Grid, *, memo_entries: int = MEMO_ENTRIES) -> Work:
    """Scratch space for grids of this shape. With no memo entries every simulation is fresh."""
    units, batteries = len(grid.units), len(grid.batteries)
    sources = units + batteries
    # Pages of the basis are touched only as ratings bind, so its square size costs no memory until then.
    width = sources + 1 if math.isfinite(grid.spec[0]["lowest_rating_mw"]) else 0
    return Work(
        outcome=np.zeros(1, layout.OUTCOME),
        response=np.zeros(1, layout.RESPONSE),
        faults=np.zeros(layout.FIRST_SETPOINT + batteries + 3, layout.FAULT),
        island=np.zeros(1, layout.ISLAND),
        machines=np.zeros(units, layout.MACHINE),
        lags=np.zeros(batteries, layout.LAG),
        variables=np.zeros(1 + 6 * units + batteries, layout.VARIABLE),
        memo=np.zeros(memo_entries, layout.MEMO),
        sources=np.zeros(sources, layout.SOURCE),
        levers=np.zeros(batteries, layout.SOURCE),
        nodes=np.zeros((7, len(grid.bus_order))),
        factor=np.zeros(len(grid.entry_row)),
        basis=np.empty((2 * width + 7, width)),
        spare=np.zeros((SPARE_VECTORS, state_size(grid))),
    )

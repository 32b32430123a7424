"""Warnings of what will keep every plan for an imported case from being complete, each with its limit and its mend."""

import bisect
import math
from collections.abc import Iterator

import numpy as np

from restore_env._basics.errors import some_of
from restore_env._importing.building.strength import (
    Strength,
    all_steam,
    cranking_mw,
    makes_room,
    rise_mw,
    stage_mw,
    steady_mw,
    strength,
)
from restore_env._importing.checks.restored import Solution, restored_finding
from restore_env.case.elements import Generator, Source, rating_of, startup_steps
from restore_env.case.reach import reachable_buses
from restore_env.case.whole import Case, black_start_sources, sources_of

_RATINGS_SECONDS = 30.0


def reachable_part(case: Case) -> Case:
    reached = reachable_buses(case)
    parts = {
        key: [x for x in getattr(case, key) if x.bus in reached] for key in ("loads", "generators", "storage", "shunts")
    }
    lines = [line for line in case.lines if line.from_bus in reached]
    return case.replace(
        buses=[bus for bus in case.buses if bus in reached], lines=lines, coordinates=(), bus_labels=(), **parts
    )


def on_the_way(case: Case) -> list[str]:
    """What keeps some unit or block from coming on."""
    island = reachable_part(case)
    return [
        f"Warning: {sentence}"
        for sentence in (*_steps(island), *_energy(island), *_strength(island), *_pick_ups(island))
    ]


def when_restored(case: Case, own: Solution) -> list[str]:
    """What the grid cannot hold with everything on."""
    island = reachable_part(case)
    return [f"Warning: {sentence}" for sentence in _capacity(island) or _ratings(island) or _ac_limits(island, own)]


def _steps(case: Case) -> Iterator[str]:
    if slow := [unit.name for unit in case.generators if sum(startup_steps(unit, case.step_minutes)) >= case.max_steps]:
        yield (
            f"no plan will be complete (max_steps): the start-up of {some_of(slow)} takes more than the limit of "
            f"{case.max_steps} steps. Check the cranking time, minimum output and ramp"
        )


def _energy(case: Case) -> Iterator[str]:
    starters = black_start_sources(case)
    if not case.generators or any(isinstance(source, Generator) for source in starters):
        return
    unit = min(case.generators, key=lambda unit: unit.cranking_mw * unit.cranking_minutes)
    needed_mwh, stored_mwh = unit.cranking_mw * unit.cranking_minutes / 60, sum(x.initial_mwh for x in case.storage)
    if needed_mwh > stored_mwh:
        yield (
            f"no plan will be complete (energy): the batteries hold {stored_mwh:g} MWh, and the least that a unit "
            f"takes to crank is {unit.name}'s {needed_mwh:.4g} MWh. Give a larger --battery"
        )


def _strength(case: Case) -> Iterator[str]:
    plants_mva = sum(rating_of(x) for x in case.generators if not x.governor)
    holding: list[Source] = [*(x for x in case.generators if x.governor), *(x for x in case.storage if x.grid_forming)]
    if case.strength_ratio * plants_mva > (holding_mva := sum(rating_of(x) for x in holding)):
        yield (
            f"no plan will be complete (strength): plants of {plants_mva:g} MVA have {holding_mva:g} MVA of machines "
            f"and grid-forming batteries. Give a --strength-ratio below {holding_mva / plants_mva:.3g}"
        )


def _pick_ups(case: Case) -> Iterator[str]:
    """What is too large a step even once every unit runs that the others can start."""
    swing_mw = sum(
        2 * battery.max_mw / battery.converter_efficiency for battery in case.storage if not battery.black_start
    )
    running, waiting, found = _start_in_turn(case, swing_mw, deftly=False)
    certain = all_steam(running)  # the others are stronger at some outputs
    heavy = [mw for load in case.loads if (mw := load.mw * load.cold_factor) > found.step_mw + swing_mw + 1e-6]
    if waiting:
        verdict = (
            "no plan will be" if certain and _start_in_turn(case, swing_mw, deftly=True)[1] else "plans may not be"
        )
        unit, names = min(waiting, key=lambda x: stage_mw(case, x)), some_of([unit.name for unit in waiting])
        if (mw := stage_mw(case, unit)) > found.step_mw + swing_mw:
            limit, allowed, mend = _in_the_way(found, mw - swing_mw, running)
            cause = (
                f"needs {mw:.6g} MW of cranking power at once, and {allowed}. Give more --cranking-stages, lower the "
                f"cranking power, {mend}"
            )
        elif cranking_mw(unit) > (most_mw := sum(map(steady_mw, running)) + swing_mw):
            limit = "capacity"
            cause = (
                f"needs {unit.cranking_mw:g} MW of cranking power, and {some_of([x.name for x in running])} can give "
                f"{most_mw:g} MW. Lower the cranking power"
            )
        else:
            limit = "minimum output"
            cause = (
                f"rises to its minimum of {unit.min_mw:g} MW by {rise_mw(case, unit):.4g} MW a step, and "
                f"{some_of([x.name for x in running])} can give way by {found.ramp_mw:.4g} MW a step and "
                f"{found.range_mw:g} MW in all. Lower its minimum output or its ramp in the units table"
            )
        yield (
            f"{verdict} complete ({limit}): {names} cannot be started. {unit.name} {cause}, or choose another "
            "--black-start"
        )
    elif heavy:
        limit, allowed, mend = _in_the_way(found, max(heavy) - swing_mw, running)
        verdict = "plans may not be" if len(running) > 1 or not certain else "no plan will be"
        yield (
            f"{verdict} complete ({limit}): {len(heavy)} blocks of up to {max(heavy):g} MW are too large, as "
            f"{allowed}. Give a smaller --block-mw, or {mend}"
        )


def _start_in_turn(case: Case, swing_mw: float, *, deftly: bool) -> tuple[list[Source], list[Generator], Strength]:
    """The units that can be started, those that cannot, and the strength of the first.

    A deft plan times a step for the moment when other units stop cranking or rise, and uses their inertia.
    """
    running, waiting = black_start_sources(case), [unit for unit in case.generators if not unit.black_start]
    sizes = sorted(load.mw * load.cold_factor for load in case.loads)
    while True:
        found = strength(case, running)
        most_mw = found.step_mw + swing_mw + 1e-6
        usable = sizes if deftly else sizes[: bisect.bisect(sizes, most_mw)]
        help_mw = max(usable, default=0.0) + swing_mw
        units = [unit for unit in running if isinstance(unit, Generator)]
        if deftly:
            most_mw += sum(cranking_mw(unit) + unit.min_mw for unit in units if not unit.black_start)
            help_mw += max(map(cranking_mw, case.generators), default=0) * (len(case.generators) > 2)
        room_mw = math.inf if deftly else sum(usable) + swing_mw - sum(unit.min_mw for unit in units)
        capacity_mw = sum(map(steady_mw, running)) + swing_mw + 1e-6
        ready = [
            x
            for x in waiting
            if cranking_mw(x) <= capacity_mw
            and stage_mw(case, x) <= most_mw
            and makes_room(case, found, x, help_mw)
            and x.min_mw <= room_mw + 1e-6
        ]
        if not ready:
            return running, waiting, found
        names = {unit.name for unit in ready}
        running, waiting = [*running, *ready], [unit for unit in waiting if unit.name not in names]


def _in_the_way(found: Strength, needed_mw: float, running: list[Source]) -> tuple[str, str, str]:
    """The limit, what it allows, and its mend."""
    names = some_of([unit.name for unit in running])
    if needed_mw > found.ramp_mw:
        return "ramp", f"{names} can ramp {found.ramp_mw:.4g} MW a step", "raise the ramp in the units table"
    return "nadir", f"{names} can take a step of {found.frequency_mw:.4g} MW securely", "add a --battery"


def _capacity(case: Case) -> list[str]:
    load_mw, most_mw = sum(x.mw for x in case.loads), sum(map(steady_mw, sources_of(case)))
    if load_mw <= most_mw + 1e-6:
        return []
    return [
        f"no plan will be complete (capacity): the load of {load_mw:g} MW exceeds the capacity of {most_mw:g} MW. "
        "Raise Pmax in the units table, or put more units in service"
        + ". For more wind and sun give --profiles or --nameplate-plants"
        * any(x.available for x in case.generators)
    ]


def _ratings(case: Case) -> list[str]:
    """A complete plan has every line closed, so some dispatch must then serve all load within the ratings."""
    from scipy import sparse
    from scipy.optimize import linprog

    if not (case.loads and any(line.rating_mw for line in case.lines)):
        return []
    index = {bus: at for at, bus in enumerate(case.buses)}

    def at_buses(buses: list[str]) -> sparse.coo_array:
        places = [index[bus] for bus in buses], np.arange(len(buses))
        return sparse.coo_array((np.ones(len(buses)), places), shape=(len(index), len(buses)))

    demand = np.bincount([index[load.bus] for load in case.loads], [load.mw for load in case.loads], len(index))
    sources = at_buses([source.bus for source in sources_of(case)])
    leaving = at_buses([line.from_bus for line in case.lines]) - at_buses([line.to_bus for line in case.lines])
    reactances = sparse.diags_array([line.reactance_pu for line in case.lines])
    # The unknowns: flows, load served, outputs and angles. The rows: each bus's balance, and each line's flow.
    rows = sparse.block_array(
        [[-leaving, -sparse.eye_array(len(index)), sources, None], [-reactances, None, None, leaving.T]]
    )
    bounds = [(-(line.rating_mw or np.inf), line.rating_mw or np.inf) for line in case.lines]
    bounds += [(0.0, mw) for mw in demand] + [(min(x.min_mw, steady_mw(x)), steady_mw(x)) for x in case.generators]
    bounds += [(-battery.max_mw, battery.max_mw) for battery in case.storage]
    bounds += [(0.0, 0.0)] + [(-np.inf, np.inf)] * (len(index) - 1)
    cost = np.zeros(len(bounds))
    cost[len(case.lines) : len(case.lines) + len(index)] = -1
    best = linprog(
        cost, A_eq=rows, b_eq=np.zeros(rows.shape[0]), bounds=bounds, options={"time_limit": _RATINGS_SECONDS}
    )
    if best.status == 2:
        return [
            "no plan will be complete (rating): with every line closed, ratings do not let the units give their "
            "minimum outputs. Lower those in the units table, or raise the lines' rating_mw in the case file"
        ]
    if not best.success:
        return ["whether the ratings let all load be served could not be worked out in good time. Try a plan"]
    if -best.fun >= demand.sum() - 1e-5:
        return []
    prices = np.abs(best.lower.marginals + best.upper.marginals)[: len(case.lines)]
    tight = [
        f"{case.lines[at].name} ({case.lines[at].rating_mw:g} MW)" for at in np.argsort(-prices) if prices[at] > 1e-9
    ]
    return [
        f"no plan will be complete (rating): with every line closed, ratings let {-best.fun:.7g} of "
        f"{demand.sum():.7g} MW be served. Raise or remove the rating_mw of {some_of(tight)} in the case file"
    ]


def _ac_limits(case: Case, own: Solution) -> list[str]:
    found = restored_finding(case, own) if case.voltage_min_pu else None
    if not found:
        return []
    mend = {
        "overload": "Try --emergency-ratings, or in the case file raise or remove that rating_mva",
        "losses": "Raise Pmax in the units table, or put more units in service",
    }.get(found[0], "In the case file add a shunt, or widen the band or the units' reactive limits")
    return [f"plans may not be complete ({found[0]}): with everything on, {found[1]}. {mend}"]

"""What the generator's version 2 adds to a grid: taps, today's sources, deadlines and odds. All is synthetic."""

import math
import random
from collections.abc import Callable

from restore_env._importing.building.odds import with_odds
from restore_env._importing.building.sources import neighbour
from restore_env._importing.building.strength import strength
from restore_env._importing.notes import Notes
from restore_env._scenarios.machines import between, pick
from restore_env.case.elements import Generator, Relay, Storage
from restore_env.case.regions import hops_from
from restore_env.case.whole import Case, black_start_sources

_MOST_PLANTS = 3
MOST_ADDED_UNITS = _MOST_PLANTS + 1
_NEIGHBOUR = "N1"


def _load_mw(case: Case) -> float:
    return sum(load.mw for load in case.loads)


def _with_tap_changers(stream: random.Random, case: Case) -> Case:
    """One line in eight gets one."""
    changer = {"min_tap_ratio": 0.9, "max_tap_ratio": 1.1, "tap_step": 0.0125}
    return case.replace(lines=[line.replace(**changer) if stream.random() < 1 / 8 else line for line in case.lines])


def _with_forming_battery(stream: random.Random, case: Case) -> Case:
    """In place of any first battery. In half the grids it stands in for a black-start unit, which it has to crank."""
    starter = pick(stream, [unit for unit in case.generators if unit.black_start])
    mw, starts = (
        round(strength(case, [starter], unloaded_steam=True).step_mw * between(stream, 1.5, 4), 2),
        stream.random() < 0.5,
    )
    mwh = round(mw * between(stream, 1, 4), 2)
    battery = Storage(
        name="S1",
        bus=starter.bus if starts else pick(stream, case.buses),
        max_mw=mw,
        capacity_mwh=mwh,
        initial_mwh=round(mwh * between(stream, 0.5, 0.95), 2),
        converter_efficiency=0.98,
        time_constant_s=1,
        grid_forming=True,
        black_start=starts,
        droop=between(stream, 0.01, 0.03),
        inertia_s=between(stream, 0.5, 1.5),
    )
    units = [x.replace(black_start=False) if starts and x is starter else x for x in case.generators]
    steps = case.max_steps + starts * math.ceil(2 * starter.cranking_minutes / case.step_minutes)
    return case.replace(storage=[battery, *case.storage[1:]], generators=units, max_steps=steps)


def _with_wind(stream: random.Random, case: Case) -> Case:
    """Each plant's share wanders by about a tenth in an hour, as those of RTS-GMLC do."""
    plants = []
    for number in range(1, 1 + pick(stream, range(1, _MOST_PLANTS + 1))):
        mw, share, profile = round(_load_mw(case) * between(stream, 0.04, 0.2), 1), between(stream, 0.2, 0.9), []
        for minute in range(0, 601, 30):
            profile.append((minute, round(share, 3)))
            share = min(max(share + between(stream, -0.12, 0.12), 0.0), 1.0)
        plant = Generator(
            name=f"W{number}",
            bus=pick(stream, case.buses),
            max_mw=mw,
            ramp_mw_per_minute=round(mw / 5, 3),
            cranking_mw=round(min(0.005 * mw, *(unit.cranking_mw for unit in case.generators)), 3),
            cranking_minutes=pick(stream, (4, 10)),
            inertia_s=0,
            available=tuple(profile),
        )
        plants.append(plant.replace(min_mvar=-mw / 4, max_mvar=mw / 4) if case.voltage_min_pu else plant)
    return case.replace(generators=[*case.generators, *plants], strength_ratio=pick(stream, (0, 1, 2)))


def _with_neighbour(stream: random.Random, case: Case) -> Case:
    mw, minutes = round(_load_mw(case) * between(stream, 0.05, 0.25), 1), round(between(stream, 10, 90))
    unit = neighbour(_NEIGHBOUR, pick(stream, case.buses), mw, minutes, case.voltage_min_pu is not None)
    return case.replace(generators=[*case.generators, unit])


def _with_deadlines(stream: random.Random, case: Case) -> Case:
    """On up to three of the smaller blocks, some 5 to 30 steps after a straight path could have reached each."""
    first = [source.bus for source in black_start_sources(case) if not source.live_from_minutes]
    hops = dict(zip(case.buses, hops_from(first, case.buses, case.lines).min(0).tolist(), strict=True))
    smaller = sorted(case.loads, key=lambda load: load.mw)[: len(case.loads) // 2 + 1]
    for load in [pick(stream, smaller) for _ in range(pick(stream, (1, 2, 3)))]:
        minutes = round((hops[load.bus] + between(stream, 5, 30)) * case.step_minutes)
        case = case.replace(
            loads=[x.replace(deadline_minutes=minutes) if x.name == load.name else x for x in case.loads]
        )
    return case


def _with_odds(stream: random.Random, case: Case) -> Case:
    """Fewer trips for each unit where there are many, so that a blackout does not become the rule."""
    share, first_hz = between(stream, 0.08, 0.2), case.nadir_limit_hz - 0.2
    relays = [Relay(hz=round(first_hz - 0.3 * stage, 2), share=share) for stage in range(pick(stream, (2, 3, 4)))]
    rate = round(between(stream, 0.02, 0.12) * min(8 / len(case.generators), 1), 4)
    odds = {"start_failure": between(stream, 0.03, 0.25), "trips_per_hour": rate}
    return with_odds(case.replace(relays=relays), {}, odds, [_NEIGHBOUR], Notes())


_CHANCES = {
    "tight": 0.5,
    "uneven": 0.4,
    "stations": 0.25,
    "small starter": 0.3,
    "taps": 0.3,
    "forming": 0.12,
    "wind": 0.12,
    "neighbour": 0.1,
    "deadlines": 0.1,
    "odds": 0.15,
}
"""The first four are what public grids have more of than version 1. They shape the first draw; the rest are added."""
_ADDED: dict[str, Callable[[random.Random, Case], Case]] = {
    "taps": _with_tap_changers,
    "forming": _with_forming_battery,
    "wind": _with_wind,
    "neighbour": _with_neighbour,
    "deadlines": _with_deadlines,
    "odds": _with_odds,
}


def draw_traits(stream: random.Random, boldness: float) -> set[str]:
    return {name for name, chance in _CHANCES.items() if stream.random() < chance * boldness}


def with_traits(stream: random.Random, case: Case, traits: set[str]) -> Case:
    for name, add in _ADDED.items():
        case = add(stream, case) if name in traits else case
    return case

"""A whole synthetic case from a seed."""

import math
import numbers
import random
from collections.abc import Sequence
from typing import Any

from restore_env._basics.errors import InputError
from restore_env._importing.building.blocks import split_load
from restore_env._importing.building.grading import IN_HAND
from restore_env._importing.building.loading import with_loads
from restore_env._importing.building.reactive import BAND
from restore_env._importing.building.strength import strength
from restore_env._importing.notes import Notes
from restore_env._play.compiled_case import CompiledCase
from restore_env._scenarios.machines import between, draw_battery, draw_unit, pick
from restore_env._scenarios.network import draw_lines, rated
from restore_env._scenarios.traits import MOST_ADDED_UNITS, draw_traits, with_traits
from restore_env._scenarios.variations import PRIORITIES, can_be_finished, stream_of
from restore_env.case.elements import Generator, Line, Load, Source, weight_of
from restore_env.case.regions import nearest_source
from restore_env.case.whole import MAX_STEPS, Case, origins_of

GENERATED, USUAL_BUSES = "generated", (6, 150)
"""The word that stands for these grids in place of a case, and their least and most buses."""
_MOST_BATTERIES, _MOST_OPERATORS = 3, 3
_DRAWS = 40


def generate_case(seed: int, *, split: str = "test", buses: Sequence[int] | None = None, version: int = 1) -> Case:
    """A synthetic grid that has a secure complete plan. "train" and "test" draw from separate streams.

    `buses` is the least and the most, by default 6 and 150; small grids are as likely as large ones on a log scale.
    Grids of `version` 2 may also have AC limits, batteries that form, wind, a neighbour, deadlines and odds.
    """
    if isinstance(version, bool) or version not in (1, 2):
        raise InputError(f"version: {version!r} is not allowed. Give 1 or 2.")
    return draw_grid(seed, split, check_buses(buses), 0.0, version)


def check_buses(buses: Any) -> tuple[int, int]:
    pair = USUAL_BUSES if buses is None else tuple(buses) if isinstance(buses, Sequence) else ()
    if not (len(pair) == 2 and all(isinstance(x, numbers.Integral) for x in pair) and 4 <= pair[0] <= pair[1] <= 300):
        raise InputError(
            f"buses: {buses!r} is not allowed. Give the least and the most, from 4 to 300, such as (6, 40)."
        )
    return int(pair[0]), int(pair[1])


def most_elements(buses: int, version: int) -> tuple[int, int, int, int, int, int]:
    """Buses, lines, loads, units, batteries and operators, in a generated grid of at most so many buses."""
    units = buses // 2 + 1 + MOST_ADDED_UNITS * (version > 1)
    return buses, math.ceil(1.65 * buses), 3 * buses + 30, units, _MOST_BATTERIES, _MOST_OPERATORS


def draw_grid(seed: int, split: str, buses: tuple[int, int], forecast_error: float, version: int) -> Case:
    """Draw until greedy play finishes, with a margin for `forecast_error`. Each failure makes hard traits rarer."""
    stream = stream_of(seed, split, "grid " if version == 1 else f"grid {version} ")
    count = min(int(buses[0] * ((buses[1] + 1) / buses[0]) ** stream.random()), buses[1])
    for attempt in range(_DRAWS):
        boldness = 1 - attempt / _DRAWS
        later = draw_traits(stream, boldness) if version > 1 else set()
        case = with_traits(stream, _draw(stream, count, boldness, forecast_error, later), later)
        case = case.replace(name=f"generated{'2' * (version > 1)}-{split}-{seed}"[:100])
        if len(case.loads) <= most_elements(count, version)[2] and can_be_finished(
            CompiledCase(case, None, forecast_error)
        ):
            return case
    raise InputError(f"none of {_DRAWS} grids for seed {seed} can be finished securely. Lower forecast_error.")


def _draw(stream: random.Random, count: int, boldness: float, forecast_error: float, later: set[str]) -> Case:
    chances = {"mixed": 0.35, "voltage": 0.25, "rated": 0.6, "cold": 0.2, "windows": 0.2, "wide": 0.25}
    traits: dict[str, Any] = {key: stream.random() < chance * boldness for key, chance in chances.items()}
    traits["voltage"] |= "taps" in later
    traits["rated"] |= "tight" in later
    traits |= {key: key in later for key in ("uneven", "stations", "small starter")}
    traits["minimum"] = pick(stream, (0.0, 0.1, 0.2, 0.3)) * boldness
    buses, load_mw = [str(bus + 1) for bus in range(count)], count * 10 ** between(stream, 1, 2.2)
    units = _units(stream, buses, load_mw * between(stream, 1.2, 2), traits)
    spread, loaded = (2.2, between(stream, 0.3, 0.85)) if traits["uneven"] else (1.2, 0.65)
    shares = {bus: math.exp(between(stream, -spread, spread)) for bus in buses if stream.random() < loaded}
    shares = shares or {buses[0]: 1.0}
    loads = {bus: round(load_mw * share / sum(shares.values()), 2) for bus, share in shares.items()}
    lines = draw_lines(stream, count, load_mw, between(stream, 0.02, 0.2) * boldness)
    if traits["rated"]:
        fraction = load_mw / sum(unit.max_mw for unit in units)
        given = [fraction * sum(x.max_mw for x in units if x.bus == bus) - loads.get(bus, 0) for bus in buses]
        least_mw = between(stream, 0.4, 1.1) * max(unit.max_mw for unit in units)
        lines = rated(stream, lines, given, *(0.15 * least_mw, 1.2) if "tight" in later else (least_mw, 1.5))
    case = Case(
        name="generated",
        frequency_hz=pick(stream, (50, 60, 60)),
        step_minutes=2,
        max_steps=MAX_STEPS,
        nadir_limit_hz=-pick(stream, (1.0, 1.0, 0.8)),
        reference_delay_s=pick(stream, (0, 10)) * traits["mixed"],
        operators=pick(stream, range(1, _MOST_OPERATORS + 1)) if traits["wide"] else 1,
        buses=tuple(buses),
        lines=tuple(lines),
        generators=tuple(units),
    )
    case = _with_blocks(stream, case, loads, traits, forecast_error)
    if traits["voltage"]:
        checks = {"sync_voltage_pu": 0.05, "max_angle_deg": 40} if traits["wide"] else {}
        case = case.replace(**BAND, **checks, lines=[_rated_in_mva(line) for line in case.lines])
    return case


def _rated_in_mva(line: Line) -> Line:
    """With room for the Mvar at a power factor of 0.87."""
    return line.replace(rating_mw=None, rating_mva=math.ceil(1.15 * line.rating_mw)) if line.rating_mw else line


def _units(stream: random.Random, buses: list[str], capacity_mw: float, traits: dict[str, Any]) -> list[Generator]:
    """The black-start units are among the larger ones, unless there may be a `small starter`."""
    count, spread = max(round(len(buses) * between(stream, 0.12, 0.45)), 2), between(stream, 0.3, 1.5)
    spread += 0.7 * traits["uneven"]
    sizes = sorted((math.exp(between(stream, -spread, spread)) for _ in range(count)), reverse=True)
    if traits["stations"]:
        buses = [pick(stream, buses) for _ in range(max(count // 3, 2))]
    units = [
        draw_unit(stream, f"G{at + 1}", pick(stream, buses), round(capacity_mw * size / sum(sizes), 1), traits)
        for at, size in enumerate(sizes)
    ]
    for _ in range(pick(stream, (1, 2, 3)) if traits["wide"] and count > 3 else 1):
        at = int(stream.random() * count if traits["small starter"] else stream.random() ** 2 * (count + 1) / 2)
        units[at] = units[at].replace(black_start=True, min_mw=0)
    return units


def _with_blocks(
    stream: random.Random, case: Case, loads: dict[str, float], traits: dict[str, Any], forecast_error: float
) -> Case:
    """Blocks are graded as on import, or come in mixed sizes of which the largest need more units or a battery."""
    origins, cold = origins_of(case), between(stream, 1.3, 2) if traits["cold"] else 1.0

    def safe_mw(sources: Sequence[Source]) -> float:
        return IN_HAND * strength(case, sources, unloaded_steam=True).step_mw / (1 + forecast_error)

    steps_mw = {x.bus: max(float(f"{safe_mw([x]):.3g}"), 0.1) for x in origins}
    step_mw, region = min(steps_mw.values()), nearest_source(list(steps_mw), case.buses, case.lines)
    most_mw = step_mw * pick(stream, (1.0, 1.0, 1.4))
    units = [unit.replace(cranking_mw=min(unit.cranking_mw, round(most_mw, 3))) for unit in case.generators]
    count = pick(stream, (0, 0, 0, 1, 1, 2, _MOST_BATTERIES))
    storage = [draw_battery(stream, f"S{at + 1}", pick(stream, case.buses), step_mw) for at in range(count)]
    sizes, usual = (
        {bus: (mw, round(0.3 * mw, 2)) for bus, mw in loads.items()},
        Load(name="any", bus="any", mw=0, cold_factor=cold, cold_minutes=between(stream, 10, 30)),
    )
    case = with_loads(
        case.replace(generators=units, storage=storage),
        sizes,
        region,
        steps_mw,
        None,
        usual,
        Notes(),
        unloaded_steam=True,
    )
    blocks = list(case.loads)
    if stream.random() < 0.6:
        whole_mw = safe_mw(units) / cold
        largest_mw, blocks = max(step_mw / cold, min(whole_mw * between(stream, 0.3, 0.9), 4 * step_mw)), []
        for bus, (mw, mvar) in sizes.items():
            parts = [between(stream, 1, 4)]
            while mw * max(parts) / sum(parts) > largest_mw:
                parts.append(between(stream, 1, 4))
            blocks += [
                x.replace(cold_factor=cold, cold_minutes=usual.cold_minutes) if cold > 1 else x
                for x in split_load(bus, mw, mvar, parts)
            ]
    if stream.random() < 0.4:
        blocks = [load.replace(weight=round(weight_of(load) * pick(stream, PRIORITIES), 4)) for load in blocks]
    return case.replace(loads=blocks, max_steps=min(case.max_steps + max(len(blocks) - len(case.loads), 0), MAX_STEPS))

"""A grid's areas, each with an agent of its own."""

import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from restore_env._basics.errors import InputError, suggest
from restore_env._basics.extras import require_extra
from restore_env.case.regions import hops_from, nearest_source, spread
from restore_env.case.whole import Case, origins_of
from restore_env.files.case_file import load_case
from restore_env.files.text import PathLike

if TYPE_CHECKING:
    from restore_env.envs.parallel import RestorationParallelEnv

Areas = int | Mapping[str, Sequence[str | int]] | None
_MOST_CENTRES = 300
"""Buses that are tried as the centre of an area."""


def parallel_env(case: Case | PathLike = "ieee39", *, areas: Areas = None, **options: Any) -> "RestorationParallelEnv":
    """`Restoration-v2` as a PettingZoo parallel env, with an agent for each area. It needs the `areas` extra.

    Each of an agent's operators orders a line, a load, a unit and a battery of its area. It sees that and the areas
    next to it, and gets the env's whole reward.
    There is no shield, and orders that are secure alone may not be so together.

    Args:
        areas: how many, grown around the black-start sources first; or each area's name with its buses.
            By default one for each island that can begin, and at least two.
        options: those of `RestorationEnvV2`, but for `encoding`, `observation`, `shield` and `auto_setpoints`.
    """
    require_extra("areas")
    from restore_env.envs.parallel import RestorationParallelEnv

    case = load_case(case)
    return RestorationParallelEnv(
        case, _given(case, areas) if isinstance(areas, Mapping) else _grown(case, areas), options
    )


def _grown(case: Case, count: Any) -> dict[str, tuple[str, ...]]:
    origins = list(dict.fromkeys(source.bus for source in origins_of(case)))
    others = [bus for bus in case.buses[:: 1 + len(case.buses) // (_MOST_CENTRES + 1)] if bus not in origins]
    candidates = origins + others
    count = min(max(len(origins), 2), len(candidates)) if count is None else count
    if isinstance(count, bool) or not isinstance(count, numbers.Integral) or not 1 <= int(count) <= len(candidates):
        raise InputError(
            f"areas: {count!r} is not allowed. Give 1 to {len(candidates)}, or each area's buses by its name."
        )
    chosen = spread(hops_from(candidates, case.buses, case.lines), min(len(origins), int(count)), int(count))
    area_of = nearest_source([candidates[at] for at in chosen], case.buses, case.lines)
    return {f"area_{at + 1}": tuple(bus for bus in case.buses if area_of[bus] == at) for at in range(len(chosen))}


def _given(case: Case, areas: Mapping[str, Sequence[str | int]]) -> dict[str, tuple[str, ...]]:
    left, found = set(case.buses), {}
    for name, buses in areas.items():
        if isinstance(buses, str | int) or not len(buses):
            raise InputError(f"areas, {name!r}: {buses!r} is not allowed. Give a list of at least one bus.")
        found[str(name)] = tuple(map(str, buses))
        for bus in found[str(name)]:
            if bus not in left:
                mend = "Give each bus once." if bus in case.buses else suggest(bus, case.buses)
                raise InputError(f"areas, {name!r}: bus {bus!r} is unknown or repeated. {mend}")
            left.remove(bus)
    if left:
        raise InputError(f"areas: bus {next(bus for bus in case.buses if bus in left)!r} is in none. Add it to one.")
    return found

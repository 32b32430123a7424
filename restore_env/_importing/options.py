"""`import_case`, which checks the options and reads the grid."""

import math
import numbers
from collections.abc import Iterable
from pathlib import Path
from types import EllipsisType
from typing import Any

from restore_env._basics.errors import InputError
from restore_env._importing.assemble import STAND_IN, Imported, Request, assemble
from restore_env._importing.building.assumptions import assumptions_of, case_keys
from restore_env._importing.building.network import read_network
from restore_env._importing.building.sources import Neighbour
from restore_env._importing.checks.balance import note_balance
from restore_env._importing.formats.table import place_of
from restore_env._importing.notes import Notes
from restore_env.case.elements import Load, Relay, Storage
from restore_env.files.text import PathLike

_MOST_ISLANDS = 200


def import_case(
    grid: PathLike | Any,
    *,
    dyr: PathLike | None = None,
    units: PathLike | None = None,
    black_start: str | Iterable[str] | None = None,
    islands: int | None = None,
    operators: int = 1,
    block_mw: float | None = None,
    blocks_for: str | None = None,
    storage: Iterable[Storage] = (),
    frequency_hz: float | None = None,
    nadir_limit_hz: float = -1.0,
    paper_model: bool = False,
    voltage: bool | None = None,
    band: tuple[float, float] | None = None,
    emergency_ratings: bool = False,
    max_angle_deg: float | EllipsisType | None = ...,
    reference_delay_s: float | None = None,
    cold_factor: float | None = None,
    cold_minutes: float = 30.0,
    cranking_share: float | None = None,
    cranking_stages: int | None = None,
    units_may_wait: bool | None = None,
    nameplate_plants: bool = False,
    hot_until_minutes: float | None = None,
    cold_cranking_minutes: float | None = None,
    neighbours: Iterable[Neighbour] = (),
    profiles: PathLike | None = None,
    critical_loads: PathLike | None = None,
    strength_ratio: float = 0.0,
    start_failure: float = 0.0,
    trips_per_hour: float = 0.0,
    relays: Iterable[Relay] = (),
    relay_delay_s: float = 0.2,
    blackout_hz: float = 2.5,
    restart_minutes: float = 30.0,
) -> Imported:
    """Make a case from a grid of MATPOWER, PSS/E, pandapower, CGMES or PyPSA.

    Args:
        grid: a file or folder, a pandapower net or a PyPSA network.
        dyr: a PSS/E dynamics file, for inertia and governors.
        units: a CSV or xlsx table of start-up figures.
        black_start: a unit's name or bus, or several. By default the table's, else a large hydro or gas unit,
            else the largest that is not nuclear; but none beside a black-start battery.
        islands: how many buses are to have a black-start unit. Those not given are spread over the grid.
            0 leaves the restoration to batteries and neighbours.
        operators: how many elements of each kind a step may switch.
        block_mw: asks for equal feeder blocks of at most this size. By default they grow as units come online.
        blocks_for: the unit or added source that blocks and cranking stages are sized for. By default that is the
            unit that would black-start if nothing were asked, so that they are the same whoever does.
        storage: batteries to add.
        frequency_hz: by default the file's own; else 50 for CGMES and PyPSA, and 60 for the others.
        paper_model: no voltage, no limit on angles, no delay, no cold load, one cranking stage and no waiting, in
            place of the defaults below. An option that is given still counts.
        voltage: keep taps, shunts, condensers and reactive limits, and hold a band and the ratings in MVA on the AC
            power flow. On by default.
        band: its lowest and highest pu. By default 0.9 to 1.1, or the file's emergency limits where narrower.
        emergency_ratings: take the highest of each branch's first three ratings, in place of the first.
        max_angle_deg: across which a loop or a tie may close; by default 30. None or 180 sets no limit.
        reference_delay_s: how long after a step the governors' references move; by default 20.
        cold_factor, cold_minutes: cold load pick-up, for every block. The factor is 1.5 by default.
        cranking_share: of Pmax, the cranking power of units that the table gives none; by default 0.03.
        cranking_stages: of those that it gives none. By default as many as let a small black-start unit start them.
        units_may_wait: as in a case. On by default.
        nameplate_plants: let plants with no profile give their Pmax, in place of their output in the file.
        hot_until_minutes, cold_cranking_minutes: the start window of steam units that the table gives none.
        neighbours: for each, its bus, the MW that may be imported, and the minute from which it is live.
        profiles: a CSV or xlsx table of what wind and solar plants have available.
        critical_loads: a CSV or xlsx table of loads with their weights and deadlines.
        strength_ratio: the MVA of machines and grid-forming batteries that each MVA of plants needs.
        start_failure, trips_per_hour: the odds of each unit that the table gives none.
        relays: stages of load shedding, in any order.
        relay_delay_s, blackout_hz, restart_minutes: as in a case.
    """
    if block_mw is not None and not 0 < block_mw < math.inf:
        raise InputError(f"block_mw: {block_mw:g} is not allowed. Give a size above 0.")
    if islands is not None and not (isinstance(islands, numbers.Integral) and 0 <= islands <= _MOST_ISLANDS):
        raise InputError(f"islands: {islands!r} is not allowed. Give a whole number from 0 to {_MOST_ISLANDS}.")
    asked = [] if black_start is None else [black_start] if isinstance(black_start, str | int) else list(black_start)
    assumed = assumptions_of(
        paper_model,
        max_angle_deg,
        voltage=voltage,
        band=band,
        reference_delay_s=reference_delay_s,
        cold_factor=cold_factor,
        cranking_share=cranking_share,
        cranking_stages=cranking_stages,
        units_may_wait=units_may_wait,
        nameplate_plants=nameplate_plants,
    )
    cold = Load(name="any", bus="any", mw=0, cold_factor=assumed.cold_factor, cold_minutes=cold_minutes)
    odds = {"start_failure": start_failure, "trips_per_hour": trips_per_hour}
    STAND_IN.replace(**odds)
    notes, sources = Notes(), (place_of(grid), dyr, units, profiles, critical_loads)
    notes.add(f"Imported from {', '.join(Path(path).absolute().name for path in sources if path)}")
    network = read_network(grid, notes, voltage=assumed.voltage, emergency_ratings=emergency_ratings)
    note_balance(network.with_voltage or network, notes)
    window = {"hot_until_minutes": hot_until_minutes, "cold_cranking_minutes": cold_cranking_minutes}
    request = Request(
        grid=place_of(grid),
        dyr=dyr,
        units=units,
        asked=asked,
        islands=islands,
        block_mw=block_mw,
        blocks_for=blocks_for,
        storage=list(storage),
        neighbours=list(neighbours),
        profiles=profiles,
        critical_loads=critical_loads,
        frequency_hz=frequency_hz,
        assumed=assumed,
        cold=cold,
        steam_window={key: minutes for key, minutes in window.items() if minutes is not None},
        odds={key: value for key, value in odds.items() if value},
        case_keys={"nadir_limit_hz": nadir_limit_hz, "operators": operators}
        | {"strength_ratio": strength_ratio, "relays": sorted(relays, key=lambda relay: -relay.hz)}
        | {"relay_delay_s": relay_delay_s, "blackout_hz": blackout_hz, "restart_minutes": restart_minutes}
        | case_keys(assumed, network, notes),
    )
    case, notes = assemble(request, network, notes)
    return Imported(case=case, notes=notes.lines())

"""What an import assumes where the files are silent: the careful defaults, or the paper's."""

import math
import numbers
from dataclasses import dataclass, replace
from types import EllipsisType
from typing import Any

from restore_env._basics.errors import InputError
from restore_env._importing.building.network import Network
from restore_env._importing.building.reactive import BAND
from restore_env._importing.notes import Notes
from restore_env.case.elements import MAX_CRANKING_STAGES

_NO_ANGLE_LIMIT_DEG = 180


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    """`docs/import.md` has the reason for each default."""

    voltage: bool = True
    band: tuple[float, float] | None = None
    """None for the usual one, narrowed to the file's emergency limits."""
    max_angle_deg: float | None = 30.0
    reference_delay_s: float = 20.0
    cold_factor: float = 1.5
    cranking_share: float = 0.03
    cranking_stages: int | None = None
    """None for as many as each unit needs."""
    units_may_wait: bool = True
    nameplate_plants: bool = False


_PAPER = Assumptions(
    voltage=False, max_angle_deg=None, reference_delay_s=0.0, cold_factor=1.0, cranking_stages=1, units_may_wait=False
)


def assumptions_of(paper_model: bool, max_angle_deg: float | EllipsisType | None, **options: Any) -> Assumptions:
    """The careful defaults or the paper's, changed by each option that is not None."""
    given = {key: value for key, value in options.items() if value is not None}
    if not isinstance(max_angle_deg, EllipsisType):
        given["max_angle_deg"] = None if max_angle_deg == _NO_ANGLE_LIMIT_DEG else max_angle_deg
    if "band" in given:
        if not given.setdefault("voltage", True):
            raise InputError("band: it needs the voltage model. Leave out the band, or --no-voltage.")
        given["band"] = _checked_band(given["band"])
    chosen = replace(_PAPER if paper_model else Assumptions(), **given)
    if not (isinstance(chosen.cranking_share, numbers.Real) and 0 <= chosen.cranking_share <= 1):
        raise InputError(f"cranking_share: {chosen.cranking_share!r} is not allowed. Give 0 to 1, such as 0.03.")
    stages = chosen.cranking_stages
    if stages is not None and not (isinstance(stages, numbers.Integral) and 1 <= stages <= MAX_CRANKING_STAGES):
        raise InputError(f"cranking_stages: {stages!r} is not allowed. Give 1 to {MAX_CRANKING_STAGES}.")
    return chosen


def _checked_band(band: Any) -> tuple[float, float]:
    pair = tuple(band) if isinstance(band, tuple | list) else ()
    if not (len(pair) == 2 and all(isinstance(pu, numbers.Real) for pu in pair) and 0.5 <= pair[0] < pair[1] <= 2):
        raise InputError(f"band: {band!r} is not allowed. Give the lowest and the highest pu, such as 0.9 and 1.1.")
    return float(pair[0]), float(pair[1])


def _band(chosen: Assumptions, network: Network, notes: Notes) -> tuple[float, float]:
    """A case has one band, so the narrowest limits of any bus count for all."""
    if chosen.band:
        return chosen.band
    low, high = usual = BAND["voltage_min_pu"], BAND["voltage_max_pu"]
    for bus, (own_low, own_high) in network.emergency_voltage_pu.items():
        if not own_low < 1 < own_high:
            notes.add("Emergency voltage limits that do not hold 1 pu are ignored", f"bus {bus}")
        else:
            low, high = max(low, own_low), min(high, own_high)
    if (low, high) != usual:
        pairs = network.emergency_voltage_pu.items()
        narrowest = (bus for bus, own in pairs if usual[0] < low == own[0] or usual[1] > high == own[1])
        notes.add("The band is narrowed to the file's emergency limits at these buses (--band)", *narrowest)
    return low, high


def case_keys(chosen: Assumptions, network: Network, notes: Notes) -> dict[str, Any]:
    """The keys at the top of a case that the assumptions set, each with its note."""
    keys: dict[str, Any] = {x: getattr(chosen, x) for x in ("max_angle_deg", "reference_delay_s", "units_may_wait")}
    if chosen.voltage:
        low, high = _band(chosen, network, notes)
        keys |= {"voltage_min_pu": low, "voltage_max_pu": high}
        notes.assume("the voltage band", f"The voltage band is {low:g} to {high:g} pu (--band, --no-voltage)")
        notes.add("The env may move the dispatch to hold the band and the ratings")
    else:
        notes.add("Voltage is not modelled, so a plan's voltages may be anything (--voltage)")
    if (angle := chosen.max_angle_deg) is None:
        notes.add("A loop or a tie may close across any angle (--max-angle-deg)")
    else:
        notes.assume("the limit on angles", f"A loop or a tie closes across at most {angle:g}° (--max-angle-deg)")
    if delay_s := chosen.reference_delay_s:
        sentence = f"Governors' references move {delay_s:g} s after a step (--reference-delay-s)"
        notes.assume("the governors' reference delay", sentence)
    else:
        notes.add("Governors' references move with each step, as if they knew it beforehand (--reference-delay-s)")
    if math.isclose(chosen.cold_factor, 1):
        notes.add("Load is not cold: a block draws its size from the first (--cold-factor)")
    notes.add(
        "A start-up stands still for as long as its next move would break the balance or a limit (--no-units-may-wait)"
        if chosen.units_may_wait
        else "A start-up cannot be stopped, so a unit that finds too little load ends the episode (--units-may-wait)"
    )
    return keys

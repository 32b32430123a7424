"""From a file's branches to a case's lines, with a stated default for each figure that a case cannot hold."""

import math
from collections import Counter
from dataclasses import replace
from typing import Any

from restore_env._basics.schema import MAX_MW
from restore_env._importing.formats.grid_data import DROPPED_CONDUCTANCES, Apart, Branch, GridData
from restore_env._importing.notes import Notes
from restore_env.case.elements import MAX_IMPEDANCE_PU, TAP_RATIOS, Line

LEAST_REACTANCE_PU = 1e-5


def make_lines(
    grid: GridData, live: set[str], voltage: bool, emergency_ratings: bool, notes: Notes
) -> tuple[list[Line], list[Apart]]:
    """The lines, and what the file's branches draw beyond them."""
    lines, apart, seen = [], [], Counter[str]()
    for branch in grid.branches:
        one, other = branch.from_bus, branch.to_bus
        name = f"{one}-{other}"
        seen[name] += 1
        name += f"#{seen[name]}" * (seen[name] > 1)
        if not (branch.in_service and one in live and other in live and one != other):
            notes.add("Dropped branches that are out of service or lead nowhere", name)
            continue
        branch = _within_reason(branch, name, notes)
        keys = _impedance(branch, name, voltage, notes) | _tap(branch, name, voltage, notes)
        keys["rating_mva" if voltage else "rating_mw"] = _rating(branch, name, voltage, emergency_ratings, notes)
        if "#" in name:
            notes.add("Parallel branches stay separate lines, numbered", name)
        if branch.magnetising_pu and voltage:
            keys["charging_pu"] += branch.magnetising_pu.imag
            notes.add("Transformers' magnetising Mvar are kept, as negative charging", name)
            apart += _magnetising(grid, branch)
        elif branch.magnetising_pu:
            draw, reason = (
                grid.base_mva * branch.magnetising_pu.conjugate(),
                "Dropped what transformers draw at no load",
            )
            apart.append(Apart(bus=one, draw=draw, reason=reason, name=name))
        lines.append(Line(name=name, from_bus=one, to_bus=other, **keys))
    return lines, apart


def _within_reason(branch: Branch, name: str, notes: Notes) -> Branch:
    def usual(what: str, **changes: Any) -> Branch:
        notes.add(f"Branches whose {what}", name)
        return replace(branch, **changes)

    if not all(TAP_RATIOS[0] <= ratio <= TAP_RATIOS[1] for ratio in (branch.tap_ratio, branch.to_ratio)):
        what = "ratio is not within {:g} and {:g} got 1".format(*TAP_RATIOS)
        branch = usual(what, tap_ratio=1.0, to_ratio=1.0, changer=None)
    if not abs(branch.shift_deg) <= 360:
        branch = usual("phase shift is not within 360 degrees got none", shift_deg=0.0)
    most = MAX_IMPEDANCE_PU / max(branch.to_ratio, 1.0) ** 2
    if not abs(branch.reactance_pu) <= most:
        branch = usual(f"reactance is not within {MAX_IMPEDANCE_PU:g} pu got that", reactance_pu=most * (1 - 1e-12))
    for key, what in (("resistance_pu", "resistance"), ("charging_pu", "charging"), ("magnetising_pu", "magnetising")):
        if not abs(getattr(branch, key).real) + abs(getattr(branch, key).imag) <= MAX_IMPEDANCE_PU:
            branch = usual(f"{what} is not within {MAX_IMPEDANCE_PU:g} pu got none", **{key: 0.0})
    if not all(rating >= 0 for rating in branch.ratings_mva):
        ratings = tuple(rating if rating >= 0 else 0.0 for rating in branch.ratings_mva)
        branch = usual("rating is negative or no number lack that rating", ratings_mva=ratings)
    return branch


def _impedance(branch: Branch, name: str, voltage: bool, notes: Notes) -> dict[str, Any]:
    scale = branch.to_ratio**2 if voltage else 1.0
    reactance = scale * branch.reactance_pu
    if abs(reactance) < LEAST_REACTANCE_PU:
        reactance = LEAST_REACTANCE_PU
        notes.add(f"Branches without reactance got {LEAST_REACTANCE_PU:g} pu", name)
    elif reactance < 0:
        notes.add("Negative reactances are kept as given", name)
    return {"reactance_pu": reactance, "resistance_pu": scale * branch.resistance_pu, "charging_pu": branch.charging_pu}


def _rating(branch: Branch, name: str, voltage: bool, emergency: bool, notes: Notes) -> float | None:
    normal = branch.ratings_mva[0]
    rating = max(branch.ratings_mva) if emergency and normal else normal
    if not 0 < rating < MAX_MW:
        notes.add("Branches with a zero or infinite rate A have no rating", name)
        return None
    if emergency and rating == normal:
        notes.add("Branches with no higher rate B or C keep rate A", name)
    source = "the highest of its rates A, B and C" if emergency else "its rate A"
    notes.add(f"A line's rating is {source}" if voltage else f"A line's rating in MW is {source} in MVA")
    return rating


def _tap(branch: Branch, name: str, voltage: bool, notes: Notes) -> dict[str, Any]:
    off_nominal, changer = not math.isclose(branch.tap_ratio, 1) or branch.shift_deg != 0, branch.changer
    if not voltage:
        if off_nominal:
            notes.add("Tap ratios and phase shifts are ignored", name)
        return {}
    keys = {"tap_ratio": branch.tap_ratio, "shift_deg": branch.shift_deg} if off_nominal else {}
    if changer:
        notes.add("Tap changers begin where the file has them, and move when they must", name)
        ratio = keys.get("tap_ratio", 1.0)
        low, high = min(round(changer.low, 9), ratio), max(round(changer.high, 9), ratio)
        keys |= {"min_tap_ratio": low, "max_tap_ratio": high, "tap_step": round(changer.step, 12)}
    elif off_nominal:
        notes.add("Taps and phase shifts stay where the file has them", name)
    return keys


def _magnetising(grid: GridData, branch: Branch) -> list[Apart]:
    """As charging it is on with its transformer, but half of it is at each end, behind the tap. That moves a little."""
    mw, mvar = grid.base_mva * branch.magnetising_pu.real, -grid.base_mva * branch.magnetising_pu.imag
    shares = ((branch.from_bus, 1 - 0.5 / branch.tap_ratio**2), (branch.to_bus, -0.5))
    moved = [Apart(bus=bus, draw=1j * mvar * share, by_voltage=True) for bus, share in shares]
    return moved + [Apart(bus=branch.from_bus, draw=mw, by_voltage=True, reason=DROPPED_CONDUCTANCES)] * bool(mw)

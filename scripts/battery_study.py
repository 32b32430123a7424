"""The paper's grid with its battery in each role, and the least that starts it: `python scripts/battery_study.py`."""

import bisect
import math
from collections.abc import Callable

from planners import Search, lower_bound
from restore_env import Case, load_case, play

PAPER = load_case("ieee9-storage")
FORMING = PAPER.replace_element("S5", grid_forming=True)
ALONE = FORMING.replace_element("S5", black_start=True).replace_element(
    "G1", black_start=False, cranking_mw=7.43, cranking_minutes=30
)
"""The paper's G1 needs no cranking, so these figures are synthetic: 3% of its capacity, as G3 takes."""
AMPLE_STEPS = 150


def row(role: str, case: Case) -> str:
    summary, bound = play(case, Search()).summary, math.floor(10 * lower_bound(case).weighted_delay) / 10
    assert summary.completed and not summary.insecure_steps
    minutes = " / ".join(f"{minute:g}" for minute in summary.milestones.values())
    return f"| {role} | {minutes} | {summary.energy_not_served_mwh:.0f} | {summary.weighted_delay:.1f} | {bound} |"


def sized(mw: float, stored_mwh: float) -> Case:
    return ALONE.replace(max_steps=AMPLE_STEPS).replace_element("S5", max_mw=mw, initial_mwh=stored_mwh)


def least(case_with: Callable[[float], Case], most: float) -> float:
    """To a tenth, by halving: with which `search` completes securely."""

    def works(tenths: int) -> bool:
        summary = play(case_with(tenths / 10), Search()).summary
        return summary.completed and not summary.insecure_steps

    return bisect.bisect_left(range(round(10 * most) + 1), True, 1, key=works) / 10


if __name__ == "__main__":
    print(
        "| the battery | minutes to 50 / 90 / 100% | unserved MWh | weighted delay | bound |\n|---|---:|---:|---:|---:|"
    )
    for role, case in (
        ("none", load_case("ieee9")),
        ("following", PAPER),
        ("forming", FORMING),
        ("the only source", ALONE),
    ):
        print(row(role, case), flush=True)
    (battery,) = PAPER.storage
    mw = least(lambda mw: sized(mw, battery.initial_mwh), battery.max_mw)
    mwh = least(lambda mwh: sized(mw, mwh), battery.initial_mwh)
    print(f"\nThe least as the only source: {mw:g} MW, with {mwh:g} MWh stored.")
    print(row("the least", sized(mw, mwh)))
    print(
        f"At {battery.max_mw:g} MW: {least(lambda mwh: sized(battery.max_mw, mwh), battery.initial_mwh):g} MWh stored."
    )

"""Whether a case keeps to the model of Zou et al."""

from restore_env._governors.ieeeg1 import Governor
from restore_env.case.elements import Generator
from restore_env.case.risk import has_events, has_odds
from restore_env.case.whole import Case, black_start_sources


def _is_plain(unit: Generator) -> bool:
    has_window = unit.earliest_minutes > 0 or unit.hot_until_minutes is not None
    comes_at_once = unit.cranking_stages == 1 and unit.live_from_minutes == 0
    return isinstance(unit.governor, Governor) and comes_at_once and not has_window


def is_paper_model(case: Case) -> bool:
    """Whether the case has one island, one operator, steam governors, and none of the rules that the paper lacks.

    A key that changes no step, such as `restart_minutes` with nothing that trips, does not count.
    """
    one_island = case.operators == 1 and len(black_start_sources(case)) == 1 and case.max_angle_deg is None
    further_rules = case.voltage_min_pu is not None or case.reference_delay_s > 0 or case.units_may_wait
    return (
        one_island
        and not (further_rules or has_events(case) or has_odds(case))
        and all(map(_is_plain, case.generators))
        and all(load.cold_factor == 1 and load.deadline_minutes is None for load in case.loads)
        and not any(battery.grid_forming for battery in case.storage)
    )

"""What goes wrong in a case, and its odds."""

from collections.abc import Mapping
from typing import Any

from restore_env.case.elements import EVENT_KEYS, ODDS_KEYS, Generator
from restore_env.case.whole import Case


def _has(unit: Generator, keys: Mapping[str, Any]) -> bool:
    return any(getattr(unit, key) != none for key, none in keys.items())


def _without(case: Case, keys: Mapping[str, Any]) -> Case:
    if not any(_has(unit, keys) for unit in case.generators):
        return case
    return case.replace(generators=[unit.replace(**keys) for unit in case.generators])


def has_events(case: Case) -> bool:
    """Whether some unit fails to start or trips."""
    return any(_has(unit, EVENT_KEYS) for unit in case.generators)


def has_odds(case: Case) -> bool:
    """Whether some unit has a chance of either."""
    return any(_has(unit, ODDS_KEYS) for unit in case.generators)


def without_events(case: Case) -> Case:
    """The case as a forecast shows it."""
    return _without(case, EVENT_KEYS)


def without_odds(case: Case) -> Case:
    """The case for one who knows what will happen."""
    return _without(case, ODDS_KEYS)


def has_only_odds(case: Case) -> bool:
    """Whether the case says what may go wrong, and not what will."""
    return has_odds(case) and not has_events(case)

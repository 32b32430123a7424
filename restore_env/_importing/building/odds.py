"""The odds of failed starts and trips, which come last, so that they change no block and no default."""

from collections.abc import Collection

from restore_env._basics.errors import InputError
from restore_env._importing.notes import Notes
from restore_env._importing.tables.units import Entry
from restore_env.case.elements import ODDS_KEYS, Generator, steps_for
from restore_env.case.risk import has_odds
from restore_env.case.whole import MAX_STEPS, Case

_RESTORATIONS = 4
"""That an episode with odds has time for: the first, and one after each of three blackouts."""


def _unit_with_odds(unit: Generator, entry: Entry | None, usual: dict[str, float], notes: Notes) -> Generator:
    own = {key: value for key, value in (entry.values if entry else {}).items() if key in ODDS_KEYS}
    if unit.black_start and own.get("start_failure"):
        notes.add("A black-start unit is never started, so its start_failure is left out", unit.name)
    try:
        return unit.replace(**usual | own | ({"start_failure": 0.0} if unit.black_start else {}))
    except InputError as error:
        assert entry
        raise InputError(f"{entry.place}: {entry.in_its_own_words(str(error))}") from None


def with_odds(
    case: Case, table: dict[str, Entry], usual: dict[str, float], spared: Collection[str], notes: Notes
) -> Case:
    """The table's, else the `usual` ones. The units that are `spared` get none."""
    units = [x if x.name in spared else _unit_with_odds(x, table.get(x.name), usual, notes) for x in case.generators]
    for relay in (x for x in case.relays if x.hz <= -case.blackout_hz):
        notes.add(f"An island is dark at {-case.blackout_hz:g} Hz, so these stages save none", f"{relay.hz:g} Hz")
    if (share := sum(relay.share for relay in case.relays)) > 1 + 1e-9:
        notes.add(f"The relays' shares add up to {share:g}, so the last stages may find nothing left to shed")
    if not has_odds(risky := case.replace(generators=units)):
        return case
    for key, value in usual.items():
        notes.assume(
            "odds", f"Units that the table gives no {key} have {value:g}" + "; neighbours have none" * bool(spared)
        )
    if not case.relays and any(unit.trips_per_hour for unit in units):
        notes.add("There are no relays, so most trips will end in a blackout. Add stages with --relay")
    steps = min(_RESTORATIONS * (case.max_steps + steps_for(case.restart_minutes, case.step_minutes)), MAX_STEPS)
    notes.add(f"With odds, max_steps is {steps}, which leaves time to begin again after blackouts")
    return risky.replace(max_steps=steps)

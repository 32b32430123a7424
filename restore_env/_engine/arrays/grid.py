"""A case as records. Each element's gives its slots in a state."""

import numpy as np

from restore_env._engine.arrays.layout import FIRST_SETPOINT, NONE
from restore_env._governors.table import GOVERNOR_RECORD
from restore_env._jit.bundle import Bundle
from restore_env._jit.jit import Array, record

SPEC = record(
    "max_steps operators state_size move_size first_order_slot first_island_slot wide large judges_ends "
    "negative_reactance monotone cold last_opening banded first_bus_slot losses_slot solved_slot "
    "ac_dispatch ac_rated first_switching_slot shifted drawing by_passes forming varying "
    "last_arrival last_overdue last_change "
    "eventful doubtful_starts first_history_slot restart_steps may_wait staged",
    "frequency_hz step_minutes nadir_limit_hz zenith_limit_hz trip_hz load_damping lowest_rating_mw "
    "reference_delay_s base_mva voltage_min_pu voltage_max_pu sync_voltage_pu max_angle_deg forecast_error "
    "strength_ratio relay_delay_s blackout_hz collapse_margin switching_margin_pu switching_overload",
)
"""`monotone` is set where a smaller step may be taken to be the safer one, `cold` where some load is, and
`last_opening` is the step from which every unit may be started. A `wide` case has several islands or operators, a
late source or a limit on angles. A `large` one is wide, or has many elements. With `judges_ends`, which lines may close
or which units are held depends on the voltages. From `solved_slot` on, a state says of each island whether it has any.
`lowest_rating_mw` is of the ratings that are held on DC flows. With a band none is, and a case that has any is
`ac_rated`. In a `shifted` case some line's phase shift counts. While `drawing` a scenario the margin is only its first
two corners, by which the released scenarios were drawn.

A case is `forming` if some battery is, and `varying` if some plant has a profile. Black-start sources come live
up to the step `last_arrival`. After `last_overdue` no reachable load's deadline is open, and after `last_change` time
alone changes nothing. Greedy play is `by_passes` where the case is wide, or where it must look further ahead.

An `eventful` case has events or their odds, and a history in its states. In a `staged` one some unit's cranking
power comes on in parts, and its units `may_wait` if it has that key."""

RELAY_RECORD = record("", "hz share")
ORIGIN_RECORD = record("bus slot", "rating_mva")
"""Where an island begins, and the black-start source that gives it its name."""
# `goal` is 1 for an element that the episode waits for. Its `weight` is 0 otherwise.
LINE_RECORD = record("slot goal in_service from_bus to_bus entry", "weight susceptance capacity_mw shift")
"""`capacity_mw` is the lesser of its two ratings. `shift` is in radians times the base, as are the DC flows' angles."""
LOAD_RECORD = record("slot goal bus", "weight mw mvar first_mw most_mw cold_excess cold_rate overdue_step")
"""`first_mw` is its draw when it is picked up, and `most_mw` that with the forecast's error.
`cold_excess` times its size decays by `cold_rate` a step."""
BRANCH_RECORD = record("changer", "charging_pu rating_pu active_rating_pu", "from_from from_to to_from to_to tap")
"""A line's admittances at its first tap, in a case with a voltage band. `changer` is among the taps, or `NONE`.
The first rating is of its apparent power, and the second of its active power."""
TAP_RECORD = record("slot line", "first low high step")
"""A tap changer. `low` and `high` are ratios that it can take."""
SHUNT_RECORD = record("slot bus", "min_mvar max_mvar step_mvar")
"""`max_mvar` is a value that it can take, and `step_mvar` 0 for no steps."""
UNIT_RECORD = record(
    "slot goal black_start bus output_slot loss_slot earliest_step hot_cranking_steps cold_cranking_steps "
    "ramping_steps plant first_point points arrival_step failed_starts stages held_slot",
    "weight hot_until_step min_mw max_mw ramp_mw cranking_mw rating_mva inertia_mws gain open_rate "
    "min_mvar max_mvar cranking_mvar min_setpoint_pu max_setpoint_pu trip_steps start_failure trip_chance",
)
"""`ramp_mw` is per step. `gain` in MW/Hz and `open_rate` in MW/s sum up its governor, for estimates. A `plant`
has none, and its profile is so many of the grid's `points`. It trips once it has been online for `trip_steps`, and its
odds of that are `trip_chance` a step. Its `held_slot` is 0 where units may not wait."""
POINT_RECORD = record("", "step mw")
BATTERY_RECORD = record(
    "slot goal bus setpoint_slot charge_slot loss_slot high_slot forming black_start arrival_step",
    "weight discharge_mw charge_mw capacity_mwh initial_mwh efficiency ramp_mw lag_rate max_mw rating_mva "
    "inertia_mws gain",
)
"""Powers are on the grid's side, but for `max_mw`; `efficiency` is the converter's times the store's. Only one that is
`forming` has inertia and a `gain`, in MW/Hz. With a band it also has slots for its share of the losses, and for the
most that it could give in the last step."""


class Grid(
    Bundle,
    spec=(SPEC, 1),
    origins=(ORIGIN_RECORD, 1),
    lines=(LINE_RECORD, 1),
    loads=(LOAD_RECORD, 1),
    units=(UNIT_RECORD, 1),
    governors=(GOVERNOR_RECORD, 1),
    batteries=(BATTERY_RECORD, 1),
    may_form=(BATTERY_RECORD, 1),
    branches=(BRANCH_RECORD, 1),
    shunts=(SHUNT_RECORD, 1),
    taps=(TAP_RECORD, 1),
    points=(POINT_RECORD, 1),
    relays=(RELAY_RECORD, 1),
    bus_order=(np.int64, 1),
    bus_column=(np.int64, 1),
    column_start=(np.int64, 1),
    entry_row=(np.int64, 1),
):
    """`may_form` is `batteries` again, or empty in a case where none forms.

    The last four arrays give the order of the sparse factorisation, its inverse, and its pattern.
    """


def state_size(grid: Grid) -> int:
    return int(grid.spec["state_size"].item())


def plain_state_size(grid: Grid) -> int:
    """Without the slots for voltage, and those for islands and the history."""
    return int(grid.spec["first_bus_slot"].item())


def move_size(grid: Grid) -> int:
    return int(grid.spec["move_size"].item())


def new_move(grid: Grid) -> Array:
    """A move that does nothing."""
    move = np.full(move_size(grid), np.nan)
    move[:FIRST_SETPOINT] = NONE
    return move

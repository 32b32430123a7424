"""The arrays that an episode of v1 or v2 has beyond those of v0, and the names of its features."""

import numpy as np

from restore_env._compiling.bundle import Bundle
from restore_env._compiling.jit import record

FEATURES = {
    "grid": (
        "time time_left served weight_off lines_off units_off one_over_islands one_over_operators seat "
        "choosing_line choosing_storage choosing_generator choosing_load choosing_level forecast_error has_band "
        "reference_delay load_damping"
    ),
    "bus": (
        "live island voltage angle setpoint reactive shunt secure_step step_so_far battery_step_up headroom "
        "load_needed minimum_outputs can_absorb can_give load_waiting cranking_waiting load_rate"
    ),
    "line": (
        "off closable chosen weight reaches tie flow rating charging reactance angle_gap voltage_gap "
        "units_behind units_behind_rank capacity_behind_rank startable_behind_rank load_behind load_behind_rank "
        "unit_nearness unit_nearness_rank battery_nearness heaviest_block"
    ),
    "load": (
        "off reachable chosen weight weight_rank weight_per_mw size size_over_secure_step step_with_it "
        "size_over_headroom cold_excess cold_rate mvar"
    ),
    "generator": (
        "off reachable chosen weight cranking ramping online cranking_left startup_left output minimum size ramp "
        "cranking_power step_with_it cranking_over_headroom minimum_over_load minimum_over_rate load_rate_needed "
        "inertia droop valve_rate hydro until_earliest until_cold cold_cranking"
    ),
    "storage": "off reachable chosen weight held asked charge size hours being_set",
}
"""`docs/env-v1.md` defines each."""
GRID_SIZE, BUS_SIZE, LINE_SIZE, LOAD_SIZE, UNIT_SIZE, BATTERY_SIZE = (len(names.split()) for names in FEATURES.values())
RELAY_STAGES = 4
ADDED_FEATURES = {
    "grid": (
        "ac_dispatch strength_ratio restart_time blackout_limit relay_delay line_steps_left load_steps_left "
        "line_weight_off unit_weight_off has_order too_large_yet "
        + " ".join(f"relay_{stage + 1}_hz relay_{stage + 1}_share" for stage in range(RELAY_STAGES))
    ),
    "bus": (
        "spare_capacity cranking_over_spare capacity_coming next_unit lasting droop_help plant_room largest_output "
        "trip_risk worst_loading trapped relief own_loading rating_room pressure blocks_with_room"
    ),
    "line": (
        "ac_loading tap tap_range fallback_rank gain_behind gain_behind_rank worth_behind_rank later_load_behind "
        "deadline_behind relief_behind rating_room relieves soon_unit_rank capacity_soon_rank unit_tree_rank "
        "island_behind"
    ),
    "load": (
        "has_deadline deadline_nearness recency was_served size_rank size_over_spare size_over_lasting "
        "weight_over_mean share_before size_over_room"
    ),
    "generator": (
        "plant black_start until_live available available_soon available_least rating_over_room start_failure "
        "trip_risk tripped output_over_step losses strength_gain weight_over_blocks cranking_over_spare "
        "drains_batteries lowest_setpoint highest_setpoint"
    ),
    "storage": "forming black_start until_live droop inertia rating losses",
}
"""The columns that v2 has after those."""
COLUMNS = {
    1: {kind: tuple(names.split()) for kind, names in FEATURES.items()},
    2: {kind: tuple(f"{names} {ADDED_FEATURES[kind]}".split()) for kind, names in FEATURES.items()},
}
"""By version and kind."""

ROOM = record(
    "buses lines loads units batteries seats lazy ahead version "
    + " ".join(f"{kind}_first {kind}_width" for kind in FEATURES)
    + " mask_first",
    "load_mw startup_steps",
)
"""What the spaces are padded to, the kind of shield, where each kind's rows begin in the observation and how long
they are, and two scales of the member's own grid."""
OUTLOOK = record(
    "",
    "spare_mw least_cranking_mw coming_mw next_steps plants_room_mva largest_mw trip_chance worst_loading "
    "inertia_mws gain usual_weight blocks_with_room",
)
"""What v2 also sums up of an island. The `usual_weight` is that of the blocks which would be picked up soon."""
PROSPECT = record(
    "",
    "urgency relief loading room_mw pressure waiting_mw unit_steps capacity_rate tie_lines",
)
"""The same of a bus. A unit behind a dead one could be online in `unit_steps`, and the best gives a `capacity_rate` per
step of that wait. Another island is `tie_lines` further. See `ratings.py` for `room_mw` and `pressure`."""
UNIT_WEIGHT, WORTH, GAIN, LATER = STAKES = range(4)
"""What is at stake on a dead bus: its units' weight, that with the gain, the gain of its blocks over the usual ones,
and the weight of blocks that fit only later."""
PATH = record("seen hops parent", "value")
"""From a tree to a bus."""
ROUTE = record("unit_hops battery_hops", "heaviest")
AREA = record("", "capacity_mw floor_mw absorb_mvar give_mvar cranking_mw")
UNITS, CAPACITY_BEHIND, STARTABLE, LOADS = range(4)
"""What can lie behind a dead bus."""


class Member(
    Bundle,
    room=(ROOM, 1),
    real=(np.float64, 1),
    real_before=(np.float64, 1),
    learned=(np.float64, 1),
    action=(np.int64, 1),
    observation=(np.float32, 1),
    mask=(np.bool_, 1),
    routes=(ROUTE, 1),
    behind=(np.float64, 2),
    costs=(np.float64, 2),
    areas=(AREA, 1),
    flow_mw=(np.float64, 1),
    angle=(np.float64, 1),
    trial_move=(np.float64, 1),
    trial_state=(np.float64, 1),
    outlooks=(OUTLOOK, 1),
    prospects=(PROSPECT, 1),
    stakes=(np.float64, 2),
    densities=(np.float64, 2),
    paths=(PATH, 1),
    tree_order=(np.int64, 1),
    loading=(np.float64, 1),
    share_before=(np.float64, 1),
    proposed=(np.float64, 1),
    waited=(np.float64, 1),
    vetoed=(np.bool_, 1),
    loads_vetoed=(np.bool_, 1),
):
    """`real` is the true state; the episode's own is what is seen of it. `action`, `observation` and `mask` are padded.

    From `routes` to `angle` they hold what `overview` finds once a step, and from `outlooks` to `loading` what
    `prospects` finds: `densities` has the `stakes` per line behind each dead bus that is next to a live one.
    `proposed` is the state after a step that waits for the shield, `waited` one after some waits more, and `vetoed`
    marks the units that it has refused in this one. `loads_vetoed` is one flag for all pick-ups.
    """


START, RESUME, DECODE, AS_MOVED, CHOOSE, COMMIT, VETO = range(7)
"""What `run` can do: begin, go on from `real`, apply `action`, apply the episode's `move`, or apply `action` only as
far as to leave a whole step in `last_move`. A step that waits for the shield is then made, or chosen again from its
starts on."""

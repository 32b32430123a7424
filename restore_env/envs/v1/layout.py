"""The arrays that a v1 episode has beyond those of v0, and the names of its features."""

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

ROOM = record("buses lines loads units batteries seats lazy", "load_mw startup_steps")
"""What the spaces are padded to, whether the shield is lazy, and two scales of the member's own grid."""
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
):
    """`real` is the true state; the episode's own is what is seen of it. `action`, `observation` and `mask` are padded.

    From `routes` to `angle` they hold what `overview` finds once a step.
    """


START, RESUME, DECODE, AS_MOVED, CHOOSE = range(5)
"""What `run` can do: begin, go on from `real`, apply `action`, apply the episode's `move`, or apply `action` only as
far as to leave a whole step in `last_move`."""

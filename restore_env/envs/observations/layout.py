"""What is worked out once a step about the islands and the dead buses, for the columns and the shield that need it."""

import numpy as np

from restore_env._engine.arrays.grid import Grid, new_move, state_size
from restore_env._jit.bundle import Bundle
from restore_env._jit.jit import record

OUTLOOK = record(
    "",
    "spare_mw least_cranking_mw coming_mw next_steps plants_room_mva largest_mw trip_chance worst_loading "
    "inertia_mws gain usual_weight blocks_with_room",
)
"""What `find_prospects` sums up of an island. The `usual_weight` is that of the blocks that would come soon."""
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


class Overview(
    Bundle,
    routes=(ROUTE, 1),
    behind=(np.float64, 2),
    costs=(np.float64, 2),
    areas=(AREA, 1),
    flow_mw=(np.float64, 1),
    angle=(np.float64, 1),
    shunts=(np.float64, 1),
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
):
    """`take_overview` fills the arrays from `routes` to `shunts`, and `find_prospects` those from `outlooks` on.

    `densities` has the `stakes` per line behind each dead bus that is next to a live one. `proposed` is the state
    after a step that waits for the shield, and `waited` one after some waits more.
    """


def build_overview(grid: Grid) -> Overview:
    buses, lines, islands = len(grid.bus_order), len(grid.lines), len(grid.origins)
    return Overview(
        members=1,
        routes=np.zeros(buses, ROUTE),
        areas=np.zeros(islands, AREA),
        outlooks=np.zeros(islands, OUTLOOK),
        prospects=np.zeros(buses, PROSPECT),
        paths=np.zeros(buses, PATH),
        tree_order=np.zeros(buses, np.int64),
        trial_move=new_move(grid),
        share_before=np.zeros(len(grid.loads)),
        **{key: np.zeros(buses) for key in ("angle", "shunts")},
        **{key: np.zeros(lines) for key in ("flow_mw", "loading")},
        **{key: np.zeros((buses, 4)) for key in ("behind", "costs")},
        **{key: np.zeros((len(STAKES), buses)) for key in ("stakes", "densities")},
        **{key: np.zeros(state_size(grid)) for key in ("trial_state", "proposed", "waited")},
    )

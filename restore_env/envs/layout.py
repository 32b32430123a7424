"""The arrays of a running episode.

A *choice* is one index of the sequential encoding: 0 for nothing, then every line, load, unit and
battery, then the setpoint levels. A step is put together stage by stage, in the order below.
"""

import numpy as np

from restore_env._arrays.grid import Grid
from restore_env._arrays.layout import BATTERY, LINE, LOAD, UNIT
from restore_env._compiling.bundle import Bundle
from restore_env._compiling.jit import Row, jit_inner, record

MULTI_DISCRETE, DICT, SEQUENTIAL = range(3)
STAGE_PARTS = (LINE, BATTERY, UNIT, LOAD)
"""The part of a move that each of the first stages fills. One stage per battery's setpoint follows."""
FIRST_LEVEL_STAGE = len(STAGE_PARTS)
UNIT_STAGE, LOAD_STAGE = STAGE_PARTS.index(UNIT), STAGE_PARTS.index(LOAD)

OPTIONS = record(
    "encoding levels shield auto_setpoints most_tries hides_events",
    "reward_scale insecure_penalty block_mw load_weight served_mw line_weight unit_weight battery_weight "
    "inertia_mws open_rate capacity_mw startup_steps",
)
"""The env's options, then the scales of the observation, which come from the unvaried case."""
PROGRESS = record(
    "stage stepped secure end shielded replaced seat unchecked struck proposal clue",
    "reward cost nadir_hz zenith_hz delay",
)
"""The stage to be chosen next, and what the last call to `advance` did. Only v1 and v2 have more than one `seat` in
a stage, and masks that are `unchecked` until a choice is `struck` from them. Only in v2 does a `proposal` wait
for the shield. `single.py` unpacks it by position, for speed."""
EVENT_CLUE, REFUSAL_CLUE = 1, 2
"""The bits of `clue`: the step had an event, or a line or block was refused for a reason that depends on the truth."""
NO_PROPOSAL, RISKY, IDLE, INSECURE = range(4)
"""Why a step waits for the shield."""

ISLAND_FEATURES, LINE_FEATURES, LOAD_FEATURES, UNIT_FEATURES, BATTERY_FEATURES = 13, 9, 6, 13, 7


class Episode(
    Bundle,
    options=(OPTIONS, 1),
    progress=(PROGRESS, 1),
    state=(np.float64, 1),
    before=(np.float64, 1),
    move=(np.float64, 1),
    last_move=(np.float64, 1),
    action=(np.int64, 1),
    observation=(np.float32, 1),
    mask=(np.bool_, 1),
    masks_move=(np.float64, 1),
    masks_after=(np.float64, 1),
    masks_way_in=(np.int64, 1),
    observation_hops=(np.float64, 1),
    observation_heaviest=(np.float64, 1),
    observation_total=(np.float64, 1),
    observation_stored=(np.float64, 1),
    stepping_asked=(np.float64, 1),
):
    """`move` is the step being put together; `last_move` led from `before` to `state`.

    The arrays after `mask` are the scratch space of the module whose name they begin with.
    """


@jit_inner
def part_size(grid: Grid, part: int) -> int:
    return (len(grid.lines), len(grid.loads), len(grid.units), len(grid.batteries))[part]


@jit_inner
def first_choice(grid: Grid, part: int) -> int:
    """Where a part's elements start among the choices. Past the last part come the setpoint levels."""
    first = 1
    for earlier in range(part):
        first += part_size(grid, earlier)
    return first


@jit_inner
def level_mw(battery: Row, level: int, levels: int) -> float:
    """Levels 0 to `levels` − 1 run evenly from full charge through rest to full discharge."""
    fraction = (2 * level - (levels - 1)) / (levels - 1)
    return fraction * (battery.discharge_mw if fraction > 0 else battery.charge_mw)

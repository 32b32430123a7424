"""The arrays of a running episode.

A *choice* is one index of the sequential encoding: 0 for nothing, then every line, load, unit and
battery, then the setpoint levels. A step is put together stage by stage, in the order below.
"""

import numpy as np

from restore_env._engine.arrays.grid import Grid, new_move, state_size
from restore_env._engine.arrays.layout import BATTERY, LINE, LOAD, UNIT
from restore_env._jit.bundle import Bundle
from restore_env._jit.jit import Row, jit_inner, record

MULTI_DISCRETE, DICT, SEQUENTIAL = range(3)
STAGE_PARTS = (LINE, BATTERY, UNIT, LOAD)
"""The part of a move that each of the first stages fills. One stage per battery's setpoint follows."""
FIRST_LEVEL_STAGE = len(STAGE_PARTS)
UNIT_STAGE, LOAD_STAGE = STAGE_PARTS.index(UNIT), STAGE_PARTS.index(LOAD)

OPTIONS = record(
    "encoding levels shield lazy ahead auto_setpoints most_tries hides",
    "reward_scale insecure_penalty block_mw load_weight served_mw line_weight unit_weight battery_weight "
    "inertia_mws open_rate capacity_mw startup_steps longest_startup",
)
"""The env's options for one episode, and the scales of its observation. It `hides` a truth behind what is known."""
ROOM = record("buses lines loads units batteries seats mask_first paper_columns overview prospects")
"""What the spaces are padded to, where the mask begins in an observation, and what its columns need worked out."""
PROGRESS = record(
    "stage stepped secure end shielded replaced struck seat unchecked no_choice proposal clue",
    "reward cost nadir_hz zenith_hz delay",
)
"""The stage and the operator's `seat` to be chosen for next, and what the last call did. A lazy shield's masks are
`unchecked`, and a choice may be `struck` from them. A `proposal` waits for the shield that looks ahead. `single.py`
unpacks it by position, for speed."""
EVENT_CLUE, REFUSAL_CLUE = 1, 2
"""The bits of `clue`: the step had an event, or a line or block was refused for a reason that depends on the truth."""
NO_PROPOSAL, RISKY, IDLE, INSECURE = range(4)
"""Why a step waits for the shield."""

START, RESUME, DECODE, AS_MOVED, CHOOSE, COMMIT, VETO = range(7)
"""What `run` can do: begin, go on from `real`, apply the `action`, apply the episode's `move`, or apply the `action`
only as far as to leave a whole step in `last_move`. A step that waits for the shield is then made, or chosen again
from its starts on."""
FIRST_ENTRY, ROW_LENGTH, IN_ORDER, FIRST_PLACE = range(4)
"""In a row of `Padded.places`: where a group's kind of rows begins in the observation, their length or 0 if the group
is not wanted, whether all its columns follow each other, and from then on each one's place in such a row, or −1."""


class Episode(
    Bundle,
    options=(OPTIONS, 1),
    progress=(PROGRESS, 1),
    state=(np.float64, 1),
    before=(np.float64, 1),
    real=(np.float64, 1),
    real_before=(np.float64, 1),
    learned=(np.float64, 1),
    move=(np.float64, 1),
    last_move=(np.float64, 1),
    mask=(np.bool_, 1),
    vetoed=(np.bool_, 1),
    loads_vetoed=(np.bool_, 1),
    masks_move=(np.float64, 1),
    masks_after=(np.float64, 1),
    masks_way_in=(np.int64, 1),
    paper_by_bus=(np.float64, 2),
    stepping_asked=(np.float64, 1),
):
    """`move` is the step being put together, and `last_move` led from `before` to `state`.

    Those states are what is known. `real` and `real_before` are the true ones, and the very same arrays where nothing
    is hidden. `vetoed` marks the units that the shield has refused in this step, and `loads_vetoed` is one flag for
    all pick-ups. The arrays after that are the scratch space of the module whose name they begin with.
    """


class Padded(
    Bundle,
    room=(ROOM, 1),
    places=(np.int64, 2),
    action=(np.int64, 1),
    progress=(PROGRESS, 1),
    observation=(np.float32, 1),
    mask=(np.bool_, 1),
):
    """What a batch's caller writes and reads, in the sizes of the env's spaces. The members share the first two."""


def build_episode(known: Grid, true_size: int | None, mask_size: int) -> Episode:
    """`true_size` is the length of a state of the truth, if that is hidden."""
    size, buses = state_size(known), len(known.bus_order)
    state, before = np.zeros(size), np.zeros(size)
    return Episode(
        members=1,
        options=np.zeros(1, OPTIONS),
        progress=np.zeros(1, PROGRESS),
        state=state,
        before=before,
        real=np.zeros(true_size) if true_size else state,
        real_before=np.zeros(true_size) if true_size else before,
        learned=np.zeros(true_size or size),
        mask=np.zeros(mask_size, np.bool_),
        vetoed=np.zeros(len(known.units), np.bool_),
        loads_vetoed=np.zeros(1, np.bool_),
        masks_after=np.zeros(size),
        masks_way_in=np.zeros(buses, np.int64),
        paper_by_bus=np.zeros((4, buses)),
        **{key: new_move(known) for key in ("move", "last_move", "masks_move", "stepping_asked")},
    )


@jit_inner
def stage_count(grid: Grid, episode: Episode) -> int:
    return FIRST_LEVEL_STAGE + (0 if episode.options[0].auto_setpoints else len(grid.batteries))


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

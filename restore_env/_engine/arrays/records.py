"""The records that `Work` holds."""

import numpy as np

from restore_env._jit.jit import record
from restore_env._jit.lanes import in_lanes

RESPONSE = record("", "nadir_hz nadir_time_s zenith_hz rocof_hz_per_s residual_hz")
OUTCOME = record(
    "failed_island balanced whole secure settled simulations assumes_corner holds overdue backing_off",
    "disturbance_mw switched_mw loss_change_mw storage_step_mw violation",
)
"""While `assumes_corner` is set, a step is worked out with `work.draw_errors` and `work.late`.
`overdue` counts the deadlines that it has missed, which no move could have helped. It `holds` if it is secure but for
those. While `backing_off`, a battery's discharge gives way where no load takes it.

`_play/step.py` unpacks it by position, for speed."""
FAULT = record("reason element", "needed_mw allowed_mw")
"""`element` is the line of a `RATING`, the battery of an `ENERGY`, or the unit of a refused dispatch."""
ISLAND = record("index machines leaders packs accepted batteries droops stages", "swing_rate damping fastest_s")
"""The island in focus. `swing_rate` is Hz/s per MW of imbalance and `damping` MW/Hz. Only a trip has `stages`."""

STAGE = record("blocks fired", "hz mw fires_at")
"""A stage of relays in one trip. It sheds `mw`, and with the stages before it so many `blocks`."""
EVENT = record("kind blackout shed", "lost_mw nadir_hz shed_mw")
"""What has happened to a unit or a battery in a step. `shed` counts blocks.

`_play/events.py` unpacks it by position."""
STARTUP_MOVE = record("unit island reason", "rise_mw")
"""A start-up that would move on in a step, and add `rise_mw` to its island. It is held if it has a `reason`."""
HOLD_SEARCH = record("stage count left group kept")
"""It holds `count` units, and releases them a `group` at a time. `left` are still to be tried, and `kept` must stay."""
STEP_EVENTS = record("trips assumed")
"""How many units the last step has tripped. While failures are `assumed`, those of `work.failing` are."""
ISLAND_STEP = record(
    "group attempts voltages_fail secure closes ties draws",
    "turn picked_mw switched_mw loss_change_mw nadir_hz limit_mw allowance_mw best_mw safest_mw most_mw centred_mw "
    "spare_mw",
)
"""What a step does to an island as it was before the step's ties; but `voltages_fail` is of one as it is after them.

It `closes` a line that is no tie, `ties`, or `draws` anew, by a block, cranking or a following battery.
`turn` is the angle by which a tie has turned it. From `limit_mw` on, the fields are `choose_setpoints`': its secure
step, what it allows for losses, four candidates for the storage step, and what its units have for charging.
"""
MACHINE = record(
    "unit leader pack seat",
    "rating_mva copies rest mechanical_mw share_mw room_up room_down reference reach_up reach_down",
)
"""An online unit in one step. `room` is the MW to its valve's stops, and `reach` how much of that was used.

The simulator has it in its `pack`, at its `seat`.
"""
RELIEF = record("movers free limits roughly", "shortfall")
"""A relief that is made `roughly` takes ratings in MVA for ones in MW."""
MOVER = record("source free", "wish")
"""A source with some range. `wish` is what it would give without that, and it is `free` while the two are the same."""
LIMIT = record("line", "sign price rate overlap")
LAG = record("battery", "rate step_mw")
DROOP = record("battery", "gain room_up room_down share_mw reference")
"""A grid-forming battery in one step. `room` is the MW from its last setpoint to its limits."""
SOURCE = record("bus", "low high target spread mw")
NODE = record(
    "live status given control",
    "susceptance share setpoint least most rating reactive spring lowest highest",
    "voltage saved scheduled power admittance blocks",
)
"""A bus in an AC power flow, in pu. It gives `scheduled`, its `share` of the power that balances the island, and its
units' `reactive`; in a solution that adds up to `power`. Its `setpoint` may be from `lowest` to `highest`, and is
`given` if the move has one. `control` is that of the setpoint, or `NONE`. `blocks` is what its loads draw."""
LINK = record(
    "line one other entry one_first control", "tap tap_move rating active_rating", "from_from from_to to_from to_to"
)
"""A live line in an AC power flow, at its present `tap`. It is foreseen to move by the share `tap_move`."""
NETWORK = record(
    "buses links couplings fresh steps positive controls ties may_steady tier last_tier round "
    "unsolved limits_hold making_do hopeless hurried easy abandoned cut_short",
    "shared saved_shared spare_mw low_pu high_pu most_loading room_pu excess",
)
"""The island's power flow. While its factors are `fresh` they are of nearly these voltages. The rest is its controls'.

They are to keep the voltages from `low_pu` to `high_pu`, and each line within `most_loading` of its ratings.
Those up to `tier` may move. It `may_steady` its dispatch: see `recovery`. In a `round` it is steered from voltages at
which the `limits_hold`, or do not, or that are `unsolved`. It is `making_do` once the `last_tier` has left a limit
broken, and `hopeless` if no move would mend that. A `hurried` flow is then `abandoned`, and an `easy` one sooner;
`slopes.leave_harm` explains its `excess`. `cut_short` says that the hurry had a say in any island of the step.
"""
CONTROL = record(
    "kind tier element bus other slot fixed decided",
    "value wanted best steady low high first step scale",
    "effect far_effect",
)
"""A setpoint or a tap in pu, a shunt in Mvar or an output in MW. With a `step` it takes `first` plus whole steps. A
change of 1 puts `effect` into its `bus`, in pu, and for a tap `far_effect` into the `other`."""
TIE_AIM = record("bus", "voltage_pu")
WATCH = record(
    "kind element far_end", "room missing first_missing weight cap softness firmness price given_up", "direction"
)
"""A limit as steering sees it. Its quantity along `direction` should stay a `room` away from it, and is `missing` so
many rooms: 1 at the limit itself. A rating is that of one end. `pricing.py` explains the rest."""
PROBLEM = record("rows columns", "worst")
VOLTAGES = record(
    "checked solved lowest_bus highest_bus excess_bus loaded_line loaded_in_mw collapses weakest_bus failed_state",
    "lowest_pu highest_pu excess_pu shared_pu spare_mw loading switching_excess",
)
"""`excess_pu` is the most reactive power that some bus's units give beyond their limits, with its sign. `shared_pu` is
the power that they share, for which they have `spare_mw`: the losses, or inside a step all the change since *prepared*.

The rest is for a step's end. It `collapses` if it lacks its margin, and more load then lowers `weakest_bus` most.
`switching_excess` is how far the states inside the step are past their limits, and `failed_state` the first that is."""
BLOCK = record("", "a b c d")
COUPLING = np.dtype([(name, "u4") for name in ("entry", "row", "column")])
CAUSES = in_lanes(record("", "active reactive"))
"""At a bus, for a quantity in each lane: how it depends on P and on Q there, or on the angle and the magnitude."""
MEMO = np.dtype([("key", "u8"), ("reach_up", "f8"), ("reach_down", "f8"), ("response", "f8", 5)], align=True)

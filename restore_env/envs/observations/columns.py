"""The table of the observation's columns. `python scripts/write_columns.py` writes `docs/observations.md` from it.

Each class is a group of columns that one function works out together. A group is skipped unless the env is asked for
one of its columns. numba takes no conditional expression in a call with more than 15 keywords.
"""

from typing import Annotated, Any, NamedTuple

KINDS = ("grid", "bus", "line", "load", "generator", "storage")
"""The kinds of row, in their order in a flat observation."""


class Progress(NamedTuple):
    """How far the episode is."""

    time: Annotated[float, "the step over `max_steps`"]
    served: Annotated[float, "the share of the load that is served"]
    weight_off: Annotated[float, "the share of the weight that is still off"]


class PaperGrid(NamedTuple):
    """The one island of the paper's problem, scaled by the case."""

    inertia: Annotated[float, "the inertia of the next step, over that of all units"]
    online_capacity: Annotated[float, "the capacity that is online in the next step, over that of all units"]
    rough_secure_step: Annotated[
        float, "the leading term of the paper's formula for the secure step, over the largest block"
    ]
    battery_room: Annotated[float, "the MW by which batteries can step up, over the largest block"]
    pending_disturbance: Annotated[float, "the disturbance that has been chosen so far, over the largest block"]
    at_storage_stage: Annotated[float, "1 while a battery is being chosen"]
    at_generator_stage: Annotated[float, "1 while a unit is being chosen"]
    at_load_stage: Annotated[float, "1 while a block is being chosen"]
    at_level_stage: Annotated[float, "1 while a battery's level is being chosen"]
    end_is_near: Annotated[float, "1 if no more steps are left than the longest start-up takes"]


class PaperLine(NamedTuple):
    """A line, scaled by the case."""

    still_off: Annotated[float, "1 if the line is still off and part of the goal"]
    has_live_end: Annotated[float, "1 if it can be closed"]
    in_step: Annotated[float, "1 if it is in this step"]
    case_weight: Annotated[float, "its weight over that of the case's heaviest line"]
    energises: Annotated[float, "1 if it would energise a bus. The next four columns are of that bus"]
    nearness_to_unit: Annotated[float, "1 / (1 + the lines from there to the nearest dead bus with a unit)"]
    heaviest_block_there: Annotated[float, "the weight of the heaviest block there, over that of the case's heaviest"]
    blocks_there: Annotated[float, "the weight of all blocks there, over four of the case's heaviest"]
    battery_there: Annotated[float, "1 if a battery is there"]


class PaperLoad(NamedTuple):
    """A block, scaled by the case."""

    still_off: Annotated[float, "1 if the block is still off and part of the goal"]
    has_live_bus: Annotated[float, "1 if its bus is live, or this step's line reaches it"]
    in_step: Annotated[float, "1 if it is in this step"]
    case_size: Annotated[float, "its MW over the largest block; 0 once it is on"]
    case_weight: Annotated[float, "its weight over that of the case's heaviest block; 0 once it is on"]
    excess: Annotated[float, "how far this step would be past the rough secure step with it, over the largest block"]


class PaperUnit(NamedTuple):
    """A unit, scaled by the case."""

    still_off: Annotated[float, "1 if the unit is still off and part of the goal"]
    has_live_bus: Annotated[float, "1 if it can be started"]
    in_step: Annotated[float, "1 if it is in this step"]
    is_online: Annotated[float, "1 if it is online"]
    cranking_timer: Annotated[float, "the steps of cranking that are left, over the case's longest hot start-up"]
    startup_timer: Annotated[float, "the steps until it is online, likewise"]
    ends_cranking: Annotated[float, "1 in its last step of cranking"]
    output_share: Annotated[float, "its output over its capacity"]
    case_cranking_power: Annotated[float, "its cranking MW over the largest block"]
    inertia_share: Annotated[float, "its share of the case's inertia"]
    case_valve_rate: Annotated[float, "its valve's opening rate over that of the case's quickest"]
    case_weight: Annotated[float, "its weight over that of the case's heaviest unit"]
    excess: Annotated[float, "how far its first draw is past the rough secure step, over the largest block"]


class PaperBattery(NamedTuple):
    """A battery, scaled by the case."""

    still_off: Annotated[float, "1 if the battery is still off and part of the goal"]
    in_step: Annotated[float, "1 if it is connected in this step"]
    last_setpoint: Annotated[float, "its setpoint before this step, over its charging limit"]
    next_setpoint: Annotated[float, "its setpoint in this step, likewise"]
    state_of_charge: Annotated[float, "its charge over its capacity"]
    case_weight: Annotated[float, "its weight over that of the case's heaviest battery"]
    at_own_stage: Annotated[float, "1 while its level is being chosen"]


class GridColumns(NamedTuple):
    """The whole grid, in ratios that mean the same on any grid."""

    time_left: Annotated[float, "the steps left, over two longest start-ups"]
    lines_off: Annotated[float, "the share of the lines that are still off"]
    units_off: Annotated[float, "the share of the units that are still off"]
    one_over_islands: Annotated[float, "1 over the number of islands"]
    one_over_operators: Annotated[float, "1 over the number of operators"]
    seat: Annotated[float, "the share of the operators who have an order in this stage"]
    choosing_line: Annotated[float, "1 while a line is being chosen"]
    choosing_storage: Annotated[float, "1 while a battery is being chosen"]
    choosing_generator: Annotated[float, "1 while a unit is being chosen"]
    choosing_load: Annotated[float, "1 while a block is being chosen"]
    choosing_level: Annotated[float, "1 while a battery's level is being chosen"]
    forecast_error: Annotated[float, "the share by which blocks may be off their forecast"]
    has_band: Annotated[float, "1 if the case has a voltage band"]
    reference_delay: Annotated[float, "`reference_delay_s` over 30 s"]
    load_damping: Annotated[float, "`load_damping` over 2"]


class BusColumns(NamedTuple):
    """A bus, and the island that it counts with."""

    live: Annotated[float, "1 if the bus is live"]
    island: Annotated[float, "its island's number over the number of black-start sources"]
    voltage: Annotated[float, "its voltage, from −1 to 1 across the band"]
    angle: Annotated[float, "its angle in radians"]
    setpoint: Annotated[float, "its units' setpoint, from −1 at 0.95 pu to 1 at 1.05 pu"]
    reactive: Annotated[float, "its units' Mvar over the island's online capacity"]
    shunt: Annotated[float, "its shunts' Mvar, each over its limit"]
    secure_step: Annotated[float, "the island's secure step over a tenth of its online capacity"]
    step_so_far: Annotated[float, "the island's disturbance that has been chosen so far, over its allowance"]
    battery_step_up: Annotated[float, "what the island's batteries add to its secure step, as a share of that"]
    headroom: Annotated[float, "the island's headroom over its allowance"]
    load_needed: Annotated[float, "the MW per step that its units under way need, over its load rate"]
    minimum_outputs: Annotated[float, "its started units' minimum outputs over the load that it serves"]
    can_absorb: Annotated[float, "the Mvar that it can still absorb, over its online capacity"]
    can_give: Annotated[float, "the Mvar that it can still give, likewise"]
    load_waiting: Annotated[float, "the number of its waiting blocks that fit, over four per operator"]
    cranking_waiting: Annotated[float, "the cranking power of the units on its live buses, over its headroom"]
    load_rate: Annotated[float, "its load rate over its allowance"]


class LineColumns(NamedTuple):
    """A line, and what lies behind it."""

    off: Annotated[float, "1 if the line is still off and part of the goal"]
    closable: Annotated[float, "1 if it can join this step"]
    chosen: Annotated[float, "1 if it is in this step"]
    weight: Annotated[float, "its weight over that of the heaviest line that is off; 0 once it is on"]
    reaches: Annotated[float, "1 if it would energise a bus"]
    tie: Annotated[float, "1 if it would join two islands"]
    flow: Annotated[float, "its DC flow over its rating"]
    rating: Annotated[float, "its rating over the whole load, and at most 1"]
    charging: Annotated[float, "its charging over the Mvar that the island can absorb"]
    reactance: Annotated[float, "its reactance, per unit on the island's online capacity"]
    angle_gap: Annotated[float, "the angle across it, over the case's limit or 30°, whichever is less"]
    voltage_gap: Annotated[float, "the voltage across a tie, over the case's limit or 0.1 pu, whichever is less"]
    units_behind: Annotated[
        float, "the weight of units per line along the best path behind it, over the heaviest that is off"
    ]
    units_behind_rank: Annotated[float, "the same, as a rank"]
    capacity_behind_rank: Annotated[float, "the capacity per line along the best path behind it, as a rank"]
    startable_behind_rank: Annotated[float, "the same for the weight of the units that could be cranked now"]
    load_behind: Annotated[float, "the same for the weight of blocks within the allowance, over four of the heaviest"]
    load_behind_rank: Annotated[float, "that, as a rank"]
    unit_nearness: Annotated[float, "1 / (1 + the lines to the nearest unit behind it)"]
    unit_nearness_rank: Annotated[float, "the same, as a rank"]
    battery_nearness: Annotated[float, "1 / (1 + the lines to the nearest battery behind it)"]
    heaviest_block: Annotated[
        float, "the weight of the heaviest block that fits at the bus that it reaches, over the heaviest"
    ]


class LoadColumns(NamedTuple):
    """A block."""

    off: Annotated[float, "1 if the block is still off and part of the goal"]
    reachable: Annotated[float, "1 if it can join this step"]
    chosen: Annotated[float, "1 if it is in this step"]
    weight: Annotated[float, "its weight over that of the heaviest block that is off; 0 once it is on"]
    weight_rank: Annotated[float, "its weight over that of the heaviest block that fits now"]
    weight_per_mw: Annotated[float, "its weight per MW, as a rank"]
    size: Annotated[float, "its MW over a tenth of the whole load"]
    size_over_secure_step: Annotated[float, "its first draw over the secure step"]
    step_with_it: Annotated[float, "this step's disturbance with it, over the allowance"]
    size_over_headroom: Annotated[float, "its first draw over the headroom that is left"]
    cold_excess: Annotated[float, "the share by which it draws more than its MW"]
    cold_rate: Annotated[float, "how fast that share decays, per step"]
    mvar: Annotated[float, "its Mvar over its MW, in a case with a band"]


class UnitColumns(NamedTuple):
    """A unit."""

    off: Annotated[float, "1 if the unit is still off and part of the goal"]
    reachable: Annotated[float, "1 if it can join this step"]
    chosen: Annotated[float, "1 if it is in this step"]
    weight: Annotated[float, "its weight over that of the heaviest unit that is off; 0 once it is on"]
    cranking: Annotated[float, "1 while it cranks"]
    ramping: Annotated[float, "1 while it ramps"]
    online: Annotated[float, "1 once it is online"]
    cranking_left: Annotated[float, "the steps of cranking that are left, in longest start-ups"]
    startup_left: Annotated[float, "the steps until it is online, in longest start-ups"]
    output: Annotated[float, "its output over its capacity"]
    minimum: Annotated[float, "its minimum output over its capacity"]
    size: Annotated[float, "its capacity over the island's online capacity"]
    ramp: Annotated[float, "its ramp in one step over its capacity"]
    cranking_power: Annotated[float, "its first draw over the secure step"]
    step_with_it: Annotated[float, "this step's disturbance with it, over the allowance"]
    cranking_over_headroom: Annotated[float, "its first draw over the headroom"]
    minimum_over_load: Annotated[float, "were it started now, all minimum outputs over the load within reach"]
    minimum_over_rate: Annotated[float, "its rise per step of ramping, over what the island can take"]
    load_rate_needed: Annotated[float, "were it started now, the MW per step that are needed over the load rate"]
    inertia: Annotated[float, "its inertia constant on its capacity, over 5 s"]
    droop: Annotated[float, "its governor's gain per unit, over 20"]
    valve_rate: Annotated[float, "the root of ten times its valve's opening rate in pu/s"]
    hydro: Annotated[float, "1 if it has a hydro governor"]
    until_earliest: Annotated[float, "the wait until it may start, in longest start-ups"]
    until_cold: Annotated[float, "1 / (1 + the steps until it is cold)"]
    cold_cranking: Annotated[float, "the further cranking time once it is cold, in longest start-ups"]


class BatteryColumns(NamedTuple):
    """A battery."""

    off: Annotated[float, "1 if the battery is still off and part of the goal"]
    reachable: Annotated[float, "1 if it can join this step"]
    chosen: Annotated[float, "1 if it is in this step"]
    weight: Annotated[float, "its weight over that of the heaviest battery that is off; 0 once it is on"]
    held: Annotated[float, "its setpoint before this step, over its charging limit"]
    asked: Annotated[float, "its setpoint in this step, likewise"]
    charge: Annotated[float, "its charge over its capacity"]
    size: Annotated[float, "its discharge limit over the secure step"]
    hours: Annotated[float, "its capacity over its discharge limit"]
    being_set: Annotated[float, "1 while its level is being chosen"]


class FurtherGrid(NamedTuple):
    """What is left to do, and the case's rules for plants and trips."""

    ac_dispatch: Annotated[float, "1 if the env may move taps and outputs to hold AC limits"]
    strength_ratio: Annotated[float, "the case's `strength_ratio`"]
    restart_time: Annotated[float, "`restart_minutes`, in longest start-ups"]
    blackout_limit: Annotated[float, "the nadir limit over `blackout_hz`"]
    relay_delay: Annotated[float, "`relay_delay_s`"]
    line_steps_left: Annotated[
        float, "the steps that the operators need for the lines that are off, over two longest start-ups"
    ]
    load_steps_left: Annotated[float, "the same for the blocks"]
    line_weight_off: Annotated[float, "the lines' share of the weight that is off"]
    unit_weight_off: Annotated[float, "the units' share of the weight that is off"]
    has_order: Annotated[float, "1 if this step has an order yet"]
    too_large_yet: Annotated[float, "the share of the waiting blocks' weight that is past the allowance"]
    relay_1_hz: Annotated[float, "the frequency of the first stage of relays, over `blackout_hz`"]
    relay_1_share: Annotated[float, "the share of the load that it sheds"]
    relay_2_hz: Annotated[float, "the frequency of the second stage of relays, over `blackout_hz`"]
    relay_2_share: Annotated[float, "the share of the load that it sheds"]
    relay_3_hz: Annotated[float, "the frequency of the third stage of relays, over `blackout_hz`"]
    relay_3_share: Annotated[float, "the share of the load that it sheds"]
    relay_4_hz: Annotated[float, "the frequency of the fourth or last stage of relays, over `blackout_hz`"]
    relay_4_share: Annotated[float, "the share of the load that the fourth and all later stages shed"]


class FurtherBus(NamedTuple):
    """A bus's ratings, and its island's capacity and risk."""

    spare_capacity: Annotated[float, "the island's spare capacity over four allowances"]
    cranking_over_spare: Annotated[float, "the least cranking power that it still needs, over its spare capacity"]
    capacity_coming: Annotated[float, "the capacity of its units under way, over its online capacity"]
    next_unit: Annotated[float, "1 / (1 + a quarter of the steps until its next unit is online)"]
    lasting: Annotated[float, "its allowance over what its batteries and plants can still keep up"]
    droop_help: Annotated[float, "its forming batteries' part of its secure step"]
    plant_room: Annotated[float, "its online capacity over the MVA of plants that may still start"]
    largest_output: Annotated[float, "its largest output over four secure steps"]
    trip_risk: Annotated[float, "the trips that it can expect in a longest start-up"]
    worst_loading: Annotated[float, "the highest loading of its lines"]
    trapped: Annotated[float, "1 if one of its minimum outputs will soon be trapped behind a rating"]
    relief: Annotated[float, "how much load at this bus would help against that"]
    own_loading: Annotated[float, "the highest loading of the lines at this bus"]
    rating_room: Annotated[float, "1 / (1 + the bus's room over two allowances)"]
    pressure: Annotated[float, "what a MW at this bus adds to the lines that are nearly full"]
    blocks_with_room: Annotated[
        float, "the island's blocks that fit its allowance and their bus's room, over four per operator"
    ]


class FurtherLine(NamedTuple):
    """A line's AC figures, and the trees of dead buses behind it."""

    ac_loading: Annotated[float, "its apparent power over its lower rating"]
    tap: Annotated[float, "its tap, from −1 to 1 across its range"]
    tap_range: Annotated[float, "that range over 0.2"]
    fallback_rank: Annotated[float, "its merit in a greedy pass, as a rank"]
    gain_behind: Annotated[
        float, "per line of the densest tree behind it, what blocks weigh beyond the usual ones, over four blocks"
    ]
    gain_behind_rank: Annotated[float, "the same, as a rank"]
    worth_behind_rank: Annotated[float, "the same with the units' weight, as a rank"]
    later_load_behind: Annotated[float, "the same for blocks that do not fit yet, over four blocks"]
    deadline_behind: Annotated[float, "1 / (1 + a quarter of the steps to spare for a deadline behind it)"]
    relief_behind: Annotated[float, "how much load behind it would help a trapped minimum output"]
    rating_room: Annotated[float, "1 / (1 + the room through it over two allowances)"]
    relieves: Annotated[float, "for a loop, the gap in pressure across it"]
    soon_unit_rank: Annotated[float, "how soon a unit behind it could be online, as a rank"]
    capacity_soon_rank: Annotated[float, "such a unit's capacity per step of that wait, as a rank"]
    unit_tree_rank: Annotated[float, "the units' weight per line of the densest tree behind it, as a rank"]
    island_behind: Annotated[float, "1 / √(the lines to another island)"]


class FurtherLoad(NamedTuple):
    """A block's deadline, its history, and the room for it."""

    has_deadline: Annotated[float, "1 if it has a deadline that is still to come"]
    deadline_nearness: Annotated[float, "1 / (1 + a quarter of the steps left until then)"]
    recency: Annotated[float, "1 / √(1 + the steps since its pick-up), which gives the order of shedding"]
    was_served: Annotated[float, "1 if it has gone off again"]
    size_rank: Annotated[float, "its first draw over that of the largest block that fits"]
    size_over_spare: Annotated[float, "its first draw over the spare capacity"]
    size_over_lasting: Annotated[float, "its first draw over what batteries and plants can keep up"]
    weight_over_mean: Annotated[float, "its weight over twice the mean of the waiting blocks"]
    share_before: Annotated[float, "the share of its bus's load that is in heavier blocks"]
    size_over_room: Annotated[float, "its first draw over its bus's room"]


class FurtherUnit(NamedTuple):
    """A unit as a plant or a late source, and its risk."""

    plant: Annotated[float, "1 if it is a grid-following plant"]
    black_start: Annotated[float, "1 if it black-starts"]
    until_live: Annotated[float, "the wait for a source that is late or is to come back, in longest start-ups"]
    available: Annotated[float, "the share of its capacity that is available now"]
    available_soon: Annotated[float, "the same soon after its start-up"]
    available_least: Annotated[float, "the least such share within two longest start-ups"]
    rating_over_room: Annotated[float, "a plant's MVA over the MVA of plants that may still start"]
    start_failure: Annotated[float, "the odds that its start fails"]
    trip_risk: Annotated[float, "the trips that it can expect in a longest start-up"]
    tripped: Annotated[float, "1 if it has tripped, and so will not trip again"]
    output_over_step: Annotated[float, "its output over four secure steps"]
    losses: Annotated[float, "its share of the losses, over a tenth of its capacity"]
    strength_gain: Annotated[float, "roughly the share that it would add to the secure step"]
    weight_over_blocks: Annotated[float, "its weight over that of twenty waiting blocks"]
    cranking_over_spare: Annotated[float, "its cranking power over the spare capacity"]
    drains_batteries: Annotated[float, "1 if forming batteries would not outlast its cranking"]
    lowest_setpoint: Annotated[float, "its lowest setpoint, from −1 at 0.95 pu to 1 at 1.05 pu"]
    highest_setpoint: Annotated[float, "its highest setpoint, likewise"]


class FurtherBattery(NamedTuple):
    """A battery as a grid-forming source."""

    forming: Annotated[float, "1 if it is grid-forming"]
    black_start: Annotated[float, "1 if it black-starts"]
    until_live: Annotated[float, "the wait for one that is late or is to come back, in longest start-ups"]
    droop: Annotated[float, "its gain per unit of its `max_mw`, over 50"]
    inertia: Annotated[float, "its inertia constant on its `max_mw`, in seconds"]
    rating: Annotated[float, "a forming one's MVA over its `max_mw`"]
    losses: Annotated[float, "its share of the losses, over a tenth of its `max_mw`"]


def _rows(*groups: Any) -> dict[Any, str]:
    return {group: kind for kind, group in zip(KINDS, groups, strict=True) if group}


PAPER = _rows(PaperGrid, None, PaperLine, PaperLoad, PaperUnit, PaperBattery)
"""These need nothing but the state. Like the next two, it gives each group's kind of row."""
ANY_GRID = _rows(GridColumns, BusColumns, LineColumns, LoadColumns, UnitColumns, BatteryColumns)
"""These need each island's secure step, which `take_overview` simulates once a step."""
FURTHER = _rows(FurtherGrid, FurtherBus, FurtherLine, FurtherLoad, FurtherUnit, FurtherBattery)
"""These need `find_prospects` too."""
GROUPS = {Progress: "grid"} | PAPER | ANY_GRID | FURTHER


def names_in(groups: dict[Any, str]) -> tuple[str, ...]:
    """A column's full name is its kind and its own, as in `load.size`."""
    return tuple(f"{kind}.{name}" for group, kind in groups.items() for name in group._fields)


def index_of(group: Any) -> int:
    """Compiled code knows a group by this number."""
    return list(GROUPS).index(group)


COLUMN_MEANINGS = {
    f"{kind}.{name}": annotation.__metadata__[0]
    for group, kind in GROUPS.items()
    for name, annotation in group.__annotations__.items()
}
"""Every column that an env can be asked for, by its full name."""

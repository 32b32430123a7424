"""How a state and an action lie in arrays, and the codes that stand for words.

A *state* is one float vector: the header below, then for each bus and element the step at which it
came on (`OFF` before that), then outputs, setpoints and charges. Each element's record gives its slots.
Where units may wait, each then has two more: for how many steps it has been held since its start, and why it was in the
last step (`FINE` if it was not).

A *move* is one float vector too: the index of a line, a load, a unit and a battery (`NONE` for
none), then a setpoint per battery and a dispatch per unit (NaN where omitted).

With a voltage band a state goes on with four slots per bus, the shunts, each unit's share of the losses, their total,
whether all that is a solution, the tap changers, and two slots per grid-forming battery. A move goes on with a voltage
setpoint per unit, a value per shunt, a ratio per tap changer, and if any battery forms a voltage setpoint per battery.
The dispatch and all those then come once more, as the switching controls to try first.

With several islands a state ends in each bus's island. With several operators a move ends in four more orders for each
but the first (NaN for none).

With events or their odds a state ends in its history: two totals, five slots per unit and battery, and one per load.

Pickled states and envs hold these vectors, so a new slot goes at the end, and only for cases that need it.
"""

# A state's header.
STEP, END, SERVED_MW, WEIGHT_OFF, STILL_OFF, DELAY, FIRST_BUS = range(7)
OFF = -1.0

# A bus's voltage, and its units' setpoint (0 for none) and Mvar.
BUS_SLOTS = 4
REAL, IMAGINARY, SETPOINT, REACTIVE = range(BUS_SLOTS)

# A history's totals: the weight times the steps for which what went off again had been on, and deadlines missed.
HISTORY_TOTALS = 2
EARNED, MISSED = range(HISTORY_TOTALS)

# A source's history: its starts, the number of the last that failed, its steps online before it last went off, its
# steps online when it tripped, and the step from whose end it is live again. The last two are `OFF` for none.
SOURCE_SLOTS = 5
STARTS, LAST_FAILED, STEPS_ONLINE, TRIPPED_AFTER, RESTART = range(SOURCE_SLOTS)

# What has happened to a source in a step.
NO_EVENT, FAILED_START, TRIP = range(3)

# What a bus does in a power flow: it has no unit, holds its setpoint, or gives its least or its most Mvar.
FREE, HOLDING, AT_LEAST, AT_MOST = range(4)

# The kinds of automatic control, and the tiers in which they come.
VOLTAGE_SETPOINT, SHUNT, TAP, OUTPUT = range(4)
REACTIVE_TIER, TAP_TIER, DISPATCH_TIER = range(3)

# The kinds of limit that they are steered by. The last two are only aims, and no step is judged by them.
BAND, UNIT_MVAR, AC_RATING, SPARE_CAPACITY, LINE_ANGLE, TIE_GAP = range(6)

# The states inside a step that switches.
INNER_STATES = 3
PREPARED, ENERGISED, LOADED = range(INNER_STATES)

# A move's parts.
LINE, LOAD, UNIT, BATTERY, FIRST_SETPOINT = range(5)
NONE = -1

# A unit's phases.
OFFLINE, CRANKING, RAMPING, ONLINE = range(4)

# How an episode stands.
RUNNING, COMPLETED, COLLAPSED, UNBALANCED, OUT_OF_STEPS = range(5)
UNRAMPED = 5
"""In their place in the state that a trip is dispatched from: no ramp binds."""
BLACKOUT_ENDS = (COLLAPSED, UNBALANCED)

# Why a part of an action was not done as asked, or a unit was held.
(
    FINE,
    ALREADY_ON,
    NO_LIVE_PATH,
    OUT_OF_SERVICE,
    CAPACITY,
    RAMP,
    MINIMUM_OUTPUT,
    RATING,
    NOT_CONNECTED,
    POWER_LIMIT,
    ENERGY,
    NOT_ONLINE,
    IMBALANCE,
    OUT_OF_RANGE,
    SHARED_BUS,
    TOO_EARLY,
    TWO_ISLANDS,
    SYNC_VOLTAGE,
    ANGLE,
    STRENGTH,
    AC_LIMIT,
) = range(21)

# Flags for a transition.
STRICT = 1
"""Give up, rather than leave parts out, when a move cannot be done whole."""
SOLVED = 2
"""Solve and judge the voltages, if the case has a band."""
SIMULATED = 4 | SOLVED
"""Simulate and judge the frequency too."""
SCREENED = 8 | SIMULATED
"""Simulate with the change in losses rounded up, which is quicker for a search."""
HURRIED = 16
"""With `STRICT`, give up on AC limits that look hopeless, though a few are not. What passes is the same without."""
EASY = 32 | HURRIED
"""Also on those that take much work to hold."""
LEGAL = 64
"""With `STRICT` under a forecast, the margin asks only that the move can be done whole."""

TOLERANCE_MW = 1e-6
"""How far a dispatch may pass a limit and count as within it."""
ROUNDING_MW = 1e-4
"""How far a typed setpoint or dispatch may be corrected without a report."""
TOLERANCE_HZ = 1e-3
TOLERANCE_PU = 1e-3
TOLERANCE_LOADING = 1e-3
ROUNDING_PU = 1e-6


MOST_LIMITS = 12

# The last entries of `work.faults`: why an explicit dispatch was refused, why the move as asked could not be balanced,
# and why the last dispatch failed.
DISPATCH_FAULT, ISLAND_FAULT, LAST_FAULT = -3, -2, -1

"""What the sketch does with an element of any kind."""

from planners.search.priorities import Priorities
from planners.search.sketch.start import Sketch
from restore_env.compiled import Array, Grid, Row, age, cranking_from, jit_inner, layout

CRANKING, RAMPING, ONLINE = range(3)
PATIENCE = 40
"""Steps with no switching and no start-up after which nothing more is expected. Batteries and cold load need them."""


@jit_inner
def take_out(waiting: Array, first: int, at: int) -> None:
    """Those before it move up, so the list then begins one later."""
    for later in range(at, first, -1):
        waiting[later] = waiting[later - 1]


@jit_inner
def switch_on(sketch: Sketch, element: Row) -> None:
    tally = sketch.tally[0]
    sketch.on_at[element.slot], tally.weight_off, tally.switched = tally.step, tally.weight_off - element.weight, True


@jit_inner
def is_free(sketch: Sketch, priorities: Priorities, slot: int) -> bool:
    traits, step = priorities.traits[slot], sketch.tally[0].step
    follows = traits.waits_for == 0 or layout.OFF < sketch.on_at[traits.waits_for] < step
    return follows and traits.not_before <= step and traits.blocked_until <= step


@jit_inner
def was_live(sketch: Sketch, bus: int) -> bool:
    return layout.OFF < sketch.on_at[layout.FIRST_BUS + bus] < sketch.tally[0].step


@jit_inner
def enlist(grid: Grid, sketch: Sketch, index: int) -> None:
    unit, tally = grid.units[index], sketch.tally[0]
    own, tally.starting = sketch.starting[tally.starting], tally.starting + 1
    own.unit, own.stage, own.cranking_steps = index, CRANKING, cranking_from(unit, sketch.on_at[unit.slot])
    own.most_mw = own.least_mw = 0.0
    begun = sketch.on_at[unit.slot] == sketch.first_on_at[unit.slot]
    own.next_age = age(sketch.on_at, unit, tally.step + 1) if begun else 1.0

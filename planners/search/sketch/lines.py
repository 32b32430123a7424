"""The sketch's lines and ties."""

from planners.search.priorities import Priorities
from planners.search.sketch.feeders import connect
from planners.search.sketch.orders import PATIENCE, is_free, switch_on, take_out, was_live
from planners.search.sketch.start import SUM_FIELDS, Sketch
from restore_env.compiled import Grid, jit_inner, layout


@jit_inner
def _close(grid: Grid, sketch: Sketch, index: int, seat: int) -> bool:
    """False if its island could not absorb its charging, with the help of any reactor that it reaches."""
    line, tally, island_of = grid.lines[index], sketch.tally[0], sketch.island_of
    island, mvar = sketch.islands[max(island_of[line.from_bus], island_of[line.to_bus])], sketch.charging_mvar[index]
    for bus in (line.from_bus, line.to_bus):
        mvar -= sketch.reactor_mvar[bus] * (island_of[bus] == layout.NONE)
    if mvar > max(island.absorbing_mvar, 0.0) and tally.step - tally.last_switched < PATIENCE // 2:
        tally.lines_held_until = tally.step + 1
        return False
    island.absorbing_mvar, sketch.held_until[line.slot] = island.absorbing_mvar - mvar, tally.lines_held_until
    if tally.in_turn and tally.unit_count:
        tally.lines_held_until = max(tally.lines_held_until, tally.step)
    switch_on(sketch, line)
    sketch.closed_lines[tally.closed_lines], tally.closed_lines = index, tally.closed_lines + 1
    for near, far in ((line.from_bus, line.to_bus), (line.to_bus, line.from_bus)):
        if island_of[far] == layout.NONE:
            island_of[far], sketch.on_at[layout.FIRST_BUS + far] = island_of[near], tally.step
    if tally.rated:
        tally.trapped_mw += connect(
            sketch.feeders,
            line.from_bus,
            line.to_bus,
            sketch.rating_mw[index],
            abs(1 / line.susceptance),
            tally.reach_mw,
        )
    sketch.joins[seat, 0], sketch.joins[seat, 1] = line.from_bus, line.to_bus
    return True


@jit_inner
def close_lines(grid: Grid, sketch: Sketch, priorities: Priorities) -> int:
    tally, waiting, seat, seats = sketch.tally[0], sketch.waiting_lines, 0, grid.spec[0].operators
    for at in range(len(priorities.lines) - tally.line_count, len(priorities.lines)):
        if seat == seats:
            break
        index = waiting[at]
        line = grid.lines[index]
        if not (was_live(sketch, line.from_bus) or was_live(sketch, line.to_bus)):
            continue
        is_loop = sketch.island_of[line.from_bus] == sketch.island_of[line.to_bus]
        if is_loop and not priorities.traits[line.slot].needed:
            pass
        elif sketch.on_at[line.slot] == layout.OFF:
            if not is_free(sketch, priorities, line.slot):
                continue
            if not _close(grid, sketch, index, seat):
                return seat
            seat += 1
        take_out(waiting, len(priorities.lines) - tally.line_count, at)
        tally.line_count -= 1
    for at in range(tally.first_loop, len(grid.lines)):
        line = grid.lines[sketch.lines_by_weight[at]]
        if seat == seats:
            break
        if sketch.on_at[line.slot] != layout.OFF or not line.goal:
            tally.first_loop += at == tally.first_loop
        elif was_live(sketch, line.from_bus) and sketch.island_of[line.from_bus] == sketch.island_of[line.to_bus]:
            if is_free(sketch, priorities, line.slot):
                if not _close(grid, sketch, sketch.lines_by_weight[at], seat):
                    break
                seat += 1
    return seat


@jit_inner
def tie(sketch: Sketch, one: int, other: int) -> None:
    kept, gone = min(one, other), max(one, other)
    for field in range(1, 1 + SUM_FIELDS):
        sketch.island_sums[kept, field] += sketch.island_sums[gone, field]
    sketch.islands[gone].stands = False
    for bus, island in enumerate(sketch.island_of):
        sketch.island_of[bus] = kept if island == gone else island

"""Like machines are simulated as one, where that is exact.

Machines are alike if their governors and operating points are the same per unit, and so is the room to each valve
stop that they may reach. Whether a stop stayed out of reach is known only afterwards, so `spread_reach` checks it.
"""

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import NONE
from restore_env._engine.arrays.vectors import mix
from restore_env._engine.arrays.work import Work
from restore_env._jit.jit import Row, jit_inner

_FEW = 24
"""Up to so many machines are left as they are, which keeps every digit of the bundled cases."""
_FAR_MW = 1e12
_FIRST_REACH = 2.5
"""Times its share of the step, how far a valve is taken to swing until a simulation shows more."""


@jit_inner
def _near(room_mw: float, reach_mw: float) -> float:
    return room_mw if room_mw <= reach_mw else _FAR_MW


@jit_inner
def _per_unit(mw: float, machine: Row) -> float:
    return _FAR_MW if mw == _FAR_MW else np.rint(1e9 * mw / machine.rating_mva)


@jit_inner
def guess_reach(work: Work) -> None:
    for machine in work.machines[: work.island[0].machines]:
        machine.reach_up = max(_FIRST_REACH * machine.share_mw, -machine.share_mw)
        machine.reach_down = max(-_FIRST_REACH * machine.share_mw, machine.share_mw)


@jit_inner
def lump(grid: Grid, work: Work) -> None:
    """Fill `work.leaders` with the largest of each kind of machine, and how many of its size the kind amounts to."""
    island, table, count = work.island[0], work.lumping_table, 0
    many = island.machines > _FEW
    for entry in table[: len(table) * many]:
        entry.leader = NONE
    for machine in work.machines[: island.machines]:
        up, down, machine.leader = machine.room_up, machine.room_down, count
        if many:
            up, down = _near(up, machine.reach_up), _near(down, machine.reach_down)
            key = mix(np.uint64(grid.governors[machine.unit].likeness), _per_unit(machine.rest, machine))
            key = mix(mix(key, _per_unit(up, machine)), _per_unit(down, machine))
            at = np.int64(key % np.uint64(len(table)))
            while table[at].leader != NONE and table[at].key != np.int64(key):
                at = (at + 1) % len(table)
            if table[at].leader == NONE:
                table[at].key, table[at].leader = np.int64(key), count
            machine.leader = table[at].leader
        leader = work.leaders[machine.leader]
        if machine.leader == count:
            leader.rating_mva, leader.copies, count = 0.0, 0.0, count + 1
        leader.copies += machine.rating_mva
        if machine.rating_mva > leader.rating_mva:
            leader.unit, leader.rating_mva, leader.rest = machine.unit, machine.rating_mva, machine.rest
            leader.share_mw, leader.room_up, leader.room_down = machine.share_mw, up, down
    for leader in work.leaders[:count]:
        leader.copies /= leader.rating_mva
        leader.reach_up = leader.reach_down = -1.0
    island.leaders = count


@jit_inner
def spread_reach(work: Work) -> bool:
    """Give each machine its leader's reach. False if one would have met a stop that was left out: lump again."""
    machines, exact = work.machines[: work.island[0].machines], True
    for machine in machines:
        leader = work.leaders[machine.leader]
        scale = machine.rating_mva / leader.rating_mva
        exact &= leader.room_up != _FAR_MW or leader.reach_up * scale < machine.room_up
        exact &= leader.room_down != _FAR_MW or leader.reach_down * scale < machine.room_down
    for machine in machines:
        leader = work.leaders[machine.leader]
        scale = machine.rating_mva / leader.rating_mva
        up, down = leader.reach_up * scale, leader.reach_down * scale
        machine.reach_up = up if exact else max(machine.reach_up, 1.5 * up)
        machine.reach_down = down if exact else max(machine.reach_down, 1.5 * down)
    return exact

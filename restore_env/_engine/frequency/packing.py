"""Machines of one governor model are put side by side, so that the simulator steps several in one instruction.

`Packs` are arrays with an entry per pack: its model, governors, machines, errors, and a row of variables.
"""

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.work import Work
from restore_env._governors.table import MODEL_COUNT
from restore_env._jit.jit import Array, jit_inner
from restore_env._jit.lanes import lane, put_lane

Packs = tuple[Array, Array, Array, Array, Array]


@jit_inner
def pack(grid: Grid, work: Work, packs: Packs, width: int) -> None:
    """Seat `work.leaders`. The lanes that a model leaves over hold its pack's first machine again, with no copies."""
    models, governors, machines, _, _ = packs
    seats = 0
    for model in range(MODEL_COUNT):
        for leader in work.leaders[: work.island[0].leaders]:
            governor, copies = grid.governors[leader.unit], leader.copies
            if governor.model != model:
                continue
            leader.pack, leader.seat = divmod(seats, width)
            models[leader.pack], seats = model, seats + 1
            for seat in range(leader.seat, leader.seat + 1 if leader.seat else width):
                leader.copies = copies * (seat == leader.seat)
                put_lane(governors[leader.pack], seat, governor)
                put_lane(machines[leader.pack], seat, leader)
            leader.copies = copies
        seats += -seats % width
    work.island[0].packs = seats // width


@jit_inner
def unpack_reach(work: Work, packs: Packs) -> None:
    for leader in work.leaders[: work.island[0].leaders]:
        machines = packs[2][leader.pack]
        leader.reach_up, leader.reach_down = (
            lane(machines.reach_up, leader.seat),
            lane(machines.reach_down, leader.seat),
        )

"""Machines of one governor model are put side by side, so that the simulator steps several in one instruction."""

from restore_env._arrays.grid import Grid
from restore_env._arrays.work import Work
from restore_env._compiling.jit import jit_inner
from restore_env._compiling.lanes import WIDTH, lane, put_lane
from restore_env._governors.table import MODEL_COUNT


@jit_inner
def pack(grid: Grid, work: Work) -> None:
    """Seat `work.leaders`. The lanes that a model leaves over hold its pack's first machine again, with no copies."""
    seat = 0
    for model in range(MODEL_COUNT):
        for leader in work.leaders[: work.island[0].leaders]:
            governor, index, first = grid.governors[leader.unit], seat // WIDTH, seat % WIDTH
            if governor.model != model:
                continue
            work.pack_models[index], leader.seat, seat, copies = model, seat, seat + 1, leader.copies
            for at in range(first, first + 1 if first else WIDTH):
                leader.copies = copies * (at == first)
                put_lane(work.packed_governors[index], at, governor)
                put_lane(work.packed_machines[index], at, leader)
            leader.copies = copies
        seat += -seat % WIDTH
    work.island[0].packs = seat // WIDTH


@jit_inner
def unpack_reach(work: Work) -> None:
    for leader in work.leaders[: work.island[0].leaders]:
        machines, at = work.packed_machines[leader.seat // WIDTH], leader.seat % WIDTH
        leader.reach_up, leader.reach_down = lane(machines.reach_up, at), lane(machines.reach_down, at)

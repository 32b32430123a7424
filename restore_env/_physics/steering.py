"""The least change of controls that, on the linearised power flow, leaves room to the limits.

Only limits that are missed are ever looked at. Room can be given up, at a cost. With `ac_dispatch` each limit gives up
its own, since a large grid always has one that cannot have any. Without it all give up one share, and released scores
rest on that.
"""

import numpy as np

from restore_env._arrays.grid import Grid
from restore_env._arrays.layout import NONE
from restore_env._arrays.vectors import clip
from restore_env._arrays.work import Work
from restore_env._compiling.jit import Array, jit_inner, jit_on_demand
from restore_env._physics.foresight import foresee
from restore_env._physics.projection import enforce
from restore_env._physics.slopes import find_slopes, watch
from restore_env._physics.watching import steer_each

_GIVING_UP = 0.2
"""Giving up this share of the room costs as much as moving a setpoint by 1 pu."""
_CLOSE = 0.01
"""The share of its room by which a limit may be missed before it is looked at."""


@jit_inner
def _steer_all_alike(grid: Grid, work: Work, state: Array) -> float:
    """The last unknown is the share given up. It is near 0 where the room can be had, and spreads any harm evenly."""
    count, point, scale, normal, active = work.network[0].controls, work.point, work.scale, work.normal, 0
    controls = work.controls[:count]
    for index, control in enumerate(controls):
        point[index], scale[index] = (control.wanted - control.value, 0.0) if control.fixed else (0.0, control.scale)
    point[count], scale[count] = 0.0, _GIVING_UP
    for _ in range(20 + 5 * count):
        worst, shortfall, sign = NONE, 1e-9, 0.0
        for index, control in enumerate(controls):
            normal[index] = 0.0
            if not control.fixed:
                control.wanted = control.value + point[index]
                outside = clip(control.wanted, control.low, control.high) - control.wanted
                if abs(outside) > shortfall:
                    worst, shortfall, sign = index, abs(outside), np.sign(outside)
        if worst != NONE:
            normal[worst], normal[count] = sign * scale[worst], 0.0
        else:
            shortfall = _CLOSE
            for index, limit in enumerate(work.missed[: foresee(grid, work, state)]):
                if limit.missing - point[count] > shortfall:
                    worst, shortfall = index, limit.missing - point[count]
            if worst == NONE:
                break
            watch(work, worst, 0)
            find_slopes(grid, work, state, 0, 1)
            for index, control in enumerate(controls):
                normal[index] = work.watch_slopes[0, index] * (not control.fixed)
            normal[count] = _GIVING_UP
        active = enforce(work, count + 1, active, shortfall, 0)
        if active == NONE:
            break
    for index, control in enumerate(controls):
        if not control.fixed:
            control.wanted = clip(control.value + point[index], control.low, control.high)
    return point[count]


@jit_on_demand("voltage")
def steer(grid: Grid, work: Work, state: Array) -> float:
    """Set `wanted` of the controls that are not `fixed`. Returns the room given up, which past 1 is a broken limit."""
    return steer_each(grid, work, state) if grid.spec[0].ac_dispatch else _steer_all_alike(grid, work, state)

"""The least change of controls that, on the linearised power flow, leaves room to the band and the reactive limits.

One more unknown is the share of that room which is given up. It costs far more than any control, so it stays near 0
where the room can be had, is under 1 where the limits can be kept at all, and otherwise spreads the harm evenly.
"""

import numpy as np

from restore_env._arrays.grid import Grid
from restore_env._arrays.layout import HOLDING, NONE
from restore_env._arrays.vectors import clip
from restore_env._arrays.work import Work
from restore_env._compiling.jit import jit_inner, jit_on_demand
from restore_env._physics.newton import causes_of, effect_of
from restore_env._physics.projection import enforce

_GIVING_UP = 0.2
"""Giving up this share of the room costs as much as moving a setpoint by 1 pu."""
_REACTIVE_ROOM = 0.05
"""Of a bus's reactive range."""
_CLOSE = 0.01
"""The share of its room by which a limit may be missed before it is looked at."""


@jit_inner
def _worst_limit(grid: Grid, work: Work, count: int, room_pu: float) -> tuple[int, float, float, bool]:
    """The bus whose limit is furthest missed, by how many rooms, the rooms gained per unit, and if it is reactive."""
    spec, change, point = grid.spec[0], work.steering_change, work.point
    for bus in range(len(change)):
        change[bus], work.steering_pull[bus] = 0j, 0.0
    for index, control in enumerate(work.controls[:count]):
        change[control.bus] += 1j * control.effect * point[index]
        work.steering_pull[control.bus] += control.effect * point[index] * (control.shunt == NONE)
    effect_of(grid, work, change)
    worst, shortfall, rate, reactive, wanted = NONE, _CLOSE, 0.0, False, 1 - point[count]
    for bus, node in enumerate(work.nodes):
        if not node.live:
            continue
        magnitude = np.sqrt(node.voltage.real**2 + node.voltage.imag**2)
        predicted = magnitude * (1 + change[bus].imag)
        for sign, limit in ((1.0, spec.voltage_min_pu), (-1.0, spec.voltage_max_pu)):
            missing = wanted - sign * (predicted - limit) / room_pu
            if missing > shortfall:
                worst, shortfall, rate, reactive = bus, missing, sign * magnitude / room_pu, False
        if node.status == HOLDING:
            predicted = node.reactive + work.steering_pull[bus] - node.spring * change[bus].imag
            room = _REACTIVE_ROOM * clip(node.most - node.least, 1e-3, node.rating)
            for sign, limit in ((1.0, node.least), (-1.0, node.most)):
                missing = wanted - sign * (predicted - limit) / room
                if missing > shortfall:
                    worst, shortfall, rate, reactive = bus, missing, sign / room, True
    return worst, shortfall, rate, reactive


@jit_on_demand("voltage")
def steer(grid: Grid, work: Work, count: int, room_pu: float) -> float:
    """Set `wanted` of the first `count` controls that are not `fixed`, and return the share of the room given up."""
    controls, point, scale, normal, active = work.controls[:count], work.point, work.scale, work.normal, 0
    for index, control in enumerate(controls):
        point[index], scale[index] = (control.wanted - control.value, 0.0) if control.fixed else (0.0, control.scale)
    point[count], scale[count] = 0.0, _GIVING_UP
    for _ in range(20 + 5 * count):
        worst, shortfall, sign = NONE, 1e-9, 0.0
        for index, control in enumerate(controls):
            value, normal[index] = control.value + point[index], 0.0
            outside = clip(value, control.low, control.high) - value
            if not control.fixed and abs(outside) > shortfall:
                worst, shortfall, sign = index, abs(outside), np.sign(outside)
        if worst != NONE:
            normal[worst], normal[count] = sign * scale[worst], 0.0
        else:
            bus, shortfall, rate, reactive = _worst_limit(grid, work, count, room_pu)
            if bus == NONE:
                break
            causes_of(grid, work, bus, work.steering_change)
            for index, control in enumerate(controls):
                slope = work.steering_change[control.bus].imag * control.effect
                if reactive:
                    own = control.effect if control.bus == bus and control.shunt == NONE else 0.0
                    slope = own - work.nodes[bus].spring * slope
                normal[index] = rate * slope * scale[index]
            normal[count] = _GIVING_UP
        active = enforce(work, count + 1, active, shortfall, 0)
        if active == NONE:
            break
    for index, control in enumerate(controls):
        if not control.fixed:
            control.wanted = clip(control.value + point[index], control.low, control.high)
    return point[count]

"""Whether a case holds its limits with everything on."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from restore_env._basics.schema import MAX_MW
from restore_env._engine.arrays import layout
from restore_env._engine.arrays.grid import new_move
from restore_env._engine.rules.controls import take_controls
from restore_env._engine.rules.limits import judge
from restore_env._engine.rules.transition import transition
from restore_env._engine.rules.voltage import hold_voltage
from restore_env._importing.building.strength import steady_mw
from restore_env._jit.jit import Array
from restore_env._play.compiled_case import CompiledCase
from restore_env._play.state import initial_state, unpack
from restore_env._play.voltages import voltage_finding
from restore_env.case.regions import hops_from
from restore_env.case.whole import Case, origins_of

_SETTLING_STEPS = 4
"""The controls get a few steps, as in a plan they would have many."""
_COLD_MARGIN = 3.0
"""Times a block's cold excess, as earlier blocks are still cold and ramps slow the dispatch. With 1.5, the last block
of MATPOWER's case30 stayed off."""
_MOST_HALVINGS = 4
_MOST_BUSES_SOLVED = 150_000
"""Tries times buses, which is some seconds' work."""


@dataclass(frozen=True, kw_only=True)
class Solution:
    """The file's own power flow: by bus, by unit and by shunt."""

    voltages: Mapping[str, complex]
    output_mw: Mapping[str, float]
    shunt_mvar: Mapping[str, float]


def _all_on(case: Case) -> tuple[CompiledCase, Array]:
    """With no limit to its ramps, and nothing that depends on the time."""
    ready = [
        unit.replace(
            ramp_mw_per_minute=MAX_MW, cranking_minutes=0, live_from_minutes=0, available=steady_mw(unit) / unit.max_mw
        )
        for unit in case.generators
    ]
    case = case.replace(storage=[battery.replace(live_from_minutes=0) for battery in case.storage])
    case = case.replace(
        loads=[load.replace(cold_factor=1, deadline_minutes=None) for load in case.loads],
        generators=ready,
        units_may_wait=False,
        max_angle_deg=None,
    )
    compiled, state = unpack(initial_state(case))
    state[layout.FIRST_BUS : layout.FIRST_BUS + len(case.buses)] = 0
    for records in compiled.records.values():
        state[records["slot"]] = 0
    if len(origins := origins_of(case)) > 1:
        joined = np.isfinite(hops_from([unit.bus for unit in origins], case.buses, case.lines))
        state[-len(case.buses) :] = joined.argmax(0)
    state[layout.STEP], state[layout.SERVED_MW] = 2, sum(load.mw for load in case.loads)
    return compiled, state


def _take_voltages(compiled: CompiledCase, state: Array, own: Solution) -> None:
    case, shunts, buses = compiled.case, compiled.grid.shunts, compiled.bus_columns(state)
    voltages = np.array([own.voltages.get(bus, 0j) for bus in case.buses])
    buses[:, layout.REAL], buses[:, layout.IMAGINARY], buses[:, layout.SETPOINT] = voltages.real, voltages.imag, 0.0
    for shunt, row in zip(case.shunts, shunts, strict=True):
        mvar = own.shunt_mvar[shunt.name] if math.isfinite(own.shunt_mvar[shunt.name]) else 0.0
        if shunt.step_mvar:
            mvar = shunt.min_mvar + shunt.step_mvar * round((mvar - shunt.min_mvar) / shunt.step_mvar)
        state[row["slot"]] = min(max(mvar, row["min_mvar"]), row["max_mvar"])


def _take_outputs(compiled: CompiledCase, state: Array, own: Solution) -> None:
    """In place of a dispatch that balances. What they give beyond it is shared by how far each can go."""
    units, islands = compiled.grid.units, compiled.islands(state)[compiled.grid.units["bus"]]
    most_mw = np.array([steady_mw(unit) for unit in compiled.case.generators])
    least_mw = np.minimum(units["min_mw"], most_mw)
    given = np.clip([own.output_mw.get(name, 0.0) for name in compiled.names["generator"]], least_mw, most_mw)
    for inside in (islands == island for island in compiled.standing(state)):
        lack_mw = (state[units["output_slot"]] - given)[inside].sum()
        reach = ((most_mw if lack_mw > 0 else least_mw) - given)[inside]
        state[units["output_slot"][inside]] = given[inside] + lack_mw * reach / (reach.sum() or 1.0)


def _restored(case: Case, own: Solution) -> tuple[CompiledCase, Array | None, tuple[str, str] | None]:
    """A state with everything on that holds the limits. Else None, with the AC limit in the way if it is one.

    The env's controls begin at the file's solution, and else at the plain dispatch.
    """
    compiled, before = _all_on(case)
    grid, work, move, plain = compiled.grid, compiled.work, new_move(compiled.grid), np.empty_like(before)
    before[grid.units["output_slot"]] = grid.units["min_mw"]
    if compiled.banded:
        _take_voltages(compiled, before, own)
    transition(grid, work, before, move, plain, 0)
    if plain[layout.END] == layout.UNBALANCED:
        return compiled, None, None
    if not compiled.banded:
        return compiled, plain, None
    from_file, findings = plain.copy(), []
    _take_outputs(compiled, from_file, own)
    for state in (from_file, plain):
        for _ in range(_SETTLING_STEPS):
            last = state.copy()
            take_controls(grid, work, move, state)
            hold_voltage(grid, work, last, move, state, layout.SOLVED)
            judge(grid, work)
            if not (found := voltage_finding(compiled, work, state)):
                return compiled, state, None
        assert found
        findings.append((found[0] == "no solution", work.outcome["violation"].item(), found))
    return compiled, None, min(findings)[2]


def restored_finding(case: Case, own: Solution) -> tuple[str, str] | None:
    """The limit that the env's controls cannot hold with everything on, and its words."""
    return _restored(case, own)[2]


def tight_buses(case: Case, own: Solution) -> dict[str, int]:
    """The buses whose last block is too large while it is cold and all else is on, with the halvings that each needs.

    Buses are tried in groups, which are halved where they fail.
    """
    last = {load.bus: at for at, load in enumerate(case.loads) if load.cold_factor > 1 and load.mw}
    compiled, state, _ = _restored(case, own) if last else (None, None, None)
    if compiled is None or state is None:
        return {}
    loads, sizes, after = compiled.grid.loads, compiled.grid.loads.copy(), np.empty_like(state)
    state[layout.END] = layout.RUNNING

    def holds(buses: list[str], halvings: int = 0) -> bool:
        loads[:] = sizes
        for at in map(last.__getitem__, buses):
            for key in ("mw", "mvar"):
                loads[key][at] *= 1 + _COLD_MARGIN * (case.loads[at].cold_factor - 1) / 2**halvings
        flags = layout.SOLVED | layout.STRICT | layout.HURRIED
        return transition(compiled.grid, compiled.work, state, compiled.blank_move, after, flags)

    found: dict[str, int] = {}
    groups, tries = [list(last)] * holds([]), _MOST_BUSES_SOLVED // len(case.buses)
    while groups and tries > 0:
        group, tries = groups.pop(), tries - 1
        if holds(group):
            continue
        if len(group) > 1:
            groups += [group[: len(group) // 2], group[len(group) // 2 :]]
        else:
            found[group[0]] = next((x for x in range(1, _MOST_HALVINGS) if holds(group, x)), _MOST_HALVINGS)
    return found

"""What `--voltage` adds to an imported case: shunts, condensers, reactive limits and a band."""

from collections import Counter

import numpy as np

from restore_env._arrays import layout
from restore_env._arrays.grid import new_move
from restore_env._basics.errors import InputError
from restore_env._basics.schema import MAX_MW
from restore_env._importing.grid_data import Bank, Machine
from restore_env._importing.network import Network
from restore_env._importing.notes import Notes
from restore_env._importing.regions import hops_from
from restore_env._play.state import initial_state, unpack
from restore_env._play.voltages import voltage_finding
from restore_env._rules.transition import transition
from restore_env.case.elements import Shunt
from restore_env.case.whole import Case, origins_of
from restore_env.files.text import naming

BAND = {"voltage_min_pu": 0.9, "voltage_max_pu": 1.1}
_NO_LIMIT_MVAR = 9999
_SETTLING_STEPS = 3
"""From a flat start the controls get a few steps, as in a plan they would have many."""


def reactive_limits(machine: Machine, black_start: bool, notes: Notes) -> dict[str, float | None]:
    least, most = machine.min_mvar, machine.max_mvar
    if not least <= most:
        raise InputError(f"its Qmin of {least:g} Mvar is not at or below its Qmax of {most:g}. Correct one.")
    if black_start and not least <= 0 <= most:
        notes.add("A black-start unit begins at 0 Mvar, so its range was widened to that", machine.name)
        least, most = min(least, 0.0), max(most, 0.0)
    limits = {
        "min_mvar": least if abs(least) < _NO_LIMIT_MVAR else None,
        "max_mvar": most if abs(most) < _NO_LIMIT_MVAR else None,
    }
    if None in limits.values():
        notes.add(f"Reactive limits of {_NO_LIMIT_MVAR} Mvar or more are no limits", machine.name)
    return limits


def make_shunts(network: Network, condensers: list[Machine], notes: Notes) -> list[Shunt]:
    """Named C for capacitors, R for reactors, V for those that vary freely and SC for condensers, with their bus."""
    given = [("V" if not x.step_mvar else "C" if x.max_mvar > 0 else "R", x) for x in network.shunts]
    for machine in condensers:
        least, most = (max(min(mvar, _NO_LIMIT_MVAR), -_NO_LIMIT_MVAR) for mvar in (machine.min_mvar, machine.max_mvar))
        given.append(("SC", Bank(bus=machine.bus, min_mvar=least, max_mvar=most)))
    shunts, seen = [], Counter[str]()
    for kind, bank in given:
        name = kind + bank.bus
        seen[name] += 1
        name += f"#{seen[name]}" * (seen[name] > 1)
        notes.add(
            "Condensers became shunts with their reactive range" if kind == "SC" else "Shunts can be switched off", name
        )
        with naming(f"shunt {name}"):
            shunts.append(
                Shunt(
                    name=name,
                    bus=bank.bus,
                    min_mvar=bank.min_mvar,
                    max_mvar=bank.max_mvar,
                    step_mvar=bank.step_mvar or None,
                )
            )
    return shunts


def restored_finding(case: Case) -> tuple[str, str] | None:
    """The limit on voltage or reactive power that a case breaks with everything on, under the env's own controls."""
    ready = [unit.replace(ramp_mw_per_minute=MAX_MW, cranking_minutes=0) for unit in case.generators]
    case = case.replace(loads=[load.replace(cold_factor=1) for load in case.loads])
    compiled, state = unpack(initial_state(case.replace(generators=ready)))
    state[layout.FIRST_BUS : layout.FIRST_BUS + len(case.buses)] = 0
    for records in compiled.records.values():
        state[records["slot"]] = 0
    if len(origins := origins_of(case)) > 1:
        joined = np.isfinite(hops_from([unit.bus for unit in origins], case.buses, case.lines))
        state[-len(case.buses) :] = joined.argmax(0)
    state[layout.STEP], state[layout.SERVED_MW] = 1, sum(load.mw for load in case.loads)
    found = None
    for _ in range(_SETTLING_STEPS):
        before, state = state, np.empty_like(state)
        transition(compiled.grid, compiled.work, before, new_move(compiled.grid), state, layout.SOLVED)
        if not (found := voltage_finding(compiled, compiled.work, state)):
            break
    return found

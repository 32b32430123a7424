"""What voltage adds to an imported case: shunts, condensers, reactive limits, ranges of setpoints and a band."""

import math
from collections import Counter

from restore_env._importing.building.network import Network
from restore_env._importing.formats.grid_data import Bank, Machine, is_plausible_pu
from restore_env._importing.notes import Notes
from restore_env.case.elements import Generator, Shunt
from restore_env.files.text import naming

BAND = {"voltage_min_pu": 0.9, "voltage_max_pu": 1.1}
SYNC_VOLTAGE_PU = 0.05
_NO_LIMIT_MVAR = 9999


def reactive_limits(machine: Machine, black_start: bool, notes: Notes) -> dict[str, float | None]:
    least, most = machine.min_mvar, machine.max_mvar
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


def with_own_setpoint(unit: Generator, machine: Machine, network: Network, notes: Notes) -> Generator:
    """Its range holds the file's setpoint, and the voltage of its bus, which differs where it regulates another."""
    own = [pu for pu in (machine.setpoint_pu, abs(network.voltages.get(unit.bus, 1))) if is_plausible_pu(pu)]
    low = min([unit.min_setpoint_pu, *(math.floor(round(1e4 * pu, 6)) / 1e4 for pu in own)])
    high = max([unit.max_setpoint_pu, *(math.ceil(round(1e4 * pu, 6)) / 1e4 for pu in own)])
    if (low, high) == (unit.min_setpoint_pu, unit.max_setpoint_pu):
        return unit
    usual = f"{unit.min_setpoint_pu} to {unit.max_setpoint_pu} pu"
    notes.add(f"Setpoints may be {usual}, and further where that takes in the file's own", unit.name)
    return unit.replace(min_setpoint_pu=low, max_setpoint_pu=high)


def make_shunts(network: Network, condensers: list[Machine], notes: Notes) -> list[tuple[Shunt, float]]:
    """Each with its Mvar in the file.

    They are named C for capacitors, R for reactors, V for those that vary freely and SC for condensers, with their bus.
    """
    given = [("V" if not x.step_mvar else "C" if x.max_mvar > 0 else "R", x) for x in network.shunts]
    for machine in condensers:
        least, most = (max(min(mvar, _NO_LIMIT_MVAR), -_NO_LIMIT_MVAR) for mvar in (machine.min_mvar, machine.max_mvar))
        given.append(("SC", Bank(bus=machine.bus, min_mvar=least, max_mvar=most, given_mvar=machine.output_mvar)))
    shunts, seen = [], Counter[str]()
    for kind, bank in given:
        name = kind + bank.bus
        seen[name] += 1
        name += f"#{seen[name]}" * (seen[name] > 1)
        notes.add(
            "Condensers became shunts with their reactive range" if kind == "SC" else "Shunts can be switched off", name
        )
        with naming(f"shunt {name}"):
            shunt = Shunt(
                name=name,
                bus=bank.bus,
                min_mvar=bank.min_mvar,
                max_mvar=bank.max_mvar,
                step_mvar=bank.step_mvar or None,
            )
        shunts.append((shunt, bank.given_mvar))
    return shunts

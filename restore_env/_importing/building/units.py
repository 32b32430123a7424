"""From a file's machines to a case's generators, with a stated default for all that the files leave out."""

import math
from typing import Any

from restore_env._basics.errors import InputError
from restore_env._governors.ieeeg1 import Governor
from restore_env._importing.building.network import Network
from restore_env._importing.building.reactive import reactive_limits
from restore_env._importing.dynamics.governors import DEFAULT_GOVERNOR, KEPT_MODELS, NO_RESPONSE
from restore_env._importing.dynamics.machines import Dynamics
from restore_env._importing.formats.grid_data import Machine
from restore_env._importing.notes import Notes
from restore_env._importing.tables.units import Entry
from restore_env.case.elements import ODDS_KEYS, Generator

_INERTIA_S = 5.0
_STEAM_WINDOW = {"hot_until_minutes": 45.0, "cold_cranking_minutes": 210.0}
"""A drum boiler's, for a window of which only one part is given."""


def build_unit(
    machine: Machine,
    max_mw: float,
    known: Dynamics,
    entry: Entry,
    black_start: bool,
    step_mw: float,
    voltage: bool,
    steam_window: dict[str, float],
    notes: Notes,
) -> Generator:
    """`step_mw` is the largest step that the black-start unit can take, which caps the default cranking power."""
    name, given = machine.name, entry.values | {key: round(share * max_mw, 9) for key, share in entry.shares.items()}
    given = {key: value for key, value in given.items() if key not in ("max_mw", *ODDS_KEYS)}
    if given.get("ramp_mw_per_minute") == 0:
        notes.add("A ramp of 0 in the table counts as not given", name)
        del given["ramp_mw_per_minute"]
    fields: dict[str, Any] = {"name": name, "bus": machine.bus, "black_start": black_start, "max_mw": max_mw}
    fields["min_mw"] = machine.min_mw

    def default(key: str, value: float, sentence: str) -> None:
        if key not in given:
            fields[key] = float(f"{value:.4g}")
            notes.add(sentence, name)

    rated = 0.9 * max_mw <= machine.base_mva <= 2 * max_mw
    if known.inertia_s or known.governor or rated:
        fields["rating_mva"] = machine.base_mva
    else:
        notes.add("Where the MVA base is no plausible rating, machine figures are on Pmax", name)
    if is_inverter(machine, known):
        notes.add("Inverters are grid-following plants, with no inertia and no governor", name)
        fields |= {"inertia_s": 0.0, "governor": NO_RESPONSE if given.get("inertia_s") else None}
    else:
        scale = max_mw / machine.base_mva if "rating_mva" in fields and not rated else 1.0
        scale = min(scale, 1.0) if known.inertia_s else scale  # a governor too large for its inertia would swing
        fields["governor"] = known.governor or _default_governor(name, known, scale, notes)
        if known.inertia_s:
            fields["inertia_s"] = known.inertia_s
        else:
            default("inertia_s", _INERTIA_S * scale, f"Default inertia, {_INERTIA_S:g} s")
    default("ramp_mw_per_minute", max(0.05 * max_mw, 1e-3), "Default ramp, 5% of Pmax per minute")
    if not black_start:
        cranking = "Default cranking power, 3% of Pmax but no more than the black-start unit can pick up"
        default("cranking_mw", min(0.03 * max_mw, step_mw), cranking)
        minutes = 20 if max_mw < 100 else 40 if max_mw < 500 else 60
        default("cranking_minutes", minutes, "Default cranking time, 20 min under 100 MW, 40 under 500 MW, else 60")
        window = steam_window if not is_inverter(machine, known) and fields["governor"].model == "IEEEG1" else {}
        if window or given.keys() & _STEAM_WINDOW.keys():
            for key, usual in (_STEAM_WINDOW | window).items():
                default(key, usual, f"Start windows of steam units: {key} is {usual:g}")
    if not 0 <= machine.min_mw < max_mw:
        default("min_mw", 0.0, "Where Pmin is negative or leaves no range, it is 0")
    fields |= reactive_limits(machine, black_start, notes) if voltage else {}
    try:
        unit = Generator(**{**fields, **given})
    except InputError as error:
        raise InputError(f"{entry.place}: {entry.in_its_own_words(str(error))}") from None
    if black_start and (unit.earliest_minutes or unit.cranking_minutes):
        notes.add("A black-start unit is online at step 0, whatever its earliest start and cranking time", name)
    if black_start and unit.min_mw:
        notes.add("A black-start unit begins at 0 MW, so its minimum output became 0", f"{name} ({unit.min_mw:g} MW)")
        return unit.replace(min_mw=0.0)
    return unit


def is_inverter(machine: Machine, known: Dynamics) -> bool:
    return (machine.inverter or known.inverter) and not known.inertia_s


def _default_governor(name: str, known: Dynamics, scale: float, notes: Notes) -> Governor:
    """`scale` carries it from Pmax to the machine's base."""
    reason = f"in place of {known.other_governor}" if known.other_governor else "where none is given"
    notes.add(f"Default governor (the paper's IEEEG1: 5% droop, valves at 0.33% per second) {reason}", name)
    usual = DEFAULT_GOVERNOR
    return usual.replace(k=min(usual.k * scale, 1000), uo=usual.uo * scale, uc=usual.uc * scale)


def fit_minimum_outputs(
    units: list[Generator], first_buses: list[str], network: Network, notes: Notes
) -> list[Generator]:
    """Every unit that can be reached must come online, which needs more load than their minimum outputs."""
    reached = {network.islands[bus] for bus in first_buses}
    load_mw = sum(mw for bus, (mw, _) in network.loads.items() if network.islands[bus] in reached)
    floor = sum(unit.min_mw for unit in units if network.islands[unit.bus] in reached)
    if floor <= load_mw:
        return units
    factor = math.floor(900 * load_mw / floor) / 1000
    notes.add(f"Minimum outputs add up to {floor:g} MW, above the load of {load_mw:g} MW, and were scaled by {factor}")
    return [unit.replace(min_mw=round(unit.min_mw * factor, 6)) for unit in units]


def note_governors(units: list[Generator], dynamics: dict[str, Dynamics], notes: Notes) -> None:
    origins = [dynamics[unit.name].model or ("none" if unit.governor in (None, NO_RESPONSE) else "") for unit in units]
    kept, defaulted, none = sum(model in KEPT_MODELS for model in origins), origins.count(""), origins.count("none")
    mapped = len(units) - kept - defaulted - none
    notes.add(
        f"Governors: {kept} kept, {mapped} mapped onto IEEEG1, {defaulted} defaulted"
        + f", {none} units with none" * bool(none)
    )

"""From a file's machines to a case's generators, with a stated default for all that the files leave out."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

from restore_env._basics.errors import InputError
from restore_env._governors.ieeeg1 import Governor
from restore_env._importing.building.assumptions import Assumptions
from restore_env._importing.building.network import Network
from restore_env._importing.building.prime_movers import Mover, mover_of
from restore_env._importing.building.reactive import reactive_limits
from restore_env._importing.dynamics.governors import DEFAULT_GOVERNOR, KEPT_MODELS, NO_RESPONSE
from restore_env._importing.dynamics.machines import Dynamics
from restore_env._importing.formats.grid_data import Machine
from restore_env._importing.notes import Notes
from restore_env._importing.tables.units import Entry
from restore_env.case.elements import ODDS_KEYS, Generator

_INERTIA_S = 5.0
_MOST_GAIN_PER_SECOND = 5.0
"""Of inertia. The default governor's gain of 20 settles in an island with 4 s, and swings for good with 3 s."""
_ZERO_IS_NOT_GIVEN = {"ramp_mw_per_minute": "A ramp", "rating_mva": "A rating"}
_STEAM_WINDOW = {"hot_until_minutes": 45.0, "cold_cranking_minutes": 210.0}
"""A drum boiler's, for a window of which only one part is given."""


class UnitRules(NamedTuple):
    """What holds for all the units of an import."""

    assumed: Assumptions
    steam_window: dict[str, float]
    """The keys of a start window that were asked for."""
    shared_base: bool
    """Whether all machines have one MVA base, which is then the system's and no rating."""
    outputs_given: bool
    """Whether the file has a dispatch at all."""


class _Fields(dict[str, Any]):
    """A unit's keys as they are put together. Those that its row of the table gives are in `given`."""

    def __init__(self, machine: Machine, max_mw: float, entry: Entry, notes: Notes) -> None:
        super().__init__(name=machine.name, bus=machine.bus, max_mw=max_mw, min_mw=machine.min_mw)
        given = entry.values | {key: round(share * max_mw, 9) for key, share in entry.shares.items()}
        self.given = {key: value for key, value in given.items() if key not in ("max_mw", *ODDS_KEYS)}
        self.notes = notes
        for key, words in _ZERO_IS_NOT_GIVEN.items():
            if self.given.get(key) == 0:
                self.note(f"{words} of 0 in the table counts as not given")
                del self.given[key]

    def note(self, sentence: str) -> None:
        self.notes.add(sentence, self["name"])

    def default(self, key: str, value: float, kind: str, sentence: str) -> None:
        if key not in self.given:
            self[key] = float(f"{value:.4g}")
            self.notes.assume(kind, sentence, self["name"])


def build_unit(
    machine: Machine, max_mw: float, known: Dynamics, entry: Entry, black_start: bool, rules: UnitRules, notes: Notes
) -> Generator:
    fields = _Fields(machine, max_mw, entry, notes)
    _add_machine(fields, machine, known, rules)
    fields.default("ramp_mw_per_minute", max(0.05 * max_mw, 1e-3), "ramps", "Default ramp, 5% of Pmax per minute")
    if black_start:
        for key in (*_STEAM_WINDOW, "cranking_stages"):
            fields.given.pop(key, None)
    else:
        _add_cranking(fields, rules.assumed)
        _add_window(fields, machine, known, rules.steam_window)
    if not 0 <= machine.min_mw < max_mw:
        fields.default("min_mw", 0.0, "minimum outputs", "Where Pmin is negative or leaves no range, it is 0")
    fields |= reactive_limits(machine, black_start, notes) if rules.assumed.voltage else {}
    try:
        unit = Generator(**{**fields, **fields.given}, black_start=black_start)
    except InputError as error:
        raise InputError(f"{entry.place}: {entry.in_its_own_words(str(error))}") from None
    if black_start and (unit.earliest_minutes or unit.cranking_minutes):
        fields.note("A black-start unit is online at step 0, whatever its earliest start and cranking time")
    if black_start and unit.min_mw:
        sentence = "A black-start unit begins at 0 MW, so its minimum output became 0"
        notes.add(sentence, f"{unit.name} ({unit.min_mw:g} MW)")
        return unit.replace(min_mw=0.0)
    return unit


def _add_machine(fields: _Fields, machine: Machine, known: Dynamics, rules: UnitRules) -> None:
    """Its rating, inertia and governor. Defaults are for a rating near Pmax, and are scaled to any other base."""
    max_mw, base_mva, scale = fields["max_mw"], machine.base_mva, 1.0
    rated = 0.9 * max_mw <= base_mva <= 2 * max_mw and not rules.shared_base
    if known.inertia_s or known.governor:  # whose figures are on the file's base, whatever that is
        own_mva = fields.given.pop("rating_mva", None)
        if own_mva and not math.isclose(own_mva, base_mva):
            fields.note("The dynamic records are on the grid file's MVA base, so that stays in place of the table's")
            if "inertia_s" in fields.given:
                fields.given["inertia_s"] = round(fields.given["inertia_s"] * own_mva / base_mva, 6)
        fields["rating_mva"], scale = base_mva, own_mva / base_mva if own_mva else 1.0 if rated else max_mw / base_mva
        scale = min(scale, 1.0) if known.inertia_s else scale  # a governor too large for its inertia would swing
    elif "rating_mva" in fields.given:
        if not 0.5 * max_mw <= fields.given["rating_mva"] <= 5 * max_mw:
            fields.note("Warning: the table's rating is far from Pmax, and inertia and droop are on it. Check it")
    elif rated:
        fields["rating_mva"] = base_mva
    else:
        why = "all machines share one MVA base" if rules.shared_base else "the MVA base is no plausible rating"
        fields.notes.assume("MVA ratings", f"Where {why}, machine figures are on Pmax", machine.name)
    if is_inverter(machine, known):
        fields.note("Inverters are grid-following plants, with no inertia and no governor")
        fields |= {"inertia_s": 0.0, "governor": NO_RESPONSE if fields.given.get("inertia_s") else None}
        return
    if known.inertia_s:
        fields["inertia_s"] = known.inertia_s
    else:
        fields.default("inertia_s", _INERTIA_S * scale, "inertia", f"Default inertia, {_INERTIA_S:g} s")
    inertia_s = fields.given.get("inertia_s") or fields.get("inertia_s", math.inf)
    fields["governor"] = known.governor or _default_governor(machine.name, known, scale, inertia_s, fields.notes)


def _add_cranking(fields: _Fields, assumed: Assumptions) -> None:
    max_mw, share = fields["max_mw"], assumed.cranking_share
    sentence = f"Default cranking power, {100 * share:g}% of Pmax (--cranking-share)"
    fields.default("cranking_mw", share * max_mw, "cranking power", sentence)
    sentence = "Default cranking time, 20 min under 100 MW, 40 under 500 MW, else 60"
    fields.default("cranking_minutes", 20 if max_mw < 100 else 40 if max_mw < 500 else 60, "cranking times", sentence)
    if stages := assumed.cranking_stages:
        how = "all at once" if stages == 1 else f"in {stages} stages"
        fields.default(
            "cranking_stages", stages, "cranking stages", f"Cranking power comes on {how} (--cranking-stages)"
        )


def _add_window(fields: _Fields, machine: Machine, known: Dynamics, asked: dict[str, float]) -> None:
    """Only a boiler goes cold so soon. A unit of no known kind has the default governor, which is a steam unit's."""
    steam = not is_inverter(machine, known) and mover_of(machine, known) not in (Mover.HYDRO, Mover.GAS)
    stated = fields.given.keys() & _STEAM_WINDOW.keys()
    if steam and (asked or stated):
        for key, usual in (_STEAM_WINDOW | asked).items():
            fields.default(key, usual, "start windows", f"Start windows of steam units: {key} is {usual:g}")
    elif len(stated) == 1:
        fields.note(f"Units that are not steam get no default start window, so the table's {min(stated)} is not used")
        del fields.given[min(stated)]


def at_the_file_output(unit: Generator, machine: Machine, rules: UnitRules, notes: Notes) -> Generator:
    """For a plant with no profile: the sun and the wind are as they were in the file's power flow."""
    if rules.assumed.nameplate_plants or not (machine.output_stated and rules.outputs_given):
        why = "as asked" if rules.assumed.nameplate_plants else "as the file gives no output"
        notes.assume("wind and sun", f"Plants with no profile can give their Pmax throughout, {why}", unit.name)
        return unit
    share = min(max(machine.output_mw / unit.max_mw, 0.0), 1.0)
    notes.assume(
        "wind and sun",
        "Plants with no profile can give their output in the file throughout (--profiles, --nameplate-plants)",
        f"{unit.name} ({share * unit.max_mw:g} of {unit.max_mw:g} MW)",
    )
    return unit.replace(available=round(share, 9))


def is_inverter(machine: Machine, known: Dynamics) -> bool:
    return (machine.inverter or known.inverter) and not known.inertia_s


def _default_governor(name: str, known: Dynamics, scale: float, inertia_s: float, notes: Notes) -> Governor:
    """`scale` carries it from Pmax to the machine's base."""
    reason = f"in place of {known.other_governor}" if known.other_governor else "where none is given"
    sentence = f"Default governor (the paper's IEEEG1: 5% droop, valves at 0.33% per second) {reason}"
    notes.assume("governors", sentence, name)
    usual, gain = DEFAULT_GOVERNOR, min(DEFAULT_GOVERNOR.k * scale, 1000)
    if gain > _MOST_GAIN_PER_SECOND * inertia_s > 0:
        notes.add("With so little inertia the default governor would swing, so its droop is larger", name)
        gain = round(usual.k * inertia_s / _INERTIA_S, 6)
    return usual.replace(k=gain, uo=usual.uo * scale, uc=usual.uc * scale)


def minimum_output_factors(units: list[Generator], network: Network, notes: Notes) -> dict[int, float]:
    """By connected part, where its load is less than its units' minimum outputs, so that not all could come online."""
    floor_mw, load_mw, factors = defaultdict[int, float](float), defaultdict[int, float](float), {}
    for unit in units:
        floor_mw[network.islands[unit.bus]] += unit.min_mw
    for bus, (mw, _) in network.loads.items():
        load_mw[network.islands[bus]] += mw
    for island, floor in floor_mw.items():
        if floor > load_mw[island]:
            factors[island] = factor = math.floor(900 * load_mw[island] / floor) / 1000
            notes.assume(
                "minimum outputs",
                f"Minimum outputs add up to {floor:g} MW, above the load of {load_mw[island]:g} MW, and were scaled "
                f"by {factor}",
            )
    return factors


def note_governors(units: list[Generator], dynamics: dict[str, Dynamics], notes: Notes) -> None:
    origins = [dynamics[unit.name].model or ("none" if unit.governor in (None, NO_RESPONSE) else "") for unit in units]
    kept, defaulted, none = sum(model in KEPT_MODELS for model in origins), origins.count(""), origins.count("none")
    mapped = len(units) - kept - defaulted - none
    notes.add(
        f"Governors: {kept} kept, {mapped} mapped onto IEEEG1, {defaulted} defaulted"
        + f", {none} units with none" * bool(none)
    )

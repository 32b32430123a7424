"""The kernel's faults in an operator's words."""

import math

from restore_env._engine.arrays import layout
from restore_env._engine.arrays.work import Work
from restore_env._jit.jit import Array
from restore_env._plans.action import SWITCHING_PARTS, Rejection
from restore_env._play.compiled_case import CompiledCase

Fault = tuple[int, int, float, float]
"""A `records.FAULT` record as Python values."""

RULES = {
    layout.ALREADY_ON: "already on",
    layout.NO_LIVE_PATH: "no live path",
    layout.OUT_OF_SERVICE: "out of service",
    layout.CAPACITY: "capacity",
    layout.RAMP: "ramp",
    layout.MINIMUM_OUTPUT: "minimum output",
    layout.RATING: "rating",
    layout.NOT_CONNECTED: "not connected",
    layout.POWER_LIMIT: "power limit",
    layout.ENERGY: "energy",
    layout.NOT_ONLINE: "not online",
    layout.IMBALANCE: "balance",
    layout.TOO_EARLY: "too early",
    layout.TWO_ISLANDS: "two islands",
    layout.SYNC_VOLTAGE: "sync voltage",
    layout.ANGLE: "angle",
    layout.STRENGTH: "strength",
    layout.OUT_OF_RANGE: "range",
    layout.SHARED_BUS: "shared bus",
}

_NO_PATH = {
    "line": "neither of its ends was live before this step",
    "generator": "its bus was not live before this step",
}
_SETPOINT_LIMITS = {
    layout.NOT_CONNECTED: "the battery is not connected",
    layout.POWER_LIMIT: "that is its power limit",
    layout.RAMP: "its ramp allows no more",
    layout.ENERGY: "its charge allows no more",
    layout.IMBALANCE: "no dispatch can carry more",
}


def island_reason(compiled: CompiledCase, fault: Fault) -> str:
    """Why no dispatch exists."""
    reason, line, needed, allowed = fault
    if reason == layout.RATING:
        name = compiled.names["line"][line]
        return (
            f"no dispatch keeps the ratings: line {name} would carry {abs(needed):.2f} MW and is rated {allowed:g} MW"
        )
    if reason == layout.ENERGY:
        return (
            f"battery {compiled.names['storage'][line]} is empty, or too nearly so to last the step: its island needs "
            f"{needed:.2f} MW and can have {allowed:.2f} MW"
        )
    limit = {
        layout.CAPACITY: "their capacity is",
        layout.MINIMUM_OUTPUT: "their minimum output is",
        layout.RAMP: "their ramps reach only",
    }[reason]
    sources = "the online units" + " and grid-forming batteries" * compiled.forming
    return f"{sources} would have to give {needed:.2f} MW, and {limit} {allowed:.2f} MW"


def switching_reason(compiled: CompiledCase, part: str, index: int, fault: Fault) -> str:
    if fault[0] == layout.TOO_EARLY:
        source = (compiled.case.generators if part == "generator" else compiled.case.storage)[index]
        if source.black_start:
            first = f", at minute {source.live_from_minutes:g}" * bool(source.live_from_minutes)
            return f"it comes live by itself{first}, and {compiled.case.restart_minutes:g} minutes after it is lost"
        return f"it may not be started before minute {compiled.case.generators[index].earliest_minutes:g}"
    if fault[0] == layout.STRENGTH:
        return (
            f"with it, the island's plants need {fault[2]:.6g} MVA of machines and grid-forming batteries "
            f"(strength_ratio), and it has {fault[3]:.6g} MVA"
        )
    if fault[0] == layout.TWO_ISLANDS:
        return "another island reaches its dead bus in this step"
    if fault[0] == layout.SYNC_VOLTAGE and math.isinf(fault[2]):
        return "the voltages at its ends are not known, as the power flow has no solution"
    if fault[0] == layout.SYNC_VOLTAGE:
        return f"the voltages at its ends differ by {abs(fault[2]):.3f} pu, and may by {fault[3]:g}"
    if fault[0] == layout.ANGLE:
        return f"its ends are {abs(fault[2]):.1f}° apart, and may be {fault[3]:g}°"
    if fault[0] == layout.NO_LIVE_PATH:
        return _NO_PATH.get(part, "its bus is not live")
    if fault[0] in (layout.ALREADY_ON, layout.OUT_OF_SERVICE):
        return f"it is {RULES[fault[0]]}"
    return island_reason(compiled, fault)


def _dispatch_rejection(compiled: CompiledCase, island: int, fault: Fault) -> Rejection:
    reason, element, needed, allowed = fault
    name = ""
    if reason == layout.RATING:
        text = island_reason(compiled, fault)
    elif reason == layout.IMBALANCE:
        text = f"it is {abs(needed - allowed):.4f} MW {'short of' if needed > allowed else 'above'} the demand"
    else:
        name = compiled.names["generator"][element]
        text = f"{needed:g} MW was asked, and the nearest that it can give is {allowed:g} MW"
    place = f" in the island of {compiled.island_names[island]}" * (len(compiled.island_names) > 1)
    text += f"; the env dispatched instead{place}"
    return Rejection(part="dispatch_mw", name=name, rule=RULES[reason], reason=text)


def _control_rejection(compiled: CompiledCase, at: int, fault: Fault) -> Rejection:
    reason, index, asked, given = fault
    part, kind, unit, dead = "tap_ratio", "line", "", "the line is not closed"
    idle, others = "the unit is neither ramping nor online", len(compiled.grid.shunts) + len(compiled.grid.taps)
    if at < len(compiled.case.generators):
        part, kind, unit = "setpoint_pu", "generator", " pu"
    elif at >= len(compiled.case.generators) + others:
        part, kind, unit, idle = "setpoint_pu", "storage", " pu", _SETPOINT_LIMITS[layout.NOT_CONNECTED]
        index -= len(compiled.case.generators) + others
    elif at < len(compiled.case.generators) + len(compiled.case.shunts):
        part, kind, unit, dead = "shunt_mvar", "shunt", " Mvar", "its bus is not live"
    text = {
        layout.NOT_ONLINE: idle,
        layout.NO_LIVE_PATH: dead,
        layout.SHARED_BUS: f"units on one bus share a setpoint, and another was given {given:g} pu",
        layout.OUT_OF_RANGE: f"{asked:g}{unit} became {given + 0.0:g}{unit}, the nearest that it can take",
    }[reason]
    return Rejection(part=part, name=compiled.names[kind][index], rule=RULES[reason], reason=text)


def read_faults(compiled: CompiledCase, move: Array, work: Work) -> tuple[list[Rejection], list[Rejection]]:
    """The rejected parts of the last transition's `move`, and the setpoints that it forced."""
    rejected: list[Rejection] = []
    forced: list[Rejection] = []
    faults: list[Fault] = work.faults.tolist()
    for at, fault in enumerate(faults[: layout.DISPATCH_FAULT]):
        reason, _, asked, given = fault
        if reason == layout.FINE:
            continue
        if not 0 <= at - layout.FIRST_SETPOINT < len(compiled.case.storage):
            seat, kind = divmod(at - len(compiled.case.storage) * (at >= layout.FIRST_SETPOINT), layout.FIRST_SETPOINT)
            part, index = SWITCHING_PARTS[kind], int(move[compiled.order_slot(kind, seat)])
            name, text = compiled.names[part][index], switching_reason(compiled, part, index, fault)
            rejected.append(Rejection(part=part, name=name, rule=RULES[reason], reason=text))
            continue
        name = compiled.names["storage"][at - layout.FIRST_SETPOINT]
        text = f"{asked:g} MW became {given + 0.0:g} MW: {_SETPOINT_LIMITS[reason]}"
        omitted = move[at] != move[at]
        (forced if omitted else rejected).append(
            Rejection(part="storage_mw", name=name, rule=RULES[reason], reason=text)
        )
    if faults[layout.DISPATCH_FAULT][0] != layout.FINE:
        islands = enumerate(work.dispatch_faults.tolist())
        rejected += [_dispatch_rejection(compiled, at, fault) for at, fault in islands if fault[0] != layout.FINE]
    if compiled.banded and work.control_faults["reason"].any():
        controls = enumerate(work.control_faults.tolist())
        rejected += [_control_rejection(compiled, at, fault) for at, fault in controls if fault[0] != layout.FINE]
    return rejected, forced


_HOLDS = {
    layout.MINIMUM_OUTPUT: ("minimum output", "the island has too little load for more of its output"),
    layout.RAMP: ("ramp", "the online units' ramps could not follow its next move"),
    layout.CAPACITY: ("capacity", "the online units have no capacity left for its next cranking stage"),
    layout.ENERGY: ("energy", "the batteries have too little charge for its next cranking stage"),
    layout.RATING: ("rating", "no dispatch would keep the ratings after its next move"),
    layout.AC_LIMIT: ("voltage", "its next move would break the band or another limit of the AC power flow"),
}


def holds_in(compiled: CompiledCase, values: Array) -> dict[str, tuple[str, str]]:
    """The units that were held in the step that led to a state, each with the limit's name and a reason."""
    pairs = zip(compiled.names["generator"], compiled.held_for(values).tolist(), strict=True)
    return {name: _HOLDS[reason] for name, reason in pairs if reason != layout.FINE}

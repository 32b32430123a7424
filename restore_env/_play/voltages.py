"""A step's voltages and reactive power, by name."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from restore_env._engine.arrays import layout
from restore_env._engine.arrays.work import Work
from restore_env._engine.rules.limits import violations
from restore_env._jit.jit import Array, Row
from restore_env._play.compiled_case import CompiledCase
from restore_env.case.elements import rating_of, reactive_range
from restore_env.case.whole import Case

_STATE_NAMES = ("prepared", "energised", "loaded")


class _Holder(NamedTuple):
    """A unit or a battery that holds its bus."""

    name: str
    rating_mva: float
    least_mvar: float
    most_mvar: float


def add_voltage_fields(compiled: CompiledCase, work: Work, after: Array, fields: dict[str, Any]) -> None:
    """Fill in those of an `Outcome`, for the transition that was made last in a case with a band."""
    synchronised = [*fields["dispatch_mw"], *(name for name, mw in fields["startup_mw"].items() if mw > 0)]
    grid, found = compiled.grid, work.voltages[0]
    live = after[layout.FIRST_BUS + grid.shunts["bus"]] != layout.OFF
    shunts = zip(compiled.names["shunt"], after[grid.shunts["slot"]].tolist(), live.tolist(), strict=True)
    fields["shunt_mvar"] = {name: mvar for name, mvar, on in shunts if on}
    closed = after[grid.lines["slot"][grid.taps["line"]]] != layout.OFF
    taps = zip(compiled.names["tap changer"], after[grid.taps["slot"]].tolist(), closed.tolist(), strict=True)
    fields["tap_ratio"] = {name: ratio for name, ratio, on in taps if on}
    if not found["checked"]:
        return
    at_bus, buses = defaultdict(list), compiled.bus_columns(after)
    for index in sorted(compiled.indices["generator"][name] for name in synchronised):
        unit = compiled.case.generators[index]
        own = _Holder(unit.name, rating_of(unit), *reactive_range(unit))
        at_bus[grid.units["bus"].item(index)].append(own)
    for name, mw in fields["storage_mw"].items() if compiled.forming else ():
        if (battery := grid.batteries[compiled.indices["storage"][name]])["forming"]:
            most_mvar = math.sqrt(max(battery["rating_mva"] ** 2 - mw**2, 0.0))
            at_bus[int(battery["bus"])].append(_Holder(name, battery["rating_mva"], -most_mvar, most_mvar))
    for bus in () if found["solved"] else np.flatnonzero(~compiled.solved(after)).tolist():
        at_bus.pop(bus, None)
    for bus, units in at_bus.items():
        real, imaginary, _, mvar = buses[bus].tolist()
        for (name, *_), share in zip(units, _shared(mvar, units), strict=True):
            fields["terminal_pu"][name], fields["reactive_mvar"][name] = math.hypot(real, imaginary), share
    if not found["solved"]:
        return
    if compiled.rated:
        line = int(found["loaded_line"])
        fields["loading"], fields["loaded_line"] = (
            float(found["loading"]),
            compiled.names["line"][line] if line >= 0 else None,
        )
    fields["voltage_min_pu"], fields["voltage_max_pu"] = float(found["lowest_pu"]), float(found["highest_pu"])
    fields["losses_mw"] = after.item(grid.spec[0]["losses_slot"])


def _shared(mvar: float, units: list[_Holder]) -> list[float]:
    """A bus's Mvar in proportion to its units' ratings, as far as their limits allow."""
    if len(units) == 1:
        return [mvar]
    ratings, least, most = np.array([unit[1:] for unit in units]).T
    bends = np.concatenate([least / ratings, most / ratings])
    reach = (abs(mvar) + np.abs(bends[np.isfinite(bends)]).sum() * ratings.sum()) / ratings.min() + 1
    levels = np.sort(np.append(bends[np.isfinite(bends)], [-reach, reach]))
    level = np.interp(mvar, np.clip(np.outer(levels, ratings), least, most).sum(1), levels)
    within = np.clip(level * ratings, least, most)
    return (within + (mvar - within.sum()) * ratings / ratings.sum()).tolist()


def is_too_high(compiled: CompiledCase, found: Row) -> bool:
    """Whether the worst voltage is above the band, rather than below."""
    spec = compiled.grid.spec[0]
    return found["highest_pu"] - spec["voltage_max_pu"] > spec["voltage_min_pu"] - found["lowest_pu"]


def _overload_words(case: Case, found: Row) -> str:
    line = case.lines[found["loaded_line"]]
    rating, unit = (line.rating_mw, "MW") if found["loaded_in_mw"] else (line.rating_mva, "MVA")
    return f"line {line.name} would carry {found['loading'] * rating:.1f} {unit}, and is rated {rating:g} {unit}"


def _band_words(compiled: CompiledCase, found: Row, margin_pu: float) -> str:
    case, spec = compiled.case, compiled.grid.spec[0]
    if is_too_high(compiled, found):
        end, side, limit_pu = "highest", "above", spec["voltage_max_pu"] + margin_pu
    else:
        end, side, limit_pu = "lowest", "below", spec["voltage_min_pu"] - margin_pu
    bus, level = case.buses[found[f"{end}_bus"]], found[f"{end}_pu"]
    return f"bus {bus} would be at {level:.3f} pu, {side} the limit of {limit_pu:g} pu"


def switching_words(compiled: CompiledCase, work: Work) -> str:
    """Of the first state that fails, under the last step's controls."""
    case, spec, state = compiled.case, compiled.grid.spec[0], work.voltages[0]["failed_state"]
    found = work.inner_figures[state]
    outside = max(spec["voltage_min_pu"] - found["lowest_pu"], found["highest_pu"] - spec["voltage_max_pu"])
    if not found["solved"]:
        words = "the power flow would have no solution"
    elif outside > case.switching_margin_pu + layout.TOLERANCE_PU:
        words = _band_words(compiled, found, case.switching_margin_pu)
    elif found["excess_pu"]:
        words = f"the units at bus {case.buses[found['excess_bus']]} would be "
        words += f"{abs(found['excess_pu']) * case.base_mva:.1f} Mvar past their limit"
    elif found["loading"] > case.switching_overload + layout.TOLERANCE_LOADING:
        words = f"{_overload_words(case, found)}, of which it may carry {case.switching_overload:.0%} there"
    else:
        words = f"the governors would have to give {found['shared_pu'] * case.base_mva:.2f} MW more, "
        words += f"and have {found['spare_mw']:.2f} MW left"
    return f"in the {_STATE_NAMES[state]} state {words}; no other switching controls were found that hold"


def voltage_findings(compiled: CompiledCase, work: Work, after: Array) -> dict[str, str]:
    """The AC limits that the last transition broke, each with a sentence that names the bus or line."""
    case, found, broken, findings = compiled.case, work.voltages[0], violations(work), {}
    if "no solution" in broken:
        findings["no solution"] = "the power flow has no solution under any controls that were tried"
    if "overload" in broken:
        findings["overload"] = _overload_words(case, found)
    if "reactive" in broken:
        bus, excess = found["excess_bus"], found["excess_pu"] * case.base_mva
        needed = compiled.bus_columns(after)[bus, layout.REACTIVE]
        verb, sign = ("give", 1) if excess > 0 else ("absorb", -1)
        findings["reactive"] = (
            f"the units at bus {case.buses[bus]} would have to {verb} {sign * needed:.1f} Mvar, "
            f"and their limit is {sign * (needed - excess) + 0.0:.1f} Mvar"
        )
    if "voltage" in broken:
        findings["voltage"] = _band_words(compiled, found, 0.0)
    if "losses" in broken:
        losses_mw = found["shared_pu"] * case.base_mva
        findings["losses"] = (
            f"the losses would be {losses_mw:.2f} MW, and the units have {found['spare_mw']:.2f} MW to spare"
        )
    if "collapse margin" in broken:
        findings["collapse margin"] = (
            f"at the step's end the power flow would have no solution with {100 * case.collapse_margin:g}% more load; "
            f"the weakest bus is {case.buses[found['weakest_bus']]}"
        )
    if "switching" in broken:
        findings["switching"] = switching_words(compiled, work)
    return findings


def voltage_finding(compiled: CompiledCase, work: Work, after: Array) -> tuple[str, str] | None:
    """The first of those."""
    return next(iter(voltage_findings(compiled, work, after).items()), None)

"""The controls that a stored plan's outcomes record, as parts of its actions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from restore_env._plans.action import SETTINGS, Action, Outcome
from restore_env._play.compiled_case import CompiledCase
from restore_env._play.state import State
from restore_env._play.step import step
from restore_env.case.elements import SETPOINTS_PU

Stored = Mapping[str, Any]
"""An outcome as a plan's file has it. It may be anything, as only the orders of a file are checked."""


def faults_in(outcome: Outcome) -> int:
    """The frequency's count too, since the controls move the losses."""
    return bool(set(outcome.violations) - {"deadline"}) + len(outcome.rejected)


def _numbers(compiled: CompiledCase, holder: Any, key: str, kind: str) -> dict[str, float]:
    """Those of its entries that are numbers for elements of this case."""
    given = holder.get(key) if isinstance(holder, Mapping) else None
    entries = given.items() if isinstance(given, Mapping) else ()
    return {
        name: float(value)
        for name, value in entries
        if name in compiled.indices[kind] and isinstance(value, int | float) and abs(value) < 1e12
    }


def _settings(compiled: CompiledCase, holder: Any, setpoints_key: str) -> dict[str, dict[str, float]]:
    return {
        part: _numbers(compiled, holder, setpoints_key if part == "setpoint_pu" else part, kind)
        for part, kind, _ in compiled.number_parts
        if part in SETTINGS
    }


def _within_ranges(compiled: CompiledCase, terminal_pu: dict[str, float]) -> dict[str, float]:
    """A unit at a reactive limit may be at a voltage that no setpoint of its bus can have."""
    case = compiled.case
    sources = [(x.name, x.bus, x.min_setpoint_pu, x.max_setpoint_pu) for x in case.generators]
    sources += [(x.name, x.bus, *SETPOINTS_PU) for x in case.storage if x.grid_forming]
    at_bus: dict[str, float] = {}
    for name, bus, low, high in sources:
        if name in terminal_pu:
            at_bus[bus] = min(max(at_bus.get(bus, terminal_pu[name]), low), high)
    return {name: at_bus[bus] for name, bus, _, _ in sources if name in terminal_pu}


def with_stored_controls(compiled: CompiledCase, action: Action, stored: Stored, earlier: Stored | None) -> Action:
    """What the action gives itself stays. `earlier` is the outcome of the step before."""
    parts = _settings(compiled, stored, "terminal_pu")
    parts["setpoint_pu"] = _within_ranges(compiled, parts["setpoint_pu"])
    moved = _settings(compiled, stored.get("switching"), "setpoint_pu")
    if stored.get("switching"):
        parts |= {f"switching_{key}": x | moved[key] for key, x in _settings(compiled, earlier, "terminal_pu").items()}
    elif "switching" not in stored:  # before format 4, a step's voltages, shunts and taps were all set beforehand
        parts |= {f"switching_{key}": x for key, x in parts.items() if key != "dispatch_mw"}
    own: dict[str, Any] = {part: values | dict(getattr(action, part) or {}) for part, values in parts.items()}
    return replace(action, **own)


def best_action(compiled: CompiledCase, state: State, action: Action, outcomes: Mapping[int, Stored]) -> Action:
    """With all the stored controls, else without their dispatch, else as it is: the first with the fewest faults."""
    if state.step + 1 not in outcomes:
        return action
    whole = with_stored_controls(compiled, action, outcomes[state.step + 1], outcomes.get(state.step))
    faults = []
    for tried in (choices := (whole, replace(whole, dispatch_mw=action.dispatch_mw), action)):
        faults.append(faults_in(step(state, tried)[1]))
        if not faults[-1]:
            break
    return choices[faults.index(min(faults))]

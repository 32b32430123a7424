"""The transition function with names in place of indices."""

from typing import Any, TypeVar

import numpy as np

from restore_env._basics.errors import InputError, suggest
from restore_env._engine.arrays import layout
from restore_env._engine.arrays.islands import focus_apart
from restore_env._engine.arrays.records import ISLAND_STEP
from restore_env._engine.arrays.work import Work
from restore_env._engine.frequency.response import trace_step
from restore_env._engine.frequency.simulator import SETTLED_FROM
from restore_env._engine.rules.limits import judge, violations
from restore_env._engine.rules.transition import transition
from restore_env._jit.jit import Array
from restore_env._plans.action import Action, Island, Outcome
from restore_env._play.compiled_case import CompiledCase
from restore_env._play.events import before_trips, events_of
from restore_env._play.faults import island_reason, read_faults
from restore_env._play.inside_step import switching_of
from restore_env._play.moves import to_move, unstaffed
from restore_env._play.state import ENDS, State, unpack
from restore_env._play.voltages import add_voltage_fields
from restore_env.case.elements import Generator
from restore_env.case.whole import black_start_sources

_Made = TypeVar("_Made")
_MOST_SAMPLES = 10_000_000
_FIRST_REPORTED = list(ISLAND_STEP.fields or ()).index("switched_mw")
_REPORTED = slice(_FIRST_REPORTED, _FIRST_REPORTED + 3)
"""The fields of an island's record that its outcome is made of. By name they take three times as long to read."""


def step(state: State, action: Action) -> tuple[State, Outcome]:
    """Apply one action and simulate its frequency. `state` stays as it is.

    An illegal part is dropped or clipped and listed in `Outcome.rejected`; the rest happens. A
    malformed action, such as one with an unknown name, raises `InputError`.
    """
    if state.end:
        raise InputError(f"the episode ended at step {state.step} ({state.end}). Begin again from initial_state.")
    compiled, before = unpack(state)
    move, after, work = to_move(compiled, action), np.empty_like(before), compiled.work
    transition(compiled.grid, work, before, move, after, layout.SIMULATED)
    fields = outcome_fields(compiled, work, before, move, after)
    fields["rejected"] += tuple(unstaffed(compiled, action))
    return State(compiled, after), _made(Outcome, fields)


def _made(kind: type[_Made], fields: dict[str, Any]) -> _Made:
    """A frozen dataclass sets its fields one by one, which was a fifth of a step."""
    made = object.__new__(kind)
    object.__setattr__(made, "__dict__", fields)
    return made


def outcome_fields(compiled: CompiledCase, work: Work, before: Array, move: Array, after: Array) -> dict[str, Any]:
    """The fields of the `Outcome` that the last transition left in `work`."""
    nadir, nadir_time, zenith, rocof, _ = work.response.item()
    _, _, whole, secure, settled, _, _, _, _, _, disturbance, _, _, storage_step, violation = work.outcome.item()
    # A step that was done whole has no fault, but for a setpoint that a full or empty battery has forced.
    rejected, forced = read_faults(compiled, move, work) if compiled.battery_slots or not whole else ([], [])
    end, after = int(after.item(layout.END)), before_trips(compiled, work, after)
    value = after.item
    now = value(layout.STEP)
    online: dict[str, float] = {}
    starting: dict[str, float] = {}
    held: list[str] = []
    for name, slot, output_slot, held_slot, hot_until, hot, cold, ramping in compiled.unit_slots:
        if value(slot) != layout.OFF:
            steps = (hot if value(slot) <= hot_until else cold) + ramping
            if held_slot:
                steps += value(held_slot)
                held += [name] * (value(held_slot + 1) != layout.FINE)
            (online if now - value(slot) >= steps else starting)[name] = value(output_slot)
    setpoints: dict[str, float] = {}
    charges: dict[str, float] = {}
    for name, slot, setpoint_slot, charge_slot in compiled.battery_slots:
        if value(slot) != layout.OFF:
            setpoints[name], charges[name] = value(setpoint_slot), value(charge_slot)
    end_reason = None
    if end == layout.UNBALANCED:
        end_reason = island_reason(compiled, work.faults[layout.ISLAND_FAULT].item())
    elif end == layout.COLLAPSED:
        end_reason = f"the nadir of {nadir:.3f} Hz is below the trip level of {compiled.trip_hz:g} Hz"
    fields = {
        "nadir_hz": nadir,
        "nadir_time_s": nadir_time,
        "zenith_hz": zenith,
        "rocof_hz_per_s": rocof,
        "settled": bool(settled),
        "secure": bool(secure),
        "cost": violation,
        "disturbance_mw": disturbance,
        "storage_step_mw": storage_step,
        "served_mw": 0.0 if end in layout.BLACKOUT_ENDS else value(layout.SERVED_MW),
        "dispatch_mw": online,
        "startup_mw": starting,
        "storage_mw": setpoints,
        "charge_mwh": charges,
        "rejected": tuple(rejected),
        "forced": tuple(forced),
        "end": ENDS[end],
        "end_reason": end_reason,
        "violations": violations(work) if violation else (),
        "surprises": (),
        "islands": islands_of(compiled, work, before),
        "voltage_min_pu": None,
        "voltage_max_pu": None,
        "losses_mw": None,
        "terminal_pu": {},
        "reactive_mvar": {},
        "shunt_mvar": {},
        "tap_ratio": {},
        "loading": None,
        "loaded_line": None,
        "events": events_of(compiled, work) if compiled.eventful else (),
        "held": tuple(held),
        "switching": None,
    }
    # A source that comes live at the step's end has had no part in it.
    for source in black_start_sources(compiled.case) if now <= compiled.last_arrival or compiled.eventful else ():
        part = "generator" if isinstance(source, Generator) else "storage"
        if value(compiled.records[part]["slot"][compiled.indices[part][source.name]]) == now:
            for own in (online,) if part == "generator" else (setpoints, charges):
                del own[source.name]
    if compiled.banded:
        add_voltage_fields(compiled, work, after, fields)
        fields["switching"] = switching_of(compiled, work, before, after)
    return fields


def islands_of(compiled: CompiledCase, work: Work, before: Array) -> tuple[Island, ...]:
    islands = []
    for at in compiled.standing(before):
        switched_mw, loss_change_mw, nadir_hz = work.islands.item(at)[_REPORTED]
        fields = {
            "name": compiled.island_names[at],
            "disturbance_mw": switched_mw + loss_change_mw,
            "nadir_hz": nadir_hz,
        }
        islands.append(_made(Island, fields))
    return tuple(islands)


def frequency_trace(
    state: State, action: Action, *, samples: int = 1201, island: str | None = None
) -> tuple[Array, Array]:
    """Seconds, and the frequency deviation in Hz, over the step that `action` would make.

    It is that of the `island` with this name, by default the one with the worst nadir.
    """
    if not 2 <= samples <= _MOST_SAMPLES:
        raise InputError(f"samples: {samples} is not allowed. Give 2 to {_MOST_SAMPLES}.")
    following, _ = step(state, action)
    compiled, before = unpack(state)
    following = State(compiled, before_trips(compiled, compiled.work, unpack(following)[1]))
    islands = islands_of(compiled, compiled.work, before)
    chosen = min((x for x in islands if island in (None, x.name)), key=lambda x: x.nadir_hz, default=None)
    seconds = np.linspace(0, state.case.step_minutes * 60, samples)
    if island is None and not islands:
        return seconds, np.zeros(samples)
    if chosen is None:
        raise InputError(f"island: there is none called {island!r}. {suggest(str(island), (x.name for x in islands))}")
    return seconds, island_trace(state, following, chosen.name, chosen.disturbance_mw, samples)


def island_trace(before: State, after: State, island: str, disturbance_mw: float, samples: int) -> Array:
    """The same for the step that this thread made last."""
    (compiled, values), trace = unpack(before), np.zeros(samples)
    focus_apart(compiled.grid, compiled.work, compiled.island_names.index(island))
    trace_step(compiled.grid, compiled.work, values, unpack(after)[1], disturbance_mw, trace)
    return trace


def judge_trace(state: State, hz: Array, voltages: Array) -> tuple[str, ...]:
    """The limits that a step breaks by another simulator's even samples of the frequency, and its bus voltages."""
    compiled, _ = unpack(state)
    work, residual = compiled.work, np.abs(hz[int(SETTLED_FROM * len(hz)) :]).max()
    work.response["nadir_hz"], work.response["zenith_hz"], work.response["residual_hz"] = hz.min(), hz.max(), residual
    work.outcome["balanced"], work.outcome["overdue"] = state.end != "unbalanced", 0
    found = work.voltages
    found["checked"], found["solved"], found["excess_pu"], found["shared_pu"] = compiled.banded, True, 0.0, 0.0
    found["lowest_pu"], found["highest_pu"], found["spare_mw"] = voltages.min(), voltages.max(), 0.0
    found["loading"], found["collapses"], found["switching_excess"] = 0.0, False, 0.0
    judge(compiled.grid, work)
    return violations(work)

"""What the page's replay is given: each plan's network, and what changes in it from step to step."""

import base64
import gzip
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from experiments.results import Result, arrivals
from experiments.words import broken_limits, ending_words, event_words, exposures_words, loading_words, step_verdict
from restore_env import Case, Explanation, PlanStep, State
from restore_env.case import bus_titles
from restore_env.compiled import Array, bus_positions, carried_out, island_trace, layout, tried_trip, unpack

_PHASES = ("offline", "cranking", "ramping", "online")
_MOST_TRACED = 250_000
"""Steps times units, which is about a minute of simulation. Past it only every nth step and the insecure are traced."""
_SAMPLES_IN_ALL = 200_000


def _network(case: Case, bus: Mapping[str, int]) -> dict[str, Any]:
    load_mw = np.bincount([bus[x.bus] for x in case.loads], [x.mw for x in case.loads], len(bus))
    titles = bus_titles(case)
    return {
        "buses": case.buses,
        "titles": [titles.get(name, "") for name in case.buses],
        "places": bus_positions(case).round(3).tolist(),
        "loadMw": load_mw.round(2).tolist(),
        "lines": [[bus[x.from_bus], bus[x.to_bus], x.in_service] for x in case.lines],
        "taps": [x.name for x in case.lines if x.tap_step],
        "units": [[x.name, bus[x.bus], x.max_mw] for x in case.generators],
        "batteries": [[x.name, bus[x.bus], x.capacity_mwh, x.grid_forming] for x in case.storage],
    }


def _taps(state: State) -> Array:
    compiled, values = unpack(state)
    return values[compiled.grid.taps["slot"]]


def _tracks(state: State) -> dict[str, Array]:
    """A state as whole numbers: thousandths of a pu, hundredths of a MW or MWh, and ten thousandths of a tap ratio."""
    (compiled, values), buses = unpack(state), state.case.buses
    grid = compiled.grid
    served = grid.loads["mw"] * (values[grid.loads["slot"]] != layout.OFF)
    tracks: dict[str, Any] = {
        "island": compiled.islands(values) + 1,
        "voltage": [1000 * state.voltage_pu.get(bus, 0.0) for bus in buses],
        "served": 100 * np.bincount(grid.loads["bus"], served, len(buses)),
        "tap": 10_000 * _taps(state),
        "closedAt": np.maximum(values[grid.lines["slot"]], 0),
        "phase": [_PHASES.index(phase) for phase in state.phases.values()],
        "held": compiled.held_for(values) != layout.FINE,
        "output": 100 * values[grid.units["output_slot"]],
        "connected": values[grid.batteries["slot"]] != layout.OFF,
        "setpoint": 100 * values[grid.batteries["setpoint_slot"]],
        "charge": 100 * values[grid.batteries["charge_slot"]],
    }
    if state.blacked_out:  # its vector still holds what the last step tried
        tracks |= {name: np.zeros(len(track)) for name, track in tracks.items() if name not in ("tap", "charge")}
    return {name: np.rint(np.asarray(track, float)).astype(np.int64) for name, track in tracks.items()}


def _traces(before: State, planned: PlanStep, after: State, samples: int) -> list[Any]:
    """Each island that moves, with the changes of its frequency from sample to sample, in mHz."""
    outcome, names = planned.outcome, unpack(before)[0].island_names
    islands = [(x.name, x.disturbance_mw) for x in outcome.islands] or [(names[0], outcome.disturbance_mw)]
    found = []
    for name, mw in islands if outcome.nadir_hz or outcome.zenith_hz else ():
        millihertz = np.rint(1000 * island_trace(before, after, name, mw, samples).clip(-1e3, 1e3)).astype(int)
        found += [[names.index(name), np.diff(millihertz, prepend=0).tolist()]] * bool(millihertz.any())
    return found


def _step(planned: PlanStep, after: State, why: Explanation | None, load_bus: Mapping[str, int]) -> dict[str, Any]:
    outcome, done = planned.outcome, carried_out(planned)
    return {
        "done": {part: names for part, names in done.items() if names},
        "pickedAt": [load_bus[name] for name in done["load"]],
        "refused": [f"{x.part} {x.name}: {x.reason}" for x in (*outcome.rejected, *outcome.surprises)],
        "broken": broken_limits(outcome, after),
        "waiting": why and f"{why.part} {why.name} ({why.limit}): {why.reason}",
        "nadir": round(outcome.nadir_hz, 3),
        "zenith": round(outcome.zenith_hz, 3),
        "loaded": outcome.loaded_line
        and [unpack(after)[0].indices["line"][outcome.loaded_line], loading_words(outcome)],
        "overloaded": "overload" in outcome.violations,
    }


def _events(planned: PlanStep, after: State, left: State, load_bus: Mapping[str, int], samples: int) -> dict[str, Any]:
    """A step's events, and what they have left. Of several trips the first is traced."""
    (compiled, _), events = unpack(after), planned.outcome.events
    dark = after.live_buses - left.live_buses if events else ()
    found: dict[str, Any] = {"served": round(left.served_mw, 2)}
    if events:
        units = [compiled.indices["generator"][event.generator] for event in events]
        trips = [unit for unit, event in zip(units, events, strict=True) if event.kind == "trip"]
        trace = tried_trip(after, trips[0], samples)[2] if trips else np.zeros(1)
        found |= {
            "events": [event_words(event) for event in events],
            "lost": units,
            "shedAt": [load_bus[name] for event in events if not event.blackout for name in event.shed],
            "darkened": [at for at, bus in enumerate(after.case.buses) if bus in dark],
            "tripTrace": np.rint(1000 * trace.clip(-2 * after.case.blackout_hz, 2 * after.case.blackout_hz))
            .astype(int)
            .tolist()
            * bool(trace.any()),
        }
    return found | ({"restarts": dict(left.restarts)} if left.restarts else {})


def replay_of(result: Result, held: Mapping[int, Explanation]) -> dict[str, Any]:
    case, count = result.case, len(result.plan.steps)
    bus = {name: at for at, name in enumerate(case.buses)}
    load_bus = {load.name: bus[load.bus] for load in case.loads}
    every, samples = 1 + count * len(case.generators) // _MOST_TRACED, int(np.clip(_SAMPLES_IN_ALL // count, 61, 481))
    steps: list[dict[str, Any]] = []
    for before, planned, after, left in result.course():
        traced = planned.step % every == 0 or not planned.outcome.secure
        traces = _traces(before, planned, after, samples) if traced else None
        if not steps:
            first, islands = _tracks(before), unpack(before)[0].island_names
            last = np.concatenate(list(first.values()))
        now = np.concatenate(list(_tracks(left).values()))
        changed = np.flatnonzero(now != last)
        changes: dict[str, Any] = {
            "gaps": np.diff(changed, prepend=0).tolist(),
            "changes": (now - last)[changed].tolist(),
        }
        changes["arrived"] = [source.name for source in arrivals(left)]
        changes |= _events(planned, after, left, load_bus, samples)
        changes["exposure"] = exposures_words(result.exposures.get(planned.step, {}))
        changes["verdict"], changes["dark"] = step_verdict(before, planned.outcome, left), not before.live_buses
        changes["tapped"] = np.flatnonzero(_taps(after) != _taps(before)).tolist()
        steps.append(_step(planned, after, held.get(planned.step), load_bus) | changes | {"traces": traces})
        last = now
    return {
        "name": f"{result.name} on {case.name}",
        "stepMinutes": case.step_minutes,
        "limits": [case.nadir_limit_hz, case.zenith_limit_hz],
        "band": case.voltage_min_pu and [case.voltage_min_pu, case.voltage_max_pu],
        "islands": islands,
        "end": ending_words(result.plan.summary),
        "milestones": result.plan.summary.milestones,
        "first": {name: track.tolist() for name, track in first.items()},
        "steps": steps,
        **_network(case, bus),
    }


def packed(replays: list[dict[str, Any]]) -> str:
    """As base64, in which no name can be taken for markup."""
    text = json.dumps(replays, separators=(",", ":"), allow_nan=False)
    return base64.b64encode(gzip.compress(text.encode(), 6, mtime=0)).decode()

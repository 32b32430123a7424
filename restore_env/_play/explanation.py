"""Why a pick-up had to wait, and why a plan did not finish. Each answer comes from trying it."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from restore_env._aids.setpoints import RESTING, choose_setpoints, largest_disturbance
from restore_env._arrays import layout
from restore_env._basics.errors import InputError
from restore_env._compiling.jit import Array
from restore_env._plans.action import SWITCHING_PARTS, Action
from restore_env._plans.plan import Plan, PlanStep
from restore_env._play.faults import RULES, island_reason, switching_reason
from restore_env._play.moves import orders_of, to_move
from restore_env._play.score import states_of
from restore_env._play.state import CompiledCase, State, initial_state, unpack
from restore_env._play.step import step
from restore_env._play.voltages import voltage_finding
from restore_env._rules.limits import violations
from restore_env.case.elements import start_window
from restore_env.case.whole import Case
from restore_env.files.case_file import load_case
from restore_env.files.text import PathLike

_LISTED = 12
"""How many of the elements left off are explained one by one."""
_LONG_IDLE = 10
_TRIED = 200
"""How many are tried at all, since on a large grid each takes milliseconds."""


@dataclass(frozen=True, kw_only=True)
class Explanation:
    """What kept the plan's next pick-up, the load or unit `name`, out of a step.

    `limit` is "nadir", "zenith", "settling", "ramp", "capacity", "minimum output", "rating", "voltage",
    "reactive", "no solution", "losses", "overload", "no live path", "too early", "one per step" (for each
    operator), or "nothing" if it could have been done.
    """

    step: int
    part: str
    name: str
    limit: str
    needed_mw: float | None
    allowed_mw: float | None
    reason: str


_Finding = tuple[str, float | None, float | None, str]


def _try(compiled: CompiledCase, values: Array, move: Array, part: str) -> _Finding | None:
    """The limit that stops the last order of one part of `move`, with the batteries doing their best, or None."""
    grid, work, after = compiled.grid, compiled.work, np.empty_like(values)
    if choose_setpoints(grid, work, values, move, after, RESTING, layout.SIMULATED):
        return None
    kind = SWITCHING_PARTS.index(part)
    orders = orders_of(compiled, move, kind)
    fault = work.faults[compiled.order_fault(kind, max(len(orders) - 1, 0))].item()
    if fault[0] != layout.FINE:
        return RULES[fault[0]], None, None, switching_reason(compiled, part, orders[-1], fault)
    if after[layout.END] == layout.UNBALANCED:
        fault = work.faults[layout.ISLAND_FAULT].item()
        return RULES[fault[0]], abs(fault[2]), fault[3], island_reason(compiled, fault)
    if found := voltage_finding(compiled, work, after):
        return found[0], None, None, found[1]
    standing = compiled.standing(values)
    case, island = compiled.case, min(standing, key=lambda at: work.islands["secure"][at])
    needed = float(work.islands["switched_mw"][island] + work.islands["loss_change_mw"][island])
    limit = next(iter(violations(work)), "settling")
    bound = {"nadir": case.nadir_limit_hz, "zenith": case.zenith_limit_hz}.get(limit)
    words = limit if bound is None else f"the {limit} limit of {bound:g} Hz"
    allowed = largest_disturbance(grid, work, values, move, after, island)
    words += f" in the island of {compiled.island_names[island]}" * (len(standing) > 1)
    if needed <= allowed:
        return limit, needed, None, f"a step of {needed:.2f} MW breaks {words}"
    return limit, needed, allowed, f"the step needs {needed:.2f} MW and {words} allows {allowed:.2f} MW"


def explain(case: Case | PathLike, plan: Plan, *, every: int = 1) -> tuple[Explanation, ...]:
    """For each step with a pick-up still to come, what stood in the way of making it in that step.

    The next pick-up is the plan's own next load or start, or after its last the heaviest left off.
    It is tried in place of the step's own load or start, unless an operator is free, beside the rest of its switching.
    With `every`, only one step in so many is explained.
    """
    if not (isinstance(every, int) and every >= 1):
        raise InputError(f"every: {every!r} is not allowed. Give a whole number of at least 1.")
    case = load_case(case)
    compiled, final = unpack(deque(states_of(case, plan), maxlen=1)[0][2])
    coming = []
    for part in ("generator", "load"):
        records = compiled.records[part]
        for index in np.flatnonzero(records["goal"]).tolist():
            on = final[records["slot"][index]]
            coming.append((np.inf if on == layout.OFF else on, -records["weight"][index], part, index))
    coming.sort(reverse=True)
    found = []
    for before, planned, after in states_of(case, plan):
        while coming and coming[-1][0] <= planned.step:
            coming.pop()
        if not coming:
            break
        if (planned.step - 1) % every:
            continue
        _, _, part, index = coming[-1]
        name = compiled.names[part][index]
        refused = {(item.part, item.name) for item in planned.outcome.rejected}
        done = {key: [x for x in planned.action.names(key) if (key, x) not in refused] for key in SWITCHING_PARTS}
        tried: dict[str, Any] = done | {part: [*done[part][: compiled.operators - 1], name]}
        finding = _try(compiled, unpack(before)[1], to_move(compiled, Action(**tried)), part)
        if finding is None and len(done[part]) >= compiled.operators:
            finding = "one per step", None, None, f"the step already takes {part} {_some(done[part])}"
        limit, needed, allowed, reason = finding or ("nothing", None, None, "it was legal and secure")
        reason += _circumstance(compiled.case, part, index, limit, after.step)
        found.append(
            Explanation(
                step=after.step,
                part=part,
                name=name,
                limit=limit,
                needed_mw=needed,
                allowed_mw=allowed,
                reason=reason,
            )
        )
    return tuple(found)


def _circumstance(case: Case, part: str, index: int, limit: str, step: int) -> str:
    if part == "load":
        factor = case.loads[index].cold_factor
        return f" (cold, it draws {factor:g} times its size)" * (
            factor != 1 and limit not in ("no live path", "nothing", "one per step")
        )
    unit = case.generators[index]
    last_hot = step == start_window(unit, case.step_minutes)[1]
    return f"; after this step it is cold, and cranks for {unit.cold_cranking_minutes:g} minutes" if last_hot else ""


def unfinished(final: State, steps: Sequence[PlanStep]) -> tuple[str, ...]:
    """Sentences on why the episode ended incomplete."""
    last = steps[-1].outcome
    if last.end_reason:
        starting = [name for name, phase in final.phases.items() if phase in ("ramping", "online")]
        return (f"Step {final.step} {final.end}: {last.end_reason} (units running: {_some(starting)}).",)
    compiled, values = unpack(final)
    values[layout.END] = layout.RUNNING
    left = [
        (-records["weight"][index], part, index)
        for part, records in compiled.records.items()
        for index in np.flatnonzero((records["goal"] == 1) & (values[records["slot"]] == layout.OFF)).tolist()
    ]
    out_of_steps = f"max_steps ({final.case.max_steps}) ran out"
    no_limit = "max_steps", f"it could come on now, but {out_of_steps}"
    if (idle := _idle_steps(steps)) > _LONG_IDLE:
        no_limit = "nothing", f"it could come on now, but the plan switches nothing in its last {idle} steps"
    sentences: list[str] = []
    rest: dict[str, list[str]] = {}
    for count, (_, part, index) in enumerate(sorted(left)):
        name = compiled.names[part][index]
        if count >= _TRIED:
            rest.setdefault("not tried", []).append(f"{part} {name}")
            continue
        order: dict[str, Any] = {part: name}
        move = to_move(compiled, Action(**order))
        finding = _try(compiled, values, move, part) or _start_trap(compiled, final, part, index)
        if finding and finding[0] == "capacity" and part == "generator" and len(sentences) < _LISTED:
            finding = _before_the_load(final, steps, index) or finding
        limit, reason = (finding[0], finding[3]) if finding else no_limit
        if len(sentences) < _LISTED:
            sentences.append(f"{part} {name} is still off ({limit}): {reason}.")
        else:
            rest.setdefault(limit, []).append(f"{part} {name}")
    sentences += [f"{len(names)} more still off ({limit}): {_some(names)}." for limit, names in rest.items()]
    if starting := [name for name, phase in final.phases.items() if phase in ("cranking", "ramping")]:
        sentences.append(f"{_some(starting)} had not come online when {out_of_steps}.")
    return tuple(sentences)


def _idle_steps(steps: Sequence[PlanStep]) -> int:
    """At the plan's end, with no switching and no start-up."""
    busy = (x.step for x in steps[::-1] if x.outcome.startup_mw or any(map(x.action.names, SWITCHING_PARTS)))
    return len(steps) - next(busy, 0)


def _before_the_load(final: State, steps: Sequence[PlanStep], index: int) -> _Finding | None:
    """What stopped a unit while there was still capacity to spare: as soon as its bus and today's units were there."""
    compiled, values = unpack(final)
    units, name = compiled.grid.units, compiled.names["generator"][index]
    started = values[units["slot"]]
    online = (started + compiled.cranking_steps(values) + units["ramping_steps"])[started != layout.OFF].max()
    first = int(max(online, values[layout.FIRST_BUS + units["bus"][index]]))
    if first >= final.step:
        return None
    state = initial_state(final.case)
    for planned in steps[:first]:
        state, _ = step(state, planned.action)
    finding = _try(compiled, unpack(state)[1], to_move(compiled, Action(generator=name)), "generator")
    return finding and (*finding[:3], f"at step {first + 1}, {finding[3]}")


def _start_trap(compiled: CompiledCase, state: State, part: str, index: int) -> _Finding | None:
    """What would go wrong later if a unit that can be cranked now were started, with today's load."""
    if part != "generator":
        return None
    grid, work, (_, now) = compiled.grid, compiled.work, unpack(state)
    then, unit = np.empty_like(now), grid.units[index]
    move = to_move(compiled, Action(generator=compiled.names[part][index]))
    for _ in range(min(int(compiled.cranking_steps(now)[index] + unit["ramping_steps"]), 1000) + 1):
        if finding := _try(compiled, now, move, part):
            return *finding[:3], f"once it is started, {finding[3]}"
        choose_setpoints(grid, work, now, move, then, RESTING, layout.SIMULATED)
        now, then, move = then, now, to_move(compiled, Action())
    return None


def _some(names: list[str]) -> str:
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")

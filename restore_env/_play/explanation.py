"""Why a pick-up had to wait. Each answer comes from trying it."""

from collections import defaultdict, deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from restore_env._basics.errors import InputError, some_of
from restore_env._engine.arrays import layout
from restore_env._engine.queries.pickup import largest_disturbance
from restore_env._engine.queries.setpoints import RESTING, choose_setpoints
from restore_env._engine.rules.limits import violations
from restore_env._jit.jit import Array
from restore_env._plans.action import SWITCHING_PARTS, Action
from restore_env._plans.plan import Plan
from restore_env._play.compiled_case import CompiledCase
from restore_env._play.faults import RULES, holds_in, island_reason, switching_reason
from restore_env._play.moves import orders_of, to_move
from restore_env._play.score import carried_out, course_of
from restore_env._play.state import unpack
from restore_env._play.voltages import voltage_finding
from restore_env.case.elements import overdue_step, start_window, startup_steps
from restore_env.case.whole import Case
from restore_env.files.case_file import load_case
from restore_env.files.text import PathLike


@dataclass(frozen=True, kw_only=True)
class Explanation:
    """What kept the plan's next pick-up, the load or unit `name`, out of a step.

    `limit` is "nadir", "zenith", "settling", "ramp", "capacity", "minimum output", "rating", "voltage",
    "reactive", "no solution", "losses", "overload", "collapse margin", "switching", "no live path",
    "too early", "energy", "strength",
    "one per step" (for each operator), or "nothing" if it could have been done.
    """

    step: int
    part: str
    name: str
    limit: str
    needed_mw: float | None
    allowed_mw: float | None
    reason: str


_NOT_OF_SIZE = ("no live path", "too early", "strength", "nothing", "one per step")

Finding = tuple[str, float | None, float | None, str]
"""A limit, the MW needed and allowed, and a reason."""


def try_order(compiled: CompiledCase, values: Array, move: Array, part: str) -> Finding | None:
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
    standing = compiled.standing(values) or [0]
    case, island = compiled.case, min(standing, key=lambda at: work.islands["secure"][at])
    needed = float(work.islands["switched_mw"][island] + work.islands["loss_change_mw"][island])
    limit = next((name for name in violations(work) if name != "deadline"), "settling")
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
    The reason also names the units that were held. Where only those are left, it is about the first of them.
    With `every`, only one step in so many is explained.
    """
    if not (isinstance(every, int) and every >= 1):
        raise InputError(f"every: {every!r} is not allowed. Give a whole number of at least 1.")
    case = load_case(case)
    compiled, final = unpack(deque(course_of(case, plan), maxlen=1)[0][-1])
    coming = []
    for part in ("generator", "load"):
        records, indices = compiled.records[part], compiled.indices[part]
        picks: list[tuple[float, int]] = [(x.step, indices[name]) for x in plan.steps for name in carried_out(x)[part]]
        picks += [(np.inf, int(at)) for at in np.flatnonzero(records["goal"] * (final[records["slot"]] == layout.OFF))]
        coming += [(on, -records["weight"][index], part, index) for on, index in picks]
    coming.sort(reverse=True)
    found = []
    for before, planned, after, _ in course_of(case, plan):
        while coming and coming[-1][0] <= planned.step:
            coming.pop()
        if not (coming or case.units_may_wait):
            break
        # What an event has yet to switch off is not waited for.
        values, done = unpack(before)[1], carried_out(planned)
        waiting = (
            (part, index)
            for _, _, part, index in reversed(coming)
            if values[compiled.records[part]["slot"][index]] == layout.OFF
            and compiled.names[part][index] not in done[part]
        )
        if (planned.step - 1) % every:
            continue
        held = holds_in(*unpack(after))
        if (chosen := next(waiting, None)) is None:
            found += [_of_a_hold(after.step, *first) for first in list(held.items())[:1]]
            continue
        part, index = chosen
        name = compiled.names[part][index]
        tried: dict[str, Any] = done | {part: [*done[part][: compiled.operators - 1], name]}
        finding = try_order(compiled, values, to_move(compiled, Action(**tried)), part)
        if finding is None and len(done[part]) >= compiled.operators:
            finding = "one per step", None, None, f"the step already takes {part} {some_of(done[part])}"
        limit, needed, allowed, reason = finding or ("nothing", None, None, "it was legal and secure")
        reason += _circumstance(compiled.case, part, index, limit, after.step) + _waiting_words(held)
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


def _of_a_hold(step: int, name: str, why: tuple[str, str]) -> Explanation:
    reason = f"its start-up waits, as {why[1]}"
    return Explanation(
        step=step, part="generator", name=name, limit=why[0], needed_mw=None, allowed_mw=None, reason=reason
    )


def _waiting_words(held: dict[str, tuple[str, str]]) -> str:
    by_limit = defaultdict(list)
    for name, (limit, _) in held.items():
        by_limit[limit].append(name)
    return "".join(f"; held for the {limit}: {some_of(names)}" for limit, names in by_limit.items())


def _circumstance(case: Case, part: str, index: int, limit: str, step: int) -> str:
    if part == "load":
        load = case.loads[index]
        cold = load.cold_factor != 1 and limit not in _NOT_OF_SIZE
        words = f" (cold, it draws {load.cold_factor:g} times its size)" * cold
        if step + 1 >= overdue_step(load, case.step_minutes):
            words += f"; so it misses its deadline of minute {load.deadline_minutes:g}"
        return words
    unit = case.generators[index]
    last_hot = step == start_window(unit, case.step_minutes)[1]
    stages = min(unit.cranking_stages, startup_steps(unit, case.step_minutes, started=step)[0])
    words = f" (for the first of {stages} cranking stages)" * (stages > 1 and limit not in _NOT_OF_SIZE)
    return words + (
        f"; after this step it is cold, and cranks for {unit.cold_cranking_minutes:g} minutes" if last_hot else ""
    )

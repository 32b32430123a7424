"""Finishing on a rated mesh, where the quickest order can load the grid so that the rest can never come on.

With little load every line can close. And if the whole load fits the ratings of the whole mesh, so does any
even share of it. So the lines go first, and then the blocks in an order that keeps the buses' shares even.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator

from planners.following import follow
from planners.search.redispatch import with_room_made
from planners.whole_plans import Candidate
from restore_env import Action, Case, Load, State
from restore_env.case import reachable_buses
from restore_env.compiled import layout, unpack
from restore_env.toolkit import Trial, try_steps

PlayOut = Callable[[State], list[Action]]
_HALVINGS = 3
_MOST_TRIALS = 20_000
"""Steps that the backtracking over blocks may try from one state."""


def finished_plans(
    state: State, stuck: list[Action], play_out: PlayOut, deadline: float, *, thorough: bool
) -> Iterator[Candidate]:
    """Complete plans that keep the first steps of `stuck`, more of them each time. `thorough` tries every number."""
    last = _last_switching(stuck)
    if (mended := _with_redispatch(state, stuck, deadline)).completed:
        yield mended
        if not thorough:
            return
    if thorough:
        for kept in range(last + 1):
            yield from _finished(state, stuck[:kept], play_out, deadline)
        return
    works, fails = -1, last + 1
    for _ in range(1 + _HALVINGS):
        kept = (works + fails) // 2 if works >= 0 else 0
        found = list(_finished(state, stuck[:kept], play_out, deadline))
        yield from found
        works, fails = (kept, fails) if found else (works, kept)
        if fails - works <= 1:
            return


def _last_switching(actions: list[Action]) -> int:
    return max((step for step, x in enumerate(actions, 1) if x.line or x.load or x.generator or x.storage), default=0)


def _with_redispatch(state: State, actions: list[Action], deadline: float) -> Candidate:
    """`actions` until they have nothing more to switch or see through, and then what redispatch allows."""
    count = _last_switching(actions)
    end = follow(state, actions[:count], solved=True)
    while end and not end.end and count < len(actions) and {"cranking", "ramping"} & set(end.phases.values()):
        end, count = follow(end, [actions[count]], solved=True), count + 1
    rest = with_room_made(end, deadline) if end and not end.end else []
    return Candidate.played(state, actions[:count] + rest if rest else actions, secure=True)


def _finished(state: State, beginning: list[Action], play_out: PlayOut, deadline: float) -> Iterator[Candidate]:
    """The first complete plan that closes all lines straight after `beginning`, if one is found."""
    cut = follow(state, beginning, solved=True) if time.perf_counter() < deadline else None
    closed = cut and _close_lines(cut, deadline)
    if not closed:
        return
    meshed, actions = closed[0], beginning + closed[1]
    for shown in (meshed, weighted_evenly(meshed)):
        rest = play_out(shown)
        found = _with_redispatch(state, actions + rest, deadline)
        if found.completed:
            yield found
            return
    # From the last start's step on, only the order of the blocks is left to choose.
    while (now := follow(meshed, rest[:1], solved=True)) and rest and set(meshed.phases.values()) != {"online"}:
        meshed, actions, rest = now, actions + rest[:1], rest[1:]
    found = Candidate.played(state, actions + _backtrack(meshed, deadline), secure=True)
    if found.completed:
        yield found


def _secure_step(state: State, action: Action) -> Trial | None:
    return try_steps([(state, action)], setpoints="bank")[0]


def _close_lines(state: State, deadline: float) -> tuple[State, list[Action]] | None:
    """Close every line that is left, and nothing else. One that a rating stops is tried again after the others."""
    reached, actions = reachable_buses(state.case), []
    left = [x for x in state.case.lines if x.in_service and x.from_bus in reached and x.name not in state.lines_on]
    while left and not state.end and time.perf_counter() < deadline:
        live = state.live_buses
        steps = ((x, _secure_step(state, Action(line=x.name))) for x in left if x.from_bus in live or x.to_bus in live)
        line, made = next(((x, made) for x, made in steps if made), (None, None))
        if line is None or made is None:
            return None
        left.remove(line)
        state = made.state
        actions.append(made.action)
    return None if left else (state, actions)


def _even_order(case: Case) -> list[Load]:
    """Blocks by the share of their bus's load that is on when they are half on, taking a bus's small ones first."""
    at_bus, share = defaultdict(list), {}
    for load in sorted(case.loads, key=lambda load: load.mw):
        at_bus[load.bus].append(load)
    for loads in at_bus.values():
        whole_mw, on_mw = sum(load.mw for load in loads) or 1.0, 0.0
        for load in loads:
            share[load.name], on_mw = (on_mw + load.mw / 2) / whole_mw, on_mw + load.mw
    return sorted(case.loads, key=lambda load: share[load.name])


def weighted_evenly(state: State) -> State:
    """The same state of a case whose weights ask for the even order."""
    case, (compiled, values) = state.case, unpack(state)
    weight = {load.name: 2 - at / len(case.loads) for at, load in enumerate(_even_order(case))}
    loads = [load.replace(weight=weight[load.name]) for load in case.loads]
    compiled = compiled.like(case.replace(loads=loads))
    off = (records["weight"][values[records["slot"]] == layout.OFF].sum() for records in compiled.records.values())
    values[layout.WEIGHT_OFF] = sum(off)
    return State(compiled, values)


def _backtrack(state: State, deadline: float) -> list[Action]:
    """Depth first over the order of the blocks that are left, the even one first. Empty if none completes."""
    order, batteries = _even_order(state.case), [x.name for x in state.case.storage if x.name not in state.storage_on]

    def choices(now: State) -> Iterator[Action]:
        alike = {(x.bus, round(x.mw, 2)): x.name for x in reversed(order) if x.name not in now.loads_on}
        first = set(alike.values())
        battery = next((name for name in batteries if name not in now.storage_on), None)
        yield from (Action(load=x.name, storage=battery) for x in order if x.name in first)

    path, seen, trials = [(state, Action(), choices(state))], set(), 0
    while path and trials < _MOST_TRIALS and time.perf_counter() < deadline:
        now, _, untried = path[-1]
        if now.end == "completed":
            return [action for _, action, _ in path[1:]]
        action = None if now.end else next(untried, None)
        if action is None:
            path.pop()
        elif (served := frozenset((*now.loads_on, action.load))) not in seen:
            trials += 1
            if made := _secure_step(now, action):
                seen.add(served)
                path.append((made.state, made.action, choices(made.state)))
    return []

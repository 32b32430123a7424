"""A pass: steps to the end of the episode, going back where a start turns out to be a mistake."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from restore_env._engine.arrays import layout
from restore_env._engine.arrays.grid import Grid, new_move
from restore_env._engine.arrays.history import awaits_event
from restore_env._engine.arrays.work import Work
from restore_env._engine.queries.hints import could_go_wrong, is_advancing, worth_waiting
from restore_env._engine.queries.waits import waits_through
from restore_env._engine.rules.transition import transition
from restore_env._greedy.endurance import is_leaning
from restore_env._greedy.filling import fill_step
from restore_env._greedy.guide import Guide, build_guide
from restore_env._jit.jit import Array

_MOST_REMEMBERED = 2**24
"""Numbers in the states that a pass can go back to."""
_IDLE_SWEEPS = 6
_SETBACKS_BEFORE_LOAD_CHECK = 3
_DEADLOCKS = 8
"""How often a plain pass goes back because a unit is held for good. A planner with its own ranks sees to that."""
_TRUSTS = (0.7, 0.5, 0.5, 0.0)
"""What each setback in which a battery or a plant has run short leaves of the pass's trust in them."""
_STRETCHING = 0.1
"""Of the secure step, what an idle ranked pass adds to its budgets in each sweep, since those are only rough."""
_CAUTIOUS_SETTINGS = ("reserve", "pace", "trap_checks", "easy", "heeds_order")


@dataclass(frozen=True)
class Played:
    """Secure steps, and the state after them. `stuck` says that no secure step follows."""

    packed: list[tuple[Array, Array, bool]]
    """Of each move, where it differs from NaN, its values there, and whether it was taken on trust."""
    end: Array
    stuck: bool
    trials: int
    """How many steps were tried, as a measure of the work that is the same on any machine."""

    def moves(self, grid: Grid) -> Iterator[Array]:
        for places, values, _ in self.packed:
            move = new_move(grid)
            move[places] = values
            yield move

    def holds(self, grid: Grid, work: Work, state: Array, share: int, shares: int) -> bool:
        """Simulate one in `shares` of the steps that were taken on trust."""
        now, then = state.copy(), np.empty_like(state)
        for at, (move, (_, _, unseen)) in enumerate(zip(self.moves(grid), self.packed, strict=True)):
            flags = layout.SIMULATED if unseen and at % shares == share else layout.SOLVED
            if not transition(grid, work, now, move, then, flags | layout.STRICT):
                return False
            now, then = then, now
        return True


def play_pass(
    grid: Grid,
    work: Work,
    state: Array,
    guide: Guide,
    *,
    starts_for: float = math.inf,
    go_on: Callable[[Array], bool] = lambda state: True,
    amend: Callable[[Array, Array, Array], None] | None = None,
) -> Played:
    """With `starts_for`, units are started only in so many steps, and play ends once no start-up could go wrong.

    It then goes on, with further starts if need be, until no island leans on what will not last.
    `go_on` is asked before each step, and `amend` may change its move and the state after it for other secure ones.
    """
    move, first = new_move(grid), state[layout.STEP]
    guide.settings["starts_until"] = min(first + starts_for, grid.spec["max_steps"].item())
    states = deque([state], maxlen=max(_MOST_REMEMBERED // len(state), 2))
    packed: list[tuple[Array, Array, bool]] = []
    setbacks, idle, trials, trusts = Counter[int](), _Idleness(grid, guide), 0, list(_TRUSTS)
    deadlocks = _DEADLOCKS * (math.isinf(starts_for) and not guide.settings["ranked"].item())
    while (now := states[-1])[layout.END] == layout.RUNNING and go_on(now):
        if len(packed) >= starts_for and not could_go_wrong(grid, now):
            if not leans(grid, now):
                break
            guide.settings["starts_until"] = now[layout.STEP] + 1
        after = np.empty_like(now)
        found = fill_step(grid, work, guide, now, move, after)
        trials += 1 + guide.progress["refusals"].item()
        if found:
            if amend:
                amend(now, move, after)
            places = np.flatnonzero(~np.isnan(move))
            packed.append((places, move[places], bool(guide.progress["unseen"].item())))
            states.append(after)
            if not idle.is_final(now[layout.STILL_OFF] > after[layout.STILL_OFF], worth_waiting(grid, after), after):
                continue
            if not (deadlocks and (back := _undo_deadlock(grid, guide, after, setbacks, len(states)))):
                break
            deadlocks -= 1
            idle.reset()
        elif guide.progress["ran_short"].item() and trusts and len(states) > 1:
            guide.settings["trust"] *= trusts.pop(0)
            back = min(len(states) - 1, 3 * guide.due_mw.shape[1] * 2 ** (len(_TRUSTS) - len(trusts)))
            idle.reset()
        elif not (back := _postpone_culprit(grid, guide, now, setbacks, len(states))):
            return Played(packed, now, True, trials)
        guide.elements["rest_until"] = guide.elements["chosen_at"] = guide.budgets["measured_at"] = 0
        guide.budgets["measured_mw"] = 0
        for _ in range(back):
            states.pop()
            packed.pop()
    return Played(packed, states[-1], False, trials)


def _undo_deadlock(grid: Grid, guide: Guide, now: Array, setbacks: Counter[int], remembered: int) -> int:
    """As `_postpone_culprit`, at a standstill in which some unit is held for more than want of load.

    The lines that were closed during its start-up may have taken the band's room. So at first they wait for it.
    """
    if not grid.spec["may_wait"].item():
        return 0
    started, held = now[grid.units["slot"]], grid.units["held_slot"]
    blocked = np.flatnonzero((started != layout.OFF) & ~np.isin(now[held + 1], (layout.FINE, layout.MINIMUM_OUTPUT)))
    if not len(blocked):
        return 0
    unit = blocked[started[blocked].argmin()]
    back, first_held = int(now[layout.STEP] - started[unit]), now[layout.STEP] - now[held[unit]] + 1
    since = grid.lines["slot"][(now[grid.lines["slot"]] > started[unit]) | (now[grid.lines["slot"]] == layout.OFF)]
    if now[held[unit] + 1] == layout.AC_LIMIT and back < remembered:
        if (now[since] <= first_held).any() and (guide.elements["not_before"][since] <= first_held).any():
            guide.elements["not_before"][since] = np.maximum(guide.elements["not_before"][since], first_held + 1)
            return back
    guide.progress["culprit"], guide.progress["congested"] = blocked[started[blocked].argmax()], False
    return _postpone_culprit(grid, guide, now, setbacks, remembered)


def _postpone_culprit(grid: Grid, guide: Guide, now: Array, setbacks: Counter[int], remembered: int) -> int:
    """Returns how many steps to go back, or 0 if that is no use."""
    culprit = guide.progress["culprit"].item()
    if culprit == layout.NONE:
        return 0
    slot = grid.units["slot"][culprit]
    back = int(now[layout.STEP] - now[slot]) + 1
    if back >= remembered or setbacks.total() > 20 + len(grid.units):
        return 0
    postponed, harm = [slot], guide.harm[grid.units["bus"]]
    if guide.progress["congested"].item() and harm[culprit] < 0:  # or a neighbour would take its place
        postponed += grid.units["slot"][harm <= harm[culprit] / 2].tolist()
    elif guide.settings["skips_load_check"].item() and setbacks.total() >= _SETBACKS_BEFORE_LOAD_CHECK:
        guide.settings["skips_load_check"] = False
    else:
        guide.settings["load_optimism"] *= 1 - 0.5 / (2 + len(grid.units) ** 0.5)
    guide.elements["not_before"][postponed] = now[slot] + max(back // 4, 1) * 2 ** min(setbacks[culprit], 20)
    setbacks[culprit] += 1
    return back


def leans(grid: Grid, state: Array) -> bool:
    return bool((grid.spec["forming"].item() or grid.spec["varying"].item()) and is_leaning(grid, state))


def missed_deadlines(grid: Grid, state: Array) -> int:
    """Those that `state` has missed, and those that it will if nothing more comes on."""
    due = grid.loads[(grid.loads["overdue_step"] <= grid.spec["last_overdue"]) & (grid.loads["goal"] != 0)]
    if grid.spec["eventful"].item():  # a block's step may then be that of a later pick-up
        open_ones = (due["overdue_step"] > state[layout.STEP]) & (state[due["slot"]] == layout.OFF)
        return int(state[grid.spec["first_history_slot"].item() + layout.MISSED] + open_ones.sum())
    return int(((state[due["slot"]] == layout.OFF) | (state[due["slot"]] >= due["overdue_step"])).sum())


def relax_settings(guide: Guide) -> None:
    for key in _CAUTIOUS_SETTINGS:
        guide.settings[key] = 0


class _Idleness:
    """While nothing is switched: lets what rests be tried again, then relaxes the settings, and then gives up."""

    def __init__(self, grid: Grid, guide: Guide) -> None:
        self._grid, self._guide, self._sweeps, self._first_settings = grid, guide, 0, guide.settings.copy()
        # Cold load takes nine time constants to be gone. After two, what it still keeps off is not worth more waiting.
        rates = grid.loads["cold_rate"][grid.loads["cold_excess"] > 0]
        self._waited, self._patience = 0, 2 / rates.min() if len(rates) and grid.spec["may_wait"].item() else math.inf

    def reset(self) -> None:
        for key in (*_CAUTIOUS_SETTINGS, "stretch") if self._sweeps > 1 else ():
            self._guide.settings[key] = self._first_settings[key]
        self._sweeps = 0

    def is_final(self, switched: bool, pending: bool, state: Array) -> bool:
        guide, settings, elements = self._guide, self._guide.settings, self._guide.elements
        if switched:
            self.reset()
        self._waited = 0 if switched or is_advancing(self._grid, state) else self._waited + 1
        tired = pending and self._waited > self._patience
        pending = pending and not tired
        # Refusals that the step had no patience for may hide others that would do.
        if switched or pending or guide.progress["refusals"].item() > settings["patience"].item():
            return False
        changing = tired or state[layout.STEP] <= self._grid.spec["last_change"].item() or leans(self._grid, state)
        changing = changing or bool(self._grid.spec["eventful"].item() and awaits_event(self._grid, state))
        self._sweeps += 1
        if changing and self._sweeps > _IDLE_SWEEPS:
            self._sweeps, elements["rest_until"] = _IDLE_SWEEPS, 0
            return False
        elements["rest_until"] = guide.budgets["measured_at"] = guide.budgets["measured_mw"] = 0
        if self._sweeps > 1:
            relax_settings(guide)
            settings["stretch"] += _STRETCHING * settings["ranked"]
            settings["load_optimism"] = np.maximum(
                settings["load_optimism"], self._first_settings["load_optimism"] * (self._sweeps - 1)
            )
        postponed = (elements["not_before"] > state[layout.STEP]) & (elements["not_before"] < state[layout.STEP] + 64)
        return self._sweeps > _IDLE_SWEEPS and not postponed.any()


def pass_finishes(grid: Grid, work: Work, state: Array) -> bool:
    end = play_pass(grid, work, state, build_guide(grid)).end
    return end[layout.END] == layout.COMPLETED and not missed_deadlines(grid, end)


def sees_through(grid: Grid, work: Work, state: Array) -> bool:
    """Whether a plain pass, with no further start that it can do without, sees every start-up in `state` through."""
    if grid.spec["may_wait"].item() and not leans(grid, state):
        if waits_through(grid, work, state.copy(), new_move(grid), np.empty_like(state), math.inf):
            return True
    return not play_pass(grid, work, state, build_guide(grid), starts_for=0).stuck

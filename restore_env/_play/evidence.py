"""What an episode has shown of its true case, beyond the figures that `knowledge` hands to a planner.

The present state has most of it. The rest was shown in steps that left no trace there: an event switches things off,
and an order that is refused changes nothing. An env keeps each such step as a `Clue`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from restore_env._engine.arrays import layout
from restore_env._engine.arrays.work import Work
from restore_env._engine.queries.learning import COLD, HOT
from restore_env._engine.rules.transition import transition
from restore_env._jit.jit import Array
from restore_env._play.compiled_case import CompiledCase
from restore_env._play.events import before_trips
from restore_env._play.knowledge import known_blocks
from restore_env._play.moves import orders_of


class Clue(NamedTuple):
    """A step with an event or a refused order: the true state before it, and its move."""

    before: Array
    move: Array


@dataclass
class UnitEvidence:
    """What has been seen of one unit. Its start-ups are by their kind, `HOT` or `COLD`."""

    has_run: bool = False
    """Some start of it has not failed, so no later one will."""
    steps_online: float = 0.0
    timed: set[int] = field(default_factory=set)
    """The kinds whose cranking time is known."""
    outlasted: dict[int, float] = field(default_factory=dict)
    """For each kind, a number of steps that its cranking is known to exceed."""


class Evidence:
    """All of it, in the true state `real`. Elements are given by their indices."""

    def __init__(self, truth: CompiledCase, work: Work, real: Array, learned: Array, clues: Sequence[Clue]) -> None:
        self._truth = truth
        self.units = [UnitEvidence() for _ in truth.grid.units]
        self.known_blocks = known_blocks(truth, real)
        self.working_lines: set[int] = set()
        self.awaited_lines: list[set[int]] = []
        """Sets of lines of which one at least is in service, or the episode would have been complete."""
        self.refusals: list[tuple[Clue, set[int]]] = []
        """Steps in which no dispatch carried some blocks whose size is still unknown, each with those blocks."""
        self._read_state(real)
        self._read_history(real, learned)
        for clue in clues:
            self._read_clue(Clue(clue.before[: truth.state_size], clue.move), work)

    def _kind_of_start(self, index: int, step: float) -> int:
        return HOT if step <= self._truth.grid.units[index]["hot_until_step"] else COLD

    def _read_state(self, state: Array) -> None:
        grid = self._truth.grid
        closed = state[grid.lines["slot"]] != layout.OFF
        self.working_lines.update(np.flatnonzero(closed).tolist())
        started, cranking = state[grid.units["slot"]], self._truth.cranking_steps(state)
        ages, held = self._truth.past_cranking(state) + cranking, self._truth.held_for(state) != layout.FINE
        for index in np.flatnonzero(started != layout.OFF).tolist():
            seen, kind = self.units[index], self._kind_of_start(index, started[index])
            if ages[index] >= cranking[index]:
                seen.has_run = True
                seen.timed.add(kind)
            elif held[index] and ages[index] + 1 == cranking[index]:  # it was seen to be ready
                seen.timed.add(kind)
            else:
                seen.outlasted[kind] = max(seen.outlasted.get(kind, 0.0), ages[index])
        starting = (started != layout.OFF) & (ages < cranking + grid.units["ramping_steps"])
        others_off = any(
            (state[own["slot"][own["goal"] != 0]] == layout.OFF).any()
            for own in (grid.loads, grid.units, grid.batteries)
        )
        if not (others_off or starting.any() or closed.all()):
            self.awaited_lines.append(set(np.flatnonzero(~closed).tolist()))

    def _read_history(self, real: Array, learned: Array) -> None:
        units = self._truth.grid.units
        for seen, bits in zip(self.units, learned[units["output_slot"]].astype(int).tolist(), strict=True):
            seen.timed.update(kind for kind in (HOT, COLD) if bits & kind)
        if not self._truth.eventful:
            return
        in_this_run = np.maximum(self._truth.past_cranking(real) - units["ramping_steps"], 0.0)
        for seen, history, steps in zip(self.units, self._truth.histories(real), in_this_run, strict=False):
            seen.steps_online = float(history[layout.STEPS_ONLINE] + steps)
            seen.has_run |= seen.steps_online > 0

    def _read_clue(self, clue: Clue, work: Work) -> None:
        truth, after = self._truth, np.empty_like(clue.before)
        transition(truth.grid, work, clue.before, clue.move, after, layout.SOLVED)
        at_rest = before_trips(truth, work, after)
        self._read_state(clue.before)
        self._read_state(at_rest)
        if truth.eventful:
            failures = [truth.histories(state)[:, layout.LAST_FAILED] for state in (clue.before, at_rest)]
            for index in np.flatnonzero(failures[0] != failures[1]).tolist():
                started = clue.before[truth.grid.units[index]["slot"]]
                started = at_rest[layout.STEP] if started == layout.OFF else started
                self.units[index].timed.add(self._kind_of_start(index, started))
        for index in orders_of(truth, clue.move, layout.LINE):
            line = truth.grid.lines[index]
            ends = clue.before[[layout.FIRST_BUS + line["from_bus"], layout.FIRST_BUS + line["to_bus"]]]
            if line["in_service"] and (ends != layout.OFF).any():
                self.working_lines.add(index)
        if refused := set(orders_of(truth, clue.move, layout.LOAD)) - self.known_blocks:
            self.refusals.append((clue, refused))

"""A batch of episodes, which may be on grids of different shapes. The single env is a batch of one."""

import operator
import threading
import warnings
from collections import defaultdict
from typing import Any

import numpy as np

from restore_env._basics.errors import InputError
from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.layout import END, RUNNING
from restore_env._engine.arrays.work import Work
from restore_env._greedy.guide import Guide
from restore_env._jit.jit import Array, without_dispatch
from restore_env._jit.linking import load_feature
from restore_env._play.compiled_case import CompiledCase
from restore_env._play.state import State, unpack
from restore_env.case.whole import Case
from restore_env.envs.layout import (
    AS_MOVED,
    CHOOSE,
    COMMIT,
    DECODE,
    EVENT_CLUE,
    REFUSAL_CLUE,
    RESUME,
    START,
    VETO,
    Episode,
)
from restore_env.envs.members import Member
from restore_env.envs.observations.layout import Overview
from restore_env.envs.scratch import Works
from restore_env.envs.source import Drawn, Seeds, Source
from restore_env.envs.spaces import Room, Shape
from restore_env.envs.stepping import run

_run = without_dispatch(run)
_REBUILT = ("turn", "actions", "progress", "flat", "masks", "_everyone", "_stacks", "_works", "_common", "_limits")
"""The attributes that `_bind` makes, since they are locks or hold addresses."""


class Batch:
    """`actions`, `progress`, `flat`, `masks` and `links` have a row per member, padded to the env's spaces.

    Compiled code checks no index, so every one is checked here. A caller holds `turn` for the length of a call, and
    may then have several threads advance or restart different members.
    """

    def __init__(self, source: Source, size: int) -> None:
        self.source, self.size, self.shape = source, size, Shape(source.room, source.settings)
        self.links = {key: np.full((size, *own), -1) for key, own in self.shape.links.items()}
        self._rows, self._members, self._warned = self.shape.new_rows(size), dict[int, Member](), False
        self._telling = EVENT_CLUE | REFUSAL_CLUE if source.blurs else EVENT_CLUE if source.may_hide else 0
        """The kinds of step that can tell of something hidden."""
        self._is_ready = False
        """Whether every member can begin again with the arrays that it has."""
        self._bind()
        self.restart(self._everyone)
        self._is_ready = not (source.varies or source.may_hide or self.shape.needs_overview)

    def _bind(self) -> None:
        shape, rows = self.shape, self._rows
        for feature in [*shape.compiled_features, *["forecasts"] * self.source.may_hide]:
            load_feature(feature)
        self.turn, self._everyone, self._limits = threading.Lock(), np.arange(self.size), np.array(shape.action_limits)
        self.actions, self.progress, self.flat, self.masks = (
            rows.action,
            rows.progress[:, 0],
            rows.observation,
            rows.mask,
        )
        self._stacks: list[Any] = [*(kind.stack(self.size) for kind in (Grid, Grid, Guide, Overview, Episode)), rows]
        self._works: dict[int, Works] = {}
        self._common: Works | None = None
        """The works of every member, for as long as they have the same."""
        for at, member in self._members.items():
            self._seat(at, member)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in _REBUILT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind()

    def _seat(self, at: int, member: Member) -> None:
        """Have compiled code find a member's arrays."""
        bundles = member.known, member.drawn.truth.grid, member.guide, member.overview, member.episode
        for stack, bundle in zip(self._stacks, bundles, strict=False):
            if bundle:
                stack.put(at, bundle)
        works = self.source.scratch.works_for(member.sizes, member.drawn.truth.grid, member.drawn.forecast.grid)
        if self.size == 1 or not self._works:
            self._common = works
        elif works is not self._common:
            self._common = None
        self._members[at], self._works[at] = member, works

    def _play(self, at: int, drawn: Drawn) -> None:
        earlier, grid = self._members.get(at), drawn.forecast.grid
        hides = drawn.truth is not drawn.forecast or self.source.hides(drawn.forecast.case)
        self._seat(at, Member.playing(drawn, self.shape, earlier, hides=hides))
        if earlier is None or earlier.drawn.forecast is not drawn.forecast:
            self.flat[at], ends = 0, np.stack([grid.lines["from_bus"], grid.lines["to_bus"]], 1)
            buses = ends, grid.loads["bus"], grid.units["bus"], grid.batteries["bus"]
            for links, own in zip(self.links.values(), buses, strict=True):
                links[at], links[at, : len(own)] = -1, own

    def _run(self, members: Array, order: int) -> None:
        knowns, truths, guides, overviews, episodes, rows = self._stacks
        if works := self._common:
            _run(knowns, truths, guides, overviews, episodes, rows, *works.pair, members, order)
            return
        by_shape = defaultdict(list)
        for at in members.tolist():
            by_shape[self._works[at]].append(at)
        for works, own in by_shape.items():
            _run(knowns, truths, guides, overviews, episodes, rows, *works.pair, np.array(own), order)

    def member(self, at: int) -> Member:
        return self._members[at]

    def work(self, at: int) -> Work:
        """The scratch space that holds the outcome of the last step that this thread made for such a member."""
        return self._works[at].pair[0]

    def restart(self, members: Array, seeds: list[Seeds] | None = None) -> None:
        """Begin the episodes of `members` again, on what their `seeds` draw, or else on the source's plain case."""
        members = self._everyone[members]
        for index, at in enumerate(members.tolist()) if seeds or not self._is_ready else ():
            self._play(at, self.source.draw(seeds[index]) if seeds else self.source.plain)
        self._run(members, START)

    def has_room_for(self, case: Case) -> bool:
        """An env for one case takes only as many elements as that has."""
        needed, room = Room.for_cases([case]), self.shape.room
        if self.shape.settings.row.for_one_case and len(self.source.cases) == 1:
            return needed._replace(seats=1) == room
        return all(map(operator.le, needed._replace(seats=1) if self.shape.settings.row.for_one_case else needed, room))

    def resume(self, at: int, state: State, scaled_by: Case | None = None) -> None:
        """Put a member in `state`, as if its case were true. In an env for one case, `scaled_by` replaces that."""
        compiled, values = unpack(state)
        earlier, last_way = self._members[at].drawn, self._members[at].last_way
        if compiled is not earlier.forecast and not self.has_room_for(state.case):
            mend = "Give the env, or the Policy as its base, a case like it."
            raise InputError(f"this env has no room for {state.case.name}. {mend}")
        base = earlier.scaled_by
        if base and scaled_by and scaled_by is not base.case:
            base = CompiledCase(scaled_by)
        self._is_ready = False
        self._play(at, Drawn(compiled, compiled, base))
        self._members[at].episode.real[:] = values
        self._members[at].last_way = last_way  # a policy that plays as a planner is resumed at every step
        self._run(self._everyone[[at]], RESUME)

    def set_actions(self, actions: Any) -> None:
        """Store one action per member, refusing any outside the action space."""
        given, target = np.asarray(actions), self.actions
        if given.size == target.size and given.dtype.kind in "iuf":
            given = given.reshape(target.shape)
            whole = given.dtype.kind != "f" or (given == np.floor(given)).all()
            if len(given) == 1:  # numpy's comparisons would be a seventh of a single env's step
                row = given[0].tolist()
                within = min(row) >= 0 and all(map(operator.lt, row, self.shape.action_limits))
            else:
                within = ((given >= 0) & (given < self._limits)).all()
            if whole and within:
                target[:] = given
                return
        raise InputError(f"the action {actions!r} is not in the space {self.shape.action_space()}.")

    def advance(self, first: int, last: int, *, decode: bool = True) -> None:
        """Apply the stored actions of a range of members, or without `decode` their episodes' moves."""
        self._take(self._everyone[first:last], DECODE if decode else AS_MOVED)

    def advance_some(self, members: Array) -> None:
        self._take(self._everyone[members], DECODE)

    def choose_only(self, at: int) -> None:
        """Apply one member's action, for a caller that wants the whole step's move and resumes afterwards."""
        self._take(self._everyone[[at]], CHOOSE)

    def _take(self, members: Array, order: int) -> None:
        self._run(members, order)
        if self.shape.looks_ahead:
            for at in members[self.progress["proposal"][members] != 0].tolist():
                if not self._members[at].passes_review(self._works[at].pair[1]):
                    self._run(self._everyone[[at]], VETO)
                elif order == CHOOSE:
                    self.progress["stepped"][at] = True
                else:
                    self._run(self._everyone[[at]], COMMIT)
        if self._telling:
            for at in members[self.progress["clue"][members] & self._telling != 0].tolist():
                self._members[at].note_clue()

    def warn_of_replaced_choice(self) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(
                'a masked choice was replaced by the first allowed one; info["replaced"] marks each. Pass '
                "action_masks= to predict, and evaluate with sb3_contrib's MaskableEvalCallback.",
                stacklevel=3,
            )

    def observations(self, members: Any = ...) -> Any:
        """Copies, of one member or of all."""
        if self.shape.is_flat:
            return self.flat[members].copy()
        islands = np.full((self.size, self.shape.room.buses), -1)
        for at in np.atleast_1d(self._everyone[members]).tolist():
            own = self._members[at].drawn.forecast.islands(self._members[at].episode.state)
            islands[at, : len(own)] = own
        parts = {kind: self.shape.table(self.flat, kind) for kind in self.shape.rows} | self.links
        parts |= {"grid": parts["grid"][:, 0], "bus_island": islands, "action_mask": self.masks.astype(np.int8)}
        return {key: array[members].copy() for key, array in sorted(parts.items()) if array.size}

    def state(self, at: int) -> State:
        return self._members[int(self._everyone[at])].state

    def redraw(self, random: np.random.Generator) -> None:
        """Give each running episode that hides something a new truth."""
        for at, member in sorted(self._members.items()):
            if member.learning and member.episode.real[END] == RUNNING:
                member.redraw(self.work(at), random, surprises=self.shape.settings.surprises)
                self._seat(at, member)

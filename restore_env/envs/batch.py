"""A batch of episodes on one case and its scenarios: what the single and the batch env share."""

import copy
import operator
import threading
import warnings
from typing import Any, NamedTuple

import numpy as np

from restore_env._arrays import layout
from restore_env._arrays.build import build_grid
from restore_env._arrays.grid import VARIED, Grid, new_move, state_size
from restore_env._arrays.work import MEMO_ENTRIES, Work, build_work, new_memo
from restore_env._basics.errors import InputError
from restore_env._basics.schema import check_format
from restore_env._compiling.jit import Array
from restore_env._play.compiled_case import CompiledCase
from restore_env._play.evidence import Clue
from restore_env._play.knowledge import compiled_as_known
from restore_env._play.redrawing import redraw_truth
from restore_env._play.scenarios import draw_scenario, with_events
from restore_env._play.state import State, unpack
from restore_env.case.risk import has_only_odds
from restore_env.case.whole import Case
from restore_env.envs.layout import EVENT_CLUE, PROGRESS, Episode
from restore_env.envs.settings import Settings, Shape, options_record
from restore_env.envs.stepping import advance, present

_PICKLE_FORMAT = 2
_KEPT = ("progress", "state", "before", "move", "last_move", "action", "observation", "mask")


class Seeds(NamedTuple):
    """What a reset draws from. Without its own seed, a truth goes by its forecast's."""

    scenario: int
    truth: int | None = None


class Choosing:
    """How a batch takes its members' actions."""

    _warned = False
    _action_limits: Array
    actions: Array
    shape: Any

    def set_actions(self, actions: Any) -> None:
        """Store one action per member, refusing any outside the action space."""
        given, target = np.asarray(actions), self.actions
        if given.size == target.size and given.dtype.kind in "iuf":
            given = given.reshape(target.shape)
            whole = given.dtype.kind != "f" or (given == np.floor(given)).all()
            if len(given) == 1:  # numpy's comparisons would be a seventh of a single env's step
                row = given[0].tolist()
                within = min(row) >= 0 and all(map(operator.lt, row, self._action_limits.tolist()))
            else:
                within = ((given >= 0) & (given < self._action_limits)).all()
            if whole and within:
                target[:] = given
                return
        raise InputError(f"the action {actions!r} is not in the space {self.shape.action_space()}.")

    def warn_of_replaced_choice(self) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(
                'a masked choice was replaced by the first allowed one; info["replaced"] marks each. Pass '
                "action_masks= to predict, and evaluate with sb3_contrib's MaskableEvalCallback.",
                stacklevel=3,
            )


class Batch(Choosing):
    """`episodes` holds every member's arrays, and `compiled[i]` the case that member i is playing.

    Where the case has only odds, `truths[i]` is that case with the events that were drawn for it. Masks, shields and
    planners are never shown it.

    Compiled code checks no index, so every one is checked here. Its user holds `turn` for the length of a call.
    """

    def __init__(self, case: Case, settings: Settings, size: int) -> None:
        self.settings, self.size = settings, size
        self.base = CompiledCase(case, settings.trip_hz)
        self.compiled, self.truths = [self.base] * size, [self.base] * size
        self._hides_events, self._clues = has_only_odds(case), list[tuple[Clue, ...]]([()] * size)
        grid = self.base.grid
        self.shape = Shape(grid, settings)
        # Members that all play the case itself share its arrays. Copies for 256 do not fit the processor's cache.
        self._own = VARIED if self.varies or size == 1 else ()
        self.grids = Grid(
            members=size,
            **{name: np.tile(array, (size, 1)) if name in self._own else array for name, array in grid.items()},
        )
        self._true_grids = copy.copy(self.grids) if self._hides_events else self.grids
        self.episodes = Episode(
            members=size,
            options=self._options(grid),
            progress=np.zeros((size, 1), PROGRESS),
            state=np.zeros((size, state_size(grid))),
            before=np.zeros((size, state_size(grid))),
            move=np.tile(new_move(grid), (size, 1)),
            last_move=np.tile(new_move(grid), (size, 1)),
            action=np.zeros((size, 1 if self.shape.sequential else len(self.shape.part_sizes)), np.int64),
            observation=np.zeros((size, self.shape.observation_size), np.float32),
            mask=np.zeros((size, self.shape.mask_size), np.bool_),
            masks_move=np.tile(new_move(grid), (size, 1)),
            masks_after=np.zeros((size, state_size(grid))),
            masks_way_in=np.zeros((size, len(case.buses)), np.int64),
            **{
                f"observation_{key}": np.zeros((size, len(case.buses)))
                for key in ("hops", "heaviest", "total", "stored")
            },
            stepping_asked=np.tile(new_move(grid), (size, 1)),
        )
        self._action_limits = np.array([self.shape.mask_size] if self.shape.sequential else self.shape.part_sizes)
        self.works, self._scaled_by, self.turn = Works(grid), case, threading.Lock()

    def _options(self, scales: Grid) -> Array:
        options = options_record(scales, self.settings)
        options["hides_events"] = self._hides_events
        return options

    def __getstate__(self) -> dict[str, Any]:
        """Only what does not depend on how a case is compiled, so that a later release can open it."""
        keys = "settings", "size", "base", "compiled", "truths", "_clues", "_scaled_by", "_warned"
        cases = {key: getattr(self, key) for key in keys}
        return cases | {"format": _PICKLE_FORMAT, "episodes": {key: getattr(self.episodes, key) for key in _KEPT}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format({"format": state.get("format", 1)}, _PICKLE_FORMAT, "pickled env")
        Batch.__init__(self, state["base"].case, state["settings"], state["size"])
        self._warned = state.get("_warned", False)
        self._scale_by(state["_scaled_by"])
        for member, cases in enumerate(zip(state["compiled"], state.get("truths", state["compiled"]), strict=True)):
            self._use(member, *cases)
        self._clues = state.get("_clues", self._clues)
        for key in _KEPT:
            stored, own = state["episodes"][key], getattr(self.episodes, key)
            for name in stored.dtype.names or [...]:
                own[name] = stored[name]
        self.progress["end"], self.progress["delay"] = self.episodes.state[:, [layout.END, layout.DELAY]].T

    def __deepcopy__(self, memo: dict[int, Any]) -> "Batch":
        """Shares all that never changes, since searches copy an env at every node."""
        twin = Batch.__new__(Batch)
        own = {key: copy.copy(getattr(self, key)) for key in ("grids", "episodes", "compiled", "truths", "_clues")}
        own["_true_grids"] = copy.copy(self._true_grids) if self._hides_events else own["grids"]
        vars(twin).update(vars(self) | own, turn=threading.Lock())
        return twin

    def restart(self, members: Array, scenario_seeds: list[Seeds] | None = None) -> None:
        """Begin the episodes of `members` again, on the scenarios and events that these seeds draw, if any are."""
        work, members = self.works.pair[1], np.arange(self.size)[members]
        if self.varies and scenario_seeds is not None:
            for member, seeds in zip(members.tolist(), scenario_seeds, strict=True):
                self._use(member, *self._draw(seeds.scenario, work))
        present(self.grids, work, self.episodes, members, True)

    def _draw(self, seed: int, work: Work) -> tuple[CompiledCase, CompiledCase]:
        """An episode's case as it is shown, and as it is."""
        shown, split, trip_hz = self.base, self.settings.scenarios, self.base.trip_hz
        if split:
            shown = draw_scenario(shown.case, seed, split, work)
            shown = shown if trip_hz is None else CompiledCase(shown.case, trip_hz)
        if not self._hides_events:
            return shown, shown
        return shown, CompiledCase(with_events(shown.case, seed, split or "train"), trip_hz)

    def redraw(self, random: np.random.Generator) -> None:
        """Draw afresh the events that are still to come in each running episode."""
        for member in np.flatnonzero(self.progress["end"] == layout.RUNNING).tolist() if self._hides_events else ():
            shown, state, clues = self.compiled[member], self.episodes.state[member], self._clues[member]
            seed, work = int(random.integers(2**63)), self.works.pair[1]
            truth = redraw_truth(shown, self.truths[member], work, state, np.zeros_like(state), clues, seed)
            self._use(member, shown, truth)
            self._clues[member] = clues

    def fits(self, state: State) -> bool:
        """Whether `state` is of this batch's case, or of one that differs from it as a scenario does."""
        ours, theirs = self.base.grid, unpack(state)[0].grid
        same_pattern = all(
            np.array_equal(array, getattr(theirs, name))
            if name not in VARIED
            else len(array) == len(getattr(theirs, name))
            for name, array in ours.items()
        )
        same_pattern &= all(
            ours.spec[key] == theirs.spec[key]
            for key in ("banded", "ac_dispatch", "ac_rated", "state_size", "move_size")
        )
        return same_pattern and np.isinf(ours.spec[0]["lowest_rating_mw"]) == np.isinf(
            theirs.spec[0]["lowest_rating_mw"]
        )

    def resume(self, member: int, state: State, scaled_by: Case | None) -> None:
        """Put a member in `state`, of this batch's case. `scaled_by` replaces that as the observation's scale."""
        self._scale_by(scaled_by or self._scaled_by)
        compiled, values = unpack(state)
        if compiled is not self.compiled[member] and not self.fits(state):
            raise InputError(
                f"this state is of {state.case.name}, not of {self.base.case.name}. Reset on its case first."
            )
        self._use(member, compiled, compiled)
        self.episodes.state[member] = values
        present(self.grids, self.works.pair[1], self.episodes, np.arange(self.size)[[member]], False)

    def _scale_by(self, case: Case) -> None:
        if case is not self._scaled_by:
            self.episodes.options[:], self._scaled_by = self._options(build_grid(case)), case

    def _use(self, member: int, compiled: CompiledCase, truth: CompiledCase) -> None:
        self.compiled[member], self.truths[member], self._clues[member] = compiled, truth, ()
        for name in self._own:
            getattr(self.grids, name)[member] = getattr(compiled.grid, name)
            if self._hides_events:
                getattr(self._true_grids, name)[member] = getattr(truth.grid, name)

    def advance(self, first: int, last: int, *, decode: bool = True) -> Work:
        """Apply the stored actions of some members. Returns the scratch space that holds the last outcome."""
        (work, aside), episodes, first = self.works.pair, self.episodes, max(first, 0)
        advance(self.grids, self._true_grids, work, aside, episodes, first, min(last, self.size), decode)
        if self._hides_events:
            for member in (first + np.flatnonzero(self.progress["clue"][first:last] & EVENT_CLUE)).tolist():
                self._clues[member] += (Clue(episodes.before[member].copy(), episodes.last_move[member].copy()),)
        return work

    @property
    def actions(self) -> Array:  # type: ignore[override]
        return self.episodes.action

    @property
    def progress(self) -> Array:
        return self.episodes.progress[:, 0]

    @property
    def masks(self) -> Array:
        return self.episodes.mask

    @property
    def varies(self) -> bool:
        return self.settings.scenarios is not None or self._hides_events

    def observations(self, members: Any = ...) -> Array:
        """Copies, of one member or of all."""
        return self.episodes.observation[members].copy()

    def next_seeds(self, random: np.random.Generator) -> Seeds:
        return Seeds(int(random.integers(2**63)))

    def state(self, member: int) -> State:
        """As it is known: its case has the events that have happened, and none of those to come."""
        known, values = self.compiled[member], self.episodes.state[member]
        if self._clues[member]:
            known = compiled_as_known(known, self.truths[member], np.zeros_like(values), values)
        return State(known, values)


class Works(threading.local):
    """Two scratch spaces per thread, with one memo between them. Copies of an env share them."""

    def __init__(self, grid: Grid, memo_entries: int = MEMO_ENTRIES) -> None:
        memo = new_memo(memo_entries)
        self.pair = build_work(grid, memo=memo), build_work(grid, memo=memo)

"""A batch of episodes of v1 or v2, which may be on grids of different shapes."""

import copy
import math
import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from restore_env._aids.fallback.guide import Guide, build_guide, longest_startup, share_before
from restore_env._aids.learning import learn
from restore_env._arrays.grid import Grid, new_move
from restore_env._arrays.layout import END, RUNNING
from restore_env._arrays.work import Work, build_work, new_memo
from restore_env._basics.errors import InputError
from restore_env._basics.schema import check_format
from restore_env._compiling.jit import Array
from restore_env._compiling.linking import load_feature
from restore_env._play.compiled_case import CompiledCase
from restore_env._play.evidence import Clue
from restore_env._play.knowledge import as_seen, compiled_as_known
from restore_env._play.redrawing import redraw_truth
from restore_env._play.state import State, unpack
from restore_env.case.whole import Case
from restore_env.envs.batch import Choosing, Seeds
from restore_env.envs.layout import EVENT_CLUE, OPTIONS, PROGRESS, REFUSAL_CLUE, Episode
from restore_env.envs.settings import Shape, options_record
from restore_env.envs.v1.answers import keep_answers, recall_answers
from restore_env.envs.v1.layout import (
    AREA,
    AS_MOVED,
    CHOOSE,
    COMMIT,
    DECODE,
    FEATURES,
    OUTLOOK,
    PATH,
    PROSPECT,
    RESUME,
    ROOM,
    ROUTE,
    STAKES,
    START,
    VETO,
    Member,
)
from restore_env.envs.v1.settings import Room, SettingsV1, ShapeV1
from restore_env.envs.v1.shield import LastWay, Review
from restore_env.envs.v1.source import Drawn, Source
from restore_env.envs.v1.stepping import run

_PICKLE_FORMAT = 1
_MEMO_ENTRIES = 2**18
"""For the whole batch. Each member has its own share, so that threads need no lock."""
_MOST_TRIES = 32
"""Ways to complete a step that a mask tries, on a grid too large to try all."""
_COMPILED_PARTS = {1: ("large", "forecasts"), 2: ("large", "forecasts", "sources", "v2")}
_TRUE_STATES = ("real", "real_before", "learned")
"""A member's arrays that are as long as a state of its truth."""
_KEPT = {
    "episode": ("state", "before", "move", "last_move", "mask"),
    "member": (*_TRUE_STATES, "vetoed", "loads_vetoed"),
}


class _Prepared(NamedTuple):
    shape: tuple[Any, ...]
    guide: Guide
    options: Array
    scales: dict[str, float]
    share_before: Array


@dataclass
class _Place:
    """One member's bundles. All but `known` can serve any grid of the same shape."""

    drawn: Drawn
    shape: tuple[Any, ...]
    known: Grid
    works: tuple[Work, Work]
    guide: Guide
    episode: Episode
    member: Member
    clues: tuple[Clue, ...] = ()

    def kept(self) -> dict[str, dict[str, Array]]:
        """Copies of the arrays from which an episode can be taken up again."""
        return {kind: {key: getattr(getattr(self, kind), key).copy() for key in keys} for kind, keys in _KEPT.items()}


class BatchV1(Choosing):
    """`flat`, `masks` and `links` have a padded row per member. Every index is checked here.

    With `one_thread` the members share what has been simulated, and must not be advanced side by side.
    """

    def __init__(self, source: Source, settings: SettingsV1, size: int, *, one_thread: bool = False) -> None:
        self._memo = new_memo() if one_thread else None
        self.source, self.settings, self.size, self.turn = source, settings, size, threading.Lock()
        self.shape = shape = ShapeV1(source.room, settings)
        self.varies = source.varies
        self._last_ways: dict[int, LastWay] = {}
        eventful = any(map(source.hides, source.cases)) if source.cases else settings.version > 1
        self._telling = EVENT_CLUE | REFUSAL_CLUE if source.blurs else EVENT_CLUE if eventful else 0
        """The kinds of step that can tell of something hidden."""
        self._action_limits = np.array([shape.mask_size] if shape.sequential else shape.part_sizes)
        self.actions = np.zeros((size, len(self._action_limits)), np.int64)
        self.flat, self.masks = (
            np.zeros((size, shape.observation_size), np.float32),
            np.zeros((size, shape.mask_size), np.bool_),
        )
        self.progress = np.zeros(size, PROGRESS)
        self.links = {key: np.full((size, *own), -1) for key, own in shape.links.items()}
        self._stacks: tuple[Any, ...] = (
            Grid.stack(size),
            Grid.stack(size),
            Work.stack(2 * size),
            Guide.stack(size),
            Episode.stack(size),
            Member.stack(size),
        )
        self._places: dict[int, _Place] = {}
        for feature in _COMPILED_PARTS[settings.version]:
            load_feature(feature)

    def _build(self, at: int, drawn: Drawn, shape: tuple[Any, ...]) -> _Place:
        grid, room = drawn.forecast.grid, np.zeros(1, ROOM)
        memo = new_memo(min(max(_MEMO_ENTRIES // self.size, 256), 2**14)) if self._memo is None else self._memo
        own, states, buses = Shape(grid, self.settings.shared()), drawn.forecast.state_size, len(grid.bus_order)
        for key, count in self.shape.room._asdict().items():
            room[key] = count
        for kind, (first, _, width) in self.shape.rows.items():
            room[f"{kind}_first"], room[f"{kind}_width"] = first, width
        room["lazy"], room["ahead"] = self.settings.shield in ("lazy", "ahead"), self.settings.shield == "ahead"
        room["mask_first"], room["version"] = self.shape.mask_first, self.settings.version
        episode = Episode(
            members=1,
            options=np.zeros(1, OPTIONS),
            progress=self.progress[at : at + 1],
            mask=np.zeros(own.mask_size, np.bool_),
            masks_way_in=np.zeros(buses, np.int64),
            action=np.zeros(0, np.int64),
            observation=np.zeros(0, np.float32),
            **{key: np.zeros(states) for key in ("state", "before", "masks_after")},
            **{key: new_move(grid) for key in ("move", "last_move", "masks_move", "stepping_asked")},
            **{f"observation_{key}": np.zeros(0) for key in ("hops", "heaviest", "total", "stored")},
        )
        member = Member(
            members=1,
            room=room,
            action=self.actions[at],
            observation=self.flat[at],
            mask=self.masks[at],
            routes=np.zeros(buses, ROUTE),
            areas=np.zeros(len(grid.origins), AREA),
            flow_mw=np.zeros(len(grid.lines)),
            angle=np.zeros(buses),
            trial_move=new_move(grid),
            **{key: np.zeros((buses, 4)) for key in ("behind", "costs")},
            trial_state=np.zeros(states),
            outlooks=np.zeros(len(grid.origins), OUTLOOK),
            prospects=np.zeros(buses, PROSPECT),
            **{key: np.zeros((len(STAKES), buses)) for key in ("stakes", "densities")},
            paths=np.zeros(buses, PATH),
            tree_order=np.zeros(buses, np.int64),
            loading=np.zeros(len(grid.lines)),
            share_before=np.zeros(len(grid.loads)),
            proposed=np.zeros(states),
            waited=np.zeros(states),
            vetoed=np.zeros(len(grid.units), np.bool_),
            loads_vetoed=np.zeros(1, np.bool_),
            **{key: np.zeros(drawn.truth.state_size) for key in _TRUE_STATES},
        )
        works = build_work(drawn.truth.grid, memo=memo), build_work(grid, memo=memo)
        return _Place(drawn, shape, grid, works, _prepared(drawn.forecast, self.settings).guide, episode, member)

    def _use(self, at: int, drawn: Drawn) -> None:
        shape, guide, options, scales, shares = _prepared(drawn.forecast.first_told or drawn.forecast, self.settings)
        place, shape = self._places.get(at), (*shape, drawn.forecast.state_size, drawn.truth.state_size)
        moved = place is None or place.drawn.forecast is not drawn.forecast
        carries = moved and self._memo is None and self.source.repeats
        if place and carries:
            keep_answers(place.drawn.forecast, place.works[0].memo_answers)
        if place is None or place.shape != shape:
            place = self._places[at] = self._build(at, drawn, shape)
        if carries:
            recall_answers(drawn.forecast, place.works[0].memo_answers)
        grid, place.drawn, place.clues = drawn.forecast.grid, drawn, ()
        place.known = grid if drawn.truth is drawn.forecast else copy.copy(grid)
        place.guide, place.episode.options[:], place.member.learned[:], self.flat[at] = copy.copy(guide), options, 0, 0
        for key, value in scales.items():
            place.member.room[key] = value
        place.member.share_before[:] = shares
        ends = np.stack([grid.lines["from_bus"], grid.lines["to_bus"]], 1)
        for links, own in zip(
            self.links.values(), (ends, grid.loads["bus"], grid.units["bus"], grid.batteries["bus"]), strict=True
        ):
            links[at], links[at, : len(own)] = -1, own
        knowns, truths, works, guides, episodes, members = self._stacks
        for stack, bundle in (
            (knowns, place.known),
            (truths, drawn.truth.grid),
            (guides, place.guide),
            (episodes, place.episode),
            (members, place.member),
        ):
            stack.put(at, bundle)
        for half, work in enumerate(place.works):
            works.put(2 * at + half, work)

    def _run(self, members: Array, order: int) -> None:
        knowns, truths, works, guides, episodes, own = self._stacks
        run(knowns, truths, works, guides, episodes, own, np.arange(self.size)[members], order)

    def next_seeds(self, random: np.random.Generator) -> Seeds:
        return self.source.next_seeds(random)

    def restart(self, members: Array, seeds: list[Seeds] | None = None) -> None:
        """Without `seeds`, on the cases that they have."""
        plain = self.source.plain() if seeds is None and len(self._places) < self.size else None
        for index, at in enumerate(np.arange(self.size)[members].tolist()):
            self._use(at, self.source.draw(seeds[index]) if seeds else plain or self._places[at].drawn)
            self._last_ways.pop(at, None)
        self._run(members, START)

    def has_room_for(self, case: Case) -> bool:
        return all(count <= most for count, most in zip(Room.for_cases([case]), self.shape.room, strict=True))

    def resume(self, at: int, state: State) -> None:
        """Put a member in `state`, as if its forecast were true."""
        compiled, values = unpack(state)
        if not self.has_room_for(state.case):
            mend = "Give the env, or the Policy as its base, a case as large."
            raise InputError(f"{state.case.name} is larger than this env has room for. {mend}")
        self._use(at, Drawn(compiled, compiled))
        self._places[at].known = copy.copy(compiled.grid)
        self._stacks[0].put(at, self._places[at].known)
        self._places[at].member.real[:] = values
        self._run(np.array([at]), RESUME)

    def advance(self, first: int, last: int, *, decode: bool = True) -> None:
        self._take(np.arange(max(first, 0), min(last, self.size)), DECODE if decode else AS_MOVED)

    def advance_some(self, members: Array) -> None:
        self._take(np.arange(self.size)[members], DECODE)

    def _take(self, members: Array, order: int) -> None:
        self._run(members, order)
        if self.settings.shield == "ahead":
            self._review(members, order)
        if self._telling:
            for at in members[self.progress["clue"][members] & self._telling != 0].tolist():
                place = self._places[at]
                place.clues += (Clue(place.member.real_before.copy(), place.episode.last_move.copy()),)

    def _review(self, members: Array, order: int) -> None:
        for at in members[self.progress["proposal"][members] != 0].tolist():
            place = self._places[at]
            guide, last_way = _fallback(place.drawn.forecast), self._last_ways.setdefault(at, LastWay())
            review = Review(place.known, place.works[1], guide, place.episode, place.member, last_way)
            if not review.lets_through():
                self._run(np.array([at]), VETO)
            elif order == CHOOSE:
                self.progress["stepped"][at] = True
            else:
                self._run(np.array([at]), COMMIT)

    def choose_only(self, at: int) -> None:
        """Apply one member's action, for a caller that wants the whole step's move and resumes afterwards."""
        self._take(np.array([at]), CHOOSE)

    def place(self, at: int) -> _Place:
        return self._places[at]

    def observations(self, members: Any = ...) -> Any:
        """Copies, of one member or of all."""
        if self.settings.observation == "flat":
            return self.flat[members].copy()
        islands = np.full((self.size, self.shape.room.buses), -1)
        for at in np.atleast_1d(np.arange(self.size)[members]).tolist():
            own = self._places[at].drawn.forecast.islands(self._places[at].episode.state)
            islands[at, : len(own)] = own
        parts = {kind: self.shape.table(self.flat, kind) for kind in FEATURES} | self.links
        parts |= {"grid": parts["grid"][:, 0], "bus_island": islands, "action_mask": self.masks.astype(np.int8)}
        return {key: array[members].copy() for key, array in sorted(parts.items()) if array.size}

    def state(self, at: int) -> State:
        """As it is known."""
        place = self._places[at]
        forecast, truth = place.drawn
        if truth is not forecast:
            forecast = compiled_as_known(forecast, truth, place.member.learned, place.member.real)
        return as_seen(forecast, place.episode.state, place.member.real)

    def redraw(self, random: np.random.Generator) -> None:
        """Give each running episode a new truth, which fits all that it has shown."""
        for at, place in sorted(self._places.items()):
            (forecast, truth), member, arrays = place.drawn, place.member, place.kept()
            if member.real[END] != RUNNING or (truth is forecast and not self.source.hides(forecast.case)):
                continue
            seen = place.works[0], member.real, member.learned, place.clues
            truth = redraw_truth(forecast, truth, *seen, int(random.integers(2**63)), surprises=self.settings.surprises)
            own = {
                key: array[: truth.state_size] if key in _TRUE_STATES else array
                for key, array in arrays["member"].items()
            }
            # Other lines and weights give the same state another score.
            learn(copy.copy(truth.grid), truth.grid, own["real"].copy(), own["real"], own["learned"].copy())
            shown = self.progress[at].copy(), self.flat[at].copy(), self.masks[at].copy()
            self._take_up(at, Drawn(forecast, truth), arrays | {"member": own}, place.clues)
            self.progress[at], self.flat[at], self.masks[at] = shown

    def _take_up(self, at: int, drawn: Drawn, arrays: dict[str, dict[str, Array]], clues: tuple[Clue, ...]) -> None:
        """Put a member where `_Place.kept` found it. Its progress, observation and mask are the caller's to set."""
        self._use(at, drawn)
        place, (known, truth) = self._places[at], drawn
        place.episode.state[:], place.member.learned[:] = arrays["episode"]["state"], arrays["member"]["learned"]
        place.member.real[:] = arrays["member"]["real"]
        if truth is not known:
            known = compiled_as_known(known, truth, place.member.learned, place.member.real, with_events=False)
        place.known, place.clues = copy.copy(known.grid), clues
        self._stacks[0].put(at, place.known)
        self._run(np.array([at]), RESUME)
        for kind, own in arrays.items():
            for key, array in own.items():
                getattr(getattr(place, kind), key)[:] = array

    def __getstate__(self) -> dict[str, Any]:
        """Only what does not depend on how a case is compiled, so that a later release can open it."""
        places = [place for _, place in sorted(self._places.items())]
        own = {key: getattr(self, key) for key in ("source", "settings", "progress", "flat", "masks", "_warned")}
        return own | {
            "format": _PICKLE_FORMAT,
            "members": [(*place.drawn, place.kept()) for place in places],
            "clues": [place.clues for place in places],
            "last_ways": {at: vars(way).copy() for at, way in self._last_ways.items()},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format({"format": state["format"]}, _PICKLE_FORMAT, "pickled env")
        BatchV1.__init__(self, state["source"], state["settings"], len(state["members"]))
        self._last_ways = {at: LastWay(**way) for at, way in state.get("last_ways", {}).items()}
        for at, (forecast, truth, arrays) in enumerate(state["members"]):
            self._take_up(at, Drawn(forecast, truth), arrays, state["clues"][at] if "clues" in state else ())
        for name in state["progress"].dtype.names:
            self.progress[name] = state["progress"][name]
        self.flat[:], self.masks[:], self._warned = state["flat"], state["masks"], state["_warned"]


def _prepared(forecast: CompiledCase, settings: SettingsV1) -> _Prepared:
    """It is kept with the case, since a pool uses it again."""
    if settings not in forecast.prepared:
        grid, options = forecast.grid, options_record(forecast.grid, settings.shared())
        shape = (
            *(len(array) for _, array in grid.items()),
            *grid.spec[["state_size", "move_size", "large", "ac_dispatch", "ac_rated"]].item(),
        )
        options["most_tries"] = _MOST_TRIES * (len(grid.units) * len(grid.loads) > 2 * _MOST_TRIES)
        guide = build_guide(grid)
        guide.settings["longest_rest"] = 1  # so that each step's limit is found afresh, and the observation is Markov
        scales = {"load_mw": options["served_mw"].item(), "startup_steps": max(longest_startup(grid), 1)}
        shape = (*shape, math.isinf(grid.spec["lowest_rating_mw"].item()))
        forecast.prepared[settings] = _Prepared(shape, guide, options, scales, share_before(grid.loads))
    return forecast.prepared[settings]


def _fallback(forecast: CompiledCase) -> Guide:
    first = forecast.first_told or forecast
    if "fallback" not in first.prepared:
        first.prepared["fallback"] = build_guide(first.grid)
    return first.prepared["fallback"]

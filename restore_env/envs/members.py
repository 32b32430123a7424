"""One episode of a batch: the case that it plays, and its arrays."""

import copy
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.work import Work
from restore_env._engine.queries.learning import learn
from restore_env._greedy.guide import Guide, build_guide, share_before
from restore_env._jit.jit import Array
from restore_env._jit.linking import load_feature
from restore_env._play.compiled_case import CompiledCase
from restore_env._play.evidence import Clue
from restore_env._play.knowledge import as_seen, compiled_as_known
from restore_env._play.state import State
from restore_env._scenarios.redrawing import redraw_truth
from restore_env.envs.layout import Episode, build_episode
from restore_env.envs.observations.layout import Overview, build_overview
from restore_env.envs.observations.paper import sum_up_buses
from restore_env.envs.settings import options_record
from restore_env.envs.shield.review import LastWay, Review
from restore_env.envs.source import Drawn
from restore_env.envs.spaces import Shape, choice_sizes

_TRUE_STATES = ("real", "real_before", "learned")


def _kept(compiled: CompiledCase, key: Any, make: Any) -> Any:
    """What is made from a case's grid is kept with the case, since a pool of scenarios uses it again."""
    compiled = compiled.first_told or compiled
    if key not in compiled.prepared:
        compiled.prepared[key] = make(compiled.grid)
    return compiled.prepared[key]


def _lengths(grid: Grid) -> tuple[Any, ...]:
    spec = grid.spec[["state_size", "move_size", "large", "ac_dispatch", "ac_rated"]].item()
    return *(len(array) for _, array in grid.items()), *spec, math.isinf(grid.spec["lowest_rating_mw"].item())


def _sizes_of(drawn: Drawn, hides: bool) -> tuple[Any, ...]:
    """Episodes with equal sizes can use the same arrays."""
    return _kept(drawn.forecast, "lengths", _lengths), drawn.forecast.state_size, drawn.truth.state_size, hides


class _Surveying(NamedTuple):
    guide: Guide
    share_before: Array


def _surveying(grid: Grid) -> _Surveying:
    guide = build_guide(grid)
    guide.settings["longest_rest"] = 1  # so that each step's limit is found afresh, and the observation is Markov
    return _Surveying(guide, share_before(grid.loads))


@dataclass
class Member:
    """`guide` and `overview` are there only if the columns or the shield need them."""

    drawn: Drawn
    sizes: tuple[Any, ...]
    episode: Episode
    learning: Grid | None
    """Where a truth is hidden: the forecast's grid, with what has been learned."""
    guide: Guide | None = None
    overview: Overview | None = None
    clues: tuple[Clue, ...] = ()
    """The steps that have shown something of the truth."""
    last_way: LastWay = field(default_factory=LastWay)

    @classmethod
    def playing(cls, drawn: Drawn, shape: Shape, earlier: "Member | None", *, hides: bool) -> "Member":
        """A member that is yet to be started or resumed. It takes over the arrays of an `earlier` one that fit."""
        grid, sizes, settings = drawn.forecast.grid, _sizes_of(drawn, hides), shape.settings
        if earlier and earlier.sizes == sizes:
            episode, overview = earlier.episode, earlier.overview
        else:
            counts = tuple(map(len, drawn.forecast.records.values()))
            episode = build_episode(
                grid, drawn.truth.state_size if hides else None, choice_sizes(counts, 1, settings)[1]
            )
            overview = build_overview(grid) if shape.needs_overview else None
        episode.options[:] = _kept(
            drawn.scaled_by or drawn.forecast, shape.key, lambda own: options_record(own, settings)
        )
        member = cls(drawn, sizes, episode, copy.copy(grid) if hides else None, None, overview)
        if shape.needs_paper_columns:
            sum_up_buses(grid, episode)
        if hides:
            load_feature("forecasts")
            episode.options["hides"], episode.learned[:] = True, 0
        if overview:
            guide, overview.share_before[:] = _kept(drawn.forecast, "surveying", _surveying)
            member.guide = copy.copy(guide)
        return member

    @property
    def known(self) -> Grid:
        return self.learning or self.drawn.forecast.grid

    @property
    def state(self) -> State:
        """As it is known: its case has the events that have happened, and none of those to come."""
        known, truth, episode = self.drawn.forecast, self.drawn.truth, self.episode
        if truth is not known:
            known = compiled_as_known(known, truth, episode.learned, episode.real)
        return as_seen(known, episode.state, episode.real)

    def note_clue(self) -> None:
        self.clues += (Clue(self.episode.real_before.copy(), self.episode.last_move.copy()),)

    def passes_review(self, work: Work) -> bool:
        """Whether the shield that looks ahead lets the step through that is waiting for it."""
        assert self.overview
        guide = _kept(self.drawn.forecast, "fallback", build_guide)
        return Review(self.known, work, guide, self.episode, self.overview, self.last_way).lets_through()

    def redraw(self, work: Work, random: np.random.Generator, *, surprises: bool) -> None:
        """Take a new truth, which fits all that the episode has shown."""
        forecast, episode, seed = self.drawn.forecast, self.episode, int(random.integers(2**63))
        seen = work, episode.real, episode.learned, self.clues
        truth = redraw_truth(forecast, self.drawn.truth, *seen, seed, surprises=surprises)
        arrays = dict(episode.items()) | {key: getattr(episode, key)[: truth.state_size].copy() for key in _TRUE_STATES}
        # Other lines and weights give the same state another score.
        learn(copy.copy(truth.grid), truth.grid, arrays["real"].copy(), arrays["real"], arrays["learned"].copy())
        self.drawn, self.episode = self.drawn._replace(truth=truth), Episode(members=1, **arrays)
        self.sizes = _sizes_of(self.drawn, True)

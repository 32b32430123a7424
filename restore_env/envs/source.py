"""Where an env's episodes come from: one case, several, or the generator."""

import functools
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from restore_env._basics.errors import InputError
from restore_env._engine.arrays.work import MEMO_ENTRIES
from restore_env._play.compiled_case import CompiledCase
from restore_env._scenarios.grids import GENERATED, check_buses, draw_grid, most_elements
from restore_env._scenarios.variations import draw_scenario, draw_truth
from restore_env.case.forecast import check_forecast
from restore_env.case.risk import has_events, has_odds, has_only_odds, without_events
from restore_env.case.whole import Case
from restore_env.envs.scratch import Scratch, Works
from restore_env.envs.settings import Settings
from restore_env.envs.spaces import Room
from restore_env.files.case_file import load_case
from restore_env.files.text import PathLike

Cases = Case | PathLike | Sequence[Case | PathLike]
_MOST_KEPT = 4096
_MEMO_ENTRIES_OF_A_POOL = 2**19
"""Simulations that a thread remembers where scenarios come again: a thousand for each of the default pool."""


class Seeds(NamedTuple):
    """What a reset draws from. Without its own seed, a truth goes by its forecast's."""

    scenario: int
    truth: int | None = None


class Drawn(NamedTuple):
    """An episode's case as it is shown, and as it is. Its scales are those of `scaled_by`, or else of the first."""

    forecast: CompiledCase
    truth: CompiledCase
    scaled_by: CompiledCase | None = None


class Source:
    """Drawing a scenario costs a greedy plan, so the last ones drawn are kept."""

    def __init__(
        self, cases: Cases, settings: Settings, forecast: Case | PathLike | None, buses: Sequence[int] | None
    ) -> None:
        self.settings, self._buses, self.forecast = settings, check_buses(buses), forecast and load_case(forecast)
        generated, given = (
            isinstance(cases, str) and cases == GENERATED,
            [cases] if isinstance(cases, Case | str | os.PathLike) else cases,
        )
        self.cases = [] if generated else [load_case(case) for case in given]
        if not (generated or self.cases):
            raise InputError("case: the list is empty. Give at least one.")
        if buses is not None and not generated:
            raise InputError(f"buses: it sizes generated grids. Give case={GENERATED!r}, or leave it out.")
        if self.forecast and (len(self.cases) != 1 or settings.scenarios or settings.surprises):
            raise InputError("forecast: it belongs to one true case. Give one, with no scenarios and no surprises.")
        if self.forecast:
            check_forecast(self.cases[0], self.forecast, settings.forecast_error)
        self.room = (
            Room.for_cases(self.cases) if self.cases else Room(*most_elements(self._buses[1], settings.row.generator))
        )
        drawn = settings.scenarios or ((settings.forecast_error or settings.surprises) and not self.forecast)
        self.varies = bool(drawn) or len(self.cases) != 1 or self._draws_truth(self.cases[0])
        self._is_varied = bool(drawn or generated)
        self._pool = settings.scenario_pool if self._is_varied else len(self.cases)
        self.scratch = Scratch(_MEMO_ENTRIES_OF_A_POOL if self._is_varied and self._pool else MEMO_ENTRIES)
        self.may_hide = self.blurs or self._draws_events(None) if generated else any(map(self.hides, self.cases))
        unvaried = self.cases if settings.row.for_one_case or settings.scenarios else []
        self._unvaried = [CompiledCase(case, None, settings.forecast_error) for case in unvaried]
        self._keep()

    def _draws_events(self, case: Case | None) -> bool:
        """For `case`, or with none for any that may come. Events that a case states in plain sight are kept."""
        if self.settings.row.hides_stated_events:
            return case is None or has_odds(case)
        return any(map(has_only_odds, self.cases if case is None else [case]))

    def _draws_truth(self, case: Case | None) -> bool:
        return (self.blurs or self._draws_events(case)) and not self.forecast

    def _hides_events(self, case: Case) -> bool:
        return self._draws_events(case) or (self.settings.row.hides_stated_events and has_events(case))

    @functools.cached_property
    def blurs(self) -> bool:
        """Whether a truth may differ from its forecast in more than its events."""
        return bool(self.forecast or self.settings.forecast_error or self.settings.surprises)

    def hides(self, case: Case) -> bool:
        """Whether an episode on `case` has anything that the agent is not shown."""
        return self.blurs or self._hides_events(case)

    def _keep(self) -> None:
        self._kept = functools.lru_cache(min(self._pool or 1, _MOST_KEPT))(self._draw)
        self._drawing: dict[int, Works] = {}
        """By case, where its scenarios are tried. What is simulated there is remembered for their episodes."""

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("_kept", "_drawing")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._keep()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Source":
        return self

    def next_seeds(self, random: np.random.Generator) -> Seeds:
        """A pool's forecasts come again, so their truths need seeds of their own, or they could be learned by heart."""
        if len(self.cases) == 1 and not self._is_varied:
            return Seeds(int(random.integers(2**63)))
        scenario = int(random.integers(self._pool or 2**63))
        return Seeds(scenario, int(random.integers(2**63)) if self._draws_truth(None) and self._pool else None)

    def draw(self, seeds: Seeds) -> Drawn:
        told, settings = (
            self._kept(seeds.scenario if self._is_varied else seeds.scenario % len(self.cases)),
            self.settings,
        )
        if not self._draws_truth(told.truth.case):
            return told
        seed, split = seeds.scenario if seeds.truth is None else seeds.truth, settings.scenarios or "train"
        truth = draw_truth(told.truth.case, seed, split, settings.forecast_error, settings.surprises)
        return told._replace(truth=self._compiled(truth, 0.0))

    def _compiled(self, case: Case, error: float) -> CompiledCase:
        return CompiledCase(case, self.settings.trip_hz, error)

    @functools.cached_property
    def plain(self) -> Drawn:
        """What is played before the first reset, and always if nothing varies."""
        if not self.cases:
            return self.draw(Seeds(0))
        return self._pair(self.forecast or self.cases[0], self.cases[0], 0)

    def _pair(self, forecast: Case, truth: Case, seed: int, ready: CompiledCase | None = None) -> Drawn:
        """Where anything may be hidden they are two even if they are equal, or their being one would tell.

        The forecast may be `ready` in compiled form.
        """
        settings, hides = self.settings, self.hides(truth)
        base = self._unvaried[seed % len(self.cases)] if settings.row.for_one_case and self.cases else None
        shown = without_events(forecast) if hides else forecast
        told = ready if ready and ready.case is shown and settings.trip_hz is None else None
        told = told or self._compiled(shown, settings.forecast_error)
        return Drawn(told, self._compiled(truth, 0.0) if hides else told, base)

    def _draw(self, seed: int) -> Drawn:
        """All but a truth that is to be drawn."""
        settings, split = self.settings, self.settings.scenarios or "train"
        if not self.varies:
            return self.plain
        if not self.cases:
            case = draw_grid(seed, split, self._buses, settings.forecast_error, settings.row.generator)
            return self._pair(case, case, seed)
        at = seed % len(self.cases)
        if not settings.scenarios:
            return self._pair(self.cases[at], self.cases[at], seed)
        works = self._drawing[at] = self.scratch.works_for(at, self._unvaried[at].grid, self._unvaried[at].grid)
        drawn = draw_scenario(self.cases[at], seed, split, works.pair[0], settings.forecast_error)
        return self._pair(drawn.case, drawn.case, seed, drawn)

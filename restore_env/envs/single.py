"""The Gymnasium env."""

from collections.abc import Sequence
from typing import Any, ClassVar

import gymnasium
import numpy as np

from restore_env._basics.errors import InputError
from restore_env._engine.arrays import layout
from restore_env._jit.jit import Array
from restore_env._plans.action import Action
from restore_env._play.knowledge import as_seen, surprises
from restore_env._play.moves import to_action, to_move, unstaffed
from restore_env._play.state import State, unpack
from restore_env._play.step import outcome_fields
from restore_env.case.whole import Case
from restore_env.envs.batch import Batch
from restore_env.envs.dict_actions import DictActions
from restore_env.envs.forking import Forkable
from restore_env.envs.settings import Settings
from restore_env.envs.source import Cases, Seeds, Source
from restore_env.files.text import PathLike

_TELLING_RULES = ("capacity", "ramp", "minimum output", "rating")
"""Their reasons hold the true draw of a block that is still off."""
_LISTS_OF_RECORDS = ("rejected", "forced", "islands", "surprises", "events")


class RestorationEnv(Forkable, gymnasium.Env[Any, Any]):
    """Restore a grid after a blackout, one step of the operators' orders at a time.

    The reward is minus the weight still off after the step, over `reward_scale`, minus `insecure_penalty` if the step
    was insecure. So a secure episode's return is minus its weighted delay over `reward_scale`. It terminates when
    everything is on and online. A collapse, or an island that cannot be balanced, terminates it as a blackout: that
    step is charged the whole weight, for itself and for each later step up to `max_steps`. `info` holds the fields of
    the step's `Outcome`.

    In a case that has odds of trips or failed starts, each reset draws them. They are hidden until they happen.

    Args:
        case: a bundled name, a path, a `Case`, a list of those, or "generated" for synthetic grids. Each reset picks
            one, and the spaces are padded to the largest.
        version: 0, 1 or 2, as in the env's id. It gives the defaults of `columns`, `terminate_at_max_steps` and
            `scenario_pool`. Version 0 has one order of each kind in an action, and 2 hides every event.
        encoding: "multi_discrete" (lines, loads, generators, storage, and a level per battery; 0 is nothing), "dict"
            (the same switching, with exact setpoints and dispatch), or "sequential" (a Discrete choice at a time,
            with exact masks). Under every encoding `step` also takes an `Action`.
        columns: the names of the observation's columns, such as "load.size". `COLUMN_MEANINGS` has them all.
        observation: "flat", or "graph" for a dict with a row per bus and element, and the buses that each is at.
        scenarios: "train" or "test" draws a variation of the case at each reset; `reset(seed=n)` plays
            `scenario(case, n, split=scenarios)`.
        scenario_pool: resets without a seed draw among this many scenarios or grids, which are kept. None for no limit.
        buses: the least and the most of generated grids.
        forecast: the case that the agent is shown in place of `case`.
        forecast_error: the share by which blocks may be off. Without `forecast`, each reset draws a truth within it.
        surprises: a drawn truth also has other cranking times, and lines out of service.
        shield: True masks the choices that the simulator finds insecure. "lazy" checks a choice only once it is made,
            and masks it then. "ahead" is lazy, and also keeps clear of dead ends. All need the sequential encoding.
        auto_setpoints: the env chooses the battery setpoints.
        setpoint_levels: how many levels, an odd number, span a battery's range.
        trip_hz: a nadir below this deviation is a collapse.
        insecure_penalty: taken off the reward of each insecure step.
        terminate_at_max_steps: report the end at `max_steps` as terminated, not truncated. The score ends there, so
            set this for a learner that would add its own estimate of what follows a truncation.
        render_mode: "ansi" or "rgb_array".
    """

    metadata = {"render_modes": ["ansi", "rgb_array"], "render_fps": 2}  # noqa: RUF012
    _version: ClassVar = 0

    def __init__(
        self,
        case: Cases = "ieee9",
        *,
        buses: Sequence[int] | None = None,
        forecast: Case | PathLike | None = None,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise InputError(f"render_mode: {render_mode!r} is not allowed. Give 'ansi' or 'rgb_array'.")
        options.setdefault("version", self._version)
        settings = Settings(**options)
        self._batch = batch = Batch(Source(case, settings, forecast, buses), 1)
        self.render_mode, self._terminates = render_mode, settings.terminate_at_max_steps
        self.observation_space, self.action_space = batch.shape.observation_space(), batch.shape.action_space()
        self._takes_dicts = settings.encoding == "dict"
        if self._takes_dicts:
            if len(batch.source.cases) != 1:
                raise InputError("encoding: the dict encoding is for one case. Choose another.")
            self.action_space = self._dict_actions().space()

    @property
    def state(self) -> State:
        """The state that a planner acts on. Its case is what is known so far."""
        return self._batch.state(0)

    @property
    def case(self) -> Case:
        """This episode's case, or its forecast, with the events that have happened and all else that has been seen."""
        return self.state.case

    @property
    def true_case(self) -> Case:
        """For scoring a plan afterwards. An agent that looks at it has left the problem."""
        return self._batch.member(0).drawn.truth.case

    @property
    def reward_scale(self) -> float:
        """The total weight of this episode's case as it is shown. In version 0 it is that of the unvaried case."""
        return float(self._batch.member(0).episode.options["reward_scale"][0])

    @property
    def columns(self) -> dict[str, tuple[str, ...]]:
        """For each kind of row in the observation, the names of its columns."""
        return dict(self._batch.shape.columns)

    def observation_names(self) -> list[str]:
        """A name for each entry of a flat observation, such as `grid.time`, `load[3].size` or `mask[0]`."""
        return self._batch.shape.entry_names()

    def _redraw(self, random: np.random.Generator) -> None:
        with self._batch.turn:
            self._batch.redraw(random)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if options:
            raise InputError(f"options: reset takes none, and got {list(options)}. Give them when you make the env.")
        super().reset(seed=seed)
        batch, settings, seeds = self._batch, self._batch.shape.settings, None
        info: dict[str, Any] = {"shield": settings.shield, "auto_setpoints": settings.auto_setpoints}
        if batch.source.varies:
            seeds = [batch.source.next_seeds(self.np_random) if seed is None else Seeds(seed)]
            info["scenario_seed"] = seeds[0].scenario
        with batch.turn:
            batch.restart(np.arange(1), seeds)
        return batch.observations(0), info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        batch, is_action = self._batch, isinstance(action, Action)
        with batch.turn:
            if is_action:
                batch.member(0).episode.move[:] = to_move(batch.member(0).drawn.forecast, action)
            elif self._takes_dicts:
                batch.member(0).episode.move[:] = self._dict_actions().decode(action)
            else:
                batch.set_actions(action)
            batch.advance(0, 1, decode=not (is_action or self._takes_dicts))
        _, stepped, _, end, shielded, replaced, struck, *_, reward, _, _, _, _ = batch.progress.item()
        info = self._outcome(action if is_action else None, bool(shielded)) if stepped else {"cost": 0.0}
        if batch.shape.sequential:
            info["replaced"], info["struck"] = bool(replaced), bool(struck)
        if replaced:
            batch.warn_of_replaced_choice()
        truncated = end == layout.OUT_OF_STEPS and not self._terminates
        return batch.observations(0), reward, end != layout.RUNNING and not truncated, truncated, info

    def _outcome(self, action: Action | None, shielded: bool) -> dict[str, Any]:
        """The `info` of the step that was just made."""
        member, blurs = self._batch.member(0), self._batch.source.blurs
        truth, episode = member.drawn.truth, member.episode
        info = outcome_fields(truth, self._batch.work(0), episode.real_before, episode.last_move, episode.real)
        if action:
            info["rejected"] += tuple(unstaffed(truth, action))
        if blurs:
            info["surprises"] = surprises(truth, episode.learned)
        for key in _LISTS_OF_RECORDS:
            info[key] = [vars(item).copy() for item in info[key]] if info[key] else []
        for item in info["rejected"] if blurs else ():
            item["reason"] = "no dispatch could carry it" if item["rule"] in _TELLING_RULES else item["reason"]
        info["switching"] = vars(info["switching"]).copy() if info["switching"] else {}
        info["violations"], info["shielded"] = list(info["violations"]), shielded
        info["step"], info["weighted_delay"] = int(episode.state.item(layout.STEP)), episode.state.item(layout.DELAY)
        return info

    def action_masks(self) -> Array:
        """Which entries are allowed: of the Discrete action, or of each MultiDiscrete part in turn."""
        return self._batch.masks[0].copy()

    def _dict_actions(self) -> DictActions:
        shown, plain = self._batch.member(0).drawn.forecast, self._batch.shape.settings.row.for_one_case
        if ("dict actions", plain) not in shown.prepared:
            shown.prepared["dict actions", plain] = DictActions(shown, plain=plain)
        return shown.prepared["dict actions", plain]

    def encode(self, action: Action) -> dict[str, Any]:
        """An `Action` as an element of the dict encoding's space."""
        return self._dict_actions().encode(action)

    def last_action(self) -> Action:
        """The last whole step as it was carried out, with any setpoints that the env chose."""
        member = self._batch.member(0)
        return to_action(member.drawn.forecast, member.episode.last_move)

    def resume(self, state: State, base: Case | None = None) -> Any:
        """Go on from a planner's state, as if its case were true, and return the observation.

        In version 0 that is scaled as in an env on `base`, by default the env's own case.
        """
        with self._batch.turn:
            self._batch.resume(0, state, base)
        return self._batch.observations(0)

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        from restore_env.envs import render

        state, last, episode = self.state, None, self._batch.member(0).episode
        if state.step > 0:
            last = as_seen(unpack(state)[0], episode.before, episode.real_before), self.last_action()
        return (render.as_text if self.render_mode == "ansi" else render.as_image)(state, last)


class RestorationEnvV1(RestorationEnv):
    """`RestorationEnv` with `version=1`: every operator has an order, and the columns mean the same on any grid."""

    _version = 1


class RestorationEnvV2(RestorationEnv):
    """`RestorationEnv` with `version=2`: it hides every event, and has columns for all that a case can hold."""

    _version = 2

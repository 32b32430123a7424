"""The Gymnasium env."""

from typing import Any

import gymnasium
import numpy as np

from restore_env._arrays import layout
from restore_env._basics.errors import InputError
from restore_env._compiling.jit import Array
from restore_env._plans.action import SWITCHING_PARTS, Action
from restore_env._play.moves import to_action, to_move, unstaffed
from restore_env._play.state import State, unpack
from restore_env._play.step import outcome_fields
from restore_env.case.whole import Case
from restore_env.envs.batch import Batch, Seeds
from restore_env.envs.forking import Forkable
from restore_env.envs.settings import Settings
from restore_env.files.case_file import load_case
from restore_env.files.text import PathLike


class RestorationEnv(Forkable, gymnasium.Env[Array, Any]):
    """Restore a grid after a blackout, one operator action per step.

    The reward is minus the weight still off after the step, over `reward_scale`, minus
    `insecure_penalty` if the step was insecure. So a secure episode's return is minus its weighted
    delay over `reward_scale`. It terminates when everything is on and online, and is truncated at the
    case's `max_steps`. A collapse, or an island that cannot be balanced, terminates it as a blackout:
    that step is charged the whole weight, for itself and for each later step up to `max_steps`.
    `info` holds the fields of the step's `Outcome`.

    In a case that has odds of trips or failed starts, and states none, each reset draws them. They are
    hidden until they happen.

    Args:
        case: a bundled name, a path or a `Case`.
        encoding: "multi_discrete" (line, load, generator, storage, a level per battery; 0 is nothing),
            "dict" (the same switching, with exact setpoints and dispatch), or "sequential" (a Discrete
            choice at a time, with exact masks). Under every encoding `step` also takes an `Action`.
        scenarios: "train" or "test" draws a variation of the case at each reset; `reset(seed=n)`
            plays `scenario(case, n, split=scenarios)`.
        shield: mask the choices that the simulator finds insecure. Needs the sequential encoding.
        auto_setpoints: the env chooses the battery setpoints.
        setpoint_levels: how many levels, an odd number, span a battery's range.
        trip_hz: a nadir below this deviation is a collapse.
        insecure_penalty: taken off the reward of each insecure step.
        terminate_at_max_steps: report the end at `max_steps` as terminated, not truncated. The score ends
            there, so set this for a learner that would add its own estimate of what follows a truncation.
        render_mode: "ansi" or "rgb_array".
    """

    metadata = {"render_modes": ["ansi", "rgb_array"], "render_fps": 2}  # noqa: RUF012
    _terminates = False

    def __init__(
        self,
        case: Case | PathLike = "ieee9",
        *,
        encoding: str = "multi_discrete",
        scenarios: str | None = None,
        shield: bool = False,
        auto_setpoints: bool = False,
        setpoint_levels: int = 21,
        trip_hz: float | None = None,
        insecure_penalty: float = 10.0,
        terminate_at_max_steps: bool = False,
        render_mode: str | None = None,
    ) -> None:
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise InputError(f"render_mode: {render_mode!r} is not allowed. Give 'ansi' or 'rgb_array'.")
        options: dict[str, Any] = {
            "encoding": encoding,
            "scenarios": scenarios,
            "shield": shield,
            "auto_setpoints": auto_setpoints,
            "setpoint_levels": setpoint_levels,
            "trip_hz": trip_hz,
            "insecure_penalty": insecure_penalty,
        }
        self._batch = Batch(load_case(case), Settings(**options), 1)
        self._batch.restart(np.arange(1))
        self.render_mode, self._terminates = render_mode, bool(terminate_at_max_steps)
        self.observation_space = self._batch.shape.observation_space()
        self.action_space = self._batch.shape.action_space()

    @property
    def case(self) -> Case:
        """The case being played: with scenarios, this episode's. Of drawn events it has those that have happened."""
        return self.state.case

    @property
    def true_case(self) -> Case:
        """The same with all its events, for scoring a plan afterwards."""
        return self._batch.truths[0].case

    def _redraw(self, random: np.random.Generator) -> None:
        with self._batch.turn:
            self._batch.redraw(random)

    @property
    def state(self) -> State:
        """The state that a planner acts on."""
        return self._batch.state(0)

    @property
    def reward_scale(self) -> float:
        """The total weight of the unvaried case."""
        return float(self._batch.episodes.options["reward_scale"][0])

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        settings = self._batch.settings
        info: dict[str, Any] = {"shield": settings.shield, "auto_setpoints": settings.auto_setpoints}
        seeds = None
        if self._batch.varies:
            seeds = [self._batch.next_seeds(self.np_random) if seed is None else Seeds(seed)]
            info["scenario_seed"] = seeds[0].scenario
        with self._batch.turn:
            self._batch.restart(np.arange(1), seeds)
        return self._batch.episodes.observation[0].copy(), info

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        batch, episodes = self._batch, self._batch.episodes
        decode = not isinstance(action, Action) and batch.settings.encoding != "dict"
        with batch.turn:
            if decode:
                batch.set_actions(action)
            else:
                episodes.move[0] = (
                    to_move(batch.compiled[0], action) if isinstance(action, Action) else self._move(action)
                )
            work = batch.advance(0, 1, decode=decode)
        _, stepped, _, end, shielded, replaced, *_, reward, cost, _, _, _ = episodes.progress.item()
        info: dict[str, Any] = {"cost": cost}
        if stepped:
            surplus = unstaffed(batch.compiled[0], action) if isinstance(action, Action) else ()
            info = outcome_fields(batch.compiled[0], work, episodes.before[0], episodes.last_move[0], episodes.state[0])
            info["rejected"], info["violations"] = (*info["rejected"], *surplus), list(info["violations"])
            for key in ("rejected", "islands", "surprises", "forced", "events"):
                info[key] = [dict(vars(item)) for item in info[key]] if info[key] else []
            info["step"], info["shielded"] = int(episodes.state.item(layout.STEP)), bool(shielded)
            info["weighted_delay"] = episodes.state.item(layout.DELAY)
        if batch.shape.sequential:
            info["replaced"] = bool(replaced)
        if replaced:
            batch.warn_of_replaced_choice()
        truncated = end == layout.OUT_OF_STEPS and not self._terminates
        return episodes.observation[0].copy(), reward, end != layout.RUNNING and not truncated, truncated, info

    def action_masks(self) -> Array:
        """Which entries are allowed: of the Discrete action, or of each MultiDiscrete part in turn."""
        return self._batch.episodes.mask[0].copy()

    def encode(self, action: Action) -> dict[str, Any]:
        """An `Action` as an element of the dict encoding's space."""
        move = to_move(self._batch.compiled[0], action)
        if any(len(action.names(part)) > 1 for part in SWITCHING_PARTS):
            raise InputError("the dict encoding holds one element of each kind. Give step the Action itself.")
        encoded: dict[str, Any] = {part: int(move[at]) + 1 for at, part in enumerate(SWITCHING_PARTS)}
        for key, span, full in self._powers():
            encoded[key] = np.nan_to_num(move[span] / full)
            encoded[f"use_{key}"] = (~np.isnan(move[span])).astype(np.int8)
        return encoded

    def _powers(self) -> list[tuple[str, slice, Array]]:
        """The dict encoding's powers: their key, their place in a move, and the MW that 1 stands for."""
        grid = self._batch.compiled[0].grid
        split = layout.FIRST_SETPOINT + len(grid.batteries)
        setpoints = [("setpoint", slice(layout.FIRST_SETPOINT, split), grid.batteries["charge_mw"])]
        outputs = [("dispatch", slice(split, split + len(grid.units)), grid.units["max_mw"])]
        return setpoints * bool(len(grid.batteries)) + outputs * bool(len(grid.units))

    def _move(self, action: Any) -> Array:
        move = np.full_like(self._batch.episodes.move[0], np.nan)
        try:
            move[: layout.FIRST_SETPOINT] = [action[part] - 1 for part in SWITCHING_PARTS]
            valid = all(move[at] in range(-1, count) for at, count in enumerate(self._batch.shape.counts))
            for key, span, full in self._powers():
                move[span] = np.where(action[f"use_{key}"], np.asarray(action[key], float) * full, np.nan)
                valid &= bool(np.isfinite(action[key]).all())
        except (KeyError, IndexError, TypeError, ValueError):
            valid = False
        if not valid:
            raise InputError(f"the action {action!r} is not in the space {self.action_space}.")
        return move

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        from restore_env.envs import render

        state, last, episodes = self.state, None, self._batch.episodes
        if state.step > 0:
            known = unpack(state)[0]
            last = State(known, episodes.before[0]), to_action(known, episodes.last_move[0])
        return (render.as_text if self.render_mode == "ansi" else render.as_image)(state, last)

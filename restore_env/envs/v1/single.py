"""The Gymnasium env, versions 1 and 2."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import gymnasium
import numpy as np

from restore_env._arrays import layout
from restore_env._arrays.grid import new_move
from restore_env._basics.errors import InputError
from restore_env._compiling.jit import Array
from restore_env._plans.action import SWITCHING_PARTS, Action
from restore_env._play.knowledge import as_seen, surprises
from restore_env._play.moves import orders_of, to_action, to_move, unstaffed
from restore_env._play.state import State, unpack
from restore_env._play.step import islands_of, outcome_fields
from restore_env.case.whole import Case
from restore_env.envs.batch import Seeds
from restore_env.envs.forking import Forkable
from restore_env.envs.v1.batch import BatchV1
from restore_env.envs.v1.exact import decode_exact, encode_exact, exact_spaces
from restore_env.envs.v1.settings import SettingsV1, SettingsV2
from restore_env.envs.v1.source import Cases, Source
from restore_env.files.text import PathLike

_TELLING_RULES = ("capacity", "ramp", "minimum output", "rating")
"""Their reasons hold the true draw of a block that is still off."""


class RestorationEnvV1(Forkable, gymnasium.Env[Any, Any]):
    """`RestorationEnv` for all of format 2: several operators and islands, voltage, cold load, windows and forecasts.

    Rewards, `info` and the options not listed here are as there. An episode terminates at `max_steps`.

    Args:
        case: a case, a list of cases, or "generated" for synthetic grids. Each reset picks one, and the spaces are
            padded to the largest.
        buses: the least and the most of generated grids.
        observation: "flat", or "graph" for a dict with a row per bus and element, and the buses that each is at.
        scenario_pool: resets without a seed draw among this many scenarios or grids, which are kept. None for no limit.
        forecast: the case that the agent is shown in place of `case`.
        forecast_error: the share by which blocks may be off. Without `forecast`, each reset draws a truth within it.
        surprises: a drawn truth also has other cranking times, and lines out of service.
        shield: True, or "lazy", which checks a choice only once it is made, and masks it then if it is insecure.
    """

    metadata = {"render_modes": ["ansi", "rgb_array"], "render_fps": 2}  # noqa: RUF012
    _settings = SettingsV1

    def __init__(
        self,
        case: Cases = "ieee9",
        *,
        encoding: str = "multi_discrete",
        observation: str = "flat",
        buses: Sequence[int] | None = None,
        scenarios: str | None = None,
        scenario_pool: int | None = 512,
        forecast: Case | PathLike | None = None,
        forecast_error: float = 0.0,
        surprises: bool = False,
        shield: bool | str = False,
        auto_setpoints: bool = False,
        setpoint_levels: int = 21,
        trip_hz: float | None = None,
        insecure_penalty: float = 10.0,
        terminate_at_max_steps: bool = True,
        render_mode: str | None = None,
    ) -> None:
        given = locals()
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise InputError(f"render_mode: {render_mode!r} is not allowed. Give 'ansi' or 'rgb_array'.")
        settings = self._settings(**{key: given[key] for key in SettingsV1.model_fields})
        self._batch = BatchV1(Source(case, settings, forecast, buses), settings, 1)
        self._batch.restart(np.arange(1))
        self.render_mode, self._terminates = render_mode, bool(terminate_at_max_steps)
        self.observation_space = self._batch.shape.observation_space()
        self.action_space = self._batch.shape.action_space()
        if isinstance(self.action_space, gymnasium.spaces.Dict):
            if len(self._batch.source.cases) != 1:
                raise InputError("encoding: the dict encoding is for one case. Choose another.")
            self.action_space = gymnasium.spaces.Dict(
                self.action_space.spaces | exact_spaces(self._batch.place(0).known)
            )

    @property
    def state(self) -> State:
        """The state that a planner acts on. Under a forecast its case is that, with what has been learned."""
        return self._batch.state(0)

    @property
    def case(self) -> Case:
        return self.state.case

    @property
    def true_case(self) -> Case:
        """For scoring a plan afterwards. An agent that looks at it has left the problem."""
        return self._batch.place(0).drawn.truth.case

    @property
    def reward_scale(self) -> float:
        """The total weight of this episode's case, or of its forecast."""
        return float(self._batch.place(0).episode.options["reward_scale"][0])

    def _redraw(self, random: np.random.Generator) -> None:
        with self._batch.turn:
            self._batch.redraw(random)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        batch = self._batch
        info: dict[str, Any] = {"shield": batch.settings.shield, "auto_setpoints": batch.settings.auto_setpoints}
        seeds = Seeds(0)
        if batch.varies:
            seeds = batch.next_seeds(self.np_random) if seed is None else Seeds(seed)
            info["scenario_seed"] = seeds.scenario
        with batch.turn:
            batch.restart(np.arange(1), [seeds])
        return batch.observations(0), info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        batch, place = self._batch, self._batch.place(0)
        decode = not isinstance(action, Action) and batch.settings.encoding != "dict"
        with batch.turn:
            if decode:
                batch.set_actions(action)
            else:
                place.episode.move[:] = (
                    to_move(place.drawn.forecast, action) if isinstance(action, Action) else self._move(action)
                )
            batch.advance(0, 1, decode=decode)
        progress = batch.progress[0]
        info = self._info(action) if progress["stepped"] else {"cost": 0.0}
        if batch.shape.sequential:
            info |= {"replaced": bool(progress["replaced"]), "struck": bool(progress["struck"])}
        if progress["replaced"]:
            batch.warn_of_replaced_choice()
        truncated = bool(progress["end"] == layout.OUT_OF_STEPS) and not self._terminates
        terminated = bool(progress["end"] != layout.RUNNING) and not truncated
        return batch.observations(0), float(progress["reward"]), terminated, truncated, info

    def _info(self, action: Any) -> dict[str, Any]:
        place = self._batch.place(0)
        (forecast, truth), member, episode = place.drawn, place.member, place.episode
        info = outcome_fields(truth, place.works[0], member.real_before, episode.last_move, member.real)
        info["rejected"] += tuple(unstaffed(truth, action)) if isinstance(action, Action) else ()
        info["surprises"] = surprises(truth, member.learned)
        info["islands"] = islands_of(truth, place.works[0], member.real_before)  # or their absence would tell
        info |= {
            key: [asdict(item) for item in info[key]]
            for key in ("rejected", "forced", "islands", "surprises", "events")
        }
        for item in info["rejected"] if truth is not forecast else ():
            item["reason"] = "no dispatch could carry it" if item["rule"] in _TELLING_RULES else item["reason"]
        step = {"step": int(episode.state[layout.STEP]), "weighted_delay": episode.state.item(layout.DELAY)}
        return (
            info
            | step
            | {"violations": list(info["violations"]), "shielded": bool(episode.progress["shielded"].item())}
        )

    def action_masks(self) -> Array:
        """Which entries are allowed: of the Discrete action, or of each MultiDiscrete part in turn."""
        return self._batch.masks[0].copy()

    def encode(self, action: Action) -> dict[str, Any]:
        """An `Action` as an element of the dict encoding's space."""
        compiled = self._batch.place(0).drawn.forecast
        move, encoded = to_move(compiled, action), {}
        for part, key in enumerate(SWITCHING_PARTS):
            orders = orders_of(compiled, move, part)
            encoded[key] = np.array(orders + [layout.NONE] * (compiled.operators - len(orders)), np.int64) + 1
        return encoded | encode_exact(compiled.grid, move)

    def _move(self, action: Any) -> Array:
        compiled = self._batch.place(0).drawn.forecast
        move = new_move(compiled.grid)
        try:
            valid = decode_exact(compiled.grid, action, move)
            for part, key in enumerate(SWITCHING_PARTS):
                for seat, index in zip(range(compiled.operators), action[key], strict=True):
                    valid &= index - 1 in range(layout.NONE, len(compiled.names[key]))
                    move[compiled.order_slot(part, seat)] = index - 1
        except (KeyError, IndexError, TypeError, ValueError):
            valid = False
        if not valid:
            raise InputError(f"the action {action!r} is not in the space {self.action_space}.")
        return move

    def last_action(self) -> Action:
        """The last whole step as it was carried out, with any setpoints that the env chose."""
        return to_action(self._batch.place(0).drawn.forecast, self._batch.place(0).episode.last_move)

    def resume(self, state: State) -> Any:
        """Go on from a planner's state, as if its case were true, and return the observation."""
        with self._batch.turn:
            self._batch.resume(0, state)
        return self._batch.observations(0)

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        from restore_env.envs import render

        state, last = self.state, None
        if state.step > 0:
            place = self._batch.place(0)
            last = as_seen(unpack(state)[0], place.episode.before, place.member.real_before), self.last_action()
        return (render.as_text if self.render_mode == "ansi" else render.as_image)(state, last)


class RestorationEnvV2(RestorationEnvV1):
    """`RestorationEnvV1` for all of format 3: AC limits, batteries that form, plants, neighbours, deadlines and events.

    Each row of the observation has further columns. Events are always hidden. In a case with odds each reset draws
    them, in place of any that it states.

    Args:
        case: as there. "generated" gives the grids of the generator's version 2.
        shield: also "ahead", which is "lazy" and sees dead ends: it refuses a start unless a plain fallback can still
            see every start-up through. Where a step without one would spoil that or a deadline, or would wait for
            nothing, the fallback's own step is made, and `info["shielded"]` is set.
    """

    _settings = SettingsV2

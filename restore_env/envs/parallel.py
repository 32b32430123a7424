"""The PettingZoo env: it cuts v2's observation and mask into areas, and joins their orders."""

import copy
from typing import Any, NamedTuple, Self

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from restore_env._basics.errors import InputError
from restore_env._jit.jit import Array
from restore_env._plans.action import SWITCHING_PARTS
from restore_env.case.elements import buses_of
from restore_env.case.whole import Case
from restore_env.envs.observations.rows import BOUND
from restore_env.envs.single import RestorationEnvV2
from restore_env.envs.spaces import Shape
from restore_env.files.case_file import load_case

_FIXED: dict[str, Any] = {"encoding": "multi_discrete", "observation": "flat", "shield": False, "auto_setpoints": True}


class _Area(NamedTuple):
    orders: list[Array]
    """For each part of its action, the entries of v2's that it can take. The first is "nothing"."""
    places: Array
    """Of each part, in v2's action."""
    seen: Array
    """Its entries of v2's observation."""


def _elements_at(case: Case, buses: set[str]) -> list[Array]:
    """Of each kind. A line between two areas belongs to both."""
    groups = (case.lines, case.loads, case.generators, case.storage)
    return [np.flatnonzero([not buses.isdisjoint(buses_of(x)) for x in group]) for group in groups]


def _area(case: Case, shape: Shape, areas: dict[str, tuple[str, ...]], name: str) -> _Area:
    own, seats = set(areas[name]), case.operators // len(areas)
    touched = own.union(*(buses_of(line) for line in case.lines if not own.isdisjoint(buses_of(line))))
    near = {bus for buses in areas.values() if not touched.isdisjoint(buses) for bus in buses}
    rows = {"grid": np.arange(1), "bus": np.flatnonzero([bus in near for bus in case.buses])}
    rows |= zip(SWITCHING_PARTS, _elements_at(case, near), strict=True)
    entries, first_seat = np.arange(shape.observation_size), list(areas).index(name) * seats
    return _Area(
        orders=[np.append(0, indices + 1) for indices in _elements_at(case, own) for _ in range(seats)],
        places=(case.operators * np.arange(len(SWITCHING_PARTS))[:, None] + first_seat + np.arange(seats)).ravel(),
        seen=np.concatenate([shape.table(entries, kind)[indices] for kind, indices in rows.items()], None),
    )


class RestorationParallelEnv(ParallelEnv):
    """See `parallel_env`. `areas` has each agent's buses, and `env` is the `RestorationEnvV2` that they share."""

    metadata = {"name": "restoration_areas_v0", "render_modes": ["ansi", "rgb_array"], "render_fps": 2}  # noqa: RUF012

    def __init__(self, case: Case, areas: dict[str, tuple[str, ...]], options: dict[str, Any]) -> None:
        for key in _FIXED.keys() & options.keys():
            raise InputError(f"{key}: with areas it is always {_FIXED[key]!r}. Leave it out.")
        staffed = {"operators": len(areas) * -(-case.operators // len(areas))}
        told: dict[str, Any] = (
            {"forecast": load_case(options["forecast"]).replace(**staffed)} if options.get("forecast") else {}
        )
        case = case.replace(**staffed)
        self.env, self.areas = RestorationEnvV2(case, **options | told | _FIXED), areas
        self.possible_agents, self.agents, self.render_mode = list(areas), list[str](), self.env.render_mode
        self._shape, self.state_space = self.env._batch.shape, self.env.observation_space
        self._areas = {name: _area(case, self._shape, areas, name) for name in areas}
        self.observation_spaces = {name: spaces.Box(-BOUND, BOUND, x.seen.shape) for name, x in self._areas.items()}
        self.action_spaces = {name: spaces.MultiDiscrete(list(map(len, x.orders))) for name, x in self._areas.items()}

    def observation_space(self, agent: str) -> spaces.Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.MultiDiscrete:
        return self.action_spaces[agent]

    def state(self) -> Array:
        """v2's whole observation, for a central critic."""
        return self.env._batch.observations(0)

    @property
    def np_random(self) -> np.random.Generator:
        """That of `env`. Giving it a new one draws the hidden future afresh."""
        return self.env.np_random

    @np_random.setter
    def np_random(self, random: np.random.Generator) -> None:
        self.env.np_random = random

    def fork(self, seed: int | None = None) -> Self:
        """A copy on `env.fork(seed)`."""
        return copy.deepcopy(self, {id(self.env): self.env.fork(seed)})

    def _shares(self, observation: Array, info: dict[str, Any]) -> tuple[dict[str, Array], dict[str, Any]]:
        masks = np.split(self.env.action_masks().astype(np.int8), np.cumsum(self._shape.part_sizes)[:-1])
        told = {key: info[key] for key in ("cost", "secure", "weighted_delay", "end", "scenario_seed") if key in info}
        infos = {
            name: told | {"action_mask": tuple(masks[at][own] for at, own in zip(x.places, x.orders, strict=True))}
            for name, x in self._areas.items()
        }
        return {name: observation[x.seen] for name, x in self._areas.items()}, infos

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[dict[str, Array], dict[str, Any]]:
        self.agents = list(self.possible_agents)
        return self._shares(*self.env.reset(seed=seed))

    def step(self, actions: dict[str, Any]) -> tuple[dict[str, Any], ...]:
        """An agent that is left out orders nothing. Where two order the same line, it is closed once."""
        if not self.agents:
            raise InputError("no episode is running. Call reset first.")
        joint = np.zeros(len(self._shape.part_sizes), np.int64)
        for name, action in actions.items():
            if name not in self._areas or np.asarray(action) not in self.action_spaces[name]:
                raise InputError(f"the action {action!r} of {name!r} is not in the spaces {self.action_spaces}.")
            area = self._areas[name]
            joint[area.places] = [own[int(choice)] for own, choice in zip(area.orders, action, strict=True)]
        for orders in joint.reshape(len(SWITCHING_PARTS), -1):
            distinct = list(dict.fromkeys(orders[orders > 0].tolist()))
            orders[:] = distinct + [0] * (len(orders) - len(distinct))
        observation, reward, terminated, truncated, info = self.env.step(joint)
        observations, infos = self._shares(observation, info)
        shared = [dict.fromkeys(self.agents, value) for value in (reward, terminated, truncated)]
        self.agents = [] if terminated or truncated else self.agents
        return observations, *shared, infos

    def render(self) -> Any:
        return self.env.render()

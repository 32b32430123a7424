"""A Gymnasium policy as a planner."""

import inspect
from collections.abc import Callable
from typing import Any

from planners.options import check_option
from restore_env import Action, Case, InputError, RestorationEnv, RestorationEnvV1, RestorationEnvV2, State, load_case
from restore_env.compiled import SettingsV1, SettingsV2
from restore_env.envs import Settings, fits, last_action, resume

_ENVS = {1: RestorationEnvV1, 2: RestorationEnvV2}
_SETTINGS: dict[int, Any] = {1: SettingsV1, 2: SettingsV2}


def aids_and_note(shield: bool | str, auto_setpoints: bool) -> tuple[tuple[str, ...], str]:
    """By which every result says what the env did for a policy."""
    ahead, words = shield == "ahead", ("off", "on")
    aids = ("shield-ahead" if ahead else "shield",) * bool(shield) + ("setpoints",) * auto_setpoints
    return (
        aids,
        f"Shield {words[bool(shield)]}{', looking ahead' * ahead}; automatic setpoints {words[auto_setpoints]}.",
    )


class Policy:
    """Plays a function from observation to action, shown what `RestorationEnv` would show it.

    Args:
        policy: called as `policy(observation)`, or with `action_masks=` too if it has that parameter.
        base: the case whose env the policy learned in. Observations are scaled by it, so give it
            when playing its scenarios. From version 1 on it is that env's `case`, which sets the padding.
        version: 1 for `RestorationEnvV1`, 2 for `RestorationEnvV2`.
        options: the env's options, such as `encoding` and `shield`.
    """

    _env_v1: RestorationEnvV1 | None = None
    _version = 0

    def __init__(self, policy: Callable[..., Any], *, base: Any = None, version: int = 0, **options: Any) -> None:
        options.pop("terminate_at_max_steps", None)  # it changes nothing that a policy sees
        check_option("version", version, 0, 2, whole=True)
        self._policy, self._version = policy, version
        self._options: dict[str, Any] = options | {"scenarios": None}
        self._masked = "action_masks" in inspect.signature(policy).parameters
        if version:
            self._options |= {"forecast": None, "forecast_error": 0.0, "surprises": False}  # the states bring them
            settings = _SETTINGS[version](**{key: x for key, x in options.items() if key not in ("buses", "forecast")})
            self._base, self._env_v1 = base, _ENVS[version](base or "ieee9", **self._options)
        else:
            settings, self._base = Settings(**options), None if base is None else load_case(base)
            self._env = RestorationEnv()
            self._env.step(Action())  # loads the compiled code before any clock runs
        self.aids, note = aids_and_note(settings.shield, settings.auto_setpoints)
        self.notes = [note]

    def reset(self, case: Case) -> None:
        if self._version:
            self._env_v1 = self._env_v1 if self._base else _ENVS[self._version](case, **self._options)
            return
        if self._base and (difference := misfit(self._base, case)):
            raise InputError(f"the policy was made for {self._base.name}, and {difference}. Train one on this case.")
        self._env = RestorationEnv(case, **self._options)

    def act(self, state: State) -> Action:
        if state.end:
            return Action()
        if self._env_v1:
            self._play_step(self._env_v1, self._env_v1.resume(state))
            return self._env_v1.last_action()
        if not fits(self._env, state):
            self.reset(state.case)
        self._play_step(self._env, resume(self._env, state, self._base))
        return last_action(self._env)

    def _play_step(self, env: RestorationEnv | RestorationEnvV1, observation: Any) -> None:
        info: dict[str, Any] = {}
        while "step" not in info:
            masks = {"action_masks": env.action_masks()} if self._masked else {}
            observation, _, _, _, info = env.step(self._policy(observation, **masks))


def misfit(base: Case, case: Case) -> str | None:
    """How `case` differs from `base` in its elements, which give an observation's entries their meaning."""
    for key in ("lines", "loads", "generators", "storage"):
        ours, theirs = ([item.name for item in getattr(one, key)] for one in (base, case))
        if len(ours) != len(theirs):
            return f"{case.name} has {len(theirs)} entries under {key} in place of {len(ours)}"
        for our, their in zip(ours, theirs, strict=True):
            if our != their:
                return f"{case.name} has {their!r} under {key} in place of {our!r}"
    return None

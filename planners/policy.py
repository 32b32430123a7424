"""A Gymnasium policy as a planner."""

import inspect
import os
from collections.abc import Callable
from typing import Any

from restore_env import Action, Case, InputError, RestorationEnv, State, load_case
from restore_env.compiled import GENERATED
from restore_env.envs import Settings, fits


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
        base: the `case` of the env that the policy learned in, which sets the padding. In version 0 observations are
            scaled by it, so give it when playing its scenarios.
        version: that env's.
        options: its other options, such as `encoding` and `shield`.
    """

    def __init__(self, policy: Callable[..., Any], *, base: Any = None, version: int = 0, **options: Any) -> None:
        self._policy, self._masked = policy, "action_masks" in inspect.signature(policy).parameters
        settings = Settings(
            version=version, **{key: x for key, x in options.items() if key not in ("buses", "forecast")}
        )
        # The states that it is shown bring their own scenario and forecast.
        self._options: dict[str, Any] = options | {
            "version": version,
            "scenarios": None,
            "forecast": None,
            "forecast_error": 0.0,
            "surprises": False,
        }
        self._has_base, self._own_case = base is not None, None
        if (
            base is not None
            and settings.row.for_one_case
            and isinstance(base, Case | str | os.PathLike)
            and base != GENERATED
        ):
            base = self._own_case = load_case(base)
        self._env = RestorationEnv("ieee9" if base is None else base, **self._options)
        self.aids, note = aids_and_note(settings.shield, settings.auto_setpoints)
        self.notes = [note]

    def reset(self, case: Case) -> None:
        if self._own_case and (difference := misfit(self._own_case, case)):
            raise InputError(
                f"the policy was made for {self._own_case.name}, and {difference}. Train one on this case."
            )
        if not self._has_base:
            self._env = RestorationEnv(case, **self._options)

    def act(self, state: State) -> Action:
        if state.end:
            return Action()
        if not fits(self._env, state):
            self.reset(state.case)
        observation, info = self._env.resume(state), dict[str, Any]()
        while "step" not in info:
            masks = {"action_masks": self._env.action_masks()} if self._masked else {}
            observation, _, _, _, info = self._env.step(self._policy(observation, **masks))
        return self._env.last_action()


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

"""A Gymnasium policy as a planner."""

import inspect
from collections.abc import Callable
from typing import Any

from restore_env import Action, Case, InputError, RestorationEnv, State, load_case
from restore_env.envs import Settings, fits, last_action, resume
from restore_env.files import PathLike


class Policy:
    """Plays a function from observation to action, shown what `RestorationEnv` would show it.

    Args:
        policy: called as `policy(observation)`, or with `action_masks=` too if it has that parameter.
        base: the case whose env the policy learned in. Observations are scaled by it, so give it
            when playing its scenarios.
        options: the env's options, such as `encoding` and `shield`.
    """

    def __init__(self, policy: Callable[..., Any], *, base: Case | PathLike | None = None, **options: Any) -> None:
        options.pop("terminate_at_max_steps", None)  # it changes nothing that a policy sees
        settings = Settings(**options)
        self._policy = policy
        self._options: dict[str, Any] = options | {"scenarios": None}
        self._base = None if base is None else load_case(base)
        self._masked = "action_masks" in inspect.signature(policy).parameters
        self._env = RestorationEnv()
        self._env.step(Action())  # loads the compiled code before any clock runs
        self.aids = ("shield",) * settings.shield + ("setpoints",) * settings.auto_setpoints
        words = ("off", "on")
        self.notes = [f"Shield {words[settings.shield]}; automatic setpoints {words[settings.auto_setpoints]}."]

    def reset(self, case: Case) -> None:
        if self._base and (difference := misfit(self._base, case)):
            raise InputError(f"the policy was made for {self._base.name}, and {difference}. Train one on this case.")
        self._env = RestorationEnv(case, **self._options)

    def act(self, state: State) -> Action:
        if state.end:
            return Action()
        if not fits(self._env, state):
            self.reset(state.case)
        observation, info = resume(self._env, state, self._base), {}  # type: ignore[var-annotated]
        while "step" not in info:
            masks = {"action_masks": self._env.action_masks()} if self._masked else {}
            observation, _, _, _, info = self._env.step(self._policy(observation, **masks))
        return last_action(self._env)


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

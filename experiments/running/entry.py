"""A planner or policy by name, with its options: what can be sent to another process."""

import inspect
from typing import Any, Self

from pydantic import model_validator

from planners.registry import import_object, make_planner, option_names
from restore_env import Case, Planner
from restore_env.files import MAX_NAME_LENGTH, Name, Record


class Entry(Record):
    """`planner` is a built-in name, module:Class or file.py:Class. `policy` names a function likewise.

    One that `knows_truth` is shown what will happen, in place of a forecast and the odds.
    """

    name: Name
    planner: str | None = None
    policy: str | None = None
    options: dict[str, Any] = {}  # noqa: RUF012
    knows_truth: bool = False

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, value: Any) -> Any:
        value = {"planner": value} if isinstance(value, str) else value
        if isinstance(value, dict) and (reference := value.get("planner") or value.get("policy")):
            return {"name": reference[-MAX_NAME_LENGTH:] if isinstance(reference, str) else reference, **value}
        return value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.planner is None) == (self.policy is None):
            raise ValueError("give either planner or policy.")
        return self

    @property
    def reference(self) -> str:
        return self.planner or self.policy or ""

    @property
    def has_time_limit(self) -> bool:
        return self.planner is not None and "time_limit" in option_names(self.planner)

    def build(self, base: Case | None, defaults: dict[str, Any]) -> Planner:
        """`base` is the unvaried case. Each of `defaults` goes to a planner that has such an option."""
        if self.planner:
            known = option_names(self.planner)
            return make_planner(self.planner, **{key: defaults[key] for key in defaults if key in known} | self.options)
        from planners.policy import Policy

        policy: Any = import_object(self.reference)
        policy = policy() if inspect.isclass(policy) else policy
        options: dict[str, Any] = {"base": base} | getattr(policy, "env_options", {}) | self.options
        if "buses" in defaults and options.get("version") == defaults["generator"]:  # its env draws the suite's grids
            options = {"buses": defaults["buses"]} | options | {"base": "generated"}
        return Policy(policy, **options)

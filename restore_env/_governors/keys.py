"""The base of every model's keys in a case file."""

from typing import Any

from pydantic import field_validator

from restore_env._basics.schema import Record


class GovernorKeys(Record):
    """A subclass's first key is `model`, with the model's name as its default."""

    @field_validator("model", mode="before", check_fields=False)
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.strip().upper() if isinstance(value, str) else value

"""The base of every model's keys in a case file."""

from typing import Annotated, Any

from pydantic import Field, field_validator

from restore_env._basics.schema import MAX_MW, MIN_TIME_CONSTANT_S, Number, Record

Droop = Annotated[Number, Field(ge=1e-3, le=100)]
Servo = Annotated[Number, Field(ge=MIN_TIME_CONSTANT_S, le=10_000)]
"""A time constant that may not be 0."""
Damping = Annotated[Number, Field(ge=0, le=100)]
Negative = Annotated[Number, Field(lt=0, ge=-MAX_MW)]


class GovernorKeys(Record):
    """A subclass's first key is `model`, with the model's name as its default."""

    @field_validator("model", mode="before", check_fields=False)
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.strip().upper() if isinstance(value, str) else value

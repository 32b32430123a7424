"""The base of every validated record: immutable, strict about keys, with readable errors."""

import numbers
import typing
import unicodedata
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from restore_env._basics.errors import InputError, suggest

MAX_NAME_LENGTH = 100
MAX_MW = 1e6
MIN_TIME_CONSTANT_S = 0.001


def _name(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
        raise ValueError(f"{_brief(value)} is not a name. Write text in quotes, or a whole number.")
    name = unicodedata.normalize("NFC", str(value)).strip()
    if not 0 < len(name) <= MAX_NAME_LENGTH:
        raise ValueError(f"a name needs 1 to {MAX_NAME_LENGTH} characters.")
    if any(unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp") for letter in name):
        raise ValueError(f"{name!r} holds a control character. Remove it.")
    return name


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"{str(value).lower()} is not a number. Write a number, such as 5.")
    return value


def _simulable(seconds: float) -> float:
    if 0 < seconds < MIN_TIME_CONSTANT_S:
        raise ValueError(f"{seconds:g} s is too short to simulate. Give 0, or {MIN_TIME_CONSTANT_S} or more.")
    return seconds


Name = Annotated[str, BeforeValidator(_name)]
Number = Annotated[float, BeforeValidator(_not_boolean)]
Count = Annotated[int, BeforeValidator(_not_boolean)]
Size = Annotated[Number, Field(ge=0, le=MAX_MW)]
Positive = Annotated[Number, Field(gt=0, le=MAX_MW)]
Seconds = Annotated[Number, Field(ge=0, le=10_000)]
Lag = Annotated[Seconds, AfterValidator(_simulable)]
"""A time constant, or 0 for none."""


class Record(BaseModel):
    """Keyword-built and frozen. Every way of making one validates, and raises `InputError`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    if not typing.TYPE_CHECKING:

        def __init__(self, /, **fields: Any) -> None:
            try:
                super().__init__(**fields)
            except ValidationError as error:
                raise InputError(_describe(type(self), error, fields)) from None

        # Keeps pydantic from calling this for nested records, whose errors then carry their whole path.
        __init__.__pydantic_base_init__ = True

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some fields changed."""
        return type(self)(**{**{key: getattr(self, key) for key in type(self).model_fields}, **changes})

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        return self.replace(**(update or {}))


def check_format(document: dict[str, Any], newest: int, kind: str) -> int:
    """Take the `format` key out of a file's contents and return it. A file without one is format 1."""
    version = document.pop("format", 1)
    if isinstance(version, str) and version.strip().isdecimal():
        version = int(version)
    if isinstance(version, bool) or not isinstance(version, int | float) or version < 1 or version % 1 != 0:
        raise InputError(f"format: {_brief(version)} is not a format version. Write {newest}.")
    if version > newest:
        raise InputError(
            f"format: this {kind} has format {version}, newer than the format {newest} that this "
            "restore-env reads. Upgrade restore-env."
        )
    return int(version)


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def _records_in(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [record for part in typing.get_args(annotation) for record in _records_in(part)]


def _record_for(annotation: Any, data: Any) -> type[BaseModel] | None:
    """Where a field may hold one of several records, the data's key `model` tells which."""
    records, named = _records_in(annotation), str(data.get("model")).strip().upper() if isinstance(data, dict) else ""
    chosen = [x for x in records if "model" in x.model_fields and x.model_fields["model"].default == named]
    return next(iter(chosen or records), None)


def _locate(model: type[BaseModel], path: tuple[int | str, ...], data: Any) -> tuple[str, type[BaseModel]]:
    """The path in a user's words, and the record type that it ends in."""
    words = []
    for key in path:
        if isinstance(key, int):
            data = data[key] if isinstance(data, list | tuple) and key < len(data) else None
            label = data.get("name", data.get("step")) if isinstance(data, dict) else None
            words.append(f"entry {key + 1}" + (f" ({_brief(label)})" if label is not None else ""))
            continue
        data = data.get(key) if isinstance(data, dict) else None
        words.append(key if key.isprintable() else repr(key))
        if key in model.model_fields:
            model = _record_for(model.model_fields[key].annotation, data) or model
    return ", ".join(words), model


_WANTED = {
    "finite_number": "a finite number",
    "float_parsing": "a plain number with a decimal point and no unit, such as 5.5",
    "float_type": "a number",
    "int_parsing": "a whole number",
    "int_from_float": "a whole number",
    "int_type": "a whole number",
    "bool_parsing": "true or false",
    "bool_type": "true or false",
    "tuple_type": "a list in [ ]",
    "list_type": "a list in [ ]",
    "model_type": "a table of keys and values",
    "dict_type": "a table of names and values",
    "greater_than": "a value above {gt:g}",
    "greater_than_equal": "a value of at least {ge:g}",
    "less_than": "a value below {lt:g}",
    "less_than_equal": "a value of at most {le:g}",
    "literal_error": "{expected}",
    "too_long": "at most {max_length} entries",
}


def _describe(model: type[BaseModel], error: ValidationError, data: Any) -> str:
    # A misspelt key also shows as a missing one; the misspelling is the cause.
    fault = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
    kind, path = fault["type"], fault["loc"]
    if kind in ("extra_forbidden", "missing"):
        place, owner = _locate(model, path[:-1], data)
        key = str(path[-1])
        text = f"unknown key {key!r}. {suggest(key, owner.model_fields)}"
        if kind == "missing":
            text = f"the key {key!r} is missing. Add it."
    else:
        place, _ = _locate(model, path, data)
        if kind in _WANTED:
            wanted = _WANTED[kind].format(**fault.get("ctx", {}))
            text = f"{_brief(fault['input'])} is not allowed. Give {wanted}."
        else:
            text = fault["msg"].removeprefix("Value error, ")
    return f"{place}: {text}" if place else text

"""Checking a planner's options."""

import math
import numbers

from restore_env import InputError


def check_option(name: str, value: object, low: float, high: float = math.inf, *, whole: bool = False) -> None:
    kind = numbers.Integral if whole else numbers.Real
    if isinstance(value, bool) or not isinstance(value, kind) or not low <= float(value) <= high:
        span = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:.10g}"
        raise InputError(f"{name}: {value!r} is not allowed. Give a {'whole ' * whole}number {span}.")


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{name}: {value!r} is not allowed. Give true or false.")

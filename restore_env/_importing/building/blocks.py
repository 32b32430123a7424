"""Splitting bus loads into feeder blocks."""

import math
from collections.abc import Mapping

from restore_env._basics.errors import InputError
from restore_env.case.elements import Load
from restore_env.case.whole import MAX_ELEMENTS

Grades = dict[float, float]
"""For each size of block in MW, smallest first, the load that is to come in blocks of at most that size."""


def make_blocks(
    loads: dict[str, tuple[float, float]], grades: Grades, order: list[str], halvings: Mapping[str, int]
) -> list[Load]:
    """The small grades go to the buses that come first in `order`. The last grade takes all that is left.

    A bus's last block is halved as often as `halvings` says: into a half, a quarter and a quarter for two.
    """
    *smaller, largest = grades
    quotas, place = dict(grades), {bus: at for at, bus in enumerate(order)}
    portions: dict[str, list[tuple[float, int]]] = {}
    for bus in sorted(loads, key=lambda bus: place.get(bus, len(place))):
        left, portions[bus] = loads[bus][0], []
        for size in (*(size for size in smaller if quotas[size] > 0), largest):
            mw = left if size == largest else size * _count(quotas[size], size)
            mw = left if mw > left - size else round(mw, 9)  # no crumb is left over
            portions[bus].append((mw, _count(mw, size)))
            quotas[size] -= mw
            if not (left := left - mw):
                break
    if sum(count for own in portions.values() for _, count in own) > MAX_ELEMENTS:
        raise InputError(
            f"blocks of {largest:g} MW would be more than the limit of {MAX_ELEMENTS} loads. Give a larger --block-mw."
        )
    blocks: list[Load] = []
    for bus, (whole_mw, mvar) in loads.items():
        first = len(blocks)
        for mw, count in portions[bus]:
            blocks += split_load(bus, mw, mvar * (mw / whole_mw), [1.0] * count, first=len(blocks) - first)
        if times := halvings.get(bus):
            last, shares = blocks.pop(), [0.5**power for power in (*range(1, times + 1), times)]
            blocks += split_load(bus, last.mw, last.mvar, shares, first=len(blocks) - first)
    return blocks


def _count(mw: float, size: float) -> int:
    return max(math.ceil(min(mw / size, 1e9) - 1e-9), 1)


def split_load(bus: str, mw: float, mvar: float, shares: list[float], *, first: int = 0) -> list[Load]:
    """Blocks named 5A, 5B or North.A from letter number `first`, in proportion to `shares`, that add up to `mw`."""
    loads, whole, left, digits = [], sum(shares), mw, 3 if mw / len(shares) > 1 else 9
    for index, share in enumerate(shares):
        size = min(round(math.ceil(mw * share / whole * 10**digits - 1e-6) / 10**digits, digits), left)
        size = left if index == len(shares) - 1 else size
        name = bus + "." * (not bus[-1].isdigit()) + _letters(first + index)
        loads.append(Load(name=name, bus=bus, mw=round(size, 12), mvar=round(mvar * size / mw, 6)))
        left = round(left - size, 12)
    return loads


def _letters(index: int) -> str:
    return (_letters(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)

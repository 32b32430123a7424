"""A planner's time limit."""

import time


def grace_seconds(time_limit: float) -> float:
    """How long past its limit a planner may go on with quick means, so as to hand in a whole plan."""
    return max(3.0, time_limit / 10)


class Deadline:
    """A time budget in seconds. It runs from now, or if used as `with deadline: ...` only inside that."""

    def __init__(self, seconds: float) -> None:
        self.seconds = self._left = seconds
        self._entered = time.perf_counter()

    def __enter__(self) -> None:
        self._entered = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        self._left = self.left

    @property
    def left(self) -> float:
        return self._left - (time.perf_counter() - self._entered)

    @property
    def end_of_grace(self) -> float:
        """As a reading of `time.perf_counter`."""
        return time.perf_counter() + self.left + grace_seconds(self.seconds)

"""What an operator does in one step, and what came of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Action:
    """One step's orders, by element name. Every part is optional, so `Action()` waits.

    `storage_mw` holds setpoints, discharge positive; a battery left out keeps its setpoint.
    `dispatch_mw` holds outputs of online units; the env dispatches those left out.
    In a case with a voltage band, `setpoint_pu` and `shunt_mvar` hold controls; the env chooses those left out.
    """

    line: str | None = None
    load: str | None = None
    generator: str | None = None
    storage: str | None = None
    storage_mw: Mapping[str, float] = field(default_factory=dict)
    dispatch_mw: Mapping[str, float] = field(default_factory=dict)
    setpoint_pu: Mapping[str, float] = field(default_factory=dict)
    shunt_mvar: Mapping[str, float] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        _restore(self, state)


def _restore(item: Any, state: dict[str, Any]) -> None:
    """One that an earlier release pickled lacks the newer fields."""
    item.__init__(**state)


CONTROL_PARTS = ("setpoint_pu", "shunt_mvar")
SWITCHING_PARTS = ("line", "load", "generator", "storage")


@dataclass(frozen=True, kw_only=True)
class Rejection:
    """A part of an action that was dropped or clipped.

    `part` is a field of `Action`, `rule` a short fixed word for the limit, and `reason` a sentence.
    """

    part: str
    name: str
    rule: str
    reason: str


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What one step did. Frequencies are deviations from nominal."""

    nadir_hz: float
    nadir_time_s: float
    zenith_hz: float
    rocof_hz_per_s: float
    """The steepest rate of change, with its sign."""
    settled: bool
    secure: bool
    cost: float
    """How far the step is past its limits, in Hz and pu, summed; 0 exactly when the step is secure."""
    disturbance_mw: float
    """The load picked up plus the change in cranking draw, and with a voltage band that in losses."""
    storage_step_mw: float
    served_mw: float
    dispatch_mw: dict[str, float]
    """Output per online unit."""
    startup_mw: dict[str, float]
    """Output per cranking (negative) or ramping unit."""
    storage_mw: dict[str, float]
    """Setpoint per connected battery."""
    charge_mwh: dict[str, float]
    rejected: tuple[Rejection, ...]
    forced: tuple[Rejection, ...]
    """Setpoints that the action left alone and a full or empty battery changed."""
    end: str | None
    """"completed", "collapsed", "unbalanced" or "out of steps"; None while the episode goes on."""
    end_reason: str | None
    violations: tuple[str, ...] = ()
    """Some of "nadir", "zenith", "settling", "unbalanced", "voltage", "reactive", "no solution", "losses"."""
    voltage_min_pu: float | None = None
    """None, as are the next two, with no voltage band or no solution."""
    voltage_max_pu: float | None = None
    losses_mw: float | None = None
    terminal_pu: dict[str, float] = field(default_factory=dict)
    """Per ramping or online unit."""
    reactive_mvar: dict[str, float] = field(default_factory=dict)
    shunt_mvar: dict[str, float] = field(default_factory=dict)
    """Per live shunt, at 1 pu."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        _restore(self, state)

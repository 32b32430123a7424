"""What an operator does in one step, and what came of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Action:
    """One step's orders, by element name. Every part is optional, so `Action()` waits.

    In a case with several `operators` a switching part may be a list of names. One name is always kept as a string.
    `storage_mw` holds setpoints, discharge positive; a battery left out keeps its setpoint, and a grid-forming one is
    dispatched.
    `dispatch_mw` holds outputs of online units; the env dispatches those left out.
    In a case with a voltage band, `setpoint_pu`, `shunt_mvar` and `tap_ratio` hold controls; the env chooses those
    left out. The four parts that begin with `switching_` are switching controls for the env to try before its own.
    They are never rejected.
    """

    line: str | Sequence[str] | None = None
    load: str | Sequence[str] | None = None
    generator: str | Sequence[str] | None = None
    storage: str | Sequence[str] | None = None
    storage_mw: Mapping[str, float] = field(default_factory=dict)
    dispatch_mw: Mapping[str, float] = field(default_factory=dict)
    setpoint_pu: Mapping[str, float] = field(default_factory=dict)
    shunt_mvar: Mapping[str, float] = field(default_factory=dict)
    tap_ratio: Mapping[str, float] = field(default_factory=dict)
    switching_dispatch_mw: Mapping[str, float] = field(default_factory=dict)
    switching_setpoint_pu: Mapping[str, float] = field(default_factory=dict)
    switching_shunt_mvar: Mapping[str, float] = field(default_factory=dict)
    switching_tap_ratio: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for part in SWITCHING_PARTS:
            if isinstance(names := getattr(self, part), list | tuple):
                object.__setattr__(self, part, list(names) if len(names) > 1 else next(iter(names), None))

    def names(self, part: str) -> tuple[str, ...]:
        """Those of "line", "load", "generator" or "storage", however many there are."""
        given = getattr(self, part)
        return () if given is None else tuple(given) if isinstance(given, list) else (given,)


SETTINGS = ("dispatch_mw", "setpoint_pu", "shunt_mvar", "tap_ratio")
"""What can be set for a step's end, and for its switching."""
CONTROL_PARTS = (*SETTINGS[1:], *(f"switching_{part}" for part in SETTINGS))
"""The parts that need a voltage band."""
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
class Island:
    """An island as it was before a step's ties. It has the name of its first black-start source."""

    name: str
    disturbance_mw: float
    nadir_hz: float


@dataclass(frozen=True, kw_only=True)
class Event:
    """A "failed start" or a "trip" of `generator`. The rest is for a trip.

    `shed` names the blocks that were shed, in that order, and they drew `shed_mw`. In a `blackout` those are the ones
    that the relays shed before the island went dark. With nothing left to hold it, the frequency falls to 0.
    """

    kind: str
    generator: str
    lost_mw: float | None = None
    nadir_hz: float | None = None
    shed: tuple[str, ...] = ()
    shed_mw: float = 0.0
    blackout: bool = False


def event_words(event: Event) -> str:
    return f"{event.kind} of {event.generator}" + ", blackout" * event.blackout


@dataclass(frozen=True, kw_only=True)
class Switching:
    """What is set before a step's switching, and the extremes of the three states inside the step.

    Each map lists only what differs from the last step's outcome, or is not in it. For a setpoint that is its
    `terminal_pu`. The figures are None if a state has no solution, and `loading` also with no rating.
    """

    setpoint_pu: dict[str, float]
    shunt_mvar: dict[str, float]
    tap_ratio: dict[str, float]
    dispatch_mw: dict[str, float]
    voltage_min_pu: float | None
    voltage_max_pu: float | None
    loading: float | None
    fault: str | None
    """With the violation "switching", the first state that fails, and its bus or line."""


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What one step did. Frequencies are deviations from nominal. Of several islands, it has the worst or the sum.

    All but `events` and `end` is as it was before any trip.
    """

    nadir_hz: float
    nadir_time_s: float
    zenith_hz: float
    rocof_hz_per_s: float
    """The steepest rate of change, with its sign."""
    settled: bool
    secure: bool
    cost: float
    """How far the step is past its limits, summed in Hz, pu and shares of a rating; 0 exactly when it is secure."""
    disturbance_mw: float
    """The load picked up plus the change in cranking draw, and with a voltage band that in losses."""
    storage_step_mw: float
    """Of the following batteries."""
    served_mw: float
    """0 in a step that ends the episode "unbalanced" or "collapsed", which is a blackout."""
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
    """Some of "nadir", "zenith", "settling", "unbalanced", "voltage", "reactive", "no solution", "losses",
    "overload", "collapse margin", "switching", "deadline"."""
    voltage_min_pu: float | None = None
    """None, as are the next two, with no voltage band or no solution."""
    voltage_max_pu: float | None = None
    losses_mw: float | None = None
    terminal_pu: dict[str, float] = field(default_factory=dict)
    """Per ramping or online unit, and connected grid-forming battery."""
    reactive_mvar: dict[str, float] = field(default_factory=dict)
    shunt_mvar: dict[str, float] = field(default_factory=dict)
    """Per live shunt, at 1 pu."""
    islands: tuple[Island, ...] = ()
    surprises: tuple[Rejection, ...] = ()
    """Under a forecast: lines that turned out to be out of service, and what needed them. None counts as rejected."""
    tap_ratio: dict[str, float] = field(default_factory=dict)
    """Per live tap changer."""
    loading: float | None = None
    """The largest share of a rating that a line's AC flow reaches. None with no band, solution or rating."""
    loaded_line: str | None = None
    events: tuple[Event, ...] = ()
    """The step's failed starts, and then its trips. None is a violation."""
    held: tuple[str, ...] = ()
    """With `units_may_wait`, the units whose start-up stood still in this step."""
    switching: Switching | None = None
    """None with no voltage band, in a step that switches nothing, and if the step's end has no solution."""

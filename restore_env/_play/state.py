"""The immutable state of a restoration."""

import functools
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NoReturn, Self

import numpy as np

from restore_env._basics.errors import InputError
from restore_env._engine.arrays import layout
from restore_env._engine.arrays.grid import state_size
from restore_env._engine.dc.flows import line_flows
from restore_env._engine.rules.arrivals import start
from restore_env._jit.jit import Array
from restore_env._play.compiled_case import CompiledCase
from restore_env.case.elements import draw_factor
from restore_env.case.whole import Case, sources_of
from restore_env.files.case_file import load_case
from restore_env.files.text import PathLike

ENDS = (None, "completed", "collapsed", "unbalanced", "out of steps")
PHASES = ("offline", "cranking", "ramping", "online")


class State:
    """The grid after some steps. Immutable and hashable; get one from `initial_state` or `step`."""

    _compiled: CompiledCase
    _data: bytes

    def __init__(self, compiled: CompiledCase, values: Array) -> None:
        if not (
            isinstance(compiled, CompiledCase) and values.dtype == float and values.shape == (compiled.state_size,)
        ):
            raise InputError("a State cannot be built by hand. Get one from initial_state or step.")
        self.__dict__.update(_compiled=compiled, _data=values.tobytes())

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("a State is immutable; `restore_env.step` gives the next one")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, State) and self._data == other._data and self.case == other.case

    def __hash__(self) -> int:
        return hash(self._data)

    def __reduce__(self) -> tuple[Any, ...]:
        return State, (self._compiled, self._values)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __repr__(self) -> str:
        return f"<State of {self.case.name!r} after step {self.step}: {self.served_mw:g} MW served>"

    @property
    def _values(self) -> Array:
        return np.frombuffer(self._data)

    @property
    def case(self) -> Case:
        return self._compiled.case

    @property
    def forecast_error(self) -> float:
        """The share by which a block that is still off may draw more or less than `case` says."""
        return self._compiled.forecast_error

    @property
    def step(self) -> int:
        """The number of steps taken. The next action is step `step + 1`."""
        return int(self._values[layout.STEP])

    @property
    def end(self) -> str | None:
        """How the episode ended, as in `Outcome.end`, or None while it goes on."""
        return ENDS[int(self._values[layout.END])]

    @property
    def blacked_out(self) -> bool:
        """Whether the episode has ended "unbalanced" or "collapsed". What is on is then what that step tried."""
        return int(self._values[layout.END]) in layout.BLACKOUT_ENDS

    @property
    def served_mw(self) -> float:
        """The size of the blocks that are on, or 0 once the episode has `blacked_out`."""
        return 0.0 if self.blacked_out else float(self._values[layout.SERVED_MW])

    @property
    def weighted_delay(self) -> float:
        """The delay run up so far; at the episode's end, all of it."""
        return float(self._values[layout.DELAY])

    @functools.cached_property
    def live_buses(self) -> frozenset[str]:
        steps = self._values[layout.FIRST_BUS :].tolist()
        return frozenset(bus for bus, step in zip(self.case.buses, steps, strict=False) if step != layout.OFF)

    @functools.cached_property
    def island_of(self) -> Mapping[str, str]:
        """Each live bus's island, by the name of its first black-start source."""
        names, pairs = (
            self._compiled.island_names,
            zip(self.case.buses, self._compiled.islands(self._values).tolist(), strict=True),
        )
        return MappingProxyType({bus: names[island] for bus, island in pairs if island != layout.NONE})

    @functools.cached_property
    def lines_on(self) -> Mapping[str, int]:
        """Each live line, with the step at which it came on."""
        return self._on("line")

    @functools.cached_property
    def loads_on(self) -> Mapping[str, int]:
        """Each served load, with the step at which it came on."""
        return self._on("load")

    @functools.cached_property
    def generators_on(self) -> Mapping[str, int]:
        """Each started unit, with the step of its start; for a black-start unit, that in which it came live."""
        return self._on("generator")

    @functools.cached_property
    def storage_on(self) -> Mapping[str, int]:
        """Each connected battery, with the step at which it came on."""
        return self._on("storage")

    @functools.cached_property
    def tripped(self) -> frozenset[str]:
        """The units that have tripped, and so will not again."""
        compiled = self._compiled
        after = compiled.histories(self._values)[:, layout.TRIPPED_AFTER].tolist() if compiled.eventful else []
        return frozenset(x.name for x, steps in zip(self.case.generators, after, strict=False) if steps != layout.OFF)

    @functools.cached_property
    def restarts(self) -> Mapping[str, int]:
        """Each black-start source that has tripped or gone dark, with the step from whose end it is live again."""
        compiled = self._compiled
        steps = compiled.histories(self._values)[:, layout.RESTART].tolist() if compiled.eventful else []
        pairs = zip(sources_of(self.case), steps, strict=False)
        return MappingProxyType({source.name: int(step) for source, step in pairs if step > self.step})

    @functools.cached_property
    def phases(self) -> Mapping[str, str]:
        """Each unit's phase: "offline", "cranking", "ramping" or "online"."""
        past = self._compiled.past_cranking(self._values)
        codes = np.isfinite(past).astype(int) + (past >= 0) + (past >= self._compiled.grid.units["ramping_steps"])
        return self._named("generator", [PHASES[code] for code in codes.tolist()])

    @functools.cached_property
    def held_steps(self) -> Mapping[str, int]:
        """Each started unit that has had to wait, with the steps by which that has put off its start-up."""
        steps = self._slots("generator", "held_slot") if self.case.units_may_wait else {}
        return MappingProxyType({name: int(own) for name, own in steps.items() if own and name in self.generators_on})

    @functools.cached_property
    def draw_mw(self) -> Mapping[str, float]:
        """What each served load draws, which is more than its size while it is cold."""
        on, minutes = self.loads_on, self.case.step_minutes
        served = (load for load in self.case.loads if load.name in on)
        return MappingProxyType({x.name: x.mw * draw_factor(x, (self.step - on[x.name]) * minutes) for x in served})

    @functools.cached_property
    def output_mw(self) -> Mapping[str, float]:
        """Each unit's output, negative while it cranks."""
        return self._slots("generator", "output_slot")

    @functools.cached_property
    def storage_mw(self) -> Mapping[str, float]:
        """Each battery's setpoint, discharge positive."""
        return self._slots("storage", "setpoint_slot")

    @functools.cached_property
    def charge_mwh(self) -> Mapping[str, float]:
        """Each battery's charge when the next step begins."""
        return self._slots("storage", "charge_slot")

    @functools.cached_property
    def flow_mw(self) -> Mapping[str, float]:
        """Each line's DC flow from its `from_bus` to its `to_bus`."""
        flows = np.zeros(len(self.case.lines))
        line_flows(self._compiled.grid, self._compiled.work, self._values.copy(), flows)
        return self._named("line", flows.tolist())

    @functools.cached_property
    def voltage_pu(self) -> Mapping[str, float]:
        """Each live bus's voltage. Empty for a case with no band; an island with no solution is left out."""
        if not self._compiled.banded:
            return MappingProxyType({})
        buses, solved = self._compiled.bus_columns(self._values), self._compiled.solved(self._values).tolist()
        levels = np.hypot(buses[:, layout.REAL], buses[:, layout.IMAGINARY]).tolist()
        return MappingProxyType(
            {bus: pu for bus, pu, known in zip(self.case.buses, levels, solved, strict=True) if known}
        )

    @functools.cached_property
    def loss_mw(self) -> Mapping[str, float]:
        """What each unit and grid-forming battery gives towards the losses, on top of its output. It needs a band."""
        if not self._compiled.banded:
            return MappingProxyType({})
        own = self._slots("storage", "loss_slot")
        forming = {battery.name: own[battery.name] for battery in self.case.storage if battery.grid_forming}
        return MappingProxyType({**self._slots("generator", "loss_slot"), **forming})

    def _named(self, part: str, values: list[Any]) -> Mapping[str, Any]:
        return MappingProxyType(dict(zip(self._compiled.names[part], values, strict=True)))

    def _slots(self, part: str, slot: str) -> Mapping[str, float]:
        return self._named(part, self._values[self._compiled.records[part][slot]].tolist())

    def _on(self, part: str) -> Mapping[str, int]:
        steps = self._slots(part, "slot")
        return MappingProxyType({name: int(step) for name, step in steps.items() if step != layout.OFF})


def initial_state(case: Case | PathLike, *, trip_hz: float | None = None) -> State:
    """The state before step 1. With `trip_hz`, a nadir below that deviation is a collapse."""
    compiled = CompiledCase(load_case(case), trip_hz)
    values = np.empty(state_size(compiled.grid))
    start(compiled.grid, values)
    return State(compiled, values)


def unpack(state: State) -> tuple[CompiledCase, Array]:
    """A state's compiled case and a copy of its vector, for code that calls the kernel."""
    return state._compiled, state._values.copy()

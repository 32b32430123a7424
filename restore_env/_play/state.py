"""The immutable state of a restoration, and the compiled case behind it."""

import functools
import itertools
import math
import threading
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NoReturn, Self

import numpy as np

from restore_env._arrays import layout
from restore_env._arrays.build import build_grid
from restore_env._arrays.grid import new_move, state_size
from restore_env._arrays.islands import focus
from restore_env._arrays.work import Work, build_work
from restore_env._basics.errors import InputError
from restore_env._compiling.jit import Array
from restore_env._physics.flows import line_flows
from restore_env._plans.action import SWITCHING_PARTS
from restore_env._rules.arrivals import start
from restore_env.case.elements import Element, draw_factor
from restore_env.case.whole import Case, format_of, origins_of, sources_of
from restore_env.files.case_file import load_case
from restore_env.files.text import PathLike

ENDS = (None, "completed", "collapsed", "unbalanced", "out of steps")
PHASES = ("offline", "cranking", "ramping", "online")
_FEW_KINDS = 100
"""Of machine. ACTIVSg2000 has over 300, and simulating them is six sevenths of its steps."""


class CompiledCase:
    """A case with its kernel arrays, and the names that go with their indices."""

    def __init__(self, case: Case, trip_hz: float | None = None, forecast_error: float = 0.0) -> None:
        if trip_hz is not None and not -math.inf < trip_hz < 0:
            raise InputError(f"trip_hz: {trip_hz} is not allowed. Give a deviation below 0, such as -2.5.")
        self.case, self.trip_hz, self.forecast_error = case, trip_hz, forecast_error
        self.grid = build_grid(case, trip_hz=trip_hz, forecast_error=forecast_error)
        self.state_size = state_size(self.grid)
        groups: tuple[tuple[Element, ...], ...] = (case.lines, case.loads, case.generators, case.storage)
        self.names = {part: [item.name for item in group] for part, group in zip(SWITCHING_PARTS, groups, strict=True)}
        self.banded = case.voltage_min_pu is not None
        self.names["shunt"] = [shunt.name for shunt in case.shunts]
        self.names["voltage source"] = [*self.names["generator"], *(x.name for x in case.storage if x.grid_forming)]
        self.names["tap changer"] = [line.name for line in case.lines if line.tap_step]
        self.rated = any(line.rating_mw or line.rating_mva for line in case.lines)
        self.indices = {part: {name: at for at, name in enumerate(names)} for part, names in self.names.items()}
        records = (self.grid.lines, self.grid.loads, self.grid.units, self.grid.batteries)
        self.records = dict(zip(SWITCHING_PARTS, records, strict=True))
        fields = ["slot", "output_slot", "hot_until_step", "hot_cranking_steps", "cold_cranking_steps", "ramping_steps"]
        self.unit_slots: list[tuple[Any, ...]] = [
            (name, *row) for name, row in zip(self.names["generator"], self.grid.units[fields].tolist(), strict=True)
        ]
        self.battery_slots = [
            (battery.name, int(row["slot"]), int(row["setpoint_slot"]), int(row["charge_slot"]))
            for battery, row in zip(case.storage, self.grid.batteries, strict=True)
        ]
        self.operators, self.wide, self.format = case.operators, bool(self.grid.spec[0]["wide"]), format_of(case)
        self.island_names = [source.name for source in origins_of(case)]
        self.by_passes, self.forming = (bool(self.grid.spec[0][key]) for key in ("by_passes", "forming"))
        self.last_arrival, self.last_change = (int(self.grid.spec[0][key]) for key in ("last_arrival", "last_change"))
        self.eventful = bool(self.grid.spec[0]["eventful"])
        self.first_history_slot = int(self.grid.spec[0]["first_history_slot"])
        self.blank_move, dispatch = new_move(self.grid), layout.FIRST_SETPOINT + len(case.storage)
        counts = (len(self.names[kind]) for kind in ("generator", "generator", "shunt", "tap changer"))
        _, setpoints, shunts, taps, batteries = itertools.accumulate(counts, initial=dispatch)
        forming = [at for at, battery in enumerate(case.storage, batteries) if battery.grid_forming]
        self.number_parts: tuple[tuple[str, str, Sequence[int]], ...] = (
            ("storage_mw", "storage", range(layout.FIRST_SETPOINT, dispatch)),
            ("dispatch_mw", "generator", range(dispatch, setpoints)),
            ("setpoint_pu", "voltage source" if forming else "generator", [*range(setpoints, shunts), *forming]),
            ("shunt_mvar", "shunt", range(shunts, taps)),
            ("tap_ratio", "tap changer", range(taps, batteries)),
        )
        """Each part of an action that holds numbers, the kind of element that it names, and their places in a move."""
        self.first_told: CompiledCase | None = None
        """The forecast, if this case is one with what has been learned since."""
        self.prepared: dict[Any, Any] = {}
        """For what others work out from it."""
        self._local = threading.local()

    @property
    def work(self) -> Work:
        """This thread's scratch space."""
        if not hasattr(self._local, "work"):
            self._local.work = build_work(self.grid)
        return self._local.work

    @functools.cached_property
    def costly(self) -> bool:
        """Whether simulating is most of a step."""
        return len(np.unique(self.grid.governors["likeness"])) > _FEW_KINDS

    def like(self, case: Case) -> "CompiledCase":
        """A case of the same shape, under the same options and with the same remembered answers."""
        other = CompiledCase(case, self.trip_hz, self.forecast_error)
        other._local = self._local if other.state_size == self.state_size else other._local
        return other

    def plays_passes(self, cap_mw: float) -> bool:
        """Whether greedy play is by passes. Those know no cap on the disturbance, which one step at a time does."""
        return self.wide or (self.by_passes and math.isnan(cap_mw))

    def cranking_steps(self, values: Array) -> Array:
        """Of each unit in a state. One that is still off is taken to start in the next step."""
        units = self.grid.units
        started = np.where(values[units["slot"]] == layout.OFF, values[layout.STEP] + 1, values[units["slot"]])
        return np.where(started <= units["hot_until_step"], units["hot_cranking_steps"], units["cold_cranking_steps"])

    def order_slot(self, part: int, seat: int) -> int:
        """Where a move holds one operator's order of one kind."""
        return part + (self.grid.spec["first_order_slot"].item() + layout.FIRST_SETPOINT * (seat - 1) if seat else 0)

    def order_fault(self, part: int, seat: int) -> int:
        """Where `work.faults` says what came of it."""
        return part + (layout.FIRST_SETPOINT * seat + len(self.case.storage) if seat else 0)

    def islands(self, values: Array) -> Array:
        """Each bus's island in a state, or `layout.NONE` where it is dead."""
        if len(self.island_names) == 1:
            return np.minimum(values[layout.FIRST_BUS :][: len(self.case.buses)], 0).astype(int)
        return values[self.grid.spec["first_island_slot"].item() : self.first_history_slot].astype(int)

    def histories(self, values: Array) -> Array:
        """Of a state with a history, a row per unit and then per battery, with `layout.STARTS` to `layout.RESTART`."""
        first, sources = (
            self.first_history_slot + layout.HISTORY_TOTALS,
            len(self.grid.units) + len(self.grid.batteries),
        )
        return values[first : first + layout.SOURCE_SLOTS * sources].reshape(sources, layout.SOURCE_SLOTS)

    def served_before(self, values: Array) -> Array:
        """Whether each block has been on, and has gone off again."""
        loads = len(self.grid.loads)
        return values[len(values) - loads :] != 0 if self.eventful else np.zeros(loads, bool)

    def focus(self, values: Array, island: int) -> None:
        """Have this thread's physics look at one island of a state."""
        focus(self.grid, self.work, values, island)

    def standing(self, values: Array) -> list[int]:
        """The islands of a state."""
        if not self.wide and values[layout.FIRST_BUS + self.grid.origins["bus"].item(0)] != layout.OFF:
            return [0]
        islands = np.unique(self.islands(values)[self.grid.origins["bus"]])
        return islands[islands != layout.NONE].tolist()

    def solved(self, values: Array) -> Array:
        """Whether each bus of a state with voltages is live, in an island whose power flow has a solution."""
        islands = self.islands(values)
        return (islands != layout.NONE) & (values[self.grid.spec[0]["solved_slot"] + islands] != 0)

    def bus_columns(self, values: Array) -> Array:
        """Of a state with voltages, a row per bus with the columns `layout.REAL` to `layout.REACTIVE`."""
        first = self.grid.spec[0]["first_bus_slot"]
        return values[first : first + layout.BUS_SLOTS * len(self.case.buses)].reshape(-1, layout.BUS_SLOTS)

    @property
    def identity(self) -> tuple[Case, float | None, float]:
        return self.case, self.trip_hz, self.forecast_error

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledCase, self.identity, self.first_told and {"first_told": self.first_told}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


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
    def served_mw(self) -> float:
        return float(self._values[layout.SERVED_MW])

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
        units, values = self._compiled.grid.units, self._values
        started = values[units["slot"]]
        left = started + self._compiled.cranking_steps(values) - values[layout.STEP]
        codes = np.where(started == layout.OFF, 0, 1 + (left <= 0) + (left + units["ramping_steps"] <= 0))
        return self._named("generator", [PHASES[code] for code in codes.tolist()])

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

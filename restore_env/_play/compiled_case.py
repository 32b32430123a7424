"""A case as the engine has it."""

import functools
import itertools
import math
import threading
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from restore_env._basics.errors import InputError
from restore_env._engine.arrays import layout
from restore_env._engine.arrays.build import build_grid
from restore_env._engine.arrays.grid import new_move, state_size
from restore_env._engine.arrays.islands import focus
from restore_env._engine.arrays.work import Work, build_work
from restore_env._jit.jit import Array
from restore_env._plans.action import SWITCHING_PARTS
from restore_env.case.elements import Element
from restore_env.case.whole import Case, origins_of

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
        self.ac_rated = self.banded and self.rated
        self.indices = {part: {name: at for at, name in enumerate(names)} for part, names in self.names.items()}
        records = (self.grid.lines, self.grid.loads, self.grid.units, self.grid.batteries)
        self.records = dict(zip(SWITCHING_PARTS, records, strict=True))
        fields = ["slot", "output_slot", "held_slot", "hot_until_step"]
        fields += ["hot_cranking_steps", "cold_cranking_steps", "ramping_steps"]
        self.unit_slots: list[tuple[Any, ...]] = [
            (name, *row) for name, row in zip(self.names["generator"], self.grid.units[fields].tolist(), strict=True)
        ]
        self.battery_slots = [
            (battery.name, int(row["slot"]), int(row["setpoint_slot"]), int(row["charge_slot"]))
            for battery, row in zip(case.storage, self.grid.batteries, strict=True)
        ]
        self.operators, self.wide = case.operators, bool(self.grid.spec[0]["wide"])
        self._first_origin_slot = layout.FIRST_BUS + self.grid.origins["bus"].item(0)
        self.island_names = [source.name for source in origins_of(case)]
        self.by_passes, self.forming = (bool(self.grid.spec[0][key]) for key in ("by_passes", "forming"))
        self.last_arrival, self.last_change = (int(self.grid.spec[0][key]) for key in ("last_arrival", "last_change"))
        self.eventful = bool(self.grid.spec[0]["eventful"])
        self.first_history_slot = int(self.grid.spec[0]["first_history_slot"])
        self.blank_move, dispatch = new_move(self.grid), layout.FIRST_SETPOINT + len(case.storage)
        counts = (len(self.names[kind]) for kind in ("generator", "generator", "shunt", "tap changer"))
        _, setpoints, shunts, taps, batteries = itertools.accumulate(counts, initial=dispatch)
        forming = [at for at, battery in enumerate(case.storage, batteries) if battery.grid_forming]
        settings: tuple[tuple[str, str, Sequence[int]], ...] = (
            ("dispatch_mw", "generator", range(dispatch, setpoints)),
            ("setpoint_pu", "voltage source" if forming else "generator", [*range(setpoints, shunts), *forming]),
            ("shunt_mvar", "shunt", range(shunts, taps)),
            ("tap_ratio", "tap changer", range(taps, batteries)),
        )
        offset = int(self.grid.spec[0]["first_switching_slot"]) - dispatch
        self.number_parts = (
            ("storage_mw", "storage", range(layout.FIRST_SETPOINT, dispatch)),
            *settings,
            *((f"switching_{part}", kind, [at + offset for at in places]) for part, kind, places in settings),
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
        several = len(self.island_names) > 1 or self.operators > 1 or self.last_arrival > 0
        return several or (self.by_passes and math.isnan(cap_mw))

    def cranking_steps(self, values: Array) -> Array:
        """Of each unit in a state. One that is still off is taken to start in the next step."""
        units = self.grid.units
        started = np.where(values[units["slot"]] == layout.OFF, values[layout.STEP] + 1, values[units["slot"]])
        return np.where(started <= units["hot_until_step"], units["hot_cranking_steps"], units["cold_cranking_steps"])

    def past_cranking(self, values: Array) -> Array:
        """The steps since each unit's cranking ended: below 0 while it cranks, and −inf while it is off."""
        units = self.grid.units
        started, held = values[units["slot"]], values[units["held_slot"]] if self.case.units_may_wait else 0
        past = values[layout.STEP] - started - held - self.cranking_steps(values)
        return np.where(started == layout.OFF, -np.inf, past)

    def held_for(self, values: Array) -> Array:
        """Why each unit was held in the step that led to a state, or `layout.FINE`."""
        units = self.grid.units
        may = (values[units["slot"]] != layout.OFF) & self.case.units_may_wait
        return np.where(may, values[units["held_slot"] + 1], layout.FINE).astype(int)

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
        if not self.wide and values.item(self._first_origin_slot) != layout.OFF:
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

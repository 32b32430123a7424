"""The outputs that an order lists: those that the governors, left alone, would take too far from the plan's."""

from collections import defaultdict
from collections.abc import Collection, Mapping

import numpy as np

from experiments.report.order.phrases import Row, name, names, phrase, place
from restore_env import Case, State
from restore_env.case import sources_of
from restore_env.compiled import Array, unpack

_LOOSE_SHARE, _TIGHT_SHARE = 0.05, 0.01
"""Of a source's size, how far it may be left from the plan. The second holds near a rating, or if it is set."""
NEAR_RATING = 0.9


class Outputs:
    """Follows each online unit and forming battery, as the listed outputs and the governors between them move it."""

    def __init__(self, first: State, titles: Mapping[str, str]) -> None:
        case: Case = first.case
        grid, self._sources, self._titles = unpack(first)[0].grid, sources_of(case), titles
        self._gain = np.append(grid.units["gain"], grid.batteries["gain"])
        self._most = np.append(grid.units["max_mw"], grid.batteries["discharge_mw"])
        self._least = np.append(grid.units["min_mw"], -grid.batteries["charge_mw"])
        self._slots = np.append(grid.units["output_slot"], grid.batteries["setpoint_slot"])
        self._expected = np.full(len(self._sources), np.nan)

    def _dispatched(self, state: State) -> Array:
        units = [state.phases[unit.name] == "online" for unit in state.case.generators]
        return np.array(units + [x.grid_forming and x.name in state.storage_on for x in state.case.storage])

    def _by_droop(self, outputs: Array, free: Array, total_mw: float) -> Array:
        """The `free` ones share what the others leave of the total."""
        outputs, free = outputs.copy(), free & (self._gain > 0)
        while free.any():
            moved = outputs + free * self._gain * (total_mw - outputs.sum()) / self._gain[free].sum()
            outputs = np.where(free, np.clip(moved, self._least, self._most), outputs)
            if (outputs == moved).all():
                break
            free &= outputs == moved
        return outputs

    def _listed(self, planned: Array, inside: Array, tolerance: Array) -> Array:
        """Setting some moves the others, so the list grows until all that are left to governors are near enough."""
        listed = np.zeros(len(planned), bool)
        while True:
            start = np.where(listed, planned, self._expected)
            outputs = self._by_droop(np.where(inside, start, 0.0), inside & ~listed, planned[inside].sum())
            off = np.where(inside & ~listed, abs(outputs - planned) / tolerance, 0.0)
            if off.max() <= 1:
                self._expected[inside] = outputs[inside]
                return listed
            listed |= off > max(off.max() / 2, 1)

    def rows(self, part: str, state: State, values: Array, tight: Collection[str] | None) -> list[Row]:
        """For the outputs in `values` of the sources of `state`. `tight` names those that matter more; None is all."""
        planned, dispatched = values[self._slots], self._dispatched(state)
        # A unit that has ramped is at its minimum, and a battery joins with no output.
        joining = np.maximum(self._least, 0.0)
        self._expected = np.where(dispatched, np.where(np.isnan(self._expected), joining, self._expected), np.nan)
        shares = [_TIGHT_SHARE if tight is None or x.name in tight else _LOOSE_SHARE for x in self._sources]
        islands = np.array([state.island_of.get(x.bus, "") for x in self._sources], object)
        alike = defaultdict(list)
        for island in dict.fromkeys(islands[dispatched]):
            listed = self._listed(planned, dispatched & (islands == island), np.array(shares) * self._most)
            for index in np.flatnonzero(listed).tolist():
                source = self._sources[index]
                alike[source.bus, f"{round(planned[index], 1) + 0.0:.1f}"].append(source.name)
        return [
            Row(
                state.island_of[bus],
                part,
                phrase(
                    "Set output of ",
                    names(own),
                    " at ",
                    place(bus, self._titles),
                    " to ",
                    name(f"{mw} MW"),
                    " each" * (len(own) > 1),
                ),
            )
            for (bus, mw), own in alike.items()
        ]

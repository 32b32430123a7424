"""A CGMES model's tables as pypowsybl has them, in ohms, siemens and kV, and with powers that are drawn."""

import cmath
from typing import Any

from restore_env._basics.errors import InputError
from restore_env._importing.formats.libraries.cgmes_facts import Facts
from restore_env._importing.formats.libraries.sketch import Sketch, base_mva_for, given
from restore_env._importing.notes import Notes

MEND = "Give the EQ, SSH, TP and SV files of one model together, with its boundary files."
NO_LIMIT = 1e9
"""pypowsybl writes a limit that is left out as the largest number, which is far above this."""
SIDES = {"1": "ONE", "2": "TWO", "3": "THREE"}
Row = dict[str, Any]


def solved_draw(row: Row) -> complex | None:
    """A load's or a machine's power in the SV file. Programs write two zeros there for one that was never solved."""
    draw = complex(row["p"], row["q"])
    return draw if draw and cmath.isfinite(draw) else None


class Model:
    """The tables, the facts that they lack, and the sketch that is made from both."""

    def __init__(self, network: Any, facts: Facts, notes: Notes) -> None:
        self.network = network
        self.facts = facts
        self.notes = notes
        self.levels = self.rows("voltage_levels")
        if not self.levels:
            raise InputError(f"it describes no equipment. {MEND}")
        notes.add("CGMES gives no frequency; 50 Hz is assumed, unless another is asked for")
        self.sketch = Sketch(base_mva_for(max(x["nominal_v"] for x in self.levels.values())), 50.0, notes)
        self._out_of_service = facts.out_of_service()
        self._open_switches_out_of_service()
        self._take_solved_positions()

    def _open_switches_out_of_service(self) -> None:
        switches = self.network.get_switches()
        for switch in switches.index[~switches["open"] & switches.index.isin(self._out_of_service)]:
            self.network.update_switches(id=switch, open=True)
            self.notes.add("Switches that are out of service count as open", self.facts.name(switch))

    def _take_solved_positions(self) -> None:
        """The SSH file has the taps and shunts at which a power flow began, and the SV file those of its solution."""
        for table, start, end in (
            ("ratio_tap_changers", "tap", "solved_tap_position"),
            ("phase_tap_changers", "tap", "solved_tap_position"),
            ("shunt_compensators", "section_count", "solved_section_count"),
        ):
            for row in self.records(table):
                if (solved := given(row[end], row[start])) != row[start]:
                    label = f"{self.facts.name(row['id'])} ({solved:g} for {row[start]:g})"
                    self.notes.add("Taps and shunts are where the SV file has them, and not the SSH file", label)
        self.network.apply_solved_tap_position_and_section_count_values()

    def records(self, table: str, **options: Any) -> list[Row]:
        return getattr(self.network, f"get_{table}")(all_attributes=True, **options).reset_index().to_dict("records")

    def rows(self, table: str) -> dict[str, Row]:
        """A table by id, in which every row has a name."""
        return {row["id"]: row | {"name": row["name"] or row["id"]} for row in self.records(table)}

    def kv(self, row: Row, side: str = "") -> float:
        return self.levels[row[f"voltage_level{side}_id"]]["nominal_v"]

    def bus(self, row: Row, side: str = "") -> str | None:
        """The bus of an element's side, or None if that is disconnected or the element is out of service."""
        in_service = self._out_of_service.isdisjoint((row["id"], row.get("CGMES.GeneratingUnit")))
        if in_service and row[f"connected{side}"] and row[f"bus{side}_id"]:
            return self.sketch[row[f"bus{side}_id"]]
        return None

    def connected(self, rows: dict[str, Row], what: str) -> list[tuple[str, Row]]:
        """The rows that are in service, each with its bus. A note lists the others."""
        found = []
        for row in rows.values():
            if bus := self.bus(row):
                found.append((bus, row))
                continue
            mw = given(row.get("max_p", row.get("p0")), 0.0)
            size = f" ({mw:g} MW)" if 0 < abs(mw) < NO_LIMIT else ""
            self.notes.add(f"Dropped {what} that are out of service", row["name"][:40] + size)
        return found

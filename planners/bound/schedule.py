"""The first steps of any secure plan as a linear program: operators, start-ups, balance and frequency.

It leaves out ratings, voltages, the zenith and settling, and takes all islands as one. A plan that is complete sooner
must still fit the later rows, so each is one that doing nothing more keeps.
"""

import numpy as np

from planners.bound.counting import capacity_mw
from planners.bound.frequency import Allowance
from planners.bound.program import Program
from restore_env.compiled import Array, Grid, Row, layout

SLACK_MW = 10 * layout.ROUNDING_MW


def _usable(batteries: Array) -> Array:
    return (batteries["goal"] != 0) | (batteries["black_start"] != 0)


class Schedule:
    """Rows and columns are by step from 1 on.

    The columns `switched` say whether a unit or battery is on by a step, and `picked` how many loads of a kind come
    on in it.
    """

    def __init__(self, grid: Grid, hops: Array, allowance: Allowance | None, reached: Array, first_end: int) -> None:
        """By each step the units started weigh at most `reached`. No plan is complete before the step `first_end`."""
        steps = len(reached)
        self.program, self._grid, self._steps = Program(), grid, np.arange(1, steps + 1)
        self._operators, self._unfinished = grid.spec["operators"].item(), self._steps <= first_end
        self._allowance = allowance or Allowance(np.zeros(0), np.zeros(0), np.zeros(0), 0.0, np.zeros(0))
        self._enough, self._not_too_much, self._ramping = (self._at_most(SLACK_MW) for _ in range(3))
        self._secure = [self._at_most(SLACK_MW) for _ in self._allowance.inertia_mw]
        self.picked = self._add_loads(hops)
        self.switched = np.array([*self._add_units(hops, reached), *self._add_batteries(hops)], int).reshape(-1, steps)
        loads, units, batteries = (
            records[records["goal"] != 0] for records in (grid.loads, grid.units, grid.batteries)
        )
        if (
            grid.units["min_mw"].sum() + grid.batteries["discharge_mw"][_usable(grid.batteries)].sum()
            > loads["mw"].sum()
        ):
            self.program.row_high[self._not_too_much[~self._unfinished]] = np.inf
        self.program.constant = steps * sum(records["weight"].sum() for records in (loads, units, batteries))

    def ends_in(self, values: Array) -> bool:
        """Whether a solution has everything on by its last step."""
        goals = sum(records["goal"].sum() for records in (self._grid.loads, self._grid.units, self._grid.batteries))
        return bool(values[self.picked].sum() + values[self.switched[:, -1]].sum() > goals - 1e-3)

    def _at_most(self, value: float | Array) -> Array:
        return self.program.rows(-np.inf, np.full(len(self._steps), value))

    def _summed(self, columns: Array, factors: Array, most: float, kept: float = 1.0) -> Array:
        """Columns for a sum over the steps so far, of which the share `kept` lasts from each to the next."""
        program, zeros = self.program, np.zeros(len(self._steps))
        sums, rows = program.columns(zeros, most), program.rows(zeros, zeros)
        program.add(rows, sums)
        program.add(rows[1:], sums[:-1], -kept)
        program.add(rows, columns, -factors)
        return sums

    def _add_change(self, rows: Array, columns: Array, factor: float) -> None:
        """Since the step before."""
        self.program.add(rows, columns, factor)
        self.program.add(rows[1:], columns[:-1], -factor)

    def _add_loads(self, hops: Array) -> Array:
        program, loads = self.program, self._grid.loads[self._grid.loads["goal"] != 0]
        alike = np.stack([loads["mw"], loads["first_mw"], loads["weight"], hops[loads["bus"]]], axis=1)
        kinds, counts = np.unique(alike, axis=0, return_counts=True)
        mw, first_mw, weight, earliest = kinds.T[:, :, None]
        steps_on = self._steps[::-1]
        picked = program.columns(0, counts[:, None] * (self._steps >= earliest), -weight * steps_on)
        program.add(program.rows(-np.inf, counts)[:, None], picked)
        program.add(self._at_most(self._operators), picked)
        served, drawn = (
            self._summed(picked, mw, loads["mw"].sum()),
            self._summed(picked, first_mw, loads["first_mw"].sum()),
        )
        program.add(self._enough, served)
        program.add(self._not_too_much, served, -1)
        for rows in (self._ramping, *self._secure):
            self._add_change(rows, drawn, 1)
        for rows in self._secure:
            program.add(rows, served, -self._allowance.damping_share)
        if len(rates := loads["cold_rate"][loads["cold_excess"] > 0]):
            kept = np.exp(-rates)
            least, most = (
                self._summed(picked, first_mw - mw, loads["first_mw"].sum(), x) for x in (kept.min(), kept.max())
            )
            program.add(self._enough, least)
            program.add(self._not_too_much, most, -1)
            program.add(self._ramping[1:], most[:-1], kept.min() - 1)
        return picked

    def _add_units(self, hops: Array, reached: Array) -> list[Array]:
        """A unit with a hot window has columns for a hot start and for a cold one."""
        program, steps, found, seats = self.program, self._steps, [], self._at_most(self._operators)
        within_reach = self._at_most(reached)
        for index, unit in enumerate(self._grid.units):
            if unit["black_start"]:
                for rows, by_age in self._effects(index, unit, 0, steps - unit["arrival_step"]):
                    program.row_high[rows] -= by_age * (steps > unit["arrival_step"])
            if not unit["goal"]:
                continue
            may, hot = steps >= max(hops[unit["bus"]] + 1, unit["earliest_step"]), steps <= unit["hot_until_step"]
            either = []
            for window, cranking in (
                (may & hot, unit["hot_cranking_steps"]),
                (may & ~hot, unit["cold_cranking_steps"]),
            ):
                if not window.any():
                    continue
                started = program.columns(0, steps >= steps[window][0], -unit["weight"])
                self._add_change(program.rows(0, window * 1.0), started, 1)
                self._add_change(seats, started, 1)
                program.add(within_reach, started, unit["weight"])
                for rows, by_age in self._effects(index, unit, cranking, steps - 1):
                    changes = np.diff(by_age, prepend=0)
                    for age in np.flatnonzero(changes):
                        program.add(rows[age:], started[: len(steps) - age], changes[age])
                either.append(started)
            if either:
                program.add(program.rows(-np.inf, 1), np.array(either)[:, -1])
                found += either
        return found

    def _effects(self, index: int, unit: Row, cranking_steps: int, ages: Array) -> list[tuple[Array, Array]]:
        """What a unit adds to each kind of row, so many steps after its start."""

        def cranking_mw(ages: Array) -> Array:
            share = np.clip((ages + 1) / max(min(unit["stages"], cranking_steps), 1), 0, 1)
            return np.asarray(unit["cranking_mw"] * share * (ages < cranking_steps))

        def fixed_mw(ages: Array) -> Array:
            ramped = (ages - cranking_steps + 0.5) * unit["min_mw"] / max(unit["ramping_steps"], 1)
            return np.select([ages < 0, ages < cranking_steps], [0.0, -cranking_mw(ages)], ramped)

        first_online = cranking_steps + unit["ramping_steps"] + unit["black_start"]
        online, last_mw = ages >= first_online, float(fixed_mw(np.array(first_online - 1))) * (not unit["black_start"])
        least_mw = np.where(online, unit["min_mw"], fixed_mw(ages))
        ramped_mw = max(last_mw, 0, unit["min_mw"] - unit["ramp_mw"]) + unit["ramp_mw"] * (ages - first_online + 1)
        most_mw = np.where(online, np.minimum(ramped_mw, unit["max_mw"]), least_mw)
        rise_mw = np.select(
            [ages > first_online, online],
            [min(unit["ramp_mw"], unit["max_mw"] - unit["min_mw"]), most_mw - last_mw],
            least_mw - fixed_mw(ages - 1),
        )
        if unit["points"]:  # whose profile may take it below its minimum, and let it rise again
            least_mw, most_mw = (
                np.minimum(least_mw, 0),
                np.minimum(most_mw, capacity_mw(self._grid, unit, len(ages)).max()),
            )
            rise_mw = np.maximum(
                rise_mw, (ages >= cranking_steps) * (unit["ramp_mw"] + unit["min_mw"] + unit["cranking_mw"])
            )
        step_mw = cranking_mw(ages) - cranking_mw(ages - 1)
        if self._grid.spec["may_wait"].item() and not unit["black_start"]:
            # It may then be at any earlier age, or stand still. Each row takes the age that suits it best.
            still_mw = np.where((ages > 0) | (cranking_steps == 0), 0.0, np.nan)
            most_mw = np.maximum.accumulate(most_mw)
            least_mw = np.minimum.accumulate(np.minimum(least_mw, 0))
            rise_mw = np.maximum.accumulate(np.fmax(rise_mw, still_mw))
            step_mw = np.minimum.accumulate(np.fmin(step_mw, still_mw))
        effects = [(self._enough, -most_mw), (self._not_too_much, least_mw), (self._ramping, -rise_mw)]
        for span, rows in enumerate(self._secure):
            met_mw = (
                self._allowance.inertia_mw[span, index] * (ages >= cranking_steps)
                + self._allowance.turbine_mw[span, index] * online
            )
            effects.append((rows, step_mw - met_mw))
        return effects

    def _add_batteries(self, hops: Array) -> list[Array]:
        program, steps, found, seats = self.program, self._steps, [], self._at_most(self._operators)
        hours = self._grid.spec["step_minutes"].item() / 60
        for index, battery in enumerate(self._grid.batteries):
            if not _usable(battery):
                continue
            may = steps > battery["arrival_step"] if battery["black_start"] else steps >= hops[battery["bus"]]
            connected = program.columns(may * battery["black_start"], may, -battery["weight"])
            given = program.columns(-battery["charge_mw"], np.full(len(steps), battery["discharge_mw"]))
            self._add_change(program.rows(0, np.ones(len(steps))), connected, 1)
            self._add_change(seats, connected, battery["goal"])
            for sign, limit_mw in ((1, battery["discharge_mw"]), (-1, battery["charge_mw"])):
                program.add(rows := self._at_most(0), given, sign)
                program.add(rows, connected, -limit_mw)
            # One that is full stops charging, whatever its ramp.
            self._add_change(self._at_most(max(battery["ramp_mw"], battery["charge_mw"])), given, 1)
            program.add(self._enough, given, -1)
            program.add(self._not_too_much, given)
            self._add_change(self._ramping, given, -1)
            for span, rows in enumerate(self._secure):
                self._add_change(rows, given, -self._allowance.battery_share[span, index])
                program.add(rows, connected, -self._allowance.forming_mw[span, index])
            stored_mwh = battery["initial_mwh"] * battery["efficiency"] + SLACK_MW
            most_mwh = len(steps) * hours * max(battery["discharge_mw"], battery["charge_mw"])
            given_mwh = self._summed(given, np.array(hours), most_mwh)
            program.low[given_mwh], program.high[given_mwh[self._unfinished]] = -most_mwh, stored_mwh
            found += [connected] * bool(battery["goal"])
        return found

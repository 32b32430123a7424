"""Frequency rules: what a MILP may do in one step, by each planner's lights."""

import itertools
import math
import operator
from collections.abc import Iterator, Mapping

import numpy as np

from planners.milp.model import Expression, Model, Rows, value
from restore_env import Case, ClosedForm, State
from restore_env.case import startup_steps

_LEVELS = ("cranking", "ramping", "online")
_MOST_UNITS_ENUMERATED = 3


def phases_ahead(state: State, steps: int, starting: str | None = None) -> dict[str, str]:
    """Which units are ramping or online `steps` after `state`, if only `starting` is started, in the next step."""
    starts = dict(state.generators_on) | ({starting: state.step + 1} if starting else {})
    phases = {}
    for unit in state.case.generators:
        if unit.name in starts:
            cranking, ramping = startup_steps(unit, state.case.step_minutes, started=starts[unit.name])
            age = state.step + steps - starts[unit.name] - state.held_steps.get(unit.name, 0)
            phases[unit.name] = "cranking" if age < cranking else "ramping" if age < cranking + ramping else "online"
    return phases


class Rule:
    """No frequency rule at all, and the base of the others."""

    def rows(self, m: Model) -> Rows:
        yield from ()

    def price(self, m: Model) -> Expression:
        """What it adds to the delay that is minimised."""
        return 0

    def cuts(self, m: Model) -> list[Expression]:
        """Further rows of the rule that the model's solution breaks."""
        return []

    def allowed_mw(self, case: Case, phases: Mapping[str, str]) -> float:
        """The largest disturbance that the rule allows units in `phases`, with storage held still."""
        return math.inf

    def cap_mw(self, state: State, steps: int = 1) -> float:
        """`allowed_mw` some steps after `state`, given the starts made so far."""
        return self.allowed_mw(state.case, phases_ahead(state, steps)) if state.live_buses else 0.0

    def _waits_for_units(self, m: Model) -> Rows:
        """A pick-up that is too large without some unit needs that unit, or the end of a cranking draw.

        These rows follow from the rule where storage plays no part in it. They only tighten the relaxation.
        """
        units = m.horizon.units
        if not 0 < len(units) <= _MOST_UNITS_ENUMERATED:
            return
        pick_ups = (
            [(blocks.first_mw, on) for blocks, on in zip(m.horizon.blocks, m.blocks, strict=True)],
            [
                (unit.cranking_mw / unit.cranking_stages, m.units[unit.name])
                for unit in units
                if all(steps for _, _, steps in m.horizon.crankings(unit))
            ],
        )
        for t in m.horizon.steps:
            known, names = phases_ahead(m.state, t), [unit.name for unit in units]
            caps = {
                levels: self.allowed_mw(m.case, known | {n: _LEVELS[x] for n, x in zip(names, levels, strict=True)})
                for levels in itertools.product(range(3), repeat=len(units))
            }
            for highest in caps:
                beyond = [(m.spinning, m.online)[x](unit, t) for unit, x in zip(units, highest, strict=True) if x < 2]
                cap = max(mw for levels, mw in caps.items() if all(map(operator.le, levels, highest)))
                ending = [u for u in m.horizon.all_units if u.name not in names or highest[names.index(u.name)] > 0]
                relief = sum(m.stops_cranking(unit, t) for unit in ending if not unit.black_start)
                for kind in pick_ups:
                    yield sum(on.rise[t] for mw, on in kind if mw > cap + 1e-6) <= sum(beyond) + relief


class FivePercentRule(Rule):
    def rows(self, m: Model) -> Rows:
        """ΔPe ≤ 5% of the online units' capacity."""
        for t in m.horizon.steps:
            yield m.disturbance_mw(t) <= 1e-9 + 0.05 * sum(u.max_mw * m.online(u, t) for u in m.horizon.all_units)
        yield from self._waits_for_units(m)

    def allowed_mw(self, case: Case, phases: Mapping[str, str]) -> float:
        return 0.05 * sum(unit.max_mw for unit in case.generators if phases.get(unit.name) == "online")


class FrozenNadirRule(Rule):
    """The paper's linearised bound, with its coefficients predicted from the starts made so far and `starting`."""

    def __init__(self, margin_hz: float = 0.0, starting: str | None = None) -> None:
        self._margin_hz, self._starting = margin_hz, starting

    def _allowed(self, case: Case, form: ClosedForm, steps: dict[str, float]) -> float:
        return form.allowed_mw(storage_steps_mw=steps, linearised=True, limit_hz=case.nadir_limit_hz + self._margin_hz)

    def rows(self, m: Model) -> Rows:
        """ΔPe ≤ g0 + Σ gs × ΔPs."""
        for t in m.horizon.steps:
            form = ClosedForm.of(m.case, phases_ahead(m.state, t, self._starting))
            g0 = self._allowed(m.case, form, {})
            support = sum(
                (self._allowed(m.case, form, {battery.name: 1.0}) - g0) * m.storage_step_mw(battery, t)
                for battery in m.horizon.all_storage
            )
            # The formula can put g0 below 0 on slow turbines; doing nothing is allowed all the same.
            yield m.disturbance_mw(t) <= max(g0, 0.0) + support

    def allowed_mw(self, case: Case, phases: Mapping[str, str]) -> float:
        return max(self._allowed(case, ClosedForm.of(case, phases), {}), 0.0)


class ConeNadirRule(FrozenNadirRule):
    """The unlinearised bound z ≤ √(x·y), with inertia and governor response as decisions.

    Here z = ΔPe + C2 − Ptot, x = 2·C1 and y = 2·H·|Δω| + C3 − Pτ are linear in the variables. Every
    tangent z ≤ (λ·x + y/λ) / 2 is valid, so a model with only some of them still gives a true bound.
    """

    _FIRST_TANGENTS = 6

    def _terms(self, m: Model, t: int) -> tuple[Expression, Expression, Expression]:
        limit = -m.case.nadir_limit_hz / m.case.frequency_hz
        x, y, z = 0, 0, m.disturbance_mw(t)
        for unit in m.horizon.all_units:
            inertia, c1, c2, c3 = ClosedForm.unit_terms(unit)
            x += 2 * c1 * m.online(unit, t)
            y += 2 * inertia * limit * m.spinning(unit, t) + c3 * m.online(unit, t)
            z += c2 * m.online(unit, t)
        for battery in m.horizon.all_storage:
            y -= battery.time_constant_s * m.storage_step_mw(battery, t)
            z -= m.storage_step_mw(battery, t)
        return x, y, z

    def _slopes(self, m: Model) -> list[float]:
        """The λ of the machine sets that come up as units ramp and come online, quickest or slowest first."""
        limit = -m.case.nadir_limit_hz / m.case.frequency_hz
        slopes = set()
        for sign in (1, -1):
            x = y = 0.0
            for unit in sorted(m.horizon.all_units, key=lambda u: (not u.black_start, sign * u.cranking_minutes)):
                inertia, c1, _, c3 = ClosedForm.unit_terms(unit)
                for dx, dy in ((0.0, 2 * inertia * limit), (2 * c1, c3)):
                    x, y = x + dx, y + dy
                    if x > 0 and y > 0:
                        slopes.add(math.sqrt(y / x))
        ordered = sorted(slopes)
        if len(ordered) > 2 * self._FIRST_TANGENTS or m.horizon.all_storage:
            return np.geomspace(ordered[0] * 0.85, ordered[-1] * 1.15, self._FIRST_TANGENTS).tolist()
        return ordered

    def rows(self, m: Model) -> Rows:
        slopes = self._slopes(m)
        for t in m.horizon.steps:
            x, y, z = self._terms(m, t)
            shortage = m.variable(None, None)
            yield shortage == z
            yield y >= 0
            yield from (shortage <= (slope * x + y / slope) / 2 for slope in slopes)
        if not m.horizon.all_storage:
            yield from self._waits_for_units(m)

    def cuts(self, m: Model) -> list[Expression]:
        terms = [self._terms(m, t) for t in m.horizon.steps]
        slopes = {round(slope, 6) for slope in _broken(terms)}
        return [z <= (slope * x + y / slope) / 2 for slope in sorted(slopes) for x, y, z in terms]


def _broken(terms: list[tuple[Expression, Expression, Expression]]) -> Iterator[float]:
    for x, y, z in ((value(x), max(value(y), 1e-9), value(z)) for x, y, z in terms):
        if z > math.sqrt(x * y) + 1e-4:
            yield max(math.sqrt(y / x), 1e-5)

"""The paper's closed-form nadir (its section III-C), in MW, seconds and Hz.

It assumes that every valve opens at its rate limit until the nadir and that turbines are quick. On
governors with fast valves or a reheater it allows far too much; the simulator has the last word.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

from restore_env._basics.errors import InputError, suggest
from restore_env._governors.ieeeg1 import Governor
from restore_env.case.elements import Generator, rating_of
from restore_env.case.whole import Case


def turbine_coefficients(governor: Governor) -> tuple[float, float]:
    """The paper's c2 and c3: the turbine's transfer function is about 1 − c2·s + c3·s²."""
    lags = (governor.t4, governor.t5, governor.t6, governor.t7)
    c2 = c3 = 0.0
    for stage, share in enumerate((governor.k1, governor.k3, governor.k5, governor.k7), 1):
        c2 += share * sum(lags[:stage])
        c3 += share * sum(a * b for a, b in itertools.combinations_with_replacement(lags[:stage], 2))
    return c2, c3


@dataclass(frozen=True)
class ClosedForm:
    """The paper's prediction for one set of machines. Build it with `ClosedForm.of`.

    Each `storage_steps_mw` maps battery names to setpoint changes, discharge positive.
    """

    _case: Case
    _inertia: float
    _c1: float
    _c2: float
    _c3: float

    @classmethod
    def of(cls, case: Case, phases: Mapping[str, str]) -> "ClosedForm":
        """For the units that are "ramping" or "online" in `phases`, such as a `State`'s."""
        if forming := [battery.name for battery in case.storage if battery.grid_forming]:
            raise InputError(
                f"{forming[0]} is a grid-forming battery, which the paper's closed form does not model. "
                "Plan with rolling-secure or search, which ask the simulator."
            )
        inertia = c1 = c2 = c3 = 0.0
        for unit in case.generators:
            phase = phases.get(unit.name)
            if phase in ("ramping", "online"):
                own = cls.unit_terms(unit)
                inertia += own[0]
                if phase == "online":
                    c1, c2, c3 = c1 + own[1], c2 + own[2], c3 + own[3]
        if not (c1 and inertia):
            raise InputError('phases: no unit with inertia is "online". Include the black-start unit.')
        return cls(case, inertia, c1, c2, c3)

    @staticmethod
    def unit_terms(unit: Generator) -> tuple[float, float, float, float]:
        """What a unit adds to the island's inertia (MW·s) and, once online, to the paper's C1, C2 and C3."""
        if unit.governor is None:
            return 0.0, 0.0, 0.0, 0.0
        if not isinstance(unit.governor, Governor):
            raise InputError(
                f"{unit.name} has a {unit.governor.model} governor, and the paper's closed form is for IEEEG1 alone. "
                "Plan with rolling-secure or search, which ask the simulator."
            )
        rating = rating_of(unit)
        c2, c3 = turbine_coefficients(unit.governor)
        rate = rating * unit.governor.uo
        return rating * unit.inertia_s, rate, rate * c2, rate * c3

    def nadir_hz(self, disturbance_mw: float, *, storage_steps_mw: Mapping[str, float] | None = None) -> float:
        """The predicted nadir. The formula covers shortages only, and gives about 0 for a surplus."""
        total, lagged = self._storage(storage_steps_mw)
        shortage = max(self._c2 + disturbance_mw - total, 0.0)
        energy = self._c3 - lagged - shortage**2 / (2 * self._c1)
        return min(energy / (2 * self._inertia) * self._case.frequency_hz, 0.0)

    def allowed_mw(
        self,
        *,
        storage_steps_mw: Mapping[str, float] | None = None,
        linearised: bool = False,
        limit_hz: float | None = None,
    ) -> float:
        """The largest disturbance predicted to keep `limit_hz`, by default the case's nadir limit.

        With no storage step this is the paper's g0. `linearised` gives its tangent, g0 + Σ gs × step.
        Unlinearised it is −inf where the batteries' lag alone would break the limit.
        """
        total, lagged = self._storage(storage_steps_mw)
        limit = abs(self._case.nadir_limit_hz if limit_hz is None else limit_hz) / self._case.frequency_hz
        square = max(2 * self._c1 * (2 * self._inertia * limit + self._c3), 1e-18)
        if linearised:
            return math.sqrt(square) - self._c2 + total - self._c1 * lagged / math.sqrt(square)
        square -= 2 * self._c1 * lagged
        return math.sqrt(square) - self._c2 + total if square >= 0 else -math.inf

    def _storage(self, steps: Mapping[str, float] | None) -> tuple[float, float]:
        lags = {battery.name: battery.time_constant_s for battery in self._case.storage}
        steps = steps or {}
        for name in steps.keys() - lags.keys():
            raise InputError(f"storage_steps_mw: there is no battery {name!r}. {suggest(name, lags)}")
        return sum(steps.values()), sum(lags[name] * mw for name, mw in steps.items())

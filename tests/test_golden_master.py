"""The released cases give what they gave in version 0.2.0, to rounding.

One exception is `greedy` on `rts73`, which has a tie through a transformer: the voltages at a tie are compared across
the breaker, and 0.2.0 left out the tap. Its plan of 0.2.0 is replayed as well. The other is `search`, whose plans may
change for the better.
"""

import json

import pytest
from golden_master import RUNS, STORED

RELEASED = json.loads(STORED.read_text())


# Observations are single precision, and blended times 100. A cost can hold the residual of a swing that never settles,
# in which the last digit grows. Checksums are whole numbers, so they must be equal. A millionth of a pu is 1e-4 Mvar,
# and the power flow itself is solved only to 1e-6 Mvar.
ROUNDING = {"observations": 1e-4, "cost": 1e-5, "reactive_mvar": 1e-4, "shunt_mvar": 1e-4}


@pytest.mark.parametrize("name", [name for name in RELEASED if not name.endswith("search")])
def test_as_released(name):
    assert RUNS[name]() == {key: pytest.approx(x, abs=ROUNDING.get(key, 1e-6)) for key, x in RELEASED[name].items()}


@pytest.mark.parametrize("name", [name for name in RELEASED if name.endswith("None search")])
def test_search_is_at_most_half_a_percent_worse_on_a_case(name):
    assert RUNS[name]()["delay"] <= 1.005 * RELEASED[name]["delay"]


def test_nor_on_average_over_scenarios_and_forecasts():
    names = [name for name in RELEASED if name.endswith("search") and "None" not in name]
    assert sum(RUNS[name]()["delay"] / RELEASED[name]["delay"] for name in names) <= 1.005 * len(names)

"""The released cases give what they gave in version 0.2.0, to rounding."""

import json

import pytest
from golden_master import RUNS, STORED

RELEASED = json.loads(STORED.read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_as_released(name):
    # Checksums are whole numbers, so they must be equal.
    # Observations are single precision, and blended times 100.
    expected = {key: pytest.approx(x, abs=1e-4 if key == "observations" else 1e-6) for key, x in RELEASED[name].items()}
    assert RUNS[name]() == expected

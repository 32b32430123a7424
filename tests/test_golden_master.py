"""The released cases give what they gave in version 0.2.0, to rounding."""

import json

import pytest
from golden_master import RUNS, STORED

RELEASED = json.loads(STORED.read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_as_released(name):
    # Checksums are whole numbers, so they must be equal.
    assert RUNS[name]() == pytest.approx(RELEASED[name], abs=1e-6, rel=0)

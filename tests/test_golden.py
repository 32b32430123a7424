"""Format 1 cases behave as the golden master has it."""

import json
import lzma

import pytest
from golden import PARTS, RECORD, differences


@pytest.mark.parametrize("name", PARTS)
def test_nothing_has_changed(name):
    assert differences(PARTS[name](), json.loads(lzma.decompress(RECORD.read_bytes()))[name]) == []

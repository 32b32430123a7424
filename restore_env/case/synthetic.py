"""Which of a case's data are made up, for whoever reads a plan of it."""

import re

from restore_env.case.whole import Case

_START_UPS = "start-up figures", "inertia", "governors", "feeder blocks", "weights"
_VOLTAGE = "the voltage band", "reactive limits"
_RISK = "odds", "relays"
_BY_NAME = {
    "generated2?": ("all data",),
    "ieee9-ac": (*_VOLTAGE, "loads' Mvar"),
    "ieee9-forming": (*_VOLTAGE, "loads' Mvar", "the battery", "G1's start-up figures"),
    "ieee9-hydro": ("start-up figures", "governors", "cold load"),
    "ieee9-reheat": ("governors", "feeder blocks"),
    "ieee9-risk": _RISK,
    "ieee(39|118)": (*_START_UPS, "batteries"),
    "ieee(39|118)-ac": (*_START_UPS, "batteries", *_VOLTAGE),
    "ieee39-risk": (*_START_UPS, "batteries", *_RISK),
    "rts73(-mixed)?": ("all but the network, the bus loads and the units' sizes",),
}
"""Of the bundled and generated cases, and their scenarios. They lack the key, so that they keep their older format."""


def synthetic_data(case: Case) -> tuple[str, ...]:
    """What the case's `synthetic` lists, or what is made up in the bundled or generated case of its name."""
    known = (data for name, data in _BY_NAME.items() if re.fullmatch(rf"{name}(-(train|test)-\d+)?", case.name))
    return case.synthetic or next(known, ())

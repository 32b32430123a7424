"""What kind of source a word stands for, in the formats that leave a generator's type or carrier to their user."""

import re
from enum import Enum


class Kind(Enum):
    MACHINE = "a synchronous machine"
    PLANT = "a grid-following plant"
    BATTERY = "a battery"
    SHEDDING = "load that is not served"


_PATTERNS = (
    (
        Kind.SHEDDING,
        r"load ?shed\w*|shedding|unserved|unmet|unsupplied|not (served|supplied)|non served|lost load|voll|ens",
    ),
    (Kind.SHEDDING, r"(load|demand) (curtail\w*|response|loss)|loss of load|dsr"),
    (Kind.BATTERY, r"batter\w+|bess|ess|li ion|lithium|v2g|flywheel"),
    (Kind.PLANT, r"fuel ?cells?|async\w*|induction|inverter"),
    (Kind.MACHINE, r"csp|concentrat\w+|\w*thermal|steam|sync\w*|chp|[oc]cgt|caes|nuclear|uranium|waste"),
    (
        Kind.MACHINE,
        r"\w*coal|lignite|(bio|nat|natural|syn)?gas|lng|oil|diesel|bio(mass|energy|fuel)?|hydro\w*|h2|ror|phs|pump\w*",
    ),
    (Kind.PLANT, r"(on|off|onshore|offshore)?wind(farm|park|power|mill|turbine|energy|onshore|offshore)?s?"),
    (
        Kind.PLANT,
        r"solar(pv|farm|park|power)?|photovoltai\w+|[ur]?pv(?! bus| node)|rtpv|rooftop|wp|wtg?|dfig|wave|tidal",
    ),
    (Kind.MACHINE, r"reservoir|river|dam|water"),
    (Kind.SHEDDING, r"shed"),
)
"""The first that matches whole words counts. So "solar thermal" and "Wind River coal" are machines."""


def plain_words(text: str) -> str:
    """Lower-case words with single spaces between, so that "WindFarm_03" gives "wind farm"."""
    parted = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text[:200]).lower()
    return " ".join(re.findall(r"(?:h2|co2|v2g)(?![a-z0-9])|[^\W\d_]+", parted))


def kind_of(*texts: object) -> Kind | None:
    """The kind that the first telling text names. Give a type or carrier first, and a name last."""
    for text in texts:
        words = plain_words(text) if isinstance(text, str) else ""
        for kind, pattern in _PATTERNS:
            if re.search(rf"\b({pattern})\b", words):
                return kind
    return None

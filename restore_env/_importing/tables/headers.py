"""What a column of a start-up table means, from the words and units of its header."""

import difflib
import functools
import re
import unicodedata
from dataclasses import dataclass, replace

_WINDOW = ("earliest_minutes", "hot_until_minutes", "cold_cranking_minutes")
FIGURES = (
    "cranking_mw",
    "cranking_minutes",
    "ramp_mw_per_minute",
    "min_mw",
    "max_mw",
    "cranking_stages",
    "inertia_s",
    "rating_mva",
    "black_start",
    *_WINDOW,
    "start_failure",
    "trips_per_hour",
)
REACTIVE_FIGURES = ("min_mvar", "max_mvar", "cranking_mvar")

_SENSES = {
    "unit": "unit units gen generator generators genset machine",
    "bus": "bus buses busbar node",
    "name": "name label uid",
    "id": "id no nr num number i",
    "row": "key idx index row",
    "crank": "crank cranking startup ctp aux auxiliary auxiliaries",
    "start": "start starting",
    "black": "black blackstart bs bsu bsg bsr",
    "not black": "nbs nbsu nbsg",
    "non": "non not",
    "ramp": "ramp ramping rr",
    "inertia": "inertia inertial",
    "least": "minimum",
    "most": "max maximum",
    "size": "rating rated capacity nameplate installed size",
    "power": "p pg power load draw demand output generation consumption level",
    "time": "t time duration period interval",
    "kW": "kw",
    "MW": "mw megawatt megawatts",
    "GW": "gw",
    "%": "percent pct",
    "seconds": "s sec secs second seconds",
    "minutes": "min mins minute minutes",
    "hours": "h hr hrs hour hours",
    "per": "per",
    "other unit": "pu w mva kva mws mwh kwh mj day days step steps ms",
    "other figure": "down warm factor energy path order limit source",
    "hot": "hot",
    "cold": "cold",
    "critical": "critical tc",
    "earliest": "earliest",
    "until": "until latest window",
    "reactive": "q qg reactive",
    "Mvar": "mvar mvars",
    "kvar": "kvar",
    "foreign": "cost costs price usd eur fuel heat v kv voltage hz frequency emission emissions",
    "": "a at can capable capability constant flag has in is of rate req required requirement needed stable "
    "technical the to up value y yes n yn true false active real",
}
"""Words by what they say. The last say nothing that matters here."""
_SENSE_OF = {word: sense for sense, words in _SENSES.items() for word in words.split()}
_IN_MW = {"kW": 1e-3, "MW": 1.0, "GW": 1e3, "%": 1e-2}
_IN_MINUTES = {"seconds": 1 / 60, "minutes": 1.0, "hours": 60.0}
_UNITS = {*_IN_MW, *_IN_MINUTES, "per", "other unit"}
_ODDS_FILLERS = {"of", "to", "a", "on", "p", "prob", "probability", "chance", "odds", "rate", "unit"}
_PERIODS = {
    word: period
    for words, period in (("h hr hour", ("hour", 1)), ("d day", ("day", 24)), ("y yr year", ("year", 8760)))
    for word in words.split()
}
"""Each with its hours."""
_WHOLE_TITLES = {
    "rating_mva": r"(unit|gen|generator|machine)?"
    r"((m?base|sbase|rating|rated|nameplate|size|(rated)?apparentpower|sn|snom)(in)?[mk]va|[mk]va(base|rating)?|mbase)",
    "cranking_stages": r"(numberof|noof|no|num|n)?(crank|cranking|startup|aux|auxiliary)?stages",
    "fuel": r"(primary|main)?fuel(type|kind|source)?|(unit|gen|generator|plant|turbine)?(type|category|technology)"
    r"|tech|primemover|genfuel|carrier|energysource",
}
"""By key, without spaces and punctuation."""
_STEMS = {"crank": "cranking_mw", "ramp": "ramp_mw_per_minute", "inert": "inertia_s", "black": "black_start"}


@dataclass(frozen=True)
class Meaning:
    key: str = ""
    """One of `FIGURES`, or "unit", "bus", "id" or "fuel". Empty for a column that says nothing that we use."""
    unit: str = ""
    factor: float = 1.0
    """Takes a cell to the key's own unit, or for a unit in % to a share of Pmax."""
    exact: bool = True
    """False if the header has words that are not known."""
    doubt: str = ""
    """Why a column that seems to be about `key` cannot be read as it."""
    inverted: bool = False


def meaning(title: str) -> Meaning:
    if found := _by_whole_title(title[:200]) or _odds(title[:200]):
        return found
    senses = _senses(title[:200])
    said = set(senses) - {""}
    if "foreign" in said:
        return Meaning()
    if said & {"reactive", "Mvar", "kvar"}:
        return _reactive(said)
    if said & {"black", "not black"}:
        return _black_start(said)
    if "ramp" in said:
        return _measured("ramp_mw_per_minute", said, {"ramp", "power", "most"})
    if "inertia" in said:
        return _inertia(title, said)
    if said & {"hot", "cold", "critical", "earliest", "until"}:
        return _window(said)
    if said & {"crank", "start"}:
        return _cranking(said)
    return _output_limit(said) or _identity(said) or _misspelt(title, said)


def is_unit(text: str) -> bool:
    """Whether the text is a unit and nothing else, as in a row of units under the headers."""
    return set(_senses(f"cranking {text[:200]}")[1:]) <= _UNITS | {"", "id", "Mvar", "kvar"}


def _senses(title: str) -> list[str]:
    text = unicodedata.normalize("NFKC", title).replace("%", " percent ").replace("/", " per ").replace("#", " no ")
    text = re.sub(r"(?i)\bp\.\s?u\b", "pu", text)
    text = re.sub(r"(?i)(percent)\W*(of\W*)?(p_?\s?max|capacity|rating|rated\w*( power)?)", r"\1", text)
    text = re.sub(r"(?i)(start(ing)?)[\W_]*up", "startup", text)
    words = [word for chunk in re.findall(r"[^\W\d_]+|\d+", text) for word in _words(chunk)]
    senses = [_SENSE_OF.get(word, f"?{word}") for word in words]
    timed = {"crank", "start", "ramp", "time", "per", "black", "earliest", "until"}
    for at, word in enumerate(words):
        if word == "min" and not timed & set(senses[:at]):
            senses[at] = "least"
        elif word == "h" and not timed & set(senses):
            senses[at] = "inertia"
    return senses


def _words(chunk: str) -> list[str]:
    """Letters that run on, as in PMin, crankingpower or GenBusNo, as known words where they all are."""
    if whole := _parted(chunk.casefold()):
        return list(whole)
    humps = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", chunk).casefold().split()
    return [word for hump in humps for word in _parted(hump) or [hump]]


@functools.lru_cache(maxsize=4096)
def _parted(letters: str, first: bool = True) -> tuple[str, ...]:
    """The fewest known words that spell `letters`. Words of one letter would spell anything, so only a symbol leads."""
    if letters in _SENSE_OF and (first or len(letters) > 1):
        return (letters,)
    cuts = range(1 if first and letters[:1] in "pqvt" else 2, len(letters) - 1)
    ways = [
        (letters[:at], *rest) for at in cuts if letters[:at] in _SENSE_OF and (rest := _parted(letters[at:], False))
    ]
    return min(ways, key=len, default=())


def _by_whole_title(title: str) -> Meaning | None:
    """The columns whose words would mean something else in other headers."""
    letters = re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", title).casefold())
    if not (key := next((key for key, pattern in _WHOLE_TITLES.items() if re.fullmatch(pattern, letters)), None)):
        return None
    if key == "rating_mva":
        return Meaning(key, "kVA", 1e-3) if "kva" in letters else Meaning(key, "MVA")
    return Meaning(key)


def _odds(title: str) -> Meaning | None:
    """Their words are kept apart from the others, which would be spelt with them. One that is unclear is skipped."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", title)).replace("%", " percent ")
    words = set(re.findall(r"[a-z]+|\d+", text.casefold().replace("/", " per "))) - _ODDS_FILLERS
    starts, failing = words & {"start", "starting", "startup"}, words & {"fail", "fails", "failure"}
    if words & {"start", "starts", "starting", "startup"} and words & {"failed", "failures", "reliability", "success"}:
        return Meaning()
    if starts and failing:
        rest = words - starts - failing - {"up", "per"}
        if rest - {"percent", "pct"}:
            return Meaning()
        return Meaning("start_failure", "percent", 0.01) if rest else Meaning("start_failure", "0 to 1")
    if not (trips := words & {"trip", "trips", "tripping"}):
        return None
    rest = words - trips - {"per", "1"}
    if len(rest) == 1 and "per" in words and (period := _PERIODS.get(min(rest))):
        return Meaning("trips_per_hour", f"per {period[0]}", 1 / period[1])
    return Meaning()


def _unknown(said: set[str]) -> set[str]:
    return {sense for sense in said if sense.startswith("?")}


def _black_start(said: set[str]) -> Meaning:
    # "id" is the "no" of "yes/no", and the digits those of "1/0".
    rest = said - {"black", "not black", "start", "non", "unit", "id", "per", "?0", "?1"}
    if rest - _unknown(rest):
        return Meaning("black_start", doubt="it does not ask for yes or no")
    return Meaning("black_start", exact=not rest, inverted=bool(said & {"not black", "non"}))


def _reactive(said: set[str]) -> Meaning:
    keys = {"least": "min_mvar", "most": "max_mvar", "crank": "cranking_mvar", "start": "cranking_mvar"}
    named = {key for sense, key in keys.items() if sense in said}
    if len(named) != 1:
        return Meaning()
    if said - {*keys, "reactive", "Mvar", "kvar", "power", "unit"}:
        return Meaning(min(named), doubt="its other words or units may change its meaning")
    return Meaning(min(named), unit="kvar", factor=1e-3) if "kvar" in said else Meaning(min(named), unit="Mvar")


def _inertia(title: str, said: set[str]) -> Meaning:
    if re.search(r"(?i)(MW\W?s(ec)?|MJ)\s*(/|per|_)[\s_]*(MVA|MW)", title):
        said = said - _UNITS | {"seconds"}
    if said - {"inertia", "seconds", "unit", "time"}:
        return Meaning("inertia_s", doubt="it is not plainly the constant H in seconds")
    return Meaning("inertia_s", "s")


def _window(said: set[str]) -> Meaning:
    """A unit's critical minimum and maximum times are its earliest start and the end of its hot window."""
    if "until" in said or {"most"} <= said:
        key, own = "hot_until_minutes", {"until", "most", "critical", "hot"}
    elif said & {"earliest", "least"}:
        key, own = "earliest_minutes", {"earliest", "least", "critical", "cold"}
    else:
        key, own = ("cold_cranking_minutes", {"cold"}) if "cold" in said else ("cranking_minutes", {"hot"})
        if said & {"power", *_IN_MW} or not said & {"crank", "start"}:
            return Meaning(key, doubt="it is not plainly a cranking time")
    return replace(_measured("cranking_minutes", said, {*own, "crank", "start", "time"}), key=key)


def _cranking(said: set[str]) -> Meaning:
    timed, powered = said & {"time", *_IN_MINUTES}, said & {"power", *_IN_MW}
    key = "cranking_minutes" if timed else "cranking_mw"
    if bool(timed) == bool(powered):
        return Meaning(key, doubt="it is neither plainly a power nor plainly a time")
    if timed and "crank" not in said:
        return Meaning(key, doubt="it may be the time at which the unit starts")
    return _measured(key, said, {"crank", "start", "time", "power"})


def _output_limit(said: set[str]) -> Meaning | None:
    if said & {"time", *_IN_MINUTES} or ({"least", "other figure"} <= said and not said & {"power", *_IN_MW}):
        return None  # such as a minimum up or down time
    if "least" in said:
        found = _measured("min_mw", said, {"least", "power"})
        return found if found.exact else Meaning("min_mw", doubt="it is not plainly the minimum output")
    if said & {"most", "size"} and "%" not in said:
        # The grid file gives Pmax too, so a column that is not plainly that is no loss.
        found = _measured("max_mw", said, {"most", "size", "power"})
        return found if found.exact and not found.doubt else Meaning()
    return None


def _measured(key: str, said: set[str], expected: set[str]) -> Meaning:
    """Words that are not known may stand beside a unit of the right kind, and only there."""
    powers, times, unknown = sorted(said & _IN_MW.keys()), sorted(said & _IN_MINUTES.keys()), _unknown(said)
    wanted = {"cranking_minutes": (0, 1), "ramp_mw_per_minute": (1, 1)}.get(key, (1, 0))
    stated = bool(said & _UNITS)
    if stated and ((len(powers), len(times)) != wanted or "other unit" in said or ("per" in said) > all(wanted)):
        return Meaning(key, doubt="it is in other units")
    if (
        said - expected - _UNITS - unknown - {"unit"}
        or (unknown and not stated)
        or any(x[1].isdigit() for x in unknown)
    ):
        return Meaning(key, doubt="its other words may change its meaning")
    power, time = (powers or ["MW"])[0], (times or ["minutes"])[0]
    if key == "cranking_minutes":
        unit, factor = time, _IN_MINUTES[time]
    else:
        unit, factor = power.replace("%", "% of Pmax"), _IN_MW[power]
        if key == "ramp_mw_per_minute":
            unit, factor = f"{unit} per {time[:-1]}", factor / _IN_MINUTES[time]
    return Meaning(key, unit + " assumed" * (not stated), factor, exact=not unknown)


def _identity(said: set[str]) -> Meaning | None:
    if "bus" in said and said <= {"bus", "unit", "id", "row"}:
        return Meaning("bus")
    if said == {"id"}:
        return Meaning("id")
    if said and said <= {"unit", "name", "id"}:
        return Meaning("unit", exact="name" not in said)
    return None


def _misspelt(title: str, said: set[str]) -> Meaning:
    keys = [key for word in _unknown(said) for stem, key in _STEMS.items() if stem in word]
    if _unknown(said):
        keys += difflib.get_close_matches(re.sub(r"[\W_]+", "_", title.casefold()).strip("_"), FIGURES, cutoff=0.75)
    return Meaning(keys[0], doubt="it may be misspelt") if keys and keys[0] != "max_mw" else Meaning()

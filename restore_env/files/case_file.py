"""Cases as TOML files, and the cases that come with the package."""

import json
import re
import tomllib
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from restore_env._basics.errors import InputError, some_of, suggest
from restore_env._basics.schema import MAX_NAME_LENGTH, check_format
from restore_env.case.elements import kind_of
from restore_env.case.reach import unreachable
from restore_env.case.whole import Case
from restore_env.files.text import MAX_FILE_BYTES, PathLike, name_from, naming, read_text
from restore_env.files.writing import encoded, write_whole

CASE_FORMAT = 4
_MOST_KEY_PARTS = 8
"""Of a dotted key. No file of ours needs more than three, and tomllib's memory grows with their square."""
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+"""
_LONG_KEY = re.compile(
    # After a brace or a comma it may be text in a name or a comment, so there only what no name could hold counts.
    rf"^[ \t\[]*+(?:{_KEY_PART}){{{_MOST_KEY_PARTS}}}|[{{,][ \t]*+(?:{_KEY_PART}){{{MAX_NAME_LENGTH}}}",
    re.MULTILINE,
)
_RARE_LISTS = ("relays", "shunts", "coordinates", "bus_labels")
_LISTS = ("buses", "lines", "loads", "generators", "storage", *_RARE_LISTS)
_BUNDLED = Path(__file__).parent.parent / "case" / "bundled"


def bundled_cases() -> tuple[str, ...]:
    """The names that `load_case` takes in place of a path, smallest case first."""
    return tuple(path.stem for path in sorted(_BUNDLED.glob("*.toml"), key=lambda p: (_size(p.stem), p.stem)))


def _size(name: str) -> int:
    return int("0" + "".join(filter(str.isdigit, name)))


def bundled_text(name: str) -> str:
    """A bundled case's file, comments and credits included."""
    if name not in bundled_cases():
        raise InputError(f"{name!r} is not a bundled case. {suggest(name, bundled_cases())}")
    return read_text(_BUNDLED / f"{name}.toml")


def load_case(source: Case | PathLike) -> Case:
    """A case from a bundled name or the path of a TOML file; a `Case` is returned as it is.

    Warns of elements that no line can reach.
    """
    if isinstance(source, Case):
        return source
    path = Path(source)
    if isinstance(source, str) and source in bundled_cases():
        path = _BUNDLED / f"{source}.toml"
    elif not path.suffix and not path.exists():
        raise InputError(f"{source}: neither a file nor a bundled case. {suggest(str(source), bundled_cases())}")
    with naming(source):
        if path.suffix.lower() in (".m", ".mat", ".raw"):
            raise InputError("this is a grid file, not a case. Convert it with `restore-env import`.")
        document = parse_toml(read_text(path))
        check_format(document, CASE_FORMAT, "case")
        case = Case(**{"name": name_from(path), **document})
    if lost := [f"{kind_of(item)} {item.name}" for item in unreachable(case)]:
        text = f"{source}: unreachable by any line, so never on, and left out of the goal: {some_of(lost, 10)}."
        warnings.warn(text, stacklevel=2)
    if doubtful := [unit.name for unit in case.generators if unit.inertia_s and not unit.governor]:
        text = f"{source}: {some_of(doubtful, 10)}: with no governor a unit is a grid-following plant, and its "
        warnings.warn(text + "inertia_s does not count. Add the governor, or remove inertia_s.", stacklevel=2)
    if unstarted := [x.name for x in case.generators if x.black_start and (x.failed_starts or x.start_failure)]:
        text = f"{source}: {some_of(unstarted, 10)}: a black-start unit is never started, so no start of it fails. "
        warnings.warn(text + "Give live_from_minutes for one that comes late.", stacklevel=2)
    return case


def parse_toml(text: str) -> dict[str, Any]:
    """Bad text is an `InputError` that names its line."""
    if found := _LONG_KEY.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(f"line {line}: a key has more than the limit of {_MOST_KEY_PARTS} dotted parts. Shorten it.")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("not valid TOML: nested too deeply. Check its brackets.") from None
    except ValueError as error:
        raise InputError(f"not valid TOML: {error}. {_toml_mend(text, str(error))}") from None


def _toml_mend(text: str, message: str) -> str:
    place = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    for pattern, mend in (
        (r"[“”‘’]", "Replace the curly quotes with straight ones."),  # noqa: RUF001
        (r"[\xa0\u200b]", "Replace the non-breaking or invisible space with a plain one."),
        (r"−|–", "Replace the dash with a plain minus sign."),
        (r"=\s*-?\d+,\d", "Write decimals with a point, not a comma."),
        (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in small letters."),
        (r"=\s*-?\.\d|\d\.(\s|,|$)", "Write a digit on both sides of a decimal point."),
    ):
        if re.search(pattern, line):
            return mend
    return "Write `key = value` once per key, with text in straight quotes and commas between list entries."


def save_case(case: Case, path: PathLike, *, comments: Iterable[str] = ()) -> None:
    """Write a case that `load_case` reads back equal, with `comments` at its top."""
    write_whole(path, case_text(case, comments))


def case_text(case: Case, comments: Iterable[str] = ()) -> str:
    """The case as the text of its TOML file. An element's keys are left out where they have their defaults."""
    fields = case.model_dump(exclude_none=True, exclude=set(_LISTS))
    lists: dict[str, Any] = dict.fromkeys(_LISTS, ()) | case.model_dump(exclude_defaults=True, include=set(_LISTS))
    out = [_comment(line) for comment in comments for line in comment.splitlines() or [""]]
    out += [f"format = {CASE_FORMAT}", *_pairs(fields), "", "buses = ["]
    names = [_value(bus) + "," for bus in lists["buses"]]
    out += ["  " + " ".join(names[at : at + 12]) for at in range(0, len(names), 12)] + ["]"]
    for key in ("lines", "loads", *filter(lists.get, _RARE_LISTS)):
        out += ["", f"{key} = [", *(f"  {{ {', '.join(_pairs(item))} }}," for item in lists[key]), "]"]
    for unit, keys in zip(case.generators, lists["generators"], strict=True):
        out += ["", "[[generators]]", *_pairs(keys | {"governor": ()})]
        out += ["", "[generators.governor]", *_pairs(unit.governor.model_dump())] if unit.governor else []
    for battery in lists["storage"]:
        out += ["", "[[storage]]", *_pairs(battery)]
    text = "\n".join(out) + "\n"
    if len(encoded(text)) > MAX_FILE_BYTES:
        raise InputError(
            f"{case.name}: its file would pass the limit of {MAX_FILE_BYTES // 2**20} MiB. Make it smaller."
        )
    return text


def _comment(line: str) -> str:
    return ("# " + "".join(letter if letter.isprintable() else " " for letter in line)).rstrip()


def _pairs(fields: dict[str, Any]) -> list[str]:
    return [f"{key} = {_value(value)}" for key, value in fields.items() if value != ()]


def _value(value: str | float | bool | tuple[str, ...]) -> str:
    # JSON's scalars and lists are also TOML's, given that names hold no control characters.
    return json.dumps(value, ensure_ascii=False)

"""pandapower's JSON may name any class, which its reader would load. So it is handed plain tables alone."""

import json
from typing import Any

from restore_env._basics.errors import InputError
from restore_env._importing.formats.libraries.calling import one_line
from restore_env._importing.notes import Notes
from restore_env.files.text import naming

_NET = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet"}
_TABLE = {"_module": "pandas.core.frame", "_class": "DataFrame"}
_TABLE_KEYS = (
    *("orient", "dtype", "is_multiindex", "is_multicolumn"),
    *("index_name", "index_names", "column_name", "column_names"),
)
"""All else beside a table would reach pandas as an argument."""
_LEVELS = {"split": 1, "columns": 2, "index": 2}
"""By a table's orient, how deep the dicts go that lay it out."""
_NUMBERS = {"int32": int, "int64": int, "float32": float, "float64": float}
_CURVES = ("Characteristic", "SplineCharacteristic")
"""Objects of these classes hold only points, so their points are kept."""
_MOST_DIGITS = 309
"""A longer whole number fits no float."""
_NOT_A_NET = "this is not a pandapower net. Save one with pandapower.to_json."


def plain_json(text: str, notes: Notes) -> str:
    """The net with its tables and plain values, and nothing in place of each object."""
    try:
        net = _parsed(text)
        while isinstance(net, dict) and _NET.items() <= net.items():
            net = _parsed(net["_object"]) if isinstance(net.get("_object"), str) else net.get("_object")
        if not isinstance(net, dict) or "bus" not in net or "_module" in net:
            raise InputError(_NOT_A_NET)
        classes: dict[str, None] = {}
        kept = {key: _table(key, x, classes) if _is_table(x) else _plain(x, classes) for key, x in net.items()}
    except RecursionError:
        raise InputError(_NOT_A_NET) from None
    if not _is_table(kept["bus"]):
        raise InputError("its buses are not a table. Open it in pandapower, and save it again with to_json.")
    for name in classes:
        notes.add("Objects in the file, such as controllers, were not loaded, since that could run code", name)
    kept.pop("controller", None)  # pandapower's conversion of an older net fails on rows that have lost their objects
    return json.dumps(_NET | {"_object": {key: value for key, value in kept.items() if value is not None}})


def _whole_number(digits: str) -> int:
    if len(digits) > _MOST_DIGITS:
        raise InputError(f"the number {digits[:12]}... has {len(digits)} digits, which no figure can have. Correct it.")
    return int(digits)


def _parsed(text: str) -> Any:
    try:
        return json.loads(text, parse_int=_whole_number)
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {error.lineno}, column {error.colno}: not JSON ({error.msg}). Save it with pandapower.to_json."
        ) from None


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) and value.get("_class") == "DataFrame" and str(value.get("_module"))[:6] == "pandas"


def _table(name: str, table: dict[str, Any], classes: dict[str, None]) -> dict[str, Any]:
    """Its text is parsed here, since pandapower would take a path for a file to read."""
    try:
        with naming(f"the table {one_line(name)!r}"):
            cells = json.loads(table["_object"], parse_int=_whole_number)
    except (KeyError, TypeError, json.JSONDecodeError):
        cells = None
    if not isinstance(cells, dict) or (orient := str(table.get("orient", "columns"))) not in _LEVELS:
        raise InputError(f"the table {one_line(name)!r} is damaged. Save the net again with pandapower.to_json.")
    options = {key: _plain(table[key], classes) for key in _TABLE_KEYS if key in table}
    return _TABLE | options | {"_object": json.dumps(_cells(cells, _LEVELS[orient], classes))}


def _cells(value: Any, levels: int, classes: dict[str, None]) -> Any:
    """No cell stays a dict, whatever its keys: pandas parses them again, and may read them otherwise."""
    if isinstance(value, list):
        return [_cells(item, 0, classes) if isinstance(item, list | dict) else item for item in value]
    if not isinstance(value, dict):
        return value
    if levels:
        return {key: _cells(item, levels - 1, classes) for key, item in value.items()}
    kept = _plain(value, classes)
    return json.dumps(kept) if isinstance(kept, dict) else kept


def _plain(value: Any, classes: dict[str, None]) -> Any:
    if isinstance(value, list):
        return [_plain(item, classes) if isinstance(item, list | dict) else item for item in value]
    if not isinstance(value, dict):
        return value
    if "_module" not in value:
        return {key: _plain(item, classes) for key, item in value.items()}
    if value["_module"] == "numpy" and (number := _NUMBERS.get(str(value.get("_class")))):
        try:
            return number(value["_object"])
        except (KeyError, TypeError, ValueError, OverflowError):
            pass
    if value["_module"] == "numpy" and value.get("_class") == "array" and isinstance(value.get("_object"), list):
        return _plain(value["_object"], classes)
    if value.get("_class") in _CURVES and isinstance(value.get("_object"), str):
        state = _parsed(value["_object"])
        if isinstance(state, dict) and "_module" not in state:
            return _plain(state, classes) | {"spline": value["_class"] == "SplineCharacteristic"}
    classes[one_line(f"{value['_module']}.{value.get('_class')}")] = None
    return None

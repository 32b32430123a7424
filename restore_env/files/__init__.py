"""Reading and writing as restore-env does, for a planner or tool with files of its own.

Text is decoded however it was saved, a file is written whole or not at all, and bad input raises an `InputError`
that names the place and the mend.
"""

from restore_env._basics.errors import suggest
from restore_env._basics.schema import MAX_NAME_LENGTH, Count, Name, Number, Record, check_format
from restore_env.files.case_file import CASE_FORMAT, bundled_text, case_text, parse_toml
from restore_env.files.plan_file import (
    PLAN_FORMAT,
    check_plan_path,
    is_plan_file,
    orders_alone,
    parse_json,
    plan_document,
    save_document,
)
from restore_env.files.table import csv_line
from restore_env.files.text import PathLike, name_from, naming, read_bytes, read_text
from restore_env.files.writing import check_writable, write_whole, writing_to

__all__ = [
    "CASE_FORMAT",
    "MAX_NAME_LENGTH",
    "PLAN_FORMAT",
    "Count",
    "Name",
    "Number",
    "PathLike",
    "Record",
    "bundled_text",
    "case_text",
    "check_format",
    "check_plan_path",
    "check_writable",
    "csv_line",
    "is_plan_file",
    "name_from",
    "naming",
    "orders_alone",
    "parse_json",
    "parse_toml",
    "plan_document",
    "read_bytes",
    "read_text",
    "save_document",
    "suggest",
    "write_whole",
    "writing_to",
]

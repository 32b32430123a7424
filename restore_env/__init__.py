"""The restoration problem."""

from restore_env.case import Case, Generator, Governor, Line, Load, Storage
from restore_env.errors import InputError
from restore_env.files.case_file import bundled_cases, load_case, save_case

__all__ = [
    "Case",
    "Generator",
    "Governor",
    "InputError",
    "Line",
    "Load",
    "Storage",
    "bundled_cases",
    "load_case",
    "save_case",
]

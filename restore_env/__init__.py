"""Restoring a power grid after a blackout, as a Gymnasium environment.

The names in `__all__` are the public interface. The modules behind them are not.
"""

from restore_env.action import Action, Outcome, Rejection
from restore_env.case import Case, Generator, Governor, Line, Load, Storage
from restore_env.closed_form import ClosedForm
from restore_env.envs.registry import register_envs as _register_envs
from restore_env.envs.single import RestorationEnv
from restore_env.envs.vector import RestorationVectorEnv
from restore_env.episode import Planner, play, replay
from restore_env.errors import InputError
from restore_env.explanation import Explanation, explain
from restore_env.files.case_file import bundled_cases, load_case, save_case
from restore_env.files.plan_file import save_plan
from restore_env.importing.assemble import Imported, import_case
from restore_env.plan import Plan, PlanStep, Summary
from restore_env.scenarios import scenario
from restore_env.state import State, initial_state
from restore_env.transition import frequency_trace, step

__all__ = [
    "Action",
    "Case",
    "ClosedForm",
    "Explanation",
    "Generator",
    "Governor",
    "Imported",
    "InputError",
    "Line",
    "Load",
    "Outcome",
    "Plan",
    "PlanStep",
    "Planner",
    "Rejection",
    "RestorationEnv",
    "RestorationVectorEnv",
    "State",
    "Storage",
    "Summary",
    "bundled_cases",
    "explain",
    "frequency_trace",
    "import_case",
    "initial_state",
    "load_case",
    "play",
    "replay",
    "save_case",
    "save_plan",
    "scenario",
    "step",
]

_register_envs()

"""Restoring a power grid after a blackout, as a Gymnasium environment.

The public interface is the `__all__` of this module, and of `toolkit`, `case`, `files` and `envs`. `compiled` has one
too, which is not stable. No other module is public.
"""

from restore_env._basics.errors import InputError
from restore_env._governors.gast import GasGovernor
from restore_env._governors.ggov1 import PidGovernor
from restore_env._governors.hygov import HydroGovernor
from restore_env._governors.ieeeg1 import Governor
from restore_env._importing.assemble import Imported
from restore_env._importing.options import import_case
from restore_env._plans.action import Action, Event, Island, Outcome, Rejection, Switching
from restore_env._plans.plan import Plan, PlanStep, Summary
from restore_env._play.closed_form import ClosedForm
from restore_env._play.episode import Planner, play, replay
from restore_env._play.explanation import Explanation, explain
from restore_env._play.state import State, initial_state
from restore_env._play.step import frequency_trace, step
from restore_env._scenarios.grids import generate_case
from restore_env._scenarios.variations import forecast_scenario, risk_scenario, scenario
from restore_env.case.elements import Generator, Line, Load, Position, Relay, Shunt, Storage
from restore_env.case.whole import Case
from restore_env.envs.areas import parallel_env
from restore_env.envs.single import RestorationEnv, RestorationEnvV1, RestorationEnvV2
from restore_env.envs.vector import RestorationVectorEnv, RestorationVectorEnvV1, RestorationVectorEnvV2
from restore_env.envs.versions import register_envs as _register_envs
from restore_env.files.case_file import bundled_cases, load_case, save_case
from restore_env.files.plan_file import save_plan

__all__ = [
    "Action",
    "Case",
    "ClosedForm",
    "Event",
    "Explanation",
    "GasGovernor",
    "Generator",
    "Governor",
    "HydroGovernor",
    "Imported",
    "InputError",
    "Island",
    "Line",
    "Load",
    "Outcome",
    "PidGovernor",
    "Plan",
    "PlanStep",
    "Planner",
    "Position",
    "Rejection",
    "Relay",
    "RestorationEnv",
    "RestorationEnvV1",
    "RestorationEnvV2",
    "RestorationVectorEnv",
    "RestorationVectorEnvV1",
    "RestorationVectorEnvV2",
    "Shunt",
    "State",
    "Storage",
    "Summary",
    "Switching",
    "bundled_cases",
    "explain",
    "forecast_scenario",
    "frequency_trace",
    "generate_case",
    "import_case",
    "initial_state",
    "load_case",
    "parallel_env",
    "play",
    "replay",
    "risk_scenario",
    "save_case",
    "save_plan",
    "scenario",
    "step",
]

_register_envs()

"""The engine's own arrays and compiled functions, for planners that are compiled too.

NOT STABLE: any name here may change or go in any release, and nothing checks an index. `toolkit` has the same
answers in a form that lasts.
"""

from restore_env import _greedy as fallback
from restore_env._basics.cores import cores
from restore_env._basics.errors import some_of
from restore_env._basics.extras import require_extra
from restore_env._engine.arrays import history, layout
from restore_env._engine.arrays.build import load_trips
from restore_env._engine.arrays.grid import Grid
from restore_env._engine.arrays.islands import island_of
from restore_env._engine.arrays.ranges import available
from restore_env._engine.arrays.vectors import age, copy_into, cranking_from, phase, staged_share, startup_output
from restore_env._engine.arrays.work import Work
from restore_env._engine.queries.secure_step import step_limit
from restore_env._engine.rules.transition import transition
from restore_env._engine.rules.trimming import carry
from restore_env._engine.rules.trips import trip
from restore_env._engine.rules.voltage import flow_only
from restore_env._greedy.single_steps import greedy_step
from restore_env._jit.ahead import compiling_ahead
from restore_env._jit.bundle import Bundle
from restore_env._jit.jit import Array, Row, jit, jit_inner, jit_on_demand, record
from restore_env._jit.linking import load_feature
from restore_env._play import standstill
from restore_env._play.compiled_case import CompiledCase
from restore_env._play.events import tried_trip
from restore_env._play.inside_step import breaker_of, inner_voltage, prepared_values
from restore_env._play.moves import to_action, to_move, unstaffed
from restore_env._play.score import carried_out, course_of
from restore_env._play.state import unpack
from restore_env._play.step import island_trace, judge_trace
from restore_env._scenarios.grids import GENERATED, USUAL_BUSES
from restore_env.case.forecast import check_forecast
from restore_env.case.positions import bus_positions
from restore_env.envs import layout as episode_layout
from restore_env.envs.batch import Batch
from restore_env.envs.driving import nearest_choices
from restore_env.envs.source import Source
from restore_env.envs.spaces import Room, Shape
from restore_env.envs.versions import VERSIONS, by_kind

__all__ = [
    "GENERATED",
    "USUAL_BUSES",
    "VERSIONS",
    "Array",
    "Batch",
    "Bundle",
    "CompiledCase",
    "Grid",
    "Room",
    "Row",
    "Shape",
    "Source",
    "Work",
    "age",
    "available",
    "breaker_of",
    "bus_positions",
    "by_kind",
    "carried_out",
    "carry",
    "check_forecast",
    "compiling_ahead",
    "copy_into",
    "cores",
    "course_of",
    "cranking_from",
    "episode_layout",
    "fallback",
    "flow_only",
    "greedy_step",
    "history",
    "inner_voltage",
    "island_of",
    "island_trace",
    "jit",
    "jit_inner",
    "jit_on_demand",
    "judge_trace",
    "layout",
    "load_feature",
    "load_trips",
    "nearest_choices",
    "phase",
    "prepared_values",
    "record",
    "require_extra",
    "some_of",
    "staged_share",
    "standstill",
    "startup_output",
    "step_limit",
    "to_action",
    "to_move",
    "transition",
    "tried_trip",
    "trip",
    "unpack",
    "unstaffed",
]

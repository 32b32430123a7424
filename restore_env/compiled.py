"""The engine's own arrays and compiled functions, for planners that are compiled too.

NOT STABLE: any name here may change or go in any release, and nothing checks an index. `toolkit` has the same
answers in a form that lasts.
"""

from restore_env._aids.fallback.guide import Guide, Ranks, build_guide, share_before
from restore_env._aids.fallback.passes import Played, play_pass
from restore_env._aids.greedy import RETRY_STEPS, greedy_step, viable
from restore_env._aids.hints import count_hops, dead_bus, enough_load, heaviest_battery, load_is_suspect, worth_waiting
from restore_env._aids.secure_step import island_limit, step_limit
from restore_env._aids.setpoints import BANKING, OFFSETTING, RESTING, choose_setpoints, set_levers
from restore_env._arrays import layout
from restore_env._arrays.build import build_grid
from restore_env._arrays.grid import Grid, new_move
from restore_env._arrays.islands import focus
from restore_env._arrays.layout import NONE
from restore_env._arrays.vectors import copy_into, cranking_from, is_live, is_on, set_move
from restore_env._arrays.work import Work
from restore_env._basics.cores import cores
from restore_env._compiling.bundle import Bundle
from restore_env._compiling.jit import Array, Row, jit, jit_inner, record
from restore_env._generating.grids import GENERATED, USUAL_BUSES
from restore_env._physics.frequency import gather
from restore_env._play.moves import to_action, to_move, unstaffed
from restore_env._play.score import states_of
from restore_env._play.standstill import alike, same_switching, stands_still, waited
from restore_env._play.state import CompiledCase, unpack
from restore_env._play.step import island_trace, judge_trace
from restore_env._rules.balance import balances_at_rest
from restore_env._rules.limits import violations, voltages_fail
from restore_env._rules.switching import bus_rule, line_rule, switch, unit_rule
from restore_env._rules.transition import transition
from restore_env._rules.trimming import carry
from restore_env._rules.voltage import flow_only
from restore_env.case.forecast import check_error, check_forecast
from restore_env.case.positions import bus_positions
from restore_env.envs import layout as episode_layout
from restore_env.envs.batch import Batch, Seeds, Works
from restore_env.envs.settings import Shape
from restore_env.envs.v1.batch import BatchV1
from restore_env.envs.v1.layout import FEATURES as V1_FEATURES
from restore_env.envs.v1.settings import SettingsV1
from restore_env.envs.v1.source import Source

__all__ = [
    "BANKING",
    "GENERATED",
    "NONE",
    "OFFSETTING",
    "RESTING",
    "RETRY_STEPS",
    "USUAL_BUSES",
    "V1_FEATURES",
    "Array",
    "Batch",
    "BatchV1",
    "Bundle",
    "CompiledCase",
    "Grid",
    "Played",
    "Row",
    "Seeds",
    "SettingsV1",
    "Shape",
    "Source",
    "Ranks",
    "Guide",
    "Work",
    "Works",
    "alike",
    "balances_at_rest",
    "build_grid",
    "bus_positions",
    "bus_rule",
    "carry",
    "check_error",
    "check_forecast",
    "choose_setpoints",
    "copy_into",
    "cores",
    "count_hops",
    "cranking_from",
    "dead_bus",
    "enough_load",
    "episode_layout",
    "flow_only",
    "focus",
    "gather",
    "greedy_step",
    "build_guide",
    "share_before",
    "heaviest_battery",
    "is_live",
    "is_on",
    "island_limit",
    "island_trace",
    "jit",
    "jit_inner",
    "judge_trace",
    "layout",
    "line_rule",
    "load_is_suspect",
    "new_move",
    "play_pass",
    "record",
    "same_switching",
    "set_levers",
    "set_move",
    "stands_still",
    "states_of",
    "step_limit",
    "switch",
    "to_action",
    "to_move",
    "transition",
    "unit_rule",
    "unpack",
    "unstaffed",
    "viable",
    "violations",
    "voltages_fail",
    "waited",
    "worth_waiting",
]
